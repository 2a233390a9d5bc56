"""A `Program` that adds variables and rows to PyPSA's linopy model, and solves it with any of linopy's solvers.

    minimise    (the model's objective) + cost @ y
    subject to  the model's constraints on its variables x
                A [x, y] <= upper, or = upper        the added rows
                lower <= y <= upper                  the added variables

If the model maximises, cost @ y is subtracted. What is added is collected in arrays, and reaches the model in `write`,
before each solve. linopy starts each solve from scratch; `WarmProgram` avoids that where it can.

linopy knows each variable by a number, its *label*. The model's variables have their labels as their numbers here, and
the added ones follow. Those get their labels when they are written.
"""

from collections.abc import Mapping
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray
from scipy import sparse

from ...core.arrays import Floats, Ints, floats, ints
from ...core.lp.program import Affine, Program, Solution, SolverStatus, with_width
from ...errors import InputError

# By linopy's termination condition. Any other counts as "failed".
_SOLVER_STATUS: dict[str, SolverStatus] = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "infeasible_or_unbounded": "infeasible_or_unbounded",
    "time_limit": "time_limit",
}
_TIME_LIMIT_OPTION = {
    "highs": "time_limit",
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "scip": "limits/time",
    "cbc": "sec",
}
# A row without terms holds if its bounds miss zero by no more than this.
_FEASIBILITY_TOLERANCE = 1e-7


def label_count(container: Any) -> int:
    """Return how many labels a model's variables or constraints take up, those of masked entries included."""
    return max((int(item.range[1]) for _, item in container.items()), default=0)


def _unused_name(kind: str, taken: Any) -> str:
    """Return a name that is not `taken`. It has no component's prefix, or PyPSA would take it for a result."""
    number = 0
    while f"lodf_{kind}_{number}" in taken:
        number += 1
    return f"lodf_{kind}_{number}"


