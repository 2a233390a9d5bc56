"""The checks of `unit_limits`, for all outages of a batch at once and from the net injection of each node.

`batches` owns one `OutputCheck` per thread.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, sum_by
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, first_lane, greater, load
from ..screening.supply import UNIT_TOLERANCE, UnitExcesses, UnitLimit, headroom
from .intact import NodeSelection
from .limit_check import PERCENT_PER_UNIT
from .solver import Solver, lanes_in
from .unit_limits import ACTIVE, OUTPUT_LIMITS, REACTIVE, UnitStates
from .units import Units


class LaneUnits(NamedTuple):
    """What the outage in one lane does to the units."""

    outaged: Ints  # those that it takes out
    lost: Ints  # those, and the ones that it cuts off
    added_mw: Floats | None  # per unit: its share of the lost power


class _RespondingNodes(NamedTuple):
    """Some nodes, each with its responding units taken together."""

    selection: NodeSelection
    first_unit: Ints  # nodes x (MW, Mvar): the first unit that responds with that quantity, else -1
    has_slack: Bools  # per node: one of them is, as `UnitStates.is_excused` means it
    headroom: Floats  # (up, down) x nodes x (MW, Mvar): the sum over the responding units
    intact_injection: Floats  # nodes x (MW, Mvar): S
    # (up, down) x nodes x (MW, Mvar): the extra output in that direction beyond which an excess is worth reporting. It
    # rises with each excess that is found.
    threshold: Floats


class OutputCheck:
    """One thread's check of the units' limits, for the batches of outages that `solver` solves."""

    def __init__(self, solver: Solver, states: UnitStates) -> None:
        intact = solver.intact
        self._solver = solver
        self._states = states
        self._n_units = len(states.output)
        self._units = intact.circuit.units
        self._unit_node = self._units.node[: self._n_units]  # -1 without supply
        self._unit_headroom = headroom(states.min_output, states.output, states.max_output)
        self._intact_injection = intact.equations.injected_mva(intact.circuit.voltage).view(np.float64).reshape(-1, 2)

        # The nodes that are checked after every outage: those with a responding unit that has a limit.
        self._responds = self._responding_units(self._units)
        has_limit = np.isfinite(states.min_output) | np.isfinite(states.max_output)
        self._checked = self._responding_nodes(
            self._unit_node[(self._responds & has_limit).any(axis=1)], self._responds
        )

        # By the nodes that can reach a limit: the first unit with room between its limits, else -1, and the furthest
        # that the voltage has been on the wrong side of the target.
        with_range = np.flatnonzero(self._units.has_room_between_limits)[::-1]
        first_with_range = np.full(len(intact.circuit), -1)
        first_with_range[self._units.node[with_range]] = with_range
        self._first_with_range = first_with_range[intact.limited.nodes]
        self._furthest_percent = np.full(len(intact.limited), UNIT_TOLERANCE)

    def _responding_units(self, units: Units) -> Bools:
        """Return which of the grid's units respond with each quantity, as units x (MW, Mvar).

        Those that the power flow holds to their reactive limits need no check.
        """
        regulates = units.regulates_voltage & (units.node >= 0) & ~units.is_held_to_range
        return np.stack([units.balances_mw, regulates], axis=1)[: self._n_units]

    def _responding_nodes(self, nodes: Ints, responds: Bools) -> _RespondingNodes:
        """Gather the units at `nodes` that `responds` marks, which is units x (MW, Mvar)."""
        selection = NodeSelection(nodes, len(self._intact_injection))
        position = selection.position[self._unit_node]
        first_unit = np.full((len(selection), 2), -1)
        node_headroom = np.zeros((2, len(selection), 2))
        for quantity in OUTPUT_LIMITS:
            # In falling order, so that a node's first unit is the last to be written.
            units = np.flatnonzero(responds[:, quantity] & (position >= 0))[::-1]
            first_unit[position[units], quantity] = units
            node_headroom[:, :, quantity] = sum_by(
                position[units], self._unit_headroom[:, units, quantity].T, len(selection)
            ).T
        return _RespondingNodes(
            selection=selection,
            first_unit=first_unit,
            has_slack=np.isin(selection.nodes, self._unit_node[self._states.is_excused]),
            headroom=node_headroom,
            intact_injection=self._intact_injection[selection.nodes],
            # A unit that is beyond a limit in the intact grid counts only if an outage moves it further.
            threshold=floats(np.where(first_unit >= 0, np.maximum(node_headroom, 0.0) + UNIT_TOLERANCE, np.inf)),
        )

    def check(self, solved: Bools, by_lane: dict[int, LaneUnits]) -> UnitExcesses:
        """Return the excesses of the solver's last batch, with each outage's lane as its case number.

        Only the lanes that `solved` marks count. `by_lane` has the lanes whose outage does anything to any unit. An
        excess is left out if an earlier batch had a larger one.
        """
        excesses = UnitExcesses()
        checked = self._checked
        position = checked.selection.position
        extra_output = self._solver.injections(checked.selection)
        extra_output -= checked.intact_injection[:, :, None]
        for lane, lane_units in by_lane.items():
            if not solved[lane]:
                continue
            if lane_units.added_mw is not None:
                extra_output[:, ACTIVE, lane] -= self._scheduled_mw(checked, lane_units.added_mw, self._responds)
            new_slacks = self._solver.changes.new_slacks[lane]
            rows = position[self._unit_node[np.append(lane_units.lost, new_slacks)]]
            extra_output[rows[rows >= 0], :, lane] = 0.0
            if len(lane_units.outaged) or len(new_slacks):
                self._check_changed_nodes(excesses, lane, lane_units, new_slacks)
        _add_excesses(excesses, checked, extra_output, int((1 << np.flatnonzero(solved)).sum()))
        self._add_wrong_sides(excesses, solved, by_lane)
        return excesses

    def _check_changed_nodes(self, excesses: UnitExcesses, lane: int, lane_units: LaneUnits, new_slacks: Ints) -> None:
        """Check the nodes at which one outage takes out units or makes a slack, with the units that respond then."""
        outaged = lane_units.outaged[self._unit_node[lane_units.outaged] >= 0]
        responds = self._responding_units(self._units.without(lane_units.lost).with_new_slacks(new_slacks))
        nodes = self._unit_node[np.append(outaged, new_slacks)]
        if not responds[np.isin(self._unit_node, nodes)].any():
            return
        changed = self._responding_nodes(nodes, responds)
        extra_output = self._solver.injections(changed.selection)
        own_extra_output = extra_output[:, :, lane]  # a view
        own_extra_output -= changed.intact_injection

        # A unit's shunt is part of Y, so the loss of that shows in S' - S.
        power = self._units.power[outaged]
        lost_output = np.where(self._responds[outaged], self._states.output[outaged], power.view(float).reshape(-1, 2))
        is_held = self._units.is_held_to_range[outaged]
        lost_output[is_held, REACTIVE] = self._states.output[outaged[is_held], REACTIVE]
        np.add.at(own_extra_output, changed.selection.position[self._unit_node[outaged]], lost_output)
        if lane_units.added_mw is not None:
            own_extra_output[:, ACTIVE] -= self._scheduled_mw(changed, lane_units.added_mw, responds)
        _add_excesses(excesses, changed, extra_output, 1 << lane)

    def _scheduled_mw(self, responding: _RespondingNodes, added_mw: Floats, responds: Bools) -> Floats:
        """Return per node the part of `added_mw` that goes to its units which do not respond with MW."""
        selection = responding.selection
        # Position -1, for a unit at another node, becomes a first entry that is dropped.
        scheduled_mw = added_mw * ~responds[:, ACTIVE]
        return sum_by(selection.position[self._unit_node] + 1, scheduled_mw[:, None], len(selection) + 1)[1:, 0]

    def _add_wrong_sides(self, excesses: UnitExcesses, solved: Bools, by_lane: dict[int, LaneUnits]) -> None:
        """Add the units that have ended on the wrong side of their voltage target."""
        solver = self._solver
        limited = solver.intact.arrays.limited
        positions = np.flatnonzero(solver.limit_lanes.any(axis=1) & (self._first_with_range >= 0))
        if not len(positions):
            return
        at_lower, at_upper = (lanes_in(masks, len(solved)) & solved for masks in solver.limit_lanes[positions].T)
        off_target_pu = np.abs(solver.complex_voltages(limited.node[positions])) - limited.vm_set_pu[positions, None]
        beyond_percent = PERCENT_PER_UNIT * (off_target_pu * at_upper - off_target_pu * at_lower)
        is_further = beyond_percent.max(axis=1) > self._furthest_percent[positions]
        positions = positions[is_further]
        lanes = beyond_percent[is_further].argmax(axis=1)
        self._furthest_percent[positions] = beyond_percent[is_further, lanes]

        units = self._first_with_range[positions]
        for entry, lane in enumerate(lanes.tolist()):
            if lane in by_lane and units[entry] in by_lane[lane].outaged:  # another unit of its node is left
                is_left = self._units.is_held_to_range & (self._units.node == self._units.node[units[entry]])
                units[entry] = np.setdiff1d(np.flatnonzero(is_left), by_lane[lane].outaged)[0]
        excesses.add(UnitLimit.VOLTAGE_TARGET, units, self._furthest_percent[positions], lanes, False)


def _add_excesses(excesses: UnitExcesses, responding: _RespondingNodes, extra_output: Floats, lanes: int) -> None:
    """Add for each node and limit the lane that goes furthest, if that is beyond the threshold, and raise that.

    `extra_output` is nodes x (MW, Mvar) x LANES, and `lanes` is the mask of those that count.
    """
    furthest_lane = np.empty(responding.threshold.shape, dtype=np.int64)
    if not _raise_thresholds(extra_output, lanes, responding.threshold, furthest_lane):
        return
    for quantity, limits in OUTPUT_LIMITS.items():
        for direction, limit in enumerate(limits):  # up, then down
            rows = np.flatnonzero(furthest_lane[direction, :, quantity] >= 0)
            entries = direction, rows, quantity
            excesses.add(
                limit,
                responding.first_unit[rows, quantity],
                responding.threshold[entries] - responding.headroom[entries],
                furthest_lane[entries],
                responding.has_slack[rows] | (quantity == ACTIVE),
            )


@kernel
def _raise_thresholds(extra_output: Floats, lanes: int, threshold: Floats, furthest_lane: Ints) -> int:
    """Raise each threshold to the furthest move in `lanes`, and note that lane, or -1. Return how many rises."""
    n_raised = 0
    for direction in range(2):
        sign = 1.0 - 2 * direction
        for node in range(len(extra_output)):
            for quantity in range(2):
                furthest_lane[direction, node, quantity] = -1
                move = load(extra_output, (2 * node + quantity) * LANES) * broadcast(sign)
                beyond = lanes & greater(move, broadcast(threshold[direction, node, quantity]))
                while beyond:
                    lane = first_lane(beyond)
                    beyond &= beyond - 1  # clears the lowest bit
                    if sign * extra_output[node, quantity, lane] > threshold[direction, node, quantity]:
                        threshold[direction, node, quantity] = sign * extra_output[node, quantity, lane]
                        furthest_lane[direction, node, quantity] = lane
                        n_raised += 1
    return n_raised
