"""The objective of a pandapower dispatch on HiGHS: linear, convex piecewise linear and convex quadratic costs.

    minimise  constant + sum over the variables p of (linear x p + quadratic x p^2 + piecewise(p))

A piecewise linear cost is the highest of its segments' straight lines. It enters in epigraph form, as a cost variable c
that is minimised subject to

    c >= slope x p + intercept    for each segment.

The quadratic costs go to HiGHS's QP solver. If that fails, each gets a cost variable too, which is held above tangents
to its parabola. A tangent is added at the last solution until the cost is met (Kelley's cutting-plane method).

`PandapowerOptimiser` adds the variables p and all other rows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints, ints
from ...core.lp.program import Solution
from ..highs import HighsProgram
from .offers import Costs

_DEFAULT_OPTIONS = {"primal_feasibility_tolerance": 1e-8}
# Tangents are added until each quadratic cost is met to this much, absolutely plus relatively.
_COST_TOLERANCE = 1e-7
_RELATIVE_COST_TOLERANCE = 1e-12
_MAX_TANGENT_ROUNDS = 200


def _qp_steps(size: int) -> int:
    """Return the QP solver's iteration limit for `size` rows and variables. A solve that takes more is cycling."""
    return 1000 + 10 * size


class PricedProgram(HighsProgram):
    """A program whose first variables carry the costs that `set_objective` is given."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(_DEFAULT_OPTIONS | dict(options))
        self._quadratic_variables = ints()  # those that have a quadratic cost
        self._quadratic_coefficients = np.zeros(0)
        self._tangent_cost_variables: Ints | None = None  # one for each of them, once tangents have taken over

    def set_objective(self, costs: Costs) -> None:
        """Put the costs on the first variables, and add the variables and rows of the piecewise linear ones."""
        self.set_costs(np.arange(len(costs.linear)), costs.linear)
        self.highs.changeObjectiveOffset(costs.constant)
        if costs.segments:
            variables = np.array([segment.variable for segment in costs.segments])
            piecewise_variables, curve_of_segment = np.unique(variables, return_inverse=True)
            cost_variables = self.add_variables(np.full(len(piecewise_variables), -np.inf), cost=1.0)
            self._add_epigraph_rows(
                cost_variables[curve_of_segment],
                variables,
                slope=np.array([segment.slope for segment in costs.segments]),
                intercept=np.array([segment.intercept for segment in costs.segments]),
            )
        self._quadratic_variables = np.flatnonzero(costs.quadratic)
        self._quadratic_coefficients = costs.quadratic[self._quadratic_variables]
        self.set_quadratic_costs(self._quadratic_variables, self._quadratic_coefficients)

    def _add_epigraph_rows(self, cost_variables: Ints, variables: Ints, slope: Floats, intercept: Floats) -> None:
        """Add a row for each entry: cost variable - slope x variable >= intercept."""
        count = len(slope)
        rows = np.tile(np.arange(count), 2)
        columns = np.concatenate([variables, cost_variables])
        coefficients = np.concatenate([-slope, np.ones(count)])
        self.add_rows(sparse.coo_array((coefficients, (rows, columns))), intercept, np.full(count, np.inf))

    def clear_costs(self) -> None:
        super().clear_costs()
        self.set_quadratic_costs(ints(), np.zeros(0))
        self._quadratic_variables = ints()
        self._tangent_cost_variables = None

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        """The time limit holds for all rounds of tangents together."""
        self.set_time_limit(seconds)
        self.highs.setOptionValue("qp_iteration_limit", _qp_steps(self.highs.getNumCol() + self.highs.getNumRow()))
        solution = self.run()
        if solution.status == "failed" and len(self._quadratic_variables) and self._tangent_cost_variables is None:
            # HiGHS's quadratic solver can stall where many costs are linear. Its simplex does not.
            self.set_quadratic_costs(ints(), np.zeros(0))
            self._tangent_cost_variables = self.add_variables(np.zeros(len(self._quadratic_variables)), cost=1.0)
            solution = self.run()
        for _ in range(_MAX_TANGENT_ROUNDS):
            if solution.status != "optimal" or not self._add_tangents():
                return solution
            solution = self.run()
        return Solution(status="failed", objective=np.nan, message="The quadratic costs did not converge.")

    def _add_tangents(self) -> bool:
        """Add a tangent for each quadratic cost that the last solution underestimates. Return whether there was one."""
        if self._tangent_cost_variables is None:
            return False
        values = self.values()
        mw = values[self._quadratic_variables]
        true_cost = self._quadratic_coefficients * mw**2
        shortfall = true_cost - values[self._tangent_cost_variables]
        is_too_low = shortfall > _COST_TOLERANCE + _RELATIVE_COST_TOLERANCE * true_cost
        if not is_too_low.any():
            return False
        # The tangent to a p^2 at p0 is 2 a p0 p - a p0^2.
        self._add_epigraph_rows(
            self._tangent_cost_variables[is_too_low],
            self._quadratic_variables[is_too_low],
            slope=(2 * self._quadratic_coefficients * mw)[is_too_low],
            intercept=-true_cost[is_too_low],
        )
        return True
