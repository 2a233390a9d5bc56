"""Adapts a net to the part of the grid that survives an outage, where runpp cannot solve it as it is.

`PandapowerFlow` calls this for studies with controllers or a distributed slack. `net` is always a working copy with the
outage applied, and is edited in place. `host_type` is the class that reads it into a grid, to find its islands.
"""

from typing import Any

import numpy as np
from pandapower.control.controller.pq_control import PQController

from ...core.arrays import Bools
from ...core.network.topology import find_islands
from ..host import Host, Reading
from .columns import flags
from .editing import set_cells
from .units import UNIT_KINDS


def release_controllers_without_supply(net: Any, host_type: type[Host]) -> bool:
    """Keep the controllers away from the elements that have lost their supply, and return whether any was changed.

    A controller reads NaN from such an element, and then never converges, or fails. So it goes out of service if none
    of its elements has supply. If only some have none, a `PQController` drops those.
    """
    host = host_type(net, Reading())
    was_changed = False
    for row, controller in enumerate(net.controller["object"]):
        table = getattr(controller, "element", None)
        labels = getattr(controller, "element_index", None)
        if labels is None or table not in (*UNIT_KINDS, "trafo", "trafo3w"):
            continue
        element_rows = host.tables[table].labels.get_indexer(np.atleast_1d(labels))
        has_supply = _has_supply(host, table)[element_rows]
        if not has_supply.any():
            set_cells(net, "controller", "in_service", row, False)
            was_changed = True
        elif not has_supply.all() and isinstance(controller, PQController):
            _keep_only_elements(controller, has_supply)
            was_changed = True
    return was_changed


def _keep_only_elements(controller: Any, is_kept: Bools) -> None:
    """Drop the other elements from a `PQController`, which holds its state and settings as one entry per element."""
    attributes = vars(controller)
    for name, values in attributes.items():
        if isinstance(values, list) and len(values) == len(is_kept):
            attributes[name] = [value for value, kept in zip(values, is_kept, strict=True) if kept]
        elif getattr(values, "shape", None) == is_kept.shape:
            attributes[name] = values[is_kept]


def switch_off_slacks(net: Any) -> None:
    """Take all ext_grids and slack gens out of service. runpp distributes the slack in one island only."""
    set_cells(net, "gen", "in_service", flags(net, "gen", "slack"), False)
    set_cells(net, "ext_grid", "in_service", slice(None), False)


def has_one_energised_node(net: Any, host_type: type[Host]) -> bool:
    """Return whether only the slack's own node has supply. runpp cannot distribute the slack in such a grid."""
    host = host_type(net, Reading())
    islands = find_islands(host.grid)
    return len(np.unique(islands.node[islands.energised & _bus_in_service(host)])) == 1


def _has_supply(host: Host, element_type: str) -> Bools:
    """Return for each row of a table of units or branches whether it is in service and has a path to a slack."""
    table = host.tables[element_type]
    grid = host.grid
    is_energised = find_islands(grid).energised & _bus_in_service(host)
    is_unit_table = table.units.shape[1] > 0
    if is_unit_table:  # a dcline needs supply at both ends
        return np.asarray(table.in_service & is_energised[grid.unit_bus[table.units]].all(axis=1))
    # For a three-winding transformer one winding is enough.
    return np.asarray((grid.closed[table.branches] & is_energised[grid.from_bus[table.branches]]).any(axis=1))


def _bus_in_service(host: Host) -> Bools:
    """Return for each bus of the grid whether it is in service. The star points, which come last, always are."""
    n_star_points = host.grid.n_buses - len(host.buses)
    return np.append(host.tables["bus"].in_service, np.ones(n_star_points, dtype=bool))
