"""What the graph of the grid decides, without any reactance: its nodes, its islands and their slacks, and bridges.

Nodes and islands are connected components, found by union-find. A *bridge* is a branch whose outage causes islanding.
Bridges are found by Tarjan's depth-first search, which also numbers the vertices so that whatever a bridge cuts off has
consecutive numbers. `DCSystem` runs both once for its grid, and `outages/` uses the results to recognise islanding.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from ..machine.jit import kernel
from .grid import Grid

# Random cycle labels lie below this, so that they fill the positive range of an int64.
_CYCLE_LABEL_LIMIT = 2**63


@kernel
def _union_find(parent: Ints, from_bus: Ints, to_bus: Ints, connects: Bools) -> None:
    """Merge the two ends of each branch that `connects`.

    Each bus starts as its own `parent`, and ends with the lowest bus of its component as its parent.
    """
    for branch in range(len(connects)):
        if connects[branch]:
            # Climb from each end to its root, and halve the path on the way.
            from_root = from_bus[branch]
            while parent[from_root] != from_root:
                parent[from_root] = parent[parent[from_root]]
                from_root = parent[from_root]
            to_root = to_bus[branch]
            while parent[to_root] != to_root:
                parent[to_root] = parent[parent[to_root]]
                to_root = parent[to_root]
            parent[max(from_root, to_root)] = min(from_root, to_root)
    # A parent is never higher than its child, so in ascending order it already points at the root.
    for bus in range(len(parent)):
        parent[bus] = parent[parent[bus]]


def components(size: int, from_bus: Ints, to_bus: Ints, joins: Bools) -> Ints:
    """Return for each of `size` buses the lowest bus that it is connected to, over the branches marked in `joins`."""
    lowest_bus = np.arange(size, dtype=np.int64)
    _union_find(lowest_bus, from_bus, to_bus, joins)
    return lowest_bus


@dataclass(frozen=True)
class Islands:
    """The connectivity of a grid. A node and an island are each identified by their lowest bus."""

    node: Ints  # per bus: its node, which it shares with the buses that closed ideal switches fuse it with
    island: Ints  # per bus: its island
    references: Ints  # the positions in `Grid.slacks` of the slacks that set an angle, ascending; at most one per node
    energised: Bools  # per bus: whether its island has a slack


def find_islands(grid: Grid) -> Islands:
    """Find the nodes and islands of a grid, and choose the slacks among its candidates."""
    node = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)
    island = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed)

    # The first candidate of each group sets the angle. A group is an island if that has one slack, and else a node.
    group_of_candidate = (island if grid.islands_get_own_slack else node)[grid.slacks.bus]
    n_candidates = len(group_of_candidate)
    first_of_group = np.full(grid.n_buses, n_candidates)
    np.minimum.at(first_of_group, group_of_candidate, np.arange(n_candidates))
    references = np.sort(first_of_group[first_of_group < n_candidates])

    island_has_slack = np.zeros(grid.n_buses, dtype=bool)
    island_has_slack[island[grid.slacks.bus[references]]] = True
    return Islands(node=node, island=island, references=references, energised=island_has_slack[island])


def slack_units(grid: Grid, islands: Islands) -> Ints:
    """Return the units that deliver the slacks' power. A slack bus without a unit adds none."""
    units = grid.slacks.unit[islands.references] if grid.islands_get_own_slack else grid.slacks.unit
    return units[units >= 0]


class _Adjacency(NamedTuple):
    """A graph in CSR form. Each branch has two entries, one at each of its ends."""

    indptr: Ints  # vertex v has the entries `indptr[v]:indptr[v + 1]`
    neighbour: Ints  # per entry: the vertex at the other end
    branch: Ints  # per entry


class _DepthFirstSearch(NamedTuple):
    """The state of the search. Each array has one item for each vertex, which is -1 until the vertex is reached."""

    preorder: Ints  # how many vertices were reached before it
    subtree_end: Ints  # how many had been reached when its subtree was finished
    low_link: Ints  # the lowest preorder of itself, or of a vertex that a chord from its subtree leads to
    parent: Ints  # the vertex from which it was reached; -1 for the root
    parent_branch: Ints  # the branch by which it was reached; -1 for the root
    next_entry: Ints  # the first of its entries in `_Adjacency` that has not been followed yet
    chord_labels: Ints  # the XOR of the labels of the chords that have exactly one end in its subtree


