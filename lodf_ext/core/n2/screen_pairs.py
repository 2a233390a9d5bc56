"""Runs an exhaustive DC N-2 study, for `studies/n2.py`: cuts it into blocks, and merges what they find.

Only *new* violations are reported, which neither the base case nor either outage alone has. Each pair takes one of two
routes:

- Two branch outages follow from the two-outage LODF equation. `pair_blocks.py` finds their overloads, one snapshot at a
  time, and `bridge_pairs.py` the load that they lose.
- A pair that this equation does not cover is called *coupled*, and `coupled_pairs.py` screens it as one contingency.
  Those are the pairs with a unit, a group or a bus split, two branches that cause islanding only together or make the
  equation ill-conditioned, and two bridges in series. A *bridge* is a branch whose outage alone causes islanding.

There are too many pairs to give each a row in the result. So the study first keeps only the worst violations. It then
lists the pairs behind those, and the pairs that matter for another reason, and adds up all violations of each.

A pair of cases i < j is named by one number, its key: i * len(cases) + j.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from ...errors import TooLargeError
from ..arrays import Bools, Ints, chunk_slices, ints
from ..machine.execution import BlockExecutor
from ..machine.simd import LANES, padded
from ..n1.chunk_state import LazyChunkState
from ..network.grid import BaseCase
from ..network.monitors import Monitors
from ..outages.cases import Cases
from ..screening.findings import LOSSES, Findings
from ..screening.limits import Limits
from ..screening.snapshots import SnapshotGroup, snapshot_chunks
from ..screening.supply import UnitExcesses
from ..screening.violations import Violations
from .bridge_pairs import BridgePairs
from .coupled_pairs import CoupledTask, LostLoadCriterion, PairStatuses, coupled_block, pairs_on_same_cycles
from .job import N2Job
from .pair_blocks import MaxTransferTask, SnapshotState, SweepTask, max_transfer_block, sweep_block
from .pair_violations import CollectionRule, PairViolations

ProgressCallback = Callable[[int], object]  # takes the number of pairs x snapshots just done

_COUPLED_BLOCK_SIZE = 2048  # pairs x snapshots
_BLOCKS_PER_WORKER = 2  # of branch outages, in each snapshot
_MIN_OUTAGES_PER_BLOCK = 256
# An entry of a candidate list is four numbers of 8 bytes. It is held twice while the list is built, with sort indices.
_BYTES_PER_LIST_ENTRY = 80
# A block's buffer has 2 x LANES entries of 32 bytes per branch. The rest allows for the arrays made from a full one.
_BUFFER_BYTES_PER_BRANCH = 6000
_UNLIMITED_BYTES = 2.0**60  # stands for an infinite memory budget, which cannot be turned into an integer


class PairScreening(NamedTuple):
    """The result of `screen_pairs`."""

    keys: Ints  # the listed pairs, sorted
    findings: Findings  # with one case per listed pair; its `unit_excesses` give their pair by its key
    violations: Violations  # the worst new violations, highest loading first; `case` holds the pair's key
    violation_count: int  # of all new violations, kept or not


def screen_pairs(
    topologies: list[SnapshotGroup],
    cases: Cases,
    monitors: Monitors,
    *,
    skipped: Bools,
    max_violations: int,
    memory_bytes: float,
    criterion: LostLoadCriterion,
    client: Any = None,
    advance: ProgressCallback = lambda done: None,
) -> PairScreening:
    """Screen every pair of cases in every snapshot.

    A pair is listed if one of its violations is kept, or if it is singular. It is also listed if it cuts off a bus that
    neither case cuts off alone, or loses too much load although neither case does.

    Parameters
    ----------
    topologies
        The snapshots, grouped by topology.
    cases
        The contingencies to pair up.
    monitors
        The monitored rows.
    skipped
        Per case: True to leave it out of all pairs.
    max_violations
        How many of the worst violations to keep.
    memory_bytes
        The working memory of all blocks together, in bytes.
    criterion
        Decides which pairs lose too much load.
    client
        A Dask client, or None to use this machine's threads.
    advance
        Called with the number of pairs x snapshots just done.

    Raises
    ------
    TooLargeError
        If `memory_bytes` is too little for even one block.
    """
    with ExitStack() as stack:
        studies = []
        for topology in topologies:
            job = N2Job.build(topology.system, cases, monitors, skipped)
            executor = stack.enter_context(BlockExecutor(job, client))
            studies.append(_TopologyStudy(topology, executor, memory_bytes, np.flatnonzero(~skipped), criterion))

        # Screen all pairs, and keep the worst violations.
        collector = PairViolations(CollectionRule(max_violations=max_violations))
        statuses = PairStatuses.joined([part for study in studies for part in study.run(collector, advance)])
        worst = collector.worst.ranked()

        # Choose the pairs to list, and add up all of their violations.
        losing_load = [study.bridge_pairs.keys_losing_too_much(criterion) for study in studies]
        keys = np.unique(np.concatenate([worst.case, statuses.key[statuses.always_listed], *losing_load]))
        totals = PairViolations(CollectionRule(totalled_keys=keys))
        if len(worst.case) == collector.count:
            totals.add(worst)
        else:
            # The cap may have dropped violations of the listed pairs, so screen those pairs again.
            for study in studies:
                study.run(totals, lambda done: advance(0))  # this only redraws the progress bar

    findings = Findings.blank(len(keys), 0)
    findings.case_violations = totals.pair_violation_count
    findings.case_severity = totals.pair_severity
    # In `Findings`, a loading of -1 means that none is known.
    findings.case_loading = np.where(findings.case_violations > 0, totals.pair_max_loading_percent, -1.0)
    for study in studies:
        study.bridge_pairs.add_to_findings(findings, keys)
        findings.unit_excesses.merge(study.unit_excesses)
    _add_coupled_statuses(statuses, keys, findings)
    return PairScreening(keys=keys, findings=findings, violations=worst, violation_count=collector.count)


def _add_coupled_statuses(statuses: PairStatuses, keys: Ints, findings: Findings) -> None:
    """Enter the highest status and losses of each coupled pair among `keys` into `findings`."""
    is_listed = np.isin(statuses.key, keys)
    positions = np.searchsorted(keys, statuses.key[is_listed])
    np.maximum.at(findings.status, positions, statuses.status[is_listed])
    for name, values in zip(LOSSES, statuses.losses[is_listed].T, strict=True):
        with np.errstate(invalid="ignore"):  # the losses of a singular pair are NaN
            np.maximum.at(getattr(findings, name), positions, values)


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def _plan_blocks(job: N2Job, workers: int, memory_bytes: float) -> tuple[list[slice], int]:
    """Cut the branch outages into blocks, so that those which run at the same time fit in memory together.

    Returns each block's range of outages, which starts at a multiple of 16, and the number of candidate list entries
    that a block may hold at once.
    """
    buffer_bytes = _BUFFER_BYTES_PER_BRANCH * job.system.grid.n_branches
    if memory_bytes < buffer_bytes:
        raise TooLargeError(f"N-2 on this grid needs {buffer_bytes / 1e9:.3g} GB at the least. Raise memory_gb.")

    n_outages = len(job.branch_outages)
    block_size = max(n_outages // (_BLOCKS_PER_WORKER * workers) + 1, _MIN_OUTAGES_PER_BLOCK)
    blocks = chunk_slices(n_outages, LANES * _divide_rounding_up(block_size, LANES))
    concurrent_blocks = max(min(workers, len(blocks)), 1)
    if memory_bytes < concurrent_blocks * buffer_bytes:
        # Not every worker can have its buffers, so make only as many blocks as can.
        concurrent_blocks = int(memory_bytes // buffer_bytes)
        blocks = chunk_slices(n_outages, LANES * _divide_rounding_up(n_outages, concurrent_blocks * LANES))

    list_bytes = min(memory_bytes / concurrent_blocks - buffer_bytes, _UNLIMITED_BYTES)
    return blocks, int(list_bytes // _BYTES_PER_LIST_ENTRY)


class _TopologyStudy:
    """Screens all pairs in the snapshots that share one topology.

    Attributes
    ----------
    bridge_pairs
        Gives the losses of the pairs that are not coupled.
    unit_excesses
        The furthest that coupled pairs drive each unit beyond a limit. `run` fills it, and a second run changes
        nothing.
    """

    def __init__(
        self,
        topology: SnapshotGroup,
        executor: BlockExecutor[N2Job],
        memory_bytes: float,
        paired_cases: Ints,
        criterion: LostLoadCriterion,
    ) -> None:
        job = executor.job
        self._job = job
        self._topology = topology
        self._executor = executor
        self._paired_cases = paired_cases  # all that are not skipped
        self._criterion = criterion
        self.bridge_pairs = BridgePairs(job, topology)
        self.unit_excesses = UnitExcesses()
        self._outage_blocks, self._max_list_entries = _plan_blocks(job, executor.concurrency, memory_bytes)
        # The pairs of branch outages whose 2 x 2 system is singular, or nearly so. Those that form a cut set, and so
        # cause islanding, are known from the graph. `_screen_branch_pairs` adds the ill-conditioned ones.
        a, b = pairs_on_same_cycles(topology.system.tree, job.branch_outages)
        self._coupled_branch_keys = np.unique(job.keys_of_outages(a, b))

    def run(self, collector: PairViolations, advance: ProgressCallback) -> list[PairStatuses]:
        """Add the new violations to `collector`, and return the statuses from each block of coupled pairs.

        If the collector has `totalled_keys`, only those pairs are screened.
        """
        system = self._job.system
        statuses = []
        for snapshots in snapshot_chunks(system, self._topology.positions):
            conditions, limits = self._topology.read(snapshots)
            base = system.base_case(conditions)
            for column, snapshot in enumerate(snapshots.tolist()):
                snapshot_base = BaseCase(flows=base.flows[:, [column]], power=base.power[:, [column]])
                snapshot_limits = Limits._make(mw[:, column].copy() for mw in limits)
                self._screen_branch_pairs(collector, snapshot, snapshot_base, snapshot_limits, advance)
            # These come second, because only then are the ill-conditioned pairs known.
            statuses += self._screen_coupled_pairs(collector, LazyChunkState(snapshots, conditions, limits), advance)
        return statuses

    def _screen_branch_pairs(
        self, collector: PairViolations, snapshot: int, base: BaseCase, limits: Limits, advance: ProgressCallback
    ) -> None:
        """Screen the pairs that are not coupled, in the one snapshot that `base` and `limits` are for."""
        blocks = self._outage_blocks
        if not blocks:
            return
        pre_outage_mw = padded(base.flows[self._job.branch_outages.branch, 0])

        # First round: the most MW that each outaged branch would carry with any other one out (its equivalent
        # transfer). That bounds what it can overload.
        transfer_tasks = (MaxTransferTask(pre_outage_mw=pre_outage_mw, outages=block) for block in blocks)
        max_transfers, ill_conditioned_keys = zip(*self._executor.map(max_transfer_block, transfer_tasks), strict=True)
        self._coupled_branch_keys = np.unique(np.concatenate([self._coupled_branch_keys, *ill_conditioned_keys]))

        # Second round: the overloads. Tasks are made as they are needed, so that each gets the collector's latest rule.
        state = SnapshotState(
            snapshot=snapshot,
            base=base,
            rating_mw=limits.rating,
            limit_mw=limits.emergency,
            pre_outage_mw=pre_outage_mw,
            max_transfer_mw=padded(np.concatenate(max_transfers)),
            coupled_keys=self._coupled_branch_keys,
        )
        sweep_tasks = (
            SweepTask(state=state, outages=block, max_list_entries=self._max_list_entries, rule=collector.rule)
            for block in blocks
        )
        n_outages = len(self._job.branch_outages)
        pairs_per_block = n_outages * (n_outages - 1) // (2 * len(blocks))
        ties = []
        for block_violations, block_ties in self._executor.map(sweep_block, sweep_tasks):
            collector.merge(block_violations)
            ties.append(block_ties)
            advance(pairs_per_block)
        collector.add(_without_duplicates(Violations.joined(ties)))

    def _screen_coupled_pairs(
        self, collector: PairViolations, chunk: LazyChunkState, advance: ProgressCallback
    ) -> list[PairStatuses]:
        """Screen the coupled pairs in one chunk of snapshots, and return the statuses from each block."""
        n_snapshots = len(chunk.snapshots)
        pairs_per_block = max(_COUPLED_BLOCK_SIZE // n_snapshots, LANES)
        tasks = (
            CoupledTask(chunk=chunk, keys=keys, rule=collector.rule, criterion=self._criterion)
            for keys in self._coupled_key_blocks(collector.totalled_keys, pairs_per_block)
        )
        statuses = []
        for result in self._executor.map(coupled_block, tasks):
            collector.merge(result.violations)
            statuses.append(result.statuses)
            self.unit_excesses.merge(result.unit_excesses)
            advance(n_snapshots * result.pair_count)
        return statuses

    def _coupled_keys(self) -> Iterator[Ints]:
        """Yield the keys of all coupled pairs, a part at a time, because there can be too many to hold at once."""
        job = self._job
        yield self._coupled_branch_keys

        # Two bridges in series, so that one lies in the part that the other cuts off. That matters only on a host that
        # gives this part a slack of its own (PyPSA). Otherwise the part is dead, and the second outage changes nothing.
        if job.system.grid.islands_get_own_slack:
            bridges = np.flatnonzero(job.branch_outages.is_bridge)
            for position, bridge in enumerate(bridges.tolist()):
                later_bridges = bridges[position + 1 :]
                yield job.keys_of_outages(bridge, later_bridges[job.bridges_overlap(bridge, later_bridges)])

        # Each case that is no branch outage, with every case that it has not been paired with yet.
        for position, case in enumerate(job.other_cases):
            yield job.keys_of_cases(case, np.setdiff1d(self._paired_cases, job.other_cases[: position + 1]))

    def _coupled_key_blocks(self, only_keys: Ints | None, size: int) -> Iterator[Ints]:
        """Yield the keys of the coupled pairs in blocks of at most `size`. With `only_keys`, leave out all others."""
        pending = ints()
        for keys in self._coupled_keys():
            pending = np.concatenate([pending, keys if only_keys is None else keys[np.isin(keys, only_keys)]])
            while len(pending) >= size:
                block, pending = np.split(pending, [size])
                yield block
        if len(pending):
            yield pending


def _without_duplicates(ties: Violations) -> Violations:
    """Keep one violation per pair and monitored row, out of the ties of one snapshot.

    A tie is a violation to which both outages contribute about equally, so most were reported by both. The two flows
    may differ by rounding. Keeping the lower one makes the result independent of the order of the blocks.
    """
    ties = ties.take(np.lexsort((ties.flow, ties.row, ties.case)))
    is_first = (np.diff(ties.case, prepend=-1) != 0) | (np.diff(ties.row, prepend=-1) != 0)
    return ties.take(is_first)
