"""Converting pypowsybl's three-winding transformers into pandapower's, for `raw.py`.

pypowsybl has the star equivalent: each winding has an impedance z to the star point, in per unit of `BASE_MVA`, and a
ratio and a phase shift at its bus. pandapower orders the windings by voltage (hv, mv, lv), and takes the short-circuit
voltage of each pair of windings i and j, in percent of the smaller of their ratings S:

    vk = |z_i + z_j| x 100 x min(S_i, S_j) / BASE_MVA

vkr is the same with the real part. A pair goes by its first winding: "hv" is hv-mv, "mv" is mv-lv, and "lv" is lv-hv.
"""

from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from ...adapters.pandapower.branches import SIDES
from ...adapters.pandapower.mva_ratings import NO_RATING
from ...core.arrays import Bools, Floats, Ints
from .tables import BASE_MVA, RawTables, circuits_of

# The rows of the arrays in `_Windings`.
_HV = 0
_MV = 1
_LV = 2
# pypowsybl counts each winding's flow towards the star point. Ours run from hv to the star point, and on to mv and lv.
_FLOW_DIRECTION = np.array([[1], [-1], [-1]])


class _Windings(NamedTuple):
    """The windings of all three-winding transformers. Each array is 3 x transformers, with the rows hv, mv and lv."""

    bus: Ints  # its number, which is its label in the net
    bus_kv: Floats
    connected: Bools
    ratio: Floats  # the off-nominal turns ratio at the bus
    shift_degree: Floats
    rating_mva: Floats  # NO_RATING where there is none
    impedance_pu: Any  # complex, to the star point
    magnetising_pu: Floats  # the susceptance, on the star point's side of the ratio
    flow_pu: Floats  # pypowsybl's DC flow from the bus into the winding


def add_three_winding_transformers(net: Any, tables: RawTables) -> dict[str, Floats]:
    """Add the transformers to the net. Return pypowsybl's MW on their windings, by a type such as "trafo3w_hv"."""
    transformers = tables.three_winding_transformers
    if not len(transformers):
        return {}
    windings = _windings_by_voltage(net, tables)
    in_service = windings.connected.any(axis=0)
    labels = pp.create_transformers3w_from_parameters(
        net,
        **_columns_of_each_side(windings),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_mv_degree=windings.shift_degree[_HV] - windings.shift_degree[_MV],
        shift_lv_degree=windings.shift_degree[_HV] - windings.shift_degree[_LV],
        tap_side="hv",
        tap_neutral=0,
        tap_pos=np.sign(windings.ratio[_HV] - 1).astype(int),
        tap_step_percent=100 * np.abs(windings.ratio[_HV] - 1),
        tap_changer_type="Ratio",
        in_service=in_service,
        name=transformers["name"].str.strip().tolist(),
        max_loading_percent=100.0,
    )
    net.trafo3w = net.trafo3w.assign(circuit=circuits_of(transformers, n_buses=3), rated_in_mva=1.0)
    # A winding that is out, while its transformer is in service, gets an open switch.
    for side, transformer in np.argwhere(~windings.connected & in_service):
        pp.create_switch(net, windings.bus[side, transformer], labels[transformer], "t3", closed=False)
    _add_magnetising_shunts(net, windings)
    flow_mw = windings.flow_pu * BASE_MVA * _FLOW_DIRECTION
    return {f"trafo3w_{side}": mw for side, mw in zip(SIDES, flow_mw, strict=True)}


def _windings_by_voltage(net: Any, tables: RawTables) -> _Windings:
    """Collect the data of pypowsybl's windings 1, 2 and 3, and sort those of each transformer by falling voltage."""
    transformers = tables.three_winding_transformers
    buses = tables.winding_buses()
    bus_kv = np.array([net.bus["vn_kv"].loc[numbers] for numbers in buses])
    order = np.argsort(-bus_kv, axis=0, kind="stable")

    def sort(values_by_winding: Any) -> Any:
        return np.take_along_axis(np.array(values_by_winding), order, axis=0)

    def sorted_columns(name_template: str) -> Any:
        return sort([transformers[name_template.format(winding)].to_numpy() for winding in "123"])

    sides_and_buses = zip(("ONE", "TWO", "THREE"), buses, strict=True)
    rating_mva = sort([tables.rating_mva(transformers, side, numbers) for side, numbers in sides_and_buses])
    return _Windings(
        bus=sort(buses),
        bus_kv=sort(bus_kv),
        connected=sorted_columns("connected{}"),
        ratio=1 / sorted_columns("rho{}"),
        shift_degree=-np.degrees(sorted_columns("alpha{}")),
        rating_mva=np.where(rating_mva > 0, rating_mva, NO_RATING),
        impedance_pu=sorted_columns("r{}_at_current_tap") + 1j * sorted_columns("x{}_at_current_tap"),
        magnetising_pu=sorted_columns("b{}_at_current_tap"),
        flow_pu=sorted_columns("p{}"),
    )


def _columns_of_each_side(windings: _Windings) -> dict[str, Any]:
    """Return the arguments that pandapower takes once for each of hv, mv and lv."""
    # Rolling by -1 pairs each winding with the next one.
    pair_impedance_pu = windings.impedance_pu + np.roll(windings.impedance_pu, -1, axis=0)
    pair_rating_mva = np.minimum(windings.rating_mva, np.roll(windings.rating_mva, -1, axis=0))
    pair_percent = pair_impedance_pu * 100 * pair_rating_mva / BASE_MVA
    columns: dict[str, Any] = {}
    for row, side in enumerate(SIDES):
        columns[f"{side}_buses"] = windings.bus[row]
        columns[f"sn_{side}_mva"] = windings.rating_mva[row]
        columns[f"vk_{side}_percent"] = np.abs(pair_percent[row])
        columns[f"vkr_{side}_percent"] = pair_percent[row].real
        # The ratio of the hv winding becomes the tap. Those of the other two go into their rated voltages.
        columns[f"vn_{side}_kv"] = windings.bus_kv[row] * (1.0 if row == _HV else windings.ratio[row])
    return columns


def _add_magnetising_shunts(net: Any, windings: _Windings) -> None:
    """Stand in for the magnetising susceptance of each connected winding with a shunt at its bus."""
    susceptance_pu = np.where(windings.connected, windings.magnetising_pu / windings.ratio**2, 0.0)
    has_shunt = susceptance_pu != 0
    if has_shunt.any():
        mvar = -susceptance_pu[has_shunt] * BASE_MVA
        pp.create_shunts(net, windings.bus[has_shunt], q_mvar=mvar, name="magnetising of a trafo3w", stand_in=1.0)
