"""What an outage cuts off, counted as the DC studies count it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each, floats, ints, sum_by
from ..network.grid import Grid, Outage
from ..network.topology import Islands, find_islands
from ..screening.limits import TOLERANCE_MW
from ..screening.outaged_islands import OutagedIslands
from ..screening.supply import share_of


class Loss(NamedTuple):
    causes_islanding: bool
    amounts: tuple[float, float, float, float]  # as in LOSSES
    units: Ints
    links: tuple[Ints, Floats]  # a terminal and the MW of each link that runs on although one end has no supply


class Supply:
    """The intact grid in one snapshot. `unit_mw` is what each unit injects, and `highest` the most that it can."""

    def __init__(self, grid: Grid, unit_mw: Floats, highest: Floats) -> None:
        self._grid, self._power, self._islands = grid, unit_mw[:, None], find_islands(grid)
        self._demand = grid.demand(self._power)
        self._total_demand = self._demand.sum(axis=0)
        self._can_generate = floats(np.isin(np.arange(len(unit_mw)), grid.slacks.unit) & (highest > 0))[:, None]
        self._island = self._islands.island[grid.unit_bus]
        self._generators = sum_by(self._island, self._can_generate, grid.n_buses)[:, 0]  # by island

    def loss(self, outage: Outage, cut_off: Bools | None) -> Loss:
        """`cut_off`, per real bus, are those that lose their supply; None if the outage is known to split nothing."""
        grid, lost, splits = self._grid, ints(outage.units), False
        if cut_off is not None:
            after = grid.after(outage) if grid.islands_get_own_slack or outage.splits else grid
            if after is not grid:
                cut_off = _cut_off(grid, self._islands, after, outage)
            lost = np.union1d(lost, np.flatnonzero(cut_off[after.unit_bus]))
            splits = bool(np.count_nonzero(cut_off) > np.count_nonzero(cut_off[list(outage.buses)]))
        load, generation = (mw.sum() for mw in grid.load_and_generation(self._power, lost))
        lost_demand, links = self._demand[lost].sum(axis=0), self._half_lost_links(lost)
        if grid.islands_get_own_slack and self._leaves_no_generator(lost):
            islands = OutagedIslands(grid, self._islands, outage, self._power, self._can_generate)
            unsupplied = islands.lost_load(self._total_demand) * islands.largest_part_is_short()
            if unsupplied[0] > lost_demand[0] + TOLERANCE_MW:
                load, lost_demand = unsupplied[0], unsupplied
            terminals, mw = islands.unsupplied_links()
            links = np.append(links[0], terminals), np.append(links[1], mw)
        return Loss(
            splits, (load, generation, lost_demand[0], share_of(lost_demand, self._total_demand)[0]), lost, links
        )

    def _half_lost_links(self, lost: Ints) -> tuple[Ints, Floats]:
        terminals = self._grid.roles.link_terminals
        if len(terminals):
            terminals = terminals[np.isin(terminals, lost).sum(axis=1) == 1]
        return terminals[:, 0], np.abs(self._power[terminals, 0]).max(axis=1)

    def _leaves_no_generator(self, lost: Ints) -> bool:
        islands, place = np.unique(self._island[lost], return_inverse=True)
        return bool((self._generators[islands] - np.bincount(place, self._can_generate[lost, 0]) < 0.5).any())


def _cut_off(grid: Grid, before: Islands, after: Grid, outage: Outage) -> Bools:
    """The dead pieces. Where pieces find slacks of their own, also all but the largest piece of each island."""
    pieces = find_islands(after)
    origin = [*range(grid.n_buses), *(split.bus for split in outage.splits)]
    kept, piece = pieces.energised, pieces.island
    if grid.islands_get_own_slack:
        size = np.bincount(piece, kept, after.n_buses).astype(np.float64)
        size[piece[grid.slacks.bus[before.references]]] += 0.5  # the old slack's piece wins a tie
        heads = np.unique(piece)[::-1]
        heads = heads[np.argsort(-size[heads], kind="stable")]
        kept = kept & np.isin(piece, heads[first_of_each(before.island[origin][heads])])
    return after.real_bus & before.energised[origin] & ~kept