class LinopyProgram(Program):
    """A linopy model with what has been added. `solve_arguments` go to `model.solve`, and name the solver.

    Only the added rows have numbers, which start at 0.
    """

    def __init__(self, model: Any, solve_arguments: Mapping[str, Any]) -> None:
        self.model = model
        self.solve_arguments = dict(solve_arguments)
        self._has_integers = len(model.binaries) + len(model.integers) > 0
        self.integer = self._has_integers and hasattr(model.variables, "relax")  # an old linopy cannot relax them
        self._n_model_variables = label_count(model.variables)
        self._model_objective = model.objective.expression  # None once the costs are cleared

        # The added variables.
        self._variable_lower = floats()
        self._variable_upper = floats()
        self._variable_cost = floats()
        self._label_of_variable = np.arange(self._n_model_variables)  # of all variables that the model has so far

        # The added rows.
        self._row_matrices: list[Any] = []  # sparse, one below the other
        self._row_lower = floats()
        self._row_upper = floats()
        self._rows_by_constraint: dict[str, Ints] = {}  # by the name of the constraint as which they were written

    @property
    def _n_variables(self) -> int:
        return self._n_model_variables + len(self._variable_cost)

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        count = len(lower)
        variables = self._n_variables + np.arange(count)
        self._variable_lower = np.append(self._variable_lower, lower)
        self._variable_upper = np.append(self._variable_upper, np.broadcast_to(upper, count))
        self._variable_cost = np.append(self._variable_cost, np.broadcast_to(cost, count))
        return variables

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        first_row = len(self._row_upper)
        self._row_matrices.append(matrix)
        self._row_lower = np.append(self._row_lower, lower)
        self._row_upper = np.append(self._row_upper, upper)
        return np.arange(first_row, len(self._row_upper))

    def _row_matrix(self) -> Any:
        """Return all added rows as one sparse matrix, rows x variables."""
        width = self._n_variables
        matrices = [sparse.csr_array((0, width)), *(with_width(matrix, width) for matrix in self._row_matrices)]
        return sparse.csr_array(sparse.vstack(matrices, format="csr"))

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        self._row_upper[rows] = upper

    def soften(self, rows: Ints, excess: Ints) -> None:
        excess_of_row = np.full(len(self._row_upper), -1)
        excess_of_row[rows] = excess
        left_sides = Affine(matrix=self._row_matrix(), constant=np.zeros(len(excess_of_row)))
        self._row_matrices = [left_sides.plus(Affine.of(excess_of_row, -1.0)).matrix]

    def clear_costs(self) -> None:
        self._model_objective = None
        self._variable_cost[:] = 0.0

    def write(self) -> None:
        """Bring the model up to date with the added variables, costs and rows."""
        self._write_new_variables()
        self._write_objective()
        self._write_rows()

    def _write_new_variables(self) -> None:
        n_written = len(self._label_of_variable) - self._n_model_variables
        lower = self._variable_lower[n_written:]
        upper = self._variable_upper[n_written:]
        if not len(lower):
            return
        name = _unused_name("variable", self.model.variables)
        index = pd.RangeIndex(len(lower), name=f"{name}_position")
        added = self.model.add_variables(xarray.DataArray(lower, [index]), xarray.DataArray(upper, [index]), name=name)
        self._label_of_variable = np.append(self._label_of_variable, added.labels)

    def _write_objective(self) -> None:
        cost = self._variable_cost
        model_objective = self._model_objective
        if model_objective is not None and not cost.any():
            return
        sense = "min" if model_objective is None else self.model.objective.sense
        # An objective needs a term, so if nothing has a cost, the first added variable stands in it with a cost of 0.
        priced = np.flatnonzero(cost) if cost.any() else ints([0])
        terms = {
            "coeffs": ("_term", cost[priced] if sense == "min" else -cost[priced]),
            "vars": ("_term", self._label_of_variable[self._n_model_variables + priced]),
        }
        added_cost = linopy.LinearExpression(xarray.Dataset(terms), self.model)
        objective = added_cost if model_objective is None else model_objective + added_cost
        self.model.add_objective(objective, overwrite=True, sense=sense)

    def _write_rows(self) -> None:
        """Replace the constraints of the last `write`, since the rows' bounds and terms may have changed."""
        model = self.model
        for name in self._rows_by_constraint:
            model.remove_constraints(name)
        self._rows_by_constraint = {}
        # linopy pads the rows of a constraint to one length. So one constraint takes only the rows whose numbers of
        # terms have the same bit length, and only equalities or only inequalities.
        matrix = self._row_matrix()
        _, bit_length = np.frexp(np.diff(matrix.indptr))
        is_equality = np.isfinite(self._row_lower)
        for length in np.unique(bit_length):
            for sign, has_sign in (("<=", ~is_equality), ("=", is_equality)):
                rows = np.flatnonzero((bit_length == length) & has_sign)
                if not len(rows):
                    continue
                name = _unused_name("cut", model.constraints)
                index = pd.RangeIndex(len(rows), name=name)
                right_side = xarray.DataArray(self._row_upper[rows], [index])
                model.add_constraints(self._as_expression(matrix[rows], index), sign, right_side, name=name)
                self._rows_by_constraint[name] = rows

    def _as_expression(self, matrix: Any, index: pd.Index) -> Any:
        """Return the rows of a CSR matrix as a linopy expression along `index`: dense rows x terms, padded with -1."""
        entries = matrix.tocoo()
        term = np.arange(entries.nnz) - matrix.indptr[entries.row]  # each entry's position within its row
        shape = (len(index), max(int(np.diff(matrix.indptr).max()), 1))
        labels = np.full(shape, -1)
        labels[entries.row, term] = self._label_of_variable[entries.col]
        coefficients = np.zeros(shape)
        coefficients[entries.row, term] = entries.data
        dimensions = (index.name, "_term")
        terms = xarray.Dataset(
            {"coeffs": (dimensions, coefficients), "vars": (dimensions, labels)}, {index.name: index}
        )
        return linopy.LinearExpression(terms, self.model)

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        """The time limit holds only for the solvers in `_TIME_LIMIT_OPTION`. What a solver refuses is an InputError."""
        model = self.model
        arguments = dict(self.solve_arguments)
        if seconds is not None and arguments["solver_name"] in _TIME_LIMIT_OPTION:
            option = _TIME_LIMIT_OPTION[arguments["solver_name"]]
            arguments[option] = min(seconds, arguments.get(option, np.inf))
        if self._has_violated_empty_row():
            return Solution(status="infeasible", objective=np.nan)
        self.write()

        relaxed_variables = [model.variables[name] for name in (*model.binaries, *model.integers)] if relaxed else []
        try:
            for variable in relaxed_variables:
                variable.relax()
            linopy_status, condition = model.solve(**arguments)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"The solver {arguments['solver_name']} refuses this problem or its options ({type(error).__name__}): "
                f"{error}"
            ) from error
        finally:
            for variable in relaxed_variables:
                variable.unrelax()

        if condition == "user_interrupt":  # some solvers take Ctrl-C themselves
            raise KeyboardInterrupt
        status = _SOLVER_STATUS.get(condition, "failed")
        if status == "optimal" and linopy_status != "ok":
            status = "failed"
        if status != "optimal":
            return Solution(status=status, objective=np.nan, message=f"The solver reports {condition!r}.")
        return Solution(status=status, objective=float(model.objective.value))

    def _has_violated_empty_row(self) -> bool:
        """Return whether a row without terms excludes zero. linopy would drop it, although it cannot hold."""
        is_empty = np.diff(self._row_matrix().indptr) == 0
        violation = np.maximum(self._row_lower, -self._row_upper)[is_empty]
        return bool((violation > _FEASIBILITY_TOLERANCE).any())

    def values(self) -> Floats:
        value_of_label = np.zeros(label_count(self.model.variables) + 1)  # the last entry takes the masked label -1
        for _, variable in self.model.variables.items():
            value_of_label[variable.labels.to_numpy()] = np.nan_to_num(variable.solution.to_numpy())
        return value_of_label[self._label_of_variable]

    def duals(self) -> Floats:
        """A mixed-integer problem has none. SCIP's are of no use: they are 0 for rows that its presolve has touched."""
        duals = np.full(len(self._row_upper), np.nan)
        if not self._has_integers and self.solve_arguments["solver_name"] != "scip":
            for name, rows in self._rows_by_constraint.items():
                if "dual" in self.model.constraints[name].data:
                    duals[rows] = self.model.constraints[name].dual.to_numpy()
        return duals

    def store_solution(self) -> None:
        """Leave the last solution in the model, where PyPSA reads it. A solve through linopy has done so already."""
