"""Kernels that turn one case's events into ports. `filled` holds how many rows each table has so far."""

from typing import Any

import numpy as np

from ..arrays import Ints
from ..machine.jit import inlined, subroutine
from .cases import BRANCH, BUS, MOVED_BRANCH, SPLIT, UNIT, Events
from .graph import GROUND, UNRANKED, Graph

_STAYS = -1  # as a bus's port: its node is opened, and its part keeps the node's angle


@subroutine
def apply_events(graph: Graph, events: Events, case: int, seeds: Ints) -> tuple[int, int]:
    """Disconnect and move terminals. Returns the number of `seeds`, whose nodes may come apart, and of all buses."""
    buses, terminals, count, half, split = graph.buses, graph.terminals, 0, graph.n_buses - 1, -1
    for event in range(events.first[case], events.first[case + 1]):
        kind, target = events.kind[event], events.target[event]
        if kind == BUS:
            buses[target].out = 1
        elif kind == SPLIT:
            split, half = target, half + 1
            buses[half] = buses[target]
            buses[half].out, buses[half].holds, buses[half].rank = 0, np.nan, UNRANKED // 2 + half
            seeds[count], seeds[count + 1] = target, half
            count += 2 * (buses[target].island >= 0)
        else:
            is_branch = kind in (BRANCH, MOVED_BRANCH)
            first = 2 * target if is_branch else graph.first_unit + target
            for place in range(first, first + 1 + is_branch):
                terminal = terminals[place]
                if kind > SPLIT:
                    terminal.bus = half if terminal.bus == split else terminal.bus
                elif events.remaining[event] > 0:
                    terminal.remaining = events.remaining[event]
                elif terminal.bus >= 0:
                    terminal.bus, seeds[count] = -1, terminal.home
                    count += terminal.ideal or not np.isnan(terminal.holds)
    return count, half + 1


@subroutine
def open_nodes(graph: Graph, seeds: int, filled: Any, ports: Any, ends: Any, sources: Any, flooded: Ints) -> int:
    """Give each part of an opened node a port, unless it keeps the node's angle. Returns the buses `flooded`.

    The seeds are the first of the graph's lists.
    """
    buses, terminals, count, first_end = graph.buses, graph.terminals, 0, filled.ends
    for seed in range(seeds):
        start, begin, head = buses[graph.lists[0, seed]], count, count
        if start.port:
            continue
        flooded[count], start.port = graph.lists[0, seed], _STAYS
        count += 1
        n_ends, n_sources, best, angle, has_first = filled.ends, filled.sources, UNRANKED, 0.0, False
        while head < count:
            at = flooded[head]
            bus, head = buses[at], head + 1
            has_first |= at == start.node
            if bus.rank < best and not np.isnan(bus.holds):
                best, angle = bus.rank, bus.holds
            sources[n_sources].port, sources[n_sources].source = filled.ports, len(terminals) - graph.first_unit + at
            n_sources += at < graph.n_buses
            for place in range(bus.first, bus.stop):
                number = graph.listed[place]
                terminal = terminals[number]
                if terminal.bus != at:
                    continue
                if number >= graph.first_unit:
                    sources[n_sources].port, sources[n_sources].source = filled.ports, number - graph.first_unit
                    n_sources += 1
                    if terminal.rank < best and not np.isnan(terminal.holds):
                        best, angle = terminal.rank, terminal.holds
                    continue
                far = terminals[number ^ 1].bus
                if not terminal.ideal:
                    end, sign = ends[n_ends], 1.0 - 2 * (number & 1)
                    end.port, end.branch, end.far, end.sign = filled.ports, number >> 1, far, sign
                    end.weight = sign * (terminal.remaining or 1.0)
                    n_ends += 1
                elif not buses[far].port:
                    flooded[count], buses[far].port = far, _STAYS
                    count += 1
        if (best < UNRANKED and angle == start.held_angle) if start.grounded else has_first:
            continue
        port = ports[filled.ports]
        port.end, port.end_stop, port.fixed, port.angle = filled.ends, n_ends, best < UNRANKED, angle - start.held_angle
        port.angle *= port.fixed
        port.inner, port.outer = flooded[begin], GROUND if start.grounded else start.node
        filled.ports, filled.ends, filled.sources = filled.ports + 1, n_ends, n_sources
        for place in range(begin, count):
            buses[flooded[place]].port = filled.ports
    for place in range(first_end, filled.ends):
        ends[place].far = max(buses[ends[place].far].port, 0) - 1
    return count


@inlined
def _anchor(buses: Any, ports: Any, bus: int) -> int:
    """The side of the bus's node that stays."""
    return ports[buses[bus].port - 1].outer if buses[bus].port > 0 else bus


@subroutine
def take_out(graph: Graph, events: Events, case: int, filled: Any, ports: Any, ends: Any, units: Any, out: Any) -> None:
    """List the lost units, and the outaged branches with a port each. Until pieces are known, buses stand for them."""
    for event in range(events.first[case], events.first[case + 1]):
        kind, target = events.kind[event], events.target[event]
        if kind > UNIT:
            continue
        terminal = graph.terminals[2 * target if kind == BRANCH else graph.first_unit + target]
        if terminal.home < 0 or terminal.ideal or terminal.remaining < 0:
            continue
        lost, terminal.remaining = 1.0 if terminal.bus < 0 else 1 - terminal.remaining, -1.0  # it may stand twice
        anchor = _anchor(graph.buses, ports, terminal.home)
        if kind == UNIT:
            units[filled.units].unit, units[filled.units].piece, units[filled.units].off = target, anchor, 1
            filled.units += 1
            continue
        end, port = ends[filled.ends], ports[filled.ports]
        out[filled.branches].branch, out[filled.branches].lost = target, lost
        end.port, end.branch, end.far, end.weight, end.sign = filled.ports, target, -1, lost, 0.0
        port.end, port.end_stop, port.fixed, port.angle = filled.ends, filled.ends + 1, 0, 0.0
        port.inner, port.outer = _anchor(graph.buses, ports, graph.terminals[2 * target + 1].home), anchor
        filled.branches, filled.ends, filled.ports = filled.branches + 1, filled.ends + 1, filled.ports + 1


@subroutine
def undo_events(graph: Graph, events: Events, case: int) -> None:
    for event in range(events.first[case], events.first[case + 1]):
        kind, target = events.kind[event], events.target[event]
        if kind == BUS or kind == SPLIT:  # noqa: SIM109
            graph.buses[target].out = 0
            continue
        is_branch = kind in (BRANCH, MOVED_BRANCH)
        first = 2 * target if is_branch else graph.first_unit + target
        for place in range(first, first + 1 + is_branch):
            graph.terminals[place].bus, graph.terminals[place].remaining = graph.terminals[place].home, 0.0
