"""The kernel that solves a batch of 16 outages, round by round where reactive limits are enforced.

Each outage goes through the host's rounds (see `equations`) on its own. It starts with no node at a limit, and each
round adds those that it has driven beyond one. Its round is iterated on the factors of the intact grid's round with the
same number, or of the last. The few nodes that are at another limit than there are one more low-rank change. The round
starts from the solution of the one before, moved as the intact voltages move between the two.

Only an outage's last round has to converge. An earlier one just decides which nodes go to a limit, and ends as soon as
each PV node is further from its limits than its Mvar can still move. If one is exactly at a limit, that never happens,
and the outage is left unsolved.

`lane_data` describes the arrays, and `Solver` calls `solve_batch`.
"""

from typing import Any

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, absolute, broadcast, first_lane, greater, load, masked, minimum, square_root, store
from .compensation_kernels import (
    add_current,
    back_substitution_and_update,
    first_forward_substitution,
    load_pair,
    mismatch_and_forward_substitution,
    store_pair,
)
from .compensation_matrix import write_compensation_matrices
from .lane_data import LOWER, MAX_CHANGED_ROWS, UPPER, BatchOutages, IntactArrays, LaneState
from .units import ANGLE, MAGNITUDE, TIE_MVAR

# A round that has not converged is given up no sooner than the first of these iterations, and no later than the second.
_MIN_ITERATIONS = 5
_MAX_ITERATIONS = 60
# In between, it goes on while some outage would converge within twice this many more, which is about what it costs to
# solve one alone. The error is taken to go on falling as it has over the last two iterations.
_ITERATION_PAIRS_AHEAD = 15
# How far a node's Mvar can still move is taken to be these multiples of its last change, and of the root of the summed
# squared mismatches. That applies only while the error falls by this factor in each iteration.
_MARGIN_PER_LAST_CHANGE = 3.0
_MARGIN_PER_MISMATCH = 10.0
_MIN_FALL_OF_ERROR = 4.0
# An error that is expected below this is taken to be below 1. A wrong guess costs only time.
_SURELY_CONVERGED = 0.3
# Below this error, further iterations will not tell on which side of its limit a node is.
_SMALLEST_USEFUL_ERROR = 1e-4


@kernel
def solve_batch(intact: IntactArrays, state: LaneState, outages: BatchOutages) -> int:
    """Solve the outages into `state.voltage` and `state.limit_lanes`. Return the mask of those that are solved."""
    limited = intact.limited
    for position in range(len(limited.node)):
        state.limit_lanes[position, LOWER] = 0
        state.limit_lanes[position, UPPER] = 0
        state.touched_lanes[position] = 0
    for lane in range(len(outages.nodes)):
        for k in range(outages.nodes.shape[1]):
            if limited.position[outages.nodes[lane, k]] >= 0:
                state.touched_lanes[limited.position[outages.nodes[lane, k]]] |= 1 << lane

    solved = 0
    active = (1 << len(outages.nodes)) - 1  # the lanes that need another round
    n_rounds = 0
    while active:
        round_number = min(n_rounds, len(intact.rounds.voltage) - 1)
        if round_number == n_rounds:
            _move_to_round(intact, round_number, state, active)
        active = _list_changes(intact, round_number, state, outages, active)
        _mark_unknowns(intact, state, outages, active)
        write_compensation_matrices(intact, round_number, state, outages)
        if n_rounds == 0 and not len(outages.shared_mw):  # the first step then needs no pass over the whole grid
            first_forward_substitution(intact, state, outages)
            back_substitution_and_update(intact, round_number, state)
        finished = _iterate(intact, round_number, state, outages, active)

        active = 0
        for position in range(len(limited.node)):
            for bound in range(2):
                state.limit_lanes[position, bound] |= state.beyond_lanes[position, bound] & finished
                active |= state.beyond_lanes[position, bound] & finished
        solved |= finished & ~active
        n_rounds += 1
    return solved


