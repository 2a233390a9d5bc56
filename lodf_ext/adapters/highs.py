"""A program on HiGHS. It keeps its basis as it grows, so each solve starts where the last one ended."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Floats, Ints
from ..core.lp.program import Program, Solution, SolverStatus
from ..errors import InputError
from ..extras import import_optional
from ..keywords import nearest

highspy = import_optional("highspy", "secure_dispatch")

_SETTINGS = {"output_flag": False, "small_matrix_value": 1e-12}
_STATUS = highspy.HighsModelStatus
_ENDINGS: dict[Any, SolverStatus] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _STATUS.kTimeLimit: "time_limit",
}


def option_names() -> frozenset[str]:
    """For suggestions. highspy does not list the advanced ones."""
    return frozenset(name for name in dir(highspy.HighsOptions) if not name.startswith("_"))


def is_option(name: str) -> bool:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return bool(highs.getOptionType(name)[0] == highspy.HighsStatus.kOk)


class HighsProgram(Program):
    """A `brief` one is solved in the calling thread, where Ctrl-C has to wait for it."""

    def __init__(self, options: Mapping[str, Any], *, brief: bool = False) -> None:
        self.highs, self._brief = highspy.Highs(), brief
        self._most_seconds = options.get("time_limit", np.inf)
        for name, value in (_SETTINGS | dict(options)).items():
            if self.highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                hint = "" if is_option(name) else f": the nearest name is {nearest(name, option_names())!r}"
                raise InputError(f"HiGHS does not take {name}={value!r}. Correct solver_options{hint}.")

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        count = len(lower)
        variables = self.highs.getNumCol() + np.arange(count)
        self.highs.addVars(count, lower, np.full(count, upper))
        self.set_costs(variables, cost)
        return variables

    def set_costs(self, variables: Ints, cost: Floats | float) -> None:
        self.highs.changeColsCost(len(variables), variables, np.full(len(variables), cost))

    def set_squares(self, variables: Ints, cost: Floats) -> None:
        """The cost of the squares of the sorted `variables`, in place of any earlier one."""
        size, triangular = self.highs.getNumCol(), highspy.HessianFormat.kTriangular
        if len(variables):
            first = np.searchsorted(variables, np.arange(size))
            self.highs.passHessian(size, len(variables), triangular, first, variables, 2 * cost)
        else:
            self.highs.passHessian(highspy.HighsHessian())

    def set_bounds(self, variables: Ints, lower: Floats, upper: Floats) -> None:
        self.highs.changeColsBounds(len(variables), variables, lower, upper)

    def set_integer(self, variables: Ints, integer: bool) -> None:
        self.highs.changeColsIntegrality(len(variables), variables, np.full(len(variables), integer, dtype=np.uint8))

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        matrix, first = sparse.csr_array(matrix), self.highs.getNumRow()
        self.highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        if self.highs.getNumRow() != first + len(upper):
            raise InputError("HiGHS refuses a constraint. Look for a NaN, or a number above 1e15, in the network.")
        return np.arange(first, first + len(upper))

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        for row, bound in zip(rows.tolist(), upper.tolist(), strict=True):
            self.highs.changeRowBounds(row, -np.inf, bound)

    def soften(self, rows: Ints, excess: Ints) -> None:
        for row, variable in zip(rows.tolist(), excess.tolist(), strict=True):
            self.highs.changeCoeff(row, variable, -1.0)

    def clear_costs(self) -> None:
        self.set_costs(np.arange(self.highs.getNumCol()), 0.0)

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        self.allow(seconds)
        return self.run()

    def allow(self, seconds: float | None) -> None:
        # The simplex counts the time of all solves so far, the integer solver only its own.
        spent = 0.0 if self.integer else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", spent + min(self._most_seconds, np.inf if seconds is None else seconds))

    def run(self) -> Solution:
        run = self.highs.run if self._brief else self._run_aside
        run()
        if self.highs.getModelStatus() not in _ENDINGS and self._worth_a_cold_start():
            self.highs.clearSolver()
            run()
        status = self.highs.getModelStatus()
        if (ending := _ENDINGS.get(status, "failed")) == "optimal":
            return Solution(ending, self.highs.getObjectiveValue())
        return Solution(ending, np.nan, f"HiGHS reports {self.highs.modelStatusToString(status)!r}.")

    def _worth_a_cold_start(self) -> bool:
        """The last solve's basis can lead the simplex astray."""
        return self.highs.getModelStatus() in (_STATUS.kUnknown, _STATUS.kNotset, _STATUS.kSolveError)

    def _run_aside(self) -> None:
        """In a thread of its own, so that this one can take Ctrl-C."""
        done, errors = threading.Event(), []

        def work() -> None:
            try:
                self.highs.run()
            except Exception as error:
                errors.append(error)
            finally:
                done.set()

        def stop_if_asked(event: Any) -> None:
            if asked.is_set():
                event.interrupt()

        # The simplex and the presolve reread the time limit, which spares a callback in each iteration.
        asked, callbacks = threading.Event(), (self.highs.cbMipInterrupt, self.highs.cbIpmInterrupt)
        for callback in callbacks:
            callback.subscribe(stop_if_asked)
        worker = threading.Thread(target=work, name="lodf_ext-highs", daemon=True)
        try:
            worker.start()
            while not done.wait(0.1):
                pass
        finally:
            asked.set()
            while worker.is_alive() and not done.is_set():
                self.highs.setOptionValue("time_limit", 0.0)
                with suppress(KeyboardInterrupt):
                    done.wait(0.1)
            for callback in callbacks:
                callback.unsubscribe(stop_if_asked)
        if errors:
            raise errors[0]

    def values(self) -> Floats:
        return np.array(self.highs.getSolution().col_value)

    def duals(self) -> Floats:
        return np.array(self.highs.getSolution().row_dual)

    def reduced_costs(self) -> Floats:
        return np.array(self.highs.getSolution().col_dual)


def small_lp() -> HighsProgram:
    """An empty LP for a few rows, which is solved many times over as it grows."""
    return HighsProgram({"presolve": "off"}, brief=True)
