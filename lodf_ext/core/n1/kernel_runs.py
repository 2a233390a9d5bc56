"""The Python loops around the two DC screening kernels. `block.py` calls them for the monitored branches.

A kernel can neither allocate memory nor be interrupted. So it is called for a short stretch of the work at a time, and
returns early if its violation buffer might overflow. Between two calls, the buffer is drained into the block's
findings, and the block ends if the user has pressed Ctrl-C.
"""

from ..arrays import Bools, Floats
from ..machine.execution import raise_if_cancelled
from ..machine.simd import LANES, padded
from ..network.solver import Workspace
from ..outages.columns import CaseColumns
from ..outages.single_outages import SingleOutages
from ..screening.buffer import ViolationBuffer
from .block_findings import BlockFindings
from .chunk_state import BUFFERED_VIOLATIONS, ChunkState
from .per_snapshot_kernel import NORMAL_PASS, CasesToScreen, screen_vectors
from .time_series_kernel import OutageSeries, Position, SafeRanges, screen_time_series

# The work in one call of each kernel, which is small enough for Ctrl-C to be prompt.
_ROW_VISITS_PER_CALL = 2**23  # vectors of 16 cases x (matrix rows + monitored branches), for `screen_vectors`
_OUTAGES_PER_CALL = 16 * LANES  # for `screen_time_series`


def run_per_snapshot_kernel(
    chunk: ChunkState,
    block: BlockFindings,
    columns: CaseColumns,
    is_valid: Bools,
    *,
    first_case: int = 0,
    first_pass: int = NORMAL_PASS,
) -> None:
    """Solve some cases in each snapshot of the chunk, and enter their flows on the monitored branches into `block`.

    `columns` has the equivalent injections of the block's cases from `first_case` on. A column counts only where
    `is_valid`. With `first_pass=NEARBY_PASS`, only the running maxima of the branches near the outages are raised.
    """
    system = chunk.system
    plan = chunk.plan
    if not len(plan.branch):
        return
    cases = CasesToScreen(
        columns=columns,
        first_case=first_case,
        is_valid=padded(is_valid),
        first_pass=first_pass,
        expected_loading=chunk.expected_loading,
    )
    n_vectors = len(cases.is_valid) // LANES * chunk.n_snapshots
    vectors_per_call = _ROW_VISITS_PER_CALL // (len(plan.branch) + system.reference_row) + 1
    position = 0
    with chunk.borrow_scratch() as (scratch, buffer):
        while position < n_vectors:
            raise_if_cancelled()
            stop = min(position + vectors_per_call, n_vectors)
            position = screen_vectors(system.factor, plan, cases, block.tally(buffer), scratch, position, stop)
            block.keep_violations(*buffer.drain())


def run_time_series_kernel(
    chunk: ChunkState, block: BlockFindings, outages: SingleOutages, pre_outage_mw: Floats
) -> None:
    """Solve each single outage once, and enter its flows on the monitored branches in all snapshots into `block`.

    The `outages` are all of the block's cases. `pre_outage_mw` is outages x snapshots.
    """
    system = chunk.system
    solver = Workspace.of(system.factor)
    series = OutageSeries.of(outages, pre_outage_mw)
    buffer = ViolationBuffer.with_capacity(BUFFERED_VIOLATIONS)
    ranges = SafeRanges.empty(system, chunk.rows, chunk.limits.rating)
    position = Position(first_outage=0, tile=0, row=0)
    while position.first_outage < len(outages):
        raise_if_cancelled()
        stop = min(position.first_outage + _OUTAGES_PER_CALL, len(outages))
        position = screen_time_series(system.factor, series, ranges, block.tally(buffer), solver, position, stop)
        block.keep_violations(*buffer.drain())
