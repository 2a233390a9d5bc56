"""The DC power flow of the grid after an outage, with its monitored flows and overloads.

Unlike a screening, this factorizes the outaged grid itself. Each further action is then a rank-one update of that
factorization (`rank_one.py`). `problem.py` solves a state for the actions taken so far, and the search derives one
from it for each of the worst contingencies. The overload of a monitored row in a snapshot is

    overload = max(|flow| - limit, 0)   in MW
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..n1.screen_outages import screen_outages
from ..network import topology
from ..network.grid import BaseCase, Conditions, Grid, Outage, Participation
from ..network.monitors import Monitors, monitors_of
from ..network.solver import FlowEquations, Injections
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..outages.constraint_rows import intact_coefficients, lost_units
from ..outages.response import OutageResponse
from ..redispatch.loss_shares import IslandLoss, island_losses, share_per_weight
from ..redispatch.sensitivities import Sensitivities, SharedLosses
from ..screening.findings import Findings
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.snapshots import SnapshotGroup
from ..screening.violations import Violations


def overload(flow_mw: Floats, limit_mw: Floats) -> Floats:
    """The MW by which each flow exceeds its limit in either direction, or 0 if that is within the tolerance."""
    excess_mw = np.abs(flow_mw) - limit_mw
    return np.where(excess_mw > TOLERANCE_MW, excess_mw, 0.0)


def loading_percent(flow_mw: Floats, rating_mw: Floats) -> Floats:
    return 100 * np.abs(flow_mw) / rating_mw


class MonitoredElements(NamedTuple):
    """The monitored rows, in a form that holds for any switching state.

    The flow through a coupler is a sum over the branches and units on one side of it, and switching changes which
    those are. So each grid needs its own `Monitors`.
    """

    branch: Ints  # per monitored row: its branch or coupler, or -1 for an interface
    interfaces: list[Any]  # per interface: the sparse 1 x branches weights of its sum

    def on_grid(self, grid: Grid) -> Monitors:
        return monitors_of(grid, self.branch, self.interfaces)


class LossSharing(NamedTuple):
    """The power that an outage takes from each island, and the units that make up for it."""

    losses: list[IslandLoss]
    participants: Ints  # units
    weight: Floats  # participants x snapshots: the participation weights


@dataclass(frozen=True, eq=False)
class GridState:
    """A solved grid after an outage. Every two-dimensional array has a column per snapshot."""

    system: DCSystem  # the outaged grid and its factorization
    solution: BaseCase  # the MW of each branch and each unit on that grid
    shift: Floats  # branches x snapshots, rad
    outage: Outage  # all that is out, the `contingency` included
    monitored: MonitoredElements
    limits: Limits  # `normal` holds in this state, and `emergency` after a further outage
    sharing: LossSharing | None = None  # None if the slacks make up for the outage
    contingency: Outage = field(default_factory=Outage)  # what has gone out on top of the study's own outage

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @cached_property
    def monitors(self) -> Monitors:
        return self.monitored.on_grid(self.grid)

    @cached_property
    def remaining_share(self) -> Floats:
        """Per branch: 1 if the outage leaves it alone, 0 if it is out, and in between if it has lost a circuit."""
        share = np.ones(self.grid.n_branches)
        share[list(self.outage.branches)] = 0.0
        share[list(self.outage.remaining)] = list(self.outage.remaining.values())
        return share

    @cached_property
    def branch_weights(self) -> Any:
        """Sparse, monitored rows x branches: the weight of each branch's flow in the flow of each row."""
        return self.monitors.matrix()

    @cached_property
    def monitored_flows(self) -> Floats:
        """Monitored rows x snapshots, in MW."""
        return self.monitors.flows_in_state(self.grid, self.solution.flows, self.solution.power)

    @cached_property
    def overload_mw(self) -> Floats:
        """Monitored rows x snapshots."""
        return overload(self.monitored_flows, self.limits.normal)

    @cached_property
    def overloaded_rows(self) -> Ints:
        """The monitored rows that are overloaded in at least one snapshot."""
        return np.flatnonzero(self.overload_mw.any(axis=1))

    @cached_property
    def is_overloaded_by_loop_flow(self) -> bool:
        """Whether some overloaded row would carry the same flow without any injection, from phase shifts alone.

        Such an overload may lie in a part of the grid that can be de-energised without losing any power. That does
        not help if each island gets its own slack, because the part then stays energised.
        """
        if self.grid.islands_get_own_slack or not self.shift.any():
            return False
        no_injection = np.zeros((self.grid.n_buses, self.shift.shape[1]))
        loop_flows = self.monitors.flows_from_branches(self.system.power_flow(no_injection, self.shift))
        difference_mw = np.abs(loop_flows - self.monitored_flows)
        return bool((difference_mw[self.overload_mw > 0] < TOLERANCE_MW).any())

    @cached_property
    def angles(self) -> Floats:
        """Buses x snapshots: the voltage angles in rad, recovered from the flows."""
        grid = self.grid
        system = self.system
        # Without the part that the phase shifts and the slacks' angles cause, the flows are those of B x angles.
        slack_difference = system.slack_angle[grid.from_bus] - system.slack_angle[grid.to_bus]
        fixed_angle = np.where(system.branch_is_live[:, None], self.shift - slack_difference[:, None], 0.0)
        injection = grid.outflow(self.solution.flows + system.flow_equations.susceptance[:, None] * fixed_angle)
        # A bus's angle is the flow on an imagined branch of susceptance 1 from that bus to the reference row.
        to_reference = FlowEquations(
            from_row=system.row_of_bus,
            to_row=np.full(grid.n_buses, system.reference_row),
            susceptance=np.ones(grid.n_buses),
        )
        relative_angles = system.solve(Injections.dense(system.row_of_bus, injection), to_reference).T
        return relative_angles + system.slack_angle[:, None]

    @cached_property
    def unit_is_running(self) -> Bools:
        """Per unit: it has not gone out, and its bus is energised."""
        is_running = self.system.islands.energised[self.grid.unit_bus]
        is_running[list(self.outage.units)] = False
        return is_running

    @cached_property
    def slack_units(self) -> Ints:
        """The units that act as a slack in this state."""
        return topology.slack_units(self.grid, self.system.islands)

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """How the monitored flows respond to the units' power, for a redispatch."""
        return Sensitivities(self.system, intact_coefficients(self.grid, self.monitors), self.unit_is_running)

    def shared_losses(self, snapshot: int) -> SharedLosses | None:
        """Which units the outage loses in each island, and the share of that loss that each other unit takes on.

        Returns None if the outage loses no power, or if the slacks make up for it.
        """
        if self.sharing is None or not self.sharing.losses:
            return None
        losses = self.sharing.losses
        n_units = len(self.unit_is_running)
        weight = self.sharing.weight[:, [snapshot]]
        takes_part = np.stack([loss.takes_part for loss in losses])
        is_lost = np.zeros((len(losses), n_units))
        for number, loss in enumerate(losses):
            is_lost[number, loss.lost_units] = 1.0
        share = np.zeros((n_units, len(losses)))
        share[self.sharing.participants] = (takes_part * share_per_weight(takes_part, weight)).T * weight
        return SharedLosses(is_lost, share)

    @property
    def conditions(self) -> Conditions:
        """The injections and shifts that give this state on `system`. Only running units share a further loss."""
        participation = self.solution.participation
        if participation is not None:
            is_running = self.unit_is_running[participation.units]
            participation = Participation._make(values[is_running] for values in participation)
        return Conditions(power=self.solution.power, shift=self.shift, participation=participation)

    def after(self, contingency: Outage) -> "GridState":
        """Solve the state after a further outage, in which the emergency limits hold.

        Raises SingularError if the remaining reactances cancel.
        """
        limits = self.limits._replace(normal=self.limits.emergency.copy())
        # A coupler whose flow is undetermined here is not checked after any outage, just as in a screening.
        limits.normal[self.monitors.undetermined] = np.inf
        state = solve_state(self.grid, self.conditions, contingency, self.monitored, limits, intact=self.system)
        return replace(state, outage=self.outage | contingency, contingency=contingency)

    def screen(
        self, cases: Cases, limits: Limits, *, margin: float = 0.0, max_violations: int = 0
    ) -> tuple[Findings, Violations]:
        """Run a DC contingency screening of the `cases`, with this state as its base case.

        A row that is overloaded already counts again only if its flow grows by `margin` x its limit. Besides the
        totals per case, the `max_violations` worst violations are returned one by one.
        """
        conditions = self.conditions

        def read_snapshots(snapshots: Ints) -> tuple[Conditions, Limits]:
            participation = conditions.participation
            if participation is not None:
                participation = participation._replace(
                    weight=participation.weight[:, snapshots],
                    lowest=participation.lowest[:, snapshots],
                    highest=participation.highest[:, snapshots],
                )
            selected = Conditions(
                power=conditions.power[:, snapshots], shift=self.shift[:, snapshots], participation=participation
            )
            return selected, Limits._make(values[:, snapshots] for values in limits)

        return screen_outages(
            [SnapshotGroup(self.system, np.arange(conditions.power.shape[1]), read_snapshots)],
            cases,
            self.monitors,
            skipped=np.zeros(len(cases), dtype=bool),
            margin=margin,
            max_violations=max_violations,
            shared_loss=conditions.participation is not None,
        )


