"""Branches whose file rates them in MVA. The column `rated_in_mva` marks them, and no voltage changes their rating."""

from typing import Any

import numpy as np

from ...core.arrays import Bools
from ..host import Host
from ..parts import Ratings
from .branches import SIDES
from .columns import Columns, flags, numbers

NO_RATING = 99999  # what the MATPOWER converter writes for a rating of 0
_NO_RATING_IN_KVA = NO_RATING / 1000  # the same in the transformers of pandapower's own cases, once taken for kVA


def is_placeholder(net: Any, table: str, column: str) -> Bools:
    """Per row: does the rating stand for "no limit"? In a file that we have read, 99.999 MVA is a true rating."""
    values = numbers(net, table, column)
    in_kva = np.isclose(values, _NO_RATING_IN_KVA, rtol=1e-7) & ~flags(net, table, "rated_in_mva")
    return np.asarray((values == NO_RATING) | in_kva)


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
