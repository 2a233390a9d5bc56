"""Outages of one branch or one unit, many at a time.

Each is one column of flows times one driver: the MW that the element carried before.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints, sum_by
from ..network.grid import BaseCase
from ..network.solver import Injections
from ..network.system import DCSystem
from .cases import Cases
from .columns import CaseColumns, Shares
from .compensation_matrix import ILL_CONDITIONED


@dataclass(frozen=True)
class SingleOutages:
    """Cases whose columns the intact factors give directly, ordered so that neighbours share a block."""

    case: Ints
    branch: Ints
    unit: Ints
    remaining: Floats
    injection_rows: Ints  # singles x 3 solver rows ...
    injection_factors: Floats  # ... and what goes in there, per MW of the driver
    lodf_denominator: Floats  # the share of a transfer that avoids the branch; 1 for a bridge or a unit
    bridge: Bools
    dead_from: Ints  # branches whose place in the tree lies in this range go dead
    dead_to: Ints

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, which: slice | Ints | Bools) -> "SingleOutages":
        return SingleOutages(*(values[which] for values in vars(self).values()))

    @property
    def injections(self) -> Injections:
        return Injections.regular(self.injection_rows, self.injection_factors)

    def pre_outage_mw(self, base: BaseCase) -> Floats:
        """Singles x snapshots."""
        drivers = np.empty((len(self), base.flows.shape[1]))
        is_unit = self.unit >= 0
        drivers[is_unit] = base.power[self.unit[is_unit]]
        drivers[~is_unit] = base.flows[self.branch[~is_unit]]
        return drivers

    def columns(self, system: DCSystem, base: BaseCase) -> CaseColumns:
        (by_place, starts), count, drivers = system.tree.by_place, len(self), self.pre_outage_mw(base)
        own = len(by_place) + np.arange(count)
        # Each has two entries: the branches that go dead, and its own.
        begin = np.stack([starts[self.dead_from], own], axis=1).ravel()
        stop = np.stack([starts[self.dead_to], own + (self.branch >= 0)], axis=1).ravel()
        staying = np.stack([np.zeros(count), self.remaining], axis=1).ravel()
        first, mw = np.arange(count + 1), (drivers.T[:, :, None] * self.injection_factors).reshape(drivers.shape[1], -1)
        return CaseColumns(
            3 * first, self.injection_rows.ravel(), floats(mw), Shares.none(), 0 * first, ints(), np.zeros((len(mw), 0)),
            2 * first, begin, stop, staying, np.concatenate([by_place, self.branch]),
        )  # fmt: skip

    def remaining_share(self, system: DCSystem, members: Ints) -> Floats:
        """Singles x members (branches, and units as branches + unit): the share of each that stays in service."""
        tree, n_branches = system.tree, system.grid.n_branches
        place = np.concatenate([tree.branch_preorder, tree.preorder[system.row_of_bus[system.grid.unit_bus]]])[members]
        own = np.where(self.unit >= 0, n_branches + self.unit, self.branch)[:, None] == members
        dead = (self.dead_from[:, None] <= place) & (place < self.dead_to[:, None])
        return np.where(own, self.remaining[:, None], ~dead)


def separate_single_outages(system: DCSystem, cases: Cases, *, shared_loss: bool = False) -> tuple[SingleOutages, Ints]:
    """Separate the singles from the other cases.

    With `shared_loss`, an outage that loses power is no single.
    """
    grid, tree = system.grid, system.tree
    of_unit = np.flatnonzero((cases.unit >= 0) & ~np.isin(cases.unit, grid.slacks.unit[_acting(system)]))
    of_branch = np.flatnonzero(cases.branch >= 0)
    of_branch = of_branch[~grid.ideal[cases.branch[of_branch]]]
    if shared_loss:
        of_unit = ints()
        of_branch = of_branch[(tree.cut_off_root[cases.branch[of_branch]] < 0) | (cases.remaining[of_branch] > 0)]
    of_branch = of_branch[np.argsort(memory_order_key(system, cases.branch[of_branch]), kind="stable")]
    branch, remaining = cases.branch[of_branch], cases.remaining[of_branch]

    start, end = system.flow_equations.from_row[branch], system.flow_equations.to_row[branch]
    bridge = (tree.cut_off_root[branch] >= 0) & (remaining == 0)
    lodf_denominator = np.where(bridge, 1.0, 1 - (1 - remaining) * system.self_ptdf(branch))
    sound = np.abs(lodf_denominator) > ILL_CONDITIONED
    moved = (1 - remaining) / np.where(sound, lodf_denominator, 1.0)
    at = np.stack([start, end, np.full(len(branch), system.reference_row)], axis=1)
    mw = np.stack([moved, -moved, np.zeros(len(branch))], axis=1)
    # What a bridge fed into its island is taken up by the island's new slack, or dies with it.
    far_end = (end == tree.cut_off_root[branch])[bridge].astype(np.int64)
    if grid.islands_get_own_slack:
        at[bridge, 2] = _promoted_rows(system, branch[bridge])
        mw[bridge, 2] = -mw[bridge, far_end]
    else:
        mw[bridge, far_end] = 0.0
    kills = bridge & (not grid.islands_get_own_slack)

    def with_units(values: np.ndarray, filler: object) -> np.ndarray:
        return np.concatenate([values[sound], np.broadcast_to(filler, (len(of_unit), *values.shape[1:]))])  # type: ignore[call-overload]

    singles = SingleOutages(
        case=with_units(of_branch, of_unit),
        branch=with_units(branch, -1),
        unit=with_units(np.full(len(branch), -1), cases.unit[of_unit]),
        remaining=with_units(remaining, 0.0),
        injection_rows=with_units(at, system.row_of_bus[grid.unit_bus[cases.unit[of_unit]], None]),
        injection_factors=with_units(mw, [-1.0, 0.0, 0.0]),
        lodf_denominator=with_units(lodf_denominator, 1.0),
        bridge=with_units(bridge, False),
        dead_from=with_units(tree.branch_preorder[branch] * kills, 0),
        dead_to=with_units(tree.subtree_end[branch] * kills, 0),
    )
    is_other = np.ones(len(cases), dtype=bool)
    is_other[singles.case] = False
    return singles, np.flatnonzero(is_other)


def memory_order_key(system: DCSystem, branches: Ints) -> Ints:
    """A sort key that puts branches next to those whose angles lie next to theirs in memory."""
    return np.minimum(system.flow_equations.from_row[branches], system.flow_equations.to_row[branches])


def _acting(system: DCSystem) -> Ints | slice:
    """The slack candidates whose loss changes who balances the intact grid."""
    return system.islands.references if system.grid.islands_get_own_slack else slice(None)


def _promoted_rows(system: DCSystem, bridges: Ints) -> Ints:
    """The solver row of the best slack candidate behind each bridge."""
    tree, candidates = system.tree, system.row_of_bus[system.grid.slacks.bus]
    rank = np.full(system.reference_row + 2, len(candidates))
    np.minimum.at(rank, tree.preorder[candidates], np.arange(len(candidates)))
    return candidates[
        np.minimum.reduceat(rank, np.stack([tree.branch_preorder[bridges], tree.subtree_end[bridges]], 1).ravel())[::2]
    ]


def sum_cut_off(system: DCSystem, bridges: Ints, buses: Ints, values: Floats) -> Floats:
    """The sum of the `values` (a line for each of `buses`) that each bridge cuts off.

    Where islands promote a slack both sides live on, and the smaller one counts as cut off.
    """
    grid, island, below = (
        system.grid,
        system.islands.island,
        system.tree.sum_below(bridges, system.row_of_bus[buses], values),
    )
    if not grid.islands_get_own_slack:
        return below
    home, size = (
        island[grid.from_bus[bridges]],
        system.tree.sum_below(bridges, system.row_of_bus, floats(grid.real_bus[:, None])),
    )
    larger = 2 * size > np.bincount(island, grid.real_bus)[home, None]
    return np.where(larger, sum_by(island[buses], values, grid.n_buses)[home] - below, below)


def buses_cut_off(system: DCSystem, bridges: Ints) -> Ints:
    real = np.flatnonzero(system.grid.real_bus)
    return sum_cut_off(system, bridges, real, np.ones((len(real), 1)))[:, 0].astype(np.int64)


def causes_islanding(system: DCSystem, branches: Ints) -> Bools:
    """Does the loss of each branch alone cut off a bus?"""
    result = system.tree.cut_off_root[branches] >= 0
    result[result] = buses_cut_off(system, branches[result]) > 0
    return result
