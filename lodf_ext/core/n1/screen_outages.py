"""Contingency screening in blocks of cases and spans of snapshots.

The blocks depend on the study alone and are merged in order, so the result is the same on any
number of threads or workers.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..machine.execution import BlockExecutor
from ..machine.simd import LANES
from ..network.monitors import Monitors
from ..outages.cases import Cases
from ..outages.single_outages import causes_islanding, separate_single_outages
from ..screening.findings import Findings, Status
from ..screening.snapshots import SnapshotGroup, snapshot_chunks
from ..screening.violations import Violations, WorstViolations
from .block import N1Job, N1Task, nearby_records, screen_block
from .chunk_state import FEW_SNAPSHOTS, LazyChunkState

_PER_TASK = 2048  # cases
_SCOUTED_FROM = 256  # singles; with fewer, looking for records first does not pay
_OTHER_SOLVES = 2**16  # cases x snapshots per task, of those that are solved in each snapshot


def screen_outages(
    groups: list[SnapshotGroup],
    cases: Cases,
    monitors: Monitors,
    *,
    skipped: Bools,
    margin: float,
    cap: int,
    shared_loss: bool = False,
    loading: Floats | None = None,
    client: Any = None,
    advance: Callable[[int], object] = lambda done: None,
) -> tuple[Findings, Violations]:
    """Screen every case in every snapshot. `loading` (rows x snapshots) is raised to the highest seen.

    A row that is overloaded in the intact grid counts again only if its flow grows by `margin` x its limit.
    """
    findings, worst = Findings.blank(len(cases), len(monitors.branch)), WorstViolations(cap)
    findings.undetermined = len(monitors.undetermined)
    for group in groups:
        singles, others = separate_single_outages(group.system, cases, shared_loss=shared_loss)
        singles, others = singles[~skipped[singles.case]], others[~skipped[others]]
        splitting = singles.case[singles.bridge][causes_islanding(group.system, singles.branch[singles.bridge])]
        findings.status[splitting] = np.maximum(findings.status[splitting], Status.ISLANDING)
        job = N1Job(group.system, cases, singles, monitors, margin, cap, loading is not None)
        with BlockExecutor(job, client) as team:
            tasks = _tasks(team, group, others, findings, worst)
            for outcome in team.map(screen_block, tasks):
                findings.merge(outcome.findings, outcome.cases, outcome.rows)
                worst.add(outcome.violations)
                if loading is not None and outcome.loading is not None:
                    cells = np.ix_(outcome.rows, outcome.snapshots)
                    loading[cells] = np.fmax(loading[cells], outcome.loading)
                advance(len(outcome.cases) * len(outcome.snapshots))
    return findings, worst.ranked()


def _tasks(
    team: BlockExecutor[N1Job], group: SnapshotGroup, others: Ints, findings: Findings, worst: WorstViolations
) -> Iterator[N1Task]:
    monitors, singles, few = team.job.monitors, len(team.job.singles), len(group.positions) <= FEW_SNAPSHOTS
    per_task = min(max(_OTHER_SOLVES // min(len(group.positions), 512), 64), max(len(others) // 8, 256), _PER_TASK)
    blocks = [(part, ints()) for part in chunk_slices(singles, _PER_TASK * (2 if few else 1))]
    blocks += [(slice(0, 0), others[part]) for part in chunk_slices(len(others), LANES * (per_task // LANES + 1))]
    for snapshots in snapshot_chunks(group.system, group.positions):
        conditions, limits = group.read(snapshots)
        unlimited, carrying = (
            np.isinf(limits.normal) & np.isinf(limits.emergency),
            monitors.can_carry_flow(group.system),
        )
        findings.unrated |= carrying & unlimited.any(axis=1)
        findings.rated |= carrying & ~unlimited.all(axis=1)
        span = LazyChunkState(snapshots, conditions, limits)
        records = None
        if singles >= _SCOUTED_FROM and len(snapshots) <= FEW_SNAPSHOTS:
            parts = chunk_slices(singles, LANES * (singles // (LANES * team.size) + 1))
            records = reduce(
                np.maximum, team.map(nearby_records, (N1Task(span, part, ints(), False, 0.0, None) for part in parts))
            )
        for number, (part, rest) in enumerate(blocks or [(slice(0, 0), ints())]):
            yield N1Task(span, part, rest, number == 0, worst.floor, records)
