"""Lists the tap moves of phase-shifting transformers, as candidate actions for `remedies`.

`flexibility.py` calls `tap_actions`. A tap position can change both the phase shift and the reactance of a
transformer's branches, so pandapower's own tap model (`transformers.py`) is evaluated at every position. A two-winding
transformer has one branch, and a three-winding transformer three; both are called windings here.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Grid
from ...core.remedies.actions import Action, Tuning
from ...errors import InputError
from ..controls import Tap
from ..host import Host
from ..parts import Element, names_where
from . import editing
from .columns import flags, numbers
from .transformers import read_windings

# Each kind of tap changer: its table, and the prefix of its columns, as in "tap2_pos".
_TAP_CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_MAX_TAP_POSITIONS = 1000
# A tap changer is a phase shifter only if some position changes a phase shift by more than this.
_MIN_SHIFT_RANGE_RAD = 1e-9
# A smaller change is rounding: relative for a reactance, and in rad for a phase shift.
_ROUNDING_TOLERANCE = 1e-14


def tap_actions(host: Host, transformers: Sequence[Element] | None) -> list[Action]:
    """Return one action for each other tap position of each phase shifter that has a closed winding.

    `transformers` limits them to those transformers, and None means all. A tap changer's nearest positions come first.
    A position is left out if it changes nothing, gives no usable reactance, or is missing from a characteristic table.
    """
    actions: list[Action] = []
    for table, prefix in _TAP_CHANGERS:
        is_connected = host.grid.closed[host.tables[table].branches].any(axis=1)
        is_candidate = _may_shift_phase(host.net, table, prefix) & is_connected
        if transformers is not None:
            requested_rows = [item.row for item in transformers if item.type == table]
            is_candidate &= np.isin(np.arange(len(is_candidate)), requested_rows)
        if is_candidate.any():
            actions += _actions_of_tap_changers(host, table, prefix, np.flatnonzero(is_candidate))
    return actions


def _may_shift_phase(net: Any, table: str, prefix: str) -> Bools:
    """Return for each transformer whether this tap changer can move, and is of a kind that may shift the phase.

    One that changes only the ratio regulates the voltage, which a DC model cannot judge.
    """
    can_move = numbers(net, table, f"{prefix}_min", np.nan) < numbers(net, table, f"{prefix}_max", np.nan)
    can_move &= np.isfinite(numbers(net, table, f"{prefix}_pos", np.nan))
    # A step at 0 or 180 degrees is in phase with the winding's voltage.
    may_shift = np.nan_to_num(numbers(net, table, f"{prefix}_step_degree", 0.0)) % 180 != 0
    may_shift |= flags(net, table, f"{prefix}_dependency_table") | flags(net, table, f"{prefix}_phase_shifter")
    changer_type = net[table].get(f"{prefix}_changer_type")
    if changer_type is not None:
        may_shift |= changer_type.isin(["Ideal"]).to_numpy()
    return may_shift & can_move


def _actions_of_tap_changers(host: Host, table: str, prefix: str, rows: Ints) -> Iterator[Action]:
    """Yield the moves of one kind of tap changer, for the transformers in `rows` of the table."""
    position_column = f"{prefix}_pos"
    positions = _tap_positions(host.net, table, prefix, rows)
    present_positions = numbers(host.net, table, position_column)[rows]
    branches = host.tables[table].branches[rows]  # transformers x windings
    # In one call, pandapower evaluates only one tap position per transformer. So there is a call for each position.
    parameters = [_parameters_at(host, table, rows, position_column, one_each) for one_each in positions]
    reactance, shift = np.stack(parameters, axis=2)  # each is transformers x positions x windings

    for transformer, row in enumerate(rows.tolist()):
        index_of_position = {int(position): index for index, position in enumerate(positions[:, transformer])}
        if flags(host.net, table, f"{prefix}_dependency_table")[row]:
            # pandapower makes up values for a position that the characteristic table lacks.
            tabulated = _tabulated_positions(host.net, table, row)
            index_of_position = {
                position: index for position, index in index_of_position.items() if position in tabulated
            }

        windings = branches[transformer]
        shift_change = shift[transformer, list(index_of_position.values())] - host.grid.shift[windings]
        if not (np.abs(shift_change) > _MIN_SHIFT_RANGE_RAD).any():
            continue

        present = present_positions[transformer]
        other_positions = index_of_position.keys() - {present}
        for position in sorted(other_positions, key=lambda other: (abs(other - present), other)):
            new_reactance = reactance[transformer, index_of_position[position]]
            new_shift = shift[transformer, index_of_position[position]]
            tunings = _changed_windings(host.grid, windings, new_reactance, new_shift)
            if tunings and np.isfinite([new_reactance, new_shift]).all() and (new_reactance != 0).all():
                yield Action(
                    kind="shift",
                    subject=Element(type=table, row=row),
                    setting=Tap(column=position_column, position=position),
                    tunings=tunings,
                )


def _tap_positions(net: Any, table: str, prefix: str, rows: Ints) -> Floats:
    """Return positions x transformers: the integer positions of each tap changer, from its lowest up.

    One with fewer positions than the others repeats its highest.
    """
    lowest = numbers(net, table, f"{prefix}_min")[rows]
    highest = numbers(net, table, f"{prefix}_max")[rows]
    has_too_many = highest - lowest >= _MAX_TAP_POSITIONS
    if has_too_many.any():
        raise InputError(
            f"{names_where(table, net[table].index[rows], has_too_many)}: more than {_MAX_TAP_POSITIONS:,} tap "
            f"positions. Narrow {prefix}_min and {prefix}_max, or leave it out of candidates."
        )
    lowest = np.ceil(lowest)
    n_positions = int((highest - lowest).max()) + 1
    return np.minimum(lowest + np.arange(n_positions)[:, None], np.floor(highest))


def _tabulated_positions(net: Any, table: str, row: int) -> set[int]:
    """Return the tap positions that have a row in the transformer's characteristic table."""
    characteristics = net.trafo_characteristic_table
    is_of_transformer = characteristics["id_characteristic"] == net[table]["id_characteristic_table"].iloc[row]
    return set(characteristics["step"][is_of_transformer].tolist())


