"""The search for the best remedies: single actions by branch and bound, and their combinations by a beam search.

Step 1 tries every action on the outaged grid. Each further step takes the `beam_width` best combinations of the step
before (the *beam*), and tries every further action on each of these *parents*. So single actions are searched
completely, within the limits of `SearchSettings`, while the best combination may be missed.

To extend a parent, its grid is solved without a contingency and after each of its worst ones. On these states,

- the angle of each stepless shifter and a redispatch are optimised (`shifter_angle.py`, `redispatch.py`),
- the few actions that are not of rank one are evaluated one by one, and
- the rank-one actions are evaluated in the order of lower bounds on their overload, until the lowest bound left is too
  high for the results and for the beam (`branch_and_bound.py`).

`problem.py` does the exact evaluation, over all contingencies. `studies/remedies/remedies.py` runs the search.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, ints
from ..network.factorization import SingularError
from ..network.grid import Outage
from ..outages.response import OutageResponse
from ..screening.limits import TOLERANCE_MW
from .actions import Action, Candidates, MovableUnits, raised_mw, shed_mw
from .bounds import OverloadBounds, bounds_are_rigorous
from .branch_and_bound import BestFirstQueue
from .grid_state import GridState
from .next_actions import next_actions, remaining_candidates
from .problem import RemedyProblem
from .rank_one import RankOneSet, flows_after
from .ranking import TIE_BREAK_DECIMALS, Rank, Ranking, Remedy
from .redispatch import RedispatchRemedy
from .shifter_angle import best_angle
from .splits import SplitCoverage

# The solved states of one parent, by the case of their contingency. The first has none, and the key below.
StatesByCase = dict[int, GridState]
_NO_CONTINGENCY = -1

# How many contingencies get a solved state at a time: as many as make up this many states x branches x snapshots, but
# within the two counts. None is added once the states have more overloaded rows in all than the last number.
_NEW_STATE_CELLS = 2**19
_MIN_NEW_STATES = 4
_MAX_NEW_STATES = 256
_MAX_OVERLOADED_ROWS = 4096
# An angle or a redispatch is optimised at most this often, each time against more contingencies.
_MAX_OPTIMISATION_ROUNDS = 4


class SearchSettings(NamedTuple):
    """How far the search goes. These are the arguments of `remedies` with the same names."""

    top: int  # remedies in the results
    max_actions: int  # in one remedy
    beam_width: int  # combinations that each step extends
    max_splits: int | None  # per bus; None for the default of `splits.py`
    max_units: int | None  # that a redispatch chooses from; None for the default of `redispatch.py`
    max_screenings: int  # of the whole list of contingencies, for the rank-one actions of each parent


class Search:
    """One search. Call `run`, and then read from the attributes what was tried and where the search was cut short.

    `report_progress` is called with the number of screenings that have just been done or found unnecessary.
    """

    def __init__(
        self,
        problem: RemedyProblem,
        candidates: Candidates,
        settings: SearchSettings,
        report_progress: Callable[[int], object],
    ) -> None:
        self.problem = problem
        self.candidates = candidates
        self.settings = settings
        self._report_progress = report_progress

        # What the first step tried.
        self.n_tried_by_kind: Counter[str] = Counter()
        self.split_coverage = SplitCoverage()
        # Where any step was cut short.
        self.ran_out_of_screenings = False  # promising actions were left unevaluated
        self.optimisation_missed_contingencies = False  # an angle or a redispatch overloads some that it did not heed
        self.bounds_were_estimates = False  # so they may have passed over a remedy
        self.units_allowed: int | None = None  # how many units a redispatch could choose from, if not all

        self._results = Ranking(settings.top, threshold_mw=problem.no_action.overload_mw - TOLERANCE_MW)
        self._beam = Ranking(size=0)
        self._screenings_left = 0  # for the present parent
        # Each combination of actions that has been evaluated. None stands for one that may not be offered.
        self._evaluated: dict[frozenset[Action], Remedy | None] = {}
        # The best remedy that ends with a redispatch, by the actions before that and by whether it sheds load.
        self._best_redispatch: dict[tuple[frozenset[Action], bool], Remedy] = {}

    def run(self) -> list[Remedy]:
        """Return the best remedies, best first."""
        parents = [self.problem.no_action]
        for action_count in range(1, self.settings.max_actions + 1):
            is_last_step = action_count == self.settings.max_actions
            self._beam = Ranking(size=0 if is_last_step else self.settings.beam_width)
            best_possible_rank = Rank(overload_mw=0.0, action_count=action_count)
            for parent in parents:
                self._screenings_left = self.settings.max_screenings
                if parent.overload_mw and best_possible_rank < self._results.cutoff:
                    self._extend(parent)
                self._report_progress(self._screenings_left)
            parents = self._beam.best_first()
        return self._results.best_first()

    def _cutoff(self) -> Rank:
        """The rank that a remedy has to beat to get into the results or the beam."""
        return max(self._results.cutoff, self._beam.cutoff)

    def _extend(self, parent: Remedy) -> None:
        """Try each further action after those of the `parent`, and offer the combinations."""
        problem = self.problem
        state = problem.solve(parent.actions)
        if state is None:
            return
        states_by_case = {_NO_CONTINGENCY: state}
        covers_all_overloads = self._add_worst_contingencies(states_by_case, parent)
        states = list(states_by_case.values())
        if not bounds_are_rigorous(problem.system, states):
            self.bounds_were_estimates = True

        candidates = remaining_candidates(self.candidates, parent.actions)
        discrete = next_actions(
            candidates,
            states,
            planned_mw=problem.conditions.power,
            shift_offset=problem.shift_offset,
            max_splits=self.settings.max_splits,
        )
        if not parent.actions:
            self._count_single_actions(state, discrete.split_coverage)

        for shifter in candidates.stepless_shifters:
            self._optimise_and_offer(parent, states_by_case, partial(best_angle, shifter, problem.shift_offset))
        self._try_redispatch(parent, states_by_case)
        for action in discrete.others:
            self._offer(self._evaluate_higher_rank(parent, state, action))
        if discrete.rank_one_sets:
            self._branch_and_bound(parent, states, discrete.rank_one_sets, covers_all_overloads)

    def _count_single_actions(self, state: GridState, split_coverage: SplitCoverage) -> None:
        """Record what the first step tries on the outaged grid. A redispatch counts as one action."""
        candidates = self.candidates
        self.split_coverage = split_coverage
        self.n_tried_by_kind.update(action.kind for action in candidates.actions)
        self.n_tried_by_kind.update(
            open=int(state.grid.closed[candidates.branches_to_open].sum()),
            split=split_coverage.n_splits,
            shift=len(candidates.stepless_shifters),
            redispatch=1 if len(candidates.movable.units) else 0,
        )

    def _add_worst_contingencies(self, states_by_case: StatesByCase, remedy: Remedy) -> bool:
        """Add a state for each contingency that has an overload under the `remedy` and no state yet, worst first.

        Returns False if the limits on the states' size left some of them out.
        """
        if remedy.findings is None:
            return True
        state = states_by_case[_NO_CONTINGENCY]
        overload_mw = remedy.findings.case_severity
        worst_first = np.argsort(-overload_mw.round(TIE_BREAK_DECIMALS), kind="stable")
        overloaded_cases = worst_first[: np.count_nonzero(overload_mw)].tolist()
        new_cases = [case for case in overloaded_cases if case not in states_by_case]
        max_new = int(np.clip(_NEW_STATE_CELLS // state.solution.flows.size, _MIN_NEW_STATES, _MAX_NEW_STATES))
        for case in new_cases[:max_new]:
            n_overloaded_rows = sum(len(solved.overloaded_rows) for solved in states_by_case.values())
            if len(states_by_case) > 1 and n_overloaded_rows > _MAX_OVERLOADED_ROWS:
                return False
            with suppress(SingularError):
                states_by_case[case] = state.after(self.problem.cases.outage(case))
        return len(new_cases) <= max_new

    def _try_redispatch(self, parent: Remedy, states_by_case: StatesByCase) -> None:
        """Offer the smallest redispatch that sheds no load. If it leaves an overload, also offer one that does."""
        movable = self.candidates.movable
        without_shedding = partial(self._smallest_redispatch, movable.take(~movable.sheds_load))
        remedy = self._optimise_and_offer(parent, states_by_case, without_shedding)
        if remedy is not None:
            self._best_redispatch[frozenset(parent.actions), False] = remedy
        if movable.sheds_load.any() and (remedy is None or remedy.overload_mw):
            remedy = self._optimise_and_offer(parent, states_by_case, partial(self._smallest_redispatch, movable))
            if remedy is not None:
                self._best_redispatch[frozenset(parent.actions), True] = remedy

    def _smallest_redispatch(self, movable: MovableUnits, states: Sequence[GridState]) -> Action | None:
        """The smallest redispatch of these units. If some of them shed load, None unless that helps."""
        if not len(movable.units):
            return None
        redispatch = RedispatchRemedy(movable, self.problem.conditions.power, states, self.settings.max_units)
        action = redispatch.smallest()
        if redispatch.units_allowed < len(redispatch.units):
            self.units_allowed = redispatch.units_allowed
        if action is not None and movable.sheds_load.any() and not shed_mw([action]):
            return None
        return action

    def _optimise_and_offer(
        self, parent: Remedy, states_by_case: StatesByCase, optimise: Callable[[list[GridState]], Action | None]
    ) -> Remedy | None:
        """Find the best angle or redispatch by constraint generation. Offer it if it lowers the parent's overload.

        `optimise` gives the best action for some states. That action may overload other contingencies, so those are
        added to a copy of the states, and it is called again. Returns the best remedy of all rounds, if there is one.
        """
        states_by_case = dict(states_by_case)
        best = None
        for _ in range(_MAX_OPTIMISATION_ROUNDS):
            action = optimise(list(states_by_case.values()))
            remedy = None if action is None else self._evaluate((*parent.actions, action))
            if remedy is None:
                break
            if best is None or remedy.rank < best.rank:
                best = remedy
            n_states = len(states_by_case)
            covers_all_overloads = self._add_worst_contingencies(states_by_case, remedy)
            if len(states_by_case) == n_states:
                if not covers_all_overloads:
                    self.optimisation_missed_contingencies = True
                break
        else:  # the last round still added contingencies
            self.optimisation_missed_contingencies = True
        if best is not None and best.overload_mw < parent.overload_mw - TOLERANCE_MW:
            self._offer(best)
        return best

    def _evaluate(self, actions: tuple[Action, ...]) -> Remedy | None:
        """Evaluate the actions exactly, unless that has been done. None if they may not be offered."""
        key = frozenset(actions)
        if key not in self._evaluated:
            self._evaluated[key] = self.problem.evaluate(actions)
        return self._evaluated[key]

    def _evaluate_higher_rank(self, parent: Remedy, state: GridState, action: Action) -> Remedy | None:
        """Evaluate an action that is not of rank one, after the `parent`, whose solved grid is `state`.

        The opening of a three-winding transformer is an outage of several branches. The compensation method gives its
        flows without a new factorization, unless it causes islanding.
        """
        actions = (*parent.actions, action)
        if self.problem.can_evaluate_from_flows and action.kind == "open" and len(action.switched) > 1:
            with suppress(SingularError):
                response = OutageResponse(state.system, Outage(branches=action.switched))
                if not response.causes_islanding:
                    after = response.after(state.solution)
                    return self.problem.evaluate_from_flows(actions, after.flows, after.power)
        return self._evaluate(actions)

    def _branch_and_bound(
        self, parent: Remedy, states: list[GridState], action_sets: list[RankOneSet], covers_all_overloads: bool
    ) -> None:
        """Evaluate and offer rank-one actions in the order of their bounds, until none can beat the cutoff.

        `covers_all_overloads` says that the `states` include every contingency with an overload.
        """
        voltage_dependent = self.problem.voltage_dependent_limits
        queue = BestFirstQueue(
            OverloadBounds(states, None if voltage_dependent is None else voltage_dependent.voltage_pu),
            action_sets,
            action_count=len(parent.actions) + 1,
            bounds_cover_all_overloads=covers_all_overloads,
        )
        state = states[0]
        for set_number, position in queue.promising(self._cutoff):
            action_set = action_sets[set_number]
            actions = (*parent.actions, action_set.action_at(position))
            key = frozenset(actions)
            if key in self._evaluated:
                remedy = self._evaluated[key]
            else:
                flows = self._flows_by_update(state, action_set, position)
                if flows is not None:
                    remedy = self.problem.evaluate_from_flows(actions, flows, state.solution.power)
                    self._evaluated[key] = remedy
                elif self._screenings_left:
                    remedy = self._evaluate_up_to_cutoff(actions)
                else:
                    self.ran_out_of_screenings = True
                    return
            if remedy is not None:
                queue.report_rank(set_number, position, remedy.rank)
                self._offer(remedy)

    def _flows_by_update(self, state: GridState, action_set: RankOneSet, position: int) -> Floats | None:
        """Branches x snapshots: the flows after one action, or None if its evaluation takes a solve of its own."""
        if not self.problem.can_evaluate_from_flows:
            return None
        update = action_set.updates(state, ints([position]))
        return None if update.needs_factorization[0] else flows_after(state, update)[0]

    def _evaluate_up_to_cutoff(self, actions: tuple[Action, ...]) -> Remedy | None:
        """Evaluate the actions with a solve of their own. That uses up a screening if there are contingencies."""
        if len(self.problem.cases):
            self._screenings_left -= 1
            self._report_progress(1)
        remedy = self.problem.evaluate(actions, self._cutoff().overload_mw)
        # A remedy above the cutoff lacks its loading, so it is not kept for later steps, whose cutoff may be higher.
        if remedy is None or np.isfinite(remedy.max_loading_percent):
            self._evaluated[frozenset(actions)] = remedy
        return remedy

    def _offer(self, remedy: Remedy | None) -> None:
        """Put the remedy into the beam and into the results, where it is good enough."""
        if remedy is None:
            return
        group = frozenset(map(_group_of, remedy.actions))
        # A remedy is extended only if it leaves an overload. No action follows a redispatch.
        if remedy.overload_mw and not any(action.moves for action in remedy.actions):
            self._beam.add(group, remedy)
        if remedy.rank < self._results.cutoff and self._needs_each_action(remedy):
            self._results.add(group, remedy)

    def _needs_each_action(self, remedy: Remedy) -> bool:
        """Whether the remedy is better than every combination of only some of its actions."""
        actions = remedy.actions
        threshold_mw = remedy.overload_mw + TOLERANCE_MW
        for size in range(1, len(actions)):
            for subset in combinations(actions, size):
                smaller = self._evaluate(subset)
                if smaller is not None and smaller.overload_mw <= threshold_mw:
                    return False
                if not subset[-1].moves:
                    continue
                # The subset's redispatch was made for all the actions. One made for the subset may do as well.
                rival = self._best_redispatch.get((frozenset(subset[:-1]), shed_mw(actions) > 0))
                if rival is not None and rival.overload_mw <= threshold_mw and _moves_no_more(rival.actions, actions):
                    return False
        return True


def _group_of(action: Action) -> Hashable:
    """A key that is equal for actions of which only the best is offered.

    Those are the settings of one shifter, and the splits of one bus other than the ones that the user gave.
    """
    if action.kind == "shift":
        return action.kind, action.subject
    if action.split and action.subject is None:
        return action.kind, action.split.bus
    return action


def _moves_no_more(actions: Sequence[Action], others: Sequence[Action]) -> bool:
    """Whether `actions` shed less load than `others`, or the same load with no larger a redispatch."""
    more_shed_mw = shed_mw(actions) - shed_mw(others)
    if abs(more_shed_mw) > TOLERANCE_MW:
        return more_shed_mw < 0
    return raised_mw(actions) <= raised_mw(others) + TOLERANCE_MW
