"""Pairs of branches that split the grid only together, many at a time.

First the cut-off piece is brought into balance, by an injection at its new slack. Then one of
the two branches goes out as a single, which leaves nothing on the other.
"""

from itertools import combinations

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..network.solver import Injections
from ..network.system import System
from ..network.topology import Tree
from ..outages.singles import Singles, promoted_rows


def find_cutsets(tree: Tree, singles: Singles) -> tuple[Ints, Ints]:
    """2 x pairs: the positions in `singles` of the upper and the lower branch; and the pairs that are one branch.

    Both lie on the same cycles. They cut off the upper one's subtree without the lower one's.
    """
    meshed = np.flatnonzero(~singles.bridge)
    branches = singles.branch[meshed]
    order = np.lexsort(((tree.place - tree.subtree_end)[branches], tree.cycles[branches]))
    starts = np.flatnonzero(np.diff(tree.cycles[branches[order]], prepend=-1, append=-1))
    chains = (meshed[order[starts[k] : starts[k + 1]]].tolist() for k in np.flatnonzero(np.diff(starts) > 1))
    pairs = ints([pair for chain in chains for pair in combinations(chain, 2)]).reshape(-1, 2).T
    distinct = singles.branch[pairs[0]] != singles.branch[pairs[1]]
    return pairs[:, distinct], pairs[:, ~distinct]


class Cutsets:
    """The factors of a few such pairs. Matrices are pairs x branches."""

    def __init__(self, system: System, upper: Singles, lower: Ints) -> None:
        self._tree, self._upper, self._lower = system.tree, upper.branch, lower
        self._each = np.arange(len(lower))
        start, end = system.meters.start, system.meters.end
        # +1 where the branch's flow leaves the piece.
        self._signs = [2.0 * self._inside(system.tree.entry[start[b], None])[:, 0] - 1 for b in (upper.branch, lower)]
        if system.grid.promotes:
            balancing, self._dead = promoted_rows(system, upper.branch, lower), None
        else:
            balancing = np.where(self._signs[0] > 0, start[upper.branch], end[upper.branch])
            self._dead = self._inside(system.tree.place)
        self._shed = system.solve(Injections.regular(balancing[:, None], np.full((len(lower), 1), -1.0)))
        self._loop = system.solve(upper.injections)
        self._loop[self._each, upper.branch], self._loop[self._each, lower] = -1.0, self._signs[0] * self._signs[1]

    def _inside(self, times: Ints) -> Bools:
        begin, stop = self._tree.place, self._tree.subtree_end
        within = [(begin[b, None] <= times) & (times < stop[b, None]) for b in (self._upper, self._lower)]
        return within[0] & ~within[1]

    def together(self, before: Floats) -> Floats:
        """The flows with both branches out."""
        export = self._signs[0] * before[self._upper] + self._signs[1] * before[self._lower]
        flows = self._shed * export[:, None]
        flows += before
        flows += self._loop * flows[self._each, self._upper, None]
        if self._dead is not None:
            np.copyto(flows, 0.0, where=self._dead)
        flows[self._each, self._upper] = flows[self._each, self._lower] = 0.0
        return flows

    def alone(self, before: Floats, pairs: Ints) -> list[Floats]:
        """For some of the pairs, the flows with the one branch out, and with the other."""
        drivers = before[self._upper], -self._signs[0] * self._signs[1] * before[self._lower]
        return [before + self._loop[pairs] * driver[pairs, None] for driver in drivers]
