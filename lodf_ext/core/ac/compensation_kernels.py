"""The kernels that iterate the AC power flow of 16 outages at once, on the factors of the intact Jacobian.

This is a chord (fixed-Jacobian) Newton iteration with the compensation method. Let J = (D + L)(I + U) be the intact
Jacobian, factorized in 2 x 2 blocks by `jacobian`. An outage adds a small matrix dJ to it, on the nodes K that it
touches. With Z the rows and columns K of J^-1, the step for the power mismatch r is

    (J + dJ)^-1 r = J^-1 (r + c),    c = C (J^-1 r)[K],    C = -(I + dJ Z)^-1 dJ

This is the Woodbury identity, which is also behind the LODF. The equivalent injections c are zero outside K. To get
(J^-1 r)[K] and to feed in c needs only the *path*: the nodes K and their ancestors in the elimination tree. So a step
costs little more than one forward and one back substitution. The mismatch is that of the outaged grid, so what
converges is its exact solution.

With a distributed slack, the angle reference is the last of the nodes K, and C has one more row. That gives the step dk
of the slack level from (J^-1 r)[K], and the step of the voltages gains dk J^-1 w (see `equations`).

`solver` calls `start_from`, `find_path` and `inverse_at_touched_nodes` once per batch and round, works out C, and then
calls `mismatch_and_forward_substitution` and `back_substitution_and_update` in turn.

Each outage has one of the 16 SIMD lanes. A *lane array* is (2 x nodes) x LANES. Rows 2k and 2k + 1 are the pair of
node k: the real and imaginary voltage, P and Q, or the steps in angle and in relative magnitude. `load`, `store` and
arithmetic act on a whole row, `broadcast` copies a number to all lanes, `fma(a, b, c)` is a b + c, and
`masked(bits, a)` is zero in the lanes whose bit is not set.
"""

from typing import Any, NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, broadcast, fma, load, masked, square_root, store
from .jacobian import Factors, Indices, Pattern
from .units import ANGLE, MAGNITUDE, Phasors

_NUMBERS_PER_NODE = 2 * LANES


class IntactEquations(NamedTuple):
    """The intact grid's side of r = S(|V|) + w k - V conj(Y V) in one round. The first three fields are Y in CSR form."""

    row_start: Indices
    column: Indices
    admittance: Phasors
    injection: Phasors  # per node: the constant term S0, in MVA
    zip_terms: Phasors  # nodes x (S1, S2); no rows without voltage-dependent loads
    slack_weight: Floats  # per node: w; empty without a distributed slack
    slack_response: Floats  # nodes x (ANGLE, MAGNITUDE): J^-1 w; no rows without a distributed slack
    mismatch_weight: Floats  # per node: 1 / tolerance^2
    vm_squared: Floats  # per node: |V|^2 in the intact grid


class BatchOutages(NamedTuple):
    """The outages of one batch, each on n touched nodes. Outage i is in lane i."""

    nodes: Ints  # outages x n: the nodes K
    added_admittance: Phasors  # outages x n x n: what is added to Y between them
    added_terms: Phasors  # outages x n x (S0, S1, S2): what is added to S, in MVA
    added_weight: Floats  # outages x n: what is added to w
    shared_mw: Floats  # nodes x LANES: the shares of lost power; no rows if there are none
    path: Ints  # the touched nodes of all outages and their ancestors, in rising order
    equivalent_injection: Floats  # outages x 2n: c, as (P, Q) for each touched node; the kernels write it


class LaneState(NamedTuple):
    """The state of the iteration in all lanes."""

    voltage: Floats  # lane array, in pu
    step: Floats  # lane array: (D + L)^-1 r after the forward substitution, and the step after the back substitution
    path_scratch: Floats  # lane array, used only on the path
    free_lanes: Ints  # nodes x (ANGLE, MAGNITUDE): a bit for each lane in which that is an unknown
    touched_position: Ints  # per node: its pair of rows in `added_mismatch` if any outage touches it, else -1
    added_mismatch: Floats  # a pair of rows per touched node: what the outages add to the intact grid's mismatch
    slack_level: Floats  # 2 x LANES: k, and its last step dk
    error: Floats  # per lane: the weighted sum of squared mismatches; below 1 the lane has converged


