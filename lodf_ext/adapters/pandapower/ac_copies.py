"""The edits that an AC study makes to its copy of a net before runpp solves it, beside the outage itself.

`PandapowerFlow` calls these. `host` reads the user's net, and `net` is the copy that is edited.
"""

from typing import Any

import numpy as np
import pandapower

from ...core.ac.takeover import Takeover
from ...core.arrays import Floats, ints
from ..host import Host
from .columns import numbers
from .editing import close_elements, set_cells
from .set_points import SET_POINT_TABLES, write_power
from .units import sign_of

# The tables whose reactive limits `q_limits` can set.
LIMITED_TABLES = ("gen", "sgen", "ext_grid")


def apply_closures(host: Host, net: Any) -> None:
    """Close what the host has read as closed, and append its new lines to `net.line`, as pure reactances."""
    close_elements(net, host.reading.closed)
    if host.reading.new_lines:
        net["line"] = net.line.copy()
    for line in host.reading.new_lines:
        pandapower.create_line_from_parameters(
            net,
            host.buses[line.from_bus],
            host.buses[line.to_bus],
            length_km=1.0,
            r_ohm_per_km=0.0,
            x_ohm_per_km=line.x_ohm,
            c_nf_per_km=0.0,
            max_i_ka=np.nan,
        )


def write_reactive_limits(host: Host, net: Any, q_limits: Floats) -> None:
    """Write `q_limits`, which is units x (lowest, highest) Mvar with NaN where a unit keeps its own limit.

    A unit that is given a limit no longer follows a capability curve.
    """
    for table in LIMITED_TABLES:
        limits = q_limits[host.tables[table].units[:, 0]]
        for column, mvar in zip(("min_q_mvar", "max_q_mvar"), limits.T, strict=True):
            is_given = ~np.isnan(mvar)
            if is_given.any():
                set_cells(net, table, column, is_given, np.where(np.isinf(mvar), np.nan, mvar)[is_given])
                if "reactive_capability_curve" in net[table]:
                    set_cells(net, table, "reactive_capability_curve", is_given, False)


def apply_takeover(host: Host, net: Any, takeover: Takeover) -> None:
    """Add each unit's share of the lost power to its set point, and make the new slacks."""
    if takeover.added_mw is not None:
        scheduled_mw = np.zeros(len(takeover.added_mw))
        for table in SET_POINT_TABLES:
            mw = numbers(net, table, "p_mw") * numbers(net, table, "scaling")
            scheduled_mw[host.tables[table].units[:, 0]] = sign_of(table) * mw
        write_power(host, net, np.flatnonzero(takeover.added_mw), scheduled_mw + takeover.added_mw)
    if takeover.new_slacks:
        set_cells(net, "gen", "slack", np.isin(host.tables["gen"].units[:, 0], ints(takeover.new_slacks)), True)
