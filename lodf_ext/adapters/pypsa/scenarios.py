"""Turns a stochastic PyPSA network into one plain network for each scenario.

In such a network the rows of each static table, and the columns of each time series, are (scenario, name). The rest of
the adapter knows only plain tables, so `PypsaHost` calls `in_scenario` before it reads anything.
"""

import copy
from collections.abc import Hashable
from typing import Any

import pandas as pd

from ...errors import UnsupportedError
from ..parts import names_where
from .columns import PASSIVE_BRANCHES, bus_columns
from .units import MULTI_PORTS, ONE_PORTS

# The components that the grid is made of.
_GRID_COMPONENTS = ("Bus", *PASSIVE_BRANCHES, *ONE_PORTS, *MULTI_PORTS)
# The advice in each error about a network whose scenarios cannot be studied together.
ONE_SCENARIO_AT_A_TIME_ADVICE = (
    "Pass prepare(n, scenario=name) for each one, or n.get_scenario(name) if n has not been optimised."
)


def in_scenario(n: Any, scenario: Hashable) -> Any:
    """Return a copy of the network that has one scenario's data, and no scenarios.

    With `scenario=None` the copy stands for all scenarios: it has the first one's data, and an element is active if it
    is in any of them. That raises `UnsupportedError` unless all have the same elements at the same buses.

    `n.get_scenario` cannot be used. It refuses a network that has just been solved, and a series that only some
    scenarios have.
    """
    selected = n.scenarios[0] if scenario is None else scenario
    # deepcopy takes an object whose id is in its memo as copied already, and uses the entry in its place.
    memo: dict[int, Any] = {id(n._scenarios_data): n._scenarios_data.iloc[:0]}
    if getattr(n, "_model", None) is not None:
        memo[id(n._model)] = None
    for component in n.components.values():
        table = component.static
        # The sub-networks are left out, since PyPSA derives them from the topology.
        plain_table = _select_scenario(table.iloc[:0] if component.name == "SubNetwork" else table, selected, axis=0)
        if component.name in _GRID_COMPONENTS and len(table):
            plain_table = plain_table.reindex(table.index.unique("name"))  # the same order in every scenario
            if scenario is None:
                _check_same_in_all_scenarios(component.name, table, len(n.scenarios))
                if "active" in table:
                    plain_table["active"] = table["active"].groupby(level="name").any()
        memo[id(table)] = plain_table
        for time_series in component.dynamic.values():
            memo[id(time_series)] = _select_scenario(time_series, selected, axis=1)
    return copy.deepcopy(n, memo)


def _select_scenario(frame: pd.DataFrame, scenario: Hashable, axis: int) -> pd.DataFrame:
    """Return a copy of one scenario's rows (axis 0) or columns (axis 1), or of all if they have no scenario level."""
    labels = frame.axes[axis]
    if "scenario" not in labels.names:
        return frame.copy()
    positions = (labels.get_level_values("scenario") == scenario).nonzero()[0]
    return frame.take(positions, axis=axis).droplevel("scenario", axis=axis)


def _check_same_in_all_scenarios(component: str, table: pd.DataFrame, n_scenarios: int) -> None:
    """Refuse an element that some scenario lacks, or connects to other buses."""
    buses_by_name = bus_columns(table).groupby(level="name", sort=False)
    scenario_counts = buses_by_name.size()
    has_other_buses = (buses_by_name.nunique(dropna=False) > 1).any(axis=1)
    differs = ((scenario_counts != n_scenarios) | has_other_buses).to_numpy()
    if differs.any():
        names = names_where(component, scenario_counts.index, differs)
        raise UnsupportedError(f"{names}: missing in a scenario, or at other buses. {ONE_SCENARIO_AT_A_TIME_ADVICE}")
