"""Lower bounds on the overload that each rank-one action leaves, for `branch_and_bound.py`.

The overload that an action leaves is a sum of terms that are never negative,

    overload = sum over contingencies, monitored rows and snapshots of  max(|flow after the action| - limit, 0)

so the exact sum over only some of the terms is a lower bound. Both bounds here cover a few solved states: the grid
without a contingency, and the grid after each of the worst ones. The flows come from `rank_one.py`.

- The *coarse* bound sums over the rows that are overloaded before the action. With those rows' PTDFs at hand, that
  takes only a few operations per action, so every action gets it.
- The *tight* bound sums over all rows. It takes a full solve per action, so only promising actions get it.

A term that the rank-one update cannot give counts as 0. Where an action may raise a rating, the bound assumes it does.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, chunk_slices, floats, ints
from ..machine.execution import for_each
from ..machine.simd import LANES, padded
from ..network.solver import Workspace
from ..network.system import DCSystem
from .bounds_kernel import RowLanes, UpdateArrays, add_overloads
from .grid_state import GridState, loading_percent, overload
from .rank_one import NO_BUS, RankOneSet, RankOneUpdates, flows_after

# Two sums of overloads that differ by less than this differ only by rounding.
ROUNDING_MW = 1e-7
_ACTIONS_PER_BLOCK = 8192


def bounds_are_rigorous(intact: DCSystem, states: Sequence[GridState]) -> bool:
    """Whether the bounds are true lower bounds, rather than estimates.

    They take each unit's share of a loss as given. An action that moves power between two slacks can change those.
    """
    has_several_slacks = len(intact.slack_buses) > 1 and not intact.grid.islands_get_own_slack
    return not (has_several_slacks and any(state.sharing is not None and state.sharing.losses for state in states))


class OverloadBounds:
    """The bounds over some `states`, which have the same actions taken so far and differ in their contingency.

    `voltage_pu` (buses x snapshots) is given for a host whose ratings in MW follow the voltage set points.
    """

    def __init__(self, states: Sequence[GridState], voltage_pu: Floats | None) -> None:
        self.states = states
        self._voltage_pu = voltage_pu
        self._rows_by_node: dict[GridState, Any] = {}  # a cache for `_rows_at_nodes`

    def coarse(self, action_set: RankOneSet) -> tuple[Floats, Bools]:
        """Per action of the set: the coarse bound in MW, and whether it may change the present overload at all.

        The bound is infinite for an action that disconnects power.
        """
        positions = np.arange(len(action_set.group))
        bound_mw = np.zeros(len(positions))
        changes_overload = np.zeros(len(positions), dtype=bool)
        rating_rise = self._rating_rise(action_set, positions)
        for state in self.states:
            updates = action_set.updates(state, positions)
            overload_mw = _overload_on_overloaded_rows(state, updates)

            # The update does not give the flow through a coupler whose node the action rewires.
            is_unknown = updates.needs_factorization
            is_overloaded_coupler = _is_coupler_row(state) & state.overload_mw.any(axis=1)
            if is_overloaded_coupler.any():
                is_unknown = is_unknown | (self._rows_at_nodes(state, action_set.rewired_buses) @ is_overloaded_coupler)
            changes_overload |= is_unknown | (np.abs(overload_mw - state.overload_mw.sum()) > ROUNDING_MW)

            if rating_rise.any():
                exceeded_limits_mw = np.where(state.overload_mw > 0, state.limits.normal, 0.0).sum(axis=1)
                rerated_rows = self._rows_at_nodes(state, action_set.joined_or_parted_buses)
                overload_mw -= rating_rise * (rerated_rows @ exceeded_limits_mw)
            known_overload_mw = np.where(is_unknown, 0.0, np.maximum(overload_mw, 0.0))
            bound_mw += np.where(updates.disconnects_power, np.inf, known_overload_mw)
        return bound_mw, changes_overload

    def tight(self, action_set: RankOneSet, positions: Ints) -> tuple[Floats, Floats]:
        """Per action at these positions: the tight bound in MW, and a lower bound on the highest loading in percent."""
        n_actions = len(positions)
        bound_mw = np.zeros(n_actions)
        max_loading = np.zeros(n_actions)
        rating_rise = self._rating_rise(action_set, positions)
        for state in self.states:
            abs_flow_mw = self._least_absolute_flows(state, action_set, positions, rating_rise)
            limit_mw = state.limits.normal
            # A cell is one monitored row in one snapshot.
            action, cell = np.divmod(np.flatnonzero(abs_flow_mw > limit_mw), limit_mw.size)
            overload_mw = overload(abs_flow_mw.reshape(n_actions, -1)[action, cell], limit_mw.ravel()[cell])
            bound_mw += np.bincount(action, overload_mw, n_actions)

            # The loading only breaks ties, and those are frequent only among actions that leave no overload.
            is_relieved = bound_mw == 0
            loading = loading_percent(abs_flow_mw[is_relieved], state.limits.rating).max(axis=(1, 2), initial=0.0)
            max_loading[is_relieved] = np.maximum(max_loading[is_relieved], loading)
        return bound_mw, max_loading

    def _least_absolute_flows(
        self, state: GridState, action_set: RankOneSet, positions: Ints, rating_rise: Floats
    ) -> Floats:
        """Actions x monitored rows x snapshots: |flow after the action| in MW, to compare with the present limits.

        It is 0 where the update does not give the flow, and scaled down where the row's rating may rise.
        """
        updates = action_set.updates(state, positions)
        abs_flow_mw = _monitored_flows(state, flows_after(state, updates))
        np.abs(abs_flow_mw, out=abs_flow_mw)
        abs_flow_mw[updates.needs_factorization] = 0.0
        is_coupler = _is_coupler_row(state)
        if is_coupler.any():
            action, row = self._rows_at_nodes(state, action_set.rewired_buses[positions]).nonzero()
            abs_flow_mw[action[is_coupler[row]], row[is_coupler[row]]] = 0.0
        if rating_rise.any():
            action, row = self._rows_at_nodes(state, action_set.joined_or_parted_buses[positions]).nonzero()
            abs_flow_mw[action, row] /= 1 + rating_rise[action, None]
        return abs_flow_mw

    def _rating_rise(self, action_set: RankOneSet, positions: Ints) -> Floats:
        """Per action: the largest share by which ratings may rise at the nodes that it joins or parts.

        A part of a node may lose its voltage set point and go to 1 p.u. Joined nodes may take on each other's.
        """
        rise = np.zeros(len(positions))
        buses = action_set.joined_or_parted_buses[positions]
        changes_node = buses[:, 0] != NO_BUS
        if self._voltage_pu is None or not changes_node.any():
            return rise
        buses = buses[changes_node]
        # A bus that an earlier split has added counts with the lowest voltage of all, which is appended as a last row.
        voltage_pu = np.vstack([self._voltage_pu, self._voltage_pu.min(axis=0)])
        voltage_row = np.minimum(buses, len(self._voltage_pu))
        first_pu = voltage_pu[voltage_row[:, 0]]
        second_pu = voltage_pu[voltage_row[:, 1]]
        ratio_if_joined = np.maximum(np.maximum(first_pu, second_pu), 1.0) / np.minimum(first_pu, second_pu)
        ratio_if_parted = np.maximum(1 / first_pu, 1.0)
        joins = buses[:, 0] != buses[:, 1]
        rise[changes_node] = np.where(joins[:, None], ratio_if_joined, ratio_if_parted).max(axis=1) - 1
        return rise

    def _rows_at_nodes(self, state: GridState, bus_pairs: Ints) -> Any:
        """Sparse, pairs x monitored rows: True if the row's branch or coupler ends at the node of one of the buses."""
        if state not in self._rows_by_node:
            branch = state.monitored.branch
            end_buses = np.stack([state.grid.from_bus[branch], state.grid.to_bus[branch]], axis=1)
            end_buses = np.where(branch[:, None] >= 0, end_buses, NO_BUS)  # an interface has no ends
            self._rows_by_node[state] = _node_incidence(state, end_buses).T.tocsr()
        return _node_incidence(state, bus_pairs) @ self._rows_by_node[state]


