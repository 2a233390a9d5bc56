"""The flows that phase shifts and closures cause."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...adapters.host import LEVELS, NEW_LINE, Candidate, Host
from ...adapters.parts import list_names
from ...aliases import (
    Closures,
    Elements,
    MonitoredBranches,
    Network,
)
from ...calls import public_call
from ...core.arrays import Floats, Ints, floats, ints
from ...core.network.grid import BaseCase
from ...core.network.monitors import Monitors
from ...core.network.solver import FlowEquations
from ...core.outages import matrices
from ...errors import InputError
from ...inputs import labels
from ...inputs.closures import read_closures, with_closures
from ...inputs.contingencies import going_out
from ...inputs.model import PreparedNetwork, one_topology
from .frames import labelled_frame, read_rows
from .joint import SOLVED_ELSEWHERE, joint_lodf, only_branches, whole_response


def _across(prepared: PreparedNetwork, ends: FlowEquations, own: Ints, monitors: Monitors) -> Floats:
    """The flows when each `ends.weight` is forced through a branch from start to end, and returns through the grid."""
    row = prepared.system.row_of_bus
    values = matrices.transfer_across(
        prepared.system, FlowEquations(row[ends.to_row], row[ends.from_row], ends.susceptance), monitors
    )
    known = np.flatnonzero(own >= 0)
    cells = sparse.coo_array(monitors.matrix().tocsc()[:, own[known]])
    values[known[cells.col], cells.row] += cells.data * ends.susceptance[known[cells.col]]
    if monitors.buses is not None:  # to a coupler, what is not closed yet is an injection at each end
        entering = (monitors.buses[:, ends.to_row] - monitors.buses[:, ends.from_row]).toarray().T
        values[:, monitors.interface_rows] += (
            entering * (ends.susceptance * ~np.append(prepared.system.branch_is_live, False)[own])[:, None]
        )
    return values


@public_call
def psdf(
    net: Network,
    monitored: MonitoredBranches = None,
    shifters: Elements | None = None,
    *,
    outages: Elements | None = None,
) -> pd.DataFrame:
    """Branch x shifter: MW per degree added to the shifter's `shift_degree` or `phase_shift`.

    PSDF(m, s) = b(s) (PTDF(m, s) - [m = s]) pi / 180

    Parameters
    ----------
    shifters
        The columns; every two-winding transformer by default.
    outages
        Branches, switches and splits that are out together.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per shifter.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> lx.psdf(pandapower.networks.case14(), monitored="trafo:0")["trafo", 0].round(2).tolist()
    [-2.97]
    """
    prepared = one_topology(net)
    host, grid = prepared.host, prepared.host.grid
    monitored_rows = read_rows(host, monitored)
    if shifters is None:
        shifters = {name: table.labels for name, table in host.tables.items() if name == host.transformer_type}
    columns = labels.branches(host, shifters)
    ends = FlowEquations(
        grid.from_bus[columns], grid.to_bus[columns], -np.radians(prepared.system.flow_equations.susceptance[columns])
    )
    values = _across(prepared, ends, columns, monitored_rows.monitors)
    members = going_out(host, outages)
    if members and only_branches(host, members):
        branches, shifted = joint_lodf(prepared, members, monitored_rows.monitors)
        matrices.add_product(values, _across(prepared, ends, columns, Monitors.of(branches, grid.n_branches)), shifted)
        values[np.isin(columns, branches)] = values[:, np.isin(monitored_rows.monitors.branch, branches)] = 0.0
    elif members:
        response = whole_response(prepared, members, SOLVED_ELSEWHERE)
        if response.outage.units:
            raise InputError("A unit is no branch, and its loss changes no factor. Leave it out of outages.")
        moved = _across(prepared, ends, columns, Monitors.of(np.arange(grid.n_branches), grid.n_branches)).T
        flows = np.hstack([moved, np.zeros((grid.n_branches, 1))])  # the last is what moves without any shift
        after = monitored_rows.monitors.flows_from_branches(
            response.after(BaseCase(flows, np.zeros((len(grid.unit_bus), flows.shape[1])))).flows
        )
        values = floats((after[:, :-1] - after[:, -1:]).T)
    return labelled_frame(values, monitored_rows, labels.labels_of(host, columns))


@public_call
def lcdf(net: Network, closures: Closures, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x closure: MW change on the branch per MW that flows on the closed one, each closed alone.

    LCDF(m, c) = [m = c] - PTDF(m, c)

    Parameters
    ----------
    closures
        Branches that are out of service, open switches, or NewLine candidates.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per closure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.lcdf(grid, lx.NewLine("A", "C", x=1.0))["new_line", "A-C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = one_topology(net)
    host, system = prepared.host, prepared.system
    monitored_rows, names, rows = read_rows(host, monitored), [], []
    for item in read_closures(host, closures):
        if isinstance(item, Candidate):
            if system.islands.island[item.start] != system.islands.island[item.end]:
                with_closures(host, [item])  # raises, with the reason
            names.append((NEW_LINE, item.name))
            rows.append((item.start, item.end, -1))
        else:
            branch = _closed_branch(host, item)
            names.append((item.type, host.tables[item.type].labels[item.row]))
            rows.append((host.grid.from_bus[branch], host.grid.to_bus[branch], branch))
    start, end, own = ints(rows).reshape(-1, 3).T
    values = _across(
        prepared, FlowEquations(start, end, floats(system.islands.energised[start])), own, monitored_rows.monitors
    )
    values[(own[:, None] == monitored_rows.rated) & np.append(host.grid.ideal, False)[own, None]] = 1.0
    return labelled_frame(values, monitored_rows, pd.MultiIndex.from_tuples(names, names=LEVELS))


def _closed_branch(host: Host, item: Any) -> int:
    branches = np.flatnonzero(with_closures(host, [item]).grid.closed & ~host.grid.closed)
    if len(branches) != 1:
        raise InputError(
            f"Closing {host.name(item)} closes {list_names(host.branch_names(branches))} at once, so no one flow "
            "describes it. Use flows(closures=...)."
        )
    return int(branches[0])
