"""Reads PyPSA's lines and transformers into the branches of the DC model, and gives their capacities.

`PypsaHost` calls this. The values are those that `n.calculate_dependent_values` would give, but the user's network is
not changed. A branch carries (angle_from - angle_to - shift) / X, so X is in rad per MW, or per unit on 1 MVA:

    line                    X = x / v_nom^2
      of a standard type    X = x_per_length * length / num_parallel / v_nom^2
    transformer             X = x / s_nom * tap_ratio
      of a standard type    X = sqrt(vsc^2 - vscr^2) / 100 / num_parallel / s_nom * ratio,
                            with ratio = 1 + (tap_position - tap_neutral) * tap_step / 100

v_nom is that of bus0. Between buses whose carrier is "DC", the resistance (r, r_per_length or vscr) takes the place of
the reactance.
"""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ...errors import NetworkError, UnsupportedError
from ..host import Reading
from ..parts import NO_CAPACITY_MW, GridBuilder, names_where
from .columns import PASSIVE_BRANCHES, active, numbers, static, was_optimised
from .solution import was_in_last_calculation


class _StandardTypes:
    """The standard types of all lines, or of all transformers. Raises `NetworkError` for one that does not exist."""

    def __init__(self, n: Any, component: str) -> None:
        self._n = n
        self._type_component = f"{component}Type"
        table = static(n, component)
        type_names = table["type"].to_numpy()
        self.has_type: Bools = np.asarray(type_names != "")  # per line or transformer
        if self.has_type.any():
            self._type_rows = static(n, self._type_component).index.get_indexer(type_names)
        else:
            self._type_rows = np.zeros(len(type_names), dtype=int)
        is_unknown = self.has_type & (self._type_rows < 0)
        if is_unknown.any():
            raise NetworkError(
                f"{names_where(component, table.index, is_unknown)}: the type {type_names[is_unknown][0]!r} does not "
                f"exist. Add it as a {component}Type, or clear the type."
            )

    def value(self, attribute: str) -> Floats:
        """Return an attribute of each branch's type. It has no meaning for a branch without one."""
        # The appended NaN is there to be read by such branches, even if the network has no types at all.
        return np.append(numbers(self._n, self._type_component, attribute), np.nan)[self._type_rows]


def add_branches(n: Any, builder: GridBuilder, reading: Reading) -> None:
    """Add the lines and transformers to the grid that `builder` is building.

    A branch is in service if it is active in the reading's investment period, or the reading closes it. One with an
    infinite reactance is open nonetheless.
    """
    is_dc_bus = static(n, "Bus")["carrier"].to_numpy() == "DC"
    bus_kv = numbers(n, "Bus", "v_nom")
    for component in PASSIVE_BRANCHES:
        table = static(n, component)
        from_bus = builder.find_buses(component, table.index, table["bus0"].to_numpy())
        to_bus = builder.find_buses(component, table.index, table["bus1"].to_numpy())
        in_service = active(n, component, reading.period)
        in_service[[element.row for element in reading.closed if element.type == component]] = True

        is_dc = is_dc_bus[from_bus]
        joins_ac_and_dc = in_service & (is_dc != is_dc_bus[to_bus])
        if joins_ac_and_dc.any():
            names = names_where(component, table.index, joins_ac_and_dc)
            raise UnsupportedError(f"{names}: joins a DC bus to one that is not. Use a Link.")

        with np.errstate(all="ignore"):
            if component == "Line":
                reactance = _line_reactance(n, is_dc, bus_kv[from_bus])
                shift = np.zeros(len(table))
            else:
                reactance, shift = _transformer_reactance_and_shift(n, is_dc, ignore_taps=reading.ignore_taps)
        closed = in_service & ~np.isinf(reactance)
        circuits = numbers(n, component, "num_parallel")
        branches = builder.add_branches(from_bus, to_bus, reactance, closed, shift=shift, circuits=circuits)
        builder.add_table(component, table.index, in_service, [branches], metered=True)


def _line_reactance(n: Any, is_dc: Bools, kv: Floats) -> Floats:
    """Return each line's X in rad per MW. `is_dc` and the nominal voltage `kv` are per line."""
    types = _StandardTypes(n, "Line")
    ohm_per_length = np.where(is_dc, types.value("r_per_length"), types.value("x_per_length"))
    ohm_from_type = ohm_per_length * numbers(n, "Line", "length") / numbers(n, "Line", "num_parallel")
    ohm_given = np.where(is_dc, numbers(n, "Line", "r"), numbers(n, "Line", "x"))
    return np.where(types.has_type, ohm_from_type, ohm_given) / kv**2


def _transformer_reactance_and_shift(n: Any, is_dc: Bools, *, ignore_taps: bool) -> tuple[Floats, Floats]:
    """Return each transformer's X in rad per MW, at a ratio of 1 if `ignore_taps`, and its phase shift in rad."""

    def given(attribute: str) -> Floats:
        return numbers(n, "Transformer", attribute)

    types = _StandardTypes(n, "Transformer")
    vscr = types.value("vscr")  # the real part of the short-circuit voltage vsc, in percent
    percent = np.where(is_dc, vscr, np.sqrt(types.value("vsc") ** 2 - vscr**2))
    reactance_from_type = percent / 100 / given("num_parallel") / types.value("s_nom")
    reactance_given = np.where(is_dc, given("r"), given("x")) / given("s_nom")
    reactance = np.where(types.has_type, reactance_from_type, reactance_given)
    if not ignore_taps:
        ratio_from_type = 1 + (given("tap_position") - types.value("tap_neutral")) * types.value("tap_step") / 100
        reactance = reactance * np.where(types.has_type, ratio_from_type, given("tap_ratio"))
    shift_degrees = np.where(types.has_type, types.value("phase_shift"), given("phase_shift"))
    return reactance, np.radians(shift_degrees)


def branch_capacity_mw(n: Any, component: str) -> Floats:
    """Return the MW rating of each "Line" or "Transformer".

    That is `s_nom_opt` for an extendable branch that took part in the last optimisation. For the others it is `s_nom`,
    or that of a transformer's standard type. An optimisation holds a branch of 0 MW to that, so such a branch gets the
    tiny rating `NO_CAPACITY_MW`. Elsewhere 0 is only PyPSA's default, and means no rating.
    """
    capacity_mw = numbers(n, component, "s_nom")
    optimised_mw = numbers(n, component, "s_nom_opt")
    if component == "Transformer":
        types = _StandardTypes(n, component)
        capacity_mw = np.where(types.has_type, types.value("s_nom"), capacity_mw)
    if not was_optimised(n):
        return capacity_mw

    took_part = was_in_last_calculation(n, component)
    was_sized = took_part & (numbers(n, component, "s_nom_extendable") != 0)
    # A branch that was added later also takes part in a power flow. It can be told by an s_nom_opt of 0 below its
    # minimum, which no optimisation chooses.
    was_sized &= (optimised_mw > 0) | (numbers(n, component, "s_nom_min") <= 0)
    capacity_mw = np.where(was_sized, optimised_mw, capacity_mw)
    return np.where(took_part & (capacity_mw < NO_CAPACITY_MW), NO_CAPACITY_MW, capacity_mw)


def branch_positions(tables: Any, component: str) -> Ints:
    """Return the position among the grid's branches of each "Line" or "Transformer". `tables` are the host's."""
    return tables[component].branches[:, 0]
