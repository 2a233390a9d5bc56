"""What the grid does when extra MW are forced through a branch. `psdf` and `lcdf` both come down to that.

A phase shift drives extra MW through its transformer, and closing a branch lets MW through where there were none. In
either case they leave the grid at the branch's from bus, enter it at its to bus, and flow back through the grid:

    change on row m = P (s[m, k] - H[m, k])

    P         the MW forced through branch k, from its from bus to its to bus
    H[m, k]   the MW on row m per MW that enters the grid at the from bus of k and leaves at its to bus
    s[m, k]   the weight of k in row m: 1 if the row is k itself, its sign if the row is an interface, else 0
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints
from ...core.network.monitors import Monitors
from ...core.network.solver import FlowEquations
from ...core.network.system import DCSystem
from ...core.outages import matrices

# In place of a branch number, for a `NewLine`, which the grid does not have.
NOT_IN_GRID = -1


class ForcedFlows(NamedTuple):
    """Entry k forces `mw[k]` from `from_bus[k]` to `to_bus[k]`. Each entry is studied alone."""

    from_bus: Ints
    to_bus: Ints
    branch: Ints  # the branch that carries the MW, or NOT_IN_GRID
    mw: Floats


def flow_changes(system: DCSystem, forced: ForcedFlows, monitors: Monitors) -> Floats:
    """Return the change in MW that each forced flow causes, as forced flows x monitored rows."""
    # The term -P H: a transfer from the to bus back to the from bus. The core takes its MW as `susceptance`.
    return_transfers = FlowEquations(
        from_row=system.row_of_bus[forced.to_bus], to_row=system.row_of_bus[forced.from_bus], susceptance=forced.mw
    )
    change_mw = matrices.transfer_across(system, return_transfers, monitors)

    # The term P s, on the rows that contain the branch itself.
    in_grid = np.flatnonzero(forced.branch != NOT_IN_GRID)
    weights = sparse.coo_array(monitors.matrix().tocsc()[:, forced.branch[in_grid]])  # monitored rows x `in_grid`
    entries = in_grid[weights.col]
    change_mw[entries, weights.row] += weights.data * forced.mw[entries]

    # A coupler's flow is the balance of the buses on one side of it. A branch that is not closed yet has no weight in
    # that balance, so its MW count as an injection at its to bus and a withdrawal at its from bus.
    if monitors.bus_weights is not None:
        coupler_mw_per_mw = (
            (monitors.bus_weights[:, forced.to_bus] - monitors.bus_weights[:, forced.from_bus]).toarray().T
        )
        is_live = np.append(system.branch_is_live, False)[forced.branch]  # NOT_IN_GRID selects the appended False
        injected_mw = forced.mw * ~is_live
        change_mw[:, monitors.interface_rows] += coupler_mw_per_mw * injected_mw[:, None]
    return change_mw
