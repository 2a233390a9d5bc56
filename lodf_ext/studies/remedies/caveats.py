"""The caveats of a `RemedyResult`: what was not checked, what the outage disconnects, and doubtful redispatches."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...adapters.flexibility import SetPoints
from ...adapters.host import Host
from ...caveats import Caveat, Weight
from ...core.arrays import Bools, floats, ints
from ...core.outages.response import OutageResponse
from ...core.remedies.actions import shed_mw
from ...core.remedies.problem import RemedyProblem
from ...core.remedies.ranking import Remedy
from ...core.screening.supply import UNIT_TOLERANCE
from ...results.caveats import rating_caveats, status_caveats
from ...results.moves import shed_load_caveat, unlimited_move_caveats
from ...results.tables import STATUS_NAMES


def count_rated_rows(problem: RemedyProblem) -> int:
    """The number of monitored rows that can carry flow after the outage, and have a limit in some snapshot."""
    return int((_can_carry_flow(problem) & _has_limit(problem).any(axis=1)).sum())


def count_unrated_rows(problem: RemedyProblem) -> int:
    """The number of monitored rows that can carry flow after the outage, and lack a limit in some snapshot."""
    return int((_can_carry_flow(problem) & ~_has_limit(problem).all(axis=1)).sum())


def _can_carry_flow(problem: RemedyProblem) -> Bools:
    state = problem.initial_state
    return state.monitors.can_carry_flow(state.system)


def _has_limit(problem: RemedyProblem) -> Bools:
    """Monitored rows x snapshots. The limit after a further outage counts only if there are contingencies."""
    limits = problem.initial_state.limits
    has_limit = np.isfinite(limits.normal)
    if len(problem.cases):
        has_limit = has_limit | np.isfinite(limits.emergency)
    return has_limit


def problem_caveats(problem: RemedyProblem, contingency_names: pd.Index) -> list[Caveat]:
    """The caveats that hold whatever the remedy: islanding by the outage, unchecked rows, and contingency statuses."""
    n_undetermined = len(problem.initial_state.monitors.undetermined)
    # `other_limits` suppresses the caveat that nothing was checked. The status "unchecked" says that here.
    caveats = list(
        rating_caveats(count_rated_rows(problem), count_unrated_rows(problem), n_undetermined, other_limits=1)
    )
    findings = problem.no_action.findings
    if findings is not None:
        caveats += status_caveats(pd.Series(STATUS_NAMES[findings.status], contingency_names))
    return [*_islanding_caveats(problem), *caveats]


def _islanding_caveats(problem: RemedyProblem) -> list[Caveat]:
    """Say what the study's own outage disconnects, if anything. A grid without overloads may still have lost load."""
    intact = problem.system.islands
    outaged = problem.initial_state.system.islands
    has_same_islands = np.array_equal(intact.island, outaged.island)
    if has_same_islands and np.array_equal(intact.energised, outaged.energised):
        return []
    response = OutageResponse(problem.system, problem.outage, problem.conditions.participation)
    if not response.causes_islanding:
        return []
    after = response.after(problem.system.base_case(problem.conditions))
    load_mw = after.lost_load.max()
    generation_mw = after.lost_generation.max()
    effect = "takes the slack away" if has_same_islands else "splits the grid"
    message = f"The outage {effect}, and costs {load_mw:,.2f} MW of load and {generation_mw:,.2f} MW of generation."
    return [Caveat("lost_load", 1, Weight.NOTE, message)]


def other_shedding_caveats(host: Host, problem: RemedyProblem, remedies: Sequence[Remedy]) -> Iterator[Caveat]:
    """Say if load is shed other than by a remedy: in the base case, or by a slack that stands for shed load.

    That is judged after the outage, with the best of the `remedies` if there is one.
    """
    if not len(host.load_shedding):
        return
    actions = remedies[0].actions if remedies else ()
    state = problem.solve(actions)
    assert state is not None
    power = state.solution.power.copy()
    for action in actions:
        for move in action.moves:
            power[move.unit, move.snapshot] -= max(move.mw, 0.0)
    other_mw = np.maximum(power[host.load_shedding], 0.0)
    is_in_use = (other_mw > UNIT_TOLERANCE).any(axis=1)
    if is_in_use.any():
        subject = "Apart from any remedy, the grid as it is studied sheds up to"
        yield shed_load_caveat(host, host.load_shedding[is_in_use], float(other_mw.sum(axis=0).max()), subject)


def redispatch_caveats(host: Host, set_points: SetPoints, remedies: Sequence[Remedy]) -> Iterator[Caveat]:
    """Say if the best of the `remedies` sheds load, and if any of them moves a unit that has no limit."""
    best_actions = remedies[0].actions if remedies else ()
    best_shed_mw = shed_mw(best_actions)
    if best_shed_mw:
        units = ints([move.unit for action in best_actions for move in action.moves if move.sheds_load])
        yield shed_load_caveat(host, units, best_shed_mw, "As a last resort, the best remedy sheds")
    moves = [move for remedy in remedies for action in remedy.actions for move in action.moves]
    set_point_of_unit = np.full(len(host.grid.unit_bus), -1)
    set_point_of_unit[set_points.unit] = np.arange(len(set_points.unit))
    yield from unlimited_move_caveats(
        host,
        set_points,
        moved=set_point_of_unit[ints([move.unit for move in moves])],
        snapshot=ints([move.snapshot for move in moves]),
        change_mw=floats([move.mw for move in moves]),
    )
