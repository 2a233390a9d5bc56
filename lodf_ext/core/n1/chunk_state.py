"""The base case and the limits of one chunk of snapshots, which all blocks of a DC screening share.

This is where a violation is defined. With the base flow f of a monitored row, a post-outage flow is one if

    |flow| > emergency limit + TOLERANCE_MW

and, for a row that is overloaded in the base case already, also

    |flow| > |f| + margin x normal limit + TOLERANCE_MW

`screen_outages.py` and N-2 screening make a `LazyChunkState` per chunk, and `block.py` reads its `ChunkState`.
"""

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
from ..network.system import DCSystem
from ..outages.sharing import Participants
from ..outages.single_outages import memory_order_key
from ..screening.buffer import ViolationBuffer
from ..screening.limits import TOLERANCE_MW, Limits
from .back_substitution import BackSubstitutionPlan
from .per_snapshot_kernel import Scratch
from .power_balance import PowerBalance
from .tally import MonitoredRows

# With up to this many snapshots in a chunk, a single outage is solved in each. With more, it is solved once for all.
FEW_SNAPSHOTS = 2
# How many violations a kernel can gather before it returns to have its buffer drained.
BUFFERED_VIOLATIONS = 2**16
# With many snapshots, this many of the most loaded branches are checked first. They set each outage's highest loading
# early, which lets the time series kernel skip more of the other branches.
_N_LEADING_BRANCHES = 32
# Each case is expected to reach this share of the base loading of the fourth most loaded branch.
_EXPECTED_SHARE = 0.95
_EXPECTED_RANK = 4


class ChunkState:
    """The base case of one chunk, and its monitored rows with their thresholds. Blocks only read it.

    Rows without a rating and branches out of service are left out, and the others are reordered. With `margin=None`, a
    row whose base flow is above its emergency limit is never a violation.

    Attributes
    ----------
    base
        The flows of all branches and the power of all units, in the intact grid.
    row_numbers
        For each row here, its position among the study's monitored rows.
    monitors, limits, rows
        What each row is, its limits (rows x snapshots, MW), and the arrays that the kernels compare flows with.
    overloaded_in_base_case
        Rows x snapshots: whether the base flow is above the normal limit, or without a margin the emergency limit.
    balance
        Finds the load that an outage loses, and the slacks that it drives beyond a limit.
    participants
        The units that share lost power, or None if the slacks take it up.
    """

    def __init__(
        self, system: DCSystem, monitors: Monitors, conditions: Conditions, limits: Limits, margin: float | None
    ) -> None:
        self.system = system
        self.base = system.base_case(conditions)
        self.n_snapshots: int = self.base.flows.shape[1]
        base_mw = monitors.flows_in_state(system.grid, self.base.flows, self.base.power)
        self.row_numbers = _rows_in_screening_order(system, monitors.branch, base_mw, limits.rating)
        self.monitors = monitors.take(self.row_numbers)
        base_mw = base_mw[self.row_numbers]
        limits = Limits._make(floats(np.broadcast_to(mw[self.row_numbers], base_mw.shape)) for mw in limits)
        self.limits = limits

        abs_base_mw = np.abs(base_mw)
        overloaded = abs_base_mw > (limits.emergency if margin is None else limits.normal) + TOLERANCE_MW
        # For an overloaded row the minimum is the normal limit. For the others it keeps an infinite limit out.
        worsened_mw = np.inf if margin is None else abs_base_mw + margin * np.minimum(limits.normal, abs_base_mw)
        self.overloaded_in_base_case = overloaded
        self.rows = MonitoredRows(
            branch=self.monitors.branch[self.monitors.branch >= 0],
            base_mw=base_mw,
            threshold_mw=np.maximum(limits.emergency, np.where(overloaded, worsened_mw, 0.0)) + TOLERANCE_MW,
            tolerated_mw=np.maximum(limits.emergency, np.where(overloaded, abs_base_mw, 0.0)),
            percent_per_mw=100 / limits.rating,
        )

        self.balance = PowerBalance(system, self.base, conditions.unit_ranges)
        self.participants = Participants.of(system, self.base)
        self._idle_scratch: list[tuple[Scratch, ViolationBuffer]] = []
        if self.n_snapshots <= FEW_SNAPSHOTS:
            # Every block needs these two, so they are computed here rather than by several threads at once.
            _ = self.plan
            _ = self.expected_loading

    @cached_property
    def plan(self) -> BackSubstitutionPlan:
        """The order in which the per-snapshot kernel computes angles and checks the monitored branches."""
        return BackSubstitutionPlan.of(self.system, self.rows.branch)

    @cached_property
    def expected_loading(self) -> Floats:
        """Per snapshot, a loading in percent that nearly every case reaches on some branch.

        It is a little less than the base loading of several branches, and few outages relieve all of those. It affects
        only the speed of the per-snapshot kernel, which solves a case again if it stays below.
        """
        n_branches = len(self.rows.branch)
        if not n_branches:
            return np.zeros(self.n_snapshots)
        base_loading = np.abs(self.rows.base_mw[:n_branches]) * self.rows.percent_per_mw[:n_branches]
        rank = min(n_branches, _EXPECTED_RANK)
        return _EXPECTED_SHARE * np.partition(base_loading, -rank, axis=0)[-rank]

    @contextmanager
    def borrow_scratch(self) -> Iterator[tuple[Scratch, ViolationBuffer]]:
        """Lend the per-snapshot kernel memory that no other thread is using.

        It is handed on from block to block, because fresh pages cost as much as a tenth of the work.
        """
        try:
            memory = self._idle_scratch.pop()
        except IndexError:
            # The kernel goes on only while the buffer could take a violation of every branch in every lane.
            capacity = BUFFERED_VIOLATIONS + LANES * len(self.plan.branch)
            memory = Scratch.allocate(self.system, self.plan), ViolationBuffer.with_capacity(capacity)
        yield memory
        self._idle_scratch.append(memory)


