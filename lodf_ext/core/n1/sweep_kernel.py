"""The kernel for one snapshot at a time: the back substitution of 16 cases, checking each row as its angles appear.

A solver row's angle is needed only by its descendants in the elimination tree. So the angles live on a
stack as deep as that tree, which stays in the first-level cache however large the grid is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..machine.jit import helper, kernel, step
from ..machine.simd import LANES, aligned, fma, greater, load, magnitude, minimum, only, splat, store
from ..network.factorization import Factor
from ..network.solver import Injections, Workspace, forward, touch
from ..network.system import System
from ..outages.columns import Columns
from ..screening.buffer import ViolationBuffer
from .extremes import RECORD_MW, Extremes, MonitoredRows, through_outages

Offsets = NDArray[np.uint32]
_SLOPE, _LEVEL, _BAR = range(3)  # loading = |level + slope x angle difference|; up to the bar it is unremarkable


class Sweep(NamedTuple):
    """The back substitution as steps, from the ground down. Offsets are into the stack."""

    pivots: Offsets  # steps x 3: its offset, and where its terms and its rows end
    source: Offsets
    value: Floats
    far: Offsets  # per row, in the order in which they are checked: the offset of its other end
    branch: Offsets
    row: Ints
    weight: Floats
    depth: int

    @staticmethod
    def of(system: System, branches: Ints) -> "Sweep":
        (first, other, value), ground = system.factor.upper, system.ground
        start, end, weight = system.meters.take(branches)
        near, far, terms = np.minimum(start, end), np.maximum(start, end), np.diff(first)
        depth, extent = np.zeros(ground + 1, dtype=np.int64), np.arange(ground + 1)
        _measure_tree(first, other, depth, extent)
        # Pivoting, or an entry that cancelled, can make a row depend on one that is not its ancestor.
        if not (
            system.factor.symmetric
            and (extent[far] <= near).all()
            and (extent[other] <= np.arange(ground).repeat(terms)).all()
        ):
            depth = np.arange(ground + 1)
        offset, row = (depth * LANES).astype(np.uint32), np.argsort(-near * len(near) + np.arange(len(near)))
        counts = np.append(terms, 0), np.bincount(near, minlength=ground + 1)
        pivots = np.stack([offset[::-1], *(np.cumsum(count[::-1]) for count in counts)], axis=1).astype(np.uint32)
        # Reversed, the farthest row of each step comes first. The nearest was stored only just now.
        return Sweep(
            pivots, offset[other[::-1]], value[::-1].copy(), offset[far[row]], branches[row].astype(np.uint32), row,
            np.where(start <= end, weight, -weight)[row], int(depth.max()) + 1,
        )  # fmt: skip


@kernel
def _measure_tree(first: Offsets, other: Offsets, depth: Ints, extent: Ints) -> None:
    """Each row's depth, and its first descendant, provided that the descendants are contiguous. Else itself."""
    ground = len(depth) - 1
    for row in range(ground - 1, -1, -1):
        depth[row] = depth[other[first[row]] if first[row] < first[row + 1] else ground] + 1
    for row in range(1, ground + 1):
        while extent[row] > 0 and depth[extent[row] - 1] > depth[row]:
            extent[row] = extent[extent[row] - 1]


class Scratch(NamedTuple):
    stack: Floats
    checks: Floats  # rows x 3
    edited: Offsets  # per branch: its line in `edits`, where some lane's flow is not what the angles say
    edits: Floats  # lines x 2 x LANES: MW to add, and 1 where the branch stays

    @staticmethod
    def of(sweep: Sweep, n_branches: int) -> "Scratch":
        edited, edits = np.zeros(n_branches, dtype=np.uint32), np.empty((n_branches + 1, 2, LANES))
        return Scratch(aligned(sweep.depth), np.empty((len(sweep.row), 3)), edited, edits)


@helper
def _line(edited: Offsets, edits: Floats, branch: int, lines: int) -> int:
    if not edited[branch]:
        edited[branch] = lines = lines + 1
        store(edits, 2 * LANES * lines, splat(0.0))
        store(edits, 2 * LANES * lines + LANES, splat(1.0))
    return lines


