"""The two halves of one iteration of the AC power flow of 16 outages, on the factors of the intact Jacobian.

This is a chord (fixed-Jacobian) Newton iteration with the compensation method. Let J = (D + L)(I + U) be the intact
Jacobian, factorized in 2 x 2 blocks by `jacobian`. An outage adds a small matrix dJ to it, in the rows and columns K.
With Z those rows and columns of J^-1, the step for the power mismatch r is

    (J + dJ)^-1 r = J^-1 (r + c),    c = C (J^-1 r)[K],    C = -(I + dJ Z)^-1 dJ

This is the Woodbury identity, which is also behind the LODF. The equivalent injections c are zero outside K. To get
(J^-1 r)[K] and to feed in c needs only the *path*: the nodes of K and their ancestors in the elimination tree. So a
step costs little more than one forward and one back substitution. The mismatch is that of the outaged grid, so what
converges is its exact solution. With a distributed slack, one more row of C gives the step dk of the slack level, and
the step of the voltages gains dk J^-1 w (see `equations`).

`round_kernels` calls `mismatch_and_forward_substitution` and `back_substitution_and_update` in turn, with the C of
`compensation_matrix`. `lane_data` describes the arrays. `load`, `store` and arithmetic act on a whole row of a lane
array, `broadcast` copies a number to all lanes, `fma(a, b, c)` is a b + c, and `masked(mask, a)` is zero in the lanes
that are not in the mask.
"""

from typing import Any

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, broadcast, fma, load, masked, square_root, store
from .jacobian import Indices, Pattern
from .lane_data import BatchOutages, IntactArrays, LaneState
from .units import ANGLE, MAGNITUDE, Phasors

_NUMBERS_PER_NODE = 2 * LANES


@inlined
def load_pair(lane_array: Floats, node: int) -> tuple[Any, Any]:
    """Return the two rows of `node`."""
    return load(lane_array, node * _NUMBERS_PER_NODE), load(lane_array, node * _NUMBERS_PER_NODE + LANES)


@inlined
def store_pair(lane_array: Floats, node: int, first: Any, second: Any) -> None:
    store(lane_array, node * _NUMBERS_PER_NODE, first)
    store(lane_array, node * _NUMBERS_PER_NODE + LANES, second)


@inlined
def _add_block_product(blocks: Floats, position: int, x: Any, y: Any, sum_x: Any, sum_y: Any) -> tuple[Any, Any]:
    """Return (sum_x, sum_y) + B (x, y), where B is the 2 x 2 block at `position`."""
    sum_x = fma(broadcast(blocks[position, 0]), x, fma(broadcast(blocks[position, 1]), y, sum_x))
    sum_y = fma(broadcast(blocks[position, 2]), x, fma(broadcast(blocks[position, 3]), y, sum_y))
    return sum_x, sum_y


@inlined
def add_current(admittance: complex, v_real: Any, v_imag: Any, i_real: Any, i_imag: Any) -> tuple[Any, Any]:
    """Return the real and imaginary part of I + admittance x V."""
    g = broadcast(admittance.real)
    b = broadcast(admittance.imag)
    return fma(g, v_real, i_real) - b * v_imag, fma(g, v_imag, fma(b, v_real, i_imag))


@inlined
def _injected_at(
    row_start: Indices, column: Indices, admittance: Phasors, voltage: Floats, node: int
) -> tuple[Any, Any]:
    """Return the MW and Mvar of V conj(Y V) at one node, for Y in CSR form."""
    i_real = broadcast(0.0)
    i_imag = i_real
    for entry in range(row_start[node], row_start[node + 1]):
        v_real, v_imag = load_pair(voltage, column[entry])
        i_real, i_imag = add_current(admittance[entry], v_real, v_imag, i_real, i_imag)
    v_real, v_imag = load_pair(voltage, node)
    return fma(v_real, i_real, v_imag * i_imag), v_imag * i_real - v_real * i_imag


