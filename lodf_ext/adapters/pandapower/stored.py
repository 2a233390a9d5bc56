"""What pandapower's last calculation has left in the result tables, and whether it still fits the net."""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, sum_by
from ...core.network.staleness import StoredACResults, StoredResults
from ...core.network.topology import find_islands
from ...core.screening.supply import UNIT_TOLERANCE
from ..host import Host
from ..parts import list_names
from .columns import Columns, Profiles, flags, numbers
from .reference import result_flows
from .units import ASYMMETRIC, KINDS, setpoints, sign_of

_AT_VOLTAGE = ("shunt", "ward", "xward")  # these follow the voltage
# With other options, the host has solved for other reactances or shifts.
_MODEL = {"trafo_model": "t", "calculate_voltage_angles": True, "switch_rx_ratio": 2, "trafo3w_losses": "hv"}
_TO_END = {"line": "p_to_mw", "trafo": "p_lv_mw", "impedance": "p_to_mw", "switch": "p_to_mw"}


def result(host: Host, table: str, column: str) -> Floats:
    """A column of the result table, in the order of the element's own table; NaN where it has none."""
    results, labels = host.net.get(f"res_{table}"), host.tables[table].labels
    if results is None or column not in results or not len(results) or not len(labels):
        return np.full(len(labels), np.nan)
    return np.asarray(results[column].reindex(labels).to_numpy(dtype=float))


def is_ac(net: Any) -> bool:
    columns = ("res_line", "q_from_mvar"), ("res_trafo", "q_hv_mvar"), ("res_impedance", "q_from_mvar")
    return any(np.nan_to_num(numbers(net, *column, 0.0)).any() for column in (*columns, ("res_trafo3w", "q_hv_mvar")))


def power(host: Host, planned: Floats) -> Floats:
    """The result tables' power, and `planned` where they have none."""
    mw = planned.copy()
    # rundcpp reports power for these that its flows do not have.
    misreported = () if is_ac(host.net) else (*_AT_VOLTAGE, *ASYMMETRIC)
    for name in KINDS.keys() - misreported:
        table = host.tables[name]
        columns = ("p_from_mw", "p_to_mw") if name == "dcline" else ("p_mw",)
        for units, column in zip(table.units.T, columns, strict=True):
            stored = sign_of(name) * result(host, name, column)
            known = ~np.isnan(stored) & table.in_service
            mw[units[known]] = stored[known, None]
    return mw


def _voltage_dependent(host: Host) -> Bools:
    """Per unit: is it at a bus whose loads follow the voltage? runpp scales all of that bus's power."""
    net, grid, node = host.net, host.grid, find_islands(host.grid).node
    shares = sum((np.nan_to_num(numbers(net, "load", name)) for name in net.load.filter(regex="^const_[zi]_")), 0.0)
    loads = host.tables["load"].units[:, 0]
    return np.isin(node[grid.unit_bus], node[grid.unit_bus[loads[np.flatnonzero(shares)]]])


def evidence(host: Host, mw: Floats) -> StoredResults:
    net, grid, ac = host.net, host.grid, is_ac(host.net)
    sent = np.nan_to_num(result_flows(host, net))
    arriving = sent.copy()
    for name, column in _TO_END.items():
        table = host.tables[name]
        arriving[table.branches[table.metered, 0]] = -np.nan_to_num(result(host, name, column))[table.metered]
    switches = host.tables["switch"]
    opened = switches.branches[switches.metered & ~switches.in_service, 0]
    sent[opened] = arriving[opened] = 0.0  # the host leaves an open switch its last flow

    unrecorded = np.zeros((grid.n_buses, 1))
    if ac:
        unrecorded += sum_by(grid.unit_bus, np.abs(mw) * _voltage_dependent(host)[:, None], grid.n_buses)
    if net.get("OPF_converged"):  # the optimisers leave these out
        units = np.concatenate([host.tables[name].units[:, 0] for name in ASYMMETRIC])
        unrecorded += sum_by(grid.unit_bus[units], np.abs(mw[units]), grid.n_buses)
    if "ssc" in net and len(net.ssc):  # its losses are in no table
        unrecorded[host.buses.get_indexer(net.ssc["bus"])] = np.inf
    options = net.get("_options", {})
    same_model = all(options.get(name, ours) == ours for name, ours in _MODEL.items())
    phasors = _phasors(host) if ac and same_model else None
    # rundcopp lets the angle of all slacks but one go.
    loose = bool(net.get("OPF_converged")) and len(grid.slacks.bus) > 1
    return StoredResults(
        sent[:, None], arriving[:, None], unrecorded, np.array([same_model and not (ac or loose)]), phasors
    )


