"""MW that a user gives by branch: base flows, ratings and emergency limits."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import list_names, name_of
from ..core.arrays import Bools, Floats, Ints, ints
from ..errors import InputError
from . import labels
from .snapshots import has_scenarios

INTERFACE = "interface"


class BranchValues(NamedTuple):
    what: str
    branches: Ints
    values: Floats  # branches x snapshots, or branches x 1
    interfaces: dict[str, Floats]  # by name as text

    @staticmethod
    def read(
        host: Host, given: Any, what: str, snapshots: pd.Index | None, *, couplers: bool = False
    ) -> "BranchValues":
        """From a mapping, a Series, a snapshots x branches frame, one value for each branch, or one for all."""
        given = labels.as_mapping_if_empty(given)
        if isinstance(given, pd.DataFrame):
            keys, values = given.columns, labels.numbers(aligned(given, what, snapshots), what).T
        elif isinstance(given, pd.Series):
            keys, values = given.index, labels.numbers(given.to_frame(), what)
        elif isinstance(given, Mapping):
            keys, values = _flattened(given, what)
        elif isinstance(given, Real) or labels.is_many(given):
            keys, values = host.branch_labels, labels.numbers(given, what)
            if values.ndim and values.shape != (len(keys),):
                raise InputError(f"{what} has {values.size} values for {len(keys)} branches. Give a Series by branch.")
            values = np.broadcast_to(values, len(keys))[:, None]
        else:
            raise InputError(f"{what} must be MW by branch, as a dict, Series or DataFrame, not {given!r}.")
        if isinstance(keys, pd.MultiIndex) and keys.equals(host.branch_labels):
            return BranchValues(what, host.metered, values, {})

        names = [_interface_name(key) for key in keys]
        plain = [row for row, name in enumerate(names) if name is None]
        branches = ints(
            [_one_branch(host, key, what, couplers) for key, name in zip(keys, names, strict=True) if name is None]
        )
        if (twice := pd.Index(branches).duplicated()).any():
            raise InputError(f"{what} names {list_names(_names(host, branches[twice]))} twice. Keep one value.")
        return BranchValues(
            what, branches, values[plain], {n: values[row] for row, n in enumerate(names) if n is not None}
        )

    def at(self, columns: Ints) -> Floats:
        return self.values if self.values.shape[1] == 1 else self.values[:, columns]

    def check_ratings(self, host: Host, live: Bools) -> None:
        checked = live[self.branches] | np.isin(self.branches, host.switchgear.place)
        faulty = (~(self.values >= 0)).any(axis=1) & checked
        names = _names(host, self.branches[faulty])
        names += [f"{INTERFACE}:{name}" for name, values in self.interfaces.items() if not (values >= 0).all()]
        if names:
            raise InputError(f"{self.what} is NaN or negative for {list_names(names)}. Give MW, or inf for no limit.")


def _names(host: Host, branches: Ints) -> list[str]:
    gear = host.switchgear
    switches = [name_of("switch", label) for label in gear.labels[np.isin(gear.place, branches)]]
    return host.branch_names(branches[~np.isin(branches, gear.place)]) + switches


def _flattened(given: Mapping[Any, Any], what: str) -> tuple[Any, Floats]:
    """{"line": Series} stands for one entry per line."""
    entries: list[tuple[Any, Any]] = []
    for key, value in given.items():
        nested = isinstance(value, Mapping | pd.Series)
        entries += [((key, label), mw) for label, mw in value.items()] if nested else [(key, value)]
    values = labels.numbers([mw for _, mw in entries], what)
    if values.ndim != 1:
        raise InputError(f"{what} must be one number for each branch. For values in time, give a DataFrame.")
    return [key for key, _ in entries], values[:, None]


def aligned(frame: pd.DataFrame, what: str, snapshots: pd.Index | None) -> pd.DataFrame:
    if snapshots is None:
        raise InputError(f"{what} is a DataFrame, but the study has no snapshots. Give a Series by branch.")
    if frame.index.equals(snapshots):
        return frame
    if has_scenarios(snapshots) and frame.index.nlevels < snapshots.nlevels:
        snapshots = snapshots.droplevel(0)  # the same in each
    if not frame.index.is_unique:
        raise InputError(f"{what} has snapshot {frame.index[frame.index.duplicated()][0]} twice. Keep one row.")
    rows = frame.index.get_indexer(snapshots)
    if (rows < 0).any():
        raise InputError(
            f"{what} has no row for snapshot {list_names(snapshots[rows < 0], 3)}. Index it by the snapshots."
        )
    return frame.iloc[rows]


def _interface_name(key: Hashable) -> str | None:
    if isinstance(key, str) and key.startswith(f"{INTERFACE}:"):
        return key.partition(":")[2]
    return str(key[1]) if isinstance(key, tuple) and len(key) == 2 and key[0] == INTERFACE else None


def _one_branch(host: Host, key: Any, what: str, couplers: bool) -> int:
    found, gear = labels.branches(host, [key], couplers=couplers), host.switchgear
    if couplers and len(found) == 1 and found[0] in gear.branch:  # a rated switch has a limit of its own
        item = next(labels.elements(host, [key]))
        if item.type == "switch" and item.row in gear.rows:
            found = gear.place[gear.rows == item.row]
    if len(found) != 1:
        raise InputError(f"{what}: {key!r} stands for {list_names(host.branch_names(found))}. Give a value for each.")
    return int(found[0])
