"""Reads what pandapower's last calculation has left in the result tables, and checks that it still fits the net.

`PandapowerHost` calls this. A study with `base="results"` starts from the stored power (`stored_power_mw`), and is
warned if the set points have been edited since (`edited_set_points_warning`). The core looks for edits of the grid
itself, in the stored flows that `read_stored_results` collects. A study that starts from the set points is warned if it
ignores an optimisation's dispatch (`ignored_dispatch_warning`).

Power is in MW injected. The planned power is what the set points give, and the stored power what the results give.
"""

from typing import Any

import numpy as np

from ...core.arrays import Bools, Floats, sum_by
from ...core.network.staleness import StoredACResults, StoredResults
from ...core.network.topology import find_islands
from ...core.screening.supply import UNIT_TOLERANCE
from ..host import Host
from ..parts import list_names
from .branches import BRANCH_TYPES
from .columns import flags, numbers, static_columns
from .reference import result_flows
from .units import ASYMMETRIC, UNIT_KINDS, set_point_power, sign_of

# Units for which rundcpp reports a power that its flows do not have, and to which runpp gives another power than the
# DC model does. The first three follow the voltage.
_DIFFERENT_IN_AC = ("shunt", "ward", "xward", *ASYMMETRIC)
# The options that the grid is read with. With others, pandapower has solved for other reactances or phase shifts.
_MODEL_OPTIONS = {"trafo_model": "t", "calculate_voltage_angles": True, "switch_rx_ratio": 2, "trafo3w_losses": "hv"}
_REACTIVE_FLOW_COLUMNS = (
    ("res_line", "q_from_mvar"),
    ("res_trafo", "q_hv_mvar"),
    ("res_impedance", "q_from_mvar"),
    ("res_trafo3w", "q_hv_mvar"),
)
# A stored power this close to the planned one differs only by rounding.
_ROUNDING_MW = 1e-10
# A result contradicts its set point beyond this: in Mvar, in per unit of voltage, or in MW plus this share of the MW.
_SET_POINT_TOLERANCE = 1e-6


def result_column(host: Host, table: str, column: str) -> Floats:
    """Return a column of `res_<table>`, in the order of the table's own rows; NaN where there is no result."""
    results = host.net.get(f"res_{table}")
    labels = host.tables[table].labels
    if results is None or column not in results or not len(results) or not len(labels):
        return np.full(len(labels), np.nan)
    return np.asarray(results[column].reindex(labels).to_numpy(dtype=float))


def has_ac_results(net: Any) -> bool:
    """Return whether the last calculation was in AC, which shows in reactive power on some branch."""
    return any(np.nan_to_num(numbers(net, table, column, 0.0)).any() for table, column in _REACTIVE_FLOW_COLUMNS)


def stored_power_mw(host: Host, planned_mw: Floats) -> Floats:
    """Return each unit's stored power, or its `planned_mw` where it has no usable result. Both are units x 1."""
    stored_mw = planned_mw.copy()
    misreported = () if has_ac_results(host.net) else _DIFFERENT_IN_AC
    for name in UNIT_KINDS.keys() - misreported:
        table = host.tables[name]
        columns = ("p_from_mw", "p_to_mw") if name == "dcline" else ("p_mw",)
        for units, column in zip(table.units.T, columns, strict=True):
            result_mw = sign_of(name) * result_column(host, name, column)
            has_result = ~np.isnan(result_mw) & table.in_service
            stored_mw[units[has_result]] = result_mw[has_result, None]
    return stored_mw


def was_redispatched(host: Host, planned_mw: Floats, stored_mw: Floats) -> Bools:
    """Return for each unit whether its stored power stands for another set point than the planned one.

    It does not if the unit has no supply, or if an AC power flow has only scaled its power with the voltage.
    """
    differs = (np.abs(stored_mw - planned_mw) > _ROUNDING_MW) & _has_supply(host)
    if has_ac_results(host.net) and not host.net.get("OPF_converged"):
        return differs & ~_is_at_voltage_dependent_load(host)
    return differs


def _has_supply(host: Host) -> Bools:
    """Return for each unit whether its island has a slack."""
    return find_islands(host.grid).energised[host.grid.unit_bus]


def _is_at_voltage_dependent_load(host: Host) -> Bools:
    """Return for each unit whether a load at its node follows the voltage. runpp scales all of that node's power."""
    net = host.net
    dependent_percent = np.zeros(len(net.load))
    for column in net.load.filter(regex="^const_[zi]_"):  # the shares of constant impedance and constant current
        dependent_percent += np.nan_to_num(numbers(net, "load", column))
    dependent_loads = host.tables["load"].units[np.flatnonzero(dependent_percent), 0]
    unit_node = find_islands(host.grid).node[host.grid.unit_bus]
    return np.isin(unit_node, unit_node[dependent_loads])


