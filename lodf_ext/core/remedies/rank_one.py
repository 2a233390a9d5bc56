"""The exact DC flows after each of many actions, by the compensation method: a rank-one update for each.

Let A be the branch x bus incidence matrix, b the susceptances, B = A' diag(b) A and PTDF = diag(b) A B^-1, all of the
grid on which the action is taken. An action that changes B by a matrix of rank one turns the flows f into

    f_after = f + t (u - PTDF A' u)

The *pattern* u, a sparse vector over the branches, is the flow that the action would add to its own branches, per
unit of t, if no bus angle changed. That flow has to return through the grid, which is the second term. The
*equivalent transfer* t is one number per snapshot. There are two types of action.

A *cut* takes some branch ends and units off their node. It opens a branch, opens a coupler or splits a bus. Let s be
+1 for a branch whose from end is cut and -1 for one whose to end is, and let p be the MW of the units that are cut.
Then t is the angle across the cut, in rad, at which no power crosses it:

    u = diag(b) s        t = (sum of p - s' f) / K        K = s' diag(b) s - u' A B^-1 A' u

For the opening of branch k, this is the usual LODF, with K = b[k] (1 - PTDF(k, k)).

A *branch change* closes branch k or moves its tap changer, so that it gets the reactance x and the phase shift phi.
Let z be the grid's Thevenin reactance between the branch's ends, and b[k] = 0 if the branch is open. Then t is in MW:

    u = 1 on branch k        t = (angle[from] - angle[to] - phi - x f[k]) / (x + (1 - b[k] x) z)

`next_actions.py` builds the sets of actions. `bounds.py` and `search.py` use their updates.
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
from .grid_state import GridState

NO_GROUP = -1
NO_BUS = -1
_ACTIONS_PER_BLOCK = 4096


class RankOneUpdates(NamedTuple):
    """How each of some actions changes the flows of one state."""

    pattern: Any  # sparse, actions x branches: u
    transfer: Floats  # actions x snapshots: t; 0 where one of the two flags below is set
    needs_factorization: Bools  # the update does not hold or is ill-conditioned, so only a new solve gives the flows
    disconnects_power: Bools  # the action causes islanding while power crosses the cut


class RankOneSet(Protocol):
    """Many alternative actions of one type, held as arrays. An action is known by its position in the set."""

    @property
    def action_at(self) -> Callable[[int], Action]:
        """Makes the `Action` at a position."""

    @property
    def group(self) -> Ints:
        """Per action: its group, or NO_GROUP. Only the best action of a group, such as a bus's splits, is offered."""

    @property
    def joined_or_parted_buses(self) -> Ints:
        """Actions x 2: the buses that a closing coupler joins, or twice the bus whose node is parted, or NO_BUS.

        The ratings of the branches at those nodes may change.
        """

    @property
    def rewired_buses(self) -> Ints:
        """Actions x 2: the ends of a branch or coupler that closes, or twice the bus whose node is parted, or NO_BUS.

        The flow through a coupler in one of those nodes becomes a sum over other branches than before.
        """

    def updates(self, state: GridState, positions: Ints) -> RankOneUpdates:
        """Work out u and t in this state for the actions at these positions."""


def flows_after(state: GridState, updates: RankOneUpdates) -> Floats:
    """Actions x branches x snapshots: f_after in MW."""
    pattern = updates.pattern
    per_transfer = state.system.solve(_equivalent_injections(state.system, pattern))
    per_transfer[_row_of_entries(pattern), pattern.indices] += pattern.data
    flows = per_transfer[:, :, None] * updates.transfer[:, None, :]
    flows += state.solution.flows
    return flows


def _row_of_entries(matrix: Any) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _equivalent_injections(system: DCSystem, pattern: Any) -> Injections:
    """-A' u for each action: the pattern's flow enters the grid at each branch's to bus, and leaves at its from bus."""
    to_row = system.row_of_bus[system.grid.to_bus[pattern.indices]]
    from_row = system.row_of_bus[system.grid.from_bus[pattern.indices]]
    return Injections(
        indptr=2 * ints(pattern.indptr),
        rows=np.stack([to_row, from_row], axis=1).ravel(),
        mw=np.stack([pattern.data, -pattern.data], axis=1).ravel(),
    )


