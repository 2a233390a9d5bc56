"""The tap changers that turn a transformer's phase, and what each of their positions gives."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.remedies.actions import Action, Tuning
from ...errors import InputError
from ..controls import Tap
from ..host import Host
from ..parts import Element, names_where
from . import editing
from .branches import SIDES
from .columns import flags, numbers
from .transformers import windings

_CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_MOST_POSITIONS = 1000


def tap_actions(host: Host, items: Sequence[Element] | None) -> list[Action]:
    """Every other position of each, the nearest first."""
    actions: list[Action] = []
    for table, tap in _CHANGERS:
        wanted = _may_shift(host.net, table, tap) & host.grid.closed[host.tables[table].branches].any(axis=1)
        if items is not None:
            wanted &= np.isin(np.arange(len(wanted)), [item.row for item in items if item.type == table])
        if wanted.any():
            actions += _positions(host, table, tap, np.flatnonzero(wanted))
    return actions


def _may_shift(net: Any, table: str, tap: str) -> Bools:
    """A changer that turns only the ratio regulates the voltage, which DC cannot judge."""
    lowest, highest, now = (numbers(net, table, f"{tap}_{name}", np.nan) for name in ("min", "max", "pos"))
    kind = net[table].get(f"{tap}_changer_type")
    turns = np.nan_to_num(numbers(net, table, f"{tap}_step_degree", 0.0)) % 180 != 0
    turns |= flags(net, table, f"{tap}_dependency_table") | flags(net, table, f"{tap}_phase_shifter")
    if kind is not None:
        turns |= kind.isin(["Ideal"]).to_numpy()
    return turns & (lowest < highest) & np.isfinite(now)


def _positions(host: Host, table: str, tap: str, rows: Ints) -> Iterator[Action]:
    net, column = host.net, f"{tap}_pos"
    lowest, highest, now = (numbers(net, table, f"{tap}_{name}")[rows] for name in ("min", "max", "pos"))
    if (endless := highest - lowest >= _MOST_POSITIONS).any():
        raise InputError(
            f"{names_where(table, net[table].index[rows], endless)}: more than {_MOST_POSITIONS:,} tap positions. "
            f"Narrow {tap}_min and {tap}_max, or leave it out of candidates."
        )
    lowest, branches = np.ceil(lowest), host.tables[table].branches[rows]
    positions = np.minimum(lowest + np.arange(int((highest - lowest).max()) + 1)[:, None], np.floor(highest))
    # Transformers x positions x legs. pandapower reads a tap table once per call, so each position gets its own.
    reactance, shift = np.stack([_parameters(host, table, rows, column, at) for at in positions], axis=2)
    for place, row in enumerate(rows.tolist()):
        listed = {int(position): step for step, position in enumerate(positions[:, place])}
        _drop_untabled(net, table, tap, row, listed)
        legs, turned = branches[place], shift[place, list(listed.values())]
        if not (np.abs(turned - host.grid.shift[legs]) > 1e-9).any():
            continue
        for position in sorted(listed.keys() - {now[place]}, key=lambda other: (abs(other - now[place]), other)):
            x, angle = reactance[place, listed[position]], shift[place, listed[position]]
            same_x = np.isclose(x, host.grid.reactance[legs], rtol=1e-14, atol=0)
            tunings = tuple(
                Tuning(int(legs[leg]), float(angle[leg]), None if same_x[leg] else float(x[leg]))
                for leg in np.flatnonzero(~same_x | (np.abs(angle - host.grid.shift[legs]) > 1e-14))
            )
            if tunings and np.isfinite([x, angle]).all() and x.all():
                yield Action("shift", Element(table, row), Tap(column, position), tunings=tunings)


def _drop_untabled(net: Any, table: str, tap: str, row: int, listed: dict[int, int]) -> None:
    """pandapower makes up values for a step that its table lacks."""
    if flags(net, table, f"{tap}_dependency_table")[row]:
        steps = net.trafo_characteristic_table
        known = steps["step"][steps["id_characteristic"] == net[table]["id_characteristic_table"].iloc[row]]
        for position in listed.keys() - set(known.tolist()):
            del listed[position]


def _parameters(host: Host, table: str, rows: Ints, column: str, positions: Floats) -> Floats:
    """The reactance and the shift, each as transformers x legs."""
    grid, legs, net = host.grid, host.tables[table].branches[rows], editing.shallow_copy(host.net)
    net[table] = net[table].iloc[rows].assign(**{column: positions})
    buses = {"hv_bus": grid.from_bus[legs[:, 0]], "lv_bus": grid.to_bus[legs[:, -1]]}
    if len(SIDES) == legs.shape[1]:
        buses |= {"mv_bus": grid.to_bus[legs[:, 1]], "star": grid.to_bus[legs[:, 0]]}
    reactance, ratio, shift = windings(net, table, {name: ints(at) for name, at in buses.items()}, host.bus_kv)
    both = np.stack([reactance if host.reading.ignore_taps else reactance * ratio, shift])
    return both.reshape(2, -1, len(rows)).transpose(0, 2, 1)
