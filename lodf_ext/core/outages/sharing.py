"""Distributed slack: the participating units make up for lost power, by weight and within their limits.

For an island that is short of D MW, participant i gives

    share[i] = min(weight[i] x level, headroom[i]),    with the level at which the shares sum to D.

So what a unit at its limit cannot give goes to the others (water-filling). If all are at their limits, the rest stays
unshared. A surplus is shared in the same way, with the headroom downwards.

The sum is a concave, piecewise linear function of the level. Newton's method from level 0 therefore never overshoots,
and is exact as soon as a step drives no further unit to its limit.

`Compensation` calls this for the main island of each case, which is the largest part that the outage leaves.
`ac/takeover.py` calls `share_deficit` for one island at a time.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats
from ..machine.jit import inlined, kernel
from ..machine.simd import LANES, broadcast, greater, lane_sum, load, masked, minimum, padded, store
from ..network.grid import BaseCase
from ..network.system import DCSystem
from .changes import TopologyChanges

# MW left over that still count as fully shared.
BALANCED_MW = 1e-6


class Participants(NamedTuple):
    """The participating units, laid out for the kernel: the axis of participants is padded to whole SIMD vectors."""

    position_of_unit: Ints  # per unit: its position among the participants, or -1
    # Per participant: its island in the intact grid, named by its lowest-numbered bus; -1 in the padding. These are
    # floats only because padded arrays are.
    intact_island: Floats
    weight: Floats  # snapshots x participants: the participation factors, at least 0; they need not sum to 1
    headroom_up_mw: Floats  # snapshots x participants
    headroom_down_mw: Floats  # snapshots x participants

    @staticmethod
    def of(system: DCSystem, base: BaseCase) -> "Participants | None":
        """Return the participants of a base case, or None if its slacks alone balance it."""
        participation = base.participation
        if participation is None:
            return None
        units = participation.units
        power_mw = base.power[units]
        position_of_unit = np.full(len(base.power), -1)
        position_of_unit[units] = np.arange(len(units))
        return Participants(
            position_of_unit=position_of_unit,
            intact_island=padded(system.islands.island[system.grid.unit_bus[units]], -1.0),
            weight=padded(np.maximum(participation.weight, 0.0).T),
            headroom_up_mw=padded(np.maximum(participation.highest - power_mw, 0.0).T),
            headroom_down_mw=padded(np.maximum(power_mw - participation.lowest, 0.0).T),
        )


class _Deficits(NamedTuple):
    """The islands to balance, with one entry for each."""

    intact_island: Ints  # the island of the intact grid that it was a part of
    first_lost_unit: Ints  # the units that its case takes out or cuts off are this range of `TopologyChanges.units`
    stop_lost_unit: Ints
    share_row: Ints  # where its shares go, on the second axis of the result
    mw: Floats  # islands x snapshots; negative for a surplus


def share_deficits(
    participants: Participants,
    changes: TopologyChanges,
    islands: Ints,
    share_row: Ints,
    deficit_mw: Floats,
    shares_mw: Floats,
) -> Floats:
    """Share the deficits of some main islands, and return the part for which no unit had headroom.

    `islands` are rows of `changes.islands`. `deficit_mw` and the result are islands x snapshots. What each participant
    gives to island i is added to `shares_mw[snapshot, share_row[i], participant]`.
    """
    case = changes.case_of("islands")[islands]
    first_lost_unit = changes.first_row["units"]
    deficits = _Deficits(
        intact_island=changes.islands["intact_island"][islands],
        first_lost_unit=first_lost_unit[case],
        stop_lost_unit=first_lost_unit[case + 1],
        share_row=share_row,
        mw=floats(deficit_mw),  # a copy, which the kernel overwrites
    )
    _share(participants, deficits, changes.units, shares_mw, np.empty(len(participants.intact_island)))
    return deficits.mw


@kernel
def _share(participants: Participants, deficits: _Deficits, lost_units: Any, shares_mw: Floats, weight: Floats) -> None:
    """Add the shares to `shares_mw`, and take them off `deficits.mw`. `weight` is scratch memory, per participant."""
    n_participants = len(weight)
    for snapshot in range(deficits.mw.shape[1]):
        for island in range(len(deficits.intact_island)):
            # The units of a main island are those of its intact island that are neither outaged nor cut off.
            intact_island = deficits.intact_island[island]
            for i in range(n_participants):
                weight[i] = participants.weight[snapshot, i] * (participants.intact_island[i] == intact_island)
            for row in range(deficits.first_lost_unit[island], deficits.stop_lost_unit[island]):
                participant = participants.position_of_unit[lost_units[row].unit]
                if participant >= 0:
                    weight[participant] = 0.0

            sign = 1.0 if deficits.mw[island, snapshot] > 0 else -1.0
            headroom = participants.headroom_up_mw[snapshot] if sign > 0 else participants.headroom_down_mw[snapshot]
            shares = shares_mw[snapshot, deficits.share_row[island]]
            given_mw = _add_shares(abs(deficits.mw[island, snapshot]), weight, headroom, sign, shares)
            deficits.mw[island, snapshot] -= sign * given_mw


def share_deficit(needed_mw: float, weight: Floats, headroom_mw: Floats) -> Floats:
    """Return each participant's share of `needed_mw`, which is positive. A negative weight or headroom counts as 0."""
    shares_mw = padded(np.zeros(len(weight)))
    _share_one(needed_mw, padded(np.maximum(weight, 0.0)), padded(np.maximum(headroom_mw, 0.0)), shares_mw)
    return shares_mw[: len(weight)]


@kernel
def _share_one(needed_mw: float, weight: Floats, headroom: Floats, shares: Floats) -> None:
    _add_shares(needed_mw, weight, headroom, 1.0, shares)


@inlined
def _add_shares(needed_mw: float, weight: Floats, headroom: Floats, sign: float, shares: Floats) -> float:
    """Add `sign` times each participant's share of `needed_mw` to `shares`, and return the MW that they give in all."""
    # Newton's method on the level. The slope is the weight of the units that are not at their limits.
    level = 0.0
    given_mw = 0.0
    previous_slope = -1.0
    while True:
        given_by_lane = broadcast(0.0)
        slope_by_lane = broadcast(0.0)
        for i in range(0, len(weight), LANES):
            unlimited_mw = load(weight, i) * broadcast(level)
            given_by_lane = given_by_lane + minimum(unlimited_mw, load(headroom, i))
            slope_by_lane = slope_by_lane + masked(greater(load(headroom, i), unlimited_mw), load(weight, i))
        given_mw = lane_sum(given_by_lane)
        slope = lane_sum(slope_by_lane)
        if slope == 0 or slope == previous_slope:
            break
        level = max(level + (needed_mw - given_mw) / slope, level)  # rounding must not lower it
        previous_slope = slope

    for i in range(0, len(weight), LANES):
        share_mw = minimum(load(weight, i) * broadcast(level), load(headroom, i))
        store(shares, i, load(shares, i) + broadcast(sign) * share_mw)
    return given_mw
