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
from .batches import results_from_host
from .block import ACJob, ACOutcome, ACTask, BlockChecks, SnapshotLimits, screen_block
from .cases import ACCases
from .circuit import ACSolution, Circuit, HostFailedError
from .equations import Equations, ModelMismatchError
from .limit_check import PERCENT_PER_UNIT, OneSidedLimits, blank_findings
from .monitors import ACMonitors
from .ordering import hardest_first

# A voltage violates its limit if it is beyond it by more than this.
TOLERANCE_PU = 1e-8
# Why the host solves every case if its intact solution does not fit the circuit that was read from it.
MODEL_MISMATCH = "a model that the kernels do not reproduce"
_CASES_PER_TASK = 256


class ACBaseCase(NamedTuple):
    """One snapshot of the intact grid as the host has solved it, with all that is needed to screen it."""

    snapshot: int  # its position in the study
    circuit: Circuit | str  # or, in words, the feature of the network that the kernels do not model
    intact: ACSolution
    outages: ACCases
    monitors: ACMonitors
    thermal_limits: Limits  # monitored rows x 1, in MVA
    voltage_limits: Floats  # buses x (intact, after an outage) x (lowest, highest), in pu; infinite for none
    solve_on_host: Callable[[int], ACSolution | None]  # solves a case; None if it diverges; raises HostFailedError

    def equations_or_reason(self) -> Equations | str:
        """Return the factorized equations of the intact grid, or else the reason why the host must solve every case."""
        if isinstance(self.circuit, str):
            return self.circuit
        try:
            return Equations(self.circuit)
        except ModelMismatchError:
            return MODEL_MISMATCH

    def can_carry_flow(self) -> Bools:
        """Return per monitored row whether it can have a flow. An interface always can."""
        grid = self.outages.grid
        # Star points follow the real buses and count as dead: a winding has a flow only if a real bus feeds it.
        is_dead = np.ones(grid.n_buses, dtype=bool)
        is_dead[: len(self.intact.vm_pu)] = np.isnan(self.intact.vm_pu[:, 0])
        is_energised = grid.closed & ~(is_dead[grid.from_bus] & is_dead[grid.to_bus])
        is_live = is_energised | self.intact.flows.current.any(axis=1)
        # A coupler's row names its branch only as the rated one. An interface has -1 in both, and gets the True.
        row_branch = self.monitors.rows.branch
        return np.append(is_live, True)[np.where(row_branch < 0, self.monitors.rated_branch, row_branch)]

    def involves_ideal_switch(self) -> Bools:
        """Return per monitored row whether it is an ideal switch, which has no AC current, or includes one."""
        is_ideal = self.outages.grid.ideal
        involves_one = np.append(is_ideal, False)[self.monitors.rated_branch]
        for row, members, _ in self.monitors.rows.each_interface():
            involves_one[row] |= is_ideal[members].any()
        return involves_one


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
        Per monitored row, whether it has a limit but no known current, because it involves an ideal switch.
    host_reasons
        For each case that the host has solved, the reason, from the first snapshot that needed it.
    host_errors
        For each case on which the host has stopped with an error, its first message.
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

    def run(self, base_case: ACBaseCase, cases: Ints, client: Any, advance: Callable[[int], object]) -> None:
        """Screen the intact grid and the `cases` in one snapshot.

        `client` is a Dask client, or None for threads. `advance` is called with the number of cases just finished.
        """
        equations = base_case.equations_or_reason()
        checked = self._prepare_checks(base_case, equations)
        self._check_intact(base_case, checked)

        left_to_host: dict[int, str] = {}  # by case: the reason

        def solve_next_on_host() -> None:
            case, reason = left_to_host.popitem()
            self.host_reasons.setdefault(case, reason)
            self._screen_on_host(base_case, case, checked)
            advance(1)

        if isinstance(equations, str):
            left_to_host.update(dict.fromkeys(cases[::-1].tolist(), equations))  # reversed, as popitem takes the last
        else:
            ordered = hardest_first(equations, base_case.outages, cases)
            # Each task is made only when it is needed, so that it knows how full the tables are by then.
            tasks = (self._task(ordered[part]) for part in chunk_slices(len(ordered), _CASES_PER_TASK))
            job = ACJob(
                equations=equations, outages=base_case.outages, monitors=checked.monitors, limits=checked.limits
            )
            with BlockExecutor(job, client) as executor:
                for outcome in executor.map(screen_block, tasks):
                    self._merge(outcome, checked.rows)
                    advance(len(outcome.cases) - len(outcome.left_to_host))
                    left_to_host.update(outcome.left_to_host)
                    if left_to_host:  # only one per block, so that the workers are not kept waiting for new blocks
                        solve_next_on_host()
        while left_to_host:
            solve_next_on_host()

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
        self.thermal.unit_excesses.merge(base_case.outages.units.intact_excesses())

    def _screen_on_host(self, base_case: ACBaseCase, case: int, checked: _CheckedRows) -> None:
        """Have the host solve one case, and add its findings. Without a solution, only the case's status is set."""
        try:
            solution = base_case.solve_on_host(case)
        except HostFailedError as error:
            self.host_errors.setdefault(case, str(error))
            self.thermal.status[case] = max(self.thermal.status[case], Status.HOST_FAILED)
            return
        if solution is None:
            self.thermal.status[case] = Status.DIVERGED
            return
        checks = BlockChecks(checked.limits, self._task(ints([case])))
        checks.check_batch(results_from_host(base_case.outages, checked.monitors, case, base_case.intact, solution))
        self._merge(checks.outcome(), checked.rows)

    def _prepare_checks(self, base_case: ACBaseCase, equations: Equations | str) -> _CheckedRows:
        """Choose the rows to check in this snapshot, and gather their limits and those of the buses."""
        rows = self._classify_rows(base_case)
        if isinstance(equations, Equations):
            # Sort the rows in the order in which the voltages of their ends lie in memory.
            first_end = equations.circuit.ends[base_case.monitors.rows.branch[rows]].min(axis=1)
            rows = rows[np.argsort(first_end, kind="stable")]
        thermal = OneSidedLimits(
            sign=1.0,
            intact_value=base_case.monitors.flow_mva_in(base_case.intact)[rows],
            normal=base_case.thermal_limits.normal[rows, 0],
            emergency=base_case.thermal_limits.emergency[rows, 0],
            scale=100 / base_case.thermal_limits.rating[rows, 0],
            tolerance=TOLERANCE_MW,
            rank_by_excess=False,
        )
        vm_pu = base_case.intact.vm_pu[:, 0]
        limits = SnapshotLimits(
            thermal=thermal,
            low_voltage=_voltage_side(-1.0, vm_pu, base_case.voltage_limits[:, :, 0], self.low_voltage),
            high_voltage=_voltage_side(1.0, vm_pu, base_case.voltage_limits[:, :, 1], self.high_voltage),
            snapshot=base_case.snapshot,
            margin=self._margin,
            max_violations=self._max_violations,
        )
        return _CheckedRows(rows=rows, monitors=base_case.monitors.take(rows), limits=limits)

    def _classify_rows(self, base_case: ACBaseCase) -> Ints:
        """Mark the rows as rated, unrated or unchecked, and return those that have a rating and a known flow."""
        limits = base_case.thermal_limits
        carries_flow = base_case.can_carry_flow()
        is_unlimited = np.isinf(limits.normal[:, 0]) & np.isinf(limits.emergency[:, 0])
        is_ideal = base_case.involves_ideal_switch()
        self.thermal.unrated |= carries_flow & is_unlimited
        self.thermal.rated |= carries_flow & ~is_unlimited & ~is_ideal
        self.unchecked |= carries_flow & ~is_unlimited & is_ideal
        return np.flatnonzero(carries_flow & np.isfinite(limits.rating[:, 0]) & ~is_ideal)

    def _merge(self, outcome: ACOutcome, rows: Ints) -> None:
        """Add a block's outcome to the findings. `rows` are the monitored rows that its row numbers stand for."""
        buses = np.arange(len(self.low_voltage.rated))
        self.thermal.merge(outcome.thermal, outcome.cases, rows)
        self.low_voltage.merge(outcome.low_voltage, outcome.cases, buses)
        self.high_voltage.merge(outcome.high_voltage, outcome.cases, buses)
        self.overloads.add(outcome.overloads._replace(row=rows[outcome.overloads.row]))
        self.voltage_violations.add(outcome.voltage_violations)


def _voltage_side(sign: float, vm_pu: Floats, limits_pu: Floats, findings: Findings) -> OneSidedLimits:
    """Return the lower (`sign` -1) or the upper voltage limits, from buses x (intact, after an outage).

    The buses that have supply and such a limit are marked as rated in `findings`.
    """
    findings.rated |= ~np.isnan(vm_pu) & np.isfinite(limits_pu).any(axis=1)
    return OneSidedLimits(
        sign=sign,
        intact_value=vm_pu,
        normal=limits_pu[:, 0],
        emergency=limits_pu[:, 1],
        scale=np.full(len(vm_pu), PERCENT_PER_UNIT),
        tolerance=TOLERANCE_PU,
        rank_by_excess=True,
    )
