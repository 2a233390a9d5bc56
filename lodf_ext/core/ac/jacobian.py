"""The power-flow Jacobian J in polar form, and its sparse LU factorization in 2 x 2 blocks.

With the nodal admittances Y and the voltages V, let s(i, k) = V(i) conj(Y(i, k) V(k)). The power that node i injects
is P(i) + j Q(i), the sum of s(i, k) over k. The unknowns of node k are its step in angle and its relative step in
magnitude, d|V| / |V|. The block of J with the rows (P, Q) of node i and the columns (angle, magnitude) of node k is

    J(i, k) = [  Im s(i, k)   Re s(i, k) ]    plus, if k = i,    [ -Q(i)   P(i) ]
              [ -Re s(i, k)   Im s(i, k) ]                       [  P(i)   Q(i) ]

A fixed angle or magnitude (at a slack or a PV node) keeps its row and column. It gets a large diagonal penalty, which
makes its step almost zero. So J has the sparsity pattern of Y, and to fix or release a voltage changes one entry.
`equations` chooses the penalty, and sets the mismatch of a fixed unknown to zero. Where the scheduled injection depends
on the voltage, as that of a ZIP load does, its derivative is subtracted from the magnitude's column of J(i, i).

The factorization is Crout's, J = (D + L)(I + U), with D block-diagonal and L and U strictly lower and upper. Nodes are
numbered in elimination order. An array of blocks has a row (a, b, c, d) for each block [[a, b], [c, d]].

`equations` factorizes and solves with this module, `compensation_kernels` reuses the factors for outages, and
`ordering` uses the sparse inverse.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, ints
from ..machine.jit import inlined, kernel
from ..network.factorization import factorize
from .circuit import Circuit
from .units import ANGLE, MAGNITUDE, Phasors

Indices = NDArray[np.uint32]
Block = tuple[float, float, float, float]

# Ties each node of the Laplacian to ground. That makes it nonsingular. The pattern is read off its numerical factor, so
# the tie is weak: with a strong one, entries would underflow to zero and be lost.
_WEIGHT_TO_GROUND = 1e-6


class Pattern(NamedTuple):
    """The off-diagonal sparsity pattern that L and U share, with fill-in.

    An entry is a pair of nodes k < m, and stands for both L(m, k) and U(k, m). Entries are numbered by k and then by m,
    which is CSC form for L and CSR form for U. The last three fields list the same entries by m, as the rows of L.
    """

    later_start: Indices  # nodes + 1: the entries of node k are `later_start[k] : later_start[k + 1]`
    later_node: Indices  # per entry: m. The first of node k is its parent in the elimination tree.
    earlier_start: Indices  # nodes + 1: row m of L is `earlier_start[m] : earlier_start[m + 1]` in the next two
    earlier_node: Indices  # k
    earlier_entry: Indices  # the number of the entry (k, m)

    def block_positions(self, rows: Ints, columns: Ints) -> Ints:
        """Return where the blocks (row node, column node) stand in an array of all blocks.

        Such an array holds the diagonal blocks by node, then the lower triangle by entry, then the upper one by entry.
        """
        n_nodes = len(self.later_start) - 1
        n_entries = len(self.later_node)
        # The key k * n_nodes + m rises with the entry's number, so a binary search finds the entry.
        keys = np.repeat(np.arange(n_nodes), np.diff(self.later_start)) * n_nodes + self.later_node
        entry = np.searchsorted(keys, np.minimum(rows, columns) * n_nodes + np.maximum(rows, columns))
        triangle_start = np.where(rows < columns, n_nodes + n_entries, n_nodes)
        return np.where(rows == columns, rows, triangle_start + entry)


class Factors(NamedTuple):
    """The blocks of J = (D + L)(I + U)."""

    diagonal_inverse: Floats  # nodes x 4: the inverse of each block of D
    lower: Floats  # entries x 4: L(m, k)
    upper: Floats  # entries x 4: U(k, m)
    lower_by_row: Floats  # entries x 4: L again, in the order of `Pattern.earlier_node`

    @property
    def determinant_sign(self) -> float:
        """The sign of det J, which flips between the high-voltage solution and a low-voltage one."""
        a, b, c, d = self.diagonal_inverse.T
        return float(np.sign(a * d - b * c).prod())


class _Admittances(NamedTuple):
    """The nodal admittance matrix in CSR form."""

    row_start: Ints
    column: Ints
    value: Phasors
    block_position: Ints  # per stored value: where its block of J stands, see `Pattern.block_positions`


def elimination_order(circuit: Circuit) -> tuple[Ints, Pattern]:
    """Return each node's position in a fill-reducing elimination order, and the factors' pattern in that order.

    Both depend only on the graph, so they are taken from the DC factorization of a Laplacian on the same branches.
    """
    n_nodes = len(circuit)
    ground = n_nodes
    from_node, to_node = circuit.ends[circuit.branch_is_live].T
    laplacian, position = factorize(
        np.append(from_node, np.arange(n_nodes)),
        np.append(to_node, np.full(n_nodes, ground)),
        np.append(np.ones(len(from_node)), np.full(n_nodes, _WEIGHT_TO_GROUND)),
        n_nodes,
    )
    later_start = laplacian.lower.indptr
    later_node = laplacian.lower.indices
    entries_by_row = np.argsort(later_node, kind="stable")
    pattern = Pattern(
        later_start=later_start,
        later_node=later_node,
        earlier_start=np.append(0, np.cumsum(np.bincount(later_node, minlength=n_nodes))).astype(np.uint32),
        earlier_node=np.repeat(np.arange(n_nodes), np.diff(later_start))[entries_by_row].astype(np.uint32),
        earlier_entry=entries_by_row.astype(np.uint32),
    )
    return ints(position[:n_nodes]), pattern


def factorize_jacobian(
    pattern: Pattern,
    admittance_matrix: Any,
    block_positions: Ints,
    voltage: Phasors,
    penalty: Floats,
    injection_slope: Phasors,
) -> Factors:
    """Assemble the Jacobian at `voltage`, and return its factors.

    `block_positions` has the position of the block for each stored value of the CSR `admittance_matrix`. `penalty`, as
    nodes x (ANGLE, MAGNITUDE), is added to the diagonal, and is zero for a free unknown. `injection_slope` is the
    derivative of each node's scheduled MVA by its relative magnitude.
    """
    n_nodes = len(voltage)
    n_entries = len(pattern.later_node)
    admittances = _Admittances(
        row_start=ints(admittance_matrix.indptr),
        column=ints(admittance_matrix.indices),
        value=admittance_matrix.data,
        block_position=block_positions,
    )
    blocks = np.zeros((n_nodes + 2 * n_entries, 4))
    _assemble(admittances, voltage, penalty, injection_slope, blocks)
    factors = Factors(
        diagonal_inverse=blocks[:n_nodes],
        lower=blocks[n_nodes : n_nodes + n_entries],
        upper=blocks[n_nodes + n_entries :],
        lower_by_row=np.empty((n_entries, 4)),
    )
    _factorize_in_place(pattern, factors, np.empty(n_nodes, dtype=np.uint32))
    return factors


@kernel
def _assemble(
    admittances: _Admittances, voltage: Phasors, penalty: Floats, injection_slope: Phasors, blocks: Floats
) -> None:
    """Write J into `blocks`, by the formula at the top of this module. Fill-in stays zero."""
    for node in range(len(voltage)):
        injected = 0j
        for stored in range(admittances.row_start[node], admittances.row_start[node + 1]):
            s = voltage[node] * (admittances.value[stored] * voltage[admittances.column[stored]]).conjugate()
            _set_block(blocks, admittances.block_position[stored], (s.imag, s.real, -s.real, s.imag))
            injected += s
        blocks[node, 0] += penalty[node, ANGLE] - injected.imag
        blocks[node, 1] += injected.real - injection_slope[node].real
        blocks[node, 2] += injected.real
        blocks[node, 3] += penalty[node, MAGNITUDE] + injected.imag - injection_slope[node].imag


@inlined
def _block(blocks: Floats, position: int) -> Block:
    return blocks[position, 0], blocks[position, 1], blocks[position, 2], blocks[position, 3]


@inlined
def _set_block(blocks: Floats, position: int, block: Block) -> None:
    blocks[position, 0], blocks[position, 1], blocks[position, 2], blocks[position, 3] = block


@inlined
def _product(a: Block, b: Block) -> Block:
    """Return the matrix product a b."""
    return a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@inlined
def _difference(a: Block, b: Block) -> Block:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]


@inlined
def _subtract_product(blocks: Floats, position: int, a: Block, b: Block) -> None:
    """Subtract the matrix product a b from the block at `position`."""
    _set_block(blocks, position, _difference(_block(blocks, position), _product(a, b)))


@kernel
def _factorize_in_place(pattern: Pattern, factors: Factors, entry_of_node: Indices) -> None:
    """Turn the blocks of J, which `factors` holds on entry, into its factors. `entry_of_node` is scratch space.

    For each node k in turn, with sums over the earlier nodes j, and for each later node m:

        D(k)    = J(k, k) - sum L(k, j) U(j, k)
        L(m, k) = J(m, k) - sum L(m, j) U(j, k)
        U(k, m) = D(k)^-1 (J(k, m) - sum L(k, j) U(j, m))

    There is no pivoting between nodes. A rounding error in the factors can slow an iteration down, but cannot change
    its solution, which is judged by the true mismatch.
    """
    later_start = pattern.later_start
    lower = factors.lower
    upper = factors.upper
    for k in range(len(factors.diagonal_inverse)):
        for km in range(later_start[k], later_start[k + 1]):
            entry_of_node[pattern.later_node[km]] = km
        pivot = _block(factors.diagonal_inverse, k)
        for position in range(pattern.earlier_start[k], pattern.earlier_start[k + 1]):
            jk = pattern.earlier_entry[position]
            lower_kj = _block(lower, jk)
            upper_jk = _block(upper, jk)
            _set_block(factors.lower_by_row, position, lower_kj)
            pivot = _difference(pivot, _product(lower_kj, upper_jk))
            # The entries of j that follow (j, k) are those with m > k. The cast keeps both bounds unsigned.
            for jm in range(np.uint32(jk + 1), later_start[pattern.earlier_node[position] + 1]):
                km = entry_of_node[pattern.later_node[jm]]
                _subtract_product(upper, km, lower_kj, _block(upper, jm))
                _subtract_product(lower, km, _block(lower, jm), upper_jk)
        per_determinant = 1 / (pivot[0] * pivot[3] - pivot[1] * pivot[2])
        pivot_inverse = (
            pivot[3] * per_determinant,
            -pivot[1] * per_determinant,
            -pivot[2] * per_determinant,
            pivot[0] * per_determinant,
        )
        _set_block(factors.diagonal_inverse, k, pivot_inverse)
        for km in range(later_start[k], later_start[k + 1]):
            _set_block(upper, km, _product(pivot_inverse, _block(upper, km)))


@kernel
def solve_in_place(pattern: Pattern, factors: Factors, x: Floats) -> None:
    """Replace x by J^-1 x, which turns the mismatches (nodes x (P, Q)) into steps (nodes x (angle, magnitude))."""
    # Forward substitution with D + L.
    for node in range(len(x)):
        p = x[node, 0]
        q = x[node, 1]
        for position in range(pattern.earlier_start[node], pattern.earlier_start[node + 1]):
            a, b, c, d = _block(factors.lower_by_row, position)
            earlier = pattern.earlier_node[position]
            p -= a * x[earlier, 0] + b * x[earlier, 1]
            q -= c * x[earlier, 0] + d * x[earlier, 1]
        a, b, c, d = _block(factors.diagonal_inverse, node)
        x[node, 0] = a * p + b * q
        x[node, 1] = c * p + d * q
    # Back substitution with I + U.
    for node in range(len(x) - 1, -1, -1):
        angle = x[node, 0]
        magnitude = x[node, 1]
        for entry in range(pattern.later_start[node], pattern.later_start[node + 1]):
            a, b, c, d = _block(factors.upper, entry)
            later = pattern.later_node[entry]
            angle -= a * x[later, 0] + b * x[later, 1]
            magnitude -= c * x[later, 0] + d * x[later, 1]
        x[node, 0] = angle
        x[node, 1] = magnitude


def sparse_inverse(pattern: Pattern, factors: Factors) -> Floats:
    """Return the blocks of J^-1 on the diagonal and on the pattern, laid out as `Pattern.block_positions` says."""
    n_nodes = len(factors.diagonal_inverse)
    n_entries = len(pattern.later_node)
    blocks = np.zeros((n_nodes + 2 * n_entries, 4))
    z_diagonal, z_lower, z_upper = np.split(blocks, [n_nodes, n_nodes + n_entries])
    _takahashi(pattern, factors, z_diagonal, z_lower, z_upper, np.full(n_nodes, -1))
    return blocks


@kernel
def _takahashi(
    pattern: Pattern, factors: Factors, z_diagonal: Floats, z_lower: Floats, z_upper: Floats, entry_of_node: Ints
) -> None:
    """Fill in the blocks of Z = J^-1, which start as zero, by Takahashi's recurrence. `entry_of_node` is scratch space.

    For each node k from the last to the first, with j and m among the later nodes that k has entries for:

        Z(k, m) = -sum over j of U(k, j) Z(j, m)
        Z(m, k) = -(sum over j of Z(m, j) L(j, k)) D(k)^-1
        Z(k, k) = D(k)^-1 - sum over j of U(k, j) Z(j, k)
    """
    later_start = pattern.later_start
    later_node = pattern.later_node
    for k in range(len(z_diagonal) - 1, -1, -1):
        start = np.int64(later_start[k])  # signed, like the entries of `entry_of_node` that it is compared with
        stop = np.int64(later_start[k + 1])
        for kj in range(start, stop):
            entry_of_node[later_node[kj]] = kj
        for kj in range(start, stop):
            j = later_node[kj]
            lower_jk = _block(factors.lower, kj)
            upper_kj = _block(factors.upper, kj)
            # The terms with m = j.
            _subtract_product(z_upper, kj, upper_kj, _block(z_diagonal, j))
            _subtract_product(z_lower, kj, _block(z_diagonal, j), lower_jk)
            # Each pair j < m is met once, so it adds its terms for both orders of j and m.
            for jm in range(np.int64(later_start[j]), np.int64(later_start[j + 1])):
                km = entry_of_node[later_node[jm]]
                if km >= start and km < stop:  # otherwise k has no entry for m
                    _subtract_product(z_upper, km, upper_kj, _block(z_upper, jm))
                    _subtract_product(z_upper, kj, _block(factors.upper, km), _block(z_lower, jm))
                    _subtract_product(z_lower, km, _block(z_lower, jm), lower_jk)
                    _subtract_product(z_lower, kj, _block(z_upper, jm), _block(factors.lower, km))
        _set_block(z_diagonal, k, _block(factors.diagonal_inverse, k))
        for kj in range(start, stop):
            _set_block(z_lower, kj, _product(_block(z_lower, kj), _block(factors.diagonal_inverse, k)))
            _subtract_product(z_diagonal, k, _block(factors.upper, kj), _block(z_lower, kj))