def _parameters_at(host: Host, table: str, rows: Ints, position_column: str, positions: Floats) -> Floats:
    """Return (reactance in rad per MW, phase shift in rad) x transformers x windings, with the taps at `positions`."""
    grid = host.grid
    branches = host.tables[table].branches[rows]
    net = editing.shallow_copy(host.net)
    net[table] = net[table].iloc[rows].assign(**{position_column: positions})
    # The three windings of a trafo3w run from hv to the star point, from there to mv, and from there to lv.
    buses = {"hv_bus": ints(grid.from_bus[branches[:, 0]]), "lv_bus": ints(grid.to_bus[branches[:, -1]])}
    if table == "trafo3w":
        buses["mv_bus"] = ints(grid.to_bus[branches[:, 1]])
        buses["star"] = ints(grid.to_bus[branches[:, 0]])
    windings = read_windings(net, table, buses, host.bus_kv, ignore_taps=host.reading.ignore_taps)
    # Those arrays run through all transformers for one winding, and then for the next.
    return np.stack([windings.reactance, windings.shift]).reshape(2, -1, len(rows)).transpose(0, 2, 1)


def _changed_windings(grid: Grid, branches: Ints, reactance: Floats, shift: Floats) -> tuple[Tuning, ...]:
    """Return the new parameters of those of one transformer's branches for which they differ from the grid's."""
    keeps_reactance = np.isclose(reactance, grid.reactance[branches], rtol=_ROUNDING_TOLERANCE, atol=0)
    changes_shift = np.abs(shift - grid.shift[branches]) > _ROUNDING_TOLERANCE
    return tuple(
        Tuning(
            branch=int(branches[winding]),
            shift=float(shift[winding]),
            reactance=None if keeps_reactance[winding] else float(reactance[winding]),
        )
        for winding in np.flatnonzero(~keeps_reactance | changes_shift)
    )
