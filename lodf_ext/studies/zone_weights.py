"""A zone's generators, as weights by bus."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from ..aliases import (
    Network,
)
from ..calls import public_call
from ..core.network.grid import UnitKind
from ..errors import InputError, UnknownElementError
from ..inputs import labels
from ..inputs.model import prepared_network
from ..inputs.operation import OperatingStates


@public_call
def zone_weights(
    net: Network, zone: Hashable, *, column: str | None = None, by: Literal["capacity", "dispatch"] = "capacity"
) -> pd.Series:
    """Weights by bus for one zone's generators, to use as a source, a sink or a slack.

    Parameters
    ----------
    zone
        A value of the bus table's `column`.
    column
        By default "zone", or "country" if there are no zones.
    by
        "capacity", or "dispatch" for the generators' mean output in the base case.

    Returns
    -------
    Series
        Shares by bus, which sum to 1. Buses without a share are left out.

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
    host, grid = prepared.host, prepared.host.grid
    candidates = (host.column(host.bus_type, name) for name in ([column] if column else ["zone", "country"]))
    zones = next((values for values in candidates if values is not None and (values.dropna() != "").any()), None)
    if zones is None:
        raise InputError(f"The buses have no {column or 'zone or country'} column with values. Name one with column=.")
    known = pd.Index(zones.dropna().unique().tolist())
    row = labels.find_row(known, zone)
    if row is None:
        raise UnknownElementError(f"No bus has the {zones.name} {zone!r}. {labels.near(zone, known.tolist())}")

    operation = OperatingStates(prepared, "auto" if by == "dispatch" or host.optimised else "setpoints")
    mw = np.zeros(len(grid.unit_bus))
    for topology in operation.topologies:
        for columns, base in operation.bases(topology):
            mw += (
                base.power if by == "dispatch" else topology.model.host.ranges(operation.times[columns]).capacity
            ).sum(axis=1)
    counted = (grid.unit_kind == UnitKind.GENERATION) & (mw > 0) & prepared.system.islands.energised[grid.unit_bus]
    weights = (
        np.bincount(grid.unit_bus, np.where(counted, mw, 0.0), len(host.buses)) * zones.isin([known[row]]).to_numpy()
    )
    if not weights.any():
        raise InputError(f"{zones.name} {zone!r} has no generator with any {by}. Change by=, or give weights by bus.")
    return pd.Series(weights / weights.sum(), host.buses, name=zone)[weights > 0]
