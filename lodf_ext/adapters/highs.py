"""A `Program` on the HiGHS solver, through its Python package highspy.

    minimise    cost @ x + sum of (quadratic cost x x^2)
    subject to  row lower <= A x <= row upper,    variable lower <= x <= variable upper,    some x integer

HiGHS keeps its simplex basis while rows and variables are added, so each solve starts where the last one ended (a warm
start). The dispatch of both hosts builds on `HighsProgram`, and the corrective moves use `small_lp`.
"""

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
from ..keywords import nearest_name

highspy = import_optional("highspy", "secure_dispatch")

# HiGHS drops the coefficients below `small_matrix_value`. This is the lowest value that it accepts.
_DEFAULT_OPTIONS = {"output_flag": False, "small_matrix_value": 1e-12}
# How often the calling thread wakes up during a solve, so that it can take Ctrl-C.
_POLL_SECONDS = 0.1

_ModelStatus = highspy.HighsModelStatus
# Any other status counts as "failed".
_SOLVER_STATUS: dict[Any, SolverStatus] = {
    _ModelStatus.kOptimal: "optimal",
    _ModelStatus.kInfeasible: "infeasible",
    _ModelStatus.kUnboundedOrInfeasible: "infeasible_or_unbounded",
    _ModelStatus.kTimeLimit: "time_limit",
}
# The last solve's basis may be the cause of these, so a second try without it can succeed.
_WORTH_A_COLD_START = (_ModelStatus.kUnknown, _ModelStatus.kNotset, _ModelStatus.kSolveError)


def option_names() -> frozenset[str]:
    """Return the names of HiGHS's options, for suggestions. highspy does not list the advanced ones."""
    return frozenset(name for name in dir(highspy.HighsOptions) if not name.startswith("_"))


