"""The cases of an AC study in one snapshot, with the state of the grid that they start from.

A case is solved in the first of three ways that can:

1. With 15 others, by the compensation method on the intact grid's factors (`solver`). A *simple branch outage* takes
   out one branch and causes no islanding, so 16 of those are even set up in one go.
2. Alone, by Newton's method with factorizations of its own (`refactorized`).
3. By the host's own solver.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Ints
from ..network.grid import Grid, Outage
from ..outages.cases import Cases
from .circuit import OpenEnds
from .intact import IntactGrid
from .lost_load import LostLoadCounter
from .takeover import Takeover, TakeoverRules
from .unit_limits import UnitStates


class Contingency(NamedTuple):
    """One case, with all that it does to the grid."""

    case: int
    outage: Outage
    open_ends: OpenEnds  # those of its branches that it only opens, so that they may stay charged
    takeover: Takeover


class ACCases(NamedTuple):
    """The cases of a study, with the grid and the state of the units that they start from."""

    grid: Grid  # intact
    has_supply: Bools  # per real bus, in the intact grid
    cases: Cases
    open_ends: dict[int, OpenEnds]  # by case, for those that have any
    units: UnitStates
    lost_load: LostLoadCounter
    takeover_rules: TakeoverRules

    def contingency(self, case: int) -> Contingency:
        outage = self.cases.outage(case)
        return Contingency(
            case=case, outage=outage, open_ends=self.open_ends.get(case, {}), takeover=self.takeover_rules.of(outage)
        )

    def with_moved_reference(self, contingency: Contingency) -> Contingency:
        """Return the contingency with the angle reference that a distributed slack falls back on, if it needs one."""
        if not self.takeover_rules.moves_reference:
            return contingency
        return contingency._replace(takeover=self.takeover_rules.moved_reference(contingency.outage))

    def changes_nodes(self, outage: Outage) -> bool:
        """Return whether the outage splits a bus or opens a coupler, so that a node may fall apart."""
        grid = self.grid
        return bool(outage.splits) or any(grid.ideal[branch] and grid.closed[branch] for branch in outage.branches)

    def is_simple_branch_outage(self, intact: IntactGrid, cases: Ints) -> Bools:
        """Return which of `cases` remove one branch, or one of its parallel circuits, and cause no islanding.

        The outage of an ideal switch is not simple, nor one that only opens a branch.
        """
        if not self.grid.n_branches:
            return np.zeros(len(cases), dtype=bool)
        branch = self.cases.single_branch[cases]  # -1 unless the case is one branch
        no_islanding = (intact.tree.cut_off_root[branch] < 0) | (self.cases.remaining[cases] > 0)
        return (branch >= 0) & no_islanding & ~self.grid.ideal[branch] & ~np.isin(cases, list(self.open_ends))
