"""Having PyPSA build its model as `n.optimize` would, and taking back what that does to the network."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import linopy
import pandas as pd
import pypsa
import xarray

from ...errors import InputError, UnsupportedError
from ..versions import version_of
from .columns import NOMINAL, PASSIVE, nominal, static

_IN_MEMORY = ("highs", "gurobi")  # these need no problem file


class Backup:
    """Building a model writes derived columns, sub-networks and slacks; a solution overwrites the last one."""

    def __init__(self, n: Any) -> None:
        self._n, self._attributes = n, dict(vars(n))
        self._tables = [
            (component, component.static.copy(), {name: frame.copy() for name, frame in component.dynamic.items()})
            for component in (n.components[name] for name in n.all_components)
        ]

    def restore(self) -> None:
        vars(self._n).clear()
        vars(self._n).update(self._attributes)
        for component, table, frames in self._tables:
            component.static = table
            component.dynamic.clear()
            component.dynamic.update(frames)


@contextmanager
def _replaced(n: Any, columns: Mapping[tuple[str, str], Any]) -> Iterator[None]:
    before = {(component, name): static(n, component)[name].copy() for component, name in columns}
    try:
        for (component, name), values in columns.items():
            static(n, component)[name] = values
        yield
    finally:
        for (component, name), values in before.items():
            static(n, component)[name] = values


def _inactive_branches_looped(n: Any) -> dict[tuple[str, str], Any]:
    """Before 1.4, PyPSA keeps the voltage law of a loop through an inactive branch. A self-loop constrains nothing."""
    affected = version_of("pypsa") < (1, 4)
    tables = {name: static(n, name) for name in PASSIVE if affected and not static(n, name)["active"].all()}
    return {(name, "bus1"): table["bus1"].where(table["active"], table["bus0"]) for name, table in tables.items()}


def create_model(n: Any, snapshots: pd.Index, options: Mapping[str, Any], *, costs: bool) -> dict[str, Any]:
    """`options` are the arguments of `n.optimize`. Returns those for the model's `solve`."""
    options, defaults = dict(options), pypsa.options.params.optimize
    if len(n.investment_periods) and not options.setdefault("multi_investment_periods", True):
        raise UnsupportedError("The network has investment periods. Leave multi_investment_periods=False out.")
    extra, known = options.pop("extra_functionality", None), inspect.signature(n.optimize.create_model).parameters
    options.pop("compute_infeasibilities", None)
    building = dict(options.pop("model_kwargs", None) or defaults.model_kwargs)
    building |= {name: options.pop(name) for name in known & options.keys()}
    solver = options.pop("solver_name", None) or defaults.solver_name
    if solver not in linopy.available_solvers:
        raise InputError(f"The solver {solver!r} is not installed. Choose from {', '.join(linopy.available_solvers)}.")
    quietly = {"io_api": "direct", "log_to_console": False} if solver in _IN_MEMORY else {}
    solving = (
        {"progress": False} | quietly | dict(options.pop("solver_options", None) or defaults.solver_options) | options
    )
    if "include_objective_constant" in known and building.get("include_objective_constant") is None:
        building["include_objective_constant"] = defaults.include_objective_constant is not False

    n._multi_invest = int(building.get("multi_investment_periods", False))
    n._linearized_uc = building.get("linearized_unit_commitment", False)
    n.consistency_check(strict=["unknown_buses"])
    # PyPSA builds no model without a cost.
    stand_in = {} if costs else {("Generator", "marginal_cost"): 1.0}
    with _replaced(n, _inactive_branches_looped(n) | stand_in):
        n.optimize.create_model(snapshots, **{"consistency_check": False} | building)
    if not costs:
        n._objective_constant = 0.0
        _hold_capacities(n)
    if extra is not None:
        window = getattr(n.optimize, "_window", None)
        extra(n, snapshots if window is None else window.model_index)
    return solving | {"solver_name": solver}


def _hold_capacities(n: Any) -> None:
    for component, attribute in NOMINAL.items():
        if f"{component}-{attribute}" in n.model.variables:
            variable = n.model.variables[f"{component}-{attribute}"]
            rows = static(n, component).index.get_indexer(variable.indexes[variable.dims[0]])
            present = xarray.DataArray(nominal(n, component, attribute)[rows], variable.coords)
            n.model.add_constraints(variable, "=", present, name=f"lodf_held_{component}")
