"""The hosts' AC power flow with elements really taken out, and a comparison with `screen_ac`."""

import warnings

import numpy as np
import pandas as pd

import lodf_ext as lx

from . import pick

EXACT_PU, EXACT_PERCENT = 1e-6, 1e-3


def _runpp(host, net, outages, options):
    import pandapower

    net = host.clone(net)
    for split in (item for item in outages if isinstance(item, lx.Split)):
        host.split_bus(net, split.bus, split.elements)
    for element in sorted((item for item in outages if isinstance(item, tuple)), key=lambda item: item[0] == "bus"):
        host.switch_off(net, element)
    slacks = [*net.ext_grid.bus[net.ext_grid.in_service], *net.gen.bus[net.gen.in_service & net.gen.slack]]
    if not net.bus.in_service[slacks].any():
        return pd.Series(np.nan, net.bus.index), pd.Series(dtype=float)
    try:
        pandapower.runpp(net, numba=False, lightsim2grid=False, **options)
    except pandapower.LoadflowNotConverged:
        return None
    loading = {
        name: net[f"res_{name}"]["loading_percent"] for name in ("line", "trafo", "trafo3w", "switch") if len(net[name])
    }
    return net.res_bus["vm_pu"], pd.concat(loading)


def _pf(host, n, outages, options):
    buses, n = n.buses.index, host.clone(n)
    for component, name in outages:
        if component != host.BUS:
            if name in host.static(n, component).index:
                n.remove(component, name)
            continue
        for other in ("Line", "Transformer", "Generator", "Load", "StorageUnit", "Store", "ShuntImpedance", "Link"):
            ends = host.static(n, other).filter(regex=r"^bus\d*$")
            n.remove(other, ends.index[(ends == name).any(axis=1)])
    for other in ("Generator", "ShuntImpedance"):  # pf lets inactive ones act on the voltage
        n.remove(other, host.static(n, other).index[~host.static(n, other)["active"]])
    n.determine_network_topology()
    for piece in list(n.sub_networks["obj"]):  # pf fails on an island without a generator
        dead = n.buses.index[n.buses["sub_network"] == piece.name]
        if not n.generators["bus"].isin(dead).any():
            for other in ("Line", "Transformer", "Load", "StorageUnit", "Store", "ShuntImpedance"):
                ends = host.static(n, other).filter(regex=r"^bus\d*$")
                n.remove(other, ends.index[ends.isin(dead).any(axis=1)])
            n.remove(host.BUS, dead)
    if n.buses.empty:
        return pd.Series(np.nan, buses), pd.Series(dtype=float)
    now = n.snapshots[:1]
    if not n.pf(now, x_tol=1e-8, **options)["converged"].to_numpy().all():
        return None
    loading = {}
    for name in ("Line", "Transformer"):
        table, found = host.static(n, name), n.components[name].dynamic
        labels = table.index[table["active"]]
        ends = [np.hypot(*(found[f"{part}{end}"].loc[now[0], labels] for part in "pq")) for end in (0, 1)]
        loading[name] = 100 * np.maximum(*ends) / table["s_nom"][labels]
    return n.buses_t.v_mag_pu.loc[now[0]].reindex(buses), pd.concat(loading)


def solve(host, net, outages=(), **options):
    """Voltages by bus and loadings by branch, in the first snapshot; None if the host finds no solution."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return (_runpp if host.BUS == "bus" else _pf)(host, net, outages, options)


def loadings(result):
    """By branch, with a three-winding transformer as a whole."""
    found = result.branches["max_loading_percent"]
    return found.groupby(
        [found.index.get_level_values(0).str.partition("_").get_level_values(0), found.index.get_level_values(1)]
    ).max()


def assert_agrees(host, net, cases, references=None, **arguments):
    """The extremes by contingency, bus and branch equal those of the host's own loop. Returns the result."""
    cases = {f"case {number}": case for number, case in enumerate(cases)}
    references = references or [solve(host, net, case, **arguments.get("options", {})) for case in cases.values()]
    result = lx.screen_ac(net, cases, attach=False, **arguments)
    solved = {name: found for name, found in zip(cases, references, strict=True) if found is not None}
    assert set(result.contingencies.query("status == 'diverged'").index) == cases.keys() - solved.keys()
    if solved:
        vm, loading = (pd.DataFrame({name: found[part] for name, found in solved.items()}) for part in (0, 1))
        by_case = result.contingencies.loc[list(solved)]
        vm = vm.loc[[*result.buses.index, *vm.index.difference(result.buses.index)]]
        split_bus = [item.bus for case in cases.values() for item in case if isinstance(item, lx.Split)]
        whole_bus = [*result.buses.index, *split_bus[: len(vm) - len(result.buses)]]  # at most one case may split a bus
        for column, extreme in (("min_vm_pu", "min"), ("max_vm_pu", "max")):
            by_bus = vm.agg(extreme, axis=1).groupby(np.array(whole_bus), sort=False).agg(extreme)
            np.testing.assert_allclose(by_case[column], vm.agg(extreme), rtol=0, atol=EXACT_PU)
            np.testing.assert_allclose(result.buses[column], by_bus, rtol=0, atol=EXACT_PU)
        ours, theirs = loadings(result), loading.max(axis=1)
        shared = ours.index.intersection(theirs.index)
        np.testing.assert_allclose(ours[shared].fillna(0), theirs[shared].fillna(0), rtol=0, atol=EXACT_PERCENT)
        assert theirs.drop(shared).fillna(0).eq(0).all()
    return result


