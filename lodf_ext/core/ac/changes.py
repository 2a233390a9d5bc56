"""What an outage changes in the power-flow equations r = S(|V|) + w k - V conj(Y V) of the intact grid.

An outage touches only a few nodes. There it adds dY to the admittances Y, and gives the node another schedule:

- A lost branch adds minus its own 2 x 2 admittance.
- A lost unit no longer counts in the schedule of its node. A PV node that loses its last regulating unit becomes PQ.
- An island that gets a slack of its own has the angle and magnitude of that node fixed.
- An island without a slack is dead. Its touched nodes are fixed, and `solver` ignores the mismatch of all its nodes.

`batches` builds these changes, and `solver` solves the changed equations.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..network.grid import Grid, Outage
from ..network.topology import find_islands, slack_units
from .circuit import Circuit, OpenEnds
from .intact import IntactGrid
from .units import ANGLE, NodeSchedule, Phasors, Units, injection_slope_at


class NodeChanges(NamedTuple):
    """The changes of a batch of outages, each on n touched nodes and b branches.

    A node may stand more than once in an outage. Its admittances then add up, and its schedule is the same each time.
    """

    nodes: Ints  # outages x n: the touched nodes
    added_admittance: Phasors  # outages x n x n: dY between them
    schedule: NodeSchedule  # outages x n: theirs after the outage, without `shared_mw`
    terms_by_limit: Phasors  # outages x n x 3 x 3: that of this schedule, which is costly to work out
    branches: Ints  # outages x b: the branches that change; -1 for none
    remaining_admittance: Phasors  # outages x b x 2 x 2: what those branches still have
    # Per outage:
    dead_nodes: list[Ints]  # all nodes that lose their supply
    new_slacks: list[Ints]  # the units that become the slack of an island
    shared_mw: list[Floats | None]  # per node: what its units add to make up for lost power

    @staticmethod
    def of_branches(intact: IntactGrid, branches: Ints, remaining_share: Floats) -> "NodeChanges":
        """Return the changes for one outage per branch. None of these outages may cause islanding.

        `remaining_share` is the share of each branch that stays: 0, unless it loses one of its parallel circuits.
        """
        n_outages = len(branches)
        circuit = intact.circuit
        nodes = circuit.ends[branches]
        admittance = circuit.admittance[branches]
        remaining = admittance * remaining_share[:, None, None]
        return NodeChanges(
            nodes=nodes,
            added_admittance=remaining - admittance,
            schedule=circuit.schedule.take(nodes),
            terms_by_limit=intact.terms_by_limit[nodes],
            branches=branches[:, None],
            remaining_admittance=remaining[:, None],
            dead_nodes=[ints()] * n_outages,
            new_slacks=[ints()] * n_outages,
            shared_mw=[None] * n_outages,
        )

    @staticmethod
    def stacked(outages: Sequence["NodeChanges"]) -> "NodeChanges":
        """Make one batch of batches of one outage each. Those with fewer nodes repeat their first."""
        n_outages = len(outages)
        node_counts = ints([outage.nodes.shape[1] for outage in outages])
        max_nodes = node_counts.max()
        max_branches = max(outage.branches.shape[1] for outage in outages)
        # Positions in the nodes of all outages, one outage after the other.
        columns = np.arange(max_nodes)
        positions = (np.cumsum(node_counts) - node_counts)[:, None] + columns * (columns < node_counts[:, None])
        schedules = zip(*(outage.schedule for outage in outages), strict=True)
        batch = NodeChanges(
            nodes=np.hstack([outage.nodes for outage in outages])[0, positions],
            added_admittance=np.zeros((n_outages, max_nodes, max_nodes), dtype=complex),
            schedule=NodeSchedule._make(np.hstack(field)[0, positions] for field in schedules),
            terms_by_limit=np.hstack([outage.terms_by_limit for outage in outages])[0, positions],
            branches=np.full((n_outages, max_branches), -1),
            remaining_admittance=np.zeros((n_outages, max_branches, 2, 2), dtype=complex),
            dead_nodes=[outage.dead_nodes[0] for outage in outages],
            new_slacks=[outage.new_slacks[0] for outage in outages],
            shared_mw=[outage.shared_mw[0] for outage in outages],
        )
        for lane, outage in enumerate(outages):
            n_nodes = outage.nodes.shape[1]
            n_branches = outage.branches.shape[1]
            batch.added_admittance[lane, :n_nodes, :n_nodes] = outage.added_admittance[0]
            batch.branches[lane, :n_branches] = outage.branches[0]
            batch.remaining_admittance[lane, :n_branches] = outage.remaining_admittance[0]
        return batch

    def is_first(self) -> Bools:
        """Return as outages x n whether that is the first place in which the outage lists its node."""
        nodes = self.nodes
        return np.asarray((nodes[:, :, None] == nodes[:, None, :]).argmax(axis=2) == np.arange(nodes.shape[1]))

    def added_power(self, voltage: Phasors) -> Phasors:
        """Return s(i, k) = V(i) conj(dY(i, k) V(k)) in MVA, as ... x outages x n x n, for voltages as ... x nodes.

        Its sum over k is the power that the added admittances draw from node i.
        """
        touched_voltage = voltage[..., self.nodes]
        return touched_voltage[..., :, None] * (self.added_admittance * touched_voltage[..., None, :]).conj()

    def added_jacobian(self, intact: IntactGrid) -> Floats:
        """Return what each outage adds to the intact Jacobian, as rounds x outages x 2n x 2n, without the penalties.

        Each touched node has the rows (P, Q) and the columns (angle, relative magnitude). With s from `added_power`,
        and its row sums on the diagonal of t, the derivatives of P + jQ are j (t - s) by angle and t + s by magnitude.
        The slope of what is added to the scheduled injection is subtracted from the latter.
        """
        voltage = intact.arrays.rounds.voltage
        n_outages, n_nodes = self.nodes.shape
        s = self.added_power(voltage)
        t = s.sum(axis=-1)[..., None] * np.eye(n_nodes)
        by_magnitude = t + s
        if intact.has_zip_loads:
            no_limit = np.zeros(self.nodes.shape, dtype=np.int8)
            added_terms = self.schedule.injection_terms(no_limit) - intact.rounds[0].injection_terms[self.nodes]
            slope = injection_slope_at(added_terms, np.abs(voltage[:, self.nodes])) * self.is_first()
            by_magnitude -= slope[..., None] * np.eye(n_nodes)
        derivatives = np.stack([1j * (t - s), by_magnitude], axis=-1)
        blocks = np.stack([derivatives.real, derivatives.imag], axis=-3)
        return np.ascontiguousarray(blocks.reshape(len(voltage), n_outages, 2 * n_nodes, 2 * n_nodes))


def changes_of(
    intact: IntactGrid, grid: Grid, outage: Outage, open_ends: OpenEnds, added_mw: Floats | None
) -> NodeChanges | None:
    """Return the changes of one outage as a batch of one, or None if the compensation method does not suit it.

    The outage may be any that splits no bus and opens no ideal switch. `open_ends` has those of its branches that are
    only opened, and `added_mw` each unit's share of the lost power.
    """
    circuit = intact.circuit
    units = circuit.units
    lost_units = ints([unit for unit in outage.units if units.node[unit] >= 0])
    if units.is_slack[lost_units].any():
        return None
    if intact.is_zip_load_beside_slack[lost_units].any():
        return None  # `output_check` would take the wrong MW for what the unit had drawn
    if added_mw is not None and intact.is_at_zip_load[np.flatnonzero(added_mw)].any():
        return None  # a share may then depend on the voltage
    if shifts_a_capability_curve(units, added_mw):
        return None

    branches, remaining = remaining_admittances(circuit, outage, open_ends)
    admittance = circuit.admittance[branches]
    disconnected = branches[(admittance[:, 0, 1] != 0) & (remaining[:, 0, 1] == 0)]  # they no longer join their ends
    dead_nodes, new_slacks = _dead_nodes_and_new_slacks(intact, grid, outage, disconnected)

    # Number the touched nodes. An outage that changes nothing still needs one, and takes node 0.
    end_nodes = circuit.ends[branches].ravel().tolist()
    touched = [*end_nodes, *units.node[lost_units].tolist(), *units.node[new_slacks].tolist()] or [0]
    position_of = {node: position for position, node in enumerate(dict.fromkeys(touched))}
    nodes = ints(list(position_of))
    added_admittance = np.zeros((len(nodes), len(nodes)), dtype=complex)
    end_positions = ints([position_of[node] for node in end_nodes]).reshape(-1, 2)
    np.add.at(added_admittance, (end_positions[:, :, None], end_positions[:, None, :]), remaining - admittance)

    schedule = circuit.schedule.take(nodes)
    terms_by_limit = intact.terms_by_limit[nodes]
    if len(lost_units) or len(new_slacks):
        intact_shunt = schedule.shunt
        schedule = _schedule_at(nodes, units.without(lost_units).with_new_slacks(new_slacks), len(circuit))
        added_admittance += np.diag(schedule.shunt - intact_shunt)
        terms_by_limit = schedule.terms_by_limit()
    if len(dead_nodes):
        # With its touched nodes fixed and its mismatch ignored, a dead island stays as it was and disturbs nothing.
        schedule.cut_off(dead_nodes[np.minimum(np.searchsorted(dead_nodes, nodes), len(dead_nodes) - 1)] == nodes)
    if intact.distributes_slack and not _keeps_distributed_slack(intact, lost_units, dead_nodes, new_slacks):
        return None

    shared_mw = None
    if added_mw is not None:
        sharing = np.flatnonzero(added_mw)
        shared_mw = np.bincount(units.node[sharing], added_mw[sharing], len(circuit)).astype(np.float64)
    return NodeChanges(
        nodes=nodes[None],
        added_admittance=added_admittance[None],
        schedule=NodeSchedule._make(field[None] for field in schedule),
        terms_by_limit=terms_by_limit[None],
        branches=branches[None],
        remaining_admittance=remaining[None],
        dead_nodes=[dead_nodes],
        new_slacks=[new_slacks],
        shared_mw=[shared_mw],
    )


def shifts_a_capability_curve(units: Units, added_mw: Floats | None) -> bool:
    """Return whether a share of lost power changes its unit's reactive limits, which only the host works out."""
    return added_mw is not None and bool(
        (units.range_follows_mw & units.enforces_range)[np.flatnonzero(added_mw)].any()
    )


