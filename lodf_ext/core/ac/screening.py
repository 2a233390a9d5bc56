"""Runs an AC screening snapshot by snapshot, for `screen_ac`.

The cases of a snapshot are cut into blocks, which the kernels solve on threads or Dask workers. A case that they cannot
solve, or not with certainty, goes to the host's own solver in the calling thread. The blocks depend on the study alone
and are merged in order, so the result is the same on any number of threads.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..machine.execution import BlockExecutor
from ..screening.findings import Findings, Status
from ..screening.limits import TOLERANCE_MW, Limits
from ..screening.violations import WorstViolations
from .batch_results import BatchResults, results_of_solution, with_coupler_flows
from .block import ACJob, ACOutcome, ACTask, BlockChecks, SnapshotLimits, screen_block
from .cases import ACCases, Contingency
from .circuit import ACSolution, Circuit, HostFailedError
from .intact import IntactGrid
from .limit_check import PERCENT_PER_UNIT, OneSidedLimits, blank_findings
from .monitors import ACMonitors
from .ordering import hardest_first
from .refactorized import (
    LIMITS_BESIDE_SLACK,
    TIE_AT_A_LIMIT,
    Mismatches,
    Unsolved,
    depends_on_limits_beside_slack,
    solution_of,
)

# A voltage violates its limit if it is beyond it by more than this.
TOLERANCE_PU = 1e-8
# Why the host solves every case if its intact solution does not fit the circuit that was read from it.
MODEL_MISMATCH = "a model that the kernels do not reproduce"
_CASES_PER_TASK = 256
# A list of more cases gets tasks of twice the size, since each task sets up a workspace of its own.
_LONG_LIST = 8192


class ACBaseCase(NamedTuple):
    """One snapshot of the intact grid as the host has solved it, with all that is needed to screen it."""

    snapshot: int  # its position in the study
    circuit: Circuit | str  # or, in words, the feature of the network that the kernels do not model
    intact: ACSolution
    outages: ACCases
    monitors: ACMonitors
    thermal_limits: Limits  # monitored rows x 1, in MVA
    voltage_limits: Floats  # buses x (intact, after an outage) x (lowest, highest), in pu; infinite for none
    max_voltage_change_pu: Floats  # per bus, from its intact voltage; infinite for no limit
    solve_on_host: Callable[[Contingency], ACSolution | None]  # None if it diverges; raises HostFailedError

    def intact_grid_or_reason(self) -> IntactGrid | str:
        """Return the intact grid with its factors, or else the reason why the host must solve every case."""
        if isinstance(self.circuit, str):
            return self.circuit
        intact = IntactGrid(self.circuit)
        grid = self.outages.grid
        if depends_on_limits_beside_slack(intact.equations, grid.from_bus[self.monitors.couplers(grid)]):
            return LIMITS_BESIDE_SLACK
        if intact.equals_host:
            return intact
        return TIE_AT_A_LIMIT if intact.equations.hinges_on_a_tie(intact.rounds) else MODEL_MISMATCH

    def host_results(self, case: int, monitors: ACMonitors) -> tuple[ACSolution, BatchResults] | None:
        """Have the host solve one case. Return its solution and the results, or None if it diverges.

        Raises HostFailedError if the host's solver stops with an error.
        """
        contingency = self.outages.with_moved_reference(self.outages.contingency(case))
        solution = self.solve_on_host(contingency)
        if solution is None:
            return None
        return solution, results_of_solution(self.outages, monitors, contingency, solution)

    def can_carry_flow(self) -> Bools:
        """Return per monitored row whether it can have a flow. An interface always can."""
        grid = self.outages.grid
        # Star points follow the real buses and count as dead: a winding has a flow only if a real bus feeds it.
        is_dead = np.ones(grid.n_buses, dtype=bool)
        is_dead[grid.real_bus] = ~self.outages.has_supply
        is_energised = grid.closed & ~(is_dead[grid.from_bus] & is_dead[grid.to_bus])
        is_live = is_energised | self.intact.flows.current.any(axis=1)
        return np.append(is_live, True)[self.monitors.rows.branch]  # an interface has -1, and gets the True

    def is_undetermined(self) -> Bools:
        """Return per monitored row whether its flow is not known, as that of a coupler in a loop."""
        is_undetermined = np.zeros(len(self.monitors.rated_branch), dtype=bool)
        is_undetermined[self.monitors.rows.undetermined] = True
        for row, members, _ in self.monitors.rows.each_interface():
            is_undetermined[row] = self.outages.grid.ideal[members].any()
        return is_undetermined


class _CheckedRows(NamedTuple):
    """The monitored rows that are checked in one snapshot. Blocks number a row by its position in `rows`."""

    rows: Ints
    monitors: ACMonitors  # of these rows only
    limits: SnapshotLimits  # of these rows, and of all buses


class Screening:
    """Gathers the findings of an AC screening, as `run` is called for each snapshot.

    A violation of the intact grid counts again after an outage only if it worsens by `margin` times its limit. Each of
    the two tables of violations keeps the worst `max_violations`.

    Attributes
    ----------
    thermal
        The findings per case and monitored row. They also hold the statuses, the lost load and the units' excesses.
    low_voltage, high_voltage
        The findings per case and bus for the lower and the upper voltage limits. Their loadings are voltages in
        percent, negated for the lower limits.
    overloads, voltage_violations
        The worst violations.
    unchecked
        Per monitored row, whether its current is not known, like that of a coupler in a loop.
    host_reasons
        For each case that the host has solved, the reason, from the first snapshot that needed it.
    host_errors
        For each case on which the host has stopped with an error, its first message.
    new_slacks
        For each case in which a generator replaces a lost slack, that unit.
    mismatches
        By (case, snapshot), where a power flow has diverged: the buses with the largest mismatch, if they are known.
    """

    def __init__(self, n_cases: int, n_rows: int, n_buses: int, *, margin: float, max_violations: int) -> None:
        self._margin = margin
        self._max_violations = max_violations
        self.thermal = blank_findings(n_cases, n_rows)
        self.low_voltage = blank_findings(n_cases, n_buses)
        self.high_voltage = blank_findings(n_cases, n_buses)
        self.overloads = WorstViolations(max_violations)
        self.voltage_violations = WorstViolations(max_violations)
        self.unchecked = np.zeros(n_rows, dtype=bool)
        self.host_reasons: dict[int, str] = {}
        self.host_errors: dict[int, str] = {}
        self.new_slacks: dict[int, int] = {}
        self.mismatches: dict[tuple[int, int], Mismatches] = {}

    def run(self, base_case: ACBaseCase, cases: Ints, client: Any, advance: Callable[[int], object]) -> None:
        """Screen the intact grid and the `cases` in one snapshot.

        `client` is a Dask client, or None for threads. `advance` is called with the number of cases just finished.
        """
        intact = base_case.intact_grid_or_reason()
        checked = self._prepare_checks(base_case, intact)
        self._check_intact(base_case, checked)

        unsolved: list[Unsolved] = []

        def settle_next() -> None:
            self._settle(base_case, unsolved.pop(), checked)
            advance(1)

        if isinstance(intact, str):
            unsolved += [Unsolved(case=case, host_reason=intact) for case in cases[::-1].tolist()]  # pop takes the last
        else:
            ordered = hardest_first(intact, base_case.outages, cases)
            task_size = _CASES_PER_TASK * (2 if len(cases) > _LONG_LIST else 1)
            # Each task is made only when it is needed, so that it knows how full the tables are by then.
            tasks = (self._task(ordered[part]) for part in chunk_slices(len(ordered), task_size))
            job = ACJob(intact=intact, outages=base_case.outages, monitors=checked.monitors, limits=checked.limits)
            with BlockExecutor(job, client) as executor:
                for outcome in executor.map(screen_block, tasks):
                    self._merge(outcome, checked.rows)
                    advance(len(outcome.cases) - len(outcome.unsolved))
                    unsolved += outcome.unsolved
                    if unsolved:  # only one per block, so that the workers are not kept waiting for the host
                        settle_next()
        while unsolved:
            settle_next()

    def _task(self, cases: Ints) -> ACTask:
        return ACTask(
            cases=cases,
            min_loading_percent=self.overloads.min_loading,
            min_voltage_excess_percent=self.voltage_violations.min_loading,
        )

    def _check_intact(self, base_case: ACBaseCase, checked: _CheckedRows) -> None:
        """Add the intact grid's loadings, voltages, violations and unit excesses to the findings."""
        checks = BlockChecks(checked.limits, self._task(ints()))
        checks.check_intact()
        self._merge(checks.outcome(), checked.rows)
        self.thermal.unit_excesses.merge(
            base_case.outages.units.intact_excesses(base_case.outages.grid, base_case.intact)
        )

    def _settle(self, base_case: ACBaseCase, unsolved: Unsolved, checked: _CheckedRows) -> None:
        """Have the host solve a case if it has to, and add its findings. Without a solution, only the status is set."""
        case = unsolved.case
        solved = None
        if unsolved.host_reason is not None:
            self.host_reasons.setdefault(case, unsolved.host_reason)
            try:
                solved = base_case.host_results(case, checked.monitors)
            except HostFailedError as error:
                self.host_errors.setdefault(case, str(error))
                self.thermal.status[case] = max(self.thermal.status[case], Status.HOST_FAILED)
                return
        if solved is None:
            self.thermal.status[case] = Status.DIVERGED
            if unsolved.mismatches is not None:
                self.mismatches[case, base_case.snapshot] = unsolved.mismatches
            return
        _, results = solved
        checks = BlockChecks(checked.limits, self._task(ints([case])))
        checks.check_batch(results)
        self._merge(checks.outcome(), checked.rows)

    def _prepare_checks(self, base_case: ACBaseCase, intact: IntactGrid | str) -> _CheckedRows:
        """Choose the rows to check in this snapshot, and gather their limits and those of the buses."""
        rows = self._classify_rows(base_case)
        grid = base_case.outages.grid
        unit_mva = None
        if isinstance(intact, IntactGrid):
            # Sort the rows in the order in which the voltages of their ends lie in memory.
            first_end = intact.circuit.ends[base_case.monitors.rows.branch[rows]].min(axis=1)
            rows = rows[np.argsort(first_end, kind="stable")]
            # With ZIP loads the host's tables do not balance at each bus, so they give no flow for a coupler.
            if intact.has_zip_loads and len(base_case.monitors.couplers(grid)):
                _, unit_mva = solution_of(intact.circuit, grid)
        monitors = base_case.monitors.take(rows)
        thermal = OneSidedLimits(
            sign=1.0,
            intact_value=monitors.flow_mva_in(with_coupler_flows(base_case.intact, grid, monitors, unit_mva)),
            normal=base_case.thermal_limits.normal[rows, 0],
            emergency=base_case.thermal_limits.emergency[rows, 0],
            scale=100 / base_case.thermal_limits.rating[rows, 0],
            tolerance=TOLERANCE_MW,
            rank_by_excess=False,
        )
        limits = SnapshotLimits(
            thermal=thermal,
            low_voltage=_voltage_side(-1.0, base_case, base_case.voltage_limits[:, :, 0], self.low_voltage),
            high_voltage=_voltage_side(1.0, base_case, base_case.voltage_limits[:, :, 1], self.high_voltage),
            snapshot=base_case.snapshot,
            margin=self._margin,
            max_violations=self._max_violations,
        )
        return _CheckedRows(rows=rows, monitors=monitors, limits=limits)

    def _classify_rows(self, base_case: ACBaseCase) -> Ints:
        """Mark the rows as rated, unrated or unchecked, and return those that have a rating and a known flow."""
        limits = base_case.thermal_limits
        carries_flow = base_case.can_carry_flow()
        is_unlimited = np.isinf(limits.normal[:, 0]) & np.isinf(limits.emergency[:, 0])
        is_undetermined = base_case.is_undetermined()
        self.thermal.unrated |= carries_flow & is_unlimited & ~is_undetermined
        self.thermal.rated |= carries_flow & ~is_unlimited & ~is_undetermined
        self.unchecked |= carries_flow & is_undetermined
        return np.flatnonzero(carries_flow & np.isfinite(limits.rating[:, 0]) & ~is_undetermined)

    def _merge(self, outcome: ACOutcome, rows: Ints) -> None:
        """Add a block's outcome to the findings. `rows` are the monitored rows that its row numbers stand for."""
        buses = np.arange(len(self.low_voltage.rated))
        self.thermal.merge(outcome.thermal, outcome.cases, rows)
        self.low_voltage.merge(outcome.low_voltage, outcome.cases, buses)
        self.high_voltage.merge(outcome.high_voltage, outcome.cases, buses)
        self.overloads.add(outcome.overloads._replace(row=rows[outcome.overloads.row]))
        self.voltage_violations.add(outcome.voltage_violations)
        self.new_slacks |= outcome.new_slacks


def _voltage_side(sign: float, base_case: ACBaseCase, limits_pu: Floats, findings: Findings) -> OneSidedLimits:
    """Return the lower (`sign` -1) or the upper voltage limits, from buses x (intact, after an outage).

    The buses that have supply and such a limit are marked as rated in `findings`.
    """
    vm_pu = base_case.intact.vm_pu
    findings.rated |= ~np.isnan(vm_pu) & np.isfinite(limits_pu).any(axis=1)
    return OneSidedLimits(
        sign=sign,
        intact_value=vm_pu,
        normal=limits_pu[:, 0],
        emergency=limits_pu[:, 1],
        scale=np.full(len(vm_pu), PERCENT_PER_UNIT),
        tolerance=TOLERANCE_PU,
        rank_by_excess=True,
        max_change=base_case.max_voltage_change_pu,
    )
