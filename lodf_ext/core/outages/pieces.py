"""The kernel that works out each case's changes, and the pieces into which it breaks the grid."""

from typing import Any

import numpy as np

from ..arrays import Ints
from ..machine.jit import kernel, subroutine
from .cases import BUS, Events
from .changes import TopologyChanges
from .graph import GROUND, UNRANKED, Graph
from .ports import apply_events, open_nodes, take_out, undo_events
from .search import leader, may_split, search


@subroutine
def _piece(buses: Any, pieces: Any, filled: Any, at: int, home: int) -> int:
    """The piece of a bus: its own if it is cut off, else what keeps the slacks in the island of `home`."""
    if at != GROUND and buses[at].piece:
        return buses[at].piece - 1
    first = buses[buses[home].island]
    if not first.rest:
        piece = pieces[filled.pieces]
        piece.island, piece.grounded, piece.main, piece.bus, piece.unit = buses[home].island, 1, 1, home, -1
        piece.size, piece.tie, piece.rank = first.size, UNRANKED, UNRANKED
        first.rest = filled.pieces = filled.pieces + 1
    return first.rest - 1


@subroutine
def _measure(
    graph: Graph, rank: Ints, islands_get_own_slack: bool, queue: Ints, count: int, filled: Any, pieces: Any
) -> None:
    """Set up the pieces that lost their slack, each with its size and its best candidate for one."""
    buses, of_region = graph.buses, graph.lists[0]
    for place in range(count):
        of_region[buses[queue[place]].region] = 0
    for place in range(count):
        at = queue[place]
        bus = buses[at]
        if not of_region[bus.region]:
            piece = pieces[filled.pieces]
            piece.island, piece.grounded, piece.main, piece.bus, piece.unit = bus.island, 0, 0, at, -1
            piece.size, piece.tie, piece.rank = 0, at, UNRANKED
            of_region[bus.region] = filled.pieces = filled.pieces + 1
        counts = bus.real and not bus.out
        pieces[_piece(buses, pieces, filled, at, at)].size -= counts
        bus.piece, bus.region = of_region[bus.region], 0
        piece = pieces[bus.piece - 1]
        piece.size += counts
        # Among equals, the piece with the old slack's bus carries on, else the one whose first bus is last.
        if islands_get_own_slack and bus.grounded and at < graph.n_buses:
            piece.tie = UNRANKED + 1
        elif at < piece.tie < UNRANKED:
            piece.tie = at
        if islands_get_own_slack and bus.rank < piece.rank:
            piece.rank, piece.bus, piece.unit = bus.rank, at, -1
        for listed in range(bus.first, bus.stop):
            unit = graph.listed[listed] - graph.first_unit
            if unit >= 0 and graph.terminals[graph.listed[listed]].bus == at and rank[unit] < piece.rank:
                piece.rank, piece.bus, piece.unit = rank[unit], at, unit


@subroutine
def _locate(graph: Graph, begun: Any, filled: Any, ports: Any, ends: Any, pieces: Any, units: Any) -> None:
    """Turn the buses of lost units and ports into pieces, and tie each piece on by one port."""
    buses, terminals, leaders = graph.buses, graph.terminals, graph.lists[0]
    for place in range(begun.units, filled.units):
        unit = units[place]
        unit.piece = _piece(buses, pieces, filled, unit.piece, terminals[graph.first_unit + unit.unit].home)
    for place in range(begun.ports, filled.ports):
        port = ports[place]
        home = port.inner if port.inner != GROUND else terminals[2 * ends[port.end].branch].home
        port.inner = _piece(buses, pieces, filled, port.inner, home)
        port.outer = _piece(buses, pieces, filled, port.outer, home)
    for piece in range(filled.pieces - begun.pieces):
        leaders[piece] = piece
    for place in range(begun.ports, filled.ports):
        port = ports[place]
        one, other = leader(leaders, port.inner - begun.pieces), leader(leaders, port.outer - begun.pieces)
        leaders[one] = other
        port.fixed |= one != other


