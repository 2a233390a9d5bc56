"""Makes and edits copies of a pandapower net, so that the user's own is never changed.

The studies model an outage on arrays. Here it is applied to the tables, so that pandapower's own power flow can solve
it: in DC for `validate` (`reference.py`), and in AC for `screen_ac` (`power_flow.py`). Remedial actions and a secure
dispatch are written to a copy with the same functions.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ..parts import Element, Member, SplitRows
from .attach import ATTACHED_TABLES
from .branches import BUS_BUS_SWITCH, SIDES, SWITCH_KINDS, WINDING_TYPES
from .columns import Profiles

_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
_TABLE_OF_SWITCH_KIND = {kind: table for table, kind in SWITCH_KINDS.items()}


def shallow_copy(net: Any) -> Any:
    """Return a net that shares the user's tables, without those that lodf_ext has attached. Edit it by `set_cells`."""
    copied = copy.copy(net)
    for name in ATTACHED_TABLES & copied.keys():
        del copied[name]
    return copied


def working_copy(net: Any) -> Any:
    """Return a net with tables of its own, on which a power flow may write."""
    copied = shallow_copy(net)
    for name, value in copied.items():
        if isinstance(value, pd.DataFrame):
            copied[name] = value.copy()
        elif name.startswith("_") and isinstance(value, dict):  # pandapower's options and lookups
            copied[name] = dict(value)
    copied["_ppc"] = None  # the internal model of the last power flow
    return copied


def clear_results(net: Any) -> None:
    """Empty the result tables, and mark the net as not solved."""
    for name in [name for name in net if name.startswith("res_")]:
        if isinstance(net[name], pd.DataFrame):
            net[name] = net[name].iloc[:0]
        else:  # an optimisation also leaves a plain number, `res_cost`
            del net[name]
    net["converged"] = False
    net["OPF_converged"] = False


def set_cells(net: Any, table: str, column: str, rows: Any, values: Any) -> None:
    """Write `values` to a column at `rows`, which are positions or a mask.

    The net gets a new table, so another net that shares the old one is not changed. A missing column starts as NaN,
    and the column's dtype is widened if the values need that.
    """
    frame = net[table]
    cells = frame[column].to_numpy() if column in frame else np.full(len(frame), np.nan)
    cells = cells.astype(np.result_type(cells, np.asarray(values)))
    cells[rows] = values
    net[table] = frame.assign(**{column: cells})


def copy_with_outage(
    net: Any, outage: Sequence[Member], profiles: Profiles, snapshot: int, *, single_circuit: bool
) -> Any:
    """Return a working copy in one snapshot of the profiles, with the outage applied, ready for a power flow.

    With `single_circuit`, a line or transformer of several parallel circuits loses only one of them. Each bus split
    appends a bus, in the order of `outage`. Buses that are out of service may follow those.
    """
    net = working_copy(net)
    for (table, column), profile in profiles.series.items():
        set_cells(net, table, column, profile.rows, profile.values[snapshot])
    for member in outage:
        if isinstance(member, SplitRows):
            split_bus(net, member)
            if member.of_bus("bus") in outage:  # the bus goes out too, so its new half, the last row, goes with it
                set_cells(net, "bus", "in_service", -1, False)
    for member in outage:
        if isinstance(member, Element):
            _take_out(net, member, single_circuit=single_circuit)
    _isolate_buses_out_of_service(net)
    return net


def close_elements(net: Any, elements: Sequence[Element]) -> None:
    """Put the elements in service, and close their own switches."""
    for element in elements:
        table, _, winding = element.type.partition("_")  # such as "trafo3w_hv"
        set_cells(net, table, "closed" if table == "switch" else "in_service", element.row, True)
        label = net[table].index[element.row]
        is_own_switch = (net.switch["et"] == SWITCH_KINDS.get(table)) & (net.switch["element"] == label)
        if table == "trafo3w" and winding:
            is_own_switch &= net.switch["bus"] == net.trafo3w[f"{winding}_bus"].iloc[element.row]
        set_cells(net, "switch", "closed", is_own_switch.to_numpy(), True)


def _take_out(net: Any, element: Element, *, single_circuit: bool) -> None:
    table = element.type
    row = element.row
    if table in WINDING_TYPES:  # a winding has no `in_service` of its own
        bus = net.trafo3w[_bus_column_of_winding(table)].iloc[row]
        _open_winding(net, net.trafo3w.index[row], bus)
    elif single_circuit and table in ("line", "trafo") and net[table]["parallel"].iloc[row] > 1:
        set_cells(net, table, "parallel", row, net[table]["parallel"].iloc[row] - 1)
    elif table == "switch":
        set_cells(net, table, "closed", row, False)
    else:
        set_cells(net, table, "in_service", row, False)


def _bus_column_of_winding(winding_type: str) -> str:
    return f"{winding_type.removeprefix('trafo3w_')}_bus"


