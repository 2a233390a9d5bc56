"""PyPSA networks, and lpf with elements really removed."""

import copy
import logging
from unittest import mock

import numpy as np
import pandas as pd
import pypsa
from pypsa.components.components import SubNetworkComponents
from pypsa.network.power_flow import SubNetworkPowerFlowMixin

from . import random_edges, remembered

pypsa.options.general.allow_network_requests = False
logging.getLogger("pypsa").setLevel(logging.ERROR)
logging.getLogger("linopy").setLevel(logging.ERROR)

LINE, GENERATOR, LOAD, BUS, TRANSFORMER = "Line", "Generator", "Load", "Bus", "Transformer"
KV = 100.0
_PASSIVE = ("Line", "Transformer")
_UNITS = ("Generator", "Load", "StorageUnit", "Store", "ShuntImpedance", "Link")


def _query(table, expression, *, level=0, _parsed=pd.DataFrame.query, **options):
    """PyPSA's power flows spend nearly half of their time on parsing the one word "active"."""
    if expression == "active" and not options and table["active"].dtype == bool:
        return table[table["active"]]
    return _parsed(table, expression, level=level + 1, **options)


pd.DataFrame.query = _query


def label(number):
    return str(number)


def clone(n):
    model = getattr(n, "_model", None)
    return copy.deepcopy(n, {} if model is None else {id(model): None})


def static(n, component):
    return n.components[component].static


def _add(n, component, count, **columns):
    if count:
        n.add(component, [label(k) for k in range(count)], **columns)


def _buses(numbers):
    return [label(number) for number in numbers]


def add_line(n, start, end, ohm, rating=100.0):
    name = f"added {len(n.lines)}"
    n.add("Line", name, bus0=start, bus1=end, x=ohm, s_nom=rating)
    return LINE, name


@remembered(clone)
def build(case, snapshots=None):
    n = pypsa.Network()
    if snapshots is not None:
        n.set_snapshots(snapshots)
    start, end, x, rating = zip(*case.lines, strict=True)
    n.add("Carrier", "AC")
    _add(n, "Bus", 1 + max(start + end), v_nom=KV)
    _add(
        n, "Line", len(x), bus0=_buses(start), bus1=_buses(end), x=np.array(x) * KV**2 / 100, r=0.1, s_nom=list(rating)
    )
    _add(n, "Load", len(case.loads), bus=_buses(case.loads), p_set=list(case.loads.values()))
    bus, mw, most, cost = map(list, zip(*case.generators, strict=True))
    _add(n, "Generator", len(bus), bus=_buses(bus), p_set=[p or np.nan for p in mw], p_nom=most, marginal_cost=cost)
    return n


def _branches(n, rng, size):
    edges = np.array(random_edges(rng, size))
    is_line = rng.random(len(edges)) < 0.75
    start, end = edges[is_line].T
    count = len(start)
    _add(
        n, "Line", count, bus0=_buses(start), bus1=_buses(end), s_nom=rng.uniform(20, 90, count),
        x=rng.uniform(3, 30, count) * np.where(rng.random(count) < 0.05, -0.05, 1), length=rng.uniform(10, 80, count),
        type=list(np.where(rng.random(count) < 0.3, "243-AL1/39-ST1A 110.0", "")),
        num_parallel=rng.choice([1.0, 1, 2, 3], count), s_max_pu=rng.choice([1, 0.8], count),
        active=rng.random(count) > 0.06,
    )  # fmt: skip
    start, end = edges[~is_line].T
    count = len(start)
    _add(
        n, "Transformer", count, bus0=_buses(start), bus1=_buses(end), x=rng.uniform(0.08, 0.2, count),
        s_nom=rng.uniform(40, 200, count), tap_ratio=rng.uniform(0.95, 1.05, count),
        phase_shift=rng.choice([0, 0, 3.0, -5.0], count), tap_position=rng.integers(-3, 4, count),
        type=list(np.where(rng.random(count) < 0.25, "100 MVA 220/110 kV", "")), active=rng.random(count) > 0.05,
    )  # fmt: skip