@kernel
def _search_depth_first(graph: _Adjacency, search: _DepthFirstSearch, cycle_labels: Ints, cut_off_root: Ints) -> None:
    """Search the graph from its last vertex, without recursion, and fill in `search`.

    The other two arrays have one item for each branch, and become the fields of `SpanningTree` with the same names.
    `cycle_labels` comes filled with random numbers, and `cut_off_root` with -1.
    """
    vertex = len(search.preorder) - 1
    search.preorder[vertex] = 0
    search.low_link[vertex] = 0
    search.next_entry[vertex] = graph.indptr[vertex]
    search.chord_labels[vertex] = 0
    n_reached = 1
    while vertex >= 0:
        entry = search.next_entry[vertex]
        if entry < graph.indptr[vertex + 1]:
            search.next_entry[vertex] = entry + 1
            neighbour = graph.neighbour[entry]
            branch = graph.branch[entry]
            if search.preorder[neighbour] < 0:
                # The neighbour is new, so this branch joins the tree. Go down it.
                search.preorder[neighbour] = n_reached
                search.low_link[neighbour] = n_reached
                search.next_entry[neighbour] = graph.indptr[neighbour]
                search.chord_labels[neighbour] = 0
                search.parent[neighbour] = vertex
                search.parent_branch[neighbour] = branch
                n_reached += 1
                vertex = neighbour
            elif branch != search.parent_branch[vertex]:
                # A chord. It is met from both ends, so its label cancels in any subtree that holds both.
                search.low_link[vertex] = min(search.low_link[vertex], search.preorder[neighbour])
                search.chord_labels[vertex] ^= cycle_labels[branch]
        else:
            # The subtree of this vertex is finished. Hand its findings to the parent, and go back up.
            search.subtree_end[vertex] = n_reached
            parent = search.parent[vertex]
            if parent >= 0:
                branch = search.parent_branch[vertex]
                cycle_labels[branch] = search.chord_labels[vertex]
                search.chord_labels[parent] ^= search.chord_labels[vertex]
                search.low_link[parent] = min(search.low_link[parent], search.low_link[vertex])
                if search.low_link[vertex] == search.preorder[vertex]:  # no chord leaves the subtree: a bridge
                    cut_off_root[branch] = vertex
            vertex = parent


@dataclass(frozen=True)
class SpanningTree:
    """A depth-first spanning tree. In a `DCSystem`, its vertices are the matrix rows, and its root the reference row.

    A branch of the graph is either a tree branch or a *chord*, which closes a loop. *Preorder* numbers the vertices as
    the search reaches them. The subtree below a tree branch is then the range `branch_preorder:subtree_end` of those
    numbers. For a bridge, that is what its outage cuts off.
    """

    preorder: Ints  # per vertex
    branch_preorder: Ints  # per branch: the higher preorder of its two ends
    subtree_end: Ints  # per branch; the range of any branch outside the tree is empty
    cut_off_root: Ints  # per branch: for a bridge, its end on the side that it cuts off; else -1
    # Per branch. A chord has a random label, and a tree branch the XOR of those of the chords whose loops run through
    # it. A loop crosses between two parts of the graph an even number of times. So the labels of all branches between
    # two parts always XOR to zero, which is a quick test of whether an outage can cause islanding.
    cycle_labels: Ints

    @cached_property
    def branches_by_preorder(self) -> tuple[Ints, Ints]:
        """The branches sorted by `branch_preorder`, and a CSR index pointer into them, by that preorder.

        So the branches that have an end in a subtree are one slice of the sorted ones.
        """
        counts = np.bincount(self.branch_preorder, minlength=len(self.preorder))
        return np.argsort(self.branch_preorder), np.concatenate([[0], np.cumsum(counts)])

    def sum_below(self, branches: Ints, vertices: Ints, values: Floats) -> Floats:
        """Return the sum of the `values` in the subtree below each of `branches`, as `branches` x columns.

        `values` is items x columns, and `vertices` holds the vertex at which each item lies.
        """
        # Row k of the prefix sums is the total of the vertices whose preorder is below k.
        prefix_sums = np.cumsum(sum_by(self.preorder[vertices] + 1, values, len(self.preorder) + 1), axis=0)
        return prefix_sums[self.subtree_end[branches]] - prefix_sums[self.branch_preorder[branches]]


def find_spanning_tree(from_vertex: Ints, to_vertex: Ints, live: Bools, root: int) -> SpanningTree:
    """Return the depth-first tree of the `live` branches, which run from `from_vertex` to `to_vertex`.

    The vertices are numbered from 0 to `root`, which is the root.
    """
    n_vertices = root + 1
    n_branches = len(from_vertex)
    graph = _make_adjacency(from_vertex, to_vertex, np.flatnonzero(live & (from_vertex != to_vertex)), n_vertices)
    search = _DepthFirstSearch._make(np.full((len(_DepthFirstSearch._fields), n_vertices), -1, dtype=np.int64))
    cycle_labels = np.random.default_rng(0).integers(1, _CYCLE_LABEL_LIMIT, n_branches, dtype=np.int64)
    cut_off_root = np.full(n_branches, -1, dtype=np.int64)
    _search_depth_first(graph, search, cycle_labels, cut_off_root)

    branch_preorder = np.maximum(search.preorder[from_vertex], search.preorder[to_vertex])
    subtree_end = branch_preorder.copy()
    has_parent = search.parent_branch >= 0
    subtree_end[search.parent_branch[has_parent]] = search.subtree_end[has_parent]
    return SpanningTree(
        preorder=search.preorder,
        branch_preorder=branch_preorder,
        subtree_end=subtree_end,
        cut_off_root=cut_off_root,
        cycle_labels=cycle_labels,
    )


def _make_adjacency(from_vertex: Ints, to_vertex: Ints, branches: Ints, n_vertices: int) -> _Adjacency:
    """Return the graph of `branches`. `from_vertex` and `to_vertex` cover all branches of the grid."""
    near_ends = np.concatenate([from_vertex[branches], to_vertex[branches]])
    far_ends = np.concatenate([to_vertex[branches], from_vertex[branches]])
    order = np.argsort(near_ends, kind="stable")
    return _Adjacency(
        indptr=np.concatenate([[0], np.cumsum(np.bincount(near_ends, minlength=n_vertices))]),
        neighbour=far_ends[order],
        branch=np.tile(branches, 2)[order],
    )
