"""Kernels that solve 16 sparse right-hand sides at a time and read flows off the angles."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, floats, ints
from .factorization import Factor
from .jit import helper, kernel
from .simd import LANES, aligned, fma, load, splat, store


class Injections(NamedTuple):
    """Sparse columns: column k puts `mw[first[k]:first[k + 1]]` in at `at[...]`."""

    first: Ints
    at: Ints
    mw: Floats

    @property
    def columns(self) -> int:
        return len(self.first) - 1

    @staticmethod
    def regular(at: Ints, mw: Floats) -> "Injections":
        """From two columns x entries arrays."""
        return Injections(np.arange(len(at) + 1, dtype=np.int64) * at.shape[1], ints(at).ravel(), floats(mw).ravel())

    @staticmethod
    def dense(at: Ints, mw: Floats) -> "Injections":
        """From a len(at) x columns array."""
        return Injections.regular(np.broadcast_to(at, mw.T.shape), mw.T)


class Meters(NamedTuple):
    """Reading i is `weight[i] * (angle[start[i]] - angle[end[i]])`."""

    start: Ints
    end: Ints
    weight: Floats

    def take(self, which: Ints) -> "Meters":
        return Meters(self.start[which], self.end[which], self.weight[which])

    def as_injections(self) -> Injections:
        """B is symmetric, so a meter can trade places with a transfer."""
        return Injections.regular(np.stack([self.start, self.end], 1), np.stack([self.weight, -self.weight], 1))


class Workspace(NamedTuple):
    """One thread's scratch memory."""

    angles: Floats  # rows x LANES
    touched: NDArray[np.uint8]
    lanes: Floats  # a few spare vectors

    @staticmethod
    def of(factor: Factor) -> "Workspace":
        return Workspace(aligned(len(factor.entry)), np.zeros(len(factor.entry), dtype=np.uint8), aligned(_STRIP))


# Readings are transposed in strips that fit the first-level cache.
_STRIP = 64


@helper
def _forward(factor: Factor, injections: Injections, column: int, work: Workspace) -> None:
    """Solve with L. Only the rows that the injections reach are written, and marked."""
    x, touched = work.angles, work.touched
    first, other, value = factor.lower
    ground = len(touched) - 1
    earliest = ground
    for lane in range(min(LANES, len(injections.first) - 1 - column)):
        for p in range(injections.first[column + lane], injections.first[column + lane + 1]):
            row = factor.entry[injections.at[p]]
            if row < ground:
                if not touched[row]:
                    touched[row] = 1
                    store(x, row * LANES, splat(0.0))
                    earliest = min(earliest, row)
                x[row, lane] += injections.mw[p]
    for row in range(earliest, ground):
        if touched[row]:
            known = load(x, row * LANES)
            for p in range(first[row], first[row + 1]):
                target = other[p]
                so_far = load(x, target * LANES) if touched[target] else splat(0.0)
                touched[target] = 1
                store(x, target * LANES, fma(splat(value[p]), known, so_far))


@kernel
def solve_block(factor: Factor, injections: Injections, column: int, work: Workspace) -> None:
    """Leave in `work.angles` the angles of 16 columns, from `column` on."""
    _forward(factor, injections, column, work)
    x, touched = work.angles, work.touched
    first, other, value = factor.upper
    for row in range(len(touched) - 2, -1, -1):
        angle = splat(0.0)
        if touched[row]:
            touched[row] = 0
            angle = load(x, row * LANES) * splat(factor.inverse_pivot[row])
        # Far rows first: the nearest was stored only just now.
        for p in range(np.int64(first[row + 1]) - 1, np.int64(first[row]) - 1, -1):
            angle = fma(splat(value[np.uint64(p)]), load(x, other[np.uint64(p)] * LANES), angle)
        store(x, row * LANES, angle)


@helper
def read(meters: Meters, index: int, x: Floats) -> Floats:
    difference = load(x, meters.start[index] * LANES) - load(x, meters.end[index] * LANES)
    return difference * splat(meters.weight[index])


@kernel
def read_block(meters: Meters, x: Floats, out: Floats) -> None:
    """Fill `out`, which is meters x LANES."""
    for index in range(len(meters.weight)):
        store(out, index * LANES, read(meters, index, x))


@kernel
def solve_columns(
    factor: Factor,
    injections: Injections,
    begin: int,
    stop: int,
    meters: Meters,
    slot: Ints,
    out: Floats,
    work: Workspace,
) -> None:
    """Write the readings of each column k in begin:stop to the line `out[slot[k]]`."""
    strip = work.lanes
    for column in range(begin, stop, LANES):
        solve_block(factor, injections, column, work)
        for offset in range(0, len(meters.weight), _STRIP):
            length = min(_STRIP, len(meters.weight) - offset)
            for index in range(length):
                store(strip, index * LANES, read(meters, offset + index, work.angles))
            for lane in range(min(LANES, stop - column)):
                line = out[slot[column + lane], offset:]
                for index in range(length):
                    line[index] = strip[index, lane]


@kernel
def solve_own(factor: Factor, transfers: Injections, begin: int, stop: int, out: Floats, work: Workspace) -> None:
    """q' B^-1 q for each column q in begin:stop. With L D L' the forward solve is enough."""
    x, touched = work.angles, work.touched
    for column in range(begin, stop, LANES):
        width = min(LANES, stop - column)
        if factor.symmetric:
            _forward(factor, transfers, column, work)
            total = splat(0.0)
            for row in range(len(touched) - 1):
                if touched[row]:
                    touched[row] = 0
                    y = load(x, row * LANES)
                    total = fma(y * y, splat(factor.inverse_pivot[row]), total)
            store(work.lanes, 0, total)
            for lane in range(width):
                out[column + lane] = work.lanes[0, lane]
        else:
            solve_block(factor, transfers, column, work)
            for lane in range(width):
                out[column + lane] = 0.0
                for p in range(transfers.first[column + lane], transfers.first[column + lane + 1]):
                    out[column + lane] += transfers.mw[p] * x[transfers.at[p], lane]
