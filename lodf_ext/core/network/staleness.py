"""Signs that stored flows, AC ones included, were solved before the grid was edited."""

import numpy as np

from ..arrays import Floats, Ints, sum_by
from .system import System

_NOTICEABLE = 1e-3  # of the largest flow
_LOSS_NOISE = 0.05  # of what passes a bus; branches with negative resistance make a little power


def misfits(system: System, flows: Floats, power: Floats, shift: Floats | None) -> tuple[Ints, Ints]:
    """The buses that send out more than they get, and the branches that carry nothing although they would."""
    grid, node, size = system.grid, system.islands.node, np.abs(flows)
    noticeable, outflow = _NOTICEABLE * size.max(axis=0, initial=0.0) + 1e-6, grid.outflow(flows)
    # Losses leave a surplus at a bus, never a shortfall.
    shortfall = sum_by(node, outflow - grid.injection(power), grid.n_buses)
    passing = sum_by(node[grid.from_bus], size, grid.n_buses) + sum_by(node[grid.to_bus], size, grid.n_buses)
    short = (shortfall > noticeable + _LOSS_NOISE * passing).any(axis=1) & (system.row != system.ground)
    idle = system.live[:, None] & (size < 1e-9)
    if idle.any():
        idle &= np.abs(system.power_flow(outflow, shift)) > noticeable
    return np.flatnonzero(short & grid.real_bus), np.flatnonzero(idle.any(axis=1))
