"""Reads the argument `q_limits` of the AC studies: the lowest and the highest Mvar by generator."""

from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import list_names
from ..core.arrays import Floats
from ..errors import InputError
from . import labels

_COLUMNS = ["min_q_mvar", "max_q_mvar"]


def read_q_limits(host: Host, q_limits: Any, tables: tuple[str, ...]) -> Floats | None:
    """Return units x (lowest, highest) Mvar, with NaN where a unit keeps its own limit, or None if none are given.

    Only elements of the `tables` may be named. Other columns are ignored, so a table of generators can be passed whole.
    """
    if q_limits is None:
        return None
    if not isinstance(q_limits, pd.DataFrame) or any(list(q_limits.columns).count(name) != 1 for name in _COLUMNS):
        raise InputError("q_limits must be a DataFrame by generator, with the columns min_q_mvar and max_q_mvar.")
    given = labels.numbers(q_limits[_COLUMNS], "The limits in q_limits")

    limits = np.full((len(host.grid.unit_bus), 2), np.nan)
    is_named = np.zeros(len(limits), dtype=bool)
    for key, (lowest, highest) in zip(q_limits.index, given, strict=True):
        for element in labels.elements(host, [key], host.generator_type):
            name = host.name(element)
            if element.type not in tables:
                raise InputError(f"q_limits: {name} is no generator. Name only elements of {list_names(tables)}.")
            if lowest > highest or lowest == np.inf or highest == -np.inf:
                raise InputError(
                    f"q_limits: {name} has the range {lowest:g} to {highest:g} Mvar, which is empty. Give the lowest "
                    "Mvar that it may inject as min_q_mvar, and the highest as max_q_mvar."
                )
            unit = host.tables[element.type].units[element.row, 0]
            if is_named[unit]:
                raise InputError(f"q_limits names {name} twice. Give each generator one row.")
            is_named[unit] = True
            limits[unit] = lowest, highest
    return limits
