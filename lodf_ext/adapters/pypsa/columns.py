"""Reads PyPSA's static and time-varying tables as NumPy arrays.

The whole PyPSA adapter reads its inputs through this. `n` is a network without scenarios, and `component` is PyPSA's
name for a type of element, such as "Line". Each array has one entry, or one row, per row of the static table.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError

# PyPSA's passive branches, whose flow follows from their impedance.
PASSIVE_BRANCHES = ("Line", "Transformer")
# The attribute that holds each component's capacity.
CAPACITY_ATTRIBUTES = {
    "Generator": "p_nom",
    "Line": "s_nom",
    "Transformer": "s_nom",
    "StorageUnit": "p_nom",
    "Store": "e_nom",
    "Link": "p_nom",
    "Process": "p_nom",
}


def static(n: Any, component: str) -> pd.DataFrame:
    """Return the component's static table itself, or an empty frame if the installed PyPSA lacks the component."""
    return n.components[component].static if component in n.all_components else pd.DataFrame()


def bus_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns of a static table that name a bus: "bus", or "bus0", "bus1" and so on."""
    return table.filter(regex=r"^bus\d*$")


def numbers(n: Any, component: str, attribute: str, default: float = np.nan) -> Floats:
    """Return a copy of a static attribute as floats, or `default` throughout if the table has no such column."""
    table = static(n, component)
    if attribute not in table.columns:
        return np.full(len(table), default)
    try:
        return table[attribute].to_numpy(dtype=np.float64, copy=True)
    except (TypeError, ValueError) as error:
        raise NetworkError(f"The {attribute} of each {component} must be a number: {error}") from None


def series(n: Any, component: str, attribute: str, snapshots: Ints, default: Floats | float | None = None) -> Floats:
    """Return an attribute as elements x snapshots. `snapshots` are positions in `n.snapshots`.

    An element without a time series gets `default`, which is one number or one per element. If that is None, it gets
    its static value.
    """
    labels = static(n, component).index
    if default is None:
        default = numbers(n, component, attribute)
    values = np.empty((len(labels), len(snapshots)))
    values[:] = np.reshape(default, (-1, 1))

    frame = n.components[component].dynamic.get(attribute) if len(labels) else None
    if frame is not None and frame.shape[1]:
        selected = frame.iloc[snapshots] if frame.index.equals(n.snapshots) else frame.reindex(n.snapshots[snapshots])
        rows = labels.get_indexer(frame.columns)
        element_exists = rows >= 0
        values[rows[element_exists]] = selected.to_numpy(dtype=np.float64).T[element_exists]
    return values


def built(n: Any, component: str, period: Hashable) -> Bools:
    """Return whether each element is built and not yet retired in the investment period. All are if that is None."""
    table = static(n, component)
    if period is None or "build_year" not in table.columns:
        return np.ones(len(table), dtype=bool)
    build_year = numbers(n, component, "build_year")
    retirement_year = build_year + numbers(n, component, "lifetime")
    return np.asarray((build_year <= period) & (period < retirement_year))  # type: ignore[operator]


def active(n: Any, component: str, period: Hashable) -> Bools:
    """Return whether each element is in service: marked `active`, and built in the investment period."""
    return (numbers(n, component, "active", 1.0) != 0) & built(n, component, period)


def was_optimised(n: Any) -> bool:
    """Return whether the network comes from an optimisation.

    A slice or a cluster of an optimised network is not `is_solved`, but keeps the optimised capacities.
    """
    if n.is_solved:
        return True
    return any(
        (numbers(n, component, f"{attribute}_opt") > 0).any() for component, attribute in CAPACITY_ATTRIBUTES.items()
    )


def nominal_capacity(n: Any, component: str, attribute: str = "p_nom") -> Floats:
    """Return each element's capacity: `<attribute>_opt` if it is extendable and optimised, else `attribute`."""
    uses_optimum = numbers(n, component, f"{attribute}_extendable", 0.0) != 0
    if uses_optimum.any() and not was_optimised(n):
        uses_optimum[:] = False
    return np.where(uses_optimum, numbers(n, component, f"{attribute}_opt"), numbers(n, component, attribute))


def has_other_carrier(n: Any) -> Bools:
    """Return for each bus whether its carrier is neither AC nor DC, as for heat or hydrogen."""
    return np.asarray(~static(n, "Bus")["carrier"].isin(["AC", "DC"]))
