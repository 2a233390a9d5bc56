"""The kernel for one snapshot at a time: it solves 16 cases, and checks each row as its angles appear.

It passes over a subtree whose flows provably set no record, overload nothing, and stay below each case's
highest loading. So the results do not depend on what it passes over.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import (
    LANES,
    absolute,
    aligned,
    broadcast,
    fma,
    greater,
    lane_max,
    load,
    masked,
    maximum,
    minimum,
    store,
)
from ..network.factorization import LUFactors
from ..network.solver import Injections, Workspace, forward_substitution, touch
from ..outages.columns import CaseColumns
from ..screening.buffer import ViolationBuffer
from .extremes import RECORD_MW, Extremes, MonitoredRows, through_outages
from .sweep import FIRST_GAIN, FIRST_STEP, GROUNDED, LAST_STEP, OFFSET, ROWS_END, SUBTREE, TERMS_END, Offsets, Sweep

# A row's loading is |level + slope x angle difference|, and up to its bar it is unremarkable.
# A subtree has the highest of each, and the spread of angles below which none of its rows passes its bar.
_SLOPE, _LEVEL, _BAR, _SPREAD = range(4)


class Scratch(NamedTuple):
    stack: Floats
    checks: Floats  # rows x 4
    bounds: Floats  # subtrees x 4
    edited: Offsets  # per branch: its line in `edits`, where some lane's flow is not what the angles say
    edits: Floats  # lines x 2 x LANES: MW to add, and 1 where the branch stays

    @staticmethod
    def of(sweep: Sweep, n_branches: int) -> "Scratch":
        checks, bounds = np.empty((len(sweep.row), 4)), np.empty((len(sweep.subtrees), 4))
        edited, edits = np.zeros(n_branches, dtype=np.uint32), np.empty((n_branches + 1, 2, LANES))
        return Scratch(aligned(sweep.depth), checks, bounds, edited, edits)


@inlined
def _line(edited: Offsets, edits: Floats, branch: int, lines: int) -> int:
    if not edited[branch]:
        edited[branch] = lines = lines + 1
        store(edits, 2 * LANES * lines, broadcast(0.0))
        store(edits, 2 * LANES * lines + LANES, broadcast(1.0))
    return lines


@subroutine
def _edit(columns: CaseColumns, column: int, stop: int, time: int, edited: Offsets, edits: Floats) -> None:
    lines = 0
    for branch in range(len(edited)):
        edited[branch] = 0
    for case in range(column, stop):
        for entry in range(columns.first_moved[case], columns.first_moved[case + 1]):
            lines = _line(edited, edits, columns.moved[entry], lines)
            edits[edited[columns.moved[entry]], 0, case - column] += columns.offset[time, entry]
        for entry in range(columns.first_out[case], columns.first_out[case + 1]):
            for place in range(columns.begin[entry], columns.stop[entry] if columns.staying[entry] == 0 else 0):
                lines = _line(edited, edits, columns.out[place], lines)
                edits[edited[columns.out[place]], 1, case - column] = 0.0


@inlined
def _bar(record: float, threshold: float, percent_per_mw: float) -> float:
    if record < 0:
        return -1.0
    return min(record + RECORD_MW, threshold * (1 - 1e-12)) * percent_per_mw if percent_per_mw else np.inf


@subroutine
def _bound(sweep: Sweep, checks: Floats, bounds: Floats) -> None:
    for row in range(len(checks)):
        room = checks[row, _BAR] - abs(checks[row, _LEVEL])
        checks[row, _SPREAD] = abs(checks[row, _SLOPE]) / room if room > 0 else np.inf
    for subtree in range(1, len(bounds)):
        cell = sweep.subtrees[subtree, FIRST_GAIN]
        slope = level = bar = tightest = 0.0
        begin = sweep.steps[sweep.subtrees[subtree, FIRST_STEP] - 1, ROWS_END]
        for row in range(begin, sweep.steps[sweep.subtrees[subtree, LAST_STEP], ROWS_END]):
            gain, cell = sweep.gain[cell], cell + 1
            slope, tightest = max(slope, abs(checks[row, _SLOPE]) * gain), max(tightest, checks[row, _SPREAD] * gain)
            level, bar = max(level, abs(checks[row, _LEVEL])), max(bar, checks[row, _BAR])
        bounds[subtree, _SLOPE], bounds[subtree, _LEVEL], bounds[subtree, _BAR] = slope, level, bar
        bounds[subtree, _SPREAD] = 1 / tightest


@kernel
def screen_columns(
    factor: LUFactors, sweep: Sweep, columns: CaseColumns, first_case: int, valid: Floats, rows: MonitoredRows,
    tally: Extremes, found: ViolationBuffer, floor: float, expected: Floats, block: int, stop: int,
    scratch: Scratch, work: Workspace,
) -> int:  # fmt: skip
    """Screen the blocks of 16 columns block:stop, counted snapshot by snapshot. Returns the one to resume at.

    Only columns that are `valid` count. They are the cases from `first_case` on. Each is `expected` to reach
    that loading in each snapshot; if one does not, its block is solved again for its highest loading.
    With inf, only the rows near the injections are looked at, and only their records are kept.
    """
    (stack, checks, bounds, edited, edits), x, touched, shares = scratch, work.angles, work.touched, columns.shares
    steps, source, value, far, branch, order, weight, subtrees, _, _ = sweep
    size, ground, blocks = len(columns.first) - 1, len(x) - 1, len(valid) // LANES
    again = False
    while again or (block < stop and found.size[0] + LANES * len(order) <= len(found.flow)):
        time, place = divmod(block - again, blocks)
        block, column, aim = block + 1 - again, place * LANES, -1.0 if again else expected[time]
        lanes, case, near_only = greater(load(valid, column), broadcast(0.0)), first_case + column, aim == np.inf
        for check in range(len(order) if place == 0 else 0):
            row = order[check]
            percent = rows.percent_per_mw[row, time]
            checks[check, _SLOPE], checks[check, _LEVEL] = weight[check] * percent, rows.before[row, time] * percent
            checks[check, _BAR] = _bar(tally.record[row, time], rows.threshold[row, time], percent)
        # Records rise fastest at first.
        if not near_only and (place < 2 or place % 32 == 8):
            _bound(sweep, checks, bounds)
        if not lanes:
            continue
        for lane in range(min(LANES, size - column) if len(shares.row) else 0):
            line = shares.row[column + lane]
            for unit in range(len(shares.at) if line >= 0 else 0):
                row = factor.row_permutation[shares.at[unit]]
                touch(work, row)
                x[row, lane] += shares.mw[time, line, unit] * touched[row]
        forward_substitution(factor, Injections(columns.first, columns.at, columns.mw[time]), column, work)
        _edit(columns, column, min(column + LANES, size), time, edited, edits)

        unused = masked(~lanes, broadcast(np.inf))
        highest = load(tally.case_loading, case) + unused
        term = index = number = 0
        while number <= ground:
            angle, pivot, subtree = broadcast(0.0), ground - number, steps[number, SUBTREE]
            if touched[pivot]:
                touched[pivot] = 0
                angle = load(x, pivot * LANES) * broadcast(factor.inverse_pivot[pivot])
            elif subtree:
                passed = near_only
                if not passed:
                    low = high = load(
                        stack, 0 if subtrees[subtree, GROUNDED] or term == steps[number, TERMS_END] else source[term]
                    )
                    for edge in range(term, steps[number, TERMS_END]):
                        low, high = minimum(low, load(stack, source[edge])), maximum(high, load(stack, source[edge]))
                    spread = high - low
                    most = fma(broadcast(bounds[subtree, _SLOPE]), spread, broadcast(bounds[subtree, _LEVEL]))
                    doubts = greater(minimum(most, broadcast(bounds[subtree, _BAR])), maximum(highest, broadcast(aim)))
                    passed = not (doubts | ~greater(broadcast(bounds[subtree, _SPREAD]), spread)) & lanes
                if passed:
                    last = subtrees[subtree, LAST_STEP]
                    term, index, number = steps[last, TERMS_END], steps[last, ROWS_END], last + 1
                    continue
            while term < steps[number, TERMS_END]:
                angle = fma(broadcast(value[term]), load(stack, source[term]), angle)
                term += 1
            store(stack, steps[number, OFFSET], angle)
            while index < steps[number, ROWS_END]:
                across = angle - load(stack, far[index])
                loading = absolute(fma(broadcast(checks[index, _SLOPE]), across, broadcast(checks[index, _LEVEL])))
                if greater(loading, minimum(highest, broadcast(checks[index, _BAR]))) | edited[branch[index]]:
                    row, line, alive = order[index], edited[branch[index]], lanes
                    flows, percent = (
                        fma(broadcast(weight[index]), across, broadcast(rows.before[row, time])),
                        rows.percent_per_mw[row, time],
                    )
                    if line:
                        flows = flows + load(edits, 2 * LANES * line)
                        alive &= greater(load(edits, 2 * LANES * line + LANES), broadcast(0.0))
                    flows = masked(alive, flows)
                    if near_only:
                        tally.record[row, time] = max(tally.record[row, time], lane_max(absolute(flows)))
                    elif again:
                        store(
                            tally.case_loading,
                            case,
                            maximum(absolute(flows) * broadcast(percent), load(tally.case_loading, case)),
                        )
                    else:
                        through_outages(rows, tally, found, floor, case, row, time, flows, work.lanes)
                    checks[index, _BAR] = _bar(tally.record[row, time], rows.threshold[row, time], percent)
                    highest = load(tally.case_loading, case) + unused
                index += 1
            number += 1
        again = not (again or near_only) and greater(broadcast(aim), highest) != 0
    return block
