"""The overloads that are to be relieved, and the exact evaluation of any combination of actions against them.

The objective is the overload that the actions leave, in MW:

    sum over monitored rows and snapshots of  max(|flow| - limit, 0)

It is taken on the grid after the study's outage. For a preventive study, the same sum after each contingency is added.
Actions that would lower it only in appearance are rejected, such as those that disconnect load.
`studies/remedies/remedies.py` sets up the problem, and `search.py` chooses which actions to evaluate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, sum_by
from ..network.factorization import SingularError
from ..network.grid import Conditions, Grid, Outage
from ..network.monitors import Monitors
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..screening.findings import Findings, Status
from ..screening.limits import TOLERANCE_MW, Limits
from .actions import MIN_BRANCHES_PER_HALF, Action, changed_conditions, changed_grid
from .disconnection import contingency_disconnects_more, disconnects_power
from .grid_state import GridState, MonitoredElements, limits_after, loading_percent, overload, solve_state
from .ranking import Remedy

# A smaller mismatch between given flows and the injections is rounding noise.
_NEGLIGIBLE_MISMATCH_MW = 1e-10
# More violations than any screening finds.
_ALL_VIOLATIONS = 2**60


class VoltageDependentLimits(NamedTuple):
    """For a host whose ratings in MW follow each node's voltage set point, and so change as buses join or part."""

    voltage_pu: Floats  # buses x snapshots, before any action
    limits_on: Callable[[Grid], Limits | None]  # the limits on a changed grid; None if the host refuses that grid


