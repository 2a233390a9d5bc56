"""The public call `flows`: the DC flows after one outage, which may take out several elements together.

`OutageResponse` solves the outage by the compensation method. This file applies it to each topology and chunk of
snapshots, and reads off the monitored rows. `validate` and the pictures use those steps too.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
from ..inputs.contingencies import outage_of, read_outage_members
from ..inputs.model import prepared_network, singular_grid_error
from ..inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops
from ..inputs.operation import OperatingStates, Topology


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
    """Compute the MW on each branch after the outages have happened together, also if that causes islanding.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        What goes out: branches, switches, generators, loads, storage, links, buses or a `Split`. By default nothing
        does, which gives the flows of the intact grid.
    base
        The flows before any outage. "setpoints" solves the DC power flow of the set points. So does "auto", except that
        it takes the dispatch of an optimised PyPSA network. "results" takes the flows that are stored on the network,
        AC ones included. Or give the MW of every branch in service, as a Series or as snapshots x branches.
    balance
        Who makes up for the power that an outage loses. With "host" the slacks do. With "capacity", or weights by
        generator, the surviving units of the largest island share it within their limits.
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.
    closures
        Branches out of service, open switches or `NewLine` candidates to close first. The network is not edited.
    monitored
        The branches, ideal couplers and `Interface` objects whose flows are returned. By default every branch, for
        which `...` stands in a list.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them. By default it goes out whole.

    Returns
    -------
    Series or DataFrame
        MW by branch, or snapshots x branches where there are snapshots. A flow is positive from the from, hv or bus0
        end. `attrs["base"]` says which base was used.

    Raises
    ------
    InputError
        If one of `outages` is out of service already, or another argument cannot be used.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point, or if the
        reactances that remain after the outages cancel.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled.
    IslandingError
        If one of `closures` would join two islands.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90})
    >>> lx.flows(grid).round(2).tolist()
    [60.0, 30.0, 30.0]
    >>> lx.flows(grid, outages=[0]).round(2).tolist()
    [0.0, 90.0, 90.0]
    """
    operation = OperatingStates(
        prepared_network(net), base=base, balance=balance, snapshots=snapshots, profiles=profiles, closures=closures
    )
    members = read_outage_members(operation.host, outages)
    monitored_rows = read_monitored(operation.host, monitored, couplers=True)
    flow_mw = monitored_flows(operation, members, monitored_rows, single_circuit=single_circuit)
    result: Any
    if operation.snapshot_labels is None:
        result = pd.Series(flow_mw[:, 0], monitored_rows.labels, name="flow_mw", copy=False)
    else:
        result = pd.DataFrame(flow_mw.T, operation.snapshot_labels, monitored_rows.labels, copy=False)
    result.attrs["base"] = operation.base_name
    return result


class PostOutageChunk(NamedTuple):
    """The grid after an outage, in as many snapshots as are held in memory at once."""

    snapshots: Ints  # their positions among the study's snapshots
    response: OutageResponse  # the solved outage, which all chunks of a topology share
    state: PostOutageState  # the branches' flows and the units' power in those snapshots


def post_outage_chunks(operation: OperatingStates, topology: Topology, outage: Outage) -> Iterator[PostOutageChunk]:
    """Yield the state after `outage` for each chunk of the topology's snapshots.

    Raises SingularError if the reactances that remain cancel.
    """
    response = None
    for snapshots, base_case in operation.base_cases(topology):
        if response is None:
            response = OutageResponse(topology.network.system, outage, base_case.participation)
        yield PostOutageChunk(snapshots=snapshots, response=response, state=response.after(base_case))


def monitored_flows(
    operation: OperatingStates, members: Sequence[Member], monitored_rows: Monitored, *, single_circuit: bool = False
) -> Floats:
    """Return the MW as monitored rows x snapshots, with the elements and bus splits in `members` out together.

    A coupler whose flow is undetermined gets NaN and a warning. There is a warning too if the units that share a loss
    of power lack the headroom for it.
    """
    host = operation.host
    monitors = monitored_rows.monitors
    outage = outage_of(host, members, single_circuit=single_circuit)
    flow_mw = allocate(len(monitored_rows.labels), len(operation), "Select fewer snapshots or branches.")
    unbalanced_mw = 0.0
    undetermined_rows = ints()
    try:
        for topology in operation.topologies:
            for chunk in post_outage_chunks(operation, topology, outage):
                state = chunk.state
                intact_grid = chunk.response.system.grid
                flow_mw[:, chunk.snapshots] = monitors.flows_in_state(intact_grid, state.flows, state.power)
                if len(monitors.undetermined):
                    undetermined_rows = _fill_couplers_in_loops(flow_mw, monitored_rows, chunk)
                unbalanced_mw = max(unbalanced_mw, state.unbalanced.max())
    except SingularError as error:
        raise singular_grid_error(host, error, f"Without {list_names(map(host.name, members))}: ") from None

    warn_of_coupler_loops(host, monitored_rows, undetermined_rows)
    if unbalanced_mw > BALANCED_MW:
        warn(f"The participating units lack room for {unbalanced_mw:,.3f} MW, which falls to the slack.")
    return flow_mw


def _fill_couplers_in_loops(flow_mw: Floats, monitored_rows: Monitored, chunk: PostOutageChunk) -> Ints:
    """Write into `flow_mw` the flows of the couplers that lie in a loop of ideal switches in the intact grid.

    The outage may have opened such a loop, so their flows are worked out anew on the outaged grid. Returns the rows
    that are undetermined there too, which get NaN.
    """
    loop_rows = monitored_rows.monitors.undetermined
    outaged_grid = chunk.response.grid
    couplers = monitors_of(outaged_grid, monitored_rows.rated_branch[loop_rows], [])
    coupler_mw = couplers.flows_in_state(outaged_grid, chunk.state.flows, chunk.state.power)
    flow_mw[np.ix_(loop_rows, chunk.snapshots)] = coupler_mw
    undetermined_rows = loop_rows[couplers.undetermined]
    flow_mw[np.ix_(undetermined_rows, chunk.snapshots)] = np.nan
    return undetermined_rows
