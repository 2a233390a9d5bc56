"""The same grid in each peer's own model."""

import os
from typing import Any

import numpy as np
import pandas as pd

from .grids import solved_case

POWSYBL_KV = 100.0  # of every bus, since the matrices are per unit


def _branches(name: str) -> tuple[int, int, Any, Any, Any]:
    """Buses, the slack, and each branch's ends and reactance."""
    from pandapower.pypower.idx_brch import BR_X, F_BUS, T_BUS, TAP
    from pandapower.pypower.idx_bus import BUS_TYPE, REF

    bus, branch = solved_case(name)
    ends = branch[:, F_BUS].astype(int), branch[:, T_BUS].astype(int)
    return len(bus), int(np.argmax(bus[:, BUS_TYPE] == REF)), *ends, branch[:, BR_X] * branch[:, TAP]


def lightsim(net: Any) -> tuple[Any, Any]:
    """Its grid, with the DC power flow solved."""
    from lightsim2grid.network import init_from_pandapower

    grid = init_from_pandapower(net, pp_orig_file="pandapower_v3")
    return grid, grid.dc_pf(np.ones(len(net.bus), dtype=complex), 1, 1e-8)


def import_pypowsybl(threads: int) -> Any:
    """Java's pool has one worker less than there are cores, and an analysis occupies one with waiting for the others.

    Without this setting, which is read at the import, its threads would run one after the other on two cores.
    """
    os.environ["GRAALVM_OPTIONS"] = f"-Djava.util.concurrent.ForkJoinPool.common.parallelism={threads + 2}"
    import pypowsybl

    return pypowsybl


def powsybl_network(net: Any) -> tuple[Any, list[str]]:
    """Its network and the ids of its branches, in pandapower's order, from the matrices that `runpp` has just solved.

    pypowsybl's own converter leaves out phase shifts and impedances, and holds the slack to its reactive limits. Here
    the slack has none, as in `runpp`. Every element must be in service, but for the units.
    """
    import pypowsybl as ps
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_X, F_BUS, RATE_A, SHIFT, T_BUS, TAP
    from pandapower.pypower.idx_bus import BS, BUS_TYPE, GS, PD, QD, REF
    from pandapower.pypower.idx_gen import GEN_BUS, PG, QG, QMAX, QMIN, VG

    def labelled(kind: str, matrix: Any) -> pd.DataFrame:
        return pd.DataFrame(matrix.real, pd.Index([f"{kind}{row}" for row in range(len(matrix))], name="id"))

    bus, gen, branch = (labelled(kind, net._ppc[kind]) for kind in ("bus", "gen", "branch"))
    kv, ohm = POWSYBL_KV, POWSYBL_KV**2 / net.sn_mva

    def at(positions: Any, side: str = "") -> dict[str, Any]:
        ids = bus.index[np.asarray(positions, int)]
        return {f"voltage_level{side}_id": "level_" + ids, f"bus{side}_id": ids}

    def series(rows: pd.DataFrame) -> pd.DataFrame:
        ends = at(rows[F_BUS], "1") | at(rows[T_BUS], "2")
        return pd.DataFrame({"r": rows[BR_R] * ohm, "x": rows[BR_X] * ohm, **ends}, rows.index)

    network = ps.network.create_empty()
    network.create_substations(id="all")
    levels = pd.DataFrame(
        {
            "substation_id": "all",
            "topology_kind": "BUS_BREAKER",
            "nominal_v": kv,
            "low_voltage_limit": kv * net.bus["min_vm_pu"].to_numpy(),
            "high_voltage_limit": kv * net.bus["max_vm_pu"].to_numpy(),
        },
        "level_" + bus.index,
    )
    network.create_voltage_levels(levels)
    network.create_buses(id=bus.index, voltage_level_id=levels.index)

    sites = pd.DataFrame(at(range(len(bus))), bus.index)
    loads = sites.assign(p0=bus[PD], q0=bus[QD])[bus[[PD, QD]].any(axis=1)]
    network.create_loads(loads.rename("load_{}".format))
    has_shunt = bus[[GS, BS]].any(axis=1)
    shunts = sites.assign(model_type="LINEAR", section_count=1)
    sections = pd.DataFrame({"g_per_section": bus[GS], "b_per_section": bus[BS]}).div(kv**2).assign(max_section_count=1)
    if has_shunt.any():
        network.create_shunt_compensators(*(part[has_shunt].rename("shunt_{}".format) for part in (shunts, sections)))

    # It lets no unit with a range below 1 Mvar hold a voltage, and keeps that one at `target_q`.
    targets = {"target_p": gen[PG], "target_q": gen[QG], "target_v": kv * gen[VG], "voltage_regulator_on": True}
    network.create_generators(pd.DataFrame({**at(gen[GEN_BUS]), **targets, "min_p": -9999.0, "max_p": 9999.0}))
    is_slack = bus[BUS_TYPE].to_numpy()[gen[GEN_BUS].astype(int)] == REF
    network.create_minmax_reactive_limits(pd.DataFrame({"min_q": gen[QMIN], "max_q": gen[QMAX]})[~is_slack])
    slack_level = levels.index[bus[BUS_TYPE] == REF][0]
    network.create_extensions("slackTerminal", voltage_level_id=slack_level, element_id=gen.index[is_slack][0])

    is_line = (branch[TAP] == 1) & (branch[SHIFT] == 0)
    lines, trafos, shifters = branch[is_line], branch[~is_line], branch[branch[SHIFT] != 0]
    charging = lines[BR_B] / ohm / 2
    network.create_lines(series(lines).assign(g1=0.0, g2=0.0, b1=charging, b2=charging))
    if len(trafos):
        windings = {"rated_u1": kv * trafos[TAP], "rated_u2": kv, "g": 0.0, "b": trafos[BR_B] / ohm}
        network.create_2_windings_transformers(series(trafos).assign(**windings))
    if len(shifters):
        changers = {"target_deadband": 0.0, "regulation_mode": "CURRENT_LIMITER", "low_tap": 0, "tap": 0}
        steps = {"alpha": -shifters[SHIFT], "rho": 1.0, "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}
        network.create_phase_tap_changers(pd.DataFrame(changers, shifters.index), pd.DataFrame(steps))
    amperes = (1000 * branch[RATE_A] / (np.sqrt(3) * kv))[branch[RATE_A] > 0].rename_axis("element_id")
    limits = {"name": "permanent", "side": "ONE", "type": "CURRENT", "value": amperes, "acceptable_duration": -1}
    network.create_loading_limits(pd.DataFrame(limits))
    return network, branch.index.tolist()


def pypsa_network(name: str) -> Any:
    import pypsa

    size, _, start, end, x = _branches(name)
    n = pypsa.Network()
    n.add("Bus", [str(bus) for bus in range(size)])
    n.add("Line", [str(line) for line in range(len(x))], bus0=start.astype(str), bus1=end.astype(str), x=x)
    return n


def veragrid_circuit(name: str) -> Any:
    import VeraGridEngine as vg

    size, slack, start, end, x = _branches(name)
    circuit = vg.MultiCircuit()
    buses = [circuit.add_bus(vg.Bus(is_slack=bus == slack)) for bus in range(size)]
    circuit.add_generator(buses[slack], vg.Generator())
    for a, b, reactance in zip(start, end, x, strict=True):
        circuit.add_line(vg.Line(buses[a], buses[b], r=0.0, x=reactance))
    return circuit
