"""Reading PSS/E's .con files, for `read_contingencies`.

Outages of listed elements are read, and any other statement is refused with its line. A file has blocks of this form,
in any letter case. Each statement may start with OPEN, TRIP, DISCONNECT or REMOVE, and a missing circuit is 1.

    CONTINGENCY name
      OPEN LINE|BRANCH FROM BUS i TO [BUS] j [TO BUS k] [CKT|CIRCUIT c]
      OPEN THREEWINDING AT BUS i TO BUS j TO BUS k [CKT c]
      REMOVE UNIT|MACHINE|LOAD|SHUNT|SWSHUNT [id] FROM BUS i
      DISCONNECT BUS i
    END
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from ...adapters.host import Host
from ...adapters.parts import Element
from ...errors import InputError, LodfError
from ..finder import BranchEnd, ElementFinder, NoSuchElementError

_COMMENT_LINE = re.compile(r"\s*(COM\b|[/!#])", re.IGNORECASE)
# The groups are: a word in single quotes, one in double quotes, the slash that starts a comment, a word without quotes,
# and a quote that is not closed. Spaces and commas separate words.
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(/)|([^\s,/'"][^\s,/]*)|(['"])""")
# A statement's words are joined by this to be matched. A quoted word may hold spaces, but never this.
_WORD_SEPARATOR = "\n"
_MAX_QUOTED_CHARACTERS = 100  # of a statement, in the message that refuses it


def _statement_pattern(words: str) -> re.Pattern[str]:
    """Compile the pattern of an outage, given its words after the verb with spaces between them."""
    return re.compile(f"(?:OPEN|TRIP|DISCONNECT|REMOVE) {words}".replace(" ", _WORD_SEPARATOR), re.IGNORECASE)


_BUS_NUMBER = "([0-9]{1,12})"
_BUS = f"(?:BUS )?{_BUS_NUMBER}"
_BRANCH_OUTAGE = _statement_pattern(
    f"(?:LINE|BRANCH|THREEWINDING) (?:FROM|AT) {_BUS} TO {_BUS}(?: TO {_BUS})?(?: (?:CKT|CIRCUIT) (.*))?"
)
_UNIT_OUTAGE = _statement_pattern(f"(UNIT|MACHINE|LOAD|SHUNT|SWSHUNT)(?: (.*))? (?:FROM|AT) {_BUS}")
_BUS_OUTAGE = _statement_pattern(f"BUS {_BUS_NUMBER}")

# The element types of both hosts, in lower case, that each keyword stands for.
_GENERATOR_TYPES = ("ext_grid", "gen", "sgen", "generator")
_SHUNT_TYPES = ("shunt", "shuntimpedance")
_TYPES_OF_KEYWORD = {
    "UNIT": _GENERATOR_TYPES,
    "MACHINE": _GENERATOR_TYPES,
    "LOAD": ("load",),
    "SHUNT": _SHUNT_TYPES,
    "SWSHUNT": _SHUNT_TYPES,
}


def read_con(path: Path, text: str, host: Host, bus_numbers: bool | None) -> dict[str, list[Element]]:
    """Return the elements that go out in each contingency, by its name.

    Buses are given by their numbers, unless `bus_numbers` is False. The last contingency may lack its END.
    """
    outage_reader = _OutageReader(ElementFinder(host, by_number=bus_numbers is not False))
    contingencies: dict[str, list[Element]] = {}
    open_name = None  # of the contingency whose END is still to come
    opened_on_line = 0
    lines = text.split("\n")
    for line_number, line in enumerate(lines, start=1):
        try:
            words = list(_split_words(line))
            if not words:
                continue
            keyword = words[0].upper()
            if keyword == "CONTINGENCY":
                if open_name is not None:
                    raise InputError(f"The contingency {open_name!r} has no END. Add one above this line.")
                open_name = " ".join(words[1:])
                opened_on_line = line_number
                if not open_name or open_name in contingencies:
                    raise InputError(f"The name {open_name!r} is empty or taken. Give each contingency its own.")
                contingencies[open_name] = []
            elif keyword == "END" and len(words) == 1:
                if open_name is not None and not contingencies[open_name]:
                    raise InputError(_empty_contingency_message(open_name))
                open_name = None
            else:
                elements = outage_reader.elements_in(words)
                if open_name is None:
                    raise InputError("This outage belongs to no contingency. Put it between CONTINGENCY and END.")
                contingencies[open_name] += elements
        except LodfError as error:
            raise type(error)(f"{path}, line {line_number}: {error}") from None
    if open_name is not None and not contingencies[open_name]:
        raise InputError(f"{path}, line {opened_on_line}: {_empty_contingency_message(open_name)}")
    if not contingencies:
        raise InputError(f"{path}, line {len(lines)}: The file ends without a CONTINGENCY. Add some.")
    return contingencies


