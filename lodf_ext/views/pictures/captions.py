"""Places texts on the map of `lx.plot.network` so that they cover neither a bus nor each other.

This is greedy label placement. Each text in turn tries a fixed set of positions around its anchor, the point that it
names, and takes the free one with the lowest

    cost = gap / _GAP_PER_UNIT_COST + ln(1 + the number of sample points of branches that the text covers)

where the gap is its distance from the anchor. Lengths are in typographic points, unless a name says otherwise.

Importing this module loads matplotlib, so `network_drawing.py` imports it only when it draws.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Bools, Floats
from .canvas import import_matplotlib

_Artist: Any = import_matplotlib("artist").Artist
_LineCollection = import_matplotlib("collections").LineCollection
_IdentityTransform = import_matplotlib("transforms").IdentityTransform

# The candidate positions are each gap in each direction. Among equal costs the first wins, so diagonals are preferred.
_GAPS = np.array([5.0, 9, 16, 26, 40, 60])
_ANGLES = np.radians([45, 135, -45, -135, 90, -90, 0, 180, 22, 158, -22, -158, 68, 112, -68, -112])
_CANDIDATE_GAPS = np.repeat(_GAPS, len(_ANGLES))
_CANDIDATE_DIRECTIONS = np.tile(np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1), (len(_GAPS), 1))
# The gap is measured to a text's edge, or in a diagonal direction to its corner. This is the step from there to the
# text's centre, in half widths and half heights. The factor stretches a diagonal's components of 0.71 to the full 1.
_EDGE_TO_CENTRE = np.clip(1.5 * _CANDIDATE_DIRECTIONS, -1, 1)

_GAP_PER_UNIT_COST = 4
_MIN_GAP_FOR_LEADER_LINE = 12.0  # a text this far away is joined to its anchor by a thin line
_OBSTACLE_CLEARANCE = 4.5  # half the side of the square that stays free around a bus
_BOXED_TEXT_PADDING = 2.0
_PLAIN_TEXT_PADDING = 0.5
_LEADER_LINE_ZORDER = 6
_TEXT_ZORDER = 7  # higher, so that matplotlib draws the texts after `Captions.draw` has placed them


class _Caption(NamedTuple):
    """A text that is to be placed."""

    annotation: Any  # matplotlib's Annotation, whose `xy` is the anchor in data coordinates
    may_cover_anchor: bool


class _Candidates(NamedTuple):
    """The positions that one text may take."""

    offsets: Floats  # candidates x 2: from the anchor to the centre of the text
    gaps: Floats
    costs: Floats


class _OccupiedBoxes:
    """The rectangles that a text must not overlap: at first a square around each obstacle, then the texts too."""

    def __init__(self, obstacles: Floats) -> None:
        self._centres = obstacles  # boxes x 2
        self._half_sizes = np.full(obstacles.shape, _OBSTACLE_CLEARANCE)  # boxes x 2: half the width and height

    def add(self, centre: Floats, half_size: Floats) -> None:
        self._centres = np.vstack([self._centres, centre])
        self._half_sizes = np.vstack([self._half_sizes, half_size])

    def overlap(self, centres: Floats, half_size: Floats) -> Bools:
        """Return, for each of the candidates x 2 `centres`, whether a text there would overlap any box."""
        return (np.abs(centres[:, None] - self._centres) < half_size + self._half_sizes).all(axis=2).any(axis=1)


class Captions(_Artist):
    """A matplotlib artist that places its texts anew at each drawing, since what fits depends on size and zoom.

    Texts that were added first choose first. One that finds no free position is hidden.
    """

    def __init__(self, axes: Any, obstacles: Floats, branch_points: Floats) -> None:
        """Add the artist to `axes`. Both arrays are points x 2, in data coordinates.

        `obstacles`, such as buses, are never covered. `branch_points` are samples along the branches, which are covered
        as little as possible.
        """
        super().__init__()
        self._obstacles = obstacles
        self._branch_points = branch_points
        self._captions: list[_Caption] = []
        self.set(zorder=_LEADER_LINE_ZORDER, in_layout=False)
        axes.add_artist(self)

    def add(self, text: str, anchor: Floats, *, may_cover_anchor: bool = False, **style: Any) -> None:
        """Add a text that names the point `anchor`. With `may_cover_anchor`, it stands on that point if it is free."""
        annotation = self.axes.annotate(
            text,
            anchor,
            xytext=(0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            zorder=_TEXT_ZORDER,
            in_layout=False,
            **style,
        )
        self._captions.append(_Caption(annotation=annotation, may_cover_anchor=may_cover_anchor))

    def draw(self, renderer: Any) -> None:
        """Move each text to its best free position, and draw the leader lines. Matplotlib calls this."""
        pixels_per_point = renderer.points_to_pixels(1.0)

        def from_data_coordinates(positions: Floats) -> Floats:
            return self.axes.transData.transform(positions) / pixels_per_point

        occupied = _OccupiedBoxes(from_data_coordinates(self._obstacles))
        branch_points = from_data_coordinates(self._branch_points)
        lower_left, upper_right = self.axes.bbox.get_points() / pixels_per_point
        leader_lines_in_pixels = []
        for caption in self._captions:
            annotation = caption.annotation
            annotation.set_visible(True)  # a hidden text has no size to measure
            padding = _BOXED_TEXT_PADDING if annotation.get_bbox_patch() else _PLAIN_TEXT_PADDING
            half_size = annotation.get_window_extent(renderer).size / pixels_per_point / 2 + padding
            anchor = from_data_coordinates(annotation.xy)

            candidates = _candidates(anchor, half_size, branch_points, may_cover_anchor=caption.may_cover_anchor)
            centres = anchor + candidates.offsets
            is_inside_axes = ((centres - half_size >= lower_left) & (centres + half_size <= upper_right)).all(axis=1)
            is_free = is_inside_axes & ~occupied.overlap(centres, half_size)
            if not is_free.any():
                annotation.set_visible(False)
                continue

            best = np.where(is_free, candidates.costs, np.inf).argmin()
            annotation.xyann = tuple(candidates.offsets[best])
            occupied.add(centres[best], half_size)
            if candidates.gaps[best] >= _MIN_GAP_FOR_LEADER_LINE:
                nearest_point_of_text = np.clip(anchor, centres[best] - half_size, centres[best] + half_size)
                leader_lines_in_pixels.append(pixels_per_point * np.array([anchor, nearest_point_of_text]))

        _LineCollection(
            leader_lines_in_pixels,
            colors="#333333",
            linewidths=0.5,
            transform=_IdentityTransform(),
            figure=self.axes.figure,
        ).draw(renderer)


def _candidates(anchor: Floats, half_size: Floats, branch_points: Floats, *, may_cover_anchor: bool) -> _Candidates:
    """Return the positions around `anchor` for a text of this half width and half height, with their costs."""
    offsets = _CANDIDATE_GAPS[:, None] * _CANDIDATE_DIRECTIONS + half_size * _EDGE_TO_CENTRE
    max_reach = 2 * half_size + _GAPS[-1]
    nearby_points = branch_points[(np.abs(branch_points - anchor) < max_reach).all(axis=1)]
    n_points_covered = (np.abs(anchor + offsets[:, None] - nearby_points) < half_size).all(axis=2).sum(axis=1)
    costs = _CANDIDATE_GAPS / _GAP_PER_UNIT_COST + np.log1p(n_points_covered)
    if not may_cover_anchor:
        return _Candidates(offsets=offsets, gaps=_CANDIDATE_GAPS, costs=costs)
    # The anchor itself is one more candidate, and costs nothing.
    return _Candidates(
        offsets=np.vstack([offsets, [0, 0]]), gaps=np.append(_CANDIDATE_GAPS, 0), costs=np.append(costs, 0)
    )
