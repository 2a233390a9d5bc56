"""What can be tried next from one state of the grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, ints
from .actions import Action, Repertoire
from .bounds import influence
from .cuts import Terminals, branch_cuts, coupler_cuts, given_splits
from .splits import Coverage, split_cuts
from .trials import Retunings, Trials
from .variant import Variant

# Splits beyond the first few of each bus: so many, for one variant and snapshot ...
_MORE_SPLITS = 2**15
# ... and fewer, once variants x snapshots x splits would pass this.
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
    repertoire: Repertoire, variants: Sequence[Variant], planned: Floats, bias: Floats, max_splits: int | None
) -> Families:
    """The first variant has no contingency. `planned` is the units' power, also where they are dead."""
    variant = variants[0]
    terminals, listed = Terminals(variant), _possible(repertoire.listed, variant, planned)
    single = [action for action in listed if len(action.branches) == 1]
    opens = [action for action in single if action.kind == "open"]
    branches = np.concatenate([ints([action.switched[0] for action in opens]), repertoire.opens])

    def opening(position: int) -> Action:
        return opens[position] if position < len(opens) else Action("open", switched=(int(branches[position]),))

    trials: list[Trials] = [branch_cuts(terminals, branches, opening)]
    others, coverage = [action for action in listed if len(action.branches) > 1], Coverage()
    if len(ideal := np.flatnonzero(variant.grid.ideal[branches])):
        cuts, rest = coupler_cuts(terminals, branches[ideal], lambda position: opening(int(ideal[position])))
        trials, others = [*trials, cuts], others + rest
    if retunings := [action for action in single if action.kind != "open"]:
        trials.append(Retunings.of(retunings, variant, bias))
    if given := [action for action in listed if action.split]:
        cuts, rest = given_splits(terminals, given)
        trials, others = [*trials, cuts], others + rest
    if len(repertoire.buses):
        budget = min(_MORE_SPLITS, _SPLIT_CELLS // (len(variants) * planned.shape[1]))
        cuts, coverage = split_cuts(
            terminals, repertoire.buses, repertoire.units, influence(variants), max_splits, budget
        )
        trials.append(cuts)
    return Families([family for family in trials if len(family.group)], others, coverage)


def _possible(listed: Sequence[Action], variant: Variant, planned: Floats) -> list[Action]:
    """Those that can change a flow. What is out stays out."""
    grid, (island, energised) = variant.grid, (variant.system.islands.island, variant.system.islands.energised)
    powered = np.isin(island, island[grid.unit_bus[planned.any(axis=1)]])

    def acts(action: Action) -> bool:
        if action.split:
            return bool(energised[action.split.bus])
        branches = [branch for branch in action.branches if variant.remaining[branch]]
        ends = [bus[branch] for branch in branches for bus in (grid.from_bus, grid.to_bus)]
        if action.kind != "close":
            return any(grid.closed[branch] and energised[grid.from_bus[branch]] for branch in branches)
        return bool(energised[ends].any()) and int((energised[ends] | powered[ends]).sum()) > 1

    return list(filter(acts, listed))
