"""The N-1 kernel: solve 16 singles, then pass over every row that they provably leave unremarkable.

For each row and tile of snapshots a window holds the changes in flow that can neither overload
the row nor set a record. Only an outage whose range of changes leaves the window is worked out.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .factorization import Factor
from .jit import helper, kernel
from .simd import LANES, first_lane, fma, greater, largest, load, magnitude, maximum, minimum, splat, store
from .solver import Injections, Meters, Workspace, solve_block
from .worst import Found, note

TILE = 64
# A record must beat the last by this much, so that rounding noise does not count as one.
RECORD_MW = 1e-9
RECORD_PERCENT = 1e-10
# Columns of `Rows.window`; each is in MW over the row's susceptance.
UP, DOWN, HIGHEST, LOWEST, PER_PERCENT = range(5)


class Rows(NamedTuple):
    """The monitored rows. Two-dimensional arrays are rows x snapshots."""

    meters: Meters  # the leading rows, which are branches; weights are positive
    branch: Ints
    place: Ints
    before: Floats
    threshold: Floats  # a larger flow is a violation
    tolerated: Floats  # severity counts from here
    percent_per_mw: Floats
    window: Floats  # tiles x rows x 5


class Outages(NamedTuple):
    """The singles of one task, padded to whole blocks."""

    injections: Injections
    case: Ints
    lost: Ints  # the branch that goes out whole, else -1
    dead_from: Ints
    dead_to: Ints
    drivers: Floats  # singles x snapshots
    least: Floats  # tiles x singles
    most: Floats


class Tally(NamedTuple):
    """What has been seen so far."""

    record: Floats  # rows x snapshots: the largest MW
    row_loading: Floats
    row_cause: Ints
    row_count: Ints
    case_loading: Floats
    case_count: Ints
    case_severity: Floats


@helper
def _violation(
    rows: Rows, tally: Tally, found: Found, floor: float, case: int, row: int, time: int, flow: float
) -> None:
    tally.case_count[case] += 1
    tally.row_count[row] += 1
    tally.case_severity[case] += (abs(flow) - rows.tolerated[row, time]) * rows.percent_per_mw[row, time]
    if abs(flow) * rows.percent_per_mw[row, time] >= floor:
        note(found, case, row, time, flow)


@helper
def _work_out(
    rows: Rows, outages: Outages, tally: Tally, found: Found, floor: float,
    single: int, row: int, begin: int, stop: int, factor: float, spare: Floats,
) -> None:  # fmt: skip
    """One outage on one row, through the snapshots begin:stop."""
    case, snapshots = outages.case[single], rows.before.shape[1]
    top, time = 0.0, begin
    if (
        rows.branch[row] == outages.lost[single]
        or outages.dead_from[single] <= rows.place[row] < outages.dead_to[single]
    ):
        for time in range(begin, stop):
            tally.record[row, time] = max(tally.record[row, time], 0.0)
        time = stop
    if time + LANES <= stop:
        tops = splat(0.0)
        while time + LANES <= stop:
            cell = row * snapshots + time
            flows = fma(splat(factor), load(outages.drivers, single * snapshots + time), load(rows.before, cell))
            sizes = magnitude(flows)
            store(tally.record, cell, maximum(sizes, load(tally.record, cell)))
            tops = maximum(tops, sizes * load(rows.percent_per_mw, cell))
            over = greater(sizes, load(rows.threshold, cell))
            if over:
                store(spare, 0, flows)
            while over:
                lane = first_lane(over)
                over &= over - 1
                _violation(rows, tally, found, floor, case, row, time + lane, spare[0, lane])
            time += LANES
        top = largest(tops)
    while time < stop:
        flow = rows.before[row, time] + factor * outages.drivers[single, time]
        tally.record[row, time] = max(tally.record[row, time], abs(flow))
        top = max(top, abs(flow) * rows.percent_per_mw[row, time])
        if abs(flow) > rows.threshold[row, time]:
            _violation(rows, tally, found, floor, case, row, time, flow)
        time += 1
    tally.case_loading[case] = max(tally.case_loading[case], top)
    if top > tally.row_loading[row] + RECORD_PERCENT:
        tally.row_loading[row], tally.row_cause[row] = top, case


@helper
def _widen(rows: Rows, tally: Tally, row: int, tile: int, begin: int, stop: int) -> None:
    """Recompute a row's window from its records."""
    rise, fall, time = -np.inf, -np.inf, begin  # both negated, so that `largest` serves
    while time + LANES <= stop:
        cell = row * rows.before.shape[1] + time
        bar = minimum(load(tally.record, cell) + splat(RECORD_MW), load(rows.threshold, cell))
        rise = max(rise, largest(load(rows.before, cell) - bar))
        fall = max(fall, largest(splat(0.0) - load(rows.before, cell) - bar))
        time += LANES
    while time < stop:
        level = min(tally.record[row, time] + RECORD_MW, rows.threshold[row, time])
        rise, fall = max(rise, rows.before[row, time] - level), max(fall, -rows.before[row, time] - level)
        time += 1
    rows.window[tile, row, UP] = -rise / rows.meters.weight[row]
    rows.window[tile, row, DOWN] = fall / rows.meters.weight[row]


@helper
def _least_loading(outages: Outages, tally: Tally, column: int, width: int) -> float:
    least = np.inf
    for single in range(column, column + width):
        least = min(least, tally.case_loading[outages.case[single]])
    return least + RECORD_PERCENT


@kernel
def screen_singles(
    factor: Factor, outages: Outages, rows: Rows, tally: Tally, found: Found, floor: float,
    column: int, tile: int, row: int, work: Workspace,
) -> tuple[int, int, int]:  # fmt: skip
    """Screen from (column, tile, row) on. Returns where to resume once `found` has been drained."""
    x, window = work.angles, rows.window
    start, end, weight = rows.meters
    count, padded = len(outages.case), outages.least.shape[1]
    while column < count:
        solve_block(factor, outages.injections, column, work)
        width = min(LANES, count - column)
        while tile < len(window):
            begin, stop = tile * TILE, min((tile + 1) * TILE, rows.before.shape[1])
            least, most = load(outages.least, tile * padded + column), load(outages.most, tile * padded + column)
            percent = _least_loading(outages, tally, column, width)
            for index in range(np.uint64(row), np.uint64(len(weight))):
                angle = load(x, start[index] * LANES) - load(x, end[index] * LANES)
                one, other = angle * least, angle * most
                reach = percent * window[tile, index, PER_PERCENT]
                up = min(window[tile, index, UP], reach - window[tile, index, HIGHEST])
                down = max(window[tile, index, DOWN], -reach - window[tile, index, LOWEST])
                outside = greater(
                    maximum(maximum(one, other) - splat(up), splat(down) - minimum(one, other)), splat(0.0)
                )
                if outside:
                    row = np.int64(index)  # type: ignore[assignment]
                    if found.size[0] + LANES * TILE > len(found.flow):
                        return column, tile, row
                    store(work.lanes, LANES, angle * splat(weight[index]))
                    outside &= (1 << width) - 1
                    while outside:
                        lane = first_lane(outside)
                        outside &= outside - 1
                        _work_out(
                            rows, outages, tally, found, floor,
                            column + lane, row, begin, stop, work.lanes[1, lane], work.lanes,
                        )  # fmt: skip
                    _widen(rows, tally, row, tile, begin, stop)
                    if reach - window[tile, index, HIGHEST] <= up or -reach - window[tile, index, LOWEST] >= down:
                        percent = _least_loading(outages, tally, column, width)
            tile, row = tile + 1, 0
        column, tile = column + LANES, 0
    return column, 0, 0
