"""Current and apparent power in a balanced three-phase system, with the line-to-line voltage U:

S [MVA] = sqrt(3) x U [kV] x I [kA]
"""

import numpy as np

from ..arrays import Floats


def apparent_power_mva(kv: Floats, ka: Floats) -> Floats:
    """The apparent power that a current carries at a voltage."""
    return np.sqrt(3) * kv * ka


def current_ka(kv: Floats, mva: Floats) -> Floats:
    """The current that carries an apparent power at a voltage."""
    return mva / (np.sqrt(3) * kv)