def limits_after(limits: Limits, monitored: MonitoredElements, outage: Outage) -> Limits:
    """Scale the limits of each branch that has lost a circuit by the share of it that remains."""
    if not outage.remaining:
        return limits
    share = np.array([outage.remaining.get(branch, 1.0) for branch in monitored.branch.tolist()])
    return Limits._make(values * share[:, None] for values in limits)


def solve_state(
    grid: Grid,
    conditions: Conditions,
    outage: Outage,
    monitored: MonitoredElements,
    limits: Limits,
    *,
    intact: DCSystem | None = None,
    outaged: DCSystem | None = None,
) -> GridState:
    """Solve `grid` after the `outage`. Raises SingularError if the remaining reactances cancel.

    `intact` and `outaged` are the factorized grid before and after the outage. Passing them saves factorizing again.
    """
    power = conditions.power.copy()
    sharing = None
    if outage == Outage():
        outaged = outaged or intact
    elif conditions.participation is not None:
        # What the participants take on depends on what the lost units injected before, a slack included.
        intact = intact or DCSystem(grid)
        response = OutageResponse(intact, outage, conditions.participation)
        power = response.after(intact.base_case(conditions)).power
        outaged = outaged or DCSystem(response.grid)
        sharing = _loss_sharing(response, conditions.participation)
    power[ints(outage.units)] = 0.0
    system = outaged or DCSystem(grid.after(outage))
    assert conditions.shift is not None
    return GridState(
        system=system,
        solution=system.base_case(replace(conditions, power=power)),
        shift=conditions.shift,
        outage=outage,
        monitored=monitored,
        limits=limits_after(limits, monitored, outage),
        sharing=sharing,
    )


def _loss_sharing(response: OutageResponse, participation: Participation) -> LossSharing:
    # A unit whose power can have only one value takes no share.
    can_move = participation.lowest < participation.highest
    return LossSharing(
        losses=list(island_losses(response.system, lost_units(response), participation.units)),
        participants=participation.units,
        weight=participation.weight * can_move,
    )
