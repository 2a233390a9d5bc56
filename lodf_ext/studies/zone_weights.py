"""The public call `zone_weights`: the generation shift keys of a zone, which are its generators' shares by bus."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..aliases import Network
from ..calls import public_call
from ..core.arrays import Floats
from ..core.network.grid import UnitKind
from ..errors import InputError, UnknownElementError
from ..inputs import labels
from ..inputs.model import PreparedNetwork, prepared_network
from ..inputs.operation import OperatingStates


@public_call
def zone_weights(
    net: Network, zone: Hashable, *, column: str | None = None, by: Literal["capacity", "dispatch"] = "capacity"
) -> pd.Series:
    """Compute weights by bus for one zone's generators, to use as a source, a sink or a slack.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` that `prepare` has made of one.
    zone
        The value that the zone's buses have in `column`.
    column
        The column of the bus table that holds the zones. By default "zone", or "country" if no bus has a zone.
    by
        What a generator's weight is: its "capacity", or with "dispatch" its mean output in the base case.

    Returns
    -------
    Series
        Shares by bus, which sum to 1. Buses without a share are left out.

    Raises
    ------
    InputError
        If `by` is neither of its two words, the column is missing or empty, or the zone has no generator with any
        capacity or dispatch.
    UnknownElementError
        If no bus lies in `zone`.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point.
    UnsupportedError
        If the network holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> net.bus["zone"] = ["west", "east", "east", "west", "west", "east"]
    >>> lx.zone_weights(net, "east").round(2).to_dict()
    {1: 0.45, 2: 0.55}
    """
    if by not in ("capacity", "dispatch"):
        raise InputError(f'by must be "capacity" or "dispatch", not {by!r}.')
    prepared = prepared_network(net)
    host = prepared.host
    grid = host.grid

    zone_of_bus = _zone_column(host, column)
    zones = pd.Index(zone_of_bus.dropna().unique().tolist())
    position = labels.find_row(zones, zone)
    if position is None:
        raise UnknownElementError(
            f"No bus has the {zone_of_bus.name} {zone!r}. {labels.suggestion(zone, zones.tolist())}"
        )
    bus_is_in_zone = zone_of_bus.isin([zones[position]]).to_numpy()

    unit_mw = _unit_mw_summed_over_snapshots(prepared, by)
    is_energised = prepared.system.islands.energised[grid.unit_bus]
    has_share = (grid.unit_kind == UnitKind.GENERATION) & (unit_mw > 0) & is_energised
    bus_mw = np.bincount(grid.unit_bus, np.where(has_share, unit_mw, 0.0), len(host.buses))
    weights = np.where(bus_is_in_zone, bus_mw, 0.0)
    if not weights.any():
        raise InputError(
            f"{zone_of_bus.name} {zone!r} has no generator with any {by}. Change by=, or give weights by bus."
        )
    return pd.Series(weights / weights.sum(), host.buses, name=zone)[weights > 0]


def _zone_column(host: Host, column: str | None) -> "pd.Series[Any]":
    """Return the bus table's `column`, or else the first of "zone" and "country" in which some bus has a value."""
    for name in [column] if column else ["zone", "country"]:
        values = host.column(host.bus_type, name)
        if values is not None and (values.dropna() != "").any():
            return values
    raise InputError(f"The buses have no {column or 'zone or country'} column with values. Name one with column=.")


def _unit_mw_summed_over_snapshots(prepared: PreparedNetwork, by: str) -> Floats:
    """Return each unit's "capacity" or "dispatch" in MW. Sums over the snapshots give the same shares as means."""
    # Capacities do not depend on the set points. Asking for those by name avoids the warning of "auto" that they may
    # not be the state that the user means.
    base = "auto" if by == "dispatch" or prepared.host.optimised else "setpoints"
    operation = OperatingStates(prepared, base)
    total_mw = np.zeros(len(prepared.host.grid.unit_bus))
    for topology in operation.topologies:
        for snapshots, base_case in operation.base_cases(topology):
            if by == "dispatch":
                total_mw += base_case.power.sum(axis=1)
            else:
                total_mw += topology.network.host.ranges(operation.times[snapshots]).capacity.sum(axis=1)
    return total_mw
