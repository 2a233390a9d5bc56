"""Describes elements and outages as the owner of a network knows them: by name, end buses and kV.

Results identify an element by its type and its *label*, the index of its row in the host's table, as in "line:3". Its
*name* is the text in that table's name column. `Names` translates from one to the other for summaries, pictures and
`lx.describe`, so that "line:3" can be shown as "North (Ash to Elm, 220 kV)".
"""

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

# An integer as `str` writes it, with no more digits than an int64 has.
_INTEGER_LABEL = re.compile(r"0|-?[1-9][0-9]{0,18}")
_MAX_LABEL_LENGTH = 300  # characters; the search for a label within a text looks no further


class Named(NamedTuple):
    """The labels, names and end buses of one element type, with one entry per row of the host's table."""

    labels: pd.Index
    names: Objects | None  # None if this type has no names
    # The buses are rows of the host's bus table, with -1 for none, as at the star point of a three-winding transformer.
    from_bus: Ints  # the from bus, or the element's only bus
    to_bus: Ints  # the to bus


class Names:
    """A copy of the few columns of a network that name things. A result keeps it, and so need not keep the network.

    With `listed`, the study's contingencies, it can also spell out those that the user has given names of their own.

    Attributes
    ----------
    bus_type
        The name of the host's bus table, such as "bus" or "Bus".
    types
        The labels, names and end buses of each element type that the network has elements of.
    numbers
        Each bus's number in the file that the network was read from, or None if there are no such numbers.
    kv
        Each bus's nominal voltage in kV. It is NaN where the file gave none, so that the reader had to assume one.
    """

    def __init__(self, host: Host, listed: Contingencies | None = None) -> None:
        self.bus_type = host.bus_type
        self.types: dict[str, Named] = {}
        for element_type, table in host.tables.items():
            if len(table.labels):
                names = _element_names(host, element_type)
                from_bus, to_bus = _end_buses(host, element_type, table)
                self.types[element_type] = Named(labels=table.labels, names=names, from_bus=from_bus, to_bus=to_bus)
        self.numbers = _copy_column(host, host.bus_type, "file_number")
        self.kv: Floats = host.bus_kv[: len(host.buses)].copy()
        kv_assumed = _copy_column(host, host.bus_type, "kv_assumed")
        if kv_assumed is not None:
            self.kv[pd.Series(kv_assumed).eq(True).to_numpy()] = np.nan
        # The user's names of the contingencies, and a function that gives the members of each case.
        self._listed = (listed.names, listed.members) if listed is not None and listed.by_user else None

    # From an element to words

    def name(self, item: Element) -> str:
        """Return the element's name, or "" if it has none."""
        names = self.types[item.type].names
        return "" if names is None else _as_text(names[item.row])

    def describe_bus(self, row: int) -> str:
        """Return the name of the bus in that row, or else "bus 7", with its number in the file or else its label."""
        number = "" if self.numbers is None else _as_text(self.numbers[row])
        return self.name(Element(self.bus_type, row)) or f"bus {number or self.types[self.bus_type].labels[row]}"

    def describe(self, item: Member) -> str:
        """Describe an element or a bus split, as "North (Ash to Elm, 220 kV)", or if unnamed "gen at Ash, 20 kV"."""
        if isinstance(item, SplitRows):
            return f"split {self.describe_bus(item.bus)}, parting {' and '.join(map(self.describe, item.moved))}"
        name = self._display_name(item)
        location = self._location(item)
        if name:
            return f"{name} ({location})" if location else name
        return f"{item.type} {location or self._label(item)}"

    def describe_beside_label(self, item: Element) -> str:
        """Describe an element whose label is shown too, as "North, Ash to Elm, 220 kV". The label is not repeated."""
        name = self._display_name(item)
        label = self._label(item)
        if name in (label, f"bus {label}"):
            name = ""
        return _join_nonempty(name, self._location(item))

    def _label(self, item: Element) -> Any:
        return self.types[item.type].labels[item.row]

    def _display_name(self, item: Element) -> str:
        """Return the element's name. A bus without one gets "bus 7", and any other element gets ""."""
        return self.describe_bus(item.row) if item.type == self.bus_type else self.name(item)

    def _location(self, item: Element) -> str:
        """Say where the element is, as "Ash to Elm, 380/220 kV" or "at Ash, 20 kV". A bus gets only its voltage."""
        of_type = self.types[item.type]
        buses = [int(bus) for bus in (of_type.from_bus[item.row], of_type.to_bus[item.row]) if bus >= 0]
        levels = "/".join(dict.fromkeys(f"{kv:.4g}" for kv in self.kv[buses] if kv > 0))
        if item.type == self.bus_type:
            at_buses = ""
        elif len(buses) == 1:
            at_buses = f"at {self.describe_bus(buses[0])}"
        else:
            at_buses = " to ".join(map(self.describe_bus, buses))
        return _join_nonempty(at_buses, f"{levels} kV" if levels else "")

    # From a text to elements

    @cached_property
    def _rows_by_text(self) -> dict[str, dict[str, int]]:
        """For each element type whose labels are not integers, the row of each label as text."""
        return {
            element_type: {str(label): row for row, label in enumerate(of_type.labels.tolist())}
            for element_type, of_type in self.types.items()
            if not is_integer_dtype(of_type.labels)
        }

    @cached_property
    def _cases(self) -> dict[str, int]:
        """The position of each contingency that the user has listed, by its name as text."""
        if self._listed is None:
            return {}
        contingency_names, _ = self._listed
        return {str(name): case for case, name in enumerate(contingency_names.tolist())}

    def element(self, text: str) -> Element | None:
        """Return the element that a text such as "line:3" stands for, or None if the network has no such element."""
        element_type, _, label = text.partition(":")
        row = None
        if element_type in self._rows_by_text:
            row = self._rows_by_text[element_type].get(label)
        elif element_type in self.types and _INTEGER_LABEL.fullmatch(label):
            labels = self.types[element_type].labels
            if int(label) in labels:
                row = cast(int, labels.get_loc(int(label)))
        return None if row is None else Element(element_type, row)

    def _find_elements(self, text: str) -> Iterator[tuple[Element, int]]:
        """Yield each element that the text mentions in the form "line:3", with the index at which that mention ends.

        PyPSA's labels may hold any character, so of all the places where a label could end, the last one is taken that
        gives an existing element.
        """
        end_of_previous = 0
        for prefix in re.finditer(r"\w+:", text):
            if prefix.start() < end_of_previous or prefix[0].removesuffix(":") not in self.types:
                continue
            after_prefix = text[prefix.end() :][:_MAX_LABEL_LENGTH]
            possible_ends = [prefix.end() + boundary.start() for boundary in re.finditer(r"\W|$", after_prefix)]
            for end in reversed(possible_ends):
                item = self.element(text[prefix.start() : end])
                if item is not None:
                    end_of_previous = end
                    yield item, end
                    break

    def explained(self, text: str) -> str:
        """Describe each element in a text, so that "open line:3" becomes "open line:3 (North, Ash to Elm, 220 kV)"."""
        # From the back, so that an insertion does not move the mentions that are still to come.
        for item, end in reversed(list(self._find_elements(text))):
            description = self.describe_beside_label(item)
            if description:
                text = f"{text[:end]} ({description}){text[end:]}"
        return text

    def members(self, contingency: Hashable) -> list[Member]:
        """Return what goes out in a contingency, given its name, or an empty list if that is not known.

        The name may be one of the user's own, an element such as "line:3", or several of those joined by "+".
        """
        text = str(contingency)
        if self._listed is not None and text in self._cases:
            _, members_of_case = self._listed
            listed_members = members_of_case(self._cases[text])
            if listed_members:
                return listed_members
        item = self.element(text)
        if item is not None:
            return [item]
        # A name may hold a plus itself, so each plus is tried as the separator.
        for plus in re.finditer(r"\+", text):
            first_name = text[: plus.start()]
            if first_name in self._cases or self.element(first_name):
                later_members = self.members(text[plus.end() :])
                if later_members:
                    return self.members(first_name) + later_members
        return []

    def describe_contingency(self, contingency: Hashable) -> str:
        """Describe a contingency by what goes out. If that is not known, return its name through `explained`."""
        if contingency == BASE:
            return "intact grid"
        members = self.members(contingency)
        if members and all(isinstance(item, SplitRows) or item.type in self.types for item in members):
            return " + ".join(map(self.describe, members))
        return self.explained(str(contingency))