@remembered(clone)
def random_network(seed, snapshots=2):
    """Every component that lpf models, with a DC sub-network and a lone bus."""
    rng, n = np.random.default_rng(seed), pypsa.Network()
    n.set_snapshots(range(snapshots))
    size = int(rng.integers(4, 14))
    _add(n, "Bus", size + 4, v_nom=rng.choice([110.0, 220.0], size + 4), carrier=["AC"] * size + ["DC"] * 3 + ["heat"])
    _branches(n, rng, size)
    direct = _buses(range(size, size + 3))
    n.add("Line", ["dc 0", "dc 1", "dc 2"], bus0=direct, bus1=direct[1:] + direct[:1], r=rng.uniform(1, 5, 3), s_nom=30)

    def units(component, count, low, high, **more):
        power = pd.DataFrame(rng.uniform(low, high, (snapshots, count)), n.snapshots, _buses(range(count)))
        ends = {"bus": _buses(rng.integers(size + 4, size=count))} if component != "Link" else {}
        _add(n, component, count, p_set=power, active=rng.random(count) > 0.1, **ends, **more)

    units("Load", size, 0, 40)
    count = int(rng.integers(1, 6))
    units("Generator", count, 0, 60, p_nom=90, control=list(rng.choice(["PQ", "PV", "PV", "Slack"], count)))
    units("StorageUnit", 1, -10, 10, p_nom=10)
    units("Store", 1, -5, 5)
    units(
        "Link",
        2,
        -20,
        20,
        bus0=["0", "1"],
        bus1=[direct[0], "2"],
        bus2=[label(size + 3), ""],
        efficiency=0.9,
        efficiency2=0.3,
    )
    _add(n, "ShuntImpedance", 1, bus=label(rng.integers(size)), g=1e-4)
    return n


def _active(n, components):
    return [(name, index) for name in components for index in static(n, name).index[static(n, name).active]]


def branches(n):
    return _active(n, _PASSIVE)


def elements(n):
    return _active(n, _PASSIVE + _UNITS) + [(BUS, bus) for bus in n.buses.index]


def switch_off(n, element):
    static(n, element[0]).loc[element[1], "active"] = False


def connections(n):
    """By bus: the elements at it."""
    found = {bus: [] for bus in n.buses.index}
    for component, name in _active(n, _PASSIVE + _UNITS):
        for bus in set(static(n, component).loc[name].filter(regex=r"^bus\d*$")) - {""}:
            found[bus].append((component, name))
    return found


def split_bus(n, bus, moved):
    half = f"half {len(n.buses)}"
    n.add("Bus", half, v_nom=n.buses.v_nom[bus], carrier=n.buses.carrier[bus])
    for component, name in moved:
        table = static(n, component)
        for column in table.filter(regex=r"^bus\d*$").columns:
            if table.at[name, column] == bus:
                table.at[name, column] = half


def allowance(n, labels):
    """The share of each branch's rating that it may carry."""
    return np.array([static(n, component).s_max_pu[name] for component, name in labels])


def inject(n, bus, mw):
    n.add("Load", f"added {len(n.loads)}", bus=bus, p_set=-mw)


def shift_phase(n, transformer, degrees):
    n.calculate_dependent_values()
    n.transformers.loc[transformer, "type"] = ""
    n.transformers.loc[transformer, "phase_shift"] += degrees


def set_reactance(n, line, ohm):
    n.lines.loc[line, "x"] = ohm


def _lpf(n):
    """Older PyPSA fails on an island without both kinds of branch, unless told that it has none of that kind."""
    empty = property(lambda part: part._wrapped_data.empty or (part.name in _PASSIVE and part.static.empty))
    with mock.patch.object(SubNetworkComponents, "empty", empty, create=True):
        n.lpf()


def _lpf_of_branches(n):
    """n.lpf(), passing over lone buses. They have no flows, yet each takes as long as a whole island."""
    lpf = SubNetworkPowerFlowMixin.lpf

    def unless_lone(island, *arguments, **options):
        if len(island.buses_o) > 1:
            lpf(island, *arguments, **options)

    with mock.patch.object(SubNetworkPowerFlowMixin, "lpf", unless_lone):
        _lpf(n)


def solve(n, outages=()):
    """Snapshots x branches."""
    n, labels = clone(n), {name: static(n, name).index for name in _PASSIVE}
    gone = {name: set(static(n, name).index[~static(n, name).active]) for name in _PASSIVE}
    for component, name in outages:
        if component != BUS:
            gone.setdefault(component, set()).add(name)
            continue
        for other in _PASSIVE + _UNITS:
            ends = static(n, other).filter(regex=r"^bus\d*$")
            gone.setdefault(other, set()).update(ends.index[(ends == name).any(axis=1)])
    for component, names in gone.items():
        if names:
            n.remove(component, list(names))
    _lpf_of_branches(n)
    flows = {name: n.components[name].dynamic["p0"].reindex(columns=labels[name], fill_value=0.0) for name in _PASSIVE}
    return pd.concat(flows, axis=1)


def store_results(n):
    _lpf(n)


def with_dispatch(n):
    """A copy whose set points are the optimised dispatch."""
    n = clone(n)
    n.optimize.fix_optimal_dispatch()
    return n


def attached(n, name):
    return getattr(n, name, None)


def assert_unchanged(n, before):
    assert vars(n).keys() == vars(before).keys()
    for name in (BUS, *_PASSIVE, *_UNITS):
        pd.testing.assert_frame_equal(static(n, name), static(before, name))
        assert n.components[name].dynamic.keys() == before.components[name].dynamic.keys()
        for key, frame in before.components[name].dynamic.items():
            pd.testing.assert_frame_equal(n.components[name].dynamic[key], frame)
