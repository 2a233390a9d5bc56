"""What the studies ask of a host. A new host is one subclass of Host."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ..caveats import Caveat
from ..core.arrays import Bools, Floats, Ints, floats, ints
from ..core.network.grid import BusSplit, Outage, Slacks, UnitRanges
from ..core.network.staleness import StoredResults
from ..errors import InputError, UnsupportedError
from ..keywords import refuse_unknown
from .flexibility import Flexibility, SetPoints
from .optimiser import Optimiser
from .parts import Element, GridBuilder, Label, Member, Ratings, SplitRows, Switchgear, Table, name_of
from .parts import Source as Source

LEVELS = ["element_type", "element"]
NEW_LINE = "new_line"
# Each study replaces them all.
LONG_TABLES = ("violations", "contingencies", "rounds", "binding", "skipped", "actions")


class Candidate(NamedTuple):
    """A line that the host does not have, between bus positions."""

    name: Hashable
    start: int
    end: int
    ohm: float
    rating: float


@dataclass(frozen=True)
class Reading:
    """How the model differs from the network as it stands."""

    ignore_taps: bool = False
    period: Hashable = None
    closed: tuple[Element, ...] = ()
    new_lines: tuple[Candidate, ...] = ()
    scenario: Hashable = None


class Ranges(NamedTuple):
    """Units x snapshots, in MW injected."""

    capacity: Floats  # 0 for a unit that takes no part in balancing by capacity
    lowest: Floats
    highest: Floats


class Host(ABC):
    """A network, read into a grid. `times` are positions in `snapshots`, or [0] where there are none."""

    bus_type: ClassVar[str]
    line_type: ClassVar[str]  # what a bare index means
    generator_type: ClassVar[str]  # what it means among participation weights
    transformer_type: ClassVar[str | None] = None
    reactance_remedy: ClassVar[str]
    lost_slack_remedy: ClassVar[str]  # how to have other units take over, in DC
    reactive_limit_remedy: ClassVar[str]  # for a unit that holds its voltage with more Mvar than it has
    package: ClassVar[str | None] = None
    keeps_series: ClassVar[bool] = False  # it has a place for results by snapshot
    snapshots: pd.Index | None = None
    scenarios: pd.Index | None = None  # each is read on its own, as `Reading.scenario`
    optimised = False
    switchgear = Switchgear(pd.Index([]), ints(), ints(), ints())

    def __init__(self, net: Any, reading: Reading) -> None:
        self.net, self.reading = net, reading

    def _finish(
        self,
        parts: GridBuilder,
        slacks: Slacks,
        bus_kv: Floats,
        *,
        islands_get_own_slack: bool,
        other_carrier: Bools | None = None,
    ) -> None:
        """The last step of reading. `other_carrier` marks the buses whose carrier is neither AC nor DC."""
        if self.reading.new_lines:
            names, start, end, ohm, _ = zip(*self.reading.new_lines, strict=True)
            present = next(iter(parts.tables.values())).in_service
            closed = present[ints(start)] & present[ints(end)]
            added = parts.add_branches(ints(start), ints(end), floats(ohm) / bus_kv[ints(start)] ** 2, closed)
            parts.add_table(NEW_LINE, pd.Index(names), np.ones(len(names), dtype=bool), [added], metered=True)
        self.buses: pd.Index = parts.buses
        self.bus_kv = bus_kv
        self.tables: dict[str, Table] = parts.tables
        self.grid, self.circuits = parts.finish(slacks, other_carrier, islands_get_own_slack=islands_get_own_slack)

    def reread(self, **changes: Any) -> "Host":
        """The same network under another Reading. Every branch and unit keeps its position."""
        return type(self)(self.net, replace(self.reading, **changes))

    @cached_property
    def metered(self) -> Ints:
        """The branches that have a label and a flow, in table order."""
        return np.concatenate([ints(), *(t.branches[t.metered, 0] for t in self.tables.values() if t.metered.any())])

    @cached_property
    def branch_labels(self) -> pd.MultiIndex:
        """The labels of `metered`."""
        return labelled({name: t.labels[t.metered] for name, t in self.tables.items() if t.metered.any()})

    @cached_property
    def label_position(self) -> Ints:
        """Per branch: its position in `metered`, else -1."""
        position = np.full(self.grid.n_branches, -1)
        position[self.metered] = np.arange(len(self.metered))
        return position

    @cached_property
    def couplers(self) -> dict[int, Label]:
        """The ideal switches between buses, by branch. They have a flow, but stand in no matrix unless asked for."""
        return {
            branch: (name, label)
            for name, table in self.tables.items()
            if table.branches.shape[1] == 1 and (ideal := np.append(self.grid.ideal, False)[table.branches[:, 0]]).any()
            for branch, label in zip(table.branches[ideal, 0].tolist(), table.labels[ideal].tolist(), strict=True)
        }

    def labels_of(self, branches: Ints) -> pd.MultiIndex:
        """Of metered branches and couplers."""
        position = self.label_position[branches]
        if (position >= 0).all():
            return self.branch_labels[position]
        couplers = [self.couplers[branch] for branch in branches[position < 0].tolist()]
        position[position < 0] = len(self.metered) + np.arange(len(couplers))
        return self.branch_labels.append(pd.MultiIndex.from_tuples(couplers, names=LEVELS))[position]

    def name(self, element: Member) -> str:
        if isinstance(element, SplitRows):
            return f"split {self.name(element.of_bus(self.bus_type))} ({', '.join(map(self.name, element.moved))})"
        return name_of(element.type, self.tables[element.type].labels[element.row])

    def branch_names(self, branches: Ints) -> list[str]:
        return [name_of(*label) for label in self.labels_of(branches)]

    def unit_names(self, units: Ints) -> list[str]:
        return [
            name_of(name, label)
            for name, table in self.tables.items()
            for label in table.labels[np.isin(table.units, units).any(axis=1)]
        ]

    def is_group(self, element_type: str) -> bool:
        table = self.tables[element_type]
        return element_type != self.bus_type and not table.branches.shape[1] and not table.units.shape[1]

    def members(self, element: Element) -> list[Element]:
        """What the element stands for: itself, unless it is a group."""
        return [element]

    def outage(self, element: Member) -> Outage:
        """What goes out with the element."""
        if isinstance(element, SplitRows):
            return Outage(splits=(self.bus_split(element),))
        if element.type == self.bus_type:
            grid, bus = self.grid, element.row
            touching = np.flatnonzero((grid.from_bus == bus) | (grid.to_bus == bus))
            buses, units = self.lost_with_buses
            return Outage(tuple(touching.tolist()), tuple(np.unique(units[buses == bus]).tolist()), (bus,))
        table = self.tables[element.type]
        own_branches, own_units = (
            tuple(p for p in row[element.row].tolist() if p >= 0) for row in (table.branches, table.units)
        )
        return Outage(own_branches, own_units)

    @cached_property
    def lost_with_buses(self) -> tuple[Ints, Ints]:
        """A bus and a unit, for each unit that goes out with a bus."""
        return self.grid.unit_bus, np.arange(len(self.grid.unit_bus))

    def bus_split(self, split: SplitRows) -> BusSplit:
        """Of the elements' branches and units, those at the bus."""
        grid, parts = self.grid, [self.outage(item) for item in split.moved if item.type != self.bus_type]
        branches = (b for part in parts for b in part.branches if split.bus in (grid.from_bus[b], grid.to_bus[b]))
        units = (unit for part in parts for unit in part.units if grid.unit_bus[unit] == split.bus)
        return BusSplit(split.bus, tuple(dict.fromkeys(branches)), tuple(dict.fromkeys(units)))

    def single_outages(self) -> dict[str, Ints]:
        """The rows, by type, of the branches that a full N-1 takes out."""
        return {name: np.flatnonzero(t.metered & t.in_service) for name, t in self.tables.items() if t.metered.any()}

    def periods(self, times: Ints) -> list[tuple[Hashable, Bools]]:
        """The topologies among `times`: each one's `Reading.period`, and where it holds."""
        return [(self.reading.period, np.ones(len(times), dtype=bool))]

    def refuse_scenarios(self, reason: str) -> None:  # noqa: B027
        """Refuse a network with scenarios, for a call that cannot go through them one by one."""

    def with_profiles(self, profiles: Mapping[Any, Any]) -> "Host":
        raise InputError("profiles= is for pandapower networks. A PyPSA network brings its own snapshots.")

    def _blank_ratings(self, times: Ints) -> Ratings:
        shape = self.grid.n_branches, len(times)
        ratings = Ratings(np.full(shape, np.nan), np.ones(shape), np.ones(shape))
        if self.reading.new_lines:
            ratings.mw[self.tables[NEW_LINE].branches[:, 0]] = [[line.rating] for line in self.reading.new_lines]
        return ratings

    def _blank_ranges(self, times: Ints) -> Ranges:
        shape = len(self.grid.unit_bus), len(times)
        return Ranges(np.zeros(shape), np.full(shape, -np.inf), np.full(shape, np.inf))

    @staticmethod
    def copy_of(net: Any, /) -> Any:
        """A network that later edits of `net` do not reach, without our tables."""
        return net

    @abstractmethod
    def frozen(self) -> "Host":
        """The same, on a private copy of the network."""

    @abstractmethod
    def power(self, source: Source, times: Ints) -> Floats:
        """Units x times: MW injected."""

    def stale_state_warning(self, source: Source, times: Ints, power: Floats) -> str:
        """Why `power` may not be what the user means, with the remedy; "" if there is no reason."""
        return ""

    def caveats(self, source: Source, times: Ints) -> list[Caveat]:
        """What any study of this network should say."""
        return []

    @staticmethod  # noqa: B027
    def keep_file_warnings(net: Any, caveats: Sequence[Caveat]) -> None:
        """Store on the network what reading its file has given rise to, for `caveats`."""

    def shift(self, source: Source, times: Ints) -> Floats | None:
        """Branches x times: rad of phase shift, where it is not the grid's."""
        return None

    @abstractmethod
    def stored_flows(self, times: Ints) -> Floats:
        """Branches x times: MW from the host's last calculation; NaN where it has none."""

    def stored_results(self, times: Ints, power: Floats) -> StoredResults:
        """All that tells whether `stored_flows` still fit the network."""
        raise NotImplementedError

    @abstractmethod
    def ratings(self, times: Ints) -> Ratings: ...

    def placeholder_ratings(self) -> Bools:
        """Per branch: its rating gives a loading, but stands for "no limit"."""
        return np.zeros(self.grid.n_branches, dtype=bool)

    @abstractmethod
    def ranges(self, times: Ints) -> Ranges: ...

    def unit_ranges(self, times: Ints) -> UnitRanges:
        """The limits that a unit's power is checked against."""
        return UnitRanges(*self.ranges(times)[1:])

    @abstractmethod
    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        """Metered branches x times: the host's own DC power flow on a copy without the elements."""

    def flexibility(self, times: Ints) -> Flexibility:
        """What may move, how far, and at what price."""
        return Flexibility(SetPoints.none(len(times)))

    @cached_property
    def load_shedding(self) -> Ints:
        """The units that are generators in the host's tables, but stand for load that is not served."""
        return ints()

    def run_power_flow(
        self, net: Any, power_flow: Callable[..., object] | None, keywords: Mapping[str, Any], others: Collection[str]
    ) -> None:
        """Solve the user's own network, as a time-series loop expects; by default in DC.

        `keywords` are for the power flow or the loop. `others` are the names that the caller takes itself.
        """
        if power_flow is not None:
            refuse_unknown(keywords, others, "run_screen")
            power_flow(net)
            return
        raise UnsupportedError("run_screen is for pandapower's run_timeseries. screen() covers all snapshots itself.")

    def modelled_snapshots(self) -> pd.Index:
        """The snapshots of the optimisation model that the user has built."""
        raise UnsupportedError("add_security_constraints needs a PyPSA network. For others, use secure_dispatch.")

    def check_optimiser_options(self, options: Mapping[str, Any], ours: Collection[str]) -> None:  # noqa: B027
        """Refuse a keyword that is neither one of `ours`, nor the host's or its solver's."""

    def optimiser(self, times: Ints, options: Mapping[str, Any] | None) -> Optimiser:
        """A new model with these options, or with None the one that the user has built."""
        raise UnsupportedError("secure_dispatch needs a pandapower or PyPSA network, which has costs and unit limits.")

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        """A column of the host's table, if it has one of that name."""
        return None

    def coordinates(self) -> Floats:
        """Buses x 2; NaN where unknown."""
        return np.full((len(self.buses), 2), np.nan)

    def attach_matrix(self, name: str, matrix: pd.DataFrame) -> None:  # noqa: B027 - not every host has a place for it
        """Put a branch x anything frame on the network, without copying it."""

    def attach_study(  # noqa: B027
        self,
        tables: Mapping[str, pd.DataFrame],
        branches: pd.DataFrame | None = None,
        loading: pd.DataFrame | None = None,
    ) -> None:
        """Replace the last study's long tables, per-branch summary and snapshots x branches loading."""

    @staticmethod  # noqa: B027
    def detach(net: Any) -> None:
        """Remove all that was attached."""


