"""The ratings of branches that a network file rates in MVA, not by current.

`read_network` marks such branches in the column `rated_in_mva`, and no voltage changes their rating. `PandapowerHost`
calls `fill_mva_ratings` after `ratings.fill_ratings`, to overwrite what that has computed for them.
"""

from typing import Any

import numpy as np

from ...core.arrays import Bools
from ..host import Host
from ..parts import Ratings
from .branches import BRANCH_TYPES, WINDING_TYPES
from .columns import Columns, flags, numbers
from .rating_formulas import nominal_rating_mva
from .ratings import max_loading_percent

# What the MATPOWER converter writes for a rating of 0, which means "no limit".
NO_RATING = 99999
# The same in the transformers of pandapower's own cases, where it was once taken for kVA.
_NO_RATING_IN_KVA = NO_RATING / 1000
_NO_RATING_RELATIVE_TOLERANCE = 1e-7


def is_placeholder(net: Any, table: str, column: str) -> Bools:
    """Return for each row whether the rating in this column stands for "no limit".

    In a file that `read_network` has read, 99.999 MVA is a true rating.
    """
    values = numbers(net, table, column)
    is_kva_placeholder = np.isclose(values, _NO_RATING_IN_KVA, rtol=_NO_RATING_RELATIVE_TOLERANCE)
    is_kva_placeholder &= ~flags(net, table, "rated_in_mva")
    return np.asarray((values == NO_RATING) | is_kva_placeholder)


def fill_mva_ratings(host: Host, column: Columns, ratings: Ratings) -> None:
    """Write the ratings of the branches marked `rated_in_mva` into `ratings`, which is branches x snapshots.

    They are computed from pandapower's own columns at nominal voltage, so that an edit of those columns still counts.
    """
    for branch_type in ("line", "trafo", "impedance", *WINDING_TYPES):
        table = BRANCH_TYPES[branch_type].table
        is_marked = flags(host.net, table, "rated_in_mva")
        if not is_marked.any():
            continue
        branches = host.tables[branch_type].branches[is_marked, 0]
        rating_mva = nominal_rating_mva(host, column, branch_type)[is_marked]
        # A line or trafo keeps its placeholder, so that it has the loading that pandapower reports.
        if table not in ("line", "trafo"):
            rating_mva = np.where(rating_mva == NO_RATING, np.inf, rating_mva)
        ratings.mw[branches] = rating_mva
        if table == "impedance":  # pandapower gives these no limit, so `fill_ratings` has passed them over
            allowed_share = max_loading_percent(column, table)[is_marked] / 100
            ratings.normal[branches] = allowed_share
            ratings.emergency[branches] = allowed_share
