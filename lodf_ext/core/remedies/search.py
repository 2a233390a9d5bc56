"""The best single actions by branch and bound, and combinations of them by a beam search."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import ints
from ..network.factorization import SingularError
from ..network.grid import Outage
from ..outages.response import OutageResponse
from ..screening.limits import TOLERANCE_MW
from .actions import Action, Movable, Repertoire, raised_mw, shed_mw
from .angles import best_angle
from .bounds import OverloadBounds, bounds_hold
from .families import families, without
from .problem import Rank, Remedy, RemedyProblem
from .ranking import Ranking, TrialQueue
from .redispatch import RedispatchRemedy
from .splits import Coverage
from .trials import Trials, flows_after
from .variant import Variant

# Contingencies that get a factorization of their own hold at most so many branches x snapshots in all.
_SCENARIO_CELLS = 2**19
_MOST_SCENARIOS, _MOST_OVERLOADS = 256, 4096


class Settings(NamedTuple):
    top: int
    max_actions: int
    beam_width: int
    max_splits: int | None  # per bus
    max_units: int | None  # in a redispatch
    max_screenings: int  # of the whole list of contingencies, from each state


class Search:
    """`run` fills in what was tried from the unchanged grid, and where any step was cut short."""

    def __init__(
        self, problem: RemedyProblem, repertoire: Repertoire, settings: Settings, advance: Callable[[int], object]
    ) -> None:
        self.problem, self.repertoire, self.settings, self._advance = problem, repertoire, settings, advance
        self.tried: Counter[str] = Counter()
        self.coverage = Coverage()
        self.unscreened = False  # promising actions were left
        self.unsettled = False  # a stepless action overloads contingencies that it has not heeded
        self.estimated = False  # the bounds may have passed over a remedy
        self.units_allowed: int | None = None
        self._known: dict[frozenset[Action], Remedy | None] = {}
        self._redispatched: dict[
            tuple[frozenset[Action], bool], Remedy
        ] = {}  # by the actions before it, and whether it sheds load
        self._listed = Ranking(settings.top, problem.before.overload - TOLERANCE_MW)
        self._beam, self._screenings = Ranking(0), 0

    def run(self) -> list[Remedy]:
        """The best remedies, best first."""
        states = [self.problem.before]
        for depth in range(1, self.settings.max_actions + 1):
            self._beam = Ranking(self.settings.beam_width * (depth < self.settings.max_actions))
            for state in states:
                self._screenings = self.settings.max_screenings  # left for this step
                if state.overload and self._listed.cutoff > Rank(0.0, action_count=depth):
                    self._extend(state)
                self._advance(self._screenings)
            states = self._beam.best()
        return self._listed.best()

    @property
    def _cutoff(self) -> Rank:
        return max(self._listed.cutoff, self._beam.cutoff)

    def _extend(self, state: Remedy) -> None:
        problem, repertoire = self.problem, without(self.repertoire, state.actions)
        if (variant := problem.solve(state.actions)) is None:
            return
        variants = {-1: variant}
        whole = self._add_variants(variants, state)
        listed = list(variants.values())
        self.estimated |= not bounds_hold(problem.system, listed)
        found = families(repertoire, listed, problem.conditions.power, problem.bias, self.settings.max_splits)
        if not state.actions:
            self.coverage = found.coverage
            self.tried.update(action.kind for action in repertoire.listed if not action.split)
            self.tried.update(open=int(variant.grid.closed[repertoire.opens].sum()), shift=len(repertoire.stepless))
            self.tried.update(redispatch=int(len(repertoire.movable.units) > 0))
            self.tried.update(split=found.coverage.tried + sum(bool(action.split) for action in repertoire.listed))

        for shifter in repertoire.stepless:
            self._settle(state, dict(variants), partial(best_angle, shifter, problem.bias))
        self._try_redispatch(state, variants)
        for action in found.others:
            self._offer(self._judge_other(state, variant, action))
        self._branch_and_bound(
            state, OverloadBounds(listed, problem.rerating and problem.rerating.per_unit), found.trials, whole
        )

    def _add_variants(self, variants: dict[int, Variant], remedy: Remedy) -> bool:
        """Take in the worst contingencies of the `remedy` that are not there yet. Were those all that overload?"""
        if remedy.findings is None:
            return True
        first, overloads = variants[-1], remedy.findings.case_severity
        worst = np.argsort(-overloads.round(6), kind="stable")[: np.count_nonzero(overloads)].tolist()
        new = [case for case in worst if case not in variants]
        room = int(np.clip(_SCENARIO_CELLS // first.base.flows.size, 4, _MOST_SCENARIOS))
        for case in new[:room]:
            if len(variants) > 1 and sum(len(known.overloaded) for known in variants.values()) > _MOST_OVERLOADS:
                return False
            with suppress(SingularError):
                variants[case] = first.after(self.problem.cases.outage(case))
        return len(new) <= room

    def _try_redispatch(self, state: Remedy, variants: dict[int, Variant]) -> None:
        """Offer the smallest redispatch that sheds no load. If it leaves an overload, also offer one that does."""
        movable = self.repertoire.movable
        remedy = self._settle(state, dict(variants), partial(self._redispatch, movable.take(~movable.sheds_load)))
        if remedy is not None:
            self._redispatched[frozenset(state.actions), False] = remedy
        if movable.sheds_load.any() and (remedy is None or remedy.overload):
            remedy = self._settle(state, dict(variants), partial(self._redispatch, movable))
            if remedy is not None:
                self._redispatched[frozenset(state.actions), True] = remedy

    def _redispatch(self, movable: Movable, variants: Sequence[Variant]) -> Action | None:
        """The smallest redispatch of these units. If some of them shed load, None unless that helps."""
        if not len(movable.units):
            return None
        redispatch = RedispatchRemedy(movable, self.problem.conditions.power, variants, self.settings.max_units)
        action = redispatch.smallest()
        if redispatch.units_allowed < len(redispatch.units):
            self.units_allowed = redispatch.units_allowed
        if action is not None and movable.sheds_load.any() and not shed_mw([action]):
            return None
        return action

    def _settle(
        self, state: Remedy, variants: dict[int, Variant], propose: Callable[[list[Variant]], Action | None]
    ) -> Remedy | None:
        """Offer the best stepless action, taking in the contingencies that it turns out to overload."""
        best = None
        for _ in range(4):
            known, action = len(variants), propose(list(variants.values()))
            if action is None or (remedy := self._judge((*state.actions, action))) is None:
                break
            best = remedy if best is None or remedy.rank < best.rank else best
            whole = self._add_variants(variants, remedy)
            if len(variants) == known:
                self.unsettled |= not whole
                break
        else:
            self.unsettled = True
        if best is not None and best.overload < state.overload - TOLERANCE_MW:
            self._offer(best)
        return best

    def _judge(self, actions: tuple[Action, ...]) -> Remedy | None:
        if (key := frozenset(actions)) not in self._known:
            self._known[key] = self.problem.judge(actions)
        return self._known[key]

    def _judge_other(self, state: Remedy, variant: Variant, action: Action) -> Remedy | None:
        """Opening a three-winding transformer needs no factorization, unless something is cut off with it."""
        if self.problem.direct and action.kind == "open" and len(action.switched) > 1:
            with suppress(SingularError):
                response = OutageResponse(variant.system, Outage(action.switched))
                if not response.causes_islanding:
                    after = response.after(variant.base)
                    return self.problem.judge_flows((*state.actions, action), after.flows, after.power)
        return self._judge((*state.actions, action))

    def _branch_and_bound(self, state: Remedy, bounds: OverloadBounds, trials: list[Trials], whole: bool) -> None:
        """Judge trials in the order of their bounds, until none can get in. `whole`: the bounds see every overload."""
        if not trials:
            return
        queue = TrialQueue(bounds, trials, len(state.actions) + 1, whole)
        for family, trial in queue.promising(lambda: self._cutoff):
            actions, effect = (*state.actions, trials[family].action(trial)), None
            if self.problem.direct:
                effect = trials[family].effect(bounds.variants[0], ints([trial]))
            if (key := frozenset(actions)) in self._known:
                remedy = self._known[key]
            elif effect is not None and not effect.unknown[0]:
                flows = flows_after(bounds.variants[0], effect)[0]
                remedy = self._known[key] = self.problem.judge_flows(actions, flows, bounds.variants[0].base.power)
            elif not self._screenings:
                self.unscreened = True
                return
            else:
                if len(self.problem.cases):
                    self._screenings -= 1
                    self._advance(1)
                remedy = self.problem.judge(actions, self._cutoff[0])
                if remedy is None or np.isfinite(remedy.loading):
                    self._known[key] = remedy
            if remedy is not None:
                queue.note(family, trial, remedy.rank)
                self._offer(remedy)

    def _offer(self, remedy: Remedy | None) -> None:
        if remedy is None:
            return
        group = frozenset(map(_group, remedy.actions))
        if remedy.overload and not any(action.moves for action in remedy.actions):
            self._beam.add(group, remedy)
        if remedy.rank < self._listed.cutoff and self._needs_each_action(remedy):
            self._listed.add(group, remedy)

    def _needs_each_action(self, remedy: Remedy) -> bool:
        """Is it better than any part of it?"""
        actions, bar = remedy.actions, remedy.overload + TOLERANCE_MW
        for part in (part for size in range(1, len(actions)) for part in combinations(actions, size)):
            if (fewer := self._judge(part)) is not None and fewer.overload <= bar:
                return False
            # Without the other action, a different redispatch may do as well with no more MW.
            other = self._redispatched.get((frozenset(part[:-1]), shed_mw(actions) > 0)) if part[-1].moves else None
            if other and other.overload <= bar and _moves_no_more(other.actions, actions):
                return False
        return True


def _group(action: Action) -> Hashable:
    """A shifter is offered at its best position, and a bus with its best split, unless the caller named the split."""
    if action.kind == "shift":
        return action.kind, action.subject
    return (action.kind, action.split.bus) if action.split and action.subject is None else action


def _moves_no_more(actions: Sequence[Action], others: Sequence[Action]) -> bool:
    """Whether `actions` shed less load than `others`, or the same load with no larger a redispatch."""
    more_shed_mw = shed_mw(actions) - shed_mw(others)
    if abs(more_shed_mw) > TOLERANCE_MW:
        return more_shed_mw < 0
    return raised_mw(actions) <= raised_mw(others) + TOLERANCE_MW
