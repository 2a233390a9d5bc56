"""Bar charts: the flows after an outage, and the worst contingencies."""

from collections.abc import Hashable

import numpy as np

from ...aliases import Axes, Balance, BaseFlows, Closures, Elements, Megawatts, MonitoredBranches, Network, TimeSeries
from ...calls import public_call
from ...core.arrays import Bools, Ints
from ...core.network.grid import Outage
from ...core.screening.limits import TOLERANCE_MW
from ...errors import InputError
from ...results.ac import ACResult
from ...results.names import Names
from ...results.summary import counted
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from .canvas import AMBER, BLUE, GREY, PURPLE, RED, axes_of, check_top, heading, legend_below, name_rows
from .scene import Scene, scene

# Shares of the largest change of flow.
_UNCHANGED, _NOTABLE = 0.001, 0.05


@public_call
def flows(
    net: Network, outages: Elements | None = (), monitored: MonitoredBranches = None, *, ax: Axes | None = None,
    top: int = 15, snapshot: Hashable = None, ratings: Megawatts | None = None, emergency: Megawatts = 1.0,
    base: BaseFlows = "auto", balance: Balance = "host", profiles: TimeSeries = None, closures: Closures = None,
) -> Axes:  # fmt: skip
    """Flows before and after the outages against their limits, for the `top` branches.

    New overloads come first, then old ones that got worse, then the most loaded. Branches whose flow the outages
    leave as it was are not drawn, unless `monitored` lists them.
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
    check_top(top)
    options = {"base": base, "balance": balance, "profiles": profiles, "closures": closures}
    state = scene(net, outages, monitored, snapshot, ratings, emergency, **options)
    kinds, out = state.overloads, state.out
    shown = np.append(_telling_rows(state, top, listed=monitored is not None), np.flatnonzero(out)[:top])
    before, after, limit, y = state.before[shown], state.after[shown], state.limit[shown], np.arange(len(shown))
    axes = axes_of(ax, 2.2 + 0.34 * len(shown))
    axes.barh(y - 0.2, before, 0.38, color=GREY, label="before")
    looks = (BLUE, None), (RED, "///"), (AMBER, "\\\\\\"), (PURPLE, "...")
    for rows, title, (colour, hatch) in zip(
        (~np.any(kinds, 0), *kinds), ("after", *kinds.titles()), looks, strict=True
    ):
        if (which := rows[shown]).any():
            style = {"color": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0, "label": title}
            bars = axes.barh(y[which] + 0.2, after[which], 0.38, **style)
            texts = [state.percent(row) if state.limit[row] < np.inf and not out[row] else "" for row in shown[which]]
            axes.bar_label(bars, texts, padding=3, fontsize=7.5, bbox={"color": "white", "pad": 0})
    # A limit far beyond every flow would squash the bars.
    if (near := limit <= 4 * max(before.max(initial=0), after.max(initial=0))).any():
        axes.vlines(limit[near], y[near] - 0.45, y[near] + 0.45, color="black", linewidth=1.5, label="limit")
    labels = [state.label(row) + " (out)" * bool(out[row]) for row in shown.tolist()]
    name_rows(axes, labels, list(map(state.words, shown.tolist())))
    axes.margins(x=0.1)
    axes.set(xlabel="Flow in MW, either direction", xlim=(0, None))
    hidden = kinds.tally(~np.isin(np.arange(len(out)), shown))
    alone = "No other flow changes" * bool(out[shown].all())
    heading(axes, state.title, state.subtitle, alone, hidden and f"Not drawn: {hidden}")
    legend_below(axes, 34)
    return axes


def _telling_rows(state: Scene, top: int, *, listed: bool) -> Ints:
    """Overloads that got worse keep a third of the rows, however many are new."""
    ranked, kinds = state.ranked_overloads(), state.overloads
    new, worse = ranked[kinds.new[ranked]], ranked[kinds.worse[ranked]]
    change = np.abs(state.after - state.before)
    changed: Bools = change > max(_UNCHANGED * change.max(initial=0), TOLERANCE_MW)
    wanted = (changed | listed | (state.outage == Outage())) & ~(state.out | kinds.new | kinds.worse)
    slight = change < _NOTABLE * change.max(initial=0)
    rest = np.lexsort((-state.after, -state.after / np.maximum(state.limit, 1e-9), slight))
    return np.concatenate([new[: top - min(len(worse), top // 3)], worse, rest[wanted[rest]]])[:top]


def _outage_words(names: Names | None, contingency: Hashable) -> str:
    if names is None:
        return ""
    item = names.element(str(contingency))
    words = names.beside_label(item) if item else names.outage(contingency)
    return "" if words == str(contingency) else words


@public_call
def contingencies(result: ScreenResult | N2Result | ACResult, *, ax: Axes | None = None, top: int = 15) -> Axes:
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
    if not isinstance(result, ScreenResult | N2Result | ACResult):
        raise InputError(
            f"Expected what screen(), screen_n2() or screen_ac() returned, but got a {type(result).__name__}."
        )
    check_top(top)
    table = (result.pairs if isinstance(result, N2Result) else result.contingencies).head(top)
    severe = bool(table["violations"].any())
    table = table[(table["violations"] > 0) | (table["status"] == "diverged")] if severe else table
    axes = axes_of(ax, 1.6 + 0.34 * len(table))
    bars = axes.barh(
        np.arange(len(table)), table["severity" if severe else "max_loading_percent"].fillna(0), 0.7,
        color=RED if severe else BLUE,
    )  # fmt: skip
    notes = (
        [counted(row.violations, "violation")] * bool(row.violations) + [row.status] * (row.status != "ok")
        for row in table.itertuples()
    )
    axes.bar_label(bars, list(map(", ".join, notes)), padding=3, fontsize=8)
    axes.margins(x=0.4)
    name_rows(axes, list(map(str, table.index)), [_outage_words(result._names, name) for name in table.index])
    measure = "Severity: percentage points of added overload" if severe else "Highest loading in %"
    axes.set(xlabel=measure, title="Worst contingencies")
    return axes