@kernel
def write_injections(
    row_start: Indices, column: Indices, admittance: Phasors, voltage: Floats, nodes: Ints, injection: Floats
) -> None:
    """Write V conj(Y V) to `injection`, which has a pair of rows (MW, Mvar) for each of `nodes`."""
    for position in range(len(nodes)):
        mw, mvar = _injected_at(row_start, column, admittance, voltage, nodes[position])
        store_pair(injection, position, mw, mvar)


@inlined
def _back_substitute_node(
    pattern: Pattern, upper: Floats, node: int, right_side: Floats, solution: Floats
) -> tuple[Any, Any]:
    """Return the pair of `node` in (I + U)^-1 `right_side`, given the `solution` at its ancestors."""
    sum_x = broadcast(0.0)
    sum_y = sum_x
    for entry in range(pattern.later_start[node], pattern.later_start[node + 1]):
        x, y = load_pair(solution, pattern.later_node[entry])
        sum_x, sum_y = _add_block_product(upper, entry, x, y, sum_x, sum_y)
    x, y = load_pair(right_side, node)
    return x - sum_x, y - sum_y


@subroutine
def back_substitute_path(
    pattern: Pattern, upper: Floats, path: Ints, path_length: int, right_side: Floats, solution: Floats
) -> None:
    """Write (I + U)^-1 `right_side` to `solution`, on the path only. The two may be the same lane array."""
    for position in range(path_length - 1, -1, -1):
        x, y = _back_substitute_node(pattern, upper, path[position], right_side, solution)
        store_pair(solution, path[position], x, y)


@subroutine
def forward_substitute_path(
    pattern: Pattern, diagonal_inverse: Floats, lower: Floats, path: Ints, path_length: int, solution: Floats
) -> None:
    """Replace the lane array `solution` by (D + L)^-1 `solution`. Only its rows on the path are read or written."""
    zero = broadcast(0.0)
    for position in range(path_length):
        node = path[position]
        p, q = load_pair(solution, node)
        x, y = _add_block_product(diagonal_inverse, node, p, q, zero, zero)
        store_pair(solution, node, x, y)
        # Subtract this node's column of L, times its solution, from the right side of its ancestors.
        minus_x = zero - x
        minus_y = zero - y
        for entry in range(pattern.later_start[node], pattern.later_start[node + 1]):
            p, q = load_pair(solution, pattern.later_node[entry])
            p, q = _add_block_product(lower, entry, minus_x, minus_y, p, q)
            store_pair(solution, pattern.later_node[entry], p, q)


@inlined
def clear_path(path: Ints, path_length: int, lane_array: Floats) -> None:
    for position in range(path_length):
        store_pair(lane_array, path[position], broadcast(0.0), broadcast(0.0))


@subroutine
def _write_added_mismatch(state: LaneState, outages: BatchOutages) -> None:
    """Write dS(|V|) + dw k - V conj(dY V) to `state.added_mismatch`, for what each lane adds to S, w and Y."""
    voltage = state.voltage
    changes = state.changes
    terms = changes.added_terms
    n_touched = outages.nodes.shape[1]
    for position in range(state.path_length[0]):
        if state.changed_position[state.path[position]] >= 0:
            store_pair(
                state.added_mismatch, state.changed_position[state.path[position]], broadcast(0.0), broadcast(0.0)
            )
    for lane in range(len(outages.nodes)):
        for k in range(changes.n_nodes[lane]):
            node = changes.node[lane, k]
            own_voltage = complex(voltage[2 * node, lane], voltage[2 * node + 1, lane])
            vm = (own_voltage.real**2 + own_voltage.imag**2) ** 0.5
            mismatch = terms[lane, k, 0] + vm * (terms[lane, k, 1] + vm * terms[lane, k, 2])
            if k < n_touched:
                current = 0j
                for j in range(n_touched):
                    row = 2 * outages.nodes[lane, j]
                    current += outages.added_admittance[lane, k, j] * complex(
                        voltage[row, lane], voltage[row + 1, lane]
                    )
                drawn = own_voltage * current.conjugate()
                state.drawn_mvar[lane, k] = drawn.imag
                mismatch += outages.added_weight[lane, k] * state.slack_level[0, lane] - drawn
            state.added_mismatch[2 * state.changed_position[node], lane] += mismatch.real
            state.added_mismatch[2 * state.changed_position[node] + 1, lane] += mismatch.imag


