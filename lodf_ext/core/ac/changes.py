"""What outages change in the equations: a few nodes each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.grid import Grid, Outage
from ..network.topology import components, find_islands
from .circuit import ANGLE, MAGNITUDE, Circuit, OpenEnds, Phasors
from .equations import Equations


class NodeChanges(NamedTuple):
    """The first axis is the outage. Nodes may repeat, and their changes then add up."""

    nodes: Ints
    admittance: Phasors  # added between the nodes
    injection: Phasors  # added at the nodes
    hold: Floats  # nodes x 2: 1 where an angle or magnitude is now held, -1 where it is released
    scale: Floats  # on the node's voltage, which gives a new slack its set point
    branches: Ints  # -1 for none
    left: Phasors  # the admittance that those branches still have
    dead: list[Ints]  # the nodes that lose their supply

    @staticmethod
    def of_branches(circuit: Circuit, branches: Ints, remaining: Floats) -> "NodeChanges":
        """One branch each, and none of them a bridge that goes out whole."""
        whole, shape = circuit.admittance[branches], (len(branches), 2)
        left = whole * remaining[:, None, None]
        return NodeChanges(
            circuit.ends[branches], left - whole, np.zeros(shape, dtype=complex), np.zeros((*shape, 2)),
            np.ones(shape), branches[:, None], left[:, None], [ints()] * len(branches),
        )  # fmt: skip

    @staticmethod
    def joined(parts: Sequence["NodeChanges"]) -> "NodeChanges":
        """Side by side. The shorter ones repeat a node, with no change."""
        count, size = len(parts), max(part.nodes.shape[1] for part in parts)
        most = max(part.branches.shape[1] for part in parts)
        nodes = np.repeat(ints([part.nodes[0, :1] for part in parts]), size, axis=1)
        whole = NodeChanges(
            nodes, np.zeros((count, size, size), dtype=complex), np.zeros((count, size), dtype=complex),
            np.zeros((count, size, 2)), np.ones((count, size)), np.full((count, most), -1),
            np.zeros((count, most, 2, 2), dtype=complex), [part.dead[0] for part in parts],
        )  # fmt: skip
        for number, part in enumerate(parts):
            own, out = (number, slice(part.nodes.shape[1])), (number, slice(part.branches.shape[1]))
            whole.nodes[own], whole.injection[own], whole.hold[own] = part.nodes[0], part.injection[0], part.hold[0]
            whole.admittance[*own, own[1]], whole.scale[own] = part.admittance[0], part.scale[0]
            whole.branches[out], whole.left[out] = part.branches[0], part.left[0]
        return whole

    def drawn(self, circuit: Circuit) -> Phasors:
        """The power that each added admittance draws at the intact voltages."""
        voltage = circuit.voltage[self.nodes]
        return voltage[:, :, None] * (self.admittance * voltage[:, None, :]).conj()

    def jacobian(self, equations: Equations) -> Floats:
        """What is added to it, with two rows and columns for each node."""
        (count, size), between = self.nodes.shape, self.drawn(equations.circuit)
        own = between.sum(axis=2)[:, :, None] * np.eye(size)
        by_step = np.stack([1j * (own - between), own + between], axis=3)
        added = np.stack([by_step.real, by_step.imag], axis=2).reshape(count, 2 * size, 2 * size)
        return added + (self.hold * equations.spring[self.nodes, None]).reshape(count, 2 * size, 1) * np.eye(2 * size)


def changes_of(equations: Equations, grid: Grid, outage: Outage, open_ends: OpenEnds) -> NodeChanges:
    """For any one outage that opens no ideal switch and takes out no slack."""
    circuit, units = equations.circuit, equations.circuit.units
    lost = [unit for unit in outage.units if units.node[unit] >= 0]
    branches = ints([*outage.branches, *(units.branch[unit] for unit in lost if units.branch[unit] >= 0)])
    whole, ends = circuit.admittance[branches], circuit.ends[branches]
    left = np.zeros_like(whole)
    for place, branch in enumerate(branches.tolist()):
        if branch in open_ends:
            left[place] = _opened(whole[place], *open_ends[branch]) * outage.remaining.get(branch, 1.0)
        else:
            left[place] = whole[place] * outage.remaining.get(branch, 0.0)
    parted = branches[(whole[:, 0, 1] != 0) & (left[:, 0, 1] == 0)]
    may_split = len(outage.buses) > 0 or len(parted) > 1 or (equations.tree.cut_off_root[parted] >= 0).any()
    dead, slacks = _islands(equations, grid, outage, parted) if may_split else (ints(), ints())

    touched = [*ends.ravel().tolist(), *units.node[lost].tolist(), *slacks.tolist()]
    place_of = {node: place for place, node in enumerate(dict.fromkeys(touched or [0]))}
    nodes, size = ints(list(place_of)), len(place_of)
    admittance, injection = np.zeros((size, size), dtype=complex), np.zeros(size, dtype=complex)
    held, scale = circuit.held[nodes], np.ones(size)
    places = ints([place_of[node] for node in touched[: ends.size]]).reshape(-1, 2)
    np.add.at(admittance, (places[:, :, None], places[:, None, :]), left - whole)
    for unit in lost:
        place = place_of[int(units.node[unit])]
        injection[place] -= units.power[unit]
        admittance[place, place] -= units.shunt[unit]
        if units.regulates[unit] and not held[place, ANGLE]:
            holding = np.flatnonzero(units.regulates & (units.node == nodes[place]))
            held[place, MAGNITUDE] = not set(holding.tolist()) <= set(lost)
    for node in slacks.tolist():
        held[place_of[node]], scale[place_of[node]] = True, circuit.set_point[node] / abs(circuit.voltage[node])
    if len(dead):
        # With its edge held and its mismatch ignored, a dead piece stays as it was and disturbs nothing.
        held[dead[np.minimum(np.searchsorted(dead, nodes), len(dead) - 1)] == nodes] = True
    hold = held.astype(np.float64) - circuit.held[nodes]
    return NodeChanges(
        nodes[None], admittance[None], injection[None], hold[None], scale[None], branches[None], left[None], [dead]
    )


def _opened(admittance: Phasors, at_start: bool, at_end: bool) -> Phasors:
    """A branch that is open at one end still draws its charging current at the other."""
    left, fed, loose = np.zeros_like(admittance), int(at_start), int(at_end)
    if at_start != at_end and admittance[loose, loose]:
        left[fed, fed] = admittance[fed, fed] - admittance[0, 1] * admittance[1, 0] / admittance[loose, loose]
    return left


def _islands(equations: Equations, grid: Grid, outage: Outage, parted: Ints) -> tuple[Ints, Ints]:
    """The nodes that lose their supply, in rising order, and those that become slacks."""
    circuit, tree = equations.circuit, equations.tree
    if grid.islands_get_own_slack:
        after = grid.after(outage)
        islands = find_islands(after)
        slacks, dead = circuit.bus_node[after.slacks.bus[islands.references]], circuit.bus_node[~islands.energised]
        return np.sort(dead[dead >= 0]), slacks[~circuit.held[slacks, ANGLE]]
    if len(parted) == 1 and tree.cut_off_root[parted[0]] >= 0:
        visit = tree.preorder[:-1]
        return np.flatnonzero(
            (visit >= tree.branch_preorder[parted[0]]) & (visit < tree.subtree_end[parted[0]])
        ), ints()
    joins = circuit.admittance[:, 0, 1] != 0
    joins[parted] = False
    piece = components(len(circuit), ints(circuit.ends[:, 0]), ints(circuit.ends[:, 1]), joins)
    supplied = np.zeros(len(circuit), dtype=bool)
    supplied[piece[circuit.held[:, ANGLE]]] = True
    return np.flatnonzero(~supplied[piece]), ints()
