"""Reads the AC model that `n.pf` has solved into a `Circuit`, on which the AC kernels then solve the outages.

`PypsaFlow` calls this after `n.pf` has solved the intact grid. In all functions `host` reads the user's network, and
numbers the branches and units. `n` is the solved copy, which lacks the inactive elements and the dead islands, and may
have loads in place of links. The nodes of the circuit are the buses of that copy, in its order.

Powers are in MW and Mvar, and admittances in per unit on a base of 1 MVA.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.ac.circuit import Circuit, Phasors, Units
from ...core.arrays import Floats, Ints, ints
from ..host import Host
from .columns import PASSIVE_BRANCHES, numbers, series, static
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
        table = host.tables[component]
        is_component = labels.get_level_values(0) == component
        rows = table.labels.get_indexer(labels.get_level_values(1)[is_component])
        branches[is_component] = table.branches[rows, 0]
    return branches


def read_circuit(host: Host, n: Any, snapshot: int, scheduled_mw: Floats, branches: BranchModels) -> Circuit:
    """Return the model and its solution in one snapshot. `scheduled_mw` is what each unit is set to inject."""
    buses = static(n, "Bus")
    bus_node = ints(buses.index.get_indexer(host.buses))  # -1 for a dead bus
    units = _read_units(host, n, snapshot, scheduled_mw, bus_node)

    def bus_value(attribute: str) -> Floats:
        return series(n, "Bus", attribute, ints([snapshot]))[:, 0]

    def sum_by_node(unit_values: Phasors) -> Phasors:
        sums = np.zeros(len(buses) + 1, dtype=complex)  # the extra entry takes the units at node -1
        np.add.at(sums, units.node, unit_values)
        return sums[:-1]

    control = buses["control"].to_numpy()
    holds_angle = control == "Slack"
    holds_voltage = control != "PQ"
    return Circuit(
        voltage=bus_value("v_mag_pu") * np.exp(1j * bus_value("v_ang")),
        injection=sum_by_node(units.power),
        shunt=sum_by_node(units.shunt),
        is_fixed=np.stack([holds_angle, holds_voltage], axis=1),
        vm_set_pu=bus_value("v_mag_pu_set"),
        reactive_range_mvar=np.tile([-np.inf, np.inf], (len(buses), 1)),  # PyPSA has no reactive limits
        ends=branches.ends,
        admittance=branches.admittance,
        bus_node=bus_node,
        units=units,
    )


def _read_units(host: Host, n: Any, snapshot: int, scheduled_mw: Floats, bus_node: Ints) -> Units:
    """Describe what each unit adds to its node: a constant power, a shunt admittance, or voltage control."""
    n_units = len(scheduled_mw)
    power = scheduled_mw.astype(complex)
    for component in ONE_PORTS.keys() - {"ShuntImpedance"}:
        power += 1j * injection_by_unit(host, n, component, "q_set", snapshot)
    power[host.tables["ShuntImpedance"].units] = 0.0  # in AC a shunt is an admittance, not a constant power

    shunt_admittance = numbers(n, "ShuntImpedance", "g_pu") + 1j * numbers(n, "ShuntImpedance", "b_pu")
    generator_regulates = static(n, "Generator")["control"].to_numpy() != "PQ"
    return Units(
        node=bus_node[host.grid.unit_bus],
        power=power,
        shunt=_by_unit(host, n, "ShuntImpedance", shunt_admittance),
        regulates_voltage=_by_unit(host, n, "Generator", generator_regulates),
        internal_branch=np.full(n_units, -1),  # no unit has an inner branch
    )


def injection_by_unit(host: Host, n: Any, component: str, attribute: str, snapshot: int) -> Floats:
    """Return a power attribute, such as "q_set", as an injection by each of the grid's units.

    It is zero for all but the active units of this component.
    """
    sign_if_active = numbers(n, component, "sign") * numbers(n, component, "active")
    injection = np.nan_to_num(sign_if_active * series(n, component, attribute, ints([snapshot]))[:, 0])
    return _by_unit(host, n, component, injection)


def solved_generator_injection(host: Host, n: Any, attribute: str, snapshot: int) -> Floats:
    """Return the MW ("p") or Mvar ("q") that each of the grid's units injects as a generator, after `n.pf`.

    To a generator's set point, `n.pf` adds what it has to deliver beyond that, in MW or Mvar whatever its `sign`. So
    the sign applies only to the set point.
    """
    snapshots = ints([snapshot])
    set_point = np.nan_to_num(series(n, "Generator", f"{attribute}_set", snapshots)[:, 0])
    result = series(n, "Generator", attribute, snapshots)[:, 0]
    injection = result + (numbers(n, "Generator", "sign") - 1) * set_point
    return _by_unit(host, n, "Generator", np.nan_to_num(injection * numbers(n, "Generator", "active")))


def _by_unit(host: Host, n: Any, component: str, values: np.ndarray) -> np.ndarray:
    """Spread `values`, one per row of the copy's table, over the grid's units. The other units get zero or False."""
    table = host.tables[component]
    host_rows = table.labels.get_indexer(static(n, component).index)
    is_in_host = host_rows >= 0  # the loads that stand in for links are not
    unit_values = np.zeros(len(host.grid.unit_bus), dtype=values.dtype)
    unit_values[table.units[host_rows[is_in_host], 0]] = values[is_in_host]
    return unit_values