def _node_incidence(state: GridState, bus_pairs: Ints) -> Any:
    """Sparse, pairs x nodes: True at the nodes of each pair's buses, other than NO_BUS."""
    node = state.system.islands.node
    indptr = 2 * np.arange(len(bus_pairs) + 1)
    is_bus = bus_pairs != NO_BUS
    return sparse.csr_array((is_bus.ravel(), node[bus_pairs].ravel(), indptr), (len(bus_pairs), len(node)))


def _is_coupler_row(state: GridState) -> Bools:
    """Per monitored row: it is a coupler. `Monitors` treats those as interfaces, so it names no branch for them."""
    return state.monitored.branch != state.monitors.branch


def _monitored_flows(state: GridState, branch_flows: Floats) -> Floats:
    """Turn actions x branches x snapshots into actions x monitored rows x snapshots. It may return its argument."""
    monitors = state.monitors
    n_actions, n_branches, n_snapshots = branch_flows.shape
    if np.array_equal(monitors.branch, np.arange(n_branches)):
        return branch_flows
    flows = branch_flows.take(monitors.branch, axis=1)
    interface_rows = monitors.interface_rows
    if len(interface_rows):
        # Adding the change keeps the part of a coupler's flow that comes from units.
        branch_change = (branch_flows - state.solution.flows).transpose(1, 0, 2).reshape(n_branches, -1)
        change = (monitors.branch_weights @ branch_change).reshape(-1, n_actions, n_snapshots).transpose(1, 0, 2)
        flows[:, interface_rows] = state.monitored_flows[interface_rows] + change
    return flows