@inlined
def first_forward_substitution(intact: IntactArrays, state: LaneState, outages: BatchOutages) -> None:
    """Write (D + L)^-1 r to `state.step` for the intact voltages, at which r is zero but for what the outages add."""
    _write_added_mismatch(state, outages)
    for node in range(len(state.changed_position)):
        p = broadcast(0.0)
        q = p
        if state.changed_position[node] >= 0:
            p, q = load_pair(state.added_mismatch, state.changed_position[node])
        store_pair(
            state.step, node, masked(state.free_lanes[node, ANGLE], p), masked(state.free_lanes[node, MAGNITUDE], q)
        )
    factors = intact.rounds.factors
    forward_substitute_path(
        intact.pattern, factors.diagonal_inverse[0], factors.lower[0], state.path, state.path_length[0], state.step
    )


@subroutine
def mismatch_and_forward_substitution(
    intact: IntactArrays, round_number: int, state: LaneState, outages: BatchOutages, with_step: bool
) -> None:
    """Write the size of each outaged grid's mismatch r to `state.error`, and `with_step` (D + L)^-1 r to `state.step`.

    The net Mvar of the limited nodes go to `state.net_mvar`, without what the added admittances draw.
    """
    _write_added_mismatch(state, outages)
    pattern = intact.pattern
    injection = intact.rounds.injection[round_number]
    zip_terms = intact.rounds.zip_terms[round_number]
    intact_vm_squared = intact.rounds.vm_squared[round_number]
    diagonal_inverse = intact.rounds.factors.diagonal_inverse[round_number]
    lower_by_row = intact.rounds.factors.lower_by_row[round_number]
    zero = broadcast(0.0)
    error = zero
    slack_level = load(state.slack_level, 0)
    for node in range(len(injection)):
        # The mismatch of the intact grid, p + jq.
        mw, mvar = _injected_at(intact.row_start, intact.column, intact.admittance, state.voltage, node)
        if intact.limited.position[node] >= 0:
            store(state.net_mvar, intact.limited.position[node] * _NUMBERS_PER_NODE, mvar)
        p = broadcast(injection[node].real) - mw
        q = broadcast(injection[node].imag) - mvar
        v_real, v_imag = load_pair(state.voltage, node)
        vm_squared = fma(v_real, v_real, v_imag * v_imag)
        if len(zip_terms):
            vm = square_root(vm_squared)
            p = fma(broadcast(zip_terms[node, 0].real), vm, fma(broadcast(zip_terms[node, 1].real), vm_squared, p))
            q = fma(broadcast(zip_terms[node, 0].imag), vm, fma(broadcast(zip_terms[node, 1].imag), vm_squared, q))
        if intact.reference >= 0:
            p = fma(broadcast(intact.slack_weight[node]), slack_level, p)
        # A row of the true Jacobian grows with the square of its node's voltage. J is fixed, so r is scaled instead.
        row_scale = broadcast(intact_vm_squared[node]) / vm_squared

        # Add the outages' part. P does not count where the angle is fixed, nor Q where the magnitude is.
        if len(outages.shared_mw):
            p = p + load(outages.shared_mw, node * LANES)
        if state.changed_position[node] >= 0:
            added_p, added_q = load_pair(state.added_mismatch, state.changed_position[node])
            p = p + added_p
            q = q + added_q
        p = masked(state.free_lanes[node, ANGLE], p)
        q = masked(state.free_lanes[node, MAGNITUDE], q)
        error = fma(fma(p, p, q * q), broadcast(intact.mismatch_weight[node]), error)
        if not with_step:
            continue

        # This node's row of the forward substitution.
        sum_p = zero
        sum_q = zero
        for position in range(pattern.earlier_start[node], pattern.earlier_start[node + 1]):
            x, y = load_pair(state.step, pattern.earlier_node[position])
            sum_p, sum_q = _add_block_product(lower_by_row, position, x, y, sum_p, sum_q)
        x, y = _add_block_product(diagonal_inverse, node, p * row_scale - sum_p, q * row_scale - sum_q, zero, zero)
        store_pair(state.step, node, x, y)
    store(state.error, 0, error)


