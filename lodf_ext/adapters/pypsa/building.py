"""Having PyPSA build its model as `n.optimize` would, and taking back what that does to the network."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import xarray

from ...errors import NetworkError, UnsupportedError
from ..parts import NO_CAPACITY_MW
from ..versions import version_of
from .branches import capacity
from .columns import NOMINAL, PASSIVE, nominal, numbers, series, static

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


@contextmanager
def _rated(n: Any, ratings: Mapping[str, pd.DataFrame]) -> Iterator[None]:
    """The model's limit is s_max_pu x s_nom. We change s_max_pu, since a transformer's reactance depends on s_nom."""
    before = {name: n.components[name].dynamic["s_max_pu"] for name in ratings}
    sizes = {}
    try:
        for name, mw in ratings.items():
            rows, size = static(n, name).index.get_indexer(mw.columns), capacity(n, name)
            if len(unusable := rows[~((size[rows] > NO_CAPACITY_MW) & np.isfinite(size[rows]))]):
                sizes[name, "s_nom"] = np.where(np.isin(np.arange(len(size)), unusable), 1.0, numbers(n, name, "s_nom"))
                size[unusable] = 1.0
            share = series(n, name, "s_max_pu", np.arange(len(n.snapshots))).T
            cells = np.ix_(n.snapshots.get_indexer(mw.index), rows)
            share[cells] = np.where(np.isinf(mw), np.inf, np.nan_to_num(share[cells], nan=1.0) * mw / size[rows])
            n.components[name].dynamic["s_max_pu"] = pd.DataFrame(share, n.snapshots, static(n, name).index)
        with _replaced(n, sizes):
            yield
    finally:
        for name, frame in before.items():
            n.components[name].dynamic["s_max_pu"] = frame


class _ModelIsBuiltError(Exception):
    """Ends `n.optimize` before it solves, with the snapshots that it gives to `extra_functionality`."""


def _build(n: Any, snapshots: pd.Index, building: dict[str, Any]) -> Any:
    """Through `n.optimize` itself, so that what it refuses is refused. Returns the model's snapshots."""

    def stop(_: Any, modelled: Any) -> None:
        raise _ModelIsBuiltError(modelled)

    declared = inspect.signature(n.optimize.__call__).parameters
    own = {name: building.pop(name) for name in declared & building.keys()}
    building.pop("consistency_check", None)  # n.optimize always checks
    try:
        n.optimize(snapshots, model_kwargs=building, extra_functionality=stop, **own)
    except _ModelIsBuiltError as built:
        return built.args[0]
    except Exception as error:  # it raises all kinds
        raise NetworkError(f"n.optimize refuses this problem ({type(error).__name__}): {error}") from error
    raise AssertionError("n.optimize has not called extra_functionality.")


def create_model(
    n: Any, snapshots: pd.Index, options: Mapping[str, Any], ratings: Mapping[str, pd.DataFrame], *, costs: bool
) -> dict[str, Any]:
    """`options` are the arguments of `n.optimize`. Returns those for the model's `solve`.

    `ratings` are snapshots x branches by component, in place of their capacities.
    """
    options, defaults = dict(options), pypsa.options.params.optimize
    if len(n.investment_periods) and not options.setdefault("multi_investment_periods", True):
        raise UnsupportedError("The network has investment periods. Leave multi_investment_periods=False out.")
    extra, known = options.pop("extra_functionality", None), inspect.signature(n.optimize.create_model).parameters
    options.pop("compute_infeasibilities", None)  # an infeasible problem is always explained
    building = dict(options.pop("model_kwargs", None) or defaults.model_kwargs)
    building |= {name: options.pop(name) for name in known & options.keys()}
    solver = options.pop("solver_name", None) or defaults.solver_name
    quietly = {"io_api": "direct", "log_to_console": False} if solver in _IN_MEMORY else {}
    if options.get("problem_fn"):
        quietly.pop("io_api", None)
    solving = (
        {"progress": False} | quietly | dict(options.pop("solver_options", None) or defaults.solver_options) | options
    )
    if "include_objective_constant" in known and building.get("include_objective_constant") is None:
        building["include_objective_constant"] = defaults.include_objective_constant is not False

    # PyPSA builds no model without a cost.
    stand_in = {} if costs else {("Generator", "marginal_cost"): 1.0}
    with _replaced(n, _inactive_branches_looped(n) | stand_in), _rated(n, ratings):
        modelled = _build(n, snapshots, building)
    if not costs:
        n._objective_constant = 0.0
        _hold_capacities(n)
    if extra is not None:
        extra(n, modelled)
    return solving | {"solver_name": solver}


def _hold_capacities(n: Any) -> None:
    for component, attribute in NOMINAL.items():
        if f"{component}-{attribute}" in n.model.variables:
            variable = n.model.variables[f"{component}-{attribute}"]
            rows = static(n, component).index.get_indexer(variable.indexes[variable.dims[0]])
            present = xarray.DataArray(nominal(n, component, attribute)[rows], variable.coords)
            n.model.add_constraints(variable, "=", present, name=f"lodf_held_{component}")
