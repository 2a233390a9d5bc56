"""The MW and Mvar of the slacks and the voltage-regulating units after an outage, against their limits.

The units at a node supply the change in its net injection S = V conj(Y V), and what the units lost there had injected.
They are taken together, with the sum of their limits.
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
from .equations import Equations
from .kernel import pair, plus_product

ACTIVE, REACTIVE = 0, 1
_LIMITS = ((UnitLimit.MAX_P, UnitLimit.MIN_P), (UnitLimit.MAX_Q, UnitLimit.MIN_Q))


class UnitStates(NamedTuple):
    """The units of the intact grid. Arrays are units x (MW, Mvar) injected, and infinite where there is no limit."""

    output: Floats
    lowest: Floats
    highest: Floats
    slack: Bools

    def intact_excesses(self) -> UnitExcesses:
        """A unit that delivers nothing may be switched off."""
        return self._excesses(self.output, self.output != 0, self.slack, INTACT)

    def excesses_after(self, output: Floats, lost: Ints) -> UnitExcesses:
        """From the host's solution of case 0. Only a unit that balances the grid changes its MW."""
        changed = np.abs(output - self.output) > UNIT_TOLERANCE
        changed[lost] = False
        return self._excesses(output, changed, changed[:, ACTIVE], 0)

    def _excesses(self, output: Floats, counts: Bools, balancing: Bools, case: int) -> UnitExcesses:
        found, units = UnitExcesses(), np.arange(len(output))
        beyond = -headroom(self.lowest, output, self.highest) * counts
        for part, slack in ((ACTIVE, balancing), (REACTIVE, self.slack)):
            for limit, amounts in zip(_LIMITS[part], beyond[:, :, part], strict=True):
                found.add(limit, units, amounts, case, slack)
        return found


@kernel
def _read_injections(
    voltage: Floats, nodes: Ints, first: Ints, columns: Ints, admittance: Phasors, out: Floats
) -> None:
    """The MW and then the Mvar that enter the intact grid at each node. The admittances' rows are in CSR form."""
    for row in range(len(nodes)):
        current_real, current_imag = broadcast(0.0), broadcast(0.0)
        for entry in range(first[row], first[row + 1]):
            real, imag = pair(voltage, columns[entry])
            current_real, current_imag = plus_product(admittance[entry], real, imag, current_real, current_imag)
        real, imag = pair(voltage, nodes[row])
        store(out, 2 * row * LANES, real * current_real + imag * current_imag)
        store(out, (2 * row + 1) * LANES, imag * current_real - real * current_imag)


class _Nodes(NamedTuple):
    """Some nodes, and their units that balance (ACTIVE) or regulate the voltage (REACTIVE)."""

    nodes: Ints
    named: Ints  # nodes x 2: the first such unit, else -1
    room: Floats  # (up, down) x nodes x 2
    rows: tuple[Ints, Ints, Phasors]  # of the admittance matrix
    before: Floats  # nodes x 2: the net injection in the intact grid


