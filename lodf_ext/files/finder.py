"""Finding the element of a network that a piece of text means: by label, by name, or by its buses and circuit.

All readers of lists use an `ElementFinder`, and so do the command's flags that name buses. Networks from MATPOWER and
PSS/E files have further columns to search: `file_number` for buses, and `file_row`, `circuit` or `file_id` for the
others.
"""

import re
from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import Element, list_names
from ..errors import InputError, UnknownElementError, logger
from ..inputs import labels
from .lookup import TextLookup, fold_case_and_spaces, is_whole_number, strip_zero_fraction


class NoSuchElementError(InputError, UnknownElementError):
    """A file names what the network does not have. That is both a fault of the file and an unknown label."""


class BranchEnd(NamedTuple):
    """The bus at one end of a branch, given in one of three ways. The number counts first, and then the label."""

    label: str = ""  # read as a number by a finder with `by_number`, and as a name if it is no number and no label
    name: str = ""
    number: str = ""  # in the network's file


class ElementFinder:
    """Searches the tables of one network. A method that returns one element raises an error if none or several fit.

    Attributes
    ----------
    by_number
        Whether a whole number in place of a bus's label is taken as the bus's number in the network's file.
    has_file_numbers
        Whether the network keeps the bus numbers of its file.
    saw_numeric_bus
        Whether a bus has been asked for by such a whole number, so that `by_number` matters.
    matches
        What `bus` and `branch_between` have found so far, each as the request in words and the element.
        `bus_numbers.py` compares the matches of two finders.
    """

    def __init__(self, host: Host, *, by_number: bool = False) -> None:
        self.host = host
        self.by_number = by_number
        self.has_file_numbers = host.column(host.bus_type, "file_number") is not None
        self.saw_numeric_bus = False
        self.matches: list[tuple[str, Element]] = []
        self._has_warned_of_bus_name = False
        # Both caches are by element type and column.
        self._lookups: dict[tuple[str, str | None], TextLookup] = {}
        self._column_values: dict[tuple[str, str], list[Any] | None] = {}

    # Any element, by a cell of its table

    def by_label(self, element_type: str, label: str) -> Element:
        return self.exactly_one(self.all_with_label(element_type, label), label, element_type)

    def by_name(self, element_type: str | None, name: str) -> Element:
        """Return the element with that name. Without an element type, all tables are searched."""
        if element_type:
            searched_types = [element_type]
        else:
            # Tables such as "trafo3w_hv" are left out: the windings of a transformer share its name.
            tables = self.host.tables
            searched_types = [table for table in tables if table.rpartition("_")[0] not in tables]
        candidates = [element for table in searched_types for element in self.all_with_name(table, name)]
        return self.exactly_one(candidates, name, element_type)

    def by_file_row(self, row: str, *, branch: bool) -> Element:
        """Return the element from that row, counted from 1, of a MATPOWER case's branch matrix or else gen matrix."""
        searched_types = [table for table in self.host.tables if self.is_branch_type(table) == branch]
        candidates = [element for table in searched_types for element in self._all_with(table, "file_row", row)]
        if not candidates:
            raise NoSuchElementError(
                f"The network has no {'branch' if branch else 'generator'} from row {row} of a case file. "
                "Rows count from 1, and are known only in a MATPOWER case that read_network has opened."
            )
        return self.exactly_one(candidates, row, None)

    def all_with_label(self, element_type: str, label: str) -> list[Element]:
        return self._all_with(element_type, None, label)

    def all_with_name(self, element_type: str, name: str) -> list[Element]:
        """Return the elements with that name. In a table without a column of names, as in PyPSA, it is the label."""
        has_names = self.host.column(element_type, "name") is not None
        return self._all_with(element_type, "name" if has_names else None, name)

    def _all_with(self, element_type: str, column: str | None, text: str) -> list[Element]:
        """Return the elements that have the text in a column of their table, or for the column None as their label."""
        table_labels = self.host.tables[element_type].labels
        key = (element_type, column)
        if key not in self._lookups:
            values = table_labels if column is None else self.host.column(element_type, column)
            self._lookups[key] = TextLookup(() if values is None else values)
        holds_integers = table_labels.dtype.kind in "iu" if column is None else column in ("file_number", "file_row")
        if holds_integers:
            text = re.sub(r"^\+?0*(?=\d)", "", text)  # "+007" is 7
        return [Element(element_type, row) for row in self._lookups[key].rows_with(text)]

    def exactly_one(self, candidates: list[Element], text: str, element_type: str | None) -> Element:
        """Return the only candidate. `text` and `element_type` say what was searched for, for the error message."""
        if len(candidates) > 1:
            names = list_names(map(self.host.name, candidates))
            raise InputError(f"{text!r} fits {names}. Give the type and label of one.")
        if not candidates:
            raise self.not_found_error(text, element_type)
        return candidates[0]

    def not_found_error(self, text: str, element_type: str | None) -> NoSuchElementError:
        """Build the error for a text that fits nothing. It suggests similar names, or for a number similar labels."""
        table = element_type or self.host.line_type
        name_column = self.host.column(table, "name")
        names = []
        if name_column is not None and not is_whole_number(text):
            names = [name for name in name_column if isinstance(name, str)]
        suggestion = labels.suggestion(text, names or self.host.tables[table].labels.tolist())
        return NoSuchElementError(f"The network has no {element_type or 'element'} {text!r}. {suggestion}")

    def is_branch_type(self, element_type: str) -> bool:
        return self.host.tables[element_type].branches.shape[1] > 0

    def cell(self, element: Element, column: str) -> Any:
        """Return the element's value in a column, or None if its table has no such column or leaves it empty."""
        key = (element.type, column)
        if key not in self._column_values:
            series = self.host.column(element.type, column)
            if series is None:
                self._column_values[key] = None
            else:
                self._column_values[key] = series.astype(object).where(series.notna(), None).tolist()
        values = self._column_values[key]
        return None if values is None else values[element.row]

    def filter_by_id(
        self, elements: list[Element], column: str, identifier: str, *, in_file_order: bool
    ) -> list[Element]:
        """Return those of the elements that have this circuit id or unit id in `column`.

        If none of them has an id, they are numbered from 1: in the order given, or with `in_file_order` by their rows
        in the MATPOWER case.
        """
        if any(self.cell(element, column) is not None for element in elements):
            wanted_id = _normalize_id(identifier)
            return [element for element in elements if _normalize_id(str(self.cell(element, column))) == wanted_id]
        if in_file_order:
            elements = sorted(elements, key=lambda element: self.cell(element, "file_row") or np.inf)
        wanted_number = strip_zero_fraction(identifier).lstrip("0")
        return [element for number, element in enumerate(elements, start=1) if str(number) == wanted_number]

    # Buses

    def bus(self, text: str) -> Element:
        """Return the bus with that label, or with `by_number` that number. Text that is no number may be its name."""
        bus = self._bus_by_label(text) if text else self.by_name(self.host.bus_type, text)
        self.matches.append((f"bus {text}", bus))
        return bus

    def _bus_at(self, end: BranchEnd) -> Element:
        if end.number:
            return self._bus_by_number(end.number)
        if end.label:
            return self._bus_by_label(end.label)
        return self.by_name(self.host.bus_type, end.name)

    def _bus_by_label(self, label: str) -> Element:
        bus_type = self.host.bus_type
        is_number = is_whole_number(label)
        if is_number:
            self.saw_numeric_bus = True
            if self.by_number:
                return self._bus_by_number(label)
        with_name = self.all_with_name(bus_type, label)
        candidates = self.all_with_label(bus_type, label)
        if not candidates and not is_number:
            candidates = with_name
        bus = self.exactly_one(candidates, label, bus_type)
        # In a network with file numbers, `bus_numbers.py` gives the warning about an ambiguous bus.
        if with_name and bus not in with_name and not self._has_warned_of_bus_name and not self.has_file_numbers:
            self._has_warned_of_bus_name = True
            logger.warning(
                "Bus %s is read as an index, but is also the name of %s. "
                "For names, head the columns from_name and to_name.",
                label,
                self.host.name(with_name[0]),
            )
        return bus

    def _bus_by_number(self, number: str) -> Element:
        """Return the bus with that number in the network's file.

        In a network without such numbers, the names stand for them if they are all numbers, as in many of pandapower's
        cases. Otherwise the labels do.
        """
        bus_type = self.host.bus_type
        if self.has_file_numbers:
            candidates = self._all_with(bus_type, "file_number", number)
        elif self._bus_names_are_numbers:
            candidates = self.all_with_name(bus_type, number)
        else:
            candidates = self.all_with_label(bus_type, number)
        if not candidates:
            raise NoSuchElementError(f"The network has no bus with the number {number}. Check it against its file.")
        return self.exactly_one(candidates, number, bus_type)

    @cached_property
    def _bus_names_are_numbers(self) -> bool:
        names = self.host.column(self.host.bus_type, "name")
        return names is not None and all(is_whole_number(str(name).strip()) for name in names)

    # Branches, by their buses

    def branch_between(self, ends: list[BranchEnd], circuit: str, element_type: str | None = None) -> Element:
        """Return the branch between two buses, in either order. `circuit` may be "" if there is no parallel one."""
        candidates = self.branches_joining(ends, element_type)
        buses = " and ".join(f"bus {end.number or end.label or end.name}" for end in ends)
        if not candidates:
            raise NoSuchElementError(
                f"No {element_type or 'branch'} joins {buses}. Check both, or give the element's label."
            )
        parallel_names = list_names(map(self.host.name, candidates))
        if circuit:
            uses_file_numbers = self.by_number or bool(ends[0].number)
            candidates = self.filter_by_id(candidates, "circuit", circuit, in_file_order=uses_file_numbers)
            if len(candidates) != 1:
                raise NoSuchElementError(f"{parallel_names} join {buses}, but none is circuit {circuit}. Count from 1.")
        elif len(candidates) > 1:
            raise InputError(f"{parallel_names} all join {buses}. Give the circuit: 1 for the first of them.")
        self.matches.append((buses, candidates[0]))
        return candidates[0]

    def branches_joining(self, ends: list[BranchEnd], element_type: str | None) -> list[Element]:
        """Return all branches between two buses, or only those of one element type."""
        buses = frozenset(self._bus_at(end).row for end in ends)
        return [element for element in self._branches_by_buses.get(buses, []) if element_type in (None, element.type)]

    @cached_property
    def _branches_by_buses(self) -> dict[frozenset[int], list[Element]]:
        """The branches that have a flow of their own, by the positions of their two buses."""
        grid = self.host.grid
        branches = defaultdict(list)
        for element_type, table in self.host.tables.items():
            for row in np.flatnonzero(table.metered).tolist():
                branch = table.branches[row, 0]
                buses = frozenset((int(grid.from_bus[branch]), int(grid.to_bus[branch])))
                branches[buses].append(Element(element_type, row))
        return branches


def _normalize_id(identifier: str) -> str:
    return strip_zero_fraction(fold_case_and_spaces(identifier))
