"""The units of a PyPSA network: what injects or draws power, within which limits, and who becomes an island's slack.

`PypsaHost` reads them through this module, by the rules of `n.lpf()`. An element of `ONE_PORTS` is one unit. A link or
a process is a unit at each of its ports, which are named by the number in their column: "0" for `bus0`, and so on.
`times` are positions in `n.snapshots`.
"""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Slacks, UnitKind
from ...core.network.topology import find_islands, slack_units
from ..host import Host, Ranges, Source
from ..parts import GridBuilder, name_of
from .columns import active, built, nominal_capacity, numbers, series, static, was_optimised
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
    """Return the ports that the table of links or processes has columns for, in order: "0", "1" and so on."""
    columns = static(n, component).columns
    return sorted((column.removeprefix("bus") for column in columns if re.fullmatch(r"bus\d+", column)), key=int)


def add_units(n: Any, builder: GridBuilder, period: Hashable) -> Slacks:
    """Add all tables of units to the builder, as they are in the investment period. Return the slack candidates."""
    for component, kind in ONE_PORTS.items():
        table = static(n, component)
        units = builder.add_units(builder.find_buses(component, table.index, table["bus"].to_numpy()), kind)
        builder.add_table(component, table.index, active(n, component, period), units=[units])
    for component in MULTI_PORTS:
        table = static(n, component)
        units_by_port = []
        for port in ports(n, component):
            bus_names = table[f"bus{port}"].fillna("").to_numpy()
            is_connected = np.asarray(bus_names != "")
            buses = np.full(len(table), -1)
            buses[is_connected] = builder.find_buses(component, table.index[is_connected], bus_names[is_connected])
            units_by_port.append(builder.add_units(buses, UnitKind.TRANSPORT))
        builder.add_table(component, table.index, active(n, component, period), units=units_by_port)
    return _slack_candidates(n, builder)


def _slack_candidates(n: Any, builder: GridBuilder) -> Slacks:
    """Return, best first: the generators whose control is "Slack", the other generators, and every bus without a unit.

    `lpf` takes an inactive generator as readily as an active one.
    """
    generators = static(n, "Generator")
    order = np.argsort(generators["control"].to_numpy() != "Slack", kind="stable")
    generator_buses = builder.buses.get_indexer(generators["bus"])[order]
    generator_units = builder.tables["Generator"].units[order, 0]
    n_buses = len(builder.buses)
    return Slacks(
        bus=ints(np.concatenate([generator_buses, np.arange(n_buses)])),
        unit=ints(np.concatenate([generator_units, np.full(n_buses, -1)])),
        angle=np.zeros(len(order) + n_buses),
    )


def power(host: Host, source: Source, times: Ints) -> Floats:
    """Return the MW that each unit injects, as units x snapshots. A missing value counts as 0.

    The source "setpoints" reads `p_set`. The others read the stored `p`, or `p0`, `p1` and so on. A shunt always draws
    g x v_nom^2.
    """
    n = host.net
    is_stored = source != "setpoints"
    mw = np.zeros((len(host.grid.unit_bus), len(times)))
    for component in ONE_PORTS:
        table = host.tables[component]
        if not len(table.labels):
            continue
        if component == "ShuntImpedance":
            unsigned_mw = numbers(n, component, "g")[:, None] * host.bus_kv[host.grid.unit_bus[table.units]] ** 2
        elif is_stored:
            unsigned_mw = series(n, component, "p", times, 0.0)
        else:
            unsigned_mw = series(n, component, "p_set", times)
        injected_mw = numbers(n, component, "sign")[:, None] * unsigned_mw
        mw[table.units[:, 0]] = np.where(table.in_service[:, None] & ~np.isnan(injected_mw), injected_mw, 0.0)
    for component in MULTI_PORTS:
        table = host.tables[component]
        # lpf lets an inactive link inject its set point. Only an optimisation leaves it out.
        injects = table.in_service if source == "dispatch" else built(n, component, host.reading.period)
        for port, units in zip(ports(n, component), table.units.T, strict=True):
            drawn_mw = (
                series(n, component, f"p{port}", times, 0.0)
                if is_stored
                else drawn_at_set_point(n, component, port, times)
            )
            is_connected = units >= 0
            mw[units[is_connected]] = np.where(injects[:, None] & ~np.isnan(drawn_mw), -drawn_mw, 0.0)[is_connected]
    return mw


def efficiency_attribute(component: str, port: str) -> str:
    """Return the attribute that says how many MW the port delivers per MW of the element; "" for a link's input."""
    if component == "Process":
        return f"rate{port}"
    return {"0": "", "1": "efficiency"}.get(port, f"efficiency{port}")


def drawn_per_mw(n: Any, component: str, port: str, times: Ints) -> Floats:
    """Return the MW that the port draws per MW of each link or process, as elements x snapshots."""
    attribute = efficiency_attribute(component, port)
    if not attribute:
        return np.ones((len(static(n, component)), len(times)))
    return -series(n, component, attribute, times, numbers(n, component, attribute, 1.0))


def drawn_at_set_point(n: Any, component: str, port: str, times: Ints) -> Floats:
    """Return the MW that the port of each link or process draws at its `p_set`, as elements x snapshots."""
    return series(n, component, "p_set", times) * drawn_per_mw(n, component, port, times)


