"""What an outage changes in the power-flow equations r = S - V conj(Y V) of the intact grid.

An outage touches only a few nodes. There it adds dY to the admittances Y and dS to the scheduled injections S, and it
may fix or release an angle or a magnitude:

- A lost branch adds minus its own 2 x 2 admittance.
- A lost unit adds minus its power and minus its shunt. A PV node that loses its last regulating unit becomes PQ.
- An island that gets a slack of its own has the angle and magnitude of that node fixed.
- An island without a slack is dead. Its touched nodes are fixed, and `solver` ignores the mismatch of all its nodes.

`batches` builds these changes, and `solver` solves the changed equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.grid import Grid, Outage
from ..network.topology import components, find_islands
from .circuit import ANGLE, MAGNITUDE, Circuit, OpenEnds, Phasors
from .equations import Equations


class NodeChanges(NamedTuple):
    """The changes of a batch of outages, each on n touched nodes and b branches.

    A node may stand more than once in an outage, and its changes then add up.
    """

    nodes: Ints  # outages x n: the touched nodes
    added_admittance: Phasors  # outages x n x n: dY between them
    added_injection: Phasors  # outages x n: dS, in MVA
    # Outages x n x (ANGLE, MAGNITUDE): 1 where that becomes fixed, -1 where it is released, else 0.
    fixed_change: Floats
    voltage_scale: Floats  # outages x n: a factor on the intact voltage, which gives a new slack its set point
    branches: Ints  # outages x b: the branches that change; -1 for none
    remaining_admittance: Phasors  # outages x b x 2 x 2: what those branches still have
    dead_nodes: list[Ints]  # per outage: all nodes that lose their supply

    @staticmethod
    def of_branches(circuit: Circuit, branches: Ints, remaining_share: Floats) -> "NodeChanges":
        """Return the changes for one outage per branch. None of these outages may cause islanding.

        `remaining_share` is the share of each branch that stays: 0, unless it loses one of its parallel circuits.
        """
        n_outages = len(branches)
        intact = circuit.admittance[branches]
        remaining = intact * remaining_share[:, None, None]
        return NodeChanges(
            nodes=circuit.ends[branches],
            added_admittance=remaining - intact,
            added_injection=np.zeros((n_outages, 2), dtype=complex),
            fixed_change=np.zeros((n_outages, 2, 2)),
            voltage_scale=np.ones((n_outages, 2)),
            branches=branches[:, None],
            remaining_admittance=remaining[:, None],
            dead_nodes=[ints()] * n_outages,
        )

    @staticmethod
    def stacked(outages: Sequence["NodeChanges"]) -> "NodeChanges":
        """Make one batch of batches of one outage each. Those with fewer nodes repeat their first, with no change."""
        n_outages = len(outages)
        max_nodes = max(outage.nodes.shape[1] for outage in outages)
        max_branches = max(outage.branches.shape[1] for outage in outages)
        batch = NodeChanges(
            nodes=np.repeat(ints([outage.nodes[0, :1] for outage in outages]), max_nodes, axis=1),
            added_admittance=np.zeros((n_outages, max_nodes, max_nodes), dtype=complex),
            added_injection=np.zeros((n_outages, max_nodes), dtype=complex),
            fixed_change=np.zeros((n_outages, max_nodes, 2)),
            voltage_scale=np.ones((n_outages, max_nodes)),
            branches=np.full((n_outages, max_branches), -1),
            remaining_admittance=np.zeros((n_outages, max_branches, 2, 2), dtype=complex),
            dead_nodes=[outage.dead_nodes[0] for outage in outages],
        )
        for lane, outage in enumerate(outages):
            n_nodes = outage.nodes.shape[1]
            n_branches = outage.branches.shape[1]
            batch.nodes[lane, :n_nodes] = outage.nodes[0]
            batch.added_admittance[lane, :n_nodes, :n_nodes] = outage.added_admittance[0]
            batch.added_injection[lane, :n_nodes] = outage.added_injection[0]
            batch.fixed_change[lane, :n_nodes] = outage.fixed_change[0]
            batch.voltage_scale[lane, :n_nodes] = outage.voltage_scale[0]
            batch.branches[lane, :n_branches] = outage.branches[0]
            batch.remaining_admittance[lane, :n_branches] = outage.remaining_admittance[0]
        return batch

    def added_power(self, circuit: Circuit) -> Phasors:
        """Return s(i, k) = V(i) conj(dY(i, k) V(k)) at the intact voltages, as outages x n x n, in MVA.

        Its sum over k is the power that the added admittances draw from node i.
        """
        voltage = circuit.voltage[self.nodes]
        return voltage[:, :, None] * (self.added_admittance * voltage[:, None, :]).conj()

    def added_jacobian(self, equations: Equations) -> Floats:
        """Return what each outage adds to the intact Jacobian, as outages x 2n x 2n.

        Each touched node has the rows (P, Q) and the columns (angle, relative magnitude). With s from `added_power`,
        and its row sums on the diagonal of t, the derivatives of P + jQ are j (t - s) by angle and t + s by magnitude.
        The diagonal penalty is added where a voltage becomes fixed, and subtracted where it is released.
        """
        n_outages, n_nodes = self.nodes.shape
        size = 2 * n_nodes
        s = self.added_power(equations.circuit)
        t = s.sum(axis=2)[:, :, None] * np.eye(n_nodes)
        derivatives = np.stack([1j * (t - s), t + s], axis=3)
        from_admittances = np.stack([derivatives.real, derivatives.imag], axis=2).reshape(n_outages, size, size)
        added_penalty = self.fixed_change * equations.penalty[self.nodes, None]
        return from_admittances + added_penalty.reshape(n_outages, size, 1) * np.eye(size)


def changes_of(equations: Equations, grid: Grid, outage: Outage, open_ends: OpenEnds) -> NodeChanges:
    """Return the changes of one outage, as a batch of one.

    The outage may be any that splits no bus, opens no ideal switch and takes out no slack. `open_ends` has those of
    its branches that are only opened.
    """
    circuit = equations.circuit
    units = circuit.units
    lost_units = [unit for unit in outage.units if units.node[unit] >= 0]
    branches = ints(
        [*outage.branches, *(units.internal_branch[unit] for unit in lost_units if units.internal_branch[unit] >= 0)]
    )
    ends = circuit.ends[branches]
    intact = circuit.admittance[branches]
    remaining = _remaining_admittances(intact, branches, outage, open_ends)
    disconnected = branches[(intact[:, 0, 1] != 0) & (remaining[:, 0, 1] == 0)]  # they no longer join their ends
    dead_nodes, new_slacks = _dead_nodes_and_new_slacks(equations, grid, outage, disconnected)

    # Number the touched nodes. An outage that changes nothing still needs one, and takes node 0.
    end_nodes = ends.ravel().tolist()
    touched = [*end_nodes, *units.node[lost_units].tolist(), *new_slacks.tolist()] or [0]
    position_of = {node: position for position, node in enumerate(dict.fromkeys(touched))}
    nodes = ints(list(position_of))
    added_admittance = np.zeros((len(nodes), len(nodes)), dtype=complex)
    added_injection = np.zeros(len(nodes), dtype=complex)
    is_fixed = circuit.is_fixed[nodes]
    voltage_scale = np.ones(len(nodes))

    end_positions = ints([position_of[node] for node in end_nodes]).reshape(-1, 2)
    np.add.at(added_admittance, (end_positions[:, :, None], end_positions[:, None, :]), remaining - intact)
    for unit in lost_units:
        position = position_of[int(units.node[unit])]
        added_injection[position] -= units.power[unit]
        added_admittance[position, position] -= units.shunt[unit]
        if units.regulates_voltage[unit] and not is_fixed[position, ANGLE]:
            # A PV node stays one as long as any of its regulating units is left.
            regulating_units = np.flatnonzero(units.regulates_voltage & (units.node == nodes[position]))
            is_fixed[position, MAGNITUDE] = not set(regulating_units.tolist()) <= set(lost_units)
    for node in new_slacks.tolist():
        is_fixed[position_of[node]] = True
        voltage_scale[position_of[node]] = circuit.vm_set_pu[node] / abs(circuit.voltage[node])
    if len(dead_nodes):
        # With its touched nodes fixed and its mismatch ignored, a dead island stays as it was and disturbs nothing.
        nearest_dead = dead_nodes[np.minimum(np.searchsorted(dead_nodes, nodes), len(dead_nodes) - 1)]
        is_fixed[nearest_dead == nodes] = True
    fixed_change = is_fixed.astype(np.float64) - circuit.is_fixed[nodes]
    return NodeChanges(
        nodes=nodes[None],
        added_admittance=added_admittance[None],
        added_injection=added_injection[None],
        fixed_change=fixed_change[None],
        voltage_scale=voltage_scale[None],
        branches=branches[None],
        remaining_admittance=remaining[None],
        dead_nodes=[dead_nodes],
    )


def _remaining_admittances(intact: Phasors, branches: Ints, outage: Outage, open_ends: OpenEnds) -> Phasors:
    """Return what the outage leaves of the `intact` admittances of its `branches`, as branches x 2 x 2."""
    remaining = np.zeros_like(intact)
    for position, branch in enumerate(branches.tolist()):
        if branch in open_ends:
            opened = _admittance_when_opened(intact[position], *open_ends[branch])
            remaining[position] = opened * outage.remaining.get(branch, 1.0)
        else:
            remaining[position] = intact[position] * outage.remaining.get(branch, 0.0)
    return remaining


def _admittance_when_opened(admittance: Phasors, open_at_from: bool, open_at_to: bool) -> Phasors:
    """Return the 2 x 2 admittance of a branch that is open at one end or at both.

    If it is open at one end only, it still draws its charging current at the other. Kron reduction of the open end,
    which carries no current, gives the shunt that it then is.
    """
    opened = np.zeros_like(admittance)
    if open_at_from != open_at_to:
        open_end = 0 if open_at_from else 1
        closed_end = 1 - open_end
        if admittance[open_end, open_end]:
            through_open_end = admittance[0, 1] * admittance[1, 0] / admittance[open_end, open_end]
            opened[closed_end, closed_end] = admittance[closed_end, closed_end] - through_open_end
    return opened


def _dead_nodes_and_new_slacks(
    equations: Equations, grid: Grid, outage: Outage, disconnected: Ints
) -> tuple[Ints, Ints]:
    """Return the nodes that lose their supply, in rising order, and the nodes that become the slack of an island.

    `disconnected` are the branches that no longer join their two ends.
    """
    circuit = equations.circuit
    tree = equations.tree
    may_cause_islanding = len(outage.buses) > 0 or len(disconnected) > 1 or (tree.cut_off_root[disconnected] >= 0).any()
    if not may_cause_islanding:
        return ints(), ints()

    if grid.islands_get_own_slack:
        outaged_grid = grid.after(outage)
        islands = find_islands(outaged_grid)
        slack_nodes = circuit.bus_node[outaged_grid.slacks.bus[islands.references]]
        dead_nodes = circuit.bus_node[~islands.energised]
        return np.sort(dead_nodes[dead_nodes >= 0]), slack_nodes[~circuit.is_fixed[slack_nodes, ANGLE]]

    if len(disconnected) == 1 and tree.cut_off_root[disconnected[0]] >= 0:
        # A bridge cuts off its subtree, which is one range of the depth-first order.
        bridge = disconnected[0]
        preorder = tree.preorder[:-1]  # without the root, which is no node of the circuit
        in_subtree = (preorder >= tree.branch_preorder[bridge]) & (preorder < tree.subtree_end[bridge])
        return np.flatnonzero(in_subtree), ints()

    joins_its_ends = circuit.admittance[:, 0, 1] != 0
    joins_its_ends[disconnected] = False
    island = components(len(circuit), ints(circuit.ends[:, 0]), ints(circuit.ends[:, 1]), joins_its_ends)
    has_slack = np.zeros(len(circuit), dtype=bool)
    has_slack[island[circuit.is_fixed[:, ANGLE]]] = True
    return np.flatnonzero(~has_slack[island]), ints()
