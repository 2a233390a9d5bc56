"""A linopy model that stays in HiGHS between solves, so that each starts from the last basis (a warm start).

The problem is that of `LinopyProgram`, which has linopy start each solve from scratch. Here the model's matrices are
copied into HiGHS once, each addition goes to HiGHS at once, and only the final solution is stored in the model.

Most of PyPSA's rows have one term, lower <= a x <= upper. A solve that starts from a basis has no presolve to remove
them, so they go to HiGHS as bounds of x. The dual of such a row is then (reduced cost of x) / a, if it is the row that
gave the binding bound.

HiGHS's variables have the numbers of `LinopyProgram`. Its rows are the model's other rows, followed by the added ones.
"""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np
from linopy import constants
from linopy.solvers import IO_APIS
from scipy import sparse

from ...core.arrays import Floats, Ints, first_of_each
from ...core.lp.program import Solution
from ..highs import HighsProgram
from .program import LinopyProgram, label_count

# The arguments of linopy's solve that can do without linopy. `log_fn` becomes an option of HiGHS, and the others only
# say how the problem gets to the solver.
_SUPPORTED_ARGUMENTS = {"solver_name", "io_api", "progress", "slice_size", "set_names", "log_fn"}
# HiGHS's option for the pricing of the dual simplex, and its value for Devex pricing.
_EDGE_WEIGHT_OPTION = "simplex_dual_edge_weight_strategy"
_DEVEX = 1
# The two bounds of a variable, as the sign of the direction in which they limit it.
_LOWER = -1
_UPPER = 1


def can_stay_warm(model: Any, solve_arguments: Mapping[str, Any]) -> bool:
    """Return whether this is a linear or mixed-integer minimisation for HiGHS, with nothing that only linopy can do."""
    linopy_arguments = inspect.signature(model.solve).parameters.keys() & solve_arguments.keys()
    parts = [model.objective]
    parts += [variable for _, variable in model.variables.items()]
    parts += [constraint for _, constraint in model.constraints.items()]
    return (
        solve_arguments["solver_name"] == "highs"
        and linopy_arguments <= _SUPPORTED_ARGUMENTS
        and solve_arguments.get("io_api") in (None, *IO_APIS)
        and hasattr(model, "assign_result")  # an old linopy cannot take a solution from outside
        and model.type in ("LP", "MILP")
        and model.objective.sense == "min"
        and not any(len(getattr(model.variables, kind, ())) for kind in ("sos", "semi_continuous"))
        and not any(getattr(part, "is_indicator", False) for part in parts)
        and all(np.all(np.asarray(getattr(part, "scaling", 1.0)) == 1) for part in parts)
    )


