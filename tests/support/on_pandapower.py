"""pandapower nets, and rundcpp with elements really taken out."""

import copy
import sys
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from . import cases, random_edges, remembered

LINE, GENERATOR, LOAD, BUS, TRANSFORMER = "line", "gen", "load", "bus", "trafo"
KV = 100.0
_FLOWS = {
    "line": ("line", "p_from_mw", 1),
    "trafo": ("trafo", "p_hv_mw", 1),
    "trafo3w_hv": ("trafo3w", "p_hv_mw", 1),
    "trafo3w_mv": ("trafo3w", "p_mv_mw", -1),
    "trafo3w_lv": ("trafo3w", "p_lv_mw", -1),
    "impedance": ("impedance", "p_from_mw", 1),
    "switch": ("switch", "p_from_mw", 1),
}
_UNITS = ("gen", "sgen", "load", "storage", "dcline", "ward", "xward", "motor", "shunt", "ext_grid")
_EMPTY = pp.create_empty_network(sn_mva=100)


def label(number):
    return number


def clone(net):
    return copy.deepcopy(net)


def _remember_empty_networks():
    """Each time that pandapower loads a file or a case, it spends most of the time on three empty networks."""
    original = pp.create_empty_network
    copied = remembered(clone)(original)
    for name, module in list(sys.modules.items()):
        if name.startswith("pandapower") and vars(module).get("create_empty_network") is original:
            module.create_empty_network = copied


_remember_empty_networks()


def add_line(net, start, end, ohm, rating=100.0):
    amps = rating / (np.sqrt(3) * net.bus.vn_kv[start])
    return LINE, pp.create_line_from_parameters(net, start, end, 1, 0, ohm, 0, amps, max_loading_percent=100)


@remembered(clone)
def build(case):
    net = clone(_EMPTY)
    pp.create_buses(net, 1 + max(max(line[:2]) for line in case.lines), KV)
    for start, end, x, rating in case.lines:
        add_line(net, start, end, x * KV**2 / 100, rating)
    for bus, mw in case.loads.items():
        pp.create_load(net, bus, mw, controllable=False)
    for number, (bus, mw, most, cost) in enumerate(case.generators):
        pp.create_gen(net, bus, mw, slack=number == 0, min_p_mw=0, max_p_mw=most, controllable=True)
        pp.create_poly_cost(net, number, "gen", cost)
    return net


def with_coupler():
    """The triangle, with line 0 fed from a second bar through a coupler of 80 MW."""
    net = build(cases.TRIANGLE)
    net.line.loc[0, "from_bus"] = bar = pp.create_bus(net, KV)
    pp.create_switch(net, 0, bar, "b", in_ka=80 / (np.sqrt(3) * KV))
    return net


def _transformer(net, rng, high, low, index):
    kv = net.bus.vn_kv
    pp.create_transformer_from_parameters(
        net, high, low, rng.uniform(40, 200), kv[high] * rng.uniform(0.95, 1.05), kv[low], 0.4, rng.uniform(8, 16), 20,
        0.05, shift_degree=rng.choice([0, 0, 3.0, -5.0]), tap_side=rng.choice(["hv", "lv"]), tap_neutral=0, tap_min=-5,
        tap_max=5, tap_pos=int(rng.integers(-3, 4)), tap_step_percent=1.5, tap_step_degree=rng.choice([0, 0, 30.0]),
        tap_changer_type=rng.choice(["Ratio", "Symmetrical"]), parallel=int(rng.choice([1, 1, 2])),
        in_service=rng.random() > 0.05, index=index,
    )  # fmt: skip
    if rng.random() < 0.2:
        pp.create_switch(net, low, index, "t", closed=rng.random() < 0.6)


