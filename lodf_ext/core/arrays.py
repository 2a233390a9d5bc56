"""The array types that the whole package uses in annotations, and a few helpers for indexing and grouping."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ints(values: Any = ()) -> Ints:
    """Return a new int64 array, by default an empty one. Kernels are compiled for this one integer type."""
    return np.array(values, dtype=np.int64)


def floats(values: Any = ()) -> Floats:
    """Return a new, C-ordered float64 array, by default an empty one."""
    return np.array(values, dtype=np.float64, order="C")


def first_of_each(groups: Ints) -> Ints:
    """Return the positions at which each distinct value first occurs, ascending: [7, 7, 3, 7, 5] gives [0, 2, 4]."""
    _, first_positions = np.unique(groups, return_index=True)
    return np.sort(first_positions)


def radix_argsort(keys: NDArray[Any]) -> Ints:
    """Return the stable argsort of integers that are not negative.

    Each key is sorted as four digits of 16 bits. NumPy sorts those by counting, which is three times as fast.
    """
    digits = keys.astype("<u8").view("<u2").reshape(-1, 4)  # little-endian, so the most significant digit is last
    return np.lexsort(digits.T)


def chunk_slices(total: int, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` items that together cover `range(total)`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def sum_by(groups: Ints, values: Floats, size: int) -> Floats:
    """Add up the rows of `values` (items x columns) by group. Returns a `size` x columns array.

    `groups` holds the group of each item, from 0 to `size` - 1.
    """
    if values.shape[1] == 1:
        return np.bincount(groups, values[:, 0], size).astype(np.float64)[:, None]
    membership = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (size, len(groups)))
    return membership @ values


def gather_csr_rows(indptr: Ints, rows: Ints) -> tuple[Ints, Ints]:
    """Select the `rows` of a CSR structure, in which row k has the entries `indptr[k]:indptr[k + 1]`.

    Returns the index pointer of the selection (one longer than `rows`), and the position of each of its entries in
    the original structure.
    """
    lengths = indptr[rows + 1] - indptr[rows]
    selected_indptr = np.concatenate([[0], np.cumsum(lengths)])
    shift_of_entry = np.repeat(indptr[rows] - selected_indptr[:-1], lengths)
    return selected_indptr, shift_of_entry + np.arange(selected_indptr[-1])