def read_stored_results(host: Host, stored_mw: Floats) -> StoredResults:
    """Collect the stored flows and voltages, which the core checks against the grid as it is now.

    `stored_mw` is the units' stored power, as units x 1.
    """
    net = host.net
    is_ac = has_ac_results(net)
    sent_mw, arriving_mw = _stored_flows_at_both_ends(host)
    options = net.get("_options", {})
    has_same_model = all(options.get(name, expected) == expected for name, expected in _MODEL_OPTIONS.items())
    # rundcopp holds the angle of only one slack, whereas the DC model holds them all.
    has_free_slack_angles = bool(net.get("OPF_converged")) and len(host.grid.slacks.bus) > 1
    return StoredResults(
        sent_mw=sent_mw[:, None],
        arriving_mw=arriving_mw[:, None],
        unrecorded_mw=_unrecorded_mw(host, stored_mw, is_ac=is_ac),
        linear=np.array([has_same_model and not is_ac and not has_free_slack_angles]),
        phasors=_stored_ac_results(host) if is_ac and has_same_model else None,
    )


def _stored_flows_at_both_ends(host: Host) -> tuple[Floats, Floats]:
    """Return the MW into each branch at its from end, and out of it at its to end; 0 where there is no result."""
    sent_mw = np.nan_to_num(result_flows(host, host.net))
    arriving_mw = sent_mw.copy()  # a winding of a trafo3w has a result at one end only
    for name, branch_type in BRANCH_TYPES.items():
        if None not in branch_type.ends:
            table = host.tables[name]
            entering_mw = np.nan_to_num(result_column(host, name, f"p_{branch_type.to_end}_mw"))
            arriving_mw[table.branches[table.metered, 0]] = -entering_mw[table.metered]
    # pandapower leaves an open switch its last flow.
    switches = host.tables["switch"]
    open_switches = switches.branches[switches.metered & ~switches.in_service, 0]
    sent_mw[open_switches] = 0.0
    arriving_mw[open_switches] = 0.0
    return sent_mw, arriving_mw


def _unrecorded_mw(host: Host, stored_mw: Floats, *, is_ac: bool) -> Floats:
    """Return buses x 1: the most MW by which results that are up to date may miss each bus's balance."""
    net = host.net
    grid = host.grid
    unrecorded_mw = np.zeros((grid.n_buses, 1))
    if is_ac:
        scaled_mw = np.abs(stored_mw) * _is_at_voltage_dependent_load(host)[:, None]
        unrecorded_mw += sum_by(grid.unit_bus, scaled_mw, grid.n_buses)
    if net.get("OPF_converged"):  # the optimisers leave asymmetric units out
        units = np.concatenate([host.tables[name].units[:, 0] for name in ASYMMETRIC])
        unrecorded_mw += sum_by(grid.unit_bus[units], np.abs(stored_mw[units]), grid.n_buses)
    if "ssc" in net and len(net.ssc):  # the losses of a static synchronous compensator are in no table
        unrecorded_mw[host.buses.get_indexer(net.ssc["bus"])] = np.inf
    return unrecorded_mw


def _stored_ac_results(host: Host) -> StoredACResults:
    """Return the stored bus voltages, and the Mvar of lines and two-winding transformers; NaN for the rest.

    Other branches cannot be checked: an impedance need not be symmetric, and a star point's powers are not stored.
    """
    grid = host.grid
    voltage = np.full((grid.n_buses, 1), np.nan, dtype=complex)
    angle = np.radians(result_column(host, "bus", "va_degree"))
    voltage[: len(angle), 0] = result_column(host, "bus", "vm_pu") * np.exp(1j * angle)
    from_end_mvar = np.full((grid.n_branches, 1), np.nan)
    to_end_mvar = np.full((grid.n_branches, 1), np.nan)
    for name in ("line", "trafo"):
        branches = host.tables[name].branches[:, 0]
        from_end_mvar[branches, 0] = result_column(host, name, f"q_{BRANCH_TYPES[name].from_end}_mvar")
        to_end_mvar[branches, 0] = result_column(host, name, f"q_{BRANCH_TYPES[name].to_end}_mvar")
    return StoredACResults(voltage=voltage, sent_mvar=from_end_mvar, arriving_mvar=-to_end_mvar)


def ignored_dispatch_warning(host: Host, *, in_ac: bool) -> str:
    """Return a warning if an optimisation has moved units away from the set points that a study starts from, else "".

    An optimisation leaves its dispatch in the result tables, and the set points as they were. For an AC study
    (`in_ac`), the reactive power and the voltages that it has chosen count too.
    """
    net = host.net
    if not net.get("OPF_converged"):
        return ""
    planned_mw = set_point_power(host, static_columns(net))
    differs = np.abs(stored_power_mw(host, planned_mw) - planned_mw)[:, 0] > UNIT_TOLERANCE

    is_dispatchable = np.zeros(len(differs), dtype=bool)
    for name in ("gen", "dcline"):
        is_dispatchable[host.tables[name].units] = True
    for name in ("sgen", "storage", "load"):
        is_dispatchable[host.tables[name].units[flags(net, name, "controllable")]] = True
    is_dispatchable[host.grid.slacks.unit] = False  # a slack's set point does not bear on the flows
    moved_units = np.flatnonzero(differs & is_dispatchable & _has_supply(host))

    changes = []
    if len(moved_units):
        changes.append(f"the MW of {list_names(host.unit_names(moved_units))}")
    if in_ac and has_ac_results(net) and _reactive_dispatch_differs(host):
        changes.append("reactive power or voltages")
    if not changes:
        return ""
    return (
        f"The study starts from the set points, but the stored dispatch has changed {' and '.join(changes)}. Pass "
        'base="results" or the network from DispatchResult.apply() to study that dispatch, or base="setpoints" if the '
        "set points are meant."
    )


