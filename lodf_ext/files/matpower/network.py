"""Building a pandapower net from a `Case`, such that the net's own power flows solve the case's DC and AC model.

This module adds the buses and branches, `units.py` the units, and `costs.py` their costs. `read_network` calls it for
MATPOWER files, and `psse/raw.py` for PSS/E files.

MATPOWER has one kind of branch: a pi section with r, x and total charging b, in per unit of baseMVA, behind an ideal
transformer with a ratio and a phase shift at the from end. In pandapower it becomes

- a `trafo` if it has a ratio or a shift,
- else a `line` if both its buses have the same baseKV,
- else an `impedance`.

These tables and their labels are those of pandapower's converter, which earlier results and users' lists refer to.
Our columns that mark rows (`rated_in_mva`, `stand_in`, `kv_assumed`) hold 1.0 in place of True, since pandapower cannot
add a row to a table with a boolean column of ours.
"""

from typing import Any

import numpy as np
import pandapower as pp

from ...adapters.pandapower.mva_ratings import NO_RATING
from ...core.arrays import Bools, Floats, Ints
from ...core.network.three_phase import current_ka
from . import columns as col
from .case import Case
from .costs import add_costs
from .units import add_units

BRANCH_TABLES = ("line", "trafo", "impedance")
_ASSUMED_KV = 100.0  # for a baseKV of 0; the per-unit model does not depend on it
_RATING_OFFSET_MVA = 1e-8  # sets a true rating of 99999 MVA apart from NO_RATING, which is that same number
_NANOFARAD_PER_FARAD = 1e9


def build_network(case: Case, first_label: int = 0) -> Any:
    """Return the pandapower net of a case. The bus with the number n gets the label n - 1 + `first_label`."""
    net = pp.create_empty_network(sn_mva=case.base_mva)
    base_kv = case.bus[:, col.BASE_KV]
    bus_kv = np.where(base_kv > 0, base_kv, _ASSUMED_KV)
    _add_buses(net, case, bus_kv, labels=case.bus_numbers - 1 + first_label)
    _add_branches(net, case, bus_kv)
    generator_labels = add_units(net, case)
    add_costs(net, case, generator_labels)
    return net


def _add_buses(net: Any, case: Case, bus_kv: Floats, labels: Any) -> None:
    """Add the buses, in the order of the bus matrix, and their shunts."""
    bus = case.bus
    pp.create_buses(
        net,
        len(bus),
        bus_kv,
        index=labels,
        type="b",
        zone=bus[:, col.ZONE],
        in_service=case.bus_in_service,
        max_vm_pu=bus[:, col.VMAX],
        min_vm_pu=bus[:, col.VMIN],
    )
    net.bus = net.bus.assign(name=case.names("bus"), area=bus[:, col.BUS_AREA], file_number=case.bus_numbers)
    kv_is_assumed = bus[:, col.BASE_KV] == 0
    if kv_is_assumed.any():
        net.bus["kv_assumed"] = kv_is_assumed.astype(float)
    has_shunt = bus[:, [col.GS, col.BS]].any(axis=1)
    if has_shunt.any():
        # pandapower counts the Mvar that a shunt draws, and MATPOWER those that it injects.
        pp.create_shunts(net, net.bus.index[has_shunt], p_mw=bus[has_shunt, col.GS], q_mvar=-bus[has_shunt, col.BS])


def _add_branches(net: Any, case: Case, bus_kv: Floats) -> None:
    """Put each row of the branch matrix into one of the three tables, with the columns that all three share."""
    base_kv = case.bus[:, col.BASE_KV]
    is_transformer = (case.tap_ratio != 1) | (case.branch[:, col.SHIFT] != 0)
    has_one_voltage = base_kv[case.from_bus] == base_kv[case.to_bus]
    for table, belongs_in_table, add_rows in (
        ("line", ~is_transformer & has_one_voltage, _add_lines),
        ("trafo", is_transformer, _add_transformers),
        ("impedance", ~is_transformer & ~has_one_voltage, _add_impedances),
    ):
        rows = np.flatnonzero(belongs_in_table)
        if not len(rows):
            continue
        add_rows(net, case, rows, bus_kv)
        net[table] = net[table].assign(
            name=case.names("branch")[rows],
            in_service=case.branch_in_service[rows],
            max_loading_percent=100.0,
            rated_in_mva=1.0,
            rate_b_mva=case.branch[rows, col.RATE_B],
            rate_c_mva=case.branch[rows, col.RATE_C],
            file_row=rows + 1,
        )


def _has_rating(branch: Floats) -> Bools:
    return (branch[:, col.RATE_A] > 0) & (branch[:, col.RATE_A] < np.inf)


def _rating_mva(branch: Floats) -> Floats:
    """Return RATE_A of these rows of the branch matrix, with pandapower's placeholder where there is no rating."""
    rate_a = branch[:, col.RATE_A]
    true_rating = np.where(rate_a == NO_RATING, rate_a + _RATING_OFFSET_MVA, rate_a)
    return np.where(_has_rating(branch), true_rating, NO_RATING)


