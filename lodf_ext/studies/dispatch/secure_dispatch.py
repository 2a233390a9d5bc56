"""Secure dispatch: optimise, screen, add the violated limits, and optimise again."""

import time
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...adapters.optimiser import Solution
from ...adapters.parts import name_of, some
from ...core.arrays import Floats, Ints, first_of_each, floats
from ...core.outages.cases import INTACT
from ...core.screening.limits import TOLERANCE_MW
from ...core.screening.violations import Violations, WorstViolations
from ...errors import InputError, UnsupportedError, logger
from ...inputs.contingencies import BASE, read_cases
from ...inputs.model import Prepared, model_of
from ...inputs.operation import Operation
from ...results.summary import Report, counted
from ...results.tables import MAX_VIOLATIONS, violation_table
from .constraint_set import Constraints, ConstraintSet

# A solver meets its rows only to its own tolerance. This many MW beyond an added row count as met.
_SOLVER_SLACK_MW = 1e-4
_SOLVED = ("optimal", "overloaded")


@dataclass(frozen=True, repr=False, eq=False)
class DispatchResult(Report):
    """What `secure_dispatch` found.

    Attributes
    ----------
    status
        "optimal", or "overloaded" where soft limits are exceeded. After "infeasible",
        "round_limit", "time_limit" or "failed", no dispatch is written and `message` says why.
    objective, security_cost
        The cost, and how much of it the contingencies add. NaN without a dispatch.
    rounds
        Per solve: `objective`, `violations`, `rows_added` and `seconds`.
    binding
        The added limits that the dispatch reaches, with their `shadow_price`.
    violations
        The overloads that remain, or those that an infeasible problem cannot avoid.
    skipped
        The contingencies that were not secured, with the `reason`.
    """

    status: str
    message: str
    objective: float
    security_cost: float
    rounds: pd.DataFrame
    binding: pd.DataFrame
    violations: pd.DataFrame
    skipped: pd.DataFrame

    @property
    def secure(self) -> bool:
        """Was a dispatch found that overloads nothing under the contingencies that were not skipped?"""
        return self.status == "optimal"

    def _sentences(self) -> list[str]:
        effort = (
            f"{counted(len(self.rounds), 'round')} and {counted(int(self.rounds['rows_added'].sum()), 'added row')}"
        )
        lines = [f"{self.status.replace('_', ' ').capitalize()} after {effort}. {self.message}".strip()]
        if self.status in _SOLVED:
            lines.append(f"Objective {self.objective:,.2f}, of which security costs {self.security_cost:,.2f}.")
        if len(self.skipped):
            lines.append(f"Not secured: {counted(len(self.skipped), 'contingency', 'contingencies')}; see .skipped.")
        return lines

    def _highlights(self) -> pd.DataFrame:
        return self.binding.drop(columns="outages") if self.secure else self.violations


