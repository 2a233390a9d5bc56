"""Reads the AC model that `n.pf` has solved into a `Circuit`, on which the AC kernels then solve the outages.

`PypsaFlow` calls this after `n.pf` has solved the intact grid. In all functions `host` reads the user's network, and
numbers the branches and units. `n` is the solved copy, which lacks the inactive elements and the dead islands, and may
have loads in place of links. The nodes of the circuit are the buses of that copy, in its order.

Powers are in MW and Mvar, and admittances in per unit on a base of 1 MVA.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.ac.circuit import Circuit
from ...core.ac.units import Phasors, Units
from ...core.arrays import Bools, Floats, Ints, ints
from ..host import Host
from .columns import PASSIVE_BRANCHES, numbers, series, static
from .editing import branch_names_in_copy
from .slack_weights import SlackWeights
from .units import ONE_PORTS


class BranchModels(NamedTuple):
    """The AC model of each of the grid's branches."""

    ends: Ints  # branches x 2: the nodes at the from and the to end; node 0 stands in for a bus that the copy lacks
    admittance: Phasors  # branches x 2 x 2: from the voltages at the ends to the currents; 0 if the copy lacks it


def read_branches(host: Host, n: Any) -> BranchModels:
    """Read the branches from each sub-network's matrices Y0 and Y1.

    Those are branches x buses, and give the currents into the branches at bus0 and at bus1 from the bus voltages.
    """
    grid = host.grid
    end_buses = np.stack([grid.from_bus, grid.to_bus], axis=1)
    admittance = np.zeros((grid.n_branches, 2, 2), dtype=complex)
    for sub_network in static(n, "SubNetwork")["obj"]:
        if len(sub_network.buses_o) < 2:  # a lone bus has no such matrices
            continue
        branches = _grid_branches_of(host, sub_network)
        matrix_rows = np.arange(len(branches))
        matrix_columns = sub_network.buses_o.get_indexer(host.buses)[end_buses[branches]]  # branches x 2
        for current_end, matrix in enumerate((sub_network.Y0, sub_network.Y1)):
            for voltage_end in (0, 1):
                entries = matrix[matrix_rows, matrix_columns[:, voltage_end]]
                admittance[branches, current_end, voltage_end] = np.ravel(entries)
    # For a branch from a bus to itself the matrices hold the sum of both ends' entries, and that was read twice.
    admittance[grid.from_bus == grid.to_bus] /= 2
    end_nodes = static(n, "Bus").index.get_indexer(host.buses)[end_buses]
    return BranchModels(ends=np.maximum(end_nodes, 0), admittance=admittance)


def _grid_branches_of(host: Host, sub_network: Any) -> Ints:
    """Return the grid's position of each of the sub-network's branches, in the order of the rows of Y0 and Y1."""
    labels = sub_network.branches_i(active_only=True)  # (component, name)
    branches = np.empty(len(labels), dtype=np.int64)
    for component in PASSIVE_BRANCHES:
        is_component = labels.get_level_values(0) == component
        branches[is_component] = grid_branches(host, component, labels.get_level_values(1)[is_component])
    return branches


def grid_branches(host: Host, component: str, names: Any) -> Ints:
    """Return the grid's position of each of the copy's lines or transformers with these `names`."""
    branch_by_name = branch_names_in_copy(host, component)
    return ints(branch_by_name.to_numpy()[branch_by_name.index.get_indexer(names)])


def read_circuit(host: Host, n: Any, snapshot: int, units: Units, branches: BranchModels) -> Circuit:
    """Return the model and its solution in one snapshot."""
    vm_pu, angle = (series(n, "Bus", attribute, ints([snapshot]))[:, 0] for attribute in ("v_mag_pu", "v_ang"))
    return Circuit(
        voltage=vm_pu * np.exp(1j * angle),
        ends=branches.ends,
        admittance=branches.admittance,
        bus_node=_bus_nodes(host, n),
        units=units,
    )


def _bus_nodes(host: Host, n: Any) -> Ints:
    """Return the node of each of the host's buses, or -1 for a dead one."""
    return ints(static(n, "Bus").index.get_indexer(host.buses))


