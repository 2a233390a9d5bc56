"""The sparse LU factorization of the susceptance matrix, laid out for the kernels of `solver`.

With the branch x node incidence matrix A and the branch susceptances b, the DC power flow is B θ = p, where

    B = A' diag(b) A = L D U

and p holds the injections and θ the angles. The reference node, whose angle is zero, is left out of B. L and U are
triangular with a unit diagonal, D is diagonal, and rows and columns are reordered to keep L and U sparse.

SciPy's SuperLU does the work. B is symmetric, so it is first factorized without pivoting, which gives U = L'. Real
grids have negative reactances, with which that can be unstable. So the factors are tried on a test injection, and LU
with partial pivoting takes over if they fail. `DCSystem` calls this once for each grid.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from ..arrays import Floats, Ints, floats, ints

# Factors are accepted if they solve the test injection, of about 1 MW in all, within three limits.
# The relative backward error, max |B θ - p| / max (|B| |θ| + p):
_MAX_BACKWARD_ERROR = 1e-13
# With positive reactances no flow exceeds the total injected. A flow this large means that the reactances around a
# loop add up to zero, which is a resonance:
_RESONANT_FLOW_MW = 1e8
# The power that may go missing at a node, before the precision of float64 counts as too low for the grid:
_MAX_MISMATCH_MW = 1e-5

# To find a resonant loop, negative susceptances are changed by this share, which makes B regular.
_DETUNING = 1e-7
# A branch then counts as part of the loop if it carries more than this share of the largest flow.
_LOOP_FLOW_SHARE = 0.01


class SingularError(ArithmeticError):
    """B is singular, or nearly so: the branches leave some angle undetermined. `branches` are the likely cause."""

    def __init__(self, branches: Ints) -> None:
        super().__init__(branches)
        self.branches = branches


class Triangle(NamedTuple):
    """The off-diagonal entries of L by column (CSC), or of U by row (CSR). So if U = L', one object serves for both.

    Pivot k has the entries `indptr[k]:indptr[k + 1]`.
    """

    indptr: NDArray[np.uint32]
    indices: NDArray[np.uint32]  # per entry: its row in L, or its column in U; always greater than its pivot
    value: Floats  # per entry, negated, so that a substitution step is a multiply-add


class LUFactors(NamedTuple):
    """B = L D U, in the order of the matrix rows. One more row, the last, is the reference row, which B leaves out."""

    lower: Triangle
    upper: Triangle
    inverse_pivot: Floats  # 1 / D, without the reference row
    # Per matrix row, with the reference row: the row of L at which its injection enters. Only pivoting moves any.
    row_permutation: Ints
    symmetric: bool  # no pivoting took place, and U = L'


def factorize(from_node: Ints, to_node: Ints, susceptance: Floats, size: int) -> tuple[LUFactors, Ints]:
    """Factorize B for branches that run from the nodes `from_node` to the nodes `to_node`.

    The nodes 0 to `size` - 1 have unknown angles, and node `size` is the reference. Returns the factors, and the matrix
    row of each of the `size` + 1 nodes. Raises `SingularError` if neither method gives accurate factors.
    """
    if size == 0:
        empty = _make_triangle(ints(), ints(), floats(), 0)
        factors = LUFactors(lower=empty, upper=empty, inverse_pivot=floats(), row_permutation=ints([0]), symmetric=True)
        return factors, ints([0])

    matrix = _susceptance_matrix(from_node, to_node, susceptance, size)
    test_mw = np.random.default_rng(0).uniform(0.5, 1.5, size) / size
    for decompose in (_lu_without_pivoting, _lu_with_pivoting):
        try:
            lu = decompose(matrix)
        except RuntimeError:  # SuperLU has met a pivot of zero
            continue
        angles = lu.solve(test_mw)
        residual = np.abs(matrix @ angles - test_mw)
        flows = _branch_flows(angles, from_node, to_node, susceptance)
        if (
            residual.max() <= _MAX_BACKWARD_ERROR * (abs(matrix) @ np.abs(angles) + test_mw).max()
            and np.abs(flows).max() < _RESONANT_FLOW_MW
            and _largest_mismatch_mw(flows, from_node, to_node, test_mw) < _MAX_MISMATCH_MW
        ):
            return _convert_factors(lu, size)
    raise SingularError(_branches_causing_singularity(from_node, to_node, susceptance, test_mw))


def _susceptance_matrix(from_node: Ints, to_node: Ints, susceptance: Floats, size: int) -> Any:
    """Return B as a `size` x `size` CSC matrix."""
    b = np.where(from_node == to_node, 0.0, susceptance)  # a branch within one node adds nothing
    diagonal = (np.bincount(from_node, b, size + 1) + np.bincount(to_node, b, size + 1))[:size]
    # A branch to the reference node adds only to the diagonal.
    off_diagonal = np.flatnonzero((from_node < size) & (to_node < size) & (b != 0))
    nodes = np.arange(size)
    rows = np.concatenate([from_node[off_diagonal], to_node[off_diagonal], nodes]).astype(np.int32)
    columns = np.concatenate([to_node[off_diagonal], from_node[off_diagonal], nodes]).astype(np.int32)
    values = np.concatenate([-b[off_diagonal], -b[off_diagonal], diagonal])
    return sparse.csc_array((values, (rows, columns)), (size, size))


def _lu_without_pivoting(matrix: Any) -> Any:
    """Factorize in minimum-degree order, with each pivot on the diagonal unless that is zero."""
    options = {"SymmetricMode": True, "Equil": False}
    # Grids have next to no supernodes, so looking for them (`relax`, `panel_size`) only costs time.
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, panel_size=1, options=options)


def _lu_with_pivoting(matrix: Any) -> Any:
    return splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=1.0)


def _branch_flows(angles: Floats, from_node: Ints, to_node: Ints, susceptance: Floats) -> Floats:
    with_reference = np.append(angles, 0.0)
    return susceptance * (with_reference[from_node] - with_reference[to_node])


def _largest_mismatch_mw(flows: Floats, from_node: Ints, to_node: Ints, injected_mw: Floats) -> float:
    """Return by how much the flows miss Kirchhoff's current law at the worst node, other than the reference."""
    n_nodes = len(injected_mw) + 1
    outflow = np.bincount(from_node, flows, n_nodes) - np.bincount(to_node, flows, n_nodes)
    return float(np.abs(outflow[:-1] - injected_mw).max())


