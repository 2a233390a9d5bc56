"""Kernels that find the buses that one case cuts off from the slacks. `find_changes` calls them, given the case's cuts.

A cut is some branch ends that come off their node, such as one end of an outaged branch. Islanding is decided here, on
the graph, and never by the size of a pivot. It takes two steps.

**A quick test** (`may_cause_islanding`). Each branch has a random *cycle label*: a chord of a spanning tree gets random
bits, and a tree branch gets the XOR of the chords whose cycles run through it. A cycle crosses the border of an island
an even number of times, so the labels of the branches across any such border XOR to zero. If no subset of the cuts
does, nothing can come off. That is a test for linear independence over GF(2), and it settles most cases.

**A breadth-first search from many starts** (`find_cut_off_buses`). A *region* starts on each side of each cut. All
regions grow through the outaged grid from one queue, and two that meet are merged (union-find). A region that meets a
slack merges with the slack region, and is searched no further. One that runs out of buses before that is an island.

The search need not walk all the way to a slack. Call the regions that cuts link to each other a *cluster*. Before the
outage each cluster was connected to a slack, so at least one of its regions still is. Once only one of them has not run
out, it must be that one. The search stops when this holds for every cluster. It thus visits the islands that come off,
and little else.
"""

from typing import Any

from ..arrays import Ints
from ..machine.jit import inlined, subroutine
from .changes import TopologyChanges
from .graph import REFERENCE_BUS, UNREACHED, Graph

# The region of all that is known to be connected to a slack. The other regions are numbered from 1.
_SLACK_REGION = 0


@subroutine
def may_cause_islanding(graph: Graph, changes: TopologyChanges, first_cut: int, stop_cut: int) -> bool:
    """Return whether the labels of some of the cuts `first_cut:stop_cut` XOR to zero. If not, nothing comes off."""
    basis = graph.work.label_basis
    basis_size = 0
    for row in range(first_cut, stop_cut):
        cut = changes.cuts[row]
        # A cut separates nothing if it has a slack on its inner side, or if its branch keeps some of its circuits.
        separates = not cut.is_fixed
        label = 0
        for end_row in range(cut.first_end, cut.stop_end):
            end = changes.ends[end_row]
            label ^= graph.terminals[2 * end.branch].cycle_label
            if end.sign == 0 and end.weight != 1:
                separates = False
        if not separates:
            continue
        # Gaussian elimination: XOR with a basis label lowers the value exactly if it clears that label's leading bit.
        for earlier in range(basis_size):
            label = min(label, label ^ basis[earlier])
        if label == 0:
            return True
        basis[basis_size] = label
        basis_size += 1
    return False


@inlined
def find_root(parent: Ints, member: int) -> int:
    """Return the root of a member's set in a union-find forest, and halve the path to it."""
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@inlined
def _region_of(buses: Any, cuts: Any, region_parent: Ints, bus_number: int) -> int:
    """Return the region of a bus, or UNREACHED. A bus whose node still has a slack is in the slack region at once."""
    if bus_number == REFERENCE_BUS:
        return _SLACK_REGION
    bus = buses[bus_number]
    if bus.region != UNREACHED:
        return find_root(region_parent, bus.region)
    has_slack = cuts[bus.cut].is_fixed if bus.cut >= 0 else bus.at_reference
    return _SLACK_REGION if has_slack else UNREACHED


@subroutine
def find_cut_off_buses(graph: Graph, cuts: Any, first_cut: int, stop_cut: int) -> int:
    """Search from both sides of the cuts `first_cut:stop_cut`, and return how many buses have lost all slacks.

    Those buses then stand at the start of `graph.work.queue`, and the buses of one island have the same `region` mark.
    The marks of all other buses are cleared.
    """
    buses = graph.buses
    terminals = graph.terminals
    queue = graph.work.queue
    region_parent = graph.work.region_parent
    cluster_parent = graph.work.cluster_parent
    n_waiting = graph.work.n_waiting

    region_parent[_SLACK_REGION] = _SLACK_REGION
    cluster_parent[_SLACK_REGION] = _SLACK_REGION
    n_waiting[_SLACK_REGION] = 1  # one more than it has, so that it never runs out
    n_reached = 0
    n_undecided = 0  # the number of regions that have not run out, less one for each cluster

    # Start a region on each side of each cut, and put the two in one cluster.
    for row in range(first_cut, stop_cut):
        cut = cuts[row]
        for bus_number in (cut.inner, cut.outer):
            if _region_of(buses, cuts, region_parent, bus_number) == UNREACHED:
                queue[n_reached] = bus_number
                n_reached += 1
                region = n_reached
                buses[bus_number].region = region
                region_parent[region] = region
                cluster_parent[region] = region
                n_waiting[region] = 1
        inner_cluster = find_root(cluster_parent, _region_of(buses, cuts, region_parent, cut.inner))
        outer_cluster = find_root(cluster_parent, _region_of(buses, cuts, region_parent, cut.outer))
        if inner_cluster != outer_cluster:
            cluster_parent[inner_cluster] = outer_cluster
            n_undecided += 1

    # Grow the regions, one bus at a time.
    head = 0
    while n_undecided:
        bus_number = queue[head]
        head += 1
        bus = buses[bus_number]
        region = find_root(region_parent, bus.region)
        for position in range(bus.first, bus.stop):
            terminal = graph.adjacency[position]
            is_unit = terminal >= graph.first_unit_terminal
            if region == _SLACK_REGION or is_unit or terminals[terminal].bus != bus_number:
                continue
            neighbour = terminals[terminal ^ 1].bus  # at the other end of the branch
            other_region = _region_of(buses, cuts, region_parent, neighbour)
            if other_region == UNREACHED:
                buses[neighbour].region = region
                queue[n_reached] = neighbour
                n_reached += 1
                n_waiting[region] += 1
            elif other_region != region:
                # Two regions become one. If their clusters do too, the count stays as it is.
                cluster = find_root(cluster_parent, region)
                other_cluster = find_root(cluster_parent, other_region)
                if cluster == other_cluster:
                    n_undecided -= 1
                cluster_parent[other_cluster] = cluster
                # The lower number is kept, so the slack region stays a root.
                absorbed = max(region, other_region)
                region = min(region, other_region)
                region_parent[absorbed] = region
                n_waiting[region] += n_waiting[absorbed]
        n_waiting[region] -= 1
        if n_waiting[region] == 0:
            n_undecided -= 1

    # Keep the buses of the regions that have run out.
    n_cut_off = 0
    for position in range(n_reached):
        bus_number = queue[position]
        region = find_root(region_parent, buses[bus_number].region)
        if n_waiting[region] == 0:
            buses[bus_number].region = region
            queue[n_cut_off] = bus_number
            n_cut_off += 1
        else:
            buses[bus_number].region = UNREACHED
    return n_cut_off
