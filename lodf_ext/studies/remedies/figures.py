"""The numeric columns of a `RemedyResult`'s table, with those of the N-1 screening that `compare_n1` asks for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import Element
from ...core.network.grid import Grid
from ...core.outages.cases import Cases
from ...core.remedies.actions import raised_mw, shed_mw
from ...core.remedies.problem import RemedyProblem
from ...core.remedies.ranking import Remedy
from ...core.screening.findings import Status
from ...core.screening.limits import DEFAULT_MARGIN
from ...inputs.contingencies import outage_of, read_cases


def figures_table(
    host: Host, problem: RemedyProblem, remedies: Sequence[Remedy], *, compare_n1: bool, single_circuit: bool
) -> pd.DataFrame:
    """A first row with the figures without any action, and then a row for each of the `remedies`."""
    remedies = [problem.no_action, *remedies]
    figures = pd.DataFrame(
        [(remedy.rank.overload_mw, remedy.max_loading_percent, raised_mw(remedy.actions)) for remedy in remedies],
        columns=["overload_mw", "max_loading_percent", "redispatch_mw"],
    )
    if compare_n1:
        figures = figures.join(_n1_figures(host, problem, remedies, single_circuit=single_circuit))
    if len(host.load_shedding):
        figures["shed_mw"] = [shed_mw(remedy.actions) for remedy in remedies]
    return figures


def _n1_figures(
    host: Host, problem: RemedyProblem, remedies: Sequence[Remedy], *, single_circuit: bool
) -> pd.DataFrame:
    """Screen each remedy's grid against the loss of each branch, as `screen` would, while the study's outage lasts.

    The change in the number of violations is counted from the first remedy, which has no action.
    """
    default_cases = read_cases(host, None, single_circuit=single_circuit).cases
    rows = []
    for remedy in remedies:
        state = problem.solve(remedy.actions)
        assert state is not None
        # A branch that the remedy closes can fail too, and one that is open or out cannot.
        closed_elements = [action.subject for action in remedy.actions if action.kind == "close"]
        new_outages = [
            outage_of(host, [element], single_circuit=single_circuit)
            for element in closed_elements
            if isinstance(element, Element) and host.tables[element.type].metered[element.row]
        ]
        cases = _cases_with_closed_branch(Cases.concatenated([default_cases, Cases.of(new_outages)]), state.grid)
        findings, _ = state.screen(cases, state.limits, margin=DEFAULT_MARGIN)
        n_islanding = int((findings.status == Status.ISLANDING).sum())
        rows.append((findings.violation_count, findings.case_loading.max(initial=0.0), n_islanding))
    table = pd.DataFrame(rows, columns=["n1_violations", "n1_max_loading_percent", "n1_islanding"])
    table.insert(1, "n1_violations_change", table["n1_violations"] - table["n1_violations"].iloc[0])
    return table


def _cases_with_closed_branch(cases: Cases, grid: Grid) -> Cases:
    """Of cases that consist of branch outages, keep those that take out at least one branch that is closed."""
    events = cases.events
    n_closed_before_event = np.cumsum(np.append(0, grid.closed[events.target]))
    n_closed_in_case = np.diff(n_closed_before_event[events.first])
    return cases.take(np.flatnonzero(n_closed_in_case))
