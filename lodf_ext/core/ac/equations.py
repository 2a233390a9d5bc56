"""The AC power-flow equations of a circuit, and the Newton-Raphson method on them.

With the nodal admittances Y, the voltages V and the scheduled injections S (see `units`), the mismatch of the nodes is

    r = S(|V|) + w k - V conj(Y V)

The P mismatch is left out where the angle is fixed (at a slack), and the Q mismatch where the magnitude is (at a slack
or a PV node). A Newton step solves J x = r with the Jacobian J of `jacobian`. It turns each voltage by the angle in x,
and stretches it by the relative change of magnitude in x. A state is solved when the sum over the nodes of
|r|^2 / tolerance^2, called the error, is below 1.

An island with a distributed slack has the participation factors w, and one more unknown: the *slack level* k, in MW per
unit of weight. In return, the P mismatch of its angle reference counts. The step is then x = J^-1 r + dk J^-1 w, with
the dk that leaves the reference's angle where it is.

Reactive limits are enforced in *rounds*, as runpp does it. The first round is a power flow in which every regulating
unit holds its voltage. All PV nodes that are then beyond a limit become PQ nodes at that limit, and the next round
solves that, until no further node goes beyond one.

`intact` solves the intact grid with this, and `refactorized` the outages that do not fit the compensation method.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, ints
from ..machine.execution import raise_if_cancelled
from .circuit import Circuit, HostNewton
from .jacobian import Factors, Pattern, elimination_order, factorize_jacobian, solve_in_place
from .units import (
    ANGLE,
    MAGNITUDE,
    TIE_MVAR,
    LimitStates,
    NodeSchedule,
    Phasors,
    injection_at,
    injection_slope_at,
    limits_reached,
    sum_at,
)

# The diagonal penalty that fixes slack and PV voltages is this many times the node's admittances. That is enough to fix
# the voltage, and leaves enough digits to subtract the penalty again when an outage releases it.
_PENALTY_FACTOR = 1e7
# Half of this quantile of the nodes' admittances stands for a weakly connected node.
_WEAK_NODE_QUANTILE = 0.1
# The tolerance on the mismatch is this many MVA, or this share of a weakly connected node's admittance if that is less.
_TOLERANCE_MVA = 1e-5
_TOLERANCE_PER_ADMITTANCE = 1e-9
# The rounding error of a node's mismatch, as a share of its admittances. The tolerance allows for it.
_RELATIVE_ROUNDING = 1e-15

_MAX_NEWTON_ITERATIONS = 15
# Newton's method gives up if, from the second of these iterations on, the error exceeds its lowest since the first.
_FIRST_TRACKED_ITERATION = 2
_FIRST_ITERATION_TO_GIVE_UP = 4
# The largest step in a voltage magnitude, as a share of it. Longer steps leap to far solutions.
_MAX_MAGNITUDE_STEP = 0.5
_NEGLIGIBLE_STEP = 1e-8


class Sparsity(NamedTuple):
    """Where Y and the Jacobian's factors have entries. It also fits the same circuit with branches taken out."""

    old_number: Ints  # per node: its number before the nodes were put in elimination order
    pattern: Pattern  # of the factors
    row_start: Ints  # of Y, in CSR form, with every diagonal entry stored
    column: Ints
    block_position: Ints  # per entry of Y: where its block of the Jacobian stands
    branches: Ints  # the live ones
    entry: Ints  # the entry of Y for the four admittances of each of those, and then for each node's shunt

    @staticmethod
    def ordered(circuit: Circuit) -> tuple[Circuit, "Sparsity"]:
        """Return the circuit with its nodes in elimination order, and its sparsity in that order."""
        new_number, pattern = elimination_order(circuit)
        circuit = circuit.renumbered(new_number)
        n_nodes = len(circuit)
        branches = np.flatnonzero(circuit.branch_is_live)
        ends = circuit.ends[branches]
        rows = np.append(np.repeat(ends, 2, axis=1), np.arange(n_nodes))
        columns = np.append(np.tile(ends, 2), np.arange(n_nodes))
        keys, entry = np.unique(rows * n_nodes + columns, return_inverse=True)
        row, column = np.divmod(keys, n_nodes)
        return circuit, Sparsity(
            old_number=np.argsort(new_number),
            pattern=pattern,
            row_start=np.searchsorted(row, np.arange(n_nodes + 1)),
            column=column,
            block_position=pattern.block_positions(row, column),
            branches=branches,
            entry=entry,
        )

    def admittance_matrix(self, branch_admittance: Phasors, shunt: Phasors) -> Any:
        """Return Y in CSR form, from the admittances of all branches (branches x 2 x 2) and each node's shunt."""
        values = sum_at(self.entry, np.append(branch_admittance[self.branches], shunt), len(self.column))
        return sparse.csr_array((values, self.column, self.row_start), (len(shunt), len(shunt)))


