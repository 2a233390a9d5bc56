"""What a remedy is, how two of them compare, and the best ones that `search.py` has found so far."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ..screening.findings import Findings
from .actions import Action, raised_mw, shed_mw

# The figures in a rank are rounded, so that rounding noise does not decide between equal remedies.
_OVERLOAD_DECIMALS = 8
TIE_BREAK_DECIMALS = 6


class Rank(NamedTuple):
    """What remedies are sorted by. Lower is better, and each field only breaks the ties of those before it."""

    overload_mw: float
    shed_mw: float = 0.0
    action_count: int = 0
    redispatch_mw: float = 0.0
    loading_percent: float = 0.0


class Remedy(NamedTuple):
    """Some actions that are taken together, and the overload that they leave."""

    actions: tuple[Action, ...]
    overload_mw: float  # summed over the monitored rows, the snapshots and the contingencies
    max_loading_percent: float  # infinite if the overload was too high for this to be worth computing
    findings: Findings | None = None  # if there are contingencies; `case_severity` is the overload of each in MW

    @property
    def rank(self) -> Rank:
        return Rank(
            overload_mw=round(self.overload_mw, _OVERLOAD_DECIMALS),
            shed_mw=round(shed_mw(self.actions), TIE_BREAK_DECIMALS),
            action_count=len(self.actions),
            redispatch_mw=round(raised_mw(self.actions), TIE_BREAK_DECIMALS),
            loading_percent=round(self.max_loading_percent, TIE_BREAK_DECIMALS),
        )


class Ranking:
    """Keeps the `size` best remedies that leave less overload than `threshold_mw`, and at most one of each group.

    A remedy gets in only if its rank is below `cutoff`. Once the ranking is full, that is the rank of its worst remedy.
    """

    def __init__(self, size: int, threshold_mw: float = np.inf) -> None:
        self._size = size
        self._by_group: dict[Hashable, Remedy] = {}  # best first
        self.cutoff = Rank(overload_mw=threshold_mw if size else -np.inf)

    def add(self, group: Hashable, remedy: Remedy) -> None:
        """Keep the remedy if it beats the one kept for its group, or the cutoff if none is."""
        rank_to_beat = self._by_group[group].rank if group in self._by_group else self.cutoff
        if remedy.rank >= rank_to_beat:
            return
        self._by_group[group] = remedy
        self._by_group = dict(sorted(self._by_group.items(), key=lambda item: item[1].rank)[: self._size])
        if len(self._by_group) == self._size:
            self.cutoff = self.best_first()[-1].rank

    def best_first(self) -> list[Remedy]:
        return list(self._by_group.values())
