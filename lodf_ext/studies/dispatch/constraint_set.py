"""Limits on flows, as rows of a host's optimisation model."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...adapters.program import Affine, one_each
from ...core.arrays import Bools, Floats, Ints, floats, ints
from ...core.outages.cases import INTACT
from ...core.outages.constraint_rows import LinearFlows, outage_rows
from ...core.screening.violations import Violations
from .added_rows import AddedRows
from .problem import DispatchProblem

if TYPE_CHECKING:
    from .corrective import Corrective


class Constraints(NamedTuple):
    """sign x (flow on `row` after `case`, in snapshot `column`) <= its limit."""

    case: Ints
    row: Ints
    column: Ints
    sign: Ints

    @staticmethod
    def against(found: Violations) -> "Constraints":
        return Constraints(found.case, found.row, found.snapshot, np.where(found.flow > 0, 1, -1))

    def take(self, which: Ints | Bools) -> "Constraints":
        return Constraints._make(values[which] for values in self)


class ConstraintSet:
    """With a `penalty`, each branch and snapshot has an account that pays that much per MW of its worst overload."""

    def __init__(
        self, problem: DispatchProblem, penalty: float | None = None, corrective: "Corrective | None" = None
    ) -> None:
        self.problem, self._penalty, self._corrective = problem, penalty, corrective
        self.added, self.rows = Constraints(ints(), ints(), ints(), ints()), AddedRows(problem.optimiser)
        self._parts: list[tuple[LinearFlows, Affine, Ints]] = []  # the flow before any moves, their effect, the column
        self._accounts = self._account_of = ints()  # their variables, and each row's

    def keys(self, rows: Constraints) -> Ints:
        shape = len(self.problem.listed.names) + 1, *self.problem.shape, 2
        return ints(np.ravel_multi_index((rows.case + 1, rows.row, rows.column, (rows.sign > 0) * 1), shape))

    def is_added(self, rows: Constraints) -> Bools:
        return np.isin(self.keys(rows), self.rows.keys)

    def _limits_of(self, rows: Constraints) -> tuple[Floats, Floats, Ints]:
        """Each row's rating and limit now, and the variable of the capacity that the limit follows, else -1."""
        problem, (columns, place) = self.problem, np.unique(rows.column, return_inverse=True)
        limits, cells, intact = problem.limits(columns), (rows.row, place), rows.case == INTACT
        limit = np.where(intact, limits.normal[cells], limits.emergency[cells]) * problem.remaining(rows.case, rows.row)
        capacity = problem.optimiser.capacity
        given = ~np.isnan(problem.rules.overlay(problem.rules.emergency, columns, len(capacity))[cells])
        follows = np.where(intact | ~given, np.append(capacity, -1)[problem.monitored_rows.rated[rows.row]], -1)
        return limits.rating[cells], limit, follows

    def add(self, rows: Constraints) -> int:
        """Returns how many rows had a limit, and so were added."""
        before = len(self.rows)
        for number, topology in enumerate(self.problem.operation.topologies):
            here = rows.take(np.isin(rows.column, topology.columns))
            if len(here.case) and (limited := np.isfinite(self._limits_of(here)[1])).any():
                self._add_in(number, here.take(limited))
        return len(self.rows) - before

    def _add_in(self, topology: int, rows: Constraints) -> None:
        problem, (rating, limit, capacity) = self.problem, self._limits_of(rows)
        system, sharing = problem.operation.topologies[topology].model.system, problem.sharing(rows.column)
        weights = outage_rows(
            system, problem.listed.cases, problem.monitored_rows.monitors, rows.case, rows.row, sharing
        )
        moves = Affine.of(np.full(len(limit), -1))
        if self._corrective is not None:
            moves = self._corrective.effect(topology, rows.case, rows.row, rows.column)
        self.added = Constraints._make(map(np.concatenate, zip(self.added, rows, strict=True)))
        self._parts.append((weights, moves, rows.column))
        allowed = Affine(one_each(capacity, limit / rating), np.where(capacity < 0, limit, 0.0))
        if self._penalty is not None:
            allowed = allowed.plus(Affine.of(self._open_accounts(rows, self._penalty)))
        rest = moves._replace(constant=weights.constant).times(rows.sign).plus(allowed.times(-1))
        signs = sparse.diags_array(rows.sign * 1.0, format="csr")
        self.rows.add(self.keys(rows), signs @ weights.flows, signs @ weights.power, rows.column, rest)

    def _open_accounts(self, rows: Constraints, penalty: float) -> Ints:
        """Each new row's account."""
        optimiser = self.problem.optimiser
        account, cells = pd.factorize(self.problem.cell(self.added.row, self.added.column))
        hours = optimiser.hours[cells[len(self._accounts) :] % len(optimiser.hours)]
        opened = optimiser.program.add_variables(np.zeros(len(hours)), cost=penalty * hours)
        self._accounts = np.append(self._accounts, opened)
        self._account_of = self._accounts[account]
        return self._account_of[-len(rows.case) :]

    def paid(self) -> Floats:
        """Per row: the MW of overload that its account pays for in the last solution."""
        if self._penalty is None:
            return np.zeros(len(self.rows))
        return self.problem.optimiser.program.values()[self._account_of]

    def state_of_added(self) -> tuple[Violations, Floats]:
        """The flow and limit of each added row in the last solution, and the MW beyond it in the row's direction."""
        rows, problem = self.added, self.problem
        if not len(rows.case):
            return Violations.empty(), floats()
        values = problem.optimiser.program.values()
        after = np.concatenate([w.at(problem.base, column) + moves.at(values) for w, moves, column in self._parts])
        rating, limit, _ = self._limits_of(rows)
        before = problem.read(problem.base)[rows.row, rows.column]
        state = Violations(rows.case, rows.row, rows.column, before, after, limit, 100 * np.abs(after) / rating)
        return state, rows.sign * after - limit