def secure_dispatch(
    net: Any,
    contingencies: Any = None,
    monitored: Any = None,
    *,
    emergency: Any = 1.0,
    penalty: float | None = None,
    snapshots: Any = None,
    single_circuit: bool = False,
    max_rounds: int = 100,
    time_limit: float | None = None,
    attach: bool = True,
    **options: Any,
) -> DispatchResult:
    """The least-cost dispatch that overloads nothing, also after any of the contingencies.

    The dispatch lands where the host's own optimiser puts it. `contingencies`, `emergency`,
    `snapshots` and `single_circuit` are as in `screen`.

    Parameters
    ----------
    monitored
        The branches and interfaces that are held to their limits after an outage.
    penalty
        Makes the added limits soft, at this cost per MW of each branch's worst overload (per hour in PyPSA).
    max_rounds, time_limit
        Give up after this many solves, or seconds.
    attach
        Also put the tables on the network. The dispatch is written either way.
    options
        `solver_options`; for PyPSA also any other argument of `n.optimize`.
    """
    for name, value in (("penalty", penalty), ("time_limit", time_limit)):
        if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
            raise InputError(f"{name} must be a positive number or None, not {value!r}.")
    if not (isinstance(max_rounds, Integral) and max_rounds > 0):
        raise InputError(f"max_rounds must be a positive whole number, not {max_rounds!r}.")
    prepared = model_of(net)
    if prepared.host.reading.ignore_taps:
        raise UnsupportedError("The host's optimiser uses its taps. Call secure_dispatch without ignore_taps.")
    # A prepared model's network must not change, so a copy takes the dispatch.
    working = Prepared(prepared.host.frozen(), frozen=False) if prepared.frozen else prepared
    operation = Operation(working, "setpoints", snapshots=snapshots)
    listed = read_cases(working.host, contingencies, single_circuit=single_circuit)
    optimiser = working.host.optimiser(operation.times, options)
    for stage in operation.stages:
        operation.conditions(stage, stage.columns[:1])  # refuses a NaN set point
    security = ConstraintSet(operation, optimiser, listed, monitored, emergency)
    loop = _Loop(security, penalty, time_limit)
    try:
        security.build()
        result = loop.result(*loop.run(max_rounds))
    except BaseException:
        optimiser.abandon()
        raise
    if result.status in _SOLVED:
        optimiser.write_back()
    else:
        optimiser.abandon()
        logger.warning("secure_dispatch ended as %s, and wrote no dispatch. %s", result.status, result.message)
    if attach:
        working.host.attach_study(
            {name: getattr(result, name) for name in ("rounds", "binding", "violations", "skipped")}
        )
    return result


class _Round(NamedTuple):
    objective: float
    violations: int
    rows_added: int
    seconds: float


