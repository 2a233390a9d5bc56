"""The monitored rows of a study, and how their flows follow from the flows of the branches.

A monitored row is one of three things:

- a branch, whose flow is its own;
- an interface, whose flow is a weighted sum of branch flows;
- a coupler (an ideal switch), whose flow is a weighted sum of branch flows and bus injections (see `couplers`).

`Monitors` stores a coupler as an interface that has weights on buses too. So "interface" below includes couplers.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, ints
from .couplers import coupler_weights
from .grid import Grid
from .system import DCSystem

_NO_ROWS = ints()


@lru_cache(maxsize=8)
def _no_interfaces(n_branches: int) -> Any:
    """Return an empty 0 x branches matrix. It is cached: SciPy takes as long to make it as an outage takes to solve."""
    return sparse.csr_array((0, n_branches))


class Monitors(NamedTuple):
    """The monitored rows, in the order of a result's rows. `monitors_of` builds them."""

    branch: Ints  # per monitored row: its branch, or -1 for an interface
    # CSR, interfaces x branches: the weights of the branch flows, in the order of the monitored rows.
    branch_weights: Any
    bus_weights: Any = None  # CSR, interfaces x buses: the weights of the bus injections; None without couplers
    undetermined: Ints = _NO_ROWS  # the monitored rows of the couplers whose flow the grid does not determine

    @staticmethod
    def of(branches: Ints, n_branches: int) -> "Monitors":
        """Return monitors of `branches` alone, in a grid of `n_branches`."""
        return Monitors(branch=branches, branch_weights=_no_interfaces(n_branches))

    @property
    def interface_rows(self) -> Ints:
        """The monitored row of each interface."""
        return np.flatnonzero(self.branch < 0)

    def each_interface(self) -> Iterator[tuple[int, Ints, Floats]]:
        """Yield for each interface its monitored row, its branches, and their weights."""
        weights = self.branch_weights
        for row, begin, stop in zip(self.interface_rows.tolist(), weights.indptr[:-1], weights.indptr[1:], strict=True):
            yield row, ints(weights.indices[begin:stop]), weights.data[begin:stop]

    def can_carry_flow(self, system: DCSystem) -> Bools:
        """Return for each monitored row whether it is a live branch, or an interface whose flow is determined."""
        can_carry = np.append(system.branch_is_live, True)[self.branch]  # an interface's -1 picks the appended True
        can_carry[self.undetermined] = False
        return can_carry

    def take(self, rows: Ints) -> "Monitors":
        """Return the monitors of the given monitored rows, in that order."""
        interface_of_row = np.cumsum(self.branch < 0) - 1
        taken_interfaces = interface_of_row[rows][self.branch[rows] < 0]
        if not len(taken_interfaces):
            return Monitors.of(self.branch[rows], self.branch_weights.shape[1])
        return Monitors(
            branch=self.branch[rows],
            branch_weights=self.branch_weights[taken_interfaces],
            bus_weights=None if self.bus_weights is None else self.bus_weights[taken_interfaces],
            undetermined=np.flatnonzero(np.isin(rows, self.undetermined)),
        )

    def interface_weights(self, grid: Grid) -> Any:
        """Return the weight of each branch's flow and each unit's power, as CSR interfaces x (branches + units).

        Without couplers no unit has a weight, and the columns of the units are left out.
        """
        if self.bus_weights is None:
            return self.branch_weights
        return sparse.csr_array(sparse.hstack([self.branch_weights, self.bus_weights[:, grid.unit_bus]]))

    def flows_in_state(self, grid: Grid, flows: Floats, power: Floats) -> Floats:
        """Return the MW on the monitored rows, as rows x columns.

        `flows` is branches x columns, and `power` is units x columns. `grid` is the intact grid.
        """
        monitored_mw = self.flows_from_branches(flows)
        if self.bus_weights is not None:
            monitored_mw[self.interface_rows] += self.bus_weights @ grid.injection(power)
        return monitored_mw

    def flows_from_branches(self, flows: Floats) -> Floats:
        """Return the part of `flows_in_state` that comes from branch flows. Only couplers have another part."""
        monitored_mw = flows[self.branch]
        if self.branch_weights.shape[0]:
            monitored_mw[self.interface_rows] = self.branch_weights @ flows
        return monitored_mw

    def matrix(self) -> Any:
        """Return the CSR matrix, monitored rows x branches, by which `flows_from_branches` multiplies the flows."""
        branch_rows = np.flatnonzero(self.branch >= 0)
        members = self.branch_weights.tocoo()
        rows = np.concatenate([branch_rows, self.interface_rows[members.row]])
        columns = np.concatenate([self.branch[branch_rows], members.col])
        weights = np.concatenate([np.ones(len(branch_rows)), members.data])
        return sparse.csr_array((weights, (rows, columns)), (len(self.branch), self.branch_weights.shape[1]))


def monitors_of(grid: Grid, rows: Ints, interfaces: list[Any]) -> Monitors:
    """Build the monitors, and turn each monitored ideal switch into an interface.

    `rows` holds the branch of each monitored row, which may be an ideal one, or -1 for the next of the user's
    `interfaces`. Each of those is a sparse 1 x branches matrix of weights.
    """
    if grid.ideal.any():
        is_coupler = np.append(grid.ideal, False)[rows]  # an interface's -1 picks the appended False
        if is_coupler.any():
            return _monitors_with_couplers(grid, rows, interfaces, is_coupler)
    if interfaces:
        return Monitors(branch=rows, branch_weights=sparse.csr_array(sparse.vstack(interfaces)))
    return Monitors.of(rows, grid.n_branches)


def _monitors_with_couplers(grid: Grid, rows: Ints, interfaces: list[Any], is_coupler: Bools) -> Monitors:
    couplers = coupler_weights(grid, rows[is_coupler])
    coupler_rows = np.flatnonzero(is_coupler)
    # Stack the couplers below the user's interfaces, and then sort both into the order of their monitored rows.
    no_bus_weights = sparse.csr_array((len(interfaces), grid.n_buses))
    branch_weights = sparse.csr_array(sparse.vstack([*interfaces, couplers.branches]))
    bus_weights = sparse.csr_array(sparse.vstack([no_bus_weights, couplers.buses]))
    order = np.argsort(np.concatenate([np.flatnonzero(rows < 0), coupler_rows]))
    return Monitors(
        branch=np.where(is_coupler, -1, rows),
        branch_weights=branch_weights[order],
        bus_weights=bus_weights[order],
        undetermined=coupler_rows[couplers.undetermined],
    )
