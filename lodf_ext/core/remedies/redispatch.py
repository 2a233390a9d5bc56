"""Redispatch as a remedy: one change of the units' power per snapshot, which serves all of the given states.

The linear program is that of `redispatch/least_redispatch.py`. This file works out its inputs: how far each unit can
move, the power balance, and on a heavily overloaded grid which units are worth a variable.
`search.py` calls it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...calls import warn
from ..arrays import Floats, Ints, first_of_each
from ..lp.program import selection_matrix
from ..lp.scipy_lp import ScipyLP
from ..redispatch.least_redispatch import OutagedState, SetPointRanges, least_redispatch
from ..redispatch.shedding import sheddable_mw
from .actions import Action, MovableUnits, Move
from .grid_state import GridState, overload

# The solver's work grows as (overloaded rows)^2 x units. Beyond this product, only the most effective units may move.
_LARGEST_EFFORT = 2**23
_FEWEST_UNITS = 32
# A smaller move is rounding noise.
_NEGLIGIBLE_MW = 1e-10


class RedispatchRemedy:
    """The smallest redispatch of the `movable` units. The first of the `states` is the one without a contingency.

    `planned_mw` (units x snapshots) is the power before the study's outage. `max_units` bounds how many units may move
    in a snapshot.
    """

    def __init__(
        self, movable: MovableUnits, planned_mw: Floats, states: Sequence[GridState], max_units: int | None
    ) -> None:
        first = states[0]
        self._states = states
        self._max_units = max_units
        self._movable = movable.take(first.unit_is_running[movable.units])
        self.units = self._movable.units
        self.units_allowed = len(self.units)  # the fewest units that any snapshot was left with

        # A unit keeps to its limits both before and after it has taken its share of a loss. A slack has no set point.
        after_outage = first.solution.power[self.units]
        before_outage = np.where(np.isin(self.units, first.slack_units)[:, None], after_outage, planned_mw[self.units])
        self._up_mw = np.maximum(self._movable.highest - np.maximum(after_outage, before_outage), 0.0)
        self._down_mw = np.maximum(np.minimum(after_outage, before_outage) - self._movable.lowest, 0.0)
        sheds = self._movable.sheds_load
        if sheds.any():
            self._up_mw[sheds] = sheddable_mw(
                first.grid, first.solution.power, self.units[sheds], self._up_mw[sheds], self._movable.weight[sheds]
            )
        self._balance = sparse.csr_array(sparse.vstack([first.sensitivities.balance, _equal_slack_moves(first)]))

    def smallest(self) -> Action | None:
        """The redispatch that leaves the least overload with the fewest MW, or None if none lowers the overload."""
        moves = []
        for snapshot in range(self._up_mw.shape[1]):
            change_mw = self._change_in(snapshot)
            for position in np.flatnonzero(np.abs(change_mw) > _NEGLIGIBLE_MW).tolist():
                sheds_load = bool(self._movable.sheds_load[position])
                unit = int(self.units[position])
                moves.append(Move(unit=unit, snapshot=snapshot, mw=float(change_mw[position]), sheds_load=sheds_load))
        return Action("redispatch", moves=tuple(moves)) if moves else None

    def _change_in(self, snapshot: int) -> Floats:
        """The MW by which each unit moves."""
        change_mw = np.zeros(len(self.units))
        if not any(state.overload_mw[:, snapshot].any() for state in self._states):
            return change_mw
        outaged_states = [
            OutagedState(
                sensitivities=state.sensitivities,
                flow_mw=state.monitored_flows[:, snapshot],
                limit_mw=state.limits.normal[:, snapshot],
                shared=state.shared_losses(snapshot),
            )
            for state in self._states
        ]
        chosen = self._most_effective(outaged_states, snapshot)
        if not len(chosen):
            return change_mw
        ranges = SetPointRanges(
            injection=selection_matrix(self.units[chosen], 1.0, self._balance.shape[1]).T,
            up=self._up_mw[chosen, snapshot],
            down=self._down_mw[chosen, snapshot],
            cost=self._movable.weight[chosen, snapshot],
        )
        redispatch = least_redispatch(outaged_states, self._balance, ranges, ScipyLP())
        if redispatch.failure:
            message = f"The solver found no redispatch ({redispatch.failure}), so one may be missing."
            warn(message, kind="unsolved")
        change_mw[chosen] = redispatch.change
        return change_mw

    def _most_effective(self, states: Sequence[OutagedState], snapshot: int) -> Ints:
        """The positions of the units that get a variable: all that can move, unless those are too many."""
        up_mw = self._up_mw[:, snapshot]
        down_mw = self._down_mw[:, snapshot]
        can_move = np.flatnonzero(up_mw + down_mw > 0)
        overloads_mw = [overload(state.flow_mw, state.limit_mw) for state in states]
        n_overloaded = sum(int(np.count_nonzero(mw)) for mw in overloads_mw)
        max_units = self._max_units or max(_LARGEST_EFFORT // n_overloaded**2, _FEWEST_UNITS)
        if len(can_move) <= max_units:
            return can_move
        self.units_allowed = min(self.units_allowed, max_units)

        # The MW by which the summed overload grows per MW more from each unit, compared with the median unit.
        gradient = np.zeros(len(can_move))
        for state, overload_mw in zip(states, overloads_mw, strict=True):
            direction = sparse.csr_array((np.sign(state.flow_mw) * (overload_mw > 0))[None])
            gradient += state.sensitivities.factors(direction, state.shared)[0, self.units[can_move]]
        gradient -= np.median(gradient)

        # Take the best unit to raise and the best to lower in turn. None needs to move by more than the worst overload.
        worst_mw = max(mw.max() for mw in overloads_mw)
        best_to_raise = np.argsort(gradient * np.minimum(up_mw[can_move], worst_mw), kind="stable")
        best_to_lower = np.argsort(-gradient * np.minimum(down_mw[can_move], worst_mw), kind="stable")
        in_turn = np.stack([best_to_raise, best_to_lower], axis=1).ravel()
        return can_move[in_turn[first_of_each(in_turn)[:max_units]]]


def _equal_slack_moves(state: GridState) -> sparse.csr_array:
    """Further balance rows: the power flow shares a node's balance equally among its slacks, so they move alike."""
    node = state.system.islands.node[state.grid.unit_bus[state.slack_units]]
    order = np.argsort(node, kind="stable")
    slacks = state.slack_units[order]
    same_node = np.flatnonzero(np.diff(node[order]) == 0)
    n_units = len(state.unit_is_running)
    return selection_matrix(slacks[same_node], 1.0, n_units) - selection_matrix(slacks[same_node + 1], 1.0, n_units)
