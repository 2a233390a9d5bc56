"""Figures that a user gives by unit: corrective MW, redispatch prices and schedules."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.optimiser import Dispatchable
from ...adapters.parts import list_names
from ...core.arrays import Floats
from ...core.network.grid import UnitKind
from ...errors import InputError
from ...inputs import labels
from ...inputs.branch_values import aligned
from ...inputs.operation import OperatingStates


def by_control(
    operation: OperatingStates, controls: Dispatchable, given: Any, what: str, *, strict: bool = True
) -> Floats:
    """Controls x columns, with NaN where nothing is given. One figure is for all but loads.

    If `strict`, a figure other than 0 for an element that cannot move is refused.
    """
    host, values = operation.host, np.full((len(controls.unit), len(operation)), np.nan)
    given = labels.as_mapping_if_empty(given)
    if isinstance(given, Real) and not isinstance(given, bool) and not np.isnan(float(given)):
        values[controls.movable & (host.grid.unit_kind[controls.unit] != UnitKind.LOAD)] = given
        return values
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{what} must be a number, or numbers by unit as a dict, Series or DataFrame, not {given!r}.")
    position = {element: place for place, element in enumerate(controls.elements) if controls.movable[place]}
    seen, fixed = set(), []
    for key, figures in _entries(operation, given, what):
        for element in labels.elements(host, [key], host.generator_type):
            table, name = host.tables[element.type], host.name(element)
            if not table.units.shape[1]:
                raise InputError(f"{what} names {name}, which is no unit. Name generators, storage or links.")
            if element in seen:
                raise InputError(f"{what} names {name} twice. Keep one value.")
            seen.add(element)
            if element in position:
                if np.isnan(figures).any():
                    raise InputError(f"{what} is NaN for {name}. Give a number, or leave the unit out.")
                values[position[element]] = figures
            elif strict and table.in_service[element.row] and np.nan_to_num(figures).any():
                fixed.append(name)
    if fixed:
        raise InputError(
            f"{what} names {list_names(fixed)}, which cannot be dispatched. Make it controllable, or leave it out."
        )
    return values


def _entries(operation: OperatingStates, given: Any, what: str) -> list[tuple[Any, Floats]]:
    """{"gen": Series} stands for one entry per gen."""
    if isinstance(given, pd.DataFrame):
        return list(zip(given.columns, labels.numbers(aligned(given, what, operation.index), what).T, strict=True))
    entries = []
    for key, value in given.items():
        if isinstance(value, Mapping | pd.Series | pd.DataFrame):
            kind = labels.element_type(operation.host, key)
            entries += [((kind, label), figures) for label, figures in _entries(operation, value, what)]
        elif (figure := labels.numbers(value, what)).ndim:
            raise InputError(f"{what} must be one number for each unit. For values in time, give a DataFrame.")
        else:
            entries.append((key, figure))
    return entries


def refuse_where(operation: OperatingStates, controls: Dispatchable, faulty: Any, complaint: str) -> None:
    if len(places := np.flatnonzero(faulty.any(axis=1))):
        raise InputError(
            f"{list_names(operation.host.name(controls.elements[place]) for place in places)}: {complaint}"
        )


def read_corrective(operation: OperatingStates, controls: Dispatchable, corrective: Any) -> Floats:
    """Controls x columns: the MW that each may move."""
    most = by_control(operation, controls, corrective, "corrective")
    refuse_where(operation, controls, most < 0, "corrective must be 0 MW or more. It holds both up and down.")
    return np.where(np.isnan(most), 0.0, most)
