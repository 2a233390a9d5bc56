"""`lx.plot.lodf`: a matrix of line outage distribution factors as a heat map."""

import math
from typing import Any, cast

import numpy as np
import pandas as pd

from ...aliases import Axes, Network, PandasData
from ...calls import public_call
from ...core.arrays import Floats
from ...errors import InputError
from ...studies.factors.lodf import lodf as compute_lodf
from .canvas import display_text, given_or_new_axes, import_matplotlib

_MAX_CELLS_PER_AXIS = 400
_ISLANDING_COLOUR = "#999999"
# An axis with at most the first number of branches labels them all. A longer one labels the second number of them.
_MAX_FULLY_LABELLED = 32
_N_SPACED_LABELS = 20
_MAX_SIZE_WITH_NUMBERS = 12  # with at most so many rows and columns, each factor is written into its cell
_DARK_CELL_FACTOR = 0.6  # a cell beyond this magnitude is so dark that its number is written in white


@public_call
def lodf(matrix: PandasData | Network, *, ax: Axes | None = None) -> Axes:
    """Draw line outage distribution factors as a heat map, with a row per monitored branch and a column per outage.

    Outages that cause islanding have no factors, and are grey. Beyond 400 rows or columns, a cell stands for several
    factors, and shows the one of largest magnitude.

    Parameters
    ----------
    matrix
        The DataFrame that `lodf_ext.lodf` returned, or a network, whose whole LODF is then computed.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        `ax`, or the Axes of the new figure.

    Raises
    ------
    InputError
        If the matrix has no row or no column.
    NotANetworkError
        If `matrix` is neither a DataFrame nor a network.
    NetworkError, UnsupportedError, TooLargeError
        If `matrix` is a network that has no DC power flow, holds something that is not modelled, or has an LODF that
        does not fit in memory.
    MissingDependencyError
        If matplotlib is not installed.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> lx.plot.lodf(lx.lodf(grid)).get_ylabel()
    'Monitored branch'
    """
    frame = matrix if isinstance(matrix, pd.DataFrame) else compute_lodf(cast(Network, matrix), attach=False)
    if frame.empty:
        raise InputError("The matrix is empty. Give at least one branch and one outage.")
    axes = given_or_new_axes(ax, height_inches=5.8)

    factors = frame.to_numpy(dtype=float)
    n_rows, n_columns = factors.shape
    cells = _downsample(factors)
    image = axes.imshow(
        cells,
        cmap=import_matplotlib("pyplot").colormaps["RdBu_r"].with_extremes(bad=_ISLANDING_COLOUR),
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, n_columns - 0.5, n_rows - 0.5, -0.5),  # the axes count branches, however few cells there are
    )
    axes.figure.colorbar(image, ax=axes, label="MW per MW on the outaged branch")
    _label_branches(axes.xaxis, frame.columns, rotation_degrees=90)
    _label_branches(axes.yaxis, frame.index, rotation_degrees=0)
    if max(n_rows, n_columns) <= _MAX_SIZE_WITH_NUMBERS:
        _write_factors(axes, factors)
    x_label = "Outage (grey: splits the grid)" if np.isnan(cells).any() else "Outage"
    axes.set(xlabel=x_label, ylabel="Monitored branch", title="Line outage distribution factors")
    return axes


def _downsample(factors: Floats) -> Floats:
    """Return a matrix of at most `_MAX_CELLS_PER_AXIS` rows and columns, in which a cell covers a rectangle of factors.

    Each cell is the factor of largest magnitude there, with its sign. It is NaN only if all of them are.
    """
    n_rows, n_columns = factors.shape
    rows_per_cell = math.ceil(n_rows / _MAX_CELLS_PER_AXIS)
    columns_per_cell = math.ceil(n_columns / _MAX_CELLS_PER_AXIS)
    first_rows = np.arange(0, n_rows, rows_per_cell)
    cell_columns = []
    for first_column in range(0, n_columns, columns_per_cell):
        strip = factors[:, first_column : first_column + columns_per_cell]
        highest = np.fmax.reduceat(np.fmax.reduce(strip, axis=1), first_rows)
        lowest = np.fmin.reduceat(np.fmin.reduce(strip, axis=1), first_rows)
        cell_columns.append(np.where(highest >= -lowest, highest, lowest))
    return np.transpose(cell_columns)


def _label_branches(axis: Any, labels: pd.Index, *, rotation_degrees: int) -> None:
    """Put the label of each branch on an axis, or on a long axis those of evenly spaced branches."""
    n_ticks = len(labels) if len(labels) <= _MAX_FULLY_LABELLED else _N_SPACED_LABELS
    ticks = np.unique(np.linspace(0, len(labels) - 1, n_ticks).round().astype(int))
    texts = [display_text(label, max_length=20) for label in labels[ticks]]
    axis.set_ticks(ticks, texts, rotation=rotation_degrees, fontsize=8)


def _write_factors(axes: Any, factors: Floats) -> None:
    for (row, column), factor in np.ndenumerate(factors):
        if not np.isnan(factor):
            colour = "white" if abs(factor) > _DARK_CELL_FACTOR else "black"
            axes.text(column, row, f"{factor:z.2f}", ha="center", va="center", fontsize=7, color=colour)
