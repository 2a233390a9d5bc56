"""Compares the kernels' AC solution of each outage with the host's own, for `validate(ac=True)`.

The host solves every case with the elements really taken out. Where a screening would leave a case to the host anyway,
there is only one solution. Then the loadings that are worked out from it are compared with those that the host reports.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..screening.findings import Status
from .batch_results import BatchResults
from .batches import BatchEvaluator
from .circuit import HostFailedError
from .refactorized import Unsolved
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
    intact = base_case.intact_grid_or_reason()
    if isinstance(intact, str):
        for case in cases.tolist():
            yield _compare_with_host(base_case, case, Unsolved(case=case, host_reason=intact))
        return

    monitors = base_case.monitors
    branches = monitors.rows.branch
    # At a voltage-dependent load the host's tables do not balance, so they give no flow for a coupler.
    is_compared = ~(base_case.outages.grid.ideal[branches] & intact.has_zip_loads)
    for outcome in BatchEvaluator(intact, base_case.outages, monitors).evaluate(ints(cases)):
        if isinstance(outcome, Unsolved):
            yield _compare_with_host(base_case, outcome.case, outcome)
            continue
        flow_mw = monitors.flow_mw(branches, outcome.flows(branches))
        for lane in np.flatnonzero(outcome.is_valid).tolist():
            ours = _Solution(results=outcome, lane=lane, flow_mw=flow_mw[:, lane])
            difference = _compare_with_host(base_case, int(outcome.cases[lane]), ours)
            if len(difference.error_mw):
                difference.error_mw[~is_compared] = 0.0
                difference.error_percent[~is_compared] = 0.0
            yield difference


def _compare_with_host(base_case: ACBaseCase, case: int, by_kernels: _Solution | Unsolved) -> Difference:
    """Have the host solve `case`, and compare that with what the kernels have made of it."""
    monitors = base_case.monitors
    has_solution = isinstance(by_kernels, _Solution)
    solved_by_host = isinstance(by_kernels, Unsolved) and by_kernels.host_reason is not None
    try:
        solved = base_case.host_results(case, monitors)
    except HostFailedError:
        return _without_errors(case, Status.HOST_FAILED, solved_by_host=solved_by_host, host_failed=True)
    if solved is None:
        return _without_errors(case, Status.DIVERGED, solved_by_host=solved_by_host, host_failed=has_solution)
    if not has_solution and not solved_by_host:
        no_solution = _without_errors(case, Status.DIVERGED, solved_by_host=False, host_failed=False)
        return no_solution._replace(error_pu=np.where(np.isnan(solved[1].min_vm_pu[:, 0]), 0.0, np.inf))

    solution, results = solved
    branches = monitors.rows.branch
    host = _Solution(results=results, lane=0, flow_mw=monitors.flow_mw(branches, results.flows(branches))[:, 0])
    ours = by_kernels if isinstance(by_kernels, _Solution) else host

    rating_mva = base_case.thermal_limits.rating[:, 0]
    our_percent = 100 * ours.results.flow_mva[:, ours.lane] / rating_mva
    # A row for which the host reports no loading is measured on the host's currents.
    reported_percent = solution.loading_percent[monitors.rated_branch]
    measured_percent = 100 * host.results.flow_mva[:, host.lane] / rating_mva
    host_percent = np.where(np.isfinite(reported_percent) & np.isfinite(rating_mva), reported_percent, measured_percent)

    losses = ours.results.losses
    return Difference(
        case=case,
        status=losses[ours.lane].status if losses else Status.OK,
        solved_by_host=solved_by_host,
        host_failed=False,
        error_mw=_absolute_error(ours.flow_mw, host.flow_mw),
        error_percent=_absolute_error(our_percent, host_percent),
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