class _Loop:
    def __init__(self, security: ConstraintSet, penalty: float | None, seconds: float | None) -> None:
        self.security, self.optimiser, self.penalty = security, security.optimiser, penalty
        self.deadline = None if seconds is None else time.monotonic() + seconds
        self.rounds: list[_Round] = []
        self.unsecured = np.nan  # the optimum without contingencies
        self.overloads = Violations.empty()

    def _seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)

    def run(self, max_rounds: int) -> tuple[str, str]:
        """The status and the message."""
        while True:
            started = time.monotonic()
            solution = self.optimiser.solve(self._seconds_left())
            if solution.ending != "optimal":
                self.rounds.append(_Round(np.nan, 0, 0, time.monotonic() - started))
                return solution.ending, self._explain(solution)
            rows, count = self._screen(solution)
            last = len(self.rounds) + 1 == max_rounds or self._seconds_left() == 0
            added = 0 if last else self.security.add(rows, self.penalty)
            self.rounds.append(_Round(solution.objective, count, added, time.monotonic() - started))
            if not len(rows.case):
                return self._verdict()
            if last:
                remain = f"The last solution still has {counted(self._note_overloads(), 'violation')}."
                return "round_limit" if len(self.rounds) == max_rounds else "time_limit", remain

    def _verdict(self) -> tuple[str, str]:
        if objection := self.optimiser.objection():
            return "failed", objection
        excess = self._excess().data.max(initial=0.0)
        if excess <= (_SOLVER_SLACK_MW if self.penalty is None else TOLERANCE_MW):
            return "optimal", ""
        count = self._note_overloads()
        if self.penalty is None:
            return "failed", f"The solver exceeds its rows by {excess:.1e} MW. Tighten its feasibility tolerance."
        return "overloaded", f"Cheaper to pay for than to avoid: {counted(count, 'overload')}."

    def _note_overloads(self) -> int:
        nothing = sparse.csc_array(self.security.shape)
        found, counts = zip(
            *(self.security.violations(nothing, intact=intact) for intact in (True, False)), strict=True
        )
        self.overloads = Violations.joined(found)
        return sum(counts)

    def _excess(self) -> Any:
        """Sparse rows x columns: the largest MW by which the last solution exceeds an added row."""
        state, excess = self.security.state_of_added()
        worst = self._worst_of_each(state, excess)
        cells = state.row[worst], state.snapshot[worst]
        return sparse.csc_array((np.maximum(excess[worst], 0.0), cells), self.security.shape)

    def _worst_of_each(self, found: Violations, excess: Floats) -> Ints:
        """The entry with the largest excess for each row and snapshot."""
        order = np.argsort(-excess, kind="stable")
        return order[first_of_each(self.security.cell(found.row, found.snapshot)[order])]

    def _screen(self, solution: Solution) -> tuple[Constraints, int]:
        """The rows to add, and the number of violations that are not paid for. The intact grid is settled first."""
        security, paid = self.security, self._excess()
        found, count = security.violations(paid, intact=True)
        if np.isnan(self.unsecured) and security.is_added(Constraints.against(found)).all():
            self.unsecured = solution.objective
        if not np.isnan(self.unsecured):
            after, more = security.violations(paid, intact=False)
            found, count = Violations.joined([found, after]), count + more
        found = found.take(~security.is_added(Constraints.against(found)))
        # A branch's worst outage usually settles its others too.
        return Constraints.against(found.take(self._worst_of_each(found, np.abs(found.flow) - found.limit))), count

    def _explain(self, solution: Solution) -> str:
        security = self.security
        if solution.ending != "infeasible":
            return solution.message
        if not len(security.added.case):
            return f"No dispatch exists even without added limits. {solution.message}"
        # Once the intact grid has been settled, its limits are not at fault.
        soft = (security.added.case != INTACT) | np.isnan(self.unsecured)
        if self.optimiser.give_way(soft, self._seconds_left()).ending == "optimal":
            state, excess = security.state_of_added()
            self.overloads = state.take(excess > TOLERANCE_MW)
        table = self._table(_ranked(self.overloads)).head(50)
        names = [
            f"{name_of(row.element_type, row.element)} "
            + ("in the intact grid" if row.contingency == BASE else f"without {row.contingency}")
            for row in table.itertuples()
        ]
        return f"No dispatch meets these limits: {some(dict.fromkeys(names))}. Pass penalty= to make them soft."

    def _table(self, found: Violations) -> pd.DataFrame:
        security = self.security
        return violation_table(found, security.listed.names, security.watched.labels, security.operation.index)

    def _binding(self, state: Violations, excess: Floats, prices: Floats) -> pd.DataFrame:
        host, listed = self.security.operation.host, self.security.listed
        reached = np.flatnonzero(excess >= -_SOLVER_SLACK_MW)
        reached = reached[np.argsort(-prices[reached], kind="stable")]
        outages = [
            BASE if case == INTACT else "+".join(map(host.name, listed.members(case)))
            for case in state.case[reached].tolist()
        ]
        return self._table(state.take(reached)).assign(
            shadow_price=prices[reached], outages=pd.Series(outages, dtype=object)
        )

    def result(self, status: str, message: str) -> DispatchResult:
        security, solved = self.security, status in _SOLVED
        reasons = {case: reason for stage in security.obstacles for case, reason in stage.items()}
        reasons |= dict.fromkeys(np.flatnonzero(security.listed.idle).tolist(), "is out of service already")
        cases, objective = sorted(reasons), self.rounds[-1].objective if solved else np.nan
        state = (
            (*security.state_of_added(), self.optimiser.prices())
            if solved
            else (Violations.empty(), floats(), floats())
        )
        return DispatchResult(
            status=status,
            message=message,
            objective=objective,
            security_cost=objective - self.unsecured,
            rounds=pd.DataFrame(self.rounds, pd.RangeIndex(1, len(self.rounds) + 1, name="round")),
            binding=self._binding(*state),
            violations=self._table(_ranked(self.overloads)),
            skipped=pd.DataFrame(
                {"reason": [reasons[case] for case in cases]}, security.listed.names[cases], dtype=object
            ),
        )


def _ranked(found: Violations) -> Violations:
    worst = WorstViolations(MAX_VIOLATIONS)
    worst.add(found)
    return worst.ranked()
