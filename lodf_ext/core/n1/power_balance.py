"""The power balance after an outage in DC: the load that is left unsupplied, and what the slack has to deliver.

In each island the slack takes up the power of all the units that go out or are cut off:

    slack after = slack before + sum of their injections

Where an island has several slacks, `slack_nodes.py` finds each one's part. The cases that it does not cover are checked
here, against the sum of the slacks' limits.

Where every island gets a slack of its own, `outaged_islands.py` finds the load that is left without a generator.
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
from ..screening.findings import Findings
from ..screening.limits import TOLERANCE_MW
from ..screening.outaged_islands import OutagedIslands
from ..screening.supply import UnitExcesses, UnitLimit, headroom, share_of
from .slack_nodes import SlackNodes

_UP_AND_DOWN = ((UnitLimit.MAX_P, 1.0), (UnitLimit.MIN_P, -1.0))
_LINKS_AT_ONCE = 32
ALL = 1 - 1e-9  # a share of the generators above this is all of them


class LostUnits(NamedTuple):
    """The units that some cases take out or cut off. There is an entry for each case and island that loses some."""

    case: Ints
    island: Ints
    total: Callable[[Floats], Floats]  # from units x columns to entries x columns: the sum over an entry's units

    @staticmethod
    def of_singles(system: DCSystem, singles: SingleOutages) -> "LostUnits":
        grid = system.grid
        of_unit, of_bridge = np.flatnonzero(singles.unit >= 0), np.flatnonzero(singles.bridge)
        units, bridges = singles.unit[of_unit], singles.branch[of_bridge]

        def total(values: Floats) -> Floats:
            if not len(bridges):
                return values[units]
            return np.vstack([values[units], sum_cut_off(system, bridges, grid.unit_bus, values)])

        buses = np.concatenate([grid.unit_bus[units], grid.from_bus[bridges]])
        return LostUnits(np.concatenate([of_unit, of_bridge]), system.islands.island[buses], total)

    @staticmethod
    def of_changes(system: DCSystem, changes: TopologyChanges, first_case: int) -> "LostUnits":
        grid, units = system.grid, changes.units["unit"]
        keys = changes.case_of("units") * grid.n_buses + system.islands.island[grid.unit_bus[units]]
        keys, entry = np.unique(keys, return_inverse=True)
        case, island = np.divmod(keys, grid.n_buses)
        return LostUnits(first_case + case, island, lambda values: sum_by(entry, values[units], len(keys)))


class PowerBalance:
    """The units of the intact grid in some snapshots. Without `ranges`, only what is cut off or goes out is counted."""

    def __init__(self, system: DCSystem, base: BaseCase, ranges: UnitRanges | None) -> None:
        self._system, self._base, self._ranges = system, base, ranges
        grid = system.grid
        self._island = system.islands.island[grid.unit_bus]
        self._slacks = slack_units(grid, system.islands)
        self.slack_nodes = SlackNodes(system, base, ranges if base.participation is None else None)

    @cached_property
    def _load_and_generation(self) -> tuple[Floats, Floats]:
        return self._system.grid.load_and_generation(self._base.power)

    @cached_property
    def _demand(self) -> Floats:
        return self._system.grid.demand(self._base.power)

    @cached_property
    def total_demand(self) -> Floats:
        return self._demand.sum(axis=0)

    def intact_excesses(self) -> UnitExcesses:
        """The units that are beyond a limit before any outage. One that delivers nothing may be switched off."""
        found, power = UnitExcesses(), self._base.power
        if self._ranges is not None:
            units = np.arange(len(power))
            is_slack = np.isin(units, self._slacks)
            above, below = power - self._ranges.highest, self._ranges.lowest - power
            for limit, beyond in ((UnitLimit.MAX_P, above), (UnitLimit.MIN_P, below)):
                found.add(limit, units, beyond.max(axis=1, where=power != 0, initial=0.0), INTACT, is_slack)
        return found

    def lost(self, lost: LostUnits, count: int) -> Floats:
        """What each of `count` cases loses, as LOSSES x cases x snapshots."""
        load, generation = (sum_by(lost.case, lost.total(mw), count) for mw in self._load_and_generation)
        lost_demand = sum_by(lost.case, lost.total(self._demand), count)
        return np.stack([load, generation, lost_demand, share_of(lost_demand, self.total_demand)])

    def record(self, findings: Findings, cases: Cases, part: slice, lost: LostUnits) -> None:
        """Write into `findings` what the cases in `part` lose, and which slacks they drive beyond a limit."""
        if not len(lost.case):
            findings.set_losses(part, (0.0, 0.0, 0.0, 0.0))
            return
        losses = self.lost(lost._replace(case=lost.case - part.start), part.stop - part.start)
        if self._ranges is not None:
            self._check_links(findings.unit_excesses, lost)
            deficit = self.deficit(lost)
            new_slack = self._loses_the_slack(lost) & self._system.grid.islands_get_own_slack
            if self._base.participation is None:
                by_flows = self.slack_nodes.covers(cases)[lost.case] & np.isin(lost.island, self.slack_nodes.islands)
                self.check_slacks(findings.unit_excesses, lost, deficit * ~(new_slack | by_flows)[:, None])
            for case in np.unique(lost.case[new_slack | self._leaves_no_generator(lost, deficit)]).tolist():
                self.add_unsupplied(losses[:, case - part.start], findings.unit_excesses, case, cases.outage(case))
        findings.set_losses(part, losses.max(axis=2))

    def deficit(self, lost: LostUnits) -> Floats:
        """Entries x snapshots: the MW that the rest of the island has to make up for."""
        return lost.total(self._base.power)

    def _check_links(self, found: UnitExcesses, lost: LostUnits) -> None:
        """Note each link that loses one terminal and keeps the other."""
        terminals, power = self._system.grid.roles.link_terminals, self._base.power
        mw = np.abs(power[terminals]).max(axis=2)
        carrying = np.flatnonzero(mw.max(axis=1) > TOLERANCE_MW)
        if not len(carrying) or not lost.total(self._marking(terminals[carrying])).any():
            return
        cases, place = np.unique(lost.case, return_inverse=True)
        for links in (carrying[part] for part in chunk_slices(len(carrying), _LINKS_AT_ONCE)):
            ends = np.zeros((len(power), len(links)))
            ends[terminals[links], np.arange(len(links))[:, None]] = 1.0
            case, link = np.nonzero(sum_by(place, lost.total(ends), len(cases)).round() == 1)
            found.add(UnitLimit.LINK, terminals[links[link], 0], mw[links[link]].max(axis=1), cases[case], False)

    def _marking(self, units: Ints) -> Floats:
        """Units x 1: 1 for these, so that `LostUnits.total` counts them."""
        return np.isin(np.arange(len(self._island)), units)[:, None].astype(np.float64)

    def _loses_the_slack(self, lost: LostUnits) -> Bools:
        return np.asarray(lost.total(self._marking(self._slacks))[:, 0] > 0.5)

    def check_slacks(self, found: UnitExcesses, lost: LostUnits, deficit: Floats) -> None:
        """`deficit` is entries x snapshots: the MW more that the island's remaining slacks have to deliver."""
        assert self._ranges is not None
        slacks, n_buses = self._slacks, self._system.grid.n_buses
        rooms = headroom(self._ranges.lowest[slacks], self._base.power[slacks], self._ranges.highest[slacks])
        islands, first, place = np.unique(self._island[slacks], return_index=True, return_inverse=True)
        position = np.full(n_buses, -1)
        position[islands] = np.arange(len(islands))
        entries = np.flatnonzero((position[lost.island] >= 0) & (np.abs(deficit) > TOLERANCE_MW).any(axis=1))
        island, slack_is_lost = position[lost.island[entries]], self._loses_the_slack(lost)[entries].any()
        for (limit, direction), own_room in zip(_UP_AND_DOWN, rooms, strict=True):
            left, named = sum_by(place, own_room, len(islands))[island], slacks[first[island]]
            if slack_is_lost:
                by_unit = np.zeros(self._base.power.shape)
                by_unit[slacks] = own_room
                left = left - lost.total(by_unit)[entries]
                named = self._remaining_slack(lost)[entries]
            needed = direction * deficit[entries]
            beyond = (needed - left).max(axis=1, where=needed > TOLERANCE_MW, initial=0.0)
            found.add(limit, named, beyond * (named >= 0), lost.case[entries], True)

    def _remaining_slack(self, lost: LostUnits) -> Ints:
        """Per entry: a slack of its island that is not lost, else -1."""
        remaining = np.full(len(lost.case), -1)
        for unit in self._slacks[::-1].tolist():
            is_lost = lost.total(self._marking(ints([unit])))[:, 0] > 0.5
            remaining[(lost.island == self._island[unit]) & ~is_lost] = unit
        return remaining

    def _can_generate(self) -> Floats:
        """Units x snapshots: 1 for a unit that could be a slack or share a loss, and has power to give."""
        assert self._ranges is not None
        units, participation = self._system.grid.slacks.unit, self._base.participation
        units = np.union1d(units[units >= 0], ints() if participation is None else participation.units)
        able = np.zeros(self._base.power.shape)
        able[units] = self._ranges.highest[units] > 0
        return able

    def share_of_generators(self, lost: LostUnits) -> Floats:
        """Entries x snapshots: the share that is lost of its island's generators that can run; 1 if it has none."""
        able = self._can_generate()
        islands, place = np.unique(np.concatenate([lost.island, self._island]), return_inverse=True)
        in_island = sum_by(place[len(lost.island) :], able, len(islands))[place[: len(lost.island)]]
        return np.where(in_island > 0, lost.total(able) / np.maximum(in_island, 1.0), 1.0)

    def _leaves_no_generator(self, lost: LostUnits, deficit: Floats) -> Bools:
        """Per entry: does the island lack power in a snapshot in which it has no generator left?"""
        grid, short = self._system.grid, deficit > TOLERANCE_MW
        if not grid.islands_get_own_slack or not short.any():
            return np.zeros(len(lost.case), dtype=bool)
        electrical = ~np.isin(lost.island, self._island[grid.roles.non_electrical])
        return np.asarray(electrical & (short & (self.share_of_generators(lost) > ALL)).any(axis=1))

    def add_unsupplied(self, losses: Floats, found: UnitExcesses, case: int, outage: Outage) -> None:
        """For a case after which another unit, or none, is the slack. Notes if that unit goes beyond a limit.

        `losses` are LOSSES x snapshots. They are corrected where the largest part of an island has no generator left.
        """
        assert self._ranges is not None
        system, power = self._system, self._base.power
        after = OutagedIslands(system.grid, system.islands, outage, power, self._can_generate())
        found.add(UnitLimit.LINK, *after.unsupplied_links(), case, False)
        if self._base.participation is None:
            slacks = np.setdiff1d(slack_units(after.grid, after.islands), self._slacks)
            slacks = slacks[after.is_largest_part[after.of_unit[slacks]]]
            needed = (after.deficit * after.has_generator)[after.of_unit[slacks]]
            rooms = headroom(self._ranges.lowest[slacks], power[slacks], self._ranges.highest[slacks])
            for (limit, direction), left in zip(_UP_AND_DOWN, rooms, strict=True):
                beyond = (direction * needed - left).max(axis=1, where=direction * needed > TOLERANCE_MW, initial=0.0)
                found.add(limit, slacks, beyond, case, True)
        unsupplied, short = after.lost_load(self.total_demand), after.largest_part_is_short()
        load, _, lost_demand, share = losses
        load[short] = lost_demand[short] = unsupplied[short]
        share[short] = share_of(unsupplied, self.total_demand)[short]
