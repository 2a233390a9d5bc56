"""Our tables on a PyPSA network.

Whole frames are kept beside the network, not in its __dict__, where they would break
`n.equals` and be copied by `n.copy`. Per-branch summaries become columns, which its files keep.
"""

import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from pypsa.clustering.spatial import DEFAULT_LINE_STRATEGIES

from ..host import LONG_TABLES, rows_by_type
from .columns import PASSIVE

_LOADING = "n1_max_loading_percent"
_COLUMNS = {_LOADING: "max_loading_percent", "n1_violations": "violations"}
_stores: dict[int, dict[str, pd.DataFrame]] = {}

# Clustering refuses to merge lines that differ in a column for which it has no rule.
DEFAULT_LINE_STRATEGIES.setdefault(_LOADING, "max")
DEFAULT_LINE_STRATEGIES.setdefault("n1_violations", "sum")


class _Attached(property):
    """`n.<name>`. PyPSA's exporters pass over a property without a setter function."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def __get__(self, n: Any, owner: type | None = None) -> Any:
        if n is None:
            return self
        for store in (vars(n), _stores.get(id(n), {})):
            if self.name in store:
                return store[self.name]
        raise AttributeError(f"No {self.name} table is attached to this network.")

    def __set__(self, n: Any, value: Any) -> None:
        """A user's own attribute of this name works as ever."""
        if self.name not in _stores.get(id(n), {}) or value is not _stores[id(n)][self.name]:
            vars(n)[self.name] = value

    def __delete__(self, n: Any) -> None:
        self.__get__(n)
        for store in (vars(n), _stores.get(id(n), {})):
            store.pop(self.name, None)


def _names(n: Any) -> list[str]:
    """`dir(n)`, without the tables that only other networks have. Before 1.2, PyPSA's exporters read every name."""
    known = object.__dir__(n)
    return [name for name in known if not isinstance(getattr(type(n), name, None), _Attached) or hasattr(n, name)]


def attach_frames(n: Any, frames: Mapping[str, pd.DataFrame]) -> None:
    if id(n) not in _stores:
        _stores[id(n)] = {}
        weakref.finalize(n, _stores.pop, id(n), None)
    for name in frames:
        if not hasattr(pypsa.Network, name):
            setattr(pypsa.Network, name, _Attached(name))
            pypsa.Network.__dir__ = _names
        vars(n).pop(name, None)  # it would hide the new table
    _stores[id(n)].update(frames)


def attach_study(
    n: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame | None, loading: pd.DataFrame | None
) -> None:
    columns, frames = [], []
    for component, rows in rows_by_type(branches.index).items() if branches is not None else ():
        if component in PASSIVE and branches is not None:
            labels = branches.index.get_level_values(1)[rows]
            at = labels.get_indexer(n.components[component].static.index.get_level_values(-1))
            for name, source in _COLUMNS.items():
                columns.append((component, name, np.append(branches[source].to_numpy(dtype=float)[rows], np.nan)[at]))
            if loading is not None:
                names = n.components[component].static.index.names[-1]
                frames.append((component, _as_series(n, loading.iloc[:, rows].set_axis(labels.rename(names), axis=1))))
    _detach_study(n)
    for component, name, values in columns:
        n.components[component].static[name] = values
    for component, frame in frames:
        n.components[component].dynamic[_LOADING] = frame
    attach_frames(n, tables)


def _as_series(n: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """PyPSA has a row for every snapshot, and the scenarios side by side."""
    if not n.has_scenarios:
        return frame.reindex(n.snapshots)
    scenario, plain = frame.index.get_level_values(0), frame.droplevel(0)
    parts = {name: plain[scenario == name].reindex(n.snapshots) for name in n.scenarios}
    return pd.concat(parts, axis=1, names=["scenario"])


def _detach_study(n: Any) -> None:
    for name in LONG_TABLES:
        _stores.get(id(n), {}).pop(name, None)
    for component in PASSIVE:
        table = n.components[component].static
        for name in table.columns.intersection(list(_COLUMNS)):
            del table[name]
        n.components[component].dynamic.pop(_LOADING, None)


def attached_series(n: Any) -> list[pd.DataFrame]:
    return [frame for name in PASSIVE if (frame := n.components[name].dynamic.get(_LOADING)) is not None]


def detach(n: Any) -> None:
    _detach_study(n)
    _stores.get(id(n), {}).clear()
