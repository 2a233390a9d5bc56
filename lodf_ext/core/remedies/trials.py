"""Actions of rank one, many at a time.

Each forces flows through a few branches, which return through the grid:

    flow after = flow before + driver x (forced - PTDF forced)

An opening, a bus split and the opening of a coupler are all cuts: the driver is the angle across the cut at
which nothing passes it. A closing and a tap change give one branch new parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, chunk_slices, floats, ints
from ..machine.execution import for_each
from ..network.solver import Injections, Workspace, solve_driving_point
from ..network.system import DCSystem
from ..outages.compensation_matrix import ILL_CONDITIONED
from ..screening.limits import TOLERANCE_MW
from .actions import Action
from .variant import Variant


class Effect(NamedTuple):
    """What some trials do to one variant."""

    forced: Any  # sparse trials x branches
    driver: Floats  # trials x snapshots
    unknown: Bools  # it takes a factorization of its own to tell
    cuts_off: Bools


class Trials(Protocol):
    """A family of actions."""

    @property
    def action(self) -> Callable[[int], Action]: ...

    @property
    def group(self) -> Ints:
        """Of the trials that share a group, only the best is offered. -1 is no group."""

    @property
    def regrouped(self) -> Ints:
        """Trials x 2: the buses that it joins, or twice the one whose node it parts; else -1."""

    @property
    def rewired(self) -> Ints:
        """The same, with the ends of a branch that it closes: the couplers of those nodes then read other branches."""

    def effect(self, variant: Variant, which: Ints) -> Effect: ...


def returning(system: DCSystem, forced: Any) -> Injections:
    """What the grid takes in, so that the forced flows return."""
    grid, branches = system.grid, forced.indices
    at = np.stack([system.row_of_bus[grid.to_bus[branches]], system.row_of_bus[grid.from_bus[branches]]], axis=1)
    return Injections(2 * ints(forced.indptr), at.ravel(), np.stack([forced.data, -forced.data], axis=1).ravel())


def _return_reactance(system: DCSystem, forced: Any) -> Floats:
    """q' B^-1 q for what each trial injects."""
    injections, out = returning(system, forced), np.empty(forced.shape[0])

    def work(part: slice) -> None:
        solve_driving_point(system.factor, injections, part.start, part.stop, out, Workspace.of(system.factor))

    for_each(work, chunk_slices(len(out), 4096))
    return out


def flows_after(variant: Variant, effect: Effect) -> Floats:
    """Trials x branches x snapshots."""
    forced = effect.forced
    change = variant.system.solve(returning(variant.system, forced))
    change[np.repeat(np.arange(len(change)), np.diff(forced.indptr)), forced.indices] += forced.data
    flows = change[:, :, None] * effect.driver[:, None, :]
    flows += variant.base.flows
    return flows


class Cuts(NamedTuple):
    """Each trial parts some branch ends and units from the node that they are on."""

    ends: Any  # sparse trials x branches: 1 where the from end is parted, -1 where the to end is
    units: Any  # sparse trials x units
    bus: Ints  # where the node parts; -1 for the opening of a branch
    group: Ints
    action: Callable[[int], Action]

    @property
    def regrouped(self) -> Ints:
        return np.stack([self.bus, self.bus], axis=1)

    @property
    def rewired(self) -> Ints:
        return self.regrouped

    def effect(self, variant: Variant, which: Ints) -> Effect:
        system, ends, units = variant.system, self.ends[which], self.units[which]
        surplus = units @ variant.base.power - ends @ variant.base.flows  # what crosses the cut
        weight = system.flow_equations.susceptance[ends.indices]
        forced = sparse.csr_array((ends.data * weight, ends.indices, ends.indptr), ends.shape)
        trial = np.repeat(np.arange(len(which)), np.diff(ends.indptr))
        stiffness = np.bincount(trial, weight, len(which)) - _return_reactance(system, forced)
        sound = np.abs(stiffness) > ILL_CONDITIONED * np.bincount(trial, np.abs(weight), len(which))

        # The cycle labels of a set of branches cancel if the grid falls apart without it.
        labels = np.where(weight != 0, system.tree.cycle_labels[ends.indices], 0)
        running = np.concatenate([[0], np.bitwise_xor.accumulate(labels)])
        apart = running[ends.indptr[1:]] == running[ends.indptr[:-1]]
        disturbed = np.append(_disturbed(variant), False)[self.bus[which]]
        sound &= ~apart & ~disturbed
        driver = np.divide(surplus, stiffness[:, None], out=np.zeros_like(surplus), where=sound[:, None])
        carries = (np.abs(surplus) > TOLERANCE_MW).any(axis=1)
        unknown = disturbed | np.where(apart, ~carries & variant.circulates, ~sound)
        return Effect(forced, driver, unknown, apart & carries & ~disturbed)


