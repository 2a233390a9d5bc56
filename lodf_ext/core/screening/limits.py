"""The limits that every screening holds flows to, and its tolerances. `inputs/ratings.py` builds the limits."""

from typing import NamedTuple

from ..arrays import Floats

# A flow violates its limit only if it exceeds it by more than this. Optimisers land this close to a limit.
TOLERANCE_MW = 1e-6
# By default, an overload of the base case counts again after an outage only if it grows by this share of its limit.
DEFAULT_MARGIN = 0.001


class Limits(NamedTuple):
    """Ratings and limits in MW, each as monitored rows x snapshots. They are inf where a row has none."""

    rating: Floats  # the flow that is a loading of 100%
    normal: Floats  # the largest flow allowed in the base case
    emergency: Floats  # the largest flow allowed after an outage
