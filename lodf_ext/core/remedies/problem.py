"""What is to be relieved, and the exact figures of any set of actions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, sum_by
from ..n1.screen_outages import screen_outages
from ..network.factorization import SingularError
from ..network.grid import Conditions, Grid, Outage, Participation
from ..network.monitors import Monitors
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..screening.findings import Findings, Status
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.snapshots import SnapshotGroup
from ..screening.violations import Violations
from .actions import LEAST_BRANCHES, Action, changed_conditions, changed_grid, raised_mw, shed_mw
from .supply import cuts_off, cuts_off_later
from .variant import MonitoredElements, Variant, limits_after, loading, overload, solve_variant


class Rank(NamedTuple):
    """What remedies are sorted by, field after field. Lower is better."""

    overload_mw: float
    shed_mw: float = 0.0
    action_count: int = 0
    redispatch_mw: float = 0.0
    loading_percent: float = 0.0


class Remedy(NamedTuple):
    """Some actions, and what they leave."""

    actions: tuple[Action, ...]
    overload: float  # MW, summed over rows, snapshots and contingencies
    loading: float  # the highest percentage
    findings: Findings | None = None  # by contingency; `case_severity` is the overload

    @property
    def rank(self) -> Rank:
        """Rounding keeps noise from deciding between equals."""
        return Rank(
            overload_mw=round(self.overload, 8),
            shed_mw=round(shed_mw(self.actions), 6),
            action_count=len(self.actions),
            redispatch_mw=round(raised_mw(self.actions), 6),
            loading_percent=round(self.loading, 6),
        )


class Rerating(NamedTuple):
    """For a host whose MW ratings follow the voltage set point of each node."""

    per_unit: Floats  # buses x snapshots
    limits: Callable[[Grid], Limits | None]  # None if the host refuses that grid


def screen_variant(
    variant: Variant, cases: Cases, limits: Limits, margin: float = 0.0, cap: int = 0
) -> tuple[Findings, Violations]:
    """Each case on top of the variant."""
    whole = variant.conditions

    def read(columns: Ints) -> tuple[Conditions, Limits]:
        taking_part = whole.participation
        if taking_part is not None:
            taking_part = Participation(taking_part.units, *(values[:, columns] for values in taking_part[1:]))
        conditions = Conditions(whole.power[:, columns], None, variant.shift[:, columns], taking_part)
        return conditions, Limits._make(values[:, columns] for values in limits)

    group = SnapshotGroup(variant.system, np.arange(whole.power.shape[1]), read)
    return screen_outages(
        [group], cases, variant.monitors, skipped=np.zeros(len(cases), dtype=bool), margin=margin, cap=cap,
        shared_loss=whole.participation is not None,
    )  # fmt: skip


@dataclass(eq=False)
class RemedyProblem:
    """The overloads of `system` after `outage`, and after each of `cases` on top of it."""

    system: DCSystem
    conditions: Conditions
    outage: Outage
    cases: Cases
    watch: MonitoredElements
    limits: Limits
    rerating: Rerating | None = None
    _last: tuple[frozenset[Action], DCSystem | None] = field(default=(frozenset(), None), init=False)

    def __post_init__(self) -> None:
        grid, given = self.system.grid, self.conditions.flows
        shift = grid.shift[:, None] if self.conditions.shift is None else self.conditions.shift
        shape = grid.n_branches, self.conditions.power.shape[1]
        self.conditions = replace(self.conditions, flows=None, shift=np.broadcast_to(shift, shape))
        self.bias: Floats = np.zeros((grid.n_branches, 1))  # rad that add to any phase shift
        if given is not None:
            self._reproduce(given)

    def _reproduce(self, given: Floats) -> None:
        """Add the injections and the phase shifts with which the DC power flow gives these flows."""
        system, grid = self.system, self.system.grid
        rest = np.where(system.branch_is_live[:, None], given - system.base_case(self.conditions).flows, 0.0)
        self.bias = -rest * np.where(system.branch_is_live, grid.reactance, 0.0)[:, None]
        mismatch = sum_by(system.islands.node, grid.outflow(rest), grid.n_buses)
        buses = np.flatnonzero((np.abs(mismatch) > 1e-10).any(axis=1))
        self.system = system.with_extra_units(buses)
        self.conditions = replace(self.conditions, power=np.vstack([self.conditions.power, mismatch[buses]]))

    @property
    def direct(self) -> bool:
        """Do the flows of a trial on the outaged grid settle its figures?"""
        return not len(self.cases) and self.conditions.participation is None

    @cached_property
    def start(self) -> Variant:
        """Raises SingularError if the outage leaves reactances that cancel."""
        variant = self._solve(())
        assert variant is not None
        return variant

    @cached_property
    def before(self) -> Remedy:
        return self._figures((), self.start, np.inf)

    def _limits(self, actions: Sequence[Action], grid: Grid) -> Limits | None:
        """Those of the changed `grid`; None if it may not be offered."""
        if halves := [action.split.bus for action in actions if action.split]:
            left = grid.after(self.outage)
            ends = np.concatenate([left.from_bus[left.closed], left.to_bus[left.closed]])
            halves += range(grid.n_buses - len(halves), grid.n_buses)
            if np.bincount(ends, minlength=grid.n_buses)[halves].min() < LEAST_BRANCHES:
                return None
        regroups = any(action.split or grid.ideal[list(action.switched)].any() for action in actions)
        limits = self.rerating.limits(grid) if self.rerating and regroups else self.limits
        return limits if limits is None or self.outage == Outage() else limits._replace(normal=limits.emergency)

    def _solve(self, actions: Sequence[Action]) -> Variant | None:
        grid, rewiring = changed_grid(self.system.grid, actions), frozenset(a for a in actions if a.refactorizes)
        if (limits := self._limits(actions, grid)) is None:
            return None
        conditions = changed_conditions(self.conditions, actions)
        assert conditions.shift is not None
        conditions = replace(conditions, shift=self.bias + conditions.shift)
        outaged = self._last[1] if self._last[0] == rewiring else None
        intact = None if rewiring else self.system
        variant = solve_variant(grid, conditions, self.outage, self.watch, limits, intact, outaged)
        self._last = rewiring, variant.system
        return variant

    def solve(self, actions: Sequence[Action]) -> Variant | None:
        """The outaged grid with the actions made; None if they cut off power, or leave no power flow."""
        if not actions:
            return self.start
        try:
            variant = self._solve(actions)
        except SingularError:
            return None
        return None if variant is None or cuts_off(self.start, variant) or self._hides(variant.monitors) else variant

    def _hides(self, monitors: Monitors) -> bool:
        """Has a loop of couplers left the flow of one undetermined? That would pass for relief."""
        return not set(monitors.undetermined.tolist()) <= set(self.start.monitors.undetermined.tolist())

    def judge(self, actions: tuple[Action, ...], cutoff: float = np.inf) -> Remedy | None:
        """None for actions that may not be offered. Above the `cutoff` in MW, the loading is left open."""
        if not actions:
            return self.before
        if (variant := self.solve(actions)) is None:
            return None
        remedy = self._figures(actions, variant, cutoff)
        return None if self._weakens(remedy, variant) else remedy

    def judge_flows(self, actions: tuple[Action, ...], flows: Floats, power: Floats) -> Remedy | None:
        """The same for a `direct` problem, from the state that the actions are known to give."""
        grid = changed_grid(self.system.grid, actions)
        outaged = grid.after(self.outage)
        if (limits := self._limits(actions, grid)) is None or self._hides(monitors := self.watch.on(outaged)):
            return None
        readings = monitors.flows_in_state(outaged, flows, power)
        return _of_readings(actions, readings, limits_after(limits, self.watch, self.outage))

    def _figures(self, actions: tuple[Action, ...], variant: Variant, cutoff: float) -> Remedy:
        now = _of_readings(actions, variant.readings, variant.limits)
        if not len(self.cases):
            return now
        # Without a normal limit each overload counts in full, and at a rating of 100 MW a percentage point is a MW.
        limits = variant.limits._replace(normal=np.full(variant.readings.shape, np.inf))
        in_mw = limits._replace(rating=np.where(np.isfinite(limits.emergency), 100.0, np.inf))
        # A branch that keeps some of its circuits has its true MW in the table alone.
        partial = bool(self.cases.events.remaining.any())
        findings, found = screen_variant(variant, self.cases, in_mw, cap=2**60 * partial)
        if partial:
            findings.case_severity[:] = np.bincount(found.case, np.abs(found.flow) - found.limit, len(self.cases))
        total = now.overload + float(findings.case_severity.sum())
        if total > cutoff + TOLERANCE_MW:
            return Remedy(actions, total, np.inf, findings)
        highest = screen_variant(variant, self.cases, limits)[0].case_loading.max()
        return Remedy(actions, total, max(now.loading, float(highest)), findings)

    def _weakens(self, remedy: Remedy, variant: Variant) -> bool:
        """Does a contingency now cut off more, or lack a power flow? That would pass for relief."""
        old, new = self.before.findings, remedy.findings
        if old is None or new is None:
            return False
        if ((new.status == Status.SINGULAR) & (old.status != Status.SINGULAR)).any():
            return True
        kinds = {action.kind for action in remedy.actions}
        # A redispatch changes what a contingency loses. It comes last, and what led up to it has passed.
        if "redispatch" in kinds or not kinds & {"open", "split"}:
            return False
        return cuts_off_later(self.start, variant, self.cases, old, new)


def _of_readings(actions: tuple[Action, ...], readings: Floats, limits: Limits) -> Remedy:
    return Remedy(
        actions,
        float(overload(readings, limits.normal).sum()),
        float(loading(readings, limits.rating).max(initial=0.0)),
    )
