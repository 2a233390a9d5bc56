"""What may move in a network, how far, and at what price: set points of units and links, and phase shifters.

Each host fills this in once, in its own `flexibility.py`. `remedies` and `secure_dispatch` both read it.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..core.arrays import Bools, Floats, Ints, floats, ints
from ..core.remedies.actions import Action, SteplessShifter
from .parts import Element

# As a last resort, shedding a MW of load weighs at least as much as moving this many MW of anything else.
LAST_RESORT_FACTOR = 1e3
# Dearer load weighs up to this much more than the cheapest. More would make an overload cheaper than shedding it.
_WIDEST_PRICE_RATIO = 10.0


class Role(IntEnum):
    """What a set point stands for."""

    GENERATOR = 0
    EXTERNAL_GRID = 1  # it needs no limits: an ext_grid, or a PyPSA generator with an infinite p_nom
    STORAGE = 2
    STORAGE_WITH_ENERGY = 3  # its state of charge links the snapshots
    LOAD = 4
    LINK = 5  # an HVDC link, or anything else with several ports
    LOAD_SHEDDING = 6  # a generator that stands for load that is not served


class SetPoints(NamedTuple):
    """One entry for each element that has an active power set point. Two-dimensional arrays are entries x snapshots."""

    table: np.ndarray  # the element's type
    row: Ints  # its position in that table
    role: Ints
    in_service: Bools
    controllable: Bools  # the host's own optimiser would dispatch it
    unit: Ints  # the unit whose power it sets. For a link that is the sending end.
    sign: Floats  # the MW that this unit injects per MW of set point
    lowest: Floats  # the least MW that the unit may inject; -inf without a limit
    highest: Floats
    stops_at_zero: Bools  # the network gives no limit towards zero output, so zero stands in for one
    price: Floats  # the marginal cost per MW injected

    @staticmethod
    def none(n_snapshots: int) -> "SetPoints":
        flags = np.zeros(0, dtype=bool)
        series = np.zeros((0, n_snapshots))
        return SetPoints(
            table=np.zeros(0, dtype=object),
            row=ints(),
            role=ints(),
            in_service=flags,
            controllable=flags,
            unit=ints(),
            sign=floats(),
            lowest=series,
            highest=series,
            stops_at_zero=flags,
            price=series,
        )

    @staticmethod
    def joined(parts: Sequence["SetPoints"]) -> "SetPoints":
        return SetPoints._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "SetPoints":
        return SetPoints._make(values[which] for values in self)

    @property
    def elements(self) -> list[Element]:
        return list(map(Element, self.table.tolist(), self.row.tolist()))

    @property
    def sheds_load(self) -> Bools:
        return np.asarray(self.role == Role.LOAD_SHEDDING)

    def move_weight(self) -> Floats:
        """Entries x snapshots: what a MW of each weighs in the smallest redispatch.

        That is 1, except for load shedding. It is the last resort, and the cheapest load is shed first.
        """
        weight = np.ones(self.price.shape)
        if self.sheds_load.any():
            price = np.maximum(self.price[self.sheds_load], 1.0)
            weight[self.sheds_load] = LAST_RESORT_FACTOR * np.minimum(price / price.min(), _WIDEST_PRICE_RATIO)
        return weight


class Shifters(NamedTuple):
    """The settings that phase shifters can take."""

    tap_positions: list[Action]  # one action for each other position of each tap changer
    stepless: list[SteplessShifter]


def _no_shifters(transformers: Sequence[Element] | None) -> Shifters:
    return Shifters([], [])


class Flexibility(NamedTuple):
    """All that may move. Tap positions take long to work out, so `shifters` does that on demand."""

    set_points: SetPoints
    # Takes some transformers, or None for all.
    shifters: Callable[[Sequence[Element] | None], Shifters] = _no_shifters
