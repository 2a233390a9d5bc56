"""The N-2 kernels. One outage of a pair is a scalar, `a`; its 16 partners `b` are the lanes.

With both out, flow = before + La xa + Lb xb, where xa = (fa + Lb[a] fb) / (1 - La[b] Lb[a]).
A row can overload only if the larger of the two terms takes more than half of its headroom. So
each outage keeps a short list of rows, by |La| / headroom, and answers for its own term alone.
B is symmetric, so La[b] can be read off b's angles, and no matrix is held.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..machine.jit import helper, kernel
from ..machine.simd import (
    ALL_LANES,
    LANES,
    first_lane,
    fma,
    greater,
    largest,
    load,
    magnitude,
    maximum,
    only,
    splat,
    store,
)
from ..network.factorization import Factor
from ..network.solver import Injections, Meters, Workspace, read, solve_block
from ..outages.coupling import STIFF
from ..screening.buffer import ViolationBuffer, note

# Two terms this close are a tie, which both outages report. It is far above their rounding error.
_TIE = 1e-6
_HALF = 0.499  # of the headroom, with room for ties and rounding


class PairedOutages(NamedTuple):
    """The singles. Float arrays are padded to whole blocks."""

    injections: Injections  # three entries each: the branch's ends, and a promoted slack
    branch: Ints
    dead_from: Ints
    dead_to: Ints
    weight: Floats
    mirror: Floats  # La[b] = mirror[b] x (a's injections . b's angles)
    detour: Floats  # its size
    # Bridges whose ranges overlap do not add up.
    behind_from: Floats
    behind_to: Floats


class SnapshotRows(NamedTuple):
    """The monitored rows in one snapshot: branches, then interfaces."""

    meters: Meters
    branch: Ints
    place: Ints
    before: Floats
    threshold: Floats
    percent_per_mw: Floats


class Members(NamedTuple):
    """The branches of interface i are `first[i]:first[i + 1]`. Matrices are members x padded singles."""

    first: Ints
    sign: Floats
    factor: Floats
    staying: Floats
    before: Floats


class Lists(NamedTuple):
    """For some outages, the rows on which their own term can matter, most threatened first."""

    single: Ints
    first: Ints
    row: Ints
    factor: Floats
    safe: Floats  # the largest |xa| that is harmless to this row and all after it


class Exceptions(NamedTuple):
    """Single b goes against the rule with the list holders `holder[first[b]:first[b + 1]]`."""

    rule: int  # the lanes that are checked otherwise: all or none
    first: Ints
    holder: Ints
    lanes: Ints  # scratch, per holder


@helper
def _drivers(outages: PairedOutages, carried: Floats, x: Floats, a: int, column: int) -> tuple[Floats, Floats, Floats]:
    """xa, xb and the determinant."""
    at, mw = outages.injections.at, outages.injections.mw
    start, end = load(x, at[3 * a] * LANES), load(x, at[3 * a + 1] * LANES)
    b_on_a = (start - end) * splat(outages.weight[a])
    seen = (start - end) * splat(mw[3 * a])
    if outages.behind_to[a] > 0:
        seen = (
            start * splat(mw[3 * a])
            + end * splat(mw[3 * a + 1])
            + load(x, at[3 * a + 2] * LANES) * splat(mw[3 * a + 2])
        )
    a_on_b = seen * load(outages.mirror, column)
    determinant = splat(1.0) - a_on_b * b_on_a
    xa = fma(b_on_a, load(carried, column), splat(carried[a])) / determinant
    return xa, fma(a_on_b, xa, load(carried, column)), determinant


@helper
def _partners(outages: PairedOutages, a: int, column: int) -> int:
    """The lanes that hold another single, and no bridge that overlaps a."""
    lanes = (1 << min(LANES, len(outages.branch) - column)) - 1
    if column <= a < column + LANES:
        lanes &= ~(1 << (a - column))
    if outages.behind_to[a] > 0:
        begins_before = greater(splat(outages.behind_to[a]), load(outages.behind_from, column))
        lanes &= ~(begins_before & greater(load(outages.behind_to, column), splat(outages.behind_from[a])))
    return lanes


@helper
def _is_dead(outages: PairedOutages, single: int, rows: SnapshotRows, row: int) -> bool:
    behind = outages.dead_from[single] <= rows.place[row] < outages.dead_to[single]
    return behind or rows.branch[row] == outages.branch[single]


@kernel
def survey(
    factor: Factor,
    outages: PairedOutages,
    carried: Floats,
    column: int,
    stop: int,
    reach: Floats,
    found: ViolationBuffer,
    work: Workspace,
) -> int:
    """Find each single's largest driver in any pair, and the stiff pairs. Returns the column to resume at."""
    count = len(outages.branch)
    while column < stop and found.size[0] + LANES * count <= len(found.flow):
        solve_block(factor, outages.injections, column, work)
        most = splat(0.0)
        for a in range(count):
            _, xb, determinant = _drivers(outages, carried, work.angles, a, column)
            lanes = _partners(outages, a, column)
            size = magnitude(determinant)
            own, other = size * load(outages.detour, column), size * splat(outages.detour[a])
            stiff = lanes & ~(greater(own, splat(STIFF)) & greater(other, splat(STIFF)))
            most = maximum(most, magnitude(xb) if lanes & ~stiff == ALL_LANES else only(lanes & ~stiff, magnitude(xb)))
            while stiff:
                note(found, a, column + first_lane(stiff), 0, 0.0)
                stiff &= stiff - 1
        store(reach, column, most)
        column += LANES
    return column


