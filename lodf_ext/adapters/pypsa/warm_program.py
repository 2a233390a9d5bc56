"""A linopy model that stays in HiGHS between solves. linopy itself starts each solve cold."""

import inspect
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from linopy import constants
from linopy.solvers import IO_APIS
from scipy import sparse

from ...core.arrays import Floats, Ints, first_of_each
from ...core.lp.program import Solution
from ..highs import HighsProgram
from .program import LinopyProgram, label_count

# Arguments of linopy's solve that only say how the problem gets to the solver.
_WITHOUT_EFFECT = {"solver_name", "io_api", "progress", "slice_size", "set_names"}
_DEVEX = 1


def can_stay_warm(model: Any, solving: Mapping[str, Any]) -> bool:
    """Is it a plain linear or mixed-integer minimisation for HiGHS, with nothing that linopy has to do itself?"""
    asked = inspect.signature(model.solve).parameters.keys() & solving.keys()
    items = [model.objective, *(item for kind in (model.variables, model.constraints) for _, item in kind.items())]
    return (
        solving["solver_name"] == "highs"
        and asked <= {*_WITHOUT_EFFECT, "log_fn"}
        and solving.get("io_api") in (None, *IO_APIS)
        and hasattr(model, "assign_result")
        and model.type in ("LP", "MILP")
        and model.objective.sense == "min"
        and not any(len(getattr(model.variables, kind, ())) for kind in ("sos", "semi_continuous"))
        and not any(getattr(item, "is_indicator", False) for item in items)
        and all(np.all(np.asarray(getattr(item, "scaling", 1.0)) == 1) for item in items)
    )


def _highs_options(solving: Mapping[str, Any]) -> dict[str, Any]:
    """Like linopy, pass over what HiGHS does not take."""
    options, trial = dict(solving), highspy.Highs()
    if (log := options.pop("log_fn", None)) is not None:
        options["log_file"] = str(log)
    options.setdefault("output_flag", bool(options.get("log_to_console") or options.get("log_file")))
    trial.setOptionValue("output_flag", False)
    return {
        name: value
        for name, value in options.items()
        if name in ("output_flag", "log_file") or trial.setOptionValue(name, value) == highspy.HighsStatus.kOk
    }


class WarmProgram(LinopyProgram):
    """Each change goes to HiGHS at once, and to the model when it is finished."""

    def __init__(self, model: Any, solving: Mapping[str, Any]) -> None:
        super().__init__(model, solving)
        self._highs = HighsProgram(_highs_options(solving))
        matrices = model.matrices
        labels, rows = np.asarray(matrices.vlabels, dtype=np.int64), sparse.csr_array(matrices.A)
        rows = sparse.csr_array((rows.data, labels[rows.indices], rows.indptr), (rows.shape[0], self._own))
        rows.sum_duplicates()
        rows.eliminate_zeros()
        lower = np.where(matrices.sense != "<", matrices.b, -np.inf)
        upper = np.where(matrices.sense != ">", matrices.b, np.inf)
        bounds, cost = np.zeros((2, self._own)), np.zeros(self._own)
        bounds[:, labels], cost[labels] = (matrices.lb, matrices.ub), matrices.c
        single = np.diff(rows.indptr) == 1
        self._bounding = self._tighten(bounds, rows[single], lower[single], upper[single], matrices.clabels[single])
        self._row_labels = matrices.clabels[~single]
        self._highs.add_variables(bounds[0], bounds[1], cost)
        self._highs.add_rows(rows[~single], lower[~single], upper[~single])
        self._integers = labels[matrices.vtypes != "C"]
        self.integer = len(self._integers) > 0

    @staticmethod
    def _tighten(
        bounds: Floats, rows: Any, lower: Floats, upper: Floats, labels: Ints
    ) -> list[tuple[Ints, Ints, Floats]]:
        """Turn rows of one term into bounds. Returns the variable, label and factor of each lower and upper one.

        Most of PyPSA's rows are such, and a solve that starts from a basis has no presolve to remove them.
        """
        ends, bounding = np.sort([lower / rows.data, upper / rows.data], axis=0), []
        for side, outward in enumerate((-1, 1)):
            order = np.argsort(outward * ends[side], kind="stable")
            best = order[first_of_each(rows.indices[order])]
            best = best[outward * ends[side, best] <= outward * bounds[side, rows.indices[best]]]
            bounds[side, rows.indices[best]] = ends[side, best]
            bounding.append((rows.indices[best], labels[best], rows.data[best]))
        return bounding

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        self._highs.add_variables(lower, upper, cost)
        return super().add_variables(lower, upper, cost)

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        self._highs.add_rows(matrix, lower, upper)
        return super().add_rows(matrix, lower, upper)

    def set_upper(self, rows: Ints, upper: Floats) -> None:
        self._highs.set_upper(len(self._row_labels) + rows, upper)
        super().set_upper(rows, upper)

    def soften(self, rows: Ints, excess: Ints) -> None:
        self._highs.soften(len(self._row_labels) + rows, excess)
        super().soften(rows, excess)

    def clear_costs(self) -> None:
        self._highs.clear_costs()
        super().clear_costs()

    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        highs = self._highs
        if highs.integer != (wanted := self.integer and not relaxed):
            highs.set_integer(self._integers, wanted)
            highs.integer = wanted
        self._solution = highs.solve(seconds)
        if not self.integer and "simplex_dual_edge_weight_strategy" not in self.solving:
            # Exact edge weights would take a solve per row at each restart.
            highs.highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
        return self._solution

    def values(self) -> Floats:
        return self._highs.values()

    def duals(self) -> Floats:
        return np.full(len(self._upper), np.nan) if self.integer else self._highs.duals()[len(self._row_labels) :]

    def finish(self) -> None:
        model = self.model
        self.write()
        primal, dual = np.full(label_count(model.variables), np.nan), np.full(label_count(model.constraints), np.nan)
        primal[self._label] = self.values()
        for _, variable in model.variables.items():
            primal[slice(*variable.range)][variable.labels.to_numpy().ravel() < 0] = np.nan
        for _, constraint in model.constraints.items():
            dual[slice(*constraint.range)][constraint.labels.to_numpy().ravel() >= 0] = 0.0
        if not self.integer:
            dual[self._row_labels], ours = np.split(self._highs.duals(), [len(self._row_labels)])
            for name, rows in self._written.items():
                dual[slice(*model.constraints[name].range)] = ours[rows]
            reduced = self._highs.reduced_costs()
            for (variables, labels, factors), part in zip(self._bounding, (np.maximum, np.minimum), strict=True):
                dual[labels] += part(reduced[variables], 0.0) / factors
        solution = constants.Solution(primal, dual, self._solution.objective)
        model.assign_result(constants.Result(constants.Status.from_termination_condition("optimal"), solution))
