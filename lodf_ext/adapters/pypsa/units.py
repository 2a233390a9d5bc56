"""What injects power in a PyPSA network, and who becomes an island's slack."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Slacks, UnitKind
from ...core.network.topology import find_islands, slack_units
from ..host import Host, Ranges, Source
from ..parts import GridBuilder, name_of
from .columns import active, built, nominal, numbers, series, static, was_optimised
from .solution import has_series, power_flow_ran, running_capacity

ONE_PORTS = {
    "Generator": UnitKind.GENERATION,
    "StorageUnit": UnitKind.STORAGE,
    "Store": UnitKind.STORAGE,
    "Load": UnitKind.LOAD,
    "ShuntImpedance": UnitKind.LOAD,
}
MULTI_PORTS = ("Link", "Process")
# How `add_load_shedding`, PyPSA-Eur, PyPSA-Earth and eTraGo mark a generator that stands for load that is not served.
_SHEDDING_CARRIER = re.compile(r"load([ _-]?shed(ding)?)?", re.IGNORECASE)
_SHEDDING_NAME = re.compile(r"load[ _-]?shedding", re.IGNORECASE)


def ports(n: Any, component: str) -> list[str]:
    return sorted((name[3:] for name in static(n, component).columns if re.fullmatch(r"bus\d+", name)), key=int)


def add_units(n: Any, parts: GridBuilder, period: Hashable) -> Slacks:
    for component, kind in ONE_PORTS.items():
        table = static(n, component)
        units = parts.add_units(parts.find_buses(component, table.index, table["bus"].to_numpy()), kind)
        parts.add_table(component, table.index, active(n, component, period), units=[units])
    for component in MULTI_PORTS:
        table, ends = static(n, component), []
        for port in ports(n, component):
            names = table[f"bus{port}"].fillna("").to_numpy()
            buses, used = np.full(len(table), -1), np.asarray(names != "")
            buses[used] = parts.find_buses(component, table.index[used], names[used])
            ends.append(parts.add_units(buses, UnitKind.TRANSPORT))
        parts.add_table(component, table.index, active(n, component, period), units=ends)

    generators, buses = static(n, "Generator"), np.arange(len(parts.buses))
    # lpf takes an inactive generator as readily as an active one.
    ranked = np.argsort(generators["control"].to_numpy() != "Slack", kind="stable")
    return Slacks(
        ints(np.concatenate([parts.buses.get_indexer(generators["bus"])[ranked], buses])),
        ints(np.concatenate([parts.tables["Generator"].units[ranked, 0], np.full(len(buses), -1)])),
        np.zeros(len(ranked) + len(buses)),
    )


def power(host: Host, source: Source, times: Ints) -> Floats:
    """Units x times, from `p_set` or from `p`."""
    n, solved, mw = host.net, source != "setpoints", np.zeros((len(host.grid.unit_bus), len(times)))
    for component in ONE_PORTS:
        table = host.tables[component]
        if not len(table.labels):
            continue
        if component == "ShuntImpedance":
            own = numbers(n, component, "g")[:, None] * host.bus_kv[host.grid.unit_bus[table.units]] ** 2
        else:
            own = series(n, component, "p", times, 0.0) if solved else series(n, component, "p_set", times)
        signed = numbers(n, component, "sign")[:, None] * own
        mw[table.units[:, 0]] = np.where(table.in_service[:, None] & ~np.isnan(signed), signed, 0.0)
    for component in MULTI_PORTS:
        table = host.tables[component]
        # lpf lets an inactive link inject its set point.
        on = table.in_service if source == "dispatch" else built(n, component, host.reading.period)
        for port, units in zip(ports(n, component), table.units.T, strict=True):
            taken = series(n, component, f"p{port}", times, 0.0) if solved else drawn(n, component, port, times)
            mw[units[units >= 0]] = np.where(on[:, None] & ~np.isnan(taken), -taken, 0.0)[units >= 0]
    return mw


def coefficient(component: str, port: str) -> str:
    """The attribute that says what the port delivers per MW; "" for a link's input."""
    if component == "Process":
        return f"rate{port}"
    return {"0": "", "1": "efficiency"}.get(port, f"efficiency{port}")


def per_mw(n: Any, component: str, port: str, times: Ints) -> Floats:
    """Rows x times: what the port draws for each MW of the element."""
    if attribute := coefficient(component, port):
        return -series(n, component, attribute, times, numbers(n, component, attribute, 1.0))
    return np.ones((len(static(n, component)), len(times)))