@inlined
def load_pair(lane_array: Floats, node: int) -> tuple[Any, Any]:
    """Return the two rows of `node`."""
    return load(lane_array, node * _NUMBERS_PER_NODE), load(lane_array, node * _NUMBERS_PER_NODE + LANES)


@inlined
def _store_pair(lane_array: Floats, node: int, first: Any, second: Any) -> None:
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


@kernel
def start_from(voltage: Phasors, lane_voltage: Floats) -> None:
    """Copy each node's `voltage` to all lanes."""
    for node in range(len(voltage)):
        _store_pair(lane_voltage, node, broadcast(voltage[node].real), broadcast(voltage[node].imag))


@kernel
def multiply_voltages(factor: Phasors, lanes: int, lane_voltage: Floats) -> None:
    """Multiply each node's voltage by its `factor`, in the lanes whose bit is set in `lanes`."""
    zero = broadcast(0.0)
    for node in range(len(factor)):
        v_real, v_imag = load_pair(lane_voltage, node)
        added_real, added_imag = add_current(factor[node] - 1, v_real, v_imag, zero, zero)
        _store_pair(lane_voltage, node, v_real + masked(lanes, added_real), v_imag + masked(lanes, added_imag))


@inlined
def _current_into(intact: IntactEquations, voltage: Floats, node: int) -> tuple[Any, Any]:
    """Return the real and imaginary part of one node's entry of Y V."""
    i_real = broadcast(0.0)
    i_imag = i_real
    for entry in range(intact.row_start[node], intact.row_start[node + 1]):
        v_real, v_imag = load_pair(voltage, intact.column[entry])
        i_real, i_imag = add_current(intact.admittance[entry], v_real, v_imag, i_real, i_imag)
    return i_real, i_imag


@kernel
def write_injections(intact: IntactEquations, voltage: Floats, nodes: Ints, injection: Floats) -> None:
    """Write V conj(Y V) with the intact Y to `injection`, which has a pair of rows (MW, Mvar) for each of `nodes`."""
    for position in range(len(nodes)):
        i_real, i_imag = _current_into(intact, voltage, nodes[position])
        v_real, v_imag = load_pair(voltage, nodes[position])
        _store_pair(injection, position, fma(v_real, i_real, v_imag * i_imag), v_imag * i_real - v_real * i_imag)


@kernel
def find_path(pattern: Pattern, touched_position: Ints, is_ancestor: Ints, path: Ints) -> int:
    """Write the touched nodes and their ancestors to the start of `path`, in rising order, and return their number.

    `is_ancestor` is scratch space per node, which is zero before and after.
    """
    length = 0
    for node in range(len(touched_position)):
        if touched_position[node] >= 0 or is_ancestor[node]:
            is_ancestor[node] = 0
            path[length] = node
            length += 1
            if pattern.later_start[node] < pattern.later_start[node + 1]:
                parent = pattern.later_node[pattern.later_start[node]]
                is_ancestor[parent] = 1
    return length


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
def _back_substitute_path(pattern: Pattern, upper: Floats, path: Ints, right_side: Floats, solution: Floats) -> None:
    """Write (I + U)^-1 `right_side` to `solution`, on the path only. The two may be the same lane array."""
    for position in range(len(path) - 1, -1, -1):
        x, y = _back_substitute_node(pattern, upper, path[position], right_side, solution)
        _store_pair(solution, path[position], x, y)


