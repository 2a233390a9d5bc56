"""The kernel that bounds trials: 16 overloaded rows side by side, and one pass over all trials."""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import LANES, absolute, broadcast, fma, greater, load, masked, store
from ..network.factorization import LUFactors
from ..network.solver import Injections, Workspace, solve_block
from ..screening.limits import TOLERANCE_MW


class Forced(NamedTuple):
    """Trial k forces `driver[k] * mw[p]` through `branch[p]`, for p in `first[k]:first[k + 1]`."""

    first: Ints
    branch: Ints
    mw: Floats
    driver: Floats  # trials x snapshots
    start: Ints  # per branch of the grid: the solver rows of its ends
    end: Ints


class WatchedRows(NamedTuple):
    """Up to 16 rows, a lane each."""

    meters: Injections  # B is symmetric, so their angles are the rows' PTDFs
    slot: Ints  # per branch: its line of `weight`
    weight: Floats  # what each row reads of that branch's flow
    snapshots: Ints  # those in which one of the rows is overloaded
    flow: Floats  # a line for each of those
    limit: Floats


@kernel
def add_overloads(factor: LUFactors, forced: Forced, rows: WatchedRows, sums: Floats, work: Workspace) -> None:
    """Add to each trial's line of `sums` the overload that it leaves on each row."""
    solve_block(factor, rows.meters, 0, work)
    x = work.angles
    for trial in range(len(forced.driver)):
        change = broadcast(0.0)
        for p in range(forced.first[trial], forced.first[trial + 1]):
            branch = forced.branch[p]
            back = load(x, forced.end[branch] * LANES) - load(x, forced.start[branch] * LANES)
            change = fma(broadcast(forced.mw[p]), load(rows.weight, rows.slot[branch] * LANES) + back, change)
        total = load(sums, trial * LANES)
        for line in range(len(rows.snapshots)):
            flow = fma(broadcast(forced.driver[trial, rows.snapshots[line]]), change, load(rows.flow, line * LANES))
            excess = absolute(flow) - load(rows.limit, line * LANES)
            total = total + masked(greater(excess, broadcast(TOLERANCE_MW)), excess)
        store(sums, trial * LANES, total)
