"""The model that n.pf has solved, read from a copy that may lack some of the network's elements."""

from typing import Any

import numpy as np

from ...core.ac.circuit import Circuit, Phasors, Units
from ...core.arrays import Floats, Ints, ints
from ..host import Host
from .columns import PASSIVE, numbers, series, static
from .units import ONE_PORTS


def _places(host: Host, n: Any, component: str) -> Ints:
    """The branch or the unit of each of the copy's rows that the network has too; -1 for the others."""
    table = host.tables[component]
    places = (table.branches if component in PASSIVE else table.units)[:, 0]
    return np.append(places, -1)[table.labels.get_indexer(static(n, component).index)]


def signed(host: Host, n: Any, component: str, attribute: str, time: int) -> Floats:
    """Per unit of the grid: the attribute as an injection, and zero for all but this component's active units."""
    values = np.zeros(len(host.grid.unit_bus) + 1)
    own = numbers(n, component, "sign") * numbers(n, component, "active")
    values[_places(host, n, component)] = np.nan_to_num(own * series(n, component, attribute, ints([time]))[:, 0])
    return values[:-1]


def read_branches(host: Host, n: Any) -> tuple[Ints, Phasors]:
    """From each sub-network's Y0 and Y1, which give the currents at the branches' ends."""
    grid = host.grid
    buses = np.stack([grid.from_bus, grid.to_bus], axis=1)
    admittance = np.zeros((grid.n_branches, 2, 2), dtype=complex)
    for piece in static(n, "SubNetwork")["obj"]:
        if len(piece.buses_o) < 2:
            continue
        labels = piece.branches_i(active_only=True)
        branches = np.empty(len(labels), dtype=np.int64)
        for name in PASSIVE:
            own, table = labels.get_level_values(0) == name, host.tables[name]
            branches[own] = table.branches[table.labels.get_indexer(labels.get_level_values(1)[own]), 0]
        columns = piece.buses_o.get_indexer(host.buses)[buses[branches]]
        for side, matrix in enumerate((piece.Y0, piece.Y1)):
            for other in (0, 1):
                admittance[branches, side, other] = np.ravel(matrix[np.arange(len(branches)), columns[:, other]])
    admittance[grid.from_bus == grid.to_bus] /= 2  # both ends' entries were summed, and each was read twice
    return np.maximum(static(n, "Bus").index.get_indexer(host.buses)[buses], 0), admittance


def read_circuit(host: Host, n: Any, time: int, mw: Floats, branches: tuple[Ints, Phasors]) -> Circuit:
    """`mw` is the units' scheduled power."""
    buses, count = static(n, "Bus"), len(mw)
    bus_node, power = ints(buses.index.get_indexer(host.buses)), mw.astype(complex)
    for name in ONE_PORTS.keys() - {"ShuntImpedance"}:
        power += 1j * signed(host, n, name, "q_set", time)
    power[host.tables["ShuntImpedance"].units] = 0.0
    shunt, regulates = np.zeros(count + 1, dtype=complex), np.zeros(count + 1, dtype=bool)
    conductance, susceptance = (numbers(n, "ShuntImpedance", name) for name in ("g_pu", "b_pu"))
    shunt[_places(host, n, "ShuntImpedance")] = conductance + 1j * susceptance
    regulates[_places(host, n, "Generator")] = static(n, "Generator")["control"].to_numpy() != "PQ"
    units = Units(bus_node[host.grid.unit_bus], power, shunt[:-1], regulates[:-1], np.full(count, -1))

    sums = np.zeros((2, len(buses) + 1), dtype=complex)
    np.add.at(sums[0], units.node, units.power)
    np.add.at(sums[1], units.node, units.shunt)
    control = buses["control"].to_numpy()
    vm, angle, wanted = (series(n, "Bus", name, ints([time]))[:, 0] for name in ("v_mag_pu", "v_ang", "v_mag_pu_set"))
    return Circuit(
        voltage=vm * np.exp(1j * angle),
        injection=sums[0, :-1],
        shunt=sums[1, :-1],
        held=np.stack([control == "Slack", control != "PQ"], axis=1),
        set_point=wanted,
        reactive_range=np.tile([-np.inf, np.inf], (len(buses), 1)),
        ends=branches[0],
        admittance=branches[1],
        bus_node=bus_node,
        units=units,
    )