@subroutine
def _forward_substitute_path(pattern: Pattern, factors: Factors, outages: BatchOutages, solution: Floats) -> None:
    """Write (D + L)^-1 c to the lane array `solution` on the path, where c are the equivalent injections.

    Off the path the result is zero, and is not written.
    """
    path = outages.path
    nodes = outages.nodes
    zero = broadcast(0.0)
    for position in range(len(path)):
        _store_pair(solution, path[position], zero, zero)
    for lane in range(len(nodes)):
        for k in range(2 * nodes.shape[1]):  # k // 2 is the touched node, and k % 2 the row of its pair
            solution[2 * nodes[lane, k // 2] + k % 2, lane] += outages.equivalent_injection[lane, k]
    for position in range(len(path)):
        node = path[position]
        p, q = load_pair(solution, node)
        x, y = _add_block_product(factors.diagonal_inverse, node, p, q, zero, zero)
        _store_pair(solution, node, x, y)
        # Subtract this node's column of L, times its solution, from the right side of its ancestors.
        minus_x = zero - x
        minus_y = zero - y
        for entry in range(pattern.later_start[node], pattern.later_start[node + 1]):
            p, q = load_pair(solution, pattern.later_node[entry])
            p, q = _add_block_product(factors.lower, entry, minus_x, minus_y, p, q)
            _store_pair(solution, pattern.later_node[entry], p, q)


@kernel
def inverse_at_touched_nodes(
    pattern: Pattern, factors: Factors, outages: BatchOutages, path_scratch: Floats, inverse: Floats
) -> None:
    """Write each outage's Z to `inverse`, as outages x 2n x 2n. Each column is the response to one unit injection.

    `outages.equivalent_injection` must be zero, and is zero again afterwards.
    """
    nodes = outages.nodes
    size = 2 * nodes.shape[1]
    for column in range(size):
        for lane in range(len(nodes)):
            outages.equivalent_injection[lane, column] = 1.0
        _forward_substitute_path(pattern, factors, outages, path_scratch)
        _back_substitute_path(pattern, factors.upper, outages.path, path_scratch, path_scratch)
        for lane in range(len(nodes)):
            outages.equivalent_injection[lane, column] = 0.0
            for k in range(size):
                inverse[lane, k, column] = path_scratch[2 * nodes[lane, k // 2] + k % 2, lane]


@subroutine
def _write_added_mismatch(state: LaneState, outages: BatchOutages) -> None:
    """Write dS(|V|) + dw k - V conj(dY V) to `state.added_mismatch`, for what each outage adds to S, w and Y."""
    voltage = state.voltage
    nodes = outages.nodes
    terms = outages.added_terms
    for row in range(2 * len(nodes) * nodes.shape[1]):
        store(state.added_mismatch, row * LANES, broadcast(0.0))
    for lane in range(len(nodes)):
        for k in range(nodes.shape[1]):
            current = 0j
            for j in range(nodes.shape[1]):
                row = 2 * nodes[lane, j]
                current += outages.added_admittance[lane, k, j] * complex(voltage[row, lane], voltage[row + 1, lane])
            row = 2 * nodes[lane, k]
            own_voltage = complex(voltage[row, lane], voltage[row + 1, lane])
            vm = abs(own_voltage)
            mismatch = terms[lane, k, 0] + vm * (terms[lane, k, 1] + vm * terms[lane, k, 2])
            mismatch += outages.added_weight[lane, k] * state.slack_level[0, lane] - own_voltage * current.conjugate()
            mismatch_row = 2 * state.touched_position[nodes[lane, k]]
            state.added_mismatch[mismatch_row, lane] += mismatch.real
            state.added_mismatch[mismatch_row + 1, lane] += mismatch.imag


@kernel
def mismatch_and_forward_substitution(
    intact: IntactEquations, pattern: Pattern, factors: Factors, state: LaneState, outages: BatchOutages
) -> None:
    """Work out each outaged grid's mismatch r. Write its size to `state.error`, and (D + L)^-1 r to `state.step`."""
    _write_added_mismatch(state, outages)
    zero = broadcast(0.0)
    error = zero
    slack_level = load(state.slack_level, 0)
    for node in range(len(intact.injection)):
        # The mismatch of the intact grid, p + jq = S - V conj(I) with I = Y V.
        i_real, i_imag = _current_into(intact, state.voltage, node)
        v_real, v_imag = load_pair(state.voltage, node)
        p = broadcast(intact.injection[node].real) - fma(v_real, i_real, v_imag * i_imag)
        q = fma(v_real, i_imag, broadcast(intact.injection[node].imag)) - v_imag * i_real
        vm_squared = fma(v_real, v_real, v_imag * v_imag)
        if len(intact.zip_terms):
            vm = square_root(vm_squared)
            by_current = intact.zip_terms[node, 0]
            by_impedance = intact.zip_terms[node, 1]
            p = fma(broadcast(by_current.real), vm, fma(broadcast(by_impedance.real), vm_squared, p))
            q = fma(broadcast(by_current.imag), vm, fma(broadcast(by_impedance.imag), vm_squared, q))
        if len(intact.slack_weight):
            p = fma(broadcast(intact.slack_weight[node]), slack_level, p)
        if len(outages.shared_mw):
            p = p + load(outages.shared_mw, node * LANES)
        # A row of the true Jacobian grows with the square of its node's voltage. J is fixed, so r is scaled instead.
        row_scale = broadcast(intact.vm_squared[node]) / vm_squared

        # Add the outages' part. P does not count where the angle is fixed, nor Q where the magnitude is.
        if state.touched_position[node] >= 0:
            added_p, added_q = load_pair(state.added_mismatch, state.touched_position[node])
            p = p + added_p
            q = q + added_q
        p = masked(state.free_lanes[node, ANGLE], p)
        q = masked(state.free_lanes[node, MAGNITUDE], q)
        error = fma(fma(p, p, q * q), broadcast(intact.mismatch_weight[node]), error)

        # This node's row of the forward substitution.
        sum_p = zero
        sum_q = zero
        for position in range(pattern.earlier_start[node], pattern.earlier_start[node + 1]):
            x, y = load_pair(state.step, pattern.earlier_node[position])
            sum_p, sum_q = _add_block_product(factors.lower_by_row, position, x, y, sum_p, sum_q)
        p = p * row_scale - sum_p
        q = q * row_scale - sum_q
        x, y = _add_block_product(factors.diagonal_inverse, node, p, q, zero, zero)
        _store_pair(state.step, node, x, y)
    store(state.error, 0, error)


@kernel
def back_substitution_and_update(
    intact: IntactEquations,
    pattern: Pattern,
    factors: Factors,
    state: LaneState,
    outages: BatchOutages,
    compensation: Floats,
) -> None:
    """Finish the step that the forward substitution has begun in `state.step`, and apply it to `state.voltage`.

    `compensation` has each outage's matrix C, as outages x (2n + 1) x 2n. Its last row gives dk.
    """
    step = state.step
    scratch = state.path_scratch
    nodes = outages.nodes
    size = 2 * nodes.shape[1]

    # The equivalent injections, c = C (J^-1 r)[K], and dk.
    _back_substitute_path(pattern, factors.upper, outages.path, step, scratch)
    for lane in range(len(nodes)):
        for k in range(size + 1):
            product = 0.0
            for j in range(size):
                product += compensation[lane, k, j] * scratch[2 * nodes[lane, j // 2] + j % 2, lane]
            if k < size:
                outages.equivalent_injection[lane, k] = product
            else:
                state.slack_level[0, lane] += product
                state.slack_level[1, lane] = product
    level_step = load(state.slack_level, LANES)

    # Add their forward substitution to that of r, which gives (D + L)^-1 (r + c).
    _forward_substitute_path(pattern, factors, outages, scratch)
    for position in range(len(outages.path)):
        node = outages.path[position]
        x, y = load_pair(step, node)
        added_x, added_y = load_pair(scratch, node)
        _store_pair(step, node, x + added_x, y + added_y)

    # The back substitution over all nodes. Each voltage is updated as soon as its step is known.
    one = broadcast(1.0)
    half = broadcast(0.5)
    for node in range(len(state.touched_position) - 1, -1, -1):
        angle_step, magnitude_step = _back_substitute_node(pattern, factors.upper, node, step, step)
        _store_pair(step, node, angle_step, magnitude_step)
        if len(intact.slack_response):
            angle_step = fma(broadcast(intact.slack_response[node, ANGLE]), level_step, angle_step)
            magnitude_step = fma(broadcast(intact.slack_response[node, MAGNITUDE]), level_step, magnitude_step)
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
        _store_pair(state.voltage, node, new_real, new_imag)
