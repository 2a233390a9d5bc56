"""The largest transfer that passes DC contingency screening. `transfer_capability` calls this.

In each case and snapshot, the flow on monitored row m is linear in the transfer of T MW:

    flow(m) = f(m) + s(m) T

where f is the flow without any transfer, and s the MW that it changes by per MW sent. So the row reaches its limit at

    T(m) = (limit(m) - sign(s(m)) f(m)) / |s(m)|

The answer is the smallest T(m) over all rows, cases and snapshots. Rather than compute them all, the search screens at
a trial transfer, computes T(m) for the cases with the worst violations, and takes the smallest as its next trial. It
ends when nothing is violated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each, ints
from ..network.grid import Conditions, Outage
from ..network.monitors import Monitors
from ..outages.cases import INTACT, Cases
from ..outages.response import OutageResponse
from ..screening.findings import Findings
from ..screening.limits import Limits
from ..screening.snapshots import SnapshotGroup
from .screen_outages import screen_outages

# A transfer that is secure at this many MW counts as unlimited.
_UNLIMITED_TRANSFER_MW = 1e6
# A flow that changes by less under that transfer does so by rounding, and must not bind a row that sits at its limit.
_NEGLIGIBLE_CHANGE_MW = 1e-4
# Each screening keeps this many of the worst violations, and T(m) is computed for this many of their cases.
_VIOLATIONS_PER_TRIAL = 256
_CASES_PER_TRIAL = 8


class TransferBound(NamedTuple):
    """A transfer at which one monitored row reaches its limit. As tuples, these sort by that transfer."""

    transfer_mw: float  # the transfer; -inf if the limit is exceeded without any
    case: int  # or INTACT
    row: int
    snapshot: int
    limit_mw: float  # the row's limit, in MW


def largest_transfer(
    groups: list[SnapshotGroup], cases: Cases, monitors: Monitors, pattern: Floats, skipped: Bools
) -> tuple[TransferBound | None, Findings]:
    """Return what limits the transfer, or None if nothing does, and the findings of a screening without any transfer.

    `pattern` is, per bus, the MW injected per MW sent. `skipped` is, per case, whether to leave it out.
    """
    findings, violations = screen_outages(groups, cases, monitors, skipped=skipped, margin=0.0, max_violations=1)
    if len(violations.case):
        exceeded = TransferBound(
            transfer_mw=-np.inf,
            case=int(violations.case[0]),
            row=int(violations.row[0]),
            snapshot=int(violations.snapshot[0]),
            limit_mw=violations.limit[0],
        )
        return exceeded, findings

    # The base case of one snapshot gives a first trial for next to nothing.
    bound = _first_row_to_bind(groups, cases, monitors, pattern, INTACT, int(groups[0].positions[0]))
    while True:
        trial_mw = min(bound.transfer_mw, _UNLIMITED_TRANSFER_MW)
        loaded = [_with_transfer(group, pattern, trial_mw) for group in groups]
        _, violations = screen_outages(
            loaded, cases, monitors, skipped=skipped, margin=0.0, max_violations=_VIOLATIONS_PER_TRIAL
        )
        worst_of_each_case = first_of_each(violations.case)[:_CASES_PER_TRIAL]
        candidates = [
            _first_row_to_bind(groups, cases, monitors, pattern, int(violations.case[i]), int(violations.snapshot[i]))
            for i in worst_of_each_case
        ]
        if not candidates or min(candidates).transfer_mw >= trial_mw:
            return (bound if bound.transfer_mw < _UNLIMITED_TRANSFER_MW else None), findings
        bound = min(candidates)


def _with_transfer(group: SnapshotGroup, pattern: Floats, transfer_mw: float) -> SnapshotGroup:
    """Return the same snapshots with the transfer added, by an extra unit at each bus that takes part in it."""
    buses = np.flatnonzero(pattern)
    injected_mw = transfer_mw * pattern[buses, None]

    def read(snapshots: Ints) -> tuple[Conditions, Limits]:
        conditions, limits = group.read(snapshots)
        power = np.vstack([conditions.power, np.repeat(injected_mw, len(snapshots), axis=1)])
        flows = conditions.flows
        if flows is not None:
            # These base flows are given rather than solved, so the transfer's own flows have to be added.
            flows = flows + group.system.flows_of_injections(buses, injected_mw)
        return replace(conditions, power=power, flows=flows), limits

    return SnapshotGroup(system=group.system.with_extra_units(buses), positions=group.positions, read=read)


def _first_row_to_bind(
    groups: list[SnapshotGroup], cases: Cases, monitors: Monitors, pattern: Floats, case: int, snapshot: int
) -> TransferBound:
    """Return the smallest T(m) of one case and snapshot. It is inf if no row ever reaches its limit."""
    group = next(group for group in groups if snapshot in group.positions)
    outage = Outage() if case == INTACT else cases.outage(case)
    flow_mw, limits = _flows_after(_with_transfer(group, pattern, 0.0), monitors, outage, snapshot)
    loaded_mw, _ = _flows_after(_with_transfer(group, pattern, _UNLIMITED_TRANSFER_MW), monitors, outage, snapshot)
    limit_mw = (limits.normal if case == INTACT else limits.emergency)[:, 0].copy()
    for branch, share_in_service in outage.remaining.items():
        limit_mw[monitors.branch == branch] *= share_in_service

    change_mw = loaded_mw - flow_mw  # s(m) x _UNLIMITED_TRANSFER_MW
    headroom_mw = np.maximum(limit_mw - np.sign(change_mw) * flow_mw, 0.0)
    transfer_mw = np.divide(
        _UNLIMITED_TRANSFER_MW * headroom_mw,
        np.abs(change_mw),
        out=np.full(len(headroom_mw), np.inf),
        where=np.abs(change_mw) > _NEGLIGIBLE_CHANGE_MW,
    )
    # One more row, which never binds, gives an answer even if nothing is monitored.
    transfer_mw = np.append(transfer_mw, np.inf)
    limit_mw = np.append(limit_mw, np.inf)
    row = int(transfer_mw.argmin())
    return TransferBound(
        transfer_mw=float(transfer_mw[row]), case=case, row=row, snapshot=snapshot, limit_mw=float(limit_mw[row])
    )


def _flows_after(group: SnapshotGroup, monitors: Monitors, outage: Outage, snapshot: int) -> tuple[Floats, Limits]:
    """Return each monitored row's MW after the outage in one snapshot, and that snapshot's limits (rows x 1)."""
    conditions, limits = group.read(ints([snapshot]))
    after = OutageResponse(group.system, outage).after(group.system.base_case(conditions))
    return monitors.flows_in_state(group.system.grid, after.flows, after.power)[:, 0], limits
