"""The load and generation that pairs of branch outages lose, and what the slack then has to deliver.

The N-2 kernels find only overloads. For the pairs that they solve, `screen_pairs.py` gets the power balance from here.
Such a pair loses power only through a *bridge*, a branch whose outage alone causes islanding. Unless what two bridges
cut off overlaps, their losses add up:

    loss(a, b) = loss(a) + loss(b)

So a pair can exceed a limit only if one of its bridges exceeds half of it, and most pairs need not be looked at.

There is one exception, on grids whose islands each get a slack of their own. If a pair cuts off all generators, the
load in the remaining part is lost too. Those pairs are worked out one by one.

Arrays of losses have a first axis `LOSSES`: lost load, lost generation, lost demand (the lost load without negative
loads set against it), all in MW, and the lost share of the demand. The last two decide whether too much is lost.
Outages, cases and the keys of pairs are numbered as `job.py` describes.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, ints
from ..n1.power_balance import SHARE_OF_ALL_GENERATORS, LostUnits, PowerBalance
from ..outages.single_outages import causes_islanding
from ..screening.findings import LOSSES, Findings, Status
from ..screening.limits import TOLERANCE_MW
from ..screening.snapshots import SnapshotGroup, snapshot_chunks
from ..screening.supply import UnitExcesses, too_much_lost
from .coupled_pairs import LostLoadCriterion
from .job import N2Job

# A grid with thousands of radial feeders can have millions of pairs that lose too much load. The search for them stops
# once it has this many.
_MAX_LISTED_PAIRS = 100_000


class BridgePairs:
    """The power balance of the pairs of branch outages that include a bridge, on one topology."""

    def __init__(self, job: N2Job, topology: SnapshotGroup) -> None:
        self._job = job
        self._topology = topology
        # The units that each bridge cuts off. It has one entry per bridge, in the order of `_bridges`.
        self._lost_units = LostUnits.of_single_outages(job.system, job.branch_outages)
        self._bridges = self._lost_units.case  # as positions in `job.branch_outages`

    def keys_losing_too_much(self, criterion: LostLoadCriterion) -> Ints:
        """Return the sorted keys of the pairs that lose too much load, though neither outage does alone."""
        job = self._job
        keys = ints()
        for balance, losses in self._losses_by_chunk():
            for key in self._keys_leaving_no_generator(balance).tolist():
                _, _, demand_mw, share = self._exact_losses(key, balance, losses, UnitExcesses())
                one, other = job.cases_of_keys(ints([key]))
                worst_mw = demand_mw.max(keepdims=True)
                if criterion.violated_only_together(one, other, worst_mw, share.max(keepdims=True))[0]:
                    keys = np.union1d(keys, [key])
            for more_keys in self._keys_whose_sum_is_too_much(losses, criterion):
                keys = np.union1d(keys, more_keys)
                if len(keys) >= _MAX_LISTED_PAIRS:
                    return keys
        return keys

    def add_to_findings(self, findings: Findings, keys: Ints) -> None:
        """Enter the status and the losses of the pairs `keys` into `findings`, which has one entry for each of them.

        Each value is the highest over the snapshots. `findings.unit_excesses` also gets the slacks that a pair of
        bridges drives beyond a limit, whether that pair is among `keys` or not.
        """
        job = self._job
        is_bridge = job.branch_outages.is_bridge

        # Pick the pairs of two branch outages that include a bridge, and whose losses add up.
        a, b = job.outages_of_keys(keys)
        pairs = np.flatnonzero((a >= 0) & (b >= 0))
        pairs = pairs[~job.bridges_overlap(a[pairs], b[pairs]) & (is_bridge[a[pairs]] | is_bridge[b[pairs]])]
        a = a[pairs]
        b = b[pairs]
        pair_keys = keys[pairs]

        islanding = causes_islanding(job.system, job.branch_outages.branch)
        status = np.where(islanding[a] | islanding[b], Status.ISLANDING, Status.OK)
        findings.status[pairs] = np.maximum(findings.status[pairs], status)

        for balance, losses in self._losses_by_chunk():
            exact_losses = {
                key: self._exact_losses(key, balance, losses, findings.unit_excesses)
                for key in self._keys_leaving_no_generator(balance, pair_keys).tolist()
            }
            exact_positions = np.flatnonzero(np.isin(pair_keys, list(exact_losses))).tolist()
            for snapshot in range(losses.shape[2]):
                pair_losses = losses[:, a, snapshot] + losses[:, b, snapshot]
                for position in exact_positions:
                    pair_losses[:, position] = exact_losses[int(pair_keys[position])][:, snapshot]
                for name, values in zip(LOSSES, pair_losses, strict=True):
                    running_maximum = getattr(findings, name)
                    running_maximum[pairs] = np.maximum(running_maximum[pairs], values)
            self._check_slacks(balance, findings.unit_excesses)

    def _losses_by_chunk(self) -> Iterator[tuple[PowerBalance, Floats]]:
        """Yield, per chunk of snapshots, its power balance and each outage's losses as LOSSES x outages x snapshots."""
        if not len(self._bridges):
            return
        system = self._job.system
        for snapshots in snapshot_chunks(system, self._topology.positions):
            conditions, _ = self._topology.read(snapshots)
            balance = PowerBalance(system, system.base_case(conditions), conditions.unit_ranges)
            yield balance, balance.losses_by_case(self._lost_units, len(self._job.branch_outages))

    def _keys_whose_sum_is_too_much(self, losses: Floats, criterion: LostLoadCriterion) -> Iterator[Ints]:
        """Yield the keys of the pairs whose summed losses violate the criterion, by bridge, the largest first."""
        job = self._job
        bridges = self._bridges
        case_of_outage = job.branch_outages.case
        _, _, demand_mw, share = losses

        # One of the two has to lose more than half of what is allowed.
        over_half = too_much_lost(2 * demand_mw[bridges], 2 * share[bridges], criterion.max_lost_load_mw).any(axis=1)
        large_bridges = bridges[over_half & ~criterion.violated_alone[case_of_outage[bridges]]]
        for bridge in large_bridges[np.argsort(-demand_mw[large_bridges].max(axis=1), kind="stable")].tolist():
            partners = bridges[~job.bridges_overlap(bridge, bridges)]
            pair_mw = (demand_mw[bridge] + demand_mw[partners]).max(axis=1)
            pair_share = (share[bridge] + share[partners]).max(axis=1)
            violated = criterion.violated_only_together(
                case_of_outage[[bridge]], case_of_outage[partners], pair_mw, pair_share
            )
            yield job.keys_of_outages(bridge, partners[violated])

    def _keys_leaving_no_generator(self, balance: PowerBalance, listed_keys: Ints | None = None) -> Ints:
        """Return the sorted keys of the pairs that leave the rest of their island short of power, with no generator.

        These are the pairs of two bridges that do so together, and those of `listed_keys` in which one bridge does so
        alone. There are none unless islands get their own slack, because otherwise the rest always keeps its slack.
        """
        job = self._job
        if not job.system.grid.islands_get_own_slack:
            return ints()
        bridges = self._bridges
        island = self._lost_units.island
        # Both are bridges x snapshots: the share of its island's generators, and the net MW, that a bridge cuts off.
        generator_share = balance.lost_share_of_generators(self._lost_units)
        deficit_mw = balance.deficit(self._lost_units)

        keys = [ints()]
        # One of the two has to cut off at least half of the generators. A share above `SHARE_OF_ALL_GENERATORS` is all
        # of them.
        for entry in np.flatnonzero((2 * generator_share > SHARE_OF_ALL_GENERATORS).any(axis=1)).tolist():
            none_left = generator_share + generator_share[entry] > SHARE_OF_ALL_GENERATORS
            is_short = deficit_mw + deficit_mw[entry] > TOLERANCE_MW
            is_partner = (none_left & is_short).any(axis=1)
            is_partner &= (island == island[entry]) & ~job.bridges_overlap(bridges[entry], bridges)
            keys.append(job.keys_of_outages(bridges[entry], bridges[is_partner]))
        if listed_keys is not None:
            does_so_alone = ((generator_share > SHARE_OF_ALL_GENERATORS) & (deficit_mw > TOLERANCE_MW)).any(axis=1)
            keys.append(listed_keys[np.isin(job.outages_of_keys(listed_keys), bridges[does_so_alone]).any(axis=0)])
        return np.unique(np.concatenate(keys))

    def _exact_losses(self, key: int, balance: PowerBalance, losses: Floats, unit_excesses: UnitExcesses) -> Floats:
        """Return one pair's losses as LOSSES x snapshots, including the load that it leaves without a generator.

        `losses` are those of each outage alone. A new slack that goes beyond a limit is added to `unit_excesses`.
        """
        job = self._job
        one, other = divmod(key, len(job.cases))
        pair_losses = losses[:, job.outages_of_keys(ints([key]))[:, 0]].sum(axis=1)
        balance.balance_outaged_islands(
            pair_losses, unit_excesses, key, job.cases.outage(one) | job.cases.outage(other)
        )
        return pair_losses

    def _check_slacks(self, balance: PowerBalance, unit_excesses: UnitExcesses) -> None:
        """Add the slacks that a pair of bridges drives beyond a limit to `unit_excesses`.

        Only the furthest that a slack goes is reported. So in each island, only the bridges that leave the largest
        deficit and the largest surplus are tried, each with every other bridge.
        """
        job = self._job
        bridges = self._bridges
        lost_units = self._lost_units
        deficit_mw = balance.deficit(lost_units)  # bridges x snapshots; negative for a surplus

        # A bridge whose range was widened to overlap all others (see `job.py`) has no pair of bridges here.
        has_pairs = job.outage_arrays.cut_off_stop[bridges] <= job.system.grid.n_buses
        first_entries = [ints()]
        second_entries = [ints()]
        for island in np.unique(lost_units.island[has_pairs]).tolist():
            entries = np.flatnonzero(has_pairs & (lost_units.island == island))
            largest_deficit = entries[deficit_mw[entries].max(axis=1).argmax()]
            largest_surplus = entries[deficit_mw[entries].min(axis=1).argmin()]
            for extreme in {largest_deficit, largest_surplus}:
                partners = entries[~job.bridges_overlap(bridges[extreme], bridges[entries])]
                first_entries.append(np.full(len(partners), extreme))
                second_entries.append(partners)
        first = np.concatenate(first_entries)
        second = np.concatenate(second_entries)

        def sum_over_lost_units(values_by_unit: Floats) -> Floats:
            by_bridge = lost_units.sum_over_units(values_by_unit)
            return by_bridge[first] + by_bridge[second]

        lost_by_pairs = LostUnits(
            case=job.keys_of_outages(bridges[first], bridges[second]),
            island=lost_units.island[first],
            sum_over_units=sum_over_lost_units,
        )
        balance.check_slacks(unit_excesses, lost_by_pairs, deficit_mw[first] + deficit_mw[second])
