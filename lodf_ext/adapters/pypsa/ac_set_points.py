"""Changes the set points of a copy of a network for `n.pf`: to keep to reactive limits, and to share lost power.

PyPSA has no reactive limits, so `PypsaFlow` enforces them as runpp does. After each power flow, the generators of every
PV bus that is beyond the sum of their limits become PQ at those limits. None is released, and a slack's bus is exempt.

In all functions `host` reads the user's network, and `n` is the copy that is edited.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...core.ac.units import limits_reached
from ...core.arrays import Bools, Floats
from ..host import Host
from .circuit import injection_by_unit, solved_generator_injection
from .columns import numbers, series, static

# The components whose `p_set` can take a share of lost power.
BALANCING_COMPONENTS = ("Generator", "StorageUnit", "Store", "Load")


def _units_of(host: Host, n: Any, component: str) -> tuple[Bools, Any]:
    """Return which rows of the copy's table the host has, and the grid's unit for each of those."""
    table = host.tables[component]
    rows = table.labels.get_indexer(static(n, component).index)
    return rows >= 0, table.units[rows[rows >= 0], 0]


def _set_injection(n: Any, component: str, attribute: str, snapshot: int, rows: Bools, injection: Floats) -> None:
    """Set "p_set" or "q_set" of the marked rows in one snapshot, so that they inject that much."""
    labels = static(n, component).index
    values = series(n, component, attribute, np.arange(len(n.snapshots)))
    values[rows, snapshot] = injection / numbers(n, component, "sign")[rows]
    n.components[component].dynamic[attribute] = pd.DataFrame(values.T, n.snapshots, labels)


def add_shares(host: Host, n: Any, snapshot: int, added_mw: Floats) -> None:
    """Add each unit's share of the lost power to its set point in one snapshot."""
    for component in BALANCING_COMPONENTS:
        is_in_host, units = _units_of(host, n, component)
        if added_mw[units].any():
            scheduled_mw = injection_by_unit(host, n, component, "p_set", snapshot)[units]
            _set_injection(n, component, "p_set", snapshot, is_in_host, scheduled_mw + added_mw[units])


def hold_violators_at_limits(host: Host, n: Any, snapshot: int, mvar_range: Floats) -> Bools:
    """Make the generators of each PV bus that is beyond its limits PQ, and return which of the copy's those are.

    `n` is solved, and `mvar_range` is units x (lowest, highest).
    """
    generators = static(n, "Generator")
    _, units = _units_of(host, n, "Generator")
    buses = static(n, "Bus")
    bus = buses.index.get_indexer(generators["bus"])
    regulates = (generators["control"] == "PV").to_numpy() & (buses["control"] == "PV").to_numpy()[bus]

    def sum_at_own_bus(values: Floats) -> Floats:
        return np.bincount(bus[regulates], values[regulates], len(buses))[bus]

    lowest, highest = mvar_range[units].T
    mvar = solved_generator_injection(host, n, "q", snapshot)[units]
    reached = limits_reached(sum_at_own_bus(mvar), sum_at_own_bus(lowest), sum_at_own_bus(highest)) * regulates
    is_limited: Bools = reached != 0
    if is_limited.any():
        _set_injection(
            n, "Generator", "q_set", snapshot, is_limited, np.where(reached > 0, highest, lowest)[is_limited]
        )
        generators.loc[is_limited, "control"] = "PQ"
    return is_limited
