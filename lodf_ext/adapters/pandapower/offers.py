"""What a pandapower net may dispatch, within which bounds and at what cost, as rundcopp reads it."""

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

# rundcopp negates these tables' whole polynomial, and evaluates it at the negated power.
_CONSUMERS = ("load", "storage", "dcline")
# The tables that have variables, in the order of those.
TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")


class Offers(NamedTuple):
    """The variables of the dispatch: each element's `p_mw`, or a dcline's `p_from_mw`.

    The units' power is fixed + injection @ variables.
    """

    set_points: SetPoints  # one for each variable
    labels: list[Label]
    lowest: Floats  # the bounds of the variables
    highest: Floats
    fixed: Floats  # MW per unit
    injection: Any  # sparse, units x variables


class Costs(NamedTuple):
    """Per variable: quadratic x p^2 + linear x p + the highest of its lines."""

    constant: float
    linear: Floats
    quadratic: Floats
    lines: list[tuple[int, float, float]]  # variable, slope, value at zero


def read_offers(host: Host, every: SetPoints, planned: Floats, energised: Bools) -> Offers:
    """Make a variable of each set point that rundcopp dispatches. `planned` is each unit's MW at its set point."""
    dclines = host.tables["dcline"].units
    is_energised = energised[host.grid.unit_bus[every.unit]]
    is_energised[every.role == Role.LINK] = energised[host.grid.unit_bus[dclines]].all(axis=1)
    # A gen that is not controllable is a variable too, with equal bounds, because its cost counts.
    set_points = every.take(every.in_service & is_energised & (every.controllable | (every.table == "gen")))
    labels = [(name, label) for name in TABLES for label in _labels_in(host, set_points, name)]

    # The unit of each set point injects `factor` x variable + `fixed`.
    unit = set_points.unit
    factor = set_points.sign.copy()
    fixed = planned.copy()
    fixed[unit] = 0.0

    # A dcline's from bus draws the variable itself, and its to bus injects that less the losses.
    link = np.flatnonzero(set_points.role == Role.LINK)
    rows = set_points.row[link]
    from_unit = dclines[rows, 0]
    to_unit = dclines[rows, 1]
    forward = unit[link] == from_unit
    efficiency = 1 - numbers(host.net, "dcline", "loss_percent")[rows] / 100
    to_factor = np.where(forward, efficiency, 1 / efficiency)
    fixed[from_unit] = 0.0
    fixed[to_unit] = -numbers(host.net, "dcline", "loss_mw")[rows] / np.where(forward, 1.0, efficiency)
    factor[link] = np.where(forward, -1.0, to_factor)
    units = np.concatenate([unit, np.where(forward, to_unit, from_unit)])
    variables = np.concatenate([np.arange(len(unit)), link])
    factors = np.concatenate([factor, np.where(forward, to_factor, -1.0)])
    injection = sparse.csc_array((factors, (units, variables)), (len(fixed), len(unit)))

    at_lowest = (np.where(set_points.controllable, set_points.lowest[:, 0], planned[unit]) - fixed[unit]) / factor
    at_highest = (np.where(set_points.controllable, set_points.highest[:, 0], planned[unit]) - fixed[unit]) / factor
    lowest = np.where(factor > 0, at_lowest, at_highest)
    highest = np.where(factor > 0, at_highest, at_lowest)
    crossed = np.flatnonzero(lowest > highest)
    if len(crossed):
        names = list_names(name_of(*labels[variable]) for variable in crossed)
        raise InputError(f"{names}: min_p_mw is above max_p_mw. Correct one of them.")
    return Offers(set_points, labels, lowest, highest, fixed, injection)


def _labels_in(host: Host, set_points: SetPoints, table: str) -> list[Hashable]:
    return host.tables[table].labels[set_points.row[set_points.table == table]].tolist()


def read_costs(net: Any, offers: Offers, set_points: Floats) -> Costs:
    """Without any cost table, each MW away from the set point costs 1."""
    count, variable = len(offers.labels), {label: place for place, label in enumerate(offers.labels)}
    linear = offers.set_points.price[:, 0] * offers.set_points.sign
    quadratic = np.zeros(count)
    constant = 0.0
    piecewise = net.pwl_cost[net.pwl_cost["power_type"] == "p"]
    if not len(net.poly_cost) + len(piecewise):
        return Costs(
            0.0, linear, quadratic, [(k, way, -way * mw) for k, mw in enumerate(set_points) for way in (1.0, -1.0)]
        )

    def offered(table: Any) -> list[tuple[int, Label]]:
        keys: list[tuple[str, Hashable]] = list(zip(table["et"], table["element"].tolist(), strict=True))
        return [(row, key) for row, key in enumerate(keys) if key in variable]

    terms = np.stack(
        [numbers(net, "poly_cost", name) for name in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")], axis=1
    )
    for row, label in offered(net.poly_cost):
        sign = -1 if label[0] in _CONSUMERS else 1
        if not np.isfinite(terms[row]).all():
            raise InputError(f"The poly_cost of {name_of(*label)} is NaN or infinite. Set it to numbers.")
        if sign * terms[row, 2] < 0:
            needed = "negative (pandapower negates it for this table)" if sign < 0 else "positive"
            raise UnsupportedError(
                f"The cost of {name_of(*label)} is not convex. Make cp2_eur_per_mw2 zero or {needed}."
            )
        # Beside piecewise costs, rundcopp drops the constants.
        constant += 0.0 if len(piecewise) else sign * terms[row, 0]
        quadratic[variable[label]] += sign * terms[row, 2]
    lines = [
        (variable[label], *line)
        for row, label in offered(piecewise)
        for line in _lines(label, piecewise["points"].iloc[row])
    ]
    return Costs(constant, linear, quadratic, lines)


def _lines(label: Label, points: Any) -> list[tuple[float, float]]:
    try:
        begin, end, slope = floats(points).T
    except (TypeError, ValueError):
        raise InputError(
            f"The pwl_cost of {name_of(*label)} must be a list of [from MW, to MW, cost per MW]."
        ) from None
    if np.ndim(begin) != 1 or not np.isfinite([begin, end, slope]).all() or (begin[1:] != end[:-1]).any():
        raise InputError(
            f"The pwl_cost of {name_of(*label)} has a gap or a NaN. Let each range begin where the last ends."
        )
    if (np.diff(slope) < 0).any():
        raise UnsupportedError(f"The pwl_cost of {name_of(*label)} is not convex. Its slopes must not fall.")
    at_end = begin[0] * slope[0] + np.cumsum((end - begin) * slope)
    return list(zip(slope.tolist(), (at_end - slope * end).tolist(), strict=True))
