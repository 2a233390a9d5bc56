"""The power that a study of a PyPSA network starts from, with the islands and slacks needed to judge it.

The checks in `stale_state.py` and `missing_set_points.py` share one `PowerState`.
"""

import numpy as np

from ...core.arrays import Bools, Floats, Ints, sum_by
from ...core.network.topology import components
from ..host import Host
from ..parts import names_where
from .columns import series
from .units import MULTI_PORTS

# The components whose power an optimisation chooses.
DISPATCHED_COMPONENTS = ("Generator", "StorageUnit", "Store", *MULTI_PORTS)
# Solvers meet their constraints to this many MW plus this share of the value, and files of single precision keep that.
TOLERANCE_MW = 1e-4
RELATIVE_TOLERANCE = 1e-5


def tolerance_for(values: Floats) -> Floats:
    """Return how far a solver's result may be from each of these values and still count as equal."""
    return TOLERANCE_MW + RELATIVE_TOLERANCE * np.abs(values)


class PowerState:
    """The units' power in some snapshots of the intact grid.

    An island is numbered by its lowest bus. So an array "by island" has one row per bus, and the rows of the other
    buses are zero.
    """

    def __init__(self, host: Host, snapshots: Ints, power_mw: Floats) -> None:
        self.host = host
        self.n = host.net
        self.snapshots = snapshots  # positions in n.snapshots
        self.power_mw = power_mw  # units x snapshots, injected

        grid = host.grid
        self.bus_island = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed)
        # The slack candidates are ranked, so each island's slack is the first of them that lies in it.
        self.islands, first_candidates = np.unique(self.bus_island[grid.slacks.bus], return_index=True)
        self.slack_buses = grid.slacks.bus[first_candidates]  # one for each of `islands`

        generators = host.tables["Generator"]
        self.generator_units = generators.units[:, 0]
        self.generator_island = self.bus_island[grid.unit_bus[self.generator_units]]
        # These two are generators x 1, to broadcast over the snapshots.
        self.is_slack_generator = np.isin(self.generator_units, grid.slacks.unit[first_candidates])[:, None]
        self.is_running_non_slack = generators.in_service[:, None] & ~self.is_slack_generator

    def series(self, component: str, attribute: str, default: float | None = None) -> Floats:
        """Return an attribute as elements x snapshots. Without a time series it is `default`, or the static value."""
        return series(self.n, component, attribute, self.snapshots, default)

    def stored_mw(self, component: str, port: str = "0") -> Floats:
        """Return the stored `p`, or that at a port of a link or process, as elements x snapshots; 0 for none."""
        return self.series(component, f"p{port}" if component in MULTI_PORTS else "p", 0.0)

    def names_in_service(self, component: str, is_selected: Bools) -> str:
        """Name the selected elements that are in service, for a message; "" if there are none.

        `is_selected` is per element, or elements x snapshots, where one snapshot is enough.
        """
        table = self.host.tables[component]
        is_named = table.in_service & (is_selected.any(axis=1) if is_selected.ndim > 1 else is_selected)
        return names_where(component, table.labels, is_named) if is_named.any() else ""

    def sum_by_island(self, island_of_row: Ints, values: Floats | Bools) -> Floats:
        """Add up the rows of `values` (rows x snapshots, or rows x 1) by island. Booleans are counted."""
        in_each_snapshot = np.broadcast_to(values, (len(island_of_row), len(self.snapshots))).astype(float)
        return sum_by(island_of_row, in_each_snapshot, self.host.grid.n_buses)

    def sum_over_units(self, values: Floats | Bools) -> Floats:
        """Add up units x snapshots by island. For the units' power, that gives each island's surplus."""
        return self.sum_by_island(self.bus_island[self.host.grid.unit_bus], values)

    def sum_over_generators(self, values: Floats | Bools) -> Floats:
        """Add up generators x snapshots by island."""
        return self.sum_by_island(self.generator_island, values)
