"""The grid as arrays, what can fail in it, and the state it is in."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by


class UnitKind(IntEnum):
    """How a unit's power counts when it is lost."""

    LOAD = 0
    GENERATION = 1
    STORAGE = 2  # load or generation, by its sign
    TRANSPORT = 3  # an HVDC terminal: neither


class Slacks(NamedTuple):
    """The buses that may balance the grid, best first."""

    bus: Ints
    unit: Ints  # -1 where the bus needs no unit to be a slack
    angle: Floats  # rad

    def with_buses(self, buses: Ints) -> "Slacks":
        """With these as the last candidates."""
        more = buses, np.full(len(buses), -1), np.zeros(len(buses))
        return Slacks._make(map(np.concatenate, zip(self, more, strict=True)))


class UnitRoles(NamedTuple):
    """The units that connect the grid to something else."""

    link_terminals: Ints  # pairs x 2: the two ends of a dcline, or two electrical ports of a link
    converters: Ints  # the electrical port of a link to another carrier, such as a heat pump
    non_electrical: Ints  # at a bus of another carrier


_NO_ROLES = UnitRoles(ints().reshape(0, 2), ints(), ints())


class BusSplit(NamedTuple):
    """A bus that parts in two. The branches and units listed move to the new half."""

    bus: int
    branches: tuple[int, ...]
    units: tuple[int, ...]


@dataclass(frozen=True)
class Outage:
    """Elements that go out together."""

    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()  # their branches and units are listed too
    # For a branch that loses one circuit of several: the share of it that remains.
    remaining: dict[int, float] = field(default_factory=dict)
    splits: tuple[BusSplit, ...] = ()  # what two of them list goes with the first

    def __or__(self, other: "Outage") -> "Outage":
        whole = {b for part in (self, other) for b in part.branches if b not in part.remaining}
        return Outage(
            tuple(dict.fromkeys(self.branches + other.branches)),
            tuple(dict.fromkeys(self.units + other.units)),
            tuple(dict.fromkeys(self.buses + other.buses)),
            {b: share for b, share in (self.remaining | other.remaining).items() if b not in whole},
            tuple(dict.fromkeys(self.splits + other.splits)),
        )


@dataclass(frozen=True)
class Grid:
    """Buses, the branches between them and the units that inject at them.

    A closed branch carries (angle[from] - angle[to] - shift) / reactance. An ideal one is a
    switch without impedance: it fuses its buses, and its own flow is left at zero.
    """

    real_bus: Bools  # False for a star point, whose loss alone is no split
    from_bus: Ints
    to_bus: Ints
    reactance: Floats  # rad per MW
    shift: Floats  # rad
    closed: Bools
    ideal: Bools
    unit_bus: Ints
    unit_kind: Ints
    slacks: Slacks
    # True: each island's best candidate is its one slack.
    # False: every candidate holds its angle, and an island without one is dead.
    islands_get_own_slack: bool
    roles: UnitRoles = _NO_ROLES

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A `RemedyResult` pickled by 0.2.0 holds a grid in which `islands_get_own_slack` has another name."""
        vars(self).update(state)
        if "promotes" in state:
            vars(self)["islands_get_own_slack"] = vars(self).pop("promotes")

    @property
    def n_buses(self) -> int:
        return len(self.real_bus)

    @property
    def n_branches(self) -> int:
        return len(self.from_bus)

    def after(self, outage: Outage) -> "Grid":
        """The grid with the outage applied. Nothing is renumbered; each split appends a bus."""
        closed, reactance = self.closed.copy(), self.reactance
        closed[[b for b in outage.branches if b not in outage.remaining]] = False
        if outage.remaining:
            reactance = reactance.copy()
            reactance[list(outage.remaining)] /= list(outage.remaining.values())
        slacks = self.slacks
        if outage.units:
            kept = ~np.isin(slacks.unit, outage.units)
            slacks = Slacks(slacks.bus[kept], slacks.unit[kept], slacks.angle[kept])
        grid = replace(self, closed=closed, reactance=reactance, slacks=slacks)
        for split in outage.splits:
            grid = grid._split(split)
        return grid

    def _split(self, split: BusSplit) -> "Grid":
        def moved(buses: Ints, listed: Any) -> Ints:
            buses, listed = buses.copy(), ints(listed)
            buses[listed[buses[listed] == split.bus]] = self.n_buses
            return buses

        bus, unit, angle = self.slacks
        slacks = Slacks(moved(bus, np.flatnonzero(np.isin(unit, split.units))), unit, angle)
        return replace(
            self,
            real_bus=np.append(self.real_bus, True),
            from_bus=moved(self.from_bus, split.branches),
            to_bus=moved(self.to_bus, split.branches),
            unit_bus=moved(self.unit_bus, split.units),
            slacks=slacks.with_buses(ints([self.n_buses])) if self.islands_get_own_slack else slacks,
        )

    def outflow(self, flows: Floats) -> Floats:
        """MW that the branches carry away from each bus, per column of `flows`."""
        return sum_by(self.from_bus, flows, self.n_buses) - sum_by(self.to_bus, flows, self.n_buses)

    def injection(self, power: Floats) -> Floats:
        """MW that the units put into each bus, per column of `power`."""
        return sum_by(self.unit_bus, power, self.n_buses)

    def load_and_generation(self, power: Floats, units: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The power of `units`, split into what counts as load and as generation."""
        kind, power = self.unit_kind[units, None], power[units]
        stores = kind == UnitKind.STORAGE
        return (
            np.where((kind == UnitKind.LOAD) | (stores & (power < 0)), -power, 0.0),
            np.where((kind == UnitKind.GENERATION) | (stores & (power > 0)), power, 0.0),
        )

    def demand(self, power: Floats, units: Ints | slice = slice(None)) -> Floats:
        """The MW of `units` that the criterion for lost load counts: what they draw from the electrical grid.

        A negative load is generation, and its loss does not make up for that of a load.
        """
        counts = (self.unit_kind == UnitKind.LOAD) | (self.unit_kind == UnitKind.STORAGE)
        counts[self.roles.converters], counts[self.roles.non_electrical] = True, False
        return np.where(counts[units, None], np.maximum(-power[units], 0.0), 0.0)


class Participation(NamedTuple):
    """The units that make up for lost power. Arrays are units x snapshots, in MW injected."""

    units: Ints
    weight: Floats
    lowest: Floats
    highest: Floats


class UnitRanges(NamedTuple):
    """Units x snapshots: the least and the most MW that each can inject; infinite where that is not known."""

    lowest: Floats
    highest: Floats


@dataclass(frozen=True)
class Conditions:
    """What is known of some snapshots before anything is solved; one column each."""

    power: Floats  # MW injected by each unit
    flows: Floats | None = None  # MW on each branch, where given rather than solved
    shift: Floats | None = None  # rad on each branch, where it differs from the grid's
    participation: Participation | None = None
    unit_ranges: UnitRanges | None = None  # where a screening is to check them


@dataclass(frozen=True)
class BaseCase:
    """The intact grid's state. `power` includes what the slacks really deliver."""

    flows: Floats
    power: Floats
    participation: Participation | None = None

    def of_members(self, members: Ints) -> Floats:
        """MW of some branches, and of some units as branches + unit."""
        mw, is_branch = np.empty((len(members), self.flows.shape[1])), members < len(self.flows)
        mw[is_branch], mw[~is_branch] = (
            self.flows[members[is_branch]],
            self.power[members[~is_branch] - len(self.flows)],
        )
        return mw
