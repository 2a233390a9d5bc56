"""What may move in a PyPSA network: generators, storage, links, load shedding, and transformers with a shift range.

Limits are `p_nom` times `p_min_pu` and `p_max_pu`, with the capacities and the commitment of the last optimisation. A
store has none, and neither has a load-shedding generator that is extendable.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.remedies.actions import SteplessShifter
from ..flexibility import Flexibility, Role, SetPoints, Shifters
from ..host import Host, Ranges
from ..parts import Element
from . import units
from .branches import branch_positions
from .columns import nominal_capacity, numbers, series, static

ROLES = {
    "Generator": Role.GENERATOR,
    "StorageUnit": Role.STORAGE_WITH_ENERGY,
    "Store": Role.STORAGE_WITH_ENERGY,
    "Link": Role.LINK,
    "Process": Role.LINK,
}
# `Host.ranges` gives the largest float for an infinite p_nom.
_INFINITE_MW = 1e300


def read_flexibility(host: Host, times: Ints) -> Flexibility:
    ranges = host.ranges(times)
    parts = [_set_points(host, component, times, ranges) for component in ROLES if len(host.tables[component].labels)]
    return Flexibility(SetPoints.joined([SetPoints.none(len(times)), *parts]), partial(_shifters, host))


def _set_points(host: Host, component: str, times: Ints, ranges: Ranges) -> SetPoints:
    n = host.net
    table = host.tables[component]
    count = len(table.labels)
    unit = table.units[:, 0]
    role = np.full(count, ROLES[component])
    if component in units.MULTI_PORTS:
        sign = np.full(count, -1.0)
        lowest, highest = _limits_of_first_port(host, component, times)
    else:
        sign = numbers(n, component, "sign")
        lowest = np.where(ranges.lowest[unit] < -_INFINITE_MW, -np.inf, ranges.lowest[unit])
        highest = np.where(ranges.highest[unit] > _INFINITE_MW, np.inf, ranges.highest[unit])
    if component == "Generator":
        role[np.isinf(nominal_capacity(n, component))] = Role.EXTERNAL_GRID
        sheds_load = np.isin(unit, host.load_shedding)
        if sheds_load.any():
            role[sheds_load] = Role.LOAD_SHEDDING
            highest[sheds_load & (numbers(n, component, "p_nom_extendable") != 0)] = np.inf
    marginal_cost = np.nan_to_num(series(n, component, "marginal_cost", times))
    return SetPoints(
        table=np.full(count, component, dtype=object),
        row=np.arange(count),
        role=role,
        in_service=table.in_service & (sign != 0),
        controllable=np.ones(count, dtype=bool),
        unit=unit,
        sign=sign,
        lowest=lowest,
        highest=highest,
        stops_at_zero=np.zeros(count, dtype=bool),
        price=marginal_cost / np.where(sign != 0, sign, np.inf)[:, None],
    )


def _limits_of_first_port(host: Host, component: str, times: Ints) -> tuple[Floats, Floats]:
    """The least and the most MW that each link or process injects at its bus0."""
    n = host.net
    per_unit = np.stack([series(n, component, attribute, times) for attribute in ("p_min_pu", "p_max_pu")])
    with np.errstate(invalid="ignore"):  # an infinite capacity times 0 is 0
        injected = -units.drawn_per_mw(n, component, "0", times) * per_unit * nominal_capacity(n, component)[:, None]
    injected[np.isnan(injected)] = 0.0
    return injected.min(axis=0), injected.max(axis=0)


def _shifters(host: Host, transformers: Sequence[Element] | None) -> Shifters:
    """Those with a `phase_shift_min` below their `phase_shift_max`. A standard type fixes the shift."""
    n = host.net
    branches = branch_positions(host.tables, "Transformer")
    lowest = np.radians(numbers(n, "Transformer", "phase_shift_min"))
    highest = np.radians(numbers(n, "Transformer", "phase_shift_max"))
    has_no_type = static(n, "Transformer")["type"].to_numpy() == ""
    stepless = []
    for row in np.flatnonzero((lowest < highest) & has_no_type).tolist():
        transformer = Element("Transformer", row)
        if transformers is None or transformer in transformers:
            stepless.append(SteplessShifter(transformer, int(branches[row]), float(lowest[row]), float(highest[row])))
    return Shifters([], stepless)
