"""The MW that pandapower's branches and switches may carry in the DC studies.

A limit is a rating in MW times an allowed share of it. The ratings come from `rating_formulas.py`, and the shares from
`max_loading_percent` and, after an outage, `max_loading_percent_nminus1`. `PandapowerHost` calls `fill_ratings`, and
the optimiser of `secure_dispatch` calls `opf_ratings`.
"""

import numpy as np

from ...core.arrays import Bools, Floats, Ints, ints
from ..host import Host
from ..parts import Ratings
from .branches import BRANCH_TYPES, SWITCH_KINDS, WINDING_TYPES
from .columns import Columns, flags, numbers, static_columns
from .rating_formulas import (
    line_rating_mva,
    nominal_rating_mva,
    switch_rating_mva,
    trafo_rating_mva,
    winding_rating_mva,
)


def fill_ratings(host: Host, column: Columns, bus_kv: Floats, ratings: Ratings) -> None:
    """Write into `ratings` (branches x snapshots) the MW at which rundcpp reports 100% loading, and the allowed shares.

    `bus_kv` is buses x snapshots: the kV with which rundcpp turns a flow into a current.
    """
    for name, branch_type in BRANCH_TYPES.items():
        if name == "impedance":  # pandapower gives it no rating
            continue
        branches, is_rated = _rated_branches(host, name)
        if not is_rated.any():
            continue
        rating_mw = _rating_at_voltage(host, column, name, branches, bus_kv)
        normal_percent = max_loading_percent(column, branch_type.table)
        emergency_percent = column(branch_type.table, "max_loading_percent_nminus1", np.nan)
        emergency_percent = np.where(np.isnan(emergency_percent), normal_percent, emergency_percent)

        rated_branches = branches[is_rated]
        ratings.mw[rated_branches] = rating_mw[is_rated]
        ratings.normal[rated_branches] = normal_percent[is_rated] / 100
        ratings.emergency[rated_branches] = emergency_percent[is_rated] / 100


def max_loading_percent(column: Columns, table: str) -> Floats:
    """Return the loading that each row of the table may have in the intact grid; 100% where none is set."""
    return np.nan_to_num(column(table, "max_loading_percent", 100.0), nan=100.0, posinf=np.inf)


def _rated_branches(host: Host, branch_type: str) -> tuple[Ints, Bools]:
    """For each row of the type's table, return the branch under which its rating is held, and whether it has one."""
    table = host.tables[branch_type]
    branches = table.branches[:, 0]
    if branch_type != "switch":
        return branches, table.metered
    # A bus-bus switch is a branch, with an impedance or ideal. A switch without a branch (-1) reads the appended False.
    is_rated = table.metered | np.append(host.grid.ideal, False)[branches]
    # A rated switch on a line or transformer has a placeholder branch, so that both keep their own rating.
    switchgear = host.switchgear
    branches = branches.copy()
    branches[switchgear.rows] = switchgear.rating_branch
    is_rated[switchgear.rows] = True
    return branches, is_rated


def _rating_at_voltage(host: Host, column: Columns, branch_type: str, branches: Ints, bus_kv: Floats) -> Floats:
    """Return the MW rating of each row of the type's table, as rows x snapshots, at the voltages `bus_kv`.

    For a given power the current is higher at the end with the lower voltage, so that end counts.
    """
    grid = host.grid
    from_kv = bus_kv[grid.from_bus[branches]]
    to_kv = bus_kv[grid.to_bus[branches]]
    if branch_type == "line":
        return line_rating_mva(column, np.minimum(from_kv, to_kv))
    if branch_type == "trafo":
        return trafo_rating_mva(column, (from_kv, to_kv))
    if branch_type in WINDING_TYPES:  # the other end is the star point
        return winding_rating_mva(column, branch_type, from_kv if branch_type == "trafo3w_hv" else to_kv)

    # pandapower gives a line's switch the higher current of the line's two ends, and a transformer's that of its side.
    line_switches = np.flatnonzero(host.net.switch["et"].to_numpy() == SWITCH_KINDS["line"])
    lines = host.tables["switch"].branches[line_switches, 0]
    from_kv[line_switches] = bus_kv[grid.from_bus[lines]]
    to_kv[line_switches] = bus_kv[grid.to_bus[lines]]
    return switch_rating_mva(column, np.minimum(from_kv, to_kv))


def opf_ratings(host: Host) -> Ratings:
    """Return the ratings for a secure dispatch, as branches x 1, with an infinite rating for none.

    They are the host's, but the dispatch also keeps to rundcopp's limits in the intact grid. rundcopp rates lines and
    transformers at nominal voltage, which can be tighter, and holds an impedance to its `sn_mva`.
    """
    net = host.net
    ratings = host.ratings(ints([0]))
    column = static_columns(net)
    for branch_type in (*WINDING_TYPES, "line", "trafo"):
        branches = host.tables[branch_type].branches[:, 0]
        nominal_mva = nominal_rating_mva(host, column, branch_type)
        with np.errstate(all="ignore"):
            ratings.normal[branches] *= np.fmin(nominal_mva / ratings.mw[branches], 1.0)

    # An impedance that its file rates in MVA has its limits already. The others get none after an outage.
    is_unrated = ~flags(net, "impedance", "rated_in_mva")
    impedances = host.tables["impedance"].branches[is_unrated, 0]
    ratings.mw[impedances] = numbers(net, "impedance", "sn_mva")[is_unrated, None]
    ratings.emergency[impedances] = np.inf
    return ratings._replace(mw=np.where(ratings.mw > 0, ratings.mw, np.inf))
