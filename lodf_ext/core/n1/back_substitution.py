"""The plan by which `per_snapshot_kernel.py` runs a back substitution, and checks branches along the way.

The susceptance matrix is factorized as B = L D U. For injections p, forward substitution gives y = L^-1 p. Back
substitution then gives the angles, from the last matrix row to the first:

    angle(i) = y(i) / D(i) + sum over j > i of u(i, j) angle(j),    with u = -U off the diagonal

The plan lists that work in the order in which it is done:

- A *step* computes one angle. Step 0 is the reference row, whose angle is 0, and step s is matrix row reference - s.
- A *term* is one product u(i, j) angle(j).
- A *check* is one monitored branch. It belongs to the step of its *near* end, which is the end that is computed
  last. The angle at its *far* end is known by then.

Matrix rows are numbered in postorder of the elimination tree, and an angle is needed only by the row's descendants.
So the angles live on a stack with one slot per depth of that tree, which stays in the first-level cache however large
the grid is. A slot holds 16 angles, one per SIMD lane, and is addressed by its *offset*: depth x LANES.

**Gains.** The *boundary* of a subtree is the set of ancestors that the terms of its root refer to. If nothing is
injected into the subtree, the angle difference across each branch m that is checked in it is a fixed combination of
the boundary's angles and the reference angle:

    difference(m) = sum over k of c(m, k) angle(k)

The c(m, k) add up to zero, because raising all angles alike moves no power. Hence

    |difference(m)| <= gain(m) x spread
    gain(m) = 1/2 sum over k of |c(m, k)|,    spread = max angle(k) - min angle(k)

The plan holds these gains. `subtree_bounds.py` turns them into a test of whether a subtree can be skipped.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel
from ..machine.simd import LANES, absolute, aligned, broadcast, fma, lane_sum, load, maximum, minimum, store
from ..network.factorization import LUFactors
from ..network.system import DCSystem

UInts = NDArray[np.uint32]

# The columns of `BackSubstitutionPlan.steps`. A step's terms and checks begin where those of the step before end.
STACK_OFFSET = 0  # where the step's angle is stored
TERMS_END = 1  # one past its last term
CHECKS_END = 2  # one past its last check
SUBTREE = 3  # the subtree of which it is the root, or 0 for none

# The columns of `BackSubstitutionPlan.subtrees`.
FIRST_STEP = 0  # the step of its root
LAST_STEP = 1  # inclusive
FIRST_GAIN = 2  # where the gains of its checks begin in `BackSubstitutionPlan.gain`
USES_REFERENCE = 3  # 1 if the reference angle has a part in its flows, and so counts in its spread
_SUBTREE_COLUMNS = 4

# With fewer matrix rows than this, no subtree is ever skipped.
_MIN_ROWS_FOR_SUBTREES = 32
# A smaller coefficient c of the reference angle is rounding noise.
_NEGLIGIBLE_COEFFICIENT = 1e-14
# The 1/2 in the gain, rounded up so that the bound also holds with rounding errors.
_HALF_ROUNDED_UP = 0.5000001
# Keeps every gain above 0, so that inf x gain is inf rather than NaN.
_MIN_GAIN = 1e-30


class BackSubstitutionPlan(NamedTuple):
    """The steps, terms, checks and subtrees for one factorization and one list of monitored branches."""

    steps: UInts  # steps x 4, with the columns named above
    term_offset: UInts  # per term: the stack offset of angle(j)
    term_coefficient: Floats  # per term: u(i, j)
    far_offset: UInts  # per check: the stack offset of the angle at the branch's far end
    branch: UInts  # per check
    monitored_row: Ints  # per check: its position among the monitored branches
    mw_per_rad: Floats  # per check: the susceptance, signed so that flow = mw_per_rad x (near angle - far angle)
    subtrees: Ints  # subtrees x 4, with the columns named above; subtree 0 stands for none
    gain: Floats  # for each subtree, for each check in it: rad across the branch per rad of spread
    stack_depth: int  # the number of slots that the stack needs

    @staticmethod
    def of(system: DCSystem, branches: Ints) -> "BackSubstitutionPlan":
        """Plan the back substitution of `system`, with a check for each of the `branches`."""
        upper = system.factor.upper
        reference_row = system.reference_row
        equations = system.flow_equations.take(branches)
        near_row = np.minimum(equations.from_row, equations.to_row)
        far_row = np.maximum(equations.from_row, equations.to_row)
        mw_per_rad = np.where(equations.from_row <= equations.to_row, equations.susceptance, -equations.susceptance)

        tree = _elimination_tree(system.factor, near_row, far_row)
        stack_offset = (tree.depth * LANES).astype(np.uint32)
        roots = _subtree_roots(tree)
        subtree_of_row = np.zeros(reference_row + 1, dtype=np.int64)
        subtree_of_row[roots] = 1 + np.arange(len(roots))

        # Steps run from the last matrix row to the first, so whatever is given per matrix row is reversed.
        steps = np.stack(
            [
                stack_offset[::-1],
                np.cumsum(np.append(tree.n_terms, 0)[::-1]),
                np.cumsum(np.bincount(near_row, minlength=reference_row + 1)[::-1]),
                subtree_of_row[::-1],
            ],
            axis=1,
        )
        # The monitored branches in the order of their steps: a stable argsort, by way of the key step x count + index.
        n_checks = len(branches)
        check_order = np.sort(n_checks * (reference_row - near_row) + np.arange(n_checks)) % max(n_checks, 1)

        first_step = reference_row - roots
        last_step = reference_row - tree.first_descendant[roots]
        n_gains = steps[last_step, CHECKS_END] - steps[first_step - 1, CHECKS_END]
        subtrees = np.zeros((len(roots) + 1, _SUBTREE_COLUMNS), dtype=np.int64)
        subtrees[1:, FIRST_STEP] = first_step
        subtrees[1:, LAST_STEP] = last_step
        subtrees[1:, FIRST_GAIN] = n_gains.cumsum() - n_gains

        plan = BackSubstitutionPlan(
            steps=steps.astype(np.uint32),
            # Reversing also puts each step's farthest ancestor first. The nearest one was stored only just before.
            term_offset=stack_offset[upper.indices[::-1]],
            term_coefficient=upper.value[::-1].copy(),
            far_offset=stack_offset[far_row[check_order]],
            branch=branches[check_order].astype(np.uint32),
            monitored_row=check_order,
            mw_per_rad=mw_per_rad[check_order],
            subtrees=subtrees,
            gain=np.zeros(n_gains.sum()),
            stack_depth=int(tree.depth.max()) + 1,
        )
        if len(roots):
            _fill_gains(plan, aligned(plan.stack_depth), np.zeros(len(plan.gain)))
        return plan


class _EliminationTree(NamedTuple):
    """The elimination tree, per matrix row. Its root is the reference row."""

    parent: Ints
    depth: Ints  # also the row's slot on the stack
    first_descendant: Ints  # the subtree of row i consists of the rows from this one up to i
    n_terms: UInts  # the entries of U in the row, off the diagonal; the reference row is left out


def _elimination_tree(factor: LUFactors, near_row: Ints, far_row: Ints) -> _EliminationTree:
    """Read the tree off U. `near_row` and `far_row` are the matrix rows of the monitored branches' ends.

    The stack works only if each term and each far end is an ancestor of the row that needs it. Pivoting, or an entry of
    the factor that has cancelled to zero, can break that. Each row then gets a slot of its own, and no descendants.
    """
    upper = factor.upper
    n_terms = np.diff(upper.indptr)
    reference_row = len(n_terms)
    parent = np.full(reference_row + 1, reference_row)
    depth = np.zeros(reference_row + 1, dtype=np.int64)
    first_descendant = np.arange(reference_row + 1)
    _measure_tree(upper.indptr, upper.indices, parent, depth, first_descendant)

    row_of_term = np.arange(reference_row).repeat(n_terms)
    far_ends_are_ancestors = (first_descendant[far_row] <= near_row).all()
    terms_are_ancestors = (first_descendant[upper.indices] <= row_of_term).all()
    if not (factor.symmetric and far_ends_are_ancestors and terms_are_ancestors):
        depth = np.arange(reference_row + 1)
        first_descendant = depth
    return _EliminationTree(parent=parent, depth=depth, first_descendant=first_descendant, n_terms=n_terms)


@kernel
def _measure_tree(indptr: UInts, indices: UInts, parent: Ints, depth: Ints, first_descendant: Ints) -> None:
    """Fill the last three arrays from the CSR pattern of U. They start as the reference row, 0 and the row itself."""
    reference_row = len(depth) - 1
    for row in range(reference_row - 1, -1, -1):
        if indptr[row] < indptr[row + 1]:
            parent[row] = indices[indptr[row]]
        depth[row] = depth[parent[row]] + 1
    # In postorder, a row's descendants are the deeper rows just before it. Go back over them a subtree at a time.
    for row in range(1, reference_row + 1):
        while first_descendant[row] > 0 and depth[first_descendant[row] - 1] > depth[row]:
            first_descendant[row] = first_descendant[first_descendant[row] - 1]


def _subtree_roots(tree: _EliminationTree) -> Ints:
    """Choose the subtrees that may be skipped: the largest ones of up to 4, 16, 64, ... rows. They nest."""
    reference_row = len(tree.parent) - 1
    size = np.arange(reference_row + 1) - tree.first_descendant + 1
    size_class = (np.frexp(size - 1)[1] + 1) // 2  # ceil(log4(size))
    is_largest_of_class = (size > 1) & (size_class < size_class[tree.parent])
    return np.flatnonzero(is_largest_of_class & (reference_row >= _MIN_ROWS_FOR_SUBTREES))


@kernel
def _fill_gains(plan: BackSubstitutionPlan, stack: Floats, coefficient_sum: Floats) -> None:
    """Fill `plan.gain`, and the column USES_REFERENCE of `plan.subtrees`.

    Each boundary angle k is set to 1 rad in a lane of its own. Back substitution through the subtree then leaves
    c(m, k) in that lane. `coefficient_sum` is scratch memory, shaped like the gains and zero at first.
    """
    steps = plan.steps
    subtrees = plan.subtrees
    gain = plan.gain
    for subtree in range(1, len(subtrees)):
        root_step = subtrees[subtree, FIRST_STEP]
        last_step = subtrees[subtree, LAST_STEP]
        boundary_begin = np.int64(steps[root_step - 1, TERMS_END])
        boundary_end = np.int64(steps[root_step, TERMS_END])
        check_to_gain = subtrees[subtree, FIRST_GAIN] - np.int64(steps[root_step - 1, CHECKS_END])

        # If an entry of the factor has cancelled, the boundary may be incomplete. So all ancestors but the reference
        # row start as NaN, and a gain that depends on one outside the boundary comes out as NaN.
        for offset in range(0, steps[root_step, STACK_OFFSET], LANES):
            store(stack, offset, broadcast(np.nan if offset else 0.0))

        # 16 boundary angles at a time, and at least once.
        for first_raised in range(boundary_begin, max(boundary_end, boundary_begin + 1), LANES):
            for term in range(boundary_begin, boundary_end):
                store(stack, plan.term_offset[term], broadcast(0.0))
                if first_raised <= term < first_raised + LANES:
                    stack[plan.term_offset[term] // LANES, term - first_raised] = 1.0
            for step in range(root_step, last_step + 1):
                angle = broadcast(0.0)
                for entry in range(steps[step - 1, TERMS_END], steps[step, TERMS_END]):
                    angle = fma(broadcast(plan.term_coefficient[entry]), load(stack, plan.term_offset[entry]), angle)
                store(stack, steps[step, STACK_OFFSET], angle)
                for check in range(steps[step - 1, CHECKS_END], steps[step, CHECKS_END]):
                    coefficients = angle - load(stack, plan.far_offset[check])
                    gain[check_to_gain + check] += lane_sum(absolute(coefficients))
                    coefficient_sum[check_to_gain + check] += lane_sum(coefficients)

        # All coefficients add up to zero, so that of the reference angle is minus the sum of the others.
        for check in range(steps[root_step - 1, CHECKS_END], steps[last_step, CHECKS_END]):
            reference_part = abs(coefficient_sum[check_to_gain + check])
            subtrees[subtree, USES_REFERENCE] |= reference_part > _NEGLIGIBLE_COEFFICIENT
            half_sum = _HALF_ROUNDED_UP * (gain[check_to_gain + check] + reference_part) + _MIN_GAIN
            gain[check_to_gain + check] = half_sum if half_sum < np.inf else np.inf  # NaN becomes inf: no bound


@inlined
def boundary_spread(
    plan: BackSubstitutionPlan, stack: Floats, subtree: int, first_term: np.int64, terms_end: int
) -> Floats:
    """Return, per lane, the spread in rad of the angles at a subtree's boundary. The terms are those of its root."""
    starts_at_reference = plan.subtrees[subtree, USES_REFERENCE] or first_term == terms_end
    lowest = load(stack, 0 if starts_at_reference else plan.term_offset[first_term])  # offset 0 is the reference row
    highest = lowest
    for term in range(first_term, terms_end):
        angle = load(stack, plan.term_offset[term])
        lowest = minimum(lowest, angle)
        highest = maximum(highest, angle)
    return highest - lowest
