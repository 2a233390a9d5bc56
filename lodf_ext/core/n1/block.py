"""One block of a DC screening: some cases, in one chunk of snapshots.

`screen_outages.py` hands the blocks to threads or Dask workers, which run `screen_block`. N-2 screening uses
`screen_cases` for the pairs that it solves as one case. Each case is turned into *columns* of equivalent injections
into the intact grid, from which one solve gives its flows (see `outages/columns.py`). A *single outage* is that of one
branch or one unit. How a case is solved depends on its kind:

- A single outage, in more than FEW_SNAPSHOTS snapshots, is solved once by `time_series_kernel.py`.
- A single outage in fewer snapshots, and any other case, is solved in each snapshot by `per_snapshot_kernel.py`.
- A case that is ill-conditioned for the compensation method gets a factorization of its own.

The kernels cover the monitored branches. Interfaces, lost load and the slacks' limits are checked beside them. All of
it is entered into a `BlockFindings`, which is called `block` below.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, chunk_slices
from ..machine.execution import raise_if_cancelled
from ..machine.simd import LANES
from ..network.factorization import SingularError
from ..network.monitors import Monitors
from ..network.solver import Workspace
from ..network.system import DCSystem
from ..outages.batches import Batch, batches
from ..outages.cases import Cases
from ..outages.compensation import Compensation
from ..outages.response import OutageResponse
from ..outages.sharing import BALANCED_MW
from ..outages.single_outages import SingleOutages
from ..screening.findings import UNKNOWN_LOSSES, Findings, Status
from ..screening.violations import Violations
from .block_findings import BlockFindings
from .chunk_state import FEW_SNAPSHOTS, ChunkState, LazyChunkState
from .interface_flows import screen_interfaces, screen_interfaces_by_factors
from .kernel_runs import run_per_snapshot_kernel, run_time_series_kernel
from .per_snapshot_kernel import NEARBY_PASS
from .power_balance import LostUnits
from .tally import FLOW_TIE_MW

# A batch of cases has dense work arrays of cases x snapshots x some width. Each is to have about this many entries.
_DENSE_ARRAY_ENTRIES = 2**20
_MIN_DENSE_WIDTH = 8


class N1Job(NamedTuple):
    """What all blocks of one topology share. It is sent to each Dask worker once."""

    system: DCSystem
    cases: Cases  # all cases of the study
    single_outages: SingleOutages  # those of them that are single outages, and are not skipped
    monitors: Monitors
    margin: float  # an overload of the base case counts again only if it grows by this share of its limit
    max_violations: int  # how many of the worst violations to keep
    wants_loading_by_snapshot: bool  # whether to fill `N1Outcome.loading_by_snapshot`


class N1Task(NamedTuple):
    """What is particular to one block. It has either single outages or other cases, never both."""

    chunk: LazyChunkState
    single_outages: slice  # of `N1Job.single_outages`
    other_cases: Ints  # positions in `N1Job.cases`
    reports_base_case: bool = False  # true for one block of each chunk
    min_listed_loading: float = 0.0  # percent; a violation with a lower loading is known not to be among the worst
    known_max_flow_mw: Floats | None = None  # the chunk's rows x snapshots: MW that some case is known to reach, or -1


class N1Outcome(NamedTuple):
    """The results of one block. The first three fields map the block's indices to the study's."""

    cases: Ints
    rows: Ints
    snapshots: Ints
    findings: Findings  # by the block's numbers
    violations: Violations  # by the study's numbers, with the highest loading first
    loading_by_snapshot: Floats | None  # rows x snapshots: the highest loading in percent after any case


def screen_block(job: N1Job, task: N1Task) -> N1Outcome:
    """Screen the task's cases in all snapshots of its chunk."""
    chunk = task.chunk.get(job.system, job.monitors, job.margin)
    outages = job.single_outages[task.single_outages]
    case_numbers = np.concatenate([outages.case, task.other_cases])
    block = BlockFindings(
        chunk,
        task.chunk.snapshots,
        job.cases.take(case_numbers),
        case_numbers,
        max_violations=job.max_violations,
        min_loading=task.min_listed_loading,
    )
    if task.known_max_flow_mw is not None:
        # Start a little below, so that the case that reaches a maximum is found again, and named as its cause.
        block.maxima.max_flow_mw[:] = task.known_max_flow_mw - 2 * FLOW_TIE_MW
    if task.reports_base_case:
        block.enter_base_case()
    if len(outages):
        _screen_single_outages(chunk, block, outages)
    else:
        screen_cases(chunk, block)
    return N1Outcome(
        cases=case_numbers,
        rows=chunk.row_numbers,
        snapshots=task.chunk.snapshots,
        findings=block.final_findings(),
        violations=block.worst_violations.sorted_by_loading(),
        loading_by_snapshot=block.loading_by_snapshot() if job.wants_loading_by_snapshot else None,
    )


