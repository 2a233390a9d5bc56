"""Lower bounds on the overload that trials leave: a quick one for all, and a close one for the promising.

The overload is a sum over rows and variants, so the exact sum over some of them bounds it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, chunk_slices, floats, ints
from ..machine.execution import for_each
from ..machine.simd import LANES, padded
from ..network.solver import FlowEquations, Workspace
from ..network.system import DCSystem
from .kernel import Forced, WatchedRows, add_overloads
from .trials import Effect, Trials, flows_after
from .variant import Variant, loading, overload

_TRIALS_PER_TASK = 8192


def influence(variants: Sequence[Variant]) -> Floats:
    """Per branch: the MW by which the overloads would change, to first order, if its flow went another way."""
    total = np.zeros(variants[0].grid.n_branches)
    for variant in variants:
        system, rows = variant.system, variant.overloaded
        direction = np.sign((np.sign(variant.readings) * variant.excess)[rows].sum(axis=1))
        own = sparse.csr_array(direction[None]) @ variant.weights[rows]
        across = system.solve(
            system.flow_equations.weighted(own), FlowEquations(*system.flow_equations[:2], np.ones(len(total)))
        )
        total += np.abs(own.toarray() - across)[0] * np.abs(variant.base.flows).max(axis=1)
    return total


def bounds_hold(intact: DCSystem, variants: Sequence[Variant]) -> bool:
    """They take the shares of a loss as given. An action that moves power between two slacks can change those."""
    several_slacks = len(intact.slack_buses) > 1 and not intact.grid.islands_get_own_slack
    return not (several_slacks and any(each.sharing is not None and each.sharing.losses for each in variants))


def _watched(variant: Variant) -> Iterator[WatchedRows]:
    """The overloaded rows, 16 at a time."""
    weights = variant.weights[variant.overloaded]
    meters, lane = (
        variant.system.flow_equations.weighted(weights),
        np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr)),
    )
    read, line = np.unique(weights.indices, return_inverse=True)
    slot = np.zeros(variant.grid.n_branches, dtype=np.int64)
    slot[read] = np.arange(1, len(read) + 1)
    for part in chunk_slices(weights.shape[0], LANES):
        rows, own = variant.overloaded[part], slice(weights.indptr[part.start], weights.indptr[part.stop])
        weight, snapshots = np.zeros((len(read) + 1, LANES)), np.flatnonzero(variant.excess[rows].any(axis=0))
        weight[line[own] + 1, lane[own] % LANES] = weights.data[own]
        flow, limit = (padded(values[rows][:, snapshots].T) for values in (variant.readings, variant.limits.normal))
        block = meters._replace(indptr=meters.indptr[part.start : part.stop + 1])
        yield WatchedRows(block, slot, weight, snapshots, flow, limit)


class OverloadBounds:
    """For the variants of one state. `per_unit` is the voltage that ratings follow, by bus and snapshot."""

    def __init__(self, variants: Sequence[Variant], per_unit: Floats | None) -> None:
        self.variants, self.per_unit = variants, per_unit
        self._rows_at: dict[Variant, Any] = {}

    def quick(self, trials: Trials) -> tuple[Floats, Bools]:
        """From the rows that are overloaded now. Also returns which trials change their overload at all."""
        every = np.arange(len(trials.group))
        bound, matters = np.zeros(len(every)), np.zeros(len(every), dtype=bool)
        for variant in self.variants:
            effect = trials.effect(variant, every)
            left = self._left(variant, effect)
            unknown = effect.unknown
            if (couplers := _couplers(variant) & variant.excess.any(axis=1)).any():
                unknown = unknown | (self._touching(variant, trials.rewired) @ couplers)
            matters |= unknown | (np.abs(left - variant.excess.sum()) > 1e-7)
            if (gain := self._gain(trials, every)).any():
                limits = np.where(variant.excess > 0, variant.limits.normal, 0.0).sum(axis=1)
                left -= gain * (self._touching(variant, trials.regrouped) @ limits)
            bound += np.where(effect.cuts_off, np.inf, np.where(unknown, 0.0, np.maximum(left, 0.0)))
        return bound, matters

    @staticmethod
    def _left(variant: Variant, effect: Effect) -> Floats:
        system, matrix, left = variant.system, effect.forced, np.empty(len(effect.driver))
        first, branch, blocks = ints(matrix.indptr), ints(matrix.indices), list(_watched(variant))
        start, end = system.row_of_bus[system.grid.from_bus], system.row_of_bus[system.grid.to_bus]

        def work(part: slice) -> None:
            own = first[part.start : part.stop + 1]
            forced = Forced(own, branch, matrix.data, floats(effect.driver[part]), start, end)
            sums, space = np.zeros((len(own) - 1, LANES)), Workspace.of(system.factor)
            for block in blocks:
                add_overloads(system.factor, forced, block, sums, space)
            left[part] = sums.sum(axis=1)

        for_each(work, chunk_slices(len(left), _TRIALS_PER_TASK))
        return left

    def close(self, trials: Trials, which: Ints) -> tuple[Floats, Floats]:
        """From every row. Also returns a bound on the highest loading."""
        bound, highest, gain = np.zeros(len(which)), np.zeros(len(which)), self._gain(trials, which)
        for variant in self.variants:
            effect, (rating, limit, _) = trials.effect(variant, which), variant.limits
            sizes = _read(variant, flows_after(variant, effect))
            np.abs(sizes, out=sizes)
            sizes[effect.unknown] = 0.0
            if (couplers := _couplers(variant)).any():
                trial, row = self._touching(variant, trials.rewired[which]).nonzero()
                sizes[trial[couplers[row]], row[couplers[row]]] = 0.0
            if gain.any():
                trial, row = self._touching(variant, trials.regrouped[which]).nonzero()
                sizes[trial, row] /= 1 + gain[trial, None]
            trial, cell = np.divmod(np.flatnonzero(sizes > limit), limit.size)
            excess = overload(sizes.reshape(len(which), -1)[trial, cell], limit.ravel()[cell])
            bound += np.bincount(trial, excess, len(which))
            # The loading decides only among equals, and those are many only where no overload is left.
            clear = bound == 0
            highest[clear] = np.maximum(highest[clear], loading(sizes[clear], rating).max(axis=(1, 2), initial=0.0))
        return bound, highest

    def _gain(self, trials: Trials, which: Ints) -> Floats:
        """The share by which ratings may rise at the node that a trial joins or parts."""
        gain, ends = np.zeros(len(which)), trials.regrouped[which]
        if self.per_unit is not None and (there := ends[:, 0] >= 0).any():
            # A bus that the search has added counts with the lowest voltage of all.
            per_unit = np.vstack([self.per_unit, self.per_unit.min(axis=0)])
            one, other = (per_unit[np.minimum(bus, len(self.per_unit))] for bus in ends[there].T)
            ratio = np.maximum(np.maximum(one, other), 1.0) / np.minimum(one, other)
            joins = (ends[there, 0] != ends[there, 1])[:, None]
            gain[there] = np.where(joins, ratio, np.maximum(1 / one, 1.0)).max(axis=1) - 1
        return gain

    def _touching(self, variant: Variant, ends: Ints) -> Any:
        """Sparse trials x rows: 1 where the row is a branch at the node of one of the two buses."""
        return _at_nodes(variant, ends) @ self._rows_by_node(variant)

    def _rows_by_node(self, variant: Variant) -> Any:
        if variant not in self._rows_at:
            grid, branch = variant.grid, variant.watch.rows
            ends = np.where(branch[:, None] >= 0, np.stack([grid.from_bus[branch], grid.to_bus[branch]], axis=1), -1)
            self._rows_at[variant] = _at_nodes(variant, ends).T.tocsr()
        return self._rows_at[variant]


def _couplers(variant: Variant) -> Bools:
    return variant.watch.rows != variant.monitors.branch


def _at_nodes(variant: Variant, pairs: Ints) -> Any:
    node, first = variant.system.islands.node, 2 * np.arange(len(pairs) + 1)
    return sparse.csr_array(((pairs >= 0).ravel(), node[pairs].ravel(), first), (len(pairs), len(node)))


def _read(variant: Variant, flows: Floats) -> Floats:
    """Trials x rows x snapshots from trials x branches x snapshots."""
    monitors, (count, size, snapshots) = variant.monitors, flows.shape
    if np.array_equal(monitors.branch, np.arange(size)):
        return flows
    readings = flows.take(monitors.branch, axis=1)
    if len(rows := monitors.interface_rows):
        change = monitors.interfaces @ (flows - variant.base.flows).transpose(1, 0, 2).reshape(size, -1)
        readings[:, rows] = variant.readings[rows] + change.reshape(-1, count, snapshots).transpose(1, 0, 2)
    return readings
