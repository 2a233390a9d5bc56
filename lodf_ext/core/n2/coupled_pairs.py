"""The blocks of an N-2 study for the pairs that the kernels leave out."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ranges
from ..machine.execution import check_abandoned
from ..machine.simd import LANES
from ..network.factorization import SingularError
from ..network.grid import Base
from ..outages.response import Response
from ..outages.singles import buses_cut_off, cut_off
from ..screening.findings import Status
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.violations import Violations
from .block import N2Job, PairViolations, Request
from .cutsets import Cutsets


class Span(NamedTuple):
    snapshots: Ints
    base: Base
    limits: Limits


class CoupledPairs(NamedTuple):
    span: Span
    pairs: Ints
    request: Request


class PairStatus(NamedTuple):
    """A pair that overloads something new, cuts off something new, or is singular."""

    key: int
    status: Status
    lost_load: float
    lost_generation: float
    notable: bool  # also without its violations


class _Checks:
    """A span's thresholds for a new overload, and the violations found against them."""

    def __init__(self, job: N2Job, task: CoupledPairs) -> None:
        self.span, self.collected = task.span, PairViolations(task.request)
        self.before = job.monitors.read(task.span.base.flows)
        threshold = task.span.limits.emergency + TOLERANCE_MW
        self.threshold = np.where(np.abs(self.before) > threshold, np.inf, threshold)

    def add(self, key: Ints, row: Ints, time: Ints, flow: Floats) -> None:
        limits, cells = self.span.limits, (row, time)
        loading = np.abs(flow) * (100 / limits.rating[cells])
        self.collected.add(
            Violations(key, row, self.span.snapshots[time], self.before[cells], flow, limits.emergency[cells], loading)
        )


def cutset_block(job: N2Job, task: CoupledPairs) -> tuple[PairViolations, list[PairStatus], int]:
    """`task.pairs` is a part of what `find_cuts` gave."""
    system, base, checks = job.system, task.span.base, _Checks(job, task)
    upper, lower = job.singles[task.pairs[0]], job.singles[task.pairs[1]]
    keys = job.keys(upper.case, lower.case)
    for part in ranges(len(keys), LANES * max(2**13 // system.grid.n_branches, 1)):
        cuts = Cutsets(system, upper[part], lower.branch[part])
        for time, (before, threshold) in enumerate(zip(base.flows.T, checks.threshold.T, strict=True)):
            check_abandoned()
            flows = job.monitors.read_lines(cuts.together(before))
            pair, row = np.divmod(np.flatnonzero(np.abs(flows) > threshold), max(len(threshold), 1))
            suspects, suspect = np.unique(pair, return_inverse=True)
            alone = [np.abs(job.monitors.read_lines(one)[suspect, row]) for one in cuts.alone(before, suspects)]
            new = np.maximum(*alone) <= threshold[row]
            checks.add(keys[part][pair[new]], row[new], np.full(new.sum(), time), flows[pair[new], row[new]])
    splitting = (buses_cut_off(system, upper.branch, lower.branch) > 0).tolist()
    load, generation = (
        cut_off(system, upper.branch, system.grid.unit_bus, power, lower.branch).max(axis=1).tolist()
        for power in system.grid.load_and_generation(base.power)
    )
    statuses = [Status.ISLANDING if splits else Status.OK for splits in splitting]
    return checks.collected, list(map(PairStatus, keys.tolist(), statuses, load, generation, splitting)), len(keys)


def solve_each(job: N2Job, task: CoupledPairs) -> tuple[PairViolations, list[PairStatus], int]:
    """`task.pairs` are keys, each of which gets a Response."""
    system, base, checks, statuses = job.system, task.span.base, _Checks(job, task), []

    @lru_cache(maxsize=8)
    def alone(case: int) -> Response | None:
        try:
            return Response(system, job.cases.outage(case))
        except SingularError:
            return None

    for key in task.pairs.tolist():
        check_abandoned()
        pair = divmod(key, len(job.cases.branch))
        try:
            response = Response(system, job.cases.outage(pair[0]) | job.cases.outage(pair[1]))
        except SingularError:
            statuses.append(PairStatus(key, Status.SINGULAR, np.nan, np.nan, True))
            continue
        after = response.after(base)
        flows, newly_cut_off = job.monitors.read(after.flows), response.stranded
        row, time = np.nonzero(np.abs(flows) > checks.threshold)
        for single in filter(None, map(alone, pair)) if len(row) or response.splits else ():
            newly_cut_off = np.setdiff1d(newly_cut_off, single.stranded)
            if len(row):
                new = np.abs(job.monitors.read(single.after(base).flows)[row, time]) <= checks.threshold[row, time]
                row, time = row[new], time[new]
        checks.add(np.full(len(row), key), row, time, flows[row, time])
        if len(row) or len(newly_cut_off):
            status = Status.ISLANDING if response.splits else Status.OK
            statuses.append(
                PairStatus(key, status, after.lost_load.max(), after.lost_generation.max(), len(newly_cut_off) > 0)
            )
    return checks.collected, statuses, len(task.pairs)
