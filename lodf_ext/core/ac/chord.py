"""Solves one power flow for each of up to 16 outages, on the factors of one round of the intact grid.

The outages iterate together, each in one SIMD lane, by the compensation method. An outage adds dJ to the intact
Jacobian J on the few nodes K that it touches. With Z the rows and columns K of J^-1, its step for the mismatch r is

    J^-1 (r + c),    c = C (J^-1 r)[K],    C = -(I + dJ Z)^-1 dJ

A distributed slack adds the step dk of its level as one more unknown, and the equation that the angle reference, the
last of the nodes K, does not turn. With g = (J^-1 w)[K], x = (J^-1 r)[K] and the outage's added weights dw:

    [ I + dJ Z    dJ g - dw ] [ c  ]     [ dJ x   ]
    [ Z[ref]      g[ref]    ] [ dk ] = - [ x[ref] ]

This module works out C and runs the iteration, whose steps are in `compensation_kernels`. The Jacobian stays fixed, so
this is the chord method. `solver` calls it once for each round of reactive limits.
"""

from contextlib import suppress

import numpy as np

from ..arrays import Bools, Floats, Ints, floats
from ..machine.execution import raise_if_cancelled
from ..machine.simd import LANES, aligned
from . import compensation_kernels as kernels
from .changes import RoundChanges
from .intact import IntactGrid
from .units import ANGLE

# An outage that touches more nodes than this is quicker to solve with factors of its own.
MAX_TOUCHED_NODES = 48
# Solving one outage by Newton's method takes about as long as this many iterations of a whole batch.
_NEWTON_COST_IN_ITERATIONS = 30
# A batch that has not converged is given up no sooner than the first of these, and no later than the second.
_MIN_ITERATIONS = 5
_MAX_ITERATIONS = 60


def lane_bits(lanes: Bools) -> int:
    """Return the mask of the marked lanes."""
    return int((1 << np.flatnonzero(lanes)).sum())


