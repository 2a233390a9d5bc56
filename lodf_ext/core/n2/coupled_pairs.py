"""Screens the *coupled* pairs of an N-2 study: those that the two-outage LODF equation does not cover.

A pair is coupled if:

- one of its cases is not the outage of a single branch, but for example a unit, a group or a bus split;
- its two branches cause islanding only together, or make the equation ill-conditioned; or
- its two branches each cause islanding, and what they cut off overlaps.

The N-1 engine screens each such pair as one contingency. It then screens the two cases alone, so that only what is
*new* is reported: an overload, or a cut-off bus, that neither case has by itself.

`screen_pairs.py` lists these pairs and runs `coupled_block` on them. A pair of cases i < j is named by its key,
i * len(cases) + j.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..n1.block import screen_cases
from ..n1.block_findings import BlockFindings
from ..n1.chunk_state import ChunkState, LazyChunkState
from ..network.topology import SpanningTree
from ..outages.batches import Batch
from ..outages.cases import SPLIT, Cases
from ..outages.single_outages import SingleOutages
from ..screening.findings import LOSSES, Findings, Status
from ..screening.supply import UnitExcesses, too_much_lost
from ..screening.violations import Violations
from .job import N2Job
from .pair_violations import CollectionRule, PairViolations

_NO_VIOLATION_CAP = 2**60  # more violations than any block can have


class LostLoadCriterion(NamedTuple):
    """Decides which pairs are listed for their lost load: those that lose too much, though neither case does alone."""

    max_lost_load_mw: float  # inf for no limit; losing more than half of the load is always too much
    violated_alone: Bools  # per case: it loses too much load by itself

    def violated_only_together(self, one: Ints, other: Ints, lost_mw: Floats, lost_share: Floats) -> Bools:
        """Judge the pairs of cases `one` and `other`, given the MW and the share of the load that each pair loses."""
        either_alone = self.violated_alone[one] | self.violated_alone[other]
        return too_much_lost(lost_mw, lost_share, self.max_lost_load_mw) & ~either_alone


class CoupledTask(NamedTuple):
    """The work of one `coupled_block`: some pairs, in one chunk of snapshots."""

    chunk: LazyChunkState
    keys: Ints
    rule: CollectionRule
    criterion: LostLoadCriterion


class PairStatuses(NamedTuple):
    """The outcome of the coupled pairs that may be listed in the result, with one entry per pair.

    Those are the pairs that have a new overload, and the ones that are `always_listed`.
    """

    key: Ints
    status: Ints  # values of `Status`
    losses: Floats  # pairs x LOSSES (lost load, generation, demand and share of demand); NaN for a singular pair
    always_listed: Bools  # it is singular, cuts off a new bus, or loses too much load only as a pair

    @staticmethod
    def joined(parts: Sequence["PairStatuses"]) -> "PairStatuses":
        """Concatenate any number of parts. A pair has an entry for each chunk of snapshots that reports it."""
        empty = PairStatuses(
            key=ints(), status=ints(), losses=np.zeros((0, len(LOSSES))), always_listed=np.zeros(0, dtype=bool)
        )
        return PairStatuses._make(map(np.concatenate, zip(empty, *parts, strict=True)))


class CoupledResult(NamedTuple):
    """What one `coupled_block` has found. Pairs are given by their keys throughout."""

    violations: PairViolations  # only the new ones
    statuses: PairStatuses
    unit_excesses: UnitExcesses  # the units that a pair drives beyond a limit
    pair_count: int  # how many pairs were screened


def pairs_on_same_cycles(tree: SpanningTree, outages: SingleOutages) -> Ints:
    """Return the pairs of branch outages that cause islanding only together, as 2 x pairs positions in `outages`.

    Two branches that are no bridges do that if they lie on exactly the same cycles of the grid, which shows in equal
    cycle labels. Two cases of one and the same branch are returned too.
    """
    meshed = np.flatnonzero(~outages.is_bridge)
    meshed = meshed[np.argsort(tree.cycle_labels[outages.branch[meshed]])]
    sorted_labels = tree.cycle_labels[outages.branch[meshed]]
    # Group k, of equal labels, is `meshed[bounds[k]:bounds[k + 1]]`.
    bounds = np.flatnonzero(np.diff(sorted_labels, prepend=-1, append=-1))
    groups = (meshed[bounds[k] : bounds[k + 1]].tolist() for k in np.flatnonzero(np.diff(bounds) > 1))
    return ints([pair for group in groups for pair in combinations(group, 2)]).reshape(-1, 2).T


def coupled_block(job: N2Job, task: CoupledTask) -> CoupledResult:
    """Screen the task's pairs, and return what they cause that neither of their cases causes alone."""
    chunk = task.chunk.get(job.system, job.monitors, None)
    snapshots = task.chunk.snapshots
    pair_cases = job.cases_of_keys(task.keys)
    first_case, second_case = pair_cases
    together = _screen(chunk, snapshots, job.cases.pairs(first_case, second_case))

    # A case needs screening alone only if one of its pairs overloads or cuts off something.
    cases_alone = np.unique(pair_cases[:, np.concatenate([together.violations.case, together.cut_off_case])])
    alone = _screen(chunk, snapshots, job.cases.take(cases_alone))
    position_alone = np.searchsorted(cases_alone, pair_cases)  # 2 x pairs; meaningful only for such pairs

    shape = (len(cases_alone), len(job.monitors.branch), snapshots.max() + 1)
    new_violations = _new_violations(together.violations, alone.violations, position_alone, shape)
    violations = PairViolations(task.rule)
    violations.add(new_violations._replace(case=task.keys[new_violations.case]))

    findings = together.findings
    is_singular = findings.status == Status.SINGULAR
    always_listed = is_singular | task.criterion.violated_only_together(
        first_case, second_case, findings.lost_demand, findings.lost_share
    )
    always_listed[_pairs_with_new_cut_off_bus(together, alone, position_alone, job.system.grid.n_buses)] = True
    reported = always_listed.copy()
    reported[new_violations.case] = True
    losses = np.stack([getattr(findings, name) for name in LOSSES], axis=1)
    losses[is_singular] = np.nan
    statuses = PairStatuses(
        key=task.keys[reported],
        status=findings.status[reported],
        losses=losses[reported],
        always_listed=always_listed[reported],
    )

    unit_excesses = UnitExcesses()
    unit_excesses.merge(findings.unit_excesses, task.keys)
    return CoupledResult(
        violations=violations, statuses=statuses, unit_excesses=unit_excesses, pair_count=len(task.keys)
    )


