"""The grid as an adjacency list, which the kernels under `find_changes` walk and mark. `batches` builds and keeps it.

Each bus lists its *terminals*. A terminal is one end of a branch, or a unit, and they are numbered like this:

    2 * branch                   the from end of a branch
    2 * branch + 1               its to end
    first_unit_terminal + unit   a unit

So terminal t of a branch belongs to branch `t >> 1`, is a to end if `t & 1`, and has `t ^ 1` at the other end.

The lists never change. A case disconnects or moves a terminal by changing its `bus` field, so a walk skips each listed
terminal whose `bus` is not the bus that it is at. The new half of a split bus starts as a copy of that bus, and shares
its list. Each case also writes marks on the buses that it visits, and takes all of this back when it is done. The work
for a case therefore grows with what it touches, and not with the grid. Only one thread can use a graph at a time.

Buses and terminals are record arrays, because a kernel that takes a few of those compiles much faster than one that
takes many plain arrays. Flags are 0 or 1. The module `changes` defines cut, island and remainder.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Ints, ints
from ..network.system import DCSystem
from .changes import NO_CUT, NO_ISLAND

# The slack rank of what is no slack candidate. Lower ranks are better, and this is above any real one.
UNRANKED = 2**62
# In place of a bus: the common reference to which all slacks are tied.
REFERENCE_BUS = -1
# The bus of a terminal that is open, outaged or in a dead part of the intact grid.
DISCONNECTED = -1
# The region of a bus that the island search has not reached.
UNREACHED = -1
# The values of a bus's `outage` mark. The last says that the bus has been taken off its island's number of buses.
IN_SERVICE, OUTAGED, OUTAGED_AND_COUNTED = range(3)

_BUS = np.dtype(
    [
        ("first", np.int64),  # its terminals are `Graph.adjacency[first:stop]`
        ("stop", np.int64),
        ("node", np.int64),  # the lowest bus of its node in the intact grid
        ("intact_island", np.int64),  # the lowest bus of its island in the intact grid; NO_ISLAND if that is dead
        ("is_real", np.int64),  # flag: it is not the star point of a transformer
        ("at_reference", np.int64),  # flag: in the intact grid its node has a slack, or is dead
        ("intact_island_size", np.int64),  # the number of real buses, stored at the island's lowest bus
        ("slack_rank", np.int64),  # its rank as a slack candidate that needs no unit, or UNRANKED
        ("slack_angle", np.float64),  # rad: the angle that it holds as such a slack in the intact grid, else NaN
        ("node_angle", np.float64),  # rad: the angle at which any slack holds its node in the intact grid, else 0
        # The marks of the case at hand:
        ("outage", np.int64),  # IN_SERVICE, OUTAGED or OUTAGED_AND_COUNTED
        ("cut", np.int64),  # the cut with which it comes off its node; negative if there is none
        ("region", np.int64),  # its region in the island search, or UNREACHED
        ("island", np.int64),  # its island, or NO_ISLAND while it counts as part of the remainder
        # At the lowest bus of an intact island: its main island so far, which starts as the remainder, or NO_ISLAND.
        ("main_island", np.int64),
    ]
)
_TERMINAL = np.dtype(
    [
        ("intact_bus", np.int64),  # its bus in the intact grid, or DISCONNECTED
        ("is_coupler", np.int64),  # flag: it is an end of an ideal switch
        ("cycle_label", np.int64),  # its branch's random label; see `island_search`
        ("slack_rank", np.int64),  # its unit's rank as a slack candidate, or UNRANKED
        ("slack_angle", np.float64),  # rad: the angle that its unit holds as a slack in the intact grid, else NaN
        # The marks of the case at hand:
        ("bus", np.int64),  # its bus, or DISCONNECTED
        # For a branch that loses only some of its parallel circuits, the share that stays in service, else 0.
        # `cuts.list_outaged_elements` makes it negative once it has listed the branch or unit.
        ("remaining", np.float64),
    ]
)


class WorkArrays(NamedTuple):
    """Scratch memory for one case at a time, because kernels cannot allocate. All are equally long."""

    seeds: Ints  # buses whose node may come apart or lose its slack
    node_buses: Ints  # the buses of those nodes that have been visited, one connected part after the other
    label_basis: Ints  # linearly independent cycle labels of the case's cuts
    queue: Ints  # the buses that the island search has reached; afterwards, those that are cut off
    region_parent: Ints  # per region of the search: a union-find forest of the regions that have met
    cluster_parent: Ints  # per region: a union-find forest of the regions that have met, or that a cut lies between
    n_waiting: Ints  # per region: how many of its buses wait in the queue
    island_of_region: Ints  # per region that is cut off: its row in the table of islands
    island_parent: Ints  # per island of the case: a union-find forest of the islands that closed cuts tie together


class Graph(NamedTuple):
    """The buses and terminals of one grid, with the marks and the scratch memory of the case at hand."""

    buses: Any  # the grid's buses, followed by spare records for the new halves of split buses
    terminals: Any
    adjacency: Ints  # the terminals that are connected in the intact grid, bus by bus
    work: WorkArrays
    n_buses: int  # of the intact grid
    first_unit_terminal: int

    @staticmethod
    def of(system: DCSystem, max_splits: int) -> "Graph":
        """Build the graph of the intact grid, for cases that split up to `max_splits` buses each."""
        grid = system.grid
        first_unit_terminal = 2 * grid.n_branches
        end_buses = np.where(grid.closed[:, None], np.stack([grid.from_bus, grid.to_bus], axis=1), DISCONNECTED)
        terminal_bus = np.concatenate([end_buses.ravel(), grid.unit_bus])
        terminal_bus[~system.islands.energised[terminal_bus]] = DISCONNECTED
        connected = np.flatnonzero(terminal_bus >= 0)
        incidence = sparse.csr_array(
            (np.ones(len(connected), dtype=bool), (terminal_bus[connected], connected)),
            (grid.n_buses, len(terminal_bus)),
        )

        terminals = np.zeros(len(terminal_bus), _TERMINAL)
        terminals["intact_bus"] = terminal_bus
        terminals["bus"] = terminal_bus
        terminals["is_coupler"][:first_unit_terminal] = np.repeat(grid.ideal, 2)
        terminals["cycle_label"][:first_unit_terminal] = np.repeat(system.tree.cycle_labels, 2)

        buses = np.zeros(grid.n_buses + max_splits, _BUS)
        _describe_buses(buses[: grid.n_buses], system, incidence.indptr)
        _rank_slack_candidates(buses, terminals, system)

        work_length = 2 * (len(terminals) + len(buses)) + 2
        return Graph(
            buses=buses,
            terminals=terminals,
            adjacency=ints(incidence.indices),
            work=WorkArrays._make(np.empty((len(WorkArrays._fields), work_length), dtype=np.int64)),
            n_buses=grid.n_buses,
            first_unit_terminal=first_unit_terminal,
        )


def _describe_buses(buses: Any, system: DCSystem, first_terminal: Ints) -> None:
    """Fill in the records of the intact grid's buses, except for their slack candidates, and clear their marks."""
    grid = system.grid
    islands = system.islands
    buses["first"] = first_terminal[:-1]
    buses["stop"] = first_terminal[1:]
    buses["node"] = islands.node
    buses["intact_island"] = np.where(islands.energised, islands.island, NO_ISLAND)
    buses["is_real"] = grid.real_bus
    buses["at_reference"] = system.row_of_bus == system.reference_row
    buses["intact_island_size"] = np.bincount(islands.island[grid.real_bus], minlength=grid.n_buses)
    buses["node_angle"] = system.slack_angle
    buses["cut"] = NO_CUT
    buses["region"] = UNREACHED
    buses["island"] = NO_ISLAND
    buses["main_island"] = NO_ISLAND


def _rank_slack_candidates(buses: Any, terminals: Any, system: DCSystem) -> None:
    """Write each slack candidate's rank, and its angle if it acts as a slack, on its unit or else on its bus."""
    slacks = system.grid.slacks
    # The best candidate is written last, so it prevails where several share a record.
    worst_first = np.arange(len(slacks.bus))[::-1]
    acts_as_slack = np.isin(worst_first, system.islands.references) | (not system.grid.islands_get_own_slack)
    has_unit = slacks.unit[worst_first] >= 0
    unit_terminal = 2 * system.grid.n_branches + slacks.unit
    for table, row_of_candidate, in_table in ((terminals, unit_terminal, has_unit), (buses, slacks.bus, ~has_unit)):
        candidates = worst_first[in_table]
        table["slack_rank"] = UNRANKED
        table["slack_rank"][row_of_candidate[candidates]] = candidates
        acting = worst_first[in_table & acts_as_slack]
        table["slack_angle"] = np.nan
        table["slack_angle"][row_of_candidate[acting]] = slacks.angle[acting]
