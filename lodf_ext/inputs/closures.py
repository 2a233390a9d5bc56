"""Reads the argument `closures`: open branches and switches that a study closes, and lines that do not exist yet.

`read_closures` checks the labels, and `with_closures` reads the network again with all of them closed. `lcdf` and
`OperatingStates` call them.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..adapters.host import NEW_LINE, CandidateLine, Host
from ..adapters.parts import Element, list_names, name_of
from ..core.network.topology import find_islands
from ..errors import InputError, IslandingError
from . import labels


@dataclass(frozen=True)
class NewLine:
    """A candidate line, for the argument `closures`. Results label it ("new_line", name).

    Parameters
    ----------
    from_bus
        The label of the bus at which it starts. Its flow is positive from this end.
    to_bus
        The label of the bus at which it ends.
    x
        The reactance in ohm, at the from bus's voltage; for `from_arrays`, in the unit of its `x`.
    rating_mw
        The most MW that it may carry. Without one, the line counts as unrated.
    name
        Its label in results. By default "<from_bus>-<to_bus>".

    Notes
    -----
    A new line is checked by the call that it is passed to. That raises UnknownElementError for an unknown bus, and
    IslandingError if the line would join two islands. It raises InputError if `x` is zero or not finite, `rating_mw` is
    not positive, both ends are the same bus, or two new lines have the same name.

    Examples
    --------
    A second, equal line takes over half of the flow.

    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A"], ["B"], [1], slack="A", injections={"B": -90})
    >>> lx.flows(grid, closures=lx.NewLine("A", "B", x=1.0)).round(6).to_dict()
    {('branch', 0): 45.0, ('new_line', 'A-B'): 45.0}
    """

    from_bus: Hashable
    to_bus: Hashable
    x: float
    rating_mw: float | None = None
    name: Hashable = None


def read_closures(host: Host, closures: Any) -> list[Element | CandidateLine]:
    """Return the existing elements and the new lines that `closures` names, in its order."""
    items = list(_closure_items(host, closures, is_in_list=False))
    names = [item.name for item in items if isinstance(item, CandidateLine)]
    if len(set(names)) < len(names):
        raise InputError(f"Two new lines are called {max(names, key=names.count)!r}. Give each NewLine its own name.")
    return items


def _closure_items(host: Host, closures: Any, *, is_in_list: bool) -> Iterator[Element | CandidateLine]:
    """Yield what `closures`, or one item of it, names. A tuple (from_bus, to_bus, x) is short for a NewLine."""
    # As the whole argument, (1, 2, 3) is three existing lines, and only (1, 2, 3.0) a new one. In a list both are new.
    reactance_type = Real if is_in_list else float
    if isinstance(closures, tuple) and len(closures) == 3 and isinstance(closures[2], reactance_type):
        closures = NewLine(*closures)
    if isinstance(closures, NewLine):
        yield _read_new_line(host, closures)
    elif labels.is_list_of_selections(host, closures):
        for item in closures:
            yield from _closure_items(host, item, is_in_list=True)
    else:
        yield from labels.elements(host, closures)


def _read_new_line(host: Host, line: NewLine) -> CandidateLine:
    """Check the line, and return it with bus positions and with its defaults filled in."""
    name = f"{line.from_bus}-{line.to_bus}" if line.name is None else line.name
    from_bus = int(labels.buses(host, [line.from_bus])[0])
    to_bus = int(labels.buses(host, [line.to_bus])[0])
    full_name = name_of(NEW_LINE, name)
    if not (isinstance(line.x, Real) and np.isfinite(line.x) and line.x != 0):
        raise InputError(f"{full_name} needs a finite, non-zero reactance in ohm, not {line.x!r}.")
    if line.rating_mw is not None and not (isinstance(line.rating_mw, Real) and line.rating_mw > 0):
        raise InputError(f"The rating of {full_name} must be positive MW, not {line.rating_mw!r}.")
    if from_bus == to_bus:
        raise InputError(f"{full_name} starts and ends at the same bus. Give two buses.")
    return CandidateLine(
        name=name, from_bus=from_bus, to_bus=to_bus, x_ohm=float(line.x), rating_mw=float(line.rating_mw or np.inf)
    )


def with_closures(host: Host, items: list[Element | CandidateLine]) -> Host:
    """Read the network again with the items closed or added. Each must connect something, but not two islands."""
    existing = tuple(item for item in items if isinstance(item, Element))
    new_lines = tuple(item for item in items if isinstance(item, CandidateLine))
    for element in existing:
        _check_is_open(host, element)
    closed_host = host.reread(closed=existing, new_lines=new_lines)
    added = [Element(NEW_LINE, row) for row in range(len(new_lines))]
    _check_connections(host, closed_host, [*existing, *added])
    return closed_host


def _check_is_open(host: Host, element: Element) -> None:
    branches = [branch for branch in host.tables[element.type].branches[element.row].tolist() if branch >= 0]
    if not branches:
        raise InputError(f"{host.name(element)} is no branch or switch, so it cannot be closed.")
    if host.grid.closed[branches].all():
        raise InputError(f"{host.name(element)} is closed already. For a second circuit, give a NewLine.")


def _check_connections(host: Host, closed_host: Host, elements: list[Element]) -> None:
    """Refuse any of the closed `elements` that leaves its branches open, or that joins two islands."""
    before = host.grid
    after = closed_host.grid
    was_closed = np.pad(before.closed, (0, after.n_branches - before.n_branches))  # False for the new lines
    is_newly_closed = after.closed & ~was_closed

    # Islands are named by their lowest bus, so a real bus changes its island only if two were joined. The star point of
    # a three-winding transformer that is switched on does not count.
    island_before = find_islands(before).island
    island_after = find_islands(after).island
    joined_islands = island_after[(island_before != island_after) & before.real_bus]

    for element in elements:
        branches = [branch for branch in closed_host.outage(element).branches if is_newly_closed[branch]]
        if not branches:
            raise InputError(
                f"Closing {closed_host.name(element)} connects nothing: its branch stays out of service, open at "
                "another switch, or at a bus that is out of service. Close those too."
            )
        from_buses = after.from_bus[branches]
        to_buses = after.to_bus[branches]
        is_in_joined_island = np.isin(island_after[from_buses], joined_islands)
        if (is_in_joined_island & (island_before[from_buses] != island_before[to_buses])).any():
            end_buses = [bus for bus in dict.fromkeys([*from_buses, *to_buses]) if before.real_bus[bus]]
            raise IslandingError(
                f"Closing {closed_host.name(element)} would join two islands (at buses "
                f"{list_names(host.buses[end_buses])}). Close it in the network itself, and study that."
            )
