"""List the discrete actions that can be taken next in one state of the grid, for `search.py`.

Most are rank-one updates of the state's factorization (`rank_one.py`). They are gathered into a few sets of arrays, so
that the search can bound them all at once. The few others have to be evaluated one by one. Redispatch and the angles of
stepless shifters are not listed here, because the search optimises those.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, ints
from .actions import Action, Candidates
from .cuts import Terminals, branch_cuts, coupler_cuts, given_split_cuts
from .grid_state import GridState
from .rank_one import BranchChanges, RankOneSet
from .splits import SplitCoverage, split_cuts


class NextActions(NamedTuple):
    """The discrete actions that can be taken in one state."""

    rank_one_sets: list[RankOneSet]  # none of them is empty
    others: list[Action]  # those that are not of rank one, such as the opening of a three-winding transformer
    split_coverage: SplitCoverage


def remaining_candidates(candidates: Candidates, taken: Sequence[Action]) -> Candidates:
    """Drop the candidates whose branch or bus one of the `taken` actions has changed. Each is acted on only once."""
    branches = {branch for action in taken for branch in action.branches}
    buses = {action.split.bus for action in taken if action.split}
    return candidates._replace(
        branches_to_open=candidates.branches_to_open[~np.isin(candidates.branches_to_open, list(branches))],
        buses_to_split=candidates.buses_to_split[~np.isin(candidates.buses_to_split, list(buses))],
        actions=[
            action
            for action in candidates.actions
            if branches.isdisjoint(action.branches) and not (action.split and action.split.bus in buses)
        ],
        stepless_shifters=[shifter for shifter in candidates.stepless_shifters if shifter.branch not in branches],
    )


def next_actions(
    candidates: Candidates,
    states: Sequence[GridState],
    *,
    planned_mw: Floats,
    shift_offset: Floats,
    max_splits: int | None,
) -> NextActions:
    """Sort the candidates into rank-one sets and others, for the first of the `states`, which has no contingency.

    The other states only help to choose the bus splits, of which each bus gets at most `max_splits`. `planned_mw`
    (units x snapshots) is the units' power before the outage, also where their bus is dead. `shift_offset` has the
    rad that add to each branch's phase shift.
    """
    state = states[0]
    terminals = Terminals(state)
    actions = _actions_with_effect(candidates.actions, state, planned_mw)
    on_one_branch = [action for action in actions if len(action.branches) == 1]
    others = [action for action in actions if len(action.branches) > 1]

    # Openings: first those that have an Action already, and then the plain branches, which get one only if needed.
    openings = [action for action in on_one_branch if action.kind == "open"]
    branches = np.concatenate([ints([action.switched[0] for action in openings]), candidates.branches_to_open])

    def opening_at(position: int) -> Action:
        return openings[position] if position < len(openings) else Action("open", switched=(int(branches[position]),))

    action_sets: list[RankOneSet] = [branch_cuts(terminals, branches, opening_at)]
    coupler_positions = np.flatnonzero(state.grid.ideal[branches])
    if len(coupler_positions):
        cuts, not_cuts = coupler_cuts(
            terminals, branches[coupler_positions], lambda coupler: opening_at(int(coupler_positions[coupler]))
        )
        action_sets.append(cuts)
        others += not_cuts

    closings_and_shifts = [action for action in on_one_branch if action.kind != "open"]
    if closings_and_shifts:
        action_sets.append(BranchChanges.of(closings_and_shifts, state, shift_offset))

    given_splits = [action for action in actions if action.split]
    if given_splits:
        cuts, not_cuts = given_split_cuts(terminals, given_splits)
        action_sets.append(cuts)
        others += not_cuts

    split_coverage = SplitCoverage()
    if len(candidates.buses_to_split):
        cuts, split_coverage = split_cuts(terminals, candidates, states, max_splits)
        action_sets.append(cuts)

    return NextActions(
        rank_one_sets=[action_set for action_set in action_sets if len(action_set.group)],
        others=others,
        split_coverage=split_coverage,
    )


def _actions_with_effect(actions: Sequence[Action], state: GridState, planned_mw: Floats) -> list[Action]:
    """Keep the actions that can change a flow in this state. A branch that has gone out cannot be closed again."""
    grid = state.grid
    island = state.system.islands.island
    is_energised = state.system.islands.energised
    island_has_power = np.isin(island, island[grid.unit_bus[planned_mw.any(axis=1)]])  # per bus

    def has_effect(action: Action) -> bool:
        if action.split:
            return bool(is_energised[action.split.bus])
        branches = [branch for branch in action.branches if state.remaining_share[branch]]
        if action.kind != "close":
            return any(grid.closed[branch] and is_energised[grid.from_bus[branch]] for branch in branches)
        # A closing has to connect an energised bus to another one, or to a dead island whose units have power.
        ends = [end_bus[branch] for branch in branches for end_bus in (grid.from_bus, grid.to_bus)]
        return bool(is_energised[ends].any()) and int((is_energised[ends] | island_has_power[ends]).sum()) > 1

    return list(filter(has_effect, actions))
