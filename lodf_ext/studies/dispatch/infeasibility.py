"""Naming the limits that no dispatch can meet."""

import numpy as np

from ...adapters.parts import list_names, name_of
from ...core.arrays import ints
from ...core.outages.cases import INTACT
from ...core.screening.limits import TOLERANCE_MW
from ...core.screening.violations import Violations
from ...inputs.contingencies import BASE
from .constraint_set import ConstraintSet
from .headroom import Headroom
from .tables import overload_table


def explain(
    security: ConstraintSet, headroom: Headroom, intact_settled: bool, seconds: float | None
) -> tuple[str, str, Violations]:
    """The status, the message, and the overloads of the solution that exceeds the added rows least."""
    problem, optimiser, nothing = security.problem, security.problem.optimiser, Violations.empty()
    if not len(security.rows) + len(headroom.rows):
        reason = f"No dispatch exists even without added limits. {optimiser.conflict(seconds)}"
        return "infeasible", reason.strip(), nothing
    rounded = security.rows.margin.any() or headroom.rows.margin.any()
    security.rows.drop_margins()
    headroom.rows.drop_margins()
    # Once the intact grid has been settled, its limits are not at fault.
    soft = np.append(security.rows.rows[(security.added.case != INTACT) | (not intact_settled)], headroom.rows.rows)
    optimiser.program.clear_costs()
    optimiser.program.soften(soft, optimiser.program.add_variables(np.zeros(len(soft)), cost=1.0))
    if (least := optimiser.solve(seconds)).ending != "optimal":
        return "infeasible", "No dispatch meets the added limits.", nothing
    if rounded and least.objective <= TOLERANCE_MW:
        return "failed", "The limits leave no room for the solver's rounding. Use HiGHS, which does not round.", nothing
    problem.read_solution()
    state, excess = security.state_of_added()
    overloads, needs, sentences = state.take(excess > TOLERANCE_MW), headroom.lacking(), []
    limits = [
        f"{name_of(row.element_type, row.element)} "
        + ("in the intact grid" if row.contingency == BASE else f"without {row.contingency}")
        for row in overload_table(problem, overloads).head(50).itertuples()
    ]
    if limits:
        sentences.append(
            f"No dispatch meets these limits: {list_names(dict.fromkeys(limits))}. Pass penalty= to make them soft."
        )
    needs = needs.take(np.isin(headroom.keys(needs), headroom.rows.keys))
    shares = [
        f"{problem.operation.host.unit_names(ints([headroom.units[needs.sharer[k]]]))[0]} "
        f"without {problem.listed.names[headroom.case[needs.loss[k]]]}"
        for k in np.argsort(-needs.mw)[:50]
    ]
    if shares:
        sentences.append(
            f"No dispatch leaves these units the headroom for their share: {list_names(dict.fromkeys(shares))}. "
            "Give them less weight in balance."
        )
    return "infeasible", " ".join(sentences) or "No dispatch meets the added limits.", overloads