def _highs_options(solve_arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return HiGHS's options among the arguments. As in linopy, what HiGHS does not take is passed over."""
    options = dict(solve_arguments)
    log_file = options.pop("log_fn", None)
    if log_file is not None:
        options["log_file"] = str(log_file)
    options.setdefault("output_flag", bool(options.get("log_to_console") or options.get("log_file")))
    # The two logging options are not tried out, because that would print or open the file.
    trial = highspy.Highs()
    trial.setOptionValue("output_flag", False)
    return {
        name: value
        for name, value in options.items()
        if name in ("output_flag", "log_file") or trial.setOptionValue(name, value) == highspy.HighsStatus.kOk
    }


class _ModelRows(NamedTuple):
    """Rows of the linopy model: lower <= matrix @ variables <= upper."""

    matrix: Any  # sparse (CSR), rows x variables by label
    lower: Floats
    upper: Floats
    labels: Ints  # linopy's number for each row


class _BoundingRows(NamedTuple):
    """The rows of one term that have become the lower bounds of their variables, or the upper ones."""

    variables: Ints
    labels: Ints  # linopy's number for each row
    coefficients: Floats  # of the variable in the row


def _read_rows(matrices: Any, n_variables: int) -> tuple[_ModelRows, _ModelRows]:
    """Return the rows of linopy's `model.matrices` that have exactly one term, and the other rows."""
    # linopy has a column for each variable that is not masked. Here the column is the variable's label.
    packed = sparse.csr_array(matrices.A)
    labels = np.asarray(matrices.vlabels, dtype=np.int64)
    matrix = sparse.csr_array((packed.data, labels[packed.indices], packed.indptr), (packed.shape[0], n_variables))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lower = np.where(matrices.sense != "<", matrices.b, -np.inf)
    upper = np.where(matrices.sense != ">", matrices.b, np.inf)

    def take(rows: Any) -> _ModelRows:
        return _ModelRows(matrix=matrix[rows], lower=lower[rows], upper=upper[rows], labels=matrices.clabels[rows])

    has_one_term = np.diff(matrix.indptr) == 1
    return take(has_one_term), take(~has_one_term)


def _tighten_bounds(bounds: Floats, side: int, rows: _ModelRows) -> _BoundingRows:
    """Tighten the variables' `bounds` on one side, in place, with rows of one term. Return the rows that gave a bound.

    Each variable takes its tightest row, if that is at least as tight as its own bound. `side` is _LOWER or _UPPER.
    """
    variables = rows.matrix.indices
    coefficients = rows.matrix.data
    # A negative coefficient swaps the two ends.
    implied_lower, implied_upper = np.sort([rows.lower / coefficients, rows.upper / coefficients], axis=0)
    implied = implied_lower if side == _LOWER else implied_upper
    tightest_first = np.argsort(side * implied, kind="stable")
    chosen = tightest_first[first_of_each(variables[tightest_first])]
    chosen = chosen[side * implied[chosen] <= side * bounds[variables[chosen]]]
    bounds[variables[chosen]] = implied[chosen]
    return _BoundingRows(variables=variables[chosen], labels=rows.labels[chosen], coefficients=coefficients[chosen])


class WarmProgram(LinopyProgram):
    """A model for which `can_stay_warm` holds. The base class collects each change too, for `store_solution`."""

    def __init__(self, model: Any, solve_arguments: Mapping[str, Any]) -> None:
        super().__init__(model, solve_arguments)
        self._solver = HighsProgram(_highs_options(solve_arguments))
        matrices = model.matrices
        labels = np.asarray(matrices.vlabels, dtype=np.int64)
        # The labels of masked variables are fixed at zero.
        lower = np.zeros(self._n_model_variables)
        upper = np.zeros(self._n_model_variables)
        cost = np.zeros(self._n_model_variables)
        lower[labels] = matrices.lb
        upper[labels] = matrices.ub
        cost[labels] = matrices.c

        one_term_rows, other_rows = _read_rows(matrices, self._n_model_variables)
        self._lower_bounding_rows = _tighten_bounds(lower, _LOWER, one_term_rows)
        self._upper_bounding_rows = _tighten_bounds(upper, _UPPER, one_term_rows)
        self._solver.add_variables(lower, upper, cost)
        self._solver.add_rows(other_rows.matrix, other_rows.lower, other_rows.upper)
        self._model_row_labels = other_rows.labels
        self._first_added_row = len(other_rows.labels)  # its number in HiGHS
        self._integer_variables = labels[matrices.vtypes != "C"]
        self.integer = len(self._integer_variables) > 0

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        self._solver.add_variables(lower, upper, cost)
        return super().add_variables(lower, upper, cost)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        self._solver.add_rows(matrix, lower, upper)
        return super().add_rows(matrix, lower, upper)

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        self._solver.set_upper(self._first_added_row + rows, upper)
        super().set_upper(rows, upper)

    def soften(self, rows: Ints, excess: Ints) -> None:
        self._solver.soften(self._first_added_row + rows, excess)
        super().soften(rows, excess)

    def clear_costs(self) -> None:
        self._solver.clear_costs()
        super().clear_costs()

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        solver = self._solver
        as_integer = self.integer and not relaxed
        if solver.integer != as_integer:
            solver.set_integer(self._integer_variables, as_integer)
            solver.integer = as_integer
        self._solution = solver.solve(seconds)
        if not self.integer and _EDGE_WEIGHT_OPTION not in self.solve_arguments:
            # For the later solves: exact edge weights would take a linear solve per row at each restart.
            solver.highs.setOptionValue(_EDGE_WEIGHT_OPTION, _DEVEX)
        return self._solution

    def values(self) -> Floats:
        return self._solver.values()

    def duals(self) -> Floats:
        if self.integer:
            return np.full(len(self._row_upper), np.nan)
        return self._solver.duals()[self._first_added_row :]

    def store_solution(self) -> None:
        """Write what was added into the model, and give the model the last solution as if linopy had found it."""
        self.write()
        solution = constants.Solution(self._values_by_label(), self._duals_by_label(), self._solution.objective)
        self.model.assign_result(constants.Result(constants.Status.from_termination_condition("optimal"), solution))

    def _values_by_label(self) -> Floats:
        """Return the value of each variable of the written model, with NaN for a masked one."""
        values = np.full(label_count(self.model.variables), np.nan)
        values[self._label_of_variable] = self.values()
        for _, variable in self.model.variables.items():
            is_masked = variable.labels.to_numpy().ravel() < 0
            values[slice(*variable.range)][is_masked] = np.nan
        return values

    def _duals_by_label(self) -> Floats:
        """Return the dual of each row of the written model: NaN for a masked one, and 0 in a mixed-integer problem."""
        constraints = self.model.constraints
        duals = np.full(label_count(constraints), np.nan)
        for _, constraint in constraints.items():
            exists = constraint.labels.to_numpy().ravel() >= 0
            duals[slice(*constraint.range)][exists] = 0.0
        if self.integer:
            return duals

        model_duals, added_duals = np.split(self._solver.duals(), [self._first_added_row])
        duals[self._model_row_labels] = model_duals
        for name, rows in self._rows_by_constraint.items():
            duals[slice(*constraints[name].range)] = added_duals[rows]
        # A positive reduced cost is the dual of a variable's lower bound, and a negative one that of its upper bound.
        reduced_costs = self._solver.reduced_costs()
        lower = self._lower_bounding_rows
        duals[lower.labels] += np.maximum(reduced_costs[lower.variables], 0.0) / lower.coefficients
        upper = self._upper_bounding_rows
        duals[upper.labels] += np.minimum(reduced_costs[upper.variables], 0.0) / upper.coefficients
        return duals
