"""Solving a batch of outages: on the intact factors, and the stubborn ones by full Newton steps."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats
from ..machine.execution import raise_if_cancelled
from ..machine.simd import ALL_LANES, LANES, aligned
from . import kernel
from .changes import NodeChanges
from .circuit import Flows, Phasors
from .equations import Equations

# An outage that touches more nodes is quicker with factors of its own.
MOST_NODES = 40
# Full Newton steps for one outage take about as long as this many steps of a whole batch.
_NEWTON_COST = 10
_MOST_STEPS = 40


class Solver:
    """One thread's workspace. After `solve`, it holds the outages' voltages, with zero on dead nodes."""

    def __init__(self, equations: Equations) -> None:
        self.equations, circuit, matrix = equations, equations.circuit, equations.matrix
        size = len(circuit)
        rows = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        self._network = kernel.IntactEquations(
            *rows, matrix.data, circuit.injection, equations.weight, np.abs(circuit.voltage) ** 2
        )
        self._free = np.where(circuit.held, 0, ALL_LANES)
        self._lanes = kernel.Lanes(
            aligned(2 * size), aligned(2 * size), aligned(2 * size), self._free.copy(), np.full(size, -1),
            aligned(2 * LANES * MOST_NODES), np.empty(LANES),
        )  # fmt: skip
        self._on_path, self._path = np.zeros((2, size), dtype=np.int64)
        self.voltage = self._lanes.voltage
        self._by_node = self.voltage.reshape(size, 2, LANES)

    def solve(self, changes: NodeChanges) -> Bools:
        """Per outage: is it solved?"""
        self.changes, count = changes, len(changes.nodes)
        kernel.start(self.equations.circuit.voltage, self.voltage)
        lanes, places = np.nonzero(changes.scale != 1)
        self._by_node[changes.nodes[lanes, places], :, lanes] *= changes.scale[lanes, places, None]
        solved = nearing = np.zeros(count, dtype=bool)
        with np.errstate(all="ignore"):
            if changes.nodes.shape[1] <= MOST_NODES:
                solved, nearing = self._iterate()
            for lane in np.flatnonzero(~solved).tolist():
                solved[lane] = self._newton(lane, resume=nearing[lane])
        for lane, dead in enumerate(changes.dead):
            if not solved[lane] or len(dead):
                self._by_node[dead if solved[lane] else slice(None), :, lane] = 0.0
        return solved

    def _iterate(self) -> tuple[Bools, Bools]:
        """Which lanes have converged, and which were still drawing nearer."""
        changes, lanes, pattern, factors = self.changes, self._lanes, self.equations.pattern, self.equations.factors
        nodes, count = changes.nodes, len(changes.nodes)
        lanes.free[:], lanes.slot[:] = self._free, -1
        lanes.slot[nodes.ravel()] = np.arange(nodes.size)
        lane, place, part = np.nonzero(changes.hold)
        np.bitwise_xor.at(lanes.free, (nodes[lane, place], part), 1 << lane)
        for number, dead in enumerate(changes.dead):
            if len(dead):
                lanes.free[dead] &= ~(1 << number)
        path = self._path[: kernel.find_path(pattern, lanes.slot, self._on_path, self._path)]
        power = np.zeros((count, 2 * nodes.shape[1]))
        correction, errors = self._correction(path, power), []
        while True:
            raise_if_cancelled()
            kernel.sweep_up(self._network, pattern, factors, lanes, nodes, changes.admittance, changes.injection)
            errors.append(lanes.error[:count].copy())
            if errors[-1].max() < 1 or (len(errors) > 4 and not _worth_going_on(errors)):
                return errors[-1] < 1, errors[-1] <= np.min(errors, axis=0)
            kernel.sweep_down(pattern, factors, lanes, path, nodes, correction, power)

    def _correction(self, path: Ints, power: Floats) -> Floats:
        """-(I + D Z)^-1 D for each lane."""
        equations, changes = self.equations, self.changes
        count, size = changes.nodes.shape
        inverse = np.empty((count, 2 * size, 2 * size))
        kernel.inverse_on(equations.pattern, equations.factors, path, changes.nodes, self._lanes.spare, power, inverse)
        added = changes.jacobian(equations)
        with suppress(np.linalg.LinAlgError):
            return floats(np.linalg.solve(np.eye(2 * size) + added @ inverse, -added))
        return np.zeros_like(added)  # it only steers: what fails without it gets Newton steps

    def _newton(self, lane: int, *, resume: bool) -> bool:
        equations, changes, circuit = self.equations, self.changes, self.equations.circuit
        nodes, intact = changes.nodes[lane], equations.matrix
        values, injection = intact.data.copy(), circuit.injection.copy()
        for k, j in np.argwhere(changes.admittance[lane]).tolist():
            first, last = intact.indptr[nodes[k] : nodes[k] + 2]
            values[first + np.searchsorted(intact.indices[first:last], nodes[j])] += changes.admittance[lane, k, j]
        np.add.at(injection, nodes, changes.injection[lane])
        held, voltage = circuit.held.copy(), circuit.voltage.copy()
        place, part = np.nonzero(changes.hold[lane])
        held[nodes[place], part] ^= True
        held[changes.dead[lane]] = True
        np.multiply.at(voltage, nodes, changes.scale[lane])
        if resume:
            voltage = self._by_node[:, 0, lane] + 1j * self._by_node[:, 1, lane]
        matrix = sparse.csr_array((values, intact.indices, intact.indptr), intact.shape)
        found = equations.newton(matrix, injection, held, voltage)
        if found is None or found[1].orientation != equations.factors.orientation:
            return False
        self._by_node[:, 0, lane], self._by_node[:, 1, lane] = found[0].real, found[0].imag
        return True

    def phasors(self, nodes: Ints | slice) -> Phasors:
        """Nodes x outages."""
        parts = self._by_node[nodes][..., : len(self.changes.nodes)]
        return parts[..., 0, :] + 1j * parts[..., 1, :]

    def flows(self, branches: Ints) -> Flows:
        """Branches x outages x ends."""
        circuit, changes = self.equations.circuit, self.changes
        admittance = np.repeat(circuit.admittance[branches, None], len(changes.nodes), axis=1)
        row, lane, place = np.nonzero(branches[:, None, None] == changes.branches)
        admittance[row, lane] = changes.left[lane, place]
        return Flows.through(admittance, self.phasors(circuit.ends[branches]).transpose(0, 2, 1))

    def beyond_reactive_limits(self) -> Bools:
        """Per outage: would the host let go of a voltage?"""
        circuit, changes = self.equations.circuit, self.changes
        voltage, lanes = self.phasors(slice(None)), np.arange(len(changes.nodes))[:, None]
        current = self.equations.matrix @ voltage
        added = (changes.admittance * voltage[changes.nodes, lanes][:, None, :]).sum(axis=2)
        np.add.at(current, (changes.nodes, lanes), added)
        mvar = (voltage * current.conj()).imag
        np.add.at(mvar, (changes.nodes, lanes), -changes.injection.imag)
        beyond = (mvar < circuit.reactive_range[:, :1]) | (mvar > circuit.reactive_range[:, 1:])
        return np.asarray((beyond & (voltage != 0)).any(axis=0))


def _worth_going_on(errors: list[Floats]) -> bool:
    """Would more steps, at each lane's present rate, cost less than Newton's for the lanes that they finish?"""
    left = errors[-1] >= 1
    rate = np.log(errors[-3][left] / errors[-1][left]) / 2
    needed = np.sort((np.log(errors[-1][left]) / rate)[rate > 0])
    return len(errors) < _MOST_STEPS and bool((needed < _NEWTON_COST * np.arange(1, len(needed) + 1)).any())
