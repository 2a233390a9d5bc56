"""The MW of each slack after an outage, in islands where several slacks hold their angles.

The grid then decides how they share a loss, and even a plain line outage moves power between them. The slacks at a node
deliver what its branches carry away, less what its other units inject:

    change of the slacks' MW = change of the node's outflow + MW of the units lost at that node

That change is held to the headroom of the slacks that remain at the node. `block.py` calls the check, and
`power_balance.py` checks the slacks of all other islands and cases.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import BaseCase, UnitRanges
from ..network.system import DCSystem
from ..outages.cases import BRANCH, SPLIT, Cases
from ..outages.columns import CaseColumns
from ..screening.supply import ACTIVE_POWER_LIMITS, UnitExcesses, headroom, largest_excess


class SlackNodes:
    """The slack nodes of the islands that have more than one.

    Attributes
    ----------
    has_limits
        Whether there are such nodes, and a slack at one of them has a limit in `ranges`. If not, there is nothing to
        check, and `check` must not be called.
    islands
        The islands with several slack nodes.
    branches
        The branches in service that end at one of these nodes; empty without `has_limits`.
    """

    def __init__(self, system: DCSystem, base: BaseCase, ranges: UnitRanges | None) -> None:
        self._system = system
        self._base = base
        self.has_limits = False
        self.islands = ints()
        self.branches = ints()
        grid = system.grid
        if ranges is None or grid.islands_get_own_slack or len(system.slack_buses) < 2:
            return
        node_of_bus = system.islands.node
        nodes = np.unique(node_of_bus[system.slack_buses])
        island_of_node = system.islands.island[nodes]
        shares_its_island = np.bincount(island_of_node)[island_of_node] > 1
        nodes = nodes[shares_its_island]
        self.islands = np.unique(island_of_node[shares_its_island])
        slacks = grid.slacks.unit[np.isin(node_of_bus[grid.slacks.bus], nodes)]
        if not (np.isfinite(ranges.lowest[slacks]) | np.isfinite(ranges.highest[slacks])).any():
            return

        self.has_limits = True
        self._n_nodes = len(nodes)
        self._slacks = slacks
        from_node = node_of_bus[grid.from_bus]
        to_node = node_of_bus[grid.to_bus]
        self.branches = np.flatnonzero(system.branch_is_live & (np.isin(from_node, nodes) | np.isin(to_node, nodes)))
        # Branches x nodes: +1 where the branch's flow leaves the node, and -1 where it arrives.
        leaves = from_node[self.branches, None] == nodes
        arrives = to_node[self.branches, None] == nodes
        self._incidence: Floats = leaves.astype(np.float64) - arrives
        # Per unit: the position of its node in `nodes`, or -1 if it is elsewhere.
        unit_node = node_of_bus[grid.unit_bus]
        is_at_slack_node = np.isin(unit_node, nodes)
        self._node_of_unit = np.full(len(grid.unit_bus), -1)
        self._node_of_unit[is_at_slack_node] = np.searchsorted(nodes, unit_node[is_at_slack_node])
        # (up, down) x units x snapshots; 0 for all units but the slacks.
        self._headroom_mw = np.zeros((2, *base.power.shape))
        self._headroom_mw[:, slacks] = headroom(ranges.lowest[slacks], base.power[slacks], ranges.highest[slacks])

    def covers(self, cases: Cases) -> Bools:
        """Return, per case, whether `check` applies to it.

        It does not if the case opens a coupler or splits a bus, which may move branches away from a slack's node.
        """
        is_covered = np.full(len(cases), self.has_limits)
        if self.has_limits:
            events = cases.events
            is_branch_outage = events.kind == BRANCH
            changes_nodes = events.kind == SPLIT
            changes_nodes[is_branch_outage] = self._system.grid.ideal[events.target[is_branch_outage]]
            is_covered[cases.case_of_event[changes_nodes]] = False
        return is_covered

    def check(
        self, excesses: UnitExcesses, columns: CaseColumns, cases: Ints, *, lost_units: Ints, column_of_lost_unit: Ints
    ) -> None:
        """Add to `excesses` the slack nodes that some cases drive beyond their limits.

        `columns` has the cases' equivalent injections. `cases` has the case number for each column, or -1 to ignore it.
        Unit `lost_units[i]` goes out, or is cut off, in column `column_of_lost_unit[i]`.
        """
        base = self._base
        is_at_slack_node = self._node_of_unit[lost_units] >= 0
        lost_units = lost_units[is_at_slack_node]
        column_of_lost_unit = column_of_lost_unit[is_at_slack_node]
        column_and_node = column_of_lost_unit, self._node_of_unit[lost_units]

        flows_mw = columns.flows(self._system, base.flows, self.branches)  # snapshots x columns x branches
        flow_change_mw = flows_mw - base.flows[self.branches].T[:, None]
        slack_change_mw = (flow_change_mw @ self._incidence).transpose(1, 2, 0)  # columns x nodes x snapshots
        np.add.at(slack_change_mw, column_and_node, base.power[lost_units])

        reported_slack = self._first_remaining_slack(len(cases), lost_units, column_of_lost_unit)
        is_checked = (reported_slack >= 0) & (cases >= 0)[:, None]  # columns x nodes
        checked_cases = cases[np.nonzero(is_checked)[0]]
        for (limit, direction), unit_headroom_mw in zip(ACTIVE_POWER_LIMITS, self._headroom_mw, strict=True):
            needed_mw = direction * slack_change_mw
            node_headroom_mw = sum_by(self._node_of_unit[self._slacks], unit_headroom_mw[self._slacks], self._n_nodes)
            excess_mw = needed_mw - node_headroom_mw
            np.add.at(excess_mw, column_and_node, unit_headroom_mw[lost_units])  # a lost slack takes its headroom along
            largest_mw = largest_excess(excess_mw, needed_mw)
            excesses.add(limit, reported_slack[is_checked], largest_mw[is_checked], checked_cases, slack=True)

    def _first_remaining_slack(self, n_columns: int, lost_units: Ints, column_of_lost_unit: Ints) -> Ints:
        """Return columns x nodes: the node's first slack that is not lost, or -1. An excess is reported under it."""
        remains = np.ones((n_columns, len(self._slacks)), dtype=bool)
        lost_index, slack_index = np.nonzero(lost_units[:, None] == self._slacks)
        remains[column_of_lost_unit[lost_index], slack_index] = False
        first_slack = np.full((n_columns, self._n_nodes), -1)
        # Backwards, so that an earlier slack overwrites a later one.
        for slack, remains_in_column in zip(self._slacks[::-1], remains.T[::-1], strict=True):
            first_slack[remains_in_column, self._node_of_unit[slack]] = slack
        return first_slack
