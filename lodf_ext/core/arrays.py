"""Array types, and the few index helpers that the core shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def ints(values: Any = ()) -> Ints:
    """A fresh int64 array. Kernels are compiled for this one type."""
    return np.array(values, dtype=np.int64)


def floats(values: Any = ()) -> Floats:
    """A fresh, C-ordered float64 array."""
    return np.array(values, dtype=np.float64, order="C")


def first_of_each(groups: Ints) -> Ints:
    """Position of the first member of each group, in order of appearance."""
    return np.sort(np.unique(groups, return_index=True)[1])


def radix_argsort(keys: NDArray[Any]) -> Ints:
    """A stable argsort of integers from 0 up. NumPy sorts 16-bit digits by counting, which is three times as fast."""
    return np.lexsort(keys.astype("<u8").view("<u2").reshape(-1, 4).T)


def chunk_slices(total: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `total`."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def sum_by(groups: Ints, values: Floats, size: int) -> Floats:
    """Rows of `values` added up by group, as a `size` x columns array."""
    if values.shape[1] == 1:
        return np.bincount(groups, values[:, 0], size).astype(np.float64)[:, None]
    member = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (size, len(groups)))
    return member @ values


def gather_csr_rows(first: Ints, which: Ints) -> tuple[Ints, Ints]:
    """The runs `first[k]:first[k + 1]` for each k in `which`: where each starts among them all, and their positions."""
    lengths = first[which + 1] - first[which]
    starts = np.concatenate([[0], np.cumsum(lengths)])
    return starts, np.repeat(first[which] - starts[:-1], lengths) + np.arange(starts[-1])


def record(integers: str, numbers: str = "") -> np.dtype[np.void]:
    """The type of a table's rows, from the names of its int64 and its float64 columns."""
    return np.dtype([(name, np.int64) for name in integers.split()] + [(name, np.float64) for name in numbers.split()])
