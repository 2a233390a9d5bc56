"""Describe the opening of a branch, the opening of a coupler and a bus split as cuts, for `next_actions.py`.

A *terminal* is one end of a branch, or a unit. A *cut* takes some terminals off their node, and `rank_one.py` works
out the flows after it. To open a branch, its from end is cut. To open a coupler, all terminals on one side of it are
cut. To split a bus, the terminals that move to the new half are cut.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, gather_csr_rows, ints
from ..network.couplers import slack_buses_of, switch_tree
from ..outages.single_outages import memory_order_key
from .actions import Action
from .grid_state import GridState
from .rank_one import NO_BUS, NO_GROUP, Cuts


class Terminals:
    """Numbers the terminals of a state's grid: first all from ends, then all to ends, then all units."""

    def __init__(self, state: GridState) -> None:
        grid = state.grid
        self.state = state
        self.n_branches = grid.n_branches
        self.first_unit = 2 * grid.n_branches  # the number of unit 0
        self.bus = np.concatenate([grid.from_bus, grid.to_bus, grid.unit_bus])  # per terminal
        # Per terminal: it is an end of a live branch between two buses, or a running unit.
        connects_buses = state.system.branch_is_live & (grid.from_bus != grid.to_bus)
        self.is_live: Bools = np.concatenate([connects_buses, connects_buses, state.unit_is_running])

    def cuts(self, indptr: Ints, terminals: Ints, bus: Ints, group: Ints, action_at: Callable[[int], Action]) -> Cuts:
        """Make the set in which action k cuts `terminals[indptr[k]:indptr[k + 1]]`.

        `bus` and `group` have an entry per action. They and `action_at` become the fields of the same name.
        """
        n_actions = len(bus)
        action_of_terminal = np.repeat(np.arange(n_actions), np.diff(indptr))
        is_branch_end = terminals < self.first_unit
        is_to_end = is_branch_end & (terminals >= self.n_branches)
        sign: Floats = np.where(is_to_end, -1.0, 1.0)

        def signs_by_action(is_included: Bools, column: Ints, n_columns: int) -> Any:
            counts = np.bincount(action_of_terminal[is_included], minlength=n_actions)
            row_starts = np.concatenate([[0], np.cumsum(counts)])
            return sparse.csr_array((sign[is_included], column[is_included], row_starts), (n_actions, n_columns))

        branch_ends = signs_by_action(is_branch_end, terminals % max(self.n_branches, 1), self.n_branches)
        # The signs of a branch that moves with both of its ends cancel.
        branch_ends.sum_duplicates()
        branch_ends.eliminate_zeros()
        units = signs_by_action(~is_branch_end, terminals - self.first_unit, len(self.bus) - self.first_unit)
        return Cuts(branch_ends=branch_ends, units=units, bus=bus, group=group, action_at=action_at)


def branch_cuts(terminals: Terminals, branches: Ints, opening_at: Callable[[int], Action]) -> Cuts:
    """The cuts that open each of the `branches` that is live. `opening_at(i)` is the action for `branches[i]`."""
    system = terminals.state.system
    positions = np.flatnonzero(system.branch_is_live[branches])
    # In this order, successive cuts read angles that lie close together in memory.
    positions = positions[np.argsort(memory_order_key(system, branches[positions]), kind="stable")]
    return terminals.cuts(
        indptr=np.arange(len(positions) + 1),
        terminals=branches[positions],  # a branch's from end has the branch's own number
        bus=np.full(len(positions), NO_BUS),
        group=np.full(len(positions), NO_GROUP),
        action_at=lambda cut: opening_at(int(positions[cut])),
    )


def coupler_cuts(
    terminals: Terminals, couplers: Ints, opening_at: Callable[[int], Action]
) -> tuple[Cuts, list[Action]]:
    """The cuts that open each of the `couplers`, and the openings that are no cut.

    `opening_at(i)` is the action for `couplers[i]`. A cut takes the side of the coupler that is away from the node's
    slack. A coupler between two slacks has no such side, so its opening goes in the list. A coupler in a loop of
    couplers is left out, because opening it changes no branch's flow.
    """
    grid = terminals.state.grid
    islands = terminals.state.system.islands
    tree = switch_tree(grid, islands)  # a spanning tree of the closed couplers, rooted at the slacks
    bus = grid.from_bus[couplers]
    is_live = grid.closed[couplers] & islands.energised[bus]
    is_bridge = tree.cut_off_root[couplers] >= 0
    n_slacks_at_node = np.bincount(islands.node[slack_buses_of(grid, islands)], minlength=grid.n_buses)
    between_slacks = np.flatnonzero(is_live & ~is_bridge & (n_slacks_at_node[islands.node[bus]] > 1))
    positions = np.flatnonzero(is_live & is_bridge)

    # The buses below a coupler are a range in the tree's preorder. So are their terminals, once sorted that way.
    live_terminals = np.flatnonzero(terminals.is_live)
    live_terminals = live_terminals[np.argsort(tree.preorder[terminals.bus[live_terminals]], kind="stable")]
    bridges = couplers[positions]
    bus_ranges = np.stack([tree.branch_preorder[bridges], tree.subtree_end[bridges]], axis=1)
    terminal_ranges = np.searchsorted(tree.preorder[terminals.bus[live_terminals]], bus_ranges.ravel())
    # Starts and stops alternate, so the ranges are the even rows if this is read as a CSR index pointer.
    indptr, members = gather_csr_rows(terminal_ranges, 2 * np.arange(len(positions)))
    cuts = terminals.cuts(
        indptr=indptr,
        terminals=live_terminals[members],
        bus=bus[positions],
        group=np.full(len(positions), NO_GROUP),
        action_at=lambda cut: opening_at(int(positions[cut])),
    )
    return cuts, [opening_at(position) for position in between_slacks.tolist()]


def given_split_cuts(terminals: Terminals, splits: Sequence[Action]) -> tuple[Cuts, list[Action]]:
    """The cuts for bus splits that the user gave, and the splits that are no cut, as they move a coupler or a slack."""
    grid = terminals.state.grid
    slack_units = set(terminals.state.slack_units.tolist())
    as_cuts = []
    others = []
    buses = []
    cut_terminals = [ints()]  # the empty first entry makes the cumulative lengths start at 0
    for action in splits:
        assert action.split is not None
        branches = ints(action.split.branches)
        if grid.ideal[branches].any() or slack_units.intersection(action.split.units):
            others.append(action)
            continue
        # Of the two ends of each branch, only the one at the split bus moves.
        named = np.concatenate([branches, branches + grid.n_branches, ints(action.split.units) + terminals.first_unit])
        cut_terminals.append(named[terminals.is_live[named] & (terminals.bus[named] == action.split.bus)])
        as_cuts.append(action)
        buses.append(action.split.bus)
    cuts = terminals.cuts(
        indptr=np.cumsum([len(members) for members in cut_terminals]),
        terminals=np.concatenate(cut_terminals),
        bus=ints(buses),
        group=np.full(len(as_cuts), NO_GROUP),
        action_at=as_cuts.__getitem__,
    )
    return cuts, others
