"""The few lines about an LODF or PTDF matrix that `lodf-ext lodf` and `lodf-ext ptdf` print."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..adapters.parts import name_of
from ..results.names import Names
from ..results.summary import _SHOWN_ROWS, counted

# Factors are ranked to this many decimals, so that rounding errors do not reorder equal ones.
_RANKING_DECIMALS = 9


class _Entry(NamedTuple):
    """A factor, and its position in the matrix."""

    row: int
    column: int
    factor: float


def matrix_summary(title: str, matrix: pd.DataFrame, names: Names) -> str:
    """Return the size of the matrix, and a table of the columns that move the most power onto one other branch.

    The rows of `matrix` are monitored branches. Its columns are outaged branches (LODF) or buses (PTDF).
    """
    columns_are_outages = isinstance(matrix.columns, pd.MultiIndex)
    n_rows, n_columns = matrix.shape
    column_count = counted(n_columns, "outage") if columns_are_outages else counted(n_columns, "bus", "buses")
    lines = [f"{title} of {counted(n_rows, 'branch', 'branches')} x {column_count}."]

    entries, n_islanding = _largest_entry_per_column(matrix)
    if n_islanding:
        lines.append(f"Without factors, as they split the grid: {counted(n_islanding, 'outage')}.")

    entries.sort(key=lambda entry: -round(abs(entry.factor), _RANKING_DECIMALS))
    table_rows = []
    for entry in entries[:_SHOWN_ROWS]:
        column_label = matrix.columns[entry.column]
        cause = name_of(*column_label) if columns_are_outages else name_of(names.bus_type, column_label)
        branch = name_of(*matrix.index[entry.row])
        table_rows.append((names.explained(cause), names.explained(branch), entry.factor))
    if table_rows:
        table = pd.DataFrame(table_rows, columns=["outage" if columns_are_outages else "bus", "branch", "factor"])
        lines.append(table.to_string(index=False, float_format="{:.4f}".format))
    return "\n".join(lines)


def _largest_entry_per_column(matrix: pd.DataFrame) -> tuple[list[_Entry], int]:
    """Return each column's entry of largest magnitude, and the number of columns that are NaN because of islanding.

    An outage's factor on its own branch does not count. A column without any other nonzero factor has no entry.
    """
    factors = matrix.to_numpy()
    n_rows, n_columns = factors.shape
    if not n_rows:
        return [], 0
    if isinstance(matrix.columns, pd.MultiIndex) and matrix.index.is_unique:
        outaged_row = matrix.index.get_indexer_for(matrix.columns)  # -1 if the outaged branch is not monitored
    else:
        outaged_row = np.full(n_columns, -1)

    entries = []
    n_islanding = 0
    for column in range(n_columns):
        magnitudes = np.abs(factors[:, column])
        if np.isnan(magnitudes[0]):
            n_islanding += 1
            continue
        if outaged_row[column] >= 0:
            magnitudes[outaged_row[column]] = 0.0
        row = magnitudes.argmax()
        if magnitudes[row] > 0:
            entries.append(_Entry(row=row, column=column, factor=factors[row, column]))
    return entries, n_islanding
