"""Checks the MW of the slacks, and the Mvar of the voltage-regulating units, against their limits after an outage.

These units *respond* to an outage: the power flow sets their output. At a node, they have to supply

    extra output = S' - S + what the units lost at that node had injected - what `balance` adds to its other units

where S = V conj(Y V) is the node's net injection in the intact grid, and S' that after the outage. The responding units
of a node are taken together, with the sum of their headroom, and an excess is reported under the first of them.

Where reactive limits are enforced, there is another check. The host never releases a unit from a limit, so one can end
*on the wrong side* of its voltage target: at its maximum Mvar with the voltage above the target, or the other way
round.

`UnitStates` checks a solution that has each unit's output. `output_check` does the same for a whole batch.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, first_of_each, ints, sum_by
from ..network.grid import Grid, UnitKind
from ..network.topology import components
from ..outages.cases import INTACT
from ..screening.supply import UNIT_TOLERANCE, UnitExcesses, UnitLimit, headroom
from .circuit import ACSolution
from .limit_check import PERCENT_PER_UNIT
from .units import Units

# The positions of MW and Mvar on an axis of length 2.
ACTIVE = 0
REACTIVE = 1
# The upper and the lower limit of each, in the order in which `headroom` gives the two directions.
OUTPUT_LIMITS = {ACTIVE: (UnitLimit.MAX_P, UnitLimit.MIN_P), REACTIVE: (UnitLimit.MAX_Q, UnitLimit.MIN_Q)}


class UnitStates(NamedTuple):
    """The grid's units in the intact grid: their roles, output and limits."""

    roles: Units
    output: Floats  # units x (MW, Mvar) injected
    min_output: Floats  # units x (MW, Mvar); -inf where there is no limit
    max_output: Floats  # units x (MW, Mvar); inf where there is no limit
    is_excused: Bools  # per unit: a slack of the intact grid, whose Mvar beyond a limit cast no doubt on a result

    def intact_excesses(self, grid: Grid, solution: ACSolution) -> UnitExcesses:
        """Return the excesses in the intact grid. An output of zero is not checked, as the unit may be switched off."""
        excesses = UnitExcesses()
        is_checked = self.output != 0
        # Units that only follow their set points are checked one by one.
        responds = np.stack([self.roles.balances_mw, self.roles.regulates_voltage], axis=1)
        own_group = grid.n_buses + np.arange(len(self.output))
        groups = np.where(responds, _node_of_units(grid)[:, None], own_group[:, None])
        for quantity in OUTPUT_LIMITS:
            units = np.flatnonzero(is_checked[:, quantity] | (responds[:, quantity] & (self.roles.node >= 0)))
            counts = is_checked[:, quantity]
            self._add_by_group(excesses, self.output, units, groups[units, quantity], counts, quantity, INTACT)
        self._add_wrong_sides(excesses, grid, solution, ints(), INTACT)
        return excesses

    def excesses_after(
        self, outaged_grid: Grid, solution: ACSolution, lost_units: Ints, added_mw: Floats | None
    ) -> UnitExcesses:
        """Return the excesses of the outputs that have changed in the `solution` of an outage, as case 0.

        `added_mw` is each unit's share of the lost power, which is no response.
        """
        excesses = UnitExcesses()
        output = solution.unit_output
        is_running = self.roles.node >= 0
        is_running[lost_units] = False
        # The power of a voltage-dependent load changes too, but that is no response.
        can_respond = is_running & ((outaged_grid.unit_kind == UnitKind.GENERATION) | self.roles.regulates_voltage)
        change = output - self.output
        if added_mw is not None:
            change[:, ACTIVE] -= added_mw * ~self.roles.is_slack
            # The host has held such a unit to the limits at its new MW, which are not those known here.
            is_running &= ~(self.roles.range_follows_mw & self.roles.is_held_to_range & (added_mw != 0))
        has_changed = (np.abs(change) > UNIT_TOLERANCE) & can_respond[:, None]
        responds = has_changed | np.stack([self.roles.balances_mw, self.roles.regulates_voltage], axis=1)
        node = _node_of_units(outaged_grid)
        for quantity in OUTPUT_LIMITS:
            units = np.flatnonzero(responds[:, quantity] & is_running)
            self._add_by_group(excesses, output, units, node[units], has_changed[:, quantity], quantity, 0)
        self._add_wrong_sides(excesses, outaged_grid, solution, lost_units, 0)
        return excesses

    def _add_by_group(
        self, excesses: UnitExcesses, output: Floats, units: Ints, groups: Ints, counts: Bools, quantity: int, case: int
    ) -> None:
        """Add how far the summed `output` of each group of `units` is beyond its summed limits of one quantity.

        A group is checked only if `counts`, which is per unit of the grid, marks one of its units.
        """
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        room = headroom(self.min_output[units, quantity], output[units, quantity], self.max_output[units, quantity])
        is_checked = np.bincount(group, counts[units], len(first)) > 0
        is_slack = np.bincount(group, self.is_excused[units], len(first)) > 0
        if quantity == ACTIVE:  # after an outage, only a unit that balances the grid changes its MW beyond a limit
            is_slack = (self.roles.is_slack | self.roles.balances_mw)[units[first]] | (case != INTACT)
        for limit, unit_room in zip(OUTPUT_LIMITS[quantity], room, strict=True):
            group_room = sum_by(group, unit_room[:, None], len(first))[:, 0]
            excesses.add(limit, units[first], -group_room * is_checked, case, is_slack)

    def _add_wrong_sides(
        self, excesses: UnitExcesses, grid: Grid, solution: ACSolution, lost_units: Ints, case: int
    ) -> None:
        """Add the units that are on the wrong side of their voltage target in the `solution` of `grid`."""
        roles = self.roles.without(lost_units)
        units = np.flatnonzero(roles.has_room_between_limits)
        units = units[first_of_each(_node_of_units(grid)[units])]
        bus_vm_pu = np.full(grid.n_buses, np.nan)
        bus_vm_pu[grid.real_bus] = solution.vm_pu
        # A unit whose voltage is off its target is at a limit, and that is the nearer one.
        room_up, room_down = headroom(
            roles.mvar_range[units, 0], solution.unit_output[units, REACTIVE], roles.mvar_range[units, 1]
        )
        beyond_pu = np.sign(room_down - room_up) * (bus_vm_pu[grid.unit_bus[units]] - roles.vm_set_pu[units])
        excesses.add(UnitLimit.VOLTAGE_TARGET, units, PERCENT_PER_UNIT * beyond_pu, case, False)


def _node_of_units(grid: Grid) -> Ints:
    return components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)[grid.unit_bus]
