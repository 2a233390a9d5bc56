"""The power-flow Jacobian, factorized in 2 x 2 blocks: (P, Q) by (angle, relative magnitude) for each pair of nodes.

A held angle or magnitude keeps its row, with a stiff spring on the diagonal. So the pattern is that of the
admittances, and to hold or release a voltage changes one entry.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, ints
from ..machine.jit import inlined, kernel
from ..network.factorization import factorize
from .circuit import Circuit, Phasors

Places = NDArray[np.uint32]
Block = tuple[float, float, float, float]


class Pattern(NamedTuple):
    """The entries beside the diagonal. Node k meets the later nodes `later[first[k] : first[k + 1]]`."""

    first: Places
    later: Places
    # The same entries, grouped by the later node.
    first_back: Places
    earlier: Places
    entry_back: Places

    def places(self, rows: Ints, columns: Ints) -> Ints:
        """Where entries stand among the blocks: the diagonal, the lower triangle, the upper."""
        size, count = len(self.first) - 1, len(self.later)
        keys = np.repeat(np.arange(size), np.diff(self.first)) * size + self.later
        entry = np.searchsorted(keys, np.minimum(rows, columns) * size + np.maximum(rows, columns))
        return np.where(rows == columns, rows, size + entry + count * (rows < columns))


class Factors(NamedTuple):
    """(D + L)(I + U), with four numbers to a block. `inverse` is that of D."""

    inverse: Floats
    lower: Floats
    upper: Floats
    lower_back: Floats  # in the order of `Pattern.earlier`

    @property
    def orientation(self) -> float:
        """The determinant's sign, which flips between the high-voltage and a low-voltage solution."""
        a, b, c, d = self.inverse.T
        return float(np.sign(a * d - b * c).prod())


def elimination_order(circuit: Circuit) -> tuple[Ints, Pattern]:
    """Each node's rank, and the pattern in that order: those of a Laplacian on the same graph."""
    size, (start, end) = len(circuit), circuit.ends[circuit.live].T
    # Weak ties to the ground make it regular, and let no entry of its factor fade to zero.
    weight = np.append(np.ones(len(start)), np.full(size, 1e-6))
    factor, rank = factorize(np.append(start, np.arange(size)), np.append(end, np.full(size, size)), weight, size)
    first, later = factor.lower.indptr, factor.lower.indices
    back = np.argsort(later, kind="stable")
    first_back = np.append(0, np.cumsum(np.bincount(later, minlength=size)))
    earlier = np.repeat(np.arange(size), np.diff(first))[back]
    return ints(rank[:size]), Pattern(first, later, *(part.astype(np.uint32) for part in (first_back, earlier, back)))


def factorized(pattern: Pattern, matrix: Any, places: Ints, voltage: Phasors, springs: Floats) -> Factors:
    """At these voltages. `places` are those of the sparse admittance matrix's entries."""
    size, count = len(voltage), len(pattern.later)
    blocks = np.zeros((size + 2 * count, 4))
    _assemble(ints(matrix.indptr), ints(matrix.indices), matrix.data, places, voltage, springs, blocks)
    inverse, lower, upper = blocks[:size], blocks[size : size + count], blocks[size + count :]
    lower_back = np.empty_like(lower)
    _eliminate(pattern, Factors(inverse, lower, upper, lower_back), np.empty(size, dtype=np.uint32))
    return Factors(inverse, lower, upper, lower_back)


@kernel
def _assemble(
    first: Ints, other: Ints, admittance: Phasors, places: Ints, voltage: Phasors, springs: Floats, blocks: Floats
) -> None:
    for node in range(len(voltage)):
        total = 0j
        for entry in range(first[node], first[node + 1]):
            power = voltage[node] * (admittance[entry] * voltage[other[entry]]).conjugate()
            _put(blocks, places[entry], (power.imag, power.real, -power.real, power.imag))
            total += power
        blocks[node, 0] += springs[node, 0] - total.imag
        blocks[node, 1] += total.real
        blocks[node, 2] += total.real
        blocks[node, 3] += springs[node, 1] + total.imag


@inlined
def _get(blocks: Floats, at: int) -> Block:
    return blocks[at, 0], blocks[at, 1], blocks[at, 2], blocks[at, 3]


@inlined
def _put(blocks: Floats, at: int, block: Block) -> None:
    blocks[at, 0], blocks[at, 1], blocks[at, 2], blocks[at, 3] = block


