"""Branches whose file rates them in MVA. The column `rated_in_mva` marks them, and no voltage changes their rating."""

import numpy as np

from ..host import Host
from ..parts import Ratings
from .branches import SIDES
from .columns import Columns, flags

NO_RATING = 99999  # what the MATPOWER converter writes for a rating of 0


def fill_mva_ratings(host: Host, column: Columns, ratings: Ratings) -> None:
    """They come from the host's own columns, at nominal voltage, so that an edit of those still counts."""
    for name in ("line", "trafo", "impedance", *(f"trafo3w_{side}" for side in SIDES)):
        source, _, side = name.partition("_")
        if not (marked := flags(host.net, source, "rated_in_mva")).any():
            continue
        branches = host.tables[name].branches[:, 0]
        if source == "line":
            mw = np.sqrt(3) * host.bus_kv[host.grid.from_bus[branches], None] * column(source, "max_i_ka")
        else:
            mw = column(source, f"sn_{side}_mva" if side else "sn_mva")
        if source in ("line", "trafo"):
            mw = mw * column(source, "df", 1.0) * column(source, "parallel")
        else:
            mw = np.where(mw == NO_RATING, np.inf, mw)
        ratings.mw[branches[marked]] = mw[marked]
        if source == "impedance":  # pandapower itself gives these no limit
            allowed = np.nan_to_num(column(source, "max_loading_percent", 100.0), nan=100.0, posinf=np.inf)
            ratings.normal[branches[marked]] = ratings.emergency[branches[marked]] = allowed[marked] / 100
