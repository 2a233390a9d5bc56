"""A priced redispatch: the cheapest moves away from a schedule, in place of the host's own objective.

For each set point and snapshot,

    dispatched = scheduled + up - down,    up >= 0,    down >= 0

and the objective is the sum of hours x (price up x up + price down x down). Where a direction has no price, the set
point does not move that way.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..lp.program import Affine, selection_matrix
from ..network.grid import Conditions
from ..outages.cases import INTACT
from ..screening.limits import TOLERANCE_MW
from .corrective import Moves
from .model import DOWN, UP
from .problem import DispatchProblem

# A smaller move is the solver's noise.
_NEGLIGIBLE_MOVE = TOLERANCE_MW / 10


class InitialSchedule(NamedTuple):
    """The dispatch on the network, from which a redispatch starts."""

    power: Floats  # units x snapshots, in MW injected
    is_balanced: bool  # True for a stored dispatch. Set points leave the balance to the slacks.


class RedispatchOffers(NamedTuple):
    """An entry for each set point of the model. Two-dimensional arrays have a column per snapshot."""

    unit: Ints  # the unit that it belongs to
    sign: Floats  # the MW that this unit injects per MW of set point
    controllable: Bools
    price_up: Floats  # NaN where it may not move that way
    price_down: Floats
    highest: Floats  # a bound on the set point, besides those of the host's model
    given_schedule: Floats  # in place of the initial schedule; NaN where there is none


class Redispatch:
    """Adds the moves to the model of `problem`, which must have been built without costs."""

    def __init__(self, problem: DispatchProblem, offers: RedispatchOffers, initial: InitialSchedule) -> None:
        self._problem = problem
        model = problem.model
        schedule = _schedule(problem, offers, initial)
        self.scheduled_mw: Floats = schedule * offers.sign[:, None]  # injected by each set point's unit

        set_point, snapshot = np.nonzero(np.broadcast_to(offers.controllable[:, None], schedule.shape))
        to_set_point = selection_matrix(offers.unit[set_point], 1 / offers.sign[set_point], len(initial.power))
        dispatched = model.dispatched(to_set_point, snapshot)
        exists = np.diff(dispatched.matrix.indptr) > 0  # in the snapshot's investment period
        self._cells = (set_point[exists], snapshot[exists])
        dispatched = dispatched.take(exists)
        departure = dispatched._replace(constant=dispatched.constant - schedule[self._cells])

        max_up = np.maximum(offers.highest - schedule, 0.0)
        up = self._add_variables(offers.price_up, max_up)
        down = self._add_variables(offers.price_down, np.full(schedule.shape, np.inf))
        self._change = Affine.of(up, UP).plus(Affine.of(down, DOWN))
        model.program.constrain_to_zero(departure.minus(self._change))

    def _add_variables(self, price: Floats, upper: Floats) -> Ints:
        """The variable of each move in one direction, or -1 where it has no price."""
        model = self._problem.model
        cost = price[self._cells] * model.hours[self._cells[1]]
        is_priced = ~np.isnan(cost)
        variables = np.full(len(cost), -1)
        lower = np.zeros(is_priced.sum())
        variables[is_priced] = model.program.add_variables(lower, upper[self._cells][is_priced], cost[is_priced])
        return variables

    def moves(self) -> Moves:
        """Those of the last solution."""
        change = self._change.at(self._problem.model.program.values())
        moved = np.abs(change) > _NEGLIGIBLE_MOVE
        set_point, snapshot = self._cells
        return Moves(np.full(moved.sum(), INTACT), set_point[moved], snapshot[moved], change[moved])


def _schedule(problem: DispatchProblem, offers: RedispatchOffers, initial: InitialSchedule) -> Floats:
    """Set points x snapshots. A slack for which no schedule is given takes the balance, as in a power flow."""
    change = np.nan_to_num(offers.given_schedule - initial.power[offers.unit] / offers.sign[:, None])
    power = initial.power.copy()
    for snapshot in np.flatnonzero(change.any(axis=0)).tolist():
        power[:, snapshot] += problem.model.injection_per_mw(snapshot) @ change[:, snapshot]
    for snapshots, system in problem.topologies:
        power[:, snapshots] = system.base_case(Conditions(power[:, snapshots])).power
        if initial.is_balanced:
            # What a stored dispatch has beyond the load went into losses, so the slack does not take it back.
            stored = initial.power[:, snapshots]
            power[:, snapshots] -= system.base_case(Conditions(stored)).power - stored
    balanced = power[offers.unit] / offers.sign[:, None]
    return np.where(np.isnan(offers.given_schedule), balanced, offers.given_schedule)
