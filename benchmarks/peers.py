"""The same grid in each peer's own model."""

from typing import Any

import numpy as np

from .grids import solved_case


def _branches(name: str) -> tuple[int, int, Any, Any, Any]:
    """Buses, the slack, and each branch's ends and reactance."""
    from pandapower.pypower.idx_brch import BR_X, F_BUS, T_BUS, TAP
    from pandapower.pypower.idx_bus import BUS_TYPE, REF

    bus, branch = solved_case(name)
    ends = branch[:, F_BUS].astype(int), branch[:, T_BUS].astype(int)
    return len(bus), int(np.argmax(bus[:, BUS_TYPE] == REF)), *ends, branch[:, BR_X] * branch[:, TAP]


def lightsim(net: Any) -> tuple[Any, Any]:
    """Its grid, with the DC power flow solved."""
    from lightsim2grid.network import init_from_pandapower

    grid = init_from_pandapower(net, pp_orig_file="pandapower_v3")
    return grid, grid.dc_pf(np.ones(len(net.bus), dtype=complex), 1, 1e-8)


def pypsa_network(name: str) -> Any:
    import pypsa

    size, _, start, end, x = _branches(name)
    n = pypsa.Network()
    n.add("Bus", [str(bus) for bus in range(size)])
    n.add("Line", [str(line) for line in range(len(x))], bus0=start.astype(str), bus1=end.astype(str), x=x)
    return n


def veragrid_circuit(name: str) -> Any:
    import VeraGridEngine as vg

    size, slack, start, end, x = _branches(name)
    circuit = vg.MultiCircuit()
    buses = [circuit.add_bus(vg.Bus(is_slack=bus == slack)) for bus in range(size)]
    circuit.add_generator(buses[slack], vg.Generator())
    for a, b, reactance in zip(start, end, x, strict=True):
        circuit.add_line(vg.Line(buses[a], buses[b], r=0.0, x=reactance))
    return circuit
