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

from ...core.ac.circuit import Circuit, HostNewton
from ...core.ac.screening import MODEL_MISMATCH
from ...core.ac.units import ANGLE, MAGNITUDE, Phasors, Units
from ...core.arrays import Bools, Floats, Ints, ints
from ..host import NEW_LINE, Host
from .branches import WINDING_TYPES
from .columns import flags
from .host import NOT_IN_DC
from .units import COMPENSATORS

# Options of runpp that the kernels do not model, with the words that the result uses for each.
_UNMODELLED_OPTIONS = {"tdpf": "temperature-dependent lines", "run_control": "controllers"}
# Options that only runpp's Newton-Raphson algorithms treat as the kernels do.
_NEWTON_OPTIONS = ("enforce_q_lims", "distributed_slack", "voltage_depend_loads")
# The value of enforce_q_lims with which runpp limits only the worst gen in each round.
_ONE_GEN_AT_A_TIME = 2
# Two powers agree if they differ by no more than this many MVA plus this share of their size.
_POWER_TOLERANCE = 1e-6
# A reactive limit beyond this is none. runpp takes 1e9 for a missing one.
_UNLIMITED_MVAR = 1e8


def unmodelled_feature(net: Any, options: dict[str, Any]) -> str | None:
    """Name a feature of the solved net that changes the answer to every outage, and that the kernels lack.

    Returns None if there is none. Otherwise runpp has to solve each outage. `options` are those given for runpp.
    """
    options = options | net._options
    if any(table in net and flags(net, table, "in_service", True).any() for table in (*COMPENSATORS, *NOT_IN_DC)):
        return "FACTS or converters"
    for option, feature in _UNMODELLED_OPTIONS.items():
        if options.get(option):
            return feature
    if options["enforce_q_lims"] == _ONE_GEN_AT_A_TIME:
        return "reactive limits that are enforced one at a time"
    if options["algorithm"] not in ("nr", "iwamoto_nr") and any(options[name] for name in _NEWTON_OPTIONS):
        return f"the algorithm {options['algorithm']}"
    # runpp gives the weights of several xwards to their buses in sorted order, and not each to its own.
    if options["distributed_slack"] and len(net.xward) > 1 and net.xward["slack_weight"].any():
        return "slack weights of xwards"
    return None


def read_bus_nodes(host: Host, net: Any) -> Ints:
    """Return the node of each of the host's buses in the solved `net`, or -1 if it has no supply."""
    bus_node = ints(net._pd2ppc_lookups["bus"][host.buses.to_numpy()])
    bus_node[net.res_bus["vm_pu"].reindex(host.buses).isna().to_numpy()] = -1
    return bus_node


def read_circuit(host: Host, net: Any, bus_node: Ints, units: Units) -> Circuit | str:
    """Return the model of `net`, a solved copy of the host's net, whose nodes and units have been read already.

    The kernels take a unit out by leaving it out of its node's sum. If the `units` do not add up to runpp's nodes, that
    would be wrong, and the text `MODEL_MISMATCH` is returned as the reason to leave the outages to runpp.
    """
    # Keep the nodes that have supply, which come first.
    ppc = net._ppc
    bus = ppc["bus"].real
    bus = bus[bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE]

    # An xward is a voltage source behind a branch of its own. Those branches are numbered after the grid's.
    xward_branches = host.grid.n_branches + np.arange(len(net.xward))
    ppc_rows = _ppc_branch_rows(host, net, xward_branches)
    is_live = np.append(ppc["internal"]["branch_is"], False)[ppc_rows]  # row -1 reads the appended False
    branch = ppc["branch"][ppc_rows[is_live]]
    ends = np.zeros((len(ppc_rows), 2), dtype=np.int64)
    ends[is_live] = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real
    y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    admittance = np.zeros((len(ppc_rows), 2, 2), dtype=complex)
    admittance[is_live] = ppc["baseMVA"] * np.stack([y_ff, y_ft, y_tf, y_tt], axis=1).reshape(-1, 2, 2)
    source_node = np.where(is_live[xward_branches], ends[xward_branches, 1], -1)

    circuit = Circuit(
        voltage=bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        ends=ends,
        admittance=admittance,
        bus_node=bus_node,
        units=units._replace(node=np.append(units.node[: len(host.grid.unit_bus)], source_node)),
        host_newton=_read_newton(net._options, ppc["baseMVA"], branch.real, is_live, np.abs(y_ft)),
    )
    return circuit if _units_add_up(circuit, bus, ppc["gen"].real, net._options) else MODEL_MISMATCH


