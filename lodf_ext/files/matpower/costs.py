"""Adding a case's costs to the tables `poly_cost` and `pwl_cost` of the net that `network.py` builds.

A row of MATPOWER's cost matrices is either a polynomial, with its coefficients from the highest degree down, or a
piecewise linear curve through the points (MW, total cost). The gencost matrix has a row for the active power of each
generator, and may then have another for the reactive power of each.

pandapower holds polynomials up to the second degree, and curves as segments [from MW, to MW, cost per MW].
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...adapters.parts import Label
from ...calls import warn
from ...core.arrays import Floats
from . import columns as col
from .case import Case

# pandapower's columns for the constant, linear and quadratic coefficient, for active and for reactive power.
_COEFFICIENT_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_N_COEFFICIENTS = 3
_ZERO_POLYNOMIAL = dict.fromkeys(_COEFFICIENT_COLUMNS["p"] + _COEFFICIENT_COLUMNS["q"], 0.0)
# Both are shares of the largest total cost on a curve.
_ROUNDING_TOLERANCE = 1e-6  # a point no higher than this above a straight line is taken to lie on it
_NEGLIGIBLE_NO_LOAD_COST = 1e-12


class _CostRows(NamedTuple):
    """Consecutive rows of a cost matrix, one for each of some units. The matrix may end sooner."""

    matrix_name: str  # "gencost" or "dclinecost"
    first_row: int
    power_type: str  # "p" or "q"
    units: list[Label]
    min_power: Floats  # the lower limit of each unit, in MW or Mvar


def add_costs(net: Any, case: Case, generators: list[Label]) -> None:
    """Fill the net's cost tables. `generators` has the table and label of each row of the gen matrix.

    A power flow needs no costs. So one that pandapower cannot hold becomes NaN, which only a dispatch refuses.
    """
    polynomials: dict[Label, dict[str, float]] = {}
    curves = []
    unusable_rows = []
    for group in _cost_row_groups(net, case, generators):
        costs = getattr(case, group.matrix_name)[group.first_row :]
        for position, (unit, cost) in enumerate(zip(group.units, costs, strict=False)):
            segments = _segments(cost, group.min_power[position]) if cost[col.MODEL] == col.PIECEWISE else []
            if segments:
                table, label = unit
                curves.append({"power_type": group.power_type, "element": label, "et": table, "points": segments})
                continue
            coefficients = _polynomial(cost)
            if np.isnan(coefficients).any():
                row = group.first_row + position
                unusable_rows.append(f"{case.locate(group.matrix_name, row)}: row {row + 1} of {group.matrix_name}")
            if group.matrix_name == "dclinecost":  # pandapower negates it, and evaluates it at the negated power
                coefficients = coefficients * [-1, 1, -1]
            polynomial = polynomials.setdefault(unit, dict(_ZERO_POLYNOMIAL))
            polynomial.update(zip(_COEFFICIENT_COLUMNS[group.power_type], coefficients, strict=True))

    polynomial_rows = [{"element": label, "et": table, **terms} for (table, label), terms in polynomials.items()]
    _fill_table(net, "poly_cost", polynomial_rows)
    _fill_table(net, "pwl_cost", curves)
    if unusable_rows:
        message = f"{unusable_rows[0]} is neither piecewise linear nor at most quadratic. Its cost is set to NaN."
        warn(message, affected=len(unusable_rows))


def _cost_row_groups(net: Any, case: Case, generators: list[Label]) -> list[_CostRows]:
    dclines: list[Label] = [("dcline", label) for label in net.dcline.index.tolist()]
    return [
        _CostRows("gencost", first_row=0, power_type="p", units=generators, min_power=case.gen[:, col.PMIN]),
        _CostRows(
            "gencost", first_row=len(generators), power_type="q", units=generators, min_power=case.gen[:, col.QMIN]
        ),
        _CostRows("dclinecost", first_row=0, power_type="p", units=dclines, min_power=case.dcline[:, col.DC_PMIN]),
    ]


def _fill_table(net: Any, table: str, rows: list[dict[str, Any]]) -> None:
    """Put the rows into one of the net's empty tables, which keeps its columns and their types."""
    if rows:
        net[table] = pd.DataFrame(rows, columns=net[table].columns).astype(net[table].dtypes.to_dict())


