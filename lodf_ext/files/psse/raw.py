"""A PSS/E .raw file, parsed by pypowsybl, as a pandapower net that gives pypowsybl's DC flows."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl

from ...calls import log_caveat
from ...caveats import Caveat, Weight
from ...errors import InputError
from ...studies.flows import flows
from ..matpower import columns as c
from ..matpower.case import Case
from ..matpower.check import warn_of_dead_buses
from ..matpower.network import network_of
from .sections import completed
from .tables import BASE_MVA, Tables
from .three_windings import add_three_windings

_TOLERANCE_MW = 1e-5


def network_in_raw(path: Path, text: str) -> Any:
    try:
        network = pypowsybl.network.load_from_string(
            "case.raw", completed(path, text), {"psse.import.ignore-node-breaker-topology": "true"}
        )
    except pypowsybl.PyPowsyblError as error:
        raise InputError(f"{path} could not be read by pypowsybl ({error}). Save it in version 32, 33 or 35.") from None
    tables = Tables(path, network)
    if re.search(r"BEGIN VSC DC.*\n(@!.*\n)*\s*['\"]", text) and not len(network.get_vsc_converter_stations()):
        raise InputError(f"{path}: this pypowsybl leaves out VSC DC lines. Stand in for them with loads.")
    case = Case(
        {"baseMVA": np.array([[BASE_MVA]]), **_matrices(tables), "bus_name": tables.buses["name"].tolist(),
         "branch_name": tables.branches["name"].tolist()},
        lambda *_: str(path),
    )  # fmt: skip
    net = network_of(case, first_label=1)
    expected = {}
    for table in ("line", "trafo", "impedance"):
        if len(net[table]):
            branches = tables.branches.iloc[net[table].pop("file_row") - 1]
            start = net[table]["hv_bus" if table == "trafo" else "from_bus"].to_numpy()
            expected[table] = np.where(start == branches["start"], 1, -1) * branches["p1"].to_numpy() * BASE_MVA
            net[table] = net[table].drop(columns=["rate_b_mva", "rate_c_mva"])  # pypowsybl reads only the first
            net[table]["circuit"] = branches["id"].to_numpy()
    for table in ("ext_grid", "gen", "sgen"):
        if "file_row" in net[table]:
            ids = dict(enumerate(tables.generators["id"], start=1))
            net[table]["file_id"] = net[table].pop("file_row").map(ids)
    _add_demand(net, tables)
    expected |= add_three_windings(net, tables)
    _compare(path, net, expected, warn_of_dead_buses(net, str(path)))
    return net


def _matrix(rows: int, width: int, columns: dict[int, Any]) -> Any:
    matrix = np.zeros((rows, width))
    for column, values in columns.items():
        matrix[:, column] = values
    return matrix


def _matrices(tables: Tables) -> dict[str, Any]:
    """What MATPOWER's model holds too."""
    buses, units, branches, links = tables.buses, tables.generators, tables.branches, tables.links
    regulated = buses.index.isin(units["bus"][units["voltage_regulator_on"]])
    kind = np.select(
        [buses.index.isin(tables.slacks), ~buses.index.isin(tables.connected), regulated],
        [c.REF, c.ISOLATED, c.PV],
        c.PQ,
    )
    bus = {c.BUS_I: buses.index, c.BUS_TYPE: kind, c.BASE_KV: buses["kv"], c.VMAX: 1.1, c.VMIN: 0.9}
    bus |= {c.VA: np.degrees(buses["v_angle"].fillna(0)), c.ZONE: np.nan, c.BUS_AREA: np.nan}
    # pandapower's units hold their own bus, so one that regulates another keeps the voltage that the file solved for.
    local = units["voltage_regulator_on"] & (units["regulated_bus_breaker_bus_id"] == units["bus_breaker_bus_id"])
    gen = {c.GEN_BUS: units["bus"], c.GEN_STATUS: units["connected"], c.MBASE: np.nan}
    gen[c.VG] = np.where(local, units["target_v"], tables.voltage(units["bus"]))
    powers = {c.PG: "target_p", c.QG: "target_q", c.PMAX: "max_p", c.PMIN: "min_p", c.QMAX: "max_q", c.QMIN: "min_q"}
    gen |= {column: units[name].fillna(0) * BASE_MVA for column, name in powers.items()}
    names = {c.F_BUS: "start", c.T_BUS: "end", c.BR_R: "r", c.BR_X: "x", c.BR_B: "b", c.RATE_A: "mva", c.TAP: "ratio"}
    branch = {column: branches[name] for column, name in (names | {c.SHIFT: "shift", c.BR_STATUS: "on"}).items()}
    link = {c.F_BUS: links["start"], c.T_BUS: links["end"], c.DC_STATUS: links["on"], c.DC_PF: links["sent"]}
    link |= {c.LOSS0: links["lost"], c.DC_VF: tables.voltage(links["start"]), c.DC_VT: tables.voltage(links["end"])}
    link |= {c.DC_PMAX: links["most"], c.QMINF: -np.inf, c.QMINT: -np.inf, c.QMAXF: np.inf, c.QMAXT: np.inf}
    return {
        "bus": _matrix(len(buses), 13, bus),
        "gen": _matrix(len(units), 10, gen),
        "branch": _matrix(len(branches), 11, branch),
        "dcline": _matrix(len(links), 17, link),
    }


