"""Kernels that solve 16 sparse right-hand sides at a time and read flows off the angles."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, floats, ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, aligned, broadcast, fma, load, store, store_across
from .factorization import LUFactors


class Injections(NamedTuple):
    """Sparse columns: column k puts `mw[first[k]:first[k + 1]]` in at `at[...]`."""

    indptr: Ints
    rows: Ints
    mw: Floats

    @property
    def columns(self) -> int:
        return len(self.indptr) - 1

    @staticmethod
    def regular(at: Ints, mw: Floats) -> "Injections":
        """From two columns x entries arrays."""
        return Injections(np.arange(len(at) + 1, dtype=np.int64) * at.shape[1], ints(at).ravel(), floats(mw).ravel())

    @staticmethod
    def repeated(first: Ints, at: Ints, mw: Floats) -> "Injections":
        """The same columns once for each line of the lines x entries `mw`."""
        if len(mw) > 1:
            first = np.append(first[:-1] + len(at) * np.arange(len(mw))[:, None], mw.size)
            at = np.tile(at, len(mw))
        return Injections(first, at, mw.ravel())

    @staticmethod
    def dense(at: Ints, mw: Floats) -> "Injections":
        """From a len(at) x columns array."""
        return Injections.regular(np.broadcast_to(at, mw.T.shape), mw.T)


class FlowEquations(NamedTuple):
    """Reading i is `weight[i] * (angle[start[i]] - angle[end[i]])`."""

    from_row: Ints
    to_row: Ints
    susceptance: Floats

    def take(self, which: Ints) -> "FlowEquations":
        return FlowEquations(self.from_row[which], self.to_row[which], self.susceptance[which])

    def weighted(self, weights: Any) -> Injections:
        """`as_injections` for each line of the sparse, compressed lines x meters `weights`."""
        each = self.take(weights.indices).as_injections()
        return Injections(2 * ints(weights.indptr), each.rows, each.mw * np.repeat(weights.data, 2))

    def as_injections(self) -> Injections:
        """B is symmetric, so a meter can trade places with a transfer."""
        return Injections.regular(
            np.stack([self.from_row, self.to_row], 1), np.stack([self.susceptance, -self.susceptance], 1)
        )


class Workspace(NamedTuple):
    """One thread's scratch memory."""

    angles: Floats  # rows x LANES
    touched: NDArray[np.uint8]
    words: NDArray[np.uint64]  # the same memory, to search it eight rows at a time
    reached: Ints
    lanes: Floats  # two spare vectors
    starts: Ints  # where each lane's readings go

    @staticmethod
    def of(factor: LUFactors) -> "Workspace":
        rows = len(factor.row_permutation)
        both = aligned(rows + 2)
        both[rows - 1] = 0.0  # the ground; every other row is written before it is read
        touched, reached = np.zeros(rows + -rows % 8, dtype=np.uint8), np.empty(rows, dtype=np.int64)
        return Workspace(
            both[:rows], touched, touched.view(np.uint64), reached, both[rows:], np.empty(LANES, dtype=np.int64)
        )


# Up to this many columns are read one by one.
_FEW = 4


@inlined
def touch(work: Workspace, row: int) -> None:
    """Make the row part of the next forward solve."""
    if row < len(work.angles) - 1 and not work.touched[row]:
        work.touched[row] = 1
        store(work.angles, row * LANES, broadcast(0.0))


