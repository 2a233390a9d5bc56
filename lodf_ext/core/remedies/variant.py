"""The grid after an outage, with a factorization of its own, so that each action on it is of rank one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..network.grid import BaseCase, Conditions, Grid, Outage, Participation
from ..network.monitors import Monitors, monitors_of
from ..network.solver import FlowEquations, Injections
from ..network.system import DCSystem
from ..outages.constraint_rows import lost_units, row_weights
from ..outages.response import OutageResponse
from ..redispatch.loss_shares import IslandLoss, island_losses, share_per_weight
from ..redispatch.sensitivities import Sensitivities, SharedLosses
from ..screening.limits import TOLERANCE_MW, Limits


def overload(flows: Floats, limit: Floats) -> Floats:
    """The MW above the limit, where that is a violation."""
    excess = np.abs(flows) - limit
    return np.where(excess > TOLERANCE_MW, excess, 0.0)


def loading(flows: Floats, rating: Floats) -> Floats:
    return 100 * np.abs(flows) / rating


class MonitoredElements(NamedTuple):
    """The monitored rows, in a form that outlasts switching. What a coupler reads depends on the buses around it."""

    rows: Ints  # branches and couplers, and -1 for each interface
    interfaces: list[Any]

    def on(self, grid: Grid) -> Monitors:
        return monitors_of(grid, self.rows, self.interfaces)


class Sharing(NamedTuple):
    """What the outage takes from each island, and the units that make up for it."""

    losses: list[IslandLoss]
    participants: Ints
    weight: Floats  # participants x snapshots


@dataclass(frozen=True, eq=False)
class Variant:
    """One state of the grid. Two-dimensional arrays have a column per snapshot."""

    system: DCSystem
    base: BaseCase
    shift: Floats  # rad per branch
    outage: Outage  # all that is out
    watch: MonitoredElements
    limits: Limits  # `normal` holds now, `emergency` after a further outage
    sharing: Sharing | None = None  # None where the slacks make up for the outage
    latest: Outage = field(default_factory=Outage)  # the contingency, if it comes on top of the study's outage

    @property
    def grid(self) -> Grid:
        return self.system.grid

    @cached_property
    def monitors(self) -> Monitors:
        return self.watch.on(self.grid)

    @cached_property
    def remaining(self) -> Floats:
        """Per branch: the share of it that the outage leaves."""
        share = np.ones(self.grid.n_branches)
        share[list(self.outage.branches)] = 0.0
        share[list(self.outage.remaining)] = list(self.outage.remaining.values())
        return share

    @cached_property
    def weights(self) -> Any:
        """Sparse rows x branches: what each monitored row reads of the branches' flows."""
        return self.monitors.matrix()

    @cached_property
    def readings(self) -> Floats:
        return self.monitors.flows_in_state(self.grid, self.base.flows, self.base.power)

    @cached_property
    def excess(self) -> Floats:
        return overload(self.readings, self.limits.normal)

    @cached_property
    def overloaded(self) -> Ints:
        return np.flatnonzero(self.excess.any(axis=1))

    @cached_property
    def circulates(self) -> bool:
        """Is some overload a loop flow that no unit feeds? It may lie in a part that can be switched off unharmed."""
        if self.grid.islands_get_own_slack or not self.shift.any():
            return False
        unfed = self.system.power_flow(np.zeros((self.grid.n_buses, self.shift.shape[1])), self.shift)
        return bool(
            (np.abs(self.monitors.flows_from_branches(unfed) - self.readings)[self.excess > 0] < TOLERANCE_MW).any()
        )

    @cached_property
    def angles(self) -> Floats:
        """Rad per bus, from the flows."""
        grid, system = self.grid, self.system
        held = system.slack_angle[grid.from_bus] - system.slack_angle[grid.to_bus]
        bias = np.where(system.branch_is_live[:, None], self.shift - held[:, None], 0.0)
        injection = grid.outflow(self.base.flows + system.flow_equations.susceptance[:, None] * bias)
        each = FlowEquations(system.row_of_bus, np.full(grid.n_buses, system.reference_row), np.ones(grid.n_buses))
        return system.solve(Injections.dense(system.row_of_bus, injection), each).T + system.slack_angle[:, None]

    @cached_property
    def running(self) -> Bools:
        """Per unit: it has not gone out, and its bus is energised."""
        running = self.system.islands.energised[self.grid.unit_bus]
        running[list(self.outage.units)] = False
        return running

    @cached_property
    def holding(self) -> Ints:
        """The units that hold an angle."""
        slacks = self.grid.slacks
        units = slacks.unit[self.system.islands.references] if self.grid.islands_get_own_slack else slacks.unit
        return units[units >= 0]

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return Sensitivities(self.system, row_weights(self.grid, self.monitors), self.running)

    def shared_losses(self, snapshot: int) -> SharedLosses | None:
        """None if the outage loses no power, or the slacks make up for it."""
        if self.sharing is None or not self.sharing.losses:
            return None
        losses = self.sharing.losses
        weight = self.sharing.weight[:, [snapshot]]
        takes_part = np.stack([loss.takes_part for loss in losses])
        lost = np.zeros((len(losses), len(self.running)))
        for number, loss in enumerate(losses):
            lost[number, loss.lost_units] = 1.0
        share = np.zeros((len(self.running), len(losses)))
        share[self.sharing.participants] = (takes_part * share_per_weight(takes_part, weight)).T * weight
        return SharedLosses(lost, share)

    @property
    def conditions(self) -> Conditions:
        """What gives this state on its own system."""
        taking_part = self.base.participation
        if taking_part is not None:
            taking_part = Participation._make(values[self.running[taking_part.units]] for values in taking_part)
        return Conditions(self.base.power, None, self.shift, taking_part)

    def after(self, outage: Outage) -> "Variant":
        """Raises SingularError if the remaining reactances cancel."""
        limits = self.limits._replace(normal=self.limits.emergency.copy())
        limits.normal[self.monitors.undetermined] = np.inf  # a screening leaves these open under every outage
        later = solve_variant(self.grid, self.conditions, outage, self.watch, limits, self.system)
        return replace(later, outage=self.outage | outage, latest=outage)


