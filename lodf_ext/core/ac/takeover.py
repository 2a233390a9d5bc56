"""Which units take over after an outage: who makes up for the lost MW, and who replaces a lost slack.

Of the parts into which an island of the intact grid falls, one is the *main part*, which carries on as the grid. With
`balance`, the rule is that of the DC studies:

    lost MW = what the units of the intact island injected, that are now out of service or outside its main part

The participating units of the main part share that by weight and within their limits (`outages/sharing.py`). Its slack
delivers the rest, and the change in the losses. Where the host gives no island a slack of its own, and the largest part
has lost its slacks, one of its voltage-regulating generators becomes one. The same goes for a distributed slack.

The kernels and the host solve a case with the same `Takeover`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, first_of_each, ints, sum_by
from ..network.grid import Grid, Outage, Participation, Slacks, UnitKind
from ..network.topology import Islands, find_islands
from ..outages.sharing import BALANCED_MW, share_deficit
from ..screening.outaged_islands import OLD_SLACK_TIE_BREAK
from .units import Units


class Takeover(NamedTuple):
    """How the units' roles and set points change with one outage. The defaults leave all to the host's slacks."""

    added_mw: Floats | None = None  # per unit: its share of the lost MW
    lacks_headroom: bool = False  # the participating units cannot make up for all of it
    # The generators that become the slack of a main part. With a distributed slack there is at most one. It applies
    # only if the host's own power flow has no answer, and it replaces all other slacks.
    new_slacks: tuple[int, ...] = ()
    is_cut_off: Bools | None = None  # per bus of the outaged grid: it is outside the main part; None without `balance`

    def with_slacks(self, outaged_grid: Grid) -> Grid:
        """Return the outaged grid with the new slacks added."""
        units = ints(self.new_slacks)
        added = Slacks(bus=outaged_grid.unit_bus[units], unit=units, angle=np.zeros(len(units)))
        return replace(outaged_grid, slacks=Slacks._make(map(np.append, outaged_grid.slacks, added)))


class TakeoverRules:
    """Works out the `Takeover` of any outage in one snapshot.

    `unit_mw` is what each unit injects in the intact grid. `participation` is that of `balance`, for this one snapshot,
    or None. `moves_reference` says that the slack is distributed, on a host that gives no island a slack of its own.
    """

    def __init__(self, grid: Grid, units: Units, unit_mw: Floats, participation: Participation | None) -> None:
        n_units = len(unit_mw)
        self._grid = grid
        self._intact_islands = find_islands(grid)
        self._unit_mw = unit_mw
        self._participation = participation
        self.moves_reference = bool(units.slack_weight.any()) and not grid.islands_get_own_slack

        # A new slack must hold a voltage. Of those that can, the one with the largest weight is chosen.
        can_be_slack = (units.regulates_voltage & (units.node >= 0)) & (grid.unit_kind == UnitKind.GENERATION)
        weight = units.slack_weight
        if participation is not None:
            weight = sum_by(participation.units, participation.weight, n_units)[:, 0]
        self._takes_part = (weight > 0) & (units.node >= 0)
        if participation is None:
            can_be_slack &= self._takes_part
        by_weight = np.argsort(-weight, kind="stable")
        self._slack_candidates = by_weight[can_be_slack[by_weight]]

    def of(self, outage: Outage) -> Takeover:
        """Return the takeover after `outage` that `balance` asks for."""
        if self._participation is None:
            return Takeover()
        is_main, survives, new_slacks = self._main_parts(outage)
        added_mw, unshared_mw = self._shares(self._participation, survives)
        return Takeover(
            added_mw=added_mw if added_mw.any() else None,
            lacks_headroom=unshared_mw > BALANCED_MW,
            new_slacks=new_slacks,
            is_cut_off=cut_off_buses(self._grid, self._intact_islands, outage, is_main),
        )

    def moved_reference(self, outage: Outage) -> Takeover:
        """Return the takeover for a distributed slack: a new angle reference, if the largest part has lost its own."""
        _, _, new_slacks = self._main_parts(outage)
        return Takeover(new_slacks=new_slacks)

    def _main_parts(self, outage: Outage) -> tuple[Bools, Bools, tuple[int, ...]]:
        """Return which buses of the outaged grid are in a main part, which units run there, and the new slacks."""
        grid = self._grid
        outaged_grid = grid.after(outage)
        unit_bus = outaged_grid.unit_bus
        islands = find_islands(outaged_grid)
        is_main = main_parts(grid, self._intact_islands, outaged_grid, islands, outage)
        is_running = np.ones(len(unit_bus), dtype=bool)
        is_running[list(outage.units)] = False

        new_slacks = ints()
        needs_slack = is_running & (is_main & ~islands.energised)[unit_bus]
        if needs_slack.any():
            unit_island = islands.island[unit_bus]
            needs_slack &= np.isin(unit_island, unit_island[needs_slack & self._takes_part])
            candidates = self._slack_candidates[needs_slack[self._slack_candidates]]
            new_slacks = candidates[first_of_each(unit_island[candidates])]
        if not grid.islands_get_own_slack:
            # Unless the largest part gets a new slack, the parts that have kept one carry on.
            intact_island = self._intact_islands.island[grid.intact_buses_after(outage)]
            is_main = np.where(np.isin(intact_island, intact_island[unit_bus[new_slacks]]), is_main, islands.energised)
        return is_main, is_running & is_main[unit_bus], tuple(new_slacks.tolist())

    def _shares(self, participation: Participation, survives: Bools) -> tuple[Floats, float]:
        """Return each unit's share in MW, and the MW left over. `survives` marks the units that run in a main part."""
        units = participation.units
        island_of_unit = self._intact_islands.island[self._grid.unit_bus]
        lost_mw = np.bincount(island_of_unit, np.where(survives, 0.0, self._unit_mw))
        added_mw = np.zeros(len(survives))
        unshared_mw = 0.0
        for island in np.flatnonzero(lost_mw).tolist():
            limit_mw = participation.highest if lost_mw[island] > 0 else participation.lowest
            sign = np.sign(lost_mw[island])
            is_inside = survives[units] & (island_of_unit[units] == island)
            shares_mw = share_deficit(
                abs(lost_mw[island]),
                weight=participation.weight[:, 0] * is_inside,
                headroom_mw=sign * (limit_mw[:, 0] - self._unit_mw[units]),
            )
            added_mw[units] += sign * shares_mw
            if survives[island_of_unit == island].any():  # else the island is dead, and needs no balance
                unshared_mw += abs(lost_mw[island]) - shares_mw.sum()
        return added_mw, unshared_mw


