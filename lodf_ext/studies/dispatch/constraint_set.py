"""Security constraints on a host's optimisation model: which are violated, and adding them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...adapters.optimiser import LinearRows, Optimiser
from ...core.arrays import Bools, Floats, Ints, floats, ints
from ...core.n1.driver import screen_outages
from ...core.network.grid import Conditions
from ...core.outages.cases import INTACT, Cases
from ...core.outages.constraint_rows import obstacles, outage_rows
from ...core.screening.limits import Limits
from ...core.screening.snapshots import Snapshots
from ...core.screening.violations import Violations
from ...inputs.contingencies import Contingencies
from ...inputs.monitored import read_monitored
from ...inputs.operation import Operation, Stage
from ...inputs.ratings import LimitRules
from ...results.tables import MAX_VIOLATIONS

# A capacity of zero is a limit too, but nothing can be divided by it.
_LEAST_MW = 1e-9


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
    """Every branch is held to its limit in the intact grid; the monitored ones after outages too."""

    def __init__(
        self, operation: Operation, optimiser: Optimiser, listed: Contingencies, monitored: Any, emergency: Any
    ) -> None:
        self.operation, self.optimiser, self.listed, host = operation, optimiser, listed, operation.host
        chosen = read_monitored(host, monitored, distinct=True)
        self.watched = (
            read_monitored(host, [..., *chosen.interfaces]) if chosen.interfaces else read_monitored(host, None)
        )
        self._unmonitored = ~np.isin(self.watched.monitors.branch, chosen.monitors.branch)
        self._rules = LimitRules(host, self.watched, None, emergency, operation.index)
        self.obstacles = [obstacles(stage.model.system, listed.cases) for stage in operation.stages]
        self.added = Constraints(ints(), ints(), ints(), ints())
        self._weights = [sparse.csr_array((0, host.grid.n_branches))]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.watched.labels), len(self.operation)

    def cell(self, row: Ints, column: Ints) -> Ints:
        return row * len(self.operation) + column

    def is_added(self, rows: Constraints) -> Bools:
        shape = len(self.listed.names) + 1, *self.shape, 2
        keys = [
            np.ravel_multi_index((r.case + 1, r.row, r.column, (r.sign > 0) * 1), shape) for r in (rows, self.added)
        ]
        return np.isin(keys[0], keys[1])

    def build(self) -> None:
        self.optimiser.build([(stage.columns, stage.model.system) for stage in self.operation.stages])

    def limits(self, columns: Ints) -> Limits:
        own = self.optimiser.ratings(columns)
        limits = self._rules.apply(own._replace(mw=np.maximum(own.mw, _LEAST_MW)), columns)
        limits.emergency[self._unmonitored] = np.inf
        return limits

    def violations(self, allowance: Any, *, intact: bool) -> tuple[Violations, int]:
        """The last solution's worst overloads, in the intact grid or after the cases, and the number of all.

        The sparse rows x columns `allowance` is added to the limits.
        """

        def read(columns: Ints) -> tuple[Conditions, Limits]:
            power, limits = np.zeros((len(self.operation.host.grid.unit_bus), len(columns))), self.limits(columns)
            if not intact:
                limits.normal[:] = np.inf
            (limits.normal if intact else limits.emergency)[:] += allowance[:, columns].toarray()
            return Conditions(power, self.optimiser.flows(columns)), limits

        cases, parts, count = Cases.of([]) if intact else self.listed.cases, [], 0
        for stage, reasons in zip(self.operation.stages, self.obstacles, strict=True):
            skipped = (
                np.zeros(0, dtype=bool)
                if intact
                else self.listed.idle | np.isin(np.arange(len(cases.branch)), list(reasons))
            )
            group = Snapshots(stage.model.system, stage.columns, read)
            findings, found = screen_outages(
                [group], cases, self.watched.monitors, skipped=skipped, margin=0.0, cap=MAX_VIOLATIONS
            )
            parts.append(found)
            count += findings.violation_count
        return Violations.joined(parts), count

    def _limits_of(self, rows: Constraints) -> tuple[Floats, Floats, Bools]:
        """Each row's rating and limit now, and whether the limit follows an extendable capacity."""
        columns, place = np.unique(rows.column, return_inverse=True)
        limits, cells, intact = self.limits(columns), (rows.row, place), rows.case == INTACT
        branch, cases = self.watched.monitors.branch[rows.row], self.listed.cases
        limit = np.where(intact, limits.normal[cells], limits.emergency[cells])
        if cases.remaining.any() or any(outage.remaining for outage in cases.groups.values()):
            for line in np.flatnonzero(~intact).tolist():
                limit[line] *= cases.outage(int(rows.case[line])).remaining.get(int(branch[line]), 1.0)
        given = ~np.isnan(self._rules.overlay(self._rules.emergency, columns, len(self.optimiser.extendable))[cells])
        return limits.rating[cells], limit, np.append(self.optimiser.extendable, False)[branch] & (intact | ~given)

    def add(self, rows: Constraints, penalty: float | None) -> int:
        """Returns how many rows had a limit, and so were added."""
        before = len(self.added.case)
        for stage in self.operation.stages:
            here = rows.take(np.isin(rows.column, stage.columns))
            if len(here.case) and (limited := np.isfinite(self._limits_of(here)[1])).any():
                self._add_in(stage, here.take(limited), penalty)
        return len(self.added.case) - before

    def _add_in(self, stage: Stage, rows: Constraints, penalty: float | None) -> None:
        rating, limit, follows = self._limits_of(rows)
        weights = outage_rows(stage.model.system, self.listed.cases, self.watched.monitors, rows.case, rows.row)
        signed = sparse.csr_array(sparse.diags_array(rows.sign * 1.0) @ weights)
        branch = np.where(follows, self.watched.monitors.branch[rows.row], -1)
        self.added = Constraints._make(map(np.concatenate, zip(self.added, rows, strict=True)))
        account = pd.factorize(self.cell(self.added.row, self.added.column))[0][-len(rows.case) :]
        self.optimiser.add(
            LinearRows(signed, rows.column, branch, follows * limit / rating, ~follows * limit, account), penalty
        )
        self._weights.append(weights)

    def state_of_added(self) -> tuple[Violations, Floats]:
        """The flow and limit of each added row in the last solution, and the MW beyond it in the row's direction."""
        rows = self.added
        if not len(rows.case):
            return Violations.empty(), np.zeros(0)
        columns, place = np.unique(rows.column, return_inverse=True)
        flows, terms = self.optimiser.flows(columns), sparse.vstack(self._weights, format="coo")
        after = floats(np.bincount(terms.row, terms.data * flows[terms.col, place[terms.row]], len(place)))
        rating, limit, _ = self._limits_of(rows)
        before = self.watched.monitors.read(flows)[rows.row, place]
        state = Violations(rows.case, rows.row, rows.column, before, after, limit, 100 * np.abs(after) / rating)
        return state, rows.sign * after - limit