@inlined
def _times(a: Block, b: Block) -> Block:
    return a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@inlined
def _less(a: Block, b: Block) -> Block:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@inlined
def _subtract(blocks: Floats, at: int, a: Block, b: Block) -> None:
    _put(blocks, at, _less(_get(blocks, at), _times(a, b)))


@kernel
def _eliminate(pattern: Pattern, factors: Factors, entry_of: Places) -> None:
    """In place, and without pivoting between nodes: the factors only steer an iteration on the true mismatch."""
    first, later, first_back, earlier, entry_back = pattern
    inverse, lower, upper, lower_back = factors
    for node in range(len(inverse)):
        for entry in range(first[node], first[node + 1]):
            entry_of[later[entry]] = entry
        pivot = _get(inverse, node)
        for back in range(first_back[node], first_back[node + 1]):
            own = entry_back[back]
            left, above = _get(lower, own), _get(upper, own)
            _put(lower_back, back, left)
            pivot = _less(pivot, _times(left, above))
            for entry in range(np.uint32(own + 1), first[earlier[back] + 1]):
                target = entry_of[later[entry]]
                _subtract(upper, target, left, _get(upper, entry))
                _subtract(lower, target, _get(lower, entry), above)
        scale = 1 / (pivot[0] * pivot[3] - pivot[1] * pivot[2])
        pivot = pivot[3] * scale, -pivot[1] * scale, -pivot[2] * scale, pivot[0] * scale
        _put(inverse, node, pivot)
        for entry in range(first[node], first[node + 1]):
            _put(upper, entry, _times(pivot, _get(upper, entry)))


@kernel
def solve(pattern: Pattern, factors: Factors, x: Floats) -> None:
    """Turn nodes x 2 mismatches into steps."""
    first, later, first_back, earlier, _ = pattern
    for node in range(len(x)):
        p, q = x[node, 0], x[node, 1]
        for back in range(first_back[node], first_back[node + 1]):
            (a, b, c, d), other = _get(factors.lower_back, back), earlier[back]
            p, q = p - (a * x[other, 0] + b * x[other, 1]), q - (c * x[other, 0] + d * x[other, 1])
        a, b, c, d = _get(factors.inverse, node)
        x[node, 0], x[node, 1] = a * p + b * q, c * p + d * q
    for node in range(len(x) - 1, -1, -1):
        p, q = x[node, 0], x[node, 1]
        for entry in range(first[node], first[node + 1]):
            (a, b, c, d), other = _get(factors.upper, entry), later[entry]
            p, q = p - (a * x[other, 0] + b * x[other, 1]), q - (c * x[other, 0] + d * x[other, 1])
        x[node, 0], x[node, 1] = p, q


def inverse_on_pattern(pattern: Pattern, factors: Factors) -> Floats:
    """The inverse's blocks at the pattern's places, by Takahashi's recurrence."""
    size = len(factors.inverse)
    blocks = np.zeros((size + 2 * len(pattern.later), 4))
    diagonal, below, above = np.split(blocks, [size, size + len(pattern.later)])
    _invert(pattern, factors, diagonal, below, above, np.full(size, -1))
    return blocks


@kernel
def _invert(pattern: Pattern, factors: Factors, blocks: Floats, below: Floats, above: Floats, entry_of: Ints) -> None:
    first, later = pattern.first, pattern.later
    for node in range(len(blocks) - 1, -1, -1):
        own, stop = np.int64(first[node]), np.int64(first[node + 1])
        for entry in range(own, stop):
            entry_of[later[entry]] = entry
        for entry in range(own, stop):
            other, lower, upper = later[entry], _get(factors.lower, entry), _get(factors.upper, entry)
            _subtract(above, entry, upper, _get(blocks, other))
            _subtract(below, entry, _get(blocks, other), lower)
            for far in range(np.int64(first[other]), np.int64(first[other + 1])):
                near = entry_of[later[far]]
                if near >= own and near < stop:
                    _subtract(above, near, upper, _get(above, far))
                    _subtract(above, entry, _get(factors.upper, near), _get(below, far))
                    _subtract(below, near, _get(below, far), lower)
                    _subtract(below, entry, _get(above, far), _get(factors.lower, near))
        _put(blocks, node, _get(factors.inverse, node))
        for entry in range(own, stop):
            _put(below, entry, _times(_get(below, entry), _get(factors.inverse, node)))
            _subtract(blocks, node, _get(factors.upper, entry), _get(below, entry))
