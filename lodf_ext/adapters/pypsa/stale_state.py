"""Finds signs that the power stored on a PyPSA network is older than the network's last edit.

PyPSA keeps its results when the inputs change, and does not record that they have. `PypsaHost` calls
`stale_state_warning` for the warning that a study then gives. There are three groups of checks, each of which yields
the causes that it finds:

- `_edited_inputs`: a set point or an efficiency contradicts the stored power.
- `_outdated_optimum`: an optimisation of the network as it stands could not have given the stored results.
- `_unbalanced_islands`: the stored power of an island does not add up.

Arrays are a component's elements x snapshots, unless a docstring says otherwise.
"""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Bools, Floats, Ints
from ..host import Host, Source
from ..parts import list_names
from ..versions import version_of
from . import set_points, stored, units
from .branches import branch_capacity_mw
from .columns import CAPACITY_ATTRIBUTES, PASSIVE_BRANCHES, nominal_capacity, numbers, static
from .missing_set_points import missing_set_point_warnings
from .power_state import DISPATCHED_COMPONENTS, RELATIVE_TOLERANCE, TOLERANCE_MW, PowerState, tolerance_for
from .solution import has_optimised_shift, has_series, power_flow_ran, was_in_last_calculation

# A load's stored power is a copy of its set point, so it agrees to this many MW plus this share of it.
_LOAD_TOLERANCE = 1e-6
# A unit is outside its limits if it exceeds them by this many times the solver's tolerance.
_LIMIT_TOLERANCE_FACTOR = 10
# The release from which n.optimize() keeps to a static p_set. It keeps to a time series in all releases, except for
# the components that are listed with a release of their own.
_KEEPS_STATIC_SET_POINT_SINCE = (1, 2, 4)
_KEEPS_SET_POINT_SERIES_SINCE = {"StorageUnit": (1, 1), "Store": (1, 2)}


def stale_state_warning(host: Host, source: Source, snapshots: Ints, power: Floats) -> str:
    """Return a warning, with its remedy, if the power that a study starts from may not be what the user means; else "".

    `power` is that power in MW injected, as units x snapshots, and `snapshots` are positions in `n.snapshots`. `source`
    says where it comes from: the set points, the optimised dispatch, or the stored results along with their flows.
    """
    state = PowerState(host, snapshots, power)
    if source == "setpoints":
        return " ".join(missing_set_point_warnings(state))

    causes = list(_edited_inputs(state))
    if host.optimised:
        causes += _outdated_optimum(state)
    if source != "results":  # for stored results, the core checks the balance of every bus
        causes += _unbalanced_islands(state)
    if not causes:
        return ""
    if source == "results":
        return f"The stored results are out of date: {'; '.join(causes)}. Solve the network again."
    return (
        f"The stored dispatch is used, but it is out of date: {'; '.join(causes)}. "
        'Optimise again, or pass base="setpoints".'
    )


def _differs(values: Floats, expected: Floats) -> Bools:
    """Compare within the solver's tolerance. Nothing differs from NaN, which stands for no set point."""
    return np.asarray(np.abs(values - expected) > tolerance_for(expected))


def _edited_inputs(state: PowerState) -> Iterator[str]:
    """Yield the set points and efficiencies that the stored power contradicts."""
    demand_mw = np.nan_to_num(state.series("Load", "p_set"))
    served_mw = np.nan_to_num(state.stored_mw("Load"))
    load_changed = np.abs(served_mw - demand_mw) > _LOAD_TOLERANCE * (1 + np.abs(demand_mw))
    if names := state.names_in_service("Load", load_changed):
        yield f"the p_set of {names} changed"
    for component in DISPATCHED_COMPONENTS:
        if not len(state.host.tables[component].labels):
            continue
        if names := state.names_in_service(component, _contradicts_set_point(state, component)):
            yield f"the p_set of {names} is new or changed"
        if component in units.MULTI_PORTS:
            names = state.names_in_service(component, _contradicts_efficiency(state, component))
            if names:
                yield f"the efficiency or a port of {names} changed"


