"""Solves the AC power flow for a batch of up to 16 outages, round by round where reactive limits are enforced.

Each outage goes through the host's rounds (see `equations`) on its own: it starts with no node at a limit, and each
round adds those that it has driven beyond one. Its round is solved by `chord`, on the factors of the intact grid's
round with the same number, or of the last. The few nodes that are at another limit than there count as touched by the
outage. It starts from the solution of its previous round, moved as the intact voltages move between the two.

`batches` owns one `Solver` per thread.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..machine.simd import LANES, aligned
from . import compensation_kernels as kernels
from .changes import NodeChanges, RoundChanges
from .chord import MAX_TOUCHED_NODES, ChordIteration, lane_bits
from .circuit import Flows
from .intact import IntactGrid, NodeSelection
from .units import MAGNITUDE, LimitStates, Phasors, limits_reached

_NO_SHARES = np.zeros((0, LANES))


class Solver:
    """One thread's workspace for solving batches of outages.

    Attributes
    ----------
    changes
        The batch that was last solved. Outage i is in lane i.
    voltage
        Its voltages in pu, as (2 x nodes) x LANES, with a row for the real and one for the imaginary part of each node.
        They are zero at dead nodes, and in the lane of an outage that was not solved.
    at_limit
        The nodes `intact.limited` x outages: at which reactive limit each has ended. A spare last row holds zeros.
    """

    def __init__(self, intact: IntactGrid) -> None:
        self.intact = intact
        self._chord = ChordIteration(intact)
        self.voltage = self._chord.voltage
        self._voltage_by_node = self.voltage.reshape(-1, 2, LANES)  # a view: nodes x (real, imaginary) x lanes
        self._net_mvar_range = intact.circuit.schedule.net_mvar_range()[intact.limited.nodes]

    def solve(self, changes: NodeChanges) -> Bools:
        """Solve the outages into `voltage`, and return for each whether a solution was found."""
        self.changes = changes
        n_outages = len(changes.nodes)
        self.at_limit: LimitStates = np.zeros((len(self.intact.limited) + 1, n_outages), dtype=np.int8)
        shared_mw = _NO_SHARES
        if any(mw is not None for mw in changes.shared_mw):
            shared_mw = np.zeros((len(self.intact.circuit), LANES))
            for lane, mw in enumerate(changes.shared_mw):
                shared_mw[:, lane] = 0.0 if mw is None else mw

        solved = np.zeros(n_outages, dtype=bool)
        is_active = np.ones(n_outages, dtype=bool)  # the outage needs another round
        n_rounds = 0
        with np.errstate(all="ignore"):
            while is_active.any():
                round_number = min(n_rounds, len(self.intact.rounds) - 1)
                if round_number == n_rounds:
                    self._move_to_round(round_number, is_active)
                round_changes = self._round_changes(round_number, is_active)
                converged = self._chord.run(round_number, round_changes, is_active, changes.dead_nodes, shared_mw)
                is_active = self._apply_limits(converged)
                solved |= converged & ~is_active
                n_rounds += 1

        for lane, dead_nodes in enumerate(changes.dead_nodes):
            if not solved[lane]:
                self._voltage_by_node[:, :, lane] = 0.0
            elif len(dead_nodes):
                self._voltage_by_node[dead_nodes, :, lane] = 0.0
        return solved

    def _move_to_round(self, round_number: int, is_active: Bools) -> None:
        """Start from the intact grid's first round, or move the active outages as it moves on to this round."""
        rounds = self.intact.rounds
        reference = self.intact.equations.shared_references
        current = rounds[round_number]
        if round_number == 0:
            kernels.start_from(current.voltage, self.voltage)
            self._chord.slack_level[:] = current.slack_level[reference].sum()
        else:
            previous = rounds[round_number - 1]
            kernels.multiply_voltages(current.voltage / previous.voltage, lane_bits(is_active), self.voltage)
            self._chord.slack_level[: len(is_active)] += (current.slack_level - previous.slack_level)[reference].sum()

    def _round_changes(self, round_number: int, is_active: Bools) -> RoundChanges:
        """Return how each outage differs from the intact grid's round, and put its held voltages at their set points.

        An outage that differs at too many nodes is cleared in `is_active`.
        """
        intact = self.intact
        intact_round = intact.rounds[round_number]
        changes = self.changes
        references = intact.equations.shared_references
        more_nodes = np.tile(references, (len(is_active), 1))
        if len(intact.limited):
            more_nodes = np.hstack([self._nodes_at_other_limits(intact_round.at_limit, is_active), more_nodes])
        if more_nodes.size:
            changes = changes.with_more_nodes(more_nodes, intact.circuit.schedule)

        lanes = np.arange(len(is_active))[:, None]
        at_limit = self.at_limit[intact.limited.position[changes.nodes], lanes]
        round_changes = changes.in_round(intact, intact_round, at_limit)

        vm_set_pu = changes.schedule.vm_set_pu
        is_held = round_changes.is_fixed[:, :, MAGNITUDE] & ~np.isnan(vm_set_pu) & is_active[:, None]
        lanes, positions = np.nonzero(is_held)
        nodes = changes.nodes[lanes, positions]
        parts = self._voltage_by_node[nodes, :, lanes]
        self._voltage_by_node[nodes, :, lanes] = parts * (vm_set_pu[is_held] / np.hypot(*parts.T))[:, None]
        return round_changes

    def _nodes_at_other_limits(self, intact_at_limit: LimitStates, is_active: Bools) -> Ints:
        """Return the nodes, as outages x m, that are not at the same limit as in the intact grid, nor dead.

        An outage with fewer of them repeats its first touched node. One with too many is cleared in `is_active`.
        """
        limited = self.intact.limited
        touched = self.changes.nodes
        differs = (self.at_limit != np.append(intact_at_limit[limited.nodes], np.int8(0))[:, None]) & is_active
        differs[limited.position[touched], np.arange(len(touched))[:, None]] = False
        self._clear_dead_nodes(differs)
        counts = np.count_nonzero(differs, axis=0)
        is_active &= touched.shape[1] + counts <= MAX_TOUCHED_NODES
        counts *= is_active

        nodes = np.repeat(touched[:, :1], counts.max(), axis=1)
        _, positions = np.nonzero(differs.T & is_active[:, None])
        nodes[np.arange(counts.max()) < counts[:, None]] = limited.nodes[positions]
        return nodes

    def _apply_limits(self, converged: Bools) -> Bools:
        """Put the PV nodes of the converged outages that are beyond a limit at it, and return which outages had any."""
        limited = self.intact.limited
        if not len(limited):
            return np.zeros_like(converged)
        net_mvar = self.injections(limited)[:, 1]
        reached = np.zeros_like(self.at_limit)
        reached[:-1] = limits_reached(net_mvar, self._net_mvar_range[:, :1], self._net_mvar_range[:, 1:])

        # An outage may have changed the range of the nodes that it touches.
        touched = limited.position[self.changes.nodes], np.arange(len(converged))[:, None]
        lowest, highest = self.changes.schedule.net_mvar_range().transpose(2, 0, 1)
        reached[touched] = limits_reached(net_mvar[touched], lowest, highest)
        reached[-1] = 0
        self._clear_dead_nodes(reached)
        reached *= (self.at_limit == 0) & converged
        self.at_limit += reached
        return np.asarray(reached.any(axis=0))

    def _clear_dead_nodes(self, by_limited_node: Bools | LimitStates) -> None:
        """Set an array that is laid out like `at_limit` to zero wherever the node has no supply."""
        for lane, dead_nodes in enumerate(self.changes.dead_nodes):
            if len(dead_nodes):
                by_limited_node[self.intact.limited.position[dead_nodes], lane] = 0

    def injections(self, selection: NodeSelection) -> Floats:
        """Return the net injection V conj(Y V) after the outages, as the selected nodes x (MW, Mvar) x outages."""
        changes = self.changes
        n_outages = len(changes.nodes)
        rows = aligned(2 * len(selection))
        kernels.write_injections(self._chord.equations[0], self.voltage, selection.nodes, rows)
        injection = rows.reshape(-1, 2, LANES)[:, :, :n_outages]

        # That was with the intact admittances. Add V conj(dY V) where an outage touches one of the nodes.
        lanes, positions = np.nonzero(selection.position[changes.nodes] >= 0)
        if len(lanes):
            parts = self._voltage_by_node[changes.nodes, :, np.arange(n_outages)[:, None]]
            touched_voltage = parts[..., 0] + 1j * parts[..., 1]  # outages x touched nodes
            added_current = (changes.added_admittance * touched_voltage[:, None, :]).sum(axis=2)
            added_mva = (touched_voltage * added_current.conj())[lanes, positions]
            selected = selection.position[changes.nodes[lanes, positions]]
            np.add.at(injection.transpose(0, 2, 1), (selected, lanes), added_mva.view(np.float64).reshape(-1, 2))
        return injection

    def complex_voltages(self, nodes: Ints | slice) -> Phasors:
        """Return the solved voltages at `nodes`, with a last axis for the outages."""
        parts = self._voltage_by_node[nodes][..., : len(self.changes.nodes)]
        return parts[..., 0, :] + 1j * parts[..., 1, :]

    def vm_pu(self, nodes: Ints, lanes: Ints) -> Floats:
        """Return the solved magnitude for each pair of a node and a lane."""
        return np.asarray(np.hypot(*self._voltage_by_node[nodes, :, lanes].T))

    def flows(self, branches: Ints) -> Flows:
        """Return the flows after the outages, as branches x outages x 2 ends. Outaged branches are allowed for."""
        circuit = self.intact.circuit
        changes = self.changes
        admittance = np.repeat(circuit.admittance[branches, None], len(changes.nodes), axis=1)
        rows, lanes, positions = np.nonzero(branches[:, None, None] == changes.branches)
        admittance[rows, lanes] = changes.remaining_admittance[lanes, positions]
        end_voltage = self.complex_voltages(circuit.ends[branches]).transpose(0, 2, 1)
        return Flows.from_voltages(admittance, end_voltage)
