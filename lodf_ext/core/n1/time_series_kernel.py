"""The kernel that screens single outages in many snapshots, with one solve per outage. `kernel_runs.py` calls it.

After the outage of one branch or unit k, the flow on monitored branch m in snapshot t is

    flow(m, t) = f(m, t) + b(m) a(m, k) x(k, t)

Here f is the base flow, b > 0 the susceptance, and x the outage's pre-outage MW. a is the angle difference across m
per MW of x, which is the same in every snapshot. For a branch outage, b a is the line outage distribution factor.

Most of these flows change no result, and interval bounds show that for a *tile* of 64 snapshots at once. With

    T(m, t) = min(largest MW on m in t so far + FLOW_TIE_MW, MW at which a violation begins)

and with min and max taken over the tile, branch m has neither a violation nor a new running maximum as long as

    max(-T - f) / b  <=  a x  <=  min(T - f) / b                                                          (1)

That is the branch's *safe range* in the tile. Nor does it raise an outage's highest loading above P percent if

    (-R - min f) / b  <=  a x  <=  (R - max f) / b,    with R = P x min rating / 100                      (2)

Since a x is linear in x, it is enough to test the outage's smallest and largest x in the tile. Flows are worked out
only for the outages that fail the test. That raises the running maxima, and so widens the safe range.

Outages are solved 16 at a time, one per SIMD lane. A *vector* holds a number per lane, and a *mask* a bit per lane.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats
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
    padded,
    store,
)
from ..network.factorization import LUFactors
from ..network.solver import FlowEquations, Injections, Workspace, solve_block
from ..network.system import DCSystem
from ..outages.single_outages import SingleOutages
from ..screening.findings import LOADING_TIE_PERCENT
from .tally import FLOW_TIE_MW, MonitoredRows, Tally, count_violation, enter_flows_of_cases

_TILE_LENGTH = 64  # snapshots
# Stands in for an infinite rating, so that the bounds in (2) stay finite.
_UNRATED_MW = 1e30

# The last axis of `SafeRanges.bounds`. Each is MW divided by b, and so in rad.
_UPPER = 0  # min(T - f) / b
_LOWER = 1  # max(-T - f) / b
_MAX_BASE = 2  # max f / b
_MIN_BASE = 3  # min f / b
_ONE_PERCENT = 4  # min rating / 100 / b


class SafeRanges(NamedTuple):
    """The monitored branches, with what the tests (1) and (2) need."""

    equations: FlowEquations  # per branch; its ends are swapped where that makes b positive
    branch_preorder: Ints  # per branch: its position in the spanning tree, which tells whether a bridge cuts it off
    bounds: Floats  # tiles x branches x 5, as named above

    @staticmethod
    def empty(system: DCSystem, rows: MonitoredRows, rating_mw: Floats) -> "SafeRanges":
        """Return ranges that contain nothing, since at first any flow is a new maximum.

        `rating_mw` is monitored rows x snapshots.
        """
        n_branches = len(rows.branch)
        signed = system.flow_equations.take(rows.branch)
        is_positive = signed.susceptance > 0
        equations = FlowEquations(
            from_row=np.where(is_positive, signed.from_row, signed.to_row),
            to_row=np.where(is_positive, signed.to_row, signed.from_row),
            susceptance=np.abs(signed.susceptance),
        )
        max_base_mw = _per_tile(np.maximum, rows.base_mw[:n_branches])
        min_base_mw = _per_tile(np.minimum, rows.base_mw[:n_branches])
        one_percent_mw = np.minimum(_per_tile(np.minimum, rating_mw[:n_branches]), _UNRATED_MW) / 100
        infinite = np.full(max_base_mw.shape, np.inf)
        bounds_mw = np.stack([-infinite, infinite, max_base_mw, min_base_mw, one_percent_mw], axis=2)
        return SafeRanges(
            equations=equations,
            branch_preorder=system.tree.branch_preorder[rows.branch],
            bounds=floats(bounds_mw / equations.susceptance[:, None]),
        )


class OutageSeries(NamedTuple):
    """A block's single outages with their pre-outage MW. A last axis of outages is padded to whole vectors."""

    injections: Injections  # one column per outage: its equivalent injections per MW of x
    outaged_branch: Floats  # per outage: the branch that goes out with all of its circuits, else -1
    dead_from: Floats  # per outage: the branches with dead_from <= preorder position < dead_to lose their supply
    dead_to: Floats
    pre_outage_mw: Floats  # outages x snapshots: x
    remainder_mw: Floats  # snapshots x outages: x in the last snapshots, which do not fill a vector
    min_mw: Floats  # tiles x outages: the smallest x
    max_mw: Floats  # tiles x outages: the largest x

    @staticmethod
    def of(outages: SingleOutages, pre_outage_mw: Floats) -> "OutageSeries":
        first_of_remainder = pre_outage_mw.shape[1] // LANES * LANES
        return OutageSeries(
            injections=outages.injections,
            outaged_branch=padded(np.where(outages.remaining == 0, outages.branch, -1)),
            dead_from=padded(outages.dead_from),
            dead_to=padded(outages.dead_to),
            pre_outage_mw=pre_outage_mw,
            remainder_mw=padded(pre_outage_mw.T[first_of_remainder:]),
            min_mw=padded(_per_tile(np.minimum, pre_outage_mw)),
            max_mw=padded(_per_tile(np.maximum, pre_outage_mw)),
        )


