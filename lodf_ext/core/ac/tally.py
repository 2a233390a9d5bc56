"""Holding readings to their limits. One mechanism serves loadings, high voltages and, negated, low ones."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, first_lane, greater, load, maximum, store
from ..outages.cases import INTACT
from ..screening.buffer import ViolationBuffer, append_violation
from ..screening.findings import LOADING_TIE_PERCENT, Findings
from ..screening.violations import Violations, WorstViolations

# A reading times its sign and its row's scale is a level, in percent. Findings hold levels as their loadings.
PERCENT_PER_UNIT = 100.0


class OneSidedLimits(NamedTuple):
    """One side's limits, per row."""

    sign: float  # -1 for lower limits
    before: Floats
    normal: Floats
    emergency: Floats
    scale: Floats  # NaN for a row that has no level
    tolerance: float
    by_excess: bool  # violations are ranked by how far they exceed the limit, rather than by their level


class _Levels(NamedTuple):
    """Per row, in signed readings."""

    threshold: Floats  # above this it is a violation after an outage
    tolerated: Floats  # severity counts from here
    origin: Floats  # a violation's rank counts from here
    scale: Floats


class _Records(NamedTuple):
    row_level: Floats
    row_cause: Ints
    row_count: Ints
    case_count: Ints
    case_severity: Floats
    lane_level: Floats


def blank_findings(cases: int, rows: int) -> Findings:
    findings = Findings.blank(cases, rows)
    for levels in (findings.case_loading, findings.row_loading, findings.intact_loading):
        levels[:] = -np.inf
    return findings


class Tally:
    """The findings for some cases, which are numbered by their position in `cases`."""

    def __init__(
        self, bounds: OneSidedLimits, cases: Ints, snapshot: int, margin: float, worst: WorstViolations
    ) -> None:
        self.bounds, self.cases, self.snapshot, self.worst = bounds, cases, snapshot, worst
        before, normal, emergency = (bounds.sign * part for part in (bounds.before, bounds.normal, bounds.emergency))
        self._beyond = before > normal + bounds.tolerance
        # What is beyond its limit in the intact grid counts again only if it worsens by the margin.
        known = np.where(self._beyond, before, -np.inf)
        worse = known + margin * np.fmin(np.abs(normal), np.nan_to_num(np.abs(before)))
        threshold = np.maximum(emergency, worse) + bounds.tolerance
        origin = emergency if bounds.by_excess else np.zeros(len(before))
        self._levels = _Levels(threshold, np.maximum(emergency, known), origin, bounds.scale)
        self.findings = found = blank_findings(len(cases), len(before))
        self._records = _Records(
            found.row_loading, found.row_cause, found.row_count, found.case_count, found.case_severity, np.empty(LANES)
        )
        self._buffer = ViolationBuffer.with_room(len(before) * min(len(cases), LANES))

    def check_intact(self) -> None:
        bounds, rows = self.bounds, np.flatnonzero(self._beyond)
        self.findings.intact_count = len(rows)
        self.findings.intact_loading = np.fmax(bounds.sign * bounds.before * bounds.scale, -np.inf)
        self._keep(np.full(len(rows), INTACT), rows, bounds.before[rows], bounds.normal, 1.0)

    def check(self, readings: Floats, numbers: Ints, valid: Bools, shares: dict[tuple[int, int], float]) -> None:
        """`readings` are rows x lanes. `shares`: what is left of a rating, by (row, lane); readings are per whole."""
        void = np.full(LANES, np.nan)
        void[: len(numbers)][valid] = 0.0
        _scan(readings, self.bounds.sign, void, numbers, self._levels, self._records, self._buffer, self.worst.floor)
        self.findings.case_loading[numbers] = self._records.lane_level[: len(numbers)]
        if self._buffer.size[0]:
            lanes, rows, _, values = self._buffer.drain()
            left = np.ones(len(rows))
            for (row, lane), share in shares.items():
                left[(rows == row) & (lanes == lane)] = share
            self._keep(self.cases[numbers[lanes]], rows, values, self.bounds.emergency, left)

    def _keep(self, cases: Ints, rows: Ints, values: Floats, limits: Floats, left: Floats | float) -> None:
        bounds, limit = self.bounds, limits[rows]
        rank = (bounds.sign * values - (bounds.sign * limit if bounds.by_excess else 0.0)) * bounds.scale[rows]
        snapshots = ints(np.full(len(rows), self.snapshot))
        self.worst.add(Violations(cases, rows, snapshots, bounds.before[rows], values * left, limit * left, rank))


@kernel
def _scan(
    readings: Floats,
    sign: float,
    void: Floats,
    numbers: Ints,
    levels: _Levels,
    records: _Records,
    found: ViolationBuffer,
    floor: float,
) -> None:
    """NaN passes every comparison by, and `void` puts it into the lanes that do not count."""
    signs, highest = load(void, 0) + broadcast(sign), broadcast(-np.inf)
    for row in range(len(levels.scale)):
        values, scale = load(readings, row * LANES) * signs, levels.scale[row]
        level = values * broadcast(scale)
        highest = maximum(level, highest)
        lanes = greater(level, broadcast(records.row_level[row] + LOADING_TIE_PERCENT))
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            if sign * readings[row, lane] * scale > records.row_level[row] + LOADING_TIE_PERCENT:
                records.row_level[row], records.row_cause[row] = sign * readings[row, lane] * scale, numbers[lane]
        lanes = greater(values, broadcast(levels.threshold[row]))
        while lanes:
            lane = first_lane(lanes)
            lanes &= lanes - 1
            value = sign * readings[row, lane]
            records.row_count[row] += 1
            records.case_count[numbers[lane]] += 1
            records.case_severity[numbers[lane]] += (value - levels.tolerated[row]) * scale
            if (value - levels.origin[row]) * scale >= floor:
                append_violation(found, lane, row, 0, readings[row, lane])
    store(records.lane_level, 0, highest)