def limits_after(limits: Limits, watch: MonitoredElements, outage: Outage) -> Limits:
    """A branch that has lost a circuit has lost that share of its limits."""
    if not outage.remaining:
        return limits
    share = np.array([outage.remaining.get(branch, 1.0) for branch in watch.rows.tolist()])
    return Limits._make(values * share[:, None] for values in limits)


def solve_variant(
    grid: Grid,
    conditions: Conditions,
    outage: Outage,
    watch: MonitoredElements,
    limits: Limits,
    intact: DCSystem | None = None,
    outaged: DCSystem | None = None,
) -> Variant:
    """`intact` and `outaged` are the systems before and after the outage, where they are at hand."""
    power, sharing = conditions.power.copy(), None
    if outage == Outage():
        outaged = outaged or intact
    elif conditions.participation is not None:
        intact = intact or DCSystem(grid)
        response = OutageResponse(intact, outage, conditions.participation)
        power, outaged = response.after(intact.base_case(conditions)).power, outaged or DCSystem(response.grid)
        sharing = _sharing(response, conditions.participation)
    power[ints(outage.units)] = 0.0
    system = outaged or DCSystem(grid.after(outage))
    assert conditions.shift is not None
    base = system.base_case(replace(conditions, power=power))
    return Variant(system, base, conditions.shift, outage, watch, limits_after(limits, watch, outage), sharing)


def _sharing(response: OutageResponse, participation: Participation) -> Sharing:
    """A unit whose power can have only one value takes no share."""
    losses = list(island_losses(response.system, lost_units(response), participation.units))
    return Sharing(losses, participation.units, participation.weight * (participation.lowest < participation.highest))
