"""The flows that branch outages cause."""

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...aliases import (
    Elements,
    MonitoredBranches,
    Network,
)
from ...calls import public_call, warn
from ...core.outages import matrices
from ...core.outages.single_outages import causes_islanding
from ...errors import InputError, IslandingError
from ...inputs import labels
from ...inputs.contingencies import going_out
from ...inputs.model import one_topology
from .frames import attached, labelled_frame, read_rows
from .joint import joint_lodf


@public_call
def lodf(
    net: Network,
    monitored: MonitoredBranches = None,
    outages: Elements | None = None,
    *,
    islanding: Literal["nan", "zero", "raise"] = "nan",
    diagonal: float = -1.0,
    attach: bool = True,
) -> pd.DataFrame:
    """Branch x branch: MW more on the row per MW that the column carried before it went out alone.

    LODF(m, o) = PTDF(m, o) / (1 - PTDF(o, o))

    Parameters
    ----------
    monitored, outages
        The rows and columns; every branch by default.
    islanding
        The column of an outage that splits the grid: "nan", "zero" (with a warning) or "raise".
    diagonal
        An outage's factor on itself. With -1, flow + lodf * outaged_flow holds on every row.
    attach
        Also put the result on the network.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per outage.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.lodf(grid)["branch", 0].round(2).tolist()
    [-1.0, 1.0, 1.0]
    """
    if islanding not in ("nan", "zero", "raise"):
        raise InputError(f'islanding must be "nan", "zero" or "raise", not {islanding!r}.')
    if not isinstance(diagonal, Real):
        raise InputError(f"diagonal must be a number, such as -1 or 0, not {diagonal!r}.")
    prepared = one_topology(net)
    host = prepared.host
    monitored_rows, columns = read_rows(host, monitored), labels.branches(host, outages)
    splitting = causes_islanding(prepared.system, columns)
    if splitting.any() and islanding != "nan":
        names = list_names(host.branch_names(columns[splitting]))
        if islanding == "raise":
            raise IslandingError(f"Losing {names} splits the grid, so no LODF exists. flows() and screen() solve this.")
        message = f"Losing {names} splits the grid. The zeros in their columns do not mean that no flow changes."
        warn(message)
    fill = np.nan if islanding == "nan" else 0.0
    values, unsolvable = matrices.outage_factors(
        prepared.system, columns, monitored_rows.monitors, float(diagonal), fill
    )
    if len(unsolvable):
        message = (
            f"Without {list_names(host.branch_names(columns[unsolvable]))}, reactances cancel. Their columns are NaN."
        )
        warn(message)
    return attached(prepared, "lodf", labelled_frame(values, monitored_rows, labels.labels_of(host, columns)), attach)


@public_call
def multi_lodf(net: Network, outages: Elements, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x outage, with all outages out together: flow after = flow + multi_lodf @ outaged flows.

    LODF(M, O) = PTDF(M, O) (I - PTDF(O, O))^-1

    Raises IslandingError, naming the cut, if the outages split the grid.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per outaged branch.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> three_circuits = lx.from_arrays(["A"] * 3, ["B"] * 3, [1, 1, 1], slack="A")
    >>> lx.multi_lodf(three_circuits, [0, 1]).loc["branch", 2].round(2).tolist()
    [1.0, 1.0]
    """
    prepared = one_topology(net)
    monitored_rows = read_rows(prepared.host, monitored)
    branches, values = joint_lodf(prepared, going_out(prepared.host, outages), monitored_rows.monitors)
    return labelled_frame(values, monitored_rows, labels.labels_of(prepared.host, branches))
