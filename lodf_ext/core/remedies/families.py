"""What can be tried next from one state of the grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, ints
from .actions import Action, Repertoire
from .bounds import influence
from .cuts import Ports, branch_cuts, coupler_cuts, given_splits
from .scenario import Scenario
from .splits import Coverage, split_cuts
from .trials import Retunings, Trials

# Splits beyond the first few of each bus: so many, for one scenario and snapshot ...
_MORE_SPLITS = 2**15
# ... and fewer, once scenarios x snapshots x splits would pass this.
_SPLIT_CELLS = 2**18


class Families(NamedTuple):
    trials: list[Trials]
    others: list[Action]  # not of rank one
    coverage: Coverage


def without(repertoire: Repertoire, done: Sequence[Action]) -> Repertoire:
    """Each branch and each bus is acted on once."""
    branches = {branch for action in done for branch in action.branches}
    buses = {action.split.bus for action in done if action.split}
    return repertoire._replace(
        opens=repertoire.opens[~np.isin(repertoire.opens, list(branches))],
        buses=repertoire.buses[~np.isin(repertoire.buses, list(buses))],
        listed=[
            action
            for action in repertoire.listed
            if branches.isdisjoint(action.branches) and not (action.split and action.split.bus in buses)
        ],
        stepless=[shifter for shifter in repertoire.stepless if shifter.branch not in branches],
    )


def families(
    repertoire: Repertoire, scenarios: Sequence[Scenario], planned: Floats, bias: Floats, max_splits: int | None
) -> Families:
    """The first scenario has no contingency. `planned` is the units' power, also where they are dead."""
    scenario = scenarios[0]
    ports, listed = Ports(scenario), _possible(repertoire.listed, scenario, planned)
    single = [action for action in listed if len(action.branches) == 1]
    opens = [action for action in single if action.kind == "open"]
    branches = np.concatenate([ints([action.switched[0] for action in opens]), repertoire.opens])

    def opening(position: int) -> Action:
        return opens[position] if position < len(opens) else Action("open", switched=(int(branches[position]),))

    trials: list[Trials] = [branch_cuts(ports, branches, opening)]
    others, coverage = [action for action in listed if len(action.branches) > 1], Coverage()
    if len(ideal := np.flatnonzero(scenario.grid.ideal[branches])):
        cuts, rest = coupler_cuts(ports, branches[ideal], lambda position: opening(int(ideal[position])))
        trials, others = [*trials, cuts], others + rest
    if retunings := [action for action in single if action.kind != "open"]:
        trials.append(Retunings.of(retunings, scenario, bias))
    if given := [action for action in listed if action.split]:
        cuts, rest = given_splits(ports, given)
        trials, others = [*trials, cuts], others + rest
    if len(repertoire.buses):
        budget = min(_MORE_SPLITS, _SPLIT_CELLS // (len(scenarios) * planned.shape[1]))
        cuts, coverage = split_cuts(ports, repertoire.buses, repertoire.units, influence(scenarios), max_splits, budget)
        trials.append(cuts)
    return Families([family for family in trials if len(family.group)], others, coverage)


def _possible(listed: Sequence[Action], scenario: Scenario, planned: Floats) -> list[Action]:
    """Those that can change a flow. What is out stays out."""
    grid, (island, energised) = scenario.grid, (scenario.system.islands.island, scenario.system.islands.energised)
    powered = np.isin(island, island[grid.unit_bus[planned.any(axis=1)]])

    def acts(action: Action) -> bool:
        if action.split:
            return bool(energised[action.split.bus])
        branches = [branch for branch in action.branches if scenario.remaining[branch]]
        ends = [bus[branch] for branch in branches for bus in (grid.from_bus, grid.to_bus)]
        if action.kind != "close":
            return any(grid.closed[branch] and energised[grid.from_bus[branch]] for branch in branches)
        return bool(energised[ends].any()) and int((energised[ends] | powered[ends]).sum()) > 1

    return list(filter(acts, listed))
