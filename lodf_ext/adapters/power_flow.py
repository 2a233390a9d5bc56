"""What the AC studies ask of a host: its own AC power flow, and the model that it has solved.

The pandapower and the PyPSA adapter each implement `PowerFlow`, and `inputs/ac_states.py` makes one for each topology
of a study. Throughout, a snapshot is given by its position among the host's snapshots.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..core.ac.circuit import ACSolution, Circuit, Flows, LoadingMeasure, OpenEnds
from ..core.ac.takeover import Takeover
from ..core.ac.units import Units
from ..core.arrays import Bools, Floats, Ints, ints
from .host import NEW_LINE, Host, Source
from .parts import Element, Member, Ratings, SplitRows


class SolvedIntactGrid(NamedTuple):
    """The host's AC model of the intact grid in one snapshot, and its solution."""

    circuit: Circuit | str  # or, in words, the feature of the network that the kernels do not model
    solution: ACSolution
    units: Units  # those of the circuit, which are known even if it is not
    mvar_limits: Floats  # the grid's units x (lowest, highest), whether they are enforced or not; infinite for none
    without_machine: Ints = ints()  # generators in service that can give no Mvar, not even as a slack


class PowerFlow(ABC):
    """A host's AC solver, which runs on copies of the network.

    `source` says where the units' power comes from, and `options` are passed on to the solver. With `single_circuit`,
    the outage of a branch with parallel circuits takes out only one of them. `q_limits` is None, or the reactive limits
    to enforce as units x (lowest, highest) Mvar, with NaN where a unit keeps its own.
    """

    host_type: ClassVar[type[Host]]  # the adapter class that reads a network for this solver
    lost_slack_remedy: ClassVar[str]  # a sentence that tells the user how to have other units take over from a slack
    limited_tables: ClassVar[tuple[str, ...]]  # the tables whose elements `q_limits` may name
    balancing_tables: ClassVar[tuple[str, ...]]  # those whose elements can take a share of lost power
    distribution_option: ClassVar[str]  # the option that distributes the slack

    def __init__(
        self, host: Host, source: Source, options: Mapping[str, Any], *, single_circuit: bool, q_limits: Floats | None
    ) -> None:
        self.q_limits = q_limits
        self.host = host
        self.source = source
        self.options = dict(options)
        self.single_circuit = single_circuit
        self.grid = host.grid  # a subclass may narrow its slacks down to those that the solver can use

    @abstractmethod
    def solve_intact(self, snapshots: Ints) -> Iterator[SolvedIntactGrid]:
        """Solve the intact grid in each of the given snapshots. Raises NetworkError if there is no solution."""

    @abstractmethod
    def solve_outage(self, members: Sequence[Member], snapshot: int, takeover: Takeover) -> ACSolution | None:
        """Solve one snapshot with the given elements really taken out, and the given splits really made.

        The snapshot is the one that `solve_intact` has yielded last. Return None if the power flow diverges. Raises
        HostFailedError if the solver stops with an error.
        """

    @abstractmethod
    def voltage_limits(self, snapshot: int) -> Floats:
        """Return the limits in pu, as buses x (intact, after an outage) x (lowest, highest); NaN for none."""

    @staticmethod
    @abstractmethod
    def attach(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
        """Store a result's tables on `net`, in place of the last AC study's. Those of the DC studies are left alone.

        `branches` and `buses` have a row per element, and `tables` holds the other tables by name.
        """

    def ratings(self, snapshot: int) -> Ratings:
        """Return the branches' ratings in one snapshot, in MVA. A current counts as MVA at the rated voltage."""
        return self.host.ratings(np.array([snapshot]))

    def loading_measure(self) -> LoadingMeasure:
        """Return how each branch's loading is measured. By default it is the apparent power at the worse end."""
        n_branches = self.host.grid.n_branches
        return LoadingMeasure(end_weight=np.ones((n_branches, 2)), by_apparent_power=np.ones(n_branches, dtype=bool))

    def reports_mw_at_to_end(self) -> Bools:
        """Return per branch whether the host reports its MW at the to end, and not at the from end."""
        return np.zeros(self.host.grid.n_branches, dtype=bool)

    def branches_opened_by(self, element: Element, members: Sequence[Member]) -> OpenEnds:
        """Return the branches that the loss of `element` opens without removing them, so that they may stay charged.

        `members` are all that go out with it. If `element` is a rated switch, its own branch number is included, as
        open at both ends.
        """
        return {}

    def notes(self) -> list[str]:
        """Return sentences on what the user may expect to count, but the solver leaves out with these options."""
        return []

    def _blank_solution(self, vm_pu: Floats) -> ACSolution:
        """Return a solution with the voltage magnitudes `vm_pu`, for the subclass to fill in the rest."""
        grid = self.host.grid
        return ACSolution(
            vm_pu=vm_pu,
            flows=Flows(current=np.zeros((grid.n_branches, 2)), power=np.zeros((grid.n_branches, 2), dtype=complex)),
            loading_percent=np.full(grid.n_branches, np.nan),
            unit_output=np.zeros((len(grid.unit_bus), 2)),
        )

    def _count_buses(self, members: Sequence[Member]) -> int:
        """Return the number of real buses after an outage: each split among its `members` adds one."""
        return len(self.host.buses) + sum(isinstance(member, SplitRows) for member in members)

    def _snapshot_phrase(self, snapshot: int) -> str:
        """Return " in snapshot <label>" for a message, or "" if the network has no snapshots."""
        return "" if self.host.snapshots is None else f" in snapshot {self.host.snapshots[snapshot]}"


def as_rows_of_copy(host: Host, members: Sequence[Member]) -> list[Member]:
    """Return the members of an outage, with each new line named by its row in a copy, after the other lines."""
    n_lines = len(host.tables[host.line_type].labels)

    def renamed(element: Element) -> Element:
        return Element(host.line_type, n_lines + element.row) if element.type == NEW_LINE else element

    return [
        member._replace(moved=tuple(map(renamed, member.moved))) if isinstance(member, SplitRows) else renamed(member)
        for member in members
    ]
