"""Copies of a pandapower net, with elements really taken out."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ..parts import Element, Member, SplitRows
from .attach import ATTACHED
from .branches import SIDES, SWITCH_KINDS
from .columns import Profiles

_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]


def shallow_copy(net: Any) -> Any:
    """A net that shares the user's tables, without ours."""
    twin = copy.copy(net)
    for key in ATTACHED & twin.keys():
        del twin[key]
    return twin


def working_copy(net: Any) -> Any:
    """A net with tables of its own, on which rundcpp may write."""
    twin = shallow_copy(net)
    for key, value in twin.items():
        if isinstance(value, pd.DataFrame):
            twin[key] = value.copy()
        elif key.startswith("_") and isinstance(value, dict):
            twin[key] = dict(value)
    twin["_ppc"] = None
    return twin


def clear_results(net: Any) -> None:
    """An optimisation also leaves a plain number, `res_cost`."""
    for name in [name for name in net if name.startswith("res_")]:
        if isinstance(net[name], pd.DataFrame):
            net[name] = net[name].iloc[:0]
        else:
            del net[name]
    net["converged"] = net["OPF_converged"] = False


def set_cells(net: Any, table: str, column: str, rows: Any, values: Any) -> None:
    """Write by position, on a fresh copy of the table."""
    frame = net[table]
    cells = frame[column].to_numpy() if column in frame else np.full(len(frame), np.nan)
    cells = cells.astype(np.result_type(cells, np.asarray(values)))
    cells[rows] = values
    net[table] = frame.assign(**{column: cells})


def copy_without(net: Any, out: Sequence[Member], profiles: Profiles, time: int, *, single_circuit: bool) -> Any:
    """A working copy at one step of the profiles, without the elements, ready for the host's power flow."""
    net = working_copy(net)
    for (table, column), profile in profiles.series.items():
        set_cells(net, table, column, profile.rows, profile.values[time])
    for split in (item for item in out if isinstance(item, SplitRows)):
        split_bus(net, split)
        if split.of_bus("bus") in out:  # what it had goes out with it, on either half
            set_cells(net, "bus", "in_service", -1, False)
    for table, row in (item for item in out if isinstance(item, Element)):
        if table.startswith("trafo3w_"):
            label, bus = net.trafo3w.index[row], net.trafo3w[f"{table[-2:]}_bus"].iloc[row]
            pandapower.create_switch(net, bus, label, et="t3", closed=False)
        elif single_circuit and table in ("line", "trafo") and net[table]["parallel"].iloc[row] > 1:
            set_cells(net, table, "parallel", row, net[table]["parallel"].iloc[row] - 1)
        else:
            set_cells(net, table, "closed" if table == "switch" else "in_service", row, False)
    _isolate_dead_buses(net)
    return net


def split_bus(net: Any, split: SplitRows) -> int:
    """Append a twin of the bus, and move the elements and their switches to it. Returns its label."""
    old, new = net.bus.index[split.bus], int(net.bus.index.max()) + 1
    net.bus = pd.concat([net.bus, net.bus.iloc[[split.bus]].set_axis([new])])
    for name, row in split.moved:
        table, side = (name[:-3], name[-2:]) if name.startswith("trafo3w_") else (name, "")
        kind = net.switch["et"].iloc[row] if table == "switch" else None
        if kind not in (None, "b"):  # it takes its branch along
            table = next(own for own, letter in SWITCH_KINDS.items() if letter == kind)
            row = net[table].index.get_loc(net.switch["element"].iloc[row])
        ends = ["bus", "element"] if kind == "b" else [f"{side}_bus"] if side else _BUS_COLUMNS
        for column in net[table].columns.intersection(ends):
            if net[table][column].iloc[row] == old:
                set_cells(net, table, column, row, net[table][column].dtype.type(new))
        own = (net.switch["et"] == SWITCH_KINDS.get(table)) & (net.switch["element"] == net[table].index[row])
        set_cells(
            net, "switch", "bus", (own & (net.switch["bus"] == old)).to_numpy(), net.switch["bus"].dtype.type(new)
        )
    return new


def has_slack(net: Any) -> bool:
    slacks = pd.concat([net.ext_grid.bus[net.ext_grid.in_service], net.gen.bus[net.gen.in_service & net.gen.slack]])
    return bool(net.bus.in_service[slacks].any())


def _isolate_dead_buses(net: Any) -> None:
    """pandapower looks for a slack through buses that are out of service, and then solves a singular grid."""
    dead = net.bus.index[~net.bus.in_service.astype(bool)]
    if not len(dead):
        return
    for table, ends in (("trafo", ["hv_bus", "lv_bus"]), ("impedance", ["from_bus", "to_bus"])):
        set_cells(net, table, "in_service", net[table][ends].isin(dead).any(axis=1).to_numpy(), False)
    couplers = (net.switch["et"] == "b") & net.switch[["bus", "element"]].isin(dead).any(axis=1)
    set_cells(net, "switch", "closed", couplers.to_numpy(), False)
    for side in SIDES:
        for label, bus in net.trafo3w[f"{side}_bus"].items():
            if bus in dead:
                pandapower.create_switch(net, bus, label, et="t3", closed=False)
