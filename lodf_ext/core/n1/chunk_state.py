"""One span of snapshots, as every block of a screening sees it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, floats
from ..machine.simd import LANES
from ..network.grid import Conditions
from ..network.monitors import Monitors
from ..network.solver import FlowEquations, Workspace
from ..network.system import DCSystem
from ..outages.sharing import Participants
from ..outages.single_outages import memory_order_key
from ..screening.buffer import ViolationBuffer
from ..screening.limits import TOLERANCE_MW, Limits
from .extremes import MonitoredRows
from .power_balance import PowerBalance
from .sweep import Sweep
from .sweep_kernel import Scratch
from .window_kernel import TILE, Windows

# With up to this many snapshots, a single is solved in each. With more, it is solved once.
FEW_SNAPSHOTS = 2
# The most loaded rows go first: they set each outage's highest loading early, which widens all windows.
_LEADING_ROWS = 32


class ChunkState:
    """The base flows, and the rated rows with their thresholds. Blocks only read it.

    With a `margin`, an overload of the intact grid counts again once it grows by that share of its limit.
    With None it never does.
    """

    def __init__(
        self, system: DCSystem, monitors: Monitors, conditions: Conditions, limits: Limits, margin: float | None
    ) -> None:
        self.system, self.base = system, system.base_case(conditions)
        before = monitors.flows_in_state(system.grid, self.base.flows, self.base.power)
        self.order = _ordered_rows(system, monitors.branch, before, limits.rating)
        self.monitors, before = monitors.take(self.order), before[self.order]
        self.limits = limits = Limits(*(floats(np.broadcast_to(values[self.order], before.shape)) for values in limits))
        size = np.abs(before)
        self.overloaded = size > (limits.emergency if margin is None else limits.normal) + TOLERANCE_MW
        worse = np.inf if margin is None else size + margin * np.minimum(limits.normal, size)
        self.rows = MonitoredRows(
            branch=self.monitors.branch[self.monitors.branch >= 0],
            before=before,
            threshold=np.maximum(limits.emergency, np.where(self.overloaded, worse, 0.0)) + TOLERANCE_MW,
            tolerated=np.maximum(limits.emergency, size * self.overloaded),
            percent_per_mw=100 / limits.rating,
        )
        self.balance = PowerBalance(system, self.base, conditions.unit_ranges)
        self.participants = Participants.of(system, self.base)
        self._spare: list[tuple[Workspace, Scratch, ViolationBuffer]] = []
        if before.shape[1] <= FEW_SNAPSHOTS:
            _ = self.sweep, self.expected  # now, rather than in each thread

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep.of(self.system, self.rows.branch)

    @cached_property
    def expected(self) -> Floats:
        """Per snapshot: a loading that few outages stay below, being a little less than that of several rows."""
        count = len(self.rows.branch)
        loading = np.abs(self.rows.before[:count]) * self.rows.percent_per_mw[:count]
        return (
            0.95 * np.partition(loading, -min(count, 4), axis=0)[-min(count, 4)]
            if count
            else np.zeros(loading.shape[1])
        )

    @contextmanager
    def scratch(self) -> Iterator[tuple[Workspace, Scratch, ViolationBuffer]]:
        """Memory for a sweep, handed on from block to block: fresh pages cost as much as a tenth of the work."""
        try:
            memory = self._spare.pop()
        except IndexError:
            scratch, room = Scratch.of(self.sweep, self.system.grid.n_branches), 2**16 + LANES * len(self.sweep.row)
            memory = Workspace.of(self.system.factor), scratch, ViolationBuffer.with_room(room)
        yield memory
        self._spare.append(memory)

    def windows(self) -> Windows:
        """Fresh ones, which are closed: nothing has been seen, so anything is a record."""
        branch = self.rows.branch
        start, end, weight = self.system.flow_equations.take(branch)
        meters = FlowEquations(np.where(weight > 0, start, end), np.where(weight > 0, end, start), np.abs(weight))
        highest, lowest = (per_tile(extreme, self.rows.before[: len(branch)]) for extreme in (np.maximum, np.minimum))
        closed = np.full(highest.shape, np.inf)
        per_percent = np.minimum(per_tile(np.minimum, self.limits.rating[: len(branch)]), 1e30) / 100
        bounds = np.stack([-closed, closed, highest, lowest, per_percent], axis=2) / meters.susceptance[:, None]
        return Windows(meters, self.system.tree.branch_preorder[branch], floats(bounds))


class LazyChunkState:
    """The first block that needs the span works it out, for the others of its process too. Only its inputs travel."""

    def __init__(self, snapshots: Ints, conditions: Conditions, limits: Limits) -> None:
        self.snapshots, self._conditions = snapshots, conditions
        # Most limits do not vary.
        self._limits = Limits(*(mw[:, :1].copy() if (mw == mw[:, :1]).all() else mw for mw in limits))
        self._lock, self._span = threading.Lock(), list[ChunkState]()

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyChunkState, (self.snapshots, self._conditions, self._limits)

    def get(self, system: DCSystem, monitors: Monitors, margin: float | None) -> ChunkState:
        with self._lock:
            if not self._span:
                self._span.append(ChunkState(system, monitors, self._conditions, self._limits, margin))
        return self._span[0]


def _ordered_rows(system: DCSystem, branch: Ints, before: Floats, rating: Floats) -> Ints:
    """The rated rows that can carry flow: leading branches, other branches in memory order, interfaces."""
    rated = np.isfinite(rating).any(axis=1)
    plain = np.flatnonzero(rated & (branch >= 0) & np.append(system.branch_is_live, False)[branch])
    key = memory_order_key(system, branch[plain])
    if len(plain) > _LEADING_ROWS and before.shape[1] > FEW_SNAPSHOTS:
        loading = (np.abs(before) / rating).max(axis=1)[plain]
        key[np.argpartition(-loading, _LEADING_ROWS)[:_LEADING_ROWS]] = -1
    order = np.sort(key * len(branch) + plain) % max(len(branch), 1)
    return np.concatenate([order, np.flatnonzero(rated & (branch < 0))])


def per_tile(extreme: np.ufunc, values: Floats) -> Floats:
    """Tiles x lines from lines x snapshots."""
    return extreme.reduceat(values, np.arange(0, values.shape[1], TILE), axis=1).T
