"""Lets the power flows of PyPSA before 1.2.4 solve an island that has only lines, or only transformers.

`n.lpf` and `n.pf` solve each sub-network on its own, and then store its flows for each kind of branch that
`sub_network.components` yields. Those releases yield every kind that the whole network has, and raise a KeyError for
one that the sub-network lacks. Outages often leave such islands.

The cure is to give the one network that is being solved sub-networks that yield only the kinds of branch that they
have. PyPSA's own classes stay as they are, so other networks and other threads see no change. `reference.py` imports
this module only under such a release.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pypsa
from pypsa.components.store import ComponentsStore

from .columns import PASSIVE_BRANCHES, static


class _ComponentsOfIsland(ComponentsStore):
    """A sub-network's components. Iterating over them passes over a kind of branch that it does not have."""

    def __iter__(self) -> Iterator[Any]:
        for component in super().__iter__():
            if not (component.name in PASSIVE_BRANCHES and component.static.empty):
                yield component


class _Island(pypsa.SubNetwork):
    """A sub-network that differs from PyPSA's only in which components it iterates over."""

    @property
    def components(self) -> _ComponentsOfIsland:
        return _ComponentsOfIsland(super().components.items())


@contextmanager
def with_corrected_sub_networks(n: Any) -> Iterator[None]:
    """Within the block, the power flows of `n` work on `_Island` objects. `n` must be a private copy.

    Each power flow starts by making new sub-networks in `n.determine_network_topology`. So that method is wrapped, on
    this one object, to replace them afterwards.
    """
    determine_topology = n.determine_network_topology

    def determine_topology_with_islands(*args: Any, **kwargs: Any) -> Any:
        result = determine_topology(*args, **kwargs)
        sub_networks = static(n, "SubNetwork")
        sub_networks["obj"] = [_Island(n, name) for name in sub_networks.index]
        return result

    n.determine_network_topology = determine_topology_with_islands
    try:
        yield
    finally:
        del n.determine_network_topology
