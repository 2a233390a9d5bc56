"""How the two DC screening kernels enter a post-outage flow into the results.

For a flow of f MW on monitored row m, in case c and snapshot t:

    loading = |f| x 100 / rating(m, t)                                in percent
    f is a violation if |f| > threshold(m, t)
    severity(c) += (|f| - tolerated(m, t)) x 100 / rating(m, t)       for each violation

No flow is stored. Only running maxima, counts and the violations themselves are. `per_snapshot_kernel.py` and
`time_series_kernel.py` call the functions here; `BlockFindings.enter_flows` does the same in NumPy.

A *vector* holds one number in each of the 16 SIMD lanes. Comparing two vectors with `greater` gives a *mask*: an
integer with one bit per lane.
"""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined
from ..machine.simd import absolute, broadcast, first_lane, greater, lane_max, load, maximum, store
from ..screening.buffer import ViolationBuffer, append_violation
from ..screening.findings import LOADING_TIE_PERCENT

# The kernels may ignore a flow that beats its row's running maximum by less than this, which is rounding noise.
FLOW_TIE_MW = 1e-9


class MonitoredRows(NamedTuple):
    """The monitored rows that have a rating: branches first, then interfaces."""

    branch: Ints  # the branch of each row that is one; so this is shorter than the other arrays if there are interfaces
    base_mw: Floats  # rows x snapshots: the flow in the base case
    threshold_mw: Floats  # rows x snapshots: a larger flow after an outage, in either direction, is a violation
    tolerated_mw: Floats  # rows x snapshots: a violation's severity counts from this flow
    percent_per_mw: Floats  # rows x snapshots: 100 / rating, which is 0 in a snapshot without a rating


class RunningMaxima(NamedTuple):
    """The maxima and the violation counts over all flows that a block has entered so far. Maxima start at -1."""

    max_flow_mw: Floats  # rows x snapshots: the largest |MW| after any case
    row_loading: Floats  # per row: the highest loading in percent, over cases and snapshots
    row_cause: Ints  # per row: the case that gives that loading
    row_violations: Ints  # per row: the number of violations
    # Per case: the highest loading in percent, over rows and snapshots. LANES entries of inf follow the last case, so
    # that a vector can be loaded from any case on.
    case_loading: Floats
    case_violations: Ints  # per case: the number of violations
    case_severity: Floats  # per case: the percentage points of overload, summed over its violations


class Tally(NamedTuple):
    """All that a kernel needs to enter a flow: what to compare it with, and where to write the outcome."""

    rows: MonitoredRows
    maxima: RunningMaxima
    buffer: ViolationBuffer  # receives the case, row, snapshot and MW of violations
    min_listed_loading: float  # percent; a violation with a lower loading is counted, but not put into the buffer
    lane_flows: Floats  # LANES numbers of scratch memory: a vector has to be stored before one lane of it can be read


@inlined
def count_violation(tally: Tally, case: int, row: int, snapshot: int, flow_mw: float) -> None:
    """Count a flow that is above its threshold, and put it into the buffer if its loading is high enough."""
    rows = tally.rows
    maxima = tally.maxima
    maxima.case_violations[case] += 1
    maxima.row_violations[row] += 1
    maxima.case_severity[case] += (abs(flow_mw) - rows.tolerated_mw[row, snapshot]) * rows.percent_per_mw[row, snapshot]
    if abs(flow_mw) * rows.percent_per_mw[row, snapshot] >= tally.min_listed_loading:
        append_violation(tally.buffer, case, row, snapshot, flow_mw)


@inlined
def enter_flows_of_cases(tally: Tally, first_case: int, row: int, snapshot: int, flows_mw: Floats) -> None:
    """Enter the flows of 16 cases on one row in one snapshot. Lane k of `flows_mw` is case `first_case` + k."""
    rows = tally.rows
    maxima = tally.maxima
    abs_flows = absolute(flows_mw)
    largest_mw = lane_max(abs_flows)
    loadings = abs_flows * broadcast(rows.percent_per_mw[row, snapshot])
    maxima.max_flow_mw[row, snapshot] = max(maxima.max_flow_mw[row, snapshot], largest_mw)
    store(maxima.case_loading, first_case, maximum(loadings, load(maxima.case_loading, first_case)))

    highest_loading = largest_mw * rows.percent_per_mw[row, snapshot]
    if highest_loading > maxima.row_loading[row] + LOADING_TIE_PERCENT:
        # Of the cases that reach this loading but for rounding noise, the first is named as the cause.
        tied_lanes = ~greater(broadcast(highest_loading - LOADING_TIE_PERCENT), loadings)
        maxima.row_loading[row] = highest_loading
        maxima.row_cause[row] = first_case + first_lane(tied_lanes)

    if largest_mw > rows.threshold_mw[row, snapshot]:
        store(tally.lane_flows, 0, flows_mw)
        violating_lanes = greater(abs_flows, broadcast(rows.threshold_mw[row, snapshot]))
        while violating_lanes:
            lane = first_lane(violating_lanes)
            violating_lanes &= violating_lanes - 1  # clears that lane's bit
            count_violation(tally, first_case + lane, row, snapshot, tally.lane_flows[lane])
