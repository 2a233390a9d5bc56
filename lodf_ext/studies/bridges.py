"""The branches whose loss splits the grid."""

import numpy as np
import pandas as pd

from ..aliases import BaseFlows, Network, SnapshotSelection, TimeSeries
from ..calls import public_call
from ..core.outages.single_outages import buses_cut_off, causes_islanding, sum_cut_off
from ..inputs import labels
from ..inputs.model import one_topology
from ..inputs.operation import OperatingStates


@public_call
def bridges(
    net: Network, *, base: BaseFlows = "auto", snapshots: SnapshotSelection = None, profiles: TimeSeries = None
) -> pd.DataFrame:
    """A row for each branch whose loss alone splits the grid.

    Returns
    -------
    DataFrame
        By branch: `buses` (how many are cut off), `lost_load_mw` and `lost_generation_mw` (the most in any snapshot).
        They are what is cut off. `screen` also counts the load of a PyPSA island that is left without a generator.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> chain = lx.from_arrays(["A", "B"], ["B", "C"], [1, 1], slack="A", injections={"B": -10, "C": -90})
    >>> lx.bridges(chain)["lost_load_mw"].tolist()
    [100.0, 90.0]
    """
    prepared = one_topology(net)
    host, system = prepared.host, prepared.system
    found = host.metered[causes_islanding(system, host.metered)]
    operation, lost = (
        OperatingStates(prepared, base, snapshots=snapshots, profiles=profiles),
        np.full((2, len(found)), -np.inf),
    )
    for topology in operation.topologies:
        for _, state in operation.bases(topology):
            for most, power in zip(lost, host.grid.load_and_generation(state.power), strict=True):
                np.maximum(most, sum_cut_off(system, found, host.grid.unit_bus, power).max(axis=1), out=most)
    table = {"buses": buses_cut_off(system, found), "lost_load_mw": lost[0], "lost_generation_mw": lost[1]}
    return pd.DataFrame(table, labels.labels_of(host, found))
