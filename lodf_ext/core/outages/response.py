"""One outage at a time: every flow after it, and its factors."""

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
    """The state after an outage; the last three have one value per snapshot."""

    flows: Floats
    power: Floats  # 0 for what is lost or dead, and with the shares of a loss. A slack's own change is not in it.
    lost_load: Floats
    lost_generation: Floats
    unbalanced: Floats


class OutageResponse:
    """How the grid behaves once `outage` has happened.

    Raises SingularError if the remaining reactances cancel.
    """

    def __init__(self, system: DCSystem, outage: Outage, participation: Participation | None = None) -> None:
        self.system, self.outage = system, outage
        listed = ints(outage.branches)
        self.branches: Ints = listed[system.branch_is_live[listed]]
        self._batch = next(batches(system, Cases.of([outage]), participation, Workspace.of(system.factor), 1))
        self.cut_off_buses = np.sort(
            self._batch.changes.buses["bus"]
        )  # cut off, although they did not go out themselves
        self._rebuilt = DCSystem(self.grid) if self._batch.compensation_matrix.ill_conditioned[0] else None

    @cached_property
    def grid(self) -> Grid:
        """After the outage, with any stand-in for a lost slack."""
        return self._batch.with_stand_ins(0, self.system.grid.after(self.outage))

    @property
    def causes_islanding(self) -> bool:
        return len(self.cut_off_buses) > 0

    @property
    def cut_off(self) -> Bools | None:
        """Per bus of `grid`; None if there is no split."""
        return np.isin(np.arange(self.grid.n_buses), self.cut_off_buses) if self.causes_islanding else None

    def after(self, base: BaseCase) -> PostOutageState:
        """Flows, and what is lost, in each of the base's snapshots."""
        system = self.system
        correction = Compensation(system, self._batch, base, Participants.of(system, base))
        power = correction.power(np.arange(len(system.grid.unit_bus)))[:, 0].T
        if self._rebuilt is None:
            flows = correction.columns.flows(system, base.flows)[:, 0].T
            flows[self.branches] += 0.0  # no negative zeros
        else:
            flows = self._refactorized(self._rebuilt, base, power)
        return PostOutageState(
            flows, power, correction.lost_load[0], correction.lost_generation[0], correction.unbalanced[0]
        )

    def _refactorized(self, rebuilt: DCSystem, base: BaseCase, power: Floats) -> Floats:
        """The flows that stay, plus what the outaged grid makes of the power that they leave over at each bus."""
        old, new, units = self.system, rebuilt.grid, len(power)
        kept = base.flows * rebuilt.branch_is_live[:, None]
        kept[list(self.outage.remaining)] *= np.reshape(list(self.outage.remaining.values()), (-1, 1))
        surplus, besides = (
            new.injection(power) - new.outflow(kept),
            base.power[units:] if len(base.power) > units else 0.0,
        )
        # Given flows need not balance; their mismatch stays on each node's first bus.
        mismatch = old.grid.injection(base.power[:units]) + besides - old.grid.outflow(base.flows)
        mismatch[old.row_of_bus == old.reference_row] = 0.0
        surplus[: len(mismatch)] += besides - sum_by(old.islands.node, mismatch, len(mismatch))
        held = np.append(old.slack_angle, old.slack_angle[ints([split.bus for split in self.outage.splits])])
        moved = np.where(rebuilt.row_of_bus == rebuilt.reference_row, rebuilt.slack_angle - held, 0.0)
        return kept + rebuilt.flows(surplus, (moved[new.from_bus] - moved[new.to_bus])[:, None])

    def spread(self, buses: Ints, mw: Floats) -> Floats:
        """Branches x columns flows on the outaged grid for the columns of `mw`, injected at `buses`."""
        grid = self.system.grid
        entering = sum_by(len(grid.unit_bus) + buses, mw, len(grid.unit_bus) + grid.n_buses)
        return self.after(BaseCase(self.system.flows_of_injections(buses, mw), entering)).flows

    def factors(self) -> Floats:
        """Branches x outaged live branches: MW more on each per MW that the outaged one carried."""
        grid, count = self.system.grid, len(self.branches)
        carried = np.zeros((grid.n_branches, count))
        if not count:
            return carried
        carried[self.branches, np.arange(count)] = 1.0
        return self.after(BaseCase(carried, np.zeros((len(grid.unit_bus), count)))).flows - carried
