"""The power balance after an outage in DC: the load that is left unsupplied, and what the slacks have to deliver.

A unit is *lost* if it goes out or is cut off. In each island the slack takes up the power of the lost units:

    deficit = sum of the lost units' injections in the base case
    slack MW after = slack MW before + deficit

So the slack goes beyond a limit if the deficit is more than its headroom. No flows are needed for that.

Where an island has several slacks, `slack_nodes.py` finds each one's part. The cases that it does not cover are checked
here, against the sum of the slacks' limits. On a host that gives every island a slack of its own, `outaged_islands.py`
finds the load that is left without a generator.

`block.py` calls this for the cases of a DC screening, and N-2 screening for pairs of bridges.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints, sum_by
from ..network.grid import BaseCase, Outage, UnitRanges
from ..network.system import DCSystem
from ..network.topology import slack_units
from ..outages.cases import INTACT, Cases
from ..outages.changes import TopologyChanges
from ..outages.single_outages import SingleOutages, sum_cut_off
from ..screening.findings import NO_LOSSES, Findings
from ..screening.limits import TOLERANCE_MW
from ..screening.outaged_islands import OutagedIslands
from ..screening.supply import ACTIVE_POWER_LIMITS, UnitExcesses, UnitLimit, headroom, largest_excess, share_of_demand
from .slack_nodes import SlackNodes

# A share of an island's generators above this is all of them, but for rounding.
SHARE_OF_ALL_GENERATORS = 1 - 1e-9
# Links are checked this many at a time, since each needs a dense column over all units.
_LINKS_AT_ONCE = 32


class LostUnits(NamedTuple):
    """The units that some cases lose, with one *entry* for each case and island of the intact grid that loses any.

    The units of an entry are not listed, since a bridge may cut off thousands. They are only ever summed over.
    """

    case: Ints  # per entry
    island: Ints  # per entry
    # Sums a units x columns array over each entry's units, to entries x columns.
    sum_over_units: Callable[[Floats], Floats]

    @staticmethod
    def of_single_outages(system: DCSystem, outages: SingleOutages) -> "LostUnits":
        """Return an entry for each unit outage, then for each bridge outage. Cases are positions in `outages`."""
        grid = system.grid
        unit_outages = np.flatnonzero(outages.unit >= 0)
        bridge_outages = np.flatnonzero(outages.is_bridge)
        units = outages.unit[unit_outages]
        bridges = outages.branch[bridge_outages]

        def sum_over_units(values: Floats) -> Floats:
            if not len(bridges):
                return values[units]
            return np.vstack([values[units], sum_cut_off(system, bridges, grid.unit_bus, values)])

        buses = np.concatenate([grid.unit_bus[units], grid.from_bus[bridges]])
        return LostUnits(
            case=np.concatenate([unit_outages, bridge_outages]),
            island=system.islands.island[buses],
            sum_over_units=sum_over_units,
        )

    @staticmethod
    def of_changes(system: DCSystem, changes: TopologyChanges, first_case: int) -> "LostUnits":
        """Return the entries for a batch of any cases, which are numbered from `first_case` on."""
        grid = system.grid
        units = changes.units["unit"]
        # An island is named by one of its buses, so case x buses + island identifies an entry.
        key_of_unit = changes.case_of("units") * grid.n_buses + system.islands.island[grid.unit_bus[units]]
        keys, entry_of_unit = np.unique(key_of_unit, return_inverse=True)
        case, island = np.divmod(keys, grid.n_buses)
        return LostUnits(
            case=first_case + case,
            island=island,
            sum_over_units=lambda values: sum_by(entry_of_unit, values[units], len(keys)),
        )


class PowerBalance:
    """The units of the intact grid in some snapshots, and what it means to lose some of them.

    `ranges` has the units' limits. Without it, only the power of the lost units is added up, and no limit is checked.
    """

    def __init__(self, system: DCSystem, base: BaseCase, ranges: UnitRanges | None) -> None:
        self._system = system
        self._base = base
        self._ranges = ranges
        self._island_of_unit = system.islands.island[system.grid.unit_bus]
        self._slacks = slack_units(system.grid, system.islands)
        # Where participating units share a loss, the slacks' limits are not checked.
        self.slack_nodes = SlackNodes(system, base, ranges if base.participation is None else None)

    @cached_property
    def _load_and_generation(self) -> tuple[Floats, Floats]:
        """Units x snapshots, twice: the MW that count as load, and those that count as generation."""
        return self._system.grid.load_and_generation(self._base.power)

    @cached_property
    def _demand(self) -> Floats:
        """Units x snapshots: the MW that the criterion for lost load counts. A negative load counts as 0."""
        return self._system.grid.demand(self._base.power)

    @cached_property
    def _total_demand(self) -> Floats:
        """The demand of the whole grid in MW, per snapshot."""
        return self._demand.sum(axis=0)

    def intact_excesses(self) -> UnitExcesses:
        """Return the units that are beyond a limit in the base case. One at 0 MW may be switched off, and so is not."""
        excesses = UnitExcesses()
        if self._ranges is None:
            return excesses
        power = self._base.power
        units = np.arange(len(power))
        is_slack = np.isin(units, self._slacks)
        above_mw = power - self._ranges.highest
        below_mw = self._ranges.lowest - power
        for limit, excess_mw in ((UnitLimit.MAX_P, above_mw), (UnitLimit.MIN_P, below_mw)):
            excesses.add(limit, units, excess_mw.max(axis=1, where=power != 0, initial=0.0), INTACT, is_slack)
        return excesses

    def enter_cases(self, findings: Findings, cases: Cases, part: slice, lost: LostUnits) -> None:
        """Write into `findings` what the cases in `part` lose, and which slacks and links they drive beyond a limit.

        `lost` has the entries of just those cases, numbered by their position in `cases`.
        """
        if not len(lost.case):
            findings.set_losses(part, NO_LOSSES)
            return
        losses = self.losses_by_case(lost._replace(case=lost.case - part.start), part.stop - part.start)
        if self._ranges is not None:
            excesses = findings.unit_excesses
            self._check_links(excesses, lost)
            deficit_mw = self.deficit(lost)
            gets_new_slack = self._loses_any(lost, self._slacks) & self._system.grid.islands_get_own_slack
            if self._base.participation is None:
                slack_nodes = self.slack_nodes
                is_checked_by_node = slack_nodes.covers(cases)[lost.case] & np.isin(lost.island, slack_nodes.islands)
                is_checked_elsewhere = gets_new_slack | is_checked_by_node
                self.check_slacks(excesses, lost, np.where(is_checked_elsewhere[:, None], 0.0, deficit_mw))
            # These cases need the islands of the outaged grid, and so go one by one.
            for case in np.unique(lost.case[gets_new_slack | self._leaves_no_generator(lost, deficit_mw)]).tolist():
                self.balance_outaged_islands(losses[:, case - part.start], excesses, case, cases.outage(case))
        findings.set_losses(part, losses.max(axis=2))

    def losses_by_case(self, lost: LostUnits, count: int) -> Floats:
        """Return what each of `count` cases loses, as 4 x cases x snapshots.

        The four are those of `LOSSES`: load, generation and demand in MW, and that demand as a share of the total.
        """
        load_mw, generation_mw = self._load_and_generation
        lost_load = sum_by(lost.case, lost.sum_over_units(load_mw), count)
        lost_generation = sum_by(lost.case, lost.sum_over_units(generation_mw), count)
        lost_demand = sum_by(lost.case, lost.sum_over_units(self._demand), count)
        return np.stack([lost_load, lost_generation, lost_demand, share_of_demand(lost_demand, self._total_demand)])

    def deficit(self, lost: LostUnits) -> Floats:
        """Return entries x snapshots: the MW that the rest of the island has to make up for. A surplus is negative."""
        return lost.sum_over_units(self._base.power)

    def _loses_any(self, lost: LostUnits, units: Ints) -> Bools:
        """Return, per entry, whether it loses at least one of the `units`."""
        indicator = np.isin(np.arange(len(self._island_of_unit)), units)[:, None].astype(np.float64)
        return np.asarray(lost.sum_over_units(indicator)[:, 0] > 0.5)  # the count is a float

    def _check_links(self, excesses: UnitExcesses, lost: LostUnits) -> None:
        """Add to `excesses` each link or dcline that carries power, and of which a case loses just one terminal."""
        terminals = self._system.grid.roles.link_terminals  # links x 2 units
        power = self._base.power
        peak_mw = np.abs(power[terminals]).max(axis=2).max(axis=1)  # per link, over snapshots and both terminals
        carrying = np.flatnonzero(peak_mw > TOLERANCE_MW)
        if not len(carrying) or not self._loses_any(lost, terminals[carrying]).any():
            return
        cases, case_of_entry = np.unique(lost.case, return_inverse=True)
        for part in chunk_slices(len(carrying), _LINKS_AT_ONCE):
            links = carrying[part]
            is_terminal = np.zeros((len(power), len(links)))
            is_terminal[terminals[links], np.arange(len(links))[:, None]] = 1.0
            # As cases x links.
            n_lost_terminals = sum_by(case_of_entry, lost.sum_over_units(is_terminal), len(cases)).round()
            case_index, link_index = np.nonzero(n_lost_terminals == 1)
            half_lost = links[link_index]
            excesses.add(UnitLimit.LINK, terminals[half_lost, 0], peak_mw[half_lost], cases[case_index], slack=False)

    def check_slacks(self, excesses: UnitExcesses, lost: LostUnits, deficit: Floats) -> None:
        """Add to `excesses` the MW by which each entry's deficit exceeds the joint headroom of its island's slacks.

        `deficit` is entries x snapshots: the MW more that the slacks have to deliver. Slacks that are lost have no
        headroom, and the excess is reported under the first that remains.
        """
        assert self._ranges is not None
        slacks = self._slacks
        power = self._base.power
        slack_headroom = headroom(self._ranges.lowest[slacks], power[slacks], self._ranges.highest[slacks])

        # Number the islands that have a slack unit, and keep the entries that leave one of them out of balance.
        islands, first_slack, island_of_slack = np.unique(
            self._island_of_unit[slacks], return_index=True, return_inverse=True
        )
        island_index = np.full(self._system.grid.n_buses, -1)
        island_index[islands] = np.arange(len(islands))
        entries = np.flatnonzero((island_index[lost.island] >= 0) & (np.abs(deficit) > TOLERANCE_MW).any(axis=1))
        island_of_entry = island_index[lost.island[entries]]

        some_slack_is_lost = self._loses_any(lost, slacks)[entries].any()
        if some_slack_is_lost:
            reported_slack = self._first_remaining_slack(lost)[entries]
        else:
            reported_slack = slacks[first_slack[island_of_entry]]
        for (limit, direction), slack_headroom_mw in zip(ACTIVE_POWER_LIMITS, slack_headroom, strict=True):
            headroom_mw = sum_by(island_of_slack, slack_headroom_mw, len(islands))[island_of_entry]
            if some_slack_is_lost:
                unit_headroom_mw = np.zeros(power.shape)
                unit_headroom_mw[slacks] = slack_headroom_mw
                headroom_mw = headroom_mw - lost.sum_over_units(unit_headroom_mw)[entries]
            needed_mw = direction * deficit[entries]
            excess_mw = np.where(reported_slack >= 0, largest_excess(needed_mw - headroom_mw, needed_mw), 0.0)
            excesses.add(limit, reported_slack, excess_mw, lost.case[entries], slack=True)

    def _first_remaining_slack(self, lost: LostUnits) -> Ints:
        """Return, per entry, the first slack of its island that it does not lose, or -1."""
        first_slack = np.full(len(lost.case), -1)
        # Backwards, so that an earlier slack overwrites a later one.
        for unit in self._slacks[::-1].tolist():
            first_slack[(lost.island == self._island_of_unit[unit]) & ~self._loses_any(lost, ints([unit]))] = unit
        return first_slack

    def _can_generate(self) -> Floats:
        """Return units x snapshots: 1 for a unit that could be a slack or share a loss, and has power to give."""
        assert self._ranges is not None
        candidates = self._system.grid.slacks.unit
        participation = self._base.participation
        units = np.union1d(candidates[candidates >= 0], ints() if participation is None else participation.units)
        can_generate = np.zeros(self._base.power.shape)
        can_generate[units] = self._ranges.highest[units] > 0
        return can_generate

    def lost_share_of_generators(self, lost: LostUnits) -> Floats:
        """Return entries x snapshots: the share, by number, that is lost of the island's units that can generate.

        It is 1 for an island that has none.
        """
        can_generate = self._can_generate()
        n_entries = len(lost.island)
        islands, island_index = np.unique(np.concatenate([lost.island, self._island_of_unit]), return_inverse=True)
        island_of_entry = island_index[:n_entries]
        island_of_unit = island_index[n_entries:]
        n_generators = sum_by(island_of_unit, can_generate, len(islands))[island_of_entry]
        return np.where(n_generators > 0, lost.sum_over_units(can_generate) / np.maximum(n_generators, 1.0), 1.0)

    def _leaves_no_generator(self, lost: LostUnits, deficit_mw: Floats) -> Bools:
        """Return, per entry, whether the island lacks power in a snapshot in which it has no generator left.

        That can happen only on a host that gives every island a slack of its own.
        """
        grid = self._system.grid
        lacks_power = deficit_mw > TOLERANCE_MW
        if not grid.islands_get_own_slack or not lacks_power.any():
            return np.zeros(len(lost.case), dtype=bool)
        is_electrical = ~np.isin(lost.island, self._island_of_unit[grid.roles.non_electrical])
        return np.asarray(
            is_electrical & (lacks_power & (self.lost_share_of_generators(lost) > SHARE_OF_ALL_GENERATORS)).any(axis=1)
        )

    def balance_outaged_islands(self, losses: Floats, excesses: UnitExcesses, case: int, outage: Outage) -> None:
        """Balance the islands of the outaged grid, for a case after which another unit, or none, is the slack.

        `losses` is the case's 4 x snapshots, in the order of `LOSSES`. It is corrected in place in the snapshots in
        which the largest part of an island lacks power and has no generator. A new slack that goes beyond a limit, and
        a link that exports power which nothing supplies, are added to `excesses`.
        """
        assert self._ranges is not None
        system = self._system
        power = self._base.power
        after = OutagedIslands(system.grid, system.islands, outage, power, self._can_generate())
        terminals, exported_mw = after.unsupplied_links()
        excesses.add(UnitLimit.LINK, terminals, exported_mw, case, slack=False)

        if self._base.participation is None:
            # The smaller parts count as cut off, so only the new slack of a largest part is checked.
            slacks = np.setdiff1d(slack_units(after.grid, after.islands), self._slacks)
            slacks = slacks[after.is_largest_part[after.island_of_unit[slacks]]]
            deficit_mw = np.where(after.has_generator, after.deficit_mw, 0.0)[after.island_of_unit[slacks]]
            slack_headroom = headroom(self._ranges.lowest[slacks], power[slacks], self._ranges.highest[slacks])
            for (limit, direction), headroom_mw in zip(ACTIVE_POWER_LIMITS, slack_headroom, strict=True):
                needed_mw = direction * deficit_mw
                excesses.add(limit, slacks, largest_excess(needed_mw - headroom_mw, needed_mw), case, slack=True)

        unsupplied_mw = after.lost_load(self._total_demand)
        is_short = after.largest_part_lacks_supply()
        lost_load, _, lost_demand, lost_share = losses  # views of its rows
        lost_load[is_short] = unsupplied_mw[is_short]
        lost_demand[is_short] = unsupplied_mw[is_short]
        lost_share[is_short] = share_of_demand(unsupplied_mw, self._total_demand)[is_short]