def _join_nonempty(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def _as_text(value: Any) -> str:
    """Return a table's cell as one line of text. A missing value gives "", and 3.0 gives "3"."""
    if value is None or value is pd.NA or value != value:  # only NaN and NaT differ from themselves
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(str(value).split())


def _copy_column(host: Host, element_type: str, column: str) -> Objects | None:
    """Return a copy of a column of the host's table, or None unless it exists and has one value per element."""
    values = host.column(element_type, column)
    if values is None or len(values) != len(host.tables[element_type].labels):
        return None
    return np.array(values.to_numpy())


def _element_names(host: Host, element_type: str) -> Objects | None:
    """Return the names of one type's elements. Without a name column the labels serve, unless they are integers."""
    names = _copy_column(host, element_type, "name")
    labels = host.tables[element_type].labels
    return labels.to_numpy() if names is None and labels.dtype.kind not in "iu" else names


def _end_buses(host: Host, element_type: str, table: Table) -> tuple[Ints, Ints]:
    """Return the from bus and the to bus of each element of one type, as rows of the bus table, with -1 for none."""
    grid = host.grid
    no_bus = np.full(len(table.labels), -1)
    branches_per_element = table.branches.shape[1]
    units_per_element = table.units.shape[1]

    def bus_rows(bus_of: Ints, branches_or_units: Ints) -> Ints:
        buses = np.append(bus_of, -1)[branches_or_units]  # the index -1, for none, picks the appended -1
        # The grid's further buses, such as star points, are not in the host's table.
        return np.where(buses < len(host.buses), buses, -1)

    if element_type == host.bus_type:
        return np.arange(len(table.labels)), no_bus
    # A three-winding transformer, which has a table for each winding, reaches from its first winding to its last.
    if branches_per_element == 1 or f"{element_type}_hv" in host.tables:
        return bus_rows(grid.from_bus, table.branches[:, 0]), bus_rows(grid.to_bus, table.branches[:, -1])
    if units_per_element and not branches_per_element:
        # A link or a dcline is a unit at each of its ports.
        to_bus = bus_rows(grid.unit_bus, table.units[:, 1]) if units_per_element > 1 else no_bus
        return bus_rows(grid.unit_bus, table.units[:, 0]), to_bus
    return no_bus, no_bus
