"""The public `Split`, a bus split in two as an outage, and its conversion to rows of the host's tables."""

import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..adapters.host import Host
from ..adapters.parts import SplitRows
from ..errors import InputError
from . import labels


@dataclass(frozen=True, eq=False)
class Split:
    """A bus split in two, as when its coupler opens. It is accepted wherever an outage is.

    Like a unit, a bus or an ideal coupler, it has no column in `lodf` or `multi_lodf`; `otdf` takes it.
    Results call it "split bus:3 (line:1, load:0)", and that text stands for it too.

    Parameters
    ----------
    bus
        The label of the bus that is split.
    elements
        The branches, switches and units at that bus that go to the new half, such as `["line:1", "load:0"]`. A label
        without a type is a line. All other elements stay where they are.

    Notes
    -----
    A split is checked by the call that it is passed to. That raises UnknownElementError if a label names nothing, and
    InputError if `elements` is empty or has one that is not connected to the bus.

    Examples
    --------
    Bus C is fed by branches 0 and 1. Once branch 0 ends at a half of its own, all power goes by way of B.

    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "B", "A"], ["C", "C", "B"], [1, 1, 1], slack="A", injections={"C": -90})
    >>> lx.flows(grid, lx.Split("C", ["branch:0"])).abs().round(6).tolist()
    [0.0, 90.0, 90.0]
    """

    bus: Hashable
    elements: str | int | Iterable[Hashable] | Mapping[str, Any]

    def __post_init__(self) -> None:
        object.__setattr__(self, "elements", labels.readable_twice(self.elements))


def as_split(host: Host, item: Any) -> Split | None:
    """Return the item if it is a Split, or the Split that text like "split bus:3 (line:1, load:0)" names; else None."""
    if isinstance(item, Split):
        return item
    if not isinstance(item, str):
        return None
    match = re.fullmatch(rf"split ({host.bus_type}:.*?) \((\w+:.*)\)", item)
    if match is None:
        return None
    bus_name, element_names = match.groups()
    # A label may contain a comma, so the list is cut only where an element type and a colon follow.
    any_type = "|".join(host.tables)
    return Split(bus=bus_name, elements=re.split(rf", (?=(?:{any_type}):)", element_names))


def read_split(host: Host, split: Split) -> SplitRows:
    """Return the split as rows of the host's tables, after checking that it moves some elements, all from its bus."""
    buses = labels.buses(host, [] if split.bus is None else split.bus)
    if len(buses) != 1:
        raise InputError(f"A Split takes one bus, not {split.bus!r}.")
    moved = labels.elements(host, () if split.elements is None else split.elements)
    split_rows = SplitRows(bus=int(buses[0]), moved=tuple(dict.fromkeys(moved)))
    bus = split_rows.of_bus(host.bus_type)
    if not split_rows.moved:
        raise InputError(f"The Split of {host.name(bus)} moves nothing. List some elements at that bus.")
    for element in split_rows.moved:
        moved_with_element = host.bus_split(SplitRows(bus=split_rows.bus, moved=(element,)))
        if not moved_with_element.branches and not moved_with_element.units:
            raise InputError(
                f"{host.name(element)} is not connected to {host.name(bus)}, so it cannot go to "
                "its new half. List only branches, switches and units at that bus."
            )
    return split_rows