def _branches_causing_singularity(from_node: Ints, to_node: Ints, susceptance: Floats, test_mw: Floats) -> Ints:
    """Return the branches of the resonant loop: slightly detuned, they carry far more than all others.

    A grid without a negative reactance has no such loop. There, and where detuning does not help, return the branch
    with the largest susceptance.
    """
    largest_susceptance = ints([np.abs(susceptance).argmax()])
    if not (susceptance < 0).any():
        return largest_susceptance
    detuned = np.where(susceptance < 0, susceptance * (1 + _DETUNING), susceptance)
    try:
        angles = _lu_with_pivoting(_susceptance_matrix(from_node, to_node, detuned, len(test_mw))).solve(test_mw)
    except RuntimeError:
        return largest_susceptance
    flows = np.abs(_branch_flows(angles, from_node, to_node, detuned))
    return np.flatnonzero(flows > _LOOP_FLOW_SHARE * flows.max())


def _make_triangle(pivots: Ints, indices: Ints, values: Floats, size: int) -> Triangle:
    """Group off-diagonal entries by their pivot, and negate them. The three arrays have one item for each entry."""
    grouped = sparse.csr_array((-values, (pivots, indices)), (size, size))
    return Triangle(
        indptr=grouped.indptr.astype(np.uint32),
        indices=grouped.indices.astype(np.uint32),
        value=floats(grouped.data),
    )


def _convert_factors(lu: Any, size: int) -> tuple[LUFactors, Ints]:
    """Turn SuperLU's result into what `factorize` returns.

    SuperLU's U includes D. It has moved row i of B to `lu.perm_r[i]`, and column i to `lu.perm_c[i]`.
    """
    scaled_upper = lu.U
    diagonal = scaled_upper.diagonal()
    lower = lu.L.tocoo()
    below_diagonal = (lower.row > lower.col) & (lower.data != 0)
    lower_columns = ints(lower.col[below_diagonal])
    lower_rows = ints(lower.row[below_diagonal])
    lower_values = lower.data[below_diagonal]
    row_permutation = np.arange(size + 1, dtype=np.int64)

    if np.array_equal(lu.perm_r, lu.perm_c):
        # Rows and columns are in the same order, so U = L'.
        postorder = _elimination_tree_postorder(lower_columns, lower_rows, size)
        triangle = _make_triangle(postorder[lower_columns], postorder[lower_rows], lower_values, size)
        inverse_pivot = np.empty(size)
        inverse_pivot[postorder] = 1 / diagonal
        factors = LUFactors(
            lower=triangle, upper=triangle, inverse_pivot=inverse_pivot, row_permutation=row_permutation, symmetric=True
        )
        return factors, np.append(postorder[lu.perm_c], size)

    upper = sparse.triu(scaled_upper, 1, format="coo")
    row_permutation[lu.perm_c] = lu.perm_r
    factors = LUFactors(
        lower=_make_triangle(lower_columns, lower_rows, lower_values, size),
        upper=_make_triangle(ints(upper.row), ints(upper.col), upper.data / diagonal[upper.row], size),
        inverse_pivot=1 / diagonal,
        row_permutation=row_permutation,
        symmetric=False,
    )
    return factors, ints([*lu.perm_c, size])


def _elimination_tree_postorder(columns: Ints, rows: Ints, size: int) -> Ints:
    """Return a new number for each pivot, from the positions of the entries below the diagonal of L.

    In the elimination tree, the parent of a pivot is the first row below it with an entry in its column. In postorder,
    each subtree has consecutive numbers, so its angles stay in the CPU's cache, and L is still triangular.
    """
    root = size
    parent = np.full(size, root)
    np.minimum.at(parent, columns, rows)
    children = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    preorder = depth_first_order(children, root, return_predecessors=False)
    postorder = np.empty(size + 1, dtype=np.int64)
    postorder[preorder] = np.arange(size, -1, -1)  # a preorder read backwards is a postorder
    # An entry that cancelled to zero can hide a dependency from the tree. Then the old numbers stay.
    stays_triangular = (postorder[columns] < postorder[rows]).all()
    return postorder[:size] if stays_triangular else np.arange(size)
