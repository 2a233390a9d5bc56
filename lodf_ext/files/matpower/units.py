"""Adding a case's loads, generators and DC lines to the pandapower net that `network.py` builds.

In MATPOWER, the type of a bus says whether its generators hold the voltage. In pandapower, the table says so: an
`ext_grid` is a slack, a `gen` holds the voltage, and an `sgen` injects fixed MW and Mvar. A row that is no generator of
the file, but is needed to give the same flows, is marked in the column `stand_in`.
"""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...adapters.pandapower.units import DCLINE_REVERSES_SINCE
from ...adapters.parts import Label
from ...adapters.versions import version_of
from ...core.arrays import Floats, Ints
from . import columns as col
from .case import Case

GENERATOR_TABLES = ("ext_grid", "gen", "sgen")
# pandapower's name for each limit in the gen matrix.
_LIMIT_COLUMNS = {"max_p_mw": col.PMAX, "min_p_mw": col.PMIN, "max_q_mvar": col.QMAX, "min_q_mvar": col.QMIN}


def add_units(net: Any, case: Case) -> list[Label]:
    """Add all units to a net that has its buses. Return the table and label that each row of the gen matrix got."""
    _add_loads(net, case)
    tables, labels = _choose_tables_and_labels(case, first_sgen_label=len(net.sgen))
    for table in GENERATOR_TABLES:
        rows = np.flatnonzero(tables == table)
        if len(rows):
            rows = rows[np.argsort(labels[rows])]
            _add_generators(net, case, table, rows, labels[rows])
    _add_dclines(net, case)
    _add_voltage_control_stand_ins(net, case)
    # runpp shares reactive power in proportion to the units' ranges, and fails on an infinite one.
    for table in (*GENERATOR_TABLES, "dcline"):
        limit_columns = net[table].filter(regex="^m(in|ax)_").columns
        net[table][limit_columns] = net[table][limit_columns].replace([np.inf, -np.inf], np.nan)
    return list(zip(tables.tolist(), labels.tolist(), strict=True))


def _add_loads(net: Any, case: Case) -> None:
    """Add a load for each bus that has one, or an sgen if its MW are negative."""
    load_mw = case.bus[:, col.PD]
    load_mvar = case.bus[:, col.QD]
    is_load = (load_mw > 0) | ((load_mw == 0) & (load_mvar != 0))
    if is_load.any():
        pp.create_loads(
            net, net.bus.index[is_load], p_mw=load_mw[is_load], q_mvar=load_mvar[is_load], controllable=False
        )
    is_negative = load_mw < 0
    if is_negative.any():
        pp.create_sgens(
            net,
            net.bus.index[is_negative],
            p_mw=-load_mw[is_negative],
            q_mvar=-load_mvar[is_negative],
            type="",
            controllable=False,
            stand_in=1.0,
        )


def _choose_tables_and_labels(case: Case, first_sgen_label: int) -> tuple[Any, Ints]:
    """Return two arrays with the table and the label for each row of the gen matrix, as pandapower's converter does.

    The first generator at a reference bus is an ext_grid, and the first at a PV bus a gen, whether it runs or not. All
    others are sgens.
    """
    bus_type = case.bus[case.gen_bus, col.BUS_TYPE]
    is_first_at_bus = ~pd.Index(case.gen_bus).duplicated()
    tables = np.select(
        [is_first_at_bus & (bus_type == col.REF), is_first_at_bus & (bus_type == col.PV)], ["ext_grid", "gen"], "sgen"
    ).astype(object)

    # Labels count in file order. Generators at isolated buses come last, because the converter leaves them out.
    labels = np.zeros(len(tables), dtype=np.int64)
    order = np.argsort(bus_type == col.ISOLATED, kind="stable")
    for table, first_label in (("ext_grid", 0), ("gen", 0), ("sgen", first_sgen_label)):
        rows = order[tables[order] == table]
        labels[rows] = first_label + np.arange(len(rows))

    # The first generator that runs at a slack bus is the slack. An sgen cannot be one, so it becomes an ext_grid.
    for bus in case.slack_buses:
        running = np.flatnonzero(case.gen_in_service & (case.gen_bus == bus))
        if len(running) and tables[running[0]] == "sgen":
            labels[running[0]] = (tables == "ext_grid").sum()
            tables[running[0]] = "ext_grid"
    return tables, labels


def _common_setpoint_pu(case: Case, buses: Ints, unit_setpoint_pu: Floats) -> Floats:
    """Return for each unit the voltage that is held at its bus, or its own set point if none is.

    pandapower wants all units at a bus to agree.
    """
    bus_setpoint_pu = case.voltage_setpoint_pu[buses]
    return np.where(np.isnan(bus_setpoint_pu), unit_setpoint_pu, bus_setpoint_pu)


