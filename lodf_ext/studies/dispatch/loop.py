"""Constraint generation: optimise, screen the solution, add the constraints that it violates, and optimise again.

The limits of the intact grid come first. The optimum that meets them is the cost without contingencies. Only then are
the contingencies screened.

With unit commitment, violated constraints are found on the LP relaxation first, which is much faster than solving the
MILP in each round. Those rounds do not count towards `max_rounds`.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Floats
from ...core.dispatch.corrective import CorrectiveMoves, CorrectiveRanges, Moves
from ...core.dispatch.flow_constraints import FlowConstraints, FlowLimits
from ...core.dispatch.headroom import Headroom, HeadroomShortfalls
from ...core.lp.program import Solution
from ...core.screening.violations import Violations
from ...results.summary import counted
from .infeasibility import explain_infeasibility
from .study import DispatchStudy

# No solver's tolerance or rounding explains a row that is exceeded by more than this share of the largest power.
_LARGEST_ROUNDING = 1e-4
# A row's margin doubles with each tightening, so it may grow to this multiple of the excess that caused it.
_MARGIN_PER_EXCESS = 10


class Round(NamedTuple):
    """A row of `DispatchResult.rounds`."""

    objective: float
    violations: int
    rows_added: int
    seconds: float
    relaxed: bool


class Outcome(NamedTuple):
    """The `status` and `message` of a `DispatchResult`."""

    status: str
    message: str = ""


class UnsecuredOptimum(NamedTuple):
    """The optimum without contingencies."""

    objective: float
    power: Floats  # units x snapshots


class _Violated(NamedTuple):
    """The constraints that a solution violates. Some of them may be in the model already."""

    limits: FlowLimits
    excess_mw: Floats  # per limit
    shortfalls: HeadroomShortfalls
    violation_count: int  # of all violations, also those whose constraint is not worth adding yet

    @property
    def is_empty(self) -> bool:
        return not len(self.excess_mw) and not len(self.shortfalls.mw)


class DispatchLoop:
    """Runs the rounds. Afterwards it holds the added constraints, the corrective moves and the remaining overloads."""

    def __init__(
        self, study: DispatchStudy, penalty: float | None, corrective: CorrectiveRanges | None, seconds: float | None
    ) -> None:
        self.study = study
        self._optimiser = study.optimiser
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._headroom = Headroom(study)
        self._corrective = None
        if corrective is not None and corrective.max_move.any():
            from ...adapters.highs import small_lp  # highspy is an optional package

            self._corrective = CorrectiveMoves(study, self._headroom, corrective, small_lp)
        move_effect = None if self._corrective is None else self._corrective.effect
        self.constraints = FlowConstraints(study, penalty, move_effect)
        self.rounds: list[Round] = []
        self.unsecured: UnsecuredOptimum | None = None  # None until the limits of the intact grid are met
        self.overloads = Violations.empty()
        self.moves = Moves.none()

    def _seconds_left(self) -> float | None:
        return None if self._deadline is None else max(self._deadline - time.monotonic(), 0.0)

    def _timed_out(self) -> bool:
        return self._seconds_left() == 0

    def run(self, max_rounds: int, advance: Callable[[int], object]) -> Outcome:
        """Solve until nothing is violated, or a limit on rounds or time is reached. `advance` counts the rounds."""
        relaxed = False
        full_rounds = 0
        relaxed_rounds = 0
        while True:
            started = time.monotonic()
            solution = self._optimiser.solve(self._seconds_left(), relaxed=relaxed)
            if solution.status != "optimal":
                self.rounds.append(Round(np.nan, 0, 0, time.monotonic() - started, relaxed))
                return self._outcome_without_solution(solution)
            self.study.read_solution()
            if relaxed:
                relaxed_rounds += 1
            else:
                full_rounds += 1
            advance(1)

            try:
                violated = self._screen(solution)
            except TimeoutError:
                self.rounds.append(Round(solution.objective, 0, 0, time.monotonic() - started, relaxed))
                return Outcome("time_limit", "The time ran out in the search for corrective moves.")
            is_last = full_rounds == max_rounds or self._timed_out()
            added = 0 if is_last else self._add(violated)
            seconds = time.monotonic() - started
            self.rounds.append(Round(solution.objective, violated.violation_count, added, seconds, relaxed))

            if violated.is_empty and not relaxed:
                return self._outcome_of_final_solution()
            if is_last:
                message = f"The last solution still has {counted(self._list_overloads(None), 'violation')}."
                return Outcome("round_limit" if full_rounds == max_rounds else "time_limit", message)
            if not relaxed and not added and (complaint := self._tighten_exceeded_rows(violated)):
                return Outcome("failed", complaint)
            can_relax = self._optimiser.program.integer and self.unsecured is not None
            relaxed = can_relax and added > 0 and relaxed_rounds < max_rounds

    def _screen(self, solution: Solution) -> _Violated:
        """Find the constraints that the last solution violates."""
        study = self.study
        constraints = self.constraints
        penalised_mw = constraints.penalised_overload_mw()
        screened = study.screen_solution(penalised_mw, intact=True)
        if self.unsecured is None:
            intact_violations = Violations.joined([part.violations for part in screened])
            if constraints.is_added(FlowLimits.violated_in(intact_violations)).all():
                self.unsecured = UnsecuredOptimum(solution.objective, study.base.power)

        after_outages = [] if self.unsecured is None else study.screen_solution(penalised_mw, intact=False)
        if self._corrective is None:
            screened += after_outages
        limits, excess_mw = constraints.worst_limits(Violations.joined([part.violations for part in screened]))
        count = sum(part.findings.violation_count for part in screened)
        if self.unsecured is None:
            return _Violated(limits, excess_mw, HeadroomShortfalls.none(), count)

        if self._corrective is not None:
            incurable, overload_mw = self._corrective.incurable_limits(
                after_outages, penalised_mw, constraints, self._timed_out
            )
            limits = FlowLimits.joined([limits, incurable])
            excess_mw = np.append(excess_mw, overload_mw)
            count += len(overload_mw)
        shortfalls = self._headroom.shortfalls()
        return _Violated(limits, excess_mw, shortfalls, count + len(shortfalls.mw))

    def _add(self, violated: _Violated) -> int:
        """Add the violated constraints that are not in the model yet, and return the number of new rows."""
        new_limits = violated.limits.take(~self.constraints.is_added(violated.limits))
        new_shortfalls = violated.shortfalls.take(~self._headroom.is_added(violated.shortfalls))
        return self.constraints.add(new_limits) + self._headroom.add(new_shortfalls)

    def _tighten_exceeded_rows(self, violated: _Violated) -> str:
        """For a solution that violates only rows that are in the model, by the solver's tolerance or rounding.

        Returns a complaint if the excess is too large for that, else "".
        """
        excess_mw = max(violated.excess_mw.max(initial=0.0), violated.shortfalls.mw.max(initial=0.0))
        margin_mw = max(rows.margin_mw.max(initial=0.0) for rows in (self.constraints.rows, self._headroom.rows))
        largest_power_mw = np.abs(self.study.base.power).max(initial=1.0)
        if max(excess_mw, margin_mw / _MARGIN_PER_EXCESS) > _LARGEST_ROUNDING * largest_power_mw:
            return f"The solver exceeds its rows by {excess_mw:.1e} MW. Tighten its feasibility tolerance."
        self.constraints.rows.tighten(self.constraints.keys(violated.limits), excess_mw)
        self._headroom.rows.tighten(self._headroom.keys(violated.shortfalls), excess_mw)
        return ""

    def _outcome_of_final_solution(self) -> Outcome:
        """For a solution that violates no constraint. It may still pay a penalty, or rely on corrective moves."""
        objection = self._optimiser.why_not_optimal()
        if objection:
            return Outcome("failed", objection)
        penalised_mw = self.constraints.penalised_overload_mw()
        if self._corrective is None and not penalised_mw.nnz:
            return Outcome("optimal")
        count = self._list_overloads(penalised_mw)
        if not count:
            return Outcome("optimal")
        if not penalised_mw.nnz:
            return Outcome("failed", "No corrective moves were found for a dispatch that should have them.")
        return Outcome("overloaded", f"Cheaper to pay for than to avoid: {counted(count, 'overload')}.")

    def _list_overloads(self, penalised_mw: Any | None) -> int:
        """Set `overloads` to those of the last solution, and return their number.

        For the final solution, `penalised_mw` is given. The corrective moves are then worked out, and count.
        """
        no_allowance = sparse.csc_array(self.study.shape)
        screened = self.study.screen_solution(no_allowance, intact=True)
        after_outages = self.study.screen_solution(no_allowance, intact=False)
        after_moves = Violations.empty()
        if self._corrective is not None and penalised_mw is not None:
            self.moves, after_moves = self._corrective.least_moves(after_outages, penalised_mw)
        else:
            screened += after_outages
        self.overloads = Violations.joined([after_moves, *(part.violations for part in screened)])
        return len(after_moves.case) + sum(part.findings.violation_count for part in screened)

    def _outcome_without_solution(self, solution: Solution) -> Outcome:
        if solution.status == "infeasible_or_unbounded":
            return self._tell_unbounded_from_infeasible()
        if solution.status != "infeasible":
            return Outcome(solution.status, solution.message)
        explanation = explain_infeasibility(
            self.study,
            self.constraints,
            self._headroom,
            intact_is_feasible=self.unsecured is not None,
            seconds=self._seconds_left(),
        )
        self.overloads = explanation.overloads
        return Outcome(explanation.status, explanation.message)

    def _tell_unbounded_from_infeasible(self) -> Outcome:
        """Solve again without the costs, since the problem cannot be unbounded then."""
        program = self._optimiser.program
        program.clear_costs()
        program.add_variables(np.zeros(1), cost=1.0)  # linopy needs an objective
        solution = self._optimiser.solve(self._seconds_left())
        if solution.status == "optimal":
            message = "The problem is unbounded, not infeasible. Give each unit and each capacity a limit."
            return Outcome("failed", message)
        if solution.status in ("infeasible", "infeasible_or_unbounded"):
            return self._outcome_without_solution(solution._replace(status="infeasible"))
        return Outcome(solution.status, f"The problem is infeasible or unbounded. {solution.message}")
