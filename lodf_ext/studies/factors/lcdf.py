"""The public call `lcdf`: line closure distribution factors.

To the rest of the grid, a newly closed branch that carries 1 MW is 1 MW forced from its from bus to its to bus.
`forced_flows.py` gives the flows that follow from that. They do not depend on the branch's own reactance.
"""

import numpy as np
import pandas as pd

from ...adapters.host import NEW_LINE, CandidateLine, Host
from ...adapters.label_index import LEVELS
from ...adapters.parts import Element, list_names
from ...aliases import Closures, MonitoredBranches, Network
from ...calls import public_call
from ...core.arrays import floats, ints
from ...errors import InputError
from ...inputs.closures import read_closures, with_closures
from ...inputs.model import network_with_one_topology
from .forced_flows import NOT_IN_GRID, ForcedFlows, flow_changes
from .frames import labelled_frame, read_factor_rows


@public_call
def lcdf(net: Network, closures: Closures, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Compute the line closure distribution factors: the change in MW per MW that flows on a newly closed branch.

        LCDF(m, c) = [m = c] - H(m, c)

    H(m, c) is the MW on branch m per MW sent from the from bus of c to its to bus, before c is closed. [m = c] is 1 on
    the closed branch's own row, and else 0.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    closures
        The columns: branches that are out of service, open switches, or `NewLine` candidates. Each is closed alone.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per closure.

    Raises
    ------
    InputError
        If a closure is no branch or switch, is closed already, connects nothing or closes several branches at once,
        if a `NewLine` has unusable values, or if a row is no branch.
    IslandingError
        If one of `closures` would join two islands.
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
    >>> lx.lcdf(grid, lx.NewLine("A", "C", x=1.0))["new_line", "A-C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    system = prepared.system
    monitored_rows = read_factor_rows(host, monitored)

    column_labels = []
    ends_and_branch = []  # per closure: its from bus, its to bus and its branch
    for closure in read_closures(host, closures):
        if isinstance(closure, CandidateLine):
            if system.islands.island[closure.from_bus] != system.islands.island[closure.to_bus]:
                with_closures(host, [closure])  # raises the error that says why it cannot be closed
            column_labels.append((NEW_LINE, closure.name))
            ends_and_branch.append((closure.from_bus, closure.to_bus, NOT_IN_GRID))
        else:
            branch = _branch_closed_by(host, closure)
            column_labels.append((closure.type, host.tables[closure.type].labels[closure.row]))
            ends_and_branch.append((host.grid.from_bus[branch], host.grid.to_bus[branch], branch))
    from_bus, to_bus, branches = ints(ends_and_branch).reshape(-1, 3).T

    # Each closure carries 1 MW, or nothing in an island without supply.
    forced = ForcedFlows(
        from_bus=from_bus, to_bus=to_bus, branch=branches, mw=floats(system.islands.energised[from_bus])
    )
    factors = flow_changes(system, forced, monitored_rows.monitors)

    # An ideal coupler's row is a sum of other flows, which does not hold the coupler itself. So its own 1 is set here.
    is_coupler = np.append(host.grid.ideal, False)[branches]  # NOT_IN_GRID selects the appended False
    is_own_row = branches[:, None] == monitored_rows.rated_branch  # closures x monitored rows
    factors[is_own_row & is_coupler[:, None]] = 1.0
    return labelled_frame(factors, monitored_rows, pd.MultiIndex.from_tuples(column_labels, names=LEVELS))


def _branch_closed_by(host: Host, element: Element) -> int:
    """Return the one branch that closing `element` puts in service. For a switch at a line's end, that is the line."""
    branches = np.flatnonzero(with_closures(host, [element]).grid.closed & ~host.grid.closed)
    if len(branches) != 1:
        raise InputError(
            f"Closing {host.name(element)} closes {list_names(host.branch_names(branches))} at once, so no one flow "
            "describes it. Use flows(closures=...)."
        )
    return int(branches[0])
