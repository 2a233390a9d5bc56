"""Cases as columns of injections into the intact grid, with the few branches whose flow those do not give."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.solver import Injections
from ..network.system import DCSystem


class Shares(NamedTuple):
    """What the participants make up for. Unlike the other injections, it reaches most of the grid."""

    row: Ints  # per case: its line in `mw`, else -1; empty if there is none
    at: Ints  # per participant
    mw: Floats  # snapshots x lines x participants, padded

    @staticmethod
    def none() -> "Shares":
        return Shares(ints(), ints(), np.zeros((0, 0, 0)))

    def injections(self, cases: Ints) -> Injections:
        """Snapshot by snapshot, for cases that have a line."""
        mw = self.mw[:, self.row[cases], : len(self.at)].reshape(-1, len(self.at))
        return Injections.regular(np.broadcast_to(self.at, mw.shape), mw)


class CaseColumns(NamedTuple):
    """flow after = staying x (flow before + the flow of the injections + offset)

    Each `first` says where a case's entries begin in the arrays that follow it.
    """

    first: Ints
    at: Ints
    mw: Floats  # snapshots x entries
    shares: Shares
    first_moved: Ints
    moved: Ints  # branches
    offset: Floats  # snapshots x entries
    first_out: Ints
    begin: Ints  # the branches `out[begin:stop]` keep the share `staying` of what they had
    stop: Ints
    staying: Floats
    out: Ints

    @property
    def size(self) -> int:
        return len(self.first) - 1

    def flows(self, system: DCSystem, before: Floats, branches: Ints | None = None) -> Floats:
        """Snapshots x cases x `branches`, which are distinct, from the branches x snapshots flows `before`."""
        meters, before = (
            (system.flow_equations, before)
            if branches is None
            else (system.flow_equations.take(branches), before[branches])
        )
        shape = len(self.mw), self.size, len(before)
        flows = system.solve(Injections.repeated(self.first, self.at, self.mw), meters).reshape(shape)
        flows += before.T[:, None]
        if self.shares.mw.size:
            sharing = np.flatnonzero(self.shares.row >= 0)
            flows[:, sharing] += system.solve(self.shares.injections(sharing), meters).reshape(
                shape[0], len(sharing), -1
            )
        cases, length = np.arange(self.size), self.stop - self.begin
        moved = cases.repeat(self.first_moved[1:] - self.first_moved[:-1]), self.moved, self.offset.T
        listed = np.repeat(self.begin + length - length.cumsum(), length) + np.arange(length.sum())
        case = cases.repeat(self.first_out[1:] - self.first_out[:-1]).repeat(length)
        out = case, self.out[listed], self.staying.repeat(length)[:, None]
        place = np.arange(system.grid.n_branches) if branches is None else np.full(system.grid.n_branches, -1)
        if branches is not None:
            place[branches] = np.arange(len(branches))
        for apply, (case, branch, values) in ((np.add, moved), (np.multiply, out)):
            wanted = place[branch] >= 0
            apply.at(flows.transpose(1, 2, 0), (case[wanted], place[branch[wanted]]), values[wanted])
        return flows
