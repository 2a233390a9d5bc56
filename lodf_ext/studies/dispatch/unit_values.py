"""Reading the arguments of `secure_dispatch` that give figures by unit: `corrective`, `redispatch` and `schedule`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.flexibility import LAST_RESORT_FACTOR, Role, SetPoints
from ...adapters.parts import list_names
from ...core.arrays import Bools, Floats
from ...core.dispatch.corrective import CorrectiveRanges
from ...core.dispatch.redispatch import RedispatchOffers
from ...core.redispatch.shedding import sheddable_mw
from ...errors import InputError
from ...inputs import labels
from ...inputs.branch_values import rows_for_snapshots
from ...inputs.operation import OperatingStates

_DIRECTIONS = ("up", "down")


def read_corrective(operation: OperatingStates, set_points: SetPoints, corrective: Any) -> CorrectiveRanges:
    """How far each set point may move after an outage. Load is shed only where `corrective` names its generator."""
    max_move = _by_set_point(operation, set_points, corrective, "corrective")
    _refuse_where(operation, set_points, max_move < 0, "corrective must be 0 MW or more. It holds both up and down.")
    max_move = np.where(np.isnan(max_move), 0.0, max_move)
    cost = set_points.move_weight()
    # The set point of a load-shedding generator is often in kW, but the load that it may shed is given in MW.
    sheds = set_points.sheds_load
    max_move[sheds] /= set_points.sign[sheds, None]
    cost[sheds] *= set_points.sign[sheds, None]
    return CorrectiveRanges(unit=set_points.unit, sign=set_points.sign, max_move=max_move, cost=cost, sheds_load=sheds)


def read_redispatch(operation: OperatingStates, set_points: SetPoints, prices: Any, schedule: Any) -> RedispatchOffers:
    """The prices of moving each set point, and the schedule that the user gives."""
    price_up, price_down = (_prices(operation, set_points, given) for given in _by_direction(prices))
    if np.isnan(price_up).all() and np.isnan(price_down).all():
        raise InputError("redispatch prices no unit that can move. Give one price, or prices by unit.")
    _refuse_where(
        operation,
        set_points,
        np.isinf(price_up) | np.isinf(price_down),
        "the redispatch price is infinite. Leave the unit out to hold it.",
    )
    _refuse_where(
        operation,
        set_points,
        price_up + price_down < 0,
        "moving up and back down would earn money. The two redispatch prices must not sum to less than 0.",
    )
    given_schedule = np.full(price_up.shape, np.nan)
    if schedule is not None:
        given_schedule = _by_set_point(operation, set_points, schedule, "schedule", refuse_fixed=False)
        _refuse_where(operation, set_points, np.isinf(given_schedule), "the schedule is infinite. Give MW.")
    return RedispatchOffers(
        unit=set_points.unit,
        sign=set_points.sign,
        controllable=set_points.controllable,
        price_up=price_up,
        price_down=price_down,
        highest=_shedding_bounds(operation, set_points, price_up),
        given_schedule=given_schedule,
    )


def _shedding_bounds(operation: OperatingStates, set_points: SetPoints, price_up: Floats) -> Floats:
    """Return the highest value of each set point, as set points x snapshots. It is inf unless that sheds load.

    The host's model would let a load-shedding generator shed more load than there is at its bus.
    """
    highest = np.full(price_up.shape, np.inf)
    sheds = set_points.sheds_load
    if sheds.any():
        host = operation.host
        units = set_points.unit[sheds]
        mw_per_set_point = set_points.sign[sheds, None]
        power = host.power("setpoints", operation.times)
        power[units] = 0.0  # the bound is on all that they shed, and not on the move
        price_per_mw = price_up[sheds] / mw_per_set_point  # NaN without a price, which sorts last
        highest_mw = sheddable_mw(host.grid, power, units, set_points.highest[sheds], price_per_mw)
        highest[sheds] = highest_mw / mw_per_set_point
    return highest


def sheds_as_last_resort(prices: Any) -> bool:
    """Whether `redispatch` has one price for raising any unit, and so names no load-shedding generator."""
    return _is_one_figure(_by_direction(prices)[0])


def _prices(operation: OperatingStates, set_points: SetPoints, given: Any) -> Floats:
    """Set points x snapshots, in one direction. With one price for all, shedding load is priced as the last resort."""
    prices = _by_set_point(operation, set_points, given, "redispatch")
    if _is_one_figure(given):
        sheds = set_points.sheds_load
        per_mw = np.maximum(set_points.price[sheds], LAST_RESORT_FACTOR * max(abs(given), 1.0))
        prices[sheds] = per_mw * set_points.sign[sheds, None]
    return prices


def _by_direction(prices: Any) -> list[Any]:
    """The user's prices up, and those down."""
    if isinstance(prices, Mapping) and prices and prices.keys() <= set(_DIRECTIONS):
        return [prices.get(direction, {}) for direction in _DIRECTIONS]
    if getattr(prices, "ndim", 1) == 2:
        if set(prices.columns) != set(_DIRECTIONS):
            raise InputError(
                'redispatch takes prices, and a DataFrame of them needs the columns "up" and "down". Pass MW to start '
                'from as schedule=, and prices by snapshot as {"up": frame, "down": frame}.'
            )
        return [prices[direction].dropna() for direction in _DIRECTIONS]
    both_ways = 1.0 if prices is True else prices
    return [both_ways, both_ways]


