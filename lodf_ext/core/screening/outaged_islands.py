"""The islands after an outage, on a host that gives each a slack even if it has no generator that can run (PyPSA).

The power flow then has a solution, but what such a slack would deliver is load that nothing supplies. For each island
of the outaged grid, in each snapshot:

    deficit = -(sum of the injections of its remaining units)
    unsupplied = 0 if it has a generator, else max(deficit - old deficit, 0)

The old deficit is what the intact grid's island, of which it was a part, lacked already. That is not the outage's
doing. `n1/power_balance.py` uses this in DC, and `ac/lost_load.py` in AC.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import Grid, Outage
from ..network.topology import Islands, find_islands
from .limits import TOLERANCE_MW

# Added to the number of buses of the part that holds the old slack, so that it wins a tie and nothing more.
OLD_SLACK_TIE_BREAK = 0.5


class OutagedIslands:
    """The islands that one outage leaves, and the power that each of them lacks.

    An island is named by its lowest bus. So an array by island has a row for every bus, and most rows are unused.

    It is built from the intact `grid` and its islands, `intact_islands`. `power` is units x snapshots: the MW that each
    injects in the base case. `can_generate` has the same shape, with 1 for a unit that could balance an island.

    Attributes
    ----------
    grid, islands
        The outaged grid, and its islands.
    island_of_unit
        Per unit, its island in the outaged grid.
    deficit_mw, has_generator
        Islands x snapshots.
    is_largest_part
        Per island: whether it has the most buses of the parts into which an island of the intact grid has fallen. That
        part carries on as the grid, and the others count as cut off.
    """

    def __init__(
        self, grid: Grid, intact_islands: Islands, outage: Outage, power: Floats, can_generate: Floats
    ) -> None:
        self._outaged_units = ints(outage.units)
        self._power = power
        self.grid = grid.after(outage)
        self.islands = find_islands(self.grid)
        island_of_bus = self.islands.island
        n_buses = self.grid.n_buses
        self.island_of_unit = island_of_bus[self.grid.unit_bus]

        # 1 for a unit that takes part in the electrical balance after the outage.
        takes_part = np.ones((len(power), 1))
        takes_part[self._outaged_units] = 0.0
        takes_part[grid.roles.non_electrical] = 0.0
        self.deficit_mw = -sum_by(self.island_of_unit, power * takes_part, n_buses)
        self.has_generator = sum_by(self.island_of_unit, can_generate * takes_part, n_buses) > 0

        # Per bus, and so per island: its island in the intact grid. Each split has appended a bus for its new half.
        old_island = intact_islands.island[grid.intact_buses_after(outage)]
        size = np.bincount(island_of_bus, self.grid.real_bus, n_buses).astype(np.float64)
        size[island_of_bus[ints(outage.buses)]] = 0.0
        size[island_of_bus[grid.slacks.bus[intact_islands.references]]] += OLD_SLACK_TIE_BREAK
        largest_size = np.zeros(n_buses)
        np.maximum.at(largest_size, old_island, size)
        self.is_largest_part: Bools = size == largest_size[old_island]

        # An island without a generator need not have been in balance before the outage.
        old_deficit_mw = np.maximum(-sum_by(intact_islands.island[grid.unit_bus], power, n_buses), 0.0)
        added_deficit_mw = np.maximum(self.deficit_mw - old_deficit_mw[old_island], 0.0)
        self._unsupplied_mw = np.where(self.has_generator, 0.0, added_deficit_mw)

    def largest_part_lacks_supply(self) -> Bools:
        """Return, per snapshot, whether a largest part has unsupplied load. A smaller part's is cut off in any case."""
        return np.asarray((self._unsupplied_mw[self.is_largest_part] > TOLERANCE_MW).any(axis=0))

    def lost_load(self, total_demand: Floats) -> Floats:
        """Return, per snapshot, the unsupplied MW plus those of the loads that go out, but at most `total_demand`."""
        outaged_demand_mw = self.grid.demand(self._power, self._outaged_units).sum(axis=0)
        return np.minimum(self._unsupplied_mw.sum(axis=0) + outaged_demand_mw, total_demand)

    def unsupplied_links(self) -> tuple[Ints, Floats]:
        """Return the link terminals in service, and the most MW that each draws from an island with unsupplied load."""
        terminals = np.setdiff1d(self.grid.roles.link_terminals, self._outaged_units)
        island_is_short = self._unsupplied_mw[self.island_of_unit[terminals]] > TOLERANCE_MW
        return terminals, (-self._power[terminals]).max(axis=1, where=island_is_short, initial=0.0)
