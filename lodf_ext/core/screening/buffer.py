"""The buffer through which a kernel hands the violations that it finds back to Python.

A kernel cannot allocate memory, so it appends to arrays of a fixed capacity. It returns before they could overflow,
and its caller drains them and calls it again. The DC, N-2 and AC kernels all do this.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..machine.jit import inlined


class ViolationBuffer(NamedTuple):
    """A list of entries, each with three indices and a value. What the indices mean is up to the kernel.

    In DC screening they are the case, the monitored row and the snapshot. In N-2 screening they are the two outages
    and the monitored row.
    """

    size: Ints  # the number of entries in use, as an array of length 1 so that a kernel can change it
    indices: Ints  # capacity x 3: the indices of each entry
    flow: Floats  # capacity: the value of each entry, which in DC is a flow in MW

    @staticmethod
    def with_capacity(entries: int) -> "ViolationBuffer":
        """Return an empty buffer that can hold this many entries."""
        return ViolationBuffer(size=ints([0]), indices=np.empty((entries, 3), dtype=np.int64), flow=np.empty(entries))

    def drain(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Empty the buffer. Returns copies of the entries' first, second and third indices, and of their values."""
        n_entries = self.size[0]
        self.size[0] = 0
        first, second, third = self.indices[:n_entries].T.copy()
        return first, second, third, self.flow[:n_entries].copy()


@inlined
def append_violation(buffer: ViolationBuffer, first: int, second: int, third: int, flow: float) -> None:
    """Append an entry with these three indices and this value. The kernel must have made sure that it fits."""
    entry = buffer.size[0]
    buffer.indices[entry, 0] = first
    buffer.indices[entry, 1] = second
    buffer.indices[entry, 2] = third
    buffer.flow[entry] = flow
    buffer.size[0] += 1
