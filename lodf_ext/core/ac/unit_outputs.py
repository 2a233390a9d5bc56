"""Checks the MW of the slacks, and the Mvar of the voltage-regulating units, against their limits after an outage.

These units *respond* to an outage: the power flow sets their output. At a node, they have to supply

    extra output = S' - S + what the units lost at that node had injected,    with  S = V conj(Y V)

where S is the node's net injection in the intact grid and S' that after the outage, for the nodal admittances Y and the
voltages V. The responding units of a node are taken together, with the sum of their headroom, and an excess is reported
under the first of them.

`batches` uses `OutputCheck` for the kernels' solutions. The host reports each unit's output, so `UnitStates` checks its
solutions directly.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..machine.jit import kernel
from ..machine.simd import LANES, aligned, broadcast, store
from ..network.grid import Grid, Outage
from ..network.topology import find_islands, slack_units
from ..outages.cases import INTACT
from ..screening.supply import UNIT_TOLERANCE, UnitExcesses, UnitLimit, headroom
from .changes import NodeChanges
from .circuit import ANGLE, Phasors
from .compensation_kernels import add_current, load_pair
from .equations import Equations

# The positions of MW and Mvar on an axis of length 2.
ACTIVE = 0
REACTIVE = 1
# The upper and the lower limit of each, in the order in which `headroom` gives the two directions.
_LIMITS = {ACTIVE: (UnitLimit.MAX_P, UnitLimit.MIN_P), REACTIVE: (UnitLimit.MAX_Q, UnitLimit.MIN_Q)}


class UnitStates(NamedTuple):
    """The output of the units in the intact grid, and their limits."""

    output: Floats  # units x (MW, Mvar) injected
    min_output: Floats  # units x (MW, Mvar); -inf where there is no limit
    max_output: Floats  # units x (MW, Mvar); inf where there is no limit
    is_slack: Bools  # per unit

    def intact_excesses(self) -> UnitExcesses:
        """Return the excesses in the intact grid. An output of zero is not checked, as the unit may be switched off."""
        return self._excesses(self.output, is_checked=self.output != 0, balances_mw=self.is_slack, case=INTACT)

    def excesses_after(self, output: Floats, lost_units: Ints) -> UnitExcesses:
        """Return the excesses of the outputs that have changed in the host's solution of an outage, as case 0.

        `output` is units x (MW, Mvar). Only a unit that balances the grid changes its MW, so each such is a slack.
        """
        has_changed = np.abs(output - self.output) > UNIT_TOLERANCE
        has_changed[lost_units] = False
        return self._excesses(output, is_checked=has_changed, balances_mw=has_changed[:, ACTIVE], case=0)

    def _excesses(self, output: Floats, *, is_checked: Bools, balances_mw: Bools, case: int) -> UnitExcesses:
        """Return how far `output` is beyond the limits where `is_checked`. Both are units x (MW, Mvar)."""
        excesses = UnitExcesses()
        units = np.arange(len(output))
        # (above the maximum, below the minimum) x units x (MW, Mvar)
        beyond_limit = np.where(is_checked, -headroom(self.min_output, output, self.max_output), 0.0)
        for quantity, is_slack in ((ACTIVE, balances_mw), (REACTIVE, self.is_slack)):
            for limit, amounts in zip(_LIMITS[quantity], beyond_limit[:, :, quantity], strict=True):
                excesses.add(limit, units, amounts, case, is_slack)
        return excesses


class LostUnits(NamedTuple):
    """An outage that takes out or cuts off units, and all of those units."""

    outage: Outage
    units: Ints


class _RespondingNodes(NamedTuple):
    """Some nodes, each with its responding units taken together."""

    nodes: Ints  # in rising order
    first_unit: Ints  # nodes x (MW, Mvar): the first unit that responds with that quantity, else -1
    headroom: Floats  # (up, down) x nodes x (MW, Mvar): the sum over the responding units
    intact_injection: Floats  # nodes x (MW, Mvar): S
    # These nodes' rows of the intact Y, in CSR form.
    row_start: Ints
    column: Ints
    admittance: Phasors


@kernel
def _write_injections(
    voltage: Floats, nodes: Ints, row_start: Ints, column: Ints, admittance: Phasors, injection: Floats
) -> None:
    """Write V conj(Y V) at `nodes` to `injection`, given their rows of Y in CSR form.

    `voltage` has two rows for each node of the circuit (real, imaginary), and `injection` two for each of `nodes` (MW,
    Mvar). Both have one outage in each of their LANES columns.
    """
    for row in range(len(nodes)):
        i_real = broadcast(0.0)
        i_imag = broadcast(0.0)
        for entry in range(row_start[row], row_start[row + 1]):
            v_real, v_imag = load_pair(voltage, column[entry])
            i_real, i_imag = add_current(admittance[entry], v_real, v_imag, i_real, i_imag)
        v_real, v_imag = load_pair(voltage, nodes[row])
        store(injection, 2 * row * LANES, v_real * i_real + v_imag * i_imag)
        store(injection, (2 * row + 1) * LANES, v_imag * i_real - v_real * i_imag)


class OutputCheck:
    """One thread's check of the units' limits, for the batches of outages that the kernels solve."""

    def __init__(self, equations: Equations, grid: Grid, units: UnitStates) -> None:
        circuit = equations.circuit
        self._equations = equations
        self._grid = grid
        self._units = units
        self._unit_node = circuit.units.node  # -1 without supply
        self._unit_headroom = headroom(units.min_output, units.output, units.max_output)
        # Units x (MW, Mvar): whether the unit responds with that quantity in the intact grid.
        self._responds = (
            np.stack([units.is_slack, circuit.units.regulates_voltage], axis=1) & (self._unit_node >= 0)[:, None]
        )

        # The nodes that are checked after every outage: those with a responding unit that has a limit.
        has_limit = np.isfinite(units.min_output) | np.isfinite(units.max_output)
        limited_nodes = np.unique(self._unit_node[(self._responds & has_limit).any(axis=1)])
        self._limited = self._responding_nodes(limited_nodes, self._responds)
        # Per node, its position among them, else -1. The extra last entry serves the node number -1.
        self._limited_position = np.full(len(circuit) + 1, -1)
        self._limited_position[limited_nodes] = np.arange(len(limited_nodes))

    def _responding_nodes(self, nodes: Ints, responds: Bools) -> _RespondingNodes:
        """Gather the units at the sorted `nodes` that `responds` marks, which is units x (MW, Mvar)."""
        first_unit = np.full((len(nodes), 2), -1)
        node_headroom = np.zeros((2, len(nodes), 2))
        for quantity in (ACTIVE, REACTIVE):
            # In falling order, so that a node's first unit is the last to be written.
            units = np.flatnonzero(responds[:, quantity] & np.isin(self._unit_node, nodes))[::-1]
            positions = np.searchsorted(nodes, self._unit_node[units])
            first_unit[positions, quantity] = units
            node_headroom[:, :, quantity] = sum_by(positions, self._unit_headroom[:, units, quantity].T, len(nodes)).T
        matrix_rows = self._equations.admittance_matrix[nodes]
        voltage = self._equations.circuit.voltage
        injection = voltage[nodes] * (matrix_rows @ voltage).conj()
        return _RespondingNodes(
            nodes=nodes,
            first_unit=first_unit,
            headroom=node_headroom,
            intact_injection=np.stack([injection.real, injection.imag], axis=1),
            row_start=ints(matrix_rows.indptr),
            column=ints(matrix_rows.indices),
            admittance=matrix_rows.data,
        )

    def check(
        self, voltage: Floats, changes: NodeChanges, solved: Bools, lost_by_lane: dict[int, LostUnits]
    ) -> UnitExcesses:
        """Return the excesses of one batch, with each outage's lane as its case number.

        `voltage` is the solver's, and only the lanes that `solved` marks count. `lost_by_lane` has the lanes whose
        outage takes out or cuts off any unit.
        """
        excesses = UnitExcesses()
        # Limited nodes x lanes: where the intact grid's responding units apply. A spare last row takes position -1.
        same_units = np.ones((len(self._limited.nodes) + 1, len(solved)), dtype=bool) & solved
        for lane, lost in lost_by_lane.items():
            new_slacks = ints()
            if self._grid.islands_get_own_slack:
                new_slacks = changes.nodes[lane][changes.fixed_change[lane, :, ANGLE] > 0]
            same_units[self._limited_position[self._unit_node[lost.units]], lane] = False
            same_units[self._limited_position[new_slacks], lane] = False
            if not solved[lane] or not (lost.outage.units or len(new_slacks)):
                continue
            changed_nodes = np.union1d(self._unit_node[ints(lost.outage.units)], new_slacks)
            changed_nodes = changed_nodes[changed_nodes >= 0]
            if len(changed_nodes):
                responding = self._responding_nodes(changed_nodes, self._responds_after(lost))
                extra_output = _injection_change(responding, voltage, changes)
                self._add_lost_output(extra_output[:, :, lane], changed_nodes, lost.outage)
                only_this_lane = np.tile(np.arange(len(solved)) == lane, (len(changed_nodes), 1))
                self._add_excesses(excesses, responding, extra_output, only_this_lane)
        extra_output = _injection_change(self._limited, voltage, changes)
        self._add_excesses(excesses, self._limited, extra_output, same_units[:-1])
        return excesses

    def _responds_after(self, lost: LostUnits) -> Bools:
        """Return which units respond after an outage, as units x (MW, Mvar): new slacks do, and lost units do not."""
        responds = self._responds.copy()
        if self._grid.islands_get_own_slack:
            outaged_grid = self._grid.after(lost.outage)
            responds[slack_units(outaged_grid, find_islands(outaged_grid)), ACTIVE] = True
        responds[lost.units] = False
        return responds

    def _add_lost_output(self, extra_output: Floats, nodes: Ints, outage: Outage) -> None:
        """Add what the outage's units had injected to `extra_output`, which is the sorted `nodes` x (MW, Mvar).

        A unit with a shunt is left out, because the shunt is part of Y and its loss shows in S' - S.
        """
        for unit in outage.units:
            if self._unit_node[unit] >= 0 and not self._equations.circuit.units.shunt[unit]:
                extra_output[np.searchsorted(nodes, self._unit_node[unit])] += self._units.output[unit]

    def _add_excesses(
        self, excesses: UnitExcesses, responding: _RespondingNodes, extra_output: Floats, is_checked: Bools
    ) -> None:
        """Add to `excesses`, for each node and limit, the lane whose extra output goes furthest beyond the headroom.

        `extra_output` is nodes x (MW, Mvar) x lanes, and `is_checked` is nodes x lanes. A unit that is beyond a limit
        in the intact grid counts only if an outage moves it further.
        """
        for quantity, limits in _LIMITS.items():
            rows = np.flatnonzero(responding.first_unit[:, quantity] >= 0)
            units = responding.first_unit[rows, quantity]
            rise = np.where(is_checked[rows], extra_output[rows, quantity], 0.0)
            headrooms = responding.headroom[:, rows, quantity]
            for limit, move, available in zip(limits, (rise, -rise), headrooms, strict=True):  # up, then down
                largest_move = move.max(axis=1)
                excess = largest_move - available
                beyond = np.flatnonzero((largest_move > UNIT_TOLERANCE) & (excess > UNIT_TOLERANCE))
                is_slack = self._units.is_slack[units[beyond]] | (quantity == ACTIVE)
                excesses.add(limit, units[beyond], excess[beyond], move[beyond].argmax(axis=1), is_slack)


def _injection_change(responding: _RespondingNodes, voltage: Floats, changes: NodeChanges) -> Floats:
    """Return S' - S at the responding nodes, as nodes x (MW, Mvar) x outages."""
    n_outages = len(changes.nodes)
    nodes = responding.nodes
    # First with the intact admittances, at the voltages after each outage.
    injection = aligned(2 * len(nodes))
    _write_injections(voltage, nodes, responding.row_start, responding.column, responding.admittance, injection)
    change = injection.reshape(-1, 2, LANES)[:, :, :n_outages] - responding.intact_injection[:, :, None]

    # Then V conj(dY V), where an outage adds admittances dY at one of the nodes.
    lanes, positions = np.nonzero(np.isin(changes.nodes, nodes))
    if len(lanes):
        parts = voltage.reshape(-1, 2, LANES)[changes.nodes, :, np.arange(n_outages)[:, None]]
        touched_voltage = parts[..., 0] + 1j * parts[..., 1]  # outages x touched nodes
        added_current = (changes.added_admittance * touched_voltage[:, None, :]).sum(axis=2)
        added_mva = (touched_voltage * added_current.conj())[lanes, positions]
        rows = np.searchsorted(nodes, changes.nodes[lanes, positions])
        np.add.at(change.transpose(0, 2, 1), (rows, lanes), np.stack([added_mva.real, added_mva.imag], axis=1))
    return change
