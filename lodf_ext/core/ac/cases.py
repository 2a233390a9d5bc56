"""The cases of an AC study in one snapshot, and which way each can be solved.

There are three ways. A *simple branch outage* takes out one branch and causes no islanding, so `batches` can set up
16 of them in one go. Most other cases are set up one by one, and also solved by the kernels. The remaining ones go to
the host's own solver, for one of the reasons below.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Ints
from ..network.grid import Grid, Outage
from ..outages.cases import Cases
from .circuit import ANGLE, Circuit, OpenEnds
from .equations import Equations
from .lost_load import LostLoadCounter
from .unit_outputs import UnitStates

# The reasons for which the host solves a case, in the words of the result's summary.
BUS_SPLIT = "a bus split"
OPENED_COUPLER = "an opened coupler"
LOST_SLACK = "a lost slack"
REACTIVE_LIMITS = "reactive limits"
NO_SURE_SOLUTION = "no sure solution"


class ACCases(NamedTuple):
    """The cases of a study, with the grid and the state of the units that they start from."""

    grid: Grid  # intact
    cases: Cases
    open_ends: dict[int, OpenEnds]  # by case: the branches that it only opens, so that they may stay charged
    units: UnitStates
    lost_load: LostLoadCounter

    def is_simple_branch_outage(self, equations: Equations, cases: Ints) -> Bools:
        """Return which of `cases` remove one branch, or one of its parallel circuits, and cause no islanding.

        The outage of an ideal switch is not simple, nor one that only opens a branch.
        """
        if not self.grid.n_branches:
            return np.zeros(len(cases), dtype=bool)
        branch = self.cases.single_branch[cases]  # -1 unless the case is one branch
        no_islanding = (equations.tree.cut_off_root[branch] < 0) | (self.cases.remaining[cases] > 0)
        return (branch >= 0) & no_islanding & ~self.grid.ideal[branch] & ~np.isin(cases, list(self.open_ends))

    def reason_for_host(self, outage: Outage, circuit: Circuit, *, has_reactive_limits: bool) -> str | None:
        """Return why the kernels cannot even try to solve `outage`, or None if they can.

        `has_reactive_limits` says whether the host enforces a reactive limit at any node.
        """
        grid = self.grid
        if outage.splits:
            return BUS_SPLIT
        if any(grid.ideal[branch] and grid.closed[branch] for branch in outage.branches):
            return OPENED_COUPLER
        if outage.units and not grid.islands_get_own_slack and np.isin(grid.slacks.unit, outage.units).any():
            return LOST_SLACK
        for unit in outage.units:
            node = circuit.units.node[unit]
            if grid.islands_get_own_slack and node >= 0 and circuit.is_fixed[node, ANGLE]:
                # Of the candidates at a slack node, only the first is the slack.
                candidates = grid.slacks.unit[circuit.bus_node[grid.slacks.bus] == node]
                if candidates[0] == unit:
                    return LOST_SLACK
            if has_reactive_limits and circuit.units.regulates_voltage[unit]:
                return REACTIVE_LIMITS  # the node's reactive range loses this unit's share
        return None
