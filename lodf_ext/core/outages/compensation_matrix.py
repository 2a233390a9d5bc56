"""The compensation matrix K of each case, and its inverse. `batches` builds it, and `Compensation` solves with it.

An outage is a set of cuts. A cut is some branch ends that come off their node, and whose angle then differs from the
node's by an unknown offset. K[i, j] is the MW that leave through the ends of cut i, per rad of offset at cut j:

    K = S' diag(b) S - W' B^-1 W,    W = A' diag(b) S

    A   branches x matrix rows: the incidence matrix of the intact grid (' is the transpose)
    b   per branch: the susceptance, in MW per rad
    B   A' diag(b) A, the susceptance matrix, whose factorization is at hand
    S   branches x cuts: +1 where the cut has the branch's from end, and -1 where it has its to end
    W   matrix rows x cuts: the MW that 1 rad of offset draws from each node while no other angle moves

The first term is the flow while no other angle moves, and the second is how the rest of the grid gives way. For the
outage of one branch k, K = b[k] (1 - PTDF[k, k]). A branch that loses only some of its parallel circuits counts as two
branches, each with its share of b.

A *fixed* cut has a known offset, so its row of K is replaced by that of the identity matrix. Islanding would make K
singular, but `find_changes` has found it on the graph, and has fixed one cut for each island.

K is small and dense, and does not depend on the snapshot. All matrices of one size are inverted in one NumPy call.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..network.solver import Injections, Workspace, solve_selected
from ..network.system import DCSystem
from .changes import TopologyChanges
from .columns import concatenated_ranges

# Rounding errors grow by the norm of the inverse of K, scaled by the cuts' own susceptance. From 1 / ILL_CONDITIONED
# on, the outaged grid gets a factorization of its own. Islanding is never decided by this.
ILL_CONDITIONED = 1e-6
# With more cuts than this, that factorization is quicker than inverting K.
_MAX_CUTS = 128
# Avoids a division by zero in the scale of a cut that has no branch ends.
_MIN_SUSCEPTANCE = 1e-300


class CompensationMatrix:
    """K^-1 for each case of a batch.

    Attributes
    ----------
    ill_conditioned
        For each case, whether K is nearly singular or too large. Such a case has no inverse here, and its cuts get an
        offset of 0. The caller has to factorize its outaged grid.
    cut_injections
        W, with one sparse column for each cut of the batch. Each branch end has two entries, at its branch's two rows.
    """

    def __init__(self, system: DCSystem, changes: TopologyChanges, work: Workspace) -> None:
        cuts = changes.cuts
        ends = changes.ends
        self._system = system
        self._work = work
        self._is_fixed = cuts["is_fixed"] != 0
        self._fixed_angle = cuts["fixed_angle"]
        self._first_cut = changes.first_row["cuts"].copy()
        n_cuts = self._first_cut[1:] - self._first_cut[:-1]
        self.ill_conditioned: Bools = n_cuts > _MAX_CUTS
        self._matrix_size = np.where(self.ill_conditioned, 0, n_cuts)  # per case

        equations = system.flow_equations.take(ends["branch"])
        by_end = equations._replace(susceptance=equations.susceptance * ends["weight"]).as_injections()
        self.cut_injections = by_end._replace(indptr=2 * np.append(cuts["first_end"], len(ends)))

        end_susceptance = equations.susceptance * np.abs(ends["weight"])
        entries, row_start = self._assemble(changes, end_susceptance)
        cut_susceptance = np.bincount(ends["cut"], np.abs(end_susceptance), len(cuts))
        scale = np.maximum(cut_susceptance, _MIN_SUSCEPTANCE) ** -0.5

        # For each size of K: the cuts of its cases (cases x size), and their inverses (cases x size x size).
        self._inverses: list[tuple[Ints, Floats]] = []
        for size in set(self._matrix_size.tolist()) - {0}:
            cases = np.flatnonzero(self._matrix_size == size)
            columns = np.arange(size)
            case_cuts = self._first_cut[cases, None] + columns
            matrices = entries[row_start[case_cuts, None] + columns]
            inverses, error_growth = _invert(matrices, scale[case_cuts], self._is_fixed[case_cuts])
            ill_conditioned = ~(error_growth * ILL_CONDITIONED < 1)  # true for NaN too
            self.ill_conditioned[cases] = ill_conditioned
            inverses[ill_conditioned] = 0.0
            self._inverses.append((case_cuts, inverses))

    def _assemble(self, changes: TopologyChanges, end_susceptance: Floats) -> tuple[Floats, Ints]:
        """Return the rows of all the matrices K in one flat array, and where the row of each cut starts in it."""
        case_of_cut = changes.case_of("cuts")
        row_length = self._matrix_size[case_of_cut]
        row_start = row_length.cumsum() - row_length
        entries = -self._flows_through_cuts(self.cut_injections, case_of_cut)

        # S' diag(b) S: each end adds its susceptance on the diagonal, and subtracts it at the cut of the opposite end.
        cut = changes.ends["cut"]
        has_matrix = row_length[cut] > 0
        row_origin = row_start[cut] - self._first_cut[case_of_cut[cut]]  # plus a cut of the batch gives its entry
        for column_cut, sign in ((cut, 1.0), (changes.ends["opposite_cut"], -1.0)):
            present = (column_cut >= 0) & has_matrix
            np.add.at(entries, (row_origin + column_cut)[present], sign * end_susceptance[present])
        return entries, row_start

    def _flows_through_cuts(self, injections: Injections, case: Ints) -> Floats:
        """Return W' B^-1 q: the MW that an injection q sends out through the ends of each cut, in the intact grid.

        Column i of `injections` is read at the cuts of `case[i]`. The results follow each other in one flat array.
        """
        first_cut = self._first_cut[case]
        n_cuts = self._matrix_size[case]
        flows_mw = np.empty(n_cuts.sum())
        solve_selected(
            self._system.factor, injections, self.cut_injections, first_cut, first_cut + n_cuts, flows_mw, self._work
        )
        return flows_mw

    def has_unknown_offsets(self, cases: Ints) -> Bools:
        """Return whether each of these cases has an inverse, and a cut that is not fixed."""
        n_free_before = np.concatenate([[0], np.cumsum(~self._is_fixed)])[self._first_cut]
        return ((n_free_before[1:] > n_free_before[:-1]) & ~self.ill_conditioned)[cases]

    def subtract_flows(self, mismatch_mw: Floats, injections: Injections, cases: Ints) -> None:
        """Subtract W' B^-1 q from the cuts x snapshots `mismatch_mw`, in place.

        `injections` has a column q for each of the `cases` in the first snapshot, then in the second, and so on.
        """
        n_snapshots = mismatch_mw.shape[1]
        case = np.tile(cases, n_snapshots)
        snapshot = np.arange(n_snapshots).repeat(len(cases))
        n_cuts = self._matrix_size[case]
        cuts = concatenated_ranges(self._first_cut[case], n_cuts)
        np.subtract.at(mismatch_mw, (cuts, snapshot.repeat(n_cuts)), self._flows_through_cuts(injections, case))

    def solve(self, mismatch_mw: Floats) -> Floats:
        """Return the angle offsets d, in rad, for which K d = mismatch. Both are cuts x snapshots."""
        right_side = np.where(self._is_fixed[:, None], self._fixed_angle[:, None], mismatch_mw)
        offsets = np.zeros(mismatch_mw.shape)
        for case_cuts, inverses in self._inverses:
            offsets[case_cuts] = inverses @ right_side[case_cuts]
        return offsets


def _invert(matrices: Floats, scale: Floats, is_fixed: Bools) -> tuple[Floats, Floats]:
    """Invert a stack of n x n matrices, in which the rows of fixed cuts count as those of the identity matrix.

    `scale` and `is_fixed` are matrices x n. Rows and columns are multiplied by `scale` first, so that the inverse does
    not depend on how strong the branches are. Returns the inverses, and for each the factor by which it magnifies
    errors, which is the infinity norm of the scaled inverse.
    """
    identity = np.eye(matrices.shape[1])
    scale = np.where(is_fixed, 1.0, scale)
    entry_scale = scale[:, :, None] * scale[:, None, :]
    both_free = ~(is_fixed[:, :, None] | is_fixed[:, None, :])
    scaled = np.where(both_free, matrices * entry_scale, identity)
    try:
        inverses = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        # One singular matrix fails the whole stack. Invert the others, and give it entries that count as too large.
        singular = np.linalg.slogdet(scaled)[0] == 0
        inverses = np.linalg.inv(np.where(singular[:, None, None], identity, scaled))
        inverses[singular] = 2 / ILL_CONDITIONED
    error_growth = np.abs(inverses).sum(axis=2).max(axis=1)
    inverses *= entry_scale
    if is_fixed.any():
        # The known offsets act on the free cuts: d_free = K[free, free]^-1 (mismatch - K[free, fixed] d_fixed).
        inverses -= inverses @ np.where(~is_fixed[:, :, None] & is_fixed[:, None, :], matrices, 0.0)
    return inverses, error_growth
