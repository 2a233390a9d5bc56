"""Runs pandapower's own DC power flow, rundcpp, and reads the branch flows from its result tables.

`validate` compares the package's flows with those of `solve_outage`, which shares none of the core's numerics.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower

from ...calls import silenced
from ...core.arrays import Bools, Floats
from ...core.network.grid import Outage
from ..host import Host
from ..parts import Element, Member, SplitRows
from .branches import BRANCH_TYPES
from .columns import Profiles
from .editing import copy_with_outage, has_slack


def run_dc(net: Any, **options: Any) -> None:
    """Run rundcpp on the net itself, without its warnings, and without Numba unless `options` ask for it."""
    net.res_switch = net.res_switch.iloc[:0]  # rundcpp would keep the last flow of a switch that has been opened
    with silenced():
        pandapower.rundcpp(net, **({"numba": False} | options))


def result_flows(host: Host, net: Any) -> Floats:
    """Return the MW that `net`'s result tables give each branch, from its from end to its to end; NaN for none."""
    flows_mw = np.full(host.grid.n_branches, np.nan)
    for name, branch_type in BRANCH_TYPES.items():
        table = host.tables[name]
        # pandapower reports the power that enters at an end, and nothing at a star point.
        is_read_at_from_end = branch_type.from_end is not None
        column = f"p_{branch_type.from_end or branch_type.to_end}_mw"
        if table.metered.any() and column in net.get(branch_type.result_table, ()):
            results = net[branch_type.result_table][column]
            entering_mw = results.reindex(table.labels[table.metered]).to_numpy(dtype=float)
            flows_mw[table.branches[table.metered, 0]] = entering_mw if is_read_at_from_end else -entering_mw
    return flows_mw


def solve_outage(
    host: Host, net: Any, outage: Sequence[Member], profiles: Profiles, snapshot: int, *, single_circuit: bool
) -> Floats:
    """Return rundcpp's MW on each of the host's metered branches, with the elements `outage` taken out.

    `net` is the host's net, or a copy with other set points, and is not changed. `snapshot` is a position in the
    profiles. With `single_circuit`, a branch of several parallel circuits loses only one.
    """
    net = copy_with_outage(net, outage, profiles, snapshot, single_circuit=single_circuit)
    if not has_slack(net):
        return np.zeros(len(host.metered))  # rundcpp refuses a net that is dead throughout
    run_dc(net)
    flows_mw = result_flows(host, net)
    # A branch that cannot carry power has NaN in some result tables and 0 in others. Any other NaN is kept.
    flows_mw = np.where(np.isnan(flows_mw) & _cannot_carry_power(host, net, outage), 0.0, flows_mw)
    return flows_mw[host.metered]


def _cannot_carry_power(host: Host, solved_net: Any, outage: Sequence[Member]) -> Bools:
    """Return for each branch whether it was open already, is opened by a switch of the outage, or is at a dead bus."""
    splits = tuple(host.bus_split(member) for member in outage if isinstance(member, SplitRows))
    grid = host.grid.after(Outage(splits=splits))  # it has the new bus of each split, as the solved net does
    is_dead_bus = np.zeros(grid.n_buses, dtype=bool)
    is_dead_bus[grid.real_bus] = solved_net.res_bus["va_degree"].isna().to_numpy()[: grid.real_bus.sum()]
    is_idle = is_dead_bus[grid.from_bus] | is_dead_bus[grid.to_bus] | ~grid.closed
    opened_switches = [member.row for member in outage if isinstance(member, Element) and member.type == "switch"]
    is_idle[host.tables["switch"].branches[opened_switches, 0]] = True
    return is_idle
