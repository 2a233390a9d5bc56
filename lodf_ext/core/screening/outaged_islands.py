"""The islands after an outage, on a host that gives each a slack even if it has no generator that can run.

The power flow then has a solution, but what such a slack would deliver is load that nothing supplies.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import Grid, Outage
from ..network.topology import Islands, find_islands
from .limits import TOLERANCE_MW


class OutagedIslands:
    """`power` and `can_generate` are units x snapshots. Arrays by island have a row for each bus, as its number."""

    def __init__(self, grid: Grid, before: Islands, outage: Outage, power: Floats, can_generate: Floats) -> None:
        self._out, self._power = ints(outage.units), power
        self.grid = after = grid.after(outage)
        self.islands = find_islands(after)
        self.of_unit = self.islands.island[after.unit_bus]
        remains = np.ones((len(power), 1))
        remains[self._out] = remains[grid.roles.non_electrical] = 0.0
        self.deficit = -sum_by(self.of_unit, power * remains, after.n_buses)
        self.has_generator = sum_by(self.of_unit, can_generate * remains, after.n_buses) > 0.5

        origin = before.island[[*range(grid.n_buses), *(split.bus for split in outage.splits)]]
        size = np.bincount(self.islands.island, after.real_bus, after.n_buses).astype(np.float64)
        size[self.islands.island[ints(outage.buses)]] = 0.0
        size[self.islands.island[grid.slacks.bus[before.references]]] += 0.5  # the old slack's part wins a tie
        largest = np.zeros(after.n_buses)
        np.maximum.at(largest, origin, size)
        self.is_largest_part: Bools = size == largest[origin]

        # An island without a generator need not have been in balance before. That is not the outage's doing.
        imbalance = np.maximum(-sum_by(before.island[grid.unit_bus], power, after.n_buses), 0.0)
        self._unsupplied = np.where(self.has_generator, 0.0, np.maximum(self.deficit - imbalance[origin], 0.0))

    def largest_part_is_short(self) -> Bools:
        """Per snapshot. The load of a smaller part counts as cut off in any case."""
        return np.asarray((self._unsupplied[self.is_largest_part] > TOLERANCE_MW).any(axis=0))

    def lost_load(self, total_demand: Floats) -> Floats:
        """Per snapshot: the unsupplied MW, with the loads that go out themselves."""
        taken_out = self.grid.demand(self._power, self._out).sum(axis=0)
        return np.minimum(self._unsupplied.sum(axis=0) + taken_out, total_demand)

    def unsupplied_links(self) -> tuple[Ints, Floats]:
        """The terminals that send power out of an island which lacks it, and the most MW that each sends so."""
        terminals = np.setdiff1d(self.grid.roles.link_terminals, self._out)
        short = self._unsupplied[self.of_unit[terminals]] > TOLERANCE_MW
        return terminals, (-self._power[terminals]).max(axis=1, where=short, initial=0.0)
