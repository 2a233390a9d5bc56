"""Builds the circuit of the grid after one contingency from that of the intact grid, for `refactorized`.

Nodes keep their numbers. Where a split bus or an opened coupler parts a node, the part with its lowest bus keeps the
number, and the others are appended. A node without supply stays in the circuit, with a voltage of zero.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Ints, first_of_each, ints
from ..network.grid import Grid
from ..network.topology import Islands, find_islands, slack_units
from .cases import ACCases, Contingency
from .changes import remaining_admittances, shifts_a_capability_curve
from .circuit import Circuit
from .intact import IntactGrid


def outaged_circuit(intact: IntactGrid, outages: ACCases, contingency: Contingency) -> tuple[Circuit, Ints] | None:
    """Return the circuit at the intact voltages, and per node the intact node that it is a part of.

    Return None if the host would solve the outaged grid by a rule that the kernels lack.
    """
    grid = outages.grid
    outage = contingency.outage
    takeover = contingency.takeover
    outaged_grid = grid.after(outage)
    islands = find_islands(outaged_grid)

    branches, remaining = remaining_admittances(intact.circuit, outage, contingency.open_ends)
    admittance = intact.circuit.admittance.copy()
    admittance[branches] = remaining
    circuit = replace(
        intact.circuit,
        voltage=intact.rounds[0].voltage,
        admittance=admittance,
        units=intact.circuit.units.without(ints(outage.units)).with_added_mw(takeover.added_mw),
    )
    intact_node = np.arange(len(circuit))
    if outages.changes_nodes(outage):
        circuit, intact_node = _with_new_nodes(circuit, grid, outaged_grid, islands, grid.intact_buses_after(outage))

    island = circuit.islands()
    slacks = slack_units(outaged_grid, islands)
    new_slacks = ints(takeover.new_slacks)
    has_one_reference = outages.takeover_rules.moves_reference
    if has_one_reference:
        chosen_slacks = _slacks_for_distribution(circuit, island, slacks, new_slacks)
        if chosen_slacks is None:
            return None
        slacks = chosen_slacks
    else:
        slacks = np.append(slacks, new_slacks)

    units = circuit.units
    no_units = np.zeros(len(units.node), dtype=bool)
    units = units._replace(is_slack=no_units, holds_angle=no_units).with_new_slacks(slacks)
    if has_one_reference:
        units.holds_angle[slacks[1:]] = False
    has_supply = np.isin(island, island[units.node[slacks]])
    units = units.without(np.flatnonzero(~has_supply[units.node]))

    if not has_one_reference and _changes_a_slack_angle(grid, outaged_grid, islands, grid.intact_buses_after(outage)):
        return None
    if shifts_a_capability_curve(units, takeover.added_mw):
        return None
    if outage.splits and intact.fuses_different_loads:
        return None  # the rank of the new half is not known, which decides between the loads' shares
    return replace(circuit, voltage=circuit.voltage * has_supply, units=units), intact_node


def _with_new_nodes(
    circuit: Circuit, grid: Grid, outaged_grid: Grid, islands: Islands, intact_bus: Ints
) -> tuple[Circuit, Ints]:
    """Return the circuit with a node for each set of buses that is still fused, and per node its intact node."""
    old_node = np.full(grid.n_buses, -1)  # per intact bus; a star point needs none, as it never moves
    old_node[grid.real_bus] = circuit.bus_node
    has_node = old_node[intact_bus] >= 0
    lowest_buses = np.unique(islands.node[has_node])  # one for each new set
    parent = old_node[intact_bus[lowest_buses]]
    is_appended = np.ones(len(parent), dtype=bool)
    is_appended[first_of_each(parent)] = False
    node_of_lowest_bus = np.full(outaged_grid.n_buses, -1)
    node_of_lowest_bus[lowest_buses] = np.where(is_appended, len(circuit) + np.cumsum(is_appended) - 1, parent)
    new_node = node_of_lowest_bus[islands.node]  # per bus of the outaged grid

    # An end follows its bus, unless the host has given it a node of its own, as behind an open switch.
    ends = circuit.ends.copy()
    for end, (old_bus, new_bus) in enumerate(
        ((grid.from_bus, outaged_grid.from_bus), (grid.to_bus, outaged_grid.to_bus))
    ):
        follows = np.flatnonzero(ends[: grid.n_branches, end] == old_node[old_bus])
        ends[follows, end] = new_node[new_bus[follows]]
    units = circuit.units
    unit_node = units.node.copy()
    in_service = np.flatnonzero(unit_node[: len(grid.unit_bus)] >= 0)
    unit_node[in_service] = new_node[outaged_grid.unit_bus[in_service]]
    has_branch = in_service[units.internal_branch[in_service] >= 0]
    ends[units.internal_branch[has_branch], 0] = unit_node[has_branch]

    intact_node = np.append(np.arange(len(circuit)), parent[is_appended])
    parted = replace(
        circuit,
        voltage=circuit.voltage[intact_node],
        ends=ends,
        bus_node=new_node[outaged_grid.real_bus],
        units=units._replace(node=unit_node),
    )
    return parted, intact_node


def _slacks_for_distribution(circuit: Circuit, island: Ints, slacks: Ints, moved_reference: Ints) -> Ints | None:
    """Return the slacks of a grid whose slack runpp distributes, or None if only runpp can tell what it does.

    runpp solves one island, which must have weights and branches. If it cannot, the `moved_reference` takes over.
    """
    if not len(slacks):
        return moved_reference
    units = circuit.units
    slack_islands = np.unique(island[units.node[slacks]])
    if len(slack_islands) > 1:
        return None
    in_island: Bools = np.append(island == slack_islands[0], False)  # the extra last entry serves the node number -1
    is_inside = in_island[units.node]
    has_weight = units.slack_weight[is_inside].sum() > 0
    if has_weight and in_island.sum() > 1:
        return slacks
    has_admittance = (
        units.shunt[is_inside].any() or circuit.admittance[:, [0, 1], [0, 1]][in_island[circuit.ends]].any()
    )
    return moved_reference if len(moved_reference) and not (has_weight and has_admittance) else None


def _changes_a_slack_angle(grid: Grid, outaged_grid: Grid, islands: Islands, intact_bus: Ints) -> bool:
    """Return whether a slack's node gets another angle, as when a slack gen is left there without its ext_grid."""
    if grid.islands_get_own_slack or len(islands.references) < 2:
        return False
    intact_islands = find_islands(grid)
    intact_angle = np.zeros(grid.n_buses)  # by node
    references = intact_islands.references
    intact_angle[intact_islands.node[grid.slacks.bus[references]]] = grid.slacks.angle[references]
    slacks = outaged_grid.slacks
    intact_nodes = intact_islands.node[intact_bus[slacks.bus[islands.references]]]
    return bool((slacks.angle[islands.references] != intact_angle[intact_nodes]).any())
