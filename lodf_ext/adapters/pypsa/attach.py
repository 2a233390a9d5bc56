"""Puts the results of a study on a PyPSA network, and takes them off again.

`PypsaHost` calls this for the DC studies and `PypsaFlow` for the AC study. There are two places for results:

- Whole frames, such as `n.lodf` and `n.violations`, are kept in a dict of this module, and a property on the `Network`
  class looks them up. In the network's own `__dict__` they would break `n.equals` and be copied by `n.copy`.
- Summaries by branch become columns of `n.lines` and `n.transformers`, and a time series, which PyPSA's files keep.
"""

import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
from pypsa.clustering.spatial import DEFAULT_LINE_STRATEGIES

from ...core.arrays import Floats
from ..host import LONG_TABLES
from ..label_index import rows_by_type
from .columns import PASSIVE_BRANCHES

_LOADING_ATTRIBUTE = "n1_max_loading_percent"  # both a static column and a time series
_VIOLATIONS_ATTRIBUTE = "n1_violations"
# Each static column that a study adds, and the column of its summary by branch that fills it.
_STATIC_COLUMNS = {_LOADING_ATTRIBUTE: "max_loading_percent", _VIOLATIONS_ATTRIBUTE: "violations"}
# The attached frames, by the id of their network and then by name. An entry is removed when its network is freed.
_frames_by_network: dict[int, dict[str, pd.DataFrame]] = {}

# Clustering refuses to merge lines that differ in a column for which it has no rule.
DEFAULT_LINE_STRATEGIES.setdefault(_LOADING_ATTRIBUTE, "max")
DEFAULT_LINE_STRATEGIES.setdefault(_VIOLATIONS_ATTRIBUTE, "sum")


def _attached_frames(n: Any) -> dict[str, pd.DataFrame]:
    return _frames_by_network.get(id(n), {})


class _AttachedFrame(property):
    """The attribute `n.<name>` of every network, which gives the frame attached to that network.

    A user's own attribute of the same name works as usual, and comes first. This derives from `property` because
    PyPSA's exporters pass over a property that has no setter function.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name

    def __get__(self, n: Any, owner: type | None = None) -> Any:
        if n is None:  # looked up on the class
            return self
        for namespace in (vars(n), _attached_frames(n)):
            if self.name in namespace:
                return namespace[self.name]
        raise AttributeError(f"No {self.name} table is attached to this network.")

    def __set__(self, n: Any, value: Any) -> None:
        """Store the user's own value. Assigning the attached frame itself does not move it into the `__dict__`."""
        frames = _attached_frames(n)
        if self.name not in frames or value is not frames[self.name]:
            vars(n)[self.name] = value

    def __delete__(self, n: Any) -> None:
        self.__get__(n)  # raises AttributeError if there is nothing to delete
        for namespace in (vars(n), _attached_frames(n)):
            namespace.pop(self.name, None)


def _dir_without_absent_frames(n: Any) -> list[str]:
    """Return `dir(n)` without the frames that only other networks have. Before 1.2, exporters read every name in it."""
    return [
        name
        for name in object.__dir__(n)
        if not isinstance(getattr(type(n), name, None), _AttachedFrame) or hasattr(n, name)
    ]


def attach_frames(n: Any, frames: Mapping[str, pd.DataFrame]) -> None:
    """Make each frame available as `n.<name>`, without copying it."""
    if id(n) not in _frames_by_network:
        _frames_by_network[id(n)] = {}
        weakref.finalize(n, _frames_by_network.pop, id(n), None)
    for name in frames:
        if not hasattr(pypsa.Network, name):
            setattr(pypsa.Network, name, _AttachedFrame(name))
            pypsa.Network.__dir__ = _dir_without_absent_frames
        vars(n).pop(name, None)  # an attribute of the user's would hide the new frame
    _frames_by_network[id(n)].update(frames)


class _ComponentSummary(NamedTuple):
    """What a study adds to the tables of the lines, or of the transformers."""

    static_columns: dict[str, Floats]  # by name, with one value per row of the static table
    loading_series: pd.DataFrame | None  # snapshots x branches, in percent


def attach_study(
    n: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame | None, loading: pd.DataFrame | None
) -> None:
    """Replace the results of the last DC study.

    Each of `tables` becomes `n.<name>`. `branches`, the summary with one row per branch, gives the static columns.
    `loading` is snapshots x those branches, and gives the time series of the highest loading after any outage.
    """
    # All is prepared first, so that an error leaves the last study's results whole.
    summaries = {} if branches is None else _summaries_by_component(n, branches, loading)
    _detach_study(n)
    for component, summary in summaries.items():
        for name, values in summary.static_columns.items():
            n.components[component].static[name] = values
        if summary.loading_series is not None:
            n.components[component].dynamic[_LOADING_ATTRIBUTE] = summary.loading_series
    attach_frames(n, tables)


def _summaries_by_component(
    n: Any, branches: pd.DataFrame, loading: pd.DataFrame | None
) -> dict[str, _ComponentSummary]:
    """Arrange the results by branch as PyPSA's tables are. A branch that was not monitored gets NaN in the columns."""
    summaries = {}
    for component, rows in rows_by_type(branches.index).items():
        if component not in PASSIVE_BRANCHES:
            continue
        labels = branches.index.get_level_values(1)[rows]
        static_index = n.components[component].static.index  # with scenarios, its last level has the names
        # A branch that is not among the labels gets -1, and so reads the appended NaN.
        summary_rows = labels.get_indexer(static_index.get_level_values(-1))
        static_columns = {
            name: np.append(branches[summary_column].to_numpy(dtype=float)[rows], np.nan)[summary_rows]
            for name, summary_column in _STATIC_COLUMNS.items()
        }
        loading_series = None
        if loading is not None:
            columns = labels.rename(static_index.names[-1])
            loading_series = _as_time_series(n, loading.iloc[:, rows].set_axis(columns, axis=1))
        summaries[component] = _ComponentSummary(static_columns=static_columns, loading_series=loading_series)
    return summaries


def _as_time_series(n: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Lay a frame out as PyPSA does: with a row for every snapshot, and the scenarios side by side, not stacked."""
    if not n.has_scenarios:
        return frame.reindex(n.snapshots)
    scenario_of_row = frame.index.get_level_values(0)
    by_snapshot = frame.droplevel(0)
    by_scenario = {name: by_snapshot[scenario_of_row == name].reindex(n.snapshots) for name in n.scenarios}
    return pd.concat(by_scenario, axis=1, names=["scenario"])


def attached_series(n: Any) -> list[pd.DataFrame]:
    """Return the time series that a study has added to the network."""
    frames = (n.components[component].dynamic.get(_LOADING_ATTRIBUTE) for component in PASSIVE_BRANCHES)
    return [frame for frame in frames if frame is not None]


def detach(n: Any) -> None:
    """Remove every frame, column and time series that lodf_ext has put on the network."""
    _detach_study(n)
    _attached_frames(n).clear()


def _detach_study(n: Any) -> None:
    """Remove the results of the last DC study. The factors and the results of an AC study stay."""
    for name in LONG_TABLES:
        _attached_frames(n).pop(name, None)
    for component in PASSIVE_BRANCHES:
        table = n.components[component].static
        for name in table.columns.intersection(list(_STATIC_COLUMNS)):
            del table[name]
        n.components[component].dynamic.pop(_LOADING_ATTRIBUTE, None)