def random_network(host, seed):
    """The DC tests' grid, with reactive power, charging and voltage control, light enough to have a solution."""
    net, rng = host.random_network(seed), np.random.default_rng(seed)
    if host.BUS == "bus":
        for table in ("load", "sgen", "storage"):
            net[table]["q_mvar"] = rng.uniform(-4, 8, len(net[table]))
        for table, column in (("ward", "qs_mvar"), ("ward", "qz_mvar"), ("xward", "qs_mvar"), ("xward", "qz_mvar")):
            net[table][column] = rng.uniform(-3, 3, len(net[table]))
        net.load["p_mw"] *= 0.5
        net.ext_grid["va_degree"] = 0.0 if (net.switch["et"] == "b").any() else net.ext_grid["va_degree"]
        net.line["x_ohm_per_km"] = net.line["x_ohm_per_km"].abs()
        net.switch.loc[net.switch["et"] != "b", "in_ka"] = 0.3
        net.switch.loc[(net.switch["et"] == "b") & (net.switch["z_ohm"] == 0), "in_ka"] = np.nan
        return net
    net.set_snapshots(net.snapshots[:1])
    net.remove("Line", ["dc 0", "dc 1", "dc 2"])
    parted = net.copy()
    parted.determine_network_topology()
    island = net.generators["bus"].map(parted.buses["sub_network"])
    # screen_ac refuses an island whose only generators are inactive.
    net.generators["active"] |= ~net.generators["active"].groupby(island).transform("any")
    net.lines["x"] = net.lines["x"].abs()
    net.lines["r"], net.lines["b"] = 0.15 * net.lines["x"], 5e-5
    net.transformers[["r", "b", "g"]] = 0.004, -0.002, 0.001
    net.transformers["tap_side"] = rng.integers(2, size=len(net.transformers))
    net.shunt_impedances["b"] = 2e-4
    net.buses["v_mag_pu_set"] = rng.uniform(1, 1.03, len(net.buses))
    net.loads_t.p_set *= 0.5
    for table in (net.loads, net.generators, net.storage_units):
        table["q_set"] = rng.uniform(-3, 5, len(table))
    return net


def limit_reactive_power(host, net, rng):
    """Return limits by generator that some outages reach, and some of which bind in the intact grid."""
    if host.BUS == "bus":
        net.gen.loc[~net.gen["slack"], ["min_q_mvar", "max_q_mvar"]] = np.nan
        host.pp.runpp(solved := host.clone(net), numba=False, lightsim2grid=False, max_iteration=50)
        mvar = solved.res_gen["q_mvar"].fillna(0)
    else:
        net.generators.loc[(net.generators["control"] == "PQ") & (rng.random(len(net.generators)) < 0.6), "control"] = (
            "PV"
        )
        mvar = pd.Series(0.0, net.generators.index)
    reach = 0.3 * mvar.abs() + (6 if host.BUS == "bus" else 25)
    limits = mvar.to_numpy()[:, None] + reach.to_numpy()[:, None] * np.sort(
        rng.uniform(-1, 1, (len(mvar), 2)) + np.array([-0.4, 0.4])
    )
    limits[rng.random(limits.shape) < 0.1] = np.nan
    return pd.DataFrame(limits, mvar.index, ["min_q_mvar", "max_q_mvar"])


def distribute_slack(host, net, rng):
    """Give the generators weights, and return the options with which the host uses them."""
    if host.BUS != "bus":
        return {"distribute_slack": True, "slack_weights": str(rng.choice(["p_set", "p_nom"]))}
    for table in (net.ext_grid, net.gen):
        table["slack_weight"] = rng.uniform(0.1, 2, len(table)) * (rng.random(len(table)) < 0.8)
    return {"distributed_slack": True}


def vary_loads(net, rng):
    """Make most loads ZIP loads. runpp then needs more iterations, as it has no derivatives for them."""
    columns = net.load.filter(regex="^const_[zi]_").columns
    net.load[columns] = rng.uniform(0, 50, (len(net.load), len(columns))) * (rng.random((len(net.load), 1)) < 0.8)
    return {"max_iteration": 60}


def random_split(host, net, rng):
    """A bus, and some of the elements at it."""
    bus, elements = pick(rng, [item for item in host.connections(net).items() if item[1]], 1)[0]
    return lx.Split(bus, pick(rng, elements, 3))
