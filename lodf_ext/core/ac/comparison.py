"""Compares the kernels' AC solution of each outage with the host's own, for `validate(ac=True)`.

The host solves every case with the elements really taken out. Where a screening would leave a case to the host anyway,
there is only one solution. Then the loadings that are worked out from it are compared with those that the host reports.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..screening.findings import Status
from .batches import BatchEvaluator, BatchResults, results_from_host
from .circuit import HostFailedError
from .screening import ACBaseCase


class Difference(NamedTuple):
    """The absolute errors of one case in one snapshot.

    An error is infinite where only one side has a value. The arrays are empty if the host has no solution.
    """

    case: int
    status: Status
    solved_by_host: bool  # a screening would use the host's own solution
    host_failed: bool  # the host has stopped with an error, or diverges where the kernels have a solution
    error_mw: Floats  # per monitored row
    error_percent: Floats  # per monitored row: of the loading, in percentage points
    error_pu: Floats  # per bus: of the voltage magnitude


class _Solution(NamedTuple):
    """One side's solution of one case."""

    results: BatchResults
    lane: int  # the case's lane in `results`
    flow_mw: Floats  # per monitored row


def differences(base_case: ACBaseCase, cases: Ints) -> Iterator[Difference]:
    """Yield the `Difference` of each of `cases` in one snapshot, in the order in which they are solved."""
    equations = base_case.equations_or_reason()
    if isinstance(equations, str):
        for case in cases.tolist():
            yield _compare_with_host(base_case, case, None)
        return

    monitors = base_case.monitors
    branches = monitors.rows.branch
    evaluator = BatchEvaluator(equations, base_case.outages, monitors)
    for results in evaluator.evaluate(ints(cases)):
        by_kernels: dict[int, _Solution] = {}  # by lane
        valid_lanes = [lane for lane, reason in enumerate(results.host_reasons) if reason is None]
        if valid_lanes:
            flow_mw = monitors.flow_mw(branches, evaluator.solver.flows(branches))
            by_kernels = {lane: _Solution(results=results, lane=lane, flow_mw=flow_mw[:, lane]) for lane in valid_lanes}
        for lane, case in enumerate(results.cases.tolist()):
            yield _compare_with_host(base_case, case, by_kernels.get(lane))


def _compare_with_host(base_case: ACBaseCase, case: int, by_kernels: _Solution | None) -> Difference:
    """Have the host solve `case`, and compare. `by_kernels` is None if the kernels leave the case to the host."""
    solved_by_host = by_kernels is None
    try:
        solution = base_case.solve_on_host(case)
    except HostFailedError:
        return _without_errors(case, Status.HOST_FAILED, solved_by_host=solved_by_host, host_failed=True)
    if solution is None:
        return _without_errors(case, Status.DIVERGED, solved_by_host=solved_by_host, host_failed=not solved_by_host)

    monitors = base_case.monitors
    branches = monitors.rows.branch
    host = _Solution(
        results=results_from_host(base_case.outages, monitors, case, base_case.intact, solution),
        lane=0,
        flow_mw=monitors.flow_mw(branches, solution.flows.as_one_outage(branches))[:, 0],
    )
    ours = host if by_kernels is None else by_kernels

    rating_mva = base_case.thermal_limits.rating[:, 0]
    our_percent = 100 * ours.results.flow_mva[:, ours.lane] / rating_mva
    # A row for which the host reports no loading is measured on the host's currents.
    reported_percent = solution.loading_percent[monitors.rated_branch]
    measured_percent = 100 * host.results.flow_mva[:, host.lane] / rating_mva
    host_percent = np.where(np.isfinite(reported_percent) & np.isfinite(rating_mva), reported_percent, measured_percent)

    is_coupler = branches < 0  # `validate` monitors no interfaces. The host gives an ideal coupler no flow.
    losses = ours.results.losses
    return Difference(
        case=case,
        status=Status.ISLANDING if losses and losses[ours.lane].causes_islanding else Status.OK,
        solved_by_host=solved_by_host,
        host_failed=False,
        error_mw=np.where(is_coupler, 0.0, _absolute_error(ours.flow_mw, host.flow_mw)),
        error_percent=np.where(is_coupler, 0.0, _absolute_error(our_percent, host_percent)),
        error_pu=_absolute_error(ours.results.min_vm_pu[:, ours.lane], host.results.min_vm_pu[:, host.lane]),
    )


def _without_errors(case: int, status: Status, *, solved_by_host: bool, host_failed: bool) -> Difference:
    """Return the `Difference` of a case for which the host has no solution to compare with."""
    empty = np.zeros(0)
    return Difference(
        case=case,
        status=status,
        solved_by_host=solved_by_host,
        host_failed=host_failed,
        error_mw=empty,
        error_percent=empty,
        error_pu=empty,
    )


def _absolute_error(ours: Floats, hosts: Floats) -> Floats:
    """Return |ours - hosts|, with 0 where both are NaN and infinity where only one is."""
    return np.where(np.isnan(ours) & np.isnan(hosts), 0.0, np.nan_to_num(np.abs(ours - hosts), nan=np.inf))
