"""pandapower's own DC power flow, on a copy."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ...core.arrays import Floats
from ..host import Host
from ..parts import Element
from .attach import ATTACHED
from .branches import RESULTS, SIDES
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


def run_dc(net: Any) -> None:
    net.res_switch = net.res_switch.iloc[:0]  # rundcpp would keep the last flow of a switch that is now open
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.rundcpp(net, numba=False)


def result_flows(host: Host, net: Any) -> Floats:
    """Per branch: the flow in `net`'s result tables; NaN where they have none."""
    flows = np.full(host.grid.n_branches, np.nan)
    for name, (results, column, sign) in RESULTS.items():
        table = host.tables[name]
        if table.metered.any() and column in net.get(results, ()):
            mw = net[results][column].reindex(table.labels[table.metered]).to_numpy(dtype=float)
            flows[table.branches[table.metered, 0]] = sign * mw
    return flows


def _isolate_dead_buses(net: Any) -> None:
    """rundcpp looks for a slack through buses that are out of service, and then solves a singular grid."""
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


def solve_without(host: Host, out: Sequence[Element], profiles: Profiles, time: int, *, single_circuit: bool) -> Floats:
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
    slacks = pd.concat([net.ext_grid.bus[net.ext_grid.in_service], net.gen.bus[net.gen.in_service & net.gen.slack]])
    if not net.bus.in_service[slacks].any():
        return np.zeros(len(host.metered))  # rundcpp refuses a net that is dead throughout
    _isolate_dead_buses(net)
    run_dc(net)
    flows = result_flows(host, net)
    # A branch at a dead bus has NaN in some tables and 0 in others.
    dead = np.append(net.res_bus["va_degree"].isna().to_numpy(), np.zeros(len(net.trafo3w), dtype=bool))
    idle = dead[host.grid.from_bus] | dead[host.grid.to_bus] | ~host.grid.closed
    idle[host.tables["switch"].branches[[e.row for e in out if e.type == "switch"], 0]] = True
    return np.where(np.isnan(flows) & idle, 0.0, flows)[host.metered]
