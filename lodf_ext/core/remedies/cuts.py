"""The cuts that open a branch, open a coupler, or make a given bus split."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, ints, ragged
from ..network.topology import find_tree
from ..outages.singles import locality
from .actions import Action
from .scenario import Scenario
from .trials import Cuts


class Ports:
    """The ends of live branches, and the units that inject: all from ends, then all to ends, then the units."""

    def __init__(self, scenario: Scenario) -> None:
        grid, self.scenario = scenario.grid, scenario
        self.bus = np.concatenate([grid.from_bus, grid.to_bus, grid.unit_bus])
        carries = scenario.system.live & (grid.from_bus != grid.to_bus)
        self.used: Bools = np.concatenate([carries, carries, scenario.running])
        self.first_unit = 2 * grid.n_branches

    def cuts(self, first: Ints, ports: Ints, bus: Ints, group: Ints, action: Callable[[int], Action]) -> Cuts:
        """Trial k parts `ports[first[k]:first[k + 1]]` from their node."""
        size, trial = self.first_unit // 2, np.repeat(np.arange(len(bus)), np.diff(first))

        def matrix(chosen: Bools, columns: Ints, values: Floats, width: int) -> Any:
            starts = np.concatenate([[0], np.cumsum(np.bincount(trial[chosen], minlength=len(bus)))])
            return sparse.csr_array((values[chosen], columns[chosen], starts), (len(bus), width))

        is_end, signs = ports < self.first_unit, np.where((ports >= size) & (ports < self.first_unit), -1.0, 1.0)
        ends = matrix(is_end, ports % max(size, 1), signs, size)
        ends.sum_duplicates()
        ends.eliminate_zeros()  # a branch that moves with both ends
        units = matrix(~is_end, ports - self.first_unit, signs, len(self.bus) - self.first_unit)
        return Cuts(ends, units, bus, group, action)


def branch_cuts(ports: Ports, branches: Ints, action: Callable[[int], Action]) -> Cuts:
    """`action` takes a position in `branches`."""
    system = ports.scenario.system
    order = np.flatnonzero(system.live[branches])
    order = order[np.argsort(locality(system, branches[order]), kind="stable")]
    none = np.full(len(order), -1)
    return ports.cuts(np.arange(len(order) + 1), branches[order], none, none, lambda trial: action(int(order[trial])))


def coupler_cuts(ports: Ports, couplers: Ints, action: Callable[[int], Action]) -> tuple[Cuts, list[Action]]:
    """Each parts the side away from the node's slack. Also returns the openings that are no such cut.

    A coupler in a loop of couplers changes no branch's flow, and is left out.
    """
    grid, islands = ports.scenario.grid, ports.scenario.system.islands
    held = np.unique(grid.slacks.bus[islands.references] if grid.promotes else grid.slacks.bus)
    slacks_on = np.bincount(islands.node[held], minlength=grid.n_buses)
    # One tree over all nodes: each hangs from a common root by its slacks, or else by its first bus.
    roots = np.union1d(held, np.flatnonzero((islands.node == np.arange(grid.n_buses)) & (slacks_on == 0)))
    tree = find_tree(
        np.concatenate([grid.from_bus, roots]),
        np.concatenate([grid.to_bus, np.full(len(roots), grid.n_buses)]),
        np.concatenate([grid.closed & grid.ideal, np.ones(len(roots), dtype=bool)]),
        grid.n_buses,
    )
    bus = grid.from_bus[couplers]
    acts, parts = grid.closed[couplers] & islands.energised[bus], tree.below[couplers] >= 0
    between_slacks = np.flatnonzero(acts & ~parts & (slacks_on[islands.node[bus]] > 1))
    chosen = np.flatnonzero(acts & parts)

    used = np.flatnonzero(ports.used)
    used = used[np.argsort(tree.entry[ports.bus[used]], kind="stable")]
    sides = np.stack([tree.place[couplers[chosen]], tree.subtree_end[couplers[chosen]]], axis=1)
    first, places = ragged(np.searchsorted(tree.entry[ports.bus[used]], sides.ravel()), 2 * np.arange(len(chosen)))
    cuts = ports.cuts(first, used[places], bus[chosen], np.full(len(chosen), -1), lambda k: action(int(chosen[k])))
    return cuts, [action(position) for position in between_slacks.tolist()]


def given_splits(ports: Ports, actions: Sequence[Action]) -> tuple[Cuts, list[Action]]:
    """Also returns the splits that move a coupler or a slack, which are no plain cut."""
    grid, holding = ports.scenario.grid, set(ports.scenario.holding.tolist())
    plain, others, moved, buses = [], [], [ints()], []
    for action in actions:
        assert action.split is not None
        bus, branches, units = action.split.bus, ints(action.split.branches), ints(action.split.units)
        if grid.ideal[branches].any() or holding.intersection(action.split.units):
            others.append(action)
            continue
        listed = np.concatenate([branches, branches + grid.n_branches, units + ports.first_unit])
        plain.append(action)
        buses.append(bus)
        moved.append(listed[ports.used[listed] & (ports.bus[listed] == bus)])
    first = np.cumsum([len(listed) for listed in moved])
    return ports.cuts(first, np.concatenate(moved), ints(buses), np.full(len(plain), -1), plain.__getitem__), others
