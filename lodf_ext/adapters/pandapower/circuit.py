"""Reads the AC model that runpp has solved into a `Circuit`, on which the AC kernels then solve the outages.

`PandapowerFlow` calls this after runpp has solved the intact grid. runpp leaves its model on the net in private tables:

    net._ppc              the PYPOWER case, with the matrices "bus", "gen" and "branch". A row of "bus" is a node, since
                          runpp fuses the buses that ideal switches join. It also adds nodes of its own, as for a star
                          point or the voltage source inside an xward.
    net._pd2ppc_lookups   where the net's buses and branches stand in those matrices
    net._options          the options of the run

Powers are in MW and Mvar, and admittances in per unit on a base of 1 MVA.
"""

from typing import Any

import numpy as np
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from ...core.ac.circuit import ANGLE, Circuit, Phasors, Units
from ...core.ac.screening import MODEL_MISMATCH
from ...core.arrays import Bools, Floats, Ints, ints
from ..host import Host
from .branches import WINDING_TYPES
from .columns import flags, numbers, static_columns
from .host import NOT_IN_DC
from .units import UNIT_KINDS, shunt_power, sign_of

_FACTS_AND_CONVERTER_TABLES = ("svc", "ssc", *NOT_IN_DC)
# Options of runpp that the kernels do not model, with the words that the result uses for each.
_UNMODELLED_OPTIONS = {
    "distributed_slack": "distributed slack",
    "tdpf": "temperature-dependent lines",
    "run_control": "controllers",
}
_VOLTAGE_REGULATING_TABLES = ("ext_grid", "gen", "dcline")
# A generator whose bus is further than this from its voltage set point has been fixed at a reactive limit.
_VOLTAGE_TOLERANCE_PU = 1e-10
# Two powers agree if they differ by no more than this many MVA plus this share of their size.
_POWER_TOLERANCE = 1e-6


def unmodelled_feature(net: Any, options: dict[str, Any]) -> str | None:
    """Name a feature of the solved net that changes the answer to every outage, and that the kernels lack.

    Returns None if there is none. Otherwise runpp has to solve each outage. `options` are those given for runpp.
    """
    options = net._options | options
    if any(table in net and flags(net, table, "in_service", True).any() for table in _FACTS_AND_CONVERTER_TABLES):
        return "FACTS or converters"
    for option, feature in _UNMODELLED_OPTIONS.items():
        if options.get(option):
            return feature

    # The percentages of each load that are a constant impedance or a constant current.
    dependent_percent = net.load.filter(regex=r"^const_[zi]_").to_numpy(dtype=float)
    if options["voltage_depend_loads"] and dependent_percent[flags(net, "load", "in_service", True)].any():
        return "voltage-dependent loads"

    gen = net._ppc["gen"].real
    vm_at_gen = net._ppc["bus"].real[ints(gen[:, idx_gen.GEN_BUS]), idx_bus.VM]
    is_off_set_point = np.abs(vm_at_gen - gen[:, idx_gen.VG]) > _VOLTAGE_TOLERANCE_PU
    if options["enforce_q_lims"] and is_off_set_point.any():
        return "reactive limits"
    return None


def read_circuit(host: Host, net: Any) -> Circuit | str:
    """Return the model of `net`, a solved copy of the host's net.

    The kernels take a unit out by subtracting what it adds to its node. If the units as read here do not add up to
    runpp's nodes, that would be wrong, and the text `MODEL_MISMATCH` is returned as the reason to leave the outages to
    runpp.
    """
    # Keep the nodes that have supply, which come first, and the running generators at them.
    bus = net._ppc["bus"].real
    bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]
    n_nodes = len(bus)
    gen = net._ppc["gen"].real
    gen = gen[(gen[:, idx_gen.GEN_STATUS] > 0) & (gen[:, idx_gen.GEN_BUS] < n_nodes)]
    gen_node = ints(gen[:, idx_gen.GEN_BUS])

    is_slack = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
    holds_voltage = is_slack | (np.bincount(gen_node, minlength=n_nodes) > 0)
    generation_mw = np.bincount(gen_node, gen[:, idx_gen.PG], n_nodes)

    reactive_range = np.tile([-np.inf, np.inf], (n_nodes, 1))
    if net._options["enforce_q_lims"]:
        # The generators of a node share its Mvar by their ranges, so they reach their limits together.
        is_pv = holds_voltage & ~is_slack
        for bound, column in enumerate((idx_gen.QMIN, idx_gen.QMAX)):
            net_injection_mvar = np.bincount(gen_node, gen[:, column], n_nodes) - bus[:, idx_bus.QD]
            reactive_range[is_pv, bound] = net_injection_mvar[is_pv]

    # An xward is a voltage source behind a branch of its own. Those branches are numbered after the grid's.
    xward_branches = host.grid.n_branches + np.arange(len(net.xward))
    ends, admittance = _read_branches(net._ppc, _ppc_branch_rows(host, net, xward_branches))

    bus_node = ints(net._pd2ppc_lookups["bus"][net.bus.index.to_numpy()])
    bus_node[(bus_node >= n_nodes) | net.res_bus["vm_pu"].isna().to_numpy()] = -1
    circuit = Circuit(
        voltage=bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        injection=generation_mw - bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD],
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        is_fixed=np.stack([is_slack, holds_voltage], axis=1),
        vm_set_pu=bus[:, idx_bus.VM],
        reactive_range_mvar=reactive_range,
        ends=ends,
        admittance=admittance,
        bus_node=bus_node,
        units=_read_units(host, net, bus_node, xward_branches),
    )
    return circuit if _units_add_up(circuit) else MODEL_MISMATCH


