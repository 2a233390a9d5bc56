"""Cases as columns of equivalent injections into the intact grid, and the flows that follow from them.

This is the result of the compensation method. For each case and snapshot, the flow on a branch after the outage is

    flow after = staying x (flow before + flow of the injections + offset)

- *flow of the injections* is what the case's equivalent injections cause in the intact grid. It takes one solve.
- *offset* is 0, except on a branch in service with an end that the case takes off its node, as a bus split does. It is
  the flow due to the angle between that end and the node.
- *staying* is the share of the branch that stays in service. It is 1, except on outaged and dead branches.

`Compensation` and `SingleOutages` make such columns. The N-1 sweep kernel applies the equation as it solves, and
`CaseColumns.flows` does so in NumPy.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.solver import Injections
from ..network.system import DCSystem


class Shares(NamedTuple):
    """The MW with which the participating units make up for lost power.

    These injections reach most of the grid, unlike the others of a case, so they are stored dense.
    """

    # Per case: its index on the second axis of `mw`, or -1 if it shares nothing; empty if no case does.
    row_of_case: Ints
    matrix_row: Ints  # per participant: the matrix row of its bus
    mw: Floats  # snapshots x sharing cases x participants, with the last axis padded to whole SIMD vectors

    @staticmethod
    def none() -> "Shares":
        return Shares(row_of_case=ints(), matrix_row=ints(), mw=np.zeros((0, 0, 0)))

    def injections(self, cases: Ints) -> Injections:
        """Return a column for each of these sharing cases in the first snapshot, then in the second, and so on."""
        mw = self.mw[:, self.row_of_case[cases], : len(self.matrix_row)].reshape(-1, len(self.matrix_row))
        return Injections.regular(np.broadcast_to(self.matrix_row, mw.shape), mw)


class CaseColumns(NamedTuple):
    """The terms of the module's equation for some cases. Each term is sparse, and is stored case by case (CSR)."""

    # The injections. Case k has the entries `first_injection[k]:first_injection[k + 1]`.
    first_injection: Ints
    injection_row: Ints  # per entry: the matrix row
    injection_mw: Floats  # snapshots x entries
    shares: Shares  # further injections
    # The offsets. Case k has the entries `first_offset[k]:first_offset[k + 1]`.
    first_offset: Ints
    offset_branch: Ints  # per entry: the branch
    offset_mw: Floats  # snapshots x entries, in MW
    # The branches that go out. Case k has the entries `first_range[k]:first_range[k + 1]`. Each entry is a range of
    # `out_branches`, so that all branches behind a bridge take just one.
    first_range: Ints
    range_start: Ints  # per entry: its branches are `out_branches[range_start:range_stop]`
    range_stop: Ints
    staying: Floats  # per entry: the share of each of these branches that stays in service
    out_branches: Ints  # branches

    @property
    def size(self) -> int:
        """The number of cases."""
        return len(self.first_injection) - 1

    def flows(self, system: DCSystem, before: Floats, branches: Ints | None = None) -> Floats:
        """Return the MW after each case, as snapshots x cases x branches.

        `before` has the pre-outage MW, as all branches x snapshots. `branches` selects some, each at most once.
        """
        if branches is None:
            equations = system.flow_equations
            position_of_branch = np.arange(system.grid.n_branches)
        else:
            equations = system.flow_equations.take(branches)
            before = before[branches]
            position_of_branch = np.full(system.grid.n_branches, -1)
            position_of_branch[branches] = np.arange(len(branches))

        n_snapshots = len(self.injection_mw)
        injections = Injections.repeated(self.first_injection, self.injection_row, self.injection_mw)
        flows = system.solve(injections, equations).reshape(n_snapshots, self.size, len(before))
        flows += before.T[:, None]
        if self.shares.mw.size:
            sharing_cases = np.flatnonzero(self.shares.row_of_case >= 0)
            flows_of_shares = system.solve(self.shares.injections(sharing_cases), equations)
            flows[:, sharing_cases] += flows_of_shares.reshape(n_snapshots, len(sharing_cases), -1)

        by_case_and_branch = flows.transpose(1, 2, 0)  # a view, so that the next two steps change `flows`
        cases = np.arange(self.size)

        # Add the offsets.
        case = cases.repeat(self.first_offset[1:] - self.first_offset[:-1])
        position = position_of_branch[self.offset_branch]
        selected = position >= 0
        np.add.at(by_case_and_branch, (case[selected], position[selected]), self.offset_mw.T[selected])

        # Scale the branches that go out.
        lengths = self.range_stop - self.range_start
        case = cases.repeat(self.first_range[1:] - self.first_range[:-1]).repeat(lengths)
        position = position_of_branch[self.out_branches[concatenated_ranges(self.range_start, lengths)]]
        selected = position >= 0
        staying = self.staying.repeat(lengths)[:, None]
        np.multiply.at(by_case_and_branch, (case[selected], position[selected]), staying[selected])
        return flows


def concatenated_ranges(starts: Ints, lengths: Ints) -> Ints:
    """Return the integers of each `range(start, start + length)`, one range after the other."""
    return np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