def _driving_point_terms(system: DCSystem, pattern: Any) -> Floats:
    """u' A B^-1 A' u for each action. If u is 1 on one branch, that is the Thevenin reactance between its ends."""
    injections = _equivalent_injections(system, pattern)
    terms = np.empty(pattern.shape[0])

    def solve_actions(block: slice) -> None:
        solve_driving_point(system.factor, injections, block.start, block.stop, terms, Workspace.of(system.factor))

    for_each(solve_actions, chunk_slices(len(terms), _ACTIONS_PER_BLOCK))
    return terms


class Cuts(NamedTuple):
    """A `RankOneSet` in which each action takes some branch ends and units off the node that they are on."""

    branch_ends: Any  # sparse, actions x branches: s, which is 1 if the from end is cut and -1 if the to end is
    units: Any  # sparse, actions x units: 1 if the unit is cut
    bus: Ints  # a bus of the node that is parted; NO_BUS for the opening of a branch
    group: Ints
    action_at: Callable[[int], Action]

    @property
    def joined_or_parted_buses(self) -> Ints:
        return np.stack([self.bus, self.bus], axis=1)

    @property
    def rewired_buses(self) -> Ints:
        return self.joined_or_parted_buses

    def updates(self, state: GridState, positions: Ints) -> RankOneUpdates:
        system = state.system
        n_actions = len(positions)
        ends = self.branch_ends[positions]
        crossing_mw = self.units[positions] @ state.solution.power - ends @ state.solution.flows
        susceptance = system.flow_equations.susceptance[ends.indices]
        pattern = sparse.csr_array((ends.data * susceptance, ends.indices, ends.indptr), ends.shape)

        # K, the susceptance of the grid as seen across the cut.
        action_of_end = _row_of_entries(ends)
        cut_susceptance = np.bincount(action_of_end, susceptance, n_actions) - _driving_point_terms(system, pattern)
        scale = np.bincount(action_of_end, np.abs(susceptance), n_actions)
        is_well_conditioned = np.abs(cut_susceptance) > ILL_CONDITIONED * scale

        causes_islanding = _causes_islanding(system, ends, susceptance)
        # NO_BUS reads the appended entry.
        is_outdated = np.append(_is_parted_by_contingency(state), False)[self.bus[positions]]
        is_solvable = is_well_conditioned & ~causes_islanding & ~is_outdated
        transfer = np.divide(
            crossing_mw, cut_susceptance[:, None], out=np.zeros_like(crossing_mw), where=is_solvable[:, None]
        )

        # A cut that causes islanding while no power crosses it changes no flow, unless it de-energises a loop flow.
        carries_power = (np.abs(crossing_mw) > TOLERANCE_MW).any(axis=1)
        may_end_loop_flow = ~carries_power & state.is_overloaded_by_loop_flow
        return RankOneUpdates(
            pattern=pattern,
            transfer=transfer,
            needs_factorization=is_outdated | np.where(causes_islanding, may_end_loop_flow, ~is_solvable),
            disconnects_power=causes_islanding & carries_power & ~is_outdated,
        )


def _causes_islanding(system: DCSystem, branch_ends: Any, susceptance: Floats) -> Bools:
    """Per cut: the grid falls apart. `susceptance` is that of each stored entry of `branch_ends`.

    Each branch has a random cycle label, such that the labels of a set of branches XOR to zero if those are all the
    branches between two parts of the grid. The XOR over a cut is zero if the running XOR is equal at both its ends.
    """
    labels = np.where(susceptance != 0, system.tree.cycle_labels[branch_ends.indices], 0)
    running_xor = np.concatenate([[0], np.bitwise_xor.accumulate(labels)])
    return running_xor[branch_ends.indptr[1:]] == running_xor[branch_ends.indptr[:-1]]


def _is_parted_by_contingency(state: GridState) -> Bools:
    """Per bus: the state's contingency has parted its node, by opening a coupler or by a bus split.

    The cuts are listed for the grid without a contingency, and do not describe their action at such a node.
    """
    grid = state.grid
    node = state.system.islands.node
    splits = state.contingency.splits
    couplers = [branch for branch in state.contingency.branches if grid.ideal[branch]]
    new_halves = range(grid.n_buses - len(splits), grid.n_buses)
    buses = [*grid.from_bus[couplers], *grid.to_bus[couplers], *(split.bus for split in splits), *new_halves]
    return np.isin(node, node[ints(buses)])


