"""The kernels' solutions beside the host's, outage by outage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..screening.findings import Status
from .circuit import ACSolution, HostFailedError
from .readings import Reader, Readings, host_readings
from .screening import State


class Difference(NamedTuple):
    """The sizes of the errors, which are infinite where only one side has a value."""

    case: int
    status: Status
    by_host: bool  # the solution is the host's own, so only its reading is compared
    host_failed: bool
    mw: Floats  # per row
    percent: Floats
    pu: Floats  # per bus


def differences(state: State, cases: Ints) -> Iterator[Difference]:
    equations, nothing = state.equations(), np.zeros(0)
    reader = None if isinstance(equations, str) else Reader(equations, state.outages, state.meters)
    branches, rating = state.meters.monitors.branch, state.limits.rating[:, 0]

    def megawatts(solution: ACSolution) -> Floats:
        return state.meters.megawatts(branches, solution.flows.on(branches))[:, 0]

    def compared(case: int, ours: Readings | None, lane: int, mw: Floats) -> Difference:
        by_host = ours is None
        try:
            solution = state.solve_on_host(case)
        except HostFailedError:
            return Difference(case, Status.HOST_FAILED, by_host, True, nothing, nothing, nothing)
        if solution is None:
            return Difference(case, Status.DIVERGED, by_host, not by_host, nothing, nothing, nothing)
        theirs = host_readings(state.outages, state.meters, case, state.intact, solution)
        if ours is None:
            ours, lane, mw = theirs, 0, megawatts(solution)
        loading, reported = 100 * ours.sizes[:, lane] / rating, solution.loading[state.meters.rated]
        # A row that the host reports no loading for is measured on the host's currents.
        wanted = np.where(np.isfinite(reported) & np.isfinite(rating), reported, 100 * theirs.sizes[:, 0] / rating)
        status = Status.ISLANDING if ours.losses and ours.losses[lane].causes_islanding else Status.OK
        gaps = _gap(mw, megawatts(solution)), _gap(loading, wanted), _gap(ours.lowest[:, lane], theirs.lowest[:, 0])
        for gap in gaps[:2]:
            gap[branches < 0] = 0.0  # the host gives an ideal coupler no flow
        return Difference(case, status, by_host, False, *gaps)

    if reader is None:
        yield from (compared(case, None, 0, nothing) for case in cases.tolist())
        return
    for readings in reader.read(ints(cases)):
        mw = np.zeros((0, len(readings.cases)))
        if None in readings.refused:
            mw = state.meters.megawatts(branches, reader.solver.flows(branches))
        for lane, (case, refused) in enumerate(zip(readings.cases.tolist(), readings.refused, strict=True)):
            yield compared(case, None if refused else readings, lane, mw[:, lane])


def _gap(ours: Floats, theirs: Floats) -> Floats:
    return np.where(np.isnan(ours) & np.isnan(theirs), 0.0, np.nan_to_num(np.abs(ours - theirs), nan=np.inf))
