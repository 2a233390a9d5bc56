"""What a dispatch has to withstand: the contingencies, the limits, and who makes up for lost power.

It also screens the model's last solution, which finds the constraints to add next.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..n1.screen_outages import screen_outages
from ..network.grid import BaseCase, Conditions, Grid, Participation
from ..network.monitors import Monitors
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..outages.constraint_rows import SINGULAR, reasons_to_skip, without_limits
from ..outages.response import PostOutageState
from ..screening.findings import Findings
from ..screening.limits import Limits
from ..screening.snapshots import SnapshotGroup
from ..screening.violations import Violations
from .model import DispatchModel


class DispatchTopology(NamedTuple):
    """Some snapshots, and the factorized grid that they share."""

    snapshots: Ints
    system: DCSystem


class SecurityCriteria(NamedTuple):
    """The outages to secure, and the flows to limit."""

    cases: Cases
    is_out_already: Bools  # per case: it takes out only what is out of service
    secure_lost_power: bool  # if False, the cases that take out a unit or cause islanding are skipped
    participation_weight: Floats | None  # units x snapshots; None if the slacks make up for lost power
    monitors: Monitors
    rated_branch: Ints  # per monitored row: the branch whose rating it has, or -1 for an interface
    max_violations: int  # how many of the worst a screening lists


class Screened(NamedTuple):
    """The result of screening one topology."""

    findings: Findings
    violations: Violations


class DispatchProblem(ABC):
    """The security criteria on a host's model. A subclass supplies the limits.

    `grid` is the intact grid with the branches and units of all topologies.
    """

    base: BaseCase  # the intact grid at the last solution, in all snapshots

    def __init__(
        self, model: DispatchModel, grid: Grid, topologies: list[DispatchTopology], criteria: SecurityCriteria
    ) -> None:
        self.model = model
        self.grid = grid
        self.topologies = topologies
        self.criteria = criteria
        self.cases = criteria.cases
        self.n_snapshots = sum(len(topology.snapshots) for topology in topologies)
        self.skipped: list[dict[int, str]] = []  # per topology: the cases that are not secured, with the reason
        self.cases_losing_power: list[Ints] = []  # per topology: the secured cases that may lose power
        for topology in topologies:
            reasons = reasons_to_skip(topology.system, self.cases)
            skipped = {case: why for case, why in reasons.items() if why == SINGULAR or not criteria.secure_lost_power}
            self.skipped.append(skipped)
            self.cases_losing_power.append(ints(sorted(reasons.keys() - skipped.keys())))
        weight = criteria.participation_weight
        self._participants = ints() if weight is None else np.flatnonzero(weight.any(axis=1))

    @abstractmethod
    def limits(self, snapshots: Ints) -> Limits:
        """The limits of the monitored rows, at the branch capacities of the last solution."""

    @abstractmethod
    def has_fixed_emergency_limit(self, snapshots: Ints) -> Bools:
        """Rows x snapshots: the limit after an outage is given in MW, so it does not follow an extendable capacity."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of monitored rows, and of snapshots."""
        return len(self.criteria.monitors.branch), self.n_snapshots

    def participation(self, snapshots: Ints) -> Participation | None:
        """The units that share a loss. They have no limits here, because `Headroom` keeps them from reaching any."""
        weight = self.criteria.participation_weight
        if weight is None or not len(self._participants):
            return None
        return without_limits(self._participants, weight[np.ix_(self._participants, snapshots)])

    def read_solution(self) -> None:
        """Set `base`. The flows are solved from the units' power, as in any screening, not taken from the solver."""
        flows = np.empty((self.grid.n_branches, self.n_snapshots))
        power = np.empty((len(self.grid.unit_bus), self.n_snapshots))
        for topology in self.topologies:
            solved = topology.system.base_case(self.model.conditions(topology.snapshots))
            flows[:, topology.snapshots] = solved.flows
            power[:, topology.snapshots] = solved.power
        self.base = BaseCase(flows, power)

    def base_in(self, snapshots: Ints) -> BaseCase:
        return BaseCase(
            self.base.flows.take(snapshots, axis=1),
            self.base.power.take(snapshots, axis=1),
            self.participation(snapshots),
        )

    def monitored_flows(self, state: BaseCase | PostOutageState) -> Floats:
        """Monitored rows x snapshots, in MW."""
        return self.criteria.monitors.flows_in_state(self.grid, state.flows, state.power)

    def remaining_share(self, case: Ints, row: Ints) -> Floats:
        """The share of each row's limit that is left after its case: less than 1 if it loses one of its circuits."""
        return self.cases.partial_outage_share(case, self.criteria.monitors.branch[row])

    def is_not_secured(self, topology: int) -> Bools:
        """Per case: it is skipped in that topology, or changes nothing."""
        return self.criteria.is_out_already | np.isin(np.arange(len(self.cases)), list(self.skipped[topology]))

    def screen(
        self, topology: DispatchTopology, read: Callable[[Ints], tuple[Conditions, Limits]], left_out: Bools | None
    ) -> Screened:
        """Screen the states that `read` gives, under the cases that are not `left_out`. None leaves out all."""
        findings, violations = screen_outages(
            [SnapshotGroup(topology.system, topology.snapshots, read)],
            Cases.of([]) if left_out is None else self.cases,
            self.criteria.monitors,
            skipped=np.zeros(0, dtype=bool) if left_out is None else left_out,
            margin=0.0,
            max_violations=self.criteria.max_violations,
            shared_loss=len(self._participants) > 0,
        )
        return Screened(findings, violations)

    def screen_solution(self, allowed_overload_mw: Any, *, intact: bool) -> list[Screened]:
        """Screen the last solution in each topology: either the intact grid, or the grid after each secured case.

        The sparse rows x snapshots `allowed_overload_mw` is added to the limits.
        """

        def read(snapshots: Ints) -> tuple[Conditions, Limits]:
            base = self.base_in(snapshots)
            limits = self.limits(snapshots)
            checked = limits.normal if intact else limits.emergency
            unchecked = limits.emergency if intact else limits.normal
            unchecked[:] = np.inf
            checked += allowed_overload_mw[:, snapshots].toarray()
            return Conditions(base.power, base.flows, participation=base.participation), limits

        return [
            self.screen(topology, read, None if intact else self.is_not_secured(number))
            for number, topology in enumerate(self.topologies)
        ]
