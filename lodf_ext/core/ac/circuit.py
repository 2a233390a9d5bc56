"""The host's AC model and its power-flow solutions, as arrays.

Each host's adapter fills these types from its own solved network, and the rest of `core.ac` computes with them.

Voltages are in per unit. Everything else is per unit on a base of 1 MVA, so a power is in MVA, an admittance is in MVA
at 1 pu, and a current is the MVA that it would carry at 1 pu. A node is a set of buses that closed ideal switches fuse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..network.topology import components
from .units import NodeSchedule, Phasors, Units

# The branches that an outage opens without removing them. By branch: (open at the from end, open at the to end).
OpenEnds = dict[int, tuple[bool, bool]]


class Flows(NamedTuple):
    """The current and the power that enter branches. The last axis of both arrays is (from end, to end)."""

    current: Floats  # its magnitude, as MVA at 1 pu
    power: Phasors  # MW + j Mvar

    @staticmethod
    def from_voltages(admittance: Phasors, end_voltage: Phasors) -> "Flows":
        """Return |I| and S = V conj(I), with I = Y V, for admittances Y (... x 2 x 2) and voltages V (... x 2)."""
        current = admittance[..., 0] * end_voltage[..., :1] + admittance[..., 1] * end_voltage[..., 1:]
        return Flows(current=np.abs(current), power=end_voltage * current.conj())

    def as_one_outage(self, branches: Ints) -> "Flows":
        """Select `branches` from one solution (branches x 2), in the shape of a batch: branches x 1 outage x 2."""
        return Flows(current=self.current[branches, None], power=self.power[branches, None])


class LoadingMeasure(NamedTuple):
    """How the host measures the loading of each branch.

    The MVA that it compares with the rating is the larger of weight x |I|, or of weight x |S|, at the two ends.
    """

    end_weight: Floats  # branches x (from end, to end): the factor on that end's flow; 0 where the end does not count
    by_apparent_power: Bools  # per branch: True if the apparent power |S| counts, False if the current |I| does

    def take(self, positions: Ints) -> "LoadingMeasure":
        """Return a copy with only the entries at `positions`."""
        return LoadingMeasure(
            end_weight=self.end_weight[positions], by_apparent_power=self.by_apparent_power[positions]
        )


class ACSolution(NamedTuple):
    """One solved power flow, on the grid's branches and its real buses (those that are no star points)."""

    vm_pu: Floats  # per bus, and then for the new half of each split bus; NaN without supply
    flows: Flows  # branches x 2 ends
    loading_percent: Floats  # per branch: percent, as the host itself reports it; NaN where it reports none
    unit_output: Floats  # units x (MW, Mvar) injected, with what the slacks really deliver


class HostFailedError(RuntimeError):
    """The host's solver has stopped with an error of its own, which says nothing on whether a solution exists."""


class HostNewton(NamedTuple):
    """How the host runs Newton's method, so that the kernels can repeat its iteration.

    It starts from the angles of a DC power flow, and from one magnitude at all PQ nodes.
    """

    start_vm_pu: float
    # Per branch: its DC susceptance over the size of its transfer admittance, which an outage of circuits keeps.
    dc_susceptance_ratio: Floats
    shift_rad: Floats  # per branch
    max_iterations: int
    tolerance_mva: float  # on the largest mismatch


@dataclass(frozen=True)
class Circuit:
    """The bus-branch model of a grid, with its solution or a starting point for one.

    Branches keep their positions in the grid, and the branches inside units follow them. A branch that is out of
    service has zero admittance. The host's circuit of the intact grid has only nodes with supply. `len` gives the
    number of nodes.
    """

    voltage: Phasors  # per node, in pu; zero without supply
    ends: Ints  # branches x (from node, to node)
    admittance: Phasors  # branches x 2 x 2: gives the currents into a branch's ends from the voltages at them
    bus_node: Ints  # per real bus, and then for the new half of each split bus: its node, or -1 if it has none
    units: Units
    host_newton: HostNewton | None = None  # None if the kernels cannot repeat the host's iteration

    def __len__(self) -> int:
        return len(self.voltage)

    @property
    def branch_is_live(self) -> Bools:
        """Per branch, whether it has any admittance."""
        return np.asarray(self.admittance.any(axis=(1, 2)))

    @cached_property
    def schedule(self) -> NodeSchedule:
        """What the units add up to at each node."""
        schedule = NodeSchedule.of(self.units, len(self))
        schedule.cut_off(self.voltage == 0)
        return schedule

    def islands(self, disconnected: Ints | None = None) -> Ints:
        """Return per node the lowest node of its island, when the `disconnected` branches are left out."""
        joins_its_ends = self.admittance[:, 0, 1] != 0
        if disconnected is not None:
            joins_its_ends[disconnected] = False
        return components(len(self), ints(self.ends[:, 0]), ints(self.ends[:, 1]), joins_its_ends)

    def flows(self) -> Flows:
        """Return the flows at the circuit's voltages, as branches x 2 ends."""
        return Flows.from_voltages(self.admittance, self.voltage[self.ends])

    def renumbered(self, new_number: Ints) -> "Circuit":
        """Return the same circuit with node k as node `new_number[k]`."""
        new_number_or_none = np.append(new_number, -1)  # so that -1, for no node, stays -1
        return replace(
            self,
            voltage=self.voltage[np.argsort(new_number)],
            ends=new_number[self.ends],
            bus_node=new_number_or_none[self.bus_node],
            units=self.units._replace(node=new_number_or_none[self.units.node]),
        )
