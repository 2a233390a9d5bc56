"""The core's data model: the grid as arrays (`Grid`), what can fail in it (`Outage`), and its state (`BaseCase`).

An adapter builds these from a host's tables. Buses, branches and units are each numbered from 0, across all tables.
A *branch* is a line, a transformer winding, an impedance or a switch. A *unit* is anything that injects or draws power
at one bus. Its power is positive if it injects, so that of a load is negative. A flow is positive from the from bus to
the to bus.
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by


class UnitKind(IntEnum):
    """Whether a unit's power counts as lost load or as lost generation when an outage disconnects it."""

    LOAD = 0
    GENERATION = 1
    STORAGE = 2  # load or generation, by the sign of its power
    TRANSPORT = 3  # neither, as for an HVDC terminal


class Slacks(NamedTuple):
    """The candidates for a slack, in order of preference. Each array has one item for each candidate."""

    bus: Ints
    unit: Ints  # the unit that delivers the slack's power; -1 where the bus needs no unit to be a slack
    angle: Floats  # the angle that it holds, in rad

    def with_buses(self, buses: Ints) -> "Slacks":
        """Return these candidates followed by `buses`, which need no unit and hold an angle of zero."""
        return Slacks(
            bus=np.concatenate([self.bus, buses]),
            unit=np.concatenate([self.unit, np.full(len(buses), -1)]),
            angle=np.concatenate([self.angle, np.zeros(len(buses))]),
        )


class UnitRoles(NamedTuple):
    """The units that stand for a dcline or a PyPSA link, and those that lie outside the electrical grid."""

    link_terminals: Ints  # pairs x 2: the two ends of a dcline, or two electrical ports of a link
    converters: Ints  # the electrical ports of links to another carrier, such as heat pumps
    non_electrical: Ints  # the units at a bus of another carrier


_NO_ROLES = UnitRoles(link_terminals=ints().reshape(0, 2), converters=ints(), non_electrical=ints())


class BusSplit(NamedTuple):
    """A bus that is split in two. The listed branches and units move to the new bus, and the others stay."""

    bus: int
    branches: tuple[int, ...]
    units: tuple[int, ...]


@dataclass(frozen=True)
class Outage:
    """The elements that go out of service together in one contingency, and the buses that it splits."""

    branches: tuple[int, ...] = ()
    units: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()  # their branches and units are in `branches` and `units` too
    # For each of `branches` that loses only one of its parallel circuits: the share of its susceptance that remains.
    remaining: dict[int, float] = field(default_factory=dict)
    splits: tuple[BusSplit, ...] = ()  # an element that two splits of one bus list moves with the first

    def __or__(self, other: "Outage") -> "Outage":
        """Return the outage of both together. A branch that either of them takes out whole keeps no circuit."""
        out_whole = {branch for outage in (self, other) for branch in outage.branches if branch not in outage.remaining}
        remaining = self.remaining | other.remaining
        # `dict.fromkeys` drops repeats and keeps the order.
        return Outage(
            branches=tuple(dict.fromkeys(self.branches + other.branches)),
            units=tuple(dict.fromkeys(self.units + other.units)),
            buses=tuple(dict.fromkeys(self.buses + other.buses)),
            remaining={branch: share for branch, share in remaining.items() if branch not in out_whole},
            splits=tuple(dict.fromkeys(self.splits + other.splits)),
        )


