"""The kernel that screens any kind of case, one snapshot at a time. `kernel_runs.py` calls it.

By the compensation method, each case is a set of equivalent injections p into the intact grid. With the intact
susceptance matrix B, the flow on branch m after the outage is

    angles = B^-1 p
    flow(m) = base flow(m) + susceptance(m) x (angle difference across m) + added MW(m)

or 0 if the branch is out or dead. The added MW are 0 but for the few branches that have an end in the case's cut.

A *vector* is 16 consecutive cases in one snapshot, one per SIMD lane, and a *mask* is an integer with a bit per lane.
For each vector the kernel does a sparse forward substitution, and then a back substitution down the elimination tree
(`back_substitution.py`). That checks each monitored branch as soon as both of its angles are known. It skips each
subtree without injections in which provably no branch is overloaded, has a new running maximum, or raises a case's
highest loading (`subtree_bounds.py`). So the results do not depend on what is skipped.

A vector is solved in one of three passes:

NEARBY_PASS
    Skips every subtree without injections, and so sees only the branches near the outages. It raises their running
    maxima in MW, and enters nothing else. Run beforehand, it lets the normal pass skip far more.
NORMAL_PASS
    Finds all violations and all maxima of the branches. To skip more, it assumes that each case reaches an *expected
    loading* somewhere, so that lower loadings cannot be its highest.
REPEAT_PASS
    Follows a normal pass in which some case stayed below the expected loading. It solves the same vector without that
    assumption, and raises only the cases' highest loadings, so that no violation is counted twice.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import (
    LANES,
    absolute,
    aligned,
    broadcast,
    fma,
    greater,
    lane_max,
    load,
    masked,
    maximum,
    minimum,
    store,
)
from ..network.factorization import LUFactors
from ..network.solver import Injections, Workspace, forward_substitution, touch
from ..network.system import DCSystem
from ..outages.columns import CaseColumns
from .back_substitution import (
    CHECKS_END,
    LAST_STEP,
    STACK_OFFSET,
    SUBTREE,
    TERMS_END,
    BackSubstitutionPlan,
    UInts,
    boundary_spread,
)
from .subtree_bounds import (
    BASE_LOADING,
    SLOPE,
    THRESHOLD,
    LoadingBounds,
    lanes_needing_subtree,
    loading_threshold,
    start_snapshot,
    update_subtree_bounds,
)
from .tally import Tally, enter_flows_of_cases

NEARBY_PASS = 0
NORMAL_PASS = 1
REPEAT_PASS = 2

# Updating the subtree bounds goes through all branches, so it is done only now and then. Running maxima rise fastest
# at first, so in each snapshot it is done before the vectors 0, 1 and 8, and from there before every 32nd.
_INITIAL_UPDATES = 2
_FIRST_PERIODIC_UPDATE = 8
_UPDATE_PERIOD = 32


class CasesToScreen(NamedTuple):
    """Consecutive cases of a block, and how to screen them."""

    columns: CaseColumns  # one column per case: its equivalent injections, its added MW and the branches that go out
    first_case: int  # the block's number for the case in column 0
    is_valid: Floats  # per column, padded to whole vectors: 1 to screen it, 0 to ignore it
    first_pass: int  # NEARBY_PASS or NORMAL_PASS
    expected_loading: Floats  # per snapshot, in percent: what the normal pass assumes each case to reach


class FlowCorrections(NamedTuple):
    """The branches whose flow, in some lane of the present vector, is not what the angles alone give."""

    slot: UInts  # per branch: its row in the two arrays below, or 0 if it needs no correction
    added_mw: Floats  # slots x LANES
    in_service: Floats  # slots x LANES: 0 where the branch is out or dead, else 1


class Scratch(NamedTuple):
    """One thread's working memory. It carries the bounds over from one call of the kernel to the next."""

    solver: Workspace  # the result of the forward substitution, and which matrix rows it has reached
    stack: Floats  # depth x LANES: the angles in rad of the present matrix row and its ancestors
    bounds: LoadingBounds
    corrections: FlowCorrections

    @staticmethod
    def allocate(system: DCSystem, plan: BackSubstitutionPlan) -> "Scratch":
        n_branches = system.grid.n_branches
        return Scratch(
            solver=Workspace.of(system.factor),
            stack=aligned(plan.stack_depth),
            bounds=LoadingBounds.allocate(plan),
            corrections=FlowCorrections(
                slot=np.zeros(n_branches, dtype=np.uint32),
                added_mw=np.empty((n_branches + 1, LANES)),
                in_service=np.empty((n_branches + 1, LANES)),
            ),
        )


class _Vector(NamedTuple):
    """The 16 cases that are being solved."""

    first_case: int  # the block's number for the case in lane 0
    snapshot: int
    valid_lanes: int  # a mask
    current_pass: int
    assumed_loading: float  # percent that each case is taken to reach; -1 to assume nothing


