"""Where power goes in and comes out: transfers and distributed slacks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.parts import list_names
from ..core.arrays import Floats, Ints
from ..errors import InputError, IslandingError
from . import labels
from .model import PreparedNetwork


def _live_weights(prepared: PreparedNetwork, given: Any, what: str) -> Floats:
    weights = labels.bus_weights(prepared.host, given, what)
    dead = np.flatnonzero((weights != 0) & ~prepared.system.islands.energised)
    if len(dead):
        raise IslandingError(f"Bus {list_names(prepared.host.buses[dead])} of {what} has no supply. Leave it out.")
    return weights


def slack_shares(prepared: PreparedNetwork, slack: Any) -> tuple[Ints, Any]:
    """The islands that `slack` has buses in, and a sparse islands x buses matrix whose rows sum to 1."""
    weights = _live_weights(prepared, slack, "the slack")
    buses = np.flatnonzero(weights)
    islands, home = np.unique(prepared.system.islands.island[buses], return_inverse=True)
    total = np.bincount(home, weights[buses])
    if (np.abs(total) < 1e-12).any():
        raise InputError("The weights of the slack sum to zero within an island. Give it a positive weight.")
    return islands, sparse.csr_array((weights[buses] / total[home], (home, buses)), (len(islands), len(weights)))


def transfer(prepared: PreparedNetwork, source: Any, sink: Any) -> Floats:
    """Per bus: MW injected per MW sent."""
    mw = _live_weights(prepared, source, "the source") - _live_weights(prepared, sink, "the sink")
    island = prepared.system.islands.island
    unbalanced = (np.abs(np.bincount(island, mw)) > 1e-9)[island] & (mw != 0)
    if unbalanced.any():
        buses = list_names(prepared.host.buses[np.flatnonzero(unbalanced)])
        raise IslandingError(f"The transfer crosses between islands (buses {buses}). Keep source and sink in one.")
    return mw


def read_transfers(prepared: PreparedNetwork, transfers: Any) -> tuple[pd.Index, Any]:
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
