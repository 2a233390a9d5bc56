"""The power that pairs of single branches lose. Unless one lies behind the other, it is the sum of what each loses."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, ints
from ..n1.power_balance import ALL, LostUnits, PowerBalance
from ..outages.single_outages import causes_islanding
from ..screening.findings import LOSSES, Findings, Status
from ..screening.limits import TOLERANCE_MW
from ..screening.snapshots import SnapshotGroup, snapshot_chunks
from ..screening.supply import UnitExcesses, too_much_lost
from .block import N2Job
from .coupled_pairs import LostLoadCriterion

# A grid with thousands of radial feeders has millions of such pairs. The search stops once it has this many.
MOST_LISTED = 100_000


class BridgePairs:
    """The pairs that the pair kernels solve, on one topology."""

    def __init__(self, job: N2Job, group: SnapshotGroup) -> None:
        self._job, self._group = job, group
        self._lost = LostUnits.of_singles(job.system, job.singles)

    def _spans(self) -> Iterator[tuple[PowerBalance, Floats]]:
        """With what each single loses, as LOSSES x singles x snapshots."""
        system = self._job.system
        for snapshots in snapshot_chunks(system, self._group.positions) if len(self._lost.case) else ():
            conditions = self._group.read(snapshots)[0]
            balance = PowerBalance(system, system.base_case(conditions), conditions.unit_ranges)
            yield balance, balance.lost(self._lost, len(self._job.singles))

    def losing_too_much(self, criterion: LostLoadCriterion) -> Ints:
        """The keys of the pairs that lose too much load only together."""
        job, bridges, keys = self._job, self._lost.case, ints()
        cases = job.singles.case
        for balance, lost in self._spans():
            for key, (_, _, load, share) in self._without_generator(balance, lost, UnitExcesses()):
                one, other = (ints([case]) for case in divmod(key, len(job.cases)))
                if criterion.violated_only_together(one, other, load.max(keepdims=True), share.max(keepdims=True))[0]:
                    keys = np.union1d(keys, [key])
            _, _, load, share = lost
            # One of the two has to lose more than half of what is allowed.
            is_large = too_much_lost(2 * load[bridges], 2 * share[bridges], criterion.max_lost_load_mw).any(axis=1)
            large = bridges[is_large & ~criterion.violated_alone[cases[bridges]]]
            for bridge in large[np.argsort(-load[large].max(axis=1), kind="stable")].tolist():
                others = bridges[~job.overlap(bridge, bridges)]
                together = ((mw[bridge] + mw[others]).max(axis=1) for mw in (load, share))
                others = others[criterion.violated_only_together(cases[[bridge]], cases[others], *together)]
                keys = np.union1d(keys, job.keys(cases[bridge], cases[others]))
                if len(keys) >= MOST_LISTED:
                    return keys
        return keys

    def add_to(self, findings: Findings, keys: Ints) -> None:
        """The status and the losses of the listed pairs, and the slacks that any pair drives beyond a limit."""
        job = self._job
        a, b = job.singles_of(keys)
        pairs = np.flatnonzero((a >= 0) & (b >= 0))
        pairs = pairs[~job.overlap(a[pairs], b[pairs]) & (job.singles.bridge[a[pairs]] | job.singles.bridge[b[pairs]])]
        a, b, splitting = a[pairs], b[pairs], causes_islanding(job.system, job.singles.branch)
        findings.status[pairs] = np.maximum(findings.status[pairs], (splitting[a] | splitting[b]) * Status.ISLANDING)
        for balance, lost in self._spans():
            exact = dict(self._without_generator(balance, lost, findings.unit_excesses, keys[pairs]))
            corrected = np.flatnonzero(np.isin(keys[pairs], list(exact)))
            for snapshot in range(lost.shape[2]):
                together = lost[:, a, snapshot] + lost[:, b, snapshot]
                for place in corrected.tolist():
                    together[:, place] = exact[int(keys[pairs[place]])][:, snapshot]
                for name, mw in zip(LOSSES, together, strict=True):
                    most = getattr(findings, name)
                    most[pairs] = np.maximum(most[pairs], mw)
            self._check_slacks(balance, findings)

    def _without_generator(
        self, balance: PowerBalance, lost: Floats, found: UnitExcesses, listed: Ints | None = None
    ) -> Iterator[tuple[int, Floats]]:
        """The pairs that cut off all generators of an island that lives on, and what each loses (LOSSES x snapshots).

        Those are the pairs of bridges that do so together, and the `listed` pairs of which one does so alone.
        """
        job, bridges = self._job, self._lost.case
        if not job.system.grid.islands_get_own_slack:
            return
        share, deficit, keys = balance.share_of_generators(self._lost), balance.deficit(self._lost), [ints()]
        alone = ((share > ALL) & (deficit > TOLERANCE_MW)).any(axis=1)
        # One of the two has to cut off at least half of them.
        for entry in np.flatnonzero((2 * share > ALL).any(axis=1)).tolist():
            together = ((share + share[entry] > ALL) & (deficit + deficit[entry] > TOLERANCE_MW)).any(axis=1)
            together &= (self._lost.island == self._lost.island[entry]) & ~job.overlap(bridges[entry], bridges)
            keys.append(job.keys(job.singles.case[bridges[entry]], job.singles.case[bridges[together]]))
        if listed is not None:
            keys.append(listed[np.isin(job.singles_of(listed), bridges[alone]).any(axis=0)])
        for key in np.unique(np.concatenate(keys)).tolist():
            one, other = divmod(key, len(job.cases))
            losses = lost[:, job.singles_of(ints([key]))[:, 0]].sum(axis=1)
            balance.add_unsupplied(losses, found, key, job.cases.outage(one) | job.cases.outage(other))
            yield key, losses

    def _check_slacks(self, balance: PowerBalance, findings: Findings) -> None:
        """In each island: the bridge that leaves the largest deficit or surplus, with each of the others."""
        job, lost = self._job, self._lost
        deficit = balance.deficit(lost)
        first, second = [ints()], [ints()]
        # A bridge that overlaps with all others has no pair here.
        paired = job.outages.behind_to[lost.case] <= job.system.grid.n_buses
        for island in np.unique(lost.island[paired]).tolist():
            own = np.flatnonzero(paired & (lost.island == island))
            for extreme in {own[deficit[own].max(axis=1).argmax()], own[deficit[own].min(axis=1).argmin()]}:
                second.append(own[~job.overlap(lost.case[extreme], lost.case[own])])
                first.append(np.full(len(second[-1]), extreme))
        a, b = np.concatenate(first), np.concatenate(second)

        def total(values: Floats) -> Floats:
            alone = lost.total(values)
            return alone[a] + alone[b]

        keys = job.keys(job.singles.case[lost.case[a]], job.singles.case[lost.case[b]])
        balance.check_slacks(findings.unit_excesses, LostUnits(keys, lost.island[a], total), deficit[a] + deficit[b])
