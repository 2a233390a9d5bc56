"""A list of contingency cases, held in flat arrays. `inputs` builds it, and every screening engine reads it.

A case is a sequence of *events*, such as the outage of one branch. `Outage` describes the same thing as a Python
object, which is easier to work with but too slow for long lists. `Cases.of` and `Cases.outage` convert between the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats, gather_csr_rows, ints
from ..network.grid import BusSplit, Outage

INTACT = -1  # the case number of the intact grid

# The kinds of event.
BRANCH = 0  # a branch goes out, or some of its parallel circuits do
UNIT = 1  # a unit goes out
BUS = 2  # a bus goes out; its branches and units have events of their own
SPLIT = 3  # a bus is split in two; the events that move elements to the new half follow it
MOVED_BRANCH = 4
MOVED_UNIT = 5
_NO_KIND = -1


class Events(NamedTuple):
    """The events of all cases in CSR form: case k has the events `first[k]:first[k + 1]`, which may repeat."""

    first: Ints  # one per case, and one more
    kind: Ints  # per event: BRANCH, UNIT, BUS, SPLIT, MOVED_BRANCH or MOVED_UNIT
    target: Ints  # per event: the branch, unit or bus
    remaining: Floats  # per event: the share of an outaged branch that stays in service, else 0

    def joined(self, first: Ints, cases: Ints) -> "Events":
        """Return the events of a new list, whose case k is all of `cases[first[k]:first[k + 1]]` at once."""
        starts, events = gather_csr_rows(self.first, cases)
        return Events(
            first=starts[first], kind=self.kind[events], target=self.target[events], remaining=self.remaining[events]
        )


@dataclass(frozen=True, eq=False)
class Cases:
    """A list of contingency cases, stored without a Python object per case."""

    events: Events

    @staticmethod
    def of_branches(branches: Ints) -> "Cases":
        """Return one case for each branch, in which all of it goes out."""
        count = len(branches)
        return Cases(
            Events(
                first=np.arange(count + 1),
                kind=np.full(count, BRANCH),
                target=ints(branches),
                remaining=np.zeros(count),
            )
        )

    @staticmethod
    def of(outages: Sequence[Outage]) -> "Cases":
        """Return one case for each outage."""
        first = [0]
        events: list[tuple[int, int, float]] = []
        for outage in outages:
            events += [(BRANCH, branch, outage.remaining.get(branch, 0.0)) for branch in outage.branches]
            other_targets = [(UNIT, outage.units), (BUS, outage.buses)]
            for split in outage.splits:
                other_targets += [(SPLIT, (split.bus,)), (MOVED_BRANCH, split.branches), (MOVED_UNIT, split.units)]
            events += [(kind, target, 0.0) for kind, targets in other_targets for target in targets]
            first.append(len(events))
        kind, target, remaining = floats(events).reshape(-1, 3).T
        return Cases(Events(first=ints(first), kind=ints(kind), target=ints(target), remaining=floats(remaining)))

    @staticmethod
    def concatenated(parts: Sequence["Cases"]) -> "Cases":
        """Return the cases of all the lists, one list after the other."""
        # The empty list in front gives the arrays their types if there are no parts.
        lists = [part.events for part in (Cases.of([]), *parts)]
        events_per_case = [np.diff(events.first) for events in lists]
        return Cases(
            Events(
                first=np.cumsum(np.concatenate([[0], *events_per_case])),
                kind=np.concatenate([events.kind for events in lists]),
                target=np.concatenate([events.target for events in lists]),
                remaining=np.concatenate([events.remaining for events in lists]),
            )
        )

    def __len__(self) -> int:
        return len(self.events.first) - 1

    def take(self, which: Ints) -> "Cases":
        """Return the cases at these positions, in that order."""
        return Cases(self.events.joined(np.arange(len(which) + 1), which))

    def pairs(self, one: Ints, other: Ints) -> "Cases":
        """Return a list whose case k is the cases `one[k]` and `other[k]` at once."""
        return Cases(self.events.joined(2 * np.arange(len(one) + 1), np.stack([one, other], axis=1).ravel()))

    def _of_only_event(self, kind: int, values: np.ndarray, default: float) -> np.ndarray:
        """For each case, return its event's entry in `values` if it is just one event of this kind, else `default`."""
        first = self.events.first
        # The appended entries are what empty cases at the end of the list index.
        is_only_event = (np.diff(first) == 1) & (np.append(self.events.kind, _NO_KIND)[first[:-1]] == kind)
        return np.where(is_only_event, np.append(values, default)[first[:-1]], default)

    @cached_property
    def single_branch(self) -> Ints:
        """For each case, the outaged branch if the case is the outage of one branch and nothing else; otherwise -1."""
        return self._of_only_event(BRANCH, self.events.target, -1)

    @cached_property
    def single_unit(self) -> Ints:
        """For each case, the outaged unit if the case is the outage of one unit and nothing else; otherwise -1."""
        return self._of_only_event(UNIT, self.events.target, -1)

    @cached_property
    def remaining(self) -> Floats:
        """For each case that is the outage of one branch, the share of it that stays in service; otherwise 0."""
        return self._of_only_event(BRANCH, self.events.remaining, 0.0)

    @cached_property
    def case_of_event(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.events.first))

    def partial_outage_share(self, case: Ints, branch: Ints) -> Floats:
        """For each pair of `case[i]` and `branch[i]`, return the share of the branch that a partial outage leaves.

        That is the share of its rating which still applies. It is 1 for any other pair: a branch that the case leaves
        alone or takes out whole, the case INTACT, and the branch -1.
        """
        events = self.events
        whole = np.ones(len(case))
        if not events.remaining.any():
            return whole
        # Look the pairs up by one integer key. The stride leaves a gap, so that branch -1 matches no event.
        stride = max(events.target.max(), branch.max(initial=0)) + 2
        branch_events = np.flatnonzero(events.kind == BRANCH)
        event_keys = self.case_of_event[branch_events] * stride + events.target[branch_events]
        wanted_keys = case * stride + branch
        # If a case names a branch twice, the smaller share comes first, and counts.
        order = np.lexsort((events.remaining[branch_events], event_keys))
        nearest = order[np.minimum(np.searchsorted(event_keys[order], wanted_keys), len(branch_events) - 1)]
        share = events.remaining[branch_events[nearest]]
        return np.where((event_keys[nearest] == wanted_keys) & (share > 0), share, whole)

    def outage(self, case: int) -> Outage:
        """Return one case as an `Outage`, with each outaged element named once."""
        events = self.events
        rows = slice(events.first[case], events.first[case + 1])
        remaining_of_branch: dict[int, float] = {}
        units: list[int] = []
        buses: list[int] = []
        splits: list[tuple[int, list[int], list[int]]] = []
        moved_branches: list[int] = []  # of the latest split
        moved_units: list[int] = []
        for kind, target, remaining in zip(
            events.kind[rows].tolist(), events.target[rows].tolist(), events.remaining[rows].tolist(), strict=True
        ):
            if kind == BRANCH:
                remaining_of_branch[target] = min(remaining, remaining_of_branch.get(target, 1.0))
            elif kind == UNIT:
                units.append(target)
            elif kind == BUS:
                buses.append(target)
            elif kind == SPLIT:
                moved_branches = []
                moved_units = []
                splits.append((target, moved_branches, moved_units))
            elif kind == MOVED_BRANCH:
                moved_branches.append(target)
            else:
                moved_units.append(target)
        return Outage(
            branches=tuple(remaining_of_branch),
            units=tuple(dict.fromkeys(units)),
            buses=tuple(dict.fromkeys(buses)),
            remaining={branch: share for branch, share in remaining_of_branch.items() if share},
            splits=tuple(
                BusSplit(bus=bus, branches=tuple(its_branches), units=tuple(its_units))
                for bus, its_branches, its_units in splits
            ),
        )
