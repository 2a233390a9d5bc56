"""A stochastic PyPSA network, as one plain network for each scenario."""

import copy
from collections.abc import Hashable
from typing import Any

import pandas as pd

from ...errors import UnsupportedError
from ..parts import names_where
from .columns import PASSIVE
from .units import MULTI_PORTS, ONE_PORTS

_STUDIED = ("Bus", *PASSIVE, *ONE_PORTS, *MULTI_PORTS)
ONE_AT_A_TIME = "Pass prepare(n, scenario=name) for each one, or n.get_scenario(name) if n has not been optimised."


def in_scenario(n: Any, scenario: Hashable) -> Any:
    """A copy with one scenario's data. Without one, the first's, with all that is active in any.

    `n.get_scenario` refuses a network that has just been solved, and a series that only some scenarios have.
    """
    name = n.scenarios[0] if scenario is None else scenario
    replaced: dict[int, Any] = {id(n._scenarios_data): n._scenarios_data.iloc[:0]}
    if getattr(n, "_model", None) is not None:
        replaced[id(n._model)] = None
    for component in n.components.values():
        table = component.static
        own = table.iloc[:0] if component.name == "SubNetwork" else table
        own = _part(own, name, axis=0)
        if component.name in _STUDIED and len(table):
            own = own.reindex(table.index.unique("name"))
            if scenario is None:
                _check_alike(component.name, table, len(n.scenarios))
                if "active" in table:
                    own["active"] = table["active"].groupby(level="name").any()
        replaced[id(table)] = own
        replaced |= {id(frame): _part(frame, name, axis=1) for frame in component.dynamic.values()}
    return copy.deepcopy(n, replaced)


def _part(frame: pd.DataFrame, scenario: Hashable, axis: int) -> pd.DataFrame:
    labels = frame.axes[axis]
    if "scenario" not in labels.names:
        return frame.copy()
    chosen = (labels.get_level_values("scenario") == scenario).nonzero()[0]
    return frame.take(chosen, axis=axis).droplevel("scenario", axis=axis)


def _check_alike(component: str, table: pd.DataFrame, scenarios: int) -> None:
    by_name = table.filter(regex=r"^bus\d*$").groupby(level="name", sort=False)
    counts = by_name.size()
    odd = ((counts != scenarios) | (by_name.nunique(dropna=False) > 1).any(axis=1)).to_numpy()
    if odd.any():
        raise UnsupportedError(
            f"{names_where(component, counts.index, odd)}: missing in a scenario, or at other buses. {ONE_AT_A_TIME}"
        )
