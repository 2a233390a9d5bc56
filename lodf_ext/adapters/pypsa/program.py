"""Our variables and rows on top of a linopy model, for any of its solvers."""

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

_ENDINGS: dict[str, SolverStatus] = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "infeasible_or_unbounded": "infeasible_or_unbounded",
    "time_limit": "time_limit",
}
_TIME_LIMIT = {"highs": "time_limit", "gurobi": "TimeLimit", "cplex": "timelimit", "scip": "limits/time", "cbc": "sec"}


def label_count(container: Any) -> int:
    """Of a model's variables or constraints, masked ones included."""
    return max((int(item.range[1]) for _, item in container.items()), default=0)


class LinopyProgram(Program):
    """The model's own variables are numbered by their labels. What is added reaches the model in `write`."""

    def __init__(self, model: Any, solving: Mapping[str, Any]) -> None:
        self.model, self.solving = model, dict(solving)
        self._has_integers = bool(len(model.binaries) + len(model.integers))
        self.integer = self._has_integers and hasattr(model.variables, "relax")
        self._own = label_count(model.variables)
        self._objective = model.objective.expression
        self._variables = np.zeros((3, 0))  # lower, upper and cost of the added ones
        self._label = np.arange(self._own)  # of each variable that has been written
        self._blocks: list[Any] = []
        self._lower, self._upper = floats(), floats()
        self._written: dict[str, Ints] = {}  # the rows in each of our constraints

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        first = self._own + self._variables.shape[1]
        self._variables = np.hstack([self._variables, np.broadcast_arrays(lower, upper, cost)])
        return first + np.arange(len(lower))

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        self._blocks.append(matrix)
        self._lower, self._upper = np.append(self._lower, lower), np.append(self._upper, upper)
        return np.arange(len(self._upper) - len(upper), len(self._upper))

    def _matrix(self) -> Any:
        width = self._own + self._variables.shape[1]
        blocks = [sparse.csr_array((0, width)), *(with_width(block, width) for block in self._blocks)]
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        self._upper[rows] = upper

    def soften(self, rows: Ints, excess: Ints) -> None:
        variables = np.full(len(self._upper), -1)
        variables[rows] = excess
        self._blocks = [Affine(self._matrix(), self._upper).plus(Affine.of(variables, -1.0)).matrix]

    def clear_costs(self) -> None:
        self._objective = None
        self._variables[2] = 0.0

    def _free_name(self, stem: str, taken: Any) -> str:
        """Without a component's prefix, or PyPSA would take it for one of its results."""
        return next(name for number in range(len(taken) + 1) if (name := f"lodf_{stem}_{number}") not in taken)

    def write(self) -> None:
        model = self.model
        lower, upper, _ = self._variables[:, len(self._label) - self._own :]
        if len(lower):
            name = self._free_name("variable", model.variables)
            index = pd.RangeIndex(len(lower), name=f"{name}_position")
            added = model.add_variables(xarray.DataArray(lower, [index]), xarray.DataArray(upper, [index]), name=name)
            self._label = np.append(self._label, added.labels)
        self._write_objective()
        for name in self._written:
            model.remove_constraints(name)
        self._written, matrix = {}, self._matrix()
        # linopy pads the rows of a constraint to one length, so only rows of like length go together.
        kind = 2 * np.frexp(np.diff(matrix.indptr))[1] + np.isfinite(self._lower)
        for rows in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            name = self._free_name("cut", model.constraints)
            index = pd.RangeIndex(len(rows), name=name)
            sign, bound = "=" if kind[rows[0]] % 2 else "<=", xarray.DataArray(self._upper[rows], [index])
            model.add_constraints(self._expression(matrix[rows], index), sign, bound, name=name)
            self._written[name] = rows

    def _write_objective(self) -> None:
        cost, expression = self._variables[2], self._objective
        if expression is not None and not cost.any():
            return
        sense = "min" if expression is None else self.model.objective.sense
        priced = np.flatnonzero(cost) if cost.any() else ints([0])
        terms = {"coeffs": cost[priced] * (1 if sense == "min" else -1), "vars": self._label[self._own + priced]}
        charge = linopy.LinearExpression(xarray.Dataset({k: ("_term", v) for k, v in terms.items()}), self.model)
        self.model.add_objective(charge if expression is None else expression + charge, overwrite=True, sense=sense)

    def _expression(self, matrix: Any, index: pd.Index) -> Any:
        terms, shape = matrix.tocoo(), (len(index), max(int(np.diff(matrix.indptr).max()), 1))
        variables, coefficients = np.full(shape, -1), np.zeros(shape)
        place = terms.row, np.arange(terms.nnz) - matrix.indptr[terms.row]
        variables[place], coefficients[place] = self._label[terms.col], terms.data
        axes = index.name, "_term"
        table = xarray.Dataset({"coeffs": (axes, coefficients), "vars": (axes, variables)}, {index.name: index})
        return linopy.LinearExpression(table, self.model)

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        model, solving = self.model, dict(self.solving)
        if seconds is not None and (option := _TIME_LIMIT.get(solving["solver_name"])):
            solving[option] = min(seconds, solving.get(option, np.inf))
        # linopy drops a row without terms, even one that cannot hold.
        empty = np.diff(self._matrix().indptr) == 0
        if (np.maximum(self._lower, -self._upper)[empty] > 1e-7).any():
            return Solution("infeasible", np.nan)
        self.write()
        loosened = [model.variables[name] for name in (*model.binaries, *model.integers)] if relaxed else []
        try:
            for variable in loosened:
                variable.relax()
            status, condition = model.solve(**solving)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"The solver {solving['solver_name']} refuses this problem or its options ({type(error).__name__}): "
                f"{error}"
            ) from error
        finally:
            for variable in loosened:
                variable.unrelax()
        if condition == "user_interrupt":  # some solvers take Ctrl-C themselves
            raise KeyboardInterrupt
        ending = _ENDINGS.get(condition, "failed")
        if ending != "optimal" or status != "ok":
            return Solution("failed" if ending == "optimal" else ending, np.nan, f"The solver reports {condition!r}.")
        return Solution("optimal", float(model.objective.value))

    def values(self) -> Floats:
        by_label = np.zeros(label_count(self.model.variables) + 1)
        for _, variable in self.model.variables.items():
            by_label[variable.labels.to_numpy()] = np.nan_to_num(variable.solution.to_numpy())
        return by_label[self._label]

    def duals(self) -> Floats:
        duals = np.full(len(self._upper), np.nan)
        # SCIP reports zeros for the rows that its presolve has touched.
        if not self._has_integers and self.solving["solver_name"] != "scip":
            for name, rows in self._written.items():
                if "dual" in self.model.constraints[name].data:
                    duals[rows] = self.model.constraints[name].dual.to_numpy()
        return duals

    def finish(self) -> None:
        """Leave the last solution in the model."""
