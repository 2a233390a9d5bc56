"""How the monitored flows of an outaged grid change when its units change their power.

For a change dp of the units' injections, in MW,

    change of the flows = F dp,    F = W_branches PTDF[:, bus of each unit] + W_units

The PTDF is that of the outaged grid. W_branches and W_units say how each monitored row is made up of branch flows and,
for a coupler, of the units' power. A unit that is out or dead has a column of zeros.

A change that is made before the outage also changes the power that the outage takes away, and so what the other units
have to make up for. dp is then replaced by dp + S L dp, where L sums the lost units of each island and S holds the
other units' shares of each such loss.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, first_of_each
from ..lp.program import selection_matrix
from ..network.system import DCSystem
from ..outages.matrices import weighted_ptdf


class SharedLosses(NamedTuple):
    """The matrices L and S, for one outage in one snapshot."""

    lost: Floats  # losses x units: 1 for each unit that belongs to the loss
    share: Floats  # units x losses


class Sensitivities:
    """The sensitivities of one outaged grid, whose factorization is `system`.

    `row_weights` is sparse, monitored rows x (branches, then units). `running` marks the units that still inject.
    """

    def __init__(self, system: DCSystem, row_weights: Any, running: Bools) -> None:
        self._system = system
        self.grid = system.grid
        self._branch_weights = row_weights[:, : system.grid.n_branches]
        self._unit_weights = row_weights[:, system.grid.n_branches :]
        self.running = running

    def factors(self, rows: Any, shared: SharedLosses | None = None) -> Floats:
        """The matrix F, as sums x units, for the weighted sums of monitored rows that the sparse `rows` selects."""
        through_branches = weighted_ptdf(self._system, rows @ self._branch_weights, self._system.grid.unit_bus)
        factors = (through_branches + (rows @ self._unit_weights).toarray()) * self.running
        if shared is not None:
            factors += (factors @ shared.share) @ shared.lost
        return factors

    def flow_change(self, change_mw: Floats, shared: SharedLosses | None = None) -> Floats:
        """F dp: the change of each monitored row's flow, by one solve and without forming F."""
        if shared is not None:
            change_mw = change_mw + shared.share @ (shared.lost @ change_mw)
        change_mw = change_mw * self.running
        units = np.flatnonzero(change_mw)
        if not len(units):
            return np.zeros(self._unit_weights.shape[0])
        flows = self._system.flows_of_injections(self._system.grid.unit_bus[units], change_mw[units, None])[:, 0]
        return self._branch_weights @ flows + self._unit_weights @ change_mw

    @cached_property
    def balance(self) -> Any:
        """Sparse, slack buses x units: the power balance of a redispatch is `balance @ dp = 0`.

        No slack may be left to make up for anything, beyond its own entry in dp. One row per island says that the
        changes add up to zero. Where an island has further slacks, the grid decides how much power arrives at each, so
        each of them has a row of PTDFs.
        """
        system = self._system
        grid = system.grid
        island = system.islands.island
        node = system.islands.node

        first_slacks = system.slack_buses[first_of_each(island[system.slack_buses])]
        row_of_island = np.full(grid.n_buses, -1)
        row_of_island[island[first_slacks]] = np.arange(len(first_slacks))
        row_of_unit = np.where(self.running, row_of_island[island[grid.unit_bus]], -1)
        island_rows = selection_matrix(row_of_unit, 1.0, len(first_slacks)).T

        further_slacks = np.setdiff1d(system.slack_buses, first_slacks)
        at_slack = sparse.csr_array(node[further_slacks, None] == node, dtype=np.float64)
        arriving = weighted_ptdf(system, at_slack[:, grid.to_bus] - at_slack[:, grid.from_bus], grid.unit_bus)
        slack_rows = (at_slack[:, grid.unit_bus].toarray() + arriving) * self.running
        return sparse.csr_array(sparse.vstack([island_rows, sparse.csr_array(slack_rows)]))
