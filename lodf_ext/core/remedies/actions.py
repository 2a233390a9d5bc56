"""The remedial actions that an operator can take, and how they change the grid and its injections.

The adapters and `inputs/candidates.py` describe the allowed actions with these types, and `search.py` combines them.
Pickled results hold `Action`, `Tuning` and `Move`, so their module and their fields must stay as they are.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..network.grid import BusSplit, Conditions, Grid, Outage

ActionKind = Literal["open", "close", "split", "shift", "redispatch"]
# A bus split must leave at least this many branches in service on each half.
MIN_BRANCHES_PER_HALF = 2


class Tuning(NamedTuple):
    """The phase shift and the reactance that a branch gets from a new tap position or angle."""

    branch: int
    shift: float  # rad
    reactance: float | None = None  # rad per MW; None if it does not change


class Move(NamedTuple):
    """The change of one unit's power in one snapshot, as part of a redispatch."""

    unit: int
    snapshot: int
    mw: float  # positive if the unit injects more
    sheds_load: bool = False  # the unit stands for load that is not served


class Action(NamedTuple):
    """One opening, closing, bus split, shifter setting or redispatch.

    `subject` and `setting` describe the action in the host's terms. The core only compares them, and computes with the
    other fields.
    """

    kind: ActionKind
    subject: Hashable = None  # the host's element; None if the search made the action itself
    setting: Hashable = None  # the host's tap position, if a tap changer moves
    switched: tuple[int, ...] = ()  # "open" and "close": the branches that open or close
    tunings: tuple[Tuning, ...] = ()  # "shift": one for each winding that changes
    split: BusSplit | None = None  # "split": the bus, and what moves to its new half
    moves: tuple[Move, ...] = ()  # "redispatch": one for each unit and snapshot that changes

    @property
    def branches(self) -> tuple[int, ...]:
        """The branches that the action switches or gives new parameters."""
        return self.switched + tuple(tuning.branch for tuning in self.tunings)

    @property
    def changes_susceptance_matrix(self) -> bool:
        """False for a redispatch and for a pure phase shift, which change only the injections."""
        return bool(self.switched or self.split or any(tuning.reactance is not None for tuning in self.tunings))


class SteplessShifter(NamedTuple):
    """A phase shifter that can take any angle in its range."""

    subject: Hashable  # the host's element
    branch: int
    lowest: float  # rad
    highest: float  # rad


class MovableUnits(NamedTuple):
    """The units that may be redispatched."""

    units: Ints
    lowest: Floats  # units x snapshots, MW injected
    highest: Floats  # units x snapshots, MW injected
    weight: Floats  # units x snapshots: the cost of moving by 1 MW, in the objective of the smallest redispatch
    sheds_load: Bools  # the unit stands for load that is not served

    def take(self, which: Bools) -> "MovableUnits":
        return MovableUnits._make(values[which] for values in self)


class Candidates(NamedTuple):
    """Everything that the search may try.

    A large grid has too many openings and bus splits to make an `Action` of each, so those are given as arrays.
    """

    branches_to_open: Ints  # couplers too
    buses_to_split: Ints  # each may be split in any way
    units_in_splits: Ints  # the units that such a split may move to the new half
    actions: Sequence[Action]  # closings, shifter steps, splits that the user gave, and all other openings
    stepless_shifters: Sequence[SteplessShifter]
    movable: MovableUnits


def changed_grid(grid: Grid, actions: Iterable[Action]) -> Grid:
    """Return the grid with the actions' switching, reactances and bus splits. Each split appends a bus."""
    closed = grid.closed.copy()
    reactance = grid.reactance.copy()
    splits = []
    for action in actions:
        closed[list(action.switched)] = action.kind == "close"
        for tuning in action.tunings:
            if tuning.reactance is not None:
                reactance[tuning.branch] = tuning.reactance
        if action.split:
            splits.append(action.split)
    grid = replace(grid, closed=closed, reactance=reactance)
    # Sorted, so that the numbers of the new buses do not depend on the order of the actions.
    return grid.after(Outage(splits=tuple(sorted(splits)))) if splits else grid


def changed_conditions(conditions: Conditions, actions: Iterable[Action]) -> Conditions:
    """Return the conditions with the actions' phase shifts and redispatch. `conditions.shift` must be given."""
    assert conditions.shift is not None
    power = conditions.power.copy()
    shift = conditions.shift.copy()
    for action in actions:
        for tuning in action.tunings:
            shift[tuning.branch] = tuning.shift
        for move in action.moves:
            power[move.unit, move.snapshot] += move.mw
    return replace(conditions, power=power, shift=shift)


def raised_mw(actions: Iterable[Action]) -> float:
    """The size of a redispatch: the MW by which units go up, summed over the snapshots.

    Other units go down by that much, plus the load that is shed.
    """
    return float(np.sum([max(move.mw, 0.0) for action in actions for move in action.moves if not move.sheds_load]))


def shed_mw(actions: Iterable[Action]) -> float:
    """The MW of load that the actions shed, summed over the snapshots."""
    return float(np.sum([max(move.mw, 0.0) for action in actions for move in action.moves if move.sheds_load]))
