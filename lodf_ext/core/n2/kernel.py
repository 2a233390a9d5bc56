"""The N-2 kernels. One outage of a pair is a scalar, `a`; its 16 partners `b` are the lanes.

With both out, flow = before + La xa + Lb xb, where xa = (fa + Lb[a] fb) / (1 - La[b] Lb[a]).
A row can overload only if the larger of the two terms takes more than half of its headroom. So
each outage keeps a short list of rows, by |La| / headroom, and answers for its own term alone.
B is symmetric, so La[b] can be read off b's angles, and no matrix is held.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel
from ..machine.simd import (
    ALL_LANES,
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
    store,
)
from ..network.factorization import LUFactors
from ..network.solver import FlowEquations, Injections, Workspace, branch_flow_lanes, solve_block
from ..outages.compensation_matrix import ILL_CONDITIONED
from ..screening.buffer import ViolationBuffer, append_violation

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
    lodf_denominator: Floats  # its size
    # Bridges whose ranges overlap do not add up.
    behind_from: Floats
    behind_to: Floats


class SnapshotRows(NamedTuple):
    """The monitored rows in one snapshot: branches, then interfaces."""

    meters: FlowEquations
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


@inlined
def _drivers(outages: PairedOutages, carried: Floats, x: Floats, a: int, column: int) -> tuple[Floats, Floats, Floats]:
    """xa, xb and the determinant."""
    at, mw = outages.injections.rows, outages.injections.mw
    start, end = load(x, at[3 * a] * LANES), load(x, at[3 * a + 1] * LANES)
    b_on_a = (start - end) * broadcast(outages.weight[a])
    seen = (start - end) * broadcast(mw[3 * a])
    if outages.behind_to[a] > 0:
        seen = (
            start * broadcast(mw[3 * a])
            + end * broadcast(mw[3 * a + 1])
            + load(x, at[3 * a + 2] * LANES) * broadcast(mw[3 * a + 2])
        )
    a_on_b = seen * load(outages.mirror, column)
    determinant = broadcast(1.0) - a_on_b * b_on_a
    xa = fma(b_on_a, load(carried, column), broadcast(carried[a])) / determinant
    return xa, fma(a_on_b, xa, load(carried, column)), determinant


@inlined
def _partners(outages: PairedOutages, a: int, column: int) -> int:
    """The lanes that hold another single, and no bridge that overlaps a."""
    lanes = (1 << min(LANES, len(outages.branch) - column)) - 1
    if column <= a < column + LANES:
        lanes &= ~(1 << (a - column))
    if outages.behind_to[a] > 0:
        begins_before = greater(broadcast(outages.behind_to[a]), load(outages.behind_from, column))
        lanes &= ~(begins_before & greater(load(outages.behind_to, column), broadcast(outages.behind_from[a])))
    return lanes


@inlined
def _is_dead(outages: PairedOutages, single: int, rows: SnapshotRows, row: int) -> bool:
    behind = outages.dead_from[single] <= rows.place[row] < outages.dead_to[single]
    return behind or rows.branch[row] == outages.branch[single]


@kernel
def survey(
    factor: LUFactors,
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
        most = broadcast(0.0)
        for a in range(count):
            _, xb, determinant = _drivers(outages, carried, work.angles, a, column)
            lanes = _partners(outages, a, column)
            size = absolute(determinant)
            own, other = size * load(outages.lodf_denominator, column), size * broadcast(outages.lodf_denominator[a])
            stiff = lanes & ~(greater(own, broadcast(ILL_CONDITIONED)) & greater(other, broadcast(ILL_CONDITIONED)))
            most = maximum(most, absolute(xb) if lanes & ~stiff == ALL_LANES else masked(lanes & ~stiff, absolute(xb)))
            while stiff:
                append_violation(found, a, column + first_lane(stiff), 0, 0.0)
                stiff &= stiff - 1
        store(reach, column, most)
        column += LANES
    return column


@kernel
def list_rows(
    factor: LUFactors, outages: PairedOutages, carried: Floats, reach: Floats, rows: SnapshotRows,
    column: int, stop: int, found: ViolationBuffer, work: Workspace,
) -> int:  # fmt: skip
    """Note (single, row, factor) for the lists. Returns the column to resume at."""
    count = len(rows.branch)
    while column < stop and found.size[0] + LANES * count <= len(found.flow):
        solve_block(factor, outages.injections, column, work)
        width = (1 << min(LANES, stop - column)) - 1
        for row in range(count):
            factors, before, threshold = (
                branch_flow_lanes(rows.meters, row, work.angles),
                rows.before[row],
                rows.threshold[row],
            )
            lanes = width & greater(
                absolute(factors) * load(reach, column), broadcast(_HALF * (threshold - abs(before)))
            )
            if lanes:
                lanes &= ~greater(
                    absolute(fma(factors, load(carried, column), broadcast(before))), broadcast(threshold)
                )
                store(work.lanes, 0, factors)
            while lanes:
                lane = first_lane(lanes)
                lanes &= lanes - 1
                if not _is_dead(outages, column + lane, rows, row):
                    append_violation(found, column + lane, row, 0, work.lanes[0, lane])
        column += LANES
    return column


def safe_driver(rows: SnapshotRows, row: Ints, factor: Floats) -> Floats:
    return _HALF * (rows.threshold[row] - np.abs(rows.before[row])) / np.abs(factor)


@inlined
def _report(rows: SnapshotRows, found: ViolationBuffer, floor: float, a: int, b: int, row: int, flow: float) -> int:
    if abs(flow) * rows.percent_per_mw[row] >= floor:
        append_violation(found, a, b, row, flow)
    return 1


@inlined
def _check_interfaces(
    rows: SnapshotRows, members: Members, carried: Floats, found: ViolationBuffer, floor: float,
    a: int, column: int, lanes: int, xa: Floats, xb: Floats, spare: Floats,
) -> int:  # fmt: skip
    count = 0
    for interface in range(len(members.first) - 1):
        both, without_b, without_a = broadcast(0.0), broadcast(0.0), 0.0
        for member in range(members.first[interface], members.first[interface + 1]):
            cell, before, sign = member * len(carried) + column, members.before[member], members.sign[member]
            of_a, of_b = members.factor[member, a], load(members.factor, cell)
            share_a, share_b = sign * members.staying[member, a], load(members.staying, cell)
            both = fma(broadcast(share_a) * share_b, fma(of_b, xb, fma(broadcast(of_a), xa, broadcast(before))), both)
            without_b = fma(broadcast(sign) * share_b, fma(of_b, load(carried, column), broadcast(before)), without_b)
            without_a += share_a * (before + of_a * carried[a])
        row = len(rows.branch) + interface
        threshold = rows.threshold[row]
        over = (
            lanes & greater(absolute(both), broadcast(threshold)) & ~greater(absolute(without_b), broadcast(threshold))
        )
        store(spare, 0, both)
        while over and abs(without_a) <= threshold:
            count += _report(rows, found, floor, a, column + first_lane(over), row, spare[0, first_lane(over)])
            over &= over - 1
    return count


@kernel
def sweep(
    factor: LUFactors, outages: PairedOutages, carried: Floats, rows: SnapshotRows, members: Members, lists: Lists,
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
            reach = lane_max(absolute(xa) if lanes == ALL_LANES else masked(lanes, absolute(xa)))
            for entry in range(lists.first[index], lists.first[index + 1]):
                if reach <= lists.safe[entry]:
                    break
                row = lists.row[entry]
                of_b, before, threshold = (
                    branch_flow_lanes(rows.meters, row, x),
                    broadcast(rows.before[row]),
                    broadcast(rows.threshold[row]),
                )
                own, other = broadcast(lists.factor[entry]) * xa, of_b * xb
                flows = before + own + other
                over = lanes & greater(absolute(flows), threshold)
                if not over:
                    continue
                over &= ~greater(absolute(fma(of_b, load(carried, column), before)), threshold)
                over &= greater(absolute(own), absolute(other) * broadcast(1 - _TIE))
                clear = greater(absolute(own), absolute(other) * broadcast(1 + 3 * _TIE))
                store(work.lanes, 0, flows)
                while over:
                    lane = first_lane(over)
                    over &= over - 1
                    if _is_dead(outages, column + lane, rows, row):
                        continue
                    if clear >> lane & 1:
                        count += _report(rows, found, floor, a, column + lane, row, work.lanes[0, lane])
                    else:
                        append_violation(found, a, column + lane, ~row, work.lanes[0, lane])
            if len(members.sign) and column < a:
                earlier = lanes & ((1 << min(a - column, LANES)) - 1)
                count += _check_interfaces(rows, members, carried, found, floor, a, column, earlier, xa, xb, work.lanes)
        column, holder = column + LANES, 0
    return column, 0, count
