"""Pictures. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd

from ..aliases import (
    Axes,
    Balance,
    BaseFlows,
    Closures,
    Elements,
    Megawatts,
    MonitoredBranches,
    Network,
    PandasData,
    TimeSeries,
)
from ..errors import InputError, MissingDependencyError
from ..studies import factors
from ..studies.n2 import N2Result
from ..studies.screen import ScreenResult
from .scene import scene

# Okabe and Ito's colours. An overload also differs by its hatching or width.
_BLUE, _RED, _GREY = "#0072B2", "#D55E00", "#BBBBBB"
_LABELLED_UP_TO = 40
_HEAT_CELLS = 400  # per axis


def _axes(ax: Axes | None, height: float = 4.8) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingDependencyError("lx.plot needs matplotlib: pip install matplotlib") from None
    return ax or pyplot.subplots(figsize=(7, height), layout="constrained")[1]


def _text(label: Any, most: int = 36) -> str:
    """Short enough for an axis, and never read as mathematics."""
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def _check_top(top: int) -> None:
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a positive whole number, not {top!r}.")


def flows(
    net: Network, outages: Elements | None = (), monitored: MonitoredBranches = None, *, ax: Axes | None = None,
    top: int = 15, snapshot: Hashable = None, ratings: Megawatts | None = None, emergency: Megawatts = 1.0,
    base: BaseFlows = "auto", balance: Balance = "host", profiles: TimeSeries = None, closures: Closures = None,
) -> Axes:  # fmt: skip
    """Flows before and after the outages against their limits, for the `top` branches.

    Those whose overload grows most come first, then the most loaded.
    Without a `snapshot`, the worst is drawn. The other arguments are as in `screen`.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.flows(grid, outages=[0]).get_title()
    'Without branch:0'
    """
    _check_top(top)
    options = {"base": base, "balance": balance, "profiles": profiles, "closures": closures}
    state = scene(net, outages, monitored, snapshot, ratings, emergency, **options)
    before, after = np.abs(state.before), np.abs(state.after)
    added = np.maximum(after - np.maximum(before, state.limit), 0.0) / state.rating
    ranked = np.lexsort((-after, -after / np.maximum(state.limit, 1e-9), -added.round(9)))
    shown = np.concatenate([ranked[~state.out[ranked]][:top], np.flatnonzero(state.out)[:top]])
    axes, y, over = _axes(ax, 1.6 + 0.27 * len(shown)), np.arange(len(shown)), state.overloaded[shown]
    axes.barh(y - 0.2, before[shown], 0.38, color=_GREY, label="before")
    for which, style in (
        (~over, {"color": _BLUE, "label": "after"}),
        (over, {"color": _RED, "hatch": "///", "edgecolor": "white", "linewidth": 0, "label": "overloaded"}),
    ):
        if which.any():
            axes.barh(y[which] + 0.2, after[shown][which], 0.38, **style)
    # A limit far beyond every flow would squash the bars.
    near = state.limit[shown] <= 4 * max(before[shown].max(initial=0), after[shown].max(initial=0))
    if near.any():
        axes.vlines(state.limit[shown][near], y[near] - 0.45, y[near] + 0.45, color="black", linewidth=2, label="limit")
    axes.set_yticks(y, [_text(state.labels[row]) + " (out)" * bool(state.out[row]) for row in shown])
    axes.set(xlabel="Flow in MW, either direction", ylim=(len(shown) - 0.4, -0.6))
    axes.set_title(_text(state.title, 70), pad=24)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderaxespad=0)
    return axes


def network(
    net: Network, outages: Elements | None = (), *, ax: Axes | None = None,
    snapshot: Hashable = None, ratings: Megawatts | None = None, emergency: Megawatts = 1.0,
    base: BaseFlows = "auto", balance: Balance = "host", profiles: TimeSeries = None, closures: Closures = None,
) -> Axes:  # fmt: skip
    """The grid with the outages marked and its branches coloured by their loading afterwards.

    Buses stand at the host's coordinates, or in a computed layout. The arguments are as in `flows`.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.network(grid, outages=[0]).get_title()
    'Without branch:0'
    """
    options = {"base": base, "balance": balance, "profiles": profiles, "closures": closures}
    state = scene(net, outages, None, snapshot, ratings, emergency, **options)
    axes = _axes(ax, 5.6)
    from matplotlib import colormaps, colors
    from matplotlib.collections import LineCollection

    grid, points = state.host.grid, state.positions()
    small = len(state.host.buses) <= _LABELLED_UP_TO
    width = float(np.clip(25 / np.sqrt(len(state.branch) + 1), 0.5, 3))
    paths = _paths(points, grid.from_bus, grid.to_bus)

    def draw(branches: Any, **style: Any) -> Any:
        return axes.add_collection(LineCollection(paths[branches], **style)) if len(branches) else None

    loading, over, closed = 100 * np.abs(state.after) / state.rating, state.overloaded, grid.closed[state.branch]
    rated = np.flatnonzero(np.isfinite(state.rating) & closed & ~state.out & ~over)
    rated = rated[np.argsort(loading[rated])]
    draw(np.flatnonzero(grid.closed & grid.ideal), color="black", linewidth=width / 2, label="switch")
    unrated = np.isinf(state.rating) & closed & ~state.out
    draw(state.branch[unrated], color="#999999", linewidth=width / 2, linestyle=":", label="no rating")
    shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 256)))
    if coloured := draw(state.branch[rated], array=loading[rated], cmap=shades, clim=(0, 100), linewidth=width):
        axes.figure.colorbar(coloured, ax=axes, label="Loading in %", shrink=0.7)
    draw(state.branch[over], color=_RED, linewidth=width + 2.5, capstyle="round", label="overloaded", zorder=3)
    for row in np.flatnonzero(over)[np.argsort(-loading[over])][: 8 if small else 1]:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": _RED}
        place = {"xytext": (0, 0) if small else (16, 16), "textcoords": "offset points", "ha": "center", "va": "center"}
        axes.annotate(f"{loading[row]:.0f}%", paths[state.branch[row], 1], bbox=box, fontsize=8, zorder=7, **place)

    gone = list(state.outage.branches)
    draw(gone, color="black", linewidth=1.2, linestyle="--", zorder=4)
    marks = np.vstack(
        [paths[gone, 1], points[grid.unit_bus[list(state.outage.units)]], points[list(state.outage.buses)]]
    )
    if len(marks):
        axes.scatter(*marks.T, s=150, marker="X", color="black", edgecolor="white", label="out", zorder=8)
    if small:
        for label, point in zip(state.host.buses, points, strict=False):
            box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": "#444444"}
            axes.annotate(_text(label, 12), point, ha="center", va="center", fontsize=9, bbox=box, zorder=5)
    axes.update_datalim(points[~np.isnan(points).any(axis=1)])
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title(_text(state.title, 70))
    axes.set_axis_off()
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    return axes


def _paths(points: Any, start: Any, end: Any) -> Any:
    """Branches x 3 points. Parallel branches bend apart."""
    low, high = np.minimum(start, end), np.maximum(start, end)
    twins = pd.Series(low).groupby(low * len(points) + high)
    bend = 0.14 * (twins.cumcount() - (twins.transform("size") - 1) / 2).to_numpy()[:, None]
    a, b = points[low], points[high]
    return np.stack([a, (a + b) / 2 + bend * (b - a)[:, ::-1] * [1, -1], b], axis=1)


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
    axes = _axes(ax, 5.8)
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
        axis.set_ticks(ticks, [_text(label, 20) for label in labels[ticks]], rotation=turn, fontsize=8)
    if max(rows, columns) <= 12:
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                colour = "white" if abs(value) > 0.6 else "black"
                axes.text(column, row, f"{value:z.2f}", ha="center", va="center", fontsize=7, color=colour)
    note = " (grey: splits the grid)" if np.isnan(cells).any() else ""
    axes.set(xlabel=f"Outage{note}", ylabel="Monitored branch", title="Line outage distribution factors")
    return axes


def contingencies(result: ScreenResult | N2Result, *, ax: Axes | None = None, top: int = 15) -> Axes:
    """The `top` contingencies of a screening, by severity; if none overloads anything, by highest loading.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.contingencies(lx.screen(grid)).get_title()
    'Worst contingencies'
    """
    if not isinstance(result, ScreenResult | N2Result):
        raise InputError(f"Expected what screen() or screen_n2() returned, but got a {type(result).__name__}.")
    _check_top(top)
    table = (result.contingencies if isinstance(result, ScreenResult) else result.pairs).head(top)
    severe = bool(table["violations"].any())
    table = table[table["violations"] > 0] if severe else table
    axes = _axes(ax, 1.6 + 0.27 * len(table))
    bars = axes.barh(
        np.arange(len(table)), table["severity" if severe else "max_loading_percent"].fillna(0), 0.7,
        color=_RED if severe else _BLUE,
    )  # fmt: skip
    notes = ([f"{row.violations:,} over"] * severe + [row.status] * (row.status != "ok") for row in table.itertuples())
    axes.bar_label(bars, list(map(", ".join, notes)), padding=3, fontsize=8)
    axes.margins(x=0.3)
    axes.set_yticks(np.arange(len(table)), list(map(_text, table.index)))
    measure = "Severity: percentage points of added overload" if severe else "Highest loading in %"
    axes.set(xlabel=measure, title="Worst contingencies", ylim=(len(table) - 0.4, -0.6))
    return axes