@subroutine
def forward_substitution(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> int:
    """Solve with L. Only the rows that the injections reach are written, marked and listed. Returns their number."""
    x, touched, words = work.angles, work.touched, work.words
    first, other, value = factor.lower
    for lane in range(min(LANES, len(injections.indptr) - 1 - column)):
        for p in range(injections.indptr[column + lane], injections.indptr[column + lane + 1]):
            row = factor.row_permutation[injections.rows[p]]
            touch(work, row)
            if touched[row]:
                x[row, lane] += injections.mw[p]
    reached = 0
    for word in range(len(words)):
        for row in range(8 * word, 8 * word + 8 if words[word] else 0):
            if not touched[row]:
                continue
            work.reached[reached] = row
            reached += 1
            known = load(x, row * LANES)
            for p in range(first[row], first[row + 1]):
                target = other[p]
                so_far = load(x, target * LANES) if touched[target] else broadcast(0.0)
                touched[target] = 1
                store(x, target * LANES, fma(broadcast(value[p]), known, so_far))
    return reached


@subroutine
def solve_block(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> None:
    """Leave in `work.angles` the angles of 16 columns, from `column` on."""
    forward_substitution(factor, injections, column, work)
    x, touched = work.angles, work.touched
    first, other, value = factor.upper
    for row in range(len(x) - 2, -1, -1):
        angle = broadcast(0.0)
        if touched[row]:
            touched[row] = 0
            angle = load(x, row * LANES) * broadcast(factor.inverse_pivot[row])
        # Far rows first: the nearest was stored only just now.
        for p in range(np.int64(first[row + 1]) - 1, np.int64(first[row]) - 1, -1):
            angle = fma(broadcast(value[p]), load(x, other[p] * LANES), angle)
        store(x, row * LANES, angle)


@kernel
def solve_angles(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> None:
    """`solve_block`, for a caller in Python."""
    solve_block(factor, injections, column, work)


@inlined
def branch_flow_lanes(meters: FlowEquations, index: int, x: Floats) -> Floats:
    difference = load(x, meters.from_row[index] * LANES) - load(x, meters.to_row[index] * LANES)
    return difference * broadcast(meters.susceptance[index])


@kernel
def solve_columns(
    factor: LUFactors,
    injections: Injections,
    begin: int,
    stop: int,
    meters: FlowEquations,
    slot: Ints,
    out: Floats,
    work: Workspace,
) -> None:
    """Write the readings of each column k in begin:stop to the line `out[slot[k]]`."""
    x, count = work.angles, len(meters.susceptance)
    for column in range(begin, stop, LANES):
        solve_block(factor, injections, column, work)
        width = min(LANES, stop - column)
        for lane in range(LANES):
            work.starts[lane] = slot[column + lane if lane < width else column] * out.shape[1]
        in_fours = count - count % 4 if width > _FEW else 0
        for i in range(0, in_fours, 4):
            readings = (
                branch_flow_lanes(meters, i, x),
                branch_flow_lanes(meters, i + 1, x),
                branch_flow_lanes(meters, i + 2, x),
                branch_flow_lanes(meters, i + 3, x),
            )
            store_across(out, work.starts, i, readings)
        for lane in range(width):
            line = out[slot[column + lane]]
            for i in range(in_fours, count):
                line[i] = meters.susceptance[i] * (x[meters.from_row[i], lane] - x[meters.to_row[i], lane])


@kernel
def solve_driving_point(
    factor: LUFactors, transfers: Injections, begin: int, stop: int, out: Floats, work: Workspace
) -> None:
    """q' B^-1 q for each column q in begin:stop. With L D L' the forward solve is enough."""
    x, touched = work.angles, work.touched
    for column in range(begin, stop, LANES):
        width = min(LANES, stop - column)
        if factor.symmetric:
            total = broadcast(0.0)
            for place in range(forward_substitution(factor, transfers, column, work)):
                row = work.reached[place]
                touched[row] = 0
                y = load(x, row * LANES)
                total = fma(y * y, broadcast(factor.inverse_pivot[row]), total)
            store(work.lanes, 0, total)
            for lane in range(width):
                out[column + lane] = work.lanes[0, lane]
        else:
            solve_block(factor, transfers, column, work)
            for lane in range(width):
                out[column + lane] = 0.0
                for p in range(transfers.indptr[column + lane], transfers.indptr[column + lane + 1]):
                    out[column + lane] += transfers.mw[p] * x[transfers.rows[p], lane]


@kernel
def solve_selected(
    factor: LUFactors, columns: Injections, probes: Injections, begin: Ints, stop: Ints, out: Floats, work: Workspace
) -> None:
    """p' B^-1 q for each column q, and each of its probes p in `begin[q]:stop[q]`, one after the other in `out`.

    With L D L', the angles at the probes depend only on the few rows that a forward solve from there reaches.
    """
    x, cell = work.angles, 0
    first, other, value = factor.upper
    for column in range(0, len(begin), LANES):
        width = min(LANES, len(begin) - column)
        for lane in range(width):
            for p in range(probes.indptr[begin[column + lane]], probes.indptr[stop[column + lane]]):
                touch(work, probes.rows[p])
        for row in range(0 if factor.symmetric else len(x)):
            touch(work, row)
        for place in range(forward_substitution(factor, columns, column, work) - 1, -1, -1):
            row = work.reached[place]
            work.touched[row] = 0
            angle = load(x, row * LANES) * broadcast(factor.inverse_pivot[row])
            for q in range(first[row], first[row + 1]):
                angle = fma(broadcast(value[q]), load(x, other[q] * LANES), angle)
            store(x, row * LANES, angle)
        for lane in range(width):
            for probe in range(begin[column + lane], stop[column + lane]):
                out[cell] = 0.0
                for p in range(probes.indptr[probe], probes.indptr[probe + 1]):
                    out[cell] += probes.mw[p] * x[probes.rows[p], lane]
                cell += 1
