"""One block of a screening: some cases, in one span of snapshots."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats
from ..machine.execution import check_abandoned
from ..machine.simd import LANES, padded
from ..network.factorization import SingularError
from ..network.grid import Base, Conditions
from ..network.monitors import Monitors
from ..network.solver import Meters, Workspace
from ..network.system import System
from ..outages.cases import INTACT, Cases
from ..outages.matrices import member_factors
from ..outages.response import Response
from ..outages.sharing import BALANCED_MW
from ..outages.singles import Singles, locality, losses
from ..screening.buffer import ViolationBuffer
from ..screening.findings import RECORD_PERCENT, Findings, Status
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.violations import Violations, WorstViolations
from .kernel import TILE, Extremes, MonitoredRows, OutageColumns, screen_singles

# The most loaded rows go first: they set each outage's highest loading early, which widens all windows.
_LEADING_ROWS = 32


class N1Job(NamedTuple):
    """What every block needs; it travels to each worker once."""

    system: System
    cases: Cases
    singles: Singles
    monitors: Monitors
    margin: float
    cap: int
    history: bool  # the caller wants each row's loading in each snapshot


class N1Task(NamedTuple):
    snapshots: Ints
    conditions: Conditions
    limits: Limits  # one column stands for all snapshots
    singles: slice
    others: Ints
    intact: bool  # one task per span reports the intact grid
    floor: float


class N1Outcome(NamedTuple):
    cases: Ints
    rows: Ints
    snapshots: Ints
    findings: Findings
    violations: Violations
    loading: Floats | None  # rows x snapshots, the highest after any case


def screen_block(job: N1Job, task: N1Task) -> N1Outcome:
    """The one function that threads and Dask workers run."""
    block = _Block(job, task)
    if task.intact:
        block.check_intact()
    if len(block.singles):
        block.screen_singles()
        block.screen_interfaces()
    for number, case in enumerate(task.others.tolist(), start=len(block.singles)):
        check_abandoned()
        block.screen_other(number, case)
    loading = np.where(block.record < 0, np.nan, block.record * block.percent_per_mw) if job.history else None
    return N1Outcome(block.cases, block.rows, task.snapshots, block.findings, block.worst.kept(), loading)


class _Block:
    """One task's state. Cases and rows are numbered within the task."""

    def __init__(self, job: N1Job, task: N1Task) -> None:
        self.job, self.task, self.system = job, task, job.system
        self.base: Base = job.system.base(task.conditions)
        self.singles = job.singles[task.singles]
        self.cases = np.concatenate([self.singles.case, task.others])
        before = job.monitors.read(self.base.flows)
        self.rows = self._ordered_rows(before)
        self.monitors = job.monitors.take(self.rows)
        self.before = before[self.rows]
        self.limits = limits = Limits(
            *(floats(np.broadcast_to(values[self.rows], self.before.shape)) for values in task.limits)
        )
        self.percent_per_mw = 100 / limits.rating
        size = np.abs(self.before)
        self.overloaded = size > limits.normal + TOLERANCE_MW
        worse = np.where(self.overloaded, size + job.margin * np.minimum(limits.normal, size), 0.0)
        self.threshold = np.maximum(limits.emergency, worse) + TOLERANCE_MW
        self.tolerated = np.maximum(limits.emergency, size * self.overloaded)  # severity counts from here
        self.record = np.full(self.before.shape, -1.0)
        self.findings = Findings.blank(len(self.cases), len(self.rows))
        self.worst = WorstViolations(job.cap, task.floor)

    def _ordered_rows(self, before: Floats) -> Ints:
        """The rated rows that can carry flow: leading branches, other branches in memory order, interfaces."""
        branch, rating = self.job.monitors.branch, self.task.limits.rating
        rated = np.isfinite(rating).any(axis=1)
        plain = np.flatnonzero(rated & (branch >= 0) & self.system.live[branch])
        key = locality(self.system, branch[plain])
        if len(plain) > _LEADING_ROWS:
            loading = (np.abs(before) / rating).max(axis=1)[plain]
            key[np.argpartition(-loading, _LEADING_ROWS)[:_LEADING_ROWS]] = -1
        order = np.sort(key * len(branch) + plain) % max(len(branch), 1)
        return np.concatenate([order, np.flatnonzero(rated & (branch < 0))])

    def _note(self, case: Ints, row: Ints, time: Ints, flow: Floats, limit: Floats, remaining: Floats | float) -> None:
        """`flow` and `limit` are those of the whole branch, of which `remaining` is in service."""
        loading = np.abs(flow) * self.percent_per_mw[row, time]
        place = case, self.rows[row], self.task.snapshots[time]
        self.worst.add(
            Violations(*place, self.before[row, time], flow * remaining, limit[row, time] * remaining, loading)
        )

    def check_intact(self) -> None:
        row, time = np.nonzero(self.overloaded)
        self.findings.intact_count = len(row)
        self.findings.intact_loading = (np.abs(self.before) * self.percent_per_mw).max(axis=1)
        self._note(np.full(len(row), INTACT), row, time, self.before[row, time], self.limits.normal, 1.0)

    def screen_singles(self) -> None:
        findings, singles, count = self.findings, self.singles, len(self.singles)
        findings.lost_load[:count], findings.lost_generation[:count] = losses(self.system, singles, self.base).max(
            axis=2
        )
        outages, rows = self._kernel_outages(), self._kernel_rows()
        tally = Extremes(
            self.record, findings.row_loading, findings.row_cause, findings.row_count,
            padded(findings.case_loading[:count], np.inf), findings.case_count, findings.case_severity,
        )  # fmt: skip
        found, work = ViolationBuffer.with_room(2**16), Workspace.of(self.system.factor)
        position = (0, 0, 0)
        while position[0] < count:
            check_abandoned()
            stop = min(position[0] + 16 * LANES, count)  # short stretches keep Ctrl-C prompt
            position = screen_singles(
                self.system.factor, outages, rows, tally, found, self.worst.floor, *position, stop, work
            )
            single, row, time, flow = found.drain()
            own = self.monitors.branch[row] == singles.branch[single]
            remaining = np.where(own, singles.remaining[single], 1.0)
            self._note(singles.case[single], row, time, flow, self.limits.emergency, remaining)
        findings.case_loading[:count] = tally.case_loading[:count]

    def _kernel_outages(self) -> OutageColumns:
        singles, drivers = self.singles, self.singles.drivers(self.base)
        return OutageColumns(
            injections=singles.injections,
            lost=padded(np.where(singles.remaining == 0, singles.branch, -1)),
            dead_from=padded(singles.dead_from),
            dead_to=padded(singles.dead_to),
            drivers=drivers,
            last_drivers=padded(drivers.T[drivers.shape[1] // LANES * LANES :]),
            least=padded(_per_tile(np.minimum, drivers)),
            most=padded(_per_tile(np.maximum, drivers)),
        )

    def _kernel_rows(self) -> MonitoredRows:
        branch = self.monitors.branch[self.monitors.branch >= 0]
        start, end, weight = self.system.meters.take(branch)
        meters = Meters(np.where(weight > 0, start, end), np.where(weight > 0, end, start), np.abs(weight))
        before = self.before[: len(branch)]
        highest, lowest = _per_tile(np.maximum, before), _per_tile(np.minimum, before)
        closed = np.full(highest.shape, np.inf)  # nothing has been seen, so anything is a record
        per_percent = np.minimum(_per_tile(np.minimum, self.limits.rating[: len(branch)]), 1e30) / 100
        window = np.stack([-closed, closed, highest, lowest, per_percent], axis=2) / meters.weight[:, None]
        return MonitoredRows(
            meters, branch, self.system.tree.place[branch],
            self.before, self.threshold, self.tolerated, self.percent_per_mw, floats(window),
        )  # fmt: skip

    def screen_interfaces(self) -> None:
        """Interfaces are few, so each is worked out from its members for all singles."""
        singles = self.singles
        for row, members, signs in self.monitors.each_interface():
            factors, staying = member_factors(self.system, singles, members)
            weight = signs * staying
            flows = weight @ self.base.flows[members] + (weight * factors).sum(axis=1)[:, None] * singles.drivers(
                self.base
            )
            self._tally(slice(0, len(singles)), slice(row, row + 1), flows[:, None, :], np.ones(1))

    def screen_other(self, number: int, case: int) -> None:
        findings = self.findings
        try:
            response = Response(self.system, self.job.cases.outage(case), self.base.participation)
        except SingularError:
            findings.status[number] = Status.SINGULAR
            return
        after = response.after(self.base)
        findings.lost_load[number], findings.lost_generation[number] = (
            after.lost_load.max(),
            after.lost_generation.max(),
        )
        short = after.unbalanced.max() > BALANCED_MW
        findings.status[number] = Status.UNBALANCED if short else Status.ISLANDING if response.splits else Status.OK
        flows, remaining = self.monitors.read(after.flows), np.ones(len(self.rows))
        for branch, share in response.outage.remaining.items():
            remaining[self.monitors.branch == branch] = share
            flows[self.monitors.branch == branch] /= share
        if len(self.rows):
            self._tally(slice(number, number + 1), slice(0, len(self.rows)), flows[None], remaining)

    def _tally(self, cases: slice, rows: slice, flows: Floats, remaining: Floats) -> None:
        """What the kernel does, for flows that are already worked out: cases x rows x snapshots."""
        findings, size = self.findings, np.abs(flows)
        np.maximum(self.record[rows], size.max(axis=0), out=self.record[rows])
        loading = (size * self.percent_per_mw[rows]).max(axis=2)
        np.maximum(findings.case_loading[cases], loading.max(axis=1), out=findings.case_loading[cases])
        higher = np.flatnonzero(loading.max(axis=0) > findings.row_loading[rows] + RECORD_PERCENT)
        findings.row_loading[rows.start + higher] = loading[:, higher].max(axis=0)
        findings.row_cause[rows.start + higher] = cases.start + loading[:, higher].argmax(axis=0)

        over = np.unravel_index(np.flatnonzero(size > self.threshold[rows]), size.shape)
        case, row, time = cases.start + over[0], rows.start + over[1], over[2]
        np.add.at(findings.case_count, case, 1)
        np.add.at(findings.row_count, row, 1)
        excess = (size[over] - self.tolerated[row, time]) * self.percent_per_mw[row, time]
        np.add.at(findings.case_severity, case, excess)
        self._note(self.cases[case], row, time, flows[over], self.limits.emergency, remaining[over[1]])


def _per_tile(extreme: np.ufunc, values: Floats) -> Floats:
    """Tiles x lines from lines x snapshots."""
    if values.shape[1] == 1:
        return values.T
    return extreme.reduceat(values, np.arange(0, values.shape[1], TILE), axis=1).T
