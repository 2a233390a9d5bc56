"""What the owner of a network calls its elements: names, end buses and kV, and outages in words."""

import re
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import is_integer_dtype

from ..adapters.host import Host
from ..adapters.parts import Element, Member, SplitRows, Table
from ..core.arrays import Floats, Ints
from ..inputs.contingencies import BASE, Contingencies

Objects = NDArray[Any]


class Named(NamedTuple):
    """One element type, by row."""

    labels: pd.Index
    names: Objects | None
    start: Ints  # the row of its from bus, or of its only bus; -1 for none, as at a star point
    end: Ints


class Names:
    """A copy of the few columns that name things. A result keeps it, and so need not keep the network.

    `listed` lets it spell out the contingencies that the user has given names of their own.
    """

    def __init__(self, host: Host, listed: Contingencies | None = None) -> None:
        self.bus_type = host.bus_type
        self.types = {
            kind: Named(table.labels, _own_names(host, kind), *_ends(host, kind, table))
            for kind, table in host.tables.items()
            if len(table.labels)
        }
        self.numbers = _copied(host, host.bus_type, "file_number")
        self.kv: Floats = host.bus_kv[: len(host.buses)].copy()
        if (assumed := _copied(host, host.bus_type, "kv_assumed")) is not None:
            self.kv[pd.Series(assumed).eq(True).to_numpy()] = np.nan
        self._listed = (listed.names, listed.members) if listed is not None and listed.by_user else None

    @cached_property
    def _cases(self) -> dict[str, int]:
        return {} if self._listed is None else {str(name): case for case, name in enumerate(self._listed[0].tolist())}

    def name(self, item: Element) -> str:
        """Empty if it has none."""
        names = self.types[item.type].names
        return "" if names is None else _text(names[item.row])

    def bus_words(self, row: int) -> str:
        """Its name, else its number in the file, else its label."""
        number = "" if self.numbers is None else _text(self.numbers[row])
        return self.name(Element(self.bus_type, row)) or f"bus {number or self.types[self.bus_type].labels[row]}"

    def words(self, item: Member) -> str:
        """Such as "North (Ash to Elm, 220 kV)", or "gen at Ash, 20 kV" for an element without a name."""
        if isinstance(item, SplitRows):
            return f"split {self.bus_words(item.bus)}, parting {' and '.join(map(self.words, item.moved))}"
        name, place = self.name(item), self._place(item)
        if item.type == self.bus_type:
            return self.bus_words(item.row) + (f" ({place})" if place else "")
        if name:
            return f"{name} ({place})" if place else name
        return f"{item.type} {place or self.types[item.type].labels[item.row]}"

    def beside_label(self, item: Element) -> str:
        """The same, without what the label says already."""
        name = self.bus_words(item.row) if item.type == self.bus_type else self.name(item)
        label = self.types[item.type].labels[item.row]
        return ", ".join(filter(None, ["" if name in (label, f"bus {label}") else name, self._place(item)]))

    def _place(self, item: Element) -> str:
        named = self.types[item.type]
        buses = [int(ends[item.row]) for ends in (named.start, named.end) if ends[item.row] >= 0]
        levels = "/".join(dict.fromkeys(f"{kv:.4g}" for kv in self.kv[buses] if kv > 0))
        where = ("at " if len(buses) == 1 else "") + " to ".join(map(self.bus_words, buses))
        return ", ".join(filter(None, ["" if item.type == self.bus_type else where, levels and f"{levels} kV"]))

    @cached_property
    def _rows_by_text(self) -> dict[str, dict[str, int]]:
        """Of the types whose labels are not plain numbers."""
        return {
            kind: {str(label): row for row, label in enumerate(named.labels.tolist())}
            for kind, named in self.types.items()
            if not is_integer_dtype(named.labels)
        }

    def element(self, text: str) -> Element | None:
        """What "line:3" stands for."""
        kind, _, label = text.partition(":")
        row = self._rows_by_text.get(kind, {}).get(label)
        if kind in self.types and kind not in self._rows_by_text and re.fullmatch(r"0|-?[1-9][0-9]{0,18}", label):
            labels = self.types[kind].labels
            row = cast(int, labels.get_loc(int(label))) if int(label) in labels else None
        return None if row is None else Element(kind, row)

    def _labels_in(self, text: str) -> Iterator[tuple[int, int, Element]]:
        """Each "line:3" and its span. PyPSA's labels may hold any character, so the longest that exists is taken."""
        done = 0
        for kind in re.finditer(r"\w+:", text):
            if kind.start() >= done and kind[0][:-1] in self.types:
                stops = [kind.end() + stop.start() for stop in re.finditer(r"\W|$", text[kind.end() :][:300])]
                for stop in reversed(stops):
                    if item := self.element(text[kind.start() : stop]):
                        yield kind.start(), (done := stop), item
                        break

    def explained(self, text: str) -> str:
        """ "open line:3" becomes "open line:3 (North, Ash to Elm, 220 kV)"."""
        for _, stop, item in reversed(list(self._labels_in(text))):
            if words := self.beside_label(item):
                text = f"{text[:stop]} ({words}){text[stop:]}"
        return text

    def members(self, contingency: Hashable) -> list[Member]:
        """What goes out in a contingency or a pair of them. Empty if that is not known."""
        text = str(contingency)
        if self._listed is not None and text in self._cases and (known := self._listed[1](self._cases[text])):
            return known
        if item := self.element(text):
            return [item]
        # A name may hold a plus itself, so each place is tried.
        for plus in re.finditer(r"\+", text):
            head = text[: plus.start()]
            if (head in self._cases or self.element(head)) and (rest := self.members(text[plus.end() :])):
                return self.members(head) + rest
        return []

    def outage(self, contingency: Hashable) -> str:
        """A contingency's name in words. One that says nothing about its elements stays as it is."""
        if contingency == BASE:
            return "intact grid"
        members = self.members(contingency)
        if members and all(isinstance(item, SplitRows) or item.type in self.types for item in members):
            return " + ".join(map(self.words, members))
        return self.explained(str(contingency))


def _text(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else " ".join(str(value).split())


def _copied(host: Host, kind: str, column: str) -> Objects | None:
    values = host.column(kind, column)
    return None if values is None or len(values) != len(host.tables[kind].labels) else np.array(values.to_numpy())


def _own_names(host: Host, kind: str) -> Objects | None:
    """Where a host has no column of names, its labels are the names, unless they are only numbers."""
    labels, names = host.tables[kind].labels, _copied(host, kind, "name")
    return labels.to_numpy() if names is None and labels.dtype.kind not in "iu" else names


def _ends(host: Host, kind: str, table: Table) -> tuple[Ints, Ints]:
    grid, none = host.grid, np.full(len(table.labels), -1)

    def buses(of: Ints, positions: Ints) -> Ints:
        rows = np.append(of, -1)[positions]
        return np.where(rows < len(host.buses), rows, -1)

    if kind == host.bus_type:
        return np.arange(len(none)), none
    # A three-winding transformer reaches from its first leg to its last.
    if table.branches.shape[1] == 1 or f"{kind}_hv" in host.tables:
        return buses(grid.from_bus, table.branches[:, 0]), buses(grid.to_bus, table.branches[:, -1])
    if table.units.shape[1] and not table.branches.shape[1]:
        second = buses(grid.unit_bus, table.units[:, 1]) if table.units.shape[1] > 1 else none
        return buses(grid.unit_bus, table.units[:, 0]), second
    return none, none