def _ppc_branch_rows(host: Host, net: Any, xward_branches: Ints) -> Ints:
    """Return the row of runpp's branch matrix for each of the grid's branches, then each xward's; -1 for none."""
    ppc_rows = np.full(host.grid.n_branches + len(xward_branches), -1)
    for table, (first_row, end_row) in net._pd2ppc_lookups["branch"].items():
        if table == "xward":
            branches = xward_branches
        elif table == "trafo3w":
            branches = np.concatenate([host.tables[winding].branches[:, 0] for winding in WINDING_TYPES])
        elif table == "switch":  # only a bus-bus switch with an impedance is a branch to runpp
            branches = host.tables[table].branches[np.asarray(net._impedance_bb_switches), 0]
        else:
            branches = host.tables[table].branches[:, 0]
        ppc_rows[branches] = np.arange(first_row, end_row)
    return ppc_rows


def _read_branches(ppc: dict[str, Any], ppc_rows: Ints) -> tuple[Ints, Phasors]:
    """Return the nodes at each branch's ends (branches x 2), and its admittance matrix (branches x 2 x 2).

    The matrix gives the currents into the two ends from their voltages. Both are zero for a branch that is out.
    """
    is_live = np.append(ppc["internal"]["branch_is"], False)[ppc_rows]  # row -1 reads the appended False
    branch = ppc["branch"][ppc_rows[is_live]]
    ends = np.zeros((len(ppc_rows), 2), dtype=np.int64)
    ends[is_live] = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    admittance = np.zeros((len(ppc_rows), 2, 2), dtype=complex)
    admittance[is_live] = ppc["baseMVA"] * np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).reshape(-1, 2, 2)
    return ends, admittance


def unit_outputs(host: Host, net: Any) -> Floats:
    """Return what each unit injects in the solved net, as units x (MW, Mvar); 0 where it has no result."""
    output = np.zeros((len(host.grid.unit_bus), 2))
    for table in UNIT_KINDS:
        if not len(net[table]):
            continue
        ends = ("_from", "_to") if table == "dcline" else ("",)
        for units, end in zip(host.tables[table].units.T, ends, strict=True):
            output[units, 0] = sign_of(table) * _result_or_zero(net, table, f"p{end}_mw")
            output[units, 1] = sign_of(table) * _result_or_zero(net, table, f"q{end}_mvar")
    return output


def _result_or_zero(net: Any, table: str, column: str) -> Floats:
    return np.nan_to_num(net[f"res_{table}"][column].reindex(net[table].index).to_numpy(dtype=float))


def _read_units(host: Host, net: Any, bus_node: Ints, xward_branches: Ints) -> Units:
    """Describe what each unit adds to its node: a constant power, a shunt admittance, or voltage control."""
    n_units = len(host.grid.unit_bus)
    node = bus_node[host.grid.unit_bus]
    mw, mvar = unit_outputs(host, net).T
    power: Phasors = mw + 1j * mvar
    shunt = np.zeros(n_units, dtype=complex)
    regulates = np.zeros(n_units, dtype=bool)
    for name in UNIT_KINDS:
        table = host.tables[name]
        units = table.units[:, 0]
        node[table.units[~table.in_service]] = -1
        if name in _VOLTAGE_REGULATING_TABLES:  # its Mvar follow from the voltage that it holds
            regulates[table.units] = True
            power[table.units] = mw[table.units]
        elif name in ("ward", "xward"):
            power[units] = -numbers(net, name, "ps_mw") - 1j * numbers(net, name, "qs_mvar")
            shunt[units] = numbers(net, name, "pz_mw") - 1j * numbers(net, name, "qz_mvar")
        elif name == "shunt":
            # Read from the inputs, because the results give 0 for a step 0 that has a row in a characteristic table.
            column = static_columns(net)
            shunt[units] = (shunt_power(host, column, "p_mw") - 1j * shunt_power(host, column, "q_mvar"))[:, 0]
            power[units] = 0.0
    inner_branch = np.full(n_units, -1)
    inner_branch[host.tables["xward"].units[:, 0]] = xward_branches
    return Units(node=node, power=power, shunt=shunt, regulates_voltage=regulates, internal_branch=inner_branch)


def _units_add_up(circuit: Circuit) -> bool:
    """Check that the units give each node the shunt admittance and the fixed injection that runpp has given it."""
    units = circuit.units
    has_supply = units.node >= 0
    shunt_sum = np.zeros(len(circuit), dtype=complex)
    np.add.at(shunt_sum, units.node[has_supply], units.shunt[has_supply])
    power_sum = np.zeros(len(circuit), dtype=complex)
    np.add.at(power_sum, units.node[has_supply], units.power[has_supply])

    power_mismatch = circuit.injection - power_sum
    power_mismatch[circuit.is_fixed[:, ANGLE]] = 0.0  # a slack's injection is not fixed
    agrees = _is_negligible(circuit.shunt - shunt_sum, shunt_sum) & _is_negligible(power_mismatch, power_sum)
    return bool(agrees.all())


def _is_negligible(mismatch: Phasors, total: Phasors) -> Bools:
    return np.abs(mismatch) <= _POWER_TOLERANCE + _POWER_TOLERANCE * np.abs(total)
