"""The units of a pandapower net: what injects or draws power, and which of it holds an angle or a voltage.

`PandapowerHost` reads them through this module, by the rules of rundcpp. A `column` argument reads a table's column in
the snapshots wanted, as rows x snapshots, or as rows x 1 if no profile varies it.
"""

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

# The tables that have units, in the order in which the units are numbered. A dcline has one at each end.
UNIT_KINDS = {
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
# The FACTS devices that exchange only Mvar with one bus. They are units in an AC study, and numbered last.
COMPENSATORS = {"svc": UnitKind.LOAD, "ssc": UnitKind.LOAD}
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
# The tables whose units hold a voltage magnitude, with the column of each port's set point.
VOLTAGE_COLUMNS = {"ext_grid": ("vm_pu",), "gen": ("vm_pu",), "dcline": ("vm_from_pu", "vm_to_pu")}

# From this release of pandapower on, rundcpp ignores the asymmetric units.
_ASYMMETRIC_LEFT_OUT_SINCE = (3, 4)
# Before this release, a dcline's from bus was its sending end whatever the sign of its p_mw.
DCLINE_REVERSES_SINCE = (3, 2)
# A dcline's p_mw of 0 counts as backward, so this stands for 0 MW in the forward direction.
FORWARD_ZERO_MW = 1e-300


def sign_of(table: str) -> int:
    """Return +1 if the table's `p_mw` counts generation, and -1 if it counts consumption."""
    return 1 if UNIT_KINDS.get(table) == UnitKind.GENERATION else -1


def add_units(net: Any, builder: GridBuilder, *, for_ac: bool) -> Slacks:
    """Add all tables of units to the builder, and return the slacks among them."""
    first_port_bus = {}
    for table, kind in (UNIT_KINDS | COMPENSATORS if for_ac else UNIT_KINDS).items():
        labels = net[table].index
        bus_columns = ("from_bus", "to_bus") if table == "dcline" else ("bus",)
        buses_by_port = [
            builder.find_buses(table, labels, net[table][column].to_numpy() if len(labels) else ())
            for column in bus_columns
        ]
        units_by_port = [builder.add_units(buses, kind) for buses in buses_by_port]
        builder.add_table(table, labels, flags(net, table, "in_service", True), units=units_by_port)
        first_port_bus[table] = buses_by_port[0]
    return _slacks(net, builder, ext_grid_bus=first_port_bus["ext_grid"], gen_bus=first_port_bus["gen"])


def _slacks(net: Any, builder: GridBuilder, *, ext_grid_bus: Ints, gen_bus: Ints) -> Slacks:
    """Return the ext_grids in service, and then the gens with slack=True, whose angle is 0.

    Raises NetworkError if there is none, or if an angle is NaN.
    """
    bus_in_service = flags(net, "bus", "in_service", True)
    ext_grids = builder.tables["ext_grid"]
    gens = builder.tables["gen"]
    # Where several meet, pandapower keeps the last ext_grid's angle. Among `Slacks`, the first one wins.
    ext_grid_rows = np.flatnonzero(ext_grids.in_service & bus_in_service[ext_grid_bus])[::-1]
    gen_rows = np.flatnonzero(gens.in_service & bus_in_service[gen_bus] & flags(net, "gen", "slack"))
    if not len(ext_grid_rows) and not len(gen_rows):
        raise NetworkError("The net has no slack. Add an ext_grid, or set slack=True on a gen, at a bus in service.")
    angle = np.radians(numbers(net, "ext_grid", "va_degree", 0.0)[ext_grid_rows])
    if np.isnan(angle).any():
        names = names_where("ext_grid", ext_grids.labels, ext_grid_rows[np.isnan(angle)])
        raise NetworkError(f"{names}: va_degree is NaN. Set it.")
    return Slacks(
        bus=ints(np.concatenate([ext_grid_bus[ext_grid_rows], gen_bus[gen_rows]])),
        unit=ints(np.concatenate([ext_grids.units[ext_grid_rows, 0], gens.units[gen_rows, 0]])),
        angle=np.concatenate([angle, np.zeros(len(gen_rows))]),
    )


def set_point_power(host: Host, column: Columns) -> Floats:
    """Return the MW that each unit injects at its set point, as units x snapshots.

    That is 0 for a unit out of service, and for an ext_grid, which has no set point.
    """
    power = np.zeros((len(host.grid.unit_bus), len(column.snapshots)))
    for name in UNIT_KINDS:
        table = host.tables[name]
        if name == "ext_grid" or not len(table.labels):
            continue
        with np.errstate(all="ignore"):
            mw_by_port = _drawn_by_dclines(column) if name == "dcline" else [_set_point_mw(host, column, name)]
        for units, mw in zip(table.units.T, mw_by_port, strict=True):
            power[units] = np.where(table.in_service[:, None], sign_of(name) * mw, 0.0)
    return power


def _set_point_mw(host: Host, column: Columns, table: str) -> Floats:
    """Return the MW of each row of a table with one bus per element, in the table's own sign (see `sign_of`)."""
    if table in ASYMMETRIC:
        if version_of("pandapower") >= _ASYMMETRIC_LEFT_OUT_SINCE:
            return np.zeros((len(column.net[table]), 1))
        return sum(column(table, f"p_{phase}_mw") for phase in "abc") * column(table, "scaling")
    if table == "motor":
        # The two percentages cancel.
        loaded = column(table, "pn_mech_mw") * column(table, "loading_percent")
        return loaded / column(table, "efficiency_percent") * column(table, "scaling")
    if table in ("ward", "xward"):
        return column(table, "ps_mw") + column(table, "pz_mw")
    if table == "shunt":
        return shunt_power(host, column, "p_mw")
    return column(table, "p_mw") * column(table, "scaling")


def left_out_in_dc(host: Host) -> list[str]:
    """Return the names of the units in service whose power rundcpp ignores."""
    if version_of("pandapower") < _ASYMMETRIC_LEFT_OUT_SINCE:
        return []
    names = []
    for name in ASYMMETRIC:
        table = host.tables[name]
        if len(table.labels):
            has_power = np.any([numbers(host.net, name, f"p_{phase}_mw") != 0 for phase in "abc"], axis=0)
            names += [name_of(name, label) for label in table.labels[table.in_service & has_power]]
    return names


def shunt_power(host: Host, column: Columns, quantity: str) -> Floats:
    """Return the "p_mw" or "q_mvar" that each shunt draws in its present step, with its bus at 1 pu.

    The result is shunts x snapshots, or shunts x 1. It is NaN where a shunt's characteristic table lacks its step.
    """
    net = column.net
    step = column("shunt", "step")
    drawn = column("shunt", quantity) * step
    has_characteristic = flags(net, "shunt", "step_dependency_table")
    if has_characteristic.any():
        no_table = pd.DataFrame(columns=["id_characteristic", "step", quantity])
        characteristics = net.get("shunt_characteristic_table", no_table)
        ids_and_steps = zip(characteristics["id_characteristic"], characteristics["step"], strict=True)
        drawn_in_step = dict(zip(ids_and_steps, characteristics[quantity].fillna(0), strict=True))
        characteristic_id = numbers(net, "shunt", "id_characteristic_table")
        for row in np.flatnonzero(has_characteristic):
            drawn[row] = [drawn_in_step.get((characteristic_id[row], position), np.nan) for position in step[row]]
    # The figures hold at the shunt's own rated voltage, and grow with the square of the voltage.
    bus_kv = host.bus_kv[host.grid.unit_bus[host.tables["shunt"].units]]
    rated_kv = column("shunt", "vn_kv")
    return drawn * np.where(np.isnan(rated_kv), 1.0, bus_kv / rated_kv) ** 2


def runs_forward(p_mw: Floats) -> Bools:
    """Return whether each dcline sends from its from bus, so that its losses are taken off at its to bus."""
    return np.asarray((p_mw > 0) | (version_of("pandapower") < DCLINE_REVERSES_SINCE))


def _drawn_by_dclines(column: Columns) -> list[Floats]:
    """Return the MW that the dclines draw at their from bus, and at their to bus.

    A p_mw of 0 counts as backward, so the from bus then pays the fixed loss.
    """
    p_mw = column("dcline", "p_mw")
    is_forward = runs_forward(p_mw)
    sent_mw = np.where(is_forward, p_mw, -p_mw)
    received_mw = sent_mw * (1 - column("dcline", "loss_percent") / 100) - column("dcline", "loss_mw")
    return [np.where(is_forward, sent_mw, -received_mw), np.where(is_forward, -received_mw, sent_mw)]


def bus_voltages_kv(host: Host, column: Columns, node: Ints) -> Floats:
    """Return the kV with which rundcpp turns MW into currents, as buses x snapshots. `node` is each bus's node.

    That is the voltage set point of a unit on the node, and else the nominal voltage.
    """
    node_vm_pu = np.ones((host.grid.n_buses, len(column.snapshots)))
    for name, vm_columns in VOLTAGE_COLUMNS.items():
        table = host.tables[name]
        if not table.in_service.any():
            continue
        # The last to be written wins, and a dcline writes its to bus first. So the ports are reversed.
        vm_pu_by_port = [column(name, vm_column) for vm_column in reversed(vm_columns)]
        vm_pu = np.stack(np.broadcast_arrays(*vm_pu_by_port), axis=1)  # rows x ports x snapshots
        nodes = node[host.grid.unit_bus[table.units[table.in_service, ::-1]]]  # rows in service x ports
        node_vm_pu[nodes.ravel()] = vm_pu[table.in_service].reshape(nodes.size, -1)
    return node_vm_pu[node] * host.bus_kv[:, None]


def fill_ranges(host: Host, column: Columns, ranges: Ranges) -> None:
    """Write the limits of the units' injections and the generators' capacities into `ranges`.

    A missing limit is infinite, and a unit out of service is held at 0. The capacity is `max_p_mw`, or else `sn_mva`.
    An sgen has one only if it is controllable.
    """
    for name in ("ext_grid", "gen", "sgen", "storage", "load"):
        table = host.tables[name]
        units = table.units[:, 0]
        in_service = table.in_service[:, None]
        min_p_mw = column(name, "min_p_mw", np.nan)
        max_p_mw = column(name, "max_p_mw", np.nan)
        min_p_mw = np.where(np.isnan(min_p_mw), -np.inf, min_p_mw)
        max_p_mw = np.where(np.isnan(max_p_mw), np.inf, max_p_mw)
        generates = sign_of(name) > 0
        ranges.lowest[units] = np.where(in_service, min_p_mw if generates else -max_p_mw, 0.0)
        ranges.highest[units] = np.where(in_service, max_p_mw if generates else -min_p_mw, 0.0)
        if generates:
            capacity = np.where(np.isfinite(max_p_mw), max_p_mw, column(name, "sn_mva", np.nan))
            participates = in_service & (flags(host.net, name, "controllable")[:, None] | (name != "sgen"))
            ranges.capacity[units] = np.where(participates & (capacity > 0), capacity, 0.0)