class OutputCheck:
    """One thread's check of the outages that the kernels solve."""

    def __init__(self, equations: Equations, grid: Grid, units: UnitStates) -> None:
        self._equations, self._grid, self._units = equations, grid, units
        self._node = equations.circuit.units.node
        self._room = headroom(units.lowest, units.output, units.highest)
        self._responds = np.stack([units.slack, equations.circuit.units.regulates], axis=1) & (self._node >= 0)[:, None]
        limited = np.isfinite(units.lowest) | np.isfinite(units.highest)
        self._intact = self._at(np.unique(self._node[(self._responds & limited).any(axis=1)]), self._responds)
        self._row = np.full(len(equations.circuit) + 1, -1)  # per node: its position in `_intact`, else a spare row
        self._row[self._intact.nodes] = np.arange(len(self._intact.nodes))

    def _at(self, nodes: Ints, responds: Bools) -> _Nodes:
        """`nodes` are sorted."""
        named, rooms = np.full((len(nodes), 2), -1), np.zeros((2, len(nodes), 2))
        for part in (ACTIVE, REACTIVE):
            units = np.flatnonzero(responds[:, part] & np.isin(self._node, nodes))[::-1]
            place = np.searchsorted(nodes, self._node[units])
            named[place, part] = units
            rooms[:, :, part] = sum_by(place, self._room[:, units, part].T, len(nodes)).T
        matrix, voltage = self._equations.matrix[nodes], self._equations.circuit.voltage
        before = voltage[nodes] * (matrix @ voltage).conj()
        rows = ints(matrix.indptr), ints(matrix.indices), matrix.data
        return _Nodes(nodes, named, rooms, rows, np.stack([before.real, before.imag], axis=1))

    def check(
        self, voltage: Floats, changes: NodeChanges, solved: Bools, special: dict[int, tuple[Outage, Ints]]
    ) -> UnitExcesses:
        """By lane. `special` has the outage and the lost units of each lane that takes out or cuts off any."""
        found, usual = UnitExcesses(), np.ones((len(self._intact.nodes) + 1, len(solved)), dtype=bool) & solved
        for lane, (outage, lost) in special.items():
            new_slack = (
                changes.nodes[lane][changes.hold[lane, :, ANGLE] > 0] if self._grid.islands_get_own_slack else ints()
            )
            usual[self._row[self._node[lost]], lane] = usual[self._row[new_slack], lane] = False
            if not solved[lane] or not (outage.units or len(new_slack)):
                continue
            touched = np.union1d(self._node[ints(outage.units)], new_slack)
            if len(touched := touched[touched >= 0]):
                self._check_changed(found, voltage, changes, lane, outage, lost, touched)
        self._compare(found, self._intact, self._change(self._intact, voltage, changes), usual[:-1])
        return found

    def _check_changed(
        self,
        found: UnitExcesses,
        voltage: Floats,
        changes: NodeChanges,
        lane: int,
        outage: Outage,
        lost: Ints,
        nodes: Ints,
    ) -> None:
        """The nodes at which a unit goes out or becomes the slack."""
        responds = self._responds.copy()
        if self._grid.islands_get_own_slack:
            after = self._grid.after(outage)
            responds[slack_units(after, find_islands(after)), ACTIVE] = True
        responds[lost] = False
        own = self._at(nodes, responds)
        needed = self._change(own, voltage, changes)
        for unit in outage.units:
            if self._node[unit] >= 0 and not self._equations.circuit.units.shunt[unit]:
                needed[np.searchsorted(nodes, self._node[unit]), :, lane] += self._units.output[unit]
        self._compare(found, own, needed, np.tile(np.arange(len(changes.nodes)) == lane, (len(nodes), 1)))

    def _change(self, at: _Nodes, voltage: Floats, changes: NodeChanges) -> Floats:
        """Nodes x 2 x lanes: how much more each injects than in the intact grid."""
        count, power = len(changes.nodes), aligned(2 * len(at.nodes))
        _read_injections(voltage, at.nodes, *at.rows, power)
        change = power.reshape(-1, 2, LANES)[:, :, :count] - at.before[:, :, None]
        lanes, places = np.nonzero(np.isin(changes.nodes, at.nodes))
        if len(lanes):
            parts = voltage.reshape(-1, 2, LANES)[changes.nodes, :, np.arange(count)[:, None]]
            phasors = parts[..., 0] + 1j * parts[..., 1]
            added = (phasors * (changes.admittance * phasors[:, None, :]).sum(axis=2).conj())[lanes, places]
            rows = np.searchsorted(at.nodes, changes.nodes[lanes, places])
            np.add.at(change.transpose(0, 2, 1), (rows, lanes), np.stack([added.real, added.imag], axis=1))
        return change

    def _compare(self, found: UnitExcesses, at: _Nodes, change: Floats, counts: Bools) -> None:
        for part, limits in enumerate(_LIMITS):
            rows = np.flatnonzero(at.named[:, part] >= 0)
            units, own = at.named[rows, part], np.where(counts[rows], change[rows, part], 0.0)
            for limit, needed, left in zip(limits, (own, -own), at.room[:, rows, part], strict=True):
                most = needed.max(axis=1)
                beyond = np.flatnonzero((most > UNIT_TOLERANCE) & (most - left > UNIT_TOLERANCE))
                slack = self._units.slack[units[beyond]] | (part == ACTIVE)
                found.add(limit, units[beyond], (most - left)[beyond], needed[beyond].argmax(axis=1), slack)
