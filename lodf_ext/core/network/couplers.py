"""The flow through a coupler (a closed ideal switch), for `monitors` to report.

A coupler has no impedance, so no angle difference tells its flow. Kirchhoff's current law does. Take the set S of the
buses that closed ideal switches join to one end of the coupler, on a side that has no slack. Then

    flow out of S through the coupler = (MW that units inject at S) - (MW that other branches carry away from S)

So the flow is a fixed linear combination of bus injections and branch flows, and this module finds its weights.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Ints, gather_csr_rows
from .grid import Grid
from .topology import Islands, SpanningTree, find_islands, find_spanning_tree


class CouplerWeights(NamedTuple):
    """A coupler's MW, from its from bus to its to bus, is `branches` @ (branch flows) + `buses` @ (bus injections)."""

    branches: Any  # sparse, couplers x branches
    buses: Any  # sparse, couplers x buses
    # Per coupler. Ideal switches in a loop, or between two slacks, share their flow in no defined way. Their weights
    # are zero.
    undetermined: Bools


def slack_buses_of(grid: Grid, islands: Islands) -> Ints:
    """Return the buses at which a slack balances the grid, sorted. Several of them may belong to one node."""
    buses = grid.slacks.bus
    return np.unique(buses[islands.references] if grid.islands_get_own_slack else buses)


def switch_tree(grid: Grid, islands: Islands) -> SpanningTree:
    """Return a spanning tree of the graph whose vertices are the buses and whose edges are the closed ideal switches.

    Its root is an extra vertex, to which extra edges tie each node: at its slack buses, whose power is not given, or
    else at its lowest bus. So a switch that is in no loop is a bridge, and the subtree that it cuts off has no slack.
    The tree numbers its edges as the grid's branches, followed by the extra edges.
    """
    buses = np.arange(grid.n_buses)
    root = grid.n_buses
    slack_buses = slack_buses_of(grid, islands)
    is_lowest_of_node = islands.node == buses
    tied_buses = np.union1d(slack_buses, buses[is_lowest_of_node & ~np.isin(buses, islands.node[slack_buses])])

    from_vertex = np.concatenate([grid.from_bus, tied_buses])
    to_vertex = np.concatenate([grid.to_bus, np.full(len(tied_buses), root)])
    is_edge = np.concatenate([grid.closed & grid.ideal, np.ones(len(tied_buses), dtype=bool)])
    return find_spanning_tree(from_vertex, to_vertex, is_edge, root)


def coupler_weights(grid: Grid, couplers: Ints) -> CouplerWeights:
    """Return the weights for the ideal switches `couplers`, given as branches. Open and dead ones get zeros."""
    islands = find_islands(grid)
    tree = switch_tree(grid, islands)
    is_live = grid.closed[couplers] & islands.energised[grid.from_bus[couplers]]
    bus_in_side = tree.cut_off_root[couplers]  # the coupler's end in S; -1 if it is in a loop

    # S is the subtree that the coupler cuts off, which is a range of the tree's preorder. It stays empty for a coupler
    # without a determined flow.
    is_determined = is_live & (bus_in_side >= 0)
    side_begin = np.where(is_determined, tree.branch_preorder[couplers], 0)
    side_end = np.where(is_determined, tree.subtree_end[couplers], 0)
    # Interleaved, the bounds are an index pointer whose even rows are those ranges.
    bounds = np.stack([side_begin, side_end], axis=1).ravel()
    indptr, preorder_positions = gather_csr_rows(bounds, 2 * np.arange(len(couplers)))
    side_buses = np.argsort(tree.preorder)[preorder_positions]

    # What leaves S through the coupler is a positive flow if S is at the from end.
    signs = np.where(bus_in_side == grid.from_bus[couplers], 1.0, -1.0).repeat(side_end - side_begin)
    bus_weights = sparse.csr_array((signs, side_buses, indptr), (len(couplers), grid.n_buses))

    leaving_side = bus_weights[:, grid.from_bus] - bus_weights[:, grid.to_bus]
    has_own_flow = grid.closed & ~grid.ideal
    branch_weights = sparse.csr_array(leaving_side @ sparse.diags_array(-1.0 * has_own_flow))
    branch_weights.eliminate_zeros()
    return CouplerWeights(branches=branch_weights, buses=bus_weights, undetermined=is_live & (bus_in_side < 0))
