"""Outages solved in batches, and read on the monitored rows and the buses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..machine.simd import LANES, aligned
from ..network.grid import Grid, Outage
from ..outages.cases import Cases
from ..screening.supply import UnitExcesses
from .changes import NodeChanges, changes_of
from .circuit import ANGLE, ACSolution, OpenEnds
from .equations import Equations
from .losses import Loss, Supply
from .meters import ACMeters, read_magnitudes, read_sizes
from .solver import MOST_NODES, Solver
from .unit_outputs import OutputCheck, UnitStates

# A solution in which a voltage falls below this share of its intact value is left for the host to find or refuse.
_DOUBTFUL = 0.7

# Why the host solves an outage.
SPLIT, COUPLER, SLACK = "a bus split", "an opened coupler", "a lost slack"
REACTIVE, UNSOLVED = "reactive limits", "no sure solution"


class ACCases(NamedTuple):
    """The cases of a study, on one topology."""

    grid: Grid
    cases: Cases
    open_ends: dict[int, OpenEnds]  # by case
    units: UnitStates
    supply: Supply

    def loss(self, case: int, cut_off: Bools | None) -> Loss:
        return self.supply.loss(self.cases.outage(case), cut_off)

    def beyond_kernels(self, case: int) -> str | None:
        """What the graph alone says against solving it here."""
        outage, grid = self.cases.outage(case), self.grid
        if outage.splits:
            return SPLIT
        if any(grid.ideal[branch] and grid.closed[branch] for branch in outage.branches):
            return COUPLER
        slacks = grid.slacks.unit[:0] if grid.islands_get_own_slack else grid.slacks.unit
        return SLACK if outage.units and np.isin(slacks, outage.units).any() else None


class Readings(NamedTuple):
    """Up to one case per lane. The arrays are reused for the next batch."""

    cases: Ints
    refused: list[str | None]  # per case: why the lane does not count
    sizes: Floats  # rows x lanes, in MVA per whole rating
    lowest: Floats  # buses x lanes
    highest: Floats
    shares: dict[tuple[int, int], float]  # by (row, lane): what is left of a rating, where that is not all
    losses: list[Loss] | None  # None if nothing is lost
    unit_excesses: UnitExcesses  # by lane


def _adjust(outages: ACCases, meters: ACMeters, lane: int, readings: Readings) -> None:
    """A branch that loses a circuit loses that share of its rating, and an opened switch carries nothing."""
    case = int(readings.cases[lane])
    for branch, share in outages.cases.outage(case).remaining.items():
        for row in np.flatnonzero(meters.rated == branch).tolist():
            readings.sizes[row, lane] /= share
            readings.shares[row, lane] = share
    if case in outages.open_ends:
        switches = meters.rated != meters.monitors.branch
        readings.sizes[switches & np.isin(meters.rated, list(outages.open_ends[case])), lane] = 0.0


def sizes_in(meters: ACMeters, solution: ACSolution) -> Floats:
    """Per row, in one of the host's solutions."""
    monitors, every = meters.monitors, np.arange(len(meters.reversed))
    sizes = meters.sizes(np.arange(len(monitors.branch)), solution.flows.on(monitors.branch))[:, 0]
    if len(monitors.interface_rows):
        mw = meters.megawatts(every, solution.flows.on(every))
        sizes[monitors.interface_rows] = np.abs(monitors.interfaces @ mw[:, 0])
    return sizes


def host_readings(outages: ACCases, meters: ACMeters, case: int, intact: ACSolution, solution: ACSolution) -> Readings:
    cut_off = np.zeros(outages.grid.n_buses, dtype=bool)
    cut_off[: len(intact.vm)] = np.isnan(solution.vm[:, 0]) & ~np.isnan(intact.vm[:, 0])
    in_lanes = (np.repeat(values[:, None], LANES, axis=1) for values in (sizes_in(meters, solution), *solution.vm.T))
    loss = outages.loss(case, cut_off)
    excesses = outages.units.excesses_after(solution.unit_output, loss.units)
    readings = Readings(ints([case]), [None], next(in_lanes), next(in_lanes), next(in_lanes), {}, [loss], excesses)
    _adjust(outages, meters, 0, readings)
    return readings