def _disturbed(variant: Variant) -> Bools:
    """Per bus: has a contingency parted its node, so that the cuts listed for it no longer hold?"""
    grid, node, latest = variant.grid, variant.system.islands.node, variant.latest
    couplers = [branch for branch in latest.branches if grid.ideal[branch]]
    halves = range(grid.n_buses - len(latest.splits), grid.n_buses)
    buses = [*grid.from_bus[couplers], *grid.to_bus[couplers], *(split.bus for split in latest.splits), *halves]
    return np.isin(node, node[ints(buses)])


class Retunings(NamedTuple):
    """Each trial closes one branch or coupler, or gives a closed one another reactance and shift."""

    branch: Ints
    closes: Bools
    reactance: Floats  # of the whole branch; 0 for a coupler
    shift: Floats  # trials x snapshots
    regrouped: Ints
    rewired: Ints
    group: Ints
    action: Callable[[int], Action]

    @staticmethod
    def of(actions: Sequence[Action], variant: Variant, bias: Floats) -> "Retunings":
        grid, branch = variant.grid, ints([action.branches[0] for action in actions])
        reactance = np.where(grid.ideal, 0.0, grid.reactance * variant.remaining)[branch]
        shift, closes = variant.shift[branch], np.array([action.kind == "close" for action in actions], dtype=bool)
        for trial, action in enumerate(actions):
            for tuning in action.tunings:
                shift[trial] = tuning.shift + bias[tuning.branch]
                reactance[trial] = reactance[trial] if tuning.reactance is None else tuning.reactance
        ends = np.stack([grid.from_bus[branch], grid.to_bus[branch]], axis=1)
        regrouped, rewired = (np.where(which[:, None], ends, -1) for which in (grid.ideal[branch], closes))
        group = np.where(closes, -1, branch)
        return Retunings(branch, closes, reactance, shift, regrouped, rewired, group, actions.__getitem__)

    def effect(self, variant: Variant, which: Ints) -> Effect:
        system, grid, count = variant.system, variant.grid, len(which)
        branch, islands = self.branch[which], system.islands
        start, end, remaining = grid.from_bus[branch], grid.to_bus[branch], variant.remaining[branch]
        acts = (remaining > 0) & (self.closes[which] | system.branch_is_live[branch])
        acts &= ~grid.ideal[branch] | (islands.node[start] != islands.node[end])
        within = islands.energised[start] & islands.energised[end]
        if grid.islands_get_own_slack:
            within &= islands.island[start] == islands.island[end]

        forced = sparse.csr_array((np.ones(count), branch, np.arange(count + 1)), (count, grid.n_branches))
        outside, reactance = _return_reactance(system, forced), self.reactance[which] / np.where(acts, remaining, 1.0)
        loop = reactance + (1 - system.flow_equations.susceptance[branch] * reactance) * outside
        sound = acts & within & (np.abs(loop) > ILL_CONDITIONED * (np.abs(reactance) + np.abs(outside)))
        across = variant.angles[start] - variant.angles[end] - self.shift[which]
        rest = across - reactance[:, None] * variant.base.flows[branch]
        driver = np.divide(rest, loop[:, None], out=np.zeros_like(rest), where=sound[:, None])
        return Effect(forced, floats(driver), acts & ~sound, np.zeros(count, dtype=bool))
