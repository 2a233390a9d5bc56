"""The options of the running study, as plain data that can be printed and pickled."""

import sys
from collections.abc import Iterable, Mapping, Sized
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..calls import arguments
from ..inputs.contingencies import Contingencies
from ..inputs.operation import OperatingStates

_WITHOUT_EFFECT = ("progress", "client")  # on the result
_MOST_ENTRIES = 1000  # a longer list or table is described by its size


def settings_of(operation: OperatingStates, listed: Contingencies) -> dict[str, Any]:
    given = arguments()
    del given[next(iter(given))]  # the network
    given = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
    settings = {name: plain(value) for name, value in given.items()}
    if "base" in settings:
        settings["base"] = operation.base_name
    for name in {"contingencies", "outages"} & settings.keys() if listed.by_user else ():
        settings[name] = plain(listed.names)
    host = operation.host
    settings |= {name: value for name in ("ignore_taps", "period") if (value := getattr(host.reading, name))}
    packages = filter(None, ("lodf_ext", host.package, "numpy", "pandas"))
    return settings | {"versions": {name: sys.modules[name].__version__ for name in packages}}


def plain(value: Any) -> Any:
    """A copy that later edits do not reach. What cannot be one, such as a function, is named."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | pd.Timestamp):
        return value
    if isinstance(value, pd.DataFrame):
        return f"a table of {value.shape[0]:,} x {value.shape[1]:,}"
    if isinstance(value, Sized) and isinstance(value, Iterable) and getattr(value, "ndim", None) != 0:
        if len(value) > _MOST_ENTRIES:
            return f"{len(value):,} entries"
        if isinstance(value, Mapping | pd.Series):
            return {key if isinstance(key, str | int | tuple) else str(key): plain(item) for key, item in value.items()}
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    if is_dataclass(value) and not isinstance(value, type):
        return {type(value).__name__: {one.name: plain(getattr(value, one.name)) for one in fields(value)}}
    if value is ... or isinstance(value, slice):
        return "..." if value is ... else repr(value)
    return getattr(value, "__name__", type(value).__name__)
