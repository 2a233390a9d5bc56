"""The public calls `ptdf` and `transfer_ptdf`: power transfer distribution factors of the intact grid.

`ptdf` has a column per bus, and `transfer_ptdf` one per pair of a source and a sink. `core/outages/matrices.py` solves
for both with the factorized susceptance matrix.
"""

import pandas as pd

from ...aliases import Buses, MonitoredBranches, Network, Transfers
from ...calls import public_call
from ...core.outages import matrices
from ...inputs import labels
from ...inputs.model import network_with_one_topology
from ...inputs.transfers import read_transfers
from .bus_factors import intact_bus_factors
from .frames import attach_matrix, labelled_frame, read_factor_rows


@public_call
def ptdf(
    net: Network,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
    attach: bool = True,
) -> pd.DataFrame:
    """Compute the power transfer distribution factors: MW on a branch per MW sent from a bus to the slack.

        PTDF = diag(b) A B^-1

    b holds the branches' susceptances, A is the branches x buses incidence matrix, and B = A' diag(b) A is the
    susceptance matrix. The slack buses are left out of A and B.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.
    buses
        The columns: the buses at which power is injected. By default every bus.
    slack
        Where the power is taken out: a bus, a list of buses with equal shares, or weights by bus. An island that has
        none of these buses keeps the host's slack, as all do by default.
    attach
        Whether to put the matrix on the network too. A `Model` never gets it.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per bus.

    Raises
    ------
    InputError
        If a row is no branch, a column is no bus, or the weights of `slack` sum to zero within an island.
    IslandingError
        If a bus of `slack` has no supply.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.ptdf(grid)["C"].round(2).tolist()
    [-0.67, -0.33, -0.33]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    monitored_rows = read_factor_rows(host, monitored)
    bus_positions = labels.buses(host, buses)
    factors = intact_bus_factors(prepared, bus_positions, monitored_rows.monitors, slack)
    matrix = labelled_frame(factors, monitored_rows, host.buses[bus_positions])
    if attach:
        attach_matrix(prepared, "ptdf", matrix)
    return matrix


@public_call
def transfer_ptdf(net: Network, transfers: Transfers, monitored: MonitoredBranches = None) -> pd.DataFrame:
    """Compute the MW on each branch per MW that is sent from a source to a sink.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    transfers
        The columns: one (source, sink), a list of them, or a dict of them by name. Each end is a bus, a list of buses
        with equal shares, or weights by bus, which are scaled to sum to 1.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per transfer, by default named "source->sink".

    Raises
    ------
    InputError
        If a transfer is no pair of a source and a sink, the weights of one end sum to zero, or a row is no branch.
    IslandingError
        If a transfer crosses between islands, or one of its buses has no supply.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.transfer_ptdf(grid, [("B", "C")])["B->C"].round(2).tolist()
    [0.33, -0.33, 0.67]
    """
    prepared = network_with_one_topology(net)
    monitored_rows = read_factor_rows(prepared.host, monitored)
    names, injections = read_transfers(prepared, transfers)  # transfers x buses: MW injected per MW sent
    factors = matrices.shift_factors(prepared.system, injections, monitored_rows.monitors)
    return labelled_frame(factors, monitored_rows, names)
