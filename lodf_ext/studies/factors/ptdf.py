"""The flows that injections and transfers cause."""

import pandas as pd

from ...aliases import (
    Buses,
    MonitoredBranches,
    Network,
    Transfers,
)
from ...calls import public_call
from ...core.outages import matrices
from ...inputs import labels
from ...inputs.model import one_topology
from ...inputs.transfers import read_transfers
from .frames import attached, bus_factors, labelled_frame, read_rows


@public_call
def ptdf(
    net: Network,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
    attach: bool = True,
) -> pd.DataFrame:
    """Branch x bus: MW on the branch per MW injected at the bus and taken out at the slack.

    PTDF = diag(b) A B^-1

    Parameters
    ----------
    monitored, buses
        The rows and columns; all by default.
    slack
        A bus, or weights by bus, to take the power out at. Islands without one keep the host's slack.
    attach
        Also put the result on the network.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per bus.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.ptdf(grid)["C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = one_topology(net)
    monitored_rows, columns = read_rows(prepared.host, monitored), labels.buses(prepared.host, buses)
    values = bus_factors(prepared, columns, monitored_rows.monitors, slack)
    return attached(prepared, "ptdf", labelled_frame(values, monitored_rows, prepared.host.buses[columns]), attach)


@public_call
def transfer_ptdf(net: Network, transfers: Transfers, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Branch x transfer: MW on the branch per MW sent from source to sink.

    Parameters
    ----------
    transfers
        A list of (source, sink), or a dict of them by name. Each end is a bus, or weights by bus,
        which are scaled to sum to 1.

    Returns
    -------
    DataFrame
        A row per monitored branch or interface, and a column per transfer, by default named "source->sink".

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.transfer_ptdf(grid, [("B", "C")])["B->C"].round(2).tolist()
    [0.33, -0.33, 0.67]
    """
    prepared = one_topology(net)
    monitored_rows = read_rows(prepared.host, monitored)
    names, injections = read_transfers(prepared, transfers)
    return labelled_frame(
        matrices.shift_factors(prepared.system, injections, monitored_rows.monitors), monitored_rows, names
    )
