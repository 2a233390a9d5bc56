"""What the AC studies ask of a host: its own power flow, and the model that it solved."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..core.ac.circuit import ACSolution, Circuit, Flows, Gauges, OpenEnds
from ..core.arrays import Bools, Floats, Ints
from .host import Host, Source
from .parts import Element, Member, Ratings


class Intact(NamedTuple):
    circuit: Circuit | str  # or what the kernels do not model of it
    solution: ACSolution


class PowerFlow(ABC):
    """The host's AC solver, on copies of its network. `options` go to that solver."""

    host_type: ClassVar[type[Host]]  # reads a network for it
    lost_slack_remedy: ClassVar[str]  # how to have other units take over

    def __init__(self, host: Host, source: Source, options: Mapping[str, Any], *, single_circuit: bool) -> None:
        self.host, self.source, self.options, self.single_circuit = host, source, dict(options), single_circuit
        self.grid = host.grid  # with the slacks that this solver can use

    @abstractmethod
    def intact(self, times: Ints) -> Iterator[Intact]:
        """One for each time. Raises NetworkError where the host finds no solution."""

    @abstractmethod
    def without(self, out: Sequence[Member], time: int, split_buses: Sequence[int]) -> ACSolution | None:
        """With the elements really taken out; None if the power flow diverges. Raises HostFailedError for an error."""

    @abstractmethod
    def voltage_limits(self, time: int) -> Floats:
        """Buses x (intact, after an outage) x (lowest, highest), in per unit; NaN for none."""

    @staticmethod
    @abstractmethod
    def attach(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
        """Replace the last AC study's tables, and leave the DC studies' alone."""

    def ratings(self, time: int) -> Ratings:
        """In MVA, and for currents in MVA at the rated voltage."""
        return self.host.ratings(np.array([time]))

    def reactive_ranges(self, time: int) -> Floats:
        """Units x (lowest, highest): the Mvar limits that the solver does not enforce; infinite for none."""
        return np.tile([-np.inf, np.inf], (len(self.host.grid.unit_bus), 1))

    def gauges(self) -> Gauges:
        """For each of the `ratings`."""
        count = self.host.grid.n_branches
        return Gauges(np.ones((count, 2)), np.ones(count, dtype=bool))

    def read_at_far_end(self) -> Bools:
        """Per branch: the host reports its MW at the to end."""
        return np.zeros(self.host.grid.n_branches, dtype=bool)

    def opened_by(self, element: Element) -> OpenEnds:
        """The branches that the element's loss only opens, so that they stay charged; and a rated switch's place."""
        return {}

    def notes(self) -> list[str]:
        """What the user may expect to count, but the host's solver leaves out with these options."""
        return []

    def _blank_solution(self, vm: Floats, split_buses: Sequence[int]) -> ACSolution:
        """Without flows. `vm` ends with the new half of each split bus."""
        buses, count = len(self.host.buses), self.host.grid.n_branches
        both = np.repeat(vm[:buses, None], 2, axis=1)
        for bus, half in zip(split_buses, vm[buses:], strict=True):
            both[bus] = np.fmin(both[bus, 0], half), np.fmax(both[bus, 1], half)
        flows = Flows(np.zeros((count, 2)), np.zeros((count, 2), dtype=complex))
        return ACSolution(both, flows, np.full(count, np.nan), np.zeros((len(self.host.grid.unit_bus), 2)))

    def _when(self, time: int) -> str:
        return "" if self.host.snapshots is None else f" in snapshot {self.host.snapshots[time]}"
