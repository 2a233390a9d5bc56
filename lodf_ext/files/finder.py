"""Which element a row means: by its label, by its name, or by its buses and circuit."""

import re
from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import Element, list_names
from ..errors import InputError, UnknownElementError, logger
from ..inputs import labels
from .lookup import Lookup, folded, whole
from .records import Heads, Record

HEADS: Heads = {
    "element_type": ("type", "component", "et"),
    "element": (),
    "index": ("element_index", "id", "element_id"),
    "name": ("element_name",),
    "from_bus": ("from", "bus0", "hv_bus"),
    "to_bus": ("to", "bus1", "lv_bus"),
    "from_name": ("from_bus_name",),
    "to_name": ("to_bus_name",),
    "from_number": ("from_bus_number", "fbus"),
    "to_number": ("to_bus_number", "tbus"),
    "file_row": ("branch_row",),
    "circuit": ("ckt", "circuit_id"),
}
_ENDS = (("from_bus", "from_name", "from_number"), ("to_bus", "to_name", "to_number"))
# So that one list serves both hosts.
_SAME_TYPE = {"transformer": "trafo", "trafo": "transformer", "generator": "gen", "gen": "generator"}


def lacks_element(columns: set[str]) -> bool:
    return not (columns & {"element", "index", "name", "file_row"} or all(columns.intersection(end) for end in _ENDS))


class NoSuchElementError(InputError, UnknownElementError):
    """A file names what the network does not have: a fault of the file, and an unknown label."""


class End(NamedTuple):
    """A bus, as a row gives it in one of three ways."""

    label: str = ""
    name: str = ""
    number: str = ""


