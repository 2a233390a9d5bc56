"""Sixteen outages side by side, iterated on the intact factors.

An outage adds a small block D to the Jacobian J, on the nodes K that it touches. With Z the inverse of J on K,

    (J + D)^-1 r = J^-1 (r + c),    c = -(I + D Z)^-1 D (J^-1 r)[K],

which is the identity behind the LODF. Only the path from K to the root of the elimination tree is needed to
get (J^-1 r)[K] and to feed in c, so a step costs one sweep up and one down. The mismatch is that of the outaged
grid, so what converges is its exact solution.

A node has two rows of lanes: the real and imaginary voltage, P and Q, or the step in angle and magnitude.
"""

from typing import Any, NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, broadcast, fma, load, masked, store
from .circuit import Phasors
from .jacobian import Factors, Pattern, Places

NODE = 2 * LANES


class IntactEquations(NamedTuple):
    """The intact equations. Admittances are in compressed rows."""

    first: Places
    other: Places
    admittance: Phasors
    injection: Phasors
    weight: Floats
    square: Floats  # of the intact magnitudes


class Lanes(NamedTuple):
    """The outages' state."""

    voltage: Floats
    step: Floats
    spare: Floats  # used on the path only
    free: Ints  # nodes x 2: a bit for each lane in which the angle or the magnitude is unknown
    slot: Ints  # per node: its rows in `extra` if an outage touches it, else -1
    extra: Floats  # what the outages add to the mismatch
    error: Floats  # per lane: the weighted sum of squared mismatches


@inlined
def pair(array: Floats, node: int) -> tuple[Any, Any]:
    return load(array, node * NODE), load(array, node * NODE + LANES)


@inlined
def _put(array: Floats, node: int, first: Any, second: Any) -> None:
    store(array, node * NODE, first)
    store(array, node * NODE + LANES, second)


@inlined
def _plus(blocks: Floats, at: int, x: Any, y: Any, p: Any, q: Any) -> tuple[Any, Any]:
    """(p, q) + block (x, y)"""
    p = fma(broadcast(blocks[at, 0]), x, fma(broadcast(blocks[at, 1]), y, p))
    return p, fma(broadcast(blocks[at, 2]), x, fma(broadcast(blocks[at, 3]), y, q))


@inlined
def plus_product(factor: complex, x: Any, y: Any, real: Any, imaginary: Any) -> tuple[Any, Any]:
    """(real + j imaginary) + factor (x + j y)"""
    g, b = broadcast(factor.real), broadcast(factor.imag)
    return fma(g, x, real) - b * y, fma(g, y, fma(b, x, imaginary))


@kernel
def start(voltage: Phasors, lanes: Floats) -> None:
    for node in range(len(voltage)):
        _put(lanes, node, broadcast(voltage[node].real), broadcast(voltage[node].imag))


@kernel
def find_path(pattern: Pattern, slot: Ints, on_path: Ints, path: Ints) -> int:
    """The touched nodes and their ancestors, in rising order. Returns their number; `on_path` stays zero."""
    length = 0
    for node in range(len(slot)):
        if slot[node] >= 0 or on_path[node]:
            on_path[node], path[length] = 0, node
            length += 1
            if pattern.first[node] < pattern.first[node + 1]:
                on_path[pattern.later[pattern.first[node]]] = 1
    return length


@inlined
def _back(pattern: Pattern, upper: Floats, node: int, given: Floats, solved: Floats) -> tuple[Any, Any]:
    p = q = broadcast(0.0)
    for entry in range(pattern.first[node], pattern.first[node + 1]):
        x, y = pair(solved, pattern.later[entry])
        p, q = _plus(upper, entry, x, y, p, q)
    x, y = pair(given, node)
    return x - p, y - q


@subroutine
def _down_path(pattern: Pattern, upper: Floats, path: Ints, given: Floats, solved: Floats) -> None:
    for place in range(len(path) - 1, -1, -1):
        p, q = _back(pattern, upper, path[place], given, solved)
        _put(solved, path[place], p, q)


