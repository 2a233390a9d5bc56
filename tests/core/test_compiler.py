"""Kernels read arrays as NumPy does, and compiling them leaves the process as it was."""

import gc

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError

from lodf_ext.core.arrays import record
from lodf_ext.core.machine import jit
from lodf_ext.core.machine.simd import LANES, lane_sum, load
from lodf_ext.core.network.solver import FlowEquations


def compiled(function, **options):
    return numba.njit(**jit._OPTIONS, **options)(function)


def _turn(source, target):
    for i in range(len(source)):
        plane = source[i]
        for j in range(source.shape[1]):
            for k in range(len(plane[j])):
                target[k, j, i] = plane[j, k] if k % 2 else source[i, j][k]


@pytest.mark.parametrize("kind", [np.float64, np.uint32, np.complex128, np.bool_])
def test_arrays_are_indexed_as_in_numpy(kind):
    source = np.random.default_rng(0).integers(0, 3, (2, 3, 5)).astype(kind)
    compiled(_turn)(source, target := np.zeros((5, 3, 2), dtype=kind))
    np.testing.assert_array_equal(target, source.T)


def test_a_strided_array_is_read_with_its_strides():
    source = np.arange(120.0).reshape(4, 6, 5).T[:, ::2]
    compiled(_turn)(source, target := np.zeros((4, 3, 5)))
    np.testing.assert_array_equal(target, source.T)
    with pytest.raises(TypingError):
        compiled(lambda array: lane_sum(load(array, 0)))(np.arange(2.0 * LANES)[::2])


def test_tables_and_tuples_of_arrays():
    @jit.subroutine
    def length(meters, index):
        return (meters.end[index] - meters.start[index]) * meters.weight[index]

    def fill(meters, table):
        for index in range(len(meters.weight)):
            table[index].number, table[index].length = index, length(meters, index)
        table[len(table) - 1] = table[1]

    table = np.zeros(3, record("number", "length"))
    compiled(fill)(FlowEquations(np.array([1, 2]), np.array([4, 9]), np.array([0.5, 2.0])), table)
    assert table.tolist() == [(0, 1.5), (1, 14.0), (1, 14.0)]


def test_bounds_can_be_checked():
    element = compiled(lambda array, row, column: array[row, column], boundscheck=True)
    lanes = compiled(lambda array, offset: lane_sum(load(array, offset)), boundscheck=True)
    array = np.arange(2.0 * LANES).reshape(2, LANES)
    assert (element(array, 1, 2), lanes(array, LANES)) == (array[1, 2], array[1].sum())
    for call, *place in ((element, 2, 0), (element, 0, LANES), (element, -1, 0), (lanes, LANES + 1), (lanes, -1)):
        with pytest.raises(IndexError):
            call(array, *place)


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
