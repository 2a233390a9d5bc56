"""Flows after an outage."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.parts import Member, list_names
from ..aliases import (
    Balance,
    BaseFlows,
    Closures,
    Elements,
    MonitoredBranches,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call, warn
from ..core.arrays import Floats, Ints, ints
from ..core.machine.resources import allocate
from ..core.network.factorization import SingularError
from ..core.network.grid import Outage
from ..core.network.monitors import monitors_of
from ..core.outages.response import OutageResponse, PostOutageState
from ..core.outages.sharing import BALANCED_MW
from ..inputs.contingencies import going_out, outage_of
from ..inputs.model import prepared_network, singular
from ..inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops
from ..inputs.operation import OperatingStates, Topology


def post_outage_states(
    operation: OperatingStates, topology: Topology, outage: Outage
) -> Iterator[tuple[Ints, OutageResponse, PostOutageState]]:
    """The stage's snapshots after the outage, span by span."""
    response = None
    for columns, base in operation.bases(topology):
        response = response or OutageResponse(topology.model.system, outage, base.participation)
        yield columns, response, response.after(base)


def monitored_flows(
    operation: OperatingStates, members: Sequence[Member], monitored_rows: Monitored, *, single_circuit: bool = False
) -> Floats:
    """Rows x snapshots: MW with the members out together."""
    host = operation.host
    outage = outage_of(host, members, single_circuit=single_circuit)
    values, unbalanced = (
        allocate(len(monitored_rows.labels), len(operation), "Select fewer snapshots or branches."),
        0.0,
    )
    undetermined = ints()
    try:
        for topology in operation.topologies:
            for columns, response, after in post_outage_states(operation, topology, outage):
                values[:, columns] = monitored_rows.monitors.flows_in_state(
                    response.system.grid, after.flows, after.power
                )
                if len(loops := monitored_rows.monitors.undetermined):  # the outage may have opened their loop
                    opened = monitors_of(response.grid, monitored_rows.rated[loops], [])
                    values[np.ix_(loops, columns)] = opened.flows_in_state(response.grid, after.flows, after.power)
                    values[np.ix_(undetermined := loops[opened.undetermined], columns)] = np.nan
                unbalanced = max(unbalanced, after.unbalanced.max())
    except SingularError as error:
        raise singular(host, error, f"Without {list_names(map(host.name, members))}: ") from None
    warn_of_coupler_loops(host, monitored_rows, undetermined)
    if unbalanced > BALANCED_MW:
        message = f"The participating units lack room for {unbalanced:,.3f} MW, which falls to the slack."
        warn(message)
    return values


@public_call
def flows(
    net: Network,
    outages: Elements | None = (),
    *,
    base: BaseFlows = "auto",
    balance: Balance = "host",
    snapshots: SnapshotSelection = None,
    profiles: TimeSeries = None,
    closures: Closures = None,
    monitored: MonitoredBranches = None,
    single_circuit: bool = False,
) -> pd.Series | pd.DataFrame:
    """MW on each branch after the outages go out together, also if that splits the grid.

    Parameters
    ----------
    outages
        Branches, generators, loads, storage, links or buses.
    base
        The flows before: "auto", "setpoints", "results", or MW by branch.
    balance
        Who makes up for lost power: "host" (the slack), "capacity", or weights by generator.
    snapshots
        The snapshots to solve, by label; all by default.
    profiles
        Time series for a pandapower net: {("load", "p_mw"): snapshots x elements}.
    closures
        Branches, switches or NewLine candidates that are closed first.
    monitored
        The branches and interfaces to return; every branch by default.
    single_circuit
        A branch of several parallel circuits loses one of them.

    Returns
    -------
    Series or DataFrame
        MW by branch, or snapshots x branches where the network has snapshots.
        `attrs["base"]` says which base was used.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    >>> lx.flows(grid).round(2).tolist()
    [60.0, 30.0, 30.0]
    >>> lx.flows(grid, outages=[0]).round(2).tolist()
    [0.0, 90.0, 90.0]
    """
    operation = OperatingStates(prepared_network(net), base, balance, snapshots, profiles, closures)
    host = operation.host
    members, monitored_rows = going_out(host, outages), read_monitored(host, monitored, couplers=True)
    values = monitored_flows(operation, members, monitored_rows, single_circuit=single_circuit)
    result: Any
    if operation.index is None:
        result = pd.Series(values[:, 0], monitored_rows.labels, name="flow_mw", copy=False)
    else:
        result = pd.DataFrame(values.T, operation.index, monitored_rows.labels, copy=False)
    result.attrs["base"] = operation.base_name
    return result
