"""Reads numbers that a user gives by branch: base flows, ratings, emergency limits and the signs of an interface.

`BranchValues.read` accepts all of these forms:

    250                                      one value for every branch
    [250, 400, ...]                          one for each branch, in table order
    {"line:3": 250}, {"line": {3: 250}}      a mapping by label, which may be nested by type
    a Series by label
    a DataFrame of snapshots x labels

A label ("interface", name) or "interface:name" refers to a monitored `Interface`.
"""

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

INTERFACE = "interface"  # the element type under which interfaces are labelled
_SNAPSHOTS_SHOWN = 3  # in an error message


class BranchValues(NamedTuple):
    """The numbers of one argument, for the branches and interfaces that it names."""

    argument_name: str  # the argument's name, for error messages
    branches: Ints  # their positions in the grid
    values: Floats  # `branches` x the study's snapshots, or `branches` x 1 if they are the same in all
    interfaces: dict[str, Floats]  # by the interface's name as text; each is like one row of `values`

    @staticmethod
    def read(
        host: Host, given: Any, argument_name: str, snapshot_labels: pd.Index | None, *, couplers: bool = False
    ) -> "BranchValues":
        """Read the argument called `argument_name`, in any form that this module accepts.

        `snapshot_labels` are the labels of the study's snapshots, or None if it has none. `couplers` is for ratings: an
        ideal coupler may then be named too, and a rated switch stands for its own rating instead of its branch's.
        """
        keys, values = _keys_and_rows(host, given, argument_name, snapshot_labels)
        if isinstance(keys, pd.MultiIndex) and keys.equals(host.branch_labels):
            return BranchValues(argument_name=argument_name, branches=host.metered, values=values, interfaces={})

        branch_rows = []
        named_branches = []
        interfaces = {}
        for row, key in enumerate(keys):
            interface_name = _interface_name(key)
            if interface_name is None:
                branch_rows.append(row)
                named_branches.append(_branch_of_key(host, key, argument_name, couplers=couplers))
            else:
                interfaces[interface_name] = values[row]
        branches = ints(named_branches)
        is_repeated = pd.Index(branches).duplicated()
        if is_repeated.any():
            repeated_names = _branch_or_switch_names(host, branches[is_repeated])
            raise InputError(f"{argument_name} names {list_names(repeated_names)} twice. Keep one value.")
        return BranchValues(
            argument_name=argument_name, branches=branches, values=values[branch_rows], interfaces=interfaces
        )

    def in_snapshots(self, snapshots: Ints) -> Floats:
        """Return the values at these positions among the study's snapshots. A single column stands for all of them."""
        return self.values if self.values.shape[1] == 1 else self.values[:, snapshots]

    def check_ratings(self, host: Host, is_closed: Bools) -> None:
        """Refuse a NaN or negative value for a rated switch, an interface, or a branch that `is_closed`."""
        is_checked = is_closed[self.branches] | np.isin(self.branches, host.switchgear.rating_branch)
        is_faulty = is_checked & ~(self.values >= 0).all(axis=1)  # NaN fails the comparison too
        names = _branch_or_switch_names(host, self.branches[is_faulty])
        names += [name_of(INTERFACE, name) for name, values in self.interfaces.items() if not (values >= 0).all()]
        if names:
            raise InputError(
                f"{self.argument_name} is NaN or negative for {list_names(names)}. Give MW, or inf for no limit."
            )


def _keys_and_rows(host: Host, given: Any, argument_name: str, snapshot_labels: pd.Index | None) -> tuple[Any, Floats]:
    """Return the labels in the argument, and its numbers as labels x snapshots or labels x 1."""
    given = labels.as_mapping_if_empty(given)
    if isinstance(given, pd.DataFrame):
        return given.columns, labels.numbers(rows_for_snapshots(given, argument_name, snapshot_labels), argument_name).T
    if isinstance(given, pd.Series):
        return given.index, labels.numbers(given.to_frame(), argument_name)
    if isinstance(given, Mapping):
        return _keys_and_rows_of_mapping(given, argument_name)
    if isinstance(given, Real) or labels.is_collection(given):
        n_branches = len(host.branch_labels)
        values = labels.numbers(given, argument_name)
        if values.ndim and values.shape != (n_branches,):
            raise InputError(
                f"{argument_name} has {values.size} values for {n_branches} branches. Give a Series by branch."
            )
        return host.branch_labels, np.broadcast_to(values, n_branches)[:, None]
    raise InputError(f"{argument_name} must be MW by branch, as a dict, Series or DataFrame, not {given!r}.")


