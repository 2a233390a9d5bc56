"""The bounds by which `per_snapshot_kernel.py` skips whole subtrees of the elimination tree.

**One branch.** If an outage changes the angle difference across monitored branch m by d rad, its loading is

    loading(m) = |base(m) + slope(m) d|                                                           in percent

where base is the signed loading in the base case, and slope = susceptance x 100 / rating. Below the threshold

    threshold(m) = min(largest MW so far + FLOW_TIE_MW, MW at which a violation begins) x 100 / rating

the branch has neither a violation nor a new running maximum.

**One subtree.** If nothing is injected into a subtree, each branch in it has |d| <= gain(m) x spread. The spread is the
largest minus the smallest angle at the subtree's boundary, and `back_substitution.py` derives the gains. With min and
max taken over the subtree's branches, it can be skipped for a case if both of these hold:

1. No branch reaches its threshold:

       spread < safe spread = min of (threshold(m) - |base(m)|) / (|slope(m)| gain(m))

2. No branch raises the case's highest loading. Given 1, no loading in the subtree is above

       min(max of |base(m)| + spread x max of |slope(m)| gain(m),  max of threshold(m))

   so it is enough that the case reaches that loading elsewhere.

Within a snapshot thresholds only rise. Bounds from older thresholds therefore stay valid, and merely skip less.

A *check* is a monitored branch, numbered in the order in which the back substitution reaches it.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..machine.jit import inlined, subroutine
from ..machine.simd import broadcast, fma, greater, minimum
from .back_substitution import CHECKS_END, FIRST_GAIN, FIRST_STEP, LAST_STEP, BackSubstitutionPlan
from .tally import FLOW_TIE_MW, MonitoredRows

# The columns of `LoadingBounds.checks`.
SLOPE = 0  # percent per rad
BASE_LOADING = 1  # percent, signed
THRESHOLD = 2  # percent
_INVERSE_SAFE_ANGLE = 3  # 1 / rad: |slope| / (threshold - |base|), or inf if there is no headroom

# The columns of `LoadingBounds.subtrees`.
_MAX_SLOPE = 0  # percent per rad of spread: the max of |slope| x gain
_MAX_BASE_LOADING = 1  # percent
_MAX_THRESHOLD = 2  # percent
_SAFE_SPREAD = 3  # rad

_N_COLUMNS = 4
# Violations are decided in MW, but thresholds are compared in percent. This keeps rounding from hiding a violation.
_JUST_BELOW_ONE = 1 - 1e-12


class LoadingBounds(NamedTuple):
    """The quantities of the equations above, for the snapshot that is being screened."""

    checks: Floats  # checks x 4, with the columns named above
    subtrees: Floats  # subtrees x 4, with the columns named above

    @staticmethod
    def allocate(plan: BackSubstitutionPlan) -> "LoadingBounds":
        """Return uninitialised tables, which `start_snapshot` and `update_subtree_bounds` fill."""
        return LoadingBounds(
            checks=np.empty((len(plan.branch), _N_COLUMNS)),
            subtrees=np.empty((len(plan.subtrees), _N_COLUMNS)),
        )


@inlined
def loading_threshold(max_flow_mw: float, violation_mw: float, percent_per_mw: float) -> float:
    """Return the loading in percent below which a branch has neither a violation nor a new running maximum."""
    if max_flow_mw < 0:
        return -1.0  # No flow has been entered yet, so any is a new maximum.
    if not percent_per_mw:
        return np.inf  # The branch has no rating in this snapshot.
    return min(max_flow_mw + FLOW_TIE_MW, violation_mw * _JUST_BELOW_ONE) * percent_per_mw


@inlined
def start_snapshot(
    checks: Floats, plan: BackSubstitutionPlan, rows: MonitoredRows, max_flow_mw: Floats, snapshot: int
) -> None:
    """Fill in each check's slope, base loading and threshold. `max_flow_mw` is monitored rows x snapshots."""
    for check in range(len(plan.monitored_row)):
        row = plan.monitored_row[check]
        percent_per_mw = rows.percent_per_mw[row, snapshot]
        checks[check, SLOPE] = plan.mw_per_rad[check] * percent_per_mw
        checks[check, BASE_LOADING] = rows.base_mw[row, snapshot] * percent_per_mw
        checks[check, THRESHOLD] = loading_threshold(
            max_flow_mw[row, snapshot], rows.threshold_mw[row, snapshot], percent_per_mw
        )


@subroutine
def update_subtree_bounds(bounds: LoadingBounds, plan: BackSubstitutionPlan) -> None:
    """Recompute `bounds.subtrees` from the present thresholds."""
    checks = bounds.checks
    for check in range(len(checks)):
        headroom = checks[check, THRESHOLD] - abs(checks[check, BASE_LOADING])
        checks[check, _INVERSE_SAFE_ANGLE] = abs(checks[check, SLOPE]) / headroom if headroom > 0 else np.inf

    for subtree in range(1, len(bounds.subtrees)):
        first_check = plan.steps[plan.subtrees[subtree, FIRST_STEP] - 1, CHECKS_END]
        checks_end = plan.steps[plan.subtrees[subtree, LAST_STEP], CHECKS_END]
        gain_index = plan.subtrees[subtree, FIRST_GAIN]
        max_slope = 0.0
        max_base_loading = 0.0
        max_threshold = 0.0
        inverse_safe_spread = 0.0
        for check in range(first_check, checks_end):
            gain = plan.gain[gain_index]
            gain_index += 1
            max_slope = max(max_slope, abs(checks[check, SLOPE]) * gain)
            max_base_loading = max(max_base_loading, abs(checks[check, BASE_LOADING]))
            max_threshold = max(max_threshold, checks[check, THRESHOLD])
            inverse_safe_spread = max(inverse_safe_spread, checks[check, _INVERSE_SAFE_ANGLE] * gain)
        bounds.subtrees[subtree, _MAX_SLOPE] = max_slope
        bounds.subtrees[subtree, _MAX_BASE_LOADING] = max_base_loading
        bounds.subtrees[subtree, _MAX_THRESHOLD] = max_threshold
        bounds.subtrees[subtree, _SAFE_SPREAD] = 1 / inverse_safe_spread


@inlined
def lanes_needing_subtree(bounds: LoadingBounds, subtree: int, spread: Floats, reached_loading: Floats) -> int:
    """Return a mask with a bit for each of 16 cases for which condition 1 or 2 fails.

    `spread` (rad) and `reached_loading` (percent, what the case reaches elsewhere) have one case per SIMD lane.
    """
    table = bounds.subtrees
    may_reach_threshold = ~greater(broadcast(table[subtree, _SAFE_SPREAD]), spread)
    linear_bound = fma(broadcast(table[subtree, _MAX_SLOPE]), spread, broadcast(table[subtree, _MAX_BASE_LOADING]))
    loading_bound = minimum(linear_bound, broadcast(table[subtree, _MAX_THRESHOLD]))
    return greater(loading_bound, reached_loading) | may_reach_threshold
