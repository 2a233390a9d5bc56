"""The capped table of violations, against sorting all of them."""

import numpy as np
import pytest
from hypothesis import given
from support import seeds

from lodf_ext.core.screening.violations import Violations, WorstViolations


@pytest.mark.parametrize("cap", [0, 1, 7, 150, 1000])
@given(seed=seeds)
def test_the_worst_are_kept_in_order_however_they_arrive(cap, seed):
    rng = np.random.default_rng(seed)
    case, row, snapshot = np.unravel_index(rng.choice(70_000 * 9 * 3, 400, replace=False), (70_000, 9, 3))
    loading = rng.choice([*rng.uniform(100, 300, 30), 120.0, np.nextafter(120.0, 200)], 400)
    every, worst = Violations(case - 1, row, snapshot, *rng.normal(size=(3, 400)), loading), WorstViolations(cap)
    for part in np.split(np.arange(400), np.sort(rng.integers(400, size=9))):
        block = WorstViolations(cap, worst.min_loading)
        block.add(every.take(part))
        worst.add(block.sorted_by_loading())
    expected = sorted(zip(*every, strict=True), key=lambda entry: (-entry[-1], *entry[:3]))[:cap]
    assert list(zip(*worst.ranked(), strict=True)) == expected
