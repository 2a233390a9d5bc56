"""Outages of one branch or one unit, many at a time, by the line outage distribution factor (LODF).

This is the compensation method in closed form, which screening and the LODF matrix use wherever it applies. The outage
of branch k acts like a transfer t in the intact grid, which enters at its from bus and leaves at its to bus:

    t     = s f[k] / (1 - s PTDF[k, k])
    f2[m] = f[m] + PTDF[m, k] t

    f, f2        per branch: the MW before and after the outage
    s            the share of k that goes out: 1, unless it loses only some of its parallel circuits
    PTDF[m, k]   the MW on branch m per MW of such a transfer across k

For s = 1 that gives LODF[m, k] = PTDF[m, k] / (1 - PTDF[k, k]). Branch k itself keeps the share 1 - s of f2[k].

A *bridge* is the only connection of some buses to the slacks, so its denominator is 0. The f[k] MW that it carried stay
at its end on the slacks' side. The island behind it is dead or, where islands get their own slack, its new slack
replaces what the bridge delivered. The outage of a unit is an injection of minus its MW at its bus.

So each single outage is at most three injections, all proportional to one number: the element's pre-outage MW.

What lies behind a bridge is read off a depth-first spanning tree that is rooted at the slacks. It is the bridge's
subtree, which is one range of preorder numbers (visit times). A branch has the number of its later end.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints, sum_by
from ..network.grid import BaseCase
from ..network.solver import Injections
from ..network.system import DCSystem
from ..network.topology import slack_units
from .cases import Cases
from .columns import CaseColumns, Shares
from .compensation_matrix import ILL_CONDITIONED

# The injections of a branch outage, in the order in which they are stored.
_N_INJECTIONS = 3
_FROM_END, _TO_END, _NEW_SLACK = range(_N_INJECTIONS)
# A unit outage needs only one of them.
_UNIT_INJECTION_FACTORS = (-1.0, 0.0, 0.0)


@dataclass(frozen=True)
class SingleOutages:
    """Single outages, with one entry each in every array. They can be indexed and sliced like an array."""

    case: Ints  # its position in `Cases`
    branch: Ints  # the outaged branch, or -1
    unit: Ints  # the outaged unit, or -1
    remaining: Floats  # 1 - s, the share of the branch that stays in service; 0 for a unit
    injection_rows: Ints  # outages x 3: the matrix rows of the equivalent injections
    injection_factors: Floats  # outages x 3: the MW injected there, per pre-outage MW of the element
    lodf_denominator: Floats  # 1 - s PTDF[k, k]; 1 for a bridge or a unit
    is_bridge: Bools  # the branch is a bridge, and goes out whole
    dead_from: Ints  # what has a preorder number in `dead_from:dead_to` is de-energised; both are 0 if nothing is
    dead_to: Ints

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, which: slice | Ints | Bools) -> "SingleOutages":
        return SingleOutages(*(values[which] for values in vars(self).values()))

    @property
    def injections(self) -> Injections:
        """One column for each outage: its equivalent injections, per pre-outage MW."""
        return Injections.regular(self.injection_rows, self.injection_factors)

    def pre_outage_mw(self, base: BaseCase) -> Floats:
        """Return the flow of each outaged branch, or the injection of each outaged unit, as outages x snapshots."""
        mw = np.empty((len(self), base.flows.shape[1]))
        is_unit = self.unit >= 0
        mw[is_unit] = base.power[self.unit[is_unit]]
        mw[~is_unit] = base.flows[self.branch[~is_unit]]
        return mw

    def columns(self, system: DCSystem, base: BaseCase) -> CaseColumns:
        """Return the equivalent injections in each snapshot of `base`, with the branches that go out or dead."""
        n_outages = len(self)
        n_snapshots = base.flows.shape[1]
        injected_mw = (self.pre_outage_mw(base).T[:, :, None] * self.injection_factors).reshape(n_snapshots, -1)

        # Each outage has two ranges in one list of branches. The list starts with all branches in preorder, which has
        # the range that goes dead. The outaged branches follow; for a unit, that second range is empty.
        branches_in_preorder, first_with_number = system.tree.branches_by_preorder
        outaged_position = len(branches_in_preorder) + np.arange(n_outages)
        begin = np.stack([first_with_number[self.dead_from], outaged_position], axis=1)
        stop = np.stack([first_with_number[self.dead_to], outaged_position + (self.branch >= 0)], axis=1)
        staying = np.stack([np.zeros(n_outages), self.remaining], axis=1)

        boundaries = np.arange(n_outages + 1)
        return CaseColumns(
            first_injection=_N_INJECTIONS * boundaries,
            injection_row=self.injection_rows.ravel(),
            injection_mw=floats(injected_mw),
            shares=Shares.none(),
            first_offset=np.zeros(n_outages + 1, dtype=np.int64),
            offset_branch=ints(),
            offset_mw=np.zeros((n_snapshots, 0)),
            first_range=2 * boundaries,
            range_start=begin.ravel(),
            range_stop=stop.ravel(),
            staying=staying.ravel(),
            out_branches=np.concatenate([branches_in_preorder, self.branch]),
        )

    def remaining_share(self, system: DCSystem, members: Ints) -> Floats:
        """Return the share of each member that stays in service and energised, as outages x members.

        A member is a branch, or a unit as the number of branches + unit.
        """
        tree = system.tree
        unit_preorder = tree.preorder[system.row_of_bus[system.grid.unit_bus]]
        preorder = np.concatenate([tree.branch_preorder, unit_preorder])[members]
        is_outaged = np.where(self.unit >= 0, system.grid.n_branches + self.unit, self.branch)[:, None] == members
        is_dead = (self.dead_from[:, None] <= preorder) & (preorder < self.dead_to[:, None])
        return np.where(is_outaged, self.remaining[:, None], ~is_dead)


def separate_single_outages(system: DCSystem, cases: Cases, *, shared_loss: bool = False) -> tuple[SingleOutages, Ints]:
    """Return the cases that the closed form can solve, and the positions of all the others.

    Among the others are the outage of a coupler or of a slack, and that of a branch whose LODF is ill-conditioned.
    With `shared_loss`, participating units make up for lost power, so units and bridges are among the others too.

    The branches come first, in an order that puts neighbours into the same block. The units follow.
    """
    grid = system.grid
    branch_cases = np.flatnonzero(cases.single_branch >= 0)
    branch_cases = branch_cases[~grid.ideal[cases.single_branch[branch_cases]]]
    if shared_loss:
        unit_cases = ints()
        branch_cases = branch_cases[
            ~_loses_bridge(system, cases.single_branch[branch_cases], cases.remaining[branch_cases])
        ]
    else:
        is_slack = np.isin(cases.single_unit, slack_units(grid, system.islands))
        unit_cases = np.flatnonzero((cases.single_unit >= 0) & ~is_slack)
    branch_cases = branch_cases[np.argsort(memory_order_key(system, cases.single_branch[branch_cases]), kind="stable")]

    branch = cases.single_branch[branch_cases]
    remaining = cases.remaining[branch_cases]
    is_bridge = _loses_bridge(system, branch, remaining)
    lodf_denominator = np.where(is_bridge, 1.0, 1 - (1 - remaining) * system.self_ptdf(branch))
    well_conditioned = np.abs(lodf_denominator) > ILL_CONDITIONED
    transfer_per_mw = (1 - remaining) / np.where(well_conditioned, lodf_denominator, 1.0)
    injection_rows, injection_factors = _branch_injections(system, branch, transfer_per_mw, is_bridge)
    island_dies = is_bridge & (not grid.islands_get_own_slack)

    def join(of_branches: np.ndarray, of_units: object) -> np.ndarray:
        """Return the values of the well-conditioned branch outages, followed by those of the unit outages."""
        unit_shape = (len(unit_cases), *of_branches.shape[1:])
        return np.concatenate([of_branches[well_conditioned], np.broadcast_to(of_units, unit_shape)])  # type: ignore[call-overload]

    unit = cases.single_unit[unit_cases]
    single_outages = SingleOutages(
        case=join(branch_cases, unit_cases),
        branch=join(branch, -1),
        unit=join(np.full(len(branch), -1), unit),
        remaining=join(remaining, 0.0),
        injection_rows=join(injection_rows, system.row_of_bus[grid.unit_bus[unit], None]),
        injection_factors=join(injection_factors, _UNIT_INJECTION_FACTORS),
        lodf_denominator=join(lodf_denominator, 1.0),
        is_bridge=join(is_bridge, False),
        dead_from=join(np.where(island_dies, system.tree.branch_preorder[branch], 0), 0),
        dead_to=join(np.where(island_dies, system.tree.subtree_end[branch], 0), 0),
    )
    is_other = np.ones(len(cases), dtype=bool)
    is_other[single_outages.case] = False
    return single_outages, np.flatnonzero(is_other)


def _loses_bridge(system: DCSystem, branch: Ints, remaining: Floats) -> Bools:
    """Return whether each branch is a bridge of which no circuit remains."""
    return (system.tree.cut_off_root[branch] >= 0) & (remaining == 0)


def _branch_injections(
    system: DCSystem, branch: Ints, transfer_per_mw: Floats, is_bridge: Bools
) -> tuple[Ints, Floats]:
    """Return the matrix rows of the equivalent injections, and their MW per pre-outage MW. Both are branches x 3."""
    from_row = system.flow_equations.from_row[branch]
    to_row = system.flow_equations.to_row[branch]
    rows = np.stack([from_row, to_row, np.full(len(branch), system.reference_row)], axis=1)
    factors = np.stack([transfer_per_mw, -transfer_per_mw, np.zeros(len(branch))], axis=1)

    # What a bridge fed into its island is taken up by the island's new slack, or dies with it.
    island_end = np.where((to_row == system.tree.cut_off_root[branch])[is_bridge], _TO_END, _FROM_END)
    if system.grid.islands_get_own_slack:
        rows[is_bridge, _NEW_SLACK] = _new_slack_rows(system, branch[is_bridge])
        factors[is_bridge, _NEW_SLACK] = -factors[is_bridge, island_end]
    else:
        factors[is_bridge, island_end] = 0.0
    return rows, factors


def memory_order_key(system: DCSystem, branches: Ints) -> Ints:
    """Return a sort key that puts branches next to those whose angles lie next to theirs in memory."""
    return np.minimum(system.flow_equations.from_row[branches], system.flow_equations.to_row[branches])


def _new_slack_rows(system: DCSystem, bridges: Ints) -> Ints:
    """Return the matrix row of the best slack candidate behind each bridge."""
    tree = system.tree
    candidate_rows = system.row_of_bus[system.grid.slacks.bus]  # best first
    # The best rank at each preorder number. There is one entry more, because `reduceat` indexes the end of a range too.
    best_rank = np.full(len(tree.preorder) + 1, len(candidate_rows))
    np.minimum.at(best_rank, tree.preorder[candidate_rows], np.arange(len(candidate_rows)))
    # `reduceat` reduces from each bound to the next, so every second result is that of a subtree.
    bounds = np.stack([tree.branch_preorder[bridges], tree.subtree_end[bridges]], axis=1).ravel()
    return candidate_rows[np.minimum.reduceat(best_rank, bounds)[::2]]


def sum_cut_off(system: DCSystem, bridges: Ints, buses: Ints, values: Floats) -> Floats:
    """Return, as bridges x columns, the sum of the `values` that each bridge cuts off. Row i lies at `buses[i]`.

    Where islands get their own slack, both sides live on, and the one with fewer buses counts as cut off.
    """
    grid = system.grid
    sum_behind = system.tree.sum_below(bridges, system.row_of_bus[buses], values)
    if not grid.islands_get_own_slack:
        return sum_behind
    island_of_bus = system.islands.island
    island_of_bridge = island_of_bus[grid.from_bus[bridges]]
    n_buses_behind = system.tree.sum_below(bridges, system.row_of_bus, floats(grid.real_bus[:, None]))
    is_larger_side = 2 * n_buses_behind > np.bincount(island_of_bus, grid.real_bus)[island_of_bridge, None]
    sum_of_island = sum_by(island_of_bus[buses], values, grid.n_buses)[island_of_bridge]
    return np.where(is_larger_side, sum_of_island - sum_behind, sum_behind)


def count_buses_cut_off(system: DCSystem, bridges: Ints) -> Ints:
    """Return how many buses each bridge cuts off. The star points of transformers do not count."""
    real_buses = np.flatnonzero(system.grid.real_bus)
    return sum_cut_off(system, bridges, real_buses, np.ones((len(real_buses), 1)))[:, 0].astype(np.int64)


def causes_islanding(system: DCSystem, branches: Ints) -> Bools:
    """Return whether the outage of each branch, on its own, cuts off a bus other than a star point."""
    result = system.tree.cut_off_root[branches] >= 0
    result[result] = count_buses_cut_off(system, branches[result]) > 0
    return result
