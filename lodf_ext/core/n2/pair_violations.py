"""Collects the new violations of an N-2 study, in each block and then for the whole study.

A study may find far more violations than it can keep, so `screen_pairs.py` uses a collector in two ways. First it keeps
the worst violations, which decides which pairs are listed. Then it adds up all violations of those pairs.

In the `Violations` here, `case` holds the key of a pair of cases i < j, which is i * len(cases) + j.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints
from ..screening.violations import Violations, WorstViolations

# Each violation's severity is rounded to a multiple of 1 / this. Such numbers add up exactly in floating point, so the
# sum does not depend on the order in which the blocks come.
_SEVERITY_STEPS_PER_PERCENT = 2.0**30


class CollectionRule(NamedTuple):
    """What a collector does with violations: keep the worst, or add up all those of some pairs."""

    max_violations: int = 0  # how many of the worst to keep
    min_loading_percent: float = 0.0  # a lower loading is already known not to be among the worst
    totalled_keys: Ints | None = None  # the sorted keys of the pairs to add up; None to keep the worst instead


class PairViolations:
    """The new violations that one block, or the whole study, has found.

    Attributes
    ----------
    count
        How many there are, whether they were kept or not.
    worst
        Those with the highest loadings. It stays empty if there are `totalled_keys`.
    pair_violation_count, pair_severity, pair_max_loading_percent
        For each of `totalled_keys`: the number of its violations, the sum of their excesses over the limit in percent
        of the rating, and their highest loading.
    """

    def __init__(self, rule: CollectionRule) -> None:
        self.totalled_keys = rule.totalled_keys
        self.count = 0
        self.worst = WorstViolations(rule.max_violations, rule.min_loading_percent)
        n_pairs = 0 if rule.totalled_keys is None else len(rule.totalled_keys)
        self.pair_violation_count = np.zeros(n_pairs, dtype=np.int64)
        self.pair_severity = np.zeros(n_pairs)
        self.pair_max_loading_percent = np.zeros(n_pairs)

    @property
    def rule(self) -> CollectionRule:
        """The rule for the next block. Its minimum loading rises as worse violations come in."""
        return CollectionRule(
            max_violations=self.worst.max_violations,
            min_loading_percent=self.worst.min_loading,
            totalled_keys=self.totalled_keys,
        )

    @property
    def min_loading_percent(self) -> float:
        """The loading below which a kernel need only count a violation. Totals need every violation."""
        return self.worst.min_loading if self.totalled_keys is None else 0.0

    def add(self, violations: Violations, count: int | None = None) -> None:
        """Take in violations. If there are `totalled_keys`, all must belong to those pairs.

        `count` is how many were found, where that includes some that a kernel has counted but not stored.
        """
        self.count += len(violations.case) if count is None else count
        if self.totalled_keys is None:
            self.worst.add(violations)
            return
        pair = np.searchsorted(self.totalled_keys, violations.case)
        excess_percent = violations.loading * (1 - violations.limit / np.abs(violations.flow))
        severity = np.round(excess_percent * _SEVERITY_STEPS_PER_PERCENT) / _SEVERITY_STEPS_PER_PERCENT
        np.add.at(self.pair_violation_count, pair, 1)
        np.add.at(self.pair_severity, pair, severity)
        np.maximum.at(self.pair_max_loading_percent, pair, violations.loading)

    def merge(self, block: "PairViolations") -> None:
        """Take in all that a block has collected under this collector's `rule`."""
        self.count += block.count
        self.worst.add(block.worst.unsorted())
        self.pair_violation_count += block.pair_violation_count
        self.pair_severity += block.pair_severity
        np.maximum(self.pair_max_loading_percent, block.pair_max_loading_percent, out=self.pair_max_loading_percent)
