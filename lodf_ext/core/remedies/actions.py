"""What an operator may do, and the grid once it is done."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..network.grid import BusSplit, Conditions, Grid, Outage

ActionKind = Literal["open", "close", "split", "shift", "redispatch"]
LEAST_BRANCHES = 2  # on each half of a split bus


class Tuning(NamedTuple):
    """A branch's new parameters."""

    branch: int
    shift: float  # rad
    reactance: float | None = None  # None leaves it


class Move(NamedTuple):
    unit: int
    snapshot: int
    mw: float  # more injected
    sheds_load: bool = False  # the unit stands for load that is not served


class Action(NamedTuple):
    """One thing done. `subject` and `setting` say to the host what it is; the core only compares them."""

    kind: ActionKind
    subject: Hashable = None
    setting: Hashable = None
    switched: tuple[int, ...] = ()  # the branches that open or close
    tunings: tuple[Tuning, ...] = ()
    split: BusSplit | None = None
    moves: tuple[Move, ...] = ()

    @property
    def branches(self) -> tuple[int, ...]:
        return self.switched + tuple(tuning.branch for tuning in self.tunings)

    @property
    def refactorizes(self) -> bool:
        """Does it change the susceptance matrix?"""
        return bool(self.switched or self.split or any(tuning.reactance is not None for tuning in self.tunings))


class Stepless(NamedTuple):
    """A phase shifter that takes any angle in its range, in rad."""

    subject: Hashable
    branch: int
    lowest: float
    highest: float


class Movable(NamedTuple):
    """The units that may be redispatched. Their ranges are units x snapshots, in MW injected."""

    units: Ints
    lowest: Floats
    highest: Floats
    weight: Floats  # what a MW of each weighs in the smallest redispatch
    sheds_load: Bools

    def take(self, which: Bools) -> "Movable":
        return Movable._make(values[which] for values in self)


class Repertoire(NamedTuple):
    """All that the search may try."""

    opens: Ints  # branches and couplers; there are too many to make an Action of each
    buses: Ints  # these may be split in any way ...
    units: Ints  # ... and these may go to the new half
    listed: Sequence[Action]
    stepless: Sequence[Stepless]
    movable: Movable


def changed_grid(grid: Grid, actions: Iterable[Action]) -> Grid:
    closed, reactance, splits = grid.closed.copy(), grid.reactance.copy(), []
    for action in actions:
        closed[list(action.switched)] = action.kind == "close"
        for tuning in action.tunings:
            if tuning.reactance is not None:
                reactance[tuning.branch] = tuning.reactance
        if action.split:
            splits.append(action.split)
    grid = replace(grid, closed=closed, reactance=reactance)
    return grid.after(Outage(splits=tuple(sorted(splits)))) if splits else grid


def changed_conditions(conditions: Conditions, actions: Iterable[Action]) -> Conditions:
    assert conditions.shift is not None
    power, shift = conditions.power.copy(), conditions.shift.copy()
    for action in actions:
        for tuning in action.tunings:
            shift[tuning.branch] = tuning.shift
        for move in action.moves:
            power[move.unit, move.snapshot] += move.mw
    return replace(conditions, power=power, shift=shift)


def raised_mw(actions: Iterable[Action]) -> float:
    """The size of a redispatch: the MW by which units go up. Others go down by that, plus the load that is shed."""
    return float(np.sum([max(move.mw, 0.0) for action in actions for move in action.moves if not move.sheds_load]))


def shed_mw(actions: Iterable[Action]) -> float:
    """The MW of load that the actions shed, summed over the snapshots."""
    return float(np.sum([max(move.mw, 0.0) for action in actions for move in action.moves if move.sheds_load]))
