"""Reading a PSS/E .raw file into a pandapower net, for `read_network`.

1. pypowsybl parses the text (prepared by `sections.py`) and solves its DC flow. `tables.py` collects the results.
2. What MATPOWER's model can hold too (buses, generators, two-ended branches, DC lines) becomes a MATPOWER `Case`, from
   which `matpower/network.py` builds the net.
3. Loads, shunts and three-winding transformers are added, and the elements get the file's ids.
4. The net's DC flow is compared with pypowsybl's, and the file is refused if they differ.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl

from ...calls import log_caveat
from ...caveats import Caveat, Weight
from ...core.arrays import Floats
from ...errors import InputError
from ...studies.flows import flows
from ..matpower import columns as col
from ..matpower.case import MATRIX_FORMATS, Case
from ..matpower.check import warn_of_dead_buses
from ..matpower.network import BRANCH_TABLES, build_network
from ..matpower.units import GENERATOR_TABLES
from .sections import prepare_for_pypowsybl
from .tables import BASE_MVA, RawTables
from .three_windings import add_three_winding_transformers

_FLOW_TOLERANCE_MW = 1e-5
_NEGLIGIBLE_SUSCEPTANCE_PU = 1e-12
# Every bus gets these voltage limits.
_MAX_VOLTAGE_PU = 1.1
_MIN_VOLTAGE_PU = 0.9
# The heading of the section of VSC DC lines, any comment lines, and then a record, which starts with a quoted name.
_VSC_RECORD = re.compile(r"BEGIN VSC DC.*\n(@!.*\n)*\s*['\"]")


def read_raw(path: Path, text: str) -> Any:
    """Return the pandapower net for the text of a .raw file. Its buses have the file's numbers as labels."""
    tables = _parse(path, text)
    net = build_network(_as_matpower_case(path, tables), first_label=1)
    expected_mw = _expected_branch_flows_mw(net, tables)
    _replace_file_rows_by_ids(net, tables)
    _add_loads(net, tables)
    shunts = tables.shunts()
    _add_shunts(net, shunts)
    _add_branch_end_shunts(net, tables.branches)
    _log_what_is_left_out(path, tables, shunts)
    expected_mw |= add_three_winding_transformers(net, tables)
    dead_buses = warn_of_dead_buses(net, str(path))
    _compare_flows(path, net, expected_mw, dead_buses)
    return net


def _parse(path: Path, text: str) -> RawTables:
    options = {"psse.import.ignore-node-breaker-topology": "true"}
    try:
        network = pypowsybl.network.load_from_string("case.raw", prepare_for_pypowsybl(path, text), options)
    except pypowsybl.PyPowsyblError as error:
        raise InputError(f"{path} could not be read by pypowsybl ({error}). Save it in version 32, 33 or 35.") from None
    tables = RawTables(path, network)
    if _VSC_RECORD.search(text) and not len(network.get_vsc_converter_stations()):
        raise InputError(f"{path}: this pypowsybl leaves out VSC DC lines. Stand in for them with loads.")
    return tables


def _as_matpower_case(path: Path, tables: RawTables) -> Case:
    fields = {
        "baseMVA": np.array([[BASE_MVA]]),
        "bus": _matrix("bus", len(tables.buses), _bus_columns(tables)),
        "gen": _matrix("gen", len(tables.generators), _gen_columns(tables)),
        "branch": _matrix("branch", len(tables.branches), _branch_columns(tables)),
        "dcline": _matrix("dcline", len(tables.dclines), _dcline_columns(tables)),
        "bus_name": tables.buses["name"].tolist(),
        "branch_name": tables.branches["name"].tolist(),
    }
    return Case(fields, locate=lambda field, row: str(path))


def _matrix(name: str, n_rows: int, values_by_column: dict[int, Any]) -> Floats:
    """Build the MATPOWER matrix of that name. The columns that are not given are 0."""
    matrix = np.zeros((n_rows, MATRIX_FORMATS[name].min_columns))
    for column, values in values_by_column.items():
        matrix[:, column] = values
    return matrix