def _is_one_figure(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and not np.isnan(float(given))


def _by_set_point(
    operation: OperatingStates, set_points: SetPoints, given: Any, argument: str, *, refuse_fixed: bool = True
) -> Floats:
    """The figures of one argument, as set points x snapshots, with NaN where none is given.

    One figure holds for all controllable set points but those of loads and load shedding. With `refuse_fixed`, a figure
    other than 0 for an element that cannot move is an InputError.
    """
    host = operation.host
    values = np.full((len(set_points.unit), len(operation)), np.nan)
    given = labels.as_mapping_if_empty(given)
    if _is_one_figure(given):
        values[set_points.controllable & ~np.isin(set_points.role, (Role.LOAD, Role.LOAD_SHEDDING))] = given
        return values
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise InputError(
            f"{argument} must be a number, or numbers by unit as a dict, Series or DataFrame, not {given!r}."
        )
    position = {
        element: number for number, element in enumerate(set_points.elements) if set_points.controllable[number]
    }
    seen = set()
    fixed_names = []
    for key, figures in _entries(operation, given, argument):
        for element in labels.elements(host, [key], host.generator_type):
            table = host.tables[element.type]
            name = host.name(element)
            if not table.units.shape[1]:
                raise InputError(f"{argument} names {name}, which is no unit. Name generators, storage or links.")
            if element in seen:
                raise InputError(f"{argument} names {name} twice. Keep one value.")
            seen.add(element)
            if element in position:
                if np.isnan(figures).any():
                    raise InputError(f"{argument} is NaN for {name}. Give a number, or leave the unit out.")
                values[position[element]] = figures
            elif refuse_fixed and table.in_service[element.row] and np.nan_to_num(figures).any():
                fixed_names.append(name)
    if fixed_names:
        raise InputError(
            f"{argument} names {list_names(fixed_names)}, which cannot be dispatched. "
            "Make it controllable, or leave it out."
        )
    return values


def _entries(operation: OperatingStates, given: Any, argument: str) -> list[tuple[Any, Floats]]:
    """Each label in the argument, with its figure or its figures by snapshot. {"gen": Series} has one for each gen."""
    if isinstance(given, pd.DataFrame):
        figures = labels.numbers(rows_for_snapshots(given, argument, operation.snapshot_labels), argument)
        return list(zip(given.columns, figures.T, strict=True))
    entries = []
    for key, value in given.items():
        if isinstance(value, Mapping | pd.Series | pd.DataFrame):
            element_type = labels.element_type(operation.host, key)
            entries += [((element_type, label), figures) for label, figures in _entries(operation, value, argument)]
            continue
        figure = labels.numbers(value, argument)
        if figure.ndim:
            raise InputError(f"{argument} must be one number for each unit. For values in time, give a DataFrame.")
        entries.append((key, figure))
    return entries


def _refuse_where(operation: OperatingStates, set_points: SetPoints, is_faulty: Bools, complaint: str) -> None:
    """Raise an InputError that names the set points which are faulty in some snapshot."""
    faulty = set_points.take(np.flatnonzero(is_faulty.any(axis=1))).elements
    if faulty:
        raise InputError(f"{list_names(map(operation.host.name, faulty))}: {complaint}")
