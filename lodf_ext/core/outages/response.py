"""One outage of any kind at a time: every flow after it, and its distribution factors.

The compensation method solves it with the factorization of the intact grid. Only if that is ill-conditioned, or the
outage is very large, is the outaged grid factorized. `flows`, the factor studies, dispatch and remedies use this, and
screening falls back on it for ill-conditioned cases.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import BaseCase, Grid, Outage, Participation
from ..network.solver import Workspace
from ..network.system import DCSystem
from .batches import batches
from .cases import Cases
from .compensation import Compensation
from .sharing import Participants


class PostOutageState(NamedTuple):
    """The state of the grid after an outage, in MW."""

    flows: Floats  # branches x snapshots
    # Units x snapshots: 0 for a unit that is outaged or dead, and with the shares of a loss. What the slacks of the
    # intact grid take up is not in it.
    power: Floats
    lost_load: Floats  # per snapshot: the load that is outaged or cut off
    lost_generation: Floats  # per snapshot: the generation that is outaged or cut off
    unbalanced: Floats  # per snapshot: what the participants should share, but have no headroom for


class OutageResponse:
    """How the grid behaves once `outage` has happened, for any pre-outage state.

    `participation` names the units that share a loss of power, which can keep an island alive that has lost its slack.
    Raises SingularError if the reactances that remain cancel.

    Attributes
    ----------
    system
        The intact grid, with its factorization.
    branches
        The outaged branches, without couplers and those that were open or dead anyway.
    cut_off_buses
        The buses that are cut off although they are not outaged themselves, in ascending order.
    """

    def __init__(self, system: DCSystem, outage: Outage, participation: Participation | None = None) -> None:
        self.system = system
        self.outage = outage
        outaged = ints(outage.branches)
        self.branches: Ints = outaged[system.branch_is_live[outaged]]
        self._batch = next(batches(system, Cases.of([outage]), participation, Workspace.of(system.factor), 1))
        self.cut_off_buses = np.sort(self._batch.changes.buses["bus"])
        self._refactorized = DCSystem(self.grid) if self._batch.compensation_matrix.ill_conditioned[0] else None

    @cached_property
    def grid(self) -> Grid:
        """The grid after the outage, with a new slack in any island that lives on without its old one."""
        return self._batch.with_new_slacks(0, self.system.grid.after(self.outage))

    @property
    def causes_islanding(self) -> bool:
        return len(self.cut_off_buses) > 0

    @property
    def bus_is_cut_off(self) -> Bools | None:
        """For each bus of `grid`, whether it is cut off. None if the outage causes no islanding."""
        return np.isin(np.arange(self.grid.n_buses), self.cut_off_buses) if self.causes_islanding else None

    def after(self, base: BaseCase) -> PostOutageState:
        """Return the state after the outage, in each snapshot of the pre-outage state `base`."""
        system = self.system
        compensation = Compensation(system, self._batch, base, Participants.of(system, base))
        power = compensation.power(np.arange(len(system.grid.unit_bus)))[:, 0].T
        if self._refactorized is None:
            flows = compensation.columns.flows(system, base.flows)[:, 0].T
            flows[self.branches] += 0.0  # turns -0.0 into 0.0
        else:
            flows = self._flows_by_refactorization(self._refactorized, base, power)
        return PostOutageState(
            flows=flows,
            power=power,
            lost_load=compensation.lost_load[0],
            lost_generation=compensation.lost_generation[0],
            unbalanced=compensation.unbalanced_mw[0],
        )

    def _flows_by_refactorization(self, outaged: DCSystem, base: BaseCase, power: Floats) -> Floats:
        """Return the branches x snapshots flows, for the units' post-outage `power`, from the outaged grid's own solve.

        The branches that stay in service start with their pre-outage flows. That leaves a surplus at some buses, whose
        flows in the outaged grid are added. Only the change is solved for, because `base` may have given flows that
        are no DC power flow.
        """
        intact = self.system
        remaining = self.outage.remaining
        kept_flows = base.flows * outaged.branch_is_live[:, None]
        kept_flows[list(remaining)] *= np.reshape(list(remaining.values()), (-1, 1))
        surplus_mw = outaged.grid.injection(power) - outaged.grid.outflow(kept_flows)

        # Given flows need not balance. Their mismatch is not the outage's doing, and stays on each node's lowest bus.
        mismatch_mw = intact.grid.injection(base.power) - intact.grid.outflow(base.flows)
        mismatch_mw[intact.row_of_bus == intact.reference_row] = 0.0
        surplus_mw[: len(mismatch_mw)] -= sum_by(intact.islands.node, mismatch_mw, len(mismatch_mw))

        # A slack that takes over may hold its node at another angle. The new halves of split buses come last.
        split_buses = ints([split.bus for split in self.outage.splits])
        old_angle = np.append(intact.slack_angle, intact.slack_angle[split_buses])
        angle_change = np.where(outaged.row_of_bus == outaged.reference_row, outaged.slack_angle - old_angle, 0.0)
        across_branch = angle_change[outaged.grid.from_bus] - angle_change[outaged.grid.to_bus]
        return kept_flows + outaged.flows(surplus_mw, across_branch[:, None])

    def factors(self) -> Floats:
        """Return the LODF of the joint outage, as all branches x `branches`.

        Each entry is the change in a branch's MW, per MW that the outaged branch carried before.
        """
        grid = self.system.grid
        n_outaged = len(self.branches)
        flows_before = np.zeros((grid.n_branches, n_outaged))
        if not n_outaged:
            return flows_before
        flows_before[self.branches, np.arange(n_outaged)] = 1.0
        base = BaseCase(flows=flows_before, power=np.zeros((len(grid.unit_bus), n_outaged)))
        return self.after(base).flows - flows_before
