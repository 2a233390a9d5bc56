"""Numbers out of pandapower's tables, with time series laid over them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints
from ...errors import InputError, NetworkError, UnknownElementError, UnsupportedError
from ..parts import list_names, name_of

_ALLOWANCES = {"max_loading_percent", "max_loading_percent_nminus1"}
_UNIT = {"p_mw", "scaling", "min_p_mw", "max_p_mw"}
_MAY_VARY = {
    "load": _UNIT,
    "sgen": _UNIT,
    "storage": _UNIT,
    "gen": _UNIT | {"vm_pu"},
    "ext_grid": {"vm_pu", "min_p_mw", "max_p_mw"},
    "motor": {"pn_mech_mw", "loading_percent", "efficiency_percent", "scaling"},
    "ward": {"ps_mw", "pz_mw"},
    "xward": {"ps_mw", "pz_mw"},
    "shunt": {"p_mw", "step"},
    "dcline": {"p_mw", "loss_mw", "loss_percent"},
    "line": _ALLOWANCES | {"max_i_ka", "df"},
    "trafo": _ALLOWANCES | {"df"},
    "trafo3w": _ALLOWANCES,
}
_REACTIVE = {
    "q_mvar": ("load", "sgen", "storage", "shunt"),
    "qs_mvar": ("ward", "xward"),
    "qz_mvar": ("ward", "xward"),
}


def numbers(net: Any, table: str, column: str, default: float | None = None) -> Floats:
    """A column as floats; `default` where the table has no such column."""
    frame = net[table]
    if column not in frame.columns:
        if default is None and len(frame):
            raise NetworkError(f"net.{table} has no column {column!r}. Run pandapower.convert_format(net).")
        return np.full(len(frame), np.nan if default is None else default)
    try:
        values = frame[column].to_numpy()
        return (
            values
            if values.dtype == np.float64
            else np.asarray(frame[column].astype("Float64").to_numpy(float, na_value=np.nan))
        )
    except (TypeError, ValueError) as error:
        raise NetworkError(f"net.{table}.{column} must hold numbers: {error}") from None


def flags(net: Any, table: str, column: str, default: bool = False) -> Bools:
    """A column as booleans; `default` where it is missing or empty."""
    frame = net[table]
    if column not in frame.columns:
        return np.full(len(frame), default)
    values = frame[column].to_numpy()
    return np.asarray(values if values.dtype == bool else np.where(pd.isna(values), default, values).astype(bool))


class Profile(NamedTuple):
    rows: Ints
    values: Floats  # snapshots x rows


class Profiles:
    """Time series for some cells of the tables, checked against the net."""

    def __init__(self, net: Any, given: Mapping[Any, Any], *, reactive: bool = False) -> None:
        self.index: pd.Index | None = None
        self.series: dict[tuple[str, str], Profile] = {}
        if not isinstance(given, Mapping):
            raise InputError('profiles must be a dict such as {("load", "p_mw"): DataFrame}.')
        for key, frame in given.items():
            if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
                raise InputError(
                    f"profiles[{key!r}]: give (table, column) as key and a snapshots x elements DataFrame."
                )
            # SimBench gives frames without columns for the tables that are empty.
            if frame.shape[1] and (reactive or key[1] not in _REACTIVE):
                self._add(net, key, frame)
        if given and self.index is None:
            raise InputError("profiles holds no series that a DC power flow depends on. Give p_mw, for example.")

    def _add(self, net: Any, key: tuple[str, str], frame: pd.DataFrame) -> None:
        table, column = key
        if column not in _MAY_VARY.get(table, ()) and table not in _REACTIVE.get(column, ()):
            allowed = sorted(_MAY_VARY[table]) if table in _MAY_VARY else [f"columns of {', '.join(_MAY_VARY)}"]
            raise UnsupportedError(f"profiles[{key!r}] is not supported. What may vary in time: {', '.join(allowed)}.")
        if self.index is None:
            self.index = frame.index
        if not len(frame) or not frame.index.is_unique:
            raise InputError(f"profiles[{key!r}] needs one row for each snapshot, each with a label of its own.")
        if not frame.index.equals(self.index):
            raise InputError(
                f"profiles[{key!r}] has other snapshots than profiles[{next(iter(self.series))!r}] "
                f"({len(frame)} and {len(self.index)} rows). Give every profile the same index."
            )
        rows = net[table].index.get_indexer(frame.columns)
        if (rows < 0).any():
            raise UnknownElementError(
                f"profiles[{key!r}] has columns that are not in net.{table}.index: "
                f"{list_names(map(repr, frame.columns[rows < 0]))}. Label each column with its element's index."
            )
        if not frame.columns.is_unique:
            raise InputError(
                f"profiles[{key!r}] has a column twice: {list_names(frame.columns[frame.columns.duplicated()])}."
            )
        try:
            values = frame.to_numpy(dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"profiles[{key!r}] must hold numbers: {error}") from None
        if np.isnan(values).any():
            time, element = np.argwhere(np.isnan(values))[0]
            raise InputError(
                f"profiles[{key!r}] is NaN for {name_of(table, frame.columns[element])} in snapshot "
                f"{frame.index[time]}. Fill the gap or drop the snapshot."
            )
        self.series[key] = Profile(rows, values)


class Columns(NamedTuple):
    """The tables at some times."""

    net: Any
    profiles: Profiles
    times: Ints

    def __call__(self, table: str, column: str, default: float | None = None) -> Floats:
        """Rows x times, or rows x 1 if nothing varies."""
        values = numbers(self.net, table, column, default)[:, None]
        if profile := self.profiles.series.get((table, column)):
            values = np.repeat(values, len(self.times), axis=1)
            values[profile.rows] = profile.values[self.times].T
        return values
