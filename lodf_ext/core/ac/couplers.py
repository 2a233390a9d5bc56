"""The current through a coupler (a closed ideal switch), from the balance of the buses beside it.

Neither the host nor the kernels give a coupler a flow, as they fuse its two buses into one node. With S the set of
buses on one side of it, as `network/couplers.py` finds it:

    MVA out of S through the coupler = (MVA that units inject at S) - (MVA that enter other branches at S)

Its current is that over the node's voltage magnitude.
"""

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..network.couplers import coupler_weights
from ..network.grid import Grid
from .circuit import ACSolution, Flows
from .units import Phasors


class CouplerBalance:
    """The weights that give the flows of some `couplers` of a grid. Open, dead and undetermined ones get no flow."""

    def __init__(self, grid: Grid, couplers: Ints) -> None:
        self.couplers = couplers
        self._grid = grid
        bus_weights = sparse.csc_array(coupler_weights(grid, couplers).buses)
        self._unit_weights = bus_weights[:, grid.unit_bus]
        self._end_weights = [bus_weights[:, grid.from_bus], bus_weights[:, grid.to_bus]]

    def flows(self, unit_mva: Phasors, end_mva: Phasors, vm_pu: Floats) -> Flows:
        """Return the flows as couplers x outages x 2 ends.

        `unit_mva` is units x outages, `end_mva` is what enters the branches as branches x outages x 2 ends, and `vm_pu`
        is couplers x outages. Units and branches beyond those of the grid are ignored.
        """
        grid = self._grid
        mva = self._unit_weights @ unit_mva[: len(grid.unit_bus)]
        for end, weights in enumerate(self._end_weights):
            mva -= weights @ end_mva[: grid.n_branches, :, end]
        current = np.abs(mva) / np.where(vm_pu > 0, vm_pu, np.inf)
        return Flows(current=np.stack([current, current], axis=2), power=np.stack([mva, -mva], axis=2))

    def added_to(self, solution: ACSolution, unit_mva: Phasors | None = None) -> ACSolution:
        """Return a copy of the grid's `solution` with the couplers' flows. By default the units inject what it says."""
        grid = self._grid
        if unit_mva is None:
            unit_mva = solution.unit_output @ np.array([1, 1j])
        bus_vm_pu = np.zeros(grid.n_buses)
        bus_vm_pu[grid.real_bus] = solution.vm_pu
        flows = Flows(current=solution.flows.current.copy(), power=solution.flows.power.copy())
        flows.power[grid.ideal] = 0.0
        own = self.flows(unit_mva[:, None], flows.power[:, None], bus_vm_pu[grid.from_bus[self.couplers], None])
        flows.current[self.couplers] = own.current[:, 0]
        flows.power[self.couplers] = own.power[:, 0]
        return solution._replace(flows=flows)
