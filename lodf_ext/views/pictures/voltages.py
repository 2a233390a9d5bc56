"""`lx.plot.voltages`: a chart of the range that each bus's voltage takes over the contingencies of an AC screening."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import name_of
from ...aliases import Axes
from ...calls import public_call
from ...errors import InputError
from ...inputs.contingencies import BASE
from ...results.ac import ACResult
from ...results.names import Names
from ...results.summary import counted
from .canvas import (
    DARK_GREY,
    EXISTING_VIOLATION_BAR,
    NEW_VIOLATION_BAR,
    ROW_HEIGHT_INCHES,
    WITHIN_LIMIT_BAR,
    X_AXIS_HEIGHT_POINTS,
    add_legend_below,
    check_top,
    display_text,
    given_or_new_axes,
    label_rows,
    max_rows_for_new_violations,
    set_heading,
)

# The kinds of buses, in the order in which they are drawn.
_NEW_VIOLATION = 0  # only an outage takes the bus beyond a limit
_EXISTING_VIOLATION = 1  # it is beyond a limit in the intact grid
_WITHIN_LIMITS = 2

_UNCHANGED_PU = 5e-4  # a change up to this is too little to show in three decimals
_FRAME_HEIGHT_INCHES = 2.4  # for the heading, the x axis and the legend
_BAR_HEIGHT = 0.45  # rows are 1 apart on the y axis
_LIMIT_HALF_HEIGHT = 0.42
_TEXT_OFFSET_POINTS = 6


@public_call
def voltages(result: ACResult, *, ax: Axes | None = None, top: int = 15) -> Axes:
    """Draw each bus's voltage in the intact grid, and its lowest and highest after any contingency, with their causes.

    Buses that an outage takes beyond a limit come first, then those beyond one already, then those that move most.

    Parameters
    ----------
    result
        What `screen_ac` returned.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    top
        The most buses to draw.

    Returns
    -------
    Axes
        `ax`, or the Axes of the new figure.

    Raises
    ------
    InputError
        If `result` is of another kind, or `top` is not a positive whole number.
    MissingDependencyError
        If matplotlib is not installed.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> lx.plot.voltages(lx.screen_ac(pandapower.networks.case6ww())).get_xlabel()
    'Voltage in pu'
    """
    if not isinstance(result, ACResult):
        raise InputError(f"Expected what screen_ac() returned, but got a {type(result).__name__}.")
    check_top(top)
    ranked = _ranked_buses(result.buses, result.voltage_violations)
    is_new = ranked["kind"] == _NEW_VIOLATION
    max_new = max_rows_for_new_violations(top, n_existing=int((ranked["kind"] == _EXISTING_VIOLATION).sum()))
    shown = ranked[~is_new | (is_new.cumsum() <= max_new)].head(top)

    axes = given_or_new_axes(ax, height_inches=_FRAME_HEIGHT_INCHES + ROW_HEIGHT_INCHES * len(shown))
    _draw_ranges(axes, shown)
    _draw_violated_limits(axes, shown, result.voltage_violations)
    _annotate_extremes(axes, shown)
    _label_buses(axes, shown.index, result._names)
    axes.use_sticky_edges = False  # or the axis would start at a bar's left end, with no margin for its text
    axes.margins(x=0.22)
    axes.set_xlabel("Voltage in pu")

    n_violated = int((ranked["kind"] != _WITHIN_LIMITS).sum())
    notes = [f"{len(shown):,} of {counted(len(ranked), 'bus', 'buses')}; {n_violated:,} beyond a limit"]
    n_diverged = int((result.contingencies["status"] == "diverged").sum())
    if n_diverged:
        notes.append(f"Not drawn, having diverged: {counted(n_diverged, 'contingency', 'contingencies')}")
    set_heading(axes, "Voltages after any contingency", notes)
    add_legend_below(axes, X_AXIS_HEIGHT_POINTS)
    return axes


def _ranked_buses(buses: pd.DataFrame, violations: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `buses` that have a voltage, sorted by the first three of these added columns.

    `kind` is one of the kinds above. `excess_pu` is the furthest that the bus gets beyond a limit. `range_pu` is the
    width of its voltage range, which includes the intact grid, and `lowest_pu` is where that range starts.
    """
    lowest_pu = buses[["min_vm_pu", "base_min_vm_pu"]].min(axis=1)
    highest_pu = buses[["max_vm_pu", "base_max_vm_pu"]].max(axis=1)
    excess_pu = (violations["vm_pu"] - violations["limit_pu"]).abs().groupby(violations["bus"]).max()
    is_violated_in_base_case = buses.index.isin(violations["bus"][violations["contingency"] == BASE])
    kind_after_outages = np.where(buses["violations"] > 0, _NEW_VIOLATION, _WITHIN_LIMITS)
    table = buses.assign(
        kind=np.where(is_violated_in_base_case, _EXISTING_VIOLATION, kind_after_outages),
        excess_pu=excess_pu.reindex(buses.index),
        range_pu=highest_pu - lowest_pu,
        lowest_pu=lowest_pu,
    )
    return table[lowest_pu.notna()].sort_values(["kind", "excess_pu", "range_pu"], ascending=[True, False, False])


