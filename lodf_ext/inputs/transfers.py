"""Reads the arguments that say where power goes into the grid and comes out: a distributed slack, and transfers.

A slack, a source or a sink is one bus, a list of buses with equal shares, or weights by bus. `ptdf`, `otdf`,
`transfer_ptdf` and `transfer_capability` take them.
"""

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

# Both allow for rounding in sums of shares, where all shares together are 1.
_SMALLEST_ISLAND_SHARE = 1e-12  # of a slack; less than this cannot be scaled up to 1
_BALANCE_TOLERANCE = 1e-9  # MW that an island may gain or lose per MW of a transfer

_PAIR_TYPES = (tuple, list, np.ndarray)  # what (source, sink) may be written as


def _shares_of_supplied_buses(prepared: PreparedNetwork, buses_or_weights: Any, description: str) -> Floats:
    """Return a share for each bus, with a sum of 1. A share at a bus that no slack supplies is refused."""
    shares = labels.bus_shares(prepared.host, buses_or_weights, description)
    dead_buses = np.flatnonzero((shares != 0) & ~prepared.system.islands.energised)
    if len(dead_buses):
        names = list_names(prepared.host.buses[dead_buses])
        raise IslandingError(f"Bus {names} of {description} has no supply. Leave it out.")
    return shares


def slack_shares(prepared: PreparedNetwork, slack: Any) -> tuple[Ints, Any]:
    """Return the islands in which `slack` has buses, and each bus's share in balancing its island.

    The shares are a sparse matrix of those islands x buses, whose rows each sum to 1.
    """
    shares = _shares_of_supplied_buses(prepared, slack, "the slack")
    buses = np.flatnonzero(shares)
    islands, row_of_bus = np.unique(prepared.system.islands.island[buses], return_inverse=True)
    island_total = np.bincount(row_of_bus, shares[buses])
    if (np.abs(island_total) < _SMALLEST_ISLAND_SHARE).any():
        raise InputError("The weights of the slack sum to zero within an island. Give it a positive weight.")
    share_in_island = shares[buses] / island_total[row_of_bus]
    return islands, sparse.csr_array((share_in_island, (row_of_bus, buses)), shape=(len(islands), len(shares)))


def transfer_injections(prepared: PreparedNetwork, source: Any, sink: Any) -> Floats:
    """Return the MW injected at each bus per MW sent from `source` to `sink`. Each island must stay in balance."""
    source_shares = _shares_of_supplied_buses(prepared, source, "the source")
    sink_shares = _shares_of_supplied_buses(prepared, sink, "the sink")
    injection = source_shares - sink_shares
    island_of_bus = prepared.system.islands.island
    island_is_unbalanced = np.abs(np.bincount(island_of_bus, injection)) > _BALANCE_TOLERANCE
    unbalanced_buses = np.flatnonzero(island_is_unbalanced[island_of_bus] & (injection != 0))
    if len(unbalanced_buses):
        names = list_names(prepared.host.buses[unbalanced_buses])
        raise IslandingError(f"The transfer crosses between islands (buses {names}). Keep source and sink in one.")
    return injection


def read_transfers(prepared: PreparedNetwork, transfers: Any) -> tuple[pd.Index, Any]:
    """Read a list of (source, sink), a dict of them by name, or one such pair.

    Return the transfers' names, and a sparse matrix of transfers x buses with the MW injected per MW sent.
    """
    if not labels.is_collection(transfers):
        raise InputError(f"transfers must be a list or dict of (source, sink), not {transfers!r}.")
    if isinstance(transfers, Mapping):
        pairs = list(transfers.values())
    else:
        pairs = list(transfers)
        if len(pairs) == 2 and not all(isinstance(pair, _PAIR_TYPES) for pair in pairs):
            pairs = [pairs]  # the argument is itself one (source, sink)

    rows = [sparse.csr_array((0, prepared.host.grid.n_buses))]  # so that an empty list can be stacked too
    for pair in pairs:
        if not isinstance(pair, _PAIR_TYPES) or len(pair) != 2:
            raise InputError(f"A transfer is (source, sink), not {pair!r}.")
        source, sink = pair
        rows.append(sparse.csr_array(transfer_injections(prepared, source, sink)[None]))

    if isinstance(transfers, Mapping):
        names = list(transfers)
    else:
        names = [_default_name(pair, position) for position, pair in enumerate(pairs)]
    return pd.Index(names, name="transfer", tupleize_cols=False), sparse.csr_array(sparse.vstack(rows))


def _default_name(pair: Any, position: int) -> str:
    """Return "source->sink" if each is one bus or a Series with a name, and otherwise "transfer <position>"."""
    source_name, sink_name = [getattr(end, "name", None) if labels.is_collection(end) else end for end in pair]
    if source_name is None or sink_name is None:
        return f"transfer {position}"
    return f"{source_name}->{sink_name}"
