"""Kernels that turn the events of one case into cuts. `find_changes` calls them in the order in which they stand here.

A cut is some branch ends that come off their node, and take a voltage angle of their own.

1. `apply_events` disconnects and moves terminals (branch ends and units) in the graph. It notes as *seeds* the buses
   whose node may come apart or lose its slack: those of an opened coupler, of a bus split and of an outaged slack.
2. `cut_nodes` runs a breadth-first search from each seed, over the couplers that are still closed. That gives the
   connected *parts* of the node. A part keeps the node's angle if it has the node's lowest bus or, at a slack node, if
   it still has a slack with that angle. Any other part becomes a cut, of all the branch ends at its buses.
3. `list_outaged_elements` adds a cut for each outaged branch, and lists the outaged units.
4. `undo_events` puts the terminals back, once the islands have been found too.

The kernels append rows to the tables of `changes`. The record `filled` says how many rows each table has so far. The
islands are not known yet, so a field that is meant for an island gets one of its buses, which `islands` replaces later.

Terminal t of a branch belongs to branch `t >> 1`, is a to end if `t & 1`, and has `t ^ 1` at the other end.
"""

from typing import Any

import numpy as np

from ..machine.jit import inlined, subroutine
from .cases import BRANCH, BUS, MOVED_BRANCH, MOVED_UNIT, SPLIT, UNIT, Events
from .changes import NO_CUT, TopologyChanges
from .graph import DISCONNECTED, IN_SERVICE, OUTAGED, REFERENCE_BUS, UNRANKED, Graph

# The `cut` mark of a bus that `cut_nodes` has visited, but that belongs to no cut. It is below NO_CUT, so
# `max(mark, NO_CUT)` is the cut of any bus.
_VISITED = -2
# The `remaining` mark of a terminal whose element is listed as outaged. A case may name an element twice.
_ALREADY_LISTED = -1.0
# The new half of a split bus is a slack candidate that ranks behind all of the grid's own.
_NEW_HALF_RANK = UNRANKED // 2


@subroutine
def apply_events(graph: Graph, events: Events, case: int) -> tuple[int, int]:
    """Change the graph as the case says, and list the seeds in `graph.work.seeds`.

    Returns the number of seeds, and the number of buses with the new halves of split buses.
    """
    buses = graph.buses
    seeds = graph.work.seeds
    n_seeds = 0
    # The two halves of the latest split. The events that move terminals follow their split.
    split_bus = -1
    new_half = graph.n_buses - 1
    for event in range(events.first[case], events.first[case + 1]):
        kind = events.kind[event]
        target = events.target[event]
        if kind == BUS:
            # Its branches and units have events of their own.
            buses[target].outage = OUTAGED
        elif kind == SPLIT:
            split_bus = target
            new_half += 1
            buses[new_half] = buses[split_bus]
            buses[new_half].outage = IN_SERVICE
            buses[new_half].slack_angle = np.nan
            buses[new_half].slack_rank = _NEW_HALF_RANK + new_half
            if buses[split_bus].intact_island >= 0:
                seeds[n_seeds] = split_bus
                seeds[n_seeds + 1] = new_half
                n_seeds += 2
        else:
            first_terminal, stop_terminal = _terminals_of(graph.first_unit_terminal, kind, target)
            for number in range(first_terminal, stop_terminal):
                terminal = graph.terminals[number]
                if kind in (MOVED_BRANCH, MOVED_UNIT):
                    if terminal.bus == split_bus:
                        terminal.bus = new_half
                elif events.remaining[event] > 0:
                    terminal.remaining = events.remaining[event]
                elif terminal.bus != DISCONNECTED:
                    terminal.bus = DISCONNECTED
                    if terminal.is_coupler or not np.isnan(terminal.slack_angle):
                        seeds[n_seeds] = terminal.intact_bus
                        n_seeds += 1
    return n_seeds, new_half + 1


@inlined
def _terminals_of(first_unit_terminal: int, kind: int, target: int) -> tuple[int, int]:
    """Return the range of terminals of an event's target: two for a branch, and one for a unit."""
    if kind in (BRANCH, MOVED_BRANCH):
        return 2 * target, 2 * target + 2
    return first_unit_terminal + target, first_unit_terminal + target + 1