@step
def _edit(columns: Columns, column: int, stop: int, time: int, edited: Offsets, edits: Floats) -> None:
    lines = 0
    for case in range(column, stop):
        for entry in range(columns.first_moved[case], columns.first_moved[case + 1]):
            lines = _line(edited, edits, columns.moved[entry], lines)
            edits[edited[columns.moved[entry]], 0, case - column] += columns.offset[time, entry]
        for entry in range(columns.first_out[case], columns.first_out[case + 1]):
            for place in range(columns.begin[entry], columns.stop[entry] if columns.staying[entry] == 0 else 0):
                lines = _line(edited, edits, columns.out[place], lines)
                edits[edited[columns.out[place]], 1, case - column] = 0.0


@helper
def _bar(record: float, threshold: float, percent_per_mw: float) -> float:
    return min(record + RECORD_MW, threshold * (1 - 1e-12)) * percent_per_mw if record >= 0 else -1.0


@kernel
def screen_columns(
    factor: Factor, sweep: Sweep, columns: Columns, first_case: int, valid: Floats, rows: MonitoredRows,
    tally: Extremes, found: ViolationBuffer, floor: float, block: int, stop: int, scratch: Scratch, work: Workspace,
) -> int:  # fmt: skip
    """Screen the blocks of 16 columns block:stop, counted snapshot by snapshot. Returns the one to resume at.

    Only columns that are `valid` count. They are the cases from `first_case` on.
    """
    (stack, checks, edited, edits), x, touched = scratch, work.angles, work.touched
    pivots, source, value, far, branch, order, weight, _ = sweep
    size, ground, ready, shares = len(columns.first) - 1, len(x) - 1, -1, columns.shares
    while block < stop and found.size[0] + LANES * len(order) <= len(found.flow):
        time, column = block // (len(valid) // LANES), block % (len(valid) // LANES) * LANES
        block, lanes, case = block + 1, greater(load(valid, column), splat(0.0)), first_case + column
        if not lanes:
            continue
        for index in range(len(order) if ready != time else 0):
            row = order[index]
            percent = rows.percent_per_mw[row, time]
            checks[index, _SLOPE], checks[index, _LEVEL] = weight[index] * percent, rows.before[row, time] * percent
            checks[index, _BAR] = _bar(tally.record[row, time], rows.threshold[row, time], percent)
        ready = time
        for lane in range(min(LANES, size - column) if len(shares.row) else 0):
            line = shares.row[column + lane]
            for place in range(len(shares.at) if line >= 0 else 0):
                row = factor.entry[shares.at[place]]
                touch(work, row)
                x[row, lane] += shares.mw[time, line, place] * touched[row]
        forward(factor, Injections(columns.first, columns.at, columns.mw[time]), column, work)
        _edit(columns, column, min(column + LANES, size), time, edited, edits)

        highest = load(tally.case_loading, case) + only(~lanes, splat(np.inf))
        term = index = np.uint64(0)
        for number in range(np.uint64(ground + 1)):
            angle, pivot = splat(0.0), np.uint64(ground) - number
            if touched[pivot]:
                touched[pivot] = 0
                angle = load(x, pivot * np.uint64(LANES)) * splat(factor.inverse_pivot[pivot])
            while term < pivots[number, 1]:
                angle = fma(splat(value[term]), load(stack, source[term]), angle)
                term += np.uint64(1)
            store(stack, pivots[number, 0], angle)
            while index < pivots[number, 2]:
                across = angle - load(stack, far[index])
                loading = magnitude(fma(splat(checks[index, _SLOPE]), across, splat(checks[index, _LEVEL])))
                if greater(loading, minimum(highest, splat(checks[index, _BAR]))) | edited[branch[index]]:
                    row, line, alive = order[index], edited[branch[index]], lanes
                    flows = fma(splat(weight[index]), across, splat(rows.before[row, time]))
                    if line:
                        flows = flows + load(edits, 2 * LANES * line)
                        alive &= greater(load(edits, 2 * LANES * line + LANES), splat(0.0))
                    through_outages(rows, tally, found, floor, case, row, time, only(alive, flows), work.lanes)
                    checks[index, _BAR] = _bar(
                        tally.record[row, time], rows.threshold[row, time], rows.percent_per_mw[row, time]
                    )
                    highest = load(tally.case_loading, case) + only(~lanes, splat(np.inf))
                index += np.uint64(1)
        for place in range(len(edited)):
            edited[place] = 0
    return block
