"""The variables of a pandapower dispatch, with their bounds and costs, as rundcopp reads them.

`PandapowerOptimiser` builds its problem from these. What may move, and how far, comes from `flexibility.py`.

Each variable x is the `p_mw` of an element. For a dcline it is `p_from_mw`, the MW drawn at its from bus. With the
efficiency e = 1 - loss_percent / 100, a dcline injects -x at its from bus, and at its to bus

    e x - loss_mw        if it runs forward, so that the from bus sends
    (x - loss_mw) / e    if it runs backward
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Bools, Floats, floats
from ...errors import InputError, UnsupportedError
from ..flexibility import Role, SetPoints
from ..host import Host
from ..parts import Label, list_names, name_of
from .columns import numbers

# The tables that have variables, in the order of their set points.
TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
# rundcopp negates these tables' whole polynomial, and evaluates it at the negated power. So the constant and the
# quadratic term change their sign, and the linear term does not.
_NEGATED_COST_TABLES = ("load", "storage", "dcline")


class Offers(NamedTuple):
    """The variables of the dispatch. The MW that the units inject are fixed_mw + injection @ variables."""

    set_points: SetPoints  # one for each variable
    labels: list[Label]  # per variable: the table and the index of its element
    lowest: Floats  # per variable: its bounds in MW, which may be infinite
    highest: Floats
    fixed_mw: Floats  # per unit: what it injects when all variables are zero
    injection: Any  # sparse (CSC), units x variables


class CostSegment(NamedTuple):
    """One straight line of a convex piecewise linear cost: slope x variable + intercept."""

    variable: int
    slope: float  # cost per MW
    intercept: float  # the line's value at 0 MW


class Costs(NamedTuple):
    """The objective. Each variable p costs quadratic x p^2 + linear x p + the highest of its segments' lines."""

    constant: float
    linear: Floats  # per variable
    quadratic: Floats  # per variable
    segments: list[CostSegment]


def read_offers(host: Host, all_set_points: SetPoints, planned_mw: Floats, bus_is_energised: Bools) -> Offers:
    """Make a variable of each set point that rundcopp dispatches.

    `planned_mw` is each unit's injection at its set point. Raises InputError if the bounds of a variable cross.
    """
    set_points = all_set_points.take(_is_variable(host, all_set_points, bus_is_energised))
    labels = [(table, label) for table in TABLES for label in _labels_in(host, set_points, table)]

    # The unit of each set point injects factor x variable + fixed_mw.
    unit = set_points.unit
    factor = set_points.sign.copy()
    fixed_mw = planned_mw.copy()
    fixed_mw[unit] = 0.0

    # A dcline has two units. That of its set point is the sending end.
    dcline_variables = np.flatnonzero(set_points.role == Role.LINK)
    dcline_rows = set_points.row[dcline_variables]
    from_unit, to_unit = host.tables["dcline"].units[dcline_rows].T
    is_forward = unit[dcline_variables] == from_unit
    efficiency = 1 - numbers(host.net, "dcline", "loss_percent")[dcline_rows] / 100
    to_factor = np.where(is_forward, efficiency, 1 / efficiency)
    fixed_mw[from_unit] = 0.0
    fixed_mw[to_unit] = -numbers(host.net, "dcline", "loss_mw")[dcline_rows] / np.where(is_forward, 1.0, efficiency)
    factor[dcline_variables] = np.where(is_forward, -1.0, to_factor)
    receiving_unit = np.where(is_forward, to_unit, from_unit)
    receiving_factor = np.where(is_forward, to_factor, -1.0)

    units = np.concatenate([unit, receiving_unit])
    variables = np.concatenate([np.arange(len(unit)), dcline_variables])
    factors = np.concatenate([factor, receiving_factor])
    injection = sparse.csc_array((factors, (units, variables)), (len(fixed_mw), len(unit)))

    # Turn the limits of each unit's injection into bounds of its variable. A negative factor swaps them.
    lowest_injection = np.where(set_points.controllable, set_points.lowest[:, 0], planned_mw[unit])
    highest_injection = np.where(set_points.controllable, set_points.highest[:, 0], planned_mw[unit])
    at_lowest_injection = (lowest_injection - fixed_mw[unit]) / factor
    at_highest_injection = (highest_injection - fixed_mw[unit]) / factor
    lowest = np.where(factor > 0, at_lowest_injection, at_highest_injection)
    highest = np.where(factor > 0, at_highest_injection, at_lowest_injection)
    crossed = np.flatnonzero(lowest > highest)
    if len(crossed):
        names = list_names(name_of(*labels[variable]) for variable in crossed)
        raise InputError(f"{names}: min_p_mw is above max_p_mw. Correct one of them.")
    return Offers(
        set_points=set_points, labels=labels, lowest=lowest, highest=highest, fixed_mw=fixed_mw, injection=injection
    )


