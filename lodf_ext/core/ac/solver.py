"""Solves the AC power flow for a batch of up to 16 outages, and gives access to the solutions.

The work is done by one call of `round_kernels.solve_batch`, so threads do not wait for each other. This module prepares
its arrays. `batches` owns one `Solver` per thread.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..machine.execution import raise_if_cancelled
from ..machine.simd import ALL_LANES, LANES, aligned
from .changes import NodeChanges
from .circuit import Flows
from .compensation_kernels import write_injections
from .intact import IntactGrid, NodeSelection
from .lane_data import BatchOutages, LaneState
from .round_kernels import solve_batch
from .units import Phasors

_NO_SHARES = np.zeros((0, LANES))


def lanes_in(masks: Ints | int, n_lanes: int) -> Bools:
    """Return for each of the first `n_lanes` whether it is in the mask, along a new last axis."""
    return np.asarray(np.right_shift.outer(masks, np.arange(n_lanes)) & 1 != 0)


class Solver:
    """One thread's workspace for solving batches of outages.

    Attributes
    ----------
    changes
        The batch that was last solved. Outage i is in lane i.
    voltage
        Its voltages in pu, as (2 x nodes) x LANES, with a row for the real and one for the imaginary part of each node.
        They are zero at dead nodes, and in the lane of an outage that was not solved.
    limit_lanes
        The nodes `intact.limited` x (lower, upper limit): the mask of the lanes in which it has ended at that limit.
    """

    def __init__(self, intact: IntactGrid) -> None:
        self.intact = intact
        self._state = LaneState.allocate(len(intact.circuit), len(intact.limited))
        self.voltage = self._state.voltage
        self.limit_lanes = self._state.limit_lanes
        self._voltage_by_node = self.voltage.reshape(-1, 2, LANES)  # a view: nodes x (real, imaginary) x lanes
        self._all_live = np.full(len(intact.circuit), ALL_LANES)

    def solve(self, changes: NodeChanges) -> Bools:
        """Solve the outages into `voltage`, and return for each whether a solution was found."""
        raise_if_cancelled()
        self.changes = changes
        solved = lanes_in(solve_batch(self.intact.arrays, self._state, self._batch_outages()), len(changes.nodes))
        for lane, dead_nodes in enumerate(changes.dead_nodes):
            if not solved[lane]:
                self._voltage_by_node[:, :, lane] = 0.0
            elif len(dead_nodes):
                self._voltage_by_node[dead_nodes, :, lane] = 0.0
        return solved

    def _batch_outages(self) -> BatchOutages:
        """Return the batch as the kernels take it."""
        intact = self.intact
        changes = self.changes
        schedule = changes.schedule
        live_lanes = self._all_live
        if any(len(nodes) for nodes in changes.dead_nodes):
            live_lanes = live_lanes.copy()
            for lane, nodes in enumerate(changes.dead_nodes):
                live_lanes[nodes] &= ~(1 << lane)
        shared_mw = _NO_SHARES
        if any(mw is not None for mw in changes.shared_mw):
            shared_mw = np.zeros((len(intact.circuit), LANES))
            for lane, mw in enumerate(changes.shared_mw):
                shared_mw[:, lane] = 0.0 if mw is None else mw

        is_first = changes.is_first()
        return BatchOutages(
            nodes=np.ascontiguousarray(changes.nodes),
            is_first=is_first,
            added_admittance=changes.added_admittance,
            added_jacobian=changes.added_jacobian(intact),
            added_weight=(schedule.slack_weight - intact.circuit.schedule.slack_weight[changes.nodes]) * is_first,
            is_fixed=np.ascontiguousarray(schedule.is_fixed),
            vm_set_pu=np.ascontiguousarray(schedule.vm_set_pu),
            net_mvar_range=np.ascontiguousarray(schedule.net_mvar_range()),
            terms_by_limit=np.ascontiguousarray(changes.terms_by_limit),
            live_lanes=live_lanes,
            shared_mw=shared_mw,
        )

    def injections(self, selection: NodeSelection) -> Floats:
        """Return the net injection V conj(Y V) after the outages, as the selected nodes x (MW, Mvar) x LANES."""
        changes = self.changes
        n_outages = len(changes.nodes)
        rows = aligned(2 * len(selection))
        arrays = self.intact.arrays
        write_injections(arrays.row_start, arrays.column, arrays.admittance, self.voltage, selection.nodes, rows)
        injection = rows.reshape(-1, 2, LANES)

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

    def flows(self, branches: Ints) -> Flows:
        """Return the flows after the outages, as branches x outages x 2 ends. Outaged branches are allowed for."""
        circuit = self.intact.circuit
        changes = self.changes
        admittance = np.repeat(circuit.admittance[branches, None], len(changes.nodes), axis=1)
        rows, lanes, positions = np.nonzero(branches[:, None, None] == changes.branches)
        admittance[rows, lanes] = changes.remaining_admittance[lanes, positions]
        end_voltage = self.complex_voltages(circuit.ends[branches]).transpose(0, 2, 1)
        return Flows.from_voltages(admittance, end_voltage)
