"""Security constraints on PyPSA's own linopy model."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.system import System
from ...errors import InputError, UnsupportedError
from ..host import Host
from ..optimiser import Ending, LinearRows, Optimiser, Solution
from ..parts import Ratings, some
from . import units
from .branches import positions
from .columns import PASSIVE, numbers, static

_ENDINGS: dict[str, Ending] = {
    "optimal": "optimal",
    "infeasible": "infeasible",
    "infeasible_or_unbounded": "infeasible",
    "time_limit": "time_limit",
}
_TIME_LIMIT = {"highs": "time_limit", "gurobi": "TimeLimit", "cplex": "timelimit", "scip": "limits/time", "cbc": "sec"}
_IN_MEMORY = ("highs", "gurobi")  # these need no problem file
# What building a model changes about a network's last optimisation.
_MODEL_STATE = (
    "_model",
    "_multi_invest",
    "_linearized_uc",
    "_objective_constant",
    "_optimize_window",
)
_EXPLAINING_SECONDS = 10.0


def modelled_snapshots(n: Any) -> pd.Index:
    if getattr(n, "_model", None) is None:
        raise InputError(
            "The network has no model. Call this in extra_functionality, or after n.optimize.create_model()."
        )
    window = getattr(n.optimize, "_window", None)
    return window.network_index if window is not None else n.model.parameters.snapshots.to_index()


@contextmanager
def _inactive_branches_looped(n: Any) -> Iterator[None]:
    """Before 1.4, PyPSA keeps the voltage law of a loop through an inactive branch. A self-loop constrains nothing."""
    affected = tuple(map(int, pypsa.__version__.split(".")[:2])) < (1, 4)
    ends = {
        name: static(n, name)["bus1"].copy() for name in PASSIVE if affected and not static(n, name)["active"].all()
    }
    try:
        for name, bus1 in ends.items():
            static(n, name)["bus1"] = bus1.where(static(n, name)["active"], static(n, name)["bus0"])
        yield
    finally:
        for name, bus1 in ends.items():
            static(n, name)["bus1"] = bus1


class PypsaOptimiser(Optimiser):
    """`options` are the arguments of `n.optimize`. With None, rows go into the model that exists."""

    def __init__(self, host: Host, times: Ints, options: Mapping[str, Any] | None) -> None:
        self._host, self._n, self._times = host, host.net, times
        self._options = None if options is None else dict(options)
        self._earlier = {name: vars(self._n)[name] for name in _MODEL_STATE if name in vars(self._n)}
        self._added: list[tuple[str, LinearRows]] = []
        self._accounts = ints()
        self._solving: dict[str, Any] = {}
        self._all_duals = False

    def build(self, stages: list[tuple[Ints, System]]) -> None:
        for _, system in stages:
            self._check_carriers(system)
        if self._options is not None:
            self._create_model(self._options)
        self._flow = self._by_branch("s", "labels", -1).astype(np.int64)
        self._capacity = self._by_branch("s_nom", "labels", -1)[:, 0].astype(np.int64)
        self.extendable = self._capacity >= 0
        self._size = np.ones(len(self._capacity))
        self._offset = np.zeros(self._flow.shape)
        for columns, system in stages:
            self._offset[:, columns] = self._unmodelled_flows(system, columns)

    def _check_carriers(self, system: System) -> None:
        other = ~static(self._n, "Bus")["carrier"].isin(["AC", "DC"]).to_numpy()
        meshed = np.flatnonzero(system.live & (system.tree.below < 0) & other[system.grid.from_bus])
        if len(meshed):
            raise UnsupportedError(
                f"{some(self._host.branch_names(meshed))}: the bus carrier is neither AC nor DC, so n.optimize() and "
                'n.lpf() route power differently. Set the carrier to "AC".'
            )

    def _create_model(self, options: dict[str, Any]) -> None:
        n, defaults = self._n, pypsa.options.params.optimize
        if len(n.investment_periods) and not options.setdefault("multi_investment_periods", True):
            raise UnsupportedError("The network has investment periods. Leave multi_investment_periods=False out.")
        extra, self._all_duals = options.pop("extra_functionality", None), options.pop("assign_all_duals", False)
        options.pop("compute_infeasibilities", None)
        building = dict(options.pop("model_kwargs", None) or defaults.model_kwargs)
        building |= {
            name: options.pop(name) for name in inspect.signature(n.optimize.create_model).parameters & options.keys()
        }
        solver = options.pop("solver_name", None) or defaults.solver_name
        if solver not in linopy.available_solvers:
            raise InputError(
                f"The solver {solver!r} is not installed. Choose from {', '.join(linopy.available_solvers)}."
            )
        quietly = {"io_api": "direct", "log_to_console": False} if solver in _IN_MEMORY else {}
        self._solving = quietly | dict(options.pop("solver_options", None) or defaults.solver_options) | options
        self._solving["solver_name"] = solver
        if building.get("include_objective_constant") is None:
            building["include_objective_constant"] = defaults.include_objective_constant is not False

        n._multi_invest = int(building.get("multi_investment_periods", False))
        n._linearized_uc = building.get("linearized_unit_commitment", False)
        n.consistency_check(strict=["unknown_buses"])
        with _inactive_branches_looped(n):
            n.optimize.create_model(n.snapshots[self._times], **{"consistency_check": False} | building)
        if extra is not None:
            window = getattr(n.optimize, "_window", None)
            extra(n, n.snapshots[self._times] if window is None else window.model_index)

    def _by_branch(self, attribute: str, part: str, missing: float) -> Floats:
        """Branches x columns (or x 1): the labels or the solution of a variable of lines and transformers."""
        values = np.full((self._host.grid.n_branches, len(self._times) if attribute == "s" else 1), float(missing))
        for component in PASSIVE:
            if f"{component}-{attribute}" in self._n.model.variables:
                array = getattr(self._n.model.variables[f"{component}-{attribute}"], part).transpose("name", ...)
                rows = self._host.tables[component].labels.get_indexer(array.indexes["name"])
                cells = array.to_numpy().reshape(len(rows), -1)
                values[positions(self._host.tables, component)[rows]] = np.where(np.isnan(cells), missing, cells)
        return values

    def _unmodelled_flows(self, system: System, columns: Ints) -> Floats:
        """What `lpf` adds to the model's flows: the shunts' draw and, in some versions, the phase shifts."""
        host, times = self._host, self._times[columns[:1]]
        shunts, power = host.tables["ShuntImpedance"].units[:, 0], np.zeros((len(host.grid.unit_bus), 1))
        power[shunts] = units.power(host, "setpoints", times)[shunts]
        modelled = "phase_shift_opt" in self._n.components["Transformer"].defaults.index
        return system.power_flow(
            system.grid.injection(power), np.zeros((system.grid.n_branches, 1)) if modelled else None
        )

    def solve(self, seconds: float | None) -> Solution:
        model, solving = self._n.model, dict(self._solving)
        if seconds is not None and (option := _TIME_LIMIT.get(solving["solver_name"])):
            solving[option] = min(seconds, solving.get(option, np.inf))
        status, condition = model.solve(**solving)
        ending = _ENDINGS.get(condition, "failed")
        if ending != "optimal" or status != "ok":
            reason = self._conflict() if ending == "infeasible" and not self._added else ""
            return Solution(
                "failed" if ending == "optimal" else ending, np.nan, f"The solver reports {condition!r}.{reason}"
            )
        self._solved = self._by_branch("s", "solution", 0.0) + self._offset
        self._size = self._by_branch("s_nom", "solution", 1.0)[:, 0]
        return Solution("optimal", float(model.objective.value))

    def _conflict(self) -> str:
        """Some of the user's own constraints that contradict each other, if the solver can tell."""
        model = self._n.model
        with suppress(Exception):  # each solver fails in its own way, and the status stands without this
            if self._solving["solver_name"] == "highs":
                model.solver_model.setOptionValue("iis_time_limit", _EXPLAINING_SECONDS)
            places = [model.constraints.get_label_position(label) for label in model.compute_infeasibilities()]
            if names := [f"{name}[{', '.join(map(str, where.values()))}]" for name, where in places]:
                return f" These constraints conflict: {some(names, 8)}."
        return ""

    def flows(self, columns: Ints) -> Floats:
        return self._solved[:, columns]

    def ratings(self, columns: Ints) -> Ratings:
        ratings = self._host.ratings(self._times[columns])
        for component in PASSIVE:
            # Building the model has written the standard types into s_nom.
            ratings.mw[positions(self._host.tables, component)] = numbers(self._n, component, "s_nom")[:, None]
        ratings.mw[self.extendable] = self._size[self.extendable, None]
        return ratings

    def add(self, cuts: LinearRows, penalty: float | None) -> None:
        model, number = self._n.model, len(self._added)
        while f"lodf_cut_{number}" in model.constraints:
            number += 1
        name, excess = f"lodf_cut_{number}", np.full(len(cuts.account), -1)
        if penalty is not None:
            account, first = np.unique(cuts.account, return_index=True)
            if len(opened := first[account >= len(self._accounts)]):
                variable = self._excess(name, len(opened))
                cost = xarray.DataArray(penalty * self._hours()[cuts.column[opened]], variable.coords)
                charge = (variable * (cost if model.objective.sense == "min" else -cost)).sum()
                model.add_objective(model.objective.expression + charge, overwrite=True, sense=model.objective.sense)
                self._accounts = np.append(self._accounts, variable.labels)
            excess = self._accounts[cuts.account]
        self._constrain(name, cuts, excess)
        self._added.append((name, cuts))

    def _hours(self) -> Floats:
        """Each column's weight in the objective."""
        n, weight = self._n, self._n.snapshot_weightings["objective"].to_numpy()
        if len(n.investment_periods):
            weight = (
                weight * n.investment_period_weightings["objective"].reindex(n.snapshots.get_level_values(0)).to_numpy()
            )
        return weight[self._times]

    def _excess(self, name: str, count: int) -> Any:
        return self._n.model.add_variables(
            lower=0, coords=[pd.RangeIndex(count, name=f"{name}_account")], name=f"{name}_excess"
        )

    def _constrain(self, name: str, cuts: LinearRows, excess: Ints) -> None:
        """Variables are given by their labels, with -1 for none."""
        model, terms, count = self._n.model, cuts.flows.tocoo(), len(cuts.allowed)
        index, column = pd.RangeIndex(count, name=name), cuts.column[terms.row]
        shape = count, int(np.diff(cuts.flows.indptr).max(initial=0)) + 2
        variables, coefficients = np.full(shape, -1), np.zeros(shape)
        place = terms.row, np.arange(terms.nnz) - cuts.flows.indptr[terms.row]
        variables[place], coefficients[place] = self._flow[terms.col, column], terms.data
        variables[:, -2], coefficients[:, -2] = np.append(self._capacity, -1)[cuts.branch], -cuts.per_capacity
        variables[:, -1], coefficients[:, -1] = excess, -1.0
        table = xarray.Dataset(
            {"coeffs": ((name, "_term"), coefficients), "vars": ((name, "_term"), variables)}, {name: index}
        )
        allowed = cuts.allowed - np.bincount(terms.row, terms.data * self._offset[terms.col, column], count)
        model.add_constraints(
            linopy.LinearExpression(table, model), "<=", xarray.DataArray(allowed, [index]), name=name
        )

    def prices(self) -> Floats:
        model = self._n.model
        if (
            not self._added
            or len(model.binaries) + len(model.integers)
            or "dual" not in model.constraints[self._added[0][0]].data
        ):
            return np.full(sum(len(cuts.allowed) for _, cuts in self._added), np.nan)
        return np.abs(np.concatenate([model.constraints[name].dual.to_numpy() for name, _ in self._added]))

    def give_way(self, soft: Bools, seconds: float | None) -> Solution:
        model = self._n.model
        model.remove_constraints([name for name, _ in self._added])
        ends, excess = (
            np.cumsum([len(cuts.allowed) for _, cuts in self._added]),
            self._excess("lodf_infeasible", len(soft)),
        )
        for (name, cuts), labels in zip(
            self._added, np.split(np.where(soft, excess.labels, -1), ends[:-1]), strict=True
        ):
            self._constrain(name, cuts, labels)
        model.add_objective(excess.sum(), overwrite=True, sense="min")
        return self.solve(seconds)

    def write_back(self) -> None:
        self._n.optimize.assign_solution()
        self._n.optimize.assign_duals(self._all_duals)
        self._n.optimize.post_processing()

    def abandon(self) -> None:
        for name in _MODEL_STATE:
            vars(self._n).pop(name, None)
        vars(self._n).update(self._earlier)
