"""PSS/E's .con files. Outages of listed elements are read, and anything else is refused by name."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from ...adapters.host import Host
from ...adapters.parts import Element
from ...errors import InputError, LodfError
from ..finder import End, Finder, NoSuchElementError

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/)|([^\s,/'"][^\s,/]*)|(['"])""")
_GAP = "\n"  # between the words of a statement, which may hold spaces but never this
_OUT, _ID, _BUS = "(?:OPEN|TRIP|DISCONNECT|REMOVE)", "(.*)", r"(?:BUS )?([0-9]{1,12})"
_BRANCH, _UNIT, _WHOLE_BUS = (
    re.compile(pattern.replace(" ", _GAP), re.IGNORECASE)
    for pattern in (
        rf"{_OUT} (?:LINE|BRANCH|THREEWINDING) (?:FROM|AT) {_BUS} TO {_BUS}(?: TO {_BUS})?(?: (?:CKT|CIRCUIT) {_ID})?",
        rf"{_OUT} (UNIT|MACHINE|LOAD|SHUNT|SWSHUNT)(?: {_ID})? (?:FROM|AT) {_BUS}",
        rf"{_OUT} BUS ([0-9]{{1,12}})",
    )
)
_GENERATORS = ("ext_grid", "gen", "sgen", "generator")
_SHUNTS = ("shunt", "shuntimpedance")
_TABLES = {"UNIT": _GENERATORS, "MACHINE": _GENERATORS, "LOAD": ("load",), "SHUNT": _SHUNTS, "SWSHUNT": _SHUNTS}


def _words(line: str) -> Iterator[str]:
    if not re.match(r"\s*(COM\b|[/!#])", line, re.IGNORECASE):
        for single, double, slash, bare, stray in _WORD.findall(line):
            if stray:
                raise InputError("A quote is not closed. Close it.")
            if slash:
                return
            yield bare or (single or double).strip()


def read_con(path: Path, text: str, host: Host, bus_numbers: bool | None) -> dict[str, list[Element]]:
    events, groups = _Events(Finder(host, by_number=bus_numbers is not False)), dict[str, list[Element]]()
    name, opened, number = None, 0, 0
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            if not (words := list(_words(line))):
                continue
            keyword = words[0].upper()
            if keyword == "CONTINGENCY":
                if name is not None:
                    raise InputError(f"The contingency {name!r} has no END. Add one above this line.")
                name, opened = " ".join(words[1:]), number
                if not name or name in groups:
                    raise InputError(f"The name {name!r} is empty or taken. Give each contingency its own.")
                groups[name] = []
            elif keyword == "END" and len(words) == 1:
                if name is not None and not groups[name]:
                    raise InputError(f"The contingency {name!r} is empty. List what goes out, or delete it.")
                name = None
            else:
                members = events.read(words)
                if name is None:
                    raise InputError("This outage belongs to no contingency. Put it between CONTINGENCY and END.")
                groups[name] += members
        except LodfError as error:
            raise type(error)(f"{path}, line {number}: {error}") from None
    if name is not None and not groups[name]:
        raise InputError(f"{path}, line {opened}: The contingency {name!r} is empty. List what goes out, or delete it.")
    if not groups:
        raise InputError(f"{path}, line {number}: The file ends without a CONTINGENCY. Add some.")
    return groups


class _Events:
    def __init__(self, finder: Finder) -> None:
        self.finder, self.host = finder, finder.host

    def read(self, words: list[str]) -> list[Element]:
        statement = _GAP.join(words)
        if match := _BRANCH.fullmatch(statement):
            *buses, third, circuit = match.groups()
            if third and int(third):
                return [self._three_winding([*buses, third], circuit or "1")]
            return [self.finder.between(list(map(End, buses)), circuit or "1")]
        if match := _UNIT.fullmatch(statement):
            return self._units(match[1].upper(), match[2], match[3])
        if match := _WHOLE_BUS.fullmatch(statement):
            return [self.finder.bus(match[1])]
        raise InputError(
            f"{' '.join(words)[:100]!r} is not modelled: only outages of listed branches, units, loads, shunts and "
            "buses are. Delete it, or list the elements that go out."
        )

    @cached_property
    def _three_windings(self) -> dict[frozenset[int], list[Element]]:
        grid, found = self.host.grid, defaultdict(list)
        legs = self.host.tables["trafo3w"].branches if "trafo3w" in self.host.tables else ()
        for row, (high, *lower) in enumerate(legs):
            found[frozenset([grid.from_bus[high], *grid.to_bus[lower]])].append(Element("trafo3w", row))
        return found

    def _three_winding(self, buses: list[str], circuit: str) -> Element:
        joining = self._three_windings.get(frozenset(self.finder.bus(bus).row for bus in buses), [])
        if len(found := self.finder.with_id(joining, "circuit", circuit, in_file_order=True)) != 1:
            raise NoSuchElementError(
                f"No three-winding transformer with circuit {circuit} joins the buses {', '.join(buses)}. Check them."
            )
        return found[0]

    @cached_property
    def _at_bus(self) -> dict[int, list[Element]]:
        found = defaultdict(list)
        for kind, table in self.host.tables.items():
            if table.units.shape[1] == 1:
                for row, bus in enumerate(self.host.grid.unit_bus[table.units[:, 0]].tolist()):
                    found[bus].append(Element(kind, row))
        return found

    def _units(self, word: str, identifier: str | None, bus: str) -> list[Element]:
        """Without an id: all of the bus's loads or shunts, or its unit 1."""
        tables, cell = _TABLES[word], self.finder.cell
        found = [item for item in self._at_bus.get(self.finder.bus(bus).row, []) if item.type.casefold() in tables]
        if self.finder.has_numbers:  # not what stands in for a negative load, a voltage control or a charging
            found = [item for item in found if not cell(item, "stand_in")]
        if word == "SWSHUNT":
            found = [item for item in found if cell(item, "switched") != 0]
        elif word == "SHUNT":
            found = [item for item in found if not cell(item, "switched")] or found
        if identifier or tables is _GENERATORS:
            found = self.finder.with_id(found, "file_id", identifier or "1", in_file_order=True)
        if not found:
            wanted = " ".join(filter(None, [word.lower(), identifier]))
            raise NoSuchElementError(f"Bus {bus} has no {wanted}. Check both.")
        return found
