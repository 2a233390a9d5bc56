"""What outages change in the grid, as tables whose rows go case by case.

Every change is a set of ports. A port is some branch ends that come off their node, and take an
angle of their own: one end of an outaged branch, or all the ends on the far side of an opened
switch, on the new half of a split bus, or at a slack that is lost.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Ints, record

_TABLES = {
    # `inner` is the piece that the ends come off into, and `outer` the piece that stays. A `fixed` port's
    # angle is known: it holds a slack, or it only ties a cut-off piece on, and carries nothing.
    "ports": record("end end_stop inner outer fixed", "angle"),
    # `weight` is +-1, or the share concerned. A `sign` of 0 marks what goes out. `far` is the other end's port.
    "ends": record("port branch far", "weight sign"),
    # What feeds a port: units, and buses as units + bus.
    "sources": record("port source"),
    # Unless a piece is `grounded`, its balance goes in at `bus`, which lies in `node` and `port`, by `unit`.
    "pieces": record("island grounded main dead size tie rank bus node port unit"),
    # A lost unit has the piece that misses it; one that is cut off has -1. An `off` one delivers nothing.
    "units": record("unit piece off"),
    # Outaged or dead.
    "branches": record("branch", "lost"),
    # Cut off, although they did not go out themselves.
    "buses": record("bus"),
}
_CASE = record(" ".join(_TABLES))


class TopologyChanges(NamedTuple):
    cases: Any  # where each case's rows begin in each table, and after the last where they end
    ports: Any
    ends: Any
    sources: Any
    pieces: Any
    units: Any
    branches: Any
    buses: Any

    @staticmethod
    def with_room(cases: int, rows: int) -> "TopologyChanges":
        """Memory that is never written costs nothing."""
        return TopologyChanges(np.zeros(cases + 1, _CASE), *(np.empty(rows, kind) for kind in _TABLES.values()))

    def case_of(self, table: str) -> Ints:
        """Per row of a table."""
        first = self.cases[table]
        return np.arange(len(first) - 1).repeat(first[1:] - first[:-1])

    def first(self, cases: int) -> "TopologyChanges":
        """A copy of the rows that the first cases have filled."""
        lengths = cases + 1, *self.cases[cases].tolist()
        return TopologyChanges._make(table[:rows].copy() for table, rows in zip(self, lengths, strict=True))
