"""The quantities that an AC screening checks: the flow on each monitored row, and the voltage magnitude of each bus.

For a branch with the 2 x 2 admittance Y and the end voltages V, the currents into its ends are I = Y V and the powers
are S = V conj(I). Its flow in MVA, which is compared with its rating, is

    the larger over both ends of  w |I|,  or of  w |S|  if the host rates it by apparent power

with the host's weight w for each end. The flow of an interface is the absolute value of a signed sum of MW.

`batches` calls the kernels on the solver's voltages, and the methods of `ACMonitors` on flows that are given. The
kernels take voltages as (2 x nodes) x LANES, with rows for each node's real and imaginary part, and a SIMD lane for
each outage.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, fma, greater, masked, maximum, square_root, store
from ..network.grid import Grid
from ..network.monitors import Monitors
from .circuit import ACSolution, Flows, LoadingMeasure
from .compensation_kernels import add_current, load_pair
from .units import Phasors


class ACMonitors(NamedTuple):
    """The monitored rows, and how the flow on each is measured in AC."""

    rows: Monitors  # each row's branch, which is -1 for an interface, and the interfaces' members
    measure: LoadingMeasure  # per row: the weights w, and whether power or current counts
    # Per row: the branch whose rating applies, or -1 for an interface. A rated switch in series with a branch has a row
    # with the flow of that branch, and here the switch's own number.
    rated_branch: Ints
    mw_at_to_end: Bools  # per branch of the grid: the host reports its MW at the to end

    def take(self, rows: Ints) -> "ACMonitors":
        """Return the monitors of only these rows, in their order."""
        return ACMonitors(
            rows=self.rows.take(rows),
            measure=self.measure.take(rows),
            rated_branch=self.rated_branch[rows],
            mw_at_to_end=self.mw_at_to_end,
        )

    def couplers(self, grid: Grid) -> Ints:
        """Return the monitored couplers, as branches of the grid."""
        branches = self.rows.branch[self.rows.branch >= 0]
        return branches[grid.ideal[branches]]

    def flow_mva(self, rows: Ints, flows: Flows) -> Floats:
        """Return the MVA of `rows` as rows x outages, from the `flows` on their branches (rows x outages x 2 ends)."""
        measure = self.measure.take(rows)
        at_ends = np.where(measure.by_apparent_power[:, None, None], np.abs(flows.power), flows.current)
        return (at_ends * measure.end_weight[:, None]).max(axis=2)

    def flow_mw(self, branches: Ints, flows: Flows) -> Floats:
        """Return the MW in the from-to direction as branches x outages, from `flows` (branches x outages x 2 ends)."""
        return np.where(self.mw_at_to_end[branches, None], -flows.power[..., 1].real, flows.power[..., 0].real)

    def flow_mva_in(self, solution: ACSolution) -> Floats:
        """Return the flow of every row in one of the host's solutions: MVA, or absolute MW for an interface."""
        rows = self.rows
        flow_mva = self.flow_mva(np.arange(len(rows.branch)), solution.flows.as_one_outage(rows.branch))[:, 0]
        if len(rows.interface_rows):
            all_branches = np.arange(len(self.mw_at_to_end))
            branch_mw = self.flow_mw(all_branches, solution.flows.as_one_outage(all_branches))
            flow_mva[rows.interface_rows] = np.abs(rows.branch_weights @ branch_mw[:, 0])
        return flow_mva


@kernel
def write_flow_mva(
    voltage: Floats, ends: Ints, weighted_admittance: Phasors, by_power: Bools, flow_mva: Floats
) -> None:
    """Write each row's flow to `flow_mva`, as rows x LANES.

    `ends` are the nodes of each row's branch, as rows x 2. `weighted_admittance`, rows x 2 x 2, is its Y with the row
    for each end multiplied by that end's weight w.
    """
    zero = broadcast(0.0)
    for row in range(len(ends)):
        from_real, from_imag = load_pair(voltage, ends[row, 0])
        to_real, to_imag = load_pair(voltage, ends[row, 1])
        i_real, i_imag = add_current(weighted_admittance[row, 0, 0], from_real, from_imag, zero, zero)
        i_real, i_imag = add_current(weighted_admittance[row, 0, 1], to_real, to_imag, i_real, i_imag)
        from_squared = fma(i_real, i_real, i_imag * i_imag)
        i_real, i_imag = add_current(weighted_admittance[row, 1, 0], from_real, from_imag, zero, zero)
        i_real, i_imag = add_current(weighted_admittance[row, 1, 1], to_real, to_imag, i_real, i_imag)
        to_squared = fma(i_real, i_real, i_imag * i_imag)
        if by_power[row]:  # |S|^2 = |I|^2 |V|^2
            from_squared = from_squared * fma(from_real, from_real, from_imag * from_imag)
            to_squared = to_squared * fma(to_real, to_real, to_imag * to_imag)
        store(flow_mva, row * LANES, square_root(maximum(from_squared, to_squared)))


@kernel
def write_vm_pu(voltage: Floats, bus_node: Ints, threshold_pu: Floats, vm_pu: Floats) -> int:
    """Write each bus's voltage magnitude to `vm_pu`, as buses x LANES, with NaN where it has no supply.

    A bus has no supply if its node is -1 or its voltage is zero. Return a bit mask of the lanes in which a bus with
    supply is below its `threshold_pu`.
    """
    lanes_below_threshold = 0
    zero = broadcast(0.0)
    nan = broadcast(np.nan)
    for bus in range(len(bus_node)):
        magnitude = zero
        if bus_node[bus] >= 0:
            v_real, v_imag = load_pair(voltage, bus_node[bus])
            magnitude = square_root(fma(v_real, v_real, v_imag * v_imag))
        supplied_lanes = greater(magnitude, zero)  # a bit per lane
        lanes_below_threshold |= supplied_lanes & greater(broadcast(threshold_pu[bus]), magnitude)
        store(vm_pu, bus * LANES, magnitude + masked(~supplied_lanes, nan))
    return lanes_below_threshold
