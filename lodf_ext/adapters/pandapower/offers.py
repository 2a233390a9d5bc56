"""What a pandapower net may dispatch, within which bounds and at what cost, as rundcopp reads it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Bools, Floats, Ints, floats
from ...errors import InputError, UnsupportedError
from ..host import Host
from ..optimiser import Dispatchable
from ..parts import Element, Label, list_names, name_of
from ..versions import version_of
from .columns import flags, numbers
from .units import sign_of

# rundcopp negates these tables' whole polynomial, and evaluates it at the negated power.
_CONSUMERS = ("load", "storage", "dcline")


class Offers(NamedTuple):
    """One variable per element: its `p_mw` (a dcline's `p_from_mw`). Unit power = fixed + ports @ variables."""

    labels: list[Label]
    rows: dict[str, Ints]  # by table, in the order of the variables
    lowest: Floats
    highest: Floats
    fixed: Floats
    ports: Any
    controls: Dispatchable


class Costs(NamedTuple):
    """Per variable: quadratic x p^2 + linear x p + the highest of its lines."""

    constant: float
    linear: Floats
    quadratic: Floats
    lines: list[tuple[int, float, float]]  # variable, slope, value at zero


def read_offers(host: Host, planned: Floats, energised: Bools) -> Offers:
    net, fixed = host.net, planned.copy()
    labels: list[Label] = []
    rows, bounds, blocks, own, signs, movable = {}, [], [], [], [], []
    for name in ("ext_grid", "gen", "sgen", "load", "storage", "dcline"):
        table = host.tables[name]
        free = flags(net, name, "controllable", name == "gen") | (name in ("ext_grid", "dcline"))
        chosen = np.flatnonzero(
            table.in_service & energised[host.grid.unit_bus[table.units]].all(axis=1) & (free | (name == "gen"))
        )
        least, most = (numbers(net, name, column, np.nan)[chosen] for column in ("min_p_mw", "max_p_mw"))
        least, most, units = (
            np.where(np.isnan(least), -np.inf, least),
            np.where(np.isnan(most), np.inf, most),
            table.units[chosen],
        )
        shares = np.full(units.shape, float(sign_of(name)))
        if name == "gen":
            least, most = (np.where(free[chosen], bound, planned[units[:, 0]]) for bound in (least, most))
        fixed[units] = 0.0
        forward = np.ones(len(chosen), dtype=bool)
        if name == "dcline":
            forward = (numbers(net, name, "p_mw")[chosen] > 0) | (version_of("pandapower") < (3, 2))
            loss = numbers(net, name, "loss_mw")[chosen]
            kept = 1 - numbers(net, name, "loss_percent")[chosen] / 100
            least, most = np.where(forward, 0.0, loss - most * kept), np.where(forward, most, loss)
            shares[:, 1], fixed[units[:, 1]] = np.where(forward, kept, 1 / kept), -loss / np.where(forward, 1.0, kept)
        variables = np.repeat(np.arange(len(chosen)), units.shape[1])
        blocks.append(sparse.csc_array((shares.ravel(), (units.ravel(), variables)), (len(fixed), len(chosen))))
        labels += [(name, label) for label in table.labels[chosen].tolist()]
        rows[name] = chosen
        bounds.append([least, most])
        own.append(np.where(forward, units[:, 0], units[:, -1]))
        signs.append(np.where(forward, 1.0, -1.0) * sign_of(name))
        movable.append(free[chosen])
    lowest, highest = np.concatenate(bounds, axis=1)
    if (crossed := np.flatnonzero(lowest > highest)).size:
        raise InputError(
            f"{list_names(name_of(*labels[k]) for k in crossed)}: min_p_mw is above max_p_mw. Correct one of them."
        )
    elements = [Element(name, row) for name, chosen in rows.items() for row in chosen.tolist()]
    controls = Dispatchable(elements, np.concatenate(own), np.concatenate(signs), np.concatenate(movable))
    return Offers(labels, rows, lowest, highest, fixed, sparse.hstack(blocks, format="csc"), controls)


def read_costs(net: Any, offers: Offers, set_points: Floats) -> Costs:
    """Without any cost table, each MW away from the set point costs 1."""
    count, variable = len(offers.labels), {label: place for place, label in enumerate(offers.labels)}
    linear, quadratic, constant = np.zeros(count), np.zeros(count), 0.0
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
        linear[variable[label]] += terms[row, 1]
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