def read_units(
    host: Host,
    n: Any,
    snapshot: int,
    scheduled_mw: Floats,
    *,
    was_limited: Bools,
    mvar_range: Floats | None,
    weights: SlackWeights | None,
) -> Units:
    """Describe the grid's units, and after them one for each bus that has a slack weight of its own.

    `scheduled_mw` is what each unit is set to inject. `was_limited` marks the copy's generators that have become PQ at
    a limit of `mvar_range`, which is units x (lowest, highest), or None if none are enforced.
    """
    n_units = len(scheduled_mw)
    weighted_nodes = ints() if weights is None else np.flatnonzero(weights.by_bus)
    units = Units.blank(n_units + len(weighted_nodes))
    own = units.take(slice(n_units))  # views of the grid's units

    own.node[:] = _bus_nodes(host, n)[host.grid.unit_bus]
    for component in ONE_PORTS:
        table = host.tables[component]
        own.node[table.units[~table.labels.isin(static(n, component).index)]] = -1
    own.power[:] = scheduled_mw
    for component in ONE_PORTS.keys() - {"ShuntImpedance"}:
        own.power[:] += 1j * injection_by_unit(host, n, component, "q_set", snapshot)
    own.power[host.tables["ShuntImpedance"].units] = 0.0  # in AC a shunt is an admittance, not a constant power
    shunt_admittance = numbers(n, "ShuntImpedance", "g_pu") + 1j * numbers(n, "ShuntImpedance", "b_pu")
    own.shunt[:] = by_unit(host, n, "ShuntImpedance", shunt_admittance)

    control = static(n, "Generator")["control"].to_numpy()
    own.regulates_voltage[:] = by_unit(host, n, "Generator", (control != "PQ") | was_limited)
    own.is_slack[:] = by_unit(host, n, "Generator", control == "Slack")
    own.holds_angle[:] = own.is_slack
    own.vm_set_pu[:] = series(n, "Bus", "v_mag_pu_set", ints([snapshot]))[own.node, 0]
    if mvar_range is not None:
        own.mvar_range[:] = mvar_range
        own.enforces_range[:] = own.regulates_voltage
    if weights is not None:
        own.slack_weight[:] = by_unit(host, n, "Generator", weights.by_generator)
        units.node[n_units:] = weighted_nodes
        units.slack_weight[n_units:] = weights.by_bus[weighted_nodes]
        is_generator = by_unit(host, n, "Generator", np.ones(len(control), dtype=bool))
        own.takes_slack_share[:] = (own.slack_weight != 0) | (is_generator & np.isin(own.node, weighted_nodes))
    return units


def injection_by_unit(host: Host, n: Any, component: str, attribute: str, snapshot: int) -> Floats:
    """Return a power attribute, such as "q_set", as an injection by each of the grid's units.

    It is zero for all but the active units of this component.
    """
    sign_if_active = numbers(n, component, "sign") * numbers(n, component, "active")
    injection = np.nan_to_num(sign_if_active * series(n, component, attribute, ints([snapshot]))[:, 0])
    return by_unit(host, n, component, injection)


def solved_generator_injection(host: Host, n: Any, attribute: str, snapshot: int) -> Floats:
    """Return the MW ("p") or Mvar ("q") that each of the grid's units injects as a generator, after `n.pf`.

    To a generator's set point, `n.pf` adds what it has to deliver beyond that, in MW or Mvar whatever its `sign`. So
    the sign applies only to the set point.
    """
    snapshots = ints([snapshot])
    set_point = np.nan_to_num(series(n, "Generator", f"{attribute}_set", snapshots)[:, 0])
    result = series(n, "Generator", attribute, snapshots)[:, 0]
    injection = result + (numbers(n, "Generator", "sign") - 1) * set_point
    return by_unit(host, n, "Generator", np.nan_to_num(injection * numbers(n, "Generator", "active")))


def by_unit(host: Host, n: Any, component: str, values: np.ndarray) -> np.ndarray:
    """Spread `values`, one per row of the copy's table, over the grid's units. The other units get zero or False."""
    table = host.tables[component]
    host_rows = table.labels.get_indexer(static(n, component).index)
    is_in_host = host_rows >= 0  # the loads that stand in for links are not
    unit_values = np.zeros(len(host.grid.unit_bus), dtype=values.dtype)
    unit_values[table.units[host_rows[is_in_host], 0]] = values[is_in_host]
    return unit_values
