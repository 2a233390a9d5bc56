"""The best remedies so far, and the order in which trials are worth judging."""

import heapq
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from ..arrays import Ints
from ..machine.simd import LANES
from .bounds import OverloadBounds
from .problem import Rank, Remedy
from .trials import Trials

# Trials x branches x snapshots in a batch: what stays in cache, and the most that filling all lanes may take.
_BATCH_CELLS, _MOST_BATCH_CELLS = 2**17, 2**22
_NOISE_MW = 1e-7


class Ranking:
    """The `size` best remedies that leave less than `bar` MW, at most one from each group."""

    def __init__(self, size: int, bar: float = np.inf) -> None:
        self.size = size
        self.cutoff = Rank(bar if size else -np.inf)  # what it takes to get in
        self._kept: dict[Hashable, Remedy] = {}

    def add(self, group: Hashable, remedy: Remedy) -> None:
        if remedy.rank >= (self._kept[group].rank if group in self._kept else self.cutoff):
            return
        self._kept[group] = remedy
        self._kept = dict(sorted(self._kept.items(), key=lambda item: item[1].rank)[: self.size])
        if len(self._kept) == self.size:
            self.cutoff = self.best()[-1].rank

    def best(self) -> list[Remedy]:
        return list(self._kept.values())


class TrialQueue:
    """Trials by their quick bounds. The foremost get their close bounds, a batch at a time."""

    def __init__(self, bounds: OverloadBounds, trials: Sequence[Trials], depth: int, whole: bool) -> None:
        """`whole`: the bounds see every overload, so a trial that changes none of them is of no use."""
        self._bounds, self._trials, self._depth = bounds, trials, depth
        quick, matters = map(np.concatenate, zip(*map(bounds.quick, trials), strict=True))
        self._quick = np.maximum(quick - _NOISE_MW, 0.0)
        self._first = np.cumsum([0, *(len(family.group) for family in trials)])
        # Groups are numbered through all families; the last stands for none.
        span = 1 + max(int(family.group.max()) for family in trials)
        self._group = np.concatenate([np.where(f.group < 0, -1, f.group + k * span) for k, f in enumerate(trials)])
        self._least_in_group = np.full(len(trials) * span + 1, np.inf)
        self._best_in_group: dict[int, Rank] = {}
        waiting = np.flatnonzero((matters | (not whole)) & np.isfinite(quick))
        self._waiting = waiting[np.argsort(self._quick[waiting], kind="stable")]
        self._refined: list[tuple[Rank, int]] = []

    def note(self, family: int, trial: int, rank: Rank) -> None:
        """The trial has been judged. The others of its group have to beat it."""
        if (group := int(self._group[self._first[family] + trial])) >= 0:
            self._best_in_group[group] = min(rank, self._best_in_group.get(group, rank))
            self._least_in_group[group] = self._best_in_group[group][0]

    def promising(self, cutoff: Callable[[], Rank]) -> Iterator[tuple[int, int]]:
        """The family and position of each trial that may still beat the cutoff, the most promising first."""
        cells = self._bounds.variants[0].base.flows.size
        size = max(_BATCH_CELLS // cells, min(LANES, _MOST_BATCH_CELLS // cells), 1)
        while True:
            upcoming = self._quick[self._waiting[0]] if len(self._waiting) else np.inf
            if self._refined and self._refined[0][0][0] < upcoming:
                rank, number = heapq.heappop(self._refined)
                if rank >= cutoff():
                    return
                if rank < self._best_in_group.get(int(self._group[number]), cutoff()):
                    family = int(np.searchsorted(self._first, number, side="right")) - 1
                    yield family, number - int(self._first[family])
                    rest = self._waiting
                    self._waiting = rest[self._quick[rest] <= self._least_in_group[self._group[rest]]]
            elif len(self._waiting) and Rank(upcoming, action_count=self._depth) < cutoff():
                batch, self._waiting = self._waiting[:size], self._waiting[size:]
                self._refine(batch[self._quick[batch] <= cutoff()[0]])
            else:
                return

    def _refine(self, batch: Ints) -> None:
        for family, first, stop in zip(self._trials, self._first, self._first[1:], strict=False):
            own = batch[(first <= batch) & (batch < stop)]
            if len(own):
                bound, loading = self._bounds.close(family, own - first)
                bound = np.maximum(bound - _NOISE_MW, self._quick[own])
                for number, mw, percent in zip(own.tolist(), bound.tolist(), loading.round(6).tolist(), strict=True):
                    heapq.heappush(self._refined, (Rank(mw, action_count=self._depth, loading_percent=percent), number))