def _add_demand(net: Any, tables: Tables) -> None:
    loads, shunts = tables.units("loads", "L"), tables.units("shunt_compensators", "S(?:wS)?H")
    if len(loads):
        mw, mvar = loads[["p0", "q0"]].to_numpy().T * BASE_MVA
        pp.create_loads(
            net, loads["bus"].to_numpy(), p_mw=mw, q_mvar=mvar, in_service=loads["connected"].to_numpy(),
            controllable=False, file_id=loads["id"].to_numpy(),
        )  # fmt: skip
    if len(shunts):
        pp.create_shunts(
            net, shunts["bus"].to_numpy(), q_mvar=-shunts["b"].to_numpy() * BASE_MVA,
            in_service=shunts["connected"].to_numpy(), file_id=shunts["id"].to_numpy(),
            switched=shunts.index.str.contains("SwSH").astype(float),
        )  # fmt: skip
    for end, column in (("start", "b_start"), ("end", "b_end")):
        if len(own := tables.branches[tables.branches[column].abs() > 1e-12]):
            pp.create_shunts(
                net, own[end].to_numpy(), q_mvar=-own[column].to_numpy() * BASE_MVA, in_service=own["on"].to_numpy(),
                name=[f"shunt of {name}" for name in own.index], stand_in=1.0,
            )  # fmt: skip
    # pandapower's DC flow would count them as load, and pypowsybl's does not.
    if mw := shunts["g"][shunts["connected"]].abs().sum() * BASE_MVA:
        message = f"{tables.path}: as in pypowsybl's DC flow, the {mw:.2f} MW that shunts draw are left out."
        log_caveat(Caveat("file", 1, Weight.DECISIVE, message))
    if count := len(tables.network.get_static_var_compensators()):
        message = f"{tables.path}: {count} FACTS devices are left out, which only an AC study notices."
        log_caveat(Caveat("file", count, Weight.DECISIVE, message))


def _compare(path: Path, net: Any, expected: dict[str, Any], dead: pd.Index) -> None:
    """An island without a swing bus is dead here, while pypowsybl chooses a slack for it."""
    ours = flows(net)
    for table, mw in expected.items():
        source = net[table.partition("_")[0]]
        live = ~source["hv_bus" if "hv_bus" in source else "from_bus"].isin(dead).to_numpy()
        error = np.abs(ours[table].to_numpy() - np.nan_to_num(mw)) * live
        if not (error <= _TOLERANCE_MW).all():
            row = int(np.nan_to_num(error, nan=np.inf).argmax())
            raise InputError(
                f"{path}: in pandapower, {table} {source['name'].iloc[row]!r} would carry {ours[table].iloc[row]:,.4f} "
                f"MW, but pypowsybl's DC flow gives {mw[row]:,.4f} MW. The file holds something that is not modelled; "
                "convert it to a MATPOWER case."
            )
