"""How runpp measures the loading of a branch, in the terms that the AC kernels use.

`PandapowerFlow` calls this. The kernels compute

    loading = max over the two ends of (weight x magnitude) / rating

The magnitude is the apparent power at that end, or the current. A current I is expressed in MVA too, as
sqrt(3) x U x I with the nominal voltage U of that end's bus. The rating is in MVA at a reference voltage, so for a
current the weight is the reference voltage over U. An end that runpp does not look at has the weight 0.
"""

import numpy as np

from ...core.ac.circuit import LoadingMeasure
from ...core.arrays import Floats, ints
from ..host import NEW_LINE
from ..parts import Ratings
from .branches import BRANCH_TYPES, BUS_BUS_SWITCH, SWITCH_KINDS, WINDING_TYPES
from .columns import Columns, numbers
from .host import PandapowerHost
from .rating_formulas import nominal_rating_mva, switch_rating_mva


def ac_ratings(host: PandapowerHost, snapshot: int) -> Ratings:
    """Return the ratings in one snapshot, as branches x 1: MVA at the reference voltage, and the allowed shares.

    The reference is the nominal voltage of a line's from bus or of a switch's bus, and a transformer's rated voltage.
    An impedance keeps its rating from the DC studies, and every branch its allowed shares.
    """
    snapshots = ints([snapshot])
    ratings = host.ratings(snapshots)
    column = Columns(net=host.net, profiles=host.profiles, snapshots=snapshots)
    for branch_type in ("line", "trafo", *WINDING_TYPES):
        ratings.mw[host.tables[branch_type].branches[:, 0]] = nominal_rating_mva(host, column, branch_type)

    # A bus-bus switch is a branch itself. A rated switch on a line or transformer has a placeholder branch at its bus.
    switchgear = host.switchgear
    branch_of_switch = host.tables["switch"].branches[:, 0].copy()
    branch_of_switch[switchgear.rows] = switchgear.rating_branch
    is_rated = host.net.switch["et"].to_numpy() == BUS_BUS_SWITCH
    is_rated[switchgear.rows] = True
    branches = branch_of_switch[is_rated]
    switch_kv = np.full((len(is_rated), 1), np.nan)
    switch_kv[is_rated, 0] = host.bus_kv[host.grid.from_bus[branches]]
    ratings.mw[branches] = switch_rating_mva(column, switch_kv)[is_rated]
    return ratings


def loading_measure(host: PandapowerHost, *, transformers_by_power: bool) -> LoadingMeasure:
    """Return the weights of each branch's two ends, and whether it is loaded by apparent power or by current.

    `transformers_by_power` is runpp's option trafo_loading="power".
    """
    grid = host.grid
    end_kv = host.bus_kv[np.stack([grid.from_bus, grid.to_bus], axis=1)]  # branches x 2
    # Lines and bus-bus switches are loaded by current, with the from bus's voltage as the reference.
    weight = end_kv[:, :1] / end_kv
    by_power = np.zeros(grid.n_branches, dtype=bool)

    for name in ("trafo", *WINDING_TYPES, "impedance"):
        branch_type = BRANCH_TYPES[name]
        branches = host.tables[name].branches[:, 0]
        is_by_power = name == "impedance" or transformers_by_power
        by_power[branches] = is_by_power
        for side, end in enumerate(branch_type.ends):
            if end is None:  # a star point
                weight[branches, side] = 0.0
            elif is_by_power:
                weight[branches, side] = 1.0
            else:
                weight[branches, side] = numbers(host.net, branch_type.table, f"vn_{end}_kv") / end_kv[branches, side]

    if NEW_LINE in host.tables:  # its rating is one of power
        weight[host.tables[NEW_LINE].branches] = 1.0
        by_power[host.tables[NEW_LINE].branches] = True
    weight[host.switchgear.rating_branch] = _rated_switch_weights(host, end_kv)
    return LoadingMeasure(end_weight=weight, by_apparent_power=by_power)


def _rated_switch_weights(host: PandapowerHost, end_kv: Floats) -> Floats:
    """Return rated switches x 2: the weights on the currents at the two ends of the branch that each sits on.

    runpp gives a line's switch the higher current of the line's two ends, and a transformer's that of its own side.
    An open switch carries nothing.
    """
    grid = host.grid
    switchgear = host.switchgear
    end_buses = np.stack([grid.from_bus[switchgear.branch], grid.to_bus[switchgear.branch]], axis=1)
    is_own_side = end_buses == grid.from_bus[switchgear.rating_branch, None]
    is_on_line = host.net.switch["et"].to_numpy()[switchgear.rows, None] == SWITCH_KINDS["line"]
    is_closed = host.tables["switch"].in_service[switchgear.rows, None]
    end_counts = (is_own_side | is_on_line) & is_closed
    return end_counts * end_kv[switchgear.rating_branch] / end_kv[switchgear.branch]
