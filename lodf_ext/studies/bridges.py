"""The public call `bridges`: the branches whose outage causes islanding, and what each cuts off.

In graph theory, a bridge is an edge that lies on no cycle. So no outage has to be solved: what a bridge cuts off is
summed along the grid's spanning tree.
"""

import numpy as np
import pandas as pd

from ..aliases import BaseFlows, Network, SnapshotSelection, TimeSeries
from ..calls import public_call
from ..core.outages.single_outages import causes_islanding, count_buses_cut_off, sum_cut_off
from ..inputs import labels
from ..inputs.model import network_with_one_topology
from ..inputs.operation import OperatingStates


@public_call
def bridges(
    net: Network, *, base: BaseFlows = "auto", snapshots: SnapshotSelection = None, profiles: TimeSeries = None
) -> pd.DataFrame:
    """List the branches whose outage alone breaks the grid into islands.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    base
        Where the units' power comes from: "setpoints", or "results" for those stored on the network. "auto" takes the
        dispatch of an optimised PyPSA network, and else the set points. MW by branch count as "auto".
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.

    Returns
    -------
    DataFrame
        A row per such branch, with what it cuts off: the number of `buses`, and the largest `lost_load_mw` and
        `lost_generation_mw` in any snapshot. `screen` may report more lost load, since it also counts the load of a
        PyPSA island that is left without a generator.

    Raises
    ------
    InputError
        If an argument cannot be used, or `base="results"` finds no stored results.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled, or the scenarios differ in their branches or
        slacks.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> chain = lx.from_arrays(["A", "B"], ["B", "C"], [1, 1], slack="A", injections={"B": -10, "C": -90})
    >>> lx.bridges(chain)["lost_load_mw"].tolist()
    [100.0, 90.0]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    system = prepared.system
    bridge_branches = host.metered[causes_islanding(system, host.metered)]
    operation = OperatingStates(prepared, base, snapshots=snapshots, profiles=profiles)

    # Per bridge, the running maxima over the snapshots.
    lost_load_mw = np.full(len(bridge_branches), -np.inf)
    lost_generation_mw = np.full(len(bridge_branches), -np.inf)
    for topology in operation.topologies:
        for _, base_case in operation.base_cases(topology):
            load_mw, generation_mw = host.grid.load_and_generation(base_case.power)  # units x snapshots
            for largest_mw, unit_mw in ((lost_load_mw, load_mw), (lost_generation_mw, generation_mw)):
                cut_off_mw = sum_cut_off(system, bridge_branches, host.grid.unit_bus, unit_mw)  # bridges x snapshots
                np.maximum(largest_mw, cut_off_mw.max(axis=1), out=largest_mw)

    columns = {
        "buses": count_buses_cut_off(system, bridge_branches),
        "lost_load_mw": lost_load_mw,
        "lost_generation_mw": lost_generation_mw,
    }
    return pd.DataFrame(columns, labels.labels_of(host, bridge_branches))
