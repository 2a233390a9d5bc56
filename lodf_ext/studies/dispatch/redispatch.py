"""The cheapest moves away from a schedule, in place of the host's objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...adapters.program import Affine, one_each
from ...core.arrays import Floats
from ...core.network.grid import Conditions
from ...core.outages.cases import INTACT
from ...core.screening.limits import TOLERANCE_MW
from ...errors import InputError
from .problem import DispatchProblem
from .tables import Moves
from .unit_values import by_control, refuse_where

_WAYS = ("up", "down")


class Redispatch:
    """Units without a price keep to the schedule."""

    def __init__(self, problem: DispatchProblem, prices: Any, schedule: Any) -> None:
        self.problem, operation, controls = problem, problem.operation, problem.optimiser.controls
        self._prices = np.stack([by_control(operation, controls, each, "redispatch") for each in _by_way(prices)])
        if np.isnan(self._prices).all():
            raise InputError("redispatch prices no unit that can move. Give one price, or prices by unit.")
        refuse_where(
            operation,
            controls,
            np.isinf(self._prices).any(axis=0),
            "the redispatch price is infinite. Leave the unit out to hold it.",
        )
        refuse_where(
            operation, controls, self._prices.sum(axis=0) < 0,
            "moving up and back down would earn money. The two redispatch prices must not sum to less than 0.",
        )  # fmt: skip
        given = np.full(self._prices.shape[1:], np.nan)
        if schedule is not None:
            given = by_control(operation, controls, schedule, "schedule", strict=False)
            refuse_where(operation, controls, np.isinf(given), "the schedule is infinite. Give MW.")
        self._given = given
        self._power, self._balanced = problem.optimiser.initial_schedule(required=schedule is None)

    def _schedule(self) -> Floats:
        """Controls x columns. A slack that has no figure of its own takes the balance, as in a power flow."""
        optimiser, controls = self.problem.optimiser, self.problem.optimiser.controls
        change = np.nan_to_num(self._given - self._power[controls.unit] / controls.sign[:, None])
        power = np.zeros(self._power.shape)
        for column in np.flatnonzero(change.any(axis=0)).tolist():
            power[:, column] = optimiser.injection_per_mw(column) @ change[:, column]
        power += self._power
        for topology in self.problem.operation.topologies:
            system, stored = topology.model.system, self._power[:, topology.columns]
            power[:, topology.columns] = system.base_case(Conditions(power[:, topology.columns])).power
            if self._balanced:  # what the stored dispatch lacks went into losses
                power[:, topology.columns] -= system.base_case(Conditions(stored)).power - stored
        return np.where(np.isnan(self._given), power[controls.unit] / controls.sign[:, None], self._given)

    def build(self) -> None:
        optimiser, controls = self.problem.optimiser, self.problem.optimiser.controls
        control, column = np.nonzero(np.broadcast_to(controls.movable[:, None], self._given.shape))
        weights = one_each(controls.unit[control], 1 / controls.sign[control], len(self._power))
        lines = optimiser.dispatched(weights, column)
        there = np.diff(lines.matrix.indptr) > 0  # in its investment period
        self._control, self._column, lines = control[there], column[there], lines.take(there)
        lines = lines._replace(constant=lines.constant - self._schedule()[self._control, self._column])
        self._moves = Affine.of(np.full(len(self._control), -1))
        for prices, way in zip(self._prices[:, self._control, self._column], (1.0, -1.0), strict=True):
            priced, variables = ~np.isnan(prices), np.full(len(prices), -1)
            cost = (prices * optimiser.hours[self._column])[priced]
            variables[priced] = optimiser.program.add_variables(np.zeros(len(cost)), cost=cost)
            self._moves = self._moves.plus(Affine.of(variables, way))
        optimiser.program.hold_at_zero(lines.plus(self._moves.times(-1)))

    def moves(self) -> Moves:
        mw = self._moves.at(self.problem.optimiser.program.values())
        moved = np.abs(mw) > TOLERANCE_MW / 10
        return Moves(np.full(moved.sum(), INTACT), self._control[moved], self._column[moved], mw[moved])


def _by_way(prices: Any) -> list[Any]:
    """The prices up, and those down."""
    if isinstance(prices, Mapping) and prices and prices.keys() <= set(_WAYS):
        return [prices.get(way, {}) for way in _WAYS]
    if getattr(prices, "ndim", 1) == 2:
        if set(prices.columns) != set(_WAYS):
            raise InputError(
                'redispatch takes prices, and a DataFrame of them needs the columns "up" and "down". Pass MW to start '
                'from as schedule=, and prices by snapshot as {"up": frame, "down": frame}.'
            )
        return [prices[way].dropna() for way in _WAYS]
    return [1.0 if prices is True else prices] * 2