def _schedule_at(nodes: Ints, units: Units, n_nodes: int) -> NodeSchedule:
    """Return the schedule of only these nodes, in their order, out of `n_nodes`."""
    position = np.full(n_nodes + 1, -1)  # the extra last entry serves the node number -1
    position[nodes] = np.arange(len(nodes))
    return NodeSchedule.of(units._replace(node=position[units.node]), len(nodes))


def _keeps_distributed_slack(intact: IntactGrid, lost_units: Ints, dead_nodes: Ints, new_slacks: Ints) -> bool:
    """Return whether the outage leaves the one island with a distributed slack, with its slacks and some weight."""
    units = intact.circuit.units
    survives = np.ones(len(intact.circuit) + 1, dtype=bool)  # per node; the extra last entry serves the number -1
    survives[dead_nodes] = False
    in_island = survives & np.append(intact.is_in_shared_island, False)
    is_running = in_island[units.node]
    is_running[lost_units] = False
    keeps_slacks = survives[units.node[units.is_slack]].all()
    return bool(
        keeps_slacks and not len(new_slacks) and in_island.sum() > 1 and units.slack_weight[is_running].sum() > 0
    )


def remaining_admittances(circuit: Circuit, outage: Outage, open_ends: OpenEnds) -> tuple[Ints, Phasors]:
    """Return the branches that the outage changes, also those inside its units, and what it leaves of each one's Y."""
    internal_branches = circuit.units.internal_branch[list(outage.units)]
    branches = ints([*outage.branches, *internal_branches[internal_branches >= 0]])
    intact = circuit.admittance[branches]
    remaining = np.zeros_like(intact)
    for position, branch in enumerate(branches.tolist()):
        if branch in open_ends:
            opened = _admittance_when_opened(intact[position], *open_ends[branch])
            remaining[position] = opened * outage.remaining.get(branch, 1.0)
        else:
            remaining[position] = intact[position] * outage.remaining.get(branch, 0.0)
    return branches, remaining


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


