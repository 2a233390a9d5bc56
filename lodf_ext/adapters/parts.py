"""Collecting a host's tables into one grid, and remembering which position is which element."""

from collections.abc import Hashable
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import Grid, Slacks, UnitKind, UnitRoles
from ..core.screening.limits import TOLERANCE_MW
from ..errors import NetworkError

Label = tuple[str, Hashable]
# Where a study takes the units' power from: the set points, the last optimisation, or the last results of any kind.
Source = Literal["setpoints", "dispatch", "results"]
# The rating of a branch whose limit is 0 MW, since a rating of 0 means none. Only a violation loads it above 100%.
NO_CAPACITY_MW = TOLERANCE_MW


class Element(NamedTuple):
    """A row of one of the host's tables."""

    type: str
    row: int


class SplitRows(NamedTuple):
    """A bus split, as rows of the host's tables."""

    bus: int
    moved: tuple[Element, ...]

    def of_bus(self, bus_type: str) -> Element:
        return Element(bus_type, self.bus)


Member = Element | SplitRows  # of a contingency


class Table(NamedTuple):
    """One element type. `branches` and `units` are rows x any, with -1 for none."""

    labels: pd.Index
    in_service: Bools
    branches: Ints
    units: Ints
    metered: Bools  # the row is a branch with a flow of its own


class Switchgear(NamedTuple):
    """Rated switches in series with a branch. Each is a limit of its own on that branch's flow."""

    labels: pd.Index
    rows: Ints  # in the host's table of switches
    branch: Ints
    place: Ints  # an open branch of the grid, under which `Ratings` holds the switch's


class Ratings(NamedTuple):
    """Branches x snapshots."""

    mw: Floats  # at 100% loading; 0, NaN or inf where there is none
    normal: Floats  # the share of it that is allowed
    emergency: Floats


def name_of(element_type: str, element: Hashable) -> str:
    return f"{element_type}:{element}"


def list_names(names: Any, most: int = 5) -> str:
    """The first few names, for a message."""
    listed = [str(name) for name in names]
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def names_where(element_type: str, labels: pd.Index, which: Any) -> str:
    return list_names(name_of(element_type, label) for label in labels[which])


class GridBuilder:
    """Grows a grid table by table."""

    def __init__(self, bus_type: str, buses: pd.Index, in_service: Bools | None = None) -> None:
        self.buses, self.n_buses = buses, len(buses)
        self.tables: dict[str, Table] = {}
        self._branches: list[tuple[np.ndarray, ...]] = []
        self._units: list[tuple[Ints, Ints]] = [(ints(), ints())]
        self._n_branches = self._n_units = 0
        self.add_branches(ints(), ints(), 0.0, True)
        self.add_table(bus_type, buses, np.ones(len(buses), dtype=bool) if in_service is None else in_service)

    def find_buses(self, element_type: str, labels: pd.Index, buses: Any) -> Ints:
        positions = ints(self.buses.get_indexer(buses) if len(buses) else ())
        if (positions < 0).any():
            row = int(positions.argmin())
            raise NetworkError(
                f"{name_of(element_type, labels[row])} is connected to bus {np.asarray(buses)[row]}, which does not "
                "exist. Add the bus or remove the element."
            )
        return positions

    def add_star_points(self, count: int) -> Ints:
        self.n_buses += count
        return np.arange(self.n_buses - count, self.n_buses)

    def add_branches(
        self,
        start: Ints,
        end: Ints,
        reactance: Any,
        closed: Any,
        shift: Any = 0.0,
        circuits: Any = 1.0,
        ideal: Any = False,
    ) -> Ints:
        self._branches.append(tuple(np.broadcast_arrays(start, end, reactance, shift, closed, ideal, circuits)))
        self._n_branches += len(start)
        return np.arange(self._n_branches - len(start), self._n_branches)

    def add_units(self, buses: Ints, kind: UnitKind) -> Ints:
        """One unit at each bus that is not -1."""
        present = buses >= 0
        self._units.append((buses[present], np.full(present.sum(), kind)))
        units = np.where(present, self._n_units + np.cumsum(present) - 1, -1)
        self._n_units += int(present.sum())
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
        """`branches` and `units` are sequences of arrays with one entry per row."""
        if not labels.is_unique:
            twice = names_where(element_type, labels, labels.duplicated())
            raise NetworkError(f"{twice}: the label stands twice in its table. Give each element its own.")
        rows = len(labels)
        columns = [ints(values).reshape(len(values), rows).T for values in (branches, units)]
        self.tables[element_type] = Table(labels, in_service, columns[0], columns[1], np.broadcast_to(metered, rows))

    def finish(
        self, slacks: Slacks, other_carrier: Bools | None, *, islands_get_own_slack: bool
    ) -> tuple[Grid, Floats]:
        """The grid, and each branch's number of circuits."""
        start, end, reactance, shift, closed, ideal, circuits = map(np.concatenate, zip(*self._branches, strict=True))
        unit_bus, unit_kind = map(np.concatenate, zip(*self._units, strict=True))
        real = np.arange(self.n_buses) < len(self.buses)
        electrical = np.ones(self.n_buses, dtype=bool) if other_carrier is None else ~other_carrier
        electrical[start] = electrical[end] = True
        roles = self._roles(electrical[unit_bus], unit_kind)
        grid = Grid(
            real, start, end, reactance, shift, closed, ideal, unit_bus, unit_kind, slacks, islands_get_own_slack, roles
        )
        return grid, circuits

    def _roles(self, electrical: Bools, unit_kind: Ints) -> UnitRoles:
        ports = (np.stack(pair, axis=1) for table in self.tables.values() for pair in combinations(table.units.T, 2))
        pairs = np.vstack([ints().reshape(0, 2), *ports])
        pairs = pairs[(pairs >= 0).all(axis=1)]
        terminals = pairs[electrical[pairs].all(axis=1)]
        converters = np.setdiff1d(np.flatnonzero(electrical & (unit_kind == UnitKind.TRANSPORT)), terminals)
        return UnitRoles(terminals, converters, np.flatnonzero(~electrical))
