"""Takes a list of cases in batches of bounded memory, and prepares all that does not depend on the flows.

That is each case's topology changes and its inverted compensation matrix. N-1 screening and `OutageResponse` hand a
batch to `Compensation`, which solves it in any number of snapshots.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Ints, ints
from ..network.grid import Grid, Participation
from ..network.solver import Workspace
from ..network.system import DCSystem
from .cases import SPLIT, Cases
from .changes import TopologyChanges
from .compensation_matrix import CompensationMatrix
from .find_changes import find_changes
from .graph import UNRANKED, Graph
from .islands import IslandRules

# A batch ends once the rows of all its tables, times the number of snapshots, pass this.
_MAX_CELLS = 2**20
# Fewer snapshots count as this many, which bounds the length of the tables.
_MIN_SNAPSHOTS = 8
_MAX_CASES = 4096


class Batch(NamedTuple):
    """Some consecutive cases of a list. Within the batch they are numbered from 0."""

    part: slice  # their positions in the whole list
    changes: TopologyChanges
    compensation_matrix: CompensationMatrix

    @property
    def causes_islanding(self) -> Bools:
        """For each case, whether it cuts off a bus that is not outaged itself."""
        return np.diff(self.changes.first_row["buses"]) > 0

    def with_new_slacks(self, case: int, outaged_grid: Grid) -> Grid:
        """Return the grid after a case, with a slack added to each island that lives on without one."""
        if outaged_grid.islands_get_own_slack:
            return outaged_grid
        first_island = self.changes.first_row["islands"]
        islands = self.changes.islands[first_island[case] : first_island[case + 1]]
        buses = islands["slack_bus"][(islands["is_remainder"] == 0) & (islands["is_dead"] == 0)]
        return replace(outaged_grid, slacks=outaged_grid.slacks.with_buses(ints(buses)))


def batches(
    system: DCSystem,
    cases: Cases,
    participation: Participation | None,
    work: Workspace,
    max_cases: int,
    n_snapshots: int = 1,
) -> Iterator[Batch]:
    """Yield the cases in order, in batches of up to `max_cases` cases.

    `participation` names the units that share a loss of power, if any. `n_snapshots` is the number of snapshots in
    which each batch will be solved: the more there are, the smaller the batches.
    """
    for part, changes in batched_changes(system, cases, participation, max_cases, n_snapshots):
        yield Batch(part=part, changes=changes, compensation_matrix=CompensationMatrix(system, changes, work))


def batched_changes(
    system: DCSystem,
    cases: Cases,
    participation: Participation | None,
    max_cases: int = _MAX_CASES,
    n_snapshots: int = 1,
) -> Iterator[tuple[slice, TopologyChanges]]:
    """Like `batches`, but yield only the positions of each batch's cases and their changes. That takes no solve."""
    graph, buffers = _borrow_graph(system, _max_splits_per_case(cases))
    rules = IslandRules(
        islands_get_own_slack=bool(system.grid.islands_get_own_slack),
        loss_is_shared=participation is not None,
        unit_rank=_rank_units_as_slacks(system.grid, graph, participation),
    )
    max_rows = _MAX_CELLS // max(n_snapshots, _MIN_SNAPSHOTS)
    start = 0
    while start < len(cases):
        capacity = min(len(cases) - start, max_cases)
        tables = buffers._replace(first_row=buffers.first_row[: capacity + 1])
        n_cases = find_changes(graph, cases.events, start, rules, max_rows, tables)
        changes = tables.copy_of_first(n_cases)
        stop = start + n_cases
        if stop == len(cases):
            # Give the graph back before the last yield, because the caller need not come back after it.
            system.scratch.append((graph, buffers))
        yield slice(start, stop), changes
        start = stop


def _max_splits_per_case(cases: Cases) -> int:
    if SPLIT not in cases.events.kind:
        return 0
    return int(np.bincount(cases.case_of_event[cases.events.kind == SPLIT], minlength=1).max())


def _rank_units_as_slacks(grid: Grid, graph: Graph, participation: Participation | None) -> Ints:
    """Return each unit's rank as the new slack of an island, where lower is better, or UNRANKED."""
    if grid.islands_get_own_slack:
        return graph.terminals["slack_rank"][graph.first_unit_terminal :].copy()
    # Only an island that shares its loss lives on without a slack. Its participant with the largest weight, in the
    # first snapshot, takes that role.
    rank = np.full(len(grid.unit_bus), UNRANKED)
    if participation is not None:
        by_weight = participation.units[np.argsort(-participation.weight[:, 0], kind="stable")]
        rank[by_weight] = np.arange(len(by_weight))
    return rank


def _borrow_graph(system: DCSystem, max_splits: int) -> tuple[Graph, TopologyChanges]:
    """Return a graph that no other thread is using, and tables to fill: from the system's pool, or else new ones."""
    with suppress(IndexError):
        graph, buffers = system.scratch.pop()
        if len(graph.buses) >= graph.n_buses + max_splits:
            return graph, buffers
    graph = Graph.of(system, max_splits + 1)
    # The last case of a batch may overshoot the limit, but by no more rows than the graph's work arrays are long.
    n_rows = _MAX_CELLS // _MIN_SNAPSHOTS + len(graph.work.queue)
    return graph, TopologyChanges.allocate(_MAX_CASES, n_rows)