class Finder:
    """With `by_number`, a whole number in place of a bus's label is the bus's number in its file."""

    def __init__(self, host: Host, *, by_number: bool = False) -> None:
        self.host, self.by_number, self._warned = host, by_number, False
        self.has_numbers = host.column(host.bus_type, "file_number") is not None
        self.met_numbers = False  # something was asked for that `by_number` changes
        self.taken: list[tuple[str, Element]] = []  # each such request that was met
        self._lookups: dict[tuple[str, str | None], Lookup] = {}
        self._columns: dict[tuple[str, str], list[Any] | None] = {}

    def _rows(self, kind: str, column: str | None, text: str) -> list[Element]:
        """The elements that have the text in a column of their table, or with None as their label."""
        if (kind, column) not in self._lookups:
            values = self.host.tables[kind].labels if column is None else self.host.column(kind, column)
            self._lookups[kind, column] = Lookup(() if values is None else values)
        if column in ("file_number", "file_row") or (not column and self.host.tables[kind].labels.dtype.kind in "iu"):
            text = re.sub(r"^\+?0*(?=\d)", "", text)
        return [Element(kind, row) for row in self._lookups[kind, column](text)]

    def _named(self, kind: str, text: str) -> list[Element]:
        return self._rows(kind, None if self.host.column(kind, "name") is None else "name", text)

    def _one(self, found: list[Element], text: str, kind: str | None) -> Element:
        if len(found) > 1:
            raise InputError(f"{text!r} fits {list_names(map(self.host.name, found))}. Give the type and label of one.")
        if not found:
            table = kind or self.host.line_type
            column = self.host.column(table, "name")
            names = [] if column is None or whole(text).isdecimal() else [n for n in column if isinstance(n, str)]
            known = names or self.host.tables[table].labels.tolist()
            raise NoSuchElementError(f"The network has no {kind or 'element'} {text!r}. {labels.near(text, known)}")
        return found[0]

    def _type(self, word: str) -> str:
        other = _SAME_TYPE.get(word.casefold().removesuffix("s"))
        return (
            labels.find_type(self.host, word)
            or labels.find_type(self.host, other)
            or labels.element_type(self.host, word)
        )

    def _by_name(self, kind: str | None, text: str) -> Element:
        # The legs of a three-winding transformer share its name.
        kinds = (
            [kind] if kind else [name for name in self.host.tables if name.rpartition("_")[0] not in self.host.tables]
        )
        return self._one([item for name in kinds for item in self._named(name, text)], text, kind)

    def _by_label_or_name(self, kind: str | None, text: str) -> Element:
        prefix, colon, rest = text.partition(":")
        bare = kind or self.host.line_type
        labelled, typed = self._rows(bare, None, text), labels.find_type(self.host, prefix) if colon else None
        if not labelled and typed and kind in (None, typed):
            return self._one(self._rows(typed, None, rest.strip()), rest, typed)
        if not labelled:
            if (names := self.host.column(bare, "name")) is not None and whole(text).isdecimal():
                # Were this a name, the file's other numbers would be names too, yet be read as labels.
                if self._named(bare, text):
                    raise InputError(f'{text} is a name, but no {bare} index. Head a column of such names "name".')
                return self._one([], text, bare)
            return self._by_name(kind, text)
        named, names = self._named(bare, text), self.host.column(bare, "name")
        if named and labelled[0] not in named and names is not None and isinstance(names.iloc[named[0].row], str):
            raise InputError(
                f"{text!r} is the index of {self.host.name(labelled[0])} and the name of {self.host.name(named[0])}. "
                'Head the column "index" or "name".'
            )
        return self._one(labelled, text, bare)

    @cached_property
    def _between(self) -> dict[frozenset[int], list[Element]]:
        grid, branches = self.host.grid, defaultdict(list)
        for kind, table in self.host.tables.items():
            for row in np.flatnonzero(table.metered).tolist():
                branch = table.branches[row, 0]
                branches[frozenset((int(grid.from_bus[branch]), int(grid.to_bus[branch])))].append(Element(kind, row))
        return branches

    def _numbered(self, number: str) -> Element:
        """Many of pandapower's cases keep their source's numbers as names."""
        kind = self.host.bus_type
        if self.has_numbers:
            found = self._rows(kind, "file_number", number)
        else:
            found = self._named(kind, number) if self._names_are_numbers else self._rows(kind, None, number)
        if not found:
            raise NoSuchElementError(f"The network has no bus with the number {number}. Check it against its file.")
        return self._one(found, number, kind)

    @cached_property
    def _names_are_numbers(self) -> bool:
        names = self.host.column(self.host.bus_type, "name")
        return names is not None and all(whole(str(name).strip()).isdecimal() for name in names)

    def _bus(self, end: End) -> Element:
        kind, label = self.host.bus_type, end.label
        if end.number or not label:
            return self._numbered(end.number) if end.number else self._by_name(kind, end.name)
        is_number = whole(label).isdecimal()
        self.met_numbers |= is_number
        if is_number and self.by_number:
            return self._numbered(label)
        named = self._named(kind, label)
        bus = self._one(self._rows(kind, None, label) or ([] if is_number else named), label, kind)
        if named and bus not in named and not (self._warned or self.has_numbers):
            self._warned = True
            logger.warning(
                "Bus %s is read as an index, but is also the name of %s. "
                "For names, head the columns from_name and to_name.",
                label,
                self.host.name(named[0]),
            )
        return bus

    def bus(self, text: str) -> Element:
        self.taken.append((f"bus {text}", bus := self._bus(End(text))))
        return bus

    def _joining(self, kind: str | None, ends: list[End]) -> list[Element]:
        buses = frozenset(self._bus(end).row for end in ends)
        return [item for item in self._between.get(buses, []) if kind in (None, item.type)]

    def cell(self, item: Element, column: str) -> Any:
        """None where the element's table has no such column, or leaves it empty."""
        if (key := (item.type, column)) not in self._columns:
            values = self.host.column(*key)
            self._columns[key] = None if values is None else values.astype(object).where(values.notna(), None).tolist()
        return None if (cells := self._columns[key]) is None else cells[item.row]

    def with_id(self, items: list[Element], column: str, text: str, *, in_file_order: bool) -> list[Element]:
        """Those with that circuit or unit id. Where the network has no ids, they count from 1."""
        if any(self.cell(item, column) is not None for item in items):
            return [item for item in items if whole(folded(str(self.cell(item, column)))) == whole(folded(text))]
        if in_file_order:
            items = sorted(items, key=lambda item: self.cell(item, "file_row") or np.inf)
        return [item for number, item in enumerate(items, start=1) if str(number) == whole(text).lstrip("0")]

    def between(self, ends: list[End], circuit: str, kind: str | None = None) -> Element:
        found = self._joining(kind, ends)
        where = f"bus {' and bus '.join(end.number or end.label or end.name for end in ends)}"
        if not found:
            raise NoSuchElementError(f"No {kind or 'branch'} joins {where}. Check both, or give the element's label.")
        listed = list_names(map(self.host.name, found))
        if circuit:
            found = self.with_id(found, "circuit", circuit, in_file_order=self.by_number or bool(ends[0].number))
            if len(found) != 1:
                raise NoSuchElementError(f"{listed} join {where}, but none is circuit {circuit}. Count from 1.")
        elif len(found) > 1:
            raise InputError(f"{listed} all join {where}. Give the circuit: 1 for the first of them.")
        self.taken.append((where, found[0]))
        return found[0]

    def in_file_row(self, row: str, *, branch: bool) -> Element:
        """A row of a MATPOWER case's branch or gen matrix."""
        kinds = [kind for kind, table in self.host.tables.items() if bool(table.branches.shape[1]) == branch]
        if found := [item for kind in kinds for item in self._rows(kind, "file_row", row)]:
            return self._one(found, row, None)
        raise NoSuchElementError(
            f"The network has no {'branch' if branch else 'generator'} from row {row} of a case file. "
            "Rows count from 1, and are known only in a MATPOWER case that read_network has opened."
        )

    def find(self, record: Record) -> Element:
        kind = self._type(word) if (word := record.text("element_type")) else None
        ends = [End(*map(record.text, columns)) for columns in _ENDS]
        has_ends = all(map(any, ends))
        if text := record.text("element"):
            is_number = kind == self.host.bus_type and (self.has_numbers or self.by_number) and whole(text).isdecimal()
            item = self.bus(text) if is_number else self._by_label_or_name(kind, text)
        elif text := record.text("index"):
            item = self._one(self._rows(kind or self.host.line_type, None, text), text, kind or self.host.line_type)
        elif text := record.text("file_row"):
            item = self.in_file_row(text, branch=kind is None or bool(self.host.tables[kind].branches.shape[1]))
        elif text := record.text("name"):
            item = self._by_name(kind, text)
        elif has_ends:
            return self.between(ends, record.text("circuit"), kind)
        else:
            raise InputError("No element is given. Fill in its label, its name or both its buses, or delete the row.")
        if has_ends and self.host.tables[item.type].metered[item.row] and item not in self._joining(item.type, ends):
            raise NoSuchElementError(
                f"{self.host.name(item)} does not join the buses in this row. Correct one or the other."
            )
        return item
