"""The largest transfer that screening passes.

Every flow is linear in the transfer. So screen at a trial value, work out where the worst
violations begin, and go back to the earliest of those, until nothing is violated.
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

# What is secure with this many MW counts as unlimited.
_CEILING = 1e6
_LOOKED_INTO = 8  # violated cases per screening


class Bound(NamedTuple):
    mw: float  # -inf where the limit is exceeded without any transfer
    case: int
    row: int
    snapshot: int
    limit: float


def largest_transfer(
    groups: list[SnapshotGroup], cases: Cases, monitors: Monitors, pattern: Floats, skipped: Bools
) -> tuple[Bound | None, Findings]:
    """`pattern` is MW by bus per MW sent. Also returns the findings without any transfer."""
    findings, found = screen_outages(groups, cases, monitors, skipped=skipped, margin=0.0, cap=1)
    if len(found.case):
        return Bound(-np.inf, int(found.case[0]), int(found.row[0]), int(found.snapshot[0]), found.limit[0]), findings
    # The intact grid of one snapshot gives a first trial for next to nothing.
    bound = _first_to_bind(groups, cases, monitors, pattern, INTACT, int(groups[0].positions[0]))
    while True:
        trial = min(bound.mw, _CEILING)
        loaded = [_with_transfer(group, pattern, trial) for group in groups]
        found = screen_outages(loaded, cases, monitors, skipped=skipped, margin=0.0, cap=256)[1]
        tighter = [
            _first_to_bind(groups, cases, monitors, pattern, int(found.case[entry]), int(found.snapshot[entry]))
            for entry in first_of_each(found.case)[:_LOOKED_INTO]
        ]
        if not tighter or min(tighter).mw >= trial:
            return bound if bound.mw < _CEILING else None, findings
        bound = min(tighter)


def _with_transfer(group: SnapshotGroup, pattern: Floats, mw: float) -> SnapshotGroup:
    buses = np.flatnonzero(pattern)
    injected = mw * pattern[buses, None]

    def read(columns: Ints) -> tuple[Conditions, Limits]:
        conditions, limits = group.read(columns)
        power = np.vstack([conditions.power, np.repeat(injected, len(columns), axis=1)])
        flows = (
            None if conditions.flows is None else conditions.flows + group.system.flows_of_injections(buses, injected)
        )
        return replace(conditions, power=power, flows=flows), limits

    return SnapshotGroup(group.system.with_extra_units(buses), group.positions, read)


def _first_to_bind(
    groups: list[SnapshotGroup], cases: Cases, monitors: Monitors, pattern: Floats, case: int, snapshot: int
) -> Bound:
    """The row that first reaches its limit in one case and snapshot."""
    group = next(group for group in groups if snapshot in group.positions)
    outage = Outage() if case == INTACT else cases.outage(case)
    without, loaded = (_with_transfer(group, pattern, mw) for mw in (0.0, _CEILING))
    flows = []
    for state in (without, loaded):
        conditions, limits = state.read(ints([snapshot]))
        after = OutageResponse(state.system, outage).after(state.system.base_case(conditions))
        flows.append(monitors.flows_in_state(state.system.grid, after.flows, after.power)[:, 0])
    limit = (limits.normal if case == INTACT else limits.emergency)[:, 0].copy()
    for branch, share in outage.remaining.items():
        limit[monitors.branch == branch] *= share
    rise = flows[1] - flows[0]
    room = np.maximum(limit - np.sign(rise) * flows[0], 0.0)
    # A rise that is mere rounding must not bind a row that sits at its limit.
    mw = np.append(
        np.divide(_CEILING * room, np.abs(rise), out=np.full(len(room), np.inf), where=np.abs(rise) > 1e-4), np.inf
    )
    row = int(mw.argmin())
    return Bound(float(mw[row]), case, row, snapshot, float(np.append(limit, np.inf)[row]))
