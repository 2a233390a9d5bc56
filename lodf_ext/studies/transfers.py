"""Where power goes in and comes out: transfers, distributed slacks and zones."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.parts import some
from ..core.arrays import Floats, Ints
from ..core.grid import Kind
from ..errors import InputError, IslandingError, UnknownElementError
from . import labels
from .model import Prepared, model_of
from .operation import Operation


def _live_weights(prepared: Prepared, given: Any, what: str) -> Floats:
    weights = labels.bus_weights(prepared.host, given, what)
    dead = np.flatnonzero((weights != 0) & ~prepared.system.islands.energised)
    if len(dead):
        raise IslandingError(f"Bus {some(prepared.host.buses[dead])} of {what} has no supply. Leave it out.")
    return weights


def slack_shares(prepared: Prepared, slack: Any) -> tuple[Ints, Any]:
    """The islands that `slack` has buses in, and a sparse islands x buses matrix whose rows sum to 1."""
    weights = _live_weights(prepared, slack, "the slack")
    buses = np.flatnonzero(weights)
    islands, home = np.unique(prepared.system.islands.island[buses], return_inverse=True)
    total = np.bincount(home, weights[buses])
    if (np.abs(total) < 1e-12).any():
        raise InputError("The weights of the slack sum to zero within an island. Give it a positive weight.")
    return islands, sparse.csr_array((weights[buses] / total[home], (home, buses)), (len(islands), len(weights)))


def transfer(prepared: Prepared, source: Any, sink: Any) -> Floats:
    """Per bus: MW injected per MW sent."""
    mw = _live_weights(prepared, source, "the source") - _live_weights(prepared, sink, "the sink")
    island = prepared.system.islands.island
    unbalanced = (np.abs(np.bincount(island, mw)) > 1e-9)[island] & (mw != 0)
    if unbalanced.any():
        buses = some(prepared.host.buses[np.flatnonzero(unbalanced)])
        raise IslandingError(f"The transfer crosses between islands (buses {buses}). Keep source and sink in one.")
    return mw


def read_transfers(prepared: Prepared, transfers: Any) -> tuple[pd.Index, Any]:
    """Their names, and a sparse transfers x buses matrix."""
    if not labels.is_many(transfers):
        raise InputError(f"transfers must be a list or dict of (source, sink), not {transfers!r}.")
    listed = list(transfers.values() if isinstance(transfers, Mapping) else transfers)
    if (
        not isinstance(transfers, Mapping)
        and len(listed) == 2
        and not all(isinstance(t, tuple | list | np.ndarray) for t in listed)
    ):
        listed = [listed]
    names, rows = [], [sparse.csr_array((0, prepared.host.grid.n_buses))]
    for place, pair in enumerate(listed):
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"A transfer is (source, sink), not {pair!r}.")
        rows.append(sparse.csr_array(transfer(prepared, *pair)[None]))
        ends = [getattr(end, "name", None) if labels.is_many(end) else end for end in pair]
        names.append(f"transfer {place}" if any(end is None for end in ends) else f"{ends[0]}->{ends[1]}")
    index = pd.Index(list(transfers) if isinstance(transfers, Mapping) else names, name="transfer", tupleize_cols=False)
    return index, sparse.csr_array(sparse.vstack(rows))


def zone_weights(net: Any, zone: Hashable, *, column: str | None = None, by: str = "capacity") -> "pd.Series[float]":
    """Weights by bus for one zone's generators, to use as a source, a sink or a slack.

    Parameters
    ----------
    zone
        A value of the bus table's `column`.
    column
        By default "zone", or "country" if there are no zones.
    by
        "capacity", or "dispatch" for the generators' mean output in the base case.
    """
    if by not in ("capacity", "dispatch"):
        raise InputError(f'by must be "capacity" or "dispatch", not {by!r}.')
    prepared = model_of(net)
    host, grid = prepared.host, prepared.host.grid
    candidates = (host.column(host.bus_type, name) for name in ([column] if column else ["zone", "country"]))
    zones = next((values for values in candidates if values is not None and (values.dropna() != "").any()), None)
    if zones is None:
        raise InputError(f"The buses have no {column or 'zone or country'} column with values. Name one with column=.")
    known = pd.Index(zones.dropna().unique().tolist())
    row = labels.find_row(known, zone)
    if row is None:
        raise UnknownElementError(f"No bus has the {zones.name} {zone!r}. {labels.near(zone, known.tolist())}")

    operation = Operation(prepared)
    mw = np.zeros(len(grid.unit_bus))
    for stage in operation.stages:
        for columns, base in operation.bases(stage):
            mw += (base.power if by == "dispatch" else stage.model.host.ranges(operation.times[columns]).capacity).sum(
                axis=1
            )
    counted = (grid.unit_kind == Kind.GENERATION) & (mw > 0) & prepared.system.islands.energised[grid.unit_bus]
    weights = (
        np.bincount(grid.unit_bus, np.where(counted, mw, 0.0), len(host.buses)) * zones.isin([known[row]]).to_numpy()
    )
    if not weights.any():
        raise InputError(f"{zones.name} {zone!r} has no generator with any {by}. Change by=, or give weights by bus.")
    return pd.Series(weights / weights.sum(), host.buses, name=zone)[weights > 0]
