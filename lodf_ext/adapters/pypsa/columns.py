"""Numbers out of PyPSA's static and time-varying tables."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError

PASSIVE = ("Line", "Transformer")
NOMINAL = {
    "Generator": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Link": "p_nom",
    "Process": "p_nom",
}


def static(n: Any, component: str) -> pd.DataFrame:
    """The component's table; empty if this PyPSA does not have the component."""
    return n.components[component].static if component in n.all_components else pd.DataFrame()


def numbers(n: Any, component: str, attribute: str, default: float = np.nan) -> Floats:
    table = static(n, component)
    if attribute not in table.columns:
        return np.full(len(table), default)
    try:
        return table[attribute].to_numpy(dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise NetworkError(f"The {attribute} of each {component} must be a number: {error}") from None


def series(n: Any, component: str, attribute: str, times: Ints, default: Floats | float | None = None) -> Floats:
    """Rows x times: the time series where there is one, else `default` or the static value."""
    labels = static(n, component).index
    values = np.empty((len(labels), len(times)))
    values[:] = np.reshape(numbers(n, component, attribute) if default is None else default, (-1, 1))
    frame = n.components[component].dynamic.get(attribute) if len(labels) else None
    if frame is not None and frame.shape[1]:
        rows = labels.get_indexer(frame.columns)
        steps = frame.iloc[times] if frame.index.equals(n.snapshots) else frame.reindex(n.snapshots[times])
        values[rows[rows >= 0]] = steps.to_numpy(dtype=np.float64).T[rows >= 0]
    return values


def built(n: Any, component: str, period: Hashable) -> Bools:
    """Does each element exist in the investment period? All do if there is none."""
    table = static(n, component)
    if period is None or "build_year" not in table.columns:
        return np.ones(len(table), dtype=bool)
    year = numbers(n, component, "build_year")
    return np.asarray((year <= period) & (period < year + numbers(n, component, "lifetime")))  # type: ignore[operator]


def active(n: Any, component: str, period: Hashable) -> Bools:
    return (numbers(n, component, "active", 1.0) != 0) & built(n, component, period)


def was_optimised(n: Any) -> bool:
    """Slices and clusters keep the optimised capacities, but not `is_solved`."""
    return bool(n.is_solved) or any((numbers(n, name, f"{size}_opt") > 0).any() for name, size in NOMINAL.items())


def nominal(n: Any, component: str, attribute: str = "p_nom") -> Floats:
    """The capacity: the optimised one of what is extendable, once there is one."""
    chosen = numbers(n, component, f"{attribute}_extendable", 0.0) != 0
    chosen &= bool(chosen.any()) and was_optimised(n)
    return np.where(chosen, numbers(n, component, f"{attribute}_opt"), numbers(n, component, attribute))


def has_other_carrier(n: Any) -> Bools:
    """Per bus: is its carrier neither AC nor DC?"""
    return np.asarray(~static(n, "Bus")["carrier"].isin(["AC", "DC"]))
