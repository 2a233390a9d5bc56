"""The public call `otdf`: outage transfer distribution factors, which are the PTDF of the grid after an outage.

If only branches go out and nothing is cut off, they follow from the intact grid's PTDF and the LODF:

    OTDF(M) = PTDF(M) + LODF(M, O) PTDF(O)

M are the monitored rows, and O the outaged branches. Any other outage is solved with 1 MW injected at each bus in turn.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import Member, list_names
from ...aliases import Balance, Buses, Elements, MonitoredBranches, Network
from ...calls import public_call
from ...core.arrays import Floats, Ints, ints
from ...core.network.grid import BaseCase
from ...core.network.monitors import Monitors
from ...core.outages import matrices
from ...errors import InputError
from ...inputs import labels
from ...inputs.contingencies import outage_of, read_outage_members
from ...inputs.model import PreparedNetwork, network_with_one_topology
from ...inputs.operation import OperatingStates
from .bus_factors import change_slack, intact_bus_factors
from .frames import labelled_frame, read_factor_rows
from .joint import explaining_singular_grid, joint_lodf, response_without_islanding, takes_out_only_branches

# The last sentence of the errors for an outage that may lose power.
_ADVICE = 'Pass balance="host", or use flows() or screen().'


@public_call
def otdf(
    net: Network,
    outages: Elements,
    monitored: MonitoredBranches = None,
    buses: Buses | None = None,
    *,
    slack: Buses | None = None,
    balance: Balance | None = None,
) -> pd.DataFrame:
    """Compute the outage transfer distribution factors: the PTDF after the outages have happened together.

    Each is the MW on a branch per MW injected at a bus and taken out at the slack. For monitored rows M and outaged
    branches O:

        OTDF(M) = PTDF(M) + LODF(M, O) PTDF(O)

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        What goes out together: branches, switches and `Split` objects, and with `balance` also units and buses.
    monitored
        The rows: branches, ideal couplers and `Interface` objects. By default every branch, for which `...` stands in a
        list.
    buses
        The columns: the buses at which power is injected. By default every bus.
    slack
        Where the power is taken out: a bus, a list of buses with equal shares, or weights by bus. An island that has
        none of these buses keeps the host's slack, as all do by default.
    balance
        Allows outages that cause islanding or take out units, and says who makes up for lost power: "host" for the
        slacks, "capacity", or weights by generator. A generator that the outage drives to its limit, in the first
        snapshot, takes no further share.

    Returns
    -------
    DataFrame
        A row per monitored branch, coupler or interface, and a column per bus. Outaged branches have zeros.

    Raises
    ------
    InputError
        If an outage is out of service already, a unit or a bus goes out without `balance`, or another argument cannot
        be used.
    IslandingError
        If the outages cut buses off and no `balance` is given, or a bus of `slack` has no supply.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack, or if the reactances that remain
        after the outages cancel.
    UnsupportedError
        If the network holds something that is not modelled, or its scenarios differ in their branches or slacks.
    TooLargeError
        If the result would not fit in memory.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.otdf(grid, outages=[0], monitored=[1, 2])["C"].round(2).tolist()
    [-1.0, -1.0]
    """
    prepared = network_with_one_topology(net)
    host = prepared.host
    monitored_rows = read_factor_rows(host, monitored)
    monitors = monitored_rows.monitors
    bus_positions = labels.buses(host, buses)
    members = read_outage_members(host, outages)
    if balance is None and takes_out_only_branches(host, members):
        factors = _factors_after_branch_outages(prepared, members, bus_positions, monitors, slack=slack)
    else:
        factors = _factors_after_any_outage(prepared, members, bus_positions, monitors, slack=slack, balance=balance)
    return labelled_frame(factors, monitored_rows, host.buses[bus_positions])


def _factors_after_branch_outages(
    prepared: PreparedNetwork, members: list[Member], buses: Ints, monitors: Monitors, *, slack: Any
) -> Floats:
    """Return the OTDF as buses x monitored rows, by the equation above."""
    outaged, lodf = joint_lodf(prepared, members, monitors, _ADVICE)
    factors = intact_bus_factors(prepared, buses, monitors, slack)
    on_outaged = intact_bus_factors(prepared, buses, Monitors.of(outaged, prepared.host.grid.n_branches), slack)
    matrices.add_product(factors, on_outaged, lodf)
    factors[:, np.isin(monitors.branch, outaged)] = 0.0  # exactly, without the rounding errors of the sum
    return factors


def _factors_after_any_outage(
    prepared: PreparedNetwork, members: list[Member], buses: Ints, monitors: Monitors, *, slack: Any, balance: Any
) -> Floats:
    """Return the OTDF as buses x monitored rows, by solving the outage for an injection at each bus."""
    host = prepared.host
    if balance is None:
        _refuse_lost_power(prepared, members)
        sharing_state = None
    else:
        sharing_state = _state_for_sharing(prepared, balance)
    outage = outage_of(host, members, single_circuit=False)

    def factors_of(some_buses: Ints) -> Floats:
        with explaining_singular_grid(host, members):
            return matrices.bus_factors_after(prepared.system, outage, sharing_state, some_buses, monitors)

    def weighted_factors(shares: Any) -> Floats:
        """Return shares @ OTDF for the CSR matrix islands x buses, solving only for the buses that have a share."""
        return shares[:, shares.indices] @ factors_of(ints(shares.indices))

    factors = factors_of(buses)
    if slack is not None:
        change_slack(prepared, slack, buses, factors, weighted_factors)
    return factors


def _refuse_lost_power(prepared: PreparedNetwork, members: list[Member]) -> None:
    """Raise InputError if a unit or a bus goes out, and IslandingError if the outage cuts buses off."""
    host = prepared.host
    names = [host.name(member) for member in members if host.outage(member).units or host.outage(member).buses]
    if names:
        raise InputError(f"{list_names(names)} is no branch, so someone has to make up for it. {_ADVICE}")
    response_without_islanding(prepared, members, _ADVICE)


def _state_for_sharing(prepared: PreparedNetwork, balance: Any) -> BaseCase | None:
    """Return the base case of the first snapshot, with the units that share a loss of power and their limits.

    Returns None if `balance` leaves the loss to the slacks.
    """
    operation = OperatingStates(prepared, base="auto", balance=balance)
    if not operation.shared_loss:
        return None
    topology = operation.topologies[0]
    first_snapshot = topology.snapshots[:1]
    return prepared.system.base_case(operation.conditions(topology, first_snapshot))
