"""Reads the columns of pandapower's tables as NumPy arrays, with the user's time series laid over them.

The whole pandapower adapter reads its inputs through this. `numbers` and `flags` read a column as it stands. `Profiles`
checks and holds the `profiles=` argument of a study, and `Columns` reads a column with those profiles applied.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints, ints
from ...errors import InputError, NetworkError, UnknownElementError, UnsupportedError
from ..parts import list_names, name_of

_LOADING_LIMIT_COLUMNS = {"max_loading_percent", "max_loading_percent_nminus1"}
_UNIT_COLUMNS = {"p_mw", "scaling", "min_p_mw", "max_p_mw"}
# By table, the columns that may have a profile. None of them changes the topology or a reactance.
_PROFILE_COLUMNS = {
    "load": _UNIT_COLUMNS,
    "sgen": _UNIT_COLUMNS,
    "storage": _UNIT_COLUMNS,
    "gen": _UNIT_COLUMNS | {"vm_pu"},
    "ext_grid": {"vm_pu", "min_p_mw", "max_p_mw"},
    "motor": {"pn_mech_mw", "loading_percent", "efficiency_percent", "scaling"},
    "ward": {"ps_mw", "pz_mw"},
    "xward": {"ps_mw", "pz_mw"},
    "shunt": {"p_mw", "step"},
    "dcline": {"p_mw", "loss_mw", "loss_percent"},
    "line": _LOADING_LIMIT_COLUMNS | {"max_i_ka", "df"},
    "trafo": _LOADING_LIMIT_COLUMNS | {"df"},
    "trafo3w": _LOADING_LIMIT_COLUMNS,
}
# By column of reactive power, the tables in which it may have a profile. The DC studies ignore these profiles.
_REACTIVE_PROFILE_TABLES = {
    "q_mvar": ("load", "sgen", "storage", "shunt"),
    "qs_mvar": ("ward", "xward"),
    "qz_mvar": ("ward", "xward"),
}


def numbers(net: Any, table: str, column: str, default: float | None = None) -> Floats:
    """Return a column as floats, with NaN for an empty cell. It may be the table's own array, so do not write to it.

    If the table has no such column, each row gets `default`. Without a default that is a `NetworkError`, unless the
    table is empty.
    """
    frame = net[table]
    if column not in frame.columns:
        if default is None and len(frame):
            raise NetworkError(f"net.{table} has no column {column!r}. Run pandapower.convert_format(net).")
        return np.full(len(frame), np.nan if default is None else default)
    try:
        values = frame[column].to_numpy()
        if values.dtype == np.float64:
            return values
        return np.asarray(frame[column].astype("Float64").to_numpy(float, na_value=np.nan))
    except (TypeError, ValueError) as error:
        raise NetworkError(f"net.{table}.{column} must hold numbers: {error}") from None


def flags(net: Any, table: str, column: str, default: bool = False) -> Bools:
    """Return a column as booleans, with `default` for an empty cell, or throughout if there is no such column."""
    frame = net[table]
    if column not in frame.columns:
        return np.full(len(frame), default)
    values = frame[column].to_numpy()
    if values.dtype == bool:
        return np.asarray(values)
    return np.where(pd.isna(values), default, values).astype(bool)


class Profile(NamedTuple):
    """The time series of one column, for some rows of its table."""

    rows: Ints  # positions in the table
    values: Floats  # snapshots x rows


class Profiles:
    """The user's time series, checked against the net.

    `given` maps (table, column) to a DataFrame of snapshots x elements. Series of reactive power are dropped unless
    `reactive` is set, as it is for an AC study.
    """

    def __init__(self, net: Any, given: Mapping[Any, Any], *, reactive: bool = False) -> None:
        self.index: pd.Index | None = None  # the labels of the snapshots, which all series share; None without any
        self.series: dict[tuple[str, str], Profile] = {}  # by (table, column)
        if not isinstance(given, Mapping):
            raise InputError('profiles must be a dict such as {("load", "p_mw"): DataFrame}.')
        for key, frame in given.items():
            if not (isinstance(key, tuple) and len(key) == 2 and isinstance(frame, pd.DataFrame)):
                raise InputError(
                    f"profiles[{key!r}]: give (table, column) as key and a snapshots x elements DataFrame."
                )
            if not frame.shape[1]:  # SimBench gives frames without columns for the tables that are empty
                continue
            _, column = key
            if reactive or column not in _REACTIVE_PROFILE_TABLES:
                _check_may_vary(key)
                self._check_snapshots(key, frame)
                self.series[key] = Profile(rows=_element_rows(net, key, frame), values=_profile_values(key, frame))
        if given and self.index is None:
            raise InputError("profiles holds no series that a DC power flow depends on. Give p_mw, for example.")

    def _check_snapshots(self, key: tuple[str, str], frame: pd.DataFrame) -> None:
        """Take the snapshots from the first profile, and refuse a later one that has others."""
        if self.index is None:
            self.index = frame.index
        if not len(frame) or not frame.index.is_unique:
            raise InputError(f"profiles[{key!r}] needs one row for each snapshot, each with a label of its own.")
        if not frame.index.equals(self.index):
            first_key = next(iter(self.series))
            raise InputError(
                f"profiles[{key!r}] has other snapshots than profiles[{first_key!r}] "
                f"({len(frame)} and {len(self.index)} rows). Give every profile the same index."
            )


def _check_may_vary(key: tuple[str, str]) -> None:
    """Refuse a profile for a column that must be the same in all snapshots."""
    table, column = key
    if column in _PROFILE_COLUMNS.get(table, ()) or table in _REACTIVE_PROFILE_TABLES.get(column, ()):
        return
    if table in _PROFILE_COLUMNS:
        allowed = ", ".join(sorted(_PROFILE_COLUMNS[table]))
    else:
        allowed = f"columns of {', '.join(_PROFILE_COLUMNS)}"
    raise UnsupportedError(f"profiles[{key!r}] is not supported. What may vary in time: {allowed}.")


def _element_rows(net: Any, key: tuple[str, str], frame: pd.DataFrame) -> Ints:
    """Return the row of the net's table that each column of a profile is for. Refuse unknown and repeated ones."""
    table, _ = key
    rows: Ints = net[table].index.get_indexer(frame.columns)
    if (rows < 0).any():
        raise UnknownElementError(
            f"profiles[{key!r}] has columns that are not in net.{table}.index: "
            f"{list_names(map(repr, frame.columns[rows < 0]))}. Label each column with its element's index."
        )
    if not frame.columns.is_unique:
        raise InputError(
            f"profiles[{key!r}] has a column twice: {list_names(frame.columns[frame.columns.duplicated()])}."
        )
    return rows