def _ppc_branch_rows(host: Host, net: Any, xward_branches: Ints) -> Ints:
    """Return the row of runpp's branch matrix for each of the grid's branches, then each xward's; -1 for none."""
    ppc_rows = np.full(host.grid.n_branches + len(xward_branches), -1)
    for table, (first_row, end_row) in net._pd2ppc_lookups["branch"].items():
        if table == "xward":
            branches = xward_branches
        elif table == "trafo3w":
            branches = np.concatenate([host.tables[winding].branches[:, 0] for winding in WINDING_TYPES])
        elif table == "line" and NEW_LINE in host.tables:  # the copy has them at the end of net.line
            branches = np.concatenate([host.tables[name].branches[:, 0] for name in ("line", NEW_LINE)])
        elif table == "switch":  # only a bus-bus switch with an impedance is a branch to runpp
            branches = host.tables[table].branches[np.asarray(net._impedance_bb_switches), 0]
        else:
            branches = host.tables[table].branches[:, 0]
        ppc_rows[branches] = np.arange(first_row, end_row)
    return ppc_rows


def _read_newton(
    options: dict[str, Any], base_mva: float, branch: Floats, is_live: Bools, transfer_admittance: Floats
) -> HostNewton | None:
    """Return how runpp iterates, or None unless that is Newton's method from its default starting point.

    `branch` has the rows of runpp's matrix for the branches that `is_live` marks, and `transfer_admittance` the size
    of each one's admittance between its ends.
    """
    starts_from_dc = isinstance(options["init_va_degree"], str) and options["init_va_degree"] == "dc"
    if options["algorithm"] != "nr" or not starts_from_dc or not isinstance(options["init_vm_pu"], float):
        return None
    tap = np.where(branch[:, idx_brch.TAP] != 0, branch[:, idx_brch.TAP], 1.0)
    susceptance_ratio = np.zeros(len(is_live))
    shift_rad = np.zeros(len(is_live))
    with np.errstate(all="ignore"):
        susceptance_ratio[is_live] = 1 / (branch[:, idx_brch.BR_X] * tap * transfer_admittance)
    shift_rad[is_live] = np.radians(branch[:, idx_brch.SHIFT])
    return HostNewton(
        start_vm_pu=options["init_vm_pu"],
        dc_susceptance_ratio=susceptance_ratio,
        shift_rad=shift_rad,
        max_iterations=int(options["max_iteration"]),
        tolerance_mva=options["tolerance_mva"] * base_mva,  # in spite of its name, runpp takes it in per unit
    )


def _units_add_up(circuit: Circuit, bus: Floats, gen: Floats, options: dict[str, Any]) -> bool:
    """Check that the units give each node what runpp's matrices `bus` and `gen` give it.

    The MW of the regulating units are left out, as runpp overwrites some with its results. If they are wrong, so is
    the kernels' solution of the intact grid, which is checked too.
    """
    n_nodes = len(circuit)
    schedule = circuit.schedule
    gen = gen[gen[:, idx_gen.GEN_BUS] < n_nodes]
    gen_node = ints(gen[:, idx_gen.GEN_BUS])
    holds_voltage = np.bincount(gen_node, minlength=n_nodes) > 0
    pq_mva = -bus[:, idx_bus.PD] - 1j * bus[:, idx_bus.QD]
    # At an xward with a slack weight, the matrix has the result in place of the schedule.
    has_result = (schedule.slack_weight != 0) & ~holds_voltage
    pairs: list[tuple[Any, Any]] = [
        (schedule.shunt, bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]),
        (schedule.pq_mva[~has_result], pq_mva[~has_result]),
    ]
    if options["enforce_q_lims"]:
        is_pv = holds_voltage & (bus[:, idx_bus.BUS_TYPE] != idx_bus.REF)
        for bound, column in enumerate((idx_gen.QMIN, idx_gen.QMAX)):
            limits = schedule.mvar_range[is_pv, bound], np.bincount(gen_node, gen[:, column], n_nodes)[is_pv]
            pairs.append(
                (limits[0].clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR), limits[1].clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR))
            )
    if options["distributed_slack"]:
        pairs.append((schedule.slack_weight / schedule.slack_weight.sum(), bus[:, idx_bus.SL_FAC]))
    if options["voltage_depend_loads"]:
        pairs.append((schedule.zip_shares, ppc_zip_shares(bus)))

    same_controls = (schedule.is_fixed[:, MAGNITUDE] == holds_voltage).all()
    same_controls &= (bus[schedule.is_fixed[:, ANGLE], idx_bus.BUS_TYPE] == idx_bus.REF).all()
    return bool(same_controls) and all(
        np.allclose(*pair, rtol=_POWER_TOLERANCE, atol=_POWER_TOLERANCE) for pair in pairs
    )


def ppc_zip_shares(bus: Floats) -> Phasors:
    """Return the shares in runpp's matrix, as in `NodeSchedule`. Before pandapower 3.2, MW and Mvar have the same."""

    def column(name: str, quantity: str) -> Floats:
        return bus[:, getattr(idx_bus, f"{name}_{quantity}", None) or getattr(idx_bus, name)]

    return np.stack([column(name, "P") + 1j * column(name, "Q") for name in ("CID", "CZD")], axis=1)