def is_option(name: str) -> bool:
    """Return whether HiGHS has an option of this name, advanced ones included."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    status, _ = highs.getOptionType(name)
    return bool(status == highspy.HighsStatus.kOk)


class HighsProgram(Program):
    """An empty problem in an instance of HiGHS that has these `options`. One that HiGHS refuses is an InputError.

    A solve runs in a worker thread, so that Ctrl-C can end it. Without `interruptible` it runs in the calling thread,
    which saves starting a thread, but Ctrl-C has to wait for it.
    """

    def __init__(self, options: Mapping[str, Any], *, interruptible: bool = True) -> None:
        self.highs = highspy.Highs()
        self._interruptible = interruptible
        self._max_seconds_per_solve = options.get("time_limit", np.inf)
        for name, value in (_DEFAULT_OPTIONS | dict(options)).items():
            if self.highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                hint = "" if is_option(name) else f": the nearest name is {nearest_name(name, option_names())!r}"
                raise InputError(f"HiGHS does not take {name}={value!r}. Correct solver_options{hint}.")

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        count = len(lower)
        variables = self.highs.getNumCol() + np.arange(count)
        self.highs.addVars(count, lower, np.full(count, upper))
        self.set_costs(variables, cost)
        return variables

    def set_costs(self, variables: Ints, cost: Floats | float) -> None:
        """Replace the linear costs of these variables."""
        self.highs.changeColsCost(len(variables), variables, np.full(len(variables), cost))

    def set_quadratic_costs(self, variables: Ints, cost: Floats) -> None:
        """Replace all quadratic costs by cost[k] x (variables[k])^2. The variables must be in ascending order."""
        if not len(variables):
            self.highs.passHessian(highspy.HighsHessian())
            return
        # HiGHS minimises x Q x / 2, and takes Q by columns (CSC). Here Q is diagonal.
        n_variables = self.highs.getNumCol()
        column_start = np.searchsorted(variables, np.arange(n_variables))
        triangular = highspy.HessianFormat.kTriangular
        self.highs.passHessian(n_variables, len(variables), triangular, column_start, variables, 2 * cost)

    def set_bounds(self, variables: Ints, lower: Floats, upper: Floats) -> None:
        self.highs.changeColsBounds(len(variables), variables, lower, upper)

    def set_integer(self, variables: Ints, integer: bool) -> None:
        """Make these variables integer, or continuous again."""
        self.highs.changeColsIntegrality(len(variables), variables, np.full(len(variables), integer, dtype=np.uint8))

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        """Here a row may have any two bounds. One that HiGHS refuses is an InputError."""
        matrix = sparse.csr_array(matrix)
        first_row = self.highs.getNumRow()
        self.highs.addRows(len(upper), lower, upper, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
        if self.highs.getNumRow() != first_row + len(upper):
            raise InputError("HiGHS refuses a constraint. Look for a NaN, or a number above 1e15, in the network.")
        return np.arange(first_row, first_row + len(upper))

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        for row, bound in zip(rows.tolist(), upper.tolist(), strict=True):
            self.highs.changeRowBounds(row, -np.inf, bound)

    def soften(self, rows: Ints, excess: Ints) -> None:
        for row, variable in zip(rows.tolist(), excess.tolist(), strict=True):
            self.highs.changeCoeff(row, variable, -1.0)

    def clear_costs(self) -> None:
        """Only the linear costs are cleared. A subclass that sets quadratic ones clears those."""
        self.set_costs(np.arange(self.highs.getNumCol()), 0.0)

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        """`relaxed` has no effect here: the caller relaxes the variables with `set_integer`."""
        self.set_time_limit(seconds)
        return self.run()

    def set_time_limit(self, seconds: float | None) -> None:
        """Allow this long from now on, or the `time_limit` among the options if that is shorter."""
        allowed = min(self._max_seconds_per_solve, np.inf if seconds is None else seconds)
        # The simplex counts the time of all solves so far, the integer solver only its own.
        already_counted = 0.0 if self.integer else self.highs.getRunTime()
        self.highs.setOptionValue("time_limit", already_counted + allowed)

    def run(self) -> Solution:
        """Solve under the time limit that is set. If the warm start fails, solve once more from scratch."""
        run_highs = self._run_in_worker_thread if self._interruptible else self.highs.run
        run_highs()
        if self.highs.getModelStatus() in _WORTH_A_COLD_START:
            self.highs.clearSolver()
            run_highs()
        model_status = self.highs.getModelStatus()
        status = _SOLVER_STATUS.get(model_status, "failed")
        if status == "optimal":
            return Solution(status=status, objective=self.highs.getObjectiveValue())
        message = f"HiGHS reports {self.highs.modelStatusToString(model_status)!r}."
        return Solution(status=status, objective=np.nan, message=message)

    def _run_in_worker_thread(self) -> None:
        """Run HiGHS while this thread waits. On Ctrl-C, stop HiGHS, wait until it has stopped, and pass Ctrl-C on.

        The integer and interior-point solvers are stopped by a callback. The simplex and the presolve reread the time
        limit, so they are stopped by setting that to zero, which spares a callback in each iteration.
        """
        finished = threading.Event()
        stop_requested = threading.Event()
        errors = []

        def run_highs() -> None:
            try:
                self.highs.run()
            except Exception as error:
                errors.append(error)
            finally:
                finished.set()

        def stop_if_requested(event: Any) -> None:
            if stop_requested.is_set():
                event.interrupt()

        callbacks = (self.highs.cbMipInterrupt, self.highs.cbIpmInterrupt)
        for callback in callbacks:
            callback.subscribe(stop_if_requested)
        worker = threading.Thread(target=run_highs, name="lodf_ext-highs", daemon=True)
        try:
            worker.start()
            while not finished.wait(_POLL_SECONDS):
                pass
        finally:
            stop_requested.set()
            while worker.is_alive() and not finished.is_set():
                self.highs.setOptionValue("time_limit", 0.0)
                with suppress(KeyboardInterrupt):  # a second Ctrl-C must not leave the worker running
                    finished.wait(_POLL_SECONDS)
            for callback in callbacks:
                callback.unsubscribe(stop_if_requested)
        if errors:
            raise errors[0]

    def values(self) -> Floats:
        return np.array(self.highs.getSolution().col_value)

    def duals(self) -> Floats:
        return np.array(self.highs.getSolution().row_dual)

    def reduced_costs(self) -> Floats:
        """Return the dual value of each variable's bounds: positive at its lower bound, negative at its upper one."""
        return np.array(self.highs.getSolution().col_dual)


def small_lp() -> HighsProgram:
    """Return an empty LP for a few rows, which is solved many times over as it grows."""
    return HighsProgram({"presolve": "off"}, interruptible=False)
