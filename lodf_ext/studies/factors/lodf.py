"""The public calls `lodf` and `multi_lodf`: line outage distribution factors, for outages one by one or together.

Each call's docstring has its equation. The numbers come from `core/outages/matrices.py` and from `joint.py`.
"""

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...aliases import Elements, MonitoredBranches, Network
from ...calls import public_call, warn
from ...core.outages import matrices
from ...core.outages.single_outages import causes_islanding
from ...errors import InputError, IslandingError
from ...inputs import labels
from ...inputs.contingencies import read_outage_members
from ...inputs.model import network_with_one_topology
from .frames import attach_matrix, labelled_frame, read_factor_rows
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
    """Compute the line outage distribution factors: the change in MW per MW that an outaged branch carried before.

        LODF(m, o) = H(m, o) / (1 - H(o, o))

    H(m, o) is the MW on branch m per MW sent from the from bus of branch o to its to bus, in the intact grid.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.
    outages
        The columns: branches, each of which goes out alone. By default every branch.
    islanding
        What to do for an outage that causes islanding, which has no LODF. "nan" fills its column with NaN, "zero" fills
        it with zeros and warns, and "raise" raises an IslandingError.
    diagonal
        An outaged branch's factor on itself. With -1, `flow + lodf * outaged_flow` holds on every row.
    attach
        Whether to put the matrix on the network too. A `Model` never gets it.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per outage. If the reactances that remain after
        an outage cancel, its column is NaN, with a warning.

    Raises
    ------
    InputError
        If a row or an outage is no branch, or `islanding` or `diagonal` cannot be used.
    IslandingError
        If `islanding` is "raise" and an outage cuts buses off.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the result would not fit in memory.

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
    prepared = network_with_one_topology(net)
    host = prepared.host
    monitored_rows = read_factor_rows(host, monitored)
    outaged = labels.branches(host, outages)

    is_bridge = causes_islanding(prepared.system, outaged)
    if is_bridge.any() and islanding != "nan":
        names = list_names(host.branch_names(outaged[is_bridge]))
        if islanding == "raise":
            raise IslandingError(f"Losing {names} splits the grid, so no LODF exists. flows() and screen() solve this.")
        warn(f"Losing {names} splits the grid. The zeros in their columns do not mean that no flow changes.")

    value_for_bridges = np.nan if islanding == "nan" else 0.0
    factors, singular_columns = matrices.outage_factors(
        prepared.system, outaged, monitored_rows.monitors, float(diagonal), value_for_bridges
    )
    if len(singular_columns):
        names = list_names(host.branch_names(outaged[singular_columns]))
        warn(f"Without {names}, reactances cancel. Their columns are NaN.")

    matrix = labelled_frame(factors, monitored_rows, labels.labels_of(host, outaged))
    if attach:
        attach_matrix(prepared, "lodf", matrix)
    return matrix


@public_call
def multi_lodf(net: Network, outages: Elements, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Compute the line outage distribution factors for several branches that go out together.

        flow after = flow + LODF(M, O) @ pre-outage flows of O
        LODF(M, O) = H(M, O) (I - H(O, O))^-1

    M are the monitored rows and O the outaged branches. H(M, O) is the MW on each of M per MW sent from the from bus of
    one of O to its to bus, in the intact grid.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        The columns: the branches that go out together.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per outaged branch.

    Raises
    ------
    InputError
        If a row or an outage is no branch, or an outage is out of service already.
    IslandingError
        If the outages cut buses off. The message names those buses, and the outaged branches that lead to them.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack, or if the reactances that remain
        after the outages cancel.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the work arrays for so many outages would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> three_circuits = lx.from_arrays(["A"] * 3, ["B"] * 3, [1, 1, 1], slack="A")
    >>> lx.multi_lodf(three_circuits, [0, 1]).loc["branch", 2].round(2).tolist()
    [1.0, 1.0]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    monitored_rows = read_factor_rows(host, monitored)
    outaged, factors = joint_lodf(prepared, read_outage_members(host, outages), monitored_rows.monitors)
    return labelled_frame(factors, monitored_rows, labels.labels_of(host, outaged))
