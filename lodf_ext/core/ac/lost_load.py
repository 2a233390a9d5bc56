"""The load and the generation that an outage disconnects in an AC study, counted as the DC studies count them.

A unit is lost if it goes out itself, or if its bus is cut off. A bus is cut off if it loses its supply. On a host that
gives each island a slack of its own (PyPSA), all but the largest of the islands that come from one intact island count
as cut off too. There the largest island also loses its load if it has no generator left that can run. With `balance`,
all that is outside the main part counts as cut off on either host (see `takeover`).

`batches` and `batch_results` ask for the loss of each case that is not a simple branch outage.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints, sum_by
from ..network.grid import Grid, Outage
from ..network.topology import find_islands
from ..screening.findings import Status
from ..screening.limits import TOLERANCE_MW
from ..screening.outaged_islands import OutagedIslands
from ..screening.supply import share_of_demand
from .takeover import Takeover, cut_off_buses, main_parts


class OutageLoss(NamedTuple):
    """What one outage disconnects, in pre-outage MW."""

    causes_islanding: bool  # it cuts off buses other than those that it takes out
    lacks_headroom: bool  # the units in `balance` cannot make up for all of the lost power
    new_slacks: Ints  # the generators that replace a lost slack, by `Takeover`
    load_mw: float
    generation_mw: float
    demand_mw: float  # the lost load, without negative loads set against it
    demand_share: float  # that as a share of the grid's whole demand
    units: Ints  # all units that go out or are cut off
    link_terminals: Ints  # a terminal of each link that runs on although one of its ends has no supply
    link_mw: Floats  # the MW of each of those links

    @property
    def status(self) -> Status:
        """The status of a case that is solved with this loss."""
        if self.lacks_headroom:
            return Status.UNBALANCED
        return Status.ISLANDING if self.causes_islanding else Status.OK


class LostLoadCounter:
    """Counts the loss of any outage from the intact grid's state in one snapshot.

    `unit_mw` is what each unit injects, and `max_unit_mw` the most that it can. The arrays by unit are kept as
    units x 1, because the helpers shared with the DC studies take a column per snapshot.
    """

    def __init__(self, grid: Grid, unit_mw: Floats, max_unit_mw: Floats) -> None:
        self._grid = grid
        self._unit_mw = unit_mw[:, None]
        self._intact_islands = find_islands(grid)
        self._demand_mw = grid.demand(self._unit_mw)
        self._total_demand_mw = self._demand_mw.sum(axis=0)
        is_slack_candidate = np.isin(np.arange(len(unit_mw)), grid.slacks.unit)
        self._can_generate = floats(is_slack_candidate & (max_unit_mw > 0))[:, None]  # 1.0 or 0.0
        self._island_of_unit = self._intact_islands.island[grid.unit_bus]
        self._generators_in_island = sum_by(self._island_of_unit, self._can_generate, grid.n_buses)[:, 0]

    def loss_of(self, outage: Outage, takeover: Takeover, loses_supply: Bools | None) -> OutageLoss:
        """Return what `outage` disconnects.

        `loses_supply` says per bus of the outaged grid whether the power flow has found that it loses its supply, and
        is False at star points. It is None if the outage is known to cause no islanding.
        """
        grid = self._grid
        lost_units = ints(outage.units)
        causes_islanding = False
        if loses_supply is not None:
            outaged_grid = grid.after(outage) if grid.islands_get_own_slack or outage.splits else grid
            cut_off = loses_supply
            if takeover.is_cut_off is not None:
                cut_off = cut_off | takeover.is_cut_off
            elif grid.islands_get_own_slack:
                is_main = main_parts(grid, self._intact_islands, outaged_grid, find_islands(outaged_grid), outage)
                cut_off = cut_off | cut_off_buses(grid, self._intact_islands, outage, is_main)
            is_lost = cut_off[outaged_grid.unit_bus]
            is_lost[lost_units] = True
            lost_units = np.flatnonzero(is_lost)
            causes_islanding = bool(np.count_nonzero(cut_off) > np.count_nonzero(cut_off[list(outage.buses)]))

        unit_load_mw, unit_generation_mw = grid.load_and_generation(self._unit_mw, lost_units)
        load_mw = unit_load_mw.sum()
        demand_mw = self._demand_mw[lost_units].sum(axis=0)
        link_terminals, link_mw = self._links_with_one_end_lost(lost_units)

        if grid.islands_get_own_slack and self._leaves_no_generator(lost_units):
            # The power flow still has a slack there, but what that delivers is load that nothing supplies.
            islands = OutagedIslands(grid, self._intact_islands, outage, self._unit_mw, self._can_generate)
            unsupplied_mw = np.where(islands.largest_part_lacks_supply(), islands.lost_load(self._total_demand_mw), 0.0)
            if unsupplied_mw[0] > demand_mw[0] + TOLERANCE_MW:
                load_mw = unsupplied_mw[0]
                demand_mw = unsupplied_mw
            exporting_terminals, exported_mw = islands.unsupplied_links()
            link_terminals = np.append(link_terminals, exporting_terminals)
            link_mw = np.append(link_mw, exported_mw)

        return OutageLoss(
            causes_islanding=causes_islanding,
            lacks_headroom=takeover.lacks_headroom,
            new_slacks=ints([unit for unit in takeover.new_slacks if unit not in lost_units]),
            load_mw=load_mw,
            generation_mw=unit_generation_mw.sum(),
            demand_mw=demand_mw[0],
            demand_share=share_of_demand(demand_mw, self._total_demand_mw)[0],
            units=lost_units,
            link_terminals=link_terminals,
            link_mw=link_mw,
        )

    def _links_with_one_end_lost(self, lost_units: Ints) -> tuple[Ints, Floats]:
        """Return the first terminal of each link that loses exactly one, and the larger of the MW at its two ends."""
        terminals = self._grid.roles.link_terminals  # links x 2
        if len(terminals):
            terminals = terminals[np.isin(terminals, lost_units).sum(axis=1) == 1]
        return terminals[:, 0], np.abs(self._unit_mw[terminals, 0]).max(axis=1)

    def _leaves_no_generator(self, lost_units: Ints) -> bool:
        """Return whether an island of the intact grid loses some unit, and is left with no generator that can run."""
        islands, island_position = np.unique(self._island_of_unit[lost_units], return_inverse=True)
        lost_generators = np.bincount(island_position, self._can_generate[lost_units, 0])
        return bool((lost_generators >= self._generators_in_island[islands]).any())
