"""The ways to split each bus, fewest moved elements first, and how many of them are tried."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, combinations, islice
from math import comb
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, ints
from ..network.grid import BusSplit
from .actions import LEAST_BRANCHES, Action
from .cuts import Terminals
from .trials import Cuts

# Unless the caller sets a number, each bus gets the first, and the most influential get the second.
FEW_SPLITS, MANY_SPLITS = 16, 4096


class Coverage(NamedTuple):
    buses: int = 0  # that can be split
    tried: int = 0
    most: int = 0  # at one bus
    cut_short: int = 0  # buses with more splits than were tried
    least: int = 0  # tried at one of those


def _count(branches: int, units: int, anchored: bool) -> int:
    """How many splits a bus has. Unless something anchors the old half, a split equals its mirror image."""
    ways: int = 2**branches - 2 * sum(comb(branches, few) for few in range(LEAST_BRANCHES))
    return ways * 2**units // (1 if anchored else 2)


def _each_split(branches: int, units: int, anchored: bool) -> Iterator[tuple[int, ...]]:
    total = branches + units
    for size in range(LEAST_BRANCHES, (total if anchored else total // 2) + 1):
        mirrored = not anchored and 2 * size == total
        for count in range(min(size, branches - LEAST_BRANCHES), max(LEAST_BRANCHES, size - units) - 1, -1):
            for moved in combinations(range(branches), count):
                if mirrored and moved[0]:
                    break
                yield from (moved + rest for rest in combinations(range(branches, total), size - count))


@lru_cache(maxsize=1024)
def _patterns(branches: int, units: int, anchored: bool, most: int) -> tuple[Ints, Ints]:
    """The size of each split, and their members one after the other, counted among the bus's terminals."""
    listed = list(islice(_each_split(branches, units, anchored), most))
    return ints(list(map(len, listed))), ints(list(chain.from_iterable(listed)))


def split_cuts(
    terminals: Terminals, buses: Ints, units: Ints, influence: Floats, per_bus: int | None, budget: int
) -> tuple[Cuts, Coverage]:
    """The splits of the `buses`, in which branches and the `units` may move.

    `influence` says how much each branch's flow bears on the overloads. `budget` bounds the splits beyond the few.
    """
    variant, size = terminals.variant, terminals.first_unit // 2
    grid, power = variant.grid, variant.base.power
    free = terminals.used & np.isin(terminals.bus, buses)
    free[terminals.first_unit :] &= power.any(axis=1) & np.isin(np.arange(len(power)), units)
    free[terminals.first_unit + variant.holding] = False
    weight = np.concatenate([influence, influence, np.abs(power).max(axis=1)])
    listed = np.flatnonzero(free)
    listed = listed[np.lexsort((-weight[listed].round(6), listed >= terminals.first_unit, terminals.bus[listed]))]
    first = np.searchsorted(terminals.bus[listed], np.arange(grid.n_buses + 1))
    ends = listed[listed < terminals.first_unit]
    degree = np.bincount(terminals.bus[ends], minlength=grid.n_buses)

    anchored, couplers = np.zeros(grid.n_buses, dtype=bool), grid.closed & grid.ideal
    anchored[[*grid.from_bus[couplers], *grid.to_bus[couplers], *variant.system.slack_buses]] = True
    anchored[grid.unit_bus[power.any(axis=1) & ~free[terminals.first_unit :]]] = True
    buses = np.flatnonzero(degree >= 2 * LEAST_BRANCHES)
    buses = buses[
        np.argsort(-np.bincount(terminals.bus[ends], weight[ends], grid.n_buses)[buses].round(6), kind="stable")
    ]
    shapes = np.stack([degree, np.diff(first) - degree, anchored], axis=1)[buses]
    kinds, kind = np.unique(shapes, axis=0, return_inverse=True)
    counts = ints([min(_count(*shape), 2**62) for shape in kinds.tolist()])[kind.ravel()]
    tried = np.minimum(counts, FEW_SPLITS if per_bus is None else per_bus)
    if per_bus is None:
        more = np.minimum(counts, MANY_SPLITS) - tried
        tried += more * (np.cumsum(more) <= budget)

    lengths, moved, at = [ints([0])], [ints()], [ints()]
    kinds, kind = np.unique(np.column_stack([shapes, tried]), axis=0, return_inverse=True)
    for number, shape in enumerate(kinds.tolist()):
        alike, (sizes, members) = buses[kind.ravel() == number], _patterns(*shape)
        alike = alike[np.argsort(variant.system.row_of_bus[alike])]
        lengths.append(np.tile(sizes, len(alike)))
        moved.append(listed[(first[alike, None] + members).ravel()])
        at.append(np.repeat(alike, len(sizes)))
    starts, parted, bus = np.cumsum(np.concatenate(lengths)), np.concatenate(moved), np.concatenate(at)

    def action(trial: int) -> Action:
        own = parted[starts[trial] : starts[trial + 1]]
        members = own[own < terminals.first_unit] % size, own[own >= terminals.first_unit] - terminals.first_unit
        return Action("split", split=BusSplit(int(bus[trial]), *(tuple(sorted(part.tolist())) for part in members)))

    short = tried[tried < counts]
    coverage = Coverage(len(buses), len(bus), int(tried.max(initial=0)), len(short), int(min(short, default=0)))
    return terminals.cuts(starts, parted, bus, bus, action), coverage
