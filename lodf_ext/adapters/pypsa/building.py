"""Having PyPSA build its linopy model as `n.optimize` would, without solving it.

`PypsaOptimiser.build` calls `create_model`. While the model is built, some of the network's values are replaced, for
instance by the caller's ratings. `Backup` takes back what building and solving leave on the network.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
import xarray

from ...errors import NetworkError, UnsupportedError
from ..parts import NO_CAPACITY_MW
from ..versions import version_of
from .branches import branch_capacity_mw
from .columns import CAPACITY_ATTRIBUTES, PASSIVE_BRANCHES, nominal_capacity, numbers, series, static
from .units import sheds_load

# These solvers need no problem file.
_IN_MEMORY_SOLVERS = ("highs", "gurobi")
# Before this release, PyPSA keeps Kirchhoff's voltage law for a loop through an inactive branch.
_IGNORES_INACTIVE_BRANCHES_SINCE = (1, 4)


class Backup:
    """A copy of the network's attributes and tables.

    Building a model writes derived columns, sub-networks and slacks, and a solution overwrites the last one.
    """

    def __init__(self, n: Any) -> None:
        self._n = n
        self._attributes = dict(vars(n))
        self._static = {}
        self._dynamic = {}
        for name in n.all_components:
            component = n.components[name]
            self._static[name] = component.static.copy()
            self._dynamic[name] = {attribute: frame.copy() for attribute, frame in component.dynamic.items()}

    def restore(self) -> None:
        """Put the network back as it was, in place."""
        vars(self._n).clear()
        vars(self._n).update(self._attributes)
        for name, table in self._static.items():
            component = self._n.components[name]
            component.static = table
            component.dynamic.clear()
            component.dynamic.update(self._dynamic[name])


class _Arguments(NamedTuple):
    """The arguments of `n.optimize`, by the step that they are for."""

    for_building: dict[str, Any]  # of `n.optimize.create_model`, and of linopy's Model
    for_solving: dict[str, Any]  # of `n.model.solve`, with "solver_name" and the solver's own options
    extra_functionality: Any  # the user's function of the network and the snapshots, or None


def create_model(
    n: Any, snapshots: pd.Index, options: Mapping[str, Any], ratings: Mapping[str, pd.DataFrame], *, costs: bool
) -> dict[str, Any]:
    """Build `n.model` from `options`, the arguments of `n.optimize`. Return the arguments for `n.model.solve`.

    `ratings` has, by component, snapshots x branches in MW that replace those branches' capacities. Without `costs`,
    the extendable capacities are fixed, and the objective is a placeholder that the caller has to replace.
    """
    arguments = _split_arguments(n, options)
    columns = _inactive_branches_as_self_loops(n)
    if not costs:
        columns["Generator", "marginal_cost"] = 1.0  # PyPSA builds no model without a cost
    with _with_columns(n, columns), _with_ratings(n, ratings):
        modelled_snapshots = _build_without_solving(n, snapshots, arguments.for_building)
    if not costs:
        n._objective_constant = 0.0
        _fix_capacities(n)
    if arguments.extra_functionality is not None:
        arguments.extra_functionality(n, modelled_snapshots)
    return arguments.for_solving


def _split_arguments(n: Any, options: Mapping[str, Any]) -> _Arguments:
    """Sort the arguments of `n.optimize` by step, and fill in PyPSA's defaults and ours."""
    remaining = dict(options)
    defaults = pypsa.options.params.optimize
    if len(n.investment_periods) and not remaining.setdefault("multi_investment_periods", True):
        raise UnsupportedError("The network has investment periods. Leave multi_investment_periods=False out.")
    extra_functionality = remaining.pop("extra_functionality", None)
    remaining.pop("compute_infeasibilities", None)  # an infeasible problem is always explained

    building_keywords = inspect.signature(n.optimize.create_model).parameters
    for_building = dict(remaining.pop("model_kwargs", None) or defaults.model_kwargs)
    for_building |= {name: remaining.pop(name) for name in building_keywords & remaining.keys()}
    if "include_objective_constant" in building_keywords and for_building.get("include_objective_constant") is None:
        for_building["include_objective_constant"] = defaults.include_objective_constant is not False

    # By default a solve prints nothing and writes no file. The user's arguments come last, so they win.
    solver = remaining.pop("solver_name", None) or defaults.solver_name
    for_solving: dict[str, Any] = {"progress": False}
    if solver in _IN_MEMORY_SOLVERS:
        if not remaining.get("problem_fn"):
            for_solving["io_api"] = "direct"
        for_solving["log_to_console"] = False
    for_solving |= dict(remaining.pop("solver_options", None) or defaults.solver_options)
    for_solving |= remaining
    for_solving["solver_name"] = solver
    return _Arguments(for_building=for_building, for_solving=for_solving, extra_functionality=extra_functionality)


