"""pypowsybl's three legs, each with a ratio and a shift at its bus, as pandapower's three-winding transformers."""

from typing import Any

import numpy as np
import pandapower as pp

from ...adapters.pandapower.branches import SIDES
from ...adapters.pandapower.mva_ratings import NO_RATING
from ...core.arrays import Floats
from .tables import BASE_MVA, Tables, circuits_of, numbers_of


def add_three_windings(net: Any, tables: Tables) -> dict[str, Floats]:
    """Returns pypowsybl's MW on each leg."""
    table = tables.three_windings
    if not len(table):
        return {}
    by_leg = [numbers_of(table[f"bus_breaker_bus{leg}_id"]) for leg in "123"]
    levels = np.array([net.bus["vn_kv"].loc[buses] for buses in by_leg])
    order = np.argsort(-levels, axis=0, kind="stable")

    def by_side(values: Any) -> Any:
        return np.take_along_axis(np.array(values), order, axis=0)

    def column(name: str) -> Any:
        return by_side([table[name.format(leg)].to_numpy() for leg in "123"])

    buses, kv, on = by_side(by_leg), by_side(levels), column("connected{}")
    ratio, shift = 1 / column("rho{}"), -np.degrees(column("alpha{}"))
    mva = by_side([tables.rating(table, side, at) for side, at in zip(("ONE", "TWO", "THREE"), by_leg, strict=True)])
    mva = np.where(mva > 0, mva, NO_RATING)
    legs = column("r{}_at_current_tap") + 1j * column("x{}_at_current_tap")
    # Each side names the pair of itself and the next one, in percent of the smaller of their ratings.
    pairs = (legs + np.roll(legs, -1, axis=0)) * 100 * np.minimum(mva, np.roll(mva, -1, axis=0)) / BASE_MVA
    columns: dict[str, Any] = {}
    for place, side in enumerate(SIDES):
        columns |= {f"{side}_buses": buses[place], f"sn_{side}_mva": mva[place]}
        columns |= {f"vk_{side}_percent": np.abs(pairs[place]), f"vkr_{side}_percent": pairs[place].real}
        columns[f"vn_{side}_kv"] = kv[place] * (ratio[place] if place else 1.0)  # the high side's is a tap
    labels = pp.create_transformers3w_from_parameters(
        net, **columns, pfe_kw=0.0, i0_percent=0.0, shift_mv_degree=shift[0] - shift[1],
        shift_lv_degree=shift[0] - shift[2], tap_side="hv", tap_neutral=0, tap_pos=np.sign(ratio[0] - 1).astype(int),
        tap_step_percent=100 * np.abs(ratio[0] - 1), tap_changer_type="Ratio", in_service=on.any(axis=0),
        name=table["name"].str.strip().tolist(), max_loading_percent=100.0,
    )  # fmt: skip
    net.trafo3w = net.trafo3w.assign(circuit=circuits_of(table, 3), rated_in_mva=1.0)
    for side, row in np.argwhere(~on & on.any(axis=0)):
        pp.create_switch(net, buses[side, row], labels[row], "t3", closed=False)
    magnetising = column("b{}_at_current_tap") / ratio**2 * on
    if (drawing := magnetising != 0).any():
        mvar = -magnetising[drawing] * BASE_MVA
        pp.create_shunts(net, buses[drawing], q_mvar=mvar, name="magnetising of a trafo3w", stand_in=1.0)
    flows = column("p{}") * BASE_MVA * np.array([[1], [-1], [-1]])
    return {f"trafo3w_{side}": mw for side, mw in zip(SIDES, flows, strict=True)}