@inlined
def _move_to_round(intact: IntactArrays, round_number: int, state: LaneState, active: int) -> None:
    """Start all lanes from the intact grid's first round, or move the active ones as it moves on to this round."""
    rounds = intact.rounds
    zero = broadcast(0.0)
    level = broadcast(rounds.slack_level[round_number])
    if round_number == 0:
        for node in range(len(intact.penalty)):
            voltage = rounds.voltage[0, node]
            store_pair(state.voltage, node, broadcast(voltage.real), broadcast(voltage.imag))
    else:
        level = level + load(state.slack_level, 0) - broadcast(rounds.slack_level[round_number - 1])
        for node in range(len(intact.penalty)):
            v_real, v_imag = load_pair(state.voltage, node)
            added_real, added_imag = add_current(
                rounds.voltage_ratio[round_number, node] - 1, v_real, v_imag, zero, zero
            )
            store_pair(state.voltage, node, v_real + masked(active, added_real), v_imag + masked(active, added_imag))
    store(state.slack_level, 0, level)


@inlined
def _limit_in_lane(limit_lanes: Ints, position: int, lane: int) -> int:
    """Return 1 if the limited node at `position` is held at its maximum, -1 at its minimum, and else 0."""
    if position < 0:
        return 0
    return ((limit_lanes[position, UPPER] >> lane) & 1) - ((limit_lanes[position, LOWER] >> lane) & 1)


@inlined
def _set_magnitude(voltage: Floats, node: int, lane: int, vm_pu: float) -> None:
    scale = vm_pu / (voltage[2 * node, lane] ** 2 + voltage[2 * node + 1, lane] ** 2) ** 0.5
    voltage[2 * node, lane] *= scale
    voltage[2 * node + 1, lane] *= scale