def _empty_contingency_message(name: str) -> str:
    return f"The contingency {name!r} is empty. List what goes out, or delete it."


def _split_words(line: str) -> Iterator[str]:
    """Yield the words of a line, without their quotes and without comments."""
    if _COMMENT_LINE.match(line):
        return
    for single_quoted, double_quoted, slash, unquoted, unclosed_quote in _WORD.findall(line):
        if unclosed_quote:
            raise InputError("A quote is not closed. Close it.")
        if slash:
            return
        yield unquoted or (single_quoted or double_quoted).strip()


class _OutageReader:
    """Finds the elements of a network that an outage statement names."""

    def __init__(self, finder: ElementFinder) -> None:
        self._finder = finder
        self._host = finder.host

    def elements_in(self, words: list[str]) -> list[Element]:
        """Return the elements that a statement takes out. Raise an InputError if it is no outage that we model."""
        statement = _WORD_SEPARATOR.join(words)
        if match := _BRANCH_OUTAGE.fullmatch(statement):
            from_bus, to_bus, third_bus, circuit = match.groups()
            circuit = circuit or "1"
            if third_bus and int(third_bus) != 0:  # PSS/E writes 0 for "no third bus"
                return [self._three_winding_transformer([from_bus, to_bus, third_bus], circuit)]
            return [self._finder.branch_between([BranchEnd(label=from_bus), BranchEnd(label=to_bus)], circuit)]
        if match := _UNIT_OUTAGE.fullmatch(statement):
            keyword, identifier, bus = match.groups()
            return self._units(keyword.upper(), identifier, bus)
        if match := _BUS_OUTAGE.fullmatch(statement):
            return [self._finder.bus(match[1])]
        raise InputError(
            f"{' '.join(words)[:_MAX_QUOTED_CHARACTERS]!r} is not modelled: only outages of listed branches, units, "
            "loads, shunts and buses are. Delete it, or list the elements that go out."
        )

    def _three_winding_transformer(self, buses: list[str], circuit: str) -> Element:
        bus_rows = frozenset(self._finder.bus(bus).row for bus in buses)
        parallel = self._three_winding_transformers_by_buses.get(bus_rows, [])
        candidates = self._finder.filter_by_id(parallel, "circuit", circuit, in_file_order=True)
        if len(candidates) != 1:
            raise NoSuchElementError(
                f"No three-winding transformer with circuit {circuit} joins the buses {', '.join(buses)}. Check them."
            )
        return candidates[0]

    @cached_property
    def _three_winding_transformers_by_buses(self) -> dict[frozenset[int], list[Element]]:
        if "trafo3w" not in self._host.tables:
            return {}
        grid = self._host.grid
        transformers = defaultdict(list)
        # The high-voltage winding runs from its bus to the star point, and the other two from there to their buses.
        for row, (hv_winding, *other_windings) in enumerate(self._host.tables["trafo3w"].branches):
            buses = frozenset([grid.from_bus[hv_winding], *grid.to_bus[other_windings]])
            transformers[buses].append(Element("trafo3w", row))
        return transformers

    def _units(self, keyword: str, identifier: str | None, bus: str) -> list[Element]:
        """Return the units of one kind with that id at a bus. No id means all loads or shunts, but only generator 1."""
        finder = self._finder
        element_types = _TYPES_OF_KEYWORD[keyword]
        units_at_bus = self._units_by_bus.get(finder.bus(bus).row, [])
        units = [unit for unit in units_at_bus if unit.type.casefold() in element_types]
        if finder.has_file_numbers:
            # Leave out what `read_network` has added for a negative load, a voltage control or a branch's charging.
            units = [unit for unit in units if not finder.cell(unit, "stand_in")]
        # Only a net from a .raw file marks its shunts as switched (1) or fixed (0). Elsewhere the cell is None.
        if keyword == "SWSHUNT":
            units = [unit for unit in units if finder.cell(unit, "switched") != 0]
        elif keyword == "SHUNT":  # the fixed shunts if the bus has any, and else the switched ones
            units = [unit for unit in units if not finder.cell(unit, "switched")] or units
        if identifier or element_types == _GENERATOR_TYPES:
            units = finder.filter_by_id(units, "file_id", identifier or "1", in_file_order=True)
        if not units:
            description = f"{keyword.lower()} {identifier}" if identifier else keyword.lower()
            raise NoSuchElementError(f"Bus {bus} has no {description}. Check both.")
        return units

    @cached_property
    def _units_by_bus(self) -> dict[int, list[Element]]:
        """The elements that inject at exactly one bus, by the position of that bus."""
        units = defaultdict(list)
        for element_type, table in self._host.tables.items():
            if table.units.shape[1] == 1:
                for row, bus in enumerate(self._host.grid.unit_bus[table.units[:, 0]].tolist()):
                    units[bus].append(Element(element_type, row))
        return units
