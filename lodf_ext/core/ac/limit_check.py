"""Checks flows or voltages against their limits, and keeps the maxima, the counts and the worst violations.

One mechanism serves overloads, high voltages and low voltages. A row is a monitored row or a bus. Values and limits are
multiplied by a sign, which is -1 for lower limits, so that larger is always worse. In these signed terms:

    level     = value x scale           a loading in percent, or a voltage in percent (negative for lower limits)
    violation:  value > emergency limit + tolerance
    severity  = the sum over the violations of (value - emergency limit) x scale

A row that is beyond its normal limit in the intact grid is reported there. After an outage it counts again only if it
also worsens by the *margin*, a small share of that limit, and its severity counts from its intact value if that is
above the emergency limit.

A limit on the change is a second emergency limit, that far from the intact value. No margin applies to it.

`block` keeps three `LimitCheck`s. They fill the tables of DC screening, whose fields are named for branches. So a
"flow" there may be a voltage, and a "loading" is a level in `Findings` and a rank in `Violations`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, first_lane, greater, load, maximum, store
from ..outages.cases import INTACT
from ..screening.buffer import ViolationBuffer, append_violation
from ..screening.findings import LOADING_TIE_PERCENT, Findings
from ..screening.violations import Violations, WorstViolations

# The scale that turns a voltage in per unit into its level.
PERCENT_PER_UNIT = 100.0


class OneSidedLimits(NamedTuple):
    """The upper limits or the lower limits of some rows. Values and limits are in MVA or in pu, without the sign."""

    sign: float  # 1 for upper limits, -1 for lower limits
    intact_value: Floats  # per row
    normal: Floats  # per row: the limit in the intact grid; sign x inf for none
    emergency: Floats  # per row: the limit after an outage; sign x inf for none
    scale: Floats  # per row: percent per MVA or per pu; NaN for a row that has no level
    tolerance: float
    # Violations are ranked by how far they exceed the limit, and not by their level. That is for voltages, so that
    # low and high ones can share a table.
    rank_by_excess: bool
    max_change: Floats | float = np.inf  # per row: how far an outage may move the value towards the limit


class _Thresholds(NamedTuple):
    """What the kernel compares with. The arrays are per row, and all but `scale` are signed values."""

    sign: float
    violation_above: Floats
    severity_from: Floats
    rank_from: Floats  # the rank of a violation is (value - rank_from) x scale
    scale: Floats


class _Totals(NamedTuple):
    """What the kernel updates. All but the last are the arrays of the `Findings` themselves."""

    row_max_level: Floats  # per row: the running maximum
    row_cause: Ints  # per row: the case that has set it
    row_violations: Ints  # per row: their number
    case_violations: Ints  # per case: their number
    case_severity: Floats  # per case
    lane_max_level: Floats  # per lane of the last batch: the highest level of any row


def blank_findings(n_cases: int, n_rows: int) -> Findings:
    """Return empty findings whose maxima start at -inf, since levels can be negative."""
    findings = Findings.blank(n_cases, n_rows)
    for levels in (findings.case_loading, findings.row_loading, findings.intact_loading):
        levels[:] = -np.inf
    return findings


class LimitCheck:
    """Checks some cases in one snapshot against one side's limits.

    The maxima and counts gather in `findings`, where a case is numbered by its position in `cases`. The violations go
    to `worst`, with the study's own case numbers. `margin` is a share of the normal limit, or of the intact value if
    that is smaller, as a low voltage is.
    """

    def __init__(
        self, limits: OneSidedLimits, cases: Ints, snapshot: int, margin: float, worst: WorstViolations
    ) -> None:
        self._limits = limits
        self._cases = cases
        self._snapshot = snapshot
        self._worst = worst
        n_rows = len(limits.intact_value)

        intact = limits.sign * limits.intact_value
        normal = limits.sign * limits.normal
        emergency = limits.sign * limits.emergency
        self._violated_when_intact = intact > normal + limits.tolerance
        intact_if_violated = np.where(self._violated_when_intact, intact, -np.inf)
        worse_by_margin = intact_if_violated + margin * np.fmin(np.abs(normal), np.nan_to_num(np.abs(intact)))
        violation_above = np.maximum(emergency, worse_by_margin)
        change_limit = intact + limits.max_change
        limit_after_outage = np.where(change_limit < violation_above, change_limit, emergency)
        self._limit_after_outage = limits.sign * limit_after_outage
        self._thresholds = _Thresholds(
            sign=limits.sign,
            violation_above=np.fmin(violation_above, change_limit) + limits.tolerance,
            severity_from=np.maximum(limit_after_outage, intact_if_violated),
            rank_from=limit_after_outage if limits.rank_by_excess else np.zeros(n_rows),
            scale=limits.scale,
        )

        self.findings = blank_findings(len(cases), n_rows)
        self._totals = _Totals(
            row_max_level=self.findings.row_loading,
            row_cause=self.findings.row_cause,
            row_violations=self.findings.row_violations,
            case_violations=self.findings.case_violations,
            case_severity=self.findings.case_severity,
            lane_max_level=np.empty(LANES),
        )
        # Large enough for a batch in which every case violates every row.
        self._buffer = ViolationBuffer.with_capacity(n_rows * min(len(cases), LANES))

    def check_intact(self) -> None:
        """Note the levels of the intact grid, and its violations of the normal limits."""
        limits = self._limits
        rows = np.flatnonzero(self._violated_when_intact)
        self.findings.intact_violations = len(rows)
        levels = limits.sign * limits.intact_value * limits.scale
        self.findings.intact_loading = np.fmax(levels, -np.inf)  # NaN becomes -inf
        self._keep_violations(np.full(len(rows), INTACT), rows, limits.intact_value[rows], limits.normal[rows], 1.0)

    def check_batch(
        self, values: Floats, lane_case: Ints, is_valid: Bools, rating_shares: dict[tuple[int, int], float]
    ) -> None:
        """Check the `values` of one batch, which are rows x LANES.

        `lane_case` has the position in `cases` for each lane in use, and `is_valid` says which of these lanes count.
        `rating_shares` has, by (row, lane), the share of a rating that an outage leaves. Such a value must come
        divided by its share, so that it can be compared with the whole limit.
        """
        lane_sign = np.full(LANES, np.nan)
        lane_sign[: len(lane_case)][is_valid] = self._limits.sign
        _scan_rows(values, lane_sign, lane_case, self._thresholds, self._totals, self._buffer, self._worst.min_loading)
        self.findings.case_loading[lane_case] = self._totals.lane_max_level[: len(lane_case)]
        if self._buffer.size[0]:
            lanes, rows, _, violating_values = self._buffer.drain()  # the third index is unused here
            shares = np.ones(len(rows))
            for (row, lane), share in rating_shares.items():
                shares[(rows == row) & (lanes == lane)] = share
            cases = self._cases[lane_case[lanes]]
            self._keep_violations(cases, rows, violating_values, self._limit_after_outage[rows], shares)

    def _keep_violations(
        self, cases: Ints, rows: Ints, values: Floats, limit: Floats, rating_share: Floats | float
    ) -> None:
        """Offer violations to the table of the worst. Each argument has one entry per violation.

        Values and limits are multiplied by `rating_share`, which gives the true flow and the limit that remains.
        """
        limits = self._limits
        rank_from = limits.sign * limit if limits.rank_by_excess else 0.0
        violations = Violations(
            case=cases,
            row=rows,
            snapshot=ints(np.full(len(rows), self._snapshot)),
            base_flow=limits.intact_value[rows],
            flow=values * rating_share,
            limit=limit * rating_share,
            loading=(limits.sign * values - rank_from) * limits.scale[rows],  # what the table ranks by
        )
        self._worst.add(violations)


@kernel
def _scan_rows(
    values: Floats,
    lane_sign: Floats,
    lane_case: Ints,
    thresholds: _Thresholds,
    totals: _Totals,
    buffer: ViolationBuffer,
    min_rank: float,
) -> None:
    """Update `totals` with one batch, and append each violation of at least `min_rank` to `buffer` by (lane, row).

    `values` is rows x LANES, and a row is compared in all SIMD lanes at once. `lane_sign` is the sign, or NaN in a lane
    that does not count. NaN fails every comparison, so such a lane is passed over, and so is a bus without supply.
    """
    sign = thresholds.sign
    signs = load(lane_sign, 0)
    lane_max_level = broadcast(-np.inf)
    for row in range(len(thresholds.scale)):
        scale = thresholds.scale[row]
        signed_values = load(values, row * LANES) * signs
        levels = signed_values * broadcast(scale)
        lane_max_level = maximum(levels, lane_max_level)  # where the first is NaN, this gives the second

        # The lanes that beat the row's running maximum by more than rounding noise. `greater` gives a bit per lane, and
        # `&=` clears the lowest.
        lanes = greater(levels, broadcast(totals.row_max_level[row] + LOADING_TIE_PERCENT))
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            level = sign * values[row, lane] * scale
            if level > totals.row_max_level[row] + LOADING_TIE_PERCENT:  # an earlier lane may have raised it
                totals.row_max_level[row] = level
                totals.row_cause[row] = lane_case[lane]

        # The lanes that violate the row's limit.
        lanes = greater(signed_values, broadcast(thresholds.violation_above[row]))
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            value = sign * values[row, lane]
            totals.row_violations[row] += 1
            totals.case_violations[lane_case[lane]] += 1
            totals.case_severity[lane_case[lane]] += (value - thresholds.severity_from[row]) * scale
            if (value - thresholds.rank_from[row]) * scale >= min_rank:
                append_violation(buffer, lane, row, 0, values[row, lane])
    store(totals.lane_max_level, 0, lane_max_level)