def _add_lines(net: Any, case: Case, rows: Ints, bus_kv: Floats) -> None:
    """Add lines of 1 km. With Z = kV² / baseMVA, they have R = r Z, X = x Z and C = b / (Z 2 pi f)."""
    branch = case.branch[rows]
    kv = bus_kv[case.from_bus[rows]]
    base_ohm = kv**2 / case.base_mva
    pp.create_lines_from_parameters(
        net,
        net.bus.index[case.from_bus[rows]],
        net.bus.index[case.to_bus[rows]],
        length_km=1.0,
        type="ol",
        r_ohm_per_km=branch[:, col.BR_R] * base_ohm,
        x_ohm_per_km=branch[:, col.BR_X] * base_ohm,
        c_nf_per_km=branch[:, col.BR_B] / base_ohm / (2 * np.pi * net.f_hz) * _NANOFARAD_PER_FARAD,
        max_i_ka=np.where(_has_rating(branch), current_ka(kv, _rating_mva(branch)), NO_RATING),
    )


def _add_transformers(net: Any, case: Case, rows: Ints, bus_kv: Floats) -> None:
    """Add transformers, with their impedance in percent on their own rating and their ratio as one tap step.

    The file's ratio and shift sit at the from end. For a step-up transformer that is pandapower's low-voltage side, so
    its tap goes there, and its shift changes sign.
    """
    branch = case.branch[rows]
    from_bus = case.from_bus[rows]
    to_bus = case.to_bus[rows]
    ratio = case.tap_ratio[rows]
    steps_up = case.bus[from_bus, col.BASE_KV] < case.bus[to_bus, col.BASE_KV]
    hv_bus = np.where(steps_up, to_bus, from_bus)
    lv_bus = np.where(steps_up, from_bus, to_bus)
    rating_mva = _rating_mva(branch)
    percent_per_pu = 100 * rating_mva / case.base_mva
    r_pu = branch[:, col.BR_R]
    x_pu = branch[:, col.BR_X]
    pp.create_transformers_from_parameters(
        net,
        net.bus.index[hv_bus],
        net.bus.index[lv_bus],
        sn_mva=rating_mva,
        vn_hv_kv=bus_kv[hv_bus],
        vn_lv_kv=bus_kv[lv_bus],
        vkr_percent=r_pu * percent_per_pu,
        vk_percent=np.copysign(np.hypot(r_pu, x_pu), x_pu) * percent_per_pu,  # its sign carries that of x
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=np.where(steps_up, -1, 1) * branch[:, col.SHIFT] + 0.0,  # adding 0.0 turns -0.0 into 0.0
        tap_side=np.where(steps_up, "lv", "hv").astype(object),
        tap_neutral=0,
        tap_pos=np.sign(ratio - 1),
        tap_step_percent=100 * np.abs(ratio - 1),
        tap_changer_type="Ratio",
    )
    _add_transformer_charging(net, case, rows)


def _add_transformer_charging(net: Any, case: Case, transformer_rows: Ints) -> None:
    """Stand in for each transformer's charging b with a shunt at each end: b / (2 ratio²) and b / 2.

    pandapower's transformer cannot be capacitive, and its T model would change the reactance.
    """
    has_charging = case.branch[transformer_rows, col.BR_B] != 0
    if not has_charging.any():
        return
    rows = transformer_rows[has_charging]
    names = [f"charging of trafo:{label}" for label in net.trafo.index[has_charging]]
    to_end_mvar = -case.branch[rows, col.BR_B] * case.base_mva / 2
    from_end_mvar = to_end_mvar / case.tap_ratio[rows] ** 2
    for buses, mvar in ((case.from_bus[rows], from_end_mvar), (case.to_bus[rows], to_end_mvar)):
        pp.create_shunts(
            net, net.bus.index[buses], q_mvar=mvar, name=names, in_service=case.branch_in_service[rows], stand_in=1.0
        )


def _add_impedances(net: Any, case: Case, rows: Ints, bus_kv: Floats) -> None:
    """Add symmetric impedances, in per unit of their own rating. They do not depend on `bus_kv`."""
    branch = case.branch[rows]
    rating_mva = _rating_mva(branch)
    base_ratio = rating_mva / case.base_mva
    r_pu = branch[:, col.BR_R] * base_ratio
    x_pu = branch[:, col.BR_X] * base_ratio
    b_pu = branch[:, col.BR_B] / base_ratio
    pp.create_impedances(
        net,
        net.bus.index[case.from_bus[rows]],
        net.bus.index[case.to_bus[rows]],
        sn_mva=rating_mva,
        rft_pu=r_pu,
        rtf_pu=r_pu,
        xft_pu=x_pu,
        xtf_pu=x_pu,
        bf_pu=b_pu / 2,
        bt_pu=b_pu / 2,
    )
