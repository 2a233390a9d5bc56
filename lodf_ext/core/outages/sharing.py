"""After an outage: which part carries on as the grid, and who makes up for lost power."""

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each
from ..network.grid import Outage
from ..network.system import System
from ..network.topology import Islands

# MW left over that still count as fully shared.
BALANCED_MW = 1e-6


def main_pieces(system: System, after: Islands, outage: Outage) -> Bools:
    """Per bus: does it lie in the largest piece of its former island?

    Pieces that keep a slack of that island count as one, and win a tie.
    """
    grid, before = system.grid, system.islands
    kept = grid.slacks.bus[system.islands.references] if grid.promotes else grid.after(outage).slacks.bus
    grounded = np.zeros(grid.n_buses, dtype=bool)
    grounded[after.island[kept]] = True
    piece = np.where(grounded[after.island], before.island + grid.n_buses, after.island)
    counted = grid.real_bus & before.energised
    counted[list(outage.buses)] = False
    size = np.bincount(piece, counted, 2 * grid.n_buses)
    heads = np.flatnonzero(after.island == np.arange(grid.n_buses))
    heads = heads[np.lexsort((-piece[heads], -size[piece[heads]]))]
    winner = np.zeros(2 * grid.n_buses, dtype=bool)
    winner[piece[heads[first_of_each(before.island[heads])]]] = True
    return winner[piece] & before.energised


def share(needed: Floats, weight: Floats, room_down: Floats, room_up: Floats) -> tuple[Floats, Floats]:
    """Split `needed` MW (per snapshot) by weight; what a full unit cannot take goes to the others.

    Returns each unit's change, and what no unit had room for.
    """
    room = np.maximum(np.where(needed > 0, room_up, room_down), 0.0)
    taken = np.zeros_like(room)
    left = np.abs(needed)
    open_ = (weight > 0) & (room > 0)
    while True:
        active = np.where(open_, weight, 0.0)
        total = active.sum(axis=0)
        offer = active * np.divide(left, total, out=np.zeros_like(left), where=total > 0)
        full = open_ & (offer >= room)
        if not full.any():
            return np.sign(needed) * (taken + offer), np.sign(needed) * (left - offer.sum(axis=0))
        taken[full] = room[full]
        left = np.maximum(np.abs(needed) - taken.sum(axis=0), 0.0)
        open_ &= ~full


def stand_ins(system: System, after: Islands, main: Bools, buses: Ints) -> Ints:
    """A reference bus for each main piece that lost its slack: the first of `buses` in it."""
    orphans = buses[main[buses] & ~after.energised[buses]]
    return orphans[first_of_each(system.islands.island[orphans])]