def _contradicts_set_point(state: PowerState, component: str) -> Bools:
    """Return where the stored power differs from a `p_set` that the last calculation would have kept to."""
    n = state.n
    is_multi_port = component in units.MULTI_PORTS
    stored_mw = state.stored_mw(component)
    planned_mw = (
        units.drawn_at_set_point(n, component, "0", state.snapshots)
        if is_multi_port
        else state.series(component, "p_set")
    )
    contradicts = _differs(stored_mw, planned_mw)
    # A redispatch by `secure_dispatch` leaves the set points on purpose, and notes that on the network.
    if not contradicts.any() or set_points.are_superseded_by_redispatch(n):
        return np.zeros_like(contradicts)

    version = version_of("pypsa")
    if state.host.optimised and version < _KEEPS_STATIC_SET_POINT_SINCE:
        if version < _KEEPS_SET_POINT_SERIES_SINCE.get(component, ()):
            return np.zeros_like(contradicts)
        contradicts &= has_series(n, component, "p_set")[:, None]
    if is_multi_port:
        contradicts &= _port_is_proportional(state, component, "0")
    elif component == "Generator":
        # A power flow moves the slack, whose set point does not bear on the flows.
        contradicts &= ~state.is_slack_generator & ~_explained_by_distributed_slack(state, stored_mw, planned_mw)
    return contradicts


def _explained_by_distributed_slack(state: PowerState, stored_mw: Floats, planned_mw: Floats) -> Bools:
    """Return where `n.pf(distribute_slack=True)` explains why the generators have left their set points.

    It does in an island if every generator has moved by the same multiple of its weight. The weights that are tried
    are those that PyPSA offers by name: p_set, p_nom and p_nom_opt.
    """
    is_explained = np.zeros(stored_mw.shape, dtype=bool)
    if not power_flow_ran(state.n):
        return is_explained
    planned_mw = np.nan_to_num(planned_mw)
    moved_mw = stored_mw - planned_mw
    in_service = state.host.tables["Generator"].in_service[:, None]
    island = state.generator_island
    capacities = [numbers(state.n, "Generator", attribute)[:, None] for attribute in ("p_nom", "p_nom_opt")]
    for weight in (planned_mw, *capacities):
        with np.errstate(all="ignore"):  # an island without any weight gives NaN, which fits nothing
            island_moved_mw = state.sum_over_generators(moved_mw * in_service)
            mw_per_weight = island_moved_mw / state.sum_over_generators(weight * in_service)
            fits = np.abs(moved_mw - weight * mw_per_weight[island]) <= tolerance_for(stored_mw)
        n_not_fitting = state.sum_over_generators(in_service & ~fits)
        is_explained |= n_not_fitting[island] == 0
    return is_explained


def _contradicts_efficiency(state: PowerState, component: str) -> Bools:
    """Return where the stored powers at the ports of a link or process are not in the ratio of its efficiencies."""
    n = state.n
    first_port, *other_ports = units.ports(n, component)
    first_mw = state.stored_mw(component, first_port)
    first_per_mw = units.drawn_per_mw(n, component, first_port, state.snapshots)
    contradicts = np.zeros(first_mw.shape, dtype=bool)
    for port, port_units in zip(other_ports, state.host.tables[component].units.T[1:], strict=True):
        port_per_mw = units.drawn_per_mw(n, component, port, state.snapshots)
        # This is port_mw / port_per_mw = first_mw / first_per_mw, multiplied out because a factor may be 0.
        is_off_ratio = _differs(state.stored_mw(component, port) * first_per_mw, first_mw * port_per_mw)
        has_port = (port_units >= 0)[:, None]
        contradicts |= is_off_ratio & has_port & _port_is_proportional(state, component, port)
    return contradicts & _port_is_proportional(state, component, first_port)


