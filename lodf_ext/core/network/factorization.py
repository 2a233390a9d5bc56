"""The sparse factorization of the grounded susceptance matrix, laid out for the kernels."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from ..arrays import Floats, Ints, floats, ints

# Factors found without pivoting are kept if their backward error is below this.
_BACKWARD_ERROR = 1e-13
# With positive reactances no flow exceeds the total injected. This much more is a resonance.
_RESONANCE = 1e8
# MW that may go missing at a bus per MW injected in all, before float64 counts as beaten.
_LEAK = 1e-5


class SingularError(ArithmeticError):
    """The branches leave some angle undetermined."""

    def __init__(self, branches: Ints) -> None:
        super().__init__(branches)
        self.branches = branches


class Triangle(NamedTuple):
    """A unit triangle's off-diagonal entries, negated, grouped by pivot."""

    indptr: NDArray[np.uint32]
    indices: NDArray[np.uint32]
    value: Floats


class LUFactors(NamedTuple):
    """L D U. Right-hand side `row` enters at `entry[row]`; the last row is the ground."""

    lower: Triangle
    upper: Triangle
    inverse_pivot: Floats
    row_permutation: Ints
    symmetric: bool


def factorize(start: Ints, end: Ints, susceptance: Floats, size: int) -> tuple[LUFactors, Ints]:
    """Factorize A' diag(b) A over `size` nodes; node `size` is the ground.

    Returns the factor, and the solver row of each node.
    """
    if size == 0:
        empty = _triangle(ints(), ints(), floats(), 0)
        return LUFactors(empty, empty, floats(), ints([0]), True), ints([0])
    matrix = _laplacian(start, end, susceptance, size)
    probe = np.random.default_rng(0).uniform(0.5, 1.5, size) / size
    for decompose in (_without_pivoting, _with_pivoting):
        try:
            lu = decompose(matrix)
        except RuntimeError:
            continue
        angles = lu.solve(probe)
        leak = np.abs(matrix @ angles - probe)
        flows = _flows(angles, start, end, susceptance)
        stable = leak.max() <= _BACKWARD_ERROR * (abs(matrix) @ np.abs(angles) + probe).max()
        if stable and np.abs(flows).max() < _RESONANCE and _kirchhoff_gap(flows, start, end, probe) < _LEAK:
            return _lay_out(lu, size)
    raise SingularError(_culprits(start, end, susceptance, probe))


def _laplacian(start: Ints, end: Ints, susceptance: Floats, size: int) -> Any:
    b = np.where(start == end, 0.0, susceptance)
    diagonal = (np.bincount(start, b, size + 1) + np.bincount(end, b, size + 1))[:size]
    inner = np.flatnonzero((start < size) & (end < size) & (b != 0))
    nodes = np.arange(size)
    rows = np.concatenate([start[inner], end[inner], nodes]).astype(np.int32)
    columns = np.concatenate([end[inner], start[inner], nodes]).astype(np.int32)
    return sparse.csc_array((np.concatenate([-b[inner], -b[inner], diagonal]), (rows, columns)), (size, size))


def _without_pivoting(matrix: Any) -> Any:
    # Grids have next to no supernodes, so looking for them only costs time.
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)


def _with_pivoting(matrix: Any) -> Any:
    return splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=1.0)


def _flows(angles: Floats, start: Ints, end: Ints, susceptance: Floats) -> Floats:
    grounded = np.append(angles, 0.0)
    return susceptance * (grounded[start] - grounded[end])


def _kirchhoff_gap(flows: Floats, start: Ints, end: Ints, injected: Floats) -> float:
    outflow = np.bincount(start, flows, len(injected) + 1) - np.bincount(end, flows, len(injected) + 1)
    return float(np.abs(outflow[:-1] - injected).max())


def _culprits(start: Ints, end: Ints, susceptance: Floats, probe: Floats) -> Ints:
    """The branches in the resonant loop: slightly detuned, they carry far more than the rest."""
    stiffest = ints([np.abs(susceptance).argmax()])
    if not (susceptance < 0).any():
        return stiffest
    detuned = np.where(susceptance < 0, susceptance * (1 + 1e-7), susceptance)
    try:
        angles = _with_pivoting(_laplacian(start, end, detuned, len(probe))).solve(probe)
    except RuntimeError:
        return stiffest
    flows = np.abs(_flows(angles, start, end, detuned))
    return np.flatnonzero(flows > 0.01 * flows.max())


def _triangle(pivot: Ints, other: Ints, value: Floats, size: int) -> Triangle:
    grouped = sparse.csr_array((-value, (pivot, other)), (size, size))
    return Triangle(grouped.indptr.astype(np.uint32), grouped.indices.astype(np.uint32), floats(grouped.data))


def _lay_out(lu: Any, size: int) -> tuple[LUFactors, Ints]:
    lower, upper = lu.L.tocoo(), lu.U
    pivots = upper.diagonal()
    strict = (lower.row > lower.col) & (lower.data != 0)
    pivot, other, value = ints(lower.col[strict]), ints(lower.row[strict]), lower.data[strict]
    entry = np.arange(size + 1, dtype=np.int64)
    if np.array_equal(lu.perm_r, lu.perm_c):
        rank = _postorder(pivot, other, size)
        triangle = _triangle(rank[pivot], rank[other], value, size)
        inverse = np.empty(size)
        inverse[rank] = 1 / pivots
        return LUFactors(triangle, triangle, inverse, entry, True), np.append(rank[lu.perm_c], size)
    upper = sparse.triu(upper, 1, format="coo")
    back = _triangle(ints(upper.row), ints(upper.col), upper.data / pivots[upper.row], size)
    entry[lu.perm_c] = lu.perm_r
    return LUFactors(_triangle(pivot, other, value, size), back, 1 / pivots, entry, False), ints([*lu.perm_c, size])


def _postorder(pivot: Ints, other: Ints, size: int) -> Ints:
    """Renumber so that each subtree of the elimination tree is contiguous, and so stays in cache."""
    parent = np.full(size, size)
    np.minimum.at(parent, pivot, other)
    children = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    rank = np.empty(size + 1, dtype=np.int64)
    rank[depth_first_order(children, size, return_predecessors=False)] = np.arange(size, -1, -1)
    # An entry that cancelled to zero can hide a dependency from the tree.
    return rank[:size] if (rank[pivot] < rank[other]).all() else np.arange(size)