@subroutine
def _choose_main(buses: Any, pieces: Any, begin: int, stop: int, islands_get_own_slack: bool, shared: bool) -> None:
    """Of each island one piece carries on as the grid: the one with the slacks, or else the largest."""
    for place in range(begin, stop if islands_get_own_slack or shared else 0):
        piece = pieces[place]
        rest = buses[piece.island]
        main = pieces[rest.rest - 1]
        if piece.size > main.size or (piece.size == main.size and piece.tie > main.tie):
            main.main, piece.main, rest.rest = 0, 1, place + 1
    for place in range(begin, stop):
        piece = pieces[place]
        piece.dead = not (piece.grounded or islands_get_own_slack or (piece.main and piece.rank < UNRANKED))
        piece.node, piece.port = buses[piece.bus].node, max(buses[piece.bus].port, 0) - 1
        buses[piece.island].rest = 0


@subroutine
def _cut_off(graph: Graph, at: int, dead: int, filled: Any, units: Any, out: Any, stranded: Any) -> None:
    bus, stranded[filled.buses].bus = graph.buses[at], at
    filled.buses += bus.real and not bus.out
    for place in range(bus.first, bus.stop):
        number = graph.listed[place]
        if graph.terminals[number].bus != at:
            continue
        if number >= graph.first_unit:
            unit = units[filled.units]
            unit.unit, unit.piece, unit.off = number - graph.first_unit, -1, dead
            filled.units += 1
        elif dead and not number & 1 and not graph.terminals[number].ideal:
            out[filled.branches].branch, out[filled.branches].lost = number >> 1, 1.0
            filled.branches += 1


@kernel
def find_changes(
    graph: Graph,
    events: Events,
    begin: int,
    rank: Ints,
    islands_get_own_slack: bool,
    shared: bool,
    budget: int,
    changes: TopologyChanges,
) -> int:
    """Fill `changes` for the cases from `begin` on, until a table has passed `budget` rows. Returns their number.

    `rank` orders the units as candidates for a piece's new slack. With `shared`, the largest piece carries on.
    """
    cases, ports, ends, sources, pieces, units, out, stranded = changes
    buses, flooded, queue = graph.buses, graph.lists[3], graph.lists[4]
    ground: Any = np.int64(GROUND)  # as a literal, it would have `_piece` compiled once more
    for number in range(len(cases) - 1):
        case, begun, filled = begin + number, cases[number], cases[number + 1]
        rows = begun.ends + begun.sources + begun.pieces + begun.units + begun.branches + begun.buses
        if 8 * begun.ports + rows > budget:
            return number
        cases[number + 1] = begun
        seeds, n_buses = apply_events(graph, events, case, graph.lists[0])
        opened, floating = open_nodes(graph, seeds, filled, ports, ends, sources, flooded), 0
        take_out(graph, events, case, filled, ports, ends, units, out)
        if may_split(graph.terminals, ports, ends, begun.ports, filled.ports, queue):
            floating = search(graph, ports, begun.ports, filled.ports, queue)
        _measure(graph, rank, islands_get_own_slack, queue, floating, filled, pieces)
        _locate(graph, begun, filled, ports, ends, pieces, units)
        for at in range(graph.n_buses, n_buses):
            if buses[at].island >= 0:
                pieces[_piece(buses, pieces, filled, ground, at)].size += 1
        for event in range(events.first[case], events.first[case + 1]):
            at = events.target[event]
            if events.kind[event] == BUS and buses[at].island >= 0 and buses[at].out == 1:
                buses[at].out = 2
                pieces[_piece(buses, pieces, filled, ground, at)].size -= 1
        _choose_main(buses, pieces, begun.pieces, filled.pieces, islands_get_own_slack, shared)

        for place in range(begun.pieces, filled.pieces):
            for at in range(n_buses if pieces[place].grounded and not pieces[place].main else 0):
                if buses[at].island == pieces[place].island and not buses[at].piece:
                    buses[at].piece, queue[floating] = place + 1, at
                    floating += 1
        for place in range(floating):
            piece, buses[queue[place]].piece = pieces[buses[queue[place]].piece - 1], 0
            if piece.dead or not piece.main:
                _cut_off(graph, queue[place], piece.dead, filled, units, out, stranded)
        for place in range(opened):
            buses[flooded[place]].port = 0
        undo_events(graph, events, case)
    return len(cases) - 1