def _port_is_proportional(state: PowerState, component: str, port: str) -> Bools:
    """Return elements x 1: whether the port's power is a multiple of the element's power in the same snapshot.

    It is not if the port has a delay, or a piecewise linear efficiency.
    """
    n = state.n
    efficiency_attribute = units.efficiency_attribute(component, port)
    labels = static(n, component).index
    is_proportional = np.ones(len(labels), dtype=bool)
    if efficiency_attribute:  # a link's input has none
        # The delay has the same suffix: "delay" goes with "efficiency", and "delay2" with "efficiency2" or "rate2".
        suffix = efficiency_attribute.removeprefix("rate").removeprefix("efficiency")
        is_proportional &= np.nan_to_num(numbers(n, component, f"delay{suffix}")) == 0
        curves = getattr(n.components[component], "piecewise", {}).get(efficiency_attribute)
        if curves is not None:
            is_proportional &= ~labels.isin(curves.columns.get_level_values(0))
    return is_proportional[:, None]


def _outdated_optimum(state: PowerState) -> Iterator[str]:
    """Yield what the last optimisation has not seen, and what it could not have chosen with today's limits."""
    for component in DISPATCHED_COMPONENTS:
        if not len(state.host.tables[component].labels):
            continue
        if names := state.names_in_service(component, _was_added_later(state, component)):
            yield f"{names} came after the optimisation"
        if component != "Store":  # a store's power has no limits
            names = state.names_in_service(component, _is_outside_power_limits(state, component))
            if names:
                yield f"the power of {names} is outside its limits"
    yield from _branches_outside_limits(state)
    if _was_overwritten_by_power_flow(state):
        yield "a power flow without set points has overwritten it"


def _was_added_later(state: PowerState, component: str) -> Bools:
    """Return for each element whether it has a capacity or a set point, but no result of the optimisation."""
    n = state.n
    capacity_attribute = CAPACITY_ATTRIBUTES[component]
    power_attribute = "p0" if component in units.MULTI_PORTS else "p"
    has_no_result = numbers(n, component, f"{capacity_attribute}_opt") == 0
    has_no_result &= ~has_series(n, component, power_attribute)
    if not has_no_result.any():
        return has_no_result
    has_set_point = np.nan_to_num(state.series(component, "p_set")).any(axis=1)
    return has_no_result & ((nominal_capacity(n, component, capacity_attribute) > 0) | has_set_point)


def _is_outside_power_limits(state: PowerState, component: str) -> Bools:
    """Return where the stored power is outside the range from `p_min_pu` to `p_max_pu` times the capacity."""
    n = state.n
    capacity_mw = nominal_capacity(n, component)[:, None]
    # The limits of a process are on its own power `p`, not on that of a port.
    stored_mw = state.series(component, "p", np.nan) if component == "Process" else state.stored_mw(component)
    with np.errstate(invalid="ignore"):  # an infinite capacity times 0
        min_mw = capacity_mw * state.series(component, "p_min_pu")
        max_mw = capacity_mw * state.series(component, "p_max_pu")
    may_be_off = (numbers(n, component, "committable", 0.0) != 0) | (numbers(n, component, "maintainable", 0.0) != 0)
    min_mw = np.where(may_be_off[:, None], np.minimum(min_mw, 0.0), min_mw)

    margin_mw = _LIMIT_TOLERANCE_FACTOR * tolerance_for(stored_mw)
    is_outside = (stored_mw < min_mw - margin_mw) | (stored_mw > max_mw + margin_mw)
    if component == "Generator" and is_outside.any():
        # An extendable load-shedding generator has no limit, whatever the last optimisation has needed of it.
        is_outside &= ~(units.sheds_load(n) & (numbers(n, component, "p_nom_extendable") != 0))[:, None]
    if component == "Generator" and is_outside.any() and power_flow_ran(n):
        # A power flow moves its slack generators without regard to their limits.
        shares_slack = _explained_by_distributed_slack(state, stored_mw, state.series(component, "p_set"))
        is_outside &= ~state.is_slack_generator & ~shares_slack
    return is_outside


