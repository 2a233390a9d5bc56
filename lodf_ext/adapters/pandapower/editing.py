"""Copies of a pandapower net, with elements really taken out."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ..host import Host
from ..parts import Element
from .attach import ATTACHED
from .branches import SIDES
from .columns import Profiles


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


def set_cells(net: Any, table: str, column: str, rows: Any, values: Any) -> None:
    """Write by position, on a fresh copy of the table."""
    frame = net[table]
    cells = frame[column].to_numpy() if column in frame else np.full(len(frame), np.nan)
    cells = cells.astype(np.result_type(cells, np.asarray(values)))
    cells[rows] = values
    net[table] = frame.assign(**{column: cells})


def copy_without(host: Host, out: Sequence[Element], profiles: Profiles, time: int, *, single_circuit: bool) -> Any:
    """A working copy at one step of the profiles, without the elements, ready for the host's power flow."""
    net = working_copy(host.net)
    for (table, column), profile in profiles.series.items():
        set_cells(net, table, column, profile.rows, profile.values[time])
    for table, row in out:
        if table.startswith("trafo3w_"):
            label, bus = net.trafo3w.index[row], net.trafo3w[f"{table[-2:]}_bus"].iloc[row]
            pandapower.create_switch(net, bus, label, et="t3", closed=False)
        elif single_circuit and table in ("line", "trafo") and net[table]["parallel"].iloc[row] > 1:
            set_cells(net, table, "parallel", row, net[table]["parallel"].iloc[row] - 1)
        else:
            set_cells(net, table, "closed" if table == "switch" else "in_service", row, False)
    _isolate_dead_buses(net)
    return net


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