def _branch(net, rng, start, end, index):
    kv, kind = net.bus.vn_kv, rng.random()
    if kv[start] != kv[end] and kind < 0.8:
        _transformer(net, rng, *sorted((start, end), key=kv.get, reverse=True), index)
    elif kv[start] != kv[end] or kind < 0.08:
        pp.create_impedance(net, start, end, 0.01, rng.uniform(0.05, 0.3), 100, index=index)
    elif kind < 0.22:
        closed, ohm = rng.random() < 0.8, rng.choice([0, 0, 12.0])
        pp.create_switch(net, start, end, "b", closed=closed, z_ohm=ohm, in_ka=0.4 if ohm else np.nan)
    else:
        ohm = rng.uniform(0.2, 0.5) * (1 if rng.random() > 0.05 else -0.05)
        pp.create_line_from_parameters(
            net, start, end, rng.uniform(10, 80), 0.05, ohm, 9, rng.uniform(0.1, 0.5), index=index,
            parallel=int(rng.choice([1, 1, 1, 2, 3])), df=rng.choice([1, 0.9]), in_service=rng.random() > 0.06,
        )  # fmt: skip
        if rng.random() < 0.15:
            pp.create_switch(net, rng.choice([start, end]), index, "l", closed=rng.random() < 0.6)


def _units(net, rng, buses):
    def on():
        return {"in_service": rng.random() > 0.1}

    for bus in rng.choice(buses, rng.choice([1, 1, 2, 3]), replace=False):
        pp.create_ext_grid(net, bus, va_degree=rng.choice([0, 0, 2.0]), vm_pu=1.02, max_p_mw=300, min_p_mw=-300)
    for bus in buses:
        if rng.random() < 0.7:
            pp.create_load(net, bus, rng.uniform(0, 40), scaling=rng.choice([1, 0.8]), **on())
        if rng.random() < 0.35:
            slack = rng.random() < 0.15 and bus not in net.ext_grid.bus.to_numpy()
            pp.create_gen(net, bus, rng.uniform(0, 50), vm_pu=1.02, slack=slack, min_p_mw=0, max_p_mw=90, **on())
    pp.create_sgen(net, rng.choice(buses), rng.uniform(0, 20), scaling=0.9, **on())
    pp.create_storage(net, rng.choice(buses), rng.uniform(-10, 10), 50, **on())
    pp.create_shunt(net, rng.choice(buses), 3, p_mw=0.5, step=2, max_step=2, vn_kv=120, **on())
    pp.create_ward(net, rng.choice(buses), 3, 0, 1, 0, **on())
    pp.create_motor(net, rng.choice(buses), 4, 0.9, efficiency_percent=92, loading_percent=80, **on())
    if rng.random() < 0.3:
        pp.create_xward(net, rng.choice(buses), 3, 0, 1, 0, 0.1, 8, 1.02, **on())
    if rng.random() < 0.4:
        pp.create_dcline(net, *rng.choice(buses, 2, replace=False), rng.uniform(-25, 25), 2, 0.3, 1.02, 1.02, **on())


@remembered(clone)
def random_network(seed):
    """Every element that rundcpp models, under labels in no order."""
    rng, net = np.random.default_rng(seed), clone(_EMPTY)
    buses = rng.permutation(60)[: rng.integers(4, 14)].tolist()
    for bus in buses:
        pp.create_bus(net, rng.choice([110, 110, 110, 220]), index=bus)
    edges = random_edges(rng, len(buses))
    for (start, end), index in zip(edges, rng.permutation(90).tolist(), strict=False):
        _branch(net, rng, buses[start], buses[end], index)
    if rng.random() < 0.5:
        ends = sorted(rng.choice(buses, 3, replace=False), key=net.bus.vn_kv.get, reverse=True)
        pp.create_transformer3w_from_parameters(
            net, *ends, *net.bus.vn_kv[ends], 120, 80, 40, 11, 9, 14, 0.3, 0.3, 0.3, 20, 0.05, shift_mv_degree=2,
            tap_side="hv", tap_neutral=0, tap_min=-4, tap_max=4, tap_pos=2, tap_step_percent=1.2,
            tap_changer_type="Ratio", tap_at_star_point=rng.random() < 0.3, index=7,
        )  # fmt: skip
        if rng.random() < 0.2:
            pp.create_switch(net, rng.choice(ends), 7, "t3", closed=False)
    _units(net, rng, buses)
    if rng.random() < 0.15 and (bus := rng.choice(buses)) not in net.ext_grid.bus.to_numpy():
        switch_off(net, (BUS, bus))
    return net


