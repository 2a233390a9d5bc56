"""Records the options of the running study for `result.settings`, as plain data that can be printed and pickled."""

import sys
from collections.abc import Iterable, Mapping, Sized
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..calls import arguments
from ..inputs.contingencies import Contingencies
from ..inputs.operation import OperatingStates

_UNRECORDED_ARGUMENTS = ("progress", "client")  # they have no effect on the result
_CONTINGENCY_ARGUMENTS = ("contingencies", "outages")  # a study takes its list under one of these names
_READING_OPTIONS = ("ignore_taps", "period")  # how the network was read; each is recorded only if it is set
_MAX_RECORDED_ENTRIES = 1000  # a longer list is described by its size


def settings_of(operation: OperatingStates, listed: Contingencies) -> dict[str, Any]:
    """Return the arguments of the running public call, with their defaults, and the `versions` of the packages.

    The network itself is left out. `base` is recorded as it was resolved, so not as "auto", and a user's list of
    contingencies is recorded by their names.
    """
    _network, *options = arguments().items()
    settings = {name: _plain_copy(value) for name, value in options if name not in _UNRECORDED_ARGUMENTS}
    if "base" in settings:
        settings["base"] = operation.base_name
    for name in _CONTINGENCY_ARGUMENTS:
        if listed.by_user and name in settings:
            settings[name] = _plain_copy(listed.names)

    host = operation.host
    for name in _READING_OPTIONS:
        value = getattr(host.reading, name)
        if value:
            settings[name] = value

    packages = filter(None, ("lodf_ext", host.package, "numpy", "pandas"))  # a grid from arrays has no host package
    settings["versions"] = {name: sys.modules[name].__version__ for name in packages}
    return settings


def _plain_copy(value: Any) -> Any:
    """Return a copy made of scalars, lists, tuples and dicts, which the user's later edits do not reach.

    A table or a long list is replaced by its size. What cannot be copied, such as a function, is replaced by its name.
    """
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | pd.Timestamp):
        return value
    if isinstance(value, pd.DataFrame):
        return f"a table of {value.shape[0]:,} x {value.shape[1]:,}"
    # A NumPy array without dimensions claims to be a collection, but has no length.
    if isinstance(value, Sized) and isinstance(value, Iterable) and getattr(value, "ndim", None) != 0:
        return _plain_collection(value)
    if is_dataclass(value) and not isinstance(value, type):
        return {type(value).__name__: {field.name: _plain_copy(getattr(value, field.name)) for field in fields(value)}}
    if value is ...:
        return "..."
    if isinstance(value, slice):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _plain_collection(collection: Any) -> Any:
    """Copy a mapping or a Series as a dict, a tuple as a tuple, and any other collection as a list."""
    if len(collection) > _MAX_RECORDED_ENTRIES:
        return f"{len(collection):,} entries"
    if isinstance(collection, Mapping | pd.Series):
        return {
            key if isinstance(key, str | int | tuple) else str(key): _plain_copy(value)
            for key, value in collection.items()
        }
    items = map(_plain_copy, collection)
    return tuple(items) if isinstance(collection, tuple) else list(items)