def _inactive_branches_as_self_loops(n: Any) -> dict[tuple[str, str], Any]:
    """Return `bus1` columns that lead each inactive branch back to its `bus0`, for a PyPSA that needs them.

    Such a branch then lies in no loop with other branches, so it constrains nothing.
    """
    columns: dict[tuple[str, str], Any] = {}
    if version_of("pypsa") < _IGNORES_INACTIVE_BRANCHES_SINCE:
        for component in PASSIVE_BRANCHES:
            table = static(n, component)
            if not table["active"].all():
                columns[component, "bus1"] = table["bus1"].where(table["active"], table["bus0"])
    return columns


@contextmanager
def _with_columns(n: Any, columns: Mapping[tuple[str, str], Any]) -> Iterator[None]:
    """Replace static columns, given by (component, attribute), until the block ends."""
    originals = {(component, attribute): static(n, component)[attribute].copy() for component, attribute in columns}
    try:
        for (component, attribute), values in columns.items():
            static(n, component)[attribute] = values
        yield
    finally:
        for (component, attribute), values in originals.items():
            static(n, component)[attribute] = values


@contextmanager
def _with_ratings(n: Any, ratings: Mapping[str, pd.DataFrame]) -> Iterator[None]:
    """Give branches other ratings until the block ends. An infinite rating lifts the limit.

    The model's limit is s_max_pu x s_nom. A transformer's reactance depends on s_nom, so s_max_pu is scaled by
    rating / s_nom instead. Only an s_nom that cannot be divided by, because it is zero or not finite, is set to 1.
    """
    originals = {component: n.components[component].dynamic["s_max_pu"] for component in ratings}
    s_nom_columns = {}
    try:
        for component, rating_mw in ratings.items():
            labels = static(n, component).index
            rows = labels.get_indexer(rating_mw.columns)
            s_nom = branch_capacity_mw(n, component)
            unusable_rows = rows[~((s_nom[rows] > NO_CAPACITY_MW) & np.isfinite(s_nom[rows]))]
            if len(unusable_rows):
                s_nom[unusable_rows] = 1.0
                column = numbers(n, component, "s_nom")
                column[unusable_rows] = 1.0
                s_nom_columns[component, "s_nom"] = column
            s_max_pu = series(n, component, "s_max_pu", np.arange(len(n.snapshots))).T  # snapshots x branches
            cells = np.ix_(n.snapshots.get_indexer(rating_mw.index), rows)
            scaled = np.nan_to_num(s_max_pu[cells], nan=1.0) * rating_mw / s_nom[rows]
            s_max_pu[cells] = np.where(np.isinf(rating_mw), np.inf, scaled)
            n.components[component].dynamic["s_max_pu"] = pd.DataFrame(s_max_pu, n.snapshots, labels)
        with _with_columns(n, s_nom_columns):
            yield
    finally:
        for component, frame in originals.items():
            n.components[component].dynamic["s_max_pu"] = frame


class _ModelIsBuiltError(Exception):
    """Ends `n.optimize` before it solves. Its argument is the snapshots that `extra_functionality` was given."""


def _build_without_solving(n: Any, snapshots: pd.Index, arguments: Mapping[str, Any]) -> Any:
    """Build `n.model`, and return its snapshots.

    This goes through `n.optimize` itself, so that whatever that refuses is refused here, as a NetworkError.
    """

    def stop_before_solving(_: Any, modelled_snapshots: Any) -> None:
        raise _ModelIsBuiltError(modelled_snapshots)

    optimize_keywords = inspect.signature(n.optimize.__call__).parameters
    for_optimize = {name: value for name, value in arguments.items() if name in optimize_keywords}
    model_kwargs = {name: value for name, value in arguments.items() if name not in optimize_keywords}
    model_kwargs.pop("consistency_check", None)  # n.optimize always checks
    try:
        n.optimize(snapshots, model_kwargs=model_kwargs, extra_functionality=stop_before_solving, **for_optimize)
    except _ModelIsBuiltError as built:
        return built.args[0]
    except Exception as error:  # it raises all kinds
        raise NetworkError(f"n.optimize refuses this problem ({type(error).__name__}): {error}") from error
    raise AssertionError("n.optimize has not called extra_functionality.")


def _fix_capacities(n: Any) -> None:
    """Fix each capacity variable by a constraint: at its optimised value if it has one, else at its nominal one.

    That of a load-shedding generator stays free, because nothing is built for it.
    """
    for component, attribute in CAPACITY_ATTRIBUTES.items():
        name = f"{component}-{attribute}"
        if name in n.model.variables:
            variable = n.model.variables[name]
            rows = static(n, component).index.get_indexer(variable.indexes[variable.dims[0]])
            present_capacity = xarray.DataArray(nominal_capacity(n, component, attribute)[rows], variable.coords)
            is_fixed = ~sheds_load(n)[rows] if component == "Generator" else np.ones(len(rows), dtype=bool)
            mask = xarray.DataArray(is_fixed, variable.coords)
            n.model.add_constraints(variable, "=", present_capacity, name=f"lodf_held_{component}", mask=mask)
