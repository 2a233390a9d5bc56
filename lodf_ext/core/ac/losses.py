"""What an outage cuts off, counted as the DC studies count it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each, ints
from ..network.grid import Grid, Outage
from ..network.topology import find_islands
from ..screening.supply import demand, share_of


class Loss(NamedTuple):
    splits: bool
    amounts: tuple[float, float, float, float]  # as in LOSSES
    units: Ints


def total_demand(grid: Grid, unit_mw: Floats) -> Floats:
    return demand(grid.load_and_generation(unit_mw[:, None])[0]).sum(axis=0)


def loss_of(grid: Grid, unit_mw: Floats, total: Floats, outage: Outage, cut_off: Bools | None) -> Loss:
    """`cut_off`, per real bus, are those that lose their supply; None if the outage is known to split nothing."""
    lost, splits = ints(outage.units), False
    if cut_off is not None:
        after = grid.after(outage) if grid.promotes or outage.splits else grid
        if after is not grid:
            cut_off = _cut_off(grid, after, outage)
        lost = np.union1d(lost, np.flatnonzero(cut_off[after.unit_bus]))
        splits = bool(np.count_nonzero(cut_off) > np.count_nonzero(cut_off[list(outage.buses)]))
    load, generation = grid.load_and_generation(unit_mw[:, None], lost)
    lost_demand = demand(load).sum(axis=0)
    amounts = load.sum(), generation.sum(), lost_demand[0], share_of(lost_demand, total)[0]
    return Loss(splits, amounts, lost)


def _cut_off(grid: Grid, after: Grid, outage: Outage) -> Bools:
    """The dead pieces. Where pieces find slacks of their own, also all but the largest piece of each island."""
    before, pieces = find_islands(grid), find_islands(after)
    origin = [*range(grid.n_buses), *(split.bus for split in outage.splits)]
    kept, piece = pieces.energised, pieces.island
    if grid.promotes:
        size = np.bincount(piece, kept, after.n_buses).astype(np.float64)
        size[piece[grid.slacks.bus[before.references]]] += 0.5  # the old slack's piece wins a tie
        heads = np.unique(piece)[::-1]
        heads = heads[np.argsort(-size[heads], kind="stable")]
        kept = kept & np.isin(piece, heads[first_of_each(before.island[origin][heads])])
    return after.real_bus & before.energised[origin] & ~kept