def _bus_columns(tables: RawTables) -> dict[int, Any]:
    buses = tables.buses
    generators = tables.generators
    is_slack = buses.index.isin(tables.slack_buses)
    is_isolated = ~buses.index.isin(tables.connected_buses)
    is_regulated = buses.index.isin(generators["bus"][generators["voltage_regulator_on"]])
    return {
        col.BUS_I: buses.index,
        col.BUS_TYPE: np.select([is_slack, is_isolated, is_regulated], [col.REF, col.ISOLATED, col.PV], col.PQ),
        col.BASE_KV: buses["kv"],
        col.VMAX: _MAX_VOLTAGE_PU,
        col.VMIN: _MIN_VOLTAGE_PU,
        col.VA: np.degrees(buses["v_angle"].fillna(0)),
        col.ZONE: np.nan,
        col.BUS_AREA: np.nan,
    }


def _gen_columns(tables: RawTables) -> dict[int, Any]:
    generators = tables.generators
    # pandapower's units hold their own bus, so one that regulates another keeps the voltage that the file solved for.
    regulates_own_bus = generators["voltage_regulator_on"] & (
        generators["regulated_bus_breaker_bus_id"] == generators["bus_breaker_bus_id"]
    )

    def in_mw_or_mvar(column: str) -> Any:
        return generators[column].fillna(0) * BASE_MVA

    return {
        col.GEN_BUS: generators["bus"],
        col.GEN_STATUS: generators["connected"],
        col.MBASE: np.nan,
        col.VG: np.where(regulates_own_bus, generators["target_v"], tables.file_voltage_pu(generators["bus"])),
        col.PG: in_mw_or_mvar("target_p"),
        col.QG: in_mw_or_mvar("target_q"),
        col.PMAX: in_mw_or_mvar("max_p"),
        col.PMIN: in_mw_or_mvar("min_p"),
        col.QMAX: in_mw_or_mvar("max_q"),
        col.QMIN: in_mw_or_mvar("min_q"),
    }


def _branch_columns(tables: RawTables) -> dict[int, Any]:
    branches = tables.branches
    return {
        col.F_BUS: branches["from_bus"],
        col.T_BUS: branches["to_bus"],
        col.BR_R: branches["r"],
        col.BR_X: branches["x"],
        col.BR_B: branches["b"],
        col.RATE_A: branches["rating_mva"],
        col.TAP: branches["ratio"],
        col.SHIFT: branches["shift_degree"],
        col.BR_STATUS: branches["in_service"],
    }


def _dcline_columns(tables: RawTables) -> dict[int, Any]:
    dclines = tables.dclines
    return {
        col.F_BUS: dclines["from_bus"],
        col.T_BUS: dclines["to_bus"],
        col.DC_STATUS: dclines["in_service"],
        col.DC_PF: dclines["sent_mw"],
        col.LOSS0: dclines["loss_mw"],
        col.DC_VF: tables.file_voltage_pu(dclines["from_bus"]),
        col.DC_VT: tables.file_voltage_pu(dclines["to_bus"]),
        col.DC_PMAX: dclines["max_mw"],
        col.QMINF: -np.inf,
        col.QMINT: -np.inf,
        col.QMAXF: np.inf,
        col.QMAXT: np.inf,
    }


def _first_bus(elements: pd.DataFrame) -> Any:
    """Return the bus at which pandapower measures the flow of each row of a branch table."""
    return elements["hv_bus" if "hv_bus" in elements else "from_bus"]


def _expected_branch_flows_mw(net: Any, tables: RawTables) -> dict[str, Floats]:
    """Return pypowsybl's DC flows by pandapower's table, in the order and direction of its rows."""
    expected_mw = {}
    for table in BRANCH_TABLES:
        if len(net[table]):
            branches = tables.branches.iloc[net[table]["file_row"] - 1]
            direction = np.where(_first_bus(net[table]).to_numpy() == branches["from_bus"], 1, -1)
            expected_mw[table] = direction * branches["p1"].to_numpy() * BASE_MVA
    return expected_mw


def _replace_file_rows_by_ids(net: Any, tables: RawTables) -> None:
    """Give branches their `circuit` and generators their `file_id`. The rows of the interim case are dropped."""
    for table in BRANCH_TABLES:
        if len(net[table]):
            rows = net[table].pop("file_row") - 1
            net[table] = net[table].drop(columns=["rate_b_mva", "rate_c_mva"])  # pypowsybl reads only the first rating
            net[table]["circuit"] = tables.branches["circuit"].iloc[rows].to_numpy()
    id_of_row = dict(enumerate(tables.generators["file_id"], start=1))
    for table in GENERATOR_TABLES:
        if "file_row" in net[table]:
            net[table]["file_id"] = net[table].pop("file_row").map(id_of_row)


