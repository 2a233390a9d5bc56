"""The blocks that screen pairs of branch outages in one snapshot. `screen_pairs.py` runs them on threads or on Dask.

With branches a and b out, the flow on a branch m changes by L(m, a) x_a + L(m, b) x_b, where L is the LODF and x_a and
x_b are the pair's equivalent transfers (see `pair_equations.py`). m can be overloaded only if one of the two terms
exceeds half of its headroom. The blocks use that bound in two rounds, each block for its own range of outages a:

1. `max_transfer_block` finds the largest |x_a| that each outage has with any partner.
2. `sweep_block` lists each outage's *candidates*, the branches on which its term can pass the bound. It then checks
   them against every partner b. Lists that exceed the memory budget are built and checked in *tiles*, a part at a time.

The kernels write into buffers of a fixed size, and return early when those fill up. So each is called in a loop that
empties the buffer and resumes. Outages, cases and the keys of pairs are numbered as `job.py` describes.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, chunk_slices, ints
from ..machine.execution import raise_if_cancelled
from ..machine.simd import ALL_LANES, LANES
from ..network.grid import BaseCase
from ..network.solver import Workspace
from ..outages.single_outages import memory_order_key
from ..screening.buffer import ViolationBuffer
from ..screening.limits import TOLERANCE_MW
from ..screening.violations import Violations
from .candidate_kernels import find_candidates, find_max_transfers, safe_transfer_mw
from .job import N2Job
from .pair_equations import OutageRange, SnapshotRows
from .pair_violations import CollectionRule, PairViolations
from .sweep_kernel import CandidateLists, PairSelection, SweepInputs, SweepOutput, SweepRange, check_pairs

# Ctrl-C cannot interrupt a kernel, so one call solves for at most this many outages.
_OUTAGES_PER_CALL = 16 * LANES


def _new_buffer(entries_per_lane: int) -> ViolationBuffer:
    """Return a buffer that holds twice as much as one step of a kernel can write for its 16 lanes."""
    return ViolationBuffer.with_capacity(2 * LANES * entries_per_lane)


class MaxTransferTask(NamedTuple):
    """The work of one `max_transfer_block`."""

    pre_outage_mw: Floats  # the base-case flow on the branch of every outage, padded to a multiple of 16
    outages: slice  # this block's outages


def max_transfer_block(job: N2Job, task: MaxTransferTask) -> tuple[Floats, Ints]:
    """Return the largest equivalent transfer of each of the task's outages, and the keys of its ill-conditioned pairs.

    The transfers are absolute values in MW, and the maximum is over all pairs that are not ill-conditioned.
    """
    equations = job.equations(task.pre_outage_mw)
    max_transfer_mw = np.zeros(len(task.pre_outage_mw))
    ill_conditioned_keys = [ints()]
    buffer = _new_buffer(len(job.branch_outages))
    work = Workspace.of(job.system.factor)
    start = task.outages.start
    while start < task.outages.stop:
        raise_if_cancelled()
        outage_range = OutageRange(start=start, stop=min(start + _OUTAGES_PER_CALL, task.outages.stop))
        start = find_max_transfers(equations, outage_range, max_transfer_mw, buffer, work)
        a, b, _, _ = buffer.drain()
        ill_conditioned_keys.append(job.keys_of_outages(a, b))
    return max_transfer_mw[task.outages], np.concatenate(ill_conditioned_keys)


class SnapshotState(NamedTuple):
    """What all sweep blocks of one snapshot share."""

    snapshot: int
    base: BaseCase  # with one column, for this snapshot
    rating_mw: Floats  # per monitored row: its flow at 100% loading
    limit_mw: Floats  # per monitored row: its emergency limit
    pre_outage_mw: Floats  # per outage, padded: the base-case flow on its branch
    max_transfer_mw: Floats  # per outage, padded: the result of `max_transfer_block`
    coupled_keys: Ints  # the pairs of branch outages to skip here, because `coupled_pairs.py` screens them


class SweepTask(NamedTuple):
    """The work of one `sweep_block`: the candidate lists of some outages, against all outages as partners."""

    state: SnapshotState
    outages: slice  # the outages whose lists this block builds
    max_list_entries: int  # a tile ends once its lists have more entries than this
    rule: CollectionRule


def sweep_block(job: N2Job, task: SweepTask) -> tuple[PairViolations, Violations]:
    """Return the new violations that are found from the lists of the task's outages, and apart from them the ties.

    A tie is a violation to which both outages contribute about equally. The other outage's block may report it too, so
    it is not yet counted. The caller removes the duplicates.
    """
    sweep = _Sweep(job, task)
    start = task.outages.start
    while start < task.outages.stop:
        lists, start = sweep.build_tile(start)
        sweep.check_tile(lists)
    sweep.violations.worst.unsorted()  # drops the surplus here, in parallel and before the result is sent back
    return sweep.violations, Violations.joined(sweep.ties)


def _rows_to_check(job: N2Job, state: SnapshotState) -> tuple[SnapshotRows, Ints]:
    """Return the monitored rows as the kernels take them, and the position of each in `job.monitors`.

    They are the branches that can get a new overload, followed by all interfaces.
    """
    system = job.system
    branch = job.monitors.branch  # -1 for an interface
    base_mw = job.monitors.flows_in_state(system.grid, state.base.flows, state.base.power)[:, 0]
    threshold_mw = state.limit_mw + TOLERANCE_MW
    threshold_mw[np.abs(base_mw) > threshold_mw] = np.inf  # overloaded already, so no overload of it is new

    branch_rows = np.flatnonzero(np.isfinite(threshold_mw) & (branch >= 0) & system.branch_is_live[branch])
    # In this order, the kernels read angles that lie close together in memory.
    branch_rows = branch_rows[np.argsort(memory_order_key(system, branch[branch_rows]), kind="stable")]
    branches = branch[branch_rows]
    monitored_row = np.concatenate([branch_rows, job.monitors.interface_rows])
    rows = SnapshotRows(
        flow_equations=system.flow_equations.take(branches),
        branch=branches,
        preorder=system.tree.branch_preorder[branches],
        base_mw=base_mw[monitored_row],
        threshold_mw=threshold_mw[monitored_row],
        percent_per_mw=100 / state.rating_mw[monitored_row],
    )
    return rows, monitored_row


class _Candidates(NamedTuple):
    """Entries for `CandidateLists`, each with its outage. They are sorted by outage, then by `safe_transfer_mw`."""

    outage: Ints
    row: Ints
    lodf: Floats
    safe_transfer_mw: Floats


class _Sweep:
    """The working state of one `sweep_block`. Its results gather in `violations` and `ties`."""

    def __init__(self, job: N2Job, task: SweepTask) -> None:
        self._job = job
        self._task = task
        rows, self._monitored_row = _rows_to_check(job, task.state)
        members = job.monitors.interface_weights(job.system.grid).indices
        self._inputs = SweepInputs(
            equations=job.equations(task.state.pre_outage_mw),
            rows=rows,
            members=job.interface_members,
            member_base_mw=task.state.base.mw_of_members(members).ravel(),
        )
        self._buffer = _new_buffer(len(self._monitored_row))
        self._work = Workspace.of(job.system.factor)
        self.violations = PairViolations(task.rule)
        self.ties = [Violations.empty()]

    def build_tile(self, start: int) -> tuple[CandidateLists, int]:
        """Return the lists of as many outages from `start` on as fit in memory, and the first outage left over."""
        block_stop = self._task.outages.stop
        parts = []
        n_entries = 0
        next_outage = start
        while next_outage < block_stop and n_entries <= self._task.max_list_entries:
            raise_if_cancelled()
            part, next_outage = self._find_candidates(next_outage)
            parts.append(part)
            n_entries += len(part.row)
        entries = _Candidates._make(map(np.concatenate, zip(*parts, strict=True)))

        outages = np.arange(start, min(next_outage, block_stop))
        # An outage with an empty list can be left out, unless there are interfaces to check for it.
        if not len(self._inputs.members.weight):
            outages = outages[np.bincount(entries.outage - start, minlength=len(outages)) > 0]
        lists = CandidateLists(
            outage=outages,
            indptr=np.append(np.searchsorted(entries.outage, outages), len(entries.row)),
            row=entries.row,
            lodf=entries.lodf,
            safe_transfer_mw=entries.safe_transfer_mw,
        )
        return lists, next_outage

    def _find_candidates(self, start: int) -> tuple[_Candidates, int]:
        """Call the kernel once for the outages from `start` on. Return their candidates, and where to resume."""
        rows = self._inputs.rows
        outage_range = OutageRange(start=start, stop=min(start + _OUTAGES_PER_CALL, self._task.outages.stop))
        next_outage = find_candidates(
            self._inputs.equations, rows, self._task.state.max_transfer_mw, outage_range, self._buffer, self._work
        )
        outage, row, _, lodf = self._buffer.drain()
        safe_mw = safe_transfer_mw(rows, row, lodf)
        order = np.argsort(safe_mw)
        # Then stably by outage. One call's outages fit in 16 bits, for which NumPy has a fast radix sort.
        order = order[np.argsort((outage[order] - start).astype(np.uint16), kind="stable")]
        candidates = _Candidates(
            outage=outage[order], row=row[order], lodf=lodf[order], safe_transfer_mw=safe_mw[order]
        )
        return candidates, next_outage

    def check_tile(self, lists: CandidateLists) -> None:
        """Pair the outage of each list with every other outage, and collect the new violations."""
        if not len(lists.outage):
            return
        selection = self._select_pairs(lists.outage)
        for partners in chunk_slices(len(self._job.branch_outages), _OUTAGES_PER_CALL):
            remaining = SweepRange(first_b=partners.start, stop_b=partners.stop, first_list=0)
            while remaining.first_b < remaining.stop_b:
                raise_if_cancelled()
                output = SweepOutput(buffer=self._buffer, min_loading_percent=self.violations.min_loading_percent)
                progress = check_pairs(self._inputs, lists, selection, remaining, output, self._work)
                self._collect_buffer(progress.violation_count)
                remaining = SweepRange(first_b=progress.first_b, stop_b=partners.stop, first_list=progress.first_list)

    def _select_pairs(self, list_outages: Ints) -> PairSelection:
        """Tell the kernel which pairs to check, for a tile whose lists belong to `list_outages`.

        That is all pairs, or only those whose totals are asked for. Coupled pairs are left out either way.
        """
        n_outages = len(self._job.branch_outages)
        coupled_keys = self._task.state.coupled_keys
        totalled_keys = self._task.rule.totalled_keys
        if totalled_keys is None:
            default_lanes = ALL_LANES
            exception_keys = coupled_keys
        else:
            default_lanes = 0
            exception_keys = totalled_keys[~np.isin(totalled_keys, coupled_keys)]
        pairs = self._job.outages_of_keys(exception_keys)
        pairs = pairs[:, (pairs >= 0).all(axis=0)]

        # Take each pair in both orders, as (a, b), and keep those in which a has a list in this tile.
        list_of_outage = np.full(n_outages, -1)
        list_of_outage[list_outages] = np.arange(len(list_outages))
        list_of_a = list_of_outage[pairs.ravel()]
        in_tile = list_of_a >= 0
        b = pairs[::-1].ravel()[in_tile]
        return PairSelection(
            default_lanes=default_lanes,
            indptr=np.concatenate([[0], np.cumsum(np.bincount(b, minlength=n_outages))]),
            list_index=list_of_a[in_tile][np.argsort(b)],
            selected_lanes=np.empty(len(list_outages), dtype=np.int64),
        )

    def _collect_buffer(self, violation_count: int) -> None:
        """Move what `check_pairs` has stored into `violations` and `ties`. `violation_count` is what it has counted."""
        rows = self._inputs.rows
        state = self._task.state
        a, b, marked_row, flow_mw = self._buffer.drain()
        is_tie = marked_row < 0
        row = np.maximum(marked_row, ~marked_row)  # a tie is stored as ~row, and only one of the two is not negative
        monitored_row = self._monitored_row[row]
        violations = Violations(
            case=self._job.keys_of_outages(a, b),
            row=monitored_row,
            snapshot=np.full(len(row), state.snapshot),
            base_flow=rows.base_mw[row],
            flow=flow_mw,
            limit=state.limit_mw[monitored_row],
            loading=np.abs(flow_mw) * rows.percent_per_mw[row],
        )
        if is_tie.any():
            self.ties.append(violations.take(is_tie))
            violations = violations.take(~is_tie)
        self.violations.add(violations, violation_count)
