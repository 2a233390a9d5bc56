"""The pairs that are not the sum of two singles. Each goes through the N-1 engine, as one case.

They hold a group or a unit, or split the grid only together, or have one bridge behind the other.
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
from ..screening.findings import LOSSES, Status
from ..screening.supply import UnitExcesses, too_much_lost
from .block import N2Job, PairViolations, Request

_ALL = 2**60  # violations


class LostLoadCriterion(NamedTuple):
    """A pair is listed for its lost load only if neither of its outages loses too much alone."""

    max_lost_load_mw: float
    violated_alone: Bools  # per case

    def violated_only_together(self, one: Ints, other: Ints, lost_mw: Floats, lost_share: Floats) -> Bools:
        alone = self.violated_alone[one] | self.violated_alone[other]
        return too_much_lost(lost_mw, lost_share, self.max_lost_load_mw) & ~alone


class CoupledPairs(NamedTuple):
    span: LazyChunkState
    keys: Ints
    request: Request
    criterion: LostLoadCriterion


class PairStatuses(NamedTuple):
    """Of the pairs that overload something new, cut off something new, lose too much load, or are singular."""

    key: Ints
    status: Ints
    losses: Floats  # pairs x LOSSES
    notable: Bools  # also without its violations

    @staticmethod
    def joined(parts: Sequence["PairStatuses"]) -> "PairStatuses":
        nothing = PairStatuses(ints(), ints(), np.zeros((0, len(LOSSES))), np.zeros(0, dtype=bool))
        return PairStatuses._make(map(np.concatenate, zip(nothing, *parts, strict=True)))


def on_the_same_cycles(tree: SpanningTree, singles: SingleOutages) -> Ints:
    """2 x pairs: the singles that split the grid only together, or that are two cases of one branch."""
    meshed = np.flatnonzero(~singles.bridge)
    meshed = meshed[np.argsort(tree.cycle_labels[singles.branch[meshed]])]
    starts = np.flatnonzero(np.diff(tree.cycle_labels[singles.branch[meshed]], prepend=-1, append=-1))
    chains = (meshed[starts[k] : starts[k + 1]].tolist() for k in np.flatnonzero(np.diff(starts) > 1))
    return ints([pair for chain in chains for pair in combinations(chain, 2)]).reshape(-1, 2).T


def coupled_block(job: N2Job, task: CoupledPairs) -> tuple[PairViolations, PairStatuses, UnitExcesses, int]:
    """The violations, the statuses, the units beyond a limit (by key), and the number of pairs."""
    span, snapshots = task.span.get(job.system, job.monitors, None), task.span.snapshots
    ends = np.stack(np.divmod(task.keys, len(job.cases)))
    together, (pair, bus) = _screened(span, snapshots, job.cases.pairs(*ends))
    found, findings = together.worst.kept(), together.findings

    suspects = np.unique(ends[:, np.concatenate([found.case, pair])])
    alone, (single, single_bus) = _screened(span, snapshots, job.cases.take(suspects))
    known, place = alone.worst.kept(), np.searchsorted(suspects, ends)
    shape = len(suspects), len(job.monitors.branch), snapshots.max() + 1
    old = np.ravel_multi_index((known.case, known.row, known.snapshot), shape)
    for own in place:
        found = found.take(~np.isin(np.ravel_multi_index((own[found.case], found.row, found.snapshot), shape), old))
    # The new halves of the second case's splits come after those of the first.
    n_buses, splits = job.system.grid.n_buses, alone.cases.case_of_event[alone.cases.events.kind == SPLIT]
    earlier, size = np.bincount(splits, minlength=len(suspects))[place[0, pair]], n_buses + 2 * len(splits) + 1
    shifted = np.where(bus < n_buses, bus, np.where(bus - earlier < n_buses, size - 1, bus - earlier))
    old = single * size + single_bus
    new = ~np.isin(place[0, pair] * size + bus, old) & ~np.isin(place[1, pair] * size + shifted, old)

    singular = findings.status == Status.SINGULAR
    notable = singular | (np.bincount(pair[new], minlength=len(singular)) > 0)
    notable |= task.criterion.violated_only_together(ends[0], ends[1], findings.lost_demand, findings.lost_share)
    listed = notable | (np.bincount(found.case, minlength=len(singular)) > 0)
    losses = np.stack([getattr(findings, name) for name in LOSSES], axis=1)
    losses[singular] = np.nan
    collected = PairViolations(task.request)
    collected.add(found._replace(case=task.keys[found.case]))
    statuses = PairStatuses(task.keys[listed], findings.status[listed], losses[listed], notable[listed])
    excesses = UnitExcesses()
    excesses.merge(findings.unit_excesses, task.keys)
    return collected, statuses, excesses, len(task.keys)


def _screened(span: ChunkState, snapshots: Ints, cases: Cases) -> tuple[BlockFindings, Ints]:
    """With every violation; and a case and a bus for each bus that is cut off."""
    ledger, stranded = BlockFindings(span, snapshots, cases, np.arange(len(cases)), _ALL, 0.0), [ints([[], []])]
    for highest in (ledger.extremes.record, ledger.extremes.case_loading, ledger.extremes.row_loading):
        highest[:] = np.inf  # only violations matter here, so nothing is to count as a record

    def note_stranded(batch: Batch) -> None:
        stranded.append(np.stack([batch.part.start + batch.changes.case_of("buses"), batch.changes.buses["bus"]]))

    screen_cases(span, ledger, note_stranded)
    return ledger, np.concatenate(stranded, axis=1)