@dataclass(frozen=True)
class Grid:
    """The DC model of a network: its buses, the branches between them, and the units that inject at them.

    A closed branch carries (angle[from_bus] - angle[to_bus] - shift) / reactance. An ideal branch is a switch without
    impedance. When closed, it fuses its two buses into one *node*, and its own flow is left at zero.
    """

    # Per bus. False for the star point of a three-winding transformer: to cut off that alone is no islanding.
    real_bus: Bools
    # Per branch:
    from_bus: Ints
    to_bus: Ints
    reactance: Floats  # rad per MW
    shift: Floats  # the phase shift, in rad
    closed: Bools
    ideal: Bools
    # Per unit:
    unit_bus: Ints
    unit_kind: Ints  # values of `UnitKind`

    slacks: Slacks
    # True: in each island, the first of the candidates in `slacks` is the one slack.
    # False: every candidate is a slack and holds its angle.
    # Either way, an island without a candidate is dead.
    islands_get_own_slack: bool
    roles: UnitRoles = _NO_ROLES

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle a grid. In a `RemedyResult` pickled by version 0.2.0, `islands_get_own_slack` has another name."""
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
        """Return the grid with the outage applied. Nothing is renumbered, and each bus split appends a bus.

        An outaged unit stays in the grid, but is no candidate for a slack. The caller sets its power to zero.
        """
        closed = self.closed.copy()
        closed[[branch for branch in outage.branches if branch not in outage.remaining]] = False
        reactance = self.reactance
        if outage.remaining:
            reactance = reactance.copy()
            reactance[list(outage.remaining)] /= list(outage.remaining.values())
        slacks = self.slacks
        if outage.units:
            kept = ~np.isin(slacks.unit, outage.units)
            slacks = Slacks(bus=slacks.bus[kept], unit=slacks.unit[kept], angle=slacks.angle[kept])
        grid = replace(self, closed=closed, reactance=reactance, slacks=slacks)
        for split in outage.splits:
            grid = grid._with_bus_split(split)
        return grid

    def intact_buses_after(self, outage: Outage) -> Ints:
        """Return for each bus of the grid after the outage the bus of this grid that it is, or is the new half of."""
        return np.append(np.arange(self.n_buses), ints([split.bus for split in outage.splits]))

    def _with_bus_split(self, split: BusSplit) -> "Grid":
        """Return the grid with one more bus, to which the split's branch ends and units have moved."""
        new_bus = self.n_buses

        def reconnected(bus_of_item: Ints, items: Any) -> Ints:
            """Return a copy in which those of `items` that are at the split bus are at the new bus."""
            positions = ints(items)
            result = bus_of_item.copy()
            result[positions[bus_of_item[positions] == split.bus]] = new_bus
            return result

        moving_slacks = np.flatnonzero(np.isin(self.slacks.unit, split.units))
        slacks = self.slacks._replace(bus=reconnected(self.slacks.bus, moving_slacks))
        if self.islands_get_own_slack:
            slacks = slacks.with_buses(ints([new_bus]))
        return replace(
            self,
            real_bus=np.append(self.real_bus, True),
            from_bus=reconnected(self.from_bus, split.branches),
            to_bus=reconnected(self.to_bus, split.branches),
            unit_bus=reconnected(self.unit_bus, split.units),
            slacks=slacks,
        )

    def outflow(self, flows: Floats) -> Floats:
        """Return the net MW that the branches carry away from each bus: buses x columns, from branches x columns."""
        return sum_by(self.from_bus, flows, self.n_buses) - sum_by(self.to_bus, flows, self.n_buses)

    def injection(self, power: Floats) -> Floats:
        """Return the net MW that the units inject at each bus: buses x columns, from units x columns."""
        return sum_by(self.unit_bus, power, self.n_buses)

    def load_and_generation(self, power: Floats, units: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the MW that `units` draw as load, and the MW that they inject as generation, by their `UnitKind`.

        `power` is all units x columns. Both results are `units` x columns.
        """
        kind = self.unit_kind[units, None]
        injected_mw = power[units]
        is_storage = kind == UnitKind.STORAGE
        is_load = (kind == UnitKind.LOAD) | (is_storage & (injected_mw < 0))
        is_generation = (kind == UnitKind.GENERATION) | (is_storage & (injected_mw > 0))
        return np.where(is_load, -injected_mw, 0.0), np.where(is_generation, injected_mw, 0.0)

    def demand(self, power: Floats, units: Ints | slice = slice(None)) -> Floats:
        """Return the MW that `units` draw from the electrical grid, as the criterion for lost load counts them.

        `power` is all units x columns, and the result is `units` x columns. Loads, storage and converters count. None
        counts below zero: a negative load is generation, and its loss does not make up for that of a load.
        """
        is_consumer = (self.unit_kind == UnitKind.LOAD) | (self.unit_kind == UnitKind.STORAGE)
        is_consumer[self.roles.converters] = True
        is_consumer[self.roles.non_electrical] = False
        return np.where(is_consumer[units, None], np.maximum(-power[units], 0.0), 0.0)


class Participation(NamedTuple):
    """The units that make up for the power lost in an outage, each in proportion to its weight and within its range."""

    units: Ints
    weight: Floats  # `units` x snapshots: the participation factors, not normalised
    lowest: Floats  # `units` x snapshots: the least MW that each can inject
    highest: Floats  # `units` x snapshots: the most MW that each can inject


class UnitRanges(NamedTuple):
    """The least and the most MW that each unit can inject, as units x snapshots. An unknown limit is infinite."""

    lowest: Floats
    highest: Floats


@dataclass(frozen=True)
class Conditions:
    """What is known of some snapshots before anything is solved. `DCSystem.base_case` makes a `BaseCase` of it."""

    power: Floats  # units x snapshots: the MW injected
    flows: Floats | None = None  # branches x snapshots, in MW; None if the flows are to be solved
    shift: Floats | None = None  # branches x snapshots: the phase shifts in rad; None for those of the grid
    participation: Participation | None = None  # None if the slacks make up for lost power
    unit_ranges: UnitRanges | None = None  # None unless a screening is to check the units' limits


@dataclass(frozen=True)
class BaseCase:
    """The state of the intact grid in some snapshots."""

    flows: Floats  # branches x snapshots, in MW
    power: Floats  # units x snapshots: the MW injected, with what the slacks really deliver
    participation: Participation | None = None  # None if the slacks make up for lost power

    def mw_of_members(self, members: Ints) -> Floats:
        """Return the MW of some branches and units, as `members` x snapshots.

        In `members`, a branch has its own number, and unit u has the number of branches plus u.
        """
        n_branches, n_snapshots = self.flows.shape
        is_branch = members < n_branches
        mw = np.empty((len(members), n_snapshots))
        mw[is_branch] = self.flows[members[is_branch]]
        mw[~is_branch] = self.power[members[~is_branch] - n_branches]
        return mw