def _in_service(net, tables):
    return [(name, index) for name in tables for index in net[name].index[net[name].in_service].tolist()]


def branches(net):
    return _in_service(net, ("line", "trafo", "impedance"))


def elements(net):
    switches = [("switch", index) for index in net.switch.index[net.switch.closed].tolist()]
    return branches(net) + switches + _in_service(net, ("trafo3w", "bus", *_UNITS))


def switch_off(net, element):
    kind, index = element
    net[kind].loc[index, "closed" if kind == "switch" else "in_service"] = False
    if kind == BUS:  # otherwise rundcpp takes what lies behind the bus as supplied, and fails
        parted = net.switch.element[(net.switch.et == "t") & (net.switch.bus == index) & ~net.switch.closed]
        for table, kept in ((net.trafo, parted), (net.impedance, [])):
            table.loc[(table.filter(regex="_bus$") == index).any(axis=1) & ~table.index.isin(kept), "in_service"] = (
                False
            )
        net.switch.loc[
            (net.switch.et == "b") & ((net.switch.bus == index) | (net.switch.element == index)), "closed"
        ] = False


def connections(net):
    """By bus in service: the elements at it."""
    found = {bus: [] for bus in net.bus.index[net.bus.in_service].tolist()}
    for kind, index in elements(net):
        row = net[kind].loc[index]
        if kind != "switch" or row.et == "b":
            for bus in {*row.filter(regex="bus$"), *([row.element] if kind == "switch" else [])}:
                found.get(bus, []).append((kind, index))
    return found


def split_bus(net, bus, moved):
    half = pp.create_bus(net, net.bus.vn_kv[bus])
    for kind, index in moved:
        for column in ["bus", "element"] if kind == "switch" else net[kind].filter(regex="bus$").columns:
            if net[kind].at[index, column] == bus:
                net[kind].at[index, column] = half
        letter = {"line": "l", "trafo": "t", "trafo3w": "t3"}.get(kind)
        net.switch.loc[(net.switch.et == letter) & (net.switch.element == index) & (net.switch.bus == bus), "bus"] = (
            half
        )


def allowance(net, labels):
    """The share of each branch's rating that it may carry."""
    return np.ones(len(labels))


def inject(net, bus, mw):
    pp.create_sgen(net, bus, mw)


def shift_phase(net, transformer, degrees):
    net.trafo.loc[transformer, "shift_degree"] += degrees


def set_reactance(net, line, ohm):
    net.line.loc[line, "x_ohm_per_km"] = ohm


def solve(net, outages=()):
    """1 x branches."""
    net = clone(net)
    for element in outages:
        switch_off(net, element)
    slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]]
    if net.bus.in_service[slacks].any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.rundcpp(net, numba=False)
    else:
        pp.reset_results(net)
    flows = {
        (name, index): sign * net[f"res_{table}"].get(column, pd.Series()).get(index, 0.0)
        for name, (table, column, sign) in _FLOWS.items()
        for index in net[table].index.tolist()
    }
    return pd.Series(flows).fillna(0.0).to_frame().T


def store_results(net):
    pp.rundcpp(net, numba=False)


def with_dispatch(net):
    """A copy whose set points are the optimised dispatch."""
    net = clone(net)
    for name in ("gen", "sgen", "load", "storage"):
        net[name]["p_mw"], net[name]["scaling"] = net[f"res_{name}"].p_mw, 1.0
    return net


def attached(net, name):
    return net.get(f"res_{name}")


def assert_unchanged(net, before):
    assert net.keys() == before.keys()
    for key, table in before.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(net[key], table)
