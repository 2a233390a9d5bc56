"""One block of a screening: some cases, in one span of snapshots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices
from ..machine.execution import raise_if_cancelled
from ..machine.simd import LANES, padded
from ..network.factorization import SingularError
from ..network.monitors import Monitors
from ..network.solver import Workspace
from ..network.system import DCSystem
from ..outages.batches import Batch, batches
from ..outages.cases import INTACT, Cases
from ..outages.columns import CaseColumns
from ..outages.compensation import Compensation
from ..outages.matrices import member_factors
from ..outages.response import OutageResponse
from ..outages.sharing import BALANCED_MW
from ..outages.single_outages import SingleOutages
from ..screening.buffer import ViolationBuffer
from ..screening.findings import Findings, Status
from ..screening.violations import Violations
from .block_findings import BlockFindings
from .chunk_state import FEW_SNAPSHOTS, ChunkState, LazyChunkState, per_tile
from .extremes import RECORD_MW
from .power_balance import LostUnits
from .sweep_kernel import screen_columns
from .window_kernel import OutageColumns, screen_singles

_CELLS = 2**20  # of a dense work array
_STRETCH = 2**23  # blocks x rows between two looks at Ctrl-C


class N1Job(NamedTuple):
    """What every block needs; it travels to each worker once."""

    system: DCSystem
    cases: Cases
    singles: SingleOutages
    monitors: Monitors
    margin: float
    cap: int
    history: bool  # the caller wants each row's loading in each snapshot


class N1Task(NamedTuple):
    """Either singles or others."""

    span: LazyChunkState
    singles: slice
    others: Ints
    intact: bool  # one task per span reports the intact grid
    floor: float
    records: Floats | None  # rows x snapshots: MW that some case is known to reach


class N1Outcome(NamedTuple):
    cases: Ints
    rows: Ints
    snapshots: Ints
    findings: Findings
    violations: Violations
    loading: Floats | None  # rows x snapshots, the highest after any case


def screen_block(job: N1Job, task: N1Task) -> N1Outcome:
    """The one function that threads and Dask workers run."""
    span, singles = task.span.get(job.system, job.monitors, job.margin), job.singles[task.singles]
    names = np.concatenate([singles.case, task.others])
    ledger = BlockFindings(span, task.span.snapshots, job.cases.take(names), names, job.cap, task.floor)
    if task.records is not None:
        ledger.extremes.record[:] = task.records - 2 * RECORD_MW  # so that the case is found again, as the cause
    if task.intact:
        row, time = np.nonzero(span.overloaded)
        ledger.findings.intact_count = len(row)
        ledger.findings.unit_excesses = span.balance.intact_excesses()
        ledger.findings.intact_loading = (np.abs(span.rows.before) * span.rows.percent_per_mw).max(axis=1)
        ledger.note(np.full(len(row), INTACT), row, time, span.rows.before[row, time])
    if len(singles):
        _screen_singles(span, ledger, singles)
    else:
        screen_cases(span, ledger)
    loading = ledger.loading() if job.history else None
    return N1Outcome(names, span.order, task.span.snapshots, ledger.finished(), ledger.worst.by_loading(), loading)


def nearby_records(job: N1Job, task: N1Task) -> Floats:
    """Rows x snapshots: the largest MW that the task's singles put on the rows next to them, or -1.

    That takes a small part of the work, and is most rows' final record. The sweep can then pass over far more.
    """
    span, singles = task.span.get(job.system, job.monitors, job.margin), job.singles[task.singles]
    ledger = BlockFindings(span, task.span.snapshots, job.cases, singles.case, 0, 0.0)
    ledger.extremes.case_loading[:] = np.inf
    columns = singles.columns(job.system, span.base)
    _sweep(span, ledger, columns, 0, np.ones(len(singles), dtype=bool), span.expected + np.inf)
    return ledger.extremes.record


def _screen_singles(span: ChunkState, ledger: BlockFindings, singles: SingleOutages) -> None:
    system, base = span.system, span.base
    span.balance.record(ledger.findings, ledger.cases, slice(0, len(singles)), LostUnits.of_singles(system, singles))
    for part in chunk_slices(len(singles) * bool(span.balance.slack_nodes), _batch_size(span)):
        some = singles[part]
        own_units = np.flatnonzero(some.unit >= 0)
        span.balance.slack_nodes.check(
            ledger.findings.unit_excesses,
            some.columns(system, base),
            np.arange(part.start, part.stop),
            (own_units, some.unit[own_units]),
        )
    if base.flows.shape[1] > FEW_SNAPSHOTS:
        _through_windows(span, ledger, singles, Workspace.of(system.factor))
        return
    _sweep(span, ledger, singles.columns(system, base), 0, np.ones(len(singles), dtype=bool), span.expected)
    for part in chunk_slices(len(singles) * len(span.monitors.interface_rows[:1]), _batch_size(span)):
        some = singles[part]

        def power(units: Ints, some: SingleOutages = some) -> Floats:
            return some.remaining_share(system, system.grid.n_branches + units) * base.power[units].T[:, None]

        _interfaces(span, ledger, some.columns(system, base), power, np.arange(part.start, part.stop))


def _through_windows(span: ChunkState, ledger: BlockFindings, singles: SingleOutages, work: Workspace) -> None:
    system, drivers, count = span.system, singles.pre_outage_mw(span.base), len(singles)
    outages = OutageColumns(
        injections=singles.injections,
        lost=padded(np.where(singles.remaining == 0, singles.branch, -1)),
        dead_from=padded(singles.dead_from),
        dead_to=padded(singles.dead_to),
        drivers=drivers,
        last_drivers=padded(drivers.T[drivers.shape[1] // LANES * LANES :]),
        least=padded(per_tile(np.minimum, drivers)),
        most=padded(per_tile(np.maximum, drivers)),
    )
    found, windows, position = ViolationBuffer.with_room(2**16), span.windows(), (0, 0, 0)
    while position[0] < count:
        raise_if_cancelled()
        stop = min(position[0] + 16 * LANES, count)  # short stretches keep Ctrl-C prompt
        position = screen_singles(
            system.factor,
            outages,
            span.rows,
            windows,
            ledger.extremes,
            found,
            ledger.worst.floor,
            *position,
            stop,
            work,
        )
        ledger.note(*found.drain())
    # Interfaces are worked out from their members' factors, which hold in every snapshot.
    weights = span.monitors.interface_weights(system.grid)
    for interface, row in enumerate(span.monitors.interface_rows.tolist()):
        raise_if_cancelled()
        own = weights[[interface]]
        factors, staying = member_factors(system, singles, own.indices)
        before, weight = span.base.of_members(own.indices), own.data * staying
        flows = weight @ before + (weight * factors).sum(axis=1)[:, None] * drivers
        ledger.add(np.arange(count), row, flows[:, None, :])


def _batch_size(span: ChunkState) -> int:
    """As many cases as keep the dense arrays small: shares by participant, and flows by member of an interface."""
    sharing = 0 if span.participants is None else len(span.participants.island)
    width = max(
        sharing,
        span.monitors.interfaces.nnz,
        len(span.monitors.interface_rows),
        len(span.balance.slack_nodes.branches),
        8,
    )
    return LANES * max(_CELLS // (LANES * width * span.base.flows.shape[1]), 1)


def screen_cases(span: ChunkState, ledger: BlockFindings, seen: Callable[[Batch], object] = lambda batch: None) -> None:
    """All of the ledger's cases, whatever they consist of."""
    system, base, findings, work = span.system, span.base, ledger.findings, Workspace.of(span.system.factor)
    for batch in batches(system, ledger.cases, base.participation, work, _batch_size(span), base.flows.shape[1]):
        raise_if_cancelled()
        seen(batch)
        correction, part, sound = (
            Compensation(system, batch, base, span.participants),
            batch.part,
            ~batch.compensation_matrix.ill_conditioned,
        )
        span.balance.record(findings, ledger.cases, part, LostUnits.of_changes(system, batch.changes, part.start))
        short = correction.unbalanced.max(axis=1) > BALANCED_MW
        findings.status[part] = np.where(
            short, Status.UNBALANCED, np.where(batch.causes_islanding, Status.ISLANDING, Status.OK)
        )
        _sweep(span, ledger, correction.columns, part.start, sound, span.expected)
        if slack_nodes := span.balance.slack_nodes:
            cases = np.where(sound & slack_nodes.covers(ledger.cases)[part], np.arange(part.start, part.stop), -1)
            lost = batch.changes.case_of("units"), batch.changes.units["unit"]
            slack_nodes.check(findings.unit_excesses, correction.columns, cases, lost)
        if len(span.monitors.interface_rows):
            cases = np.where(sound, np.arange(part.start, part.stop), -1)
            _interfaces(span, ledger, correction.columns, correction.power, cases)
        for case in (part.start + np.flatnonzero(~sound)).tolist():
            raise_if_cancelled()
            _refactorize(span, ledger, case)


