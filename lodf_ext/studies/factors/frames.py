"""The first and last steps of the calls that return factors: reading the rows, labelling and attaching the matrix."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...core.arrays import Floats
from ...inputs.model import PreparedNetwork
from ...inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops


def read_factor_rows(host: Host, monitored: Any) -> Monitored:
    """Return the rows that the user's `monitored` selects, and warn of the couplers whose flow is undetermined."""
    monitored_rows = read_monitored(host, monitored, couplers=True)
    warn_of_coupler_loops(host, monitored_rows)
    return monitored_rows


def labelled_frame(factors: Floats, monitored_rows: Monitored, columns: pd.Index) -> pd.DataFrame:
    """Return `factors`, which is columns x monitored rows, as a DataFrame of monitored rows x columns.

    pandas stores a frame column by column, so this takes no copy. Couplers whose flow is undetermined get NaN.
    """
    factors[:, monitored_rows.monitors.undetermined] = np.nan
    return pd.DataFrame(factors.T, monitored_rows.labels, columns, copy=False)


def attach_matrix(prepared: PreparedNetwork, name: str, matrix: pd.DataFrame) -> None:
    """Put the matrix on the user's network under `name`, unless that is a `Model`, which must not change."""
    if not prepared.frozen:
        prepared.host.attach_matrix(name, matrix)
