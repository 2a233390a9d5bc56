"""The records that describe a host's elements, and `GridBuilder`, which collects the host's tables into one `Grid`.

A host keeps one table per element type, with labelled rows. The core wants plain arrays, in which buses, branches and
units are each numbered from 0 across all tables. Every adapter reads its network with a `GridBuilder`, which hands out
those numbers, and notes in a `Table` which of them belong to each row.
"""

from collections.abc import Hashable
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import Grid, Slacks, UnitKind, UnitRoles
from ..core.screening.limits import TOLERANCE_MW
from ..errors import NetworkError

# An element in the user's terms: its type, and its label in that table, such as ("line", 3).
Label = tuple[str, Hashable]
# Where a study takes the units' power from: the set points, the last optimisation, or the last results of any kind.
Source = Literal["setpoints", "dispatch", "results"]
# The rating of a branch whose limit is 0 MW, since a rating of 0 means none. Only a violation loads it above 100%.
NO_CAPACITY_MW = TOLERANCE_MW


class Element(NamedTuple):
    """A row of one of the host's tables."""

    type: str  # the name of the table
    row: int  # the position in it, not the label


class SplitRows(NamedTuple):
    """A bus split in two, given by rows of the host's tables. It is a user's `Split` after checking."""

    bus: int  # the row in the bus table
    moved: tuple[Element, ...]  # the elements that go to the new half

    def of_bus(self, bus_type: str) -> Element:
        """Return the bus that is split. `bus_type` is the name of the host's bus table."""
        return Element(bus_type, self.bus)


# One member of a contingency: an element that goes out, or a bus that is split.
Member = Element | SplitRows


class Table(NamedTuple):
    """One of the host's tables, with the grid's branches and units that stand for each of its rows.

    A line has one branch and no unit, a three-winding transformer three branches, a load one unit, and an HVDC link a
    unit at each end. A line's switch has the branch that it opens. Buses and groups have neither.
    """

    labels: pd.Index  # per row
    in_service: Bools  # per row; for a switch, whether it is closed
    branches: Ints  # rows x branches per row; -1 where a row has none
    units: Ints  # rows x units per row; -1 where a row has none
    metered: Bools  # per row: it is one branch, whose flow results report under this row's label


class Switchgear(NamedTuple):
    """The rated switches that are in series with a branch. Each is a limit of its own on that branch's flow.

    Ratings are stored by branch, so each such switch also gets an extra branch in the grid. That one is always open,
    and only gives the switch a row in `Ratings`. All arrays have one entry per switch.
    """

    labels: pd.Index
    rows: Ints  # its row in the host's table of switches
    branch: Ints  # the branch whose flow passes through it
    rating_branch: Ints  # the extra branch that holds its rating


class Ratings(NamedTuple):
    """The host's branch ratings. Arrays are branches x snapshots, and a limit is the rating times an allowed share."""

    mw: Floats  # the flow at 100% loading; 0, NaN or inf where there is no rating
    normal: Floats  # the share that is allowed in the intact grid
    emergency: Floats  # the share that is allowed after an outage


def name_of(element_type: str, element: Hashable) -> str:
    """Return the name by which results and messages call an element, such as "line:3"."""
    return f"{element_type}:{element}"


def list_names(names: Any, max_names: int = 5) -> str:
    """Return the first few of `names` as text for a message, such as "line:1, line:2 and 7 more"."""
    texts = [str(name) for name in names]
    and_more = f" and {len(texts) - max_names:,} more" if len(texts) > max_names else ""
    return ", ".join(texts[:max_names]) + and_more


def names_where(element_type: str, labels: pd.Index, which: Any) -> str:
    """Return the first few names of a table's rows as text for a message. `which` is a mask or positions."""
    return list_names(name_of(element_type, label) for label in labels[which])


class _Branches(NamedTuple):
    """The arguments of `GridBuilder.add_branches`, with one entry per branch."""

    from_bus: Ints
    to_bus: Ints
    reactance: Floats
    shift: Floats
    closed: Bools
    ideal: Bools
    circuits: Floats


