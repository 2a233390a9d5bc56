"""The limits that flows are held to."""

from typing import NamedTuple

from ..arrays import Floats

# A flow violates its limit if it exceeds it by more than this. Optimisers land this close.
TOLERANCE_MW = 1e-6
MARGIN = 0.001


class Limits(NamedTuple):
    """MW, as monitored rows x snapshots; inf where there is none."""

    rating: Floats
    normal: Floats
    emergency: Floats