@subroutine
def back_substitution_and_update(intact: IntactArrays, round_number: int, state: LaneState) -> None:
    """Finish the step that the forward substitution has begun in `state.step`, and apply it to `state.voltage`."""
    pattern = intact.pattern
    factors = intact.rounds.factors
    upper = factors.upper[round_number]
    slack_response = intact.rounds.slack_response[round_number]
    changes = state.changes
    step = state.step
    scratch = state.path_scratch
    path_length = state.path_length[0]

    # The equivalent injections, c = C (J^-1 r)[K], and dk.
    back_substitute_path(pattern, upper, state.path, path_length, step, scratch)
    for lane in range(LANES):
        n_rows = changes.n_rows[lane]
        for k in range(n_rows + 1):
            product = 0.0
            for j in range(n_rows):
                product += changes.compensation[lane, k, j] * scratch[changes.row[lane, j], lane]
            if k < n_rows:
                changes.equivalent_injection[lane, k] = product
            else:
                state.slack_level[0, lane] += product
                state.slack_level[1, lane] = product

    # Add the forward substitution of c to that of r, which gives (D + L)^-1 (r + c).
    clear_path(state.path, path_length, scratch)
    for lane in range(LANES):
        for k in range(changes.n_rows[lane]):
            scratch[changes.row[lane, k], lane] += changes.equivalent_injection[lane, k]
    forward_substitute_path(
        pattern, factors.diagonal_inverse[round_number], factors.lower[round_number], state.path, path_length, scratch
    )
    for position in range(path_length):
        x, y = load_pair(step, state.path[position])
        added_x, added_y = load_pair(scratch, state.path[position])
        store_pair(step, state.path[position], x + added_x, y + added_y)

    # The back substitution over all nodes. Each voltage is updated as soon as its step is known.
    one = broadcast(1.0)
    half = broadcast(0.5)
    level_step = load(state.slack_level, LANES)
    for node in range(len(state.changed_position) - 1, -1, -1):
        angle_step, magnitude_step = _back_substitute_node(pattern, upper, node, step, step)
        store_pair(step, node, angle_step, magnitude_step)
        if len(slack_response):
            angle_step = fma(broadcast(slack_response[node, ANGLE]), level_step, angle_step)
            magnitude_step = fma(broadcast(slack_response[node, MAGNITUDE]), level_step, magnitude_step)
        angle_step = masked(state.free_lanes[node, ANGLE], angle_step)
        magnitude_step = masked(state.free_lanes[node, MAGNITUDE], magnitude_step)
        # V is multiplied by (1 + magnitude_step) (1 + j a/2) / (1 - j a/2), with a the angle step. The fraction turns
        # by about a, and its modulus is 1, so it keeps a fixed magnitude exactly.
        half_angle_squared = angle_step * half * (angle_step * half)
        scale = (one + magnitude_step) / (one + half_angle_squared)
        factor_real = (one - half_angle_squared) * scale
        factor_imag = angle_step * scale
        v_real, v_imag = load_pair(state.voltage, node)
        new_real = v_real * factor_real - v_imag * factor_imag
        new_imag = fma(v_real, factor_imag, v_imag * factor_real)
        store_pair(state.voltage, node, new_real, new_imag)
