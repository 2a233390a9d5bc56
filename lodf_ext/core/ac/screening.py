"""AC screening, snapshot by snapshot: the kernels on threads or workers, and what they refuse on the host.

The blocks depend on the study alone and are merged in order, so the result is the same on any number of threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..machine.execution import BlockExecutor
from ..screening.findings import Status
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.violations import WorstViolations
from .block import ACJob, ACOutcome, ACTask, Block, Checks, screen_block
from .circuit import ACSolution, Circuit, HostFailedError
from .equations import Equations, MisfitError
from .meters import ACMeters
from .ordering import hardest_first
from .readings import ACCases, host_readings, sizes_in
from .tally import PERCENT_PER_UNIT, OneSidedLimits, blank_findings

# A voltage violates its limit if it is beyond it by more than this.
TOLERANCE_PU = 1e-8
MISFIT = "a model that the kernels do not reproduce"
_CASES_PER_TASK = 256


class State(NamedTuple):
    """One snapshot, solved by the host."""

    position: int
    circuit: Circuit | str  # or what the kernels do not model of it
    intact: ACSolution
    outages: ACCases
    meters: ACMeters
    limits: Limits  # one column
    voltage_limits: Floats  # buses x (intact, after an outage) x (lowest, highest)
    solve_on_host: Callable[[int], ACSolution | None]  # None if it diverges; raises HostFailedError

    def equations(self) -> Equations | str:
        """Or why the host has to solve every outage."""
        try:
            return self.circuit if isinstance(self.circuit, str) else Equations(self.circuit)
        except MisfitError:
            return MISFIT

    def carrying(self) -> Bools:
        """Per row: can it have a flow?"""
        grid, (monitors, _, rated, _) = self.outages.grid, self.meters
        dead = np.ones(grid.n_buses, dtype=bool)  # a star point has a flow only if a real bus feeds it
        dead[: len(self.intact.vm)] = np.isnan(self.intact.vm[:, 0])
        live = grid.closed & ~(dead[grid.from_bus] & dead[grid.to_bus]) | self.intact.flows.current.any(axis=1)
        return np.append(live, True)[np.where(monitors.branch < 0, rated, monitors.branch)]


class Screening:
    """Gathers the findings of all snapshots."""

    def __init__(self, cases: int, rows: int, buses: int, *, margin: float, cap: int) -> None:
        self.margin, self.cap = margin, cap
        self.thermal, self.low, self.high = (blank_findings(cases, count) for count in (rows, buses, buses))
        self.overloads, self.excursions = WorstViolations(cap), WorstViolations(cap)
        self.unchecked = np.zeros(rows, dtype=bool)  # it has a limit, but its current is unknown
        self.by_host: dict[int, str] = {}  # by case: why, in the first snapshot that needed it
        self.host_errors: dict[int, str] = {}  # by case: what the host said

    def run(self, state: State, cases: Ints, client: Any, advance: Callable[[int], object]) -> None:
        equations = state.equations()
        rows, checks = self._checks(state, equations)
        meters, block = state.meters.take(rows), Block(checks, self._task(ints()))
        for tally in block.tallies:
            tally.check_intact()
        self._merge(block.outcome(), rows)
        self.thermal.unit_excesses.merge(state.outages.units.intact_excesses())

        def on_host(case: int, reason: str) -> None:
            self.by_host.setdefault(case, reason)
            try:
                solution = state.solve_on_host(case)
            except HostFailedError as error:
                self.host_errors.setdefault(case, str(error))
                self.thermal.status[case] = max(self.thermal.status[case], Status.HOST_FAILED)
            else:
                if solution is None:
                    self.thermal.status[case] = Status.DIVERGED
                else:
                    block = Block(checks, self._task(ints([case])))
                    block.add(host_readings(state.outages, meters, case, state.intact, solution))
                    self._merge(block.outcome(), rows)
            advance(1)

        refused: dict[int, str] = {}
        if isinstance(equations, str):
            refused = dict.fromkeys(cases[::-1].tolist(), equations)
        else:
            ordered = hardest_first(equations, state.outages, cases)
            blocks = (ordered[part] for part in chunk_slices(len(ordered), _CASES_PER_TASK))
            with BlockExecutor(ACJob(equations, state.outages, meters, checks), client) as team:
                for outcome in team.map(screen_block, map(self._task, blocks)):
                    self._merge(outcome, rows)
                    advance(len(outcome.cases) - len(outcome.refused))
                    refused |= outcome.refused
                    if refused:  # one at a time, so that the others have blocks to go on with
                        on_host(*refused.popitem())
        while refused:
            on_host(*refused.popitem())

    def _task(self, cases: Ints) -> ACTask:
        return ACTask(cases, (self.overloads.floor, self.excursions.floor))

    def _checks(self, state: State, equations: Equations | str) -> tuple[Ints, Checks]:
        """The rows that are rated and can be read, and all limits."""
        rating, normal, emergency = (mw[:, 0] for mw in state.limits)
        carrying, unlimited = state.carrying(), np.isinf(normal) & np.isinf(emergency)
        ideal = np.append(state.outages.grid.ideal, False)[state.meters.rated]
        for row, members, _ in state.meters.monitors.each_interface():
            ideal[row] |= state.outages.grid.ideal[members].any()
        self.thermal.unrated |= carrying & unlimited
        self.thermal.rated |= carrying & ~unlimited & ~ideal
        self.unchecked |= carrying & ~unlimited & ideal
        rows = np.flatnonzero(carrying & np.isfinite(rating) & ~ideal)
        if isinstance(equations, Equations):  # in the order in which their voltages lie in memory
            rows = rows[
                np.argsort(equations.circuit.ends[state.meters.monitors.branch[rows]].min(axis=1), kind="stable")
            ]
        before = sizes_in(state.meters, state.intact)[rows]
        thermal = OneSidedLimits(1.0, before, normal[rows], emergency[rows], 100 / rating[rows], TOLERANCE_MW, False)

        vm, voltages = state.intact.vm[:, 0], []
        for side, (sign, findings) in enumerate([(-1.0, self.low), (1.0, self.high)]):
            limits = state.voltage_limits[:, :, side]
            findings.rated |= ~np.isnan(vm) & np.isfinite(limits).any(axis=1)
            scale = np.full(len(vm), PERCENT_PER_UNIT)
            voltages.append(OneSidedLimits(sign, vm, limits[:, 0], limits[:, 1], scale, TOLERANCE_PU, True))
        return rows, Checks((thermal, voltages[0], voltages[1]), state.position, self.margin, self.cap)

    def _merge(self, outcome: ACOutcome, rows: Ints) -> None:
        buses = np.arange(len(self.low.rated))
        for whole, part, where in zip(
            (self.thermal, self.low, self.high), outcome.findings, (rows, buses, buses), strict=True
        ):
            whole.merge(part, outcome.cases, where)
        overloads, excursions = outcome.violations
        self.overloads.add(overloads._replace(row=rows[overloads.row]))
        self.excursions.add(excursions)