def drawn(n: Any, component: str, port: str, times: Ints) -> Floats:
    return series(n, component, "p_set", times) * per_mw(n, component, port, times)


def has_dispatch(host: Host) -> bool:
    """Is the stored power an optimisation's? Without `is_solved`, it is if the set points cannot stand for it."""
    n = host.net
    if n.is_solved or not was_optimised(n):
        return bool(n.is_solved)
    times = np.arange(len(n.snapshots))
    stored, planned = (np.asarray(power(host, source, times).any(axis=1)) for source in ("dispatch", "setpoints"))
    generators = host.tables["Generator"].units[:, 0]
    if not planned[generators].any() and not power_flow_ran(n):
        return bool(stored.any())
    if planned[generators].any():  # a power flow gives the slack power without a set point
        stored[generators[static(n, "Generator")["control"].to_numpy() == "Slack"]] = False
    return bool((stored & ~planned).any())


def fill_ranges(host: Host, times: Ints, ranges: Ranges) -> None:
    n = host.net
    for component in ("Generator", "StorageUnit"):
        table = host.tables[component]
        size = running_capacity(n, component, times) if host.optimised else nominal(n, component)[:, None]
        size = np.where(table.in_service[:, None], size, 0.0)
        sign = numbers(n, component, "sign")[:, None]
        with np.errstate(invalid="ignore"):
            ends = [np.nan_to_num(sign * size * series(n, component, f"p_{end}_pu", times)) for end in ("min", "max")]
        units = table.units[:, 0]
        ranges.lowest[units], ranges.highest[units] = np.minimum(*ends), np.maximum(*ends)
        if component == "Generator":
            ranges.capacity[units] = np.where(np.isfinite(size) & (sign > 0), size * sign, 0.0)
    ranges.capacity[host.load_shedding] = 0.0


def without_capacity(host: Host) -> Ints:
    """The units whose size is not known. Before an optimisation, an extendable one's is open.

    A p_nom of 0 is PyPSA's default. It is meant only if other units have one, and this unit is given nothing to do.
    """
    n, found = host.net, [ints()]
    for component in () if host.optimised else ("Generator", "StorageUnit"):
        table, unsized = host.tables[component], nominal(n, component) == 0
        if unsized.any() and not unsized.all():
            is_slack = np.isin(table.units[:, 0], slack_units(host.grid, find_islands(host.grid)))
            scheduled = (np.nan_to_num(numbers(n, component, "p_set")) != 0) | has_series(n, component, "p_set")
            unsized &= is_slack | scheduled
        found.append(table.units[table.in_service & (unsized | (numbers(n, component, "p_nom_extendable") != 0)), 0])
    return np.concatenate(found)


def unavailable(host: Host, times: Ints) -> Bools:
    """Units x times: the generators that can give nothing, whatever their size."""
    n, found = host.net, np.zeros((len(host.grid.unit_bus), len(times)), dtype=bool)
    generating = numbers(n, "Generator", "sign")[:, None] > 0
    found[host.tables["Generator"].units[:, 0]] = generating & (series(n, "Generator", "p_max_pu", times) == 0)
    return found


def inactive_but_injecting(host: Host, times: Ints) -> list[str]:
    """The links and processes whose set point `lpf` and `pf` inject although they are inactive."""
    n, names = host.net, []
    for component in MULTI_PORTS:
        table = host.tables[component]
        if (idle := ~table.in_service & built(n, component, host.reading.period)).any():
            idle &= np.nan_to_num(series(n, component, "p_set", times)).any(axis=1)
            names += [name_of(component, label) for label in table.labels[idle]]
    return names


def load_shedding(host: Host) -> Ints:
    """The generators that stand for shed load, by their carrier or name. One that can draw power is a flexible load."""
    n = host.net
    generators = static(n, "Generator")
    carriers = [carrier for carrier in generators["carrier"].unique() if _SHEDDING_CARRIER.fullmatch(str(carrier))]
    named = np.array([bool(_SHEDDING_NAME.search(str(name))) for name in generators.index.tolist()], dtype=bool)
    is_marked = named | generators["carrier"].isin(carriers).to_numpy()
    if is_marked.any():
        is_marked &= (numbers(n, "Generator", "sign") > 0) & (numbers(n, "Generator", "p_min_pu") >= 0)
    return host.tables["Generator"].units[is_marked, 0]
