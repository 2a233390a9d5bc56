"""Whether actions disconnect load or generation, at once or after a contingency.

Losing power lowers the flows, so it would look like relief. `problem.py` rejects such actions with these checks. In
both, `before` and `after` are the outaged grid without and with the actions.
"""

from contextlib import suppress

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.factorization import SingularError
from ..outages.batches import batched_changes
from ..outages.cases import Cases
from ..screening.findings import Findings, Status
from ..screening.limits import TOLERANCE_MW
from .grid_state import GridState


def disconnects_power(before: GridState, after: GridState) -> bool:
    """Whether a unit that has power `before` has lost its slack, or has been separated from another such unit."""
    units = np.flatnonzero(before.solution.power.any(axis=1))
    if not after.grid.islands_get_own_slack:
        return not after.unit_is_running[units].all()
    # No island goes dead here. If one has broken up, there are more pairs (island before, island after) than islands.
    island_before = before.system.islands.island[before.grid.unit_bus[units]]
    island_after = after.system.islands.island[after.grid.unit_bus[units]]
    return len(np.unique(island_before * after.grid.n_buses + island_after)) > len(np.unique(island_before))


def contingency_disconnects_more(
    before: GridState, after: GridState, cases: Cases, findings_before: Findings, findings_after: Findings
) -> bool:
    """Whether one of the `cases` disconnects more with the actions than without them.

    The findings are those of screening the cases from each of the two states.
    """
    is_solved = (findings_after.status != Status.SINGULAR) & (findings_before.status != Status.SINGULAR)
    suspects = np.flatnonzero(is_solved & (findings_after.status != Status.OK))

    def loses_more(before_mw: Floats, after_mw: Floats) -> bool:
        return bool((np.abs(after_mw[suspects]) > np.abs(before_mw[suspects]) + TOLERANCE_MW).any())

    if loses_more(findings_before.lost_load, findings_after.lost_load):
        return True
    if loses_more(findings_before.lost_generation, findings_after.lost_generation):
        return True

    # Those totals miss HVDC terminals, idle units that would share a loss, and an island that breaks up further. So
    # each case that breaks the grid up in another way than before is solved in both states.
    suspect_cases = cases.take(suspects)
    differs = (_islanding_counts(before, suspect_cases) != _islanding_counts(after, suspect_cases)).any(axis=1)
    for case in np.flatnonzero(differs).tolist():
        contingency = suspect_cases.outage(case)
        with suppress(SingularError):
            if disconnects_power(before.after(contingency), after.after(contingency)):
                return True
    return False


def _islanding_counts(state: GridState, cases: Cases) -> Ints:
    """Cases x 2: the number of islands that each case makes of the state's grid, and of the buses that it cuts off."""
    counts = [ints().reshape(0, 2)]
    for _, changes in batched_changes(state.system, cases, state.conditions.participation):
        n_islands = np.diff(changes.first_row["islands"])
        n_buses = np.diff(changes.first_row["buses"])
        counts.append(np.stack([n_islands, n_buses], axis=1))
    return np.concatenate(counts)
