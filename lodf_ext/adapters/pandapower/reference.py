"""pandapower's own DC power flow, on a copy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower

from ...calls import silenced
from ...core.arrays import Floats
from ...core.network.grid import Outage
from ..host import Host
from ..parts import Element, Member, SplitRows
from .branches import RESULTS
from .columns import Profiles
from .editing import copy_without, has_slack


def run_dc(net: Any, **options: Any) -> None:
    net.res_switch = net.res_switch.iloc[:0]  # rundcpp would keep the last flow of a switch that is now open
    with silenced():
        pandapower.rundcpp(net, **{"numba": False} | options)


def result_flows(host: Host, net: Any) -> Floats:
    """Per branch: the flow in `net`'s result tables; NaN where they have none."""
    flows = np.full(host.grid.n_branches, np.nan)
    for name, (results, column, sign) in RESULTS.items():
        table = host.tables[name]
        if table.metered.any() and column in net.get(results, ()):
            mw = net[results][column].reindex(table.labels[table.metered]).to_numpy(dtype=float)
            flows[table.branches[table.metered, 0]] = sign * mw
    return flows


def solve_without(
    host: Host, net: Any, out: Sequence[Member], profiles: Profiles, time: int, *, single_circuit: bool
) -> Floats:
    """`net` is the host's, or a copy with other set points."""
    net = copy_without(net, out, profiles, time, single_circuit=single_circuit)
    if not has_slack(net):
        return np.zeros(len(host.metered))  # rundcpp refuses a net that is dead throughout
    run_dc(net)
    flows = result_flows(host, net)
    # A branch at a dead bus has NaN in some tables and 0 in others.
    grid = host.grid.after(Outage(splits=tuple(host.bus_split(item) for item in out if isinstance(item, SplitRows))))
    dead = np.zeros(grid.n_buses, dtype=bool)
    dead[grid.real_bus] = net.res_bus["va_degree"].isna()
    idle = dead[grid.from_bus] | dead[grid.to_bus] | ~grid.closed
    opened = [item.row for item in out if isinstance(item, Element) and item.type == "switch"]
    idle[host.tables["switch"].branches[opened, 0]] = True
    return np.where(np.isnan(flows) & idle, 0.0, flows)[host.metered]
