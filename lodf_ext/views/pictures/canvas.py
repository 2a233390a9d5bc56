"""What all pictures share: their axes, colours and headings."""

from typing import Any

import numpy as np

from ...aliases import Axes
from ...errors import InputError, MissingDependencyError

# Okabe and Ito's colours. An overload also differs by its hatching or width.
BLUE, RED, AMBER, PURPLE, GREY = "#0072B2", "#D55E00", "#E69F00", "#CC79A7", "#BBBBBB"
FAINT = "#555555"


def axes_of(ax: Axes | None, height: float, width: float = 7.5) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingDependencyError("lx.plot needs matplotlib: pip install matplotlib") from None
    return ax or pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def plain(label: Any, most: int = 36) -> str:
    """Short enough for an axis, and never read as mathematics."""
    text = ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return (text if len(text) <= most else text[: most - 1] + "\u2026").replace("$", r"\$")


def check_top(top: int) -> None:
    if not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a positive whole number, not {top!r}.")


def heading(axes: Any, title: str, *notes: str) -> None:
    """A title, and under it a line in small print for each note that is not empty."""
    lines = [plain(note, 90) for note in notes if note]
    axes.set_title(plain(title, 70), pad=6 + 11 * len(lines))
    if lines:
        place = {"xycoords": "axes fraction", "xytext": (0, 4), "textcoords": "offset points"}
        axes.annotate("\n".join(lines), (0.5, 1), ha="center", va="bottom", fontsize=8, color=FAINT, **place)


def name_rows(axes: Any, labels: list[str], words: list[str]) -> None:
    """Rows from the top down, each with its label, and under that the owner's words for it."""
    rows = np.arange(len(labels))
    axes.yaxis.remove_overlapping_locs = False
    axes.set_yticks(rows, list(map(plain, labels)), fontsize=9, va="bottom" if any(words) else "center_baseline")
    axes.set_yticks(rows, [plain(text, 44) for text in words], minor=True, fontsize=7, color=FAINT, va="top")
    axes.tick_params(axis="y", which="both", length=0, pad=4)
    axes.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    axes.spines[["top", "right"]].set_visible(False)


def legend_below(axes: Any, points: float = 0.0) -> None:
    """`points` leaves room for an axis."""
    from matplotlib.transforms import offset_copy

    if count := len(axes.get_legend_handles_labels()[0]):
        below = offset_copy(axes.transAxes, axes.figure, y=-points, units="points")
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=4 if count <= 4 else 3,
            frameon=False, fontsize=8, columnspacing=1.2,
        )  # fmt: skip