def _phasors(host: Host) -> StoredACResults:
    """Of lines and transformers. An impedance need not be symmetric, and a star point's powers are not stored."""
    grid = host.grid
    voltage, mvar = np.full((grid.n_buses, 1), np.nan, dtype=complex), np.full((2, grid.n_branches, 1), np.nan)
    angle = np.radians(result(host, "bus", "va_degree"))
    voltage[: len(angle), 0] = result(host, "bus", "vm_pu") * np.exp(1j * angle)
    for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        mvar[:, host.tables[name].branches[:, 0], 0] = [result(host, name, f"q_{end}_mvar") for end in ends]
    return StoredACResults(voltage, mvar[0], -mvar[1])


def has_moved(host: Host, planned: Floats, mw: Floats) -> Bools:
    """Per unit: is the stored power another set point, and not the planned one at another voltage or without supply?"""
    moved = (np.abs(mw - planned) > 1e-10) & find_islands(host.grid).energised[host.grid.unit_bus]
    return moved & ~_voltage_dependent(host) if is_ac(host.net) and not host.net.get("OPF_converged") else moved


def _reactive_dispatch_differs(host: Host) -> bool:
    net, vm_pu, gaps = host.net, result(host, "bus", "vm_pu"), []
    for name in ("ext_grid", "gen"):
        held = vm_pu[host.grid.unit_bus[host.tables[name].units[:, 0]]]
        gaps.append((held - numbers(net, name, "vm_pu"))[host.tables[name].in_service])
    for name in ("sgen", "storage", "load"):
        gap = result(host, name, "q_mvar") - numbers(net, name, "q_mvar") * numbers(net, name, "scaling")
        gaps.append(gap[flags(net, name, "controllable") & host.tables[name].in_service])
    return bool((np.abs(np.concatenate(gaps)) > 1e-6).any())


def ignored_dispatch(host: Host, *, in_ac: bool) -> str:
    """An optimisation leaves its dispatch in the result tables, and the set points as they were."""
    net = host.net
    if not net.get("OPF_converged"):
        return ""
    planned = setpoints(host, Columns(net, Profiles(net, {}), np.zeros(1, dtype=np.int64)))
    gap = np.abs(power(host, planned) - planned)[:, 0] * find_islands(host.grid).energised[host.grid.unit_bus]
    moved = np.zeros(len(gap), dtype=bool)
    for name in ("gen", "sgen", "storage", "load", "dcline"):
        free = flags(net, name, "controllable") | (name in ("gen", "dcline"))
        moved[host.tables[name].units[free]] = True
    moved[host.grid.slacks.unit] = False
    moved &= gap > UNIT_TOLERANCE
    changes = [f"the MW of {list_names(host.unit_names(np.flatnonzero(moved)))}"] if moved.any() else []
    if in_ac and is_ac(net):
        changes += ["reactive power or voltages"] * _reactive_dispatch_differs(host)
    if not changes:
        return ""
    return (
        f"The study starts from the set points, but the stored dispatch has changed {' and '.join(changes)}. Pass "
        'base="results" or the network from DispatchResult.apply() to study that dispatch, or base="setpoints" if the '
        "set points are meant."
    )


def doubt(host: Host, planned: Floats, mw: Floats) -> str:
    """Set points that the stored power contradicts, with the remedy; "" if there are none."""
    changed = np.abs(mw - planned)[:, 0] > 1e-6 * (1 + np.abs(planned[:, 0]))
    if changed.any():
        changed &= ~_may_differ(host, planned[:, 0], mw[:, 0])
    if not changed.any():
        return ""
    names = list_names(host.unit_names(np.flatnonzero(changed)))
    return f"The stored results are out of date: the power of {names} changed. Run the power flow again."


def _may_differ(host: Host, planned: Floats, mw: Floats) -> Bools:
    """Per unit: can a solver give it other power than its set point?"""
    net, grid, ac = host.net, host.grid, is_ac(host.net)
    islands = find_islands(grid)
    free = ~islands.energised[grid.unit_bus] | np.isin(islands.node[grid.unit_bus], islands.node[grid.slacks.bus])
    for name in KINDS:
        own = np.full(len(net[name]), name == "ext_grid" or (ac and name in (*_AT_VOLTAGE, *ASYMMETRIC)))
        units = host.tables[name].units
        if net.get("OPF_converged"):
            own |= flags(net, name, "controllable", name == "gen") | (name == "dcline")
            if name == "gen":  # pandapower's optimisers hold the others at their p_mw, without its scaling
                own |= np.abs(mw[units[:, 0]] - numbers(net, name, "p_mw")) < UNIT_TOLERANCE
        if ac and name == "gen":  # distributed_slack
            own |= numbers(net, name, "slack_weight", 0.0) > 0
        if ac and name == "load":
            own |= _voltage_dependent(host)[units[:, 0]]
        if name in ("gen", "sgen"):  # enforce_p_lims
            scaling = numbers(net, name, "scaling", 1.0)
            least, most = (scaling * numbers(net, name, f"{end}_p_mw", np.nan) for end in ("min", "max"))
            own |= ac & np.isclose(mw[units[:, 0]], np.fmin(np.fmax(planned[units[:, 0]], least), most))
        free[units[own]] = True
    return free