def _overload_on_overloaded_rows(state: GridState, updates: RankOneUpdates) -> Floats:
    """Per action: the MW of overload that it leaves on the rows that are overloaded in this state."""
    system = state.system
    indptr = ints(updates.pattern.indptr)
    branch = ints(updates.pattern.indices)
    from_row = system.row_of_bus[system.grid.from_bus]
    to_row = system.row_of_bus[system.grid.to_bus]
    all_row_lanes = list(_overloaded_rows_in_lanes(state))
    overload_mw = np.empty(len(updates.transfer))

    def sum_overloads(block: slice) -> None:
        arrays = UpdateArrays(
            indptr=indptr[block.start : block.stop + 1],
            branch=branch,
            pattern=updates.pattern.data,
            transfer=floats(updates.transfer[block]),
            from_row=from_row,
            to_row=to_row,
        )
        by_lane_mw = np.zeros((block.stop - block.start, LANES))
        work = Workspace.of(system.factor)
        for row_lanes in all_row_lanes:
            add_overloads(system.factor, arrays, row_lanes, by_lane_mw, work)
        overload_mw[block] = by_lane_mw.sum(axis=1)

    for_each(sum_overloads, chunk_slices(len(overload_mw), _ACTIONS_PER_BLOCK))
    return overload_mw


def _overloaded_rows_in_lanes(state: GridState) -> Iterator[RowLanes]:
    """Lay out the overloaded rows for the kernel, 16 at a time."""
    weights = state.branch_weights[state.overloaded_rows]  # CSR, overloaded rows x branches
    n_rows = weights.shape[0]
    injections = state.system.flow_equations.weighted_injections(weights)
    lane_of_entry = np.repeat(np.arange(n_rows), np.diff(weights.indptr)) % LANES

    # Only the branches that count in an overloaded row get a row of dense weights. All others share row 0.
    weighted_branches = np.unique(weights.indices)
    weight_index = np.zeros(state.grid.n_branches, dtype=np.int64)
    weight_index[weighted_branches] = np.arange(1, len(weighted_branches) + 1)

    for part in chunk_slices(n_rows, LANES):
        rows = state.overloaded_rows[part]
        entries = slice(weights.indptr[part.start], weights.indptr[part.stop])
        weight = np.zeros((len(weighted_branches) + 1, LANES))
        weight[weight_index[weights.indices[entries]], lane_of_entry[entries]] = weights.data[entries]
        snapshots = np.flatnonzero(state.overload_mw[rows].any(axis=0))
        yield RowLanes(
            ptdf_injections=injections._replace(indptr=injections.indptr[part.start : part.stop + 1]),
            weight_index=weight_index,
            weight=weight,
            snapshots=snapshots,
            flow_mw=padded(state.monitored_flows[rows][:, snapshots].T),
            limit_mw=padded(state.limits.normal[rows][:, snapshots].T),
        )