def main_parts(grid: Grid, intact_islands: Islands, outaged_grid: Grid, islands: Islands, outage: Outage) -> Bools:
    """Return per bus of `outaged_grid` whether it is in the largest part of its island of the intact `grid`.

    Where each island gets a slack of its own, only parts with supply count. Elsewhere, all parts that have kept a slack
    count as one. The old slack's part wins a tie, and after it the part whose lowest bus is the highest.
    """
    intact_bus = grid.intact_buses_after(outage)
    intact_island = intact_islands.island[intact_bus]
    n_buses = outaged_grid.n_buses
    if grid.islands_get_own_slack:
        part = islands.island
        counts = islands.energised
        parts_of_old_slacks = part[grid.slacks.bus[intact_islands.references]]
    else:
        part = np.where(islands.energised, n_buses + intact_island, islands.island)
        counts = outaged_grid.real_bus & intact_islands.energised[intact_bus] & ~np.isin(intact_bus, outage.buses)
        parts_of_old_slacks = part[islands.energised]
    size = np.bincount(part, counts, 2 * n_buses).astype(np.float64)
    size[parts_of_old_slacks] += OLD_SLACK_TIE_BREAK

    parts, first_bus = np.unique(part, return_index=True)
    ranked = np.lexsort((-parts, -size[parts]))
    is_largest = np.zeros(len(size), dtype=bool)
    is_largest[parts[ranked[first_of_each(intact_island[first_bus[ranked]])]]] = True
    return is_largest[part] & (counts | ~outaged_grid.real_bus)


def cut_off_buses(grid: Grid, intact_islands: Islands, outage: Outage, is_main: Bools) -> Bools:
    """Return per bus of the outaged grid whether it is a real bus that had supply, and is outside the main parts."""
    return (grid.real_bus & intact_islands.energised)[grid.intact_buses_after(outage)] & ~is_main