def labelled(groups: Mapping[str, pd.Index]) -> pd.MultiIndex:
    """(element_type, element) for each label of each type."""
    filled = {name: labels for name, labels in groups.items() if len(labels)}
    if not filled:
        return pd.MultiIndex.from_arrays([[], []], names=LEVELS)
    first, *rest = filled.values()
    elements = first.append(rest)
    codes, unique = pd.factorize(elements, sort=elements.dtype != object or elements.inferred_type == "string")
    types = sorted(filled)
    type_codes = np.repeat([types.index(name) for name in filled], [len(labels) for labels in filled.values()])
    return pd.MultiIndex([types, unique], [type_codes, codes], names=LEVELS, verify_integrity=False)


def rows_by_type(labels: pd.Index) -> dict[str, slice | Ints]:
    """Where each element type stands in a (element_type, element) index; a slice where that can be."""
    assert isinstance(labels, pd.MultiIndex)
    found: dict[str, slice | Ints] = {}
    for code, element_type in enumerate(labels.levels[0]):
        rows = np.flatnonzero(labels.codes[0] == code)
        if len(rows):
            found[element_type] = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
    return found


def names_of(labels: pd.Index) -> list[str]:
    """ "line:3" for each label of a (element_type, element) index."""
    types, elements = (labels.get_level_values(level).tolist() for level in (0, 1))
    return list(map(name_of, types, elements))
