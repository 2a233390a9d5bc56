"""The figures of each remedy, and those of a full N-1 once it is made."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import Element
from ...core.outages.cases import Cases
from ...core.remedies.actions import raised_mw
from ...core.remedies.problem import Remedy, RemedyProblem, screen_variant
from ...core.screening.findings import Status
from ...core.screening.limits import MARGIN
from ...inputs.contingencies import outage_of, read_cases


def own_figures(found: Sequence[Remedy]) -> pd.DataFrame:
    rows = [(remedy.rank.overload_mw, remedy.loading, raised_mw(remedy.actions)) for remedy in found]
    return pd.DataFrame(rows, columns=["overload_mw", "max_loading_percent", "redispatch_mw"])


def n1_figures(host: Host, problem: RemedyProblem, found: Sequence[Remedy], *, single_circuit: bool) -> pd.DataFrame:
    """What `screen` finds while the outage lasts. The others are compared with the first, which has no action."""
    every, rows = read_cases(host, None, single_circuit=single_circuit).cases, []
    for remedy in found:
        variant = problem.solve(remedy.actions)
        assert variant is not None
        closed = [action.subject for action in remedy.actions if action.kind == "close"]
        more = [
            outage_of(host, [item], single_circuit=single_circuit)
            for item in closed
            if isinstance(item, Element) and host.tables[item.type].metered[item.row]
        ]
        cases = Cases.concatenated([every, Cases.of(more)])
        closed_so_far = np.cumsum(np.append(0, variant.grid.closed[cases.events.target]))
        cases = cases.take(np.flatnonzero(np.diff(closed_so_far[cases.events.first])))
        findings = screen_variant(variant, cases, variant.limits, MARGIN)[0]
        highest = findings.case_loading.max(initial=0.0)
        rows.append((findings.violation_count, highest, int((findings.status == Status.ISLANDING).sum())))
    table = pd.DataFrame(rows, columns=["n1_violations", "n1_max_loading_percent", "n1_islanding"])
    table.insert(1, "n1_violations_change", table["n1_violations"] - table["n1_violations"].iloc[0])
    return table
