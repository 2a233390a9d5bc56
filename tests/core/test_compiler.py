"""Kernels read arrays as NumPy does, and compiling them leaves the process as it was.

These tests hold for both ways of compiling. LODF_EXT_COMPILER=numba runs them on the ordinary one.
"""

import gc

import numba
import numpy as np
import pytest
from numba import TypingError

from lodf_ext.core.machine import jit
from lodf_ext.core.machine.numba_support import CHECKS_BOUNDS, USES_PRIVATE_HOOKS
from lodf_ext.core.machine.simd import LANES, lane_sum, load, store, store_across
from lodf_ext.core.network.solver import FlowEquations


def compiled(function, **options):
    return numba.njit(**jit._KERNEL_OPTIONS, **options)(function)


def _transpose(source, target):
    for i in range(len(source)):
        plane = source[i]
        for j in range(source.shape[1]):
            for k in range(len(plane[j])):
                target[k, j, i] = plane[j, k] if k % 2 else source[i, j][k]


@pytest.mark.parametrize("kind", [np.float64, np.uint32, np.complex128, np.bool_])
def test_arrays_are_indexed_as_in_numpy(kind):
    source = np.random.default_rng(0).integers(0, 3, (2, 3, 5)).astype(kind)
    compiled(_transpose)(source, target := np.zeros((5, 3, 2), dtype=kind))
    np.testing.assert_array_equal(target, source.T)


def test_a_strided_array_is_read_with_its_strides():
    source = np.arange(120.0).reshape(4, 6, 5).T[:, ::2]
    compiled(_transpose)(source, target := np.zeros((4, 3, 5)))
    np.testing.assert_array_equal(target, source.T)
    with pytest.raises(TypingError):
        compiled(lambda array: lane_sum(load(array, 0)))(np.arange(2.0 * LANES)[::2])


def test_tables_and_tuples_of_arrays():
    @jit.subroutine
    def length(equations, index):
        return (equations.to_row[index] - equations.from_row[index]) * equations.susceptance[index]

    def fill(equations, table):
        for index in range(len(equations.susceptance)):
            table[index].number, table[index].length = index, length(equations, index)
        table[len(table) - 1] = table[1]

    table = np.zeros(3, [("number", np.int64), ("length", np.float64)])
    compiled(fill)(FlowEquations(np.array([1, 2]), np.array([4, 9]), np.array([0.5, 2.0])), table)
    assert table.tolist() == [(0, 1.5), (1, 14.0), (1, 14.0)]


def test_vectors_are_stored_along_and_across_rows():
    def copy(source, starts, along, across):
        vectors = load(source, 0), load(source, LANES), load(source, 2 * LANES), load(source, 3 * LANES)
        store(along, 1, vectors[2])
        store_across(across, starts, 1, vectors)

    source = np.arange(4.0 * LANES).reshape(4, LANES)
    along = np.zeros(LANES + 2)
    across = np.zeros((LANES, 6))
    compiled(copy)(source, 6 * np.arange(LANES, dtype=np.int64), along, across)
    np.testing.assert_array_equal(along, np.pad(source[2], 1))
    np.testing.assert_array_equal(across, np.pad(source.T, [(0, 0), (1, 1)]))


def test_indices_can_be_checked():
    element = compiled(lambda array, row, column: array[row, column], boundscheck=True)
    array = np.arange(2.0 * LANES).reshape(2, LANES)
    assert element(array, 1, 2) == array[1, 2]
    outside = [(2, 0), (0, LANES)]
    if USES_PRIVATE_HOOKS:  # on an ordinary array, a negative index counts from the end
        outside.append((-1, 0))
    for row, column in outside:
        with pytest.raises(IndexError):
            element(array, row, column)


@pytest.mark.skipif(not (USES_PRIVATE_HOOKS or CHECKS_BOUNDS), reason="the ordinary way needs NUMBA_BOUNDSCHECK=1")
def test_vector_offsets_can_be_checked():
    total = compiled(lambda array, offset: lane_sum(load(array, offset)), boundscheck=True)
    array = np.arange(2.0 * LANES).reshape(2, LANES)
    assert total(array, LANES) == array[1].sum()
    for offset in (LANES + 1, -1):
        with pytest.raises(IndexError):
            total(array, offset)


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert compiled(lambda array: len(array))(np.zeros(3)) == 3
        with pytest.raises(TypingError):
            compiled(lambda array: array.nothing)(np.zeros(3))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
