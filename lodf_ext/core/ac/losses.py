"""What an outage cuts off, counted as the DC studies count it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each, ints
from ..network.grid import Grid, Outage
from ..network.topology import find_islands


class Loss(NamedTuple):
    splits: bool
    load_mw: float
    generation_mw: float


def loss_of(grid: Grid, unit_mw: Floats, outage: Outage, cut_off: Bools | None) -> Loss:
    """`cut_off`, per real bus, are those that lose their supply; None if the outage is known to split nothing."""
    lost, splits = ints(outage.units), False
    if cut_off is not None:
        after = grid.after(outage) if grid.promotes or getattr(outage, "splits", ()) else grid
        if grid.promotes:
            cut_off = _beside_main_pieces(grid, after, outage)
        elif after is not grid:
            cut_off = after.real_bus & ~find_islands(after).energised
            cut_off[: grid.n_buses] &= find_islands(grid).energised
        lost = np.union1d(lost, np.flatnonzero(cut_off[after.unit_bus]))
        splits = np.count_nonzero(cut_off) > np.count_nonzero(cut_off[list(outage.buses)])
    load, generation = grid.load_and_generation(unit_mw[:, None], lost)
    return Loss(bool(splits), float(load.sum()), float(generation.sum()))


def _beside_main_pieces(grid: Grid, after: Grid, outage: Outage) -> Bools:
    """Where every piece finds a slack: all but the largest of each island. The old slack's piece wins a tie."""
    before, piece = find_islands(grid), find_islands(after).island
    island: Ints = before.island[[*range(grid.n_buses), *(split.bus for split in getattr(outage, "splits", ()))]]
    size = np.bincount(np.delete(piece, list(outage.buses)), minlength=after.n_buses).astype(np.float64)
    size[piece[grid.slacks.bus[before.references]]] += 0.5
    heads = np.unique(piece)[::-1]
    heads = heads[np.argsort(-size[heads], kind="stable")]
    return ~np.isin(piece, heads[first_of_each(island[heads])])
