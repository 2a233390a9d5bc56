"""Texts on a map that keep off the buses and off each other. Importing this loads matplotlib."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection
from matplotlib.transforms import IdentityTransform

from ...core.arrays import Floats

# Distances are in points.
_GAPS = np.array([5.0, 9, 16, 26, 40, 60])  # between a text and what it names
_LEADER_FROM, _BUS_CLEARANCE = 12.0, 4.5
_ANGLES = np.radians([45, 135, -45, -135, 90, -90, 0, 180, 22, 158, -22, -158, 68, 112, -68, -112])
_DIRECTIONS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)


class Captions(Artist):
    """Places its texts anew at each drawing, since what fits depends on the figure's size and on the zoom.

    Those added first choose first. One that finds no room is hidden.
    """

    def __init__(self, axes: Any, buses: Floats, lines: Floats) -> None:
        """`buses` are never covered, and points along the `lines` as seldom as can be."""
        super().__init__()
        self._buses, self._lines, self._texts = buses, lines, list[tuple[Any, bool]]()
        self.set(zorder=6, in_layout=False)
        axes.add_artist(self)

    def add(self, text: str, point: Floats, *, centred: bool = False, **style: Any) -> None:
        """A `centred` text stands on its point if it can."""
        place = {"xytext": (0, 0), "textcoords": "offset points", "ha": "center", "va": "center"}
        axes: Any = self.axes
        self._texts.append((axes.annotate(text, point, zorder=7, in_layout=False, **place, **style), centred))

    def draw(self, renderer: Any) -> None:
        axes: Any = self.axes
        pixels = renderer.points_to_pixels(1.0)
        buses, lines = (axes.transData.transform(points) / pixels for points in (self._buses, self._lines))
        low, high = axes.bbox.get_points() / pixels
        centres, halves, leaders = buses, np.full(buses.shape, _BUS_CLEARANCE), []
        for text, centred in self._texts:
            text.set_visible(True)
            half = text.get_window_extent(renderer).size / pixels / 2 + (2.0 if text.get_bbox_patch() else 0.5)
            anchor = axes.transData.transform(text.xy) / pixels
            gaps, corners = np.repeat(_GAPS, len(_DIRECTIONS)), np.tile(_DIRECTIONS, (len(_GAPS), 1))
            offsets = gaps[:, None] * corners + half * np.clip(1.5 * corners, -1, 1)
            near = lines[(np.abs(lines - anchor) < 2 * half + _GAPS[-1]).all(axis=1)]
            costs = gaps / 4 + np.log1p((np.abs(anchor + offsets[:, None] - near) < half).all(axis=2).sum(axis=1))
            if centred:
                offsets, gaps, costs = np.vstack([offsets, [0, 0]]), np.append(gaps, 0), np.append(costs, 0)
            places = anchor + offsets
            free = ~(np.abs(places[:, None] - centres) < half + halves).all(axis=2).any(axis=1)
            free &= ((places - half >= low) & (places + half <= high)).all(axis=1)
            if not free.any():
                text.set_visible(False)
                continue
            best = np.where(free, costs, np.inf).argmin()
            text.xyann = tuple(offsets[best])
            centres, halves = np.vstack([centres, places[best]]), np.vstack([halves, half])
            if gaps[best] >= _LEADER_FROM:
                leaders.append(pixels * np.array([anchor, np.clip(anchor, places[best] - half, places[best] + half)]))
        style: dict[str, Any] = {"transform": IdentityTransform(), "figure": axes.figure}
        LineCollection(leaders, colors="#333333", linewidths=0.5, **style).draw(renderer)
