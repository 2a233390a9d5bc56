"""The AC power-flow equations of the intact grid, factorized once, and the Newton-Raphson method on them.

With the nodal admittances Y, the scheduled injections S and the voltages V, the mismatch of the nodes is

    r = S - V conj(Y V)

The P mismatch is left out where the angle is fixed (at a slack), and the Q mismatch where the magnitude is (at a slack
or a PV node). A Newton step solves J x = r with the Jacobian J of `jacobian`. It turns each voltage by the angle in x,
and stretches it by the relative change of magnitude in x. A state is solved when the sum over the nodes of
|r|^2 / tolerance^2, called the error, is below 1.

`screening` builds one `Equations` per snapshot. `solver` iterates all outages on its factors, and falls back on
`Equations.newton` for those that do not converge.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, ints
from ..machine.execution import raise_if_cancelled
from ..network.topology import SpanningTree, find_spanning_tree
from .circuit import ANGLE, MAGNITUDE, Circuit, Phasors
from .jacobian import Factors, elimination_order, factorize_jacobian, solve_in_place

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
# Refining the host's solution must not move any voltage by more than this.
_MAX_REFINEMENT_PU = 1e-5


class ModelMismatchError(ArithmeticError):
    """The host's solution does not solve the circuit that was read from the host."""


class NewtonSolution(NamedTuple):
    """The outcome of a Newton iteration that has converged."""

    voltage: Phasors  # per node, in pu
    factors: Factors  # of the Jacobian of the last step


class Equations:
    """The intact grid's equations, with their solution and the factors of their Jacobian.

    The constructor refines the host's solution to the tolerance used here. It raises `ModelMismatchError` if that
    fails, or ends at another solution.

    Attributes
    ----------
    circuit
        The circuit with its nodes in elimination order, and with the refined voltages.
    admittance_matrix
        Y, in CSR form.
    pattern, factors
        The sparsity pattern and the factors of the intact Jacobian.
    penalty
        Per node, what is added to the Jacobian's diagonal to fix its angle or its magnitude.
    mismatch_weight
        Per node, 1 / tolerance^2, with the tolerance in MVA.
    tree
        A spanning tree rooted at the slacks, which tells which branches are bridges and what each cuts off.
    """

    def __init__(self, circuit: Circuit) -> None:
        new_number, self.pattern = elimination_order(circuit)
        circuit = circuit.renumbered(new_number)
        n_nodes = len(circuit)
        matrix = circuit.admittance_matrix()
        self.admittance_matrix = matrix
        row_of_value = np.repeat(np.arange(n_nodes), np.diff(matrix.indptr))
        self._block_positions = self.pattern.block_positions(row_of_value, matrix.indices)

        # The penalties and tolerances scale with each node's sum of |Y|.
        node_admittance = np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        weak_admittance = 1.0
        if node_admittance.any():
            weak_admittance = np.quantile(node_admittance[node_admittance > 0], _WEAK_NODE_QUANTILE) / 2
        self.penalty: Floats = _PENALTY_FACTOR * np.maximum(node_admittance, weak_admittance)
        rounding_mva = _RELATIVE_ROUNDING * np.sqrt(n_nodes) * node_admittance
        tolerance_mva = min(_TOLERANCE_MVA, _TOLERANCE_PER_ADMITTANCE * weak_admittance) + rounding_mva
        self.mismatch_weight: Floats = tolerance_mva**-2

        refined = self.newton(matrix, circuit.injection, circuit.is_fixed, circuit.voltage)
        if refined is None or np.abs(refined.voltage - circuit.voltage).max() > _MAX_REFINEMENT_PU:
            raise ModelMismatchError
        self.circuit = replace(circuit, voltage=refined.voltage)
        self.factors = refined.factors
        self.tree = _tree_from_slacks(circuit)

    def newton(
        self, admittance_matrix: Any, injection: Phasors, is_fixed: Bools, voltage: Phasors
    ) -> NewtonSolution | None:
        """Solve a power flow by Newton's method from the start `voltage`. Return None if it does not converge.

        `admittance_matrix` must store the same entries as the intact one. `injection` is in MVA per node, and
        `is_fixed` is nodes x (ANGLE, MAGNITUDE). At least one step is taken, so that there are factors to return.
        """
        penalty = self.penalty[:, None] * is_fixed
        factors = None
        lowest_error = np.inf
        with np.errstate(all="ignore"):
            for iteration in range(_MAX_NEWTON_ITERATIONS):
                raise_if_cancelled()
                mismatch_mva = injection - voltage * (admittance_matrix @ voltage).conj()
                mismatch = mismatch_mva.view(np.float64).reshape(-1, 2)  # nodes x (P, Q)
                mismatch[is_fixed] = 0.0
                error = (self.mismatch_weight * (mismatch[:, 0] ** 2 + mismatch[:, 1] ** 2)).sum()
                if factors is not None and error < 1:
                    return NewtonSolution(voltage=voltage, factors=factors)
                if not np.isfinite(error) or (iteration >= _FIRST_ITERATION_TO_GIVE_UP and error > lowest_error):
                    return None
                if iteration >= _FIRST_TRACKED_ITERATION:
                    lowest_error = min(lowest_error, error)

                factors = factorize_jacobian(self.pattern, admittance_matrix, self._block_positions, voltage, penalty)
                step = mismatch  # the solve overwrites it
                solve_in_place(self.pattern, factors, step)
                step[is_fixed] = 0.0
                magnitude_step = step[:, MAGNITUDE].clip(-_MAX_MAGNITUDE_STEP, _MAX_MAGNITUDE_STEP)
                voltage = voltage * (1 + magnitude_step) * np.exp(1j * step[:, ANGLE])
        return None


def _tree_from_slacks(circuit: Circuit) -> SpanningTree:
    """Return a spanning tree of the live branches. All slacks are merged into its root, an extra last node."""
    root = len(circuit)
    tree_node = np.where(circuit.is_fixed[:, ANGLE], root, np.arange(len(circuit)))
    from_node = ints(tree_node[circuit.ends[:, 0]])
    to_node = ints(tree_node[circuit.ends[:, 1]])
    return find_spanning_tree(from_node, to_node, circuit.branch_is_live, root)
