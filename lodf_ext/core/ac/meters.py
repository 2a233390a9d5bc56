"""From voltages to what is held to a limit: each monitored row's size, and each bus's magnitude."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import LANES, broadcast, fma, greater, masked, maximum, square_root, store
from ..network.monitors import Monitors
from .circuit import Flows, Gauges, Phasors
from .kernel import pair, plus_product


class ACMeters(NamedTuple):
    """The monitored rows in AC. An interface sums active power."""

    monitors: Monitors
    gauges: Gauges  # per row
    rated: Ints  # per row: its branch, or for a switch in series with that, the switch's own place
    reversed: Bools  # per branch: its MW are read at the to end

    def take(self, rows: Ints) -> "ACMeters":
        return ACMeters(self.monitors.take(rows), self.gauges.take(rows), self.rated[rows], self.reversed)

    def sizes(self, rows: Ints, flows: Flows) -> Floats:
        """Rows x outages, from the flows on the rows' branches."""
        weight, by_power = self.gauges.take(rows)
        return (np.where(by_power[:, None, None], np.abs(flows.power), flows.current) * weight[:, None]).max(axis=2)

    def megawatts(self, branches: Ints, flows: Flows) -> Floats:
        return np.where(self.reversed[branches, None], -flows.power[..., 1].real, flows.power[..., 0].real)


@kernel
def read_sizes(voltage: Floats, ends: Ints, admittance: Phasors, by_power: Bools, sizes: Floats) -> None:
    """The admittances carry the gauges' weights."""
    zero = broadcast(0.0)
    for row in range(len(ends)):
        (a, b), (c, d) = pair(voltage, ends[row, 0]), pair(voltage, ends[row, 1])
        x, y = plus_product(admittance[row, 0, 0], a, b, zero, zero)
        x, y = plus_product(admittance[row, 0, 1], c, d, x, y)
        near = fma(x, x, y * y)
        x, y = plus_product(admittance[row, 1, 0], a, b, zero, zero)
        x, y = plus_product(admittance[row, 1, 1], c, d, x, y)
        far = fma(x, x, y * y)
        if by_power[row]:
            near, far = near * fma(a, a, b * b), far * fma(c, c, d * d)
        store(sizes, row * LANES, square_root(maximum(near, far)))


@kernel
def read_magnitudes(voltage: Floats, bus_node: Ints, lowest: Floats, magnitudes: Floats) -> int:
    """NaN without supply. Returns a bit for each lane in which a bus has fallen below `lowest`."""
    fallen, zero, missing = 0, broadcast(0.0), broadcast(np.nan)
    for bus in range(len(bus_node)):
        magnitude = zero
        if bus_node[bus] >= 0:
            x, y = pair(voltage, bus_node[bus])
            magnitude = square_root(fma(x, x, y * y))
        supplied = greater(magnitude, zero)
        fallen |= supplied & greater(broadcast(lowest[bus]), magnitude)
        store(magnitudes, bus * LANES, magnitude + masked(~supplied, missing))
    return fallen
