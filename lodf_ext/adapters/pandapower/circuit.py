"""The model that runpp has solved, read from the private tables that it leaves on the net."""

from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from ...core.ac.circuit import ANGLE, Circuit, Phasors, Units
from ...core.ac.screening import MISFIT
from ...core.arrays import Floats, Ints, ints
from ..host import Host
from .branches import SIDES
from .columns import Columns, Profiles, flags, numbers
from .host import NOT_IN_DC
from .units import KINDS, shunt_power, sign_of

_CONVERTERS = ("svc", "ssc", *NOT_IN_DC)
_OPTIONS = {
    "distributed_slack": "distributed slack",
    "tdpf": "temperature-dependent lines",
    "run_control": "controllers",
}
_SAME_MVA = 1e-6
_REGULATING = ("ext_grid", "gen", "dcline")


def unmodelled(net: Any, options: dict[str, Any]) -> str | None:
    """What the solved net holds that changes the answer to every outage, and that the kernels lack."""
    options = net._options | options
    if any(table in net and flags(net, table, "in_service", True).any() for table in _CONVERTERS):
        return "FACTS or converters"
    for option, words in _OPTIONS.items():
        if options.get(option):
            return words
    shares = net.load.filter(regex=r"^const_[zi]_").to_numpy(dtype=float)[flags(net, "load", "in_service", True)]
    if options["voltage_depend_loads"] and shares.any():
        return "voltage-dependent loads"
    gen, bus = net._ppc["gen"].real, net._ppc["bus"].real
    off_target = np.abs(bus[ints(gen[:, idx_gen.GEN_BUS]), idx_bus.VM] - gen[:, idx_gen.VG]) > 1e-10
    return "reactive limits" if options["enforce_q_lims"] and off_target.any() else None


def read_circuit(host: Host, net: Any) -> Circuit | str:
    """Or why the kernels cannot take a unit out of it."""
    ppc = net._ppc
    bus = ppc["bus"].real[ppc["bus"].real[:, idx_bus.BUS_TYPE] != idx_bus.NONE]  # the live ones come first
    gen, size = ppc["gen"].real, len(bus)
    gen = gen[(gen[:, idx_gen.GEN_STATUS] > 0) & (gen[:, idx_gen.GEN_BUS] < size)]
    at = ints(gen[:, idx_gen.GEN_BUS])
    slack = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    held = np.stack([slack, slack | (np.bincount(at, minlength=size) > 0)], axis=1)

    reactive_range = np.tile([-np.inf, np.inf], (size, 1))
    if net._options["enforce_q_lims"]:
        # The generators of a node share its Mvar by their ranges, so they reach their limits together.
        sums = np.stack([np.bincount(at, gen[:, column], size) for column in (idx_gen.QMIN, idx_gen.QMAX)], axis=1)
        reactive_range[held[:, 1] & ~slack] = (sums - bus[:, [idx_bus.QD]])[held[:, 1] & ~slack]

    rows, inner = _branch_rows(host, net)
    live = np.append(ppc["internal"]["branch_is"], False)[rows]
    branch = ppc["branch"][rows[live]]
    ends, admittance = np.zeros((len(rows), 2), dtype=np.int64), np.zeros((len(rows), 2, 2), dtype=complex)
    ends[live] = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real
    to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
    admittance[live] = ppc["baseMVA"] * np.stack([from_from, from_to, to_from, to_to], axis=1).reshape(-1, 2, 2)

    node = ints(net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()])
    node[(node >= size) | net.res_bus["vm_pu"].isna().to_numpy()] = -1
    circuit = Circuit(
        voltage=bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        injection=np.bincount(at, gen[:, idx_gen.PG], size) - bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD],
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        held=held,
        set_point=bus[:, idx_bus.VM],
        reactive_range=reactive_range,
        ends=ends,
        admittance=admittance,
        bus_node=node,
        units=_units(host, net, node, inner),
    )
    return circuit if _units_add_up(circuit) else MISFIT


def _branch_rows(host: Host, net: Any) -> tuple[Ints, Ints]:
    """Where the grid's branches, and then the xwards' inner ones, stand in the host's; and those inner ones."""
    inner = host.grid.n_branches + np.arange(len(net.xward))
    rows = np.full(host.grid.n_branches + len(inner), -1)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        if name == "xward":
            ours = inner
        elif name == "trafo3w":
            ours = np.concatenate([host.tables[f"trafo3w_{side}"].branches[:, 0] for side in SIDES])
        else:
            ours = host.tables[name].branches[np.asarray(net._impedance_bb_switches) if name == "switch" else ..., 0]
        rows[ours] = np.arange(first, last)
    return rows, inner


def _result(net: Any, table: str, column: str) -> Floats:
    return np.nan_to_num(net[f"res_{table}"][column].reindex(net[table].index).to_numpy(dtype=float))


def unit_outputs(host: Host, net: Any) -> Floats:
    """Units x (MW, Mvar) injected in the solved net."""
    output = np.zeros((len(host.grid.unit_bus), 2))
    for name in KINDS:
        ends = ("_from", "_to") if name == "dcline" else ("",)
        for units, end in zip(host.tables[name].units.T, ends, strict=True) if len(net[name]) else ():
            for part, column in enumerate((f"p{end}_mw", f"q{end}_mvar")):
                output[units, part] = sign_of(name) * _result(net, name, column)
    return output


def _units(host: Host, net: Any, bus_node: Ints, inner: Ints) -> Units:
    node, count = bus_node[host.grid.unit_bus], len(host.grid.unit_bus)
    mw, mvar = unit_outputs(host, net).T
    power: Phasors = mw + 1j * mvar
    units = Units(node, power, np.zeros(count, dtype=complex), np.zeros(count, dtype=bool), np.full(count, -1))
    for name in KINDS:
        table = host.tables[name]
        node[table.units[~table.in_service]], own = -1, table.units[:, 0]
        if name in _REGULATING:
            units.regulates[table.units] = True
            power[table.units] = mw[table.units]
        elif name.endswith("ward"):
            power[own] = -numbers(net, name, "ps_mw") - 1j * numbers(net, name, "qs_mvar")
            units.shunt[own] = numbers(net, name, "pz_mw") - 1j * numbers(net, name, "qz_mvar")
        elif name == "shunt":  # from the inputs: the results give 0 for a step 0 that has a row in a table
            column = Columns(net, Profiles(net, {}), ints([0]))
            units.shunt[own] = (shunt_power(host, column, "p_mw") - 1j * shunt_power(host, column, "q_mvar"))[:, 0]
            power[own] = 0.0
    units.branch[host.tables["xward"].units[:, 0]] = inner
    return units


def _units_add_up(circuit: Circuit) -> bool:
    """Do the units, as we read them, give each node the shunt and the fixed injection that runpp has given it?"""
    units, live = circuit.units, circuit.units.node >= 0
    sums = np.zeros((2, len(circuit)), dtype=complex)
    np.add.at(sums[0], units.node[live], units.shunt[live])
    np.add.at(sums[1], units.node[live], units.power[live])
    gap = np.stack([circuit.shunt, circuit.injection]) - sums
    gap[1, circuit.held[:, ANGLE]] = 0.0
    return bool((np.abs(gap) <= _SAME_MVA + _SAME_MVA * np.abs(sums)).all())
