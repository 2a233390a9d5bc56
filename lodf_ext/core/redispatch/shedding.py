"""How much load can be shed at a bus. `remedies` and `secure_dispatch` both hold their moves to this.

Shed load is modelled as the output of a generator, which would be a source of power if it could exceed the load. So

    sum of the output of the load-shedding generators at a bus  <=  load that is in service at that bus

Where a bus has several such generators, the cheapest gets its part of that load first.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..network.grid import Grid, UnitKind


def sheddable_mw(grid: Grid, power: Floats, generators: Ints, headroom_mw: Floats, cost: Floats) -> Floats:
    """Return `headroom_mw` of the load-shedding `generators`, lowered to the load that is left to shed at their buses.

    `power` is the MW that each unit injects, as units x snapshots, with 0 for a load that has gone out. What the
    `generators` inject there is load that is shed already. The other arrays are `generators` x snapshots.
    """
    still_served_mw = np.where((grid.unit_kind == UnitKind.LOAD)[:, None], np.maximum(-power, 0.0), 0.0)
    still_served_mw[generators] = -power[generators]
    left_at_bus_mw = np.maximum(grid.injection(still_served_mw), 0.0)

    allowed_mw = np.empty(headroom_mw.shape)
    snapshots = np.arange(power.shape[1])
    # Each pass serves the next cheapest generator, which may be another one in each snapshot.
    for generator in np.argsort(cost, axis=0, kind="stable"):
        bus = grid.unit_bus[generators[generator]]
        allowed_mw[generator, snapshots] = np.minimum(headroom_mw[generator, snapshots], left_at_bus_mw[bus, snapshots])
        left_at_bus_mw[bus, snapshots] -= allowed_mw[generator, snapshots]
    return allowed_mw
