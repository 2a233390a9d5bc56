"""Best-first branch and bound: which rank-one actions `search.py` has to evaluate exactly, and in which order.

Remedies are sorted by a rank, whose first field is the overload that they leave. `bounds.py` gives each action two
lower bounds, a cheap one and a costly one:

    coarse bound <= tight bound <= exact rank

The *cutoff* is the rank that a remedy has to beat to be kept. It falls as better remedies are found. The rule is:

1. All actions get their coarse bound, and wait in that order.
2. While the lowest coarse bound that waits is not above the lowest tight bound, the next batch of waiting actions gets
   its tight bounds and moves to a heap.
3. Otherwise, the action at the top of the heap has the lowest bound of all, and is evaluated exactly.
4. The search stops once the lowest bound of all is not below the cutoff. No other action could be kept then, so the
   result is the one that evaluating every action would give.

Only the best action of a *group* is kept, such as the best split of one bus. So an action is also dropped if its bound
does not beat the best exact rank in its group.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arrays import Ints
from ..machine.simd import LANES
from .bounds import ROUNDING_MW, OverloadBounds
from .rank_one import NO_GROUP, RankOneSet
from .ranking import TIE_BREAK_DECIMALS, Rank

# The size of a batch, in actions x branches x snapshots. The first stays in the CPU's cache. A batch may grow up to
# the second in order to fill all SIMD lanes.
_BATCH_CELLS = 2**17
_MAX_BATCH_CELLS = 2**22


class BestFirstQueue:
    """Hands out the actions of some rank-one sets in the order of their bounds.

    `action_count` is the number of actions in a remedy that ends with one of these. `bounds_cover_all_overloads` says
    that the bounds include every contingency with an overload. An action that changes none of the overloads is then
    of no use, and is dropped.

    Inside this class, an action's *number* counts through all the sets, one after the other.
    """

    def __init__(
        self,
        bounds: OverloadBounds,
        action_sets: Sequence[RankOneSet],
        *,
        action_count: int,
        bounds_cover_all_overloads: bool,
    ) -> None:
        self._bounds = bounds
        self._action_sets = action_sets
        self._action_count = action_count
        self._first_number = np.cumsum([0, *(len(action_set.group) for action_set in action_sets)])  # per set

        coarse_by_set = [bounds.coarse(action_set) for action_set in action_sets]
        coarse_mw = np.concatenate([bound_mw for bound_mw, _ in coarse_by_set])
        is_useful = np.isfinite(coarse_mw)
        if bounds_cover_all_overloads:
            is_useful &= np.concatenate([changes_overload for _, changes_overload in coarse_by_set])
        # A bound is lowered a little, so that rounding cannot lift it above the exact overload.
        self._coarse_mw = np.maximum(coarse_mw - ROUNDING_MW, 0.0)
        useful = np.flatnonzero(is_useful)
        self._waiting = useful[np.argsort(self._coarse_mw[useful], kind="stable")]
        self._heap: list[tuple[Rank, int]] = []  # the tight bound and the number of an action

        # Each set gets its own range of group numbers.
        groups_per_set = 1 + max(int(action_set.group.max()) for action_set in action_sets)
        self._group = np.concatenate(
            [
                np.where(action_set.group == NO_GROUP, NO_GROUP, action_set.group + set_number * groups_per_set)
                for set_number, action_set in enumerate(action_sets)
            ]
        )
        self._best_rank_in_group: dict[int, Rank] = {}
        # The overloads of those ranks as an array. NO_GROUP reads the extra last entry, which stays infinite.
        self._least_overload_in_group = np.full(len(action_sets) * groups_per_set + 1, np.inf)

    def promising(self, cutoff: Callable[[], Rank]) -> Iterator[tuple[int, int]]:
        """Yield each action that may still beat the cutoff, as its set's number and its position in that set.

        The caller evaluates the action and calls `report_rank`, so `cutoff()` may fall from one action to the next.
        """
        cells_per_action = self._bounds.states[0].solution.flows.size
        batch_size = max(_BATCH_CELLS // cells_per_action, min(LANES, _MAX_BATCH_CELLS // cells_per_action), 1)
        while True:
            lowest_coarse_mw = self._coarse_mw[self._waiting[0]] if len(self._waiting) else np.inf
            if self._lowest_tight_mw() < lowest_coarse_mw:
                bound, number = heapq.heappop(self._heap)
                if bound >= cutoff():
                    return
                if bound < self._best_rank_in_group.get(int(self._group[number]), cutoff()):
                    set_number = int(np.searchsorted(self._first_number, number, side="right")) - 1
                    yield set_number, number - int(self._first_number[set_number])
                    self._drop_beaten_in_group()
            elif len(self._waiting) and Rank(lowest_coarse_mw, action_count=self._action_count) < cutoff():
                batch = self._waiting[:batch_size]
                self._waiting = self._waiting[batch_size:]
                self._push_with_tight_bounds(batch[self._coarse_mw[batch] <= cutoff().overload_mw])
            else:
                return

    def report_rank(self, set_number: int, position: int, rank: Rank) -> None:
        """Take note of an action's exact rank, which the other actions of its group have to beat."""
        group = int(self._group[self._first_number[set_number] + position])
        if group != NO_GROUP:
            best_rank = min(rank, self._best_rank_in_group.get(group, rank))
            self._best_rank_in_group[group] = best_rank
            self._least_overload_in_group[group] = best_rank.overload_mw

    def _lowest_tight_mw(self) -> float:
        if not self._heap:
            return np.inf
        bound, _ = self._heap[0]
        return bound.overload_mw

    def _drop_beaten_in_group(self) -> None:
        """Drop the waiting actions whose coarse bound is above the least exact overload in their group."""
        waiting = self._waiting
        self._waiting = waiting[self._coarse_mw[waiting] <= self._least_overload_in_group[self._group[waiting]]]

    def _push_with_tight_bounds(self, batch: Ints) -> None:
        """Work out the tight bounds of the actions with these numbers, and put them on the heap."""
        for set_number, action_set in enumerate(self._action_sets):
            first_number = self._first_number[set_number]
            numbers = batch[(first_number <= batch) & (batch < self._first_number[set_number + 1])]
            if not len(numbers):
                continue
            tight_mw, loading = self._bounds.tight(action_set, numbers - first_number)
            tight_mw = np.maximum(tight_mw - ROUNDING_MW, self._coarse_mw[numbers])
            loading = loading.round(TIE_BREAK_DECIMALS)
            for number, mw, percent in zip(numbers.tolist(), tight_mw.tolist(), loading.tolist(), strict=True):
                bound = Rank(overload_mw=mw, action_count=self._action_count, loading_percent=percent)
                heapq.heappush(self._heap, (bound, number))
