"""The rows of a result: branches, and signed sums of them."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, ints
from .couplers import coupler_weights
from .grid import Grid
from .system import DCSystem

_NONE = ints()


@lru_cache(maxsize=8)
def _no_interfaces(n_branches: int) -> Any:
    """SciPy takes as long to make an empty matrix as an outage takes to solve."""
    return sparse.csr_array((0, n_branches))


class Monitors(NamedTuple):
    """What is watched: each row is one branch, or an interface (a signed sum of branches).

    An ideal coupler is an interface too, to which the power entering some buses adds.
    """

    branch: Ints  # -1 for an interface
    interfaces: Any  # sparse, interfaces x branches, in the order of their rows
    buses: Any = None  # sparse, interfaces x buses; None without couplers
    undetermined: Ints = _NONE  # the rows of couplers whose flow the grid leaves open

    @staticmethod
    def of(branches: Ints, n_branches: int) -> "Monitors":
        return Monitors(branches, _no_interfaces(n_branches))

    @property
    def interface_rows(self) -> Ints:
        return np.flatnonzero(self.branch < 0)

    def each_interface(self) -> Iterator[tuple[int, Ints, Floats]]:
        """Its row, its branches and their signs."""
        signs = self.interfaces
        for row, begin, stop in zip(self.interface_rows.tolist(), signs.indptr[:-1], signs.indptr[1:], strict=True):
            yield row, ints(signs.indices[begin:stop]), signs.data[begin:stop]

    def can_carry_flow(self, system: DCSystem) -> Bools:
        """Per row: can it have a flow that is known?"""
        carrying = np.append(system.branch_is_live, True)[self.branch]
        carrying[self.undetermined] = False
        return carrying

    def take(self, rows: Ints) -> "Monitors":
        interface = np.cumsum(self.branch < 0) - 1
        chosen = interface[rows][self.branch[rows] < 0]
        if not len(chosen):
            return Monitors.of(self.branch[rows], self.interfaces.shape[1])
        buses = None if self.buses is None else self.buses[chosen]
        return Monitors(
            self.branch[rows], self.interfaces[chosen], buses, np.flatnonzero(np.isin(rows, self.undetermined))
        )

    def interface_weights(self, grid: Grid) -> Any:
        """Sparse, interfaces x (branches + units): the weight of each one's MW."""
        if self.buses is None:
            return self.interfaces
        return sparse.csr_array(sparse.hstack([self.interfaces, self.buses[:, grid.unit_bus]]))

    def flows_in_state(self, grid: Grid, flows: Floats, power: Floats) -> Floats:
        """Rows x columns from branches x columns and units x columns. `grid` is the intact one."""
        readings = self.flows_from_branches(flows)
        if self.buses is not None:
            readings[self.interface_rows] += self.buses @ grid.injection(power)
        return readings

    def flows_from_branches(self, flows: Floats) -> Floats:
        """Rows x columns from branches x columns. For a coupler, this leaves out what enters its buses."""
        readings = flows[self.branch]
        if self.interfaces.shape[0]:
            readings[self.interface_rows] = self.interfaces @ flows
        return readings

    def matrix(self) -> Any:
        """Sparse rows x branches."""
        plain, members = np.flatnonzero(self.branch >= 0), self.interfaces.tocoo()
        rows = np.concatenate([plain, self.interface_rows[members.row]])
        columns = np.concatenate([self.branch[plain], members.col])
        signs = np.concatenate([np.ones(len(plain)), members.data])
        return sparse.csr_array((signs, (rows, columns)), (len(self.branch), self.interfaces.shape[1]))


def monitors_of(grid: Grid, rows: Ints, interfaces: list[Any]) -> Monitors:
    """`rows` are branches, ideal ones too, and -1 for each of the `interfaces`, which are sparse 1 x branches."""
    is_coupler = np.append(grid.ideal, False)[rows] if grid.ideal.any() else np.zeros(0, dtype=bool)
    if not is_coupler.any():
        return (
            Monitors(rows, sparse.csr_array(sparse.vstack(interfaces)))
            if interfaces
            else Monitors.of(rows, grid.n_branches)
        )
    couplers = coupler_weights(grid, rows[is_coupler])
    order = np.argsort(np.concatenate([np.flatnonzero(rows < 0), np.flatnonzero(is_coupler)]))
    branches, buses = (
        sparse.csr_array(sparse.vstack(parts))[order]
        for parts in (
            [*interfaces, couplers.branches],
            [sparse.csr_array((len(interfaces), grid.n_buses)), couplers.buses],
        )
    )
    return Monitors(np.where(is_coupler, -1, rows), branches, buses, np.flatnonzero(is_coupler)[couplers.undetermined])