def _add_loads(net: Any, tables: RawTables) -> None:
    loads = tables.loads()
    if len(loads):
        pp.create_loads(
            net,
            loads["bus"].to_numpy(),
            p_mw=loads["p0"].to_numpy() * BASE_MVA,
            q_mvar=loads["q0"].to_numpy() * BASE_MVA,
            in_service=loads["connected"].to_numpy(),
            controllable=False,
            file_id=loads["file_id"].to_numpy(),
        )


def _add_shunts(net: Any, shunts: pd.DataFrame) -> None:
    """Add the fixed and switched shunts, without their conductance.

    pandapower's DC flow would count the MW that they draw as load, and pypowsybl's does not.
    """
    if len(shunts):
        pp.create_shunts(
            net,
            shunts["bus"].to_numpy(),
            q_mvar=-shunts["b"].to_numpy() * BASE_MVA,
            in_service=shunts["connected"].to_numpy(),
            file_id=shunts["file_id"].to_numpy(),
            switched=shunts.index.str.contains("SwSH").astype(float),
        )


def _add_branch_end_shunts(net: Any, branches: pd.DataFrame) -> None:
    """Stand in with shunts for the susceptance that a branch has at only one end, such as a reactor or magnetising."""
    for bus_column, susceptance_column in (("from_bus", "b_from"), ("to_bus", "b_to")):
        with_shunt = branches[branches[susceptance_column].abs() > _NEGLIGIBLE_SUSCEPTANCE_PU]
        if len(with_shunt):
            pp.create_shunts(
                net,
                with_shunt[bus_column].to_numpy(),
                q_mvar=-with_shunt[susceptance_column].to_numpy() * BASE_MVA,
                in_service=with_shunt["in_service"].to_numpy(),
                name=[f"shunt of {branch_id}" for branch_id in with_shunt.index],
                stand_in=1.0,
            )


def _log_what_is_left_out(path: Path, tables: RawTables, shunts: pd.DataFrame) -> None:
    shunt_mw = shunts["g"][shunts["connected"]].abs().sum() * BASE_MVA
    if shunt_mw:
        message = f"{path}: as in pypowsybl's DC flow, the {shunt_mw:.2f} MW that shunts draw are left out."
        log_caveat(Caveat(kind="file", affected=1, weight=Weight.DECISIVE, message=message))
    n_facts_devices = len(tables.network.get_static_var_compensators())
    if n_facts_devices:
        message = f"{path}: {n_facts_devices} FACTS devices are left out, which only an AC study notices."
        log_caveat(Caveat(kind="file", affected=n_facts_devices, weight=Weight.DECISIVE, message=message))


def _compare_flows(path: Path, net: Any, expected_mw: dict[str, Floats], dead_buses: pd.Index) -> None:
    """Raise an InputError if a branch's DC flow differs from pypowsybl's, in which NaN stands for no flow.

    An island without a swing bus is not compared: it is dead here, while pypowsybl chooses a slack for it.
    """
    net_mw = flows(net)
    for element_type, pypowsybl_mw in expected_mw.items():
        elements = net[element_type.partition("_")[0]]  # the table trafo3w for a winding such as trafo3w_hv
        is_energised = ~_first_bus(elements).isin(dead_buses).to_numpy()
        # A flow that is NaN in the net stays NaN in this product, and so fails even in a dead island.
        error_mw = np.abs(net_mw[element_type].to_numpy() - np.nan_to_num(pypowsybl_mw)) * is_energised
        if not (error_mw <= _FLOW_TOLERANCE_MW).all():
            row = int(np.nan_to_num(error_mw, nan=np.inf).argmax())
            raise InputError(
                f"{path}: in pandapower, {element_type} {elements['name'].iloc[row]!r} would carry "
                f"{net_mw[element_type].iloc[row]:,.4f} MW, but pypowsybl's DC flow gives {pypowsybl_mw[row]:,.4f} MW. "
                "The file holds something that is not modelled; convert it to a MATPOWER case."
            )
