"""Limits after outages, as linear rows on the intact grid's flows."""

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Ints
from ..network.factorization import SingularError
from ..network.monitors import Monitors
from ..network.system import System
from .cases import INTACT, Cases
from .response import Response
from .singles import split_cases, splits

SPLITS = "splits the grid"
_NOT_BRANCHES = "takes out a unit, a bus or an ideal switch"
_SINGULAR = "leaves reactances that cancel"


def obstacles(system: System, cases: Cases) -> dict[int, str]:
    """The cases that no row can secure, and why."""
    singles, others = split_cases(system, cases)
    bridges = singles[singles.bridge]
    reasons = dict.fromkeys(bridges.case[splits(system, bridges.branch)].tolist(), SPLITS)
    reasons |= dict.fromkeys(singles.case[singles.unit >= 0].tolist(), _NOT_BRANCHES)
    for case in others.tolist():
        outage = cases.outage(case)
        if outage.units or outage.buses or system.grid.ideal[list(outage.branches)].any():
            reasons[case] = _NOT_BRANCHES
            continue
        try:
            if Response(system, outage).splits:
                reasons[case] = SPLITS
        except SingularError:
            reasons[case] = _SINGULAR
    return reasons


def outage_rows(system: System, cases: Cases, monitors: Monitors, case: Ints, row: Ints) -> Any:
    """Sparse, one line for each (case, row): the row's flow after the case, as weights on the flows before."""
    own = monitors.matrix()[row].tocoo()
    lines, branches, weights = [own.row], [own.col], [own.data]
    order = np.argsort(case, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(case[order])) + 1):
        if len(group) and case[group[0]] != INTACT:
            response = Response(system, cases.outage(int(case[group[0]])))
            lines.append(np.repeat(group, len(response.branches)))
            branches.append(np.tile(response.branches, len(group)))
            weights.append(monitors.take(row[group]).read(response.factors()).ravel())
    return sparse.csr_array((np.concatenate(weights), (np.concatenate(lines), np.concatenate(branches))), own.shape)