def _sweep(
    span: ChunkState, ledger: BlockFindings, columns: CaseColumns, first_case: int, valid: Bools, expected: Floats
) -> None:
    system, sweep, lanes = span.system, span.sweep, padded(valid)
    block, blocks = 0, len(lanes) // LANES * len(columns.mw) * bool(len(sweep.row))
    with span.scratch() as (work, scratch, found):
        while block < blocks:
            raise_if_cancelled()
            stop = min(block + _STRETCH // (len(sweep.row) + system.reference_row) + 1, blocks)
            block = screen_columns(
                system.factor, sweep, columns, first_case, lanes, span.rows, ledger.extremes, found,
                ledger.worst.floor, expected, block, stop, scratch, work,
            )  # fmt: skip
            ledger.note(*found.drain())


def _interfaces(
    span: ChunkState, ledger: BlockFindings, columns: CaseColumns, power: Callable[[Ints], Floats], cases: Ints
) -> None:
    """`cases` has -1 for a column that does not count."""
    system, weights, n_branches = (
        span.system,
        span.monitors.interface_weights(span.system.grid),
        span.system.grid.n_branches,
    )
    members = np.unique(weights.indices).astype(np.int64)
    mw = columns.flows(system, span.base.flows, members[members < n_branches])
    if members.max(initial=0) >= n_branches:
        mw = np.concatenate([mw, power(members[members >= n_branches] - n_branches)], axis=2)
    snapshots, count, _ = (mw := mw[:, cases >= 0]).shape
    flows = weights[:, members] @ mw.reshape(snapshots * count, len(members)).T
    ledger.add(cases[cases >= 0], len(span.rows.branch), flows.reshape(len(flows), snapshots, count).transpose(2, 0, 1))


def _refactorize(span: ChunkState, ledger: BlockFindings, case: int) -> None:
    """For a case that is too stiff for the intact factorization."""
    findings, monitors = ledger.findings, span.monitors
    try:
        after = OutageResponse(span.system, ledger.cases.outage(case), span.base.participation).after(span.base)
    except SingularError:
        findings.status[case] = Status.SINGULAR
        findings.set_losses(case, (-np.inf, -np.inf, 0.0, 0.0))
        return
    flows = monitors.flows_in_state(span.system.grid, after.flows, after.power)
    flows /= ledger.cases.remaining_of(np.full(len(flows), case), monitors.branch)[:, None]
    ledger.add(np.array([case]), 0, flows[None])