def _per_tile(extreme: np.ufunc, values: Floats) -> Floats:
    """Reduce n x snapshots to tiles x n, with `np.minimum` or `np.maximum`."""
    return extreme.reduceat(values, np.arange(0, values.shape[1], _TILE_LENGTH), axis=1).T


class Position(NamedTuple):
    """Where the kernel is in its three nested loops."""

    first_outage: int  # the outage in lane 0
    tile: int
    row: int  # the monitored branch


@kernel
def screen_time_series(
    factor: LUFactors,
    outages: OutageSeries,
    ranges: SafeRanges,
    tally: Tally,
    solver: Workspace,
    start: Position,
    stop_outage: int,
) -> Position:
    """Screen the outages from `start` up to `stop_outage` in all snapshots, and enter their flows into `tally`.

    Returns the position at which to resume. That is before `stop_outage` if the violation buffer has to be drained.
    """
    angles = solver.angles
    bounds = ranges.bounds
    equations = ranges.equations
    first_outage = start.first_outage
    tile = start.tile
    first_row = start.row
    while first_outage < stop_outage:
        solve_block(factor, outages.injections, first_outage, solver)
        valid_lanes = (1 << min(LANES, stop_outage - first_outage)) - 1
        while tile < len(bounds):
            begin, stop = _snapshots_of_tile(tile, tally.rows.base_mw.shape[1])
            tile_offset = tile * len(outages.outaged_branch) + first_outage
            min_mw = load(outages.min_mw, tile_offset)
            max_mw = load(outages.max_mw, tile_offset)
            reached_loading = _loading_reached_by_all(tally.maxima.case_loading, first_outage)
            for row in range(first_row, len(equations.susceptance)):
                # Test a x against the intersection of (1) and (2). `reached_rad` is R / b.
                rad_per_mw = load(angles, equations.from_row[row] * LANES) - load(angles, equations.to_row[row] * LANES)
                reached_rad = reached_loading * bounds[tile, row, _ONE_PERCENT]
                upper = broadcast(min(bounds[tile, row, _UPPER], reached_rad - bounds[tile, row, _MAX_BASE]))
                lower = broadcast(max(bounds[tile, row, _LOWER], -reached_rad - bounds[tile, row, _MIN_BASE]))
                failing_lanes = greater(rad_per_mw * min_mw, upper) | greater(lower, rad_per_mw * min_mw)
                if stop - begin > 1:
                    failing_lanes |= greater(rad_per_mw * max_mw, upper) | greater(lower, rad_per_mw * max_mw)
                failing_lanes &= valid_lanes
                if failing_lanes:
                    position = Position(first_outage, tile, row)
                    if tally.buffer.size[0] + LANES * _TILE_LENGTH > len(tally.buffer.flow):
                        return position
                    lodf = rad_per_mw * broadcast(equations.susceptance[row])
                    _enter_tile(outages, ranges, tally, position, failing_lanes, lodf, solver.spare_vectors)
                    _update_safe_range(ranges, tally.rows, tally.maxima.max_flow_mw, position)
                    reached_loading = _loading_reached_by_all(tally.maxima.case_loading, first_outage)
            tile += 1
            first_row = 0
        first_outage += LANES
        tile = 0
    return Position(first_outage, tile, first_row)


@inlined
def _snapshots_of_tile(tile: int, n_snapshots: int) -> tuple[int, int]:
    """Return the tile's first snapshot, and the one after its last."""
    return tile * _TILE_LENGTH, min((tile + 1) * _TILE_LENGTH, n_snapshots)


@inlined
def _loading_reached_by_all(case_loading: Floats, first_outage: int) -> float:
    """Return P for (2): the smallest of the 16 outages' highest loadings so far, plus what counts as a tie."""
    return LOADING_TIE_PERCENT - lane_max(broadcast(0.0) - load(case_loading, first_outage))  # min(v) = -max(-v)