@kernel
def screen_vectors(
    factor: LUFactors,
    plan: BackSubstitutionPlan,
    cases: CasesToScreen,
    tally: Tally,
    scratch: Scratch,
    position: int,
    stop: int,
) -> int:
    """Screen the vectors from `position` up to `stop`, and enter their flows into `tally`.

    Positions count all vectors of the first snapshot, then those of the second, and so on. Returns the position at
    which to resume. That is before `stop` if the violation buffer has to be drained first.
    """
    buffer = tally.buffer
    vectors_per_snapshot = len(cases.is_valid) // LANES
    max_violations_per_vector = LANES * len(plan.branch)
    current_pass = cases.first_pass
    while position < stop:
        if current_pass != REPEAT_PASS and buffer.size[0] + max_violations_per_vector > len(buffer.flow):
            break
        snapshot, number = divmod(position, vectors_per_snapshot)
        if number == 0:
            start_snapshot(scratch.bounds.checks, plan, tally.rows, tally.maxima.max_flow_mw, snapshot)
        update_is_due = number < _INITIAL_UPDATES or number % _UPDATE_PERIOD == _FIRST_PERIODIC_UPDATE
        if update_is_due and current_pass != NEARBY_PASS:
            update_subtree_bounds(scratch.bounds, plan)

        first_column = number * LANES
        first_case = cases.first_case + first_column
        valid_lanes = greater(load(cases.is_valid, first_column), broadcast(0.0))
        assumed_loading = cases.expected_loading[snapshot] if current_pass == NORMAL_PASS else -1.0
        if valid_lanes:
            vector = _Vector(first_case, snapshot, valid_lanes, current_pass, assumed_loading)
            _substitute_forward(factor, cases.columns, first_column, snapshot, scratch.solver)
            _collect_corrections(cases.columns, first_column, snapshot, scratch.corrections)
            _substitute_back(factor.inverse_pivot, plan, vector, tally, scratch)

        lanes_below_assumed = greater(broadcast(assumed_loading), load(tally.maxima.case_loading, first_case))
        if current_pass == NORMAL_PASS and lanes_below_assumed & valid_lanes:
            current_pass = REPEAT_PASS
        else:
            current_pass = cases.first_pass
            position += 1
    return position


@inlined
def _substitute_forward(
    factor: LUFactors, columns: CaseColumns, first_column: int, snapshot: int, solver: Workspace
) -> None:
    """Leave L^-1 p in `solver.angles` for 16 columns, and mark the matrix rows that it reaches in `solver.touched`."""
    # Where participating units make up for lost power, their MW are part of p too.
    shares = columns.shares
    if len(shares.row_of_case):
        for lane in range(min(LANES, len(columns.first_injection) - 1 - first_column)):
            share_row = shares.row_of_case[first_column + lane]
            if share_row < 0:
                continue
            for participant in range(len(shares.matrix_row)):
                matrix_row = factor.row_permutation[shares.matrix_row[participant]]
                touch(solver, matrix_row)
                # The reference row is never marked as touched, so the product keeps it at 0.
                mw = shares.mw[snapshot, share_row, participant] * solver.touched[matrix_row]
                solver.angles[matrix_row, lane] += mw
    forward_substitution(
        factor,
        Injections(columns.first_injection, columns.injection_row, columns.injection_mw[snapshot]),
        first_column,
        solver,
    )


@subroutine
def _collect_corrections(columns: CaseColumns, first_column: int, snapshot: int, corrections: FlowCorrections) -> None:
    """Fill `corrections` for 16 columns."""
    for branch in range(len(corrections.slot)):
        corrections.slot[branch] = 0
    n_slots = np.int64(0)
    for column in range(first_column, min(first_column + LANES, len(columns.first_injection) - 1)):
        lane = column - first_column
        for entry in range(columns.first_offset[column], columns.first_offset[column + 1]):
            branch = columns.offset_branch[entry]
            n_slots = _ensure_slot(corrections, branch, n_slots)
            corrections.added_mw[corrections.slot[branch], lane] += columns.offset_mw[snapshot, entry]
        for entry in range(columns.first_range[column], columns.first_range[column + 1]):
            # A branch that keeps some of its circuits needs no correction: they are loaded as all of them would be.
            if columns.staying[entry] != 0:
                continue
            for index in range(columns.range_start[entry], columns.range_stop[entry]):
                branch = columns.out_branches[index]
                n_slots = _ensure_slot(corrections, branch, n_slots)
                corrections.in_service[corrections.slot[branch], lane] = 0.0


@inlined
def _ensure_slot(corrections: FlowCorrections, branch: int, n_slots: np.int64) -> np.int64:
    """Give the branch a slot that corrects nothing, unless it has one. Returns the number of slots in use."""
    if not corrections.slot[branch]:
        n_slots += 1
        corrections.slot[branch] = n_slots
        store(corrections.added_mw, n_slots * LANES, broadcast(0.0))
        store(corrections.in_service, n_slots * LANES, broadcast(1.0))
    return n_slots