def _keys_and_rows_of_mapping(given: Mapping[Any, Any], argument_name: str) -> tuple[list[Any], Floats]:
    """Return the labels, and the numbers as labels x 1. An entry {"line": Series or dict} gives one for each line."""
    entries: list[tuple[Any, Any]] = []
    for key, value in given.items():
        if isinstance(value, Mapping | pd.Series):
            entries += [((key, label), number) for label, number in value.items()]
        else:
            entries.append((key, value))
    values = labels.numbers([number for _, number in entries], argument_name)
    if values.ndim != 1:
        raise InputError(f"{argument_name} must be one number for each branch. For values in time, give a DataFrame.")
    return [key for key, _ in entries], values[:, None]


def rows_for_snapshots(frame: pd.DataFrame, argument_name: str, snapshot_labels: pd.Index | None) -> pd.DataFrame:
    """Return the frame's row for each of the study's snapshots, in their order."""
    if snapshot_labels is None:
        raise InputError(f"{argument_name} is a DataFrame, but the study has no snapshots. Give a Series by branch.")
    if frame.index.equals(snapshot_labels):
        return frame
    if has_scenarios(snapshot_labels) and frame.index.nlevels < snapshot_labels.nlevels:
        snapshot_labels = snapshot_labels.droplevel(0)  # a frame without the scenario level holds in each scenario
    if not frame.index.is_unique:
        raise InputError(
            f"{argument_name} has snapshot {frame.index[frame.index.duplicated()][0]} twice. Keep one row."
        )
    rows = frame.index.get_indexer(snapshot_labels)
    if (rows < 0).any():
        missing = list_names(snapshot_labels[rows < 0], _SNAPSHOTS_SHOWN)
        raise InputError(f"{argument_name} has no row for snapshot {missing}. Index it by the snapshots.")
    return frame.iloc[rows]


def _interface_name(key: Hashable) -> str | None:
    """Return the name in "interface:name" or ("interface", name) as text, and None for any other key."""
    if isinstance(key, str) and key.startswith(f"{INTERFACE}:"):
        return key.partition(":")[2]
    if isinstance(key, tuple) and len(key) == 2 and key[0] == INTERFACE:
        return str(key[1])
    return None


def _branch_of_key(host: Host, key: Any, argument_name: str, *, couplers: bool) -> int:
    """Return the one branch that the key names. A key that stands for several, such as a group, is refused."""
    branches = labels.branches(host, [key], couplers=couplers)
    switchgear = host.switchgear
    if couplers and len(branches) == 1 and branches[0] in switchgear.branch:
        # A switch has led to the branch that it is in series with. If it is rated, it has a limit of its own, which is
        # stored under an extra branch of the grid.
        element = next(labels.elements(host, [key]))
        if element.type == "switch" and element.row in switchgear.rows:
            branches = switchgear.rating_branch[switchgear.rows == element.row]
    if len(branches) != 1:
        names = list_names(host.branch_names(branches))
        raise InputError(f"{argument_name}: {key!r} stands for {names}. Give a value for each.")
    return int(branches[0])


def _branch_or_switch_names(host: Host, branches: Ints) -> list[str]:
    """Return the names of these branches. One that only holds a switch's rating is named after that switch."""
    switchgear = host.switchgear
    switch_names = [
        name_of("switch", label) for label in switchgear.labels[np.isin(switchgear.rating_branch, branches)]
    ]
    return host.branch_names(branches[~np.isin(branches, switchgear.rating_branch)]) + switch_names
