"""The blocks of an N-2 study that threads and Dask workers run.

A pair of cases i < j is named by one number, its key: i x cases + j.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, floats, ints
from ..machine.execution import raise_if_cancelled
from ..machine.simd import ALL_LANES, LANES, padded
from ..network.grid import BaseCase
from ..network.monitors import Monitors
from ..network.solver import Workspace
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..outages.matrices import member_factors
from ..outages.single_outages import SingleOutages, memory_order_key, separate_single_outages
from ..screening.buffer import ViolationBuffer
from ..screening.limits import TOLERANCE_MW
from ..screening.violations import Violations, WorstViolations
from . import kernel as kernels

_STRETCH = 16 * LANES  # columns between two looks at Ctrl-C


class N2Job(NamedTuple):
    """What every block needs; it travels to each worker once."""

    system: DCSystem
    cases: Cases
    monitors: Monitors
    singles: SingleOutages
    others: Ints  # the cases that are no single branch
    outages: kernels.PairedOutages
    members: kernels.Members

    @staticmethod
    def of(system: DCSystem, cases: Cases, monitors: Monitors, skipped: Bools) -> "N2Job":
        singles, others = separate_single_outages(system, cases)
        others = np.union1d(others[~skipped[others]], singles.case[singles.unit >= 0])
        singles = singles[singles.unit < 0]
        weight, (behind_from, behind_to) = system.flow_equations.susceptance[singles.branch], _behind(system, singles)
        mirror = np.where(singles.bridge, 0.0, weight * singles.lodf_denominator)
        outages = kernels.PairedOutages(
            singles.injections, ints(singles.branch), ints(singles.dead_from), ints(singles.dead_to),
            *map(padded, (weight, mirror, np.abs(singles.lodf_denominator), behind_from, behind_to)),
        )  # fmt: skip
        signs = monitors.interface_weights(system.grid)
        factor, staying = (padded(values.T) for values in member_factors(system, singles, ints(signs.indices)))
        members = kernels.Members(ints(signs.indptr), floats(signs.data), factor, staying, floats())
        return N2Job(system, cases, monitors, singles, others, outages, members)

    def keys(self, one: Ints, other: Ints) -> Ints:
        return np.minimum(one, other) * len(self.cases) + np.maximum(one, other)

    def singles_of(self, keys: Ints) -> Ints:
        """2 x keys: the positions among the singles, else -1."""
        position = np.full(len(self.cases), -1)
        position[self.singles.case] = np.arange(len(self.singles))
        return position[np.stack(np.divmod(keys, len(position)))]

    def overlap(self, a: Ints | int, b: Ints) -> Bools:
        begin, stop = self.outages.behind_from, self.outages.behind_to
        return (begin[a] < stop[b]) & (begin[b] < stop[a])


def _behind(system: DCSystem, singles: SingleOutages) -> tuple[Ints, Ints]:
    tree, grid, island = system.tree, system.grid, system.islands.island
    begin, stop = (times[singles.branch] * singles.bridge for times in (tree.branch_preorder, tree.subtree_end))
    if grid.islands_get_own_slack:
        # With a second bridge out, so large a piece may be the one that carries on as the grid.
        large = 3 * (stop - begin) > np.bincount(island)[island[grid.from_bus[singles.branch]]]
        begin[large], stop[large] = 0, grid.n_buses + 1
    return begin, stop


class Request(NamedTuple):
    """What to do with violations: keep the worst, or add up all those of the `wanted` pairs."""

    cap: int
    floor: float
    wanted: Ints | None


class PairViolations:
    """The violations that one block, or the whole study, has seen."""

    def __init__(self, request: Request) -> None:
        self.wanted, self.worst, self.count = request.wanted, WorstViolations(request.cap, request.floor), 0
        # Per wanted pair: violations, severity and highest loading.
        self.totals = np.zeros((3, 0 if request.wanted is None else len(request.wanted)))

    @property
    def request(self) -> Request:
        return Request(self.worst.cap, self.worst.floor, self.wanted)

    @property
    def floor(self) -> float:
        return self.worst.floor if self.wanted is None else 0.0

    def add(self, found: Violations, count: int | None = None) -> None:
        self.count += len(found.case) if count is None else count
        if self.wanted is None:
            return self.worst.add(found)
        pair = np.searchsorted(self.wanted, found.case)
        # Multiples of 2^-30 add up exactly, in whatever order the blocks come.
        excess = np.round(found.loading * (1 - found.limit / np.abs(found.flow)) * 2.0**30) / 2.0**30
        np.add.at(self.totals[0], pair, 1.0)
        np.add.at(self.totals[1], pair, excess)
        np.maximum.at(self.totals[2], pair, found.loading)

    def merge(self, part: "PairViolations") -> None:
        self.count += part.count
        self.worst.add(part.worst.kept())
        self.totals[:2] += part.totals[:2]
        np.maximum(self.totals[2], part.totals[2], out=self.totals[2])


class Survey(NamedTuple):
    carried: Floats
    singles: slice


def survey_block(job: N2Job, task: Survey) -> tuple[Floats, Ints]:
    """The largest driver of each of the task's singles, and the keys of their stiff pairs."""
    reach, stiff = np.zeros(len(task.carried)), [ints()]
    found, work = ViolationBuffer.with_room(2 * LANES * len(job.singles)), Workspace.of(job.system.factor)
    column = task.singles.start
    while column < task.singles.stop:
        raise_if_cancelled()
        stop = min(column + _STRETCH, task.singles.stop)
        column = kernels.survey(job.system.factor, job.outages, task.carried, column, stop, reach, found, work)
        a, b, _, _ = found.drain()
        stiff.append(job.keys(job.singles.case[a], job.singles.case[b]))
    return reach[task.singles], np.concatenate(stiff)


