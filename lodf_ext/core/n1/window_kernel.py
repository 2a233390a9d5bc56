"""The kernel for many snapshots: solve 16 singles, then pass over every row that they provably leave unremarkable.

For each row and tile of snapshots a window holds the changes in flow that can neither overload
the row nor set a record. Only an outage whose range of changes leaves the window is worked out.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel
from ..machine.simd import (
    LANES,
    absolute,
    broadcast,
    first_lane,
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
from ..network.solver import FlowEquations, Injections, Workspace, solve_block
from ..screening.buffer import ViolationBuffer
from ..screening.findings import LOADING_TIE_PERCENT
from .extremes import RECORD_MW, Extremes, MonitoredRows, count_violation, through_outages

TILE = 64
# Columns of `Windows.bounds`; each is in MW over the row's susceptance.
UP, DOWN, HIGHEST, LOWEST, PER_PERCENT = range(5)


class Windows(NamedTuple):
    """Of the rows that are branches."""

    meters: FlowEquations  # weights are positive
    place: Ints
    bounds: Floats  # tiles x rows x 5


class OutageColumns(NamedTuple):
    """The singles of one task, padded to whole blocks."""

    injections: Injections
    lost: Floats  # the branch that goes out whole, else -1
    dead_from: Floats
    dead_to: Floats
    drivers: Floats  # singles x snapshots
    last_drivers: Floats  # snapshots x singles, for the few snapshots after the last whole vector
    least: Floats  # tiles x singles
    most: Floats


@inlined
def _through_time(
    rows: MonitoredRows, outages: OutageColumns, tally: Extremes, found: ViolationBuffer, floor: float,
    single: int, row: int, begin: int, stop: int, factor: float, spare: Floats,
) -> None:  # fmt: skip
    """One outage on one row; the lanes are the snapshots begin:stop."""
    snapshots, tops = rows.before.shape[1], broadcast(0.0)
    for time in range(begin, stop, LANES):
        cell = row * snapshots + time
        flows = fma(broadcast(factor), load(outages.drivers, single * snapshots + time), load(rows.before, cell))
        sizes = absolute(flows)
        store(tally.record, cell, maximum(sizes, load(tally.record, cell)))
        tops = maximum(tops, sizes * load(rows.percent_per_mw, cell))
        over = greater(sizes, load(rows.threshold, cell))
        if over:
            store(spare, 0, flows)
        while over:
            lane = first_lane(over)
            over &= over - 1
            count_violation(rows, tally, found, floor, single, row, time + lane, spare[0, lane])
    top = lane_max(tops)
    tally.case_loading[single] = max(tally.case_loading[single], top)
    if top > tally.row_loading[row] + LOADING_TIE_PERCENT:
        tally.row_loading[row], tally.row_cause[row] = top, single


@inlined
def _work_out(
    rows: MonitoredRows, outages: OutageColumns, tally: Extremes, found: ViolationBuffer, floor: float,
    column: int, lanes: int, row: int, at: int, begin: int, stop: int, factors: Floats, spare: Floats,
) -> None:  # fmt: skip
    """Some `lanes` of a block on one row, through the snapshots begin:stop."""
    place = broadcast(float(at))
    behind = greater(load(outages.dead_to, column), place) & ~greater(load(outages.dead_from, column), place)
    alive = (
        lanes
        & ~behind
        & greater(absolute(load(outages.lost, column) - broadcast(float(rows.branch[row]))), broadcast(0.5))
    )
    whole = stop - (stop - begin) % LANES
    for time in range(whole, stop):
        drivers = load(outages.last_drivers, (time - whole) * len(outages.lost) + column)
        flows = masked(alive, fma(factors, drivers, broadcast(rows.before[row, time])))
        through_outages(rows, tally, found, floor, column, row, time, flows, spare)
    if whole > begin and alive != lanes:
        for time in range(begin, whole):
            through_outages(rows, tally, found, floor, column, row, time, broadcast(0.0), spare)
    if whole > begin:
        store(spare, LANES, factors)
        while alive:
            lane = first_lane(alive)
            alive &= alive - 1
            _through_time(rows, outages, tally, found, floor, column + lane, row, begin, whole, spare[1, lane], spare)


@inlined
def _widen(rows: MonitoredRows, windows: Windows, tally: Extremes, row: int, tile: int, begin: int, stop: int) -> None:
    """Recompute a row's window from its records."""
    rise, fall, time = -np.inf, -np.inf, begin  # both negated, so that `largest` serves
    while time + LANES <= stop:
        cell = row * rows.before.shape[1] + time
        bar = minimum(load(tally.record, cell) + broadcast(RECORD_MW), load(rows.threshold, cell))
        rise = max(rise, lane_max(load(rows.before, cell) - bar))
        fall = max(fall, lane_max(broadcast(0.0) - load(rows.before, cell) - bar))
        time += LANES
    while time < stop:
        level = min(tally.record[row, time] + RECORD_MW, rows.threshold[row, time])
        rise, fall = max(rise, rows.before[row, time] - level), max(fall, -rows.before[row, time] - level)
        time += 1
    windows.bounds[tile, row, UP] = -rise / windows.meters.susceptance[row]
    windows.bounds[tile, row, DOWN] = fall / windows.meters.susceptance[row]


@inlined
def _least_loading(tally: Extremes, column: int) -> float:
    return LOADING_TIE_PERCENT - lane_max(broadcast(0.0) - load(tally.case_loading, column))


@kernel
def screen_singles(
    factor: LUFactors, outages: OutageColumns, rows: MonitoredRows, windows: Windows, tally: Extremes,
    found: ViolationBuffer, floor: float, column: int, tile: int, row: int, count: int, work: Workspace,
) -> tuple[int, int, int]:  # fmt: skip
    """Screen from (column, tile, row) up to single `count`. Returns where to resume once `found` has been drained."""
    x, window = work.angles, windows.bounds
    start, end, weight = windows.meters
    while column < count:
        solve_block(factor, outages.injections, column, work)
        width = (1 << min(LANES, count - column)) - 1
        while tile < len(window):
            begin, stop = tile * TILE, min((tile + 1) * TILE, rows.before.shape[1])
            cell = tile * len(outages.lost) + column
            least, most, percent = load(outages.least, cell), load(outages.most, cell), _least_loading(tally, column)
            for index in range(row, len(weight)):
                angle = load(x, start[index] * LANES) - load(x, end[index] * LANES)
                reach = percent * window[tile, index, PER_PERCENT]
                up = broadcast(min(window[tile, index, UP], reach - window[tile, index, HIGHEST]))
                down = broadcast(max(window[tile, index, DOWN], -reach - window[tile, index, LOWEST]))
                outside = greater(angle * least, up) | greater(down, angle * least)
                if stop - begin > 1:
                    outside |= greater(angle * most, up) | greater(down, angle * most)
                if outside & width:
                    row = index
                    if found.size[0] + LANES * TILE > len(found.flow):
                        return column, tile, row
                    factors, lanes = angle * broadcast(weight[index]), outside & width
                    at, spare = windows.place[index], work.lanes
                    _work_out(rows, outages, tally, found, floor, column, lanes, row, at, begin, stop, factors, spare)
                    _widen(rows, windows, tally, row, tile, begin, stop)
                    percent = _least_loading(tally, column)
            tile, row = tile + 1, 0
        column, tile = column + LANES, 0
    return column, 0, 0
