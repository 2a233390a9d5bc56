"""The map of an outage: the whole grid, or a neighbourhood with names."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np

from ...adapters.parts import Element
from ...aliases import Axes, Balance, BaseFlows, Closures, Elements, Megawatts, Network, TimeSeries
from ...calls import public_call
from ...core.arrays import Bools, Floats, Ints, ints
from ...core.network.grid import Grid, Outage
from ...errors import InputError
from ...inputs import labels
from ...inputs.contingencies import outage_of
from ..layout import Layout, bends, graph_of, layout, schematic
from .canvas import AMBER, FAINT, PURPLE, RED, axes_of, heading, legend_below, plain
from .scene import Scene, scene

_NAMED_UP_TO = 40  # buses of a whole grid
_NAMED_NEARBY = 150


@public_call
def network(
    net: Network, outages: Elements | None = (), *, ax: Axes | None = None,
    snapshot: Hashable = None, ratings: Megawatts | None = None, emergency: Megawatts = 1.0,
    base: BaseFlows = "auto", balance: Balance = "host", profiles: TimeSeries = None, closures: Closures = None,
    hops: int | None = None, around: Elements | None = None,
) -> Axes:  # fmt: skip
    """The grid with the outages marked, coloured by loading afterwards. New overloads stand apart from old ones.

    Buses stand at the host's coordinates, or in a computed layout. The other arguments are as in `flows`.

    Parameters
    ----------
    hops
        Draw only the buses within this many branches, spread out and with their names.
    around
        The elements that `hops` (then 2 by default) counts from: by default the outages, or the most loaded branch.

    Returns
    -------
    Axes
        `ax`, or those of a new figure.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.plot.network(grid, outages=[0], hops=1).get_title()
    'Without branch:0'
    """
    if hops is not None and not (isinstance(hops, Integral) and hops >= 0):
        raise InputError(f"hops must be a whole number of branches, or None for the whole grid, not {hops!r}.")
    options = {"base": base, "balance": balance, "profiles": profiles, "closures": closures}
    state = scene(net, outages, None, snapshot, ratings, emergency, **options)
    grid, places = state.host.grid, layout(state.host)
    named = len(state.host.buses) <= _NAMED_UP_TO
    if hops is not None or around is not None:
        buses = _within(grid, _centre(state, around), 2 if hops is None else hops)
        places = schematic(grid.from_bus[grid.closed], grid.to_bus[grid.closed], buses, places)
        named = len(buses) <= _NAMED_NEARBY
    axes = axes_of(ax, 6.5)
    drawing = _Drawing(axes, state, places)
    drawing.branches()
    drawing.overloads(dots=not named)
    drawing.splits()
    drawing.texts(drawing.outage(), named=named)
    axes.update_datalim(places.points[drawing.placed])
    axes.margins(0.1 if named else 0.03)
    axes.autoscale_view()
    axes.set_aspect(places.aspect, adjustable="datalim")
    axes.set_axis_off()
    inside, outside = (state.overloads.tally(rows) for rows in (drawing.shown, ~drawing.shown))
    heading(axes, state.title, state.subtitle, inside or "No overloads" + " here" * bool(outside),
            outside and f"Not in view: {outside}")  # fmt: skip
    legend_below(axes)
    return axes


def _buses_of(grid: Grid, outage: Outage) -> Ints:
    branches, units = ints(outage.branches), ints(outage.units)
    buses = ints([*outage.buses, *(split.bus for split in outage.splits)])
    return np.concatenate([grid.from_bus[branches], grid.to_bus[branches], grid.unit_bus[units], buses])


def _centre(state: Scene, around: Any) -> Ints:
    host, grid = state.host, state.host.grid
    if around is None:
        most_loaded = Outage(tuple(state.branch[np.lexsort((-state.after, -state.loading))[:1]]))
        return buses if len(buses := _buses_of(grid, state.outage)) else _buses_of(grid, most_loaded)
    items = list(labels.elements(host, around))
    if not items:
        raise InputError("around is empty. Name a bus, a branch or a unit.")
    others = outage_of(host, [item for item in items if item.type != host.bus_type], single_circuit=False)
    return np.append(_buses_of(grid, others), ints([item.row for item in items if item.type == host.bus_type]))


def _within(grid: Grid, centre: Ints, hops: int) -> Ints:
    """Couplers count as no step, so a substation is drawn whole."""
    lines, couplers = (
        graph_of(grid.from_bus[kind], grid.to_bus[kind], grid.n_buses)
        for kind in (grid.closed, grid.closed & grid.ideal)
    )
    reached = np.isin(np.arange(grid.n_buses), centre)
    for step in range(min(hops, grid.n_buses) + 1):
        if step:
            reached |= lines @ reached > 0
        while (more := (couplers @ reached > 0) & ~reached).any():
            reached |= more
    return np.flatnonzero(reached)


class _Drawing:
    """The layers of the map. What has no place in the layout is left out."""

    def __init__(self, axes: Any, state: Scene, places: Layout) -> None:
        grid = state.host.grid
        self.axes, self.state, self.points = axes, state, places.points
        start, end = self.points[grid.from_bus], self.points[grid.to_bus]
        sideways = (end - start)[:, ::-1] * (places.aspect, -1 / places.aspect)
        middle = (start + end) / 2 + bends(grid.from_bus, grid.to_bus)[:, None] * sideways
        self.paths: Any = np.stack([start, middle, end], axis=1)
        self.placed: Bools = np.isfinite(self.points.sum(axis=1))
        self.drawn: Bools = grid.closed & self.placed[grid.from_bus] & self.placed[grid.to_bus]
        self.shown: Bools = self.drawn[state.branch] & ~state.out
        self.width = float(np.clip(25 / np.sqrt(self.drawn.sum() + 1), 0.4, 2.5))

    def _lines(self, branches: Ints, **style: Any) -> Any:
        from matplotlib.collections import LineCollection

        return self.axes.add_collection(LineCollection(self.paths[branches], **style)) if len(branches) else None

    def branches(self) -> None:
        from matplotlib import colormaps, colors

        state, grid = self.state, self.state.host.grid
        rated = np.flatnonzero(self.shown & np.isfinite(state.limit))
        rest = np.setdiff1d(np.flatnonzero(self.drawn), [*state.branch[rated], *state.outage.branches])
        self._lines(rest[grid.ideal[rest]], color="black", linewidth=self.width / 2, label="switch")
        dashes = ":" if self.width > 1 else "-"  # too fine to see on a large grid
        unrated = self._lines(
            rest[~grid.ideal[rest]], color="#AAAAAA", linewidth=0.7 * self.width, linestyle=dashes, label="no rating"
        )
        if unrated:
            unrated.set_zorder(1)
        rated = rated[np.argsort(state.loading[rated])]
        shades = colors.ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 256)))
        style = {"array": state.loading[rated], "cmap": shades, "clim": (0, 100), "linewidth": self.width}
        if coloured := self._lines(state.branch[rated], **style):
            self.axes.figure.colorbar(coloured, ax=self.axes, label="Loading in %", shrink=0.5, aspect=25)

    def overloads(self, *, dots: bool) -> None:
        """With `dots`, those that the outage causes get one, since a short branch would vanish."""
        kinds = self.state.overloads
        styles = (RED, 2.5, 30), (AMBER, 1.0, 9), (PURPLE, 0.3, 0)
        for rank, (rows, title, (colour, wider, size)) in enumerate(zip(kinds, kinds.titles(), styles, strict=True)):
            branches, style = self.state.branch[rows & self.shown], {"color": colour, "zorder": 3.6 - 0.2 * rank}
            self._lines(branches, linewidth=self.width + wider, capstyle="round", label=title, **style)
            short = branches if dots else branches[(self.paths[branches, 0] == self.paths[branches, 2]).all(axis=1)]
            if size and len(short):
                rim = "black" if colour == RED else "none"
                self.axes.scatter(*self.paths[short, 1].T, size if dots else 130, edgecolor=rim, lw=0.6, **style)

    def outage(self) -> Floats:
        """Returns where its marks stand."""
        outage, grid = self.state.outage, self.state.host.grid
        gone = ints([branch for branch in outage.branches if self.drawn[branch]])
        self._lines(gone, color="black", linewidth=1.2, linestyle="--", zorder=4)
        marks = np.vstack(
            [self.paths[gone, 1], self.points[grid.unit_bus[ints(outage.units)]], self.points[ints(outage.buses)]]
        )
        if len(marks := marks[np.isfinite(marks).all(axis=1)]):
            self.axes.scatter(*marks.T, s=130, marker="X", color="black", edgecolor="white", label="out", zorder=5)
        return marks

    def splits(self) -> None:
        """Each split bus, with a dark end on the branches that go to its new half."""
        splits = [split for split in self.state.outage.splits if self.placed[split.bus]]
        for place, split in enumerate(splits):
            bus, moved = self.points[split.bus], [branch for branch in split.branches if self.drawn[branch]]
            style = {"color": "black", "zorder": 4.2, "label": "_" * bool(place) + "split bus"}
            self.axes.scatter(*bus, s=110, marker="D", edgecolor="white", **style)
            if ends := [point for middle in self.paths[moved, 1] for point in (bus, (bus + middle) / 2, 2 * [np.nan])]:
                style["label"] = "_" * bool(place) + "to the new half"
                self.axes.plot(*np.transpose(ends), linewidth=self.width + 3, solid_capstyle="butt", **style)

    def texts(self, marks: Floats, *, named: bool) -> None:
        from .captions import Captions

        state, names, grid = self.state, self.state.names, self.state.host.grid
        ranked = state.ranked_overloads()
        ranked = ranked[self.shown[ranked]]
        buses = np.flatnonzero(self.placed[: len(state.host.buses)]) if named else ints()
        steps = np.linspace(0, 1, 12 if named else 2)[:, None, None, None]
        along = (self.paths[self.drawn, :2] * steps + self.paths[self.drawn, 1:] * (1 - steps)).reshape(-1, 2)
        clear = self.points[buses] if named else self.paths[state.branch[ranked[:100]]].reshape(-1, 2)
        captions = Captions(self.axes, np.vstack([clear, marks]), along)
        for row in ranked[: 8 if named else 4]:
            item = names.element(state.label(row))
            name = item and names.name(item) not in ("", str(state.labels[row][1])) and names.name(item)
            edge = RED if state.overloads.new[row] else AMBER
            box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": edge}
            text = f"{plain(name or state.label(row), 24)}\n{state.percent(row)}"
            captions.add(text, self.paths[state.branch[row], 1], centred=named, bbox=box, fontsize=7.5)
        if named:
            from matplotlib.patheffects import withStroke

            self.axes.scatter(*self.points[buses].T, s=22, color="white", edgecolor="#222222", zorder=4.5)
            touched = state.branch[ranked].tolist()
            first = np.isin(buses, [*_buses_of(grid, state.outage), *_buses_of(grid, Outage(tuple(touched)))])
            halo = [withStroke(linewidth=2, foreground="white")]
            for bus, matters in sorted(zip(buses.tolist(), first, strict=True), key=lambda entry: not entry[1]):
                name = names.name(Element(names.bus_type, bus)) or names.bus_words(bus).removeprefix("bus ")
                style: dict[str, Any] = {
                    "fontsize": 9 if len(buses) <= 15 else 7.5,
                    "color": "black" if matters else FAINT,
                }
                captions.add(plain(name, 20), self.points[bus], path_effects=halo, **style)
