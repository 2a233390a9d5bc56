"""Reserve constraints: each unit that shares a loss keeps the headroom for its whole share.

A loss is what one case takes from one island (`redispatch/loss_shares.py`). For each loss, each participating unit u,
each snapshot and both directions,

    direction x (p[u] + share[u] x sum of p over the lost units) <= bound of u in that direction

No unit then reaches a limit after an outage, so the shares are constant and the flows stay linear in the dispatch.
Like the flow limits, these constraints are added only when a solution violates them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats, ints
from ..lp.program import selection_matrix
from ..outages.constraint_rows import lost_units
from ..outages.response import OutageResponse
from ..redispatch.loss_shares import IslandLoss, island_losses, share_per_weight
from ..screening.limits import TOLERANCE_MW
from .added_rows import AddedRows
from .model import DOWN, UP
from .problem import DispatchProblem, DispatchTopology


class HeadroomShortfalls(NamedTuple):
    """Entry k says that `participant` lacks `mw` of headroom in `direction` for its share of `loss` in `snapshot`."""

    loss: Ints
    participant: Ints  # a position in `Headroom.participants`
    snapshot: Ints
    direction: Ints
    mw: Floats

    @staticmethod
    def none() -> "HeadroomShortfalls":
        return HeadroomShortfalls(ints(), ints(), ints(), ints(), floats())

    def take(self, which: Bools) -> "HeadroomShortfalls":
        return HeadroomShortfalls._make(values[which] for values in self)


class Headroom:
    """The losses of all secured cases, and the reserve constraints in the model so far."""

    def __init__(self, problem: DispatchProblem) -> None:
        self._problem = problem
        self.rows = AddedRows(problem.model)
        participation = problem.participation(np.arange(problem.n_snapshots))
        self.participants = ints() if participation is None else participation.units
        self._weight = np.zeros((0, problem.n_snapshots)) if participation is None else participation.weight

        topology_of_loss: list[int] = []
        case_of_loss: list[int] = []
        losses: list[IslandLoss] = []
        if participation is not None:
            for number, topology in enumerate(problem.topologies):
                for case in problem.cases_losing_power[number].tolist():
                    for loss in island_losses(topology.system, self._is_lost(topology, case), self.participants):
                        topology_of_loss.append(number)
                        case_of_loss.append(case)
                        losses.append(loss)
        self.case_of_loss = ints(case_of_loss)

        # Sparse, losses x units: 1 for each unit that belongs to the loss.
        units = np.concatenate([ints(), *(loss.lost_units for loss in losses)])
        indptr = np.cumsum([0, *(len(loss.lost_units) for loss in losses)])
        self._lost = sparse.csr_array((np.ones(len(units)), units, indptr), (len(losses), len(problem.grid.unit_bus)))

        takes_part = np.array([loss.takes_part for loss in losses], dtype=bool)
        self._takes_part = takes_part.reshape(len(losses), len(self.participants))
        # Losses x snapshots. It is zero in the snapshots of other topologies than the loss's.
        self._share_per_weight = np.zeros((len(losses), problem.n_snapshots))
        for number, topology in enumerate(problem.topologies):
            in_topology = ints(topology_of_loss) == number
            shares = share_per_weight(self._takes_part[in_topology], self._weight[:, topology.snapshots])
            self._share_per_weight[np.ix_(in_topology, topology.snapshots)] = shares

    def _is_lost(self, topology: DispatchTopology, case: int) -> Bools:
        """Per unit: the case takes it out or cuts it off."""
        problem = self._problem
        only_unit = problem.cases.single_unit[case]
        if only_unit >= 0:
            return np.arange(len(problem.grid.unit_bus)) == only_unit
        participation = problem.participation(topology.snapshots)
        return lost_units(OutageResponse(topology.system, problem.cases.outage(case), participation))

    def pickup(self, case: int, snapshot: int, units: Ints) -> Any:
        """Sparse, `units` x all units: the MW that each takes on after the case, per MW that each unit injected."""
        losses = np.flatnonzero(self.case_of_loss == case)
        shares = np.zeros((self._lost.shape[1], len(losses)))
        weights = self._takes_part[losses].T * self._weight[:, [snapshot]]
        shares[self.participants] = weights * self._share_per_weight[losses, snapshot]
        return sparse.csr_array(shares[units]) @ self._lost[losses]

    def shortfalls(self) -> HeadroomShortfalls:
        """The violated constraints of the last solution that are worth adding."""
        parts = [HeadroomShortfalls.none()]
        if not len(self.case_of_loss):
            return parts[0]
        power = self._problem.base.power
        lost_mw = self._lost @ power
        for direction in (UP, DOWN):
            headroom_mw = self._problem.model.headroom(direction, power)[self.participants]
            for snapshot in range(power.shape[1]):
                parts.append(
                    self._worst_shortfalls(snapshot, direction, lost_mw[:, snapshot], headroom_mw[:, snapshot])
                )
        return HeadroomShortfalls._make(map(np.concatenate, zip(*parts, strict=True)))

    def _worst_shortfalls(
        self, snapshot: int, direction: int, lost_mw: Floats, headroom_mw: Floats
    ) -> HeadroomShortfalls:
        """Each participant's worst loss, and each loss's worst participant. Their constraints cure most others."""
        weight = self._weight[:, snapshot]
        mw_per_weight = direction * lost_mw * self._share_per_weight[:, snapshot]
        participants = np.flatnonzero((weight > 0) & (weight * mw_per_weight.max() > headroom_mw + TOLERANCE_MW))
        losses = np.flatnonzero((mw_per_weight > 0) & (np.abs(lost_mw) > TOLERANCE_MW))
        if not len(participants) or not len(losses):
            return HeadroomShortfalls.none()

        shortfall_mw = np.outer(mw_per_weight[losses], weight[participants]) - headroom_mw[participants]
        shortfall_mw *= self._takes_part[np.ix_(losses, participants)]
        is_worst = np.zeros(shortfall_mw.shape, dtype=bool)
        is_worst[shortfall_mw.argmax(axis=0), np.arange(len(participants))] = True
        is_worst[np.arange(len(losses)), (shortfall_mw / weight[participants]).argmax(axis=1)] = True
        loss, participant = np.nonzero(is_worst & (shortfall_mw > TOLERANCE_MW))
        return HeadroomShortfalls(
            loss=losses[loss],
            participant=participants[participant],
            snapshot=np.full(len(loss), snapshot),
            direction=np.full(len(loss), direction),
            mw=shortfall_mw[loss, participant],
        )

    def keys(self, shortfalls: HeadroomShortfalls) -> Ints:
        """A unique integer for each constraint."""
        n_participants, n_snapshots = self._weight.shape
        pair = shortfalls.loss * n_participants + shortfalls.participant
        return (pair * n_snapshots + shortfalls.snapshot) * 2 + (shortfalls.direction == UP)

    def is_added(self, shortfalls: HeadroomShortfalls) -> Bools:
        return self.rows.contains(self.keys(shortfalls))

    def add(self, shortfalls: HeadroomShortfalls) -> int:
        """Add these constraints, with a row for each bound that the unit has. Returns the number of rows."""
        count_before = len(self.rows)
        for direction in np.unique(shortfalls.direction).tolist():
            chosen = shortfalls.take(shortfalls.direction == direction)
            bounds = self._problem.model.bounds(direction)
            entry, bound = bounds.of(self.participants[chosen.participant], chosen.snapshot)
            loss = chosen.loss[entry]
            participant = chosen.participant[entry]
            snapshot = chosen.snapshot[entry]
            share = self._weight[participant, snapshot] * self._share_per_weight[loss, snapshot]
            picked_up = selection_matrix(loss, share, len(self.case_of_loss)) @ self._lost
            power_after = picked_up + selection_matrix(self.participants[participant], 1.0, self._lost.shape[1])
            no_flows = sparse.csr_array((len(entry), self._problem.grid.n_branches))
            self.rows.add(self.keys(chosen)[entry], no_flows, direction * power_after, snapshot, bound.times(-1))
        return len(self.rows) - count_before
