"""What injects power in a pandapower net, and which of it holds an angle or a voltage."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Slacks, UnitKind
from ...errors import NetworkError
from ..host import Host, Ranges
from ..parts import GridBuilder, name_of, names_where
from ..versions import version_of
from .columns import Columns, flags, numbers

KINDS = {
    "ext_grid": UnitKind.GENERATION,
    "gen": UnitKind.GENERATION,
    "sgen": UnitKind.GENERATION,
    "storage": UnitKind.STORAGE,
    "load": UnitKind.LOAD,
    "motor": UnitKind.LOAD,
    "ward": UnitKind.STORAGE,
    "xward": UnitKind.STORAGE,
    "shunt": UnitKind.LOAD,
    "dcline": UnitKind.TRANSPORT,
    "asymmetric_load": UnitKind.LOAD,
    "asymmetric_sgen": UnitKind.GENERATION,
}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_ASYMMETRIC_LEFT_OUT_SINCE = (3, 4)  # by rundcpp


def sign_of(table: str) -> int:
    """+1 where the host counts p_mw as generation, -1 where as consumption."""
    return 1 if KINDS[table] == UnitKind.GENERATION else -1


def add_units(net: Any, parts: GridBuilder) -> Slacks:
    bus_on, buses = flags(net, "bus", "in_service", True), {}
    for table, kind in KINDS.items():
        labels = net[table].index
        columns = ("from_bus", "to_bus") if table == "dcline" else ("bus",)
        ports = [
            parts.find_buses(table, labels, net[table][name].to_numpy() if len(labels) else ()) for name in columns
        ]
        parts.add_table(
            table, labels, flags(net, table, "in_service", True), units=[parts.add_units(p, kind) for p in ports]
        )
        buses[table] = ports[0]

    grids, gens = parts.tables["ext_grid"], parts.tables["gen"]
    # Where several meet, pandapower keeps the last ext_grid's angle.
    feeding = np.flatnonzero(grids.in_service & bus_on[buses["ext_grid"]])[::-1]
    balancing = np.flatnonzero(gens.in_service & bus_on[buses["gen"]] & flags(net, "gen", "slack"))
    if not len(feeding) + len(balancing):
        raise NetworkError("The net has no slack. Add an ext_grid, or set slack=True on a gen, at a bus in service.")
    angle = np.radians(numbers(net, "ext_grid", "va_degree", 0.0)[feeding])
    if np.isnan(angle).any():
        raise NetworkError(
            f"{names_where('ext_grid', grids.labels, feeding[np.isnan(angle)])}: va_degree is NaN. Set it."
        )
    return Slacks(
        ints(np.concatenate([buses["ext_grid"][feeding], buses["gen"][balancing]])),
        ints(np.concatenate([grids.units[feeding, 0], gens.units[balancing, 0]])),
        np.concatenate([angle, np.zeros(len(balancing))]),
    )


def setpoints(host: Host, column: Columns) -> Floats:
    power = np.zeros((len(host.grid.unit_bus), len(column.times)))
    for name in KINDS:
        table = host.tables[name]
        if name != "ext_grid" and len(table.labels):
            with np.errstate(all="ignore"):
                ports = _dcline_draw(column) if name == "dcline" else [_one_port(host, column, name)]
            for units, mw in zip(table.units.T, ports, strict=True):
                power[units] = np.where(table.in_service[:, None], sign_of(name) * mw, 0.0)
    return power


def _one_port(host: Host, column: Columns, table: str) -> Floats:
    if table in ASYMMETRIC:
        if version_of("pandapower") >= _ASYMMETRIC_LEFT_OUT_SINCE:
            return np.zeros((len(column.net[table]), 1))
        return sum(column(table, f"p_{phase}_mw") for phase in "abc") * column(table, "scaling")
    if table == "motor":
        shaft = column(table, "pn_mech_mw") * column(table, "loading_percent")
        return shaft / column(table, "efficiency_percent") * column(table, "scaling")
    if table in ("ward", "xward"):
        return column(table, "ps_mw") + column(table, "pz_mw")
    if table == "shunt":
        return shunt_power(host, column, "p_mw")
    return column(table, "p_mw") * column(table, "scaling")


def left_out_in_dc(host: Host) -> list[str]:
    """The units in service whose power rundcpp ignores."""
    names = []
    for name in ASYMMETRIC if version_of("pandapower") >= _ASYMMETRIC_LEFT_OUT_SINCE else ():
        if len((table := host.tables[name]).labels):
            has_power = np.any([numbers(host.net, name, f"p_{phase}_mw") != 0 for phase in "abc"], axis=0)
            names += [name_of(name, label) for label in table.labels[table.in_service & has_power]]
    return names


def shunt_power(host: Host, column: Columns, quantity: str) -> Floats:
    """Shunts x times: the "p_mw" or "q_mvar" that each draws at 1 pu, in its present step."""
    net, step = column.net, column("shunt", "step")
    drawn = column("shunt", quantity) * step
    tabled = flags(net, "shunt", "step_dependency_table")
    if tabled.any():
        steps = net.get("shunt_characteristic_table", pd.DataFrame(columns=["id_characteristic", "step", quantity]))
        known = dict(
            zip(zip(steps["id_characteristic"], steps["step"], strict=True), steps[quantity].fillna(0), strict=True)
        )
        curves = numbers(net, "shunt", "id_characteristic_table")
        for row in np.flatnonzero(tabled):
            drawn[row] = [known.get((curves[row], position), np.nan) for position in step[row]]
    bus_kv, own_kv = host.bus_kv[host.grid.unit_bus[host.tables["shunt"].units]], column("shunt", "vn_kv")
    return drawn * np.where(np.isnan(own_kv), 1.0, bus_kv / own_kv) ** 2


def runs_forward(p_mw: Floats) -> Bools:
    """Whether each dcline sends from its from bus. Before pandapower 3.2, its losses did not turn with its power."""
    return np.asarray((p_mw > 0) | (version_of("pandapower") < (3, 2)))


def _dcline_draw(column: Columns) -> list[Floats]:
    """MW drawn at the from and to bus. At p_mw = 0 the from bus pays the fixed loss."""
    mw = column("dcline", "p_mw")
    forward = runs_forward(mw)
    sent = np.where(forward, mw, -mw)
    arriving = sent * (1 - column("dcline", "loss_percent") / 100) - column("dcline", "loss_mw")
    return [np.where(forward, sent, -arriving), np.where(forward, -arriving, sent)]


def voltages(host: Host, column: Columns, node: Ints) -> Floats:
    """Buses x times: the kV that rundcpp uses for currents."""
    per_unit = np.ones((host.grid.n_buses, len(column.times)))
    for name, columns in (("ext_grid", ["vm_pu"]), ("gen", ["vm_pu"]), ("dcline", ["vm_from_pu", "vm_to_pu"])):
        table = host.tables[name]
        if table.in_service.any():
            # The last to be written wins, and a dcline writes its to bus first.
            set_points = np.stack(np.broadcast_arrays(*(column(name, vm) for vm in reversed(columns))), axis=1)
            at = node[host.grid.unit_bus[table.units[table.in_service, ::-1]]]
            per_unit[at.ravel()] = set_points[table.in_service].reshape(at.size, -1)
    return per_unit[node] * host.bus_kv[:, None]


def fill_ranges(host: Host, column: Columns, ranges: Ranges) -> None:
    for name in ("ext_grid", "gen", "sgen", "storage", "load"):
        table, sign = host.tables[name], sign_of(name)
        units, on = table.units[:, 0], table.in_service[:, None]
        least, most = column(name, "min_p_mw", np.nan), column(name, "max_p_mw", np.nan)
        bounds = sign * np.where(np.isnan(least), -np.inf, least), sign * np.where(np.isnan(most), np.inf, most)
        ranges.lowest[units], ranges.highest[units] = (np.where(on, bound, 0.0) for bound in bounds[::sign])
        if sign > 0:
            capacity = np.where(np.isfinite(most), most, column(name, "sn_mva", np.nan))
            takes_part = on & (flags(host.net, name, "controllable")[:, None] | (name != "sgen"))
            ranges.capacity[units] = np.where(takes_part & (capacity > 0), capacity, 0.0)
