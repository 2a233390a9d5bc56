"""The kernel that works out the overload which each of many actions leaves on up to 16 monitored rows.

An action is a rank-one update (`rank_one.py`) with a pattern u over a few branches and an equivalent transfer t. The
flow of a monitored row is a weighted sum w of branch flows. With that row's PTDF by bus,

    change per transfer = sum over the action's branches k of  u[k] (w[k] + PTDF[to bus of k] - PTDF[from bus of k])
    flow after          = flow before + t x change per transfer
    overload            = sum over the snapshots of  max(|flow after| - limit, 0)

The susceptance matrix is symmetric, so a row's PTDF takes one solve, whatever the number of actions. Each of the 16
SIMD lanes holds one monitored row. `bounds.py` calls this for the rows that are overloaded before the action.
"""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import LANES, absolute, broadcast, fma, greater, load, masked, store
from ..network.factorization import LUFactors
from ..network.solver import Injections, Workspace, solve_block
from ..screening.limits import TOLERANCE_MW


class UpdateArrays(NamedTuple):
    """The rank-one updates of some actions. The patterns are in CSR form, with a row per action."""

    indptr: Ints  # action k has the entries indptr[k]:indptr[k + 1] of `branch` and `pattern`
    branch: Ints
    pattern: Floats  # u on that branch
    transfer: Floats  # actions x snapshots: t
    from_row: Ints  # per branch of the grid: the matrix row of its from bus
    to_row: Ints  # and that of its to bus


class RowLanes(NamedTuple):
    """Up to 16 monitored rows, one in each lane. Unused lanes hold zeros."""

    ptdf_injections: Injections  # a column per monitored row; the angles that it causes are that row's PTDF
    weight_index: Ints  # per branch of the grid: its row of `weight`
    weight: Floats  # any x LANES: w. Row 0 is all zero, and serves the branches that count in no overloaded row
    snapshots: Ints  # those in which at least one of the monitored rows is overloaded
    flow_mw: Floats  # len(snapshots) x LANES, before the action
    limit_mw: Floats  # len(snapshots) x LANES


@kernel
def add_overloads(
    factor: LUFactors, updates: UpdateArrays, rows: RowLanes, overload_mw: Floats, work: Workspace
) -> None:
    """Add to `overload_mw` (actions x LANES) the overload that each action leaves on each of the monitored rows.

    `load` and `store` move all 16 lanes at a flat offset into an array, and `fma(a, b, c)` is a * b + c.
    """
    solve_block(factor, rows.ptdf_injections, 0, work)
    ptdf = work.angles  # matrix rows x LANES
    for action in range(len(updates.transfer)):
        change_per_transfer = broadcast(0.0)
        for entry in range(updates.indptr[action], updates.indptr[action + 1]):
            branch = updates.branch[entry]
            through_grid = load(ptdf, updates.to_row[branch] * LANES) - load(ptdf, updates.from_row[branch] * LANES)
            weight = load(rows.weight, rows.weight_index[branch] * LANES)
            change_per_transfer = fma(broadcast(updates.pattern[entry]), weight + through_grid, change_per_transfer)

        total_mw = load(overload_mw, action * LANES)
        for position in range(len(rows.snapshots)):
            transfer = broadcast(updates.transfer[action, rows.snapshots[position]])
            flow_mw = fma(transfer, change_per_transfer, load(rows.flow_mw, position * LANES))
            excess_mw = absolute(flow_mw) - load(rows.limit_mw, position * LANES)
            total_mw = total_mw + masked(greater(excess_mw, broadcast(TOLERANCE_MW)), excess_mw)
        store(overload_mw, action * LANES, total_mw)
