"""The back substitution as a list of steps, with the monitored rows that each step completes.

A solver row's angle is needed only by its descendants in the elimination tree. So the angles live on a
stack as deep as that tree, which stays in the first-level cache however large the grid is.

A subtree that nothing is injected into depends only on the angles at its boundary. Its flows then change by
at most a gain times the spread of those angles, which lets the kernel pass over it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import LANES, absolute, aligned, broadcast, fma, lane_sum, load, store
from ..network.system import DCSystem

Offsets = NDArray[np.uint32]
# Columns of `Sweep.steps`. Offsets are into the stack; a step's terms and rows begin where the last one's end.
OFFSET, TERMS_END, ROWS_END, SUBTREE = range(4)
# Columns of `Sweep.subtrees`.
FIRST_STEP, LAST_STEP, FIRST_GAIN, GROUNDED = range(4)
_SMALLEST_WITH_SUBTREES = 32  # solver rows


class Sweep(NamedTuple):
    steps: Offsets  # from the ground down
    source: Offsets  # per term
    value: Floats
    far: Offsets  # per row, in the order in which they are checked: the offset of its other end
    branch: Offsets
    row: Ints
    weight: Floats
    subtrees: Ints  # the first stands for none
    gain: Floats  # per subtree and row in it: rad across the row per rad of spread
    depth: int

    @staticmethod
    def of(system: DCSystem, branches: Ints) -> "Sweep":
        (first, other, value), ground = system.factor.upper, system.reference_row
        start, end, weight = system.flow_equations.take(branches)
        near, far, terms = np.minimum(start, end), np.maximum(start, end), np.diff(first)
        depth, extent, parent = np.zeros(ground + 1, dtype=np.int64), np.arange(ground + 1), np.full(ground + 1, ground)
        _measure_tree(first, other, parent, depth, extent)
        # Pivoting, or an entry that cancelled, can make a row depend on one that is not its ancestor.
        nested = (extent[far] <= near).all() and (extent[other] <= np.arange(ground).repeat(terms)).all()
        if not (system.factor.symmetric and nested):
            depth = extent = np.arange(ground + 1)
        offset, row = (depth * LANES).astype(np.uint32), np.sort(len(near) * (ground - near) + np.arange(len(near)))
        row %= max(len(near), 1)

        # The largest subtrees of up to 4, 16, 64, ... rows.
        size = np.arange(ground + 1) - extent + 1
        level = (np.frexp(size - 1)[1] + 1) // 2
        roots = np.flatnonzero((size > 1) & (level < level[parent]) & (ground >= _SMALLEST_WITH_SUBTREES))
        subtree = np.zeros(ground + 1, dtype=np.int64)
        subtree[roots] = 1 + np.arange(len(roots))
        counts = np.append(terms, 0), np.bincount(near, minlength=ground + 1)
        steps = np.stack([offset[::-1], *(np.cumsum(count[::-1]) for count in counts), subtree[::-1]], axis=1)
        subtrees = np.zeros((len(roots) + 1, 4), dtype=np.int64)
        subtrees[1:, FIRST_STEP], subtrees[1:, LAST_STEP] = ground - roots, ground - extent[roots]
        rows = steps[ground - extent[roots], ROWS_END] - steps[ground - roots - 1, ROWS_END]
        subtrees[1:, FIRST_GAIN] = rows.cumsum() - rows

        # Reversed, the farthest row of each step comes first. The nearest was stored only just now.
        sweep = Sweep(
            steps.astype(np.uint32), offset[other[::-1]], value[::-1].copy(), offset[far[row]],
            branches[row].astype(np.uint32), row, np.where(start <= end, weight, -weight)[row], subtrees,
            np.zeros(rows.sum()), int(depth.max()) + 1,
        )  # fmt: skip
        if len(roots):
            _find_gains(sweep, aligned(sweep.depth), np.zeros(len(sweep.gain)))
        return sweep


@kernel
def _measure_tree(first: Offsets, other: Offsets, parent: Ints, depth: Ints, extent: Ints) -> None:
    """`extent` is the first of the deeper rows that come just before each row."""
    ground = len(depth) - 1
    for row in range(ground - 1, -1, -1):
        if first[row] < first[row + 1]:
            parent[row] = other[first[row]]
        depth[row] = depth[parent[row]] + 1
    for row in range(1, ground + 1):
        while extent[row] > 0 and depth[extent[row] - 1] > depth[row]:
            extent[row] = extent[extent[row] - 1]


@kernel
def _find_gains(sweep: Sweep, stack: Floats, net: Floats) -> None:
    """Raise each angle at a subtree's boundary in a lane of its own, and add up what that does across each row."""
    steps, source, value, far, _, _, _, subtrees, gain, _ = sweep
    for subtree in range(1, len(subtrees)):
        root, last = subtrees[subtree, FIRST_STEP], subtrees[subtree, LAST_STEP]
        begin, stop = np.int64(steps[root - 1, TERMS_END]), np.int64(steps[root, TERMS_END])
        cell = subtrees[subtree, FIRST_GAIN] - np.int64(steps[root - 1, ROWS_END])
        # If an entry of the factor has cancelled, the boundary may be incomplete. The gains are NaN then.
        for offset in range(0, steps[root, OFFSET], LANES):
            store(stack, offset, broadcast(np.nan if offset else 0.0))
        for chunk in range(begin, max(stop, begin + 1), LANES):
            for term in range(begin, stop):
                store(stack, source[term], broadcast(0.0))
                if chunk <= term < chunk + LANES:
                    stack[source[term] // LANES, term - chunk] = 1.0
            for step in range(root, last + 1):
                angle = broadcast(0.0)
                for entry in range(steps[step - 1, TERMS_END], steps[step, TERMS_END]):
                    angle = fma(broadcast(value[entry]), load(stack, source[entry]), angle)
                store(stack, steps[step, OFFSET], angle)
                for row in range(steps[step - 1, ROWS_END], steps[step, ROWS_END]):
                    across = angle - load(stack, far[row])
                    gain[cell + row] += lane_sum(absolute(across))
                    net[cell + row] += lane_sum(across)
        # What the boundary does not account for is the ground's part.
        for row in range(steps[root - 1, ROWS_END], steps[last, ROWS_END]):
            subtrees[subtree, GROUNDED] |= abs(net[cell + row]) > 1e-14
            half = 0.5000001 * (gain[cell + row] + abs(net[cell + row])) + 1e-30
            gain[cell + row] = half if half < np.inf else np.inf
