"""A linear or convex quadratic program on HiGHS, to which rows and columns can be added."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ...core.arrays import Floats, Ints, ints
from ...errors import InputError, MissingDependencyError
from ..optimiser import Ending, Solution
from .offers import Costs

try:
    import highspy
except ImportError:
    raise MissingDependencyError("secure_dispatch on a pandapower net needs HiGHS: pip install highspy") from None

_SETTINGS = {"output_flag": False, "small_matrix_value": 1e-12, "primal_feasibility_tolerance": 1e-8}
_STATUS = highspy.HighsModelStatus
_ENDINGS: dict[Any, Ending] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnboundedOrInfeasible: "infeasible",
    _STATUS.kTimeLimit: "time_limit",
}
# Tangents are added until each square's cost is met to this much, absolutely and relatively.
_GAP, _RELATIVE_GAP = 1e-7, 1e-12
_TANGENT_ROUNDS = 200


def _qp_steps(size: int) -> int:
    """A solve that takes more is going round in circles."""
    return 1000 + 10 * size


class Program:
    """Its first columns are the variables that `set_costs` prices."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._highs = highspy.Highs()
        for name, value in (_SETTINGS | dict(options)).items():
            if self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise InputError(f"HiGHS does not take {name}={value!r}. Correct solver_options.")
        self._curved, self._curvature = ints(), np.zeros(0)
        self._squares: Ints | None = None  # the columns that stand for them, once tangents have taken over

    def add_columns(self, lower: Floats, upper: Floats | float = np.inf, cost: float = 0.0) -> Ints:
        count = len(lower)
        columns = self._highs.getNumCol() + np.arange(count)
        self._highs.addVars(count, lower, np.full(count, upper))
        self._highs.changeColsCost(count, columns, np.full(count, cost))
        return columns

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        matrix, first = sparse.csr_array(matrix), self._highs.getNumRow()
        self._highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        return np.arange(first, first + len(upper))

    def soften(self, rows: Ints, excess: Ints) -> None:
        """Let each row exceed its upper bound by its `excess` column."""
        for row, column in zip(rows.tolist(), excess.tolist(), strict=True):
            self._highs.changeCoeff(row, column, -1.0)

    def _hold_above(self, height: Ints, variable: Ints, slope: Floats, at_zero: Floats) -> None:
        cells = np.tile(np.arange(len(slope)), 2), np.concatenate([variable, height])
        above = sparse.coo_array((np.concatenate([-slope, np.ones(len(slope))]), cells))
        self.add_rows(above, at_zero, np.full(len(slope), np.inf))

    def set_costs(self, costs: Costs) -> None:
        highs, count = self._highs, len(costs.linear)
        highs.changeColsCost(count, np.arange(count), costs.linear)
        highs.changeObjectiveOffset(costs.constant)
        if costs.lines:
            variable, slope, at_zero = map(np.array, zip(*costs.lines, strict=True))
            priced, owner = np.unique(variable, return_inverse=True)
            self._hold_above(self.add_columns(np.full(len(priced), -np.inf), cost=1.0)[owner], variable, slope, at_zero)
        self._curved = np.flatnonzero(costs.quadratic)
        self._curvature = costs.quadratic[self._curved]
        if len(self._curved):
            size, triangular = highs.getNumCol(), highspy.HessianFormat.kTriangular
            first = np.searchsorted(self._curved, np.arange(size))
            highs.passHessian(size, len(self._curved), triangular, first, self._curved, 2 * self._curvature)

    def clear_costs(self) -> None:
        size = self._highs.getNumCol()
        self._highs.passHessian(highspy.HighsHessian())
        self._highs.changeColsCost(size, np.arange(size), np.zeros(size))
        self._curved, self._squares = ints(), None

    def solve(self, seconds: float | None) -> Solution:
        highs = self._highs
        if seconds is not None:
            highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.setOptionValue("qp_iteration_limit", _qp_steps(highs.getNumCol() + highs.getNumRow()))
        solution = self._run()
        if solution.ending == "failed" and len(self._curved) and self._squares is None:
            # HiGHS's quadratic solver can stall where many costs are linear. Its simplex does not.
            highs.passHessian(highspy.HighsHessian())
            self._squares = self.add_columns(np.zeros(len(self._curved)), cost=1.0)
            solution = self._run()
        for _ in range(_TANGENT_ROUNDS):
            if solution.ending != "optimal" or not self._add_tangents():
                return solution
            solution = self._run()
        return Solution("failed", np.nan, "The quadratic costs did not converge.")

    def _run(self) -> Solution:
        self._highs.run()
        if self._highs.getModelStatus() == _STATUS.kUnknown:  # the last solve's basis has led it astray
            self._highs.clearSolver()
            self._highs.run()
        status = self._highs.getModelStatus()
        if (ending := _ENDINGS.get(status, "failed")) == "optimal":
            return Solution(ending, self._highs.getObjectiveValue())
        return Solution(ending, np.nan, f"HiGHS reports {self._highs.modelStatusToString(status)!r}.")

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

    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    def duals(self) -> Floats:
        return np.array(self._highs.getSolution().row_dual)
