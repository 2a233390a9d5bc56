"""Redispatch as a remedy: one change of the units' power per snapshot, which serves all of the given variants.

The linear program is that of `redispatch/least_redispatch.py`. This file works out its inputs: how far each unit can
move, the power balance, and on a heavily overloaded grid which units are worth a variable.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...errors import LodfWarning
from ..arrays import Floats, Ints, first_of_each
from ..lp.program import selection_matrix
from ..lp.scipy_lp import ScipyLP
from ..redispatch.least_redispatch import OutagedState, SetPointRanges, least_redispatch
from .actions import Action, Movable, Move
from .variant import Variant, overload

# The solver's work grows as (overloaded rows)^2 x units. Beyond this product, only the most effective units may move.
_LARGEST_EFFORT = 2**23
_FEWEST_UNITS = 32
# A smaller move is rounding noise.
_NEGLIGIBLE_MW = 1e-10


class RedispatchRemedy:
    """The smallest redispatch of the `movable` units. The first of the `variants` is the one without a contingency.

    `planned` is the units' power before the study's outage. `max_units` bounds how many units may move in a snapshot.
    """

    def __init__(self, movable: Movable, planned: Floats, variants: Sequence[Variant], max_units: int | None) -> None:
        first = variants[0]
        self._variants = variants
        self._max_units = max_units
        self._movable = movable.take(first.running[movable.units])
        self.units = self._movable.units
        self.units_allowed = len(self.units)  # the fewest units that any snapshot was left with

        # A unit keeps to its limits both before and after it has taken its share of a loss. A slack has no set point.
        after_outage = first.base.power[self.units]
        before_outage = np.where(np.isin(self.units, first.holding)[:, None], after_outage, planned[self.units])
        self._up_mw = np.maximum(self._movable.highest - np.maximum(after_outage, before_outage), 0.0)
        self._down_mw = np.maximum(np.minimum(after_outage, before_outage) - self._movable.lowest, 0.0)
        self._balance = sparse.csr_array(sparse.vstack([first.sensitivities.balance, _equal_slack_moves(first)]))

    def smallest(self) -> Action | None:
        """None if no redispatch lowers the overload."""
        moves = []
        for snapshot in range(self._up_mw.shape[1]):
            change_mw = self._change_in(snapshot)
            for position in np.flatnonzero(np.abs(change_mw) > _NEGLIGIBLE_MW).tolist():
                sheds_load = bool(self._movable.sheds_load[position])
                moves.append(Move(int(self.units[position]), snapshot, float(change_mw[position]), sheds_load))
        return Action("redispatch", moves=tuple(moves)) if moves else None

    def _change_in(self, snapshot: int) -> Floats:
        """The MW by which each unit moves."""
        change_mw = np.zeros(len(self.units))
        if not any(variant.excess[:, snapshot].any() for variant in self._variants):
            return change_mw
        states = [
            OutagedState(
                sensitivities=variant.sensitivities,
                flow_mw=variant.readings[:, snapshot],
                limit_mw=variant.limits.normal[:, snapshot],
                shared=variant.shared_losses(snapshot),
            )
            for variant in self._variants
        ]
        chosen = self._most_effective(states, snapshot)
        if not len(chosen):
            return change_mw
        ranges = SetPointRanges(
            injection=selection_matrix(self.units[chosen], 1.0, self._balance.shape[1]).T,
            up=self._up_mw[chosen, snapshot],
            down=self._down_mw[chosen, snapshot],
            cost=self._movable.weight[chosen, snapshot],
        )
        redispatch = least_redispatch(states, self._balance, ranges, ScipyLP())
        if redispatch.failure:
            message = f"The solver found no redispatch ({redispatch.failure}), so one may be missing."
            warnings.warn(message, LodfWarning, stacklevel=2)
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


def _equal_slack_moves(variant: Variant) -> sparse.csr_array:
    """Further balance rows: the power flow shares a node's balance equally among its slacks, so they move alike."""
    node = variant.system.islands.node[variant.grid.unit_bus[variant.holding]]
    order = np.argsort(node, kind="stable")
    slacks = variant.holding[order]
    same_node = np.flatnonzero(np.diff(node[order]) == 0)
    n_units = len(variant.running)
    return selection_matrix(slacks[same_node], 1.0, n_units) - selection_matrix(slacks[same_node + 1], 1.0, n_units)