class BranchChanges(NamedTuple):
    """A `RankOneSet` in which each action closes one branch or coupler, or changes a branch's reactance and shift."""

    branch: Ints
    is_closing: Bools
    reactance: Floats  # rad per MW after the action, with all of the branch's circuits in service; 0 for a coupler
    shift: Floats  # actions x snapshots: phi, in rad
    joined_or_parted_buses: Ints
    rewired_buses: Ints
    group: Ints  # the settings of one shifter form a group
    action_at: Callable[[int], Action]

    @staticmethod
    def of(actions: Sequence[Action], state: GridState, shift_offset: Floats) -> "BranchChanges":
        """Gather actions that each change one branch. `shift_offset` has the rad that add to each branch's shift."""
        grid = state.grid
        branch = ints([action.branches[0] for action in actions])
        is_closing = np.array([action.kind == "close" for action in actions], dtype=bool)
        reactance = np.where(grid.ideal, 0.0, grid.reactance * state.remaining_share)[branch]
        shift = state.shift[branch]
        for position, action in enumerate(actions):
            for tuning in action.tunings:
                shift[position] = tuning.shift + shift_offset[tuning.branch]
                if tuning.reactance is not None:
                    reactance[position] = tuning.reactance
        end_buses = np.stack([grid.from_bus[branch], grid.to_bus[branch]], axis=1)
        return BranchChanges(
            branch=branch,
            is_closing=is_closing,
            reactance=reactance,
            shift=shift,
            joined_or_parted_buses=np.where(grid.ideal[branch][:, None], end_buses, NO_BUS),
            rewired_buses=np.where(is_closing[:, None], end_buses, NO_BUS),
            group=np.where(is_closing, NO_GROUP, branch),
            action_at=actions.__getitem__,
        )

    def updates(self, state: GridState, positions: Ints) -> RankOneUpdates:
        system = state.system
        grid = state.grid
        islands = system.islands
        n_actions = len(positions)
        branch = self.branch[positions]
        from_bus = grid.from_bus[branch]
        to_bus = grid.to_bus[branch]
        remaining_share = state.remaining_share[branch]

        # Nothing changes if the branch has gone out, if a shifter is dead, or if a coupler's ends are fused already.
        has_effect = (remaining_share > 0) & (self.is_closing[positions] | system.branch_is_live[branch])
        has_effect &= ~grid.ideal[branch] | (islands.node[from_bus] != islands.node[to_bus])
        # The update does not cover a closing that energises a bus, or that makes one of two slacks give up its role.
        keeps_islands = islands.energised[from_bus] & islands.energised[to_bus]
        if grid.islands_get_own_slack:
            keeps_islands &= islands.island[from_bus] == islands.island[to_bus]

        pattern = sparse.csr_array((np.ones(n_actions), branch, np.arange(n_actions + 1)), (n_actions, grid.n_branches))
        thevenin_reactance = _driving_point_terms(system, pattern)
        reactance = self.reactance[positions] / np.where(has_effect, remaining_share, 1.0)
        denominator = reactance + (1 - system.flow_equations.susceptance[branch] * reactance) * thevenin_reactance
        is_well_conditioned = np.abs(denominator) > ILL_CONDITIONED * (np.abs(reactance) + np.abs(thevenin_reactance))
        is_solvable = has_effect & keeps_islands & is_well_conditioned

        angle_across = state.angles[from_bus] - state.angles[to_bus] - self.shift[positions]
        numerator = angle_across - reactance[:, None] * state.solution.flows[branch]
        transfer = np.divide(numerator, denominator[:, None], out=np.zeros_like(numerator), where=is_solvable[:, None])
        return RankOneUpdates(
            pattern=pattern,
            transfer=floats(transfer),
            needs_factorization=has_effect & ~is_solvable,
            disconnects_power=np.zeros(n_actions, dtype=bool),
        )
