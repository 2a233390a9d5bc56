"""An `EditableLP` on SciPy's `linprog`. It needs no optional package, but starts each solve from scratch."""

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, floats
from .program import Solution, with_width

# Presolving dense rows costs more than it saves. But it, or the interior point method, gets past a stalled simplex.
_METHODS_AND_PRESOLVE = (("highs-ds", False), ("highs-ds", True), ("highs-ipm", True))
_INFEASIBLE = 2  # a status code of linprog


class ScipyLP:
    """Collects the variables and rows, and hands all of them to `linprog` in each solve."""

    def __init__(self) -> None:
        self._variable_lower = floats()
        self._variable_upper = floats()
        self._cost = floats()
        self._row_blocks: list[Any] = []
        self._row_lower = floats()
        self._row_upper = floats()
        self._values = floats()

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        variables = len(self._cost) + np.arange(len(lower))
        self._variable_lower = np.append(self._variable_lower, lower)
        self._variable_upper = np.append(self._variable_upper, np.full(len(lower), upper))
        self._cost = np.append(self._cost, np.full(len(lower), cost))
        return variables

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        rows = len(self._row_upper) + np.arange(len(upper))
        self._row_blocks.append(sparse.csr_array(matrix))
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)
        return rows

    def set_costs(self, variables: Ints, cost: Floats | float) -> None:
        self._cost[variables] = cost

    def set_bounds(self, variables: Ints, lower: Floats, upper: Floats) -> None:
        self._variable_lower[variables] = lower
        self._variable_upper[variables] = upper

    def solve(self, seconds: float | None) -> Solution:
        from scipy.optimize import linprog  # it takes longer to import than a small study takes

        matrix = sparse.vstack([with_width(block, len(self._cost)) for block in self._row_blocks], format="csr")
        is_equality = self._row_lower == self._row_upper
        for method, presolve in _METHODS_AND_PRESOLVE:
            result = linprog(
                self._cost,
                A_ub=matrix[~is_equality],
                b_ub=self._row_upper[~is_equality],
                A_eq=matrix[is_equality],
                b_eq=self._row_upper[is_equality],
                bounds=np.column_stack([self._variable_lower, self._variable_upper]),
                method=method,
                options={"presolve": presolve, "time_limit": seconds},
            )
            if result.success:
                self._values = result.x
                return Solution("optimal", result.fun)
            if result.status == _INFEASIBLE:
                return Solution("infeasible", np.nan, result.message)
        return Solution("failed", np.nan, result.message)

    def values(self) -> Floats:
        return self._values