@subroutine
def _list_changes(intact: IntactArrays, round_number: int, state: LaneState, outages: BatchOutages, active: int) -> int:
    """Fill in how each active lane differs from the intact grid's round, and put its held voltages at their set points.

    Return the active lanes without those that differ in too many rows.
    """
    rounds = intact.rounds
    limited = intact.limited
    changes = state.changes
    n_touched = outages.nodes.shape[1]
    for lane in range(LANES):
        changes.n_nodes[lane] = n_touched * ((active >> lane) & 1)
        changes.n_rows[lane] = 2 * changes.n_nodes[lane]
        for k in range(changes.n_nodes[lane]):
            node = outages.nodes[lane, k]
            at_limit = _limit_in_lane(state.limit_lanes, limited.position[node], lane)
            counts = 1.0 * outages.is_first[lane, k]
            changes.node[lane, k] = node
            for term in range(3):
                intact_term = rounds.injection[round_number, node]
                if term > 0:
                    intact_term = rounds.zip_terms[round_number, node, term - 1] if rounds.zip_terms.shape[1] else 0j
                changes.added_terms[lane, k, term] = counts * (
                    outages.terms_by_limit[lane, k, at_limit + 1, term] - intact_term
                )
            for unknown in range(2):
                is_fixed = outages.is_fixed[lane, k, unknown] and (unknown == ANGLE or at_limit == 0)
                change = 1.0 * is_fixed - 1.0 * rounds.is_fixed[round_number, node, unknown]
                changes.row[lane, 2 * k + unknown] = 2 * node + unknown
                changes.added_penalty[lane, 2 * k + unknown] = counts * change * intact.penalty[node]
                if unknown == MAGNITUDE and is_fixed and outages.vm_set_pu[lane, k] > 0:  # a dead node has NaN
                    _set_magnitude(state.voltage, node, lane, outages.vm_set_pu[lane, k])

    # The other nodes that are not at the same limit as in the intact grid.
    for position in range(len(limited.node)):
        node = limited.node[position]
        intact_limit = rounds.at_limit[round_number, position]
        differing = ~state.limit_lanes[position, UPPER if intact_limit > 0 else LOWER]
        if intact_limit == 0:
            differing = state.limit_lanes[position, LOWER] | state.limit_lanes[position, UPPER]
        differing &= active & outages.live_lanes[node] & ~state.touched_lanes[position]
        while differing:
            lane = first_lane(differing)
            differing &= differing - 1  # clears the lowest bit
            k = changes.n_nodes[lane]
            row = changes.n_rows[lane]
            if row == MAX_CHANGED_ROWS - 1:  # the last is kept for a distributed slack
                active &= ~(1 << lane)
                changes.n_nodes[lane] = 0
                changes.n_rows[lane] = 0
                continue
            at_limit = _limit_in_lane(state.limit_lanes, position, lane)
            terms = limited.terms_by_limit[position]
            for term in range(3):
                changes.added_terms[lane, k, term] = terms[at_limit + 1, term] - terms[intact_limit + 1, term]
            changes.node[lane, k] = node
            changes.row[lane, row] = 2 * node + MAGNITUDE
            changes.added_penalty[lane, row] = (abs(intact_limit) - abs(at_limit)) * intact.penalty[node]
            changes.n_nodes[lane] += 1
            changes.n_rows[lane] += 1
            if at_limit == 0:
                _set_magnitude(state.voltage, node, lane, limited.vm_set_pu[position])

    for node in range(len(state.changed_position)):
        state.changed_position[node] = -1
    for lane in range(LANES):
        if intact.reference >= 0 and (active >> lane) & 1:
            changes.row[lane, changes.n_rows[lane]] = 2 * intact.reference + ANGLE
            changes.added_penalty[lane, changes.n_rows[lane]] = 0.0
            changes.n_rows[lane] += 1
    n_changed = 0
    for lane in range(LANES):
        for k in range(changes.n_rows[lane]):
            if state.changed_position[changes.row[lane, k] // 2] < 0:
                state.changed_position[changes.row[lane, k] // 2] = n_changed
                n_changed += 1
    return active


@inlined
def _mark_unknowns(intact: IntactArrays, state: LaneState, outages: BatchOutages, active: int) -> None:
    """Set each active lane's bit in `state.free_lanes` wherever its equation counts."""
    free_lanes = state.free_lanes
    for node in range(len(free_lanes)):
        for unknown in range(2):
            is_fixed = intact.rounds.is_fixed[0, node, unknown]
            free_lanes[node, unknown] = 0 if is_fixed else active & outages.live_lanes[node]
    for lane in range(len(outages.nodes)):
        for k in range(outages.nodes.shape[1]):
            for unknown in range(2):
                free_lanes[outages.nodes[lane, k], unknown] &= ~(1 << lane)
                if not outages.is_fixed[lane, k, unknown]:
                    free_lanes[outages.nodes[lane, k], unknown] |= active & (1 << lane)
    for position in range(len(intact.limited.node)):
        at_a_limit = state.limit_lanes[position, LOWER] | state.limit_lanes[position, UPPER]
        free_lanes[intact.limited.node[position], MAGNITUDE] |= active & at_a_limit
    # The P mismatch of a distributed slack's reference counts, and the step keeps its angle by itself.
    if intact.reference >= 0:
        free_lanes[intact.reference, ANGLE] = active


@inlined
def _iterate(intact: IntactArrays, round_number: int, state: LaneState, outages: BatchOutages, active: int) -> int:
    """Iterate one round until all active lanes are finished or going on does not pay. Return the finished ones.

    A lane is finished if it has converged with no node beyond a limit, or if some are and it is sure which.
    """
    one = broadcast(1.0)
    iteration = 0
    while True:
        # If the errors go on falling as they have, all lanes have converged by now, and no further step is needed.
        expected_error = load(state.error, 0) * (load(state.error, 0) / load(state.error, LANES))
        expects_step = iteration < 2 or active & ~greater(broadcast(_SURELY_CONVERGED), expected_error) != 0
        store(state.error, 2 * LANES, load(state.error, LANES))
        store(state.error, LANES, load(state.error, 0))
        mismatch_and_forward_substitution(intact, round_number, state, outages, expects_step)
        iteration += 1
        error = load(state.error, 0)
        finished = greater(one, error)
        if len(intact.limited.node):
            beyond, too_near = _find_nodes_beyond_limits(intact, state, outages)
            is_settling = finished | greater(load(state.error, LANES), error * broadcast(_MIN_FALL_OF_ERROR))
            finished = (finished & ~beyond) | (beyond & ~too_near & is_settling if iteration > 1 else 0)
        finished &= active

        predicted_error = error
        for _ in range(_ITERATION_PAIRS_AHEAD):
            predicted_error = predicted_error * (error / load(state.error, 2 * LANES))
        worth_waiting = active & ~finished
        if iteration > 1:
            worth_waiting &= greater(error, broadcast(_SMALLEST_USEFUL_ERROR))
        if iteration >= _MIN_ITERATIONS:
            worth_waiting &= greater(one, predicted_error)
        if not worth_waiting or iteration == _MAX_ITERATIONS:
            return finished
        if not expects_step:
            mismatch_and_forward_substitution(intact, round_number, state, outages, not expects_step)
        back_substitution_and_update(intact, round_number, state)


@subroutine
def _find_nodes_beyond_limits(intact: IntactArrays, state: LaneState, outages: BatchOutages) -> tuple[int, int]:
    """Write `state.beyond_lanes`. Return the lanes in which some node is beyond a limit, and too near one to tell."""
    limited = intact.limited
    margin = square_root(load(state.error, 0)) * broadcast(_MARGIN_PER_MISMATCH * intact.largest_tolerance_mva)
    margin = margin + broadcast(TIE_MVAR)
    for lane in range(len(outages.nodes)):
        for k in range(min(outages.nodes.shape[1], state.changes.n_nodes[lane])):
            if limited.position[outages.nodes[lane, k]] >= 0:
                state.net_mvar[2 * limited.position[outages.nodes[lane, k]], lane] += state.drawn_mvar[lane, k]

    too_near = 0
    for position in range(len(limited.node)):
        state.beyond_lanes[position, LOWER] = 0
        state.beyond_lanes[position, UPPER] = 0
        lanes = outages.live_lanes[limited.node[position]] & ~state.touched_lanes[position]
        too_near |= _compare_with_limits(state, position, limited.net_mvar_range[position], lanes, margin)
    # An outage may have changed the range of the nodes that it touches.
    for lane in range(len(outages.nodes)):
        for k in range(outages.nodes.shape[1]):
            position = limited.position[outages.nodes[lane, k]]
            if position >= 0:
                too_near |= _compare_with_limits(state, position, outages.net_mvar_range[lane, k], 1 << lane, margin)

    beyond = 0
    for position in range(len(limited.node)):
        store(state.net_mvar, (2 * position + 1) * LANES, load(state.net_mvar, 2 * position * LANES))
        beyond |= state.beyond_lanes[position, LOWER] | state.beyond_lanes[position, UPPER]
    return beyond, too_near


@inlined
def _compare_with_limits(state: LaneState, position: int, net_mvar_range: Floats, lanes: int, margin: Any) -> int:
    """Mark in which of `lanes` one limited node is beyond a limit. Return those in which it is too near one."""
    lanes &= ~(state.limit_lanes[position, LOWER] | state.limit_lanes[position, UPPER])
    mvar, previous_mvar = load_pair(state.net_mvar, position)
    lowest = broadcast(net_mvar_range[LOWER])
    highest = broadcast(net_mvar_range[UPPER])
    state.beyond_lanes[position, LOWER] |= lanes & greater(lowest, mvar)
    state.beyond_lanes[position, UPPER] |= lanes & greater(mvar, highest)
    distance = minimum(absolute(mvar - lowest), absolute(mvar - highest))
    return lanes & ~greater(distance, margin + absolute(mvar - previous_mvar) * broadcast(_MARGIN_PER_LAST_CHANGE))