def _add_generators(net: Any, case: Case, table: str, rows: Ints, labels: Ints) -> None:
    """Add these rows of the gen matrix to one of pandapower's three tables, under these labels."""
    gen = case.gen[rows]
    buses = case.gen_bus[rows]
    bus_labels = net.bus.index[buses]
    setpoint_pu = _common_setpoint_pu(case, buses, gen[:, col.VG])
    gen_and_sgen_columns = {"p_mw": gen[:, col.PG], "sn_mva": gen[:, col.MBASE], "controllable": True}
    if table == "ext_grid":
        angle_degree = case.bus[buses, col.VA]
        for bus, vm_pu, va_degree, label in zip(bus_labels, setpoint_pu, angle_degree, labels, strict=True):
            pp.create_ext_grid(net, bus, vm_pu=vm_pu, va_degree=va_degree, index=label)
    elif table == "gen":
        is_slack = np.isin(buses, case.slack_buses) & case.gen_in_service[rows]
        pp.create_gens(net, bus_labels, vm_pu=setpoint_pu, slack=is_slack, index=labels, **gen_and_sgen_columns)
    else:
        pp.create_sgens(net, bus_labels, q_mvar=gen[:, col.QG], type="", index=labels, **gen_and_sgen_columns)

    for name, column in _LIMIT_COLUMNS.items():
        net[table].loc[labels, name] = gen[:, column]
    net[table].loc[labels, "name"] = case.names("gen")[rows]
    net[table].loc[labels, "in_service"] = case.gen_in_service[rows]
    net[table].loc[labels, "file_row"] = rows + 1.0


def _add_dclines(net: Any, case: Case) -> None:
    """Add the DC lines, such that both ends inject what they do in MATPOWER.

    MATPOWER gives the flow PF at the from end, whichever way it goes, and PT = PF (1 - LOSS1) - LOSS0 at the to end.
    From version 3.2, pandapower gives it at the sending end. So a line that flows backwards is described from its to
    end, by the same equation solved for PF.
    """
    from_setpoint_pu = _common_setpoint_pu(case, case.dcline_from_bus, case.dcline[:, col.DC_VF])
    to_setpoint_pu = _common_setpoint_pu(case, case.dcline_to_bus, case.dcline[:, col.DC_VT])
    for row, dcline in enumerate(case.dcline):
        if dcline[col.DC_PF] <= 0 and version_of("pandapower") >= DCLINE_REVERSES_SINCE:
            efficiency = 1 - dcline[col.LOSS1]
            flow_mw = dcline[col.DC_PF] * efficiency - dcline[col.LOSS0]
            fixed_loss_mw = dcline[col.LOSS0] / efficiency
            loss_share = 1 - 1 / efficiency
            max_flow_mw = dcline[col.LOSS0] - dcline[col.DC_PMIN] * efficiency
        else:
            flow_mw = dcline[col.DC_PF]
            fixed_loss_mw = dcline[col.LOSS0]
            loss_share = dcline[col.LOSS1]
            max_flow_mw = dcline[col.DC_PMAX]
        pp.create_dcline(
            net,
            net.bus.index[case.dcline_from_bus[row]],
            net.bus.index[case.dcline_to_bus[row]],
            p_mw=flow_mw,
            loss_mw=fixed_loss_mw,
            loss_percent=100 * loss_share,
            vm_from_pu=from_setpoint_pu[row],
            vm_to_pu=to_setpoint_pu[row],
            max_p_mw=max_flow_mw,
            min_q_from_mvar=dcline[col.QMINF],
            max_q_from_mvar=dcline[col.QMAXF],
            min_q_to_mvar=dcline[col.QMINT],
            max_q_to_mvar=dcline[col.QMAXT],
            in_service=bool(case.dcline_in_service[row]),
        )


def _add_voltage_control_stand_ins(net: Any, case: Case) -> None:
    """Add a unit without active power at each bus whose voltage is held in the case, but not yet in the net."""
    controlled_buses = np.concatenate([table.bus[table.in_service] for table in (net.ext_grid, net.gen)])
    lacks_control = ~np.isnan(case.voltage_setpoint_pu) & ~net.bus.index.isin(controlled_buses)

    # A slack bus at which only a DC line runs gets an ext_grid.
    for bus in case.slack_buses[lacks_control[case.slack_buses]]:
        pp.create_ext_grid(
            net,
            net.bus.index[bus],
            vm_pu=case.voltage_setpoint_pu[bus],
            va_degree=case.bus[bus, col.VA],
            min_p_mw=0.0,
            max_p_mw=0.0,
            stand_in=1.0,
        )

    # A DC line holds the voltage at its ends itself. What remains are PV buses at which only sgens run.
    lacks_control[case.dcline_from_bus[case.dcline_in_service]] = False
    lacks_control[case.dcline_to_bus[case.dcline_in_service]] = False
    if lacks_control.any():
        pp.create_gens(
            net,
            net.bus.index[lacks_control],
            p_mw=0.0,
            vm_pu=case.voltage_setpoint_pu[lacks_control],
            name="voltage control",
            min_p_mw=0.0,
            max_p_mw=0.0,
            min_q_mvar=_reactive_headroom_mvar(case, col.QMIN)[lacks_control],
            max_q_mvar=_reactive_headroom_mvar(case, col.QMAX)[lacks_control],
            controllable=True,
            stand_in=1.0,
        )


def _reactive_headroom_mvar(case: Case, limit_column: int) -> Any:
    """Return for each bus the sum of QMIN - QG, or of QMAX - QG, over the generators that run there."""
    headroom_mvar = np.where(case.gen_in_service, case.gen[:, limit_column] - case.gen[:, col.QG], 0)
    return np.bincount(case.gen_bus, weights=headroom_mvar, minlength=len(case.bus))
