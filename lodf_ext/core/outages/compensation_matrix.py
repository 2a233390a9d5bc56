"""The small dense system of each case: how its ports' angles act on each other through the intact grid.

With S the branches x ports matrix of the ends that come off, and W = A' diag(b) S,

    K = S' diag(b) S - W' B^-1 W

A fixed port's row is that of the identity.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..network.solver import Injections, Workspace, solve_selected
from ..network.system import DCSystem
from .changes import TopologyChanges

# Rounding errors grow by the inverse of K, scaled by the ports' own susceptance. Past 1 / STIFF the outaged
# grid gets a factorization of its own. Islanding is never decided here.
ILL_CONDITIONED = 1e-6
# With more ports, that factorization is quicker than inverting K.
_MOST_PORTS = 128


class CompensationMatrix:
    """K^-1 for each case of a batch. A `stiff` case has none, and its ports get no angle."""

    def __init__(self, system: DCSystem, changes: TopologyChanges, work: Workspace) -> None:
        self._system, self._work, ports, ends = system, work, changes.ports, changes.ends
        self._first = first = changes.cases["ports"].copy()
        size, case, branch, port = first[1:] - first[:-1], changes.case_of("ports"), ends["branch"], ends["port"]
        self._size = size = size * (size <= _MOST_PORTS)
        self.ill_conditioned: Bools = first[1:] > first[:-1] + size
        susceptance = system.flow_equations.susceptance[branch]
        each = system.flow_equations.take(branch)._replace(susceptance=susceptance * ends["weight"]).as_injections()
        self.transfers = each._replace(indptr=2 * np.append(ports["end"], len(ends)))  # W
        self._fixed, self._angle = ports["fixed"] != 0, ports["angle"]

        cells = -self._through_grid(self.transfers, case)
        row_start = size[case].cumsum() - size[case]
        own = susceptance * np.abs(ends["weight"])
        for column, sign in ((port, 1.0), (ends["far"], -1.0)):
            counts = (column >= 0) & (size[case[port]] > 0)
            np.add.at(cells, (row_start[port] + column - first[case[port]])[counts], sign * own[counts])
        scale = np.maximum(np.bincount(port, np.abs(own), len(ports)), 1e-300) ** -0.5
        self._inverses: list[tuple[Ints, Floats]] = []
        for count in set(size.tolist()) - {0}:
            chosen, span = np.flatnonzero(size == count), np.arange(count)
            members = first[chosen, None] + span
            inverse, growth = _inverse(cells[row_start[members, None] + span], scale[members], self._fixed[members])
            self.ill_conditioned[chosen] = stiff = ~(growth * ILL_CONDITIONED < 1)
            inverse[stiff] = 0.0
            self._inverses.append((members, inverse))

    def _through_grid(self, columns: Injections, case: Ints) -> Floats:
        """W' B^-1 q for each column q and the ports of its case, one column after the other."""
        begin, size = self._first[case], self._size[case]
        out = np.empty(size.sum())
        solve_selected(self._system.factor, columns, self.transfers, begin, begin + size, out, self._work)
        return out

    def needs_solving(self, case: Ints) -> Bools:
        """Do injections reach a port of that case whose angle is free?"""
        free = np.concatenate([[0], np.cumsum(~self._fixed)])[self._first]
        return ((free[1:] > free[:-1]) & ~self.ill_conditioned)[case]

    def take_off(self, gap: Floats, columns: Injections, case: Ints, time: Ints) -> None:
        """From the ports x snapshots `gap`, take what each column, of a case and a snapshot, sends through them."""
        size = self._size[case]
        ports = np.repeat(self._first[case] - (size.cumsum() - size), size) + np.arange(size.sum())
        np.subtract.at(gap, (ports, time.repeat(size)), self._through_grid(columns, case))

    def angles(self, gap: Floats) -> Floats:
        """Ports x snapshots."""
        known, angles = np.where(self._fixed[:, None], self._angle[:, None], gap), np.zeros(gap.shape)
        for members, inverse in self._inverses:
            angles[members] = inverse @ known[members]
        return angles


def _inverse(matrices: Floats, scale: Floats, fixed: Bools) -> tuple[Floats, Floats]:
    """Of a stack of matrices, whose `fixed` rows become those of the identity; and by how much it magnifies errors."""
    identity = np.eye(matrices.shape[1])
    scale = np.where(fixed, 1.0, scale)
    both = scale[:, :, None] * scale[:, None, :]
    free = ~(fixed[:, :, None] | fixed[:, None, :])
    scaled = np.where(free, matrices * both, identity)
    try:
        inverse = np.linalg.inv(scaled)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(scaled)[0] == 0
        inverse = np.linalg.inv(np.where(singular[:, None, None], identity, scaled))
        inverse[singular] = 2 / ILL_CONDITIONED
    growth = np.abs(inverse).sum(axis=2).max(axis=1)
    inverse *= both
    if fixed.any():
        inverse -= inverse @ np.where(~fixed[:, :, None] & fixed[:, None, :], matrices, 0.0)
    return inverse, growth