class _Screening(NamedTuple):
    """What the N-1 engine finds for some cases, which are numbered by their position in `cases`."""

    cases: Cases
    findings: Findings
    violations: Violations  # all of them
    # One entry for each bus that a case cuts off:
    cut_off_case: Ints
    cut_off_bus: Ints


def _screen(chunk: ChunkState, snapshots: Ints, cases: Cases) -> _Screening:
    """Screen the cases with the N-1 engine, keeping every violation and every bus that is cut off."""
    block = BlockFindings(chunk, snapshots, cases, np.arange(len(cases)), _NO_VIOLATION_CAP, 0.0)
    # Only violations matter here. With infinite running maxima, the engine spends no time on tracking those.
    for running_maximum in (block.maxima.max_flow_mw, block.maxima.case_loading, block.maxima.row_loading):
        running_maximum[:] = np.inf
    cut_off_cases = [ints()]
    cut_off_buses = [ints()]

    def note_cut_off_buses(batch: Batch) -> None:
        cut_off_cases.append(batch.part.start + batch.changes.case_of("buses"))
        cut_off_buses.append(batch.changes.buses["bus"].copy())

    screen_cases(chunk, block, note_cut_off_buses)
    return _Screening(
        cases=cases,
        findings=block.findings,
        violations=block.worst_violations.unsorted(),
        cut_off_case=np.concatenate(cut_off_cases),
        cut_off_bus=np.concatenate(cut_off_buses),
    )


def _new_violations(
    together: Violations, alone: Violations, position_alone: Ints, shape: tuple[int, int, int]
) -> Violations:
    """Return the pairs' violations, less those that either case has alone on the same row in the same snapshot.

    `position_alone` (2 x pairs) gives the numbers that the two cases of each pair have in `alone`. `shape` is that of
    (cases alone, monitored rows, snapshots), by which each violation gets one integer to compare.
    """
    ids_alone = np.ravel_multi_index((alone.case, alone.row, alone.snapshot), shape)
    new = together
    for case_of_pair in position_alone:
        ids = np.ravel_multi_index((case_of_pair[new.case], new.row, new.snapshot), shape)
        new = new.take(~np.isin(ids, ids_alone))
    return new


def _pairs_with_new_cut_off_bus(together: _Screening, alone: _Screening, position_alone: Ints, n_buses: int) -> Ints:
    """Return the pairs that cut off a bus which neither of their cases cuts off alone. A pair may be repeated.

    `position_alone` (2 x pairs) gives the numbers that the two cases of each pair have in `alone`.
    """
    pair = together.cut_off_case
    bus = together.cut_off_bus
    first_case, second_case = position_alone[:, pair]

    # Each bus split adds a bus, numbered from `n_buses` on within its contingency. In a pair, the second case's new
    # buses come after those of the first, so they have higher numbers than when that case is screened alone.
    case_of_split = alone.cases.case_of_event[alone.cases.events.kind == SPLIT]
    splits_of_first = np.bincount(case_of_split, minlength=len(alone.cases))[first_case]
    no_such_bus = n_buses + 2 * len(case_of_split)  # above any bus that a pair can have
    added_bus_in_second = np.where(bus - splits_of_first < n_buses, no_such_bus, bus - splits_of_first)
    bus_in_second = np.where(bus < n_buses, bus, added_bus_in_second)

    # Compare (case, bus) as one integer.
    stride = no_such_bus + 1
    ids_alone = alone.cut_off_case * stride + alone.cut_off_bus
    by_first = np.isin(first_case * stride + bus, ids_alone)
    by_second = np.isin(second_case * stride + bus_in_second, ids_alone)
    return pair[~by_first & ~by_second]
