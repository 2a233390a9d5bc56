"""What the factor matrices share: their rows, their slack and their labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...core.arrays import Floats, Ints
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...inputs.model import PreparedNetwork
from ...inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops
from ...inputs.transfers import slack_shares


def read_rows(host: Host, monitored: Any) -> Monitored:
    monitored_rows = read_monitored(host, monitored, couplers=True)
    warn_of_coupler_loops(host, monitored_rows)
    return monitored_rows


def labelled_frame(values: Floats, monitored_rows: Monitored, columns: pd.Index) -> pd.DataFrame:
    """The core's results are columns x rows, which is how pandas stores a frame."""
    values[:, monitored_rows.monitors.undetermined] = np.nan
    return pd.DataFrame(values.T, monitored_rows.labels, columns, copy=False)


def attached(prepared: PreparedNetwork, name: str, frame: pd.DataFrame, attach: bool) -> pd.DataFrame:
    if attach and not prepared.frozen:
        prepared.host.attach_matrix(name, frame)
    return frame


def take_out_at(
    prepared: PreparedNetwork, slack: Any, buses: Ints, values: Floats, of: Callable[[Any], Floats]
) -> None:
    """Move the slack of buses x rows `values`. `of` gives the factors of each line of a sparse lines x buses matrix."""
    islands, weights = slack_shares(prepared, slack)
    matrices.add_product(
        values, -(prepared.system.islands.island[buses, None] == islands).astype(np.float64), of(weights)
    )


def bus_factors(prepared: PreparedNetwork, buses: Ints, monitors: Monitors, slack: Any) -> Floats:
    values = matrices.bus_factors(prepared.system, buses, monitors)
    if slack is not None:
        take_out_at(
            prepared, slack, buses, values, lambda weights: matrices.shift_factors(prepared.system, weights, monitors)
        )
    return values
