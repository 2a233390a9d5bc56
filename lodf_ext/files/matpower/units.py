"""A case's loads, generators and DC lines, in pandapower's tables."""

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...adapters.parts import Label
from ...adapters.versions import version_of
from ...core.arrays import Floats
from . import columns as c
from .case import Case

_LIMITS = {"max_p_mw": c.PMAX, "min_p_mw": c.PMIN, "max_q_mvar": c.QMAX, "min_q_mvar": c.QMIN}


def add_units(net: Any, case: Case) -> list[Label]:
    """Returns the label of each row of the gen matrix."""
    buses, mw, mvar = net.bus.index, case.bus[:, c.PD], case.bus[:, c.QD]
    if (draws := (mw > 0) | ((mw == 0) & (mvar != 0))).any():
        pp.create_loads(net, buses[draws], p_mw=mw[draws], q_mvar=mvar[draws], controllable=False)
    if (feeds := mw < 0).any():
        at = buses[feeds]
        pp.create_sgens(net, at, p_mw=-mw[feeds], q_mvar=-mvar[feeds], type="", controllable=False, stand_in=1.0)
    table, label = _labels(case, len(net.sgen))
    _add_generators(net, case, table, label)
    _add_dclines(net, case)
    _hold_voltages(net, case)
    for name in ("ext_grid", "gen", "sgen", "dcline"):  # runpp shares reactive power by range, and fails on inf
        limits = net[name].filter(regex="^m(in|ax)_").columns
        net[name][limits] = net[name][limits].replace([np.inf, -np.inf], np.nan)
    return list(zip(table.tolist(), label.tolist(), strict=True))


def _labels(case: Case, first_sgen: int) -> tuple[Any, Any]:
    """A bus's first unit is its ext_grid or gen, whether it runs or not. The others are sgens."""
    kind, first = case.bus[case.gen_bus, c.BUS_TYPE], ~pd.Index(case.gen_bus).duplicated()
    table = np.select([first & (kind == c.REF), first & (kind == c.PV)], ["ext_grid", "gen"], "sgen").astype(object)
    label = np.zeros(len(table), dtype=np.int64)
    order = np.argsort(kind == c.ISOLATED, kind="stable")  # pandapower's converter leaves those out
    for name, start in (("ext_grid", 0), ("gen", 0), ("sgen", first_sgen)):
        rows = order[table[order] == name]
        label[rows] = start + np.arange(len(rows))
    for bus in case.slacks:  # an sgen cannot be a slack
        for row in np.flatnonzero(case.gen_on & (case.gen_bus == bus))[:1]:
            if table[row] == "sgen":
                label[row], table[row] = (table == "ext_grid").sum(), "ext_grid"
    return table, label


def _set_point(case: Case, buses: Any, own: Floats) -> Floats:
    """pandapower wants all units at a bus to agree."""
    return np.where(np.isnan(case.held_voltage[buses]), own, case.held_voltage[buses])


def _add_generators(net: Any, case: Case, table: Any, label: Any) -> None:
    voltage, names = _set_point(case, case.gen_bus, case.gen[:, c.VG]), case.names("gen")
    for name in ("ext_grid", "gen", "sgen"):
        rows = np.flatnonzero(table == name)
        if not len(rows):
            continue
        rows = rows[np.argsort(label[rows])]
        gen, at, index = case.gen[rows], case.gen_bus[rows], label[rows]
        buses, shared = net.bus.index[at], {"p_mw": gen[:, c.PG], "sn_mva": gen[:, c.MBASE], "controllable": True}
        if name == "ext_grid":
            for bus, vm, va, own in zip(buses, voltage[rows], case.bus[at, c.VA], index, strict=True):
                pp.create_ext_grid(net, bus, vm_pu=vm, va_degree=va, index=own)
        elif name == "gen":
            slack = np.isin(at, case.slacks) & case.gen_on[rows]
            pp.create_gens(net, buses, vm_pu=voltage[rows], slack=slack, index=index, **shared)
        else:
            pp.create_sgens(net, buses, q_mvar=gen[:, c.QG], type="", index=index, **shared)
        columns: dict[str, Any] = {column: gen[:, place] for column, place in _LIMITS.items()}
        columns |= {"name": names[rows], "in_service": case.gen_on[rows], "file_row": rows + 1.0}
        for column, values in columns.items():
            net[name].loc[index, column] = values


def _add_dclines(net: Any, case: Case) -> None:
    at_start = _set_point(case, case.dc_start, case.dcline[:, c.DC_VF])
    at_end = _set_point(case, case.dc_end, case.dcline[:, c.DC_VT])
    for row, line in enumerate(case.dcline):
        mw, lost, share, most = line[c.DC_PF], line[c.LOSS0], line[c.LOSS1], line[c.DC_PMAX]
        if mw <= 0 and version_of("pandapower") >= (3, 2):
            # MATPOWER measures at the from end whichever way the power goes, pandapower at the sending end.
            mw, lost, share = mw * (1 - share) - lost, lost / (1 - share), 1 - 1 / (1 - share)
            most = line[c.LOSS0] - line[c.DC_PMIN] * (1 - line[c.LOSS1])
        pp.create_dcline(
            net, net.bus.index[case.dc_start[row]], net.bus.index[case.dc_end[row]], p_mw=mw, loss_mw=lost,
            loss_percent=100 * share, vm_from_pu=at_start[row], vm_to_pu=at_end[row], max_p_mw=most,
            min_q_from_mvar=line[c.QMINF], max_q_from_mvar=line[c.QMAXF], min_q_to_mvar=line[c.QMINT],
            max_q_to_mvar=line[c.QMAXT], in_service=bool(case.dcline_on[row]),
        )  # fmt: skip


def _hold_voltages(net: Any, case: Case) -> None:
    """Where only sgens run at a PV bus, a gen without power holds the voltage for them."""
    holders = [table.bus[table.in_service] for table in (net.ext_grid, net.gen)]
    unheld = ~np.isnan(case.held_voltage) & ~net.bus.index.isin(np.concatenate(holders))
    slack = np.isin(np.arange(len(unheld)), case.slacks)
    for bus in np.flatnonzero(unheld & slack):  # only a DC line runs there
        vm, va = case.held_voltage[bus], case.bus[bus, c.VA]
        pp.create_ext_grid(net, net.bus.index[bus], vm, va, min_p_mw=0.0, max_p_mw=0.0, stand_in=1.0)
    unheld[case.dc_start[case.dcline_on]] = unheld[case.dc_end[case.dcline_on]] = False
    if unheld.any():
        spare = case.gen[:, [c.QMIN, c.QMAX]] - case.gen[:, [c.QG]]
        least, most = (np.bincount(case.gen_bus, np.where(case.gen_on, mvar, 0), len(unheld)) for mvar in spare.T)
        pp.create_gens(
            net, net.bus.index[unheld], p_mw=0.0, vm_pu=case.held_voltage[unheld],
            name="voltage control", min_p_mw=0.0, max_p_mw=0.0, min_q_mvar=least[unheld], max_q_mvar=most[unheld],
            controllable=True, stand_in=1.0,
        )  # fmt: skip
