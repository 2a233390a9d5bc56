"""Is the load supplied, and can the units deliver what the power flow asks of them?"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each
from ..outages.cases import INTACT
from .limits import TOLERANCE_MW

# A contingency that leaves more than this share of the load unsupplied is a blackout, and never secure.
BLACKOUT_SHARE = 0.5
_SHARE_ROUNDING = 1e-9
# Optimisers and AC solvers keep to a unit's limits this well, in MW or Mvar.
UNIT_TOLERANCE = 1e-3
# Stands for an infinite limit in MW or Mvar, so that limits can be added up and taken away again.
_UNLIMITED = 1e8
# Sorting after each batch of outages would take a tenth of an AC screening's time, so excesses gather up to these.
_MOST_UNSORTED, _MOST_PARTS = 2**15, 128


def too_much_lost(lost_mw: Floats, lost_share: Floats, max_lost_load_mw: float) -> Bools:
    """The criterion for lost load. NaN, for a contingency without a solution, does not violate it."""
    return np.asarray((lost_mw > max_lost_load_mw + TOLERANCE_MW) | (lost_share > BLACKOUT_SHARE + _SHARE_ROUNDING))


def share_of(lost_demand: Floats, total_demand: Floats) -> Floats:
    return np.minimum(lost_demand / np.where(total_demand > TOLERANCE_MW, total_demand, np.inf), 1.0)


def headroom(lowest: Floats, output: Floats, highest: Floats) -> Floats:
    """How far each unit can go up and down, along a new first axis. It is negative beyond a limit."""
    return np.stack([np.minimum(highest, _UNLIMITED) - output, output - np.maximum(lowest, -_UNLIMITED)])


class UnitLimit(IntEnum):
    MAX_P = 0
    MIN_P = 1
    MAX_Q = 2
    MIN_Q = 3
    LINK = 4  # one terminal of a link has no supply, yet the host keeps the other running


class Excess(NamedTuple):
    unit: int
    limit: UnitLimit
    slack: bool  # the unit is there because it balances the grid
    amount: float  # MW or Mvar beyond the limit
    case: int  # or INTACT


class UnitExcesses:
    """The furthest that each unit goes beyond each of its limits. Among equals, the case that came first is kept."""

    def __init__(self) -> None:
        self._parts: list[tuple[Ints, Floats, Ints]] = []  # keys, amounts and cases
        self._size = 0

    def __iter__(self) -> Iterator[Excess]:
        """The largest first."""
        self._keep_worst()
        for keys, amounts, cases in self._parts:
            for key, amount, case in zip(keys.tolist(), amounts.tolist(), cases.tolist(), strict=True):
                unit, limit = divmod(key // 2, len(UnitLimit))
                yield Excess(unit, UnitLimit(limit), bool(key % 2), amount, case)

    def add(self, limit: UnitLimit, units: Ints, amounts: Floats, cases: Ints | int, slack: Bools | bool) -> None:
        if len(amounts) and (beyond := amounts > UNIT_TOLERANCE).any():
            keys = 2 * (units * len(UnitLimit) + limit) + slack
            self._append(keys[beyond], amounts[beyond], np.full(len(units), cases)[beyond])

    def merge(self, part: "UnitExcesses", cases: Ints | None = None) -> None:
        """Take in another's. With `cases`, its own numbering stands for those."""
        renumbered = None if cases is None or not part._parts else np.append(cases, INTACT)
        for keys, amounts, own in part._parts:
            self._append(keys, amounts, own if renumbered is None else renumbered[own])

    def shifted(self, offset: int) -> "UnitExcesses":
        """With `offset` added to the number of each case."""
        other = UnitExcesses()
        for keys, amounts, cases in self._parts:
            other._append(keys, amounts, np.where(cases == INTACT, INTACT, cases + offset))
        return other

    def _append(self, keys: Ints, amounts: Floats, cases: Ints) -> None:
        self._parts.append((keys, amounts, cases))
        self._size += len(keys)
        if self._size > _MOST_UNSORTED or len(self._parts) > _MOST_PARTS:
            self._keep_worst()

    def _keep_worst(self) -> None:
        if self._parts:
            keys, amounts, cases = map(np.concatenate, zip(*self._parts, strict=True))
            order = np.argsort(-(amounts / UNIT_TOLERANCE).round(), kind="stable")
            worst = order[first_of_each(keys[order])]
            self._parts, self._size = [(keys[worst], amounts[worst], cases[worst])], 0
