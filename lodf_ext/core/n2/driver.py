"""Exhaustive N-2: every pair of cases goes to the kernels, or is solved on its own."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...errors import TooLargeError
from ..arrays import Bools, Floats, Ints, ints, ranges
from ..machine.execution import Team
from ..machine.simd import LANES, padded
from ..network.monitors import Monitors
from ..outages.cases import Cases
from ..outages.singles import losses, splits
from ..screening.findings import Findings, Status
from ..screening.limits import Limits
from ..screening.snapshots import Snapshots, spans
from ..screening.violations import Violations
from .block import N2Job, PairViolations, Request, Survey, Sweep, survey_block, sweep_block
from .coupled_pairs import CoupledPairs, PairStatus, Span, cutset_block, solve_each
from .cutsets import find_cutsets

Advance = Callable[[int], object]
_CUTS_PER_TASK = 512
_SPECIALS_PER_TASK = 128
_FEWEST_PER_TASK = 256  # singles
_BYTES_PER_ENTRY = 80  # of a list, with the copies made while it is built
_BYTES_PER_ROW = 6000  # a block's buffers, per branch, if all of its entries are used


def screen_pairs(
    groups: list[Snapshots],
    cases: Cases,
    monitors: Monitors,
    *,
    skipped: Bools,
    cap: int,
    memory: float,
    client: Any = None,
    advance: Advance = lambda done: None,
) -> tuple[Ints, Findings, Violations, int]:
    """The keys of the pairs worth listing, their findings, the worst new violations, and the number of all.

    `advance` gets the number of pairs x snapshots just done.
    """
    with ExitStack() as stack:
        teams = [
            stack.enter_context(Team(N2Job.of(group.system, cases, monitors, skipped), client)) for group in groups
        ]
        studies = [
            _Study(group, team, memory, np.flatnonzero(~skipped)) for group, team in zip(groups, teams, strict=True)
        ]
        collected = PairViolations(Request(cap, 0.0, None))
        statuses = [pair for study in studies for pair in study.run(collected, advance)]
        found = collected.worst.ranked()
        keys = np.unique(np.concatenate([found.case, ints([pair.key for pair in statuses if pair.notable])]))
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
        study.add_bridges(keys, findings)
    _add_statuses(statuses, keys, findings)
    return keys, findings, found, collected.count


def _add_statuses(statuses: list[PairStatus], keys: Ints, findings: Findings) -> None:
    if statuses:
        key, status, load, generation, _ = map(np.array, zip(*statuses, strict=True))
        listed = np.isin(key, keys)
        for known, more in (
            (findings.status, status),
            (findings.lost_load, load),
            (findings.lost_generation, generation),
        ):
            with np.errstate(invalid="ignore"):
                np.maximum.at(known, np.searchsorted(keys, key[listed]), more[listed])


class _Study:
    """The pairs of one topology."""

    def __init__(self, group: Snapshots, team: Team[N2Job], memory: float, solved: Ints) -> None:
        self.group, self.team, self.job, self.solved = group, team, team.job, solved
        count, workers = len(team.job.singles), team.size
        self.parts = ranges(count, LANES * -(-max(count // (2 * workers) + 1, _FEWEST_PER_TASK) // LANES))
        at_once, least = max(min(workers, len(self.parts)), 1), _BYTES_PER_ROW * group.system.grid.n_branches
        if memory < least:
            raise TooLargeError(f"N-2 on this grid needs {least / 1e9:.3g} GB at the least. Raise memory_gb.")
        if memory < at_once * least:
            at_once = int(memory // least)
            self.parts = ranges(count, LANES * -(-count // (at_once * LANES)))
        self.room = int(min(memory / at_once - least, 2.0**60) // _BYTES_PER_ENTRY)
        self.cuts, same_branch = find_cutsets(group.system.tree, self.job.singles)
        self.cut_keys = self.job.keys(*self.job.singles.case[self.cuts])
        # A line and its switch are two cases of one branch. The stiff pairs join these later.
        self.special = np.union1d(self.cut_keys, self.job.keys(*self.job.singles.case[same_branch]))

    def _one_by_one(self) -> Iterator[Ints]:
        """The keys of all pairs that need a Response of their own."""
        job = self.job
        yield np.setdiff1d(self.special, self.cut_keys)
        # Where cut-off pieces die, a bridge behind another changes nothing more.
        bridges = np.flatnonzero(job.singles.bridge) if job.system.grid.promotes else ints()
        for place, bridge in enumerate(bridges):
            later = bridges[place + 1 :]
            yield job.keys(job.singles.case[bridge], job.singles.case[later[job.overlap(bridge, later)]])
        for place, case in enumerate(job.others):
            yield job.keys(case, np.setdiff1d(self.solved, job.others[: place + 1]))

    def _portions(self, wanted: Ints | None) -> Iterator[Ints]:
        waiting = ints()
        for keys in self._one_by_one():
            waiting = np.concatenate([waiting, keys if wanted is None else keys[np.isin(keys, wanted)]])
            while len(waiting) >= _SPECIALS_PER_TASK:
                portion, waiting = np.split(waiting, [_SPECIALS_PER_TASK])
                yield portion
        if len(waiting):
            yield waiting

    def run(self, collected: PairViolations, advance: Advance) -> list[PairStatus]:
        system, statuses = self.job.system, []
        for snapshots in spans(system, self.group.positions):
            conditions, limits = self.group.read(snapshots)
            base = system.base(conditions)
            for time, snapshot in enumerate(snapshots.tolist()):
                now = Limits(*(values[:, time].copy() for values in limits))
                self._sweep(collected, snapshot, base.flows[:, time].copy(), now, advance)
            for part, more, pairs in self._coupled(collected, Span(snapshots, base, limits)):
                collected.merge(part)
                statuses += more
                advance(len(snapshots) * pairs)
        return statuses

    def _coupled(self, collected: PairViolations, span: Span) -> Iterator[tuple[PairViolations, list[PairStatus], int]]:
        wanted = collected.wanted
        cuts = self.cuts if wanted is None else self.cuts[:, np.isin(self.cut_keys, wanted)]
        parts = ranges(cuts.shape[1], _CUTS_PER_TASK)
        yield from self.team.map(cutset_block, (CoupledPairs(span, cuts[:, part], collected.request) for part in parts))
        yield from self.team.map(
            solve_each, (CoupledPairs(span, keys, collected.request) for keys in self._portions(wanted))
        )

    def _sweep(self, collected: PairViolations, snapshot: int, flows: Floats, limits: Limits, advance: Advance) -> None:
        if not self.parts:
            return
        carried = padded(flows[self.job.singles.branch])
        reach, stiff = zip(*self.team.map(survey_block, (Survey(carried, part) for part in self.parts)), strict=True)
        self.special = np.unique(np.concatenate([self.special, *stiff]))
        state = snapshot, flows, limits.rating, limits.emergency, padded(np.concatenate(reach)), self.special
        ties = []
        for part, tied in self.team.map(
            sweep_block, (Sweep(*state, part, self.room, collected.request) for part in self.parts)
        ):
            collected.merge(part)
            ties.append(tied)
            advance(len(self.job.singles) * (len(self.job.singles) - 1) // (2 * len(self.parts)))
        collected.add(_once(Violations.joined(ties)))

    def add_bridges(self, keys: Ints, findings: Findings) -> None:
        """What the kernels' pairs lose is what their bridges lose."""
        job, system = self.job, self.job.system
        a, b = job.singles_of(keys)
        pairs = np.flatnonzero((a >= 0) & (b >= 0))
        pairs = pairs[~job.overlap(a[pairs], b[pairs]) & (job.singles.bridge[a[pairs]] | job.singles.bridge[b[pairs]])]
        if not len(pairs):
            return
        a, b, splitting = a[pairs], b[pairs], splits(system, job.singles.branch)
        findings.status[pairs] = np.maximum(findings.status[pairs], (splitting[a] | splitting[b]) * Status.ISLANDING)
        for snapshots in spans(system, self.group.positions):
            lost = losses(system, job.singles, system.base(self.group.read(snapshots)[0]))
            for most, per_single in zip((findings.lost_load, findings.lost_generation), lost, strict=True):
                for mw in per_single.T:
                    most[pairs] = np.maximum(most[pairs], mw[a] + mw[b])


def _once(ties: Violations) -> Violations:
    """Most ties were reported by both outages of their pair."""
    ties = ties.take(np.lexsort((ties.flow, ties.row, ties.case)))
    return ties.take((np.diff(ties.case, prepend=-1) != 0) | (np.diff(ties.row, prepend=-1) != 0))
