"""A table of violations that keeps only the worst."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints, radix_argsort
from ..machine.resources import release_freed_memory

_LARGE_TABLE = 500_000  # violations


class Violations(NamedTuple):
    """One entry per overloaded (case, row, snapshot)."""

    case: Ints
    row: Ints
    snapshot: Ints
    before: Floats
    flow: Floats
    limit: Floats
    loading: Floats

    @staticmethod
    def empty() -> "Violations":
        return Violations(ints(), ints(), ints(), floats(), floats(), floats(), floats())

    @staticmethod
    def joined(parts: Sequence["Violations"]) -> "Violations":
        return parts[0] if len(parts) == 1 else Violations._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "Violations":
        return Violations._make(values[which] for values in self)


class WorstViolations:
    """Keeps the `cap` highest loadings. Ties go by case, row and snapshot, so arrival order is irrelevant."""

    def __init__(self, cap: int, floor: float = 0.0) -> None:
        self.cap = cap
        self.floor = floor if cap else np.inf  # no lower loading can still get in
        self._parts = [Violations.empty()]
        self._size = 0

    def add(self, violations: Violations) -> None:
        if not len(violations.case):
            return
        if violations.loading.min() < self.floor:
            violations = violations.take(violations.loading >= self.floor)
        self._parts.append(violations)
        self._size += len(violations.case)
        if self._size > 1.5 * self.cap:
            self._prune()

    def _prune(self) -> None:
        """Part by part, so that the table is never held twice."""
        parts, ties = self._parts, []
        self.floor = float(np.partition(np.concatenate([part.loading for part in parts]), -self.cap)[-self.cap])
        for place, part in enumerate(parts):
            ties.append(part.take(np.flatnonzero(part.loading == self.floor)))
            parts[place] = part.take(np.flatnonzero(part.loading > self.floor))
        tied, room = Violations.joined(ties), self.cap - sum(len(part.case) for part in parts)
        each = np.arange(len(tied.case))
        self._parts = [
            *(part for part in parts if len(part.case)),
            tied.take(_by_identity(tied, each, 0 * each)[:room]),
        ]
        self._size = self.cap

    def kept(self) -> Violations:
        """The worst so far, in no order."""
        if self._size > self.cap:
            self._prune()
        self._parts = [Violations.joined(self._parts)]
        return self._parts[0]

    def by_loading(self) -> Violations:
        """Ties are in no order. Parts that come sorted like this make `ranked` a mere merge."""
        kept = self.kept()
        # Read as integers, positive floats keep their order.
        return kept.take(radix_argsort(~kept.loading.view(np.uint64)))

    def ranked(self) -> Violations:
        """A study's last step."""
        kept = self.kept()
        order = np.argsort(-kept.loading, kind="stable")
        same = np.diff(kept.loading[order]) == 0
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        run = np.cumsum(np.append(True, ~same)[tied]) if len(order) else tied
        order[tied] = _by_identity(kept, order[tied], run)
        table = kept.take(order)
        if len(order) >= _LARGE_TABLE:
            release_freed_memory()
        return table


def _by_identity(violations: Violations, which: Ints, run: Ints) -> Ints:
    """In the order of `run`, then of case, row and snapshot."""
    keys = [run, violations.case[which] + 1, violations.row[which], violations.snapshot[which]]
    shape = [int(key.max(initial=0)) + 1 for key in keys]
    fits = math.prod(shape) < 2**62
    return which[radix_argsort(np.ravel_multi_index(keys, shape)) if fits else np.lexsort(keys[::-1])]
