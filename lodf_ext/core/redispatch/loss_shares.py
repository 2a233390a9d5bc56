"""How the remaining units share the power that an outage takes away, as long as none of them reaches a limit.

Each island of the intact grid makes up for its own loss. With the participation weights w, a unit u that is left in
that island takes on

    share[u] = w[u] / (sum of w over the units left in the island)

of every MW that the lost units had injected. That is linear in the units' power, so it can stand in a linear program.
`outages/sharing.py` has the same rule with the units' limits, for screening.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..network.system import DCSystem


class IslandLoss(NamedTuple):
    """What one outage takes from one island."""

    lost_units: Ints  # they go out, or are cut off from the island
    takes_part: Bools  # per participating unit: it is left in that island


def island_losses(intact: DCSystem, is_lost: Bools, participants: Ints) -> Iterator[IslandLoss]:
    """Sort the lost units (`is_lost`, per unit) by their island in the intact grid. Dead islands lose nothing."""
    island = intact.islands.island[intact.grid.unit_bus]
    is_lost = is_lost & intact.islands.energised[intact.grid.unit_bus]
    for number in np.unique(island[is_lost]):
        in_island = island == number
        yield IslandLoss(np.flatnonzero(is_lost & in_island), (in_island & ~is_lost)[participants])


def share_per_weight(takes_part: Bools, weight: Floats) -> Floats:
    """Losses x snapshots: the share of each loss that a participant takes on, per unit of its weight.

    `takes_part` is losses x participants, and `weight` is participants x snapshots. Where no participant is left, the
    result is 0, and the loss falls to the slack.
    """
    total_weight = takes_part @ weight
    return np.divide(1.0, total_weight, out=np.zeros(total_weight.shape), where=total_weight > 0)
