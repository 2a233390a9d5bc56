"""Switching on what is off, and lines that do not exist yet."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..adapters.host import NEW_LINE, Candidate, Host
from ..adapters.parts import Element, list_names, name_of
from ..core.network.topology import find_islands
from ..errors import InputError, IslandingError
from . import labels


@dataclass(frozen=True)
class NewLine:
    """A candidate line, for `closures`. Results label it ("new_line", name).

    Parameters
    ----------
    from_bus, to_bus
        Bus labels.
    x
        The reactance in ohm, at the from bus's voltage; for `from_arrays`, in the unit of its `x`.
    rating_mw
        Without one, the line counts as unrated.
    name
        By default "<from_bus>-<to_bus>".
    """

    from_bus: Hashable
    to_bus: Hashable
    x: float
    rating_mw: float | None = None
    name: Hashable = None


def _candidate(host: Host, line: NewLine) -> Candidate:
    name = f"{line.from_bus}-{line.to_bus}" if line.name is None else line.name
    start, end = (int(labels.buses(host, [bus])[0]) for bus in (line.from_bus, line.to_bus))
    label = name_of(NEW_LINE, name)
    if not (isinstance(line.x, Real) and np.isfinite(line.x) and line.x != 0):
        raise InputError(f"{label} needs a finite, non-zero reactance in ohm, not {line.x!r}.")
    if line.rating_mw is not None and not (isinstance(line.rating_mw, Real) and line.rating_mw > 0):
        raise InputError(f"The rating of {label} must be positive MW, not {line.rating_mw!r}.")
    if start == end:
        raise InputError(f"{label} starts and ends at the same bus. Give two buses.")
    return Candidate(name, start, end, float(line.x), float(line.rating_mw or np.inf))


def _items(host: Host, closures: Any, *, outermost: bool) -> Iterator[Element | Candidate]:
    # On its own, (1, 2, 3) is three lines; (1, 2, 3.0) is a new one.
    if isinstance(closures, tuple) and len(closures) == 3 and isinstance(closures[2], float if outermost else Real):
        closures = NewLine(*closures)
    if isinstance(closures, NewLine):
        yield _candidate(host, closures)
    elif (
        labels.is_many(closures)
        and not isinstance(closures, Mapping)
        and not labels.is_label(host, closures, host.line_type)
    ):
        for item in closures:
            yield from _items(host, item, outermost=False)
    else:
        yield from labels.elements(host, closures)


def read_closures(host: Host, closures: Any) -> list[Element | Candidate]:
    items = list(_items(host, closures, outermost=True))
    names = [item.name for item in items if isinstance(item, Candidate)]
    if len(set(names)) < len(names):
        raise InputError(f"Two new lines are called {max(names, key=names.count)!r}. Give each NewLine its own name.")
    return items


def with_closures(host: Host, items: list[Element | Candidate]) -> Host:
    """The host with all of them closed. Each must close something, and none may join islands."""
    existing = tuple(item for item in items if isinstance(item, Element))
    before = host.grid
    for item in existing:
        branches = [branch for branch in host.tables[item.type].branches[item.row].tolist() if branch >= 0]
        if not branches:
            raise InputError(f"{host.name(item)} is no branch or switch, so it cannot be closed.")
        if before.closed[branches].all():
            raise InputError(f"{host.name(item)} is closed already. For a second circuit, give a NewLine.")
    closed = host.reread(closed=existing, new_lines=tuple(item for item in items if isinstance(item, Candidate)))
    after = closed.grid
    newly = after.closed & ~np.pad(before.closed, (0, after.n_branches - before.n_branches))
    added = [Element(NEW_LINE, row) for row in range(len(closed.reading.new_lines))]
    old, new = find_islands(before).island, find_islands(after).island
    # Islands are named by their lowest bus, so a real bus has a new island only if two were joined.
    joined = new[(old != new) & before.real_bus]
    for item in (*existing, *added):
        branches = [branch for branch in closed.outage(item).branches if newly[branch]]
        if not branches:
            raise InputError(
                f"Closing {closed.name(item)} connects nothing: its branch stays out of service, open at another "
                "switch, or at a bus that is out of service. Close those too."
            )
        start, end = after.from_bus[branches], after.to_bus[branches]
        if (np.isin(new[start], joined) & (old[start] != old[end])).any():
            buses = list_names(host.buses[[bus for bus in dict.fromkeys([*start, *end]) if before.real_bus[bus]]])
            raise IslandingError(
                f"Closing {closed.name(item)} would join two islands (at buses {buses}). Close it in the network "
                "itself, and study that."
            )
    return closed