def _parameters(cost: Floats, numbers_per_entry: int) -> Floats | None:
    """Return the numbers of a row's NCOST coefficients (one each) or points (two each), or None if NCOST is faulty."""
    count = cost[col.NCOST] * numbers_per_entry
    fits_in_row = cost[col.NCOST] % 1 == 0 and 0 <= count <= len(cost) - col.COST
    return cost[col.COST : col.COST + int(count)] if fits_in_row else None


def _polynomial(cost: Floats) -> Floats:
    """Return the constant, linear and quadratic coefficient, or three NaN if the row is no such polynomial."""
    highest_first = _parameters(cost, numbers_per_entry=1)
    if cost[col.MODEL] != col.POLYNOMIAL or highest_first is None or highest_first[:-_N_COEFFICIENTS].any():
        return np.full(_N_COEFFICIENTS, np.nan)
    return np.append(highest_first[::-1], np.zeros(_N_COEFFICIENTS))[:_N_COEFFICIENTS]


def _segments(cost: Floats, min_mw: float) -> list[list[float]]:
    """Return the segments [from MW, to MW, cost per MW] of a piecewise linear cost, for a unit with that lower limit.

    The list is empty unless the row has at least two finite points in ascending order of MW.
    """
    points = _parameters(cost, numbers_per_entry=2)
    if points is None or not np.isfinite(points).all():
        return []
    mw = points[::2]
    total_cost = points[1::2]
    if len(mw) < 2 or (np.diff(mw) <= 0).any():
        return []
    mw, total_cost = _drop_rounding_kinks(mw, total_cost)
    slopes = np.diff(total_cost) / np.diff(mw)
    segments = np.column_stack([mw[:-1], mw[1:], slopes]).tolist()

    # pandapower's first segment points at the origin, so it has no no-load cost (the curve's value if extended to
    # 0 MW). One more segment, below the unit's range, carries that cost: it lies on the line from the origin to the
    # extended curve at a breakpoint. The curve stays convex only if breakpoint and no-load cost have opposite signs.
    no_load_cost = float(total_cost[0] - slopes[0] * mw[0])
    if no_load_cost < 0:
        breakpoint_mw = float(min(min_mw, mw[0]))
    else:
        curve_width_mw = mw[-1] - mw[0]
        breakpoint_mw = float(min(min_mw, mw[0], 0.0) - curve_width_mw)
    has_no_load_cost = abs(no_load_cost) > _NEGLIGIBLE_NO_LOAD_COST * np.abs(total_cost).max()
    if has_no_load_cost and np.isfinite(breakpoint_mw) and no_load_cost * breakpoint_mw < 0:
        segments[0][0] = breakpoint_mw
        start_mw = 0.0 if breakpoint_mw > 0 else 2 * breakpoint_mw
        segments.insert(0, [start_mw, breakpoint_mw, float(slopes[0]) + no_load_cost / breakpoint_mw])
    return segments


def _drop_rounding_kinks(mw: Floats, total_cost: Floats) -> tuple[Floats, Floats]:
    """Drop the points that only the file's rounding lifts above a straight line, since they make a curve non-convex."""
    while len(mw) > 2:
        widths = np.diff(mw)
        slopes = np.diff(total_cost) / widths
        # The height of each inner point above the chord between its two neighbours.
        heights = -np.diff(slopes) * widths[1:] * widths[:-1] / (widths[1:] + widths[:-1])
        is_rounding = (heights > 0) & (heights <= _ROUNDING_TOLERANCE * np.abs(total_cost).max())
        if not is_rounding.any():
            break
        dropped_points = np.flatnonzero(is_rounding) + 1
        mw = np.delete(mw, dropped_points)
        total_cost = np.delete(total_cost, dropped_points)
    return mw, total_cost
