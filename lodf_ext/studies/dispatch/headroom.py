"""The units that share a loss keep the room for their share. None then fills up, so the shares stay linear."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...adapters.optimiser import DOWN, UP
from ...adapters.program import one_each
from ...core.arrays import Bools, Floats, Ints, floats, ints
from ...core.outages.constraint_rows import lost_units
from ...core.outages.response import OutageResponse
from ...core.screening.limits import TOLERANCE_MW
from .added_rows import AddedRows
from .problem import DispatchProblem


class Needs(NamedTuple):
    """The `sharer` lacks `mw` of room in `direction` for its share of `loss`, in snapshot `column`."""

    loss: Ints
    sharer: Ints
    column: Ints
    direction: Ints
    mw: Floats

    @staticmethod
    def none() -> "Needs":
        return Needs(ints(), ints(), ints(), ints(), floats())

    def take(self, which: Bools) -> "Needs":
        return Needs._make(values[which] for values in self)


class Headroom:
    """A loss is what one case takes from one island. A sharer is a position among the participating units."""

    def __init__(self, problem: DispatchProblem) -> None:
        self.problem, self.rows = problem, AddedRows(problem.optimiser)
        sharing = problem.sharing(np.arange(len(problem.operation)))
        self.units = ints() if sharing is None else sharing.units
        self._weight = np.zeros((0, len(problem.operation))) if sharing is None else sharing.weight
        stage_of, case_of, lost, takes_part = [], [], [ints()], []
        for number, topology in enumerate(problem.operation.topologies if sharing else ()):
            system, shares = topology.model.system, problem.sharing(topology.columns)
            island = np.where(system.islands.energised, system.islands.island, -1)[system.grid.unit_bus]
            for case in problem.lossy[number].tolist():
                if (unit := problem.listed.cases.unit[case]) >= 0:
                    gone = np.arange(len(island)) == unit
                else:
                    gone = lost_units(OutageResponse(system, problem.listed.cases.outage(case), shares))
                gone &= island >= 0
                for home in np.unique(island[gone]):
                    stage_of.append(number)
                    case_of.append(case)
                    lost.append(np.flatnonzero(gone & (island == home)))
                    takes_part.append((~gone & (island == home))[self.units])
        self._stage, self.case = ints(stage_of), ints(case_of)
        ends, shape = np.cumsum(list(map(len, lost))), (len(case_of), len(problem.operation.host.grid.unit_bus))
        self._lost = sparse.csr_array((np.ones(ends[-1]), np.concatenate(lost), ends), shape)
        self._takes_part = np.array(takes_part, dtype=bool).reshape(len(case_of), len(self.units))
        # Losses x columns: the share per unit of weight. With nobody to share it, a loss falls to the slack.
        self._per_weight = np.zeros((len(case_of), len(problem.operation)))
        for number, topology in enumerate(problem.operation.topologies):
            total = self._takes_part[self._stage == number] @ self._weight[:, topology.columns]
            share = np.divide(1.0, total, out=np.zeros(total.shape), where=total > 0)
            self._per_weight[np.ix_(self._stage == number, topology.columns)] = share

    def taken_up(self, case: int, column: int, units: Ints) -> Any:
        """Sparse, `units` x all units: what each takes on after the case, per MW that each unit injected."""
        losses = np.flatnonzero(self.case == case)
        shares = np.zeros((self._lost.shape[1], len(losses)))
        shares[self.units] = self._takes_part[losses].T * self._weight[:, [column]] * self._per_weight[losses, column]
        return sparse.csr_array(shares[units]) @ self._lost[losses]

    def lacking(self) -> Needs:
        """In the last solution: each sharer's worst loss and each loss's worst sharer, which settle most others."""
        found = [Needs.none()]
        if not len(self.case):
            return found[0]
        optimiser, power = self.problem.optimiser, self.problem.base.power
        values, lost = optimiser.program.values(), self._lost @ power
        for way in (UP, DOWN):
            room = (optimiser.bounds(way).tightest(values, power.shape) - way * power)[self.units]
            for column in range(power.shape[1]):
                weight, step = self._weight[:, column], way * lost[:, column] * self._per_weight[:, column]
                sharers = np.flatnonzero((weight > 0) & (weight * step.max() > room[:, column] + TOLERANCE_MW))
                losses = np.flatnonzero((step > 0) & (np.abs(lost[:, column]) > TOLERANCE_MW))
                if len(sharers) and len(losses):
                    short = np.outer(step[losses], weight[sharers]) - room[sharers, column]
                    short *= self._takes_part[np.ix_(losses, sharers)]
                    worst = np.zeros(short.shape, dtype=bool)
                    worst[short.argmax(axis=0), np.arange(len(sharers))] = True
                    worst[np.arange(len(losses)), (short / weight[sharers]).argmax(axis=1)] = True
                    loss, sharer = np.nonzero(worst & (short > TOLERANCE_MW))
                    here = np.full(len(loss), column), np.full(len(loss), way)
                    found.append(Needs(losses[loss], sharers[sharer], *here, short[loss, sharer]))
        return Needs._make(map(np.concatenate, zip(*found, strict=True)))

    def keys(self, needs: Needs) -> Ints:
        sharers, columns = self._weight.shape
        return ((needs.loss * sharers + needs.sharer) * columns + needs.column) * 2 + (needs.direction == UP)

    def add(self, needs: Needs) -> int:
        before, branches = len(self.rows), self.problem.operation.host.grid.n_branches
        for way in np.unique(needs.direction).tolist():
            these = needs.take(needs.direction == way)
            line, most = self.problem.optimiser.bounds(way).of(self.units[these.sharer], these.column)
            loss, sharer, column = these.loss[line], these.sharer[line], these.column[line]
            share = one_each(loss, self._weight[sharer, column] * self._per_weight[loss, column], len(self.case))
            after = share @ self._lost + one_each(self.units[sharer], 1.0, self._lost.shape[1])
            no_flows = sparse.csr_array((len(line), branches))
            self.rows.add(self.keys(these)[line], no_flows, way * after, column, most.times(-1))
        return len(self.rows) - before
