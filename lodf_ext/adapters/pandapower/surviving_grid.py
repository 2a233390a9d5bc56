"""What runpp needs changed before it can solve the grid that an outage leaves. Each function edits a working copy."""

from typing import Any

import numpy as np
from pandapower.control.controller.pq_control import PQController

from ...core.arrays import Bools
from ...core.network.topology import find_islands
from ..host import Host, Reading
from .columns import flags, numbers
from .editing import set_cells, shallow_copy
from .units import KINDS


def _supplied(host: Host, table: str) -> Bools:
    """Per row of a table of units or branches: is it in service, with a path to a slack?"""
    own, grid = host.tables[table], host.grid
    energised = find_islands(grid).energised & _bus_in_service(host)
    if own.units.shape[1]:
        return np.asarray(own.in_service & energised[grid.unit_bus[own.units]].all(axis=1))
    return np.asarray((grid.closed[own.branches] & energised[grid.from_bus[own.branches]]).any(axis=1))


def _bus_in_service(host: Host) -> Bools:
    return np.append(host.tables["bus"].in_service, np.ones(host.grid.n_buses - len(host.buses), dtype=bool))


def release_dead_controllers(net: Any, host_type: type[Host]) -> bool:
    """A controller reads NaN from an element without supply, and then never converges, or fails.

    So it keeps only the elements that have supply, and goes out of service if there are none. Returns whether any
    controller was changed.
    """
    host, changed = host_type(net, Reading()), False
    for row, controller in enumerate(net.controller["object"]):
        table, labels = getattr(controller, "element", None), getattr(controller, "element_index", None)
        if labels is None or table not in (*KINDS, "trafo", "trafo3w"):
            continue
        rows = host.tables[table].labels.get_indexer(np.atleast_1d(labels))
        alive = _supplied(host, table)[rows]
        if not alive.any():
            set_cells(net, "controller", "in_service", row, False)
            changed = True
        elif not alive.all() and isinstance(controller, PQController):
            _keep_elements(controller, alive)
            changed = True
    return changed


def _keep_elements(controller: Any, alive: Bools) -> None:
    """A PQController holds its state and its settings as one entry per element."""
    for name, values in vars(controller).items():
        if isinstance(values, list) and len(values) == len(alive):
            vars(controller)[name] = [value for value, kept in zip(values, alive, strict=True) if kept]
        elif getattr(values, "shape", None) == alive.shape:
            vars(controller)[name] = values[alive]


def move_angle_reference(net: Any, host_type: type[Host]) -> bool:
    """Under a distributed slack: make a participating gen of the largest island its angle reference, if it has none.

    The gens share the balance by their weights whichever of them it is. Slacks outside that island are switched off,
    because runpp distributes in one island only. Returns whether anything was changed.
    """
    weight, gens = np.nan_to_num(numbers(net, "gen", "slack_weight", 0.0)), net.gen
    running = flags(net, "gen", "in_service", True) & net.bus["in_service"][gens["bus"]].to_numpy(dtype=bool)
    if not (running & (weight > 0)).any():
        return False
    stand_in = shallow_copy(net)
    set_cells(stand_in, "gen", "slack", running, True)  # a net without any slack cannot be read
    host = host_type(stand_in, Reading())
    grid = host.grid
    island = find_islands(grid).island
    largest = np.bincount(island, grid.real_bus & _bus_in_service(host)).argmax()
    inside = {name: island[grid.unit_bus[host.tables[name].units[:, 0]]] == largest for name in ("gen", "ext_grid")}
    slacks = {"gen": running & flags(net, "gen", "slack"), "ext_grid": host.tables["ext_grid"].in_service}
    candidates = weight * (running & inside["gen"])
    if not candidates.any() or any((slacks[name] & inside[name]).any() for name in slacks):
        return False
    for name, rows in slacks.items():
        set_cells(net, name, "in_service", rows, False)
    set_cells(net, "gen", "slack", int(candidates.argmax()), True)
    return True


def is_only_the_slack_left(net: Any, host_type: type[Host]) -> bool:
    """runpp cannot distribute the slack in a grid of one node."""
    islands = find_islands((host := host_type(net, Reading())).grid)
    return len(np.unique(islands.node[islands.energised & _bus_in_service(host)])) == 1
