"""The host's AC model and solutions, as arrays. Powers are in MVA, and the rest per unit of 1 MVA."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import Bools, Floats, Ints

Phasors = NDArray[np.complex128]
# For branches that are only opened: whether that is at the from end, and at the to end.
OpenEnds = dict[int, tuple[bool, bool]]
ANGLE, MAGNITUDE = 0, 1


class Flows(NamedTuple):
    """What enters branches. The last axis is the from and the to end."""

    current: Floats
    power: Phasors

    @staticmethod
    def through(admittance: Phasors, voltage: Phasors) -> "Flows":
        current = admittance[..., 0] * voltage[..., :1] + admittance[..., 1] * voltage[..., 1:]
        return Flows(np.abs(current), voltage * current.conj())

    def on(self, branches: Ints) -> "Flows":
        """Those of one solution, as branches x one outage x ends."""
        return Flows(self.current[branches, None], self.power[branches, None])


class Gauges(NamedTuple):
    """How the host measures a load against a rating in MVA: at the worse end, by current or by apparent power."""

    weight: Floats  # x 2: on the current or power at each end; 0 where that end does not count
    by_power: Bools

    def take(self, which: Ints) -> "Gauges":
        return Gauges(self.weight[which], self.by_power[which])


class ACSolution(NamedTuple):
    """A power flow by the host, on the grid's real buses and its branches."""

    vm: Floats  # buses x 2, the lowest and the highest, which differ on a split bus; NaN without supply
    flows: Flows
    loading: Floats  # percent, as the host itself reports it; NaN where it does not
    unit_output: Floats  # units x (MW, Mvar) injected, with what the slacks really deliver


class HostFailedError(RuntimeError):
    """The host's solver has stopped with an error of its own, which says nothing on whether a solution exists."""


class Units(NamedTuple):
    """What each of the grid's units adds to its node."""

    node: Ints  # -1 without supply
    power: Phasors
    shunt: Phasors
    regulates: Bools  # it holds the node's voltage
    branch: Ints  # an inner branch that goes out with it, else -1


@dataclass(frozen=True)
class Circuit:
    """The nodes that have supply, with the host's intact solution.

    Branches keep their positions in the grid, and the host's inner ones follow. One that is out has no admittance.
    """

    voltage: Phasors
    injection: Phasors
    shunt: Phasors
    held: Bools  # nodes x (ANGLE, MAGNITUDE): both at a slack
    set_point: Floats  # the voltage that a node holds if it becomes a slack
    reactive_range: Floats  # nodes x 2: beyond these Mvar injected, the host would give up the node's voltage
    ends: Ints  # branches x 2
    admittance: Phasors  # branches x 2 x 2, from the voltages at its ends to the currents
    bus_node: Ints  # per real bus; -1 without supply
    units: Units

    def __len__(self) -> int:
        return len(self.voltage)

    @property
    def live(self) -> Bools:
        return np.asarray(self.admittance.any(axis=(1, 2)))

    def matrix(self) -> Any:
        """The nodal admittances. Every diagonal entry is stored, also if it is zero."""
        live, nodes = self.live, np.arange(len(self))
        rows, columns = np.repeat(self.ends[live], 2, axis=1), np.tile(self.ends[live], 2)
        where = np.append(rows, nodes), np.append(columns, nodes)
        return sparse.csr_array((np.append(self.admittance[live], self.shunt), where), (len(self), len(self)))

    def renumbered(self, rank: Ints) -> "Circuit":
        order, place = np.argsort(rank), np.append(rank, -1)
        by_node = ("voltage", "injection", "shunt", "held", "set_point", "reactive_range")
        return replace(
            self,
            ends=rank[self.ends],
            bus_node=place[self.bus_node],
            units=self.units._replace(node=place[self.units.node]),
            **{name: getattr(self, name)[order] for name in by_node},
        )
