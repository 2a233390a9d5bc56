"""`lx.plot.flows`: a bar chart of the flows before and after an outage. `outage_flows.py` computes them."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...aliases import Axes, Balance, BaseFlows, Closures, Elements, Megawatts, MonitoredBranches, Network, TimeSeries
from ...calls import public_call
from ...core.arrays import Ints
from ...core.network.grid import Outage
from ...core.screening.limits import TOLERANCE_MW
from ...inputs.model import prepared_network
from ...inputs.operation import OperatingStates
from .canvas import (
    EXISTING_VIOLATION_BAR,
    LIGHT_GREY,
    NEW_VIOLATION_BAR,
    PINK,
    ROW_HEIGHT_INCHES,
    WITHIN_LIMIT_BAR,
    X_AXIS_HEIGHT_POINTS,
    BarStyle,
    add_legend_below,
    check_top,
    given_or_new_axes,
    label_rows,
    max_rows_for_new_violations,
    set_heading,
)
from .outage_flows import OLD_OVERLOAD_LABEL, WORSE_OVERLOAD_LABEL, OutageFlows, compute_outage_flows

# A change of flow up to the first share of the largest change counts as none. One below the second is ranked last.
_UNCHANGED_SHARE = 0.001
_SLIGHT_CHANGE_SHARE = 0.05
_MIN_LIMIT_MW = 1e-9  # avoids a division by zero
# A limit beyond this many times the largest flow is not drawn, since it would squash the bars.
_MAX_LIMIT_TO_FLOW_RATIO = 4

_FRAME_HEIGHT_INCHES = 2.2  # for the heading, the x axis and the legend
# Rows are 1 apart on the y axis. Each has the bar for "before" above its centre, and that for "after" below.
_BAR_OFFSET = 0.2
_BAR_HEIGHT = 0.38
_LIMIT_HALF_HEIGHT = 0.45
_OLD_OVERLOAD_BAR = BarStyle(colour=PINK, hatch="...")


@public_call
def flows(
    net: Network,
    outages: Elements | None = (),
    monitored: MonitoredBranches = None,
    *,
    ax: Axes | None = None,
    top: int = 15,
    snapshot: Hashable = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    base: BaseFlows = "auto",
    balance: Balance = "host",
    profiles: TimeSeries = None,
    closures: Closures = None,
) -> Axes:
    """Draw the DC flows before and after the outages as bars against their limits.

    New overloads come first, then old ones that got worse, then the most loaded branches. A branch whose flow the
    outages leave as it was is not drawn, unless `monitored` lists it.

    Parameters
    ----------
    net
        A pandapower or PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        The elements that go out together: branches, units, buses or a `Split`. By default the intact grid is drawn.
    monitored
        The branches and interfaces to choose from; every branch by default.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    top
        The most branches to draw. The outaged branches follow below these, again at most `top`.
    snapshot
        The label of the snapshot to draw. By default it is the one in which the outages add the most overload, or else
        the one with the highest loading.
    ratings
        MW by branch, or snapshots x branches, in place of the host's ratings.
    emergency
        The limit after an outage: a factor on the host's limit, or MW by branch.
    base
        The flows before the outages: "auto", "setpoints", "results", or MW by branch; see `lodf_ext.flows`.
    balance
        Who makes up for lost power: "host" (the slack), "capacity", or weights by generator.
    profiles
        Time series for a pandapower net, as {("load", "p_mw"): snapshots x elements}.
    closures
        Branches, switches or `NewLine` candidates that are closed first.

    Returns
    -------
    Axes
        `ax`, or the Axes of the new figure.

    Raises
    ------
    InputError
        If `top` is not a positive whole number, or another argument cannot be used as given.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a pandapower or PyPSA network nor a `Model`.
    NetworkError
        If the network has no DC power flow, with or without the outages.
    UnsupportedError
        If the network holds something that is not modelled.
    MissingDependencyError
        If matplotlib is not installed.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.flows(grid, outages=[0]).get_title()
    'Without branch:0'
    """
    check_top(top)
    snapshots = None if snapshot is None else [snapshot]
    operation = OperatingStates(
        prepared_network(net), base=base, balance=balance, snapshots=snapshots, profiles=profiles, closures=closures
    )
    state = compute_outage_flows(
        operation,
        outages,
        monitored=monitored,
        ratings=ratings,
        emergency=emergency,
        snapshot_was_given=snapshot is not None,
    )
    is_outaged = state.is_outaged
    rows_in_service = _most_important_rows(state, top, keep_unchanged=monitored is not None)
    rows = np.append(rows_in_service, np.flatnonzero(is_outaged)[:top])

    axes = given_or_new_axes(ax, height_inches=_FRAME_HEIGHT_INCHES + ROW_HEIGHT_INCHES * len(rows))
    _draw_bars(axes, state, rows)
    _draw_limits(axes, state, rows)
    labels = [f"{state.label(row)} (out)" if is_outaged[row] else state.label(row) for row in rows.tolist()]
    label_rows(axes, labels, [state.description(row) for row in rows.tolist()])
    axes.margins(x=0.1)
    axes.set(xlabel="Flow in MW, either direction", xlim=(0, None))

    notes = [state.subtitle]
    if not len(rows_in_service):
        notes.append("No other flow changes")
    overloads_not_drawn = state.overloaded.count_in_words(among=~np.isin(np.arange(len(is_outaged)), rows))
    if overloads_not_drawn:
        notes.append(f"Not drawn: {overloads_not_drawn}")
    set_heading(axes, state.title, notes)
    add_legend_below(axes, X_AXIS_HEIGHT_POINTS)
    return axes


def _most_important_rows(state: OutageFlows, top: int, *, keep_unchanged: bool) -> Ints:
    """Return at most `top` monitored rows that the outage leaves in service, in the order in which they are drawn.

    New overloads come first, then those that got worse, then the others by their flow as a share of their limit. Of the
    others, those whose flow changes only slightly come last. Those whose flow does not change are left out, unless
    `keep_unchanged` is set or there is no outage.
    """
    overloaded = state.overloaded
    ranked = state.ranked_overloads()
    new_rows = ranked[overloaded.new[ranked]]
    worse_rows = ranked[overloaded.worse[ranked]]

    change_mw = np.abs(state.after_mw - state.before_mw)
    largest_change_mw = change_mw.max(initial=0)
    is_candidate = ~(state.is_outaged | overloaded.new | overloaded.worse)
    if not keep_unchanged and state.outage != Outage():
        is_candidate &= change_mw > max(_UNCHANGED_SHARE * largest_change_mw, TOLERANCE_MW)
    changes_slightly = change_mw < _SLIGHT_CHANGE_SHARE * largest_change_mw
    share_of_limit = state.after_mw / np.maximum(state.limit_mw, _MIN_LIMIT_MW)
    order = np.lexsort((-state.after_mw, -share_of_limit, changes_slightly))  # the last key decides first
    other_rows = order[is_candidate[order]]

    max_new_rows = max_rows_for_new_violations(top, n_existing=len(worse_rows))
    return np.concatenate([new_rows[:max_new_rows], worse_rows, other_rows])[:top]


def _draw_bars(axes: Any, state: OutageFlows, rows: Ints) -> None:
    """Draw two bars per row: a grey one for the flow before, and one in the colour of its overload for that after."""
    y = np.arange(len(rows))
    axes.barh(y - _BAR_OFFSET, state.before_mw[rows], height=_BAR_HEIGHT, color=LIGHT_GREY, label="before")
    overloaded = state.overloaded
    has_loading = (state.limit_mw < np.inf) & ~state.is_outaged
    for is_of_kind, style, legend_label in (
        (~(overloaded.new | overloaded.worse | overloaded.old), WITHIN_LIMIT_BAR, "after"),
        (overloaded.new, NEW_VIOLATION_BAR, overloaded.new_label),
        (overloaded.worse, EXISTING_VIOLATION_BAR, WORSE_OVERLOAD_LABEL),
        (overloaded.old, _OLD_OVERLOAD_BAR, OLD_OVERLOAD_LABEL),
    ):
        selected = is_of_kind[rows]
        if not selected.any():
            continue
        after_mw = state.after_mw[rows[selected]]
        bars = axes.barh(y[selected] + _BAR_OFFSET, after_mw, height=_BAR_HEIGHT, **style.keywords(legend_label))
        loadings = [state.loading_text(row) if has_loading[row] else "" for row in rows[selected]]
        axes.bar_label(bars, loadings, padding=3, fontsize=7.5, bbox={"color": "white", "pad": 0})


def _draw_limits(axes: Any, state: OutageFlows, rows: Ints) -> None:
    """Draw a vertical line at the limit of each row, unless that is far beyond every flow."""
    limit_mw = state.limit_mw[rows]
    largest_flow_mw = max(state.before_mw[rows].max(initial=0), state.after_mw[rows].max(initial=0))
    y = np.flatnonzero(limit_mw <= _MAX_LIMIT_TO_FLOW_RATIO * largest_flow_mw)
    if len(y):
        axes.vlines(
            limit_mw[y], y - _LIMIT_HALF_HEIGHT, y + _LIMIT_HALF_HEIGHT, color="black", linewidth=1.5, label="limit"
        )
