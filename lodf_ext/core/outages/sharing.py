"""Who makes up for lost power: the units of the main piece, by weight and within their limits."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, greater, lane_sum, load, masked, minimum, padded, store
from ..network.grid import BaseCase
from ..network.system import DCSystem
from .changes import TopologyChanges

# MW left over that still count as fully shared.
BALANCED_MW = 1e-6


class Participants(NamedTuple):
    """Float arrays are padded to whole vectors, and are snapshots x participants where they vary."""

    place: Ints  # per unit: its position among them, else -1
    island: Floats
    weight: Floats
    room_up: Floats
    room_down: Floats

    @staticmethod
    def of(system: DCSystem, base: BaseCase) -> "Participants | None":
        if base.participation is None:
            return None
        units, weight, lowest, highest = base.participation
        place, power = np.full(len(base.power), -1), base.power[units]
        place[units] = np.arange(len(units))
        island = padded(system.islands.island[system.grid.unit_bus[units]], -1.0)
        return Participants(
            place, island, *(padded(np.maximum(mw, 0.0).T) for mw in (weight, highest - power, power - lowest))
        )


def share(
    participants: Participants, changes: TopologyChanges, piece: Ints, row: Ints, needed: Floats, shares: Floats
) -> Floats:
    """Add to `shares[snapshot, row]` what each participant gives to the pieces x snapshots `needed`.

    What a full unit cannot take goes to the others. Returns what no unit had room for.
    """
    case, left = changes.case_of("pieces")[piece], floats(needed)
    first = changes.cases["units"]
    _share(
        participants, changes.pieces["island"][piece], first[case], first[case + 1], changes.units, row, left, shares,
        np.empty(len(participants.island)),
    )  # fmt: skip
    return left


@kernel
def _share(
    participants: Participants, island: Ints, begin: Ints, stop: Ints, gone: Any, row: Ints, needed: Floats,
    shares: Floats, weight: Floats,
) -> None:  # fmt: skip
    size = len(weight)
    for time in range(needed.shape[1]):
        for piece in range(len(island)):
            for place in range(size):
                weight[place] = participants.weight[time, place] * (participants.island[place] == island[piece])
            for unit in range(begin[piece], stop[piece]):
                if participants.place[gone[unit].unit] >= 0:
                    weight[participants.place[gone[unit].unit]] = 0.0
            mw, sign = abs(needed[piece, time]), 1.0 if needed[piece, time] > 0 else -1.0
            room = participants.room_up[time] if sign > 0 else participants.room_down[time]
            # Raise the MW per unit of weight until no further unit is full.
            level, last, given = 0.0, -1.0, 0.0
            while True:
                taken, free = broadcast(0.0), broadcast(0.0)
                for at in range(0, size, LANES):
                    offer = load(weight, at) * broadcast(level)
                    taken = taken + minimum(offer, load(room, at))
                    free = free + masked(greater(load(room, at), offer), load(weight, at))
                given, open_weight = lane_sum(taken), lane_sum(free)
                if open_weight == 0 or open_weight == last:
                    break
                level, last = max(level + (mw - given) / open_weight, level), open_weight
            out = shares[time, row[piece]]
            for at in range(0, size, LANES):
                store(
                    out,
                    at,
                    load(out, at) + broadcast(sign) * minimum(load(weight, at) * broadcast(level), load(room, at)),
                )
            needed[piece, time] -= sign * given