@subroutine
def cut_nodes(graph: Graph, n_seeds: int, changes: TopologyChanges, filled: Any) -> int:
    """Add a cut for each part of a seed's node that does not keep the node's angle, and mark its buses with it.

    Returns the number of buses visited. They stand in `graph.work.node_buses`, for the caller to clear their marks.
    """
    buses = graph.buses
    terminals = graph.terminals
    visited = graph.work.node_buses
    ends = changes.ends
    n_visited = 0
    first_end_of_case = filled.ends
    for seed_position in range(n_seeds):
        seed_bus = graph.work.seeds[seed_position]
        seed = buses[seed_bus]
        if seed.cut != NO_CUT:
            continue  # an earlier seed lies in the same part

        # Search the part. Its branch ends and units are written past the filled rows, and only count if it is a cut.
        part_start = n_visited
        visited[n_visited] = seed_bus
        seed.cut = _VISITED
        n_visited += 1
        n_ends = filled.ends
        n_feeding_units = filled.feeding_units
        slack_rank = UNRANKED  # of the best slack that is left in the part
        slack_angle = 0.0
        has_lowest_bus = False
        head = part_start
        while head < n_visited:
            bus_number = visited[head]
            head += 1
            bus = buses[bus_number]
            has_lowest_bus |= bus_number == seed.node
            if bus.slack_rank < slack_rank and not np.isnan(bus.slack_angle):
                slack_rank = bus.slack_rank
                slack_angle = bus.slack_angle
            for position in range(bus.first, bus.stop):
                number = graph.adjacency[position]
                terminal = terminals[number]
                if terminal.bus != bus_number:
                    continue  # outaged, or on the other half of a split
                if number >= graph.first_unit_terminal:
                    feeding_unit = changes.feeding_units[n_feeding_units]
                    feeding_unit.cut = filled.cuts
                    feeding_unit.unit = number - graph.first_unit_terminal
                    n_feeding_units += 1
                    if terminal.slack_rank < slack_rank and not np.isnan(terminal.slack_angle):
                        slack_rank = terminal.slack_rank
                        slack_angle = terminal.slack_angle
                    continue
                opposite_bus = terminals[number ^ 1].bus
                if not terminal.is_coupler:
                    end = ends[n_ends]
                    end.cut = filled.cuts
                    end.branch = number >> 1
                    end.opposite_cut = opposite_bus  # replaced below, once all parts have their cuts
                    end.sign = -1.0 if number & 1 else 1.0
                    end.weight = end.sign * (terminal.remaining or 1.0)
                    n_ends += 1
                elif buses[opposite_bus].cut == NO_CUT:
                    visited[n_visited] = opposite_bus
                    buses[opposite_bus].cut = _VISITED
                    n_visited += 1

        has_slack = slack_rank < UNRANKED
        keeps_node_angle = (has_slack and slack_angle == seed.node_angle) if seed.at_reference else has_lowest_bus
        if keeps_node_angle:
            continue

        cut = changes.cuts[filled.cuts]
        cut.first_end = filled.ends
        cut.stop_end = n_ends
        cut.inner = seed_bus
        cut.outer = REFERENCE_BUS if seed.at_reference else seed.node
        cut.is_fixed = has_slack
        cut.fixed_angle = slack_angle - seed.node_angle if has_slack else 0.0
        for position in range(part_start, n_visited):
            buses[visited[position]].cut = filled.cuts
        filled.cuts += 1
        filled.ends = n_ends
        filled.feeding_units = n_feeding_units

    for row in range(first_end_of_case, filled.ends):
        opposite_bus = ends[row].opposite_cut
        ends[row].opposite_cut = max(buses[opposite_bus].cut, NO_CUT)
    return n_visited


@subroutine
def list_outaged_elements(graph: Graph, events: Events, case: int, changes: TopologyChanges, filled: Any) -> None:
    """List the outaged units, and the outaged branches with one cut each: the from end, which comes off its node.

    Elements that are out of service anyway are left out. So are couplers, which `cut_nodes` has dealt with.
    """
    for event in range(events.first[case], events.first[case + 1]):
        kind = events.kind[event]
        if kind not in (BRANCH, UNIT):
            continue
        target = events.target[event]
        terminal = graph.terminals[2 * target if kind == BRANCH else graph.first_unit_terminal + target]
        if terminal.intact_bus == DISCONNECTED or terminal.is_coupler or terminal.remaining == _ALREADY_LISTED:
            continue
        lost_share = 1.0 if terminal.bus == DISCONNECTED else 1 - terminal.remaining
        terminal.remaining = _ALREADY_LISTED
        own_side = _bus_with_node_angle(graph.buses, changes.cuts, terminal.intact_bus)

        if kind == UNIT:
            unit = changes.units[filled.units]
            unit.unit = target
            unit.island = own_side
            unit.is_off = 1
            filled.units += 1
            continue

        branch = changes.branches[filled.branches]
        branch.branch = target
        branch.lost_share = lost_share

        end = changes.ends[filled.ends]
        end.cut = filled.cuts
        end.branch = target
        end.opposite_cut = NO_CUT
        end.weight = lost_share
        end.sign = 0.0

        # With its from end open, the branch hangs on its to bus, which is therefore the inner side.
        cut = changes.cuts[filled.cuts]
        cut.first_end = filled.ends
        cut.stop_end = filled.ends + 1
        cut.inner = _bus_with_node_angle(graph.buses, changes.cuts, graph.terminals[2 * target + 1].intact_bus)
        cut.outer = own_side
        cut.is_fixed = 0
        cut.fixed_angle = 0.0

        filled.branches += 1
        filled.ends += 1
        filled.cuts += 1


@inlined
def _bus_with_node_angle(buses: Any, cuts: Any, bus_number: int) -> int:
    """Return the bus itself or, if it comes off its node, the outer side of its cut, which may be REFERENCE_BUS.

    An outaged element belongs to no cut of a node, so in the equations it stays with the part that keeps the angle.
    """
    cut = buses[bus_number].cut
    return cuts[cut].outer if cut >= 0 else bus_number


@subroutine
def undo_events(graph: Graph, events: Events, case: int) -> None:
    """Put the case's buses and terminals back in service. The records of new halves are simply used again."""
    for event in range(events.first[case], events.first[case + 1]):
        kind = events.kind[event]
        target = events.target[event]
        if kind == BUS:
            graph.buses[target].outage = IN_SERVICE
        elif kind != SPLIT:
            first_terminal, stop_terminal = _terminals_of(graph.first_unit_terminal, kind, target)
            for number in range(first_terminal, stop_terminal):
                terminal = graph.terminals[number]
                terminal.bus = terminal.intact_bus
                terminal.remaining = 0.0
