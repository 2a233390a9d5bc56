"""Finds signs that a PyPSA network is studied at its set points although it was meant to be optimised first.

`stale_state.py` calls this when a study starts from `p_set`. A network that is built for `n.optimize()` often has set
points for its loads only. A power flow then has the slack supply everything, and the flows mean nothing.
"""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import Bools, Floats
from ..parts import list_names
from .columns import nominal_capacity
from .power_state import DISPATCHED_COMPONENTS, TOLERANCE_MW, PowerState
from .solution import has_series


def missing_set_point_warnings(state: PowerState) -> Iterator[str]:
    """Yield a warning, with its remedy, for a slack that stands in for a dispatch, and for ignored phase shifts."""
    surplus_mw = state.sum_over_units(state.power_mw)  # by island x snapshots
    lacks_set_points = _generators_lack_set_points(state, surplus_mw) | _links_or_storage_lack_set_points(state)
    slack_stands_in = lacks_set_points & (np.abs(surplus_mw) > TOLERANCE_MW)
    if slack_stands_in.any():
        slack_buses = state.slack_buses[slack_stands_in[state.islands].any(axis=1)]
        largest_mw = np.abs(surplus_mw[slack_stands_in]).max()
        yield (
            "The network has no optimised dispatch, and units have no p_set, so the slack at bus "
            f"{list_names(state.host.buses[slack_buses])} makes up for up to {largest_mw:,.1f} MW. Run "
            'n.optimize(), or set p_set. If the slack is meant to, pass base="setpoints".'
        )
    names = state.names_in_service("Transformer", has_series(state.n, "Transformer", "phase_shift"))
    if names:
        yield (
            f"As in n.lpf(), the phase_shift series of {names} is ignored. Run n.optimize() to use it, or pass "
            'base="setpoints" to accept the static shift.'
        )


def _generators_lack_set_points(state: PowerState, surplus_mw: Floats) -> Bools:
    """Return by island and snapshot whether generators stand idle for want of a set point.

    That is so if no generator has one. It is also so if only some have one, most generators are idle, and the slack
    has to run beyond its capacity.
    """
    generator_mw = state.power_mw[state.generator_units]
    capacity_mw = nominal_capacity(state.n, "Generator")[:, None]
    mw_if_slack = generator_mw - surplus_mw[state.generator_island]
    is_overloaded_slack = state.is_slack_generator & (capacity_mw > 0) & (mw_if_slack > capacity_mw + TOLERANCE_MW)

    n_with_set_point = state.sum_over_generators(~np.isnan(state.series("Generator", "p_set")))
    n_idle = state.sum_over_generators(state.is_running_non_slack & (generator_mw == 0))
    n_producing = state.sum_over_generators(generator_mw != 0)
    slack_is_overloaded = state.sum_over_generators(is_overloaded_slack) > 0

    has_too_few = (n_idle > n_producing) & (n_with_set_point < n_idle + n_producing) & slack_is_overloaded
    return (n_idle > 0) & ((n_with_set_point == 0) | has_too_few)


def _links_or_storage_lack_set_points(state: PowerState) -> Bools:
    """Return by island and snapshot whether it has links or storage, and no dispatchable unit has a set point."""
    shape = len(state.host.grid.unit_bus), len(state.snapshots)
    unit_has_set_point = np.zeros(shape, dtype=bool)
    unit_awaits_dispatch = np.zeros(shape, dtype=bool)
    for component in DISPATCHED_COMPONENTS:
        table = state.host.tables[component]
        if not len(table.labels):
            continue
        has_set_point = ~np.isnan(state.series(component, "p_set"))
        in_service = table.in_service[:, None]
        for port_units in table.units.T:
            has_port = port_units >= 0
            unit_has_set_point[port_units[has_port]] = (in_service & has_set_point)[has_port]
            if component != "Generator":
                unit_awaits_dispatch[port_units[has_port]] = (in_service & ~has_set_point)[has_port]
    return (state.sum_over_units(unit_has_set_point) == 0) & (state.sum_over_units(unit_awaits_dispatch) > 0)
