"""How a screening gets its snapshots: grouped by topology, and read in chunks of bounded memory.

`inputs/operation.py` builds the groups from the user's network. DC and N-2 screening go through them chunk by chunk.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..arrays import Ints, chunk_slices
from ..machine.simd import LANES
from ..network.grid import Conditions
from ..network.system import DCSystem
from .limits import Limits

# A chunk has at most this many snapshots, and on a large grid only as many as give this many branches x snapshots.
MAX_CHUNK_LENGTH = 512
_FLOWS_PER_CHUNK = 2**21


class SnapshotGroup(NamedTuple):
    """The snapshots that share one topology, and so one factorization."""

    system: DCSystem
    positions: Ints  # the study's numbers for these snapshots
    # Given some of those numbers, returns the units' power and the limits, with a column for each snapshot.
    read: Callable[[Ints], tuple[Conditions, Limits]]


def snapshot_chunks(system: DCSystem, snapshots: Ints) -> Iterator[Ints]:
    """Cut `snapshots` into consecutive chunks. All but the last fill one or more whole vectors of LANES snapshots."""
    n_vectors = max(_FLOWS_PER_CHUNK // max(system.grid.n_branches, 1) // LANES, 1)
    chunk_length = min(n_vectors * LANES, MAX_CHUNK_LENGTH)
    return (snapshots[part] for part in chunk_slices(len(snapshots), chunk_length))
