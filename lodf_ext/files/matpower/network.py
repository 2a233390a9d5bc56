"""A case as a pandapower net, whose own power flows give the case's DC and AC model.

Tables and labels are those of pandapower's converter, which earlier results and users' lists refer to.
Columns that mark rows hold 1.0, since pandapower cannot add a row to a table with a boolean column of ours.
"""

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from ...adapters.pandapower.mva_ratings import NO_RATING
from ...core.arrays import Bools, Floats, Ints
from . import columns as c
from .case import Case
from .costs import add_costs
from .units import add_units

_ASSUMED_KV = 100.0  # for a baseKV of 0; the per-unit model does not depend on it


class Kinds(NamedTuple):
    """The rows of the branch matrix that go into each of pandapower's tables."""

    line: Ints
    trafo: Ints
    impedance: Ints


def network_of(case: Case, first_label: int = 0) -> Any:
    """`first_label` is the label of the bus with the number 1."""
    net = pp.create_empty_network(sn_mva=case.base_mva)
    given = case.bus[:, c.BASE_KV]
    kv = np.where(given > 0, given, _ASSUMED_KV)
    _add_buses(net, case, kv, case.numbers - 1 + first_label)
    transforms = (case.ratio != 1) | (case.branch[:, c.SHIFT] != 0)
    level = given[case.start] == given[case.end]
    kinds = Kinds(*map(np.flatnonzero, (~transforms & level, transforms, ~transforms & ~level)))
    for (table, rows), add in zip(kinds._asdict().items(), (_add_lines, _add_trafos, _add_impedances), strict=True):
        if len(rows):
            add(net, case, rows, kv)
            net[table] = net[table].assign(
                name=case.names("branch")[rows], in_service=case.branch_on[rows], max_loading_percent=100.0,
                rated_in_mva=1.0, rate_b_mva=case.branch[rows, c.RATE_B], rate_c_mva=case.branch[rows, c.RATE_C],
                file_row=rows + 1,
            )  # fmt: skip
    add_costs(net, case, add_units(net, case))
    return net


def _add_buses(net: Any, case: Case, kv: Floats, labels: Any) -> None:
    bus = case.bus
    pp.create_buses(
        net, len(bus), kv, index=labels, type="b", zone=bus[:, c.ZONE], in_service=case.bus_on,
        max_vm_pu=bus[:, c.VMAX], min_vm_pu=bus[:, c.VMIN],
    )  # fmt: skip
    net.bus = net.bus.assign(name=case.names("bus"), area=bus[:, c.BUS_AREA], file_number=case.numbers)
    if (assumed := bus[:, c.BASE_KV] == 0).any():
        net.bus["kv_assumed"] = assumed.astype(float)
    if (shunted := bus[:, [c.GS, c.BS]].any(axis=1)).any():
        pp.create_shunts(net, net.bus.index[shunted], p_mw=bus[shunted, c.GS], q_mvar=-bus[shunted, c.BS])


def _rated(case: Case, rows: Ints) -> tuple[Floats, Bools]:
    """MVA, with pandapower's mark for none; and which have a rating."""
    mva = case.branch[rows, c.RATE_A]
    rated = (mva > 0) & (mva < np.inf)
    return np.where(rated, np.where(mva == NO_RATING, mva + 1e-8, mva), NO_RATING), rated


def _add_lines(net: Any, case: Case, rows: Ints, kv: Floats) -> None:
    branch, level, (mva, rated) = case.branch[rows], kv[case.start[rows]], _rated(case, rows)
    ohm = level**2 / case.base_mva
    pp.create_lines_from_parameters(
        net, net.bus.index[case.start[rows]], net.bus.index[case.end[rows]], length_km=1.0, type="ol",
        r_ohm_per_km=branch[:, c.BR_R] * ohm, x_ohm_per_km=branch[:, c.BR_X] * ohm,
        c_nf_per_km=branch[:, c.BR_B] / ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=np.where(rated, mva / (np.sqrt(3) * level), NO_RATING),
    )  # fmt: skip


def _add_trafos(net: Any, case: Case, rows: Ints, kv: Floats) -> None:
    """The file's ratio and shift sit at the from end, which is the low side of a step-up transformer."""
    branch, start, end, ratio = case.branch[rows], case.start[rows], case.end[rows], case.ratio[rows]
    steps_up = case.bus[start, c.BASE_KV] < case.bus[end, c.BASE_KV]
    high, low = np.where(steps_up, end, start), np.where(steps_up, start, end)
    mva = _rated(case, rows)[0]
    percent, resistance, reactance = 100 * mva / case.base_mva, branch[:, c.BR_R], branch[:, c.BR_X]
    pp.create_transformers_from_parameters(
        net, net.bus.index[high], net.bus.index[low], sn_mva=mva, vn_hv_kv=kv[high], vn_lv_kv=kv[low],
        vkr_percent=resistance * percent, vk_percent=np.copysign(np.hypot(resistance, reactance), reactance) * percent,
        pfe_kw=0.0, i0_percent=0.0, shift_degree=np.where(steps_up, -1, 1) * branch[:, c.SHIFT] + 0.0,
        tap_side=np.where(steps_up, "lv", "hv").astype(object), tap_neutral=0, tap_pos=np.sign(ratio - 1),
        tap_step_percent=100 * np.abs(ratio - 1), tap_changer_type="Ratio",
    )  # fmt: skip
    # pandapower's transformer cannot be capacitive, and its T model would change the reactance.
    if (charged := branch[:, c.BR_B] != 0).any():
        mvar = -branch[:, c.BR_B] * case.base_mva / 2
        names = [f"charging of trafo:{label}" for label in net.trafo.index[charged]]
        for buses, at_end in ((start, mvar / ratio**2), (end, mvar)):
            on = case.branch_on[rows][charged]
            at = net.bus.index[buses[charged]]
            pp.create_shunts(net, at, q_mvar=at_end[charged], name=names, in_service=on, stand_in=1.0)


def _add_impedances(net: Any, case: Case, rows: Ints, kv: Floats) -> None:
    branch, mva = case.branch[rows], _rated(case, rows)[0]
    scale = mva / case.base_mva
    resistance, reactance, charging = branch[:, c.BR_R] * scale, branch[:, c.BR_X] * scale, branch[:, c.BR_B] / scale
    pp.create_impedances(
        net, net.bus.index[case.start[rows]], net.bus.index[case.end[rows]], sn_mva=mva, rft_pu=resistance,
        rtf_pu=resistance, xft_pu=reactance, xtf_pu=reactance, bf_pu=charging / 2, bt_pu=charging / 2,
    )  # fmt: skip
