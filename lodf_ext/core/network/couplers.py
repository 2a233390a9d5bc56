"""The flow through an ideal switch, which follows from the balance of the buses on one side of it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Ints, gather_csr_rows
from .grid import Grid
from .topology import Islands, SpanningTree, find_islands, find_spanning_tree


class CouplerWeights(NamedTuple):
    """flow = branches @ (branch flows) + buses @ (MW that the units put into each bus). Both are sparse."""

    branches: Any
    buses: Any
    # Ideal switches in a loop, or between two slacks, share their flow in no defined way. Their weights are zero.
    undetermined: Bools


def slack_buses_of(grid: Grid, islands: Islands) -> Ints:
    return np.unique(grid.slacks.bus[islands.references if grid.islands_get_own_slack else slice(None)])


def switch_tree(grid: Grid, islands: Islands) -> SpanningTree:
    """Over the buses and closed ideal switches. A switch that is in no loop has below it the side without a slack."""
    buses, ground, slacks = np.arange(grid.n_buses), grid.n_buses, slack_buses_of(grid, islands)
    # Each node hangs on the ground: by its slacks, whose power is not given, or else by its first bus.
    roots = np.union1d(slacks, buses[(islands.node == buses) & ~np.isin(buses, islands.node[slacks])])
    start, end = np.concatenate([grid.from_bus, roots]), np.concatenate([grid.to_bus, np.full(len(roots), ground)])
    return find_spanning_tree(
        start, end, np.concatenate([grid.closed & grid.ideal, np.ones(len(roots), dtype=bool)]), ground
    )


def coupler_weights(grid: Grid, couplers: Ints) -> CouplerWeights:
    tree = switch_tree(grid, islands := find_islands(grid))
    carries, below = grid.closed[couplers] & islands.energised[grid.from_bus[couplers]], tree.cut_off_root[couplers]
    begin, stop = (times[couplers] * (carries & (below >= 0)) for times in (tree.branch_preorder, tree.subtree_end))
    first, times = gather_csr_rows(np.stack([begin, stop], axis=1).ravel(), 2 * np.arange(len(couplers)))
    sign = np.where(below == grid.from_bus[couplers], 1.0, -1.0).repeat(stop - begin)
    side = sparse.csr_array((sign, np.argsort(tree.preorder)[times], first), (len(couplers), grid.n_buses))
    leaving = side[:, grid.from_bus] - side[:, grid.to_bus]
    branches = sparse.csr_array(leaving @ sparse.diags_array(-1.0 * (grid.closed & ~grid.ideal)))
    branches.eliminate_zeros()
    return CouplerWeights(branches, side, carries & (below < 0))