class Round(NamedTuple):
    """One power flow with a given set of nodes at their reactive limits, and how Newton's method has ended on it."""

    at_limit: LimitStates  # per node
    is_fixed: Bools  # nodes x (ANGLE, MAGNITUDE)
    injection_terms: Phasors  # nodes x (S0, S1, S2)
    converged: bool
    voltage: Phasors  # per node, in pu
    slack_level: Floats  # per node: k of its island; 0 without a distributed slack
    mismatch_mva: Phasors  # per node: r of the iteration that came closest, the first few apart
    factors: Factors  # of the Jacobian of the last step


class Equations:
    """The power-flow equations of a circuit whose nodes are in the elimination order of `sparsity`.

    Attributes
    ----------
    admittance_matrix
        Y, in CSR form.
    penalty
        Per node, what is added to the Jacobian's diagonal to fix its angle or its magnitude.
    mismatch_weight
        Per node, 1 / tolerance^2, with the tolerance in MVA.
    shared_references
        The angle reference of each island that has a distributed slack.
    reschedules
        Whether the schedule changes between rounds. With a distributed slack, runpp makes each participant's output its
        set point for the next round, and works that output out as if the loads at its node were at 1 pu. That changes
        the solution only if some of those loads depend on the voltage.
    """

    def __init__(self, circuit: Circuit, sparsity: Sparsity) -> None:
        self.circuit = circuit
        self.sparsity = sparsity
        n_nodes = len(circuit)
        schedule = circuit.schedule
        matrix = sparsity.admittance_matrix(circuit.admittance, schedule.shunt)
        self.admittance_matrix = matrix

        # The penalties and tolerances scale with each node's sum of |Y|.
        node_admittance = np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        weak_admittance = 1.0
        if node_admittance.any():
            weak_admittance = np.quantile(node_admittance[node_admittance > 0], _WEAK_NODE_QUANTILE) / 2
        self.penalty: Floats = _PENALTY_FACTOR * np.maximum(node_admittance, weak_admittance)
        rounding_mva = _RELATIVE_ROUNDING * np.sqrt(n_nodes) * node_admittance
        tolerance_mva = min(_TOLERANCE_MVA, _TOLERANCE_PER_ADMITTANCE * weak_admittance) + rounding_mva
        self.mismatch_weight: Floats = tolerance_mva**-2

        self.shared_references = ints()
        self._island = np.zeros(n_nodes, dtype=np.int64)
        if schedule.slack_weight.any():
            # An island of one node needs no distribution, and one without weights is left to its slack.
            self._island = circuit.islands()
            is_shared = (np.bincount(self._island) > 1) & (np.bincount(self._island, schedule.slack_weight) != 0)
            self.shared_references = np.flatnonzero(schedule.is_fixed[:, ANGLE] & is_shared[self._island])
        units = circuit.units
        self.reschedules = bool(
            len(self.shared_references)
            and units.enforces_range.any()
            and (units.is_at_zip_load & (units.is_slack | (units.slack_weight != 0))).any()
        )

    def injected_mva(self, voltage: Phasors) -> Phasors:
        """Return V conj(Y V), the net injection of each node."""
        return np.asarray(voltage * (self.admittance_matrix @ voltage).conj())

    def rounds(self, voltage: Phasors, host_newton: HostNewton | None = None) -> Iterator[Round]:
        """Yield the rounds of the power flow. It starts from `voltage`, with fixed magnitudes at their set points.

        The last round is the solution, if it has converged. With `host_newton` the iteration is the host's. That goes
        on to the next round even from one that has not converged.
        """
        schedule = self.circuit.schedule
        at_limit = np.zeros(len(voltage), dtype=np.int8)
        slack_level = np.zeros(len(voltage))
        voltage = self._at_set_points(voltage, moves_neighbours=host_newton is None)
        while True:
            with np.errstate(all="ignore"):
                solved = self._newton(schedule, at_limit, voltage, slack_level, host_newton)
                injected_mva = self.injected_mva(solved.voltage)
            yield solved
            reached = limits_reached(injected_mva.imag, *schedule.net_mvar_range().T) * (at_limit == 0)
            if not reached.any() or not (solved.converged or host_newton):
                return
            at_limit = at_limit + reached
            voltage = solved.voltage
            slack_level = solved.slack_level
            if self.reschedules:
                schedule = _rescheduled(self.circuit.schedule, injected_mva.real)
                slack_level = np.zeros(len(voltage))

    def hinges_on_a_tie(self, rounds: Sequence[Round]) -> bool:
        """Return whether a node was exactly at a reactive limit in one of these rounds, and that affects the last.

        It does unless the node is still at both its limit and its voltage target in the last round.
        """
        if len(rounds) == 1:
            return False
        schedule = self.circuit.schedule
        net_mvar_range = schedule.net_mvar_range()
        *before, in_last = (
            (np.abs(self.injected_mva(solved.voltage).imag[:, None] - net_mvar_range) < TIE_MVAR).any(axis=1)
            for solved in rounds
        )
        was_tied = np.any(
            [is_tied & (solved.at_limit == 0) for is_tied, solved in zip(before, rounds, strict=False)], axis=0
        )
        is_on_target = np.abs(np.abs(rounds[-1].voltage) - schedule.vm_set_pu) < _NEGLIGIBLE_STEP
        return bool((was_tied & ~(is_on_target & (in_last | (rounds[-1].at_limit != 0)))).any())

    def _at_set_points(self, voltage: Phasors, *, moves_neighbours: bool) -> Phasors:
        """Return the voltages with each fixed magnitude at its set point.

        With `moves_neighbours`, the other nodes follow to first order. Across a short branch, the jump would otherwise
        cause a mismatch from which Newton's method may not recover.
        """
        schedule = self.circuit.schedule
        is_held = schedule.is_fixed[:, MAGNITUDE] & (voltage != 0)
        step = np.zeros((len(voltage), 2))
        step[is_held, MAGNITUDE] = schedule.vm_set_pu[is_held] / np.abs(voltage[is_held]) - 1
        if moves_neighbours and np.abs(step).max() > _NEGLIGIBLE_STEP:
            penalty = self.penalty[:, None] * schedule.is_fixed
            factors = self.factorize(self.admittance_matrix, voltage, penalty, np.zeros_like(voltage))
            step = np.where(schedule.is_fixed, step, self.solve(factors, penalty * step))
        return _moved(voltage, step)

    def _newton(
        self,
        schedule: NodeSchedule,
        at_limit: LimitStates,
        voltage: Phasors,
        slack_level: Floats,
        host_newton: HostNewton | None,
    ) -> Round:
        """Solve one round by Newton's method. At least one step is taken, so that there are factors to return."""
        is_fixed = schedule.fixed_with(at_limit)
        terms = schedule.injection_terms(at_limit)
        penalty = self.penalty[:, None] * is_fixed
        is_left_out = is_fixed.copy()
        is_left_out[self.shared_references, ANGLE] = False
        max_iterations = host_newton.max_iterations if host_newton else _MAX_NEWTON_ITERATIONS
        factors = None
        lowest_error = np.inf
        for iteration in range(max_iterations + 1):
            raise_if_cancelled()
            vm_pu = np.abs(voltage)
            mismatch_mva = injection_at(terms, vm_pu) + schedule.slack_weight * slack_level - self.injected_mva(voltage)
            mismatch = mismatch_mva.view(np.float64).reshape(-1, 2)  # nodes x (P, Q)
            mismatch[is_left_out] = 0.0
            error = (self.mismatch_weight * (mismatch[:, 0] ** 2 + mismatch[:, 1] ** 2)).sum()
            if iteration == 0 or (iteration >= _FIRST_TRACKED_ITERATION and error < lowest_error):
                closest_mismatch_mva = mismatch_mva
                lowest_error = error if iteration else np.inf

            if host_newton:
                converged = bool(np.abs(mismatch).max() < host_newton.tolerance_mva)
                gives_up = False
            else:
                converged = bool(error < 1)
                gives_up = iteration >= _FIRST_ITERATION_TO_GIVE_UP and error > lowest_error
            if factors is not None and (converged or gives_up or not np.isfinite(error) or iteration == max_iterations):
                break

            # runpp's Jacobian leaves out how the loads depend on the voltage, and its steps are not limited.
            slope = np.zeros_like(voltage) if host_newton else injection_slope_at(terms, vm_pu)
            factors = self.factorize(self.admittance_matrix, voltage, penalty, slope)
            step, level_step = self._step(factors, mismatch)
            step[is_fixed] = 0.0
            if not host_newton:
                step[:, MAGNITUDE] = step[:, MAGNITUDE].clip(-_MAX_MAGNITUDE_STEP, _MAX_MAGNITUDE_STEP)
            voltage = _moved(voltage, step)
            slack_level = slack_level + level_step

        assert factors is not None
        return Round(
            at_limit=at_limit,
            is_fixed=is_fixed,
            injection_terms=terms,
            converged=converged,
            voltage=voltage,
            slack_level=slack_level,
            mismatch_mva=closest_mismatch_mva,
            factors=factors,
        )

    def factorize(self, admittance_matrix: Any, voltage: Phasors, penalty: Floats, injection_slope: Phasors) -> Factors:
        """Return the factors of the Jacobian for a matrix Y with this sparsity. See `factorize_jacobian`."""
        sparsity = self.sparsity
        return factorize_jacobian(
            sparsity.pattern, admittance_matrix, sparsity.block_position, voltage, penalty, injection_slope
        )

    def solve(self, factors: Factors, mismatch: Floats) -> Floats:
        """Return J^-1 r as nodes x (ANGLE, MAGNITUDE), for r as nodes x (P, Q)."""
        step = mismatch.copy()
        solve_in_place(self.sparsity.pattern, factors, step)
        return step

    def slack_response(self, factors: Factors) -> Floats:
        """Return J^-1 w, which is the step for one more unit of slack level, as nodes x (ANGLE, MAGNITUDE)."""
        weight = self.circuit.schedule.slack_weight
        return self.solve(factors, np.stack([weight, np.zeros_like(weight)], axis=1))

    def _step(self, factors: Factors, mismatch: Floats) -> tuple[Floats, Floats | float]:
        """Return the Newton step x, and dk per node. Islands do not affect each other, so two solves serve all."""
        step = self.solve(factors, mismatch)
        references = self.shared_references
        if not len(references):
            return step, 0.0
        response = self.slack_response(factors)
        island_step = np.zeros(len(step))
        island_step[self._island[references]] = -step[references, ANGLE] / response[references, ANGLE]
        level_step = island_step[self._island]
        return step + level_step[:, None] * response, level_step


def _moved(voltage: Phasors, step: Floats) -> Phasors:
    """Return the voltages turned and stretched by `step`, which is nodes x (ANGLE, MAGNITUDE)."""
    return voltage * (1 + step[:, MAGNITUDE]) * np.exp(1j * step[:, ANGLE])


def _rescheduled(schedule: NodeSchedule, injected_mw: Floats) -> NodeSchedule:
    """Return the schedule in which each node that shares the slack starts from its `injected_mw`."""
    shares_slack = (schedule.slack_weight != 0) | schedule.is_fixed[:, ANGLE]
    added_mw = np.where(shares_slack, injected_mw - schedule.regulating_mw - schedule.pq_mva.real, 0.0)
    has_regulating_unit = schedule.is_fixed[:, MAGNITUDE]
    return schedule._replace(
        regulating_mw=schedule.regulating_mw + added_mw * has_regulating_unit,
        pq_mva=schedule.pq_mva + added_mw * ~has_regulating_unit,
    )
