"""Naming the limits that no dispatch can meet.

Each added row gets a slack variable, and their sum is minimised in place of the costs. The rows that this solution
still exceeds are the ones to name.
"""

from typing import NamedTuple

import numpy as np

from ...adapters.parts import list_names, name_of
from ...core.arrays import ints
from ...core.dispatch.flow_constraints import FlowConstraints
from ...core.dispatch.headroom import Headroom
from ...core.outages.cases import INTACT
from ...core.screening.limits import TOLERANCE_MW
from ...core.screening.violations import Violations
from ...inputs.contingencies import BASE
from .study import DispatchStudy
from .tables import overload_table

# The message names a few of the worst, and counts up to this many.
_MOST_COUNTED = 50
_NO_DETAILS = "No dispatch meets the added limits."


class Explanation(NamedTuple):
    """The status and message of the result, and the overloads of the dispatch that exceeds the added rows least."""

    status: str
    message: str
    overloads: Violations


def explain_infeasibility(
    study: DispatchStudy,
    constraints: FlowConstraints,
    headroom: Headroom,
    *,
    intact_is_feasible: bool,
    seconds: float | None,
) -> Explanation:
    """This changes the model's objective and rows, so it is the last thing to do with the model."""
    optimiser = study.optimiser
    if not len(constraints.rows) + len(headroom.rows):
        reason = f"No dispatch exists even without added limits. {optimiser.why_infeasible(seconds)}"
        return Explanation("infeasible", reason.strip(), Violations.empty())

    was_tightened = constraints.rows.margin_mw.any() or headroom.rows.margin_mw.any()
    constraints.rows.restore_bounds()
    headroom.rows.restore_bounds()
    may_be_at_fault = (constraints.added.case != INTACT) | (not intact_is_feasible)
    soft_rows = np.append(constraints.rows.rows[may_be_at_fault], headroom.rows.rows)
    optimiser.program.clear_costs()
    optimiser.program.soften(soft_rows, optimiser.program.add_variables(np.zeros(len(soft_rows)), cost=1.0))
    solution = optimiser.solve(seconds)
    if solution.status != "optimal":
        return Explanation("infeasible", _NO_DETAILS, Violations.empty())
    if was_tightened and solution.objective <= TOLERANCE_MW:
        message = "The limits leave no room for the solver's rounding. Use HiGHS, which does not round."
        return Explanation("failed", message, Violations.empty())

    study.read_solution()
    state, excess_mw = constraints.state_in_solution()
    overloads = state.take(excess_mw > TOLERANCE_MW)
    sentences = [_of_flow_limits(study, overloads), _of_headroom(study, headroom)]
    return Explanation("infeasible", " ".join(filter(None, sentences)) or _NO_DETAILS, overloads)


def _of_flow_limits(study: DispatchStudy, overloads: Violations) -> str:
    limits = []
    for row in overload_table(study, overloads).head(_MOST_COUNTED).itertuples():
        when = "in the intact grid" if row.contingency == BASE else f"without {row.contingency}"
        limits.append(f"{name_of(row.element_type, row.element)} {when}")
    if not limits:
        return ""
    return f"No dispatch meets these limits: {list_names(dict.fromkeys(limits))}. Pass penalty= to make them soft."


def _of_headroom(study: DispatchStudy, headroom: Headroom) -> str:
    shortfalls = headroom.shortfalls()
    shortfalls = shortfalls.take(headroom.is_added(shortfalls))
    shares = []
    for entry in np.argsort(-shortfalls.mw)[:_MOST_COUNTED]:
        unit = study.operation.host.unit_names(ints([headroom.participants[shortfalls.participant[entry]]]))[0]
        shares.append(f"{unit} without {study.listed.names[headroom.case_of_loss[shortfalls.loss[entry]]]}")
    if not shares:
        return ""
    return (
        f"No dispatch leaves these units the headroom for their share: {list_names(dict.fromkeys(shares))}. "
        "Give them less weight in balance."
    )
