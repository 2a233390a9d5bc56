"""Enumerate the ways to split each bus, and choose how many of them are tried, for `next_actions.py`.

A split moves some *terminals* of a bus (branch ends and units) to a new bus, and leaves at least two branches on each
half. A bus with b branches and u movable units has

    (2^b - 2 b - 2) 2^u

splits if something has to stay on the old half, such as a slack or a coupler. Otherwise each split equals its mirror
image, and there are half as many. That is often too many to try. So the splits that move the fewest terminals come
first, and the buses that bear most on the overloads get the most splits.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, combinations, islice
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats, ints
from ..network.grid import BusSplit
from .actions import MIN_BRANCHES_PER_HALF, Action, Candidates
from .cuts import Terminals
from .grid_state import GridState
from .rank_one import Cuts

# Unless the user sets `max_splits`, every bus gets the first number of splits, and the most influential get the second.
_SPLITS_PER_BUS = 16
_SPLITS_PER_INFLUENTIAL_BUS = 4096
# The splits beyond `_SPLITS_PER_BUS` are bounded over all buses: in number, and in splits x states x snapshots.
_MAX_EXTRA_SPLITS = 2**15
_MAX_EXTRA_SPLIT_CELLS = 2**18
# A bus's number of splits is capped at this, so that it fits in an int64.
_LARGEST_COUNT = 2**62
# Influences are rounded before they are sorted, so that rounding noise does not decide between equals.
_INFLUENCE_DECIMALS = 6


class SplitCoverage(NamedTuple):
    """How many bus splits were tried, for the report to the user."""

    n_buses: int = 0  # the buses that can be split
    n_splits: int = 0  # the splits tried at all of them
    max_per_bus: int = 0  # the most splits tried at one bus
    n_buses_cut_short: int = 0  # the buses that have more splits than were tried
    min_per_bus_cut_short: int = 0  # the fewest splits tried at one of those


class _MovableTerminals(NamedTuple):
    """The terminals that a split may move, in CSR form with a row for each bus of the grid."""

    indptr: Ints
    terminals: Ints  # at each bus first the branch ends and then the units, each by falling influence
    n_branches: Ints  # per bus: how many of its terminals are branch ends
    has_fixed_element: Bools  # per bus: a coupler, a slack, or a unit with power has to stay on the old half
    influence_mw: Floats  # per bus: the summed influence of those branches


def split_cuts(
    terminals: Terminals, candidates: Candidates, states: Sequence[GridState], max_splits: int | None
) -> tuple[Cuts, SplitCoverage]:
    """The cuts for the splits of the candidate buses, at most `max_splits` for each. A bus's splits form a group.

    The overloads of the `states` decide which buses and branches come first.
    """
    movable = _movable_terminals(terminals, candidates, _branch_influence(states))
    buses = np.flatnonzero(movable.n_branches >= 2 * MIN_BRANCHES_PER_HALF)
    buses = buses[np.argsort(-movable.influence_mw[buses].round(_INFLUENCE_DECIMALS), kind="stable")]

    # A bus's layout is all that its list of splits depends on. Many buses have the same one.
    n_units = np.diff(movable.indptr) - movable.n_branches
    layouts = np.stack([movable.n_branches, n_units, movable.has_fixed_element], axis=1)[buses]
    distinct_layouts, layout_of_bus = np.unique(layouts, axis=0, return_inverse=True)
    counts = ints([min(_count_splits(*layout), _LARGEST_COUNT) for layout in distinct_layouts.tolist()])
    n_possible = counts[layout_of_bus.ravel()]
    n_snapshots = terminals.state.solution.power.shape[1]
    n_tried = _choose_split_counts(n_possible, max_splits, len(states) * n_snapshots)

    cuts = _first_split_cuts(terminals, movable, buses, layouts, n_tried)
    n_tried_if_cut_short = n_tried[n_tried < n_possible]
    coverage = SplitCoverage(
        n_buses=len(buses),
        n_splits=len(cuts.bus),
        max_per_bus=int(n_tried.max(initial=0)),
        n_buses_cut_short=len(n_tried_if_cut_short),
        min_per_bus_cut_short=int(min(n_tried_if_cut_short, default=0)),
    )
    return cuts, coverage


def _branch_influence(states: Sequence[GridState]) -> Floats:
    """Per branch: the MW by which the summed overload would change, to first order, if its flow went another way.

    With w the weight of each branch's flow in the summed overload, that is for branch k, summed over the states,

        |w[k] - (change of w' flows per MW sent from k's from bus to its to bus)| x the largest |flow| on k
    """
    n_branches = states[0].grid.n_branches
    influence_mw = np.zeros(n_branches)
    for state in states:
        equations = state.system.flow_equations
        rows = state.overloaded_rows
        direction = np.sign((np.sign(state.monitored_flows) * state.overload_mw)[rows].sum(axis=1))
        weight = sparse.csr_array(direction[None]) @ state.branch_weights[rows]
        # The susceptance matrix is symmetric, so one solve gives the change for a transfer across every branch.
        angle_differences = equations._replace(susceptance=np.ones(n_branches))
        change_per_mw = state.system.solve(equations.weighted_injections(weight), angle_differences)
        influence_mw += np.abs(weight.toarray() - change_per_mw)[0] * np.abs(state.solution.flows).max(axis=1)
    return influence_mw


def _movable_terminals(terminals: Terminals, candidates: Candidates, branch_influence_mw: Floats) -> _MovableTerminals:
    """At the candidate buses, every live branch may move, and each candidate unit that has power and is no slack."""
    state = terminals.state
    grid = state.grid
    power = state.solution.power
    first_unit = terminals.first_unit
    has_power = power.any(axis=1)
    is_movable = terminals.is_live & np.isin(terminals.bus, candidates.buses_to_split)
    is_movable[first_unit:] &= has_power & np.isin(np.arange(len(power)), candidates.units_in_splits)
    is_movable[first_unit + state.slack_units] = False

    # A unit's influence is its largest MW. The last key of `lexsort` sorts first.
    influence_mw = np.concatenate([branch_influence_mw, branch_influence_mw, np.abs(power).max(axis=1)])
    movable = np.flatnonzero(is_movable)
    sort_keys = (-influence_mw[movable].round(_INFLUENCE_DECIMALS), movable >= first_unit, terminals.bus[movable])
    movable = movable[np.lexsort(sort_keys)]
    branch_ends = movable[movable < first_unit]

    is_closed_coupler = grid.closed & grid.ideal
    has_fixed_element = np.zeros(grid.n_buses, dtype=bool)
    has_fixed_element[grid.from_bus[is_closed_coupler]] = True
    has_fixed_element[grid.to_bus[is_closed_coupler]] = True
    has_fixed_element[state.system.slack_buses] = True
    has_fixed_element[grid.unit_bus[has_power & ~is_movable[first_unit:]]] = True
    return _MovableTerminals(
        indptr=np.searchsorted(terminals.bus[movable], np.arange(grid.n_buses + 1)),
        terminals=movable,
        n_branches=np.bincount(terminals.bus[branch_ends], minlength=grid.n_buses),
        has_fixed_element=has_fixed_element,
        influence_mw=floats(np.bincount(terminals.bus[branch_ends], influence_mw[branch_ends], grid.n_buses)),
    )


def _choose_split_counts(n_possible: Ints, max_splits: int | None, cells_per_split: int) -> Ints:
    """How many splits to try at each bus, of the `n_possible`. The most influential bus comes first."""
    if max_splits is not None:
        return np.minimum(n_possible, max_splits)
    n_basic = np.minimum(n_possible, _SPLITS_PER_BUS)
    n_extra = np.minimum(n_possible, _SPLITS_PER_INFLUENTIAL_BUS) - n_basic
    budget = min(_MAX_EXTRA_SPLITS, _MAX_EXTRA_SPLIT_CELLS // cells_per_split)
    return n_basic + np.where(np.cumsum(n_extra) <= budget, n_extra, 0)


def _first_split_cuts(
    terminals: Terminals, movable: _MovableTerminals, buses: Ints, layouts: Ints, n_tried: Ints
) -> Cuts:
    """The cuts for the first `n_tried` splits of each of the `buses`.

    `layouts` has a row per bus: its numbers of movable branches and units, and whether it has a fixed element.
    """
    sizes = [ints([0])]  # the leading 0 makes their cumulative sum a CSR index pointer
    moved_terminals = [ints()]
    split_buses = [ints()]
    # Buses with the same layout and the same number of splits share one enumeration.
    enumerations, enumeration_of_bus = np.unique(np.column_stack([layouts, n_tried]), axis=0, return_inverse=True)
    for number, (n_branches, n_units, has_fixed_element, n_splits) in enumerate(enumerations.tolist()):
        split_sizes, members = _first_splits(n_branches, n_units, has_fixed_element, n_splits)
        alike_buses = buses[enumeration_of_bus.ravel() == number]
        alike_buses = alike_buses[np.argsort(terminals.state.system.row_of_bus[alike_buses])]
        sizes.append(np.tile(split_sizes, len(alike_buses)))
        moved_terminals.append(movable.terminals[(movable.indptr[alike_buses, None] + members).ravel()])
        split_buses.append(np.repeat(alike_buses, len(split_sizes)))
    indptr = np.cumsum(np.concatenate(sizes))
    cut_terminals = np.concatenate(moved_terminals)
    bus = np.concatenate(split_buses)

    def action_at(position: int) -> Action:
        moved = cut_terminals[indptr[position] : indptr[position + 1]]
        branches = moved[moved < terminals.first_unit] % terminals.n_branches
        units = moved[moved >= terminals.first_unit] - terminals.first_unit
        split = BusSplit(
            bus=int(bus[position]), branches=tuple(sorted(branches.tolist())), units=tuple(sorted(units.tolist()))
        )
        return Action("split", split=split)

    return terminals.cuts(indptr=indptr, terminals=cut_terminals, bus=bus, group=bus, action_at=action_at)


def _count_splits(n_branches: int, n_units: int, has_fixed_element: bool) -> int:
    """The number of splits of a bus, by the formula in the module's docstring."""
    n_too_small = sum(comb(n_branches, size) for size in range(MIN_BRANCHES_PER_HALF))
    count: int = (2**n_branches - 2 * n_too_small) * 2**n_units
    return count if has_fixed_element else count // 2


