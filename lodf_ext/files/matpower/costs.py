"""A case's costs, in pandapower's tables."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import Label
from ...calls import warn
from ...core.arrays import Floats
from . import columns as c
from .case import Case

_TERMS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_NO_COST = dict.fromkeys(_TERMS["p"] + _TERMS["q"], 0.0)


def add_costs(net: Any, case: Case, units: list[Label]) -> None:
    """A power flow needs no costs. So one that pandapower cannot hold becomes NaN, which only a dispatch refuses."""
    count = len(units)
    links: list[Label] = [("dcline", label) for label in net.dcline.index.tolist()]
    polynomials: dict[Label, dict[str, float]] = {}
    pieces, unusable = [], []
    for name, power, first, owners, lowest in (
        ("gencost", "p", 0, units, case.gen[:, c.PMIN]),
        ("gencost", "q", count, units, case.gen[:, c.QMIN]),
        ("dclinecost", "p", 0, links, case.dcline[:, c.DC_PMIN]),
    ):
        for row, (owner, cost) in enumerate(zip(owners, getattr(case, name)[first:], strict=False)):
            if cost[c.MODEL] == c.PIECEWISE and (points := _segments(cost, lowest[row])):
                pieces.append({"power_type": power, "element": owner[1], "et": owner[0], "points": points})
                continue
            terms = _polynomial(cost)
            if np.isnan(terms).any():
                unusable.append(f"{case.place(name, first + row)}: row {first + row + 1} of {name}")
            if name == "dclinecost":  # pandapower negates it, and evaluates it at the negated power
                terms = terms * [-1, 1, -1]
            polynomials.setdefault(owner, dict(_NO_COST)).update(zip(_TERMS[power], terms, strict=True))
    rows = [{"element": label, "et": table, **terms} for (table, label), terms in polynomials.items()]
    for table, records in (("poly_cost", rows), ("pwl_cost", pieces)):
        if records:
            net[table] = pd.DataFrame(records, columns=net[table].columns).astype(net[table].dtypes.to_dict())
    if unusable:
        message = f"{unusable[0]} is neither piecewise linear nor at most quadratic. Its cost is set to NaN."
        warn(message, affected=len(unusable))


def _values(cost: Floats, each: int) -> Floats | None:
    count = cost[c.NCOST] * each
    fits = cost[c.NCOST] % 1 == 0 and 0 <= count <= len(cost) - c.COST
    return cost[c.COST : c.COST + int(count)] if fits else None


def _polynomial(cost: Floats) -> Floats:
    """The constant, linear and quadratic term."""
    terms = _values(cost, 1)
    if cost[c.MODEL] != c.POLYNOMIAL or terms is None or terms[:-3].any():
        return np.full(3, np.nan)
    return np.append(terms[::-1], np.zeros(3))[:3]


def _straightened(mw: Floats, total: Floats) -> tuple[Floats, Floats]:
    """Without the points that only the file's rounding lifts above a straight line, which would not be convex."""
    while len(mw) > 2:
        slopes, widths = np.diff(total) / np.diff(mw), np.diff(mw)
        lift = -np.diff(slopes) * widths[1:] * widths[:-1] / (widths[1:] + widths[:-1])
        rounded = np.flatnonzero((lift > 0) & (lift <= 1e-6 * np.abs(total).max()))
        if not len(rounded):
            break
        mw, total = np.delete(mw, rounded + 1), np.delete(total, rounded + 1)
    return mw, total


def _segments(cost: Floats, lowest: float) -> list[list[float]]:
    """[from MW, to MW, cost per MW] for each; none if the points make no curve."""
    values = _values(cost, 2)
    if values is None or len(values) < 4 or not np.isfinite(values).all() or (np.diff(values[::2]) <= 0).any():
        return []
    mw, total = _straightened(values[::2], values[1::2])
    slopes = np.diff(total) / np.diff(mw)
    segments = np.column_stack([mw[:-1], mw[1:], slopes]).tolist()
    # pandapower's first segment points at the origin. One more, below the unit's range, carries the no-load cost.
    at_zero = float(total[0] - slopes[0] * mw[0])
    bend = float(min(lowest, mw[0]) if at_zero < 0 else min(lowest, mw[0], 0.0) - (mw[-1] - mw[0]))
    if abs(at_zero) > 1e-12 * np.abs(total).max() and np.isfinite(bend) and at_zero * bend < 0:
        segments[0][0] = bend
        segments.insert(0, [0.0 if bend > 0 else 2 * bend, bend, float(slopes[0]) + at_zero / bend])
    return segments
