"""Draws the layers of the map of `lx.plot.network`: branches, overloads, bus splits, the outage and the names.

`network.py` supplies the flows and the positions of the buses. A row is a monitored branch or coupler of `OutageFlows`.
Line widths are in points, and the sizes of markers in square points.
"""

from typing import Any, NamedTuple

import numpy as np

from ...adapters.parts import Element
from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Grid, Outage
from ..layout import Layout, branch_bends
from .canvas import AMBER, DARK_GREY, PINK, RED, display_text, import_matplotlib
from .outage_flows import OLD_OVERLOAD_LABEL, WORSE_OVERLOAD_LABEL, OutageFlows

# A branch is drawn as a path through these three points.
_FROM_END = 0
_MIDPOINT = 1
_TO_END = 2

# The line width is this scale over the square root of the number of branches, within the two bounds.
_LINE_WIDTH_SCALE = 25
_MIN_LINE_WIDTH = 0.4
_MAX_LINE_WIDTH = 2.5
_MIN_DOTTED_LINE_WIDTH = 1  # the dots of a thinner line are too fine to see
_PALEST_BLUE = 0.3  # where 0% loading lies in matplotlib's colour map "Blues", which starts from white
_N_SHADES = 256
_LARGE_MARKER_SIZE = 130

# A layer with a higher z-order covers one with a lower. Ordinary branches have matplotlib's default of 2, and
# overloads lie between 3 and 4.
_UNRATED_ZORDER = 1
_OUTAGED_BRANCH_ZORDER = 4
_SPLIT_ZORDER = 4.2
_BUS_ZORDER = 4.5
_OUTAGE_MARK_ZORDER = 5

# How many overloads get a caption, and how many points along each half of a branch the captions try not to cover.
_N_CAPTIONS_WITH_BUS_NAMES = 8
_N_CAPTIONS_WITHOUT_BUS_NAMES = 4
_N_SAMPLES_WITH_BUS_NAMES = 12
_N_SAMPLES_WITHOUT_BUS_NAMES = 2
_N_OVERLOADS_KEPT_CLEAR = 100  # on a map without bus names, no caption covers the ends or midpoints of these
_MAX_BUSES_IN_LARGE_FONT = 15


class _OverloadStyle(NamedTuple):
    """How one kind of overload is drawn."""

    colour: str
    extra_line_width: float
    dot_size: int  # of the dot at the branch's midpoint; 0 for none
    dot_edge_colour: str
    zorder: float


_NEW_OVERLOAD = _OverloadStyle(colour=RED, extra_line_width=2.5, dot_size=30, dot_edge_colour="black", zorder=3.6)
_WORSE_OVERLOAD = _OverloadStyle(colour=AMBER, extra_line_width=1.0, dot_size=9, dot_edge_colour="none", zorder=3.4)
_OLD_OVERLOAD = _OverloadStyle(colour=PINK, extra_line_width=0.3, dot_size=0, dot_edge_colour="none", zorder=3.2)


def buses_of_outage(grid: Grid, outage: Outage) -> Ints:
    """Return the buses that an outage takes out or splits, and those of its branches and units. Some may repeat."""
    branches = ints(outage.branches)
    buses = ints([*outage.buses, *(split.bus for split in outage.splits)])
    return np.concatenate([grid.from_bus[branches], grid.to_bus[branches], grid.unit_bus[ints(outage.units)], buses])


