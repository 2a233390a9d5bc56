"""The MW of each slack after an outage, where several hold the angle in one island.

The grid then decides how they share a loss, and even a plain line outage moves power between them. The slacks at a node
deliver what its branches carry away, less what its other units inject:

    change of the slacks' MW = change of the outflow + MW of the units lost at that node
"""

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import BaseCase, UnitRanges
from ..network.system import DCSystem
from ..outages.cases import BRANCH, SPLIT, Cases
from ..outages.columns import CaseColumns
from ..screening.limits import TOLERANCE_MW
from ..screening.supply import UnitExcesses, UnitLimit, headroom


class SlackNodes:
    """The slack nodes of such islands, if any of them has a limit. Else it is empty, and false."""

    def __init__(self, system: DCSystem, base: BaseCase, ranges: UnitRanges | None) -> None:
        self._system, self._base = system, base
        grid, node, island = system.grid, system.islands.node, system.islands.island
        self.islands = self.branches = self._nodes = ints()
        if ranges is None or grid.islands_get_own_slack or len(system.slack_buses) < 2:
            return
        nodes = np.unique(node[system.slack_buses])
        nodes = nodes[np.bincount(island[nodes])[island[nodes]] > 1]
        slacks = grid.slacks.unit[np.isin(node[grid.slacks.bus], nodes)]
        self.islands = np.unique(island[nodes])
        if not (np.isfinite(ranges.lowest[slacks]) | np.isfinite(ranges.highest[slacks])).any():
            return
        self._nodes = nodes
        start, end = node[grid.from_bus], node[grid.to_bus]
        self.branches = np.flatnonzero(system.branch_is_live & (np.isin(start, nodes) | np.isin(end, nodes)))
        self._leaving: Floats = (start[self.branches, None] == nodes) * 1.0 - (end[self.branches, None] == nodes)
        self._place = np.full(len(grid.unit_bus), -1)  # per unit: the position of its node
        at_slack = np.isin(node[grid.unit_bus], nodes)
        self._place[at_slack] = np.searchsorted(nodes, node[grid.unit_bus[at_slack]])
        self._slacks = slacks
        self._room = np.zeros((2, *base.power.shape))  # (up, down) x units x snapshots; 0 for all but the slacks
        self._room[:, slacks] = headroom(ranges.lowest[slacks], base.power[slacks], ranges.highest[slacks])

    def __bool__(self) -> bool:
        return len(self._nodes) > 0

    def covers(self, cases: Cases) -> Bools:
        """Per case. One that opens a coupler or splits a bus may move branches away from a slack's node."""
        events, covered = cases.events, np.full(len(cases), bool(self))
        if self:
            opens_coupler = events.kind == BRANCH
            opens_coupler[opens_coupler] = self._system.grid.ideal[events.target[opens_coupler]]
            covered[cases.case_of_event[opens_coupler | (events.kind == SPLIT)]] = False
        return covered

    def check(self, found: UnitExcesses, columns: CaseColumns, cases: Ints, lost: tuple[Ints, Ints]) -> None:
        """`cases` has -1 for a column that does not count. `lost` pairs each lost unit with its column."""
        base, count, slacks = self._base, len(self._nodes), self._slacks
        flows = columns.flows(self._system, base.flows, self.branches)  # snapshots x columns x branches
        change = ((flows - base.flows[self.branches].T[:, None]) @ self._leaving).transpose(1, 2, 0)
        column, unit = (values[self._place[lost[1]] >= 0] for values in lost)
        np.add.at(change, (column, self._place[unit]), base.power[unit])

        # Each node is named by its first slack that is left.
        named, is_left = np.full((len(cases), count), -1), np.ones((len(cases), len(slacks)), dtype=bool)
        gone, position = np.nonzero(unit[:, None] == slacks)
        is_left[column[gone], position] = False
        for slack, left in zip(slacks[::-1], is_left.T[::-1], strict=True):
            named[left, self._place[slack]] = slack
        counts = (named >= 0) & (cases >= 0)[:, None]

        for limit, needed, unit_room in zip(
            (UnitLimit.MAX_P, UnitLimit.MIN_P), (change, -change), self._room, strict=True
        ):
            beyond = needed - sum_by(self._place[slacks], unit_room[slacks], count)
            np.add.at(beyond, (column, self._place[unit]), unit_room[unit])
            most = beyond.max(axis=2, where=needed > TOLERANCE_MW, initial=0.0)
            found.add(limit, named[counts], most[counts], cases[np.nonzero(counts)[0]], True)