class LazyChunkState:
    """The inputs of a `ChunkState`, which the first block that needs it computes for all blocks of its process.

    Only the inputs are pickled, and so sent to Dask workers. `snapshots` are the study's numbers for the chunk's.
    """

    def __init__(self, snapshots: Ints, conditions: Conditions, limits: Limits) -> None:
        self.snapshots = snapshots
        self._conditions = conditions
        # Most limits are the same in every snapshot. One column of those is enough.
        self._limits = Limits._make(mw[:, :1].copy() if (mw == mw[:, :1]).all() else mw for mw in limits)
        self._lock = threading.Lock()
        self._state: ChunkState | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyChunkState, (self.snapshots, self._conditions, self._limits)

    def get(self, system: DCSystem, monitors: Monitors, margin: float | None) -> ChunkState:
        """Return the state. It is computed from the arguments of the first call, so all calls must pass the same."""
        with self._lock:
            if self._state is None:
                self._state = ChunkState(system, monitors, self._conditions, self._limits, margin)
            return self._state


def _rows_in_screening_order(system: DCSystem, branch: Ints, base_mw: Floats, rating_mw: Floats) -> Ints:
    """Return the monitored rows that have a rating and can carry flow, in the order in which they are screened.

    With many snapshots, the most loaded branches lead. The other branches follow in the order in which their angles lie
    in memory, and interfaces come last. `branch` is per row, with -1 for an interface; the others are rows x snapshots.
    """
    is_rated = np.isfinite(rating_mw).any(axis=1)
    is_live_branch = (branch >= 0) & np.append(system.branch_is_live, False)[branch]
    branch_rows = np.flatnonzero(is_rated & is_live_branch)
    sort_key = memory_order_key(system, branch[branch_rows])
    if len(branch_rows) > _N_LEADING_BRANCHES and base_mw.shape[1] > FEW_SNAPSHOTS:
        peak_loading = (np.abs(base_mw) / rating_mw).max(axis=1)[branch_rows]
        sort_key[np.argpartition(-peak_loading, _N_LEADING_BRANCHES)[:_N_LEADING_BRANCHES]] = -1
    # Sorting key x count + row orders the rows by their key, and the remainder gives the row back.
    sorted_branch_rows = np.sort(sort_key * len(branch) + branch_rows) % max(len(branch), 1)
    return np.concatenate([sorted_branch_rows, np.flatnonzero(is_rated & (branch < 0))])