@kernel
def list_rows(
    factor: Factor, outages: PairedOutages, carried: Floats, reach: Floats, rows: SnapshotRows,
    column: int, stop: int, found: ViolationBuffer, work: Workspace,
) -> int:  # fmt: skip
    """Note (single, row, factor) for the lists. Returns the column to resume at."""
    count = len(rows.branch)
    while column < stop and found.size[0] + LANES * count <= len(found.flow):
        solve_block(factor, outages.injections, column, work)
        width = (1 << min(LANES, stop - column)) - 1
        for row in range(count):
            factors, before, threshold = read(rows.meters, row, work.angles), rows.before[row], rows.threshold[row]
            lanes = width & greater(magnitude(factors) * load(reach, column), splat(_HALF * (threshold - abs(before))))
            if lanes:
                lanes &= ~greater(magnitude(fma(factors, load(carried, column), splat(before))), splat(threshold))
                store(work.lanes, 0, factors)
            while lanes:
                lane = first_lane(lanes)
                lanes &= lanes - 1
                if not _is_dead(outages, column + lane, rows, row):
                    note(found, column + lane, row, 0, work.lanes[0, lane])
        column += LANES
    return column


def safe_driver(rows: SnapshotRows, row: Ints, factor: Floats) -> Floats:
    return _HALF * (rows.threshold[row] - np.abs(rows.before[row])) / np.abs(factor)


@helper
def _report(rows: SnapshotRows, found: ViolationBuffer, floor: float, a: int, b: int, row: int, flow: float) -> int:
    if abs(flow) * rows.percent_per_mw[row] >= floor:
        note(found, a, b, row, flow)
    return 1


@helper
def _check_interfaces(
    rows: SnapshotRows, members: Members, carried: Floats, found: ViolationBuffer, floor: float,
    a: int, column: int, lanes: int, xa: Floats, xb: Floats, spare: Floats,
) -> int:  # fmt: skip
    count = 0
    for interface in range(len(members.first) - 1):
        both, without_b, without_a = splat(0.0), splat(0.0), 0.0
        for member in range(members.first[interface], members.first[interface + 1]):
            cell, before, sign = member * len(carried) + column, members.before[member], members.sign[member]
            of_a, of_b = members.factor[member, a], load(members.factor, cell)
            share_a, share_b = sign * members.staying[member, a], load(members.staying, cell)
            both = fma(splat(share_a) * share_b, fma(of_b, xb, fma(splat(of_a), xa, splat(before))), both)
            without_b = fma(splat(sign) * share_b, fma(of_b, load(carried, column), splat(before)), without_b)
            without_a += share_a * (before + of_a * carried[a])
        row = len(rows.branch) + interface
        threshold = rows.threshold[row]
        over = lanes & greater(magnitude(both), splat(threshold)) & ~greater(magnitude(without_b), splat(threshold))
        store(spare, 0, both)
        while over and abs(without_a) <= threshold:
            count += _report(rows, found, floor, a, column + first_lane(over), row, spare[0, first_lane(over)])
            over &= over - 1
    return count


@kernel
def sweep(
    factor: Factor, outages: PairedOutages, carried: Floats, rows: SnapshotRows, members: Members, lists: Lists,
    exceptions: Exceptions, floor: float, column: int, holder: int, stop: int, found: ViolationBuffer, work: Workspace,
) -> tuple[int, int, int]:  # fmt: skip
    """Pair each list holder with the singles column:stop. Returns where to resume, and the violations seen.

    A tie is not counted, and is noted with ~row.
    """
    x, count = work.angles, 0
    while column < stop:
        solve_block(factor, outages.injections, column, work)
        for index in range(len(lists.single)):
            exceptions.lanes[index] = exceptions.rule
        for lane in range(min(LANES, stop - column)):
            for index in range(exceptions.first[column + lane], exceptions.first[column + lane + 1]):
                exceptions.lanes[exceptions.holder[index]] ^= 1 << lane
        for index in range(holder, len(lists.single)):
            if not exceptions.lanes[index]:
                continue
            if found.size[0] + LANES * len(rows.before) > len(found.flow):
                return column, index, count
            a = lists.single[index]
            lanes = exceptions.lanes[index] & _partners(outages, a, column)
            xa, xb, _ = _drivers(outages, carried, x, a, column)
            reach = largest(magnitude(xa) if lanes == ALL_LANES else only(lanes, magnitude(xa)))
            for entry in range(lists.first[index], lists.first[index + 1]):
                if reach <= lists.safe[entry]:
                    break
                row = lists.row[entry]
                of_b, before, threshold = read(rows.meters, row, x), splat(rows.before[row]), splat(rows.threshold[row])
                own, other = splat(lists.factor[entry]) * xa, of_b * xb
                flows = before + own + other
                over = lanes & greater(magnitude(flows), threshold)
                if not over:
                    continue
                over &= ~greater(magnitude(fma(of_b, load(carried, column), before)), threshold)
                over &= greater(magnitude(own), magnitude(other) * splat(1 - _TIE))
                clear = greater(magnitude(own), magnitude(other) * splat(1 + 3 * _TIE))
                store(work.lanes, 0, flows)
                while over:
                    lane = first_lane(over)
                    over &= over - 1
                    if _is_dead(outages, column + lane, rows, row):
                        continue
                    if clear >> lane & 1:
                        count += _report(rows, found, floor, a, column + lane, row, work.lanes[0, lane])
                    else:
                        note(found, a, column + lane, ~row, work.lanes[0, lane])
            if len(members.sign) and column < a:
                earlier = lanes & ((1 << min(a - column, LANES)) - 1)
                count += _check_interfaces(rows, members, carried, found, floor, a, column, earlier, xa, xb, work.lanes)
        column, holder = column + LANES, 0
    return column, 0, count
