"""The two criteria of a screening that are not about flows: lost load, and the limits of units.

A case violates the first if it loses more demand than the user allows, or more than half of all demand. For the second,
`UnitExcesses` gathers the units that a power flow asks for more than they can deliver, and `results/caveats.py` reports
them. DC, N-2 and AC screening share both.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each
from ..outages.cases import INTACT
from .limits import TOLERANCE_MW

# A contingency that leaves more than this share of the load unsupplied is a blackout, and never secure.
BLACKOUT_SHARE = 0.5
# Keeps rounding from turning a loss of exactly that share into a blackout.
_SHARE_TOLERANCE = 1e-9
# Optimisers and AC solvers keep to a unit's limits this well, in MW or Mvar.
UNIT_TOLERANCE = 1e-3
# Stands for an infinite limit in MW or Mvar, so that limits can be added up and taken away again.
_UNLIMITED = 1e8
# Sorting after each batch of outages would take a tenth of an AC screening's time. So excesses gather unsorted, until
# there are more than this many of them, or of the tables that they came in.
_MAX_UNSORTED_EXCESSES = 2**15
_MAX_UNSORTED_TABLES = 128


def too_much_lost(lost_mw: Floats, lost_share: Floats, max_lost_load_mw: float) -> Bools:
    """Return where the lost demand, given in MW and as a share of the total, violates the criterion for lost load.

    NaN, which stands for a contingency without a solution, does not violate it.
    """
    return np.asarray((lost_mw > max_lost_load_mw + TOLERANCE_MW) | (lost_share > BLACKOUT_SHARE + _SHARE_TOLERANCE))


def share_of_demand(lost_demand: Floats, total_demand: Floats) -> Floats:
    """Return the lost demand as a share of the total: at most 1, and 0 where there is no demand."""
    return np.minimum(lost_demand / np.where(total_demand > TOLERANCE_MW, total_demand, np.inf), 1.0)


def headroom(lowest: Floats, output: Floats, highest: Floats) -> Floats:
    """Return how far each unit's output can go up and down, stacked in that order along a new first axis.

    It is in the unit of the arguments, MW or Mvar. It is negative beyond a limit, and always finite.
    """
    return np.stack([np.minimum(highest, _UNLIMITED) - output, output - np.maximum(lowest, -_UNLIMITED)])


def largest_excess(excess_mw: Floats, needed_mw: Floats) -> Floats:
    """Return the largest `excess_mw` along the last axis, which is the snapshots, or 0 if none is positive.

    `needed_mw` is how far the outage moves the unit towards the limit. A snapshot counts only if that is above zero:
    otherwise an excess is the base case's, and not the outage's doing.
    """
    return excess_mw.max(axis=-1, where=needed_mw > TOLERANCE_MW, initial=0.0)


class UnitLimit(IntEnum):
    """The kinds of limit that a unit can go beyond. P is active power, and Q reactive power."""

    MAX_P = 0
    MIN_P = 1
    MAX_Q = 2
    MIN_Q = 3
    LINK = 4  # one terminal of a link has no supply, yet the host keeps the other running
    VOLTAGE_TARGET = 5  # it is held at a reactive limit, though its voltage is on the other side of its target


# In the order of `headroom`: each limit on active power, with the sign of a change in output that moves towards it.
ACTIVE_POWER_LIMITS = ((UnitLimit.MAX_P, 1.0), (UnitLimit.MIN_P, -1.0))


class Excess(NamedTuple):
    """The furthest that one unit goes beyond one of its limits."""

    unit: int
    limit: UnitLimit
    slack: bool  # whether the unit is beyond its limit because it balances the grid
    amount: float  # MW or Mvar beyond the limit, or percent beyond the voltage target
    case: int  # the case in which it does so, or INTACT


class _ExcessTable(NamedTuple):
    """Excesses as arrays, with one entry each."""

    key: Ints  # the unit, the limit and the slack flag in one number: 2 x (unit x len(UnitLimit) + limit) + slack
    amount: Floats  # MW or Mvar
    case: Ints


class UnitExcesses:
    """Gathers excesses, and keeps the largest for each unit, limit and slack flag.

    Amounts that round to the same multiple of UNIT_TOLERANCE count as equal. Of those, the one added first is kept.
    """

    def __init__(self) -> None:
        self._tables: list[_ExcessTable] = []
        self._n_unsorted = 0

    def __iter__(self) -> Iterator[Excess]:
        """Yield the excesses, the largest first."""
        self._keep_largest()
        for table in self._tables:
            for key, amount, case in zip(table.key.tolist(), table.amount.tolist(), table.case.tolist(), strict=True):
                unit_and_limit, slack = divmod(key, 2)
                unit, limit = divmod(unit_and_limit, len(UnitLimit))
                yield Excess(unit=unit, limit=UnitLimit(limit), slack=bool(slack), amount=amount, case=case)

    def add(self, limit: UnitLimit, units: Ints, amounts: Floats, cases: Ints | int, slack: Bools | bool) -> None:
        """Note that `units[i]` goes `amounts[i]` MW or Mvar beyond the limit. Amounts within tolerance are ignored.

        `cases` and `slack` are as in `Excess`. Each is one value for all units, or an array with one for each.
        """
        if not len(amounts):
            return
        is_beyond = amounts > UNIT_TOLERANCE
        if is_beyond.any():
            keys = 2 * (units * len(UnitLimit) + limit) + slack
            case_of_each = np.full(len(units), cases)
            self._append(_ExcessTable(key=keys[is_beyond], amount=amounts[is_beyond], case=case_of_each[is_beyond]))

    def merge(self, part: "UnitExcesses", cases: Ints | None = None) -> None:
        """Take in the excesses of `part`. If `cases` is given, case i of `part` becomes case `cases[i]`."""
        if not part._tables:
            return
        # INTACT is -1, so as an index it gives itself.
        new_number = None if cases is None else np.append(cases, INTACT)
        for table in part._tables:
            self._append(table if new_number is None else table._replace(case=new_number[table.case]))

    def shifted(self, offset: int) -> "UnitExcesses":
        """Return a copy with `offset` added to the number of each case but the base case."""
        copy = UnitExcesses()
        for table in self._tables:
            copy._append(table._replace(case=np.where(table.case == INTACT, INTACT, table.case + offset)))
        return copy

    def _append(self, table: _ExcessTable) -> None:
        self._tables.append(table)
        self._n_unsorted += len(table.key)
        if self._n_unsorted > _MAX_UNSORTED_EXCESSES or len(self._tables) > _MAX_UNSORTED_TABLES:
            self._keep_largest()

    def _keep_largest(self) -> None:
        """Replace all tables by one that has the largest excess of each key, in descending order."""
        if not self._tables:
            return
        joined = _ExcessTable._make(map(np.concatenate, zip(*self._tables, strict=True)))
        descending = np.argsort(-(joined.amount / UNIT_TOLERANCE).round(), kind="stable")
        largest = descending[first_of_each(joined.key[descending])]
        self._tables = [_ExcessTable(key=joined.key[largest], amount=joined.amount[largest], case=joined.case[largest])]
        self._n_unsorted = 0
