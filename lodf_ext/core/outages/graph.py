"""The grid as the outage kernels walk it, with room for their marks. Each case leaves it as it found it.

A terminal is one end of a branch (2 x branch, + 1 for the to end) or a unit (2 x branches + unit).
Kernels that take a few tables of records compile much faster than those that take many arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Ints, ints, record
from ..network.system import DCSystem

UNRANKED = 2**62
GROUND = -1  # as a bus: where all slacks meet

# The terminals of a bus are `listed[first:stop]`. A split's new half starts as a copy of its bus.
# `rank` is the place among the slack candidates, and `holds` the angle held now, else NaN.
# `grounded`: its node has a slack. `size` counts an island's real buses, at its first bus.
# The marks, from `out` on, count from 1.
_BUS = record("first stop node island real grounded size rank out port region piece rest", "holds held_angle")
# `home` is the bus in the intact grid and `bus` that in the case at hand; negative where it is open or dead.
_TERMINAL = record("home bus ideal cycles rank", "holds remaining")


class Graph(NamedTuple):
    buses: Any
    terminals: Any
    listed: Ints
    lists: Ints  # scratch
    n_buses: int
    first_unit: int  # its terminal

    @staticmethod
    def of(system: DCSystem, splits: int) -> "Graph":
        """With room for that many new halves."""
        grid, islands, first_unit = system.grid, system.islands, 2 * system.grid.n_branches
        ends = np.where(grid.closed[:, None], np.stack([grid.from_bus, grid.to_bus], axis=1), -1)
        home = np.concatenate([ends.ravel(), grid.unit_bus])
        home[~islands.energised[home]] = -1
        live = np.flatnonzero(home >= 0)
        at_bus = sparse.csr_array((np.ones(len(live), dtype=bool), (home[live], live)), (grid.n_buses, len(home)))

        all_buses, terminals = np.zeros(grid.n_buses + splits, _BUS), np.zeros(len(home), _TERMINAL)
        buses = all_buses[: grid.n_buses]
        buses["first"], buses["stop"], buses["node"] = at_bus.indptr[:-1], at_bus.indptr[1:], islands.node
        buses["island"], buses["real"] = np.where(islands.energised, islands.island, -1), grid.real_bus
        buses["grounded"], buses["held_angle"] = system.row_of_bus == system.reference_row, system.slack_angle
        buses["size"] = np.bincount(islands.island[grid.real_bus], minlength=grid.n_buses)
        terminals["home"] = terminals["bus"] = home
        terminals["ideal"][:first_unit] = np.repeat(grid.ideal, 2)
        terminals["cycles"][:first_unit] = np.repeat(system.tree.cycle_labels, 2)

        slacks = grid.slacks
        worst_first = np.arange(len(slacks.bus))[::-1]
        holding = np.isin(worst_first, islands.references) | (not grid.islands_get_own_slack)
        for table, place, own in (
            (terminals, first_unit + slacks.unit, slacks.unit >= 0),
            (buses, slacks.bus, slacks.unit < 0),
        ):
            table["rank"], table["holds"] = UNRANKED, np.nan
            chosen, held = worst_first[own[::-1]], worst_first[own[::-1] & holding]
            table["rank"][place[chosen]], table["holds"][place[held]] = chosen, slacks.angle[held]
        lists = np.empty((5, 2 * (len(terminals) + len(all_buses)) + 2), dtype=np.int64)
        return Graph(all_buses, terminals, ints(at_bus.indices), lists, grid.n_buses, first_unit)