class NetworkDrawing:
    """Draws one outage onto `axes`. A bus without a position in `layout` is left out, and so are its branches.

    Attributes
    ----------
    bus_is_drawn
        Per bus of the grid: whether it has a position.
    row_is_drawn
        Per monitored row: whether its branch is on the map, and stays in service.
    """

    def __init__(self, axes: Any, state: OutageFlows, layout: Layout, *, with_bus_names: bool) -> None:
        grid = state.host.grid
        self._axes = axes
        self._state = state
        self._grid = grid
        self._with_bus_names = with_bus_names
        self._bus_points = layout.points
        self._paths = _branch_paths(grid, layout)
        self.bus_is_drawn: Bools = np.isfinite(layout.points.sum(axis=1))
        self._branch_is_drawn: Bools = grid.closed & self.bus_is_drawn[grid.from_bus] & self.bus_is_drawn[grid.to_bus]
        self.row_is_drawn: Bools = self._branch_is_drawn[state.branch] & ~state.is_outaged
        line_width = _LINE_WIDTH_SCALE / np.sqrt(self._branch_is_drawn.sum() + 1)
        self._line_width = float(np.clip(line_width, _MIN_LINE_WIDTH, _MAX_LINE_WIDTH))

    def draw(self) -> None:
        """Draw all layers. Their order here is the order of the legend."""
        rated_rows = np.flatnonzero(self.row_is_drawn & np.isfinite(self._state.limit_mw))
        self._draw_unrated_branches(rated_rows)
        self._draw_loadings(rated_rows)
        overloaded = self._state.overloaded
        self._draw_overloads(overloaded.new, _NEW_OVERLOAD, overloaded.new_label)
        self._draw_overloads(overloaded.worse, _WORSE_OVERLOAD, WORSE_OVERLOAD_LABEL)
        self._draw_overloads(overloaded.old, _OLD_OVERLOAD, OLD_OVERLOAD_LABEL)
        self._draw_bus_splits()
        outage_marks = self._draw_outage()
        self._draw_captions(outage_marks)

    def _draw_branches(self, branches: Ints, **style: Any) -> Any:
        """Draw branches as one LineCollection and return it. Without any, return None, so the legend gets no entry."""
        if not len(branches):
            return None
        lines = import_matplotlib("collections").LineCollection(self._paths[branches], **style)
        return self._axes.add_collection(lines)

    def _draw_unrated_branches(self, rated_rows: Ints) -> None:
        """Draw the branches that have no limit and stay in service: couplers in black, and the others in grey."""
        drawn_elsewhere = [*self._state.branch[rated_rows], *self._state.outage.branches]
        branches = np.setdiff1d(np.flatnonzero(self._branch_is_drawn), drawn_elsewhere)
        is_coupler = self._grid.ideal[branches]
        self._draw_branches(branches[is_coupler], color="black", linewidth=self._line_width / 2, label="switch")
        self._draw_branches(
            branches[~is_coupler],
            color="#AAAAAA",
            linewidth=0.7 * self._line_width,
            linestyle=":" if self._line_width > _MIN_DOTTED_LINE_WIDTH else "-",
            label="no rating",
            zorder=_UNRATED_ZORDER,
        )

    def _draw_loadings(self, rated_rows: Ints) -> None:
        """Draw the branches that have a limit in shades of blue, the most loaded on top, and add the colour bar."""
        loading_percent = self._state.loading_percent
        rows = rated_rows[np.argsort(loading_percent[rated_rows])]
        blues = import_matplotlib("pyplot").colormaps["Blues"](np.linspace(_PALEST_BLUE, 1, _N_SHADES))
        lines = self._draw_branches(
            self._state.branch[rows],
            array=loading_percent[rows],
            cmap=import_matplotlib("colors").ListedColormap(blues),
            clim=(0, 100),
            linewidth=self._line_width,
        )
        if lines is not None:
            self._axes.figure.colorbar(lines, ax=self._axes, label="Loading in %", shrink=0.5, aspect=25)

    def _draw_overloads(self, is_overloaded: Bools, style: _OverloadStyle, legend_label: str) -> None:
        """Draw the rows of one kind of overload as wider lines, with a dot on those that might not be seen."""
        branches = self._state.branch[is_overloaded & self.row_is_drawn]
        self._draw_branches(
            branches,
            color=style.colour,
            linewidth=self._line_width + style.extra_line_width,
            capstyle="round",
            label=legend_label,
            zorder=style.zorder,
        )
        if not style.dot_size:
            return
        if self._with_bus_names:  # on a small map, only a branch whose ends coincide is invisible
            has_no_length = (self._paths[branches, _FROM_END] == self._paths[branches, _TO_END]).all(axis=1)
            dotted = branches[has_no_length]
            dot_size = _LARGE_MARKER_SIZE
        else:  # on a large map, any short branch would vanish
            dotted = branches
            dot_size = style.dot_size
        if len(dotted):
            x, y = self._paths[dotted, _MIDPOINT].T
            self._axes.scatter(
                x, y, s=dot_size, color=style.colour, edgecolor=style.dot_edge_colour, lw=0.6, zorder=style.zorder
            )

    def _draw_bus_splits(self) -> None:
        """Draw a diamond at each split bus, and a thick stub on each branch that goes to its new half."""
        splits = [split for split in self._state.outage.splits if self.bus_is_drawn[split.bus]]
        for index, split in enumerate(splits):
            # The legend skips a label that starts with an underscore, so only the first split gets entries.
            prefix = "" if index == 0 else "_"
            bus_point = self._bus_points[split.bus]
            self._axes.scatter(
                *bus_point,
                s=110,
                marker="D",
                color="black",
                edgecolor="white",
                label=f"{prefix}split bus",
                zorder=_SPLIT_ZORDER,
            )
            stub_points = []
            for branch in split.branches:
                if self._branch_is_drawn[branch]:
                    stub_end = (bus_point + self._paths[branch, _MIDPOINT]) / 2
                    stub_points += [bus_point, stub_end, (np.nan, np.nan)]  # NaN breaks the line between two stubs
            if stub_points:
                x, y = np.transpose(stub_points)
                self._axes.plot(
                    x,
                    y,
                    color="black",
                    linewidth=self._line_width + 3,
                    solid_capstyle="butt",
                    label=f"{prefix}to the new half",
                    zorder=_SPLIT_ZORDER,
                )

    def _draw_outage(self) -> Floats:
        """Draw outaged branches dashed, and a cross on each outaged element. Return the crosses x 2 positions."""
        outage = self._state.outage
        branches = ints([branch for branch in outage.branches if self._branch_is_drawn[branch]])
        self._draw_branches(branches, color="black", linewidth=1.2, linestyle="--", zorder=_OUTAGED_BRANCH_ZORDER)
        unit_buses = self._grid.unit_bus[ints(outage.units)]
        marks = np.vstack(
            [self._paths[branches, _MIDPOINT], self._bus_points[unit_buses], self._bus_points[ints(outage.buses)]]
        )
        marks = marks[np.isfinite(marks).all(axis=1)]
        if len(marks):
            x, y = marks.T
            self._axes.scatter(
                x,
                y,
                s=_LARGE_MARKER_SIZE,
                marker="X",
                color="black",
                edgecolor="white",
                label="out",
                zorder=_OUTAGE_MARK_ZORDER,
            )
        return marks

    def _draw_captions(self, outage_marks: Floats) -> None:
        """Write the name and loading of the worst overloads, and on a small map draw the buses with their names."""
        from .captions import Captions  # imported late, since it loads matplotlib

        ranked_rows = self._state.ranked_overloads()
        ranked_rows = ranked_rows[self.row_is_drawn[ranked_rows]]
        overloaded_branches = self._state.branch[ranked_rows]
        buses = np.flatnonzero(self.bus_is_drawn[: len(self._state.host.buses)])  # without star points
        if self._with_bus_names:
            kept_clear = self._bus_points[buses]
            n_samples = _N_SAMPLES_WITH_BUS_NAMES
            n_captions = _N_CAPTIONS_WITH_BUS_NAMES
        else:
            kept_clear = self._paths[overloaded_branches[:_N_OVERLOADS_KEPT_CLEAR]].reshape(-1, 2)
            n_samples = _N_SAMPLES_WITHOUT_BUS_NAMES
            n_captions = _N_CAPTIONS_WITHOUT_BUS_NAMES

        captions = Captions(self._axes, np.vstack([kept_clear, outage_marks]), self._points_along_branches(n_samples))
        for row in ranked_rows[:n_captions]:
            self._caption_overload(captions, row)
        if self._with_bus_names:
            self._draw_named_buses(captions, buses, overloaded_branches)

    def _points_along_branches(self, n_samples: int) -> Floats:
        """Return points x 2: `n_samples` evenly spaced points on each half of each drawn branch."""
        paths = self._paths[self._branch_is_drawn]
        half_starts = paths[:, [_FROM_END, _MIDPOINT]]
        half_ends = paths[:, [_MIDPOINT, _TO_END]]
        weights = np.linspace(0, 1, n_samples)[:, None, None, None]
        return (half_starts * weights + half_ends * (1 - weights)).reshape(-1, 2)

    def _caption_overload(self, captions: Any, row: int) -> None:
        """Add a box at an overloaded branch with its loading and its name, or its label if it has no other name."""
        state = self._state
        element = state.names.element(state.label(row))
        name = state.names.name(element) if element else ""
        _, label_in_table = state.labels[row]
        if name in ("", str(label_in_table)):
            name = state.label(row)
        edge_colour = RED if state.overloaded.new[row] else AMBER
        captions.add(
            f"{display_text(name, max_length=24)}\n{state.loading_text(row)}",
            self._paths[state.branch[row], _MIDPOINT],
            may_cover_anchor=self._with_bus_names,
            bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": edge_colour},
            fontsize=7.5,
        )

    def _draw_named_buses(self, captions: Any, buses: Ints, overloaded_branches: Ints) -> None:
        """Draw buses with their names. Those at the outage or at an overload are placed first, and written in black."""
        x, y = self._bus_points[buses].T
        self._axes.scatter(x, y, s=22, color="white", edgecolor="#222222", zorder=_BUS_ZORDER)
        important_buses = [
            *buses_of_outage(self._grid, self._state.outage),
            *self._grid.from_bus[overloaded_branches],
            *self._grid.to_bus[overloaded_branches],
        ]
        is_important = np.isin(buses, important_buses)
        names = self._state.names
        font_size = 9 if len(buses) <= _MAX_BUSES_IN_LARGE_FONT else 7.5
        white_outline = [import_matplotlib("patheffects").withStroke(linewidth=2, foreground="white")]
        for group, colour in ((buses[is_important], "black"), (buses[~is_important], DARK_GREY)):
            for bus in group.tolist():
                name = names.name(Element(type=names.bus_type, row=bus)) or names.describe_bus(bus).removeprefix("bus ")
                captions.add(
                    display_text(name, max_length=20),
                    self._bus_points[bus],
                    path_effects=white_outline,
                    fontsize=font_size,
                    color=colour,
                )


def _branch_paths(grid: Grid, layout: Layout) -> Floats:
    """Return branches x 3 x 2: the (x, y) of each branch's from end, midpoint and to end.

    The midpoints of parallel branches are moved sideways, so that each of them can be seen.
    """
    from_points = layout.points[grid.from_bus]
    to_points = layout.points[grid.to_bus]
    # (dx, dy) turned to the right is (dy, -dx). The aspect keeps that a right angle on the screen.
    to_the_right = (to_points - from_points)[:, ::-1] * (layout.aspect, -1 / layout.aspect)
    midpoints = (from_points + to_points) / 2 + branch_bends(grid.from_bus, grid.to_bus)[:, None] * to_the_right
    return np.stack([from_points, midpoints, to_points], axis=1)
