"""A matrix of factors as a picture."""

from typing import cast

import numpy as np
import pandas as pd

from ...aliases import Axes, Network, PandasData
from ...calls import public_call
from ...errors import InputError
from ...studies.factors import lodf as factors
from .canvas import axes_of, plain

_HEAT_CELLS = 400  # per axis


@public_call
def lodf(matrix: PandasData | Network, *, ax: Axes | None = None) -> Axes:
    """A heat map of what `lx.lodf` returned, or of a network's LODF. Outages that split the grid are grey.

    Where a cell stands for many factors, it shows the largest.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.plot.lodf(lx.lodf(grid)).get_ylabel()
    'Monitored branch'
    """
    frame = matrix if isinstance(matrix, pd.DataFrame) else factors.lodf(cast(Network, matrix), attach=False)
    if frame.empty:
        raise InputError("The matrix is empty. Give at least one branch and one outage.")
    axes = axes_of(ax, 5.8)
    from matplotlib import colormaps

    values = frame.to_numpy(dtype=float)
    row_starts, step = np.arange(0, len(values), -(-len(values) // _HEAT_CELLS)), -(-values.shape[1] // _HEAT_CELLS)
    cells = []
    for begin in range(0, values.shape[1], step):
        block = values[:, begin : begin + step]
        high, low = (extreme.reduceat(extreme.reduce(block, axis=1), row_starts) for extreme in (np.fmax, np.fmin))
        cells.append(np.where(high >= -low, high, low))
    rows, columns = values.shape
    image = axes.imshow(
        np.transpose(cells), colormaps["RdBu_r"].with_extremes(bad="#999999"), vmin=-1, vmax=1, aspect="auto",
        interpolation="nearest", extent=(-0.5, columns - 0.5, rows - 0.5, -0.5),
    )  # fmt: skip
    axes.figure.colorbar(image, ax=axes, label="MW per MW on the outaged branch")
    for axis, labels, turn in ((axes.xaxis, frame.columns, 90), (axes.yaxis, frame.index, 0)):
        ticks = np.unique(np.linspace(0, len(labels) - 1, len(labels) if len(labels) <= 32 else 20).round().astype(int))
        axis.set_ticks(ticks, [plain(label, 20) for label in labels[ticks]], rotation=turn, fontsize=8)
    if max(rows, columns) <= 12:
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                colour = "white" if abs(value) > 0.6 else "black"
                axes.text(column, row, f"{value:z.2f}", ha="center", va="center", fontsize=7, color=colour)
    note = " (grey: splits the grid)" if np.isnan(cells).any() else ""
    axes.set(xlabel=f"Outage{note}", ylabel="Monitored branch", title="Line outage distribution factors")
    return axes
