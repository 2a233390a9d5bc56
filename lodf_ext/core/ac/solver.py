"""Solves the AC power flow for a batch of up to 16 outages, one in each SIMD lane.

All outages first iterate together on the factors of the intact Jacobian J, by the compensation method. An outage adds
dJ to J on the few nodes K that it touches. With Z the rows and columns K of J^-1, its step for the mismatch r is

    J^-1 (r + c),    c = C (J^-1 r)[K],    C = -(I + dJ Z)^-1 dJ

This module works out the compensation matrix C and runs the iteration, whose steps are in `compensation_kernels`. An
outage that converges slowly or not at all then gets full Newton steps, with factorizations of its own.

`batches` owns one `Solver` per thread.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats
from ..machine.execution import raise_if_cancelled
from ..machine.simd import ALL_LANES, LANES, aligned
from . import compensation_kernels as kernels
from .changes import NodeChanges
from .circuit import Flows, Phasors
from .equations import Equations

# An outage that touches more nodes than this is quicker to solve with factors of its own.
MAX_TOUCHED_NODES = 40
# Solving one outage by Newton's method takes about as long as this many iterations of a whole batch.
_NEWTON_COST_IN_ITERATIONS = 10
# A batch that has not converged is given up no sooner than the first of these, and no later than the second.
_MIN_ITERATIONS = 5
_MAX_ITERATIONS = 40


class Solver:
    """One thread's workspace for solving batches of outages.

    Attributes
    ----------
    changes
        The batch that was last solved. Outage i is in lane i.
    voltage
        Its voltages in pu, as (2 x nodes) x LANES, with a row for the real and one for the imaginary part of each node.
        They are zero at dead nodes, and in the lane of an outage that was not solved.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        circuit = equations.circuit
        matrix = equations.admittance_matrix
        n_nodes = len(circuit)
        self._intact = kernels.IntactEquations(
            row_start=matrix.indptr.astype(np.uint32),
            column=matrix.indices.astype(np.uint32),
            admittance=matrix.data,
            injection=circuit.injection,
            mismatch_weight=equations.mismatch_weight,
            vm_squared=np.abs(circuit.voltage) ** 2,
        )
        self._intact_free_lanes = np.where(circuit.is_fixed, 0, ALL_LANES)
        self._state = kernels.LaneState(
            voltage=aligned(2 * n_nodes),
            step=aligned(2 * n_nodes),
            path_scratch=aligned(2 * n_nodes),
            free_lanes=self._intact_free_lanes.copy(),
            touched_position=np.full(n_nodes, -1),
            added_mismatch=aligned(2 * LANES * MAX_TOUCHED_NODES),
            error=np.empty(LANES),
        )
        self._is_ancestor = np.zeros(n_nodes, dtype=np.int64)
        self._path = np.zeros(n_nodes, dtype=np.int64)
        self.voltage = self._state.voltage
        self._voltage_by_node = self.voltage.reshape(n_nodes, 2, LANES)  # a view: nodes x (real, imaginary) x lanes

    def solve(self, changes: NodeChanges) -> Bools:
        """Solve the outages into `voltage`, and return for each whether a solution was found."""
        self.changes = changes
        n_outages, n_touched = changes.nodes.shape

        # Start from the intact voltages, with each new slack at its set point.
        kernels.start_from(self.equations.circuit.voltage, self.voltage)
        lanes, positions = np.nonzero(changes.voltage_scale != 1)
        self._voltage_by_node[changes.nodes[lanes, positions], :, lanes] *= changes.voltage_scale[
            lanes, positions, None
        ]

        with np.errstate(all="ignore"):
            if n_touched <= MAX_TOUCHED_NODES:
                solved, improving = self._iterate()
            else:
                solved = np.zeros(n_outages, dtype=bool)
                improving = np.zeros(n_outages, dtype=bool)
            for lane in np.flatnonzero(~solved).tolist():
                solved[lane] = self._solve_by_newton(lane, from_last_iterate=improving[lane])

        for lane, dead_nodes in enumerate(changes.dead_nodes):
            if not solved[lane]:
                self._voltage_by_node[:, :, lane] = 0.0
            elif len(dead_nodes):
                self._voltage_by_node[dead_nodes, :, lane] = 0.0
        return solved

    def _iterate(self) -> tuple[Bools, Bools]:
        """Iterate the batch on the intact factors, until all outages have converged or going on does not pay.

        Return per outage whether it has converged, and whether its last error was its lowest so far.
        """
        pattern = self.equations.pattern
        factors = self.equations.factors
        n_outages = len(self.changes.nodes)
        outages = self._prepare_lanes()
        compensation = self._compensation_matrices(outages)
        errors = []  # per iteration: each outage's weighted squared mismatch, which is below 1 at convergence
        while True:
            raise_if_cancelled()
            kernels.mismatch_and_forward_substitution(self._intact, pattern, factors, self._state, outages)
            error = self._state.error[:n_outages].copy()
            errors.append(error)
            if error.max() < 1 or (len(errors) >= _MIN_ITERATIONS and not _iterating_beats_newton(errors)):
                return error < 1, error <= np.min(errors, axis=0)
            kernels.back_substitution_and_update(pattern, factors, self._state, outages, compensation)

    def _prepare_lanes(self) -> kernels.BatchOutages:
        """Mark the batch's touched nodes and each lane's unknowns, and return the outages as the kernels take them."""
        changes = self.changes
        state = self._state
        nodes = changes.nodes
        state.touched_position[:] = -1
        state.touched_position[nodes.ravel()] = np.arange(nodes.size)

        # Flip a lane's bit where its outage fixes or releases a voltage, and clear it at dead nodes.
        state.free_lanes[:] = self._intact_free_lanes
        lanes, positions, unknowns = np.nonzero(changes.fixed_change)
        np.bitwise_xor.at(state.free_lanes, (nodes[lanes, positions], unknowns), 1 << lanes)
        for lane, dead_nodes in enumerate(changes.dead_nodes):
            if len(dead_nodes):
                state.free_lanes[dead_nodes] &= ~(1 << lane)

        path_length = kernels.find_path(self.equations.pattern, state.touched_position, self._is_ancestor, self._path)
        return kernels.BatchOutages(
            nodes=nodes,
            added_admittance=changes.added_admittance,
            added_injection=changes.added_injection,
            path=self._path[:path_length],
            equivalent_injection=np.zeros((len(nodes), 2 * nodes.shape[1])),
        )

    def _compensation_matrices(self, outages: kernels.BatchOutages) -> Floats:
        """Return C = -(I + dJ Z)^-1 dJ for each outage on n touched nodes, as outages x 2n x 2n."""
        equations = self.equations
        n_outages, n_touched = outages.nodes.shape
        size = 2 * n_touched
        inverse = np.empty((n_outages, size, size))
        kernels.inverse_at_touched_nodes(
            equations.pattern, equations.factors, outages, self._state.path_scratch, inverse
        )
        added_jacobian = self.changes.added_jacobian(equations)
        with suppress(np.linalg.LinAlgError):
            return floats(np.linalg.solve(np.eye(size) + added_jacobian @ inverse, -added_jacobian))
        # C only steers the iteration. An outage that does not converge without it gets Newton steps.
        return np.zeros_like(added_jacobian)

    def _solve_by_newton(self, lane: int, *, from_last_iterate: bool) -> bool:
        """Solve one outage by Newton's method into its lane, and return whether that has worked.

        It starts from the lane's voltages if `from_last_iterate`, else from the intact ones. A solution at which the
        Jacobian's determinant has changed its sign is rejected, as a low-voltage solution.
        """
        equations = self.equations
        circuit = equations.circuit
        changes = self.changes
        nodes = changes.nodes[lane]

        injection = circuit.injection.copy()
        np.add.at(injection, nodes, changes.added_injection[lane])
        is_fixed = circuit.is_fixed.copy()
        positions, unknowns = np.nonzero(changes.fixed_change[lane])
        is_fixed[nodes[positions], unknowns] ^= True
        is_fixed[changes.dead_nodes[lane]] = True
        if from_last_iterate:
            voltage = self._voltage_by_node[:, 0, lane] + 1j * self._voltage_by_node[:, 1, lane]
        else:
            voltage = circuit.voltage.copy()
            np.multiply.at(voltage, nodes, changes.voltage_scale[lane])

        solution = equations.newton(self._outaged_admittance_matrix(lane), injection, is_fixed, voltage)
        if solution is None or solution.factors.determinant_sign != equations.factors.determinant_sign:
            return False
        self._voltage_by_node[:, 0, lane] = solution.voltage.real
        self._voltage_by_node[:, 1, lane] = solution.voltage.imag
        return True

    def _outaged_admittance_matrix(self, lane: int) -> Any:
        """Return the nodal admittances after one outage, as a CSR matrix that stores the entries of the intact one."""
        intact = self.equations.admittance_matrix
        nodes = self.changes.nodes[lane]
        added = self.changes.added_admittance[lane]
        values = intact.data.copy()
        for k, j in np.argwhere(added).tolist():
            row_start, row_stop = intact.indptr[nodes[k] : nodes[k] + 2]
            entry = row_start + np.searchsorted(intact.indices[row_start:row_stop], nodes[j])
            values[entry] += added[k, j]
        return sparse.csr_array((values, intact.indices, intact.indptr), intact.shape)

    def _complex_voltages(self, nodes: Ints | slice) -> Phasors:
        """Return the solved voltages at `nodes`, with a last axis for the outages."""
        parts = self._voltage_by_node[nodes][..., : len(self.changes.nodes)]
        return parts[..., 0, :] + 1j * parts[..., 1, :]

    def flows(self, branches: Ints) -> Flows:
        """Return the flows after the outages, as branches x outages x 2 ends. Outaged branches are allowed for."""
        circuit = self.equations.circuit
        changes = self.changes
        admittance = np.repeat(circuit.admittance[branches, None], len(changes.nodes), axis=1)
        rows, lanes, positions = np.nonzero(branches[:, None, None] == changes.branches)
        admittance[rows, lanes] = changes.remaining_admittance[lanes, positions]
        end_voltage = self._complex_voltages(circuit.ends[branches]).transpose(0, 2, 1)
        return Flows.from_voltages(admittance, end_voltage)

    def beyond_reactive_limits(self) -> Bools:
        """Return per outage whether any PV node has left its reactive range, so that the host would make it PQ."""
        changes = self.changes
        reactive_range = self.equations.circuit.reactive_range_mvar
        voltage = self._complex_voltages(slice(None))  # nodes x outages
        touched = changes.nodes, np.arange(len(changes.nodes))[:, None]  # indexes each outage's own nodes in that

        current = self.equations.admittance_matrix @ voltage
        added_current = (changes.added_admittance * voltage[touched][:, None, :]).sum(axis=2)
        np.add.at(current, touched, added_current)
        mvar = (voltage * current.conj()).imag
        # The range is one of net injection with all of the node's units, so the lost units' Mvar are put back.
        np.add.at(mvar, touched, -changes.added_injection.imag)
        out_of_range = (mvar < reactive_range[:, :1]) | (mvar > reactive_range[:, 1:])
        return np.asarray((out_of_range & (voltage != 0)).any(axis=0))


def _iterating_beats_newton(errors: list[Floats]) -> bool:
    """Return whether more iterations of the batch would cost less than Newton's method for the outages that they solve.

    `errors` has each outage's error in each iteration so far. An error is taken to go on falling by the same factor per
    iteration as over the last two.
    """
    unconverged = errors[-1] >= 1
    error = errors[-1][unconverged]
    log_fall_per_iteration = np.log(errors[-3][unconverged] / error) / 2
    iterations_needed = np.sort((np.log(error) / log_fall_per_iteration)[log_fall_per_iteration > 0])
    # The k-th of these numbers of iterations solves k outages, and so saves k solutions by Newton's method.
    newton_cost = _NEWTON_COST_IN_ITERATIONS * np.arange(1, len(iterations_needed) + 1)
    return len(errors) < _MAX_ITERATIONS and bool((iterations_needed < newton_cost).any())
