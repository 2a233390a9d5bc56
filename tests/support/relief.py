"""The figures of a remedy from the host's own power flow, and every action made by hand."""

from itertools import combinations

import numpy as np
import pandas as pd

from . import EXACT_MW, random_edges
from .cases import Case


def is_pandapower(host):
    return host.LINE == "line"


def table(host, net, kind):
    return net[kind] if is_pandapower(host) else host.static(net, kind)


def meshed_case(seed, size=6):
    """A small grid without ratings, whose buses have enough branches to be split."""
    rng = np.random.default_rng(seed)
    edges = [(bus, (bus + 1) % size) for bus in range(size)] + random_edges(rng, size, islands=False)[-4:]
    loads = {int(bus): rng.uniform(20, 90) for bus in rng.choice(size, 3, replace=False)}
    share = sum(loads.values()) / 3
    generators = [(int(bus), share, 3 * share, 1.0) for bus in rng.choice(size, 3, replace=False)]
    return Case([(*edge, rng.uniform(0.05, 0.3), 1000.0) for edge in edges], loads, generators)


def tight_ratings(host, net, outages, rng, overloaded=2):
    """MW by branch, such that a few are overloaded after the outages. Takes the host's allowances out of play."""
    if not is_pandapower(host):
        net.lines["s_max_pu"] = 1.0
    sizes = host.solve(net, outages).abs().max()
    sizes = sizes[[kind != "switch" for kind, _ in sizes.index]]
    ratings = sizes * rng.uniform(1.05, 2, len(sizes)) + rng.uniform(5, 30, len(sizes))
    loaded = rng.permutation(np.flatnonzero(sizes > 1))[:overloaded]
    ratings.iloc[loaded] = sizes.iloc[loaded] * rng.uniform(0.5, 0.95, len(loaded))
    return ratings


def figures(host, net, ratings, *outage_sets):
    """The overload and the highest loading, over all snapshots and sets of outages."""
    sizes = pd.concat([host.solve(net, outages)[ratings.index] for outages in outage_sets]).abs()
    excess = (sizes - ratings).to_numpy()
    return excess[excess > EXACT_MW].sum(), 100 * (sizes / ratings).max().max()


def assert_rows_hold(host, net, result, ratings, *outage_sets, rows=None):
    for position in result.table.index if rows is None else rows:
        row = result.table.loc[position]
        theirs = figures(host, result.apply(position), ratings, *outage_sets)
        ours = row[["overload_mw", "max_loading_percent"]].astype(float)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=EXACT_MW, err_msg=row["action"])


def supplied(host, net, outages):
    """Which of the units that inject are connected to which; on pandapower, which have a slack."""
    net = host.clone(net)
    for element in outages:
        host.switch_off(net, element)
    if is_pandapower(host):
        import pandapower.topology

        dead = pandapower.topology.unsupplied_buses(net, pandapower.topology.create_nxgraph(net, include_dclines=False))
        kinds = "gen", "sgen", "load", "storage", "ward", "xward", "motor", "shunt", "dcline"
        ends = {kind: net[kind][net[kind].in_service].filter(regex="bus$") for kind in kinds}
        return {(kind, *cell) for kind in kinds for cell, bus in ends[kind].stack().items() if bus not in dead}
    import networkx

    graph = networkx.Graph()
    graph.add_nodes_from(net.buses.index)
    for kind in ("Line", "Transformer"):
        graph.add_edges_from(host.static(net, kind).query("active")[["bus0", "bus1"]].to_numpy())
    return networkx.number_connected_components(graph)


def openings(host, net, outages):
    """Each copy with one more branch or coupler open that cuts nothing off."""
    items = host.branches(net)
    if is_pandapower(host):
        items += [("trafo3w", label) for label in net.trafo3w.index[net.trafo3w.in_service]]
        items += [("switch", label) for label in net.switch.index[net.switch.closed & net.switch.et.isin(["b", "t3"])]]
    whole = supplied(host, net, outages)
    for item in items:
        changed = host.clone(net)
        host.switch_off(changed, item)
        if item not in outages and supplied(host, changed, outages) == whole:
            yield changed


def closings(host, net):
    kinds = ("line", "trafo", "impedance", "switch") if is_pandapower(host) else ("Line", "Transformer")
    for kind in kinds:
        column = "closed" if kind == "switch" else "in_service" if is_pandapower(host) else "active"
        for label in table(host, net, kind).index[~table(host, net, kind)[column]]:
            changed = host.clone(net)
            table(host, changed, kind).loc[label, column] = True
            if kind in ("line", "trafo"):
                changed.switch.loc[(changed.switch.et == kind[0]) & (changed.switch.element == label), "closed"] = True
            yield changed


def splits(host, net, outages):
    """Each copy with one bus split. For grids of lines, generators and loads."""
    ends = ("from_bus", "to_bus") if is_pandapower(host) else ("bus0", "bus1")
    whole, running = supplied(host, net, outages), set(host.elements(net)) - set(outages)
    for bus in table(host, net, host.BUS).index:
        lines, units = (
            [
                (kind, label, column)
                for kind in kinds
                for column in columns
                for label in table(host, net, kind).index[table(host, net, kind)[column] == bus]
                if (kind, label) in running
            ]
            for kinds, columns in (([host.LINE], ends), ([host.GENERATOR, host.LOAD], ["bus"]))
        )
        # The first line stays, since a split equals its mirror image.
        for moved in (part for size in range(2, len(lines) - 1) for part in combinations(lines[1:], size)):
            for along in (part for size in range(len(units) + 1) for part in combinations(units, size)):
                changed = host.clone(net)
                half = _add_bus(host, changed)
                for kind, label, column in moved + along:
                    table(host, changed, kind).loc[label, column] = half
                if supplied(host, changed, outages) == whole:
                    yield changed


def _add_bus(host, net):
    if is_pandapower(host):
        return host.pp.create_bus(net, host.KV)
    net.add("Bus", "half", v_nom=host.KV)
    return "half"
