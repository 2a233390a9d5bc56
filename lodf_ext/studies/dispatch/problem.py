"""What a dispatch has to withstand: the contingencies, the limits, and who makes up for lost power."""

from typing import Any

import numpy as np

from ...adapters.optimiser import Optimiser
from ...adapters.parts import Ratings
from ...core.arrays import Bools, Floats, Ints, ints
from ...core.n1.screen_outages import screen_outages
from ...core.network.grid import BaseCase, Conditions, Participation
from ...core.outages.cases import Cases
from ...core.outages.constraint_rows import SINGULAR, reasons_to_skip, without_limits
from ...core.outages.response import PostOutageState
from ...core.screening.findings import Findings
from ...core.screening.limits import Limits
from ...core.screening.snapshots import SnapshotGroup
from ...core.screening.violations import Violations
from ...inputs.contingencies import Contingencies
from ...inputs.monitored import read_monitored, warn_of_coupler_loops
from ...inputs.operation import OperatingStates, Topology
from ...inputs.ratings import LimitRules
from ...results.tables import MAX_VIOLATIONS

# A capacity of zero is a limit too, but nothing can be divided by it.
_LEAST_MW = 1e-9


class DispatchProblem:
    """Every branch is held to its limit in the intact grid; the monitored ones after outages too.

    Cases that lose power count only if they are `balanced`.
    """

    base: BaseCase  # of the last solution, in all columns

    def __init__(
        self,
        operation: OperatingStates,
        optimiser: Optimiser,
        listed: Contingencies,
        monitored: Any,
        ratings: Any,
        emergency: Any,
        *,
        balanced: bool = False,
    ) -> None:
        self.operation, self.optimiser, self.listed, host = operation, optimiser, listed, operation.host
        chosen = read_monitored(host, monitored, distinct=True, couplers=True)
        # A coupler without a rating of its own is a row only if it is named.
        every = read_monitored(host, None, distinct=True, couplers=True)
        named = (
            [label for label, rated in zip(chosen.labels, chosen.rated, strict=True) if rated >= 0]
            if monitored is not None
            else []
        )
        more = [*(label for label in named if label not in every.labels), *chosen.interfaces]
        self.monitored_rows = read_monitored(host, [..., *more], distinct=True, couplers=True) if more else every
        self.undetermined = len(self.monitored_rows.monitors.undetermined)
        warn_of_coupler_loops(host, self.monitored_rows)
        self.unmonitored = ~np.isin(self.monitored_rows.rated, chosen.rated)
        self.rules = LimitRules(host, self.monitored_rows, ratings, emergency, operation.index)
        if self.rules.ratings is not None:
            optimiser.replace_ratings(self.rules.ratings.branches, self.rules.ratings.values)
        found = [reasons_to_skip(topology.model.system, listed.cases) for topology in operation.topologies]
        # Per stage: the cases that are not secured, with the reason, and those that may lose power.
        self.skipped = [{case: why for case, why in each.items() if why == SINGULAR or not balanced} for each in found]
        self.lossy = [ints(sorted(each.keys() - left.keys())) for each, left in zip(found, self.skipped, strict=True)]
        self._weights = optimiser.sharing_weights(operation.weights) if operation.shared_loss else None
        self._sharers = ints() if self._weights is None else np.flatnonzero(self._weights.any(axis=1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.monitored_rows.labels), len(self.operation)

    def cell(self, row: Ints, column: Ints) -> Ints:
        return row * len(self.operation) + column

    def build(self, *, costs: bool = True) -> None:
        self.optimiser.build(
            [(topology.columns, topology.model.system) for topology in self.operation.topologies], costs=costs
        )

    def sharing(self, columns: Ints) -> Participation | None:
        if self._weights is None or not len(self._sharers):
            return None
        return without_limits(self._sharers, self._weights[np.ix_(self._sharers, columns)])

    def read_solution(self) -> None:
        """Flows come from the units' power, as they will in `screen`, and not from the solver."""
        grid, count = self.operation.host.grid, len(self.operation)
        self.base = BaseCase(np.empty((grid.n_branches, count)), np.empty((len(grid.unit_bus), count)))
        for topology in self.operation.topologies:
            part = topology.model.system.base_case(self.optimiser.conditions(topology.columns))
            self.base.flows[:, topology.columns], self.base.power[:, topology.columns] = part.flows, part.power

    def state(self, columns: Ints) -> BaseCase:
        return BaseCase(self.base.flows.take(columns, 1), self.base.power.take(columns, 1), self.sharing(columns))

    def limits(self, columns: Ints, ratings: Ratings | None = None) -> Limits:
        """By default for the optimiser's ratings."""
        if ratings is None:
            own = self.optimiser.ratings(columns)
            ratings = own._replace(mw=np.maximum(own.mw, _LEAST_MW))
        limits = self.rules.apply(ratings, columns)
        limits.emergency[self.unmonitored] = np.inf
        return limits

    def read(self, state: BaseCase | PostOutageState) -> Floats:
        """Rows x columns."""
        return self.monitored_rows.monitors.flows_in_state(self.operation.host.grid, state.flows, state.power)

    def remaining(self, case: Ints, row: Ints) -> Floats:
        """The share of each row's limit that is left after its case."""
        return self.listed.cases.remaining_of(case, self.monitored_rows.monitors.branch[row])

    def left_out(self, topology: int) -> Bools:
        return self.listed.idle | np.isin(np.arange(len(self.listed.names)), list(self.skipped[topology]))

    def screen(self, topology: Topology, read: Any, left_out: Bools | None) -> tuple[Findings, Violations]:
        """Without `left_out`, only the intact grid."""
        return screen_outages(
            [SnapshotGroup(topology.model.system, topology.columns, read)],
            Cases.of([]) if left_out is None else self.listed.cases,
            self.monitored_rows.monitors,
            skipped=np.zeros(0, dtype=bool) if left_out is None else left_out,
            margin=0.0,
            cap=MAX_VIOLATIONS,
            shared_loss=len(self._sharers) > 0,
        )

    def overloads(self, allowance: Any, *, intact: bool) -> list[tuple[Findings, Violations]]:
        """Per stage, for the last solution: in the intact grid, or after the cases.

        The sparse rows x columns `allowance` is added to the limits.
        """

        def read(columns: Ints) -> tuple[Conditions, Limits]:
            state, limits = self.state(columns), self.limits(columns)
            (limits.emergency if intact else limits.normal)[:] = np.inf
            (limits.normal if intact else limits.emergency)[:] += allowance[:, columns].toarray()
            return Conditions(state.power, state.flows, participation=state.participation), limits

        return [
            self.screen(topology, read, None if intact else self.left_out(number))
            for number, topology in enumerate(self.operation.topologies)
        ]
