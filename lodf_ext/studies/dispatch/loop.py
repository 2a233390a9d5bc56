"""Optimise, screen, add the violated limits, and optimise again."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...adapters.program import Solution
from ...core.arrays import Floats, Ints, first_of_each
from ...core.screening.limits import TOLERANCE_MW
from ...core.screening.violations import Violations
from ...results.summary import counted
from .constraint_set import Constraints, ConstraintSet
from .corrective import Corrective
from .headroom import Headroom, Needs
from .infeasibility import explain
from .problem import DispatchProblem
from .tables import Moves

# No solver's tolerance or rounding explains a row that is exceeded by more than this share of the largest power.
_MOST_ROUNDING = 1e-4


class Round(NamedTuple):
    objective: float
    violations: int
    rows_added: int
    seconds: float
    relaxed: bool


class _Unmet(NamedTuple):
    """What a solution leaves to do. Some of the rows may be in the problem already."""

    rows: Constraints
    excess: Floats
    needs: Needs
    violations: int

    def __bool__(self) -> bool:
        return bool(len(self.excess) + len(self.needs.mw))


class Loop:
    def __init__(
        self, problem: DispatchProblem, penalty: float | None, corrective: Floats | None, seconds: float | None
    ) -> None:
        self.problem, self.optimiser = problem, problem.optimiser
        self.deadline = None if seconds is None else time.monotonic() + seconds
        self.headroom = Headroom(problem)
        self.corrective = None
        if corrective is not None and corrective.any():
            self.corrective = Corrective(problem, self.headroom, corrective)
        self.security = ConstraintSet(problem, penalty, self.corrective)
        self.rounds: list[Round] = []
        self.unsecured = np.nan  # the optimum without contingencies
        self.overloads, self.moves = Violations.empty(), Moves.none()

    def _seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)

    def _expired(self) -> bool:
        return self._seconds_left() == 0

    def run(self, max_rounds: int, advance: Callable[[int], object]) -> tuple[str, str]:
        """The status and the message.

        Between two integer solves, the rows are settled on the relaxation, whose rounds are cheap and do not count.
        """
        relaxed, counts = False, {False: 0, True: 0}
        while True:
            started = time.monotonic()
            solution = self.optimiser.solve(self._seconds_left(), relaxed=relaxed)
            if solution.ending != "optimal":
                self.rounds.append(Round(np.nan, 0, 0, time.monotonic() - started, relaxed))
                return self._give_up(solution)
            self.problem.read_solution()
            counts[relaxed] += 1
            advance(1)
            try:
                unmet = self._screen(solution)
            except TimeoutError:
                self.rounds.append(Round(solution.objective, 0, 0, time.monotonic() - started, relaxed))
                return "time_limit", "The time ran out in the search for corrective moves."
            last = counts[False] == max_rounds or self._expired()
            added = 0 if last else self._add(unmet)
            self.rounds.append(Round(solution.objective, unmet.violations, added, time.monotonic() - started, relaxed))
            if not unmet and not relaxed:
                return self._status()
            if last:
                remain = f"The last solution still has {counted(self._note_overloads(None), 'violation')}."
                return "round_limit" if counts[False] == max_rounds else "time_limit", remain
            if not relaxed and (complaint := self._back_off_if_stalled(unmet, added)):
                return "failed", complaint
            settled = not np.isnan(self.unsecured)
            relaxed = self.optimiser.program.integer and settled and added > 0 and counts[True] < max_rounds

    def _give_up(self, solution: Solution) -> tuple[str, str]:
        if solution.ending == "infeasible_or_unbounded":
            return self._tell_unbounded_from_infeasible()
        if solution.ending != "infeasible":
            return solution.ending, solution.message
        settled = not np.isnan(self.unsecured)
        status, message, self.overloads = explain(self.security, self.headroom, settled, self._seconds_left())
        return status, message

    def _tell_unbounded_from_infeasible(self) -> tuple[str, str]:
        """Without its costs a problem cannot be unbounded."""
        program = self.optimiser.program
        program.clear_costs()
        program.add_variables(np.zeros(1), cost=1.0)  # linopy needs an objective
        solution = self.optimiser.solve(self._seconds_left())
        if solution.ending == "optimal":
            return "failed", "The problem is unbounded, not infeasible. Give each unit and each capacity a limit."
        if solution.ending in ("infeasible", "infeasible_or_unbounded"):
            return self._give_up(solution._replace(ending="infeasible"))
        return solution.ending, f"The problem is infeasible or unbounded. {solution.message}"

    def _status(self) -> tuple[str, str]:
        if objection := self.optimiser.objection():
            return "failed", objection
        paid = self._paid()
        if (self.corrective is None and not paid.nnz) or not (count := self._note_overloads(paid)):
            return "optimal", ""
        if not paid.nnz:
            return "failed", "No corrective moves were found for a dispatch that should have them."
        return "overloaded", f"Cheaper to pay for than to avoid: {counted(count, 'overload')}."

    def _note_overloads(self, paid: Any | None) -> int:
        """Those of the last solution. If it is final, what is `paid` for is known, and the moves are settled."""
        nothing = sparse.csc_array(self.problem.shape)
        intact, after = (self.problem.overloads(nothing, intact=intact) for intact in (True, False))
        left, count = Violations.empty(), 0
        if self.corrective is not None and paid is not None:
            self.moves, left = self.corrective.settle([findings for findings, _ in after], paid)
            after, count = [], len(left.case)
        self.overloads = Violations.joined([left, *(found for _, found in intact + after)])
        return count + sum(findings.violation_count for findings, _ in intact + after)

    def _paid(self) -> Any:
        """Sparse rows x columns: the MW of overload that the last solution pays the penalty for."""
        paid = self.security.paid()
        if not (paying := paid > TOLERANCE_MW / 10).any():
            return sparse.csc_array(self.problem.shape)
        state, excess = self.security.state_of_added()
        state, mw = state.take(paying), np.maximum(excess, paid)[paying]
        worst = _worst_of_each(self.problem.cell(state.row, state.snapshot), mw)
        return sparse.csc_array((mw[worst], (state.row[worst], state.snapshot[worst])), self.problem.shape)

    def _screen(self, solution: Solution) -> _Unmet:
        """The intact grid is settled first."""
        problem, security, paid = self.problem, self.security, self._paid()
        results = problem.overloads(paid, intact=True)
        found = Violations.joined([found for _, found in results])
        if np.isnan(self.unsecured) and security.is_added(Constraints.against(found)).all():
            self.unsecured = solution.objective
        settled = not np.isnan(self.unsecured)
        after = problem.overloads(paid, intact=False) if settled else []
        if self.corrective is None:
            results += after
        rows, excess = self._worst(Violations.joined([found for _, found in results]))
        count = sum(findings.violation_count for findings, _ in results)
        if self.corrective is not None and settled:
            stuck, short = self.corrective.search([findings for findings, _ in after], paid, security, self._expired)
            rows = Constraints._make(map(np.concatenate, zip(rows, stuck, strict=True)))
            excess, count = np.append(excess, short), count + len(short)
        needs = self.headroom.lacking() if settled else Needs.none()
        return _Unmet(rows, excess, needs, count + len(needs.mw))

    def _worst(self, found: Violations) -> tuple[Constraints, Floats]:
        """A branch's worst outage usually settles its others too. A lost unit, though, only answers for itself."""
        rows, excess = Constraints.against(found), np.abs(found.flow) - found.limit
        chosen, known = np.zeros(len(excess), dtype=bool), self.security.is_added(rows)
        new = np.flatnonzero(~known)
        lossy = new[np.isin(found.case[new], np.concatenate(self.problem.lossy))]
        for among, owner in ((new, found.row), (lossy, found.case)):
            chosen[among[_worst_of_each(self.problem.cell(owner[among], found.snapshot[among]), excess[among])]] = True
        order = np.flatnonzero(chosen | known)
        order = order[np.argsort(-excess[order], kind="stable")]
        return rows.take(order), excess[order]

    def _add(self, unmet: _Unmet) -> int:
        new_needs = unmet.needs.take(~np.isin(self.headroom.keys(unmet.needs), self.headroom.rows.keys))
        return self.security.add(unmet.rows.take(~self.security.is_added(unmet.rows))) + self.headroom.add(new_needs)

    def _back_off_if_stalled(self, unmet: _Unmet, added: int) -> str:
        """With nothing new to add, the solver itself has exceeded its rows. Returns a complaint if that is by far."""
        if added:
            return ""
        excess = max(unmet.excess.max(initial=0.0), unmet.needs.mw.max(initial=0.0))
        margin = max(rows.margin.max(initial=0.0) for rows in (self.security.rows, self.headroom.rows))
        if max(excess, margin / 10) > _MOST_ROUNDING * np.abs(self.problem.base.power).max(initial=1.0):
            return f"The solver exceeds its rows by {excess:.1e} MW. Tighten its feasibility tolerance."
        self.security.rows.back_off(self.security.keys(unmet.rows), excess)
        self.headroom.rows.back_off(self.headroom.keys(unmet.needs), excess)
        return ""


def _worst_of_each(groups: Ints, excess: Floats) -> Ints:
    order = np.argsort(-excess, kind="stable")
    return order[first_of_each(groups[order])]
