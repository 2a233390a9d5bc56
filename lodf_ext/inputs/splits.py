"""Splitting a bus in two, as an outage."""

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
        The bus's label.
    elements
        The branches, switches and units at that bus that go to the new half. The others stay.
    """

    bus: Hashable
    elements: str | int | Iterable[Hashable] | Mapping[str, Any]

    def __post_init__(self) -> None:
        if labels.is_many(self.elements) and iter(self.elements) is self.elements:  # type: ignore[arg-type]
            object.__setattr__(self, "elements", list(self.elements))


def as_split(host: Host, item: Any) -> Split | None:
    """The Split that the item is, or names."""
    if isinstance(item, str) and (named := re.fullmatch(rf"split ({host.bus_type}:.*?) \((\w+:.*)\)", item)):
        return Split(named[1], re.split(rf", (?=(?:{'|'.join(host.tables)}):)", named[2]))
    return item if isinstance(item, Split) else None


def read_split(host: Host, split: Split) -> SplitRows:
    buses = labels.buses(host, [] if split.bus is None else split.bus)
    if len(buses) != 1:
        raise InputError(f"A Split takes one bus, not {split.bus!r}.")
    moved = tuple(dict.fromkeys(labels.elements(host, () if split.elements is None else split.elements)))
    rows = SplitRows(int(buses[0]), moved)
    if not moved:
        raise InputError(
            f"The Split of {host.name(rows.of_bus(host.bus_type))} moves nothing. List some elements at that bus."
        )
    for item in moved:
        if not any(host.bus_split(SplitRows(rows.bus, (item,)))[1:]):
            raise InputError(
                f"{host.name(item)} is not connected to {host.name(rows.of_bus(host.bus_type))}, so it cannot go to "
                "its new half. List only branches, switches and units at that bus."
            )
    return rows