def _profile_values(key: tuple[str, str], frame: pd.DataFrame) -> Floats:
    """Return a profile as snapshots x elements. Refuse text and gaps."""
    table, _ = key
    try:
        values = frame.to_numpy(dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"profiles[{key!r}] must hold numbers: {error}") from None
    if np.isnan(values).any():
        snapshot, element = np.argwhere(np.isnan(values))[0]
        raise InputError(
            f"profiles[{key!r}] is NaN for {name_of(table, frame.columns[element])} in snapshot "
            f"{frame.index[snapshot]}. Fill the gap or drop the snapshot."
        )
    return values


class Columns(NamedTuple):
    """Reads the net's columns in some snapshots. An instance is called like a function: `column("load", "p_mw")`."""

    net: Any
    profiles: Profiles
    snapshots: Ints  # the snapshots, as positions in `profiles.index`; [0] without profiles

    def __call__(self, table: str, column: str, default: float | None = None) -> Floats:
        """Return rows x snapshots, or rows x 1 if the column has no profile. `default` replaces a missing column."""
        values = numbers(self.net, table, column, default)[:, None]
        profile = self.profiles.series.get((table, column))
        if profile is not None:
            values = np.repeat(values, len(self.snapshots), axis=1)
            values[profile.rows] = profile.values[self.snapshots].T
        return values


def static_columns(net: Any) -> Columns:
    """Return a reader of the columns as they stand in the net: one snapshot, and no profiles."""
    return Columns(net=net, profiles=Profiles(net, {}), snapshots=ints([0]))