@lru_cache(maxsize=1024)
def _first_splits(n_branches: int, n_units: int, has_fixed_element: bool, n_splits: int) -> tuple[Ints, Ints]:
    """The first splits of `_enumerate_splits` as arrays: the size of each, and all their members in a row."""
    splits = list(islice(_enumerate_splits(n_branches, n_units, has_fixed_element), n_splits))
    return ints(list(map(len, splits))), ints(list(chain.from_iterable(splits)))


def _enumerate_splits(n_branches: int, n_units: int, has_fixed_element: bool) -> Iterator[tuple[int, ...]]:
    """Yield the terminals that each split of a bus moves, numbered within the bus: first its branches, then its units.

    Splits that move fewer terminals come first, and among those the ones that move more branches.
    """
    n_terminals = n_branches + n_units
    # Of a split and its mirror image, take the one that moves fewer terminals, and in a tie the one with branch 0.
    largest_size = n_terminals if has_fixed_element else n_terminals // 2
    for size in range(MIN_BRANCHES_PER_HALF, largest_size + 1):
        ties_with_mirror = not has_fixed_element and 2 * size == n_terminals
        most_branches = min(size, n_branches - MIN_BRANCHES_PER_HALF)
        fewest_branches = max(MIN_BRANCHES_PER_HALF, size - n_units)
        for n_moved_branches in range(most_branches, fewest_branches - 1, -1):
            for branches in combinations(range(n_branches), n_moved_branches):
                if ties_with_mirror and branches[0] != 0:
                    break
                for units in combinations(range(n_branches, n_terminals), size - n_moved_branches):
                    yield branches + units
