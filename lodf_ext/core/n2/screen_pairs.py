"""Exhaustive N-2: a pair of singles goes to the pair kernels, and any other pair to the N-1 engine."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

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
from .block import N2Job, PairTask, PairViolations, Request, Survey, survey_block, sweep_block
from .bridge_pairs import BridgePairs
from .coupled_pairs import CoupledPairs, LostLoadCriterion, PairStatuses, coupled_block, on_the_same_cycles

Advance = Callable[[int], object]
_COUPLED_PER_TASK = 2048  # pairs x snapshots
_FEWEST_PER_TASK = 256  # singles
_BYTES_PER_ENTRY = 80  # of a list, with the copies made while it is built
_BYTES_PER_ROW = 6000  # a block's buffers, per branch, if all of its entries are used


def screen_pairs(
    groups: list[SnapshotGroup],
    cases: Cases,
    monitors: Monitors,
    *,
    skipped: Bools,
    cap: int,
    memory: float,
    criterion: LostLoadCriterion,
    client: Any = None,
    advance: Advance = lambda done: None,
) -> tuple[Ints, Findings, Violations, int]:
    """The keys of the pairs worth listing, their findings, the worst new violations, and the number of all.

    The findings' `unit_excesses` give their pair by its key. `advance` gets the number of pairs x snapshots just done.
    """
    with ExitStack() as stack:
        teams = [
            stack.enter_context(BlockExecutor(N2Job.of(group.system, cases, monitors, skipped), client))
            for group in groups
        ]
        studies = [
            _Study(group, team, memory, np.flatnonzero(~skipped), criterion)
            for group, team in zip(groups, teams, strict=True)
        ]
        collected = PairViolations(Request(cap, 0.0, None))
        parts = [part for study in studies for part in study.run(collected, advance)]
        statuses = PairStatuses.joined(parts)
        found = collected.worst.ranked()
        of_bridges = [study.bridges.losing_too_much(criterion) for study in studies]
        keys = np.unique(np.concatenate([found.case, statuses.key[statuses.notable], *of_bridges]))
        tally = PairViolations(Request(0, 0.0, keys))
        if len(found.case) == collected.count:
            tally.add(found)
        else:
            # The cap dropped rows of the listed pairs, so go over those pairs again.
            for study in studies:
                study.run(tally, lambda done: advance(0))
    findings = Findings.blank(len(keys), 0)
    findings.case_count, findings.case_severity = tally.totals[0].astype(np.int64), tally.totals[1]
    findings.case_loading = np.where(findings.case_count > 0, tally.totals[2], -1.0)
    for study in studies:
        study.bridges.add_to(findings, keys)
        findings.unit_excesses.merge(study.unit_excesses)
    _add_statuses(statuses, keys, findings)
    return keys, findings, found, collected.count


def _add_statuses(statuses: PairStatuses, keys: Ints, findings: Findings) -> None:
    listed = np.isin(statuses.key, keys)
    places = np.searchsorted(keys, statuses.key[listed])
    np.maximum.at(findings.status, places, statuses.status[listed])
    for name, values in zip(LOSSES, statuses.losses[listed].T, strict=True):
        with np.errstate(invalid="ignore"):
            np.maximum.at(getattr(findings, name), places, values)


class _Study:
    """The pairs of one topology."""

    def __init__(
        self,
        group: SnapshotGroup,
        team: BlockExecutor[N2Job],
        memory: float,
        solved: Ints,
        criterion: LostLoadCriterion,
    ) -> None:
        self.group, self.team, self.job, self.solved = group, team, team.job, solved
        self.criterion = criterion
        self.unit_excesses = UnitExcesses()
        self.bridges = BridgePairs(team.job, group)
        count, workers = len(team.job.singles), team.size
        self.parts = chunk_slices(count, LANES * -(-max(count // (2 * workers) + 1, _FEWEST_PER_TASK) // LANES))
        at_once, least = max(min(workers, len(self.parts)), 1), _BYTES_PER_ROW * group.system.grid.n_branches
        if memory < least:
            raise TooLargeError(f"N-2 on this grid needs {least / 1e9:.3g} GB at the least. Raise memory_gb.")
        if memory < at_once * least:
            at_once = int(memory // least)
            self.parts = chunk_slices(count, LANES * -(-count // (at_once * LANES)))
        self.room = int(min(memory / at_once - least, 2.0**60) // _BYTES_PER_ENTRY)
        # The stiff pairs join these later.
        self.special = np.unique(
            self.job.keys(*self.job.singles.case[on_the_same_cycles(group.system.tree, self.job.singles)])
        )

    def _coupled_keys(self) -> Iterator[Ints]:
        job = self.job
        yield self.special
        # Where cut-off pieces die, a bridge behind another changes nothing more.
        bridges = np.flatnonzero(job.singles.bridge) if job.system.grid.islands_get_own_slack else ints()
        for place, bridge in enumerate(bridges):
            later = bridges[place + 1 :]
            yield job.keys(job.singles.case[bridge], job.singles.case[later[job.overlap(bridge, later)]])
        for place, case in enumerate(job.others):
            yield job.keys(case, np.setdiff1d(self.solved, job.others[: place + 1]))

    def _portions(self, wanted: Ints | None, size: int) -> Iterator[Ints]:
        waiting = ints()
        for keys in self._coupled_keys():
            waiting = np.concatenate([waiting, keys if wanted is None else keys[np.isin(keys, wanted)]])
            while len(waiting) >= size:
                portion, waiting = np.split(waiting, [size])
                yield portion
        if len(waiting):
            yield waiting

    def run(self, collected: PairViolations, advance: Advance) -> list[PairStatuses]:
        system, statuses = self.job.system, []
        for snapshots in snapshot_chunks(system, self.group.positions):
            conditions, limits = self.group.read(snapshots)
            base, span = system.base_case(conditions), LazyChunkState(snapshots, conditions, limits)
            for time, snapshot in enumerate(snapshots.tolist()):
                now = Limits(*(values[:, time].copy() for values in limits))
                self._sweep(collected, snapshot, BaseCase(base.flows[:, [time]], base.power[:, [time]]), now, advance)
            portions = self._portions(collected.wanted, max(_COUPLED_PER_TASK // len(snapshots), LANES))
            tasks = (CoupledPairs(span, keys, collected.request, self.criterion) for keys in portions)
            for part, more, excesses, pairs in self.team.map(coupled_block, tasks):
                collected.merge(part)
                statuses.append(more)
                self.unit_excesses.merge(excesses)
                advance(len(snapshots) * pairs)
        return statuses

    def _sweep(
        self, collected: PairViolations, snapshot: int, base: BaseCase, limits: Limits, advance: Advance
    ) -> None:
        if not self.parts:
            return
        carried = padded(base.flows[self.job.singles.branch, 0])
        reach, stiff = zip(*self.team.map(survey_block, (Survey(carried, part) for part in self.parts)), strict=True)
        self.special = np.unique(np.concatenate([self.special, *stiff]))
        state = snapshot, base, limits.rating, limits.emergency, padded(np.concatenate(reach)), self.special
        ties = []
        for part, tied in self.team.map(
            sweep_block, (PairTask(*state, part, self.room, collected.request) for part in self.parts)
        ):
            collected.merge(part)
            ties.append(tied)
            advance(len(self.job.singles) * (len(self.job.singles) - 1) // (2 * len(self.parts)))
        collected.add(_once(Violations.joined(ties)))


def _once(ties: Violations) -> Violations:
    """Most ties were reported by both outages of their pair."""
    ties = ties.take(np.lexsort((ties.flow, ties.row, ties.case)))
    return ties.take((np.diff(ties.case, prepend=-1) != 0) | (np.diff(ties.row, prepend=-1) != 0))
