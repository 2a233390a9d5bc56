"""PyPSA's lines and transformers, as calculate_dependent_values would leave them."""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError, UnsupportedError
from ..host import Reading
from ..parts import NO_CAPACITY_MW, GridBuilder, names_where
from .columns import PASSIVE, active, numbers, static, was_optimised
from .solution import was_solved_for


def _from_type(n: Any, component: str, *attributes: str) -> tuple[Bools, list[Floats]]:
    """Which rows have a standard type, and that type's attributes for every row."""
    table, types = static(n, component), static(n, f"{component}Type")
    names = table["type"].to_numpy()
    typed = np.asarray(names != "")
    rows = types.index.get_indexer(names) if typed.any() else np.zeros(len(names), dtype=int)
    if (unknown := typed & (rows < 0)).any():
        raise NetworkError(
            f"{names_where(component, table.index, unknown)}: the type {names[unknown][0]!r} does not exist. "
            f"Add it as a {component}Type, or clear the type."
        )
    return typed, [np.append(numbers(n, f"{component}Type", name), np.nan)[rows] for name in attributes]


def _line(n: Any, direct: Bools, kv: Floats) -> Floats:
    typed, (r, x) = _from_type(n, "Line", "r_per_length", "x_per_length")
    by_type = np.where(direct, r, x) * numbers(n, "Line", "length") / numbers(n, "Line", "num_parallel")
    return np.where(typed, by_type, np.where(direct, numbers(n, "Line", "r"), numbers(n, "Line", "x"))) / kv**2


def _transformer(n: Any, direct: Bools, *, ignore_taps: bool) -> tuple[Floats, Floats]:
    def own(attribute: str) -> Floats:
        return numbers(n, "Transformer", attribute)

    typed, (vsc, vscr, s_nom, shift, neutral, step) = _from_type(
        n, "Transformer", "vsc", "vscr", "s_nom", "phase_shift", "tap_neutral", "tap_step"
    )
    by_type = np.where(direct, vscr, np.sqrt(vsc**2 - vscr**2)) / 100 / own("num_parallel") / s_nom
    per_unit = np.where(typed, by_type, np.where(direct, own("r"), own("x")) / own("s_nom"))
    ratio = np.where(typed, 1 + (own("tap_position") - neutral) * step / 100, own("tap_ratio"))
    return per_unit if ignore_taps else per_unit * ratio, np.radians(np.where(typed, shift, own("phase_shift")))


def add_branches(n: Any, parts: GridBuilder, reading: Reading) -> None:
    direct, kv = static(n, "Bus")["carrier"].to_numpy() == "DC", numbers(n, "Bus", "v_nom")
    for component in PASSIVE:
        table = static(n, component)
        start, end = (parts.find_buses(component, table.index, table[name].to_numpy()) for name in ("bus0", "bus1"))
        on = active(n, component, reading.period)
        on[[element.row for element in reading.closed if element.type == component]] = True
        if (mixed := on & (direct[start] != direct[end])).any():
            raise UnsupportedError(
                f"{names_where(component, table.index, mixed)}: joins a DC bus to one that is not. Use a Link."
            )
        with np.errstate(all="ignore"):
            if component == "Line":
                reactance, shift = _line(n, direct[start], kv[start]), np.zeros(len(table))
            else:
                reactance, shift = _transformer(n, direct[start], ignore_taps=reading.ignore_taps)
        circuits = numbers(n, component, "num_parallel")
        branches = parts.add_branches(start, end, reactance, on & ~np.isinf(reactance), shift, circuits)
        parts.add_table(component, table.index, on, [branches], metered=True)


def capacity(n: Any, component: str) -> Floats:
    """The optimised one of what is extendable and was there when the network was optimised.

    An optimisation holds a branch of 0 MW to that. Elsewhere 0 is just the default, and means no rating.
    """
    mw, chosen = numbers(n, component, "s_nom"), numbers(n, component, "s_nom_opt")
    if component == "Transformer":
        typed, (by_type,) = _from_type(n, component, "s_nom")
        mw = np.where(typed, by_type, mw)
    if not was_optimised(n):
        return mw
    solved = was_solved_for(n, component)
    extended = solved & (numbers(n, component, "s_nom_extendable") != 0)
    # A power flow also marks a line that was added later, but no optimisation sizes one below its minimum.
    mw = np.where(extended & ((chosen > 0) | (numbers(n, component, "s_nom_min") <= 0)), chosen, mw)
    return np.where(solved & (mw < NO_CAPACITY_MW), NO_CAPACITY_MW, mw)


def positions(tables: Any, component: str) -> Ints:
    return tables[component].branches[:, 0]
