"""The table of violations, and a collector that keeps only the worst of them.

A study can find more violations than fit into memory. So each block of a DC, N-2 or AC screening gathers its own in a
`WorstViolations`, and the study gathers the blocks' in another. `results/tables.py` labels the final table.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints, radix_argsort
from ..machine.resources import release_freed_memory

# The collector may grow to this multiple of what it keeps, so that it need not prune after each addition.
_PRUNE_FACTOR = 1.5
# After ranking this many violations, the memory that was freed is handed back to the operating system.
_LARGE_TABLE = 500_000
# Several sort keys are packed into one int64 if they have fewer combinations than this.
_MAX_PACKED_KEY = 2**62


class Violations(NamedTuple):
    """A table with one entry for each case, monitored row and snapshot in which a limit is exceeded.

    The units below are those of DC screening. AC screening uses the same table for MVA, and for bus voltages in pu.
    """

    case: Ints  # INTACT for the base case; in N-2 screening, the number of a pair
    row: Ints
    snapshot: Ints
    base_flow: Floats  # MW in the base case, signed
    flow: Floats  # MW after the outage, signed
    limit: Floats  # MW
    loading: Floats  # percent of the rating; violations are ranked by it

    @staticmethod
    def empty() -> "Violations":
        return Violations(
            case=ints(),
            row=ints(),
            snapshot=ints(),
            base_flow=floats(),
            flow=floats(),
            limit=floats(),
            loading=floats(),
        )

    @staticmethod
    def joined(parts: Sequence["Violations"]) -> "Violations":
        """Return the entries of one or more tables, one table after the other."""
        return parts[0] if len(parts) == 1 else Violations._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "Violations":
        """Return the entries at these positions, or under this mask."""
        return Violations._make(values[which] for values in self)


class WorstViolations:
    """Gathers violations, and keeps the `max_violations` with the highest loadings.

    Ties go to the lowest case, then row, then snapshot, so the order in which violations arrive does not matter.

    A loading below `min_loading` can no longer get in. It rises as the table fills, and kernels read it so as not to
    list such violations at all.
    """

    def __init__(self, max_violations: int, min_loading: float = 0.0) -> None:
        self.max_violations = max_violations
        self.min_loading = min_loading if max_violations else np.inf
        self._parts = [Violations.empty()]
        self._size = 0

    def add(self, violations: Violations) -> None:
        if not len(violations.case):
            return
        if violations.loading.min() < self.min_loading:
            violations = violations.take(violations.loading >= self.min_loading)
        self._parts.append(violations)
        self._size += len(violations.case)
        if self._size > _PRUNE_FACTOR * self.max_violations:
            self._prune()

    def _prune(self) -> None:
        """Drop all but the `max_violations` worst violations, and raise `min_loading` to the lowest among those."""
        parts = self._parts
        self.min_loading = float(
            np.partition(np.concatenate([part.loading for part in parts]), -self.max_violations)[-self.max_violations]
        )
        # Each part is replaced in turn, so that the table is never held twice.
        tied_parts = []
        for index, part in enumerate(parts):
            tied_parts.append(part.take(np.flatnonzero(part.loading == self.min_loading)))
            parts[index] = part.take(np.flatnonzero(part.loading > self.min_loading))

        # The violations with exactly that loading compete for the remaining places.
        tied = Violations.joined(tied_parts)
        n_tied = len(tied.case)
        n_free_places = self.max_violations - sum(len(part.case) for part in parts)
        tie_order = _break_ties(tied, np.arange(n_tied), tie_group=np.zeros(n_tied, dtype=np.int64))
        self._parts = [part for part in parts if len(part.case)]
        self._parts.append(tied.take(tie_order[:n_free_places]))
        self._size = self.max_violations

    def unsorted(self) -> Violations:
        """Return the worst violations so far, in no particular order."""
        if self._size > self.max_violations:
            self._prune()
        self._parts = [Violations.joined(self._parts)]
        return self._parts[0]

    def sorted_by_loading(self) -> Violations:
        """Return the worst violations with the highest loading first, and ties in no particular order.

        If the blocks hand their violations over like this, the study's `ranked` merely has to merge sorted runs.
        """
        violations = self.unsorted()
        # Read as integers, positive floats keep their order. Inverting the bits reverses it.
        return violations.take(radix_argsort(~violations.loading.view(np.uint64)))

    def ranked(self) -> Violations:
        """Return a study's final table: the highest loading first, and ties by case, row and snapshot."""
        violations = self.unsorted()
        order = np.argsort(-violations.loading, kind="stable")
        if len(order):
            # Only the runs of equal loadings are sorted again.
            equals_next = np.diff(violations.loading[order]) == 0
            tied = np.flatnonzero(np.append(equals_next, False) | np.append(False, equals_next))
            starts_run = np.append(True, ~equals_next)
            order[tied] = _break_ties(violations, order[tied], tie_group=np.cumsum(starts_run[tied]))
        table = violations.take(order)
        if len(order) >= _LARGE_TABLE:
            release_freed_memory()
        return table


def _break_ties(violations: Violations, entries: Ints, tie_group: Ints) -> Ints:
    """Return the `entries`, which are positions in the table, sorted by `tie_group`, then case, row and snapshot."""
    case_from_zero = violations.case[entries] + 1  # the base case is -1
    keys = [tie_group, case_from_zero, violations.row[entries], violations.snapshot[entries]]
    shape = [int(key.max(initial=0)) + 1 for key in keys]
    if math.prod(shape) < _MAX_PACKED_KEY:
        return entries[radix_argsort(np.ravel_multi_index(keys, shape))]
    return entries[np.lexsort(keys[::-1])]
