"""What the graph alone decides: islands, their slacks, and bridges."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools, Floats, Ints, sum_by
from ..machine.jit import kernel
from .grid import Grid


@kernel
def _join(label: Ints, from_bus: Ints, to_bus: Ints, joins: Bools) -> None:
    """Union-find. Leaves each bus labelled with the lowest bus that it is joined to."""
    for branch in range(len(joins)):
        if joins[branch]:
            a, b = from_bus[branch], to_bus[branch]
            while label[a] != a:
                label[a] = label[label[a]]
                a = label[a]
            while label[b] != b:
                label[b] = label[label[b]]
                b = label[b]
            label[max(a, b)] = min(a, b)
    for bus in range(len(label)):
        label[bus] = label[label[bus]]


def components(size: int, from_bus: Ints, to_bus: Ints, joins: Bools) -> Ints:
    """For each bus, the lowest bus that the `joins` branches connect it to."""
    label = np.arange(size, dtype=np.int64)
    _join(label, from_bus, to_bus, joins)
    return label


@dataclass(frozen=True)
class Islands:
    """Connectivity of a grid. Nodes and islands are named by their lowest bus."""

    node: Ints  # per bus: the buses that ideal switches fuse share one
    island: Ints  # per bus
    references: Ints  # the slack candidates that set an angle, one per grounded node
    energised: Bools  # per bus: its island has a slack


def find_islands(grid: Grid) -> Islands:
    node = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)
    island = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed)
    rivals = (island if grid.islands_get_own_slack else node)[grid.slacks.bus]
    best = np.full(grid.n_buses, len(rivals))
    np.minimum.at(best, rivals, np.arange(len(rivals)))
    references = np.sort(best[best < len(rivals)])
    has_slack = np.zeros(grid.n_buses, dtype=bool)
    has_slack[island[grid.slacks.bus[references]]] = True
    return Islands(node, island, references, has_slack[island])


def slack_units(grid: Grid, islands: Islands) -> Ints:
    """The units that balance the grid."""
    units = grid.slacks.unit[islands.references] if grid.islands_get_own_slack else grid.slacks.unit
    return units[units >= 0]


@kernel
def _walk(first: Ints, neighbour: Ints, via: Ints, state: Ints, cycles: Ints, below: Ints) -> None:
    """Depth-first search from the last node: visit times, bridges and cycle labels."""
    entry, leave, low, parent, arrival, cursor, crossing = (
        state[0], state[1], state[2], state[3], state[4], state[5], state[6],
    )  # fmt: skip
    node = len(entry) - 1
    entry[node], low[node], cursor[node], crossing[node] = 0, 0, first[node], 0
    clock = 1
    while node >= 0:
        if cursor[node] < first[node + 1]:
            other, branch = neighbour[cursor[node]], via[cursor[node]]
            cursor[node] += 1
            if entry[other] < 0:
                entry[other], low[other], cursor[other], crossing[other] = clock, clock, first[other], 0
                parent[other], arrival[other] = node, branch
                clock += 1
                node = other
            elif branch != arrival[node]:
                low[node] = min(low[node], entry[other])
                crossing[node] ^= cycles[branch]
            continue
        leave[node] = clock
        above = parent[node]
        if above >= 0:
            cycles[arrival[node]] = crossing[node]
            crossing[above] ^= crossing[node]
            low[above] = min(low[above], low[node])
            if low[node] == entry[node]:
                below[arrival[node]] = node
        node = above


@dataclass(frozen=True)
class SpanningTree:
    """A depth-first tree over the solver's rows, rooted where all slacks meet.

    A bridge cuts off its subtree, which is the range `place:subtree_end` of visit times.
    """

    preorder: Ints  # per row: its visit time
    branch_preorder: Ints  # per branch: the later visit time of its two ends
    subtree_end: Ints  # per branch; a chord's range is empty
    cut_off_root: Ints  # per branch: the row that a bridge cuts off, else -1
    # Each chord gets 64 random bits, each tree branch the XOR of the chords around it.
    # The labels of a cut always XOR to zero.
    cycle_labels: Ints

    @cached_property
    def by_place(self) -> tuple[Ints, Ints]:
        """The branches in the order of their places, and where each visit time begins among them."""
        counts = np.bincount(self.branch_preorder, minlength=len(self.preorder))
        return np.argsort(self.branch_preorder), np.concatenate([[0], np.cumsum(counts)])

    def sum_below(self, branches: Ints, rows: Ints, values: Floats) -> Floats:
        """For each branch, the sum of the `values` (one line per row in `rows`) in its subtree."""
        running = np.cumsum(sum_by(self.preorder[rows] + 1, values, len(self.preorder) + 1), axis=0)
        return running[self.subtree_end[branches]] - running[self.branch_preorder[branches]]


def find_spanning_tree(start: Ints, end: Ints, live: Bools, ground: int) -> SpanningTree:
    branches = np.flatnonzero(live & (start != end))
    tails = np.concatenate([start[branches], end[branches]])
    order = np.argsort(tails, kind="stable")
    first = np.concatenate([[0], np.cumsum(np.bincount(tails, minlength=ground + 1))])
    neighbour = np.concatenate([end[branches], start[branches]])[order]
    state = np.full((7, ground + 1), -1, dtype=np.int64)
    cycles = np.random.default_rng(0).integers(1, 2**63, len(start), dtype=np.int64)
    below = np.full(len(start), -1, dtype=np.int64)
    _walk(first, neighbour, np.tile(branches, 2)[order], state, cycles, below)
    entry, leave, arrival = state[0], state[1], state[4]
    place = np.maximum(entry[start], entry[end])
    subtree_end = place.copy()
    subtree_end[arrival[arrival >= 0]] = leave[arrival >= 0]
    return SpanningTree(entry, place, subtree_end, below, cycles)
