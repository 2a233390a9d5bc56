"""Where a kernel notes the violations that it finds."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..machine.jit import inlined


class ViolationBuffer(NamedTuple):
    """The buffer in which a kernel notes violations. It pauses when this is nearly full."""

    size: Ints  # one number
    where: Ints  # entries x 3
    flow: Floats

    @staticmethod
    def with_room(entries: int) -> "ViolationBuffer":
        return ViolationBuffer(ints([0]), np.empty((entries, 3), dtype=np.int64), np.empty(entries))

    def drain(self) -> tuple[Ints, Ints, Ints, Floats]:
        size, self.size[0] = self.size[0], 0
        first, second, third = self.where[:size].T.copy()
        return first, second, third, self.flow[:size].copy()


@inlined
def append_violation(found: ViolationBuffer, first: int, second: int, third: int, flow: float) -> None:
    entry = found.size[0]
    found.where[entry, 0], found.where[entry, 1], found.where[entry, 2] = first, second, third
    found.flow[entry] = flow
    found.size[0] += 1