class ChordIteration:
    """One thread's workspace.

    Attributes
    ----------
    voltage
        The lane array of voltages in pu, from which each call starts and which it updates.
    slack_level
        Per lane, the level of the distributed slack, likewise.
    equations
        The kernels' form of the intact equations, for each round.
    """

    def __init__(self, intact: IntactGrid) -> None:
        self._intact = intact
        self._pattern = intact.equations.sparsity.pattern
        n_nodes = len(intact.circuit)
        matrix = intact.equations.admittance_matrix
        row_start = matrix.indptr.astype(np.uint32)
        column = matrix.indices.astype(np.uint32)
        self.equations = [
            kernels.IntactEquations(
                row_start=row_start,
                column=column,
                admittance=matrix.data,
                injection=solved.injection_terms[:, 0].copy(),
                zip_terms=solved.injection_terms[: n_nodes * intact.has_zip_loads, 1:].copy(),
                slack_weight=floats(intact.circuit.schedule.slack_weight[: len(slack_response)]),
                slack_response=slack_response,
                mismatch_weight=intact.equations.mismatch_weight,
                vm_squared=np.abs(solved.voltage) ** 2,
            )
            for solved, slack_response in zip(intact.rounds, intact.slack_responses, strict=True)
        ]
        self._is_free = [(~solved.is_fixed).astype(np.int64) for solved in intact.rounds]  # 1 or 0
        self._state = kernels.LaneState(
            voltage=aligned(2 * n_nodes),
            step=aligned(2 * n_nodes),
            path_scratch=aligned(2 * n_nodes),
            free_lanes=np.zeros((n_nodes, 2), dtype=np.int64),
            touched_position=np.full(n_nodes, -1),
            added_mismatch=aligned(2 * LANES * (MAX_TOUCHED_NODES + 1)),
            slack_level=np.zeros((2, LANES)),
            error=np.empty(LANES),
        )
        self._is_ancestor = np.zeros(n_nodes, dtype=np.int64)
        self._path = np.zeros(n_nodes, dtype=np.int64)
        self.voltage = self._state.voltage
        self.slack_level = self._state.slack_level[0]

    def run(
        self, round_number: int, changes: RoundChanges, is_active: Bools, dead_nodes: list[Ints], shared_mw: Floats
    ) -> Bools:
        """Iterate until all active outages have converged or going on does not pay, and return which have converged.

        The voltages of the other outages stay as they are. `dead_nodes` is per outage, and `shared_mw` is as in
        `BatchOutages`.
        """
        equations = self.equations[round_number]
        factors = self._intact.rounds[round_number].factors
        self._mark_unknowns(round_number, changes, is_active, dead_nodes)
        outages = self._batch_outages(changes, shared_mw)
        compensation = self._compensation_matrices(round_number, changes, outages)
        errors = []  # per iteration: each outage's weighted squared mismatch, which is below 1 at convergence
        while True:
            raise_if_cancelled()
            kernels.mismatch_and_forward_substitution(equations, self._pattern, factors, self._state, outages)
            error = self._state.error[: len(is_active)].copy()
            errors.append(error)
            if error.max() < 1 or (len(errors) >= _MIN_ITERATIONS and not _iterating_beats_newton(errors)):
                return is_active & (error < 1)
            kernels.back_substitution_and_update(equations, self._pattern, factors, self._state, outages, compensation)

    def _mark_unknowns(
        self, round_number: int, changes: RoundChanges, is_active: Bools, dead_nodes: list[Ints]
    ) -> None:
        """Set each active lane's bit in `free_lanes` wherever its equation counts."""
        free_lanes = self._state.free_lanes
        active_lanes = lane_bits(is_active)
        np.multiply(self._is_free[round_number], active_lanes, out=free_lanes)
        # The P mismatch of a distributed slack's reference counts, and the step keeps its angle by itself.
        free_lanes[self._intact.equations.shared_references, ANGLE] = active_lanes
        lanes, positions, unknowns = np.nonzero(changes.fixed_change * is_active[:, None, None])
        np.bitwise_xor.at(free_lanes, (changes.nodes[lanes, positions], unknowns), 1 << lanes)
        for lane, nodes in enumerate(dead_nodes):
            if len(nodes):
                free_lanes[nodes] &= ~(1 << lane)

    def _batch_outages(self, changes: RoundChanges, shared_mw: Floats) -> kernels.BatchOutages:
        """Mark the touched nodes, and return the outages as the kernels take them."""
        touched_position = self._state.touched_position
        nodes = changes.nodes
        touched_position[:] = -1
        touched_position[nodes.ravel()] = np.arange(nodes.size)
        path_length = kernels.find_path(self._pattern, touched_position, self._is_ancestor, self._path)
        return kernels.BatchOutages(
            nodes=np.ascontiguousarray(nodes),
            added_admittance=changes.added_admittance,
            added_terms=np.ascontiguousarray(changes.added_terms),
            added_weight=floats(changes.added_weight),
            shared_mw=shared_mw,
            path=self._path[:path_length],
            equivalent_injection=np.zeros((len(nodes), 2 * nodes.shape[1])),
        )

    def _compensation_matrices(self, round_number: int, changes: RoundChanges, outages: kernels.BatchOutages) -> Floats:
        """Return the matrices that give c and then dk from x, as outages x (2n + 1) x 2n for n touched nodes."""
        intact = self._intact
        solved = intact.rounds[round_number]
        n_outages, n_touched = outages.nodes.shape
        size = 2 * n_touched
        inverse = np.empty((n_outages, size, size))
        kernels.inverse_at_touched_nodes(self._pattern, solved.factors, outages, self._state.path_scratch, inverse)
        added_jacobian = changes.added_jacobian(solved.voltage, intact.equations.penalty)

        left = np.tile(np.eye(size + 1), (n_outages, 1, 1))
        right = np.zeros((n_outages, size + 1, size))
        left[:, :size, :size] += added_jacobian @ inverse
        right[:, :size] = -added_jacobian
        if intact.distributes_slack:
            response = intact.slack_responses[round_number][changes.nodes].reshape(n_outages, size)
            left[:, :size, size] = (added_jacobian @ response[:, :, None])[:, :, 0]
            left[:, :size:2, size] -= changes.added_weight
            # The penalty makes the reference's row of J^-1 tiny, so the last equation is multiplied by it.
            reference_row = size - 2 + ANGLE
            penalty = intact.equations.penalty[changes.nodes[0, -1]]
            left[:, size, :size] = penalty * inverse[:, reference_row]
            left[:, size, size] = penalty * response[:, reference_row]
            right[:, size, reference_row] = -penalty
        with suppress(np.linalg.LinAlgError):
            return floats(np.linalg.solve(left, right))
        # C only steers the iteration. An outage that does not converge without it gets Newton steps.
        return np.zeros_like(right)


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
