"""What both kernels keep track of: each row's and each case's highest loading, and their violations."""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined
from ..machine.simd import absolute, broadcast, first_lane, greater, lane_max, load, maximum, store
from ..screening.buffer import ViolationBuffer, append_violation
from ..screening.findings import LOADING_TIE_PERCENT

# A record must beat the last by this much, so that rounding noise does not count as one.
RECORD_MW = 1e-9


class MonitoredRows(NamedTuple):
    """The monitored rows. Two-dimensional arrays are rows x snapshots."""

    branch: Ints  # of the leading rows; the others are interfaces
    before: Floats
    threshold: Floats  # a larger flow is a violation
    tolerated: Floats  # severity counts from here
    percent_per_mw: Floats


class Extremes(NamedTuple):
    """What has been seen so far."""

    record: Floats  # rows x snapshots: the largest MW
    row_loading: Floats
    row_cause: Ints
    row_count: Ints
    case_loading: Floats  # a block of lanes longer, with inf
    case_count: Ints
    case_severity: Floats


@inlined
def count_violation(
    rows: MonitoredRows,
    tally: Extremes,
    found: ViolationBuffer,
    floor: float,
    case: int,
    row: int,
    time: int,
    flow: float,
) -> None:
    tally.case_count[case] += 1
    tally.row_count[row] += 1
    tally.case_severity[case] += (abs(flow) - rows.tolerated[row, time]) * rows.percent_per_mw[row, time]
    if abs(flow) * rows.percent_per_mw[row, time] >= floor:
        append_violation(found, case, row, time, flow)


@inlined
def through_outages(
    rows: MonitoredRows,
    tally: Extremes,
    found: ViolationBuffer,
    floor: float,
    column: int,
    row: int,
    time: int,
    flows: Floats,
    spare: Floats,
) -> None:
    """One snapshot of one row; the lanes are the outages."""
    sizes = absolute(flows)
    size, loadings = lane_max(sizes), sizes * broadcast(rows.percent_per_mw[row, time])
    tally.record[row, time] = max(tally.record[row, time], size)
    store(tally.case_loading, column, maximum(loadings, load(tally.case_loading, column)))
    top = size * rows.percent_per_mw[row, time]
    if top > tally.row_loading[row] + LOADING_TIE_PERCENT:
        tied = ~greater(broadcast(top - LOADING_TIE_PERCENT), loadings)
        tally.row_loading[row], tally.row_cause[row] = top, column + first_lane(tied)
    if size > rows.threshold[row, time]:
        store(spare, 0, flows)
        over = greater(sizes, broadcast(rows.threshold[row, time]))
        while over:
            lane = first_lane(over)
            over &= over - 1
            count_violation(rows, tally, found, floor, column + lane, row, time, spare[0, lane])