class PairTask(NamedTuple):
    """Some singles as list holders, against all singles, in one snapshot."""

    snapshot: int
    base: BaseCase
    rating: Floats
    limit: Floats
    reach: Floats
    special: Ints  # the keys of the coupled pairs among them
    singles: slice
    room: int  # list entries that may be held at once
    request: Request


def sweep_block(job: N2Job, task: PairTask) -> tuple[PairViolations, Violations]:
    """Also returns the ties, which are not yet counted."""
    sweep, column = _Sweep(job, task), task.singles.start
    while column < task.singles.stop:
        lists, column = sweep.next_tile(column)
        sweep.run(lists)
    sweep.collected.worst.kept()
    return sweep.collected, Violations.joined(sweep.ties)


class _Sweep:
    def __init__(self, job: N2Job, task: PairTask) -> None:
        self.job, self.task, system = job, task, job.system
        branch, before = (
            job.monitors.branch,
            job.monitors.flows_in_state(system.grid, task.base.flows, task.base.power)[:, 0],
        )
        threshold = task.limit + TOLERANCE_MW
        threshold[np.abs(before) > threshold] = np.inf  # overloaded already, so never new
        plain = np.flatnonzero(np.isfinite(threshold) & (branch >= 0) & system.branch_is_live[branch])
        plain = plain[np.argsort(memory_order_key(system, branch[plain]), kind="stable")]
        self.order = order = np.concatenate([plain, job.monitors.interface_rows])
        self.rows = kernels.SnapshotRows(
            system.flow_equations.take(branch[plain]), branch[plain], system.tree.branch_preorder[branch[plain]],
            before[order], threshold[order], 100 / task.rating[order],
        )  # fmt: skip
        self.members = job.members._replace(
            before=task.base.of_members(job.monitors.interface_weights(system.grid).indices).ravel()
        )
        self.carried = padded(task.base.flows[job.singles.branch, 0])
        self.found, self.work = ViolationBuffer.with_room(2 * LANES * len(order)), Workspace.of(system.factor)
        self.collected, self.ties = PairViolations(task.request), [Violations.empty()]

    def next_tile(self, column: int) -> tuple[kernels.Lists, int]:
        """The lists of as many singles as fit, and the first single left over."""
        job, task, begin, parts, size = self.job, self.task, column, [], 0
        while column < task.singles.stop and size <= task.room:
            raise_if_cancelled()
            start, stop = column, min(column + _STRETCH, task.singles.stop)
            column = kernels.list_rows(
                job.system.factor, job.outages, self.carried, task.reach, self.rows, start, stop, self.found, self.work,
            )  # fmt: skip
            single, row, _, factor = self.found.drain()
            safe = kernels.safe_driver(self.rows, row, factor)
            order = np.argsort(safe)
            order = order[np.argsort((single[order] - start).astype(np.uint16), kind="stable")]
            parts.append((single[order], row[order], factor[order], safe[order]))
            size += len(order)
        single, row, factor, safe = map(np.concatenate, zip(*parts, strict=True))
        holders = np.arange(begin, min(column, task.singles.stop))
        if not len(self.members.sign):
            holders = holders[np.bincount(single - begin, minlength=len(holders)) > 0]
        return kernels.Lists(holders, np.append(np.searchsorted(single, holders), len(row)), row, factor, safe), column

    def _exceptions(self, holders: Ints) -> kernels.Exceptions:
        job, wanted = self.job, self.task.request.wanted
        ends = job.singles_of(self.task.special if wanted is None else wanted[~np.isin(wanted, self.task.special)])
        ends = ends[:, (ends >= 0).all(axis=0)]
        holder_of = np.full(len(job.singles), -1)
        holder_of[holders] = np.arange(len(holders))
        holder, partner = holder_of[ends.ravel()], ends[::-1].ravel()
        holder, partner = holder[holder >= 0], partner[holder >= 0]
        first = np.concatenate([[0], np.cumsum(np.bincount(partner, minlength=len(job.singles)))])
        rule = ALL_LANES if wanted is None else 0
        return kernels.Exceptions(rule, first, holder[np.argsort(partner)], np.empty(len(holders), dtype=np.int64))

    def run(self, lists: kernels.Lists) -> None:
        job, task, rows, exceptions = self.job, self.task, self.rows, self._exceptions(lists.single)
        for part in chunk_slices(len(job.singles) if len(lists.single) else 0, _STRETCH):
            column, holder = part.start, 0
            while column < part.stop:
                raise_if_cancelled()
                column, holder, count = kernels.sweep(
                    job.system.factor, job.outages, self.carried, rows, self.members, lists, exceptions,
                    self.collected.floor, column, holder, part.stop, self.found, self.work,
                )  # fmt: skip
                a, b, row, flow = self.found.drain()
                tied, row = row < 0, np.maximum(row, ~row)
                found = Violations(
                    job.keys(job.singles.case[a], job.singles.case[b]), self.order[row],
                    np.full(len(row), task.snapshot), rows.before[row], flow, task.limit[self.order[row]],
                    np.abs(flow) * rows.percent_per_mw[row],
                )  # fmt: skip
                if tied.any():
                    self.ties.append(found.take(tied))
                    found = found.take(~tied)
                self.collected.add(found, count)
