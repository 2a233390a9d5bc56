"""The range of each bus's voltage over an AC screening."""

from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import name_of
from ...aliases import Axes
from ...calls import public_call
from ...errors import InputError
from ...inputs.contingencies import BASE
from ...results.ac import ACResult
from ...results.summary import counted
from .canvas import AMBER, BLUE, FAINT, RED, axes_of, check_top, heading, legend_below, name_rows, plain

_UNCHANGED_PU = 5e-4  # too little to show in three decimals
_KINDS = (RED, "///", "newly beyond a limit"), (AMBER, "\\\\\\", "beyond a limit before"), (BLUE, None, "range")


@public_call
def voltages(result: ACResult, *, ax: Axes | None = None, top: int = 15) -> Axes:
    """For the `top` buses: the intact voltage, and the lowest and highest after any contingency, with their causes.

    Buses that an outage takes beyond a limit come first, then those beyond one already, then those that move most.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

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
    found = result.voltage_violations
    table = _ranked(result.buses, found)
    new, room = table["kind"] == 0, top - min(int((table["kind"] == 1).sum()), top // 3)
    shown = table[~new | (new.cumsum() <= room)].head(top)  # the worst may be among the old ones
    axes, y = axes_of(ax, 2.4 + 0.34 * len(shown)), np.arange(len(shown))
    for kind, (colour, hatch, title) in enumerate(_KINDS):
        if (which := (shown["kind"] == kind).to_numpy()).any():
            style = {"color": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0, "label": title}
            axes.barh(y[which], shown["span"][which], 0.45, shown["low"][which], **style)
    intact = shown[["base_min_vm_pu", "base_max_vm_pu"]].to_numpy().ravel()
    axes.scatter(intact, y.repeat(2), s=26, color="white", edgecolor="black", label="intact grid", zorder=4)
    limits = found[found["bus"].isin(shown.index)].drop_duplicates(["bus", "limit_pu"])
    if len(limits):
        rows = shown.index.get_indexer(limits["bus"])
        axes.vlines(limits["limit_pu"], rows - 0.42, rows + 0.42, color="black", linewidth=1.5, label="broken limit")
    _name_extremes(axes, shown)

    names = result._names
    labels = [name_of(names.bus_type if names else "bus", bus) for bus in shown.index]
    items = [names.element(label) if names else None for label in labels]
    name_rows(axes, labels, [names.beside_label(item) if names and item else "" for item in items])
    axes.use_sticky_edges = False
    axes.margins(x=0.22)
    axes.set_xlabel("Voltage in pu")
    beyond, diverged = int((table["kind"] < 2).sum()), int((result.contingencies["status"] == "diverged").sum())
    heading(
        axes, "Voltages after any contingency",
        f"{len(shown):,} of {counted(len(table), 'bus', 'buses')}; {beyond:,} beyond a limit",
        f"Not drawn, having diverged: {counted(diverged, 'contingency', 'contingencies')}" * bool(diverged),
    )  # fmt: skip
    legend_below(axes, 34)
    return axes


def _ranked(buses: pd.DataFrame, violations: pd.DataFrame) -> pd.DataFrame:
    """The live buses with `low`, `span` and `kind`, which is a position in _KINDS."""
    low, high = buses[["min_vm_pu", "base_min_vm_pu"]].min(axis=1), buses[["max_vm_pu", "base_max_vm_pu"]].max(axis=1)
    excess = (violations["vm_pu"] - violations["limit_pu"]).abs().groupby(violations["bus"]).max()
    old = buses.index.isin(violations["bus"][violations["contingency"] == BASE])
    kind = np.where(old, 1, np.where(buses["violations"] > 0, 0, 2))
    table = buses.assign(low=low, kind=kind, excess=excess.reindex(buses.index), span=high - low)
    return table[low.notna()].sort_values(["kind", "excess", "span"], ascending=[True, False, False])


def _name_extremes(axes: Any, shown: pd.DataFrame) -> None:
    for side, away, align in (("min", -1, "right"), ("max", 1, "left")):
        extremes = shown[[f"{side}_vm_pu", f"base_{side}_vm_pu", f"{side}_cause"]].itertuples(index=False)
        place = {"xytext": (6 * away, 0), "textcoords": "offset points", "ha": align, "va": "center"}
        for row, (value, before, cause) in enumerate(extremes):
            if away * (value - before) > _UNCHANGED_PU:
                text = f"{value:.3f}\n{plain(cause, 18)}"
                axes.annotate(text, (value, row), fontsize=7, color=FAINT, linespacing=1, **place)