@dataclass(eq=False)
class RemedyProblem:
    """The overloads of `system` after `outage`, and after each of the `cases` on top of that outage."""

    system: DCSystem  # the intact grid
    conditions: Conditions
    outage: Outage  # it is out throughout, and may be empty
    cases: Cases  # the contingencies of a preventive study; otherwise empty
    monitored: MonitoredElements
    limits: Limits  # of the intact grid
    voltage_dependent_limits: VoltageDependentLimits | None = None
    # Branches x snapshots (or x 1): the rad that add to each branch's phase shift, so as to reproduce given flows.
    shift_offset: Floats = field(init=False)
    # The outaged grid that was factorized last, and the actions that changed its susceptance matrix.
    _last_system: DCSystem | None = field(default=None, init=False)
    _last_matrix_changes: frozenset[Action] = field(default=frozenset(), init=False)

    def __post_init__(self) -> None:
        grid = self.system.grid
        given_flows = self.conditions.flows
        shift = grid.shift[:, None] if self.conditions.shift is None else self.conditions.shift
        shift = np.broadcast_to(shift, (grid.n_branches, self.conditions.power.shape[1]))
        self.conditions = replace(self.conditions, flows=None, shift=shift)
        self.shift_offset = np.zeros((grid.n_branches, 1))
        if given_flows is not None:
            self._reproduce_flows(given_flows)

    def _reproduce_flows(self, given_flows: Floats) -> None:
        """Add the phase shifts and injections with which the DC power flow gives these flows, such as AC results.

        At the same bus angles, a shift of -reactance x difference adds the difference to a branch's flow. An extra
        unit at each node supplies what the differences take from it.
        """
        system = self.system
        grid = system.grid
        is_live = system.branch_is_live
        difference_mw = np.where(is_live[:, None], given_flows - system.base_case(self.conditions).flows, 0.0)
        self.shift_offset = -difference_mw * np.where(is_live, grid.reactance, 0.0)[:, None]
        mismatch_mw = sum_by(system.islands.node, grid.outflow(difference_mw), grid.n_buses)
        buses = np.flatnonzero((np.abs(mismatch_mw) > _NEGLIGIBLE_MISMATCH_MW).any(axis=1))
        self.system = system.with_extra_units(buses)
        self.conditions = replace(self.conditions, power=np.vstack([self.conditions.power, mismatch_mw[buses]]))

    @property
    def can_evaluate_from_flows(self) -> bool:
        """Whether updated flows on the outaged grid are all it takes to evaluate an action.

        They are not if there are contingencies to screen, or if units other than the slacks share a loss.
        """
        return not len(self.cases) and self.conditions.participation is None

    @cached_property
    def initial_state(self) -> GridState:
        """The outaged grid without any action. Raises SingularError if the outage leaves reactances that cancel."""
        state = self._solve_unchecked(())
        assert state is not None
        return state

    @cached_property
    def no_action(self) -> Remedy:
        """The overload and the highest loading without any action."""
        return self._remedy_of_state((), self.initial_state, np.inf)

    def solve(self, actions: Sequence[Action]) -> GridState | None:
        """Solve the outaged grid with the actions taken.

        Returns None if they are not allowed, leave no power flow, disconnect power, or hide the flow of a coupler.
        """
        if not actions:
            return self.initial_state
        try:
            state = self._solve_unchecked(actions)
        except SingularError:
            return None
        if state is None or disconnects_power(self.initial_state, state) or self._hides_coupler_flow(state.monitors):
            return None
        return state

    def evaluate(self, actions: tuple[Action, ...], cutoff_mw: float = np.inf) -> Remedy | None:
        """Solve the grid with the actions taken, and screen all contingencies. None if they may not be offered.

        If the overload is above `cutoff_mw`, a second screening is saved, and the highest loading is left infinite.
        """
        if not actions:
            return self.no_action
        state = self.solve(actions)
        if state is None:
            return None
        remedy = self._remedy_of_state(actions, state, cutoff_mw)
        return None if self._worsens_a_contingency(remedy, state) else remedy

    def evaluate_from_flows(self, actions: tuple[Action, ...], flows: Floats, power: Floats) -> Remedy | None:
        """Evaluate actions without a solve, if `can_evaluate_from_flows`. None if they may not be offered.

        `flows` (branches x snapshots) and `power` (units x snapshots) are the MW on the outaged grid with the actions.
        """
        grid = changed_grid(self.system.grid, actions)
        limits = self._limits_if_allowed(actions, grid)
        if limits is None:
            return None
        outaged_grid = grid.after(self.outage)
        monitors = self.monitored.on_grid(outaged_grid)
        if self._hides_coupler_flow(monitors):
            return None
        monitored_flows = monitors.flows_in_state(outaged_grid, flows, power)
        return _remedy_of_flows(actions, monitored_flows, limits_after(limits, self.monitored, self.outage))

    def _solve_unchecked(self, actions: Sequence[Action]) -> GridState | None:
        """Solve the outaged grid with the actions, whatever they disconnect. None if they are not allowed."""
        grid = changed_grid(self.system.grid, actions)
        limits = self._limits_if_allowed(actions, grid)
        if limits is None:
            return None
        conditions = changed_conditions(self.conditions, actions)
        assert conditions.shift is not None
        conditions = replace(conditions, shift=self.shift_offset + conditions.shift)

        matrix_changes = frozenset(action for action in actions if action.changes_susceptance_matrix)
        state = solve_state(
            grid,
            conditions,
            self.outage,
            self.monitored,
            limits,
            intact=None if matrix_changes else self.system,
            outaged=self._last_system if matrix_changes == self._last_matrix_changes else None,
        )
        self._last_system = state.system
        self._last_matrix_changes = matrix_changes
        return state

    def _limits_if_allowed(self, actions: Sequence[Action], grid: Grid) -> Limits | None:
        """The limits on `grid`, which has the actions taken. After an outage, the emergency limits are the normal ones.

        Returns None if a split leaves a half with too few branches, or if the host refuses the grid.
        """
        if self._leaves_half_too_small(actions, grid):
            return None
        limits: Limits | None = self.limits
        joins_or_parts_buses = any(action.split or grid.ideal[list(action.switched)].any() for action in actions)
        if self.voltage_dependent_limits is not None and joins_or_parts_buses:
            limits = self.voltage_dependent_limits.limits_on(grid)
        if limits is None or self.outage == Outage():
            return limits
        return limits._replace(normal=limits.emergency)

    def _leaves_half_too_small(self, actions: Sequence[Action], grid: Grid) -> bool:
        """Whether a half of a split bus has too few closed branches, once all actions and the outage are applied."""
        old_halves = [action.split.bus for action in actions if action.split]
        if not old_halves:
            return False
        new_halves = range(grid.n_buses - len(old_halves), grid.n_buses)
        outaged = grid.after(self.outage)
        end_buses = np.concatenate([outaged.from_bus[outaged.closed], outaged.to_bus[outaged.closed]])
        n_branches_at_bus = np.bincount(end_buses, minlength=grid.n_buses)
        return bool(n_branches_at_bus[[*old_halves, *new_halves]].min() < MIN_BRANCHES_PER_HALF)

    def _hides_coupler_flow(self, monitors: Monitors) -> bool:
        """Whether a new loop of couplers leaves the flow of a monitored one undetermined, which looks like relief."""
        return not set(monitors.undetermined.tolist()) <= set(self.initial_state.monitors.undetermined.tolist())

    def _remedy_of_state(self, actions: tuple[Action, ...], state: GridState, cutoff_mw: float) -> Remedy:
        """Sum the overload of the state and of each contingency on top of it. `cutoff_mw` is that of `evaluate`."""
        without_contingency = _remedy_of_flows(actions, state.monitored_flows, state.limits)
        if not len(self.cases):
            return without_contingency
        # A screening discounts the overloads of its base case. Without normal limits, each overload counts in full.
        limits = state.limits._replace(normal=np.full(state.monitored_flows.shape, np.inf))
        findings = self._screen_in_mw(state, limits)
        overload_mw = without_contingency.overload_mw + float(findings.case_severity.sum())
        if overload_mw > cutoff_mw + TOLERANCE_MW:
            max_loading = np.inf
        else:
            findings_in_percent, _ = state.screen(self.cases, limits)
            max_loading = max(without_contingency.max_loading_percent, float(findings_in_percent.case_loading.max()))
        return Remedy(actions=actions, overload_mw=overload_mw, max_loading_percent=max_loading, findings=findings)

    def _screen_in_mw(self, state: GridState, limits: Limits) -> Findings:
        """Screen the contingencies such that `case_severity` is each one's overload in MW.

        A screening sums the overloads in percent of the rating. At a rating of 100 MW, a percentage point is a MW.
        """
        limits = limits._replace(rating=np.where(np.isfinite(limits.emergency), 100.0, np.inf))
        if not self.cases.events.remaining.any():
            findings, _ = state.screen(self.cases, limits)
            return findings
        # For a branch that keeps some of its circuits, only the list of violations has the true MW.
        findings, violations = state.screen(self.cases, limits, max_violations=_ALL_VIOLATIONS)
        overload_mw = np.abs(violations.flow) - violations.limit
        findings.case_severity[:] = np.bincount(violations.case, overload_mw, len(self.cases))
        return findings

    def _worsens_a_contingency(self, remedy: Remedy, state: GridState) -> bool:
        """Whether the remedy makes a contingency disconnect more or have no power flow, which looks like relief."""
        before = self.no_action.findings
        after = remedy.findings
        if before is None or after is None:
            return False
        if ((after.status == Status.SINGULAR) & (before.status != Status.SINGULAR)).any():
            return True
        kinds = {action.kind for action in remedy.actions}
        # A redispatch changes the MW that a contingency loses, so those cannot be compared. It is always the last
        # action, and the actions before it have passed this check.
        if "redispatch" in kinds or not kinds & {"open", "split"}:
            return False
        return contingency_disconnects_more(self.initial_state, state, self.cases, before, after)


def _remedy_of_flows(actions: tuple[Action, ...], monitored_flows: Floats, limits: Limits) -> Remedy:
    """The remedy's figures from its flows (monitored rows x snapshots), without any contingency."""
    return Remedy(
        actions=actions,
        overload_mw=float(overload(monitored_flows, limits.normal).sum()),
        max_loading_percent=float(loading_percent(monitored_flows, limits.rating).max(initial=0.0)),
    )
