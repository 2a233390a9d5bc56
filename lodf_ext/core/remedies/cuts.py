"""The cuts that open a branch, open a coupler, or make a given bus split."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, gather_csr_rows, ints
from ..network.couplers import slack_buses_of, switch_tree
from ..outages.single_outages import memory_order_key
from .actions import Action
from .trials import Cuts
from .variant import Variant


class Terminals:
    """The ends of live branches, and the units that inject: all from ends, then all to ends, then the units."""

    def __init__(self, variant: Variant) -> None:
        grid, self.variant = variant.grid, variant
        self.bus = np.concatenate([grid.from_bus, grid.to_bus, grid.unit_bus])
        carries = variant.system.branch_is_live & (grid.from_bus != grid.to_bus)
        self.used: Bools = np.concatenate([carries, carries, variant.running])
        self.first_unit = 2 * grid.n_branches

    def cuts(self, first: Ints, terminals: Ints, bus: Ints, group: Ints, action: Callable[[int], Action]) -> Cuts:
        """Trial k parts `terminals[first[k]:first[k + 1]]` from their node."""
        size, trial = self.first_unit // 2, np.repeat(np.arange(len(bus)), np.diff(first))

        def matrix(chosen: Bools, columns: Ints, values: Floats, width: int) -> Any:
            starts = np.concatenate([[0], np.cumsum(np.bincount(trial[chosen], minlength=len(bus)))])
            return sparse.csr_array((values[chosen], columns[chosen], starts), (len(bus), width))

        is_end, signs = (
            terminals < self.first_unit,
            np.where((terminals >= size) & (terminals < self.first_unit), -1.0, 1.0),
        )
        ends = matrix(is_end, terminals % max(size, 1), signs, size)
        ends.sum_duplicates()
        ends.eliminate_zeros()  # a branch that moves with both ends
        units = matrix(~is_end, terminals - self.first_unit, signs, len(self.bus) - self.first_unit)
        return Cuts(ends, units, bus, group, action)


def branch_cuts(terminals: Terminals, branches: Ints, action: Callable[[int], Action]) -> Cuts:
    """`action` takes a position in `branches`."""
    system = terminals.variant.system
    order = np.flatnonzero(system.branch_is_live[branches])
    order = order[np.argsort(memory_order_key(system, branches[order]), kind="stable")]
    none = np.full(len(order), -1)
    return terminals.cuts(
        np.arange(len(order) + 1), branches[order], none, none, lambda trial: action(int(order[trial]))
    )


def coupler_cuts(terminals: Terminals, couplers: Ints, action: Callable[[int], Action]) -> tuple[Cuts, list[Action]]:
    """Each parts the side away from the node's slack. Also returns the openings that are no such cut.

    A coupler in a loop of couplers changes no branch's flow, and is left out.
    """
    grid, islands = terminals.variant.grid, terminals.variant.system.islands
    slacks_on = np.bincount(islands.node[slack_buses_of(grid, islands)], minlength=grid.n_buses)
    tree = switch_tree(grid, islands)
    bus = grid.from_bus[couplers]
    acts, parts = grid.closed[couplers] & islands.energised[bus], tree.cut_off_root[couplers] >= 0
    between_slacks = np.flatnonzero(acts & ~parts & (slacks_on[islands.node[bus]] > 1))
    chosen = np.flatnonzero(acts & parts)

    used = np.flatnonzero(terminals.used)
    used = used[np.argsort(tree.preorder[terminals.bus[used]], kind="stable")]
    sides = np.stack([tree.branch_preorder[couplers[chosen]], tree.subtree_end[couplers[chosen]]], axis=1)
    first, places = gather_csr_rows(
        np.searchsorted(tree.preorder[terminals.bus[used]], sides.ravel()), 2 * np.arange(len(chosen))
    )
    cuts = terminals.cuts(first, used[places], bus[chosen], np.full(len(chosen), -1), lambda k: action(int(chosen[k])))
    return cuts, [action(position) for position in between_slacks.tolist()]


def given_splits(terminals: Terminals, actions: Sequence[Action]) -> tuple[Cuts, list[Action]]:
    """Also returns the splits that move a coupler or a slack, which are no plain cut."""
    grid, holding = terminals.variant.grid, set(terminals.variant.holding.tolist())
    plain, others, moved, buses = [], [], [ints()], []
    for action in actions:
        assert action.split is not None
        bus, branches, units = action.split.bus, ints(action.split.branches), ints(action.split.units)
        if grid.ideal[branches].any() or holding.intersection(action.split.units):
            others.append(action)
            continue
        listed = np.concatenate([branches, branches + grid.n_branches, units + terminals.first_unit])
        plain.append(action)
        buses.append(bus)
        moved.append(listed[terminals.used[listed] & (terminals.bus[listed] == bus)])
    first = np.cumsum([len(listed) for listed in moved])
    return terminals.cuts(first, np.concatenate(moved), ints(buses), np.full(len(plain), -1), plain.__getitem__), others
