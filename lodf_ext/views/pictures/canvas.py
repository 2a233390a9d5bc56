"""What all pictures of `lx.plot` share: the import of matplotlib, the Axes, colours, headings, row labels and legend.

Font sizes and offsets are in points, and the sizes of figures in inches.
"""

from typing import Any, NamedTuple

import numpy as np

from ...aliases import Axes
from ...errors import InputError
from ...extras import import_optional
from ..text import shortened

# The first four are from Okabe and Ito's palette for colour-blind readers. An overload also differs by its hatching or
# its width.
BLUE = "#0072B2"
RED = "#D55E00"
AMBER = "#E69F00"
PINK = "#CC79A7"
LIGHT_GREY = "#BBBBBB"
DARK_GREY = "#555555"  # for small print

ROW_HEIGHT_INCHES = 0.34  # of a row in a bar chart
X_AXIS_HEIGHT_POINTS = 34  # a legend below a chart stays clear of the ticks and the label of the x axis by this
_FIGURE_WIDTH_INCHES = 7.5
_TITLE_PAD_POINTS = 6
_NOTE_HEIGHT_POINTS = 11
_MAX_LEGEND_ENTRIES_IN_ONE_ROW = 4
_WRAPPED_LEGEND_COLUMNS = 3


class BarStyle(NamedTuple):
    """The colour and the hatching of a bar."""

    colour: str
    hatch: str | None

    def keywords(self, label: str) -> dict[str, Any]:
        """Return the keyword arguments for `Axes.barh`, with `label` as the entry in the legend."""
        return {"color": self.colour, "hatch": self.hatch, "edgecolor": "white", "linewidth": 0, "label": label}


WITHIN_LIMIT_BAR = BarStyle(colour=BLUE, hatch=None)
NEW_VIOLATION_BAR = BarStyle(colour=RED, hatch="///")
EXISTING_VIOLATION_BAR = BarStyle(colour=AMBER, hatch="\\\\\\")


def import_matplotlib(submodule: str) -> Any:
    """Return a module such as `matplotlib.pyplot`, or raise a MissingDependencyError that says what to install."""
    return import_optional(f"matplotlib.{submodule}", "lx.plot")


def given_or_new_axes(ax: Axes | None, *, height_inches: float) -> Any:
    """Return `ax`, or if it is None the Axes of a new figure of this height."""
    pyplot = import_matplotlib("pyplot")
    if ax:
        return ax
    _, axes = pyplot.subplots(figsize=(_FIGURE_WIDTH_INCHES, height_inches), layout="constrained")
    return axes


def display_text(label: Any, max_length: int = 36) -> str:
    """Return a label as a short text, such as "line:3" for ("line", 3).

    Dollar signs are escaped, since matplotlib would typeset what stands between two of them as mathematics.
    """
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return shortened(text, max_length).replace("$", r"\$")


def check_top(top: int) -> None:
    """Raise an InputError unless `top`, the number of rows that a chart may have, is a positive whole number."""
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a positive whole number, not {top!r}.")


def max_rows_for_new_violations(top: int, n_existing: int) -> int:
    """Return how many of a chart's `top` rows new violations may take.

    Up to a third of the rows is reserved for the `n_existing` violations that the base case has too, since the worst
    may be among those.
    """
    return top - min(n_existing, top // 3)


def set_heading(axes: Any, title: str, notes: list[str]) -> None:
    """Set the title, and under it a line in small print for each note that is not empty."""
    lines = [display_text(note, max_length=90) for note in notes if note]
    axes.set_title(display_text(title, max_length=70), pad=_TITLE_PAD_POINTS + _NOTE_HEIGHT_POINTS * len(lines))
    if lines:
        axes.annotate(
            "\n".join(lines),
            xy=(0.5, 1),
            xycoords="axes fraction",
            xytext=(0, 4),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=8,
            color=DARK_GREY,
        )


def label_rows(axes: Any, labels: list[str], descriptions: list[str]) -> None:
    """Label the rows of a horizontal bar chart from the top down, each with its description in small print below."""
    rows = np.arange(len(labels))
    # Labels are major ticks and descriptions minor ticks, which matplotlib would drop for being in the same place.
    axes.yaxis.remove_overlapping_locs = False
    label_alignment = "bottom" if any(descriptions) else "center_baseline"
    axes.set_yticks(rows, [display_text(label) for label in labels], fontsize=9, va=label_alignment)
    small_print = [display_text(description, max_length=44) for description in descriptions]
    axes.set_yticks(rows, small_print, minor=True, fontsize=7, color=DARK_GREY, va="top")
    axes.tick_params(axis="y", which="both", length=0, pad=4)
    axes.set_ylim(bottom=max(len(labels), 1) - 0.4, top=-0.6)  # 0.6 beyond the first and the last row
    axes.spines[["top", "right"]].set_visible(False)


def add_legend_below(axes: Any, offset_points: float = 0.0) -> None:
    """Add a legend `offset_points` below the Axes, if anything drawn has a label."""
    handles, _ = axes.get_legend_handles_labels()
    if not handles:
        return
    below_axes = import_matplotlib("transforms").offset_copy(
        axes.transAxes, axes.figure, y=-offset_points, units="points"
    )
    fits_one_row = len(handles) <= _MAX_LEGEND_ENTRIES_IN_ONE_ROW
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below_axes,
        ncols=_MAX_LEGEND_ENTRIES_IN_ONE_ROW if fits_one_row else _WRAPPED_LEGEND_COLUMNS,
        frameon=False,
        fontsize=8,
        columnspacing=1.2,
    )