def nearby_max_flows(job: N1Job, task: N1Task) -> Floats:
    """Return the largest MW that the task's single outages put on the branches near them, as rows x snapshots.

    Near are the branches that lie on the paths from the outages' buses to the root of the elimination tree, or in
    subtrees too small to skip. Any other row has -1. This takes a small part of the work of screening, and yet finds
    the final maximum of most rows. The kernel skips each part of the grid that provably stays below its limits and
    maxima, so it skips far more if it starts from these.
    """
    chunk = task.chunk.get(job.system, job.monitors, job.margin)
    outages = job.single_outages[task.single_outages]
    # No violation is kept, so the cases are never looked up and need not be selected.
    block = BlockFindings(chunk, task.chunk.snapshots, job.cases, outages.case, max_violations=0, min_loading=0.0)
    block.maxima.case_loading[:] = np.inf  # so that no branch is looked at for the sake of a case's highest loading
    columns = outages.columns(job.system, chunk.base)
    run_per_snapshot_kernel(chunk, block, columns, np.ones(len(outages), dtype=bool), first_pass=NEARBY_PASS)
    return block.maxima.max_flow_mw


def _screen_single_outages(chunk: ChunkState, block: BlockFindings, outages: SingleOutages) -> None:
    """Screen a block whose cases are the `outages`."""
    system = chunk.system
    lost_units = LostUnits.of_single_outages(system, outages)
    chunk.balance.enter_cases(block.findings, block.cases, slice(0, len(outages)), lost_units)
    if chunk.balance.slack_nodes.has_limits:
        _check_slack_nodes(chunk, block, outages)

    if chunk.n_snapshots > FEW_SNAPSHOTS:
        pre_outage_mw = outages.pre_outage_mw(chunk.base)
        run_time_series_kernel(chunk, block, outages, pre_outage_mw)
        screen_interfaces_by_factors(chunk, block, outages, pre_outage_mw)
        return
    run_per_snapshot_kernel(chunk, block, outages.columns(system, chunk.base), np.ones(len(outages), dtype=bool))
    if len(chunk.monitors.interface_rows):
        for part in chunk_slices(len(outages), _batch_size(chunk)):
            batch = outages[part]
            unit_mw = partial(_unit_mw_after, chunk, batch)
            cases = np.arange(part.start, part.stop)
            screen_interfaces(chunk, block, batch.columns(system, chunk.base), unit_mw, cases)


def _check_slack_nodes(chunk: ChunkState, block: BlockFindings, outages: SingleOutages) -> None:
    """Check the slacks' limits in the islands that have several slacks, after each single outage."""
    for part in chunk_slices(len(outages), _batch_size(chunk)):
        batch = outages[part]
        unit_outages = np.flatnonzero(batch.unit >= 0)
        chunk.balance.slack_nodes.check(
            block.findings.unit_excesses,
            batch.columns(chunk.system, chunk.base),
            np.arange(part.start, part.stop),
            lost_units=batch.unit[unit_outages],
            column_of_lost_unit=unit_outages,
        )


def _unit_mw_after(chunk: ChunkState, outages: SingleOutages, units: Ints) -> Floats:
    """Return snapshots x outages x `units`: each unit's MW in the base case, or 0 where it is out or dead."""
    members = chunk.system.grid.n_branches + units  # an interface numbers its units after the branches
    share_in_service = outages.remaining_share(chunk.system, members)
    return share_in_service * chunk.base.power[units].T[:, None]


