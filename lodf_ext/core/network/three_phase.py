"""Converts between current and apparent power in a balanced three-phase system, as for the ratings of branches.

With the apparent power S, the line-to-line voltage U and the current I:

    S [MVA] = sqrt(3) x U [kV] x I [kA]
"""

import numpy as np

from ..arrays import Floats


def apparent_power_mva(kv: Floats, ka: Floats) -> Floats:
    """Return the apparent power that the current `ka` carries at the line-to-line voltage `kv`."""
    return np.sqrt(3) * kv * ka


def current_ka(kv: Floats, mva: Floats) -> Floats:
    """Return the current that carries the apparent power `mva` at the line-to-line voltage `kv`."""
    return mva / (np.sqrt(3) * kv)
