"""Snapshots that share a topology, in spans of bounded memory."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..arrays import Ints, chunk_slices
from ..machine.simd import LANES
from ..network.grid import Conditions
from ..network.system import DCSystem
from .limits import Limits

_SPAN_CELLS = 2**21  # branches x snapshots that a task holds
_LONGEST_SPAN = 512


class SnapshotGroup(NamedTuple):
    """Snapshots that share one topology. `read` gives the state and limits of some of them."""

    system: DCSystem
    positions: Ints
    read: Callable[[Ints], tuple[Conditions, Limits]]


def snapshot_chunks(system: DCSystem, snapshots: Ints) -> Iterator[Ints]:
    """The snapshots, in pieces of bounded memory."""
    length = min(max(_SPAN_CELLS // max(system.grid.n_branches, 1) // LANES, 1) * LANES, _LONGEST_SPAN)
    return (snapshots[part] for part in chunk_slices(len(snapshots), length))
