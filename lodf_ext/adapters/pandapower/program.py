"""A program with linear, piecewise linear and convex quadratic costs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints, ints
from ...core.lp.program import Solution
from ..highs import HighsProgram
from .offers import Costs

# Tangents are added until each square's cost is met to this much, absolutely and relatively.
_GAP, _RELATIVE_GAP = 1e-7, 1e-12
_TANGENT_ROUNDS = 200


def _qp_steps(size: int) -> int:
    """A solve that takes more is going round in circles."""
    return 1000 + 10 * size


class PricedProgram(HighsProgram):
    """Its first variables are those that `price` puts the costs on."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__({"primal_feasibility_tolerance": 1e-8} | dict(options))
        self._curved, self._curvature = ints(), np.zeros(0)
        self._squares: Ints | None = None  # the variables that stand for them, once tangents have taken over

    def _hold_above(self, height: Ints, variable: Ints, slope: Floats, at_zero: Floats) -> None:
        cells = np.tile(np.arange(len(slope)), 2), np.concatenate([variable, height])
        above = sparse.coo_array((np.concatenate([-slope, np.ones(len(slope))]), cells))
        self.add_rows(above, at_zero, np.full(len(slope), np.inf))

    def price(self, costs: Costs) -> None:
        highs, count = self.highs, len(costs.linear)
        self.set_costs(np.arange(count), costs.linear)
        highs.changeObjectiveOffset(costs.constant)
        if costs.lines:
            variable, slope, at_zero = map(np.array, zip(*costs.lines, strict=True))
            priced, owner = np.unique(variable, return_inverse=True)
            self._hold_above(
                self.add_variables(np.full(len(priced), -np.inf), cost=1.0)[owner], variable, slope, at_zero
            )
        self._curved = np.flatnonzero(costs.quadratic)
        self._curvature = costs.quadratic[self._curved]
        self.set_squares(self._curved, self._curvature)

    def clear_costs(self) -> None:
        super().clear_costs()
        self.set_squares(ints(), np.zeros(0))
        self._curved, self._squares = ints(), None

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        highs = self.highs
        self.allow(seconds)
        highs.setOptionValue("qp_iteration_limit", _qp_steps(highs.getNumCol() + highs.getNumRow()))
        solution = self.run()
        if solution.status == "failed" and len(self._curved) and self._squares is None:
            # HiGHS's quadratic solver can stall where many costs are linear. Its simplex does not.
            self.set_squares(ints(), np.zeros(0))
            self._squares = self.add_variables(np.zeros(len(self._curved)), cost=1.0)
            solution = self.run()
        for _ in range(_TANGENT_ROUNDS):
            if solution.status != "optimal" or not self._add_tangents():
                return solution
            solution = self.run()
        return Solution("failed", np.nan, "The quadratic costs did not converge.")

    def _add_tangents(self) -> bool:
        """Where the last solution underrates a square. False if it underrates none."""
        if self._squares is None:
            return False
        values = self.values()
        mw = values[self._curved]
        cost = self._curvature * mw**2
        low = cost - values[self._squares] > _GAP + _RELATIVE_GAP * cost
        if low.any():
            self._hold_above(self._squares[low], self._curved[low], (2 * self._curvature * mw)[low], -cost[low])
        return bool(low.any())