def _batch_size(chunk: ChunkState) -> int:
    """Return how many cases to handle at once, in whole vectors of 16, so that the dense arrays stay small.

    For each case and snapshot, these hold the MW of each participating unit, interface member, interface, or branch at
    a slack's node.
    """
    n_participants = 0 if chunk.participants is None else len(chunk.participants.intact_island)
    width = max(
        n_participants,
        chunk.monitors.branch_weights.nnz,
        len(chunk.monitors.interface_rows),
        len(chunk.balance.slack_nodes.branches),
        _MIN_DENSE_WIDTH,
    )
    return LANES * max(_DENSE_ARRAY_ENTRIES // (LANES * width * chunk.n_snapshots), 1)


def screen_cases(
    chunk: ChunkState, block: BlockFindings, on_batch: Callable[[Batch], object] = lambda batch: None
) -> None:
    """Screen all cases of `block`, whatever they consist of, by the compensation method.

    The cases are taken in batches. `on_batch` is called with each batch before it is screened.
    """
    system = chunk.system
    solver = Workspace.of(system.factor)
    for batch in batches(system, block.cases, chunk.base.participation, solver, _batch_size(chunk), chunk.n_snapshots):
        raise_if_cancelled()
        on_batch(batch)
        _screen_batch(chunk, block, batch)


def _screen_batch(chunk: ChunkState, block: BlockFindings, batch: Batch) -> None:
    """Enter the losses, the statuses and the flows of the block's cases `batch.part`."""
    findings = block.findings
    part = batch.part
    compensation = Compensation(chunk.system, batch, chunk.base, chunk.participants)
    lost_units = LostUnits.of_changes(chunk.system, batch.changes, part.start)
    chunk.balance.enter_cases(findings, block.cases, part, lost_units)
    lacks_headroom = compensation.unbalanced_mw.max(axis=1) > BALANCED_MW
    status_if_balanced = np.where(batch.causes_islanding, Status.ISLANDING, Status.OK)
    findings.status[part] = np.where(lacks_headroom, Status.UNBALANCED, status_if_balanced)

    # The compensation method's flows hold only for the well-conditioned cases.
    well_conditioned = ~batch.compensation_matrix.ill_conditioned
    run_per_snapshot_kernel(chunk, block, compensation.columns, well_conditioned, first_case=part.start)
    # In the two checks below, the case number -1 means that a column is ignored. For the cases that `slack_nodes`
    # does not cover, `enter_cases` has checked the sum of each island's slacks instead.
    slack_nodes = chunk.balance.slack_nodes
    if slack_nodes.has_limits:
        is_covered = well_conditioned & slack_nodes.covers(block.cases)[part]
        slack_nodes.check(
            findings.unit_excesses,
            compensation.columns,
            np.where(is_covered, np.arange(part.start, part.stop), -1),
            lost_units=batch.changes.units["unit"],
            column_of_lost_unit=batch.changes.case_of("units"),
        )
    if len(chunk.monitors.interface_rows):
        cases = np.where(well_conditioned, np.arange(part.start, part.stop), -1)
        screen_interfaces(chunk, block, compensation.columns, compensation.power, cases)

    for case in (part.start + np.flatnonzero(~well_conditioned)).tolist():
        raise_if_cancelled()
        _screen_by_refactorizing(chunk, block, case)


def _screen_by_refactorizing(chunk: ChunkState, block: BlockFindings, case: int) -> None:
    """Enter the flows of an ill-conditioned case from a factorization of the outaged grid, or mark it as singular."""
    try:
        after = OutageResponse(chunk.system, block.cases.outage(case), chunk.base.participation).after(chunk.base)
    except SingularError:
        block.findings.status[case] = Status.SINGULAR
        block.findings.set_losses(case, UNKNOWN_LOSSES)
        return
    flows_mw = chunk.monitors.flows_in_state(chunk.system.grid, after.flows, after.power)
    # A branch that has lost some circuits is entered with the flow that all of them would carry at the same loading.
    flows_mw /= block.cases.partial_outage_share(np.full(len(flows_mw), case), chunk.monitors.branch)[:, None]
    block.enter_flows(np.array([case]), 0, flows_mw[None])
