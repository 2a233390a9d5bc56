"""Kernels that find what a case cuts off from its slacks. The graph decides that, never a pivot.

A search starts on both sides of every port. It ends once ports lead from each region that is still
growing only to regions that have run out. So it visits the pieces that come off, and little else.
"""

from typing import Any

from ..arrays import Ints
from ..machine.jit import inlined, subroutine
from .graph import GROUND, Graph


@subroutine
def may_split(terminals: Any, ports: Any, ends: Any, begin: int, stop: int, basis: Ints) -> bool:
    """False proves that nothing comes off at the ports begin:stop: the cycle labels of a cut XOR to zero."""
    size = 0
    for port in range(begin, stop):
        label, counts = 0, not ports[port].fixed
        for end in range(ports[port].end, ports[port].end_stop):
            label ^= terminals[2 * ends[end].branch].cycles
            counts &= ends[end].sign != 0 or ends[end].weight == 1
        for earlier in range(size):
            label = min(label, label ^ basis[earlier])
        if counts and label == 0:
            return True
        basis[size] = label
        size += counts
    return False


@inlined
def leader(leaders: Ints, member: int) -> int:
    while leaders[member] != member:
        leaders[member] = leaders[leaders[member]]
        member = leaders[member]
    return member


@inlined
def _region(buses: Any, ports: Any, regions: Ints, at: int) -> int:
    """0 at a slack, and -1 where the search has not been."""
    if at == GROUND:
        return 0
    bus = buses[at]
    if bus.region:
        return leader(regions, bus.region)
    return (ports[bus.port - 1].fixed if bus.port > 0 else bus.grounded) - 1


@subroutine
def search(graph: Graph, ports: Any, begin: int, stop: int, queue: Ints) -> int:
    """Returns how many buses are cut off. They lead the `queue`, and their region is that of their piece."""
    buses, terminals, regions, clusters, pending = (
        graph.buses,
        graph.terminals,
        graph.lists[0],
        graph.lists[1],
        graph.lists[2],
    )
    regions[0], clusters[0], pending[0] = 0, 0, 1
    head = visited = cluster = unsettled = 0  # the growing regions beyond one per cluster that ports connect
    for side in range(2 * begin, 2 * stop):
        at = ports[side >> 1].outer if side & 1 else ports[side >> 1].inner
        region = _region(buses, ports, regions, at)
        if region < 0:
            queue[visited] = at
            visited = region = visited + 1
            buses[at].region = regions[region] = clusters[region] = region
            pending[region] = 1
        other, cluster = cluster, leader(clusters, region)
        if side & 1 and other != cluster:
            clusters[other] = cluster
            unsettled += 1
    while unsettled:
        at, head = queue[head], head + 1
        region = leader(regions, buses[at].region)
        for place in range(buses[at].first, buses[at].stop):
            number = graph.listed[place]
            if region == 0 or number >= graph.first_unit or terminals[number].bus != at:
                continue
            far = terminals[number ^ 1].bus
            met = _region(buses, ports, regions, far)
            if met < 0:
                buses[far].region, queue[visited] = region, far
                pending[region] += 1
                visited += 1
            elif met != region:
                cluster, other = leader(clusters, region), leader(clusters, met)
                unsettled -= cluster == other
                clusters[other] = cluster
                region, met = min(region, met), max(region, met)
                regions[met] = region
                pending[region] += pending[met]
        pending[region] -= 1
        unsettled -= pending[region] == 0
    cut_off = 0
    for place in range(visited):
        at = queue[place]
        region = leader(regions, buses[at].region)
        buses[at].region, queue[cut_off] = 0 if pending[region] else region, at
        cut_off += pending[region] == 0
    return cut_off