def _open_winding(net: Any, transformer_label: int, bus_label: int) -> None:
    """Add an open switch between a three-winding transformer and one of its buses."""
    pandapower.create_switch(net, bus_label, transformer_label, et=SWITCH_KINDS["trafo3w"], closed=False)


def split_bus(net: Any, split: SplitRows) -> int:
    """Append a copy of the split bus, move the split's elements and their switches to it, and return its label."""
    old_bus = net.bus.index[split.bus]
    new_bus = _append_copy_of_bus(net, old_bus)
    for element in split.moved:
        _move_to_bus(net, element, old_bus, new_bus)
    return new_bus


def _append_copy_of_bus(net: Any, bus: int) -> int:
    """Append a copy of the bus with this label, and return the copy's label."""
    new_bus = int(net.bus.index.max()) + 1
    net.bus = pd.concat([net.bus, net.bus.loc[[bus]].set_axis([new_bus])])
    return new_bus


def _move_to_bus(net: Any, element: Element, old_bus: int, new_bus: int) -> None:
    """Reconnect the element's ends at the bus labelled `old_bus`, and its switches there, to `new_bus`."""
    table = element.type
    row = element.row
    bus_columns = _BUS_COLUMNS
    if element.type in WINDING_TYPES:
        table = "trafo3w"
        bus_columns = [_bus_column_of_winding(element.type)]
    elif element.type == "switch":
        switch_kind = net.switch["et"].iloc[row]
        if switch_kind == BUS_BUS_SWITCH:
            bus_columns = ["bus", "element"]
        else:  # a switch at the end of a branch takes that branch along
            table = _TABLE_OF_SWITCH_KIND[switch_kind]
            row = net[table].index.get_loc(net.switch["element"].iloc[row])

    # The label is cast to each column's own integer type, so that the column keeps it.
    for column in net[table].columns.intersection(bus_columns):
        if net[table][column].iloc[row] == old_bus:
            set_cells(net, table, column, row, net[table][column].dtype.type(new_bus))
    is_on_element = (net.switch["et"] == SWITCH_KINDS.get(table)) & (net.switch["element"] == net[table].index[row])
    moves_along = (is_on_element & (net.switch["bus"] == old_bus)).to_numpy()
    set_cells(net, "switch", "bus", moves_along, net.switch["bus"].dtype.type(new_bus))


def has_slack(net: Any) -> bool:
    """Return whether an ext_grid or a slack gen is in service, at a bus that is in service."""
    ext_grid_buses = net.ext_grid.bus[net.ext_grid.in_service]
    slack_gen_buses = net.gen.bus[net.gen.in_service & net.gen.slack]
    return bool(net.bus.in_service[pd.concat([ext_grid_buses, slack_gen_buses])].any())


def _isolate_buses_out_of_service(net: Any) -> None:
    """Make sure that no path leads through a bus that is out of service.

    pandapower drops the transformers, windings, impedances and switches that are connected to such a bus. But it first
    looks for paths to a slack through them, and then solves a singular grid. So they are switched off here. A winding
    cannot be, so each but the first gets a copy of the bus to itself.
    """
    dead_buses = net.bus.index[~net.bus.in_service.astype(bool)]
    if not len(dead_buses):
        return
    at_dead_bus = net.impedance[["from_bus", "to_bus"]].isin(dead_buses).any(axis=1)
    set_cells(net, "impedance", "in_service", at_dead_bus.to_numpy(), False)
    at_dead_bus = (net.switch["et"] == BUS_BUS_SWITCH) & net.switch[["bus", "element"]].isin(dead_buses).any(axis=1)
    set_cells(net, "switch", "closed", at_dead_bus.to_numpy(), False)
    for column in ("hv_bus", "lv_bus"):
        set_cells(net, "trafo", "in_service", _rows_connected_to(net, "trafo", column, dead_buses), False)

    buses_with_winding = set()
    for side, winding_type in zip(SIDES, WINDING_TYPES, strict=True):
        for row in _rows_connected_to(net, "trafo3w", f"{side}_bus", dead_buses):
            bus = net.trafo3w[f"{side}_bus"].iloc[row]
            if bus in buses_with_winding:
                _move_to_bus(net, Element(winding_type, row), bus, _append_copy_of_bus(net, bus))
            buses_with_winding.add(bus)


def _rows_connected_to(net: Any, table: str, column: str, buses: pd.Index) -> list[int]:
    """Return the rows of a table of transformers whose bus in `column` is among `buses`, with no open switch there."""
    switches = net.switch[(net.switch["et"] == SWITCH_KINDS[table]) & ~net.switch["closed"].astype(bool)]
    open_ends = set(zip(switches["element"], switches["bus"], strict=True))
    end_buses = net[table][column]
    rows = np.flatnonzero(end_buses.isin(buses)).tolist()
    return [row for row in rows if (end_buses.index[row], end_buses.iloc[row]) not in open_ends]