def has_dispatch(host: Host) -> bool:
    """Return whether the stored power comes from an optimisation.

    A slice or a clustering of an optimised network has lost `is_solved`. Its stored power counts as a dispatch if the
    set points cannot account for it: some unit has stored power, but no set point.
    """
    n = host.net
    if n.is_solved:
        return True
    if not was_optimised(n):
        return False
    all_times = np.arange(len(n.snapshots))
    has_stored_power = np.asarray(power(host, "dispatch", all_times).any(axis=1))
    has_set_point = np.asarray(power(host, "setpoints", all_times).any(axis=1))
    generators = host.tables["Generator"].units[:, 0]
    if has_set_point[generators].any():
        # A power flow gives the slack power without a set point, so that proves nothing.
        has_stored_power[generators[static(n, "Generator")["control"].to_numpy() == "Slack"]] = False
    elif not power_flow_ran(n):
        return bool(has_stored_power.any())
    return bool((has_stored_power & ~has_set_point).any())


def fill_ranges(host: Host, times: Ints, ranges: Ranges) -> None:
    """Write the limits of the generators' and storage units' injections, and the generators' capacities, into `ranges`.

    The limits are the capacity times `p_min_pu` and `p_max_pu`; after an optimisation, the capacity that is running.
    An infinite limit becomes the largest float. A generator that stands for shed load has no capacity.
    """
    n = host.net
    for component in ("Generator", "StorageUnit"):
        table = host.tables[component]
        units = table.units[:, 0]
        capacity = running_capacity(n, component, times) if host.optimised else nominal_capacity(n, component)[:, None]
        capacity = np.where(table.in_service[:, None], capacity, 0.0)
        sign = numbers(n, component, "sign")[:, None]
        with np.errstate(invalid="ignore"):  # an infinite capacity times 0 is 0
            at_min_pu = np.nan_to_num(sign * capacity * series(n, component, "p_min_pu", times))
            at_max_pu = np.nan_to_num(sign * capacity * series(n, component, "p_max_pu", times))
        ranges.lowest[units] = np.minimum(at_min_pu, at_max_pu)
        ranges.highest[units] = np.maximum(at_min_pu, at_max_pu)
        if component == "Generator":
            ranges.capacity[units] = np.where(np.isfinite(capacity) & (sign > 0), capacity * sign, 0.0)
    ranges.capacity[host.load_shedding] = 0.0


def with_unknown_capacity(host: Host) -> Ints:
    """Return the generators and storage units in service whose capacity is not known. After an optimisation, all are.

    Before one, an extendable unit's capacity is open. A p_nom of 0 is PyPSA's default, so it is taken at its word only
    if others in the table have a p_nom, and this unit is neither a slack nor has a set point.
    """
    if host.optimised:
        return ints()
    n = host.net
    units = []
    for component in ("Generator", "StorageUnit"):
        table = host.tables[component]
        is_unknown = nominal_capacity(n, component) == 0
        if is_unknown.any() and not is_unknown.all():
            is_slack = np.isin(table.units[:, 0], slack_units(host.grid, find_islands(host.grid)))
            has_set_point = (np.nan_to_num(numbers(n, component, "p_set")) != 0) | has_series(n, component, "p_set")
            is_unknown &= is_slack | has_set_point
        is_extendable = numbers(n, component, "p_nom_extendable") != 0
        units.append(table.units[table.in_service & (is_unknown | is_extendable), 0])
    return np.concatenate(units)


def unavailable(host: Host, times: Ints) -> Bools:
    """Return, as units x snapshots, the generators that can give nothing whatever their capacity: `p_max_pu` is 0."""
    n = host.net
    generators = host.tables["Generator"].units[:, 0]
    generates = numbers(n, "Generator", "sign")[:, None] > 0
    is_unavailable = np.zeros((len(host.grid.unit_bus), len(times)), dtype=bool)
    is_unavailable[generators] = generates & (series(n, "Generator", "p_max_pu", times) == 0)
    return is_unavailable


def inactive_but_injecting(host: Host, times: Ints) -> list[str]:
    """Return the names of the links and processes whose set point `lpf` and `pf` inject although they are inactive."""
    n = host.net
    names = []
    for component in MULTI_PORTS:
        table = host.tables[component]
        is_inactive = ~table.in_service & built(n, component, host.reading.period)
        if is_inactive.any():
            has_set_point = np.nan_to_num(series(n, component, "p_set", times)).any(axis=1)
            names += [name_of(component, label) for label in table.labels[is_inactive & has_set_point]]
    return names


def sheds_load(n: Any) -> Bools:
    """Return for each generator whether it stands for shed load, as its carrier or its name tells.

    One that can draw power does not, because it is a flexible load.
    """
    generators = static(n, "Generator")
    carriers = [carrier for carrier in generators["carrier"].unique() if _SHEDDING_CARRIER.fullmatch(str(carrier))]
    has_name = np.array([bool(_SHEDDING_NAME.search(str(name))) for name in generators.index.tolist()], dtype=bool)
    is_shedding: Bools = has_name | generators["carrier"].isin(carriers).to_numpy()
    if is_shedding.any():
        is_shedding &= (numbers(n, "Generator", "sign") > 0) & (numbers(n, "Generator", "p_min_pu") >= 0)
    return is_shedding
