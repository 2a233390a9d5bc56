"""A list of outages, as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..network.grid import Outage

INTACT = -1  # the case number of the intact grid


class Cases(NamedTuple):
    """Many outages. Those of one element stay in arrays, which keeps a full N-1 quick to set up."""

    branch: Ints  # the one branch that goes out, else -1
    unit: Ints  # the one unit that goes out, else -1
    remaining: Floats  # the share of that branch that stays
    groups: dict[int, Outage]  # every other case, by position

    @staticmethod
    def of_branches(branches: Ints) -> "Cases":
        return Cases(branches, np.full(len(branches), -1), np.zeros(len(branches)), {})

    @staticmethod
    def of(outages: Sequence[Outage]) -> "Cases":
        cases = Cases.of_branches(np.full(len(outages), -1))
        for case, outage in enumerate(outages):
            if len(outage.branches) + len(outage.units) != 1 or outage.buses:
                cases.groups[case] = outage
            elif outage.units:
                cases.unit[case] = outage.units[0]
            else:
                cases.branch[case] = outage.branches[0]
                cases.remaining[case] = outage.remaining.get(outage.branches[0], 0.0)
        return cases

    def outage(self, case: int) -> Outage:
        if case in self.groups:
            return self.groups[case]
        if self.unit[case] >= 0:
            return Outage(units=(int(self.unit[case]),))
        branch, remaining = int(self.branch[case]), float(self.remaining[case])
        return Outage((branch,), remaining={branch: remaining} if remaining else {})
