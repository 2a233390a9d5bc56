"""What may move in a pandapower net: the `controllable` units, the ext_grids, the dclines, and phase-shifting taps.

Limits are `min_p_mw` and `max_p_mw`. Without a `min_p_mw`, a gen, sgen or load stops at zero: a generator does not turn
into a load, nor a load into a generator. Any other limit that is missing is infinite.
"""

from collections.abc import Sequence

import numpy as np

from ...core.arrays import Floats, Ints
from ..flexibility import Flexibility, Role, SetPoints, Shifters
from ..host import Host
from ..parts import Element
from .columns import flags, numbers
from .shifters import tap_actions
from .units import runs_forward, sign_of

_ONE_PORTS = {
    "ext_grid": Role.EXTERNAL_GRID,
    "gen": Role.GENERATOR,
    "sgen": Role.GENERATOR,
    "load": Role.LOAD,
    "storage": Role.STORAGE,
}


def read_flexibility(host: Host, times: Ints) -> Flexibility:
    def shifters(transformers: Sequence[Element] | None) -> Shifters:
        return Shifters(tap_actions(host, transformers), [])

    return Flexibility(SetPoints.joined([*_one_ports(host, times), _dclines(host, times)]), shifters)


def _one_ports(host: Host, times: Ints) -> list[SetPoints]:
    ranges = host.ranges(times)
    power = host.power("setpoints", times)
    parts = []
    for name, role in _ONE_PORTS.items():
        table = host.tables[name]
        count = len(table.labels)
        units = table.units[:, 0]
        lowest = ranges.lowest[units]
        highest = ranges.highest[units]
        has_no_minimum = np.isnan(numbers(host.net, name, "min_p_mw", np.nan))[:, None]
        stops_at_zero = np.zeros(lowest.shape, dtype=bool)
        # A unit whose set point or other limit is beyond zero already may stay there.
        if role == Role.GENERATOR:
            stops_at_zero = has_no_minimum & np.isinf(lowest)
            lowest = np.where(stops_at_zero, np.fmin(np.minimum(highest, 0.0), power[units]), lowest)
        elif role == Role.LOAD:
            stops_at_zero = has_no_minimum & np.isinf(highest)
            highest = np.where(stops_at_zero, np.fmax(np.maximum(lowest, 0.0), power[units]), highest)
        set_points = SetPoints(
            table=np.full(count, name, dtype=object),
            row=np.arange(count),
            role=np.full(count, role),
            in_service=table.in_service,
            controllable=flags(host.net, name, "controllable", name == "gen") | (name == "ext_grid"),
            unit=units,
            sign=np.full(count, float(sign_of(name))),
            lowest=lowest,
            highest=highest,
            stops_at_zero=np.asarray(stops_at_zero.any(axis=1)),
            price=np.repeat(sign_of(name) * _linear_cost(host, name)[:, None], len(times), axis=1),
        )
        parts.append(set_points)
    return parts


def _dclines(host: Host, times: Ints) -> SetPoints:
    """As in rundcopp, a dcline keeps the direction of its `p_mw`, and its sending end draws up to `max_p_mw`."""
    table = host.tables["dcline"]
    count = len(table.labels)
    forward = runs_forward(numbers(host.net, "dcline", "p_mw"))
    max_mw = numbers(host.net, "dcline", "max_p_mw", np.nan)
    sign = np.where(forward, -1.0, 1.0)
    return SetPoints(
        table=np.full(count, "dcline", dtype=object),
        row=np.arange(count),
        role=np.full(count, Role.LINK),
        in_service=table.in_service,
        controllable=np.ones(count, dtype=bool),
        unit=np.where(forward, table.units[:, 0], table.units[:, 1]),
        sign=sign,
        lowest=np.repeat(np.where(np.isnan(max_mw), -np.inf, -max_mw)[:, None], len(times), axis=1),
        highest=np.zeros((count, len(times))),
        stops_at_zero=np.zeros(count, dtype=bool),
        price=np.repeat((sign * _linear_cost(host, "dcline"))[:, None], len(times), axis=1),
    )


def _linear_cost(host: Host, table: str) -> Floats:
    """Per row of the table: the linear term of its `poly_cost`, per MW of set point."""
    labels = host.tables[table].labels
    costs = host.net.poly_cost
    of_table = (costs["et"] == table).to_numpy()
    if not of_table.any():
        return np.zeros(len(labels))
    rows = labels.get_indexer(costs["element"][of_table])
    per_mw = numbers(host.net, "poly_cost", "cp1_eur_per_mw")[of_table]
    return np.bincount(rows[rows >= 0], per_mw[rows >= 0], len(labels)).astype(np.float64)
