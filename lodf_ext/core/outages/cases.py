"""A list of outages, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats, gather_csr_rows, ints
from ..network.grid import BusSplit, Outage

INTACT = -1  # the case number of the intact grid
# The kinds of event. What moves follows its SPLIT.
BRANCH, UNIT, BUS, SPLIT, MOVED_BRANCH, MOVED_UNIT = range(6)


class Events(NamedTuple):
    """Case k consists of the events `first[k]:first[k + 1]`. An event may stand twice in a case."""

    first: Ints
    kind: Ints
    target: Ints  # the branch, unit or bus
    remaining: Floats  # the share of a branch that stays

    def joined(self, first: Ints, cases: Ints) -> "Events":
        """New case k is all of `cases[first[k]:first[k + 1]]` together."""
        starts, events = gather_csr_rows(self.first, cases)
        return Events(starts[first], self.kind[events], self.target[events], self.remaining[events])


@dataclass(frozen=True, eq=False)
class Cases:
    """Many outages. Nothing here costs a Python object per case."""

    events: Events

    @staticmethod
    def of_branches(branches: Ints) -> "Cases":
        count = len(branches)
        return Cases(Events(np.arange(count + 1), np.full(count, BRANCH), ints(branches), np.zeros(count)))

    @staticmethod
    def of(outages: Sequence[Outage]) -> "Cases":
        first, events = [0], list[tuple[int, int, float]]()
        for outage in outages:
            events += [(BRANCH, branch, outage.remaining.get(branch, 0.0)) for branch in outage.branches]
            listed = [(UNIT, outage.units), (BUS, outage.buses)]
            for split in outage.splits:
                listed += [(SPLIT, (split.bus,)), (MOVED_BRANCH, split.branches), (MOVED_UNIT, split.units)]
            events += [(kind, target, 0.0) for kind, targets in listed for target in targets]
            first.append(len(events))
        kind, target, remaining = floats(events).reshape(-1, 3).T
        return Cases(Events(ints(first), ints(kind), ints(target), floats(remaining)))

    @staticmethod
    def concatenated(parts: Sequence["Cases"]) -> "Cases":
        """The cases of one list after those of the other."""
        lists = [part.events for part in (Cases.of([]), *parts)]
        first = np.cumsum(np.concatenate([[0], *(np.diff(events.first) for events in lists)]))
        return Cases(Events(first, *map(np.concatenate, list(zip(*lists, strict=True))[1:])))

    def __len__(self) -> int:
        return len(self.events.first) - 1

    def take(self, which: Ints) -> "Cases":
        return Cases(self.events.joined(np.arange(len(which) + 1), which))

    def pairs(self, one: Ints, other: Ints) -> "Cases":
        return Cases(self.events.joined(2 * np.arange(len(one) + 1), np.stack([one, other], axis=1).ravel()))

    def _alone(self, kind: int, values: np.ndarray, filler: float) -> np.ndarray:
        first = self.events.first
        alone = (np.diff(first) == 1) & (np.append(self.events.kind, -1)[first[:-1]] == kind)
        return np.where(alone, np.append(values, filler)[first[:-1]], filler)

    @cached_property
    def branch(self) -> Ints:
        """Per case: the one branch that goes out, else -1."""
        return self._alone(BRANCH, self.events.target, -1)

    @cached_property
    def unit(self) -> Ints:
        """Per case: the one unit that goes out, else -1."""
        return self._alone(UNIT, self.events.target, -1)

    @cached_property
    def remaining(self) -> Floats:
        """Per case: the share of its one branch that stays."""
        return self._alone(BRANCH, self.events.remaining, 0.0)

    @cached_property
    def case_of_event(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.events.first))

    def remaining_of(self, case: Ints, branch: Ints) -> Floats:
        """The share of each branch that its case leaves in service. For the intact grid, and for -1, it is 1."""
        events, share = self.events, np.ones(len(case))
        if not events.remaining.any():
            return share
        out, size = np.flatnonzero(events.kind == BRANCH), max(events.target.max(), branch.max(initial=0)) + 2
        keys = self.case_of_event[out] * size + events.target[out]
        order = np.lexsort((events.remaining[out], keys))
        at = order[np.minimum(np.searchsorted(keys[order], case * size + branch), len(out) - 1)]
        partly = (keys[at] == case * size + branch) & (events.remaining[out[at]] > 0)
        return np.where(partly, events.remaining[out[at]], share)

    def outage(self, case: int) -> Outage:
        own = slice(self.events.first[case], self.events.first[case + 1])
        branches: dict[int, float] = {}
        targets: dict[int, dict[int, None]] = {UNIT: {}, BUS: {}}
        splits: list[tuple[int, list[int], list[int]]] = []
        for kind, target, remaining in zip(*(values[own].tolist() for values in self.events[1:]), strict=True):
            if kind == BRANCH:
                branches[target] = min(remaining, branches.get(target, 1.0))
            elif kind == SPLIT:
                splits.append((target, [], []))
            elif kind in targets:
                targets[kind][target] = None
            else:
                (splits[-1][1] if kind == MOVED_BRANCH else splits[-1][2]).append(target)
        return Outage(
            tuple(branches),
            tuple(targets[UNIT]),
            tuple(targets[BUS]),
            {branch: share for branch, share in branches.items() if share},
            tuple(BusSplit(bus, tuple(moved), tuple(units)) for bus, moved, units in splits),
        )
