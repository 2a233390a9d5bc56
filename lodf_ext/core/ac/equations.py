"""The intact grid's power-flow equations, factorized once, and full Newton steps on them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, ints
from ..machine.execution import raise_if_cancelled
from ..network.topology import find_spanning_tree
from .circuit import ANGLE, Circuit, Phasors
from .jacobian import Factors, elimination_order, factorized, solve

# A spring is this much stiffer than its node's admittances: enough to hold, and few enough digits to take back.
_STIFFNESS = 1e7
# The mismatch at which a state counts as solved: this many MVA, or less where admittances are small.
_MISMATCH_MVA, _MISMATCH_PER_ADMITTANCE = 1e-5, 1e-9
_ROUNDING = 1e-15
_NEWTON_STEPS = 15
# As a share of the magnitude. Longer steps leap to far solutions.
_LONGEST_STEP = 0.5
# Refining the host's solution must not move it by more than this, in per unit.
_SAME_SOLUTION = 1e-5


class MisfitError(ArithmeticError):
    """The host's solution does not solve the circuit."""


class Equations:
    """A circuit in elimination order, at its refined intact solution."""

    def __init__(self, circuit: Circuit) -> None:
        rank, self.pattern = elimination_order(circuit)
        self.circuit = circuit = circuit.renumbered(rank)
        self.matrix, size = circuit.matrix(), len(circuit)
        self.places = self.pattern.places(np.repeat(np.arange(size), np.diff(self.matrix.indptr)), self.matrix.indices)
        strength = np.add.reduceat(np.abs(self.matrix.data), self.matrix.indptr[:-1])
        weak = np.quantile(strength[strength > 0], 0.1) / 2 if strength.any() else 1.0
        self.spring: Floats = _STIFFNESS * np.maximum(strength, weak)
        tolerance = min(_MISMATCH_MVA, _MISMATCH_PER_ADMITTANCE * weak) + _ROUNDING * np.sqrt(size) * strength
        self.weight: Floats = tolerance**-2  # a state is solved if its weighted squared mismatches sum to less than 1

        refined = self.newton(self.matrix, circuit.injection, circuit.held, circuit.voltage)
        if refined is None or np.abs(refined[0] - circuit.voltage).max() > _SAME_SOLUTION:
            raise MisfitError
        self.circuit = replace(circuit, voltage=refined[0])
        self.factors = refined[1]
        grounded = np.where(circuit.held[:, ANGLE], size, np.arange(size))
        start, end = (ints(grounded[nodes]) for nodes in circuit.ends.T)
        self.tree = find_spanning_tree(start, end, circuit.live, size)

    def newton(self, matrix: Any, injection: Phasors, held: Bools, voltage: Phasors) -> tuple[Phasors, Factors] | None:
        """The solution for admittances on the intact pattern, with the last factors; None if none is found."""
        springs, factors, least = self.spring[:, None] * held, None, np.inf
        with np.errstate(all="ignore"):
            for step in range(_NEWTON_STEPS):
                raise_if_cancelled()
                x = (injection - voltage * (matrix @ voltage).conj()).view(np.float64).reshape(-1, 2)
                x[held] = 0.0
                error = (self.weight * (x[:, 0] ** 2 + x[:, 1] ** 2)).sum()
                if factors is not None and error < 1:
                    return voltage, factors
                if not np.isfinite(error) or (step > 3 and error > least):
                    return None
                least = min(least, error) if step > 1 else np.inf
                factors = factorized(self.pattern, matrix, self.places, voltage, springs)
                solve(self.pattern, factors, x)
                x[held] = 0.0
                x[:, 1] = x[:, 1].clip(-_LONGEST_STEP, _LONGEST_STEP)
                voltage = voltage * (1 + x[:, 1]) * np.exp(1j * x[:, 0])
        return None
