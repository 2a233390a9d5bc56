"""Which element a row means: by its label, by its name, or by its buses and circuit."""

import re
import unicodedata
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, some
from ..errors import InputError, UnknownElementError, logger
from ..inputs import labels
from .records import Heads, Record
from .sheets import tidy

HEADS: Heads = {
    "element_type": ("type", "component", "et"),
    "element": (),
    "index": ("element_index", "id", "element_id"),
    "name": ("element_name",),
    "from_bus": ("from", "bus0", "hv_bus"),
    "to_bus": ("to", "bus1", "lv_bus"),
    "from_name": ("from_bus_name",),
    "to_name": ("to_bus_name",),
    "circuit": ("ckt", "circuit_id"),
}
_ENDS = (("from_bus", "from_name"), ("to_bus", "to_name"))
# So that one list serves both hosts.
_SAME_TYPE = {"transformer": "trafo", "trafo": "transformer", "generator": "gen", "gen": "generator"}


def lacks_element(columns: set[str]) -> bool:
    return not (columns & {"element", "index", "name"} or all(columns.intersection(end) for end in _ENDS))


def _whole(text: str) -> str:
    """3.0 and 3,0 are what a spreadsheet makes of 3. 3.000 may be 3000."""
    return re.sub(r"^(-?\d+)[.,](0|00|0000+)$", r"\1", text)


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


class _Lookup:
    """Rows by text: an exact match, else one in any letter case and spacing."""

    def __init__(self, values: Any) -> None:
        self.exact: dict[str, list[int]] = defaultdict(list)
        self.loose: dict[str, list[int]] = defaultdict(list)
        for row, value in enumerate(values):
            if pd.api.types.is_scalar(value) and not pd.isna(value):
                text = value if isinstance(value, str) else _whole(str(value))
                self.exact[text].append(row)
                self.loose[_folded(text)].append(row)

    def __call__(self, text: str) -> list[int]:
        return self.exact.get(text) or self.loose.get(_folded(text)) or self.exact.get(_whole(text), [])


class Finder:
    def __init__(self, host: Host) -> None:
        self.host, self._warned = host, False
        self._lookups: dict[tuple[str, str | None], _Lookup] = {}

    def _rows(self, kind: str, column: str | None, text: str) -> list[Element]:
        """The elements that have the text in a column of their table, or with None as their label."""
        if (kind, column) not in self._lookups:
            values = self.host.tables[kind].labels if column is None else self.host.column(kind, column)
            self._lookups[kind, column] = _Lookup(() if values is None else values)
        if column is None and self.host.tables[kind].labels.dtype.kind in "iu":
            text = re.sub(r"^\+?0*(?=\d)", "", text)
        return [Element(kind, row) for row in self._lookups[kind, column](text)]

    def _named(self, kind: str, text: str) -> list[Element]:
        return self._rows(kind, None if self.host.column(kind, "name") is None else "name", text)

    def _one(self, found: list[Element], text: str, kind: str | None) -> Element:
        if len(found) > 1:
            raise InputError(f"{text!r} fits {some(map(self.host.name, found))}. Give the type and label of one.")
        if not found:
            table = kind or self.host.line_type
            column = self.host.column(table, "name")
            names = [] if column is None or _whole(text).isdecimal() else [n for n in column if isinstance(n, str)]
            known = names or self.host.tables[table].labels.tolist()
            raise UnknownElementError(f"The network has no {kind or 'element'} {text!r}. {labels.near(text, known)}")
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
            if (names := self.host.column(bare, "name")) is not None and _whole(text).isdecimal():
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

    def _bus(self, label: str, name: str) -> int:
        kind = self.host.bus_type
        if not label:
            return self._by_name(kind, name).row
        named = self._named(kind, label)
        bus = self._one(self._rows(kind, None, label) or ([] if _whole(label).isdecimal() else named), label, kind)
        if named and bus not in named and not self._warned:
            self._warned = True
            logger.warning(
                "Bus %s is read as an index, but is also the name of %s. "
                "For names, head the columns from_name and to_name.",
                label,
                self.host.name(named[0]),
            )
        return bus.row

    def _joining(self, kind: str | None, ends: list[tuple[str, str]]) -> list[Element]:
        buses = frozenset(self._bus(*end) for end in ends)
        return [item for item in self._between.get(buses, []) if kind in (None, item.type)]

    def _by_buses(self, kind: str | None, ends: list[tuple[str, str]], circuit: str) -> Element:
        found, where = self._joining(kind, ends), f"bus {' and bus '.join(label or name for label, name in ends)}"
        if not found:
            raise UnknownElementError(f"No {kind or 'branch'} joins {where}. Check both, or give the element's label.")
        listed = some(map(self.host.name, found))
        if not circuit:
            if len(found) > 1:
                raise InputError(f"{listed} all join {where}. Give the circuit: 1 for the first of them.")
            return found[0]
        if any(self.host.column(item.type, "circuit") is not None for item in found):
            found = [item for item in found if item in self._rows(item.type, "circuit", circuit)]
        else:
            found = [item for number, item in enumerate(found, start=1) if str(number) == _whole(circuit).lstrip("0")]
        if len(found) != 1:
            raise UnknownElementError(f"{listed} join {where}, but no one of them is circuit {circuit}. Count from 1.")
        return found[0]

    def find(self, record: Record) -> Element:
        kind = self._type(word) if (word := record.text("element_type")) else None
        ends = [(record.text(label), record.text(name)) for label, name in _ENDS]
        has_ends = all(map(any, ends))
        if text := record.text("element"):
            item = self._by_label_or_name(kind, text)
        elif text := record.text("index"):
            item = self._one(self._rows(kind or self.host.line_type, None, text), text, kind or self.host.line_type)
        elif text := record.text("name"):
            item = self._by_name(kind, text)
        elif has_ends:
            return self._by_buses(kind, ends, record.text("circuit"))
        else:
            raise InputError("No element is given. Fill in its label, its name or both its buses, or delete the row.")
        if has_ends and self.host.tables[item.type].metered[item.row] and item not in self._joining(item.type, ends):
            raise InputError(f"{self.host.name(item)} does not join the buses in this row. Correct one or the other.")
        return item