def _is_variable(host: Host, set_points: SetPoints, bus_is_energised: Bools) -> Bools:
    """Return which set points are in service, energised (a dcline at both ends) and controllable.

    A gen that is not controllable is a variable too, with equal bounds, because its cost counts.
    """
    unit_is_energised = bus_is_energised[host.grid.unit_bus]
    is_energised = unit_is_energised[set_points.unit]
    is_energised[set_points.role == Role.LINK] = unit_is_energised[host.tables["dcline"].units].all(axis=1)
    return set_points.in_service & is_energised & (set_points.controllable | (set_points.table == "gen"))


def _labels_in(host: Host, set_points: SetPoints, table: str) -> list[Hashable]:
    return host.tables[table].labels[set_points.row[set_points.table == table]].tolist()


def read_costs(net: Any, offers: Offers, planned_values: Floats) -> Costs:
    """Read `poly_cost` and `pwl_cost`. A faulty cost is an InputError, and one that is not convex an UnsupportedError.

    If the net has no costs at all, each MW by which a variable departs from its entry in `planned_values` costs 1.
    """
    linear = offers.set_points.price[:, 0] * offers.set_points.sign  # cp1_eur_per_mw
    quadratic = np.zeros(len(offers.labels))
    pwl_cost = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    if not len(net.poly_cost) and not len(pwl_cost):
        # |p - planned| is the higher of p - planned and planned - p.
        distance = [
            CostSegment(variable=variable, slope=slope, intercept=-slope * mw)
            for variable, mw in enumerate(planned_values)
            for slope in (1.0, -1.0)
        ]
        return Costs(constant=0.0, linear=linear, quadratic=quadratic, segments=distance)

    variable_of = {label: variable for variable, label in enumerate(offers.labels)}
    columns = ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")
    polynomials = np.stack([numbers(net, "poly_cost", column) for column in columns], axis=1)
    constant = 0.0
    for row, label in _rows_with_variable(net.poly_cost, variable_of):
        own_constant, own_quadratic = _constant_and_quadratic_cost(label, polynomials[row])
        if not len(pwl_cost):  # beside piecewise costs, rundcopp drops the constants
            constant += own_constant
        quadratic[variable_of[label]] += own_quadratic
    segments = []
    for row, label in _rows_with_variable(pwl_cost, variable_of):
        segments += _segments(label, variable_of[label], pwl_cost["points"].iloc[row])
    return Costs(constant=constant, linear=linear, quadratic=quadratic, segments=segments)


def _rows_with_variable(cost_table: Any, variable_of: dict[Label, int]) -> list[tuple[int, Label]]:
    """Return the position and the element of each row of a cost table whose element is a variable."""
    labels = zip(cost_table["et"], cost_table["element"].tolist(), strict=True)
    return [(row, label) for row, label in enumerate(labels) if label in variable_of]


def _constant_and_quadratic_cost(label: Label, polynomial: Floats) -> tuple[float, float]:
    """Check an element's `poly_cost` (cp0, cp1, cp2), and return cp0 and cp2 with the sign that rundcopp gives them."""
    if not np.isfinite(polynomial).all():
        raise InputError(f"The poly_cost of {name_of(*label)} is NaN or infinite. Set it to numbers.")
    table, _ = label
    sign = -1 if table in _NEGATED_COST_TABLES else 1
    quadratic = sign * polynomial[2]
    if quadratic < 0:
        needed = "negative (pandapower negates it for this table)" if sign < 0 else "positive"
        raise UnsupportedError(f"The cost of {name_of(*label)} is not convex. Make cp2_eur_per_mw2 zero or {needed}.")
    return sign * polynomial[0], quadratic


def _segments(label: Label, variable: int, points: Any) -> list[CostSegment]:
    """Check the `points` of an element's `pwl_cost`, and return their lines. The first passes through the origin."""
    try:
        begin_mw, end_mw, slopes = floats(points).T
    except (TypeError, ValueError):
        raise InputError(
            f"The pwl_cost of {name_of(*label)} must be a list of [from MW, to MW, cost per MW]."
        ) from None
    if (
        np.ndim(begin_mw) != 1
        or not np.isfinite([begin_mw, end_mw, slopes]).all()
        or (begin_mw[1:] != end_mw[:-1]).any()
    ):
        raise InputError(
            f"The pwl_cost of {name_of(*label)} has a gap or a NaN. Let each range begin where the last ends."
        )
    if (np.diff(slopes) < 0).any():
        raise UnsupportedError(f"The pwl_cost of {name_of(*label)} is not convex. Its slopes must not fall.")
    cost_at_end = begin_mw[0] * slopes[0] + np.cumsum((end_mw - begin_mw) * slopes)
    intercepts = cost_at_end - slopes * end_mw
    return [
        CostSegment(variable=variable, slope=slope, intercept=intercept)
        for slope, intercept in zip(slopes.tolist(), intercepts.tolist(), strict=True)
    ]
