"""Reads the argument `balance`, which says who makes up for the power that an outage loses, for `OperatingStates`.

With "host", the slacks do. With "capacity", the generators share the loss in proportion to their capacity. With weights
by generator, they share it in proportion to those.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import list_names
from ..calls import warn
from ..core.arrays import Floats, Ints
from ..core.network.grid import Participation
from ..errors import InputError
from . import labels


def read_balance_weights(host: Host, balance: Any) -> Floats | None:
    """Return the participation weight that the user gave each unit, or None for "host" and "capacity".

    A unit gets 0 if it is not named, is out of service, or stands for load shedding.
    """
    if isinstance(balance, str) and balance in ("host", "capacity"):
        return None
    if not isinstance(balance, Mapping | pd.Series):
        raise InputError(f'balance must be "host", "capacity", or weights by generator, not {balance!r}.')

    weights = np.zeros(len(host.grid.unit_bus))
    keys, given_weights = labels.keys_and_values(balance, "The weights in balance")
    for key, weight in zip(keys, given_weights, strict=True):
        for element in labels.elements(host, [key], host.generator_type):
            table = host.tables[element.type]
            is_one_unit = table.units.shape[1] == 1
            if not is_one_unit or weight < 0:
                raise InputError(f"balance: {host.name(element)} must be a generator, with a weight of 0 or more.")
            weights[table.units[element.row, 0]] = weight if table.in_service[element.row] else 0.0

    shedding_units = host.load_shedding[weights[host.load_shedding] > 0]
    if len(shedding_units):
        weights[shedding_units] = 0.0
        names = list_names(host.unit_names(shedding_units))
        warn(f"balance: {names} shed load, which takes no share of a loss. Leave it out.")
    if not weights.any():
        raise InputError("The weights in balance sum to zero. Give a generator in service a positive weight.")
    return weights


def read_participation(host: Host, weights: Floats | None, times: Ints) -> Participation:
    """Return the units that share a loss, with their weights and MW limits at these positions in the host's snapshots.

    `weights` has one entry per unit. If it is None, each unit's capacity is its weight.
    """
    ranges = host.ranges(times)
    weight = ranges.capacity if weights is None else np.repeat(weights[:, None], len(times), axis=1)
    units = np.flatnonzero((weight > 0).any(axis=1))
    if not len(units):
        raise InputError('balance="capacity" found no generator with a capacity. Set one, or give weights.')
    return Participation(units=units, weight=weight[units], lowest=ranges.lowest[units], highest=ranges.highest[units])