class Reader:
    """One thread's solver and meters."""

    def __init__(self, equations: Equations, outages: ACCases, meters: ACMeters) -> None:
        self.equations, self.outages, self.meters = equations, outages, meters
        self.solver, circuit, branch = Solver(equations), equations.circuit, meters.monitors.branch
        self._ends = circuit.ends[branch]
        self._admittance = circuit.admittance[branch] * meters.gauges.weight[:, :, None]
        self._supplied = circuit.bus_node >= 0
        self._lowest = _DOUBTFUL * np.abs(circuit.voltage[circuit.bus_node])
        self._sizes, self._magnitudes = aligned(len(branch)), aligned(len(circuit.bus_node))
        self._limited = bool(np.isfinite(circuit.reactive_range).any())
        self._changed = np.zeros(len(circuit.ends) + 1, dtype=bool)
        self._outputs = OutputCheck(equations, outages.grid, outages.units)
        self._members = np.unique(ints(meters.monitors.interfaces.indices))

    def read(self, cases: Ints) -> Iterator[Readings]:
        """Cases that take about as many steps should follow each other."""
        all_cases, plain = self.outages.cases, plain_cases(self.equations, self.outages, cases)
        for part in chunk_slices(int(plain.sum()), LANES):
            chosen = cases[plain][part]
            changes = NodeChanges.of_branches(
                self.equations.circuit, all_cases.branch[chosen], all_cases.remaining[chosen]
            )
            yield self._solved(chosen, changes, plain=True)

        waiting: dict[int, list[tuple[int, NodeChanges]]] = {}  # by the number of nodes, in powers of two
        for case in cases[~plain].tolist():
            outage = all_cases.outage(case)
            if reason := self._refusal(case, outage):
                yield Readings(
                    ints([case]), [reason], self._sizes, self._magnitudes, self._magnitudes, {}, None, UnitExcesses()
                )
                continue
            changes = changes_of(self.equations, self.outages.grid, outage, self.outages.open_ends.get(case, {}))
            if (size := changes.nodes.shape[1]) > MOST_NODES:
                yield self._solved(ints([case]), changes)
                continue
            batch = waiting.setdefault((size - 1).bit_length(), [])
            batch.append((case, changes))
            if len(batch) == LANES:
                yield self._joined(batch)
                batch.clear()
        yield from map(self._joined, filter(None, waiting.values()))

    def _refusal(self, case: int, outage: Outage) -> str | None:
        circuit, grid = self.equations.circuit, self.outages.grid
        if reason := self.outages.beyond_kernels(case):
            return reason
        for unit in outage.units:
            node = circuit.units.node[unit]
            if grid.islands_get_own_slack and node >= 0 and circuit.held[node, ANGLE]:
                candidates = grid.slacks.unit[circuit.bus_node[grid.slacks.bus] == node]
                if candidates[0] == unit:
                    return SLACK
            if self._limited and circuit.units.regulates[unit]:
                return REACTIVE  # it takes its share of the node's range along
        return None

    def _joined(self, batch: list[tuple[int, NodeChanges]]) -> Readings:
        return self._solved(ints([case for case, _ in batch]), NodeChanges.joined([changes for _, changes in batch]))

    def _solved(self, cases: Ints, changes: NodeChanges, *, plain: bool = False) -> Readings:
        solver, vm = self.solver, self._magnitudes
        solved = solver.solve(changes)
        fallen = read_magnitudes(solver.voltage, self.equations.circuit.bus_node, self._lowest, vm)
        refused = [None if ok and not fallen >> lane & 1 else UNSOLVED for lane, ok in enumerate(solved.tolist())]
        for lane in np.flatnonzero(solver.beyond_reactive_limits()).tolist() if self._limited else ():
            refused[lane] = REACTIVE
        self._read_rows(changes)
        losses, with_lost_units = None, {}
        if not plain:
            losses = [self.outages.loss(case, self._cut_off(changes, lane)) for lane, case in enumerate(cases.tolist())]
            with_lost_units = {
                lane: (self.outages.cases.outage(cases[lane]), loss.units)
                for lane, loss in enumerate(losses)
                if len(loss.units)
            }
        counts = np.array([why is None for why in refused])
        excesses = self._outputs.check(solver.voltage, changes, counts, with_lost_units)
        readings = Readings(cases, refused, self._sizes, vm, vm, {}, losses, excesses)
        for lane in range(len(cases)) if not plain or self.outages.cases.remaining[cases].any() else ():
            _adjust(self.outages, self.meters, lane, readings)
        return readings

    def _read_rows(self, changes: NodeChanges) -> None:
        solver, meters, sizes, count = self.solver, self.meters, self._sizes, len(changes.nodes)
        monitors = meters.monitors
        read_sizes(solver.voltage, self._ends, self._admittance, meters.gauges.by_power, sizes)
        self._changed[changes.branches], self._changed[-1] = True, False
        rows = np.flatnonzero(self._changed[monitors.branch])
        self._changed[changes.branches] = False
        sizes[rows, :count] = meters.sizes(rows, solver.flows(monitors.branch[rows]))
        if len(self._members):
            mw = meters.megawatts(self._members, solver.flows(self._members))
            sizes[monitors.interface_rows, :count] = np.abs(monitors.interfaces[:, self._members] @ mw)

    def _cut_off(self, changes: NodeChanges, lane: int) -> Bools | None:
        if not len(changes.dead[lane]) and not (changes.hold[lane, :, ANGLE] > 0).any():
            return None
        dead = np.zeros(len(self.equations.circuit) + 1, dtype=bool)
        dead[changes.dead[lane]] = True
        cut_off = np.zeros(self.outages.grid.n_buses, dtype=bool)
        cut_off[: len(self._supplied)] = dead[self.equations.circuit.bus_node]
        return cut_off


def plain_cases(equations: Equations, outages: ACCases, cases: Ints) -> Bools:
    """Which take out one branch, or one of its circuits, and split nothing?"""
    branch, grid = outages.cases.branch[cases], outages.grid
    if not grid.n_branches:
        return np.zeros(len(cases), dtype=bool)
    stays_whole = (equations.tree.cut_off_root[branch] < 0) | (outages.cases.remaining[cases] > 0)
    return (branch >= 0) & stays_whole & ~grid.ideal[branch] & ~np.isin(cases, list(outages.open_ends))
