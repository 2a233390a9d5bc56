"""The smallest redispatch: the least overload first, and then the fewest MW moved."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...errors import LodfWarning
from ..arrays import Floats, Ints, first_of_each, ints
from ..outages.matrices import weighted_ptdf
from .actions import Action, Movable, Move
from .variant import Variant, overload

# MW that may be moved to relieve one: as good as no bound, and within what the solver can tell apart.
_PRICE_OF_OVERLOAD = 1e6
# The solver drops coefficients below 1e-9 and misses rows by 1e-7, so rows are in kW.
_ROW_SCALE = 1e3
_ROUNDS = 30
# The solver's work grows as rows^2 x units. Beyond this, only the units with the most effect may move.
_EFFORT = 2**23
_LEAST_UNITS = 32


class RedispatchProgram:
    """A linear program per snapshot, which takes in each limit once it is violated."""

    def __init__(self, movable: Movable, planned: Floats, variants: Sequence[Variant], most: int | None) -> None:
        """`planned` is the units' power before the outage. `most` bounds how many units may move."""
        self.variants, self.most, first = variants, most, variants[0]
        running = first.running[movable.units]
        self.units = units = movable.units[running]
        now = first.base.power[units]
        # The range holds before and after a unit has taken its share of a loss. A slack has no set point.
        planned = np.where(np.isin(units, first.holding)[:, None], now, planned[units])
        self.up = np.maximum(movable.highest[running] - np.maximum(now, planned), 0.0)
        self.down = np.maximum(np.minimum(now, planned) - movable.lowest[running], 0.0)
        self.balance = self._balance_rows()
        self.allowed = len(units)  # the fewest that a snapshot was left with

    def _balance_rows(self) -> Floats:
        """Each island keeps its balance. Where it has several slacks, each moves as the flows make it."""
        first = self.variants[0]
        grid, islands, holding = first.grid, first.system.islands, first.holding
        bus, held = grid.unit_bus[self.units], grid.unit_bus[holding]
        rows = [(islands.island[bus] == np.unique(islands.island[bus])[:, None]).astype(float)]
        rivals = np.bincount(islands.island[held], minlength=grid.n_buses)[islands.island[bus]] > 1
        is_slack = np.isin(self.units, holding)
        for place in np.flatnonzero(is_slack & rivals):
            here = islands.node == islands.node[bus[place]]
            leaving = here[grid.from_bus].astype(float) - here[grid.to_bus]
            row = (here[bus] & ~is_slack) - weighted_ptdf(first.system, sparse.csr_array(leaving[None]), bus)
            row[0, place] = here[held].sum()
            rows.append(row)
        return np.vstack(rows)

    def smallest(self) -> Action | None:
        moves = []
        for time in range(self.up.shape[1] if len(self.units) else 0):
            mw = self._in_snapshot(time)
            moves += [Move(int(self.units[k]), time, float(mw[k])) for k in np.flatnonzero(np.abs(mw) > 1e-10)]
        return Action("redispatch", moves=tuple(moves)) if moves else None

    def _in_snapshot(self, time: int) -> Floats:
        mw, free = np.zeros(len(self.units)), None
        factors, room = np.zeros((0, len(mw))), np.zeros(0)
        taken = [np.zeros((2, len(variant.readings)), dtype=bool) for variant in self.variants]
        for _ in range(_ROUNDS):
            known = len(room)
            for variant, has in zip(self.variants, taken, strict=True):
                before, limit = variant.readings[:, time], variant.limits.normal[:, time]
                flows = before + _change(variant, self.units, mw) if known else before
                rows = np.flatnonzero(overload(flows, limit))
                rows = rows[~has[ints(flows[rows] > 0), rows]]
                if len(rows):
                    has[ints(flows[rows] > 0), rows] = True
                    sign = np.sign(flows[rows])
                    factors = np.vstack([factors, sign[:, None] * _factors(variant, rows, self.units)])
                    room = np.concatenate([room, limit[rows] - sign * before[rows]])
            if len(room) == known:
                break
            free = self._most_effective(factors, room, time) if free is None else free
            mw[free] = _least_moves(
                factors[:, free], room, self.balance[:, free], self.up[free, time], self.down[free, time]
            )
        return mw

    def _most_effective(self, factors: Floats, room: Floats, time: int) -> Ints:
        up, down = self.up[:, time], self.down[:, time]
        free = np.flatnonzero(up + down > 0)
        most = self.most or max(_EFFORT // len(room) ** 2, _LEAST_UNITS)
        if len(free) <= most:
            return free
        self.allowed = min(self.allowed, most)
        harm = factors[:, free].sum(axis=0)
        harm -= np.median(harm)
        relief = harm * np.minimum(up[free], -room.min()), -harm * np.minimum(down[free], -room.min())
        # The best to raise and the best to lower, in turn.
        in_turn = np.stack([np.argsort(values, kind="stable") for values in relief], axis=1).ravel()
        return free[in_turn[first_of_each(in_turn)[:most]]]


def _factors(variant: Variant, rows: Ints, units: Ints) -> Floats:
    """Rows x units: MW on the row per MW that the unit was raised before the outage."""
    sharing, monitors = variant.sharing, variant.monitors.take(rows)
    needed = units if sharing is None else np.arange(len(variant.running))
    buses = variant.grid.unit_bus[needed]
    factors = weighted_ptdf(variant.system, variant.weights[rows], buses)
    if monitors.buses is not None:
        factors[monitors.interface_rows] += monitors.buses[:, buses].toarray()
    factors *= variant.running[needed]
    if sharing is None:
        return factors
    return factors[:, units] + (factors @ sharing.share)[:, None] * sharing.lost[units]


def _change(variant: Variant, units: Ints, mw: Floats) -> Floats:
    """Per row: what the same factors give for these moves."""
    power = np.bincount(units, mw, len(variant.running))
    made_up = 0.0 if variant.sharing is None else variant.sharing.share * power[variant.sharing.lost].sum()
    grid, more = variant.grid, (power * variant.running + made_up)[:, None]
    return variant.monitors.flows_in_state(grid, variant.system.flows_of_injections(grid.unit_bus, more), more)[:, 0]


def _least_moves(factors: Floats, room: Floats, balance: Floats, up: Floats, down: Floats) -> Floats:
    """Moves within `up` and `down` that keep `balance` at zero, and pass `room` by as little as can be."""
    from scipy.optimize import linprog  # it takes longer to import than a small study takes

    if not (count := len(up)):
        return np.zeros(0)
    # A row that stays overloaded whatever moves is a plain cost.
    reach = np.abs(factors) @ np.minimum(np.maximum(up, down), 1e12)
    stuck, open_ = room < -reach, np.abs(room) <= reach
    harm = _PRICE_OF_OVERLOAD * factors[stuck].sum(axis=0)
    rows, excess = sparse.csr_array(_ROW_SCALE * factors[open_]), int(open_.sum())
    program = (
        np.concatenate([1 + harm, 1 - harm, np.full(excess, _PRICE_OF_OVERLOAD)]),
        sparse.hstack([rows, -rows, -_ROW_SCALE * sparse.eye_array(excess)]),
        _ROW_SCALE * room[open_],
        _ROW_SCALE * np.hstack([balance, -balance, np.zeros((len(balance), excess))]),
        np.zeros(len(balance)),
        np.column_stack([np.zeros(2 * count + excess), np.concatenate([up, down, np.full(excess, np.inf)])]),
    )
    # Presolving dense rows costs more than it saves, but it and the other method get past a stalled simplex.
    for method, presolve in (("highs-ds", False), ("highs-ds", True), ("highs-ipm", True)):
        if (solution := linprog(*program, method=method, options={"presolve": presolve})).success:
            return solution.x[:count] - solution.x[count : 2 * count]
    warnings.warn(f"The solver found no redispatch ({solution.message}), so one may be missing.", LodfWarning, 2)
    return np.zeros(count)
