"""Cases made ready for any snapshot, in batches of bounded memory."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, ints
from ..network.grid import Grid, Participation
from ..network.solver import Workspace
from ..network.system import DCSystem
from .cases import SPLIT, Cases
from .changes import TopologyChanges
from .compensation_matrix import CompensationMatrix
from .graph import UNRANKED, Graph
from .pieces import find_changes

_CELLS = 2**20  # rows of all tables x snapshots, after which a batch ends
_LEAST_SNAPSHOTS = 8
_MOST_CASES = 4096


class Batch(NamedTuple):
    """Some consecutive cases of a list. Here they count from 0."""

    part: slice
    changes: TopologyChanges
    compensation_matrix: CompensationMatrix

    @property
    def causes_islanding(self) -> Bools:
        return np.diff(self.changes.cases["buses"]) > 0

    def with_stand_ins(self, case: int, after: Grid) -> Grid:
        """The grid after a case, with a slack for each piece that carries on without one."""
        pieces = self.changes.pieces[slice(*self.changes.cases["pieces"][case : case + 2])]
        buses = pieces["bus"][(pieces["grounded"] == 0) & (pieces["dead"] == 0)]
        return after if after.islands_get_own_slack else replace(after, slacks=after.slacks.with_buses(ints(buses)))


def batches(
    system: DCSystem, cases: Cases, participation: Participation | None, work: Workspace, most: int, snapshots: int = 1
) -> Iterator[Batch]:
    """Each has at `most` that many cases."""
    for part, changes in batched_changes(system, cases, participation, most, snapshots):
        yield Batch(part, changes, CompensationMatrix(system, changes, work))


def batched_changes(
    system: DCSystem, cases: Cases, participation: Participation | None, most: int = _MOST_CASES, snapshots: int = 1
) -> Iterator[tuple[slice, TopologyChanges]]:
    """What the graph alone says of each batch. It takes no solve."""
    events, islands_get_own_slack = cases.events, bool(system.grid.islands_get_own_slack)
    splits = (
        int(np.bincount(cases.case_of_event[events.kind == SPLIT], minlength=1).max()) if SPLIT in events.kind else 0
    )
    graph, room = _borrow(system, splits)
    if islands_get_own_slack:
        rank = graph.terminals["rank"][graph.first_unit :].copy()
    else:
        # Only a piece that shares its loss carries on without a slack. Its heaviest participant stands in.
        rank = np.full(len(system.grid.unit_bus), UNRANKED)
        if participation is not None:
            by_weight = participation.units[np.argsort(-participation.weight[:, 0], kind="stable")]
            rank[by_weight] = np.arange(len(by_weight))
    begin, budget = 0, _CELLS // max(snapshots, _LEAST_SNAPSHOTS)
    while begin < len(cases):
        changes = room._replace(cases=room.cases[: min(len(cases) - begin, most) + 1])
        size = find_changes(
            graph, events, begin, rank, islands_get_own_slack, participation is not None, budget, changes
        )
        changes, begin = changes.first(size), begin + size
        if begin == len(cases):
            system.scratch.append((graph, room))
        yield slice(begin - size, begin), changes


def _borrow(system: DCSystem, splits: int) -> tuple[Graph, TopologyChanges]:
    """A graph that no other thread is marking, and tables to fill."""
    with suppress(IndexError):
        graph, room = system.scratch.pop()
        if len(graph.buses) >= graph.n_buses + splits:
            return graph, room
    graph = Graph.of(system, splits + 1)
    # No one case can add more rows to a table than the graph's lists are long.
    return graph, TopologyChanges.with_room(_MOST_CASES, graph.lists.shape[1] + _CELLS // _LEAST_SNAPSHOTS)
