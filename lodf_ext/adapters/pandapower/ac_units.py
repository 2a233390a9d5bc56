"""Reads what each unit of a net does in runpp: its power, its voltage control and its share of a distributed slack.

`PandapowerFlow` calls this on a copy of the net that runpp has solved. `host` reads the user's net, and numbers the
units. The options of the run are in `net._options`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pandapower.pypower import idx_bus

from ...core.ac.unit_power import shares_within_nodes
from ...core.ac.units import Units
from ...core.arrays import Floats, Ints, ints
from ..host import Host
from .circuit import ppc_zip_shares
from .columns import flags, numbers, static_columns
from .units import COMPENSATORS, UNIT_KINDS, VOLTAGE_COLUMNS, shunt_power, sign_of

# By table whose units hold a voltage: what the names of its columns have for each port, as in `min_q_from_mvar`.
_PORT_NAMES = {"ext_grid": ("",), "gen": ("",), "dcline": ("_from", "_to")}
# The table of capability curves has the second name before pandapower 3.2.
_CURVE_TABLES = ("q_capability_characteristic", "q_capability_curve_characteristic")


def unit_outputs(host: Host, net: Any) -> Floats:
    """Return what each unit injects in the solved net, as units x (MW, Mvar); 0 where it has no result."""
    output = np.zeros((len(host.grid.unit_bus), 2))
    for table in (*UNIT_KINDS, *COMPENSATORS):
        if not len(net[table]):
            continue
        for units, port in zip(host.tables[table].units.T, _PORT_NAMES.get(table, ("",)), strict=True):
            if table not in COMPENSATORS:
                output[units, 0] = sign_of(table) * _result_or_zero(net, table, f"p{port}_mw")
            output[units, 1] = sign_of(table) * _result_or_zero(net, table, f"q{port}_mvar")
    return output


def add_unreported_mw(host: Host, net: Any, output: Floats) -> None:
    """Add to the MW in `output` what the balancing units deliver to ZIP loads at their own node, beyond 1 pu.

    runpp leaves that out of its results, so a slack could pass its maximum unnoticed.
    """
    if not net._options["voltage_depend_loads"]:
        return
    bus = net._ppc["bus"].real
    vm_pu = np.nan_to_num(bus[:, idx_bus.VM])
    by_current, by_impedance = ppc_zip_shares(bus).real.T
    unreported_mw = bus[:, idx_bus.PD] * (by_current * (vm_pu - 1) + by_impedance * (vm_pu**2 - 1)) * (vm_pu > 0)

    def of_both(column: Callable[[str], Any]) -> Any:
        return np.concatenate([column(table) for table in ("ext_grid", "gen")])

    node = ints(net._pd2ppc_lookups["bus"][of_both(lambda table: net[table]["bus"].to_numpy(dtype=int))])
    in_service = of_both(lambda table: flags(net, table, "in_service", True))
    is_slack = of_both(lambda table: flags(net, table, "slack", table == "ext_grid"))
    weight = of_both(lambda table: numbers(net, table, "slack_weight", 0.0)) * net._options["distributed_slack"]
    shares = shares_within_nodes(node, weight, in_service & (is_slack | (weight != 0)))
    output[of_both(lambda table: host.tables[table].units[:, 0]), 0] += unreported_mw[node] * shares


def _result_or_zero(net: Any, table: str, column: str) -> Floats:
    return np.nan_to_num(net[f"res_{table}"][column].reindex(net[table].index).to_numpy(dtype=float))


def mvar_limits(host: Host, net: Any, *, with_curves: bool = True) -> Floats:
    """Return the limits as units x (lowest, highest) Mvar; infinite for none.

    A capability curve overrides the columns, unless `with_curves` is False. An sgen has none here if runpp has clipped
    its set point to them.
    """
    limits = np.full((len(host.grid.unit_bus), 2), np.nan)
    tables = _PORT_NAMES if net._options["enforce_q_lims"] else _PORT_NAMES | {"sgen": ("",)}
    for table, ports in tables.items():
        for port, units in zip(ports, host.tables[table].units.T, strict=True):
            for bound, prefix in enumerate(("min", "max")):
                limits[units, bound] = numbers(net, table, f"{prefix}_q{port}_mvar", np.nan)
            if with_curves:
                on_curve = _limits_on_curves(net, table)
                limits[units] = np.where(np.isnan(on_curve), limits[units], on_curve)
    return np.where(np.isnan(limits), [-np.inf, np.inf], limits)


def _limits_on_curves(net: Any, table: str) -> Floats:
    """Return the table's rows x (lowest, highest) Mvar by their capability curves at their `p_mw`; NaN without one."""
    elements = net[table]
    limits = np.full((len(elements), 2), np.nan)
    for curve_table in _CURVE_TABLES:
        if curve_table in net and f"id_{curve_table}" in elements:
            for row in np.flatnonzero(flags(net, table, "reactive_capability_curve")):
                curve_id = elements[f"id_{curve_table}"].iloc[row]
                if curve_id in net[curve_table].index:
                    curves = net[curve_table].loc[curve_id, ["q_min_characteristic", "q_max_characteristic"]]
                    limits[row] = [curve(elements["p_mw"].iloc[row]) for curve in curves]
    return limits


