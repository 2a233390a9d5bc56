"""The flow through an ideal switch, which follows from the balance of the buses on one side of it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Ints, ragged
from .grid import Grid
from .topology import Islands, Tree, find_islands, find_tree


class CouplerWeights(NamedTuple):
    """flow = branches @ (branch flows) + buses @ (MW that the units put into each bus). Both are sparse."""

    branches: Any
    buses: Any
    # Ideal switches in a loop, or between two slacks, share their flow in no defined way. Their weights are zero.
    undetermined: Bools


def holding_buses(grid: Grid, islands: Islands) -> Ints:
    return np.unique(grid.slacks.bus[islands.references if grid.promotes else slice(None)])


def switch_tree(grid: Grid, islands: Islands) -> Tree:
    """Over the buses and closed ideal switches. A switch that is in no loop has below it the side without a slack."""
    buses, ground, slacks = np.arange(grid.n_buses), grid.n_buses, holding_buses(grid, islands)
    # Each node hangs on the ground: by its slacks, whose power is not given, or else by its first bus.
    roots = np.union1d(slacks, buses[(islands.node == buses) & ~np.isin(buses, islands.node[slacks])])
    start, end = np.concatenate([grid.from_bus, roots]), np.concatenate([grid.to_bus, np.full(len(roots), ground)])
    return find_tree(start, end, np.concatenate([grid.closed & grid.ideal, np.ones(len(roots), dtype=bool)]), ground)


def coupler_weights(grid: Grid, couplers: Ints) -> CouplerWeights:
    tree = switch_tree(grid, islands := find_islands(grid))
    carries, below = grid.closed[couplers] & islands.energised[grid.from_bus[couplers]], tree.below[couplers]
    begin, stop = (times[couplers] * (carries & (below >= 0)) for times in (tree.place, tree.subtree_end))
    first, times = ragged(np.stack([begin, stop], axis=1).ravel(), 2 * np.arange(len(couplers)))
    sign = np.where(below == grid.from_bus[couplers], 1.0, -1.0).repeat(stop - begin)
    side = sparse.csr_array((sign, np.argsort(tree.entry)[times], first), (len(couplers), grid.n_buses))
    leaving = side[:, grid.from_bus] - side[:, grid.to_bus]
    branches = sparse.csr_array(leaving @ sparse.diags_array(-1.0 * (grid.closed & ~grid.ideal)))
    branches.eliminate_zeros()
    return CouplerWeights(branches, side, carries & (below < 0))