def _reactive_dispatch_differs(host: Host) -> bool:
    """Return whether the results miss the voltage set point of an ext_grid or gen, or a controllable unit's Mvar."""
    net = host.net
    bus_vm_pu = result_column(host, "bus", "vm_pu")
    deviations = []
    for name in ("ext_grid", "gen"):
        table = host.tables[name]
        deviation_pu = bus_vm_pu[host.grid.unit_bus[table.units[:, 0]]] - numbers(net, name, "vm_pu")
        deviations.append(deviation_pu[table.in_service])
    for name in ("sgen", "storage", "load"):
        planned_mvar = numbers(net, name, "q_mvar") * numbers(net, name, "scaling")
        deviation_mvar = result_column(host, name, "q_mvar") - planned_mvar
        deviations.append(deviation_mvar[flags(net, name, "controllable") & host.tables[name].in_service])
    return bool((np.abs(np.concatenate(deviations)) > _SET_POINT_TOLERANCE).any())


def edited_set_points_warning(host: Host, planned_power: Floats, stored_power: Floats) -> str:
    """Return a warning that names the units whose set point was edited after the last calculation, or "" for none.

    Those are the units whose `stored_power` differs from their `planned_power` (both units x 1),
    although the solver could not have moved them.
    """
    planned_mw = planned_power[:, 0]
    stored_mw = stored_power[:, 0]
    was_edited = np.abs(stored_mw - planned_mw) > _SET_POINT_TOLERANCE * (1 + np.abs(planned_mw))
    if was_edited.any():
        was_edited &= ~_solver_may_have_moved(host, planned_mw, stored_mw)
    if not was_edited.any():
        return ""
    names = list_names(host.unit_names(np.flatnonzero(was_edited)))
    return f"The stored results are out of date: the power of {names} changed. Run the power flow again."


def _solver_may_have_moved(host: Host, planned_mw: Floats, stored_mw: Floats) -> Bools:
    """Return for each unit whether the last calculation could have given it another power than its set point."""
    grid = host.grid
    islands = find_islands(grid)
    is_at_slack_node = np.isin(islands.node[grid.unit_bus], islands.node[grid.slacks.bus])
    may_differ = is_at_slack_node | ~islands.energised[grid.unit_bus]
    may_differ[host.tables["ext_grid"].units] = True
    if host.net.get("OPF_converged"):
        may_differ |= _optimiser_may_have_moved(host, stored_mw)
    if has_ac_results(host.net):
        may_differ |= _ac_model_may_have_moved(host, planned_mw, stored_mw)
    return may_differ


def _optimiser_may_have_moved(host: Host, stored_mw: Floats) -> Bools:
    """Return for each unit whether an optimisation explains a stored power other than its set point."""
    net = host.net
    may_differ = np.zeros(len(stored_mw), dtype=bool)
    for name in UNIT_KINDS:
        is_controllable = flags(net, name, "controllable", default=name == "gen")
        may_differ[host.tables[name].units[is_controllable]] = True
    may_differ[host.tables["dcline"].units] = True
    # pandapower's optimisers hold a gen that is not controllable at its p_mw, without its scaling.
    gens = host.tables["gen"].units[:, 0]
    may_differ[gens] |= np.abs(stored_mw[gens] - numbers(net, "gen", "p_mw")) < UNIT_TOLERANCE
    return may_differ


def _ac_model_may_have_moved(host: Host, planned_mw: Floats, stored_mw: Floats) -> Bools:
    """Return for each unit whether the AC model, or an option of runpp, explains a power other than its set point."""
    net = host.net
    may_differ = np.zeros(len(stored_mw), dtype=bool)
    for name in _DIFFERENT_IN_AC:
        may_differ[host.tables[name].units] = True
    loads = host.tables["load"].units[:, 0]
    may_differ[loads] = _is_at_voltage_dependent_load(host)[loads]
    # With distributed_slack, each gen that has a weight takes a share of the imbalance.
    may_differ[host.tables["gen"].units[:, 0]] = numbers(net, "gen", "slack_weight", 0.0) > 0
    # With enforce_p_lims, a set point is clipped to the unit's limits.
    for name in ("gen", "sgen"):
        units = host.tables[name].units[:, 0]
        scaling = numbers(net, name, "scaling", 1.0)
        min_mw = scaling * numbers(net, name, "min_p_mw", np.nan)
        max_mw = scaling * numbers(net, name, "max_p_mw", np.nan)
        clipped_mw = np.fmin(np.fmax(planned_mw[units], min_mw), max_mw)
        may_differ[units] |= np.isclose(stored_mw[units], clipped_mw)
    return may_differ