def read_units(host: Host, net: Any, bus_node: Ints) -> Units:
    """Describe the grid's units, and after them the voltage source inside each xward, whose node is left at -1."""
    n_units = len(host.grid.unit_bus)
    n_xwards = len(net.xward)
    units = Units.blank(n_units + n_xwards)
    units.node[:n_units] = bus_node[host.grid.unit_bus]
    for name in (*UNIT_KINDS, *COMPENSATORS):
        table = host.tables[name]
        units.node[table.units[~table.in_service]] = -1

    units.internal_branch[host.tables["xward"].units[:, 0]] = host.grid.n_branches + np.arange(n_xwards)
    units.regulates_voltage[n_units:] = True
    units.vm_set_pu[n_units:] = numbers(net, "xward", "vm_pu")
    units.is_slack[host.grid.slacks.unit] = True
    units.holds_angle[:] = units.is_slack
    _read_power(host, net, units)
    _read_voltage_control(host, net, units)
    if net._options["distributed_slack"]:
        _read_slack_weights(host, net, units)
    if net._options["voltage_depend_loads"]:
        _read_zip_shares(host, net, units)
    return units


def _read_power(host: Host, net: Any, units: Units) -> None:
    """Fill in each unit's scheduled power and shunt admittance. The results have them, except as written here."""
    output = unit_outputs(host, net)
    units.power[: len(output)] = output[:, 0] + 1j * output[:, 1]
    for name in ("ward", "xward"):
        rows = host.tables[name].units[:, 0]
        units.power[rows] = -numbers(net, name, "ps_mw") - 1j * numbers(net, name, "qs_mvar")
        units.shunt[rows] = numbers(net, name, "pz_mw") - 1j * numbers(net, name, "qz_mvar")
    # Read from the inputs, because the results give 0 for a step 0 that has a row in a characteristic table.
    shunts = host.tables["shunt"].units[:, 0]
    column = static_columns(net)
    units.shunt[shunts] = (shunt_power(host, column, "p_mw") - 1j * shunt_power(host, column, "q_mvar"))[:, 0]
    units.power[shunts] = 0.0


def _read_voltage_control(host: Host, net: Any, units: Units) -> None:
    """Fill in the voltage set points and the reactive ranges."""
    enforces_limits = bool(net._options["enforce_q_lims"])
    limits = mvar_limits(host, net, with_curves=enforces_limits)
    units.mvar_range[: len(limits)] = limits + net._options["delta"] * np.array([-1, 1])
    for table, columns in VOLTAGE_COLUMNS.items():
        for column, rows in zip(columns, host.tables[table].units.T, strict=True):
            units.regulates_voltage[rows] = True
            units.vm_set_pu[rows] = numbers(net, table, column)
            units.enforces_range[rows] = enforces_limits and table != "ext_grid"
    # runpp gives an ext_grid no range, so any gen at its node delivers the Mvar first.
    units.mvar_range[host.tables["ext_grid"].units] = 0.0
    units.range_follows_mw[host.tables["gen"].units[:, 0]] = flags(net, "gen", "reactive_capability_curve")


def _read_slack_weights(host: Host, net: Any, units: Units) -> None:
    """Fill in the weights of a distributed slack, and the set points to which runpp has added the shares."""
    for table in ("ext_grid", "gen", "xward"):
        units.slack_weight[host.tables[table].units[:, 0]] = numbers(net, table, "slack_weight", 0.0)
    units.slack_weight[units.node < 0] = 0.0
    units.takes_slack_share[:] = units.slack_weight != 0
    units.holds_angle[host.grid.slacks.unit[1:]] = False
    units.power[host.tables["ext_grid"].units] = 0.0
    gens = host.tables["gen"].units[:, 0]
    # At a slack's node runpp reports outputs that are not the set points, even for a gen without a weight.
    is_moved = (units.takes_slack_share | units.is_slack)[gens]
    units.power[gens[is_moved]] = (numbers(net, "gen", "p_mw") * numbers(net, "gen", "scaling"))[is_moved]


def _read_zip_shares(host: Host, net: Any, units: Units) -> None:
    """Fill in how each load depends on the voltage, and its power at 1 pu."""
    loads = host.tables["load"].units[:, 0]
    mva = numbers(net, "load", "p_mw") + 1j * numbers(net, "load", "q_mvar")
    units.power[loads] = -mva * numbers(net, "load", "scaling")
    for term, letter in enumerate("iz"):
        for part, quantity in ((1, "p"), (1j, "q")):
            # Before pandapower 3.2, one percentage serves both MW and Mvar.
            column = f"const_{letter}_{quantity}_percent"
            column = column if column in net.load else f"const_{letter}_percent"
            units.zip_shares[loads, term] += part * numbers(net, "load", column) / 100
    # runpp writes each bus's shares to its node in the order of this set, so the last one stands.
    rank_of_bus = {bus: rank for rank, bus in enumerate(set(net.load["bus"]))}
    units.zip_rank[loads] = net.load["bus"].map(rank_of_bus)