def _dead_nodes_and_new_slacks(intact: IntactGrid, grid: Grid, outage: Outage, disconnected: Ints) -> tuple[Ints, Ints]:
    """Return the nodes that lose their supply, in rising order, and the units that become the slack of an island.

    `disconnected` are the branches that no longer join their two ends.
    """
    circuit = intact.circuit
    tree = intact.tree
    may_cause_islanding = len(outage.buses) > 0 or len(disconnected) > 1 or (tree.cut_off_root[disconnected] >= 0).any()
    if not may_cause_islanding:
        return ints(), ints()

    if grid.islands_get_own_slack:
        outaged_grid = grid.after(outage)
        islands = find_islands(outaged_grid)
        slacks = slack_units(outaged_grid, islands)
        dead_nodes = circuit.bus_node[~islands.energised]
        return np.sort(dead_nodes[dead_nodes >= 0]), slacks[~circuit.units.is_slack[slacks]]

    if len(disconnected) == 1 and tree.cut_off_root[disconnected[0]] >= 0:
        # A bridge cuts off its subtree, which is one range of the depth-first order.
        bridge = disconnected[0]
        preorder = tree.preorder[:-1]  # without the root, which is no node of the circuit
        in_subtree = (preorder >= tree.branch_preorder[bridge]) & (preorder < tree.subtree_end[bridge])
        return np.flatnonzero(in_subtree), ints()

    island = circuit.islands(disconnected)
    has_slack = np.zeros(len(circuit), dtype=bool)
    has_slack[island[circuit.schedule.is_fixed[:, ANGLE]]] = True
    return np.flatnonzero(~has_slack[island]), ints()