@inlined
def _enter_tile(
    outages: OutageSeries,
    ranges: SafeRanges,
    tally: Tally,
    position: Position,
    lanes: int,
    lodf: Floats,
    spare: Floats,
) -> None:
    """Work out and enter one branch's flows in one tile, for the outages in the mask `lanes`.

    `lodf` is b a, per lane. `spare` is scratch memory, through which single lanes of it are read.
    """
    rows = tally.rows
    first_outage = position.first_outage
    row = position.row
    begin, stop = _snapshots_of_tile(position.tile, rows.base_mw.shape[1])
    remainder_begin = stop - (stop - begin) % LANES

    # The branch carries nothing if it is the one that goes out, or if that one cuts it off from its supply.
    # Vectors hold floats, so two branch numbers are different if they are more than 0.5 apart.
    preorder = broadcast(float(ranges.branch_preorder[row]))
    is_before_dead = greater(load(outages.dead_from, first_outage), preorder)
    is_dead = greater(load(outages.dead_to, first_outage), preorder) & ~is_before_dead
    distance = absolute(load(outages.outaged_branch, first_outage) - broadcast(float(rows.branch[row])))
    carrying_lanes = lanes & ~is_dead & greater(distance, broadcast(0.5))

    # The snapshots that do not fill a vector go one by one, with an outage in each lane.
    for snapshot in range(remainder_begin, stop):
        offset = (snapshot - remainder_begin) * len(outages.outaged_branch) + first_outage
        flows_mw = fma(lodf, load(outages.remainder_mw, offset), broadcast(rows.base_mw[row, snapshot]))
        enter_flows_of_cases(tally, first_outage, row, snapshot, masked(carrying_lanes, flows_mw))
    if remainder_begin == begin:
        return

    # A flow of 0 MW is a result too, and may be the only one that this branch gets.
    if carrying_lanes != lanes:
        for snapshot in range(begin, remainder_begin):
            enter_flows_of_cases(tally, first_outage, row, snapshot, broadcast(0.0))
    # The other snapshots go outage by outage, with a snapshot in each lane.
    store(spare, 0, lodf)
    while carrying_lanes:
        lane = first_lane(carrying_lanes)
        carrying_lanes &= carrying_lanes - 1  # clears that lane's bit
        _enter_outage(tally, outages.pre_outage_mw, first_outage + lane, row, spare[0, lane], (begin, remainder_begin))


@inlined
def _enter_outage(
    tally: Tally, pre_outage_mw: Floats, outage: int, row: int, lodf: float, snapshots: tuple[int, int]
) -> None:
    """Enter the flows of one outage on one branch, 16 snapshots at a time. `snapshots` is (begin, stop)."""
    rows = tally.rows
    maxima = tally.maxima
    n_snapshots = rows.base_mw.shape[1]
    begin, stop = snapshots
    highest_loadings = broadcast(0.0)
    for snapshot in range(begin, stop, LANES):
        offset = row * n_snapshots + snapshot
        outage_mw = load(pre_outage_mw, outage * n_snapshots + snapshot)
        flows_mw = fma(broadcast(lodf), outage_mw, load(rows.base_mw, offset))
        abs_flows = absolute(flows_mw)
        store(maxima.max_flow_mw, offset, maximum(abs_flows, load(maxima.max_flow_mw, offset)))
        highest_loadings = maximum(highest_loadings, abs_flows * load(rows.percent_per_mw, offset))
        violating_lanes = greater(abs_flows, load(rows.threshold_mw, offset))
        if violating_lanes:
            store(tally.lane_flows, 0, flows_mw)
        while violating_lanes:
            lane = first_lane(violating_lanes)
            violating_lanes &= violating_lanes - 1
            count_violation(tally, outage, row, snapshot + lane, tally.lane_flows[lane])

    highest_loading = lane_max(highest_loadings)
    maxima.case_loading[outage] = max(maxima.case_loading[outage], highest_loading)
    if highest_loading > maxima.row_loading[row] + LOADING_TIE_PERCENT:
        maxima.row_loading[row] = highest_loading
        maxima.row_cause[row] = outage


@inlined
def _update_safe_range(ranges: SafeRanges, rows: MonitoredRows, max_flow_mw: Floats, position: Position) -> None:
    """Recompute (1) for one branch and tile, from the running maxima `max_flow_mw` (rows x snapshots)."""
    row = position.row
    n_snapshots = rows.base_mw.shape[1]
    snapshot, stop = _snapshots_of_tile(position.tile, n_snapshots)
    # There is a `lane_max` but no minimum over lanes, so min(T - f) is found as -max(f - T).
    negated_upper_mw = -np.inf
    lower_mw = -np.inf
    while snapshot + LANES <= stop:
        offset = row * n_snapshots + snapshot
        base_flows = load(rows.base_mw, offset)
        thresholds = minimum(load(max_flow_mw, offset) + broadcast(FLOW_TIE_MW), load(rows.threshold_mw, offset))
        negated_upper_mw = max(negated_upper_mw, lane_max(base_flows - thresholds))
        lower_mw = max(lower_mw, lane_max(broadcast(0.0) - base_flows - thresholds))
        snapshot += LANES
    while snapshot < stop:
        threshold = min(max_flow_mw[row, snapshot] + FLOW_TIE_MW, rows.threshold_mw[row, snapshot])
        negated_upper_mw = max(negated_upper_mw, rows.base_mw[row, snapshot] - threshold)
        lower_mw = max(lower_mw, -rows.base_mw[row, snapshot] - threshold)
        snapshot += 1
    ranges.bounds[position.tile, row, _UPPER] = -negated_upper_mw / ranges.equations.susceptance[row]
    ranges.bounds[position.tile, row, _LOWER] = lower_mw / ranges.equations.susceptance[row]