def _branches_outside_limits(state: PowerState) -> Iterator[str]:
    """Yield the branches whose optimised capacity or phase shift is outside the limits that they have now."""
    n = state.n
    for component in PASSIVE_BRANCHES:
        is_extendable = numbers(n, component, "s_nom_extendable") != 0
        if is_extendable.any():
            max_mw = numbers(n, component, "s_nom_max") * (1 + RELATIVE_TOLERANCE) + TOLERANCE_MW
            is_too_large = (
                is_extendable & was_in_last_calculation(n, component) & (branch_capacity_mw(n, component) > max_mw)
            )
            if names := state.names_in_service(component, is_too_large):
                yield f"the s_nom_opt of {names} is above its s_nom_max"

    is_optimised = has_optimised_shift(n)
    if is_optimised.any():
        degrees = state.series("Transformer", "phase_shift_opt", 0.0)
        min_degrees = numbers(n, "Transformer", "phase_shift_min")[:, None]
        max_degrees = numbers(n, "Transformer", "phase_shift_max")[:, None]
        is_outside = is_optimised[:, None] & _differs(degrees, np.clip(degrees, min_degrees, max_degrees))
        if names := state.names_in_service("Transformer", is_outside):
            yield f"the phase_shift_opt of {names} is outside its limits"


def _was_overwritten_by_power_flow(state: PowerState) -> bool:
    """Return whether a power flow has replaced the dispatch, by running the generators without a set point at 0 MW.

    The sign is that all of those stand idle, although one is available and cheaper than the slack that supplies its
    island.
    """
    if not power_flow_ran(state.n):
        return False
    lacks_set_point = state.is_running_non_slack & np.isnan(state.series("Generator", "p_set"))
    stored_mw = state.stored_mw("Generator")
    if not lacks_set_point.any() or stored_mw[lacks_set_point].any():
        return False
    cost = state.series("Generator", "marginal_cost")
    is_supplying_slack = state.is_slack_generator & (stored_mw > TOLERANCE_MW)
    slack_cost = state.sum_over_generators(cost * is_supplying_slack)[state.generator_island]  # 0 if it is idle
    is_available = nominal_capacity(state.n, "Generator")[:, None] * state.series("Generator", "p_max_pu") > 0
    return bool((lacks_set_point & is_available & (cost < slack_cost)).any())


def _unbalanced_islands(state: PowerState) -> Iterator[str]:
    """Yield one cause if in any island the units' surplus is not between zero and the stored branch losses."""
    host = state.host
    grid = host.grid
    entering_mw = stored.branch_series(host, "p0", state.snapshots) + stored.branch_series(host, "p1", state.snapshots)
    branch_loss_mw = np.nan_to_num(entering_mw) * grid.closed[:, None]

    # These are by island x snapshots.
    loss_mw = state.sum_by_island(state.bus_island[grid.from_bus], branch_loss_mw)
    surplus_mw = state.sum_over_units(state.power_mw)
    margin_mw = tolerance_for(state.sum_over_units(np.abs(state.power_mw)))
    margin_mw += state.sum_by_island(state.bus_island, stored.unrecorded_mw(host, state.snapshots, state.power_mw))
    is_short = surplus_mw < np.minimum(loss_mw, 0) - margin_mw
    is_long = surplus_mw > np.maximum(loss_mw, 0) + margin_mw
    imbalance_mw = np.where(is_short | is_long, surplus_mw, 0.0)

    if imbalance_mw.any():
        names = list_names(host.buses[imbalance_mw.any(axis=1)])  # an island is named by its first bus
        yield (
            f"it misses the balance by up to {np.abs(imbalance_mw).max():,.3f} MW in the island of bus {names}, as "
            "after removing a unit or slicing the network, and the slack makes up for that"
        )
