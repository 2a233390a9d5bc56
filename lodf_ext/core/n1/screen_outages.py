"""DC contingency screening: the entry point, which cuts a study into blocks and merges their results.

A block is some cases in one chunk of snapshots, and `block.py` screens it. The blocks depend on the study alone and are
merged in order, so the result is the same on any number of threads or Dask workers.

`screen`, `screen_n2`, `secure_dispatch`, `remedies` and `transfer_capability` all call `screen_outages`.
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
from ..screening.snapshots import MAX_CHUNK_LENGTH, SnapshotGroup, snapshot_chunks
from ..screening.violations import Violations, WorstViolations
from .block import N1Job, N1Task, nearby_max_flows, screen_block
from .chunk_state import FEW_SNAPSHOTS, LazyChunkState

# The most cases in a block. With few snapshots, a block takes twice as many single outages.
_CASES_PER_BLOCK = 2048
# Any other case is solved in each snapshot. A block of those has about this many cases x snapshots ...
_SOLVES_PER_BLOCK = 2**16
_MIN_CASES_PER_BLOCK = 64
# ... or fewer, so that there are this many blocks to share among the threads, as long as each keeps this many cases.
_WANTED_BLOCKS = 8
_MIN_CASES_WHEN_SHARING = 256
# With fewer single outages, a first pass over the branches near each of them does not pay.
_MIN_OUTAGES_FOR_NEARBY_PASS = 256


def screen_outages(
    groups: list[SnapshotGroup],
    cases: Cases,
    monitors: Monitors,
    *,
    skipped: Bools,
    margin: float,
    max_violations: int,
    shared_loss: bool = False,
    loading: Floats | None = None,
    client: Any = None,
    report_progress: Callable[[int], object] = lambda done: None,
) -> tuple[Findings, Violations]:
    """Screen the base case and every case, in every snapshot.

    Returns the findings per case and per monitored row, and the worst violations with the highest loading first.

    - `groups` are the snapshots, with one entry for each topology.
    - `monitors` are the rows whose flows are held to their limits.
    - `skipped` is, per case, whether to leave it out.
    - `margin`: a row that is overloaded in the base case counts again only if it grows by this share of its limit.
    - `max_violations` is how many of the worst violations to return. The counts in the findings include all.
    - `shared_loss` says that participating units make up for lost power, rather than the slacks.
    - `loading`, if given, is monitored rows x snapshots in percent. It is raised in place to the highest
      loading after any case.
    - `client` is a Dask client to run the blocks on, or None for this machine's threads.
    - `report_progress` is called after each block with the number of cases x snapshots that it has screened.
    """
    findings = Findings.blank(len(cases), len(monitors.branch))
    findings.n_undetermined = len(monitors.undetermined)
    worst = WorstViolations(max_violations)
    for group in groups:
        outages, other_cases = separate_single_outages(group.system, cases, shared_loss=shared_loss)
        outages = outages[~skipped[outages.case]]
        other_cases = other_cases[~skipped[other_cases]]
        # The status of a single outage follows from the graph. That of any other case is set by its block.
        islanding = outages.case[outages.is_bridge][causes_islanding(group.system, outages.branch[outages.is_bridge])]
        findings.status[islanding] = np.maximum(findings.status[islanding], Status.ISLANDING)

        job = N1Job(
            system=group.system,
            cases=cases,
            single_outages=outages,
            monitors=monitors,
            margin=margin,
            max_violations=max_violations,
            wants_loading_by_snapshot=loading is not None,
        )
        with BlockExecutor(job, client) as executor:
            for outcome in executor.map(screen_block, _tasks(executor, group, other_cases, findings, worst)):
                findings.merge(outcome.findings, outcome.cases, outcome.rows)
                worst.add(outcome.violations)
                if loading is not None and outcome.loading_by_snapshot is not None:
                    entries = np.ix_(outcome.rows, outcome.snapshots)
                    loading[entries] = np.fmax(loading[entries], outcome.loading_by_snapshot)
                report_progress(len(outcome.cases) * len(outcome.snapshots))
    return findings, worst.ranked()


def _tasks(
    executor: BlockExecutor[N1Job], group: SnapshotGroup, other_cases: Ints, findings: Findings, worst: WorstViolations
) -> Iterator[N1Task]:
    """Yield the blocks of one topology, chunk by chunk, and note in `findings` which rows have a limit.

    Tasks are drawn only as they are needed. So few chunks are in memory at once, and each task learns from `worst` what
    loading a violation must by now have to be kept.
    """
    n_single_outages = len(executor.job.single_outages)
    blocks = _cut_into_blocks(n_single_outages, other_cases, len(group.positions))
    for snapshots in snapshot_chunks(group.system, group.positions):
        conditions, limits = group.read(snapshots)
        is_unlimited = np.isinf(limits.normal) & np.isinf(limits.emergency)
        can_carry_flow = executor.job.monitors.can_carry_flow(group.system)
        findings.unrated |= can_carry_flow & is_unlimited.any(axis=1)
        findings.rated |= can_carry_flow & ~is_unlimited.all(axis=1)

        chunk = LazyChunkState(snapshots, conditions, limits)
        known_max_flow_mw = None
        if n_single_outages >= _MIN_OUTAGES_FOR_NEARBY_PASS and len(snapshots) <= FEW_SNAPSHOTS:
            known_max_flow_mw = _run_nearby_pass(executor, chunk)
        for number, (outages_of_block, other_cases_of_block) in enumerate(blocks):
            yield N1Task(
                chunk=chunk,
                single_outages=outages_of_block,
                other_cases=other_cases_of_block,
                reports_base_case=number == 0,
                min_listed_loading=worst.min_loading,
                known_max_flow_mw=known_max_flow_mw,
            )


def _cut_into_blocks(n_single_outages: int, other_cases: Ints, n_snapshots: int) -> list[tuple[slice, Ints]]:
    """Return each block's slice of the single outages, and its other cases. At least one of the two is empty.

    Without any case there is still one block, which reports the base case.
    """
    outages_per_block = 2 * _CASES_PER_BLOCK if n_snapshots <= FEW_SNAPSHOTS else _CASES_PER_BLOCK
    size_by_work = max(_SOLVES_PER_BLOCK // min(n_snapshots, MAX_CHUNK_LENGTH), _MIN_CASES_PER_BLOCK)
    size_for_sharing = max(len(other_cases) // _WANTED_BLOCKS, _MIN_CASES_WHEN_SHARING)
    others_per_block = _next_multiple_of_lanes(min(size_by_work, size_for_sharing, _CASES_PER_BLOCK))

    no_outages = slice(0, 0)
    blocks = [(part, ints()) for part in chunk_slices(n_single_outages, outages_per_block)]
    blocks += [(no_outages, other_cases[part]) for part in chunk_slices(len(other_cases), others_per_block)]
    return blocks or [(no_outages, ints())]


def _run_nearby_pass(executor: BlockExecutor[N1Job], chunk: LazyChunkState) -> Floats:
    """Return the chunk's rows x snapshots: the largest MW after any single outage near the row, or -1."""
    n_outages = len(executor.job.single_outages)
    outages_per_thread = _next_multiple_of_lanes(n_outages // executor.concurrency)
    tasks = (
        N1Task(chunk=chunk, single_outages=part, other_cases=ints())
        for part in chunk_slices(n_outages, outages_per_thread)
    )
    return reduce(np.maximum, executor.map(nearby_max_flows, tasks))


def _next_multiple_of_lanes(count: int) -> int:
    """Return the smallest multiple of LANES above `count`. The kernels solve LANES cases at a time."""
    return LANES * (count // LANES + 1)
