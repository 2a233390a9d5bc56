"""`lx.plot.contingencies`: a bar chart of the worst contingencies of a screening."""

from collections.abc import Hashable

import numpy as np

from ...aliases import Axes
from ...calls import public_call
from ...errors import InputError
from ...results.ac import ACResult
from ...results.names import Names
from ...results.summary import counted
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from .canvas import BLUE, RED, ROW_HEIGHT_INCHES, check_top, given_or_new_axes, label_rows

_FRAME_HEIGHT_INCHES = 1.6  # for the title and the x axis


@public_call
def contingencies(result: ScreenResult | N2Result | ACResult, *, ax: Axes | None = None, top: int = 15) -> Axes:
    """Draw the worst contingencies of a screening as bars.

    A bar is the contingency's severity: the percentage points of overload that it adds to the intact grid's. If none of
    them overloads anything, a bar is the highest loading instead.

    Parameters
    ----------
    result
        What `screen`, `screen_n2` or `screen_ac` returned. For `screen_n2`, the pairs are drawn.
    ax
        The matplotlib Axes to draw on. By default a new figure is made.
    top
        The most contingencies to draw.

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
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.contingencies(lx.screen(grid)).get_title()
    'Worst contingencies'
    """
    if not isinstance(result, ScreenResult | N2Result | ACResult):
        raise InputError(
            f"Expected what screen(), screen_n2() or screen_ac() returned, but got a {type(result).__name__}."
        )
    check_top(top)
    # A result's table is sorted with the most severe first.
    table = (result.pairs if isinstance(result, N2Result) else result.contingencies).head(top)
    if table["violations"].any():
        table = table[(table["violations"] > 0) | (table["status"] == "diverged")]
        bar_lengths = table["severity"]
        colour = RED
        axis_label = "Severity: percentage points of added overload"
    else:
        bar_lengths = table["max_loading_percent"]
        colour = BLUE
        axis_label = "Highest loading in %"

    axes = given_or_new_axes(ax, height_inches=_FRAME_HEIGHT_INCHES + ROW_HEIGHT_INCHES * len(table))
    bars = axes.barh(np.arange(len(table)), bar_lengths.fillna(0), height=0.7, color=colour)
    notes = [_bar_note(row.violations, row.status) for row in table.itertuples()]
    axes.bar_label(bars, notes, padding=3, fontsize=8)
    axes.margins(x=0.4)  # leaves space for the notes
    descriptions = [_contingency_description(result._names, name) for name in table.index]
    label_rows(axes, [str(name) for name in table.index], descriptions)
    axes.set(xlabel=axis_label, title="Worst contingencies")
    return axes


def _bar_note(n_violations: int, status: str) -> str:
    """Return the text at the end of a bar, such as "2 violations, islanding"."""
    parts = []
    if n_violations:
        parts.append(counted(n_violations, "violation"))
    if status != "ok":
        parts.append(status)
    return ", ".join(parts)


def _contingency_description(names: Names | None, contingency: Hashable) -> str:
    """Return the names, buses and kV of what a contingency takes out, or "" if that adds nothing to its own name."""
    if names is None:
        return ""
    element = names.element(str(contingency))
    description = names.describe_beside_label(element) if element else names.describe_contingency(contingency)
    return "" if description == str(contingency) else description
