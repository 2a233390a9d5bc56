"""The host's AC model and its power-flow solutions, as arrays.

Each host's adapter fills these types from its own solved network, and the rest of `core.ac` computes with them.

Voltages are in per unit. Everything else is per unit on a base of 1 MVA, so a power is in MVA, an admittance is in MVA
at 1 pu, and a current is the MVA that it would carry at 1 pu. A node is a set of buses that closed ideal switches fuse.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..arrays import Bools, Floats, Ints

Phasors = NDArray[np.complex128]
# The branches that an outage opens without removing them. By branch: (open at the from end, open at the to end).
OpenEnds = dict[int, tuple[bool, bool]]
# The two unknowns of a node, as positions on the last axis of an array.
ANGLE = 0
MAGNITUDE = 1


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
    """A power flow that the host has solved, on the grid's branches and its real buses (those not star points)."""

    vm_pu: Floats  # buses x (lowest, highest) magnitude in pu, which differ only on a split bus; NaN without supply
    flows: Flows  # branches x 2 ends
    loading_percent: Floats  # per branch: percent, as the host itself reports it; NaN where it reports none
    unit_output: Floats  # units x (MW, Mvar) injected, with what the slacks really deliver


class HostFailedError(RuntimeError):
    """The host's solver has stopped with an error of its own, which says nothing on whether a solution exists."""


class Units(NamedTuple):
    """What each unit (generator, load, shunt ...) adds to its node. Each array has one entry per unit of the grid."""

    node: Ints  # -1 for a unit without supply
    power: Phasors  # its part of `Circuit.injection`, in MVA
    shunt: Phasors  # its part of `Circuit.shunt`
    regulates_voltage: Bools  # it controls the voltage magnitude of its node
    internal_branch: Ints  # a branch inside the unit that goes out with it, such as the impedance of an xward; else -1


@dataclass(frozen=True)
class Circuit:
    """The bus-branch model of the nodes that have supply, with the host's solution of the intact grid.

    Branches keep their positions in the grid, and the branches inside units follow them. A branch that is out of
    service has zero admittance. `len` gives the number of nodes.
    """

    voltage: Phasors  # per node: the intact solution, in pu
    injection: Phasors  # per node: the scheduled MVA; P is not used at a slack, nor Q at a slack or a PV node
    shunt: Phasors  # per node: the admittance to ground
    is_fixed: Bools  # nodes x (ANGLE, MAGNITUDE): True where that is fixed; both at a slack, the magnitude at a PV node
    vm_set_pu: Floats  # per node: the voltage magnitude in pu that it gets if it becomes a slack
    # Nodes x (lowest, highest) net Mvar injected; beyond it the host turns a PV node into PQ.
    reactive_range_mvar: Floats
    ends: Ints  # branches x (from node, to node)
    admittance: Phasors  # branches x 2 x 2: gives the currents into a branch's ends from the voltages at them
    bus_node: Ints  # per real bus: its node, or -1 without supply
    units: Units

    def __len__(self) -> int:
        return len(self.voltage)

    @property
    def branch_is_live(self) -> Bools:
        """Per branch, whether it has any admittance."""
        return np.asarray(self.admittance.any(axis=(1, 2)))

    def admittance_matrix(self) -> Any:
        """Return the nodal admittance matrix Y in CSR form. Every diagonal entry is stored, even if it is zero."""
        live = self.branch_is_live
        nodes = np.arange(len(self))
        # Four entries per branch (from-from, from-to, to-from, to-to), then the shunts. SciPy adds up duplicates.
        rows = np.append(np.repeat(self.ends[live], 2, axis=1), nodes)
        columns = np.append(np.tile(self.ends[live], 2), nodes)
        values = np.append(self.admittance[live], self.shunt)
        return sparse.csr_array((values, (rows, columns)), (len(self), len(self)))

    def renumbered(self, new_number: Ints) -> "Circuit":
        """Return the same circuit with node k as node `new_number[k]`."""
        old_number = np.argsort(new_number)
        new_number_or_none = np.append(new_number, -1)  # so that -1, for no node, stays -1
        return Circuit(
            voltage=self.voltage[old_number],
            injection=self.injection[old_number],
            shunt=self.shunt[old_number],
            is_fixed=self.is_fixed[old_number],
            vm_set_pu=self.vm_set_pu[old_number],
            reactive_range_mvar=self.reactive_range_mvar[old_number],
            ends=new_number[self.ends],
            admittance=self.admittance,
            bus_node=new_number_or_none[self.bus_node],
            units=self.units._replace(node=new_number_or_none[self.units.node]),
        )
