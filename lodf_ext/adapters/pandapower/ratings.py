"""The MW that pandapower's branches and switches may carry."""

import numpy as np

from ...core.arrays import Floats, ints
from ..host import Host
from ..parts import Ratings
from .branches import RESULTS, SIDES
from .columns import Columns, flags, numbers


def fill_ratings(host: Host, column: Columns, voltage: Floats, ratings: Ratings) -> None:
    """The MW at which rundcpp reports 100% loading, for the buses' kV in `voltage`."""
    grid, gear = host.grid, host.switchgear
    for name in RESULTS:
        table = host.tables[name]
        branches, rated = table.branches[:, 0], table.metered
        if name == "switch":
            branches, rated = branches.copy(), rated | np.append(grid.ideal, False)[branches]
            branches[gear.rows], rated[gear.rows] = gear.place, True
        if name == "impedance" or not rated.any():
            continue
        source, _, side = name.partition("_")
        start, end = voltage[grid.from_bus[branches]], voltage[grid.to_bus[branches]]
        if source == "trafo3w":
            mw = column(source, f"sn_{side}_mva") * (start if side == "hv" else end) / column(source, f"vn_{side}_kv")
        elif source == "switch":
            # A line's switch is given the higher current of the line's two ends, a transformer's that of its side.
            on_line = np.flatnonzero(host.net.switch["et"].to_numpy() == "l")
            lines = table.branches[on_line, 0]
            start[on_line], end[on_line] = voltage[grid.from_bus[lines]], voltage[grid.to_bus[lines]]
            mw = np.sqrt(3) * np.minimum(start, end) * column(source, "in_ka", np.nan)
        else:
            if source == "line":
                circuit = np.sqrt(3) * np.minimum(start, end) * column(source, "max_i_ka")
            else:
                lowest = np.minimum(start / column(source, "vn_hv_kv"), end / column(source, "vn_lv_kv"))
                circuit = column(source, "sn_mva") * lowest
            mw = circuit * column(source, "df", 1.0) * column(source, "parallel")
        normal = np.nan_to_num(column(source, "max_loading_percent", 100.0), nan=100.0, posinf=np.inf)
        emergency = column(source, "max_loading_percent_nminus1", np.nan)
        for target, values in zip(
            ratings, (mw, normal / 100, np.where(np.isnan(emergency), normal, emergency) / 100), strict=True
        ):
            target[branches[rated]] = values[rated]


def opf_ratings(host: Host) -> Ratings:
    """Like the host's ratings, but an intact limit is rundcopp's, at nominal voltage, where that is tighter."""
    net, (mw, normal, emergency) = host.net, host.ratings(ints([0]))
    nominal = {f"trafo3w_{side}": numbers(net, "trafo3w", f"sn_{side}_mva") for side in SIDES}
    kv = host.bus_kv[host.grid.from_bus[host.tables["line"].branches[:, 0]]]
    for name, circuit in (
        ("line", np.sqrt(3) * kv * numbers(net, "line", "max_i_ka")),
        ("trafo", numbers(net, "trafo", "sn_mva")),
    ):
        nominal[name] = circuit * numbers(net, name, "df", 1.0) * numbers(net, name, "parallel")
    for name, values in nominal.items():
        branches = host.tables[name].branches[:, 0]
        with np.errstate(all="ignore"):
            normal[branches] *= np.fmin(values[:, None] / mw[branches], 1.0)
    unrated = ~flags(net, "impedance", "rated_in_mva")
    impedances = host.tables["impedance"].branches[unrated, 0]
    mw[impedances], emergency[impedances] = numbers(net, "impedance", "sn_mva")[unrated, None], np.inf
    return Ratings(np.where(mw > 0, mw, np.inf), normal, emergency)