@subroutine
def _up_path(pattern: Pattern, factors: Factors, path: Ints, nodes: Ints, power: Floats, solved: Floats) -> None:
    """The upward sweep for each lane's `power` at its nodes."""
    zero = broadcast(0.0)
    for place in range(len(path)):
        _put(solved, path[place], zero, zero)
    for lane in range(len(nodes)):
        for k in range(2 * nodes.shape[1]):
            solved[2 * nodes[lane, k // 2] + k % 2, lane] += power[lane, k]
    for place in range(len(path)):
        node = path[place]
        p, q = pair(solved, node)
        x, y = _plus(factors.inverse, node, p, q, zero, zero)
        _put(solved, node, x, y)
        x, y = zero - x, zero - y
        for entry in range(pattern.first[node], pattern.first[node + 1]):
            p, q = pair(solved, pattern.later[entry])
            p, q = _plus(factors.lower, entry, x, y, p, q)
            _put(solved, pattern.later[entry], p, q)


@kernel
def inverse_on(
    pattern: Pattern, factors: Factors, path: Ints, nodes: Ints, spare: Floats, power: Floats, inverse: Floats
) -> None:
    """Z for each lane. `power` is zero before and after."""
    size = 2 * nodes.shape[1]
    for column in range(size):
        for lane in range(len(nodes)):
            power[lane, column] = 1.0
        _up_path(pattern, factors, path, nodes, power, spare)
        _down_path(pattern, factors.upper, path, spare, spare)
        for lane in range(len(nodes)):
            power[lane, column] = 0.0
            for k in range(size):
                inverse[lane, k, column] = spare[2 * nodes[lane, k // 2] + k % 2, lane]


@subroutine
def _note_extra(lanes: Lanes, nodes: Ints, admittance: Phasors, injection: Phasors) -> None:
    voltage, extra = lanes.voltage, lanes.extra
    for row in range(2 * len(nodes) * nodes.shape[1]):
        store(extra, row * LANES, broadcast(0.0))
    for lane in range(len(nodes)):
        for k in range(nodes.shape[1]):
            current = 0j
            for j in range(nodes.shape[1]):
                row = 2 * nodes[lane, j]
                current += admittance[lane, k, j] * complex(voltage[row, lane], voltage[row + 1, lane])
            row, slot = 2 * nodes[lane, k], 2 * lanes.slot[nodes[lane, k]]
            power = injection[lane, k] - complex(voltage[row, lane], voltage[row + 1, lane]) * current.conjugate()
            extra[slot, lane] += power.real
            extra[slot + 1, lane] += power.imag


@kernel
def sweep_up(
    network: IntactEquations,
    pattern: Pattern,
    factors: Factors,
    lanes: Lanes,
    nodes: Ints,
    added: Phasors,
    injected: Phasors,
) -> None:
    """Work out the mismatch and its size, and pass it through the lower factor."""
    _note_extra(lanes, nodes, added, injected)
    voltage, step, zero = lanes.voltage, lanes.step, broadcast(0.0)
    error = zero
    for node in range(len(network.injection)):
        real = imaginary = zero
        for entry in range(network.first[node], network.first[node + 1]):
            x, y = pair(voltage, network.other[entry])
            real, imaginary = plus_product(network.admittance[entry], x, y, real, imaginary)
        x, y = pair(voltage, node)
        p = broadcast(network.injection[node].real) - fma(x, real, y * imaginary)
        q = fma(x, imaginary, broadcast(network.injection[node].imag)) - y * real
        # A row of the Jacobian grows with the square of its node's voltage.
        ratio = broadcast(network.square[node]) / fma(x, x, y * y)
        if lanes.slot[node] >= 0:
            x, y = pair(lanes.extra, lanes.slot[node])
            p, q = p + x, q + y
        p, q = masked(lanes.free[node, 0], p), masked(lanes.free[node, 1], q)
        error = fma(fma(p, p, q * q), broadcast(network.weight[node]), error)
        real = imaginary = zero
        for back in range(pattern.first_back[node], pattern.first_back[node + 1]):
            x, y = pair(step, pattern.earlier[back])
            real, imaginary = _plus(factors.lower_back, back, x, y, real, imaginary)
        x, y = _plus(factors.inverse, node, p * ratio - real, q * ratio - imaginary, zero, zero)
        _put(step, node, x, y)
    store(lanes.error, 0, error)


@kernel
def sweep_down(
    pattern: Pattern, factors: Factors, lanes: Lanes, path: Ints, nodes: Ints, correction: Floats, power: Floats
) -> None:
    """Correct the step for the outages, pass it through the upper factor, and take it."""
    step, spare, size = lanes.step, lanes.spare, 2 * nodes.shape[1]
    _down_path(pattern, factors.upper, path, step, spare)
    for lane in range(len(nodes)):
        for k in range(size):
            total = 0.0
            for j in range(size):
                total += correction[lane, k, j] * spare[2 * nodes[lane, j // 2] + j % 2, lane]
            power[lane, k] = total
    _up_path(pattern, factors, path, nodes, power, spare)
    for place in range(len(path)):
        node = path[place]
        (p, q), (x, y) = pair(step, node), pair(spare, node)
        _put(step, node, p + x, q + y)

    one, half = broadcast(1.0), broadcast(0.5)
    for node in range(len(lanes.slot) - 1, -1, -1):
        angle, rise = _back(pattern, factors.upper, node, step, step)
        _put(step, node, angle, rise)
        angle, rise = masked(lanes.free[node, 0], angle), masked(lanes.free[node, 1], rise)
        # (1 + j a/2) / (1 - j a/2) turns by about a, and keeps a held magnitude exactly.
        square = angle * half * (angle * half)
        scale = (one + rise) / (one + square)
        cosine, sine = (one - square) * scale, angle * scale
        x, y = pair(lanes.voltage, node)
        _put(lanes.voltage, node, x * cosine - y * sine, fma(x, sine, y * cosine))