@subroutine
def _substitute_back(
    inverse_pivot: Floats, plan: BackSubstitutionPlan, vector: _Vector, tally: Tally, scratch: Scratch
) -> None:
    """Compute the angles from the reference row down, and enter each branch flow that can change a result.

    A *step* of the plan computes one matrix row's angle from its *terms*. Its *checks* are the monitored branches whose
    two angles are then known.
    """
    steps = plan.steps
    stack = scratch.stack
    solver = scratch.solver
    checks = scratch.bounds.checks
    reference_row = len(solver.angles) - 1
    # An invalid lane gets a highest loading of inf, which no branch can raise.
    inf_if_invalid = masked(~vector.valid_lanes, broadcast(np.inf))
    case_loading = load(tally.maxima.case_loading, vector.first_case) + inf_if_invalid

    # With a plain 0, Numba would compile the functions that get these counters a second time, for that constant.
    step = np.int64(0)
    term = np.int64(0)
    check = np.int64(0)
    while step <= reference_row:
        matrix_row = reference_row - step
        subtree = steps[step, SUBTREE]
        angle = broadcast(0.0)
        if solver.touched[matrix_row]:
            solver.touched[matrix_row] = 0
            angle = load(solver.angles, matrix_row * LANES) * broadcast(inverse_pivot[matrix_row])
        elif subtree:
            # The forward substitution has not reached this root, so nothing is injected into its subtree.
            skip = vector.current_pass == NEARBY_PASS
            if not skip:
                spread = boundary_spread(plan, stack, subtree, term, steps[step, TERMS_END])
                reached_loading = maximum(case_loading, broadcast(vector.assumed_loading))
                skip = not lanes_needing_subtree(scratch.bounds, subtree, spread, reached_loading) & vector.valid_lanes
            if skip:
                last_step = plan.subtrees[subtree, LAST_STEP]
                term = steps[last_step, TERMS_END]
                check = steps[last_step, CHECKS_END]
                step = last_step + 1
                continue

        while term < steps[step, TERMS_END]:
            angle = fma(broadcast(plan.term_coefficient[term]), load(stack, plan.term_offset[term]), angle)
            term += 1
        store(stack, steps[step, STACK_OFFSET], angle)

        while check < steps[step, CHECKS_END]:
            difference = angle - load(stack, plan.far_offset[check])
            loading = absolute(fma(broadcast(checks[check, SLOPE]), difference, broadcast(checks[check, BASE_LOADING])))
            # A loading matters if it is above the branch's threshold, or above the case's highest so far. It does not
            # hold for a branch with a correction, so such a branch is always entered.
            lanes_that_matter = greater(loading, minimum(case_loading, broadcast(checks[check, THRESHOLD])))
            if lanes_that_matter | scratch.corrections.slot[plan.branch[check]]:
                checks[check, THRESHOLD] = _enter_branch(plan, vector, tally, scratch.corrections, check, difference)
                case_loading = load(tally.maxima.case_loading, vector.first_case) + inf_if_invalid
            check += 1
        step += 1


@inlined
def _enter_branch(
    plan: BackSubstitutionPlan,
    vector: _Vector,
    tally: Tally,
    corrections: FlowCorrections,
    check: np.int64,
    angle_difference: Floats,
) -> float:
    """Work out one branch's flows in MW, and enter what the pass is after. Returns its new threshold in percent."""
    rows = tally.rows
    maxima = tally.maxima
    snapshot = vector.snapshot
    row = plan.monitored_row[check]
    percent_per_mw = rows.percent_per_mw[row, snapshot]

    flows_mw = fma(broadcast(plan.mw_per_rad[check]), angle_difference, broadcast(rows.base_mw[row, snapshot]))
    carrying_lanes = vector.valid_lanes
    slot = corrections.slot[plan.branch[check]]
    if slot:
        flows_mw = flows_mw + load(corrections.added_mw, slot * LANES)
        carrying_lanes &= greater(load(corrections.in_service, slot * LANES), broadcast(0.0))
    flows_mw = masked(carrying_lanes, flows_mw)

    if vector.current_pass == NEARBY_PASS:
        maxima.max_flow_mw[row, snapshot] = max(maxima.max_flow_mw[row, snapshot], lane_max(absolute(flows_mw)))
    elif vector.current_pass == REPEAT_PASS:
        loadings = absolute(flows_mw) * broadcast(percent_per_mw)
        store(maxima.case_loading, vector.first_case, maximum(loadings, load(maxima.case_loading, vector.first_case)))
    else:
        enter_flows_of_cases(tally, vector.first_case, row, snapshot, flows_mw)
    return loading_threshold(maxima.max_flow_mw[row, snapshot], rows.threshold_mw[row, snapshot], percent_per_mw)
