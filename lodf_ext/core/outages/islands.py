"""Kernels that describe the islands of one case, and decide which of them carries on and which are dead.

`find_changes` calls them in the order in which they stand here. By then `island_search` has put the buses that have
lost all slacks at the start of `graph.work.queue`, each marked with its region (its connected set).

What is still connected to the original slacks of an intact island is called its *remainder*. It is most of the grid as
a rule, so it is not walked: its size is that of the intact island, less what has come off.

1. `add_islands` makes an island of each region, counts its buses, and finds its best slack candidate.
2. `assign_islands` gives the islands of the outaged units and of the cuts (branch ends that come off their node). An
   island without a slack has no angle reference, which would make the compensation matrix singular. So the cuts of a
   spanning forest of the islands are left closed. They carry nothing, because each island is brought into balance.
3. `count_split_and_outaged_buses` completes the sizes.
4. `choose_main_islands` picks, for each intact island, the *main* island that carries on as the grid.
5. `list_cut_off_elements` lists the buses, units and branches of the others.

The kernels append rows to the tables of `changes`. The record `start` says where the case's rows begin in each table,
and `filled` how many rows each has so far.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Ints
from ..machine.jit import subroutine
from .cases import BUS, Events
from .changes import NO_CUT, NO_ISLAND, NO_UNIT, TopologyChanges
from .graph import IN_SERVICE, OUTAGED, OUTAGED_AND_COUNTED, REFERENCE_BUS, UNRANKED, UNREACHED, Graph
from .island_search import find_root

# Of islands with as many buses, the one with the highest `tie_break` is the main one. Where islands get their own
# slack, that is one with a bus of the old slack's node. Next comes the remainder. Any other has its lowest bus there.
_TIE_BREAK_OF_REMAINDER = 2**62
_TIE_BREAK_OF_OLD_SLACK = _TIE_BREAK_OF_REMAINDER + 1


class IslandRules(NamedTuple):
    """What becomes of an island that has lost its slack."""

    # True: it takes its best slack candidate and lives on. False: it is dead, unless `loss_is_shared` saves it.
    islands_get_own_slack: bool
    # Participating units make up for lost power. The largest island then lives on if it has one of them.
    loss_is_shared: bool
    unit_rank: Ints  # per unit: its rank as the new slack of an island, where lower is better, or UNRANKED


@subroutine
def _island_of(buses: Any, islands: Any, filled: Any, bus_number: int, nearby_bus: int) -> int:
    """Return the island of a bus. If the bus has not come off, that is the remainder, whose row is added if need be.

    `bus_number` may be REFERENCE_BUS, which all intact islands share. So `nearby_bus` names a bus of the one meant.
    """
    if bus_number != REFERENCE_BUS and buses[bus_number].island != NO_ISLAND:
        return buses[bus_number].island
    intact_island = buses[nearby_bus].intact_island
    lowest_bus = buses[intact_island]
    if lowest_bus.main_island == NO_ISLAND:
        remainder = islands[filled.islands]
        remainder.intact_island = intact_island
        remainder.is_remainder = 1
        remainder.is_main = 1
        remainder.n_buses = lowest_bus.intact_island_size
        remainder.tie_break = _TIE_BREAK_OF_REMAINDER
        remainder.slack_rank = UNRANKED
        remainder.slack_bus = nearby_bus
        remainder.slack_unit = NO_UNIT
        lowest_bus.main_island = filled.islands
        filled.islands += 1
    return lowest_bus.main_island


@subroutine
def add_islands(graph: Graph, rules: IslandRules, n_cut_off: int, islands: Any, filled: Any) -> None:
    """Add an island for each region among the `n_cut_off` queued buses, and mark the buses with it instead."""
    buses = graph.buses
    queue = graph.work.queue
    island_of_region = graph.work.island_of_region
    for position in range(n_cut_off):
        island_of_region[buses[queue[position]].region] = NO_ISLAND

    for position in range(n_cut_off):
        bus_number = queue[position]
        bus = buses[bus_number]
        if island_of_region[bus.region] == NO_ISLAND:
            island = islands[filled.islands]
            island.intact_island = bus.intact_island
            island.is_remainder = 0
            island.is_main = 0
            island.n_buses = 0
            island.tie_break = bus_number
            island.slack_rank = UNRANKED
            island.slack_bus = bus_number
            island.slack_unit = NO_UNIT
            island_of_region[bus.region] = filled.islands
            filled.islands += 1

        # Move the bus from the remainder, to which it belongs until it is marked, to its island.
        remainder = islands[_island_of(buses, islands, filled, bus_number, bus_number)]
        bus.island = island_of_region[bus.region]
        bus.region = UNREACHED
        island = islands[bus.island]
        if bus.is_real and bus.outage == IN_SERVICE:
            remainder.n_buses -= 1
            island.n_buses += 1

        is_new_half = bus_number >= graph.n_buses
        if rules.islands_get_own_slack and bus.at_reference and not is_new_half:
            island.tie_break = _TIE_BREAK_OF_OLD_SLACK
        elif bus_number < island.tie_break < _TIE_BREAK_OF_REMAINDER:
            island.tie_break = bus_number

        # The bus itself, or a unit that is still connected to it, may be the best slack candidate so far.
        if rules.islands_get_own_slack and bus.slack_rank < island.slack_rank:
            island.slack_rank = bus.slack_rank
            island.slack_bus = bus_number
            island.slack_unit = NO_UNIT
        for entry in range(bus.first, bus.stop):
            terminal = graph.adjacency[entry]
            unit = terminal - graph.first_unit_terminal
            if unit >= 0 and graph.terminals[terminal].bus == bus_number and rules.unit_rank[unit] < island.slack_rank:
                island.slack_rank = rules.unit_rank[unit]
                island.slack_bus = bus_number
                island.slack_unit = unit


@subroutine
def assign_islands(graph: Graph, changes: TopologyChanges, start: Any, filled: Any) -> None:
    """Replace the buses that outaged units and cuts name by their islands, and tie the islands together."""
    buses = graph.buses
    islands = changes.islands
    for row in range(start.units, filled.units):
        unit = changes.units[row]
        nearby_bus = graph.terminals[graph.first_unit_terminal + unit.unit].intact_bus
        unit.island = _island_of(buses, islands, filled, unit.island, nearby_bus)
    for row in range(start.cuts, filled.cuts):
        cut = changes.cuts[row]
        nearby_bus = cut.inner
        if nearby_bus == REFERENCE_BUS:
            nearby_bus = graph.terminals[2 * changes.ends[cut.first_end].branch].intact_bus
        cut.inner = _island_of(buses, islands, filled, cut.inner, nearby_bus)
        cut.outer = _island_of(buses, islands, filled, cut.outer, nearby_bus)

    # A spanning forest by union-find: a cut between islands that are not tied together yet stays closed.
    parent = graph.work.island_parent
    for island in range(filled.islands - start.islands):
        parent[island] = island
    for row in range(start.cuts, filled.cuts):
        cut = changes.cuts[row]
        inner_root = find_root(parent, cut.inner - start.islands)
        outer_root = find_root(parent, cut.outer - start.islands)
        if inner_root != outer_root:
            parent[inner_root] = outer_root
            cut.is_fixed = 1


@subroutine
def count_split_and_outaged_buses(
    graph: Graph, events: Events, case: int, n_buses: int, islands: Any, filled: Any
) -> None:
    """Add the new halves of split buses to the size of their remainder, and take the outaged buses off it.

    `n_buses` includes the new halves. One that has come off cancels out, as `add_islands` took it off the remainder.
    """
    buses = graph.buses
    reference: Any = np.int64(REFERENCE_BUS)  # as a literal, it would have `_island_of` compiled once more
    for new_half in range(graph.n_buses, n_buses):
        if buses[new_half].intact_island != NO_ISLAND:
            islands[_island_of(buses, islands, filled, reference, new_half)].n_buses += 1
    for event in range(events.first[case], events.first[case + 1]):
        target = events.target[event]
        if events.kind[event] == BUS and buses[target].intact_island != NO_ISLAND and buses[target].outage == OUTAGED:
            buses[target].outage = OUTAGED_AND_COUNTED  # a case may name a bus twice
            islands[_island_of(buses, islands, filled, reference, target)].n_buses -= 1


@subroutine
def choose_main_islands(buses: Any, rules: IslandRules, islands: Any, start: Any, filled: Any) -> None:
    """Decide which islands are main and which are dead, and clear the `main_island` marks.

    The main island is the largest if the rules let an island live without the original slacks, and else the remainder.
    """
    if rules.islands_get_own_slack or rules.loss_is_shared:
        for row in range(start.islands, filled.islands):
            island = islands[row]
            lowest_bus = buses[island.intact_island]
            main = islands[lowest_bus.main_island]
            if island.n_buses > main.n_buses or (island.n_buses == main.n_buses and island.tie_break > main.tie_break):
                main.is_main = 0
                island.is_main = 1
                lowest_bus.main_island = row

    for row in range(start.islands, filled.islands):
        island = islands[row]
        has_candidate = island.slack_rank < UNRANKED
        island.is_dead = not (island.is_remainder or rules.islands_get_own_slack or (island.is_main and has_candidate))
        island.slack_node = buses[island.slack_bus].node
        island.slack_cut = max(buses[island.slack_bus].cut, NO_CUT)
        buses[island.intact_island].main_island = NO_ISLAND


@subroutine
def list_cut_off_elements(
    graph: Graph, n_cut_off: int, n_buses: int, changes: TopologyChanges, start: Any, filled: Any
) -> None:
    """List the buses and units of each island that is dead or not main, and the branches of each dead one.

    `n_buses` includes the new halves of split buses. The `island` marks are cleared.
    """
    buses = graph.buses
    queue = graph.work.queue
    # A remainder that is not the main island is cut off too. Its buses are those that have no mark.
    for row in range(start.islands, filled.islands):
        island = changes.islands[row]
        if island.is_remainder and not island.is_main:
            for bus_number in range(n_buses):
                if buses[bus_number].intact_island == island.intact_island and buses[bus_number].island == NO_ISLAND:
                    buses[bus_number].island = row
                    queue[n_cut_off] = bus_number
                    n_cut_off += 1

    for position in range(n_cut_off):
        bus_number = queue[position]
        bus = buses[bus_number]
        island = changes.islands[bus.island]
        bus.island = NO_ISLAND
        if island.is_main and not island.is_dead:
            continue
        if bus.is_real and bus.outage == IN_SERVICE:
            changes.buses[filled.buses].bus = bus_number
            filled.buses += 1
        for entry in range(bus.first, bus.stop):
            terminal = graph.adjacency[entry]
            if graph.terminals[terminal].bus != bus_number:
                continue  # outaged, or on the other half of a split
            if terminal >= graph.first_unit_terminal:
                unit = changes.units[filled.units]
                unit.unit = terminal - graph.first_unit_terminal
                unit.island = NO_ISLAND
                unit.is_off = island.is_dead
                filled.units += 1
            elif island.is_dead and not terminal & 1 and not graph.terminals[terminal].is_coupler:
                # Each branch is listed once, at its from end, whose terminal is 2 * branch.
                branch = changes.branches[filled.branches]
                branch.branch = terminal >> 1
                branch.lost_share = 1.0
                filled.branches += 1
