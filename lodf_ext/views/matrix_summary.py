"""A few lines about a factor matrix."""

import numpy as np
import pandas as pd

from ..adapters.parts import name_of
from ..results.names import Names
from ..results.summary import _SHOWN_ROWS, counted


def matrix_summary(title: str, matrix: pd.DataFrame, names: Names) -> str:
    """Its size, and the columns that move the most onto one other branch."""
    values, heads = matrix.to_numpy(), matrix.columns
    by_branch = isinstance(heads, pd.MultiIndex)
    own = matrix.index.get_indexer_for(heads) if by_branch and matrix.index.is_unique else np.full(len(heads), -1)
    rows, splitting = [], 0
    for column in range(len(heads) if len(values) else 0):
        size = np.abs(values[:, column])
        if np.isnan(size[0]):
            splitting += 1
            continue
        if own[column] >= 0:
            size[own[column]] = -1.0
        if size[row := size.argmax()] > 0:
            rows.append((column, row, values[row, column]))
    top = [
        (
            names.explained(name_of(*heads[column]) if by_branch else name_of(names.bus_type, heads[column])),
            names.explained(name_of(*matrix.index[row])),
            factor,
        )
        for column, row, factor in sorted(rows, key=lambda entry: -round(abs(entry[2]), 9))[:_SHOWN_ROWS]
    ]
    columns = counted(len(heads), *(("outage",) if by_branch else ("bus", "buses")))
    lines = [f"{title} of {counted(len(values), 'branch', 'branches')} x {columns}."]
    if splitting:
        lines.append(f"Without factors, as they split the grid: {counted(splitting, 'outage')}.")
    table = pd.DataFrame(top, columns=["outage" if by_branch else "bus", "branch", "factor"])
    return "\n".join([*lines, table.to_string(index=False, float_format="{:.4f}".format)] if top else lines)