class GridBuilder:
    """Collects a grid table by table.

    For each table, an adapter calls `add_branches` or `add_units`, and passes the positions that they return to
    `add_table`. `finish` then joins everything into a `Grid`.
    """

    def __init__(self, bus_type: str, buses: pd.Index, in_service: Bools | None = None) -> None:
        """Start with the bus table, which has the name `bus_type`. By default all buses are in service."""
        self.buses = buses
        self.n_buses = len(buses)  # grows with the star points, which have no label
        self.tables: dict[str, Table] = {}
        self._n_branches = 0
        self._n_units = 0
        # Each list starts with an empty entry, so that it can be concatenated even if nothing is added.
        self._unit_buses = [ints()]
        self._unit_kinds = [ints()]
        self._branches: list[_Branches] = []
        self.add_branches(ints(), ints(), reactance=0.0, closed=True)
        self.add_table(bus_type, buses, np.ones(len(buses), dtype=bool) if in_service is None else in_service)

    def find_buses(self, element_type: str, labels: pd.Index, buses: Any) -> Ints:
        """Return the positions of the bus labels in `buses`, a column of the table with these row `labels`."""
        positions = ints(self.buses.get_indexer(buses)) if len(buses) else ints()
        if (positions < 0).any():
            row = int(positions.argmin())
            raise NetworkError(
                f"{name_of(element_type, labels[row])} is connected to bus {np.asarray(buses)[row]}, which does not "
                "exist. Add the bus or remove the element."
            )
        return positions

    def add_star_points(self, count: int) -> Ints:
        """Add the internal buses of `count` three-winding transformers, and return their positions."""
        self.n_buses += count
        return np.arange(self.n_buses - count, self.n_buses)

    def add_branches(
        self,
        from_bus: Ints,
        to_bus: Ints,
        reactance: Any,
        closed: Any,
        shift: Any = 0.0,
        circuits: Any = 1.0,
        ideal: Any = False,
    ) -> Ints:
        """Add a branch from each bus position in `from_bus` to that in `to_bus`, and return the branches' positions.

        Each other argument has one value per branch, or one for all. `reactance` is in rad per MW, for all parallel
        `circuits` together, and `shift` is in rad. `closed` says that the branch is connected at both ends, and `ideal`
        that it is a switch without impedance.
        """
        branches = _Branches(
            from_bus=from_bus,
            to_bus=to_bus,
            reactance=reactance,
            shift=shift,
            closed=closed,
            ideal=ideal,
            circuits=circuits,
        )
        self._branches.append(_Branches._make(np.broadcast_arrays(*branches)))
        self._n_branches += len(from_bus)
        return np.arange(self._n_branches - len(from_bus), self._n_branches)

    def add_units(self, buses: Ints, kind: UnitKind) -> Ints:
        """Add a unit at each of these bus positions, and return the units' positions. A bus of -1 gives the unit -1."""
        has_bus = buses >= 0
        count = int(has_bus.sum())
        self._unit_buses.append(buses[has_bus])
        self._unit_kinds.append(np.full(count, kind))
        units = np.where(has_bus, self._n_units + np.cumsum(has_bus) - 1, -1)
        self._n_units += count
        return units

    def add_table(
        self,
        element_type: str,
        labels: pd.Index,
        in_service: Bools,
        branches: Any = (),
        units: Any = (),
        metered: Any = False,
    ) -> None:
        """Record a `Table`, whose fields the arguments are.

        `branches` and `units` are sequences of its columns, each an array with one entry per row. `metered` has one
        value per row, or one for all.
        """
        if not labels.is_unique:
            duplicates = names_where(element_type, labels, labels.duplicated())
            raise NetworkError(f"{duplicates}: the label stands twice in its table. Give each element its own.")
        n_rows = len(labels)
        self.tables[element_type] = Table(
            labels=labels,
            in_service=in_service,
            branches=ints(branches).reshape(len(branches), n_rows).T,
            units=ints(units).reshape(len(units), n_rows).T,
            metered=np.broadcast_to(metered, n_rows),
        )

    def finish(
        self, slacks: Slacks, other_carrier: Bools | None, *, islands_get_own_slack: bool
    ) -> tuple[Grid, Floats]:
        """Return the grid, and each branch's number of parallel circuits.

        `other_carrier` marks the buses whose carrier is neither AC nor DC, such as heat or hydrogen.
        """
        branches = _Branches._make(map(np.concatenate, zip(*self._branches, strict=True)))
        unit_bus = np.concatenate(self._unit_buses)
        unit_kind = np.concatenate(self._unit_kinds)
        # A bus at which a branch ends is electrical, whatever its carrier is called.
        bus_is_electrical = np.ones(self.n_buses, dtype=bool) if other_carrier is None else ~other_carrier
        bus_is_electrical[branches.from_bus] = True
        bus_is_electrical[branches.to_bus] = True
        grid = Grid(
            real_bus=np.arange(self.n_buses) < len(self.buses),
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            reactance=branches.reactance,
            shift=branches.shift,
            closed=branches.closed,
            ideal=branches.ideal,
            unit_bus=unit_bus,
            unit_kind=unit_kind,
            slacks=slacks,
            islands_get_own_slack=islands_get_own_slack,
            roles=self._unit_roles(bus_is_electrical[unit_bus], unit_kind),
        )
        return grid, branches.circuits

    def _unit_roles(self, is_electrical: Bools, unit_kind: Ints) -> UnitRoles:
        """Tell the terminals of HVDC links from converters to other carriers. Both arguments are per unit.

        Any two electrical ports of one element are a pair of terminals. An electrical port that is in no such pair,
        like that of a heat pump, is a converter.
        """
        pairs_by_table = [ints().reshape(0, 2)]
        for table in self.tables.values():
            pairs_by_table += [np.stack(two_ports, axis=1) for two_ports in combinations(table.units.T, 2)]
        port_pairs = np.vstack(pairs_by_table)
        port_pairs = port_pairs[(port_pairs >= 0).all(axis=1)]
        terminals = port_pairs[is_electrical[port_pairs].all(axis=1)]
        electrical_ports = np.flatnonzero(is_electrical & (unit_kind == UnitKind.TRANSPORT))
        return UnitRoles(
            link_terminals=terminals,
            converters=np.setdiff1d(electrical_ports, terminals),
            non_electrical=np.flatnonzero(~is_electrical),
        )