def _draw_ranges(axes: Any, shown: pd.DataFrame) -> None:
    """Draw each bus's voltage range as a bar, with dots at the intact grid's lowest and highest over the snapshots."""
    y = np.arange(len(shown))
    for kind, style, legend_label in (
        (_NEW_VIOLATION, NEW_VIOLATION_BAR, "newly beyond a limit"),
        (_EXISTING_VIOLATION, EXISTING_VIOLATION_BAR, "beyond a limit before"),
        (_WITHIN_LIMITS, WITHIN_LIMIT_BAR, "range"),
    ):
        selected = (shown["kind"] == kind).to_numpy()
        if selected.any():
            axes.barh(
                y[selected],
                width=shown["range_pu"][selected],
                height=_BAR_HEIGHT,
                left=shown["lowest_pu"][selected],
                **style.keywords(legend_label),
            )
    intact_pu = shown[["base_min_vm_pu", "base_max_vm_pu"]].to_numpy().ravel()
    axes.scatter(intact_pu, y.repeat(2), s=26, color="white", edgecolor="black", label="intact grid", zorder=4)


def _draw_violated_limits(axes: Any, shown: pd.DataFrame, violations: pd.DataFrame) -> None:
    """Draw a vertical line at each limit that one of the shown buses violates."""
    limits = violations[violations["bus"].isin(shown.index)].drop_duplicates(["bus", "limit_pu"])
    if len(limits):
        y = shown.index.get_indexer(limits["bus"])
        axes.vlines(
            limits["limit_pu"],
            y - _LIMIT_HALF_HEIGHT,
            y + _LIMIT_HALF_HEIGHT,
            color="black",
            linewidth=1.5,
            label="broken limit",
        )


def _annotate_extremes(axes: Any, shown: pd.DataFrame) -> None:
    """Write the voltage and the contingency that causes it beside each end of a bar that an outage has moved out."""
    for extreme, outward_sign, alignment in (("min", -1, "right"), ("max", 1, "left")):
        bar_ends = shown[[f"{extreme}_vm_pu", f"base_{extreme}_vm_pu", f"{extreme}_cause"]]
        for y, (vm_pu, intact_vm_pu, cause) in enumerate(bar_ends.itertuples(index=False)):
            if outward_sign * (vm_pu - intact_vm_pu) > _UNCHANGED_PU:
                axes.annotate(
                    f"{vm_pu:.3f}\n{display_text(cause, max_length=18)}",
                    xy=(vm_pu, y),
                    xytext=(_TEXT_OFFSET_POINTS * outward_sign, 0),
                    textcoords="offset points",
                    ha=alignment,
                    va="center",
                    fontsize=7,
                    color=DARK_GREY,
                    linespacing=1,
                )


def _label_buses(axes: Any, buses: pd.Index, names: Names | None) -> None:
    """Label each row with its bus, such as "bus:3", and with the bus's name and kV if the result has `names`."""
    labels = [name_of(names.bus_type if names else "bus", bus) for bus in buses]
    descriptions = []
    for label in labels:
        element = names.element(label) if names else None
        descriptions.append(names.describe_beside_label(element) if names and element else "")
    label_rows(axes, labels, descriptions)
