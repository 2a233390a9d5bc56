"""The caveats that follow from who shares the slack in an AC study. `ac_states` calls these for each snapshot."""

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import list_names
from ..calls import note_caveat
from ..caveats import Caveat, Weight
from ..core.ac.units import Units
from ..core.network.grid import Participation
from .contingencies import BASE, Contingencies


def note_bus_weights_without_generator(host: Host, units: Units, contingencies: Contingencies) -> None:
    """Add a caveat if a bus has a slack weight of its own, but no generator in the intact grid or after an outage.

    The host has such a bus inject its share all the same.
    """
    unit_bus = host.grid.unit_bus
    bus_units = units.take(slice(len(unit_bus), None))  # they carry the weights of buses
    weighted_nodes = bus_units.node[bus_units.slack_weight != 0]
    generators_by_node = [np.flatnonzero(units.takes_slack_share & (units.node == node)) for node in weighted_nodes]
    affected = [BASE] if any(not len(generators) for generators in generators_by_node) else []
    if generators_by_node and not affected and contingencies.by_user:  # the default list takes out no unit
        for case, name in enumerate(contingencies.names):
            outage = contingencies.cases.outage(case)
            gone = {*outage.units, *(unit for split in outage.splits for unit in split.units)}
            emptied_buses = {unit_bus[own[0]] for own in generators_by_node if gone and gone.issuperset(own)}
            if emptied_buses.difference(outage.buses):
                affected.append(name)
    if affected:
        when = "in the intact grid" if affected == [BASE] else f"without {list_names(affected)}"
        message = (
            f"A bus with a slack weight has no generator {when}, yet the host's power flow has it inject its share. "
            "Give the weights by generator."
        )
        note_caveat(Caveat(kind="model", affected=len(affected), weight=Weight.DECISIVE, message=message))


def note_moving_capability_curves(host: Host, units: Units, participation: Participation | None) -> None:
    """Add a caveat for the gens whose MW change while their capability curve is read only at their set point.

    The host follows the curve only for a share of `balance`, and only if it enforces the limits.
    """
    is_unchecked = units.takes_slack_share.copy()
    if participation is not None:
        is_unchecked[participation.units] = ~units.enforces_range[participation.units]
    unchecked = np.flatnonzero(is_unchecked & units.range_follows_mw & ~units.is_slack & (units.node >= 0))
    if len(unchecked):
        message = (
            f"{list_names(host.unit_names(unchecked))}: the capability curve is read at the set point, and not at the "
            "MW after an outage. Give fixed limits in q_limits, or use balance with enforced limits."
        )
        note_caveat(Caveat(kind="unit_limits", affected=len(unchecked), weight=Weight.DECISIVE, message=message))
