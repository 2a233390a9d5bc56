"""From rows of cells to records: the header is found, and each cell gets its column's meaning."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, LodfError
from .sheets import HEADER_WITHIN, MAX_ROWS, Sheet

Heads = Mapping[str, tuple[str, ...]]  # each column, and the other heads that it may have


class Record(NamedTuple):
    place: str  # the file and row, for messages
    cells: dict[str, Any]  # those that are filled

    def text(self, column: str) -> str:
        value = self.cells.get(column, "")
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(
                f"Excel has turned the {column} into {value}. Format the column as text, and type it again."
            )
        return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Errors inside name this row."""
        try:
            yield
        except LodfError as error:
            raise type(error)(f"{self.place}: {error}") from None


class Records(NamedTuple):
    rows: list[Record]
    delimiter: str


def plain(head: Any) -> str:
    return re.sub(r"[\W_]", "", str(head).casefold())


def find_records(path: Path, sheets: Iterable[Sheet], heads: Heads, lacks: Callable[[set[str]], str]) -> Records:
    """`lacks` names what a header with these columns is short of, if anything."""
    meaning = {plain(head): column for column, others in heads.items() for head in (column, *others)}
    found, nearest = [], (0, 0, set[str]())
    for sheet in sheets:
        for number, cells in sheet.top:
            columns = [meaning.get(plain(cell)) for cell in cells]
            known = set(filter(None, columns))
            if not lacks(known):
                found.append((sheet, number, cells, columns))
                break
            if len(known) > nearest[0]:
                nearest = len(known), number, known
        if found and sheet.delimiter:
            break
    if not found:
        where = (
            f", row {nearest[1]}: the header" if nearest[0] else f": no header in its first {HEADER_WITHIN} rows. It"
        )
        raise InputError(f"{path}{where} needs {lacks(nearest[2])}.")
    if len(found) > 1:
        raise InputError(f"{path} has such a list in {' and '.join(repr(f[0].name) for f in found)}. Choose a sheet.")
    sheet, number, header, columns = found[0]
    source = f"{path}, sheet {sheet.name!r}" if sheet.name else str(path)
    if twice := [column for column in columns if column and columns.count(column) > 1]:
        raise InputError(f"{source}, row {number}: two columns mean {twice[0]!r}. Rename or remove one.")
    rows = list(_records(source, sheet, number, header, columns))
    if not rows:
        raise InputError(f"{source} has no rows below its header. Add some.")
    return Records(rows, sheet.delimiter)


def _records(source: str, sheet: Sheet, after: int, header: list[Any], columns: list[str | None]) -> Iterator[Record]:
    width, count = max(place for place, head in enumerate(header) if head != "") + 1, 0
    for number, cells in dropwhile(lambda row: row[0] <= after, sheet.rows):
        place = f"{source}, row {number}"
        filled = {column: cell for column, cell in zip(columns, cells, strict=False) if column and cell != ""}
        is_comment = cells and str(cells[0]).startswith("#") and (str(cells[0])[1:2] == " " or not any(cells[1:]))
        if is_comment or cells[:width] == header[:width]:
            continue
        if sheet.delimiter and any(cells[width:]):
            raise InputError(
                f"{place} has more cells than the header. Put quotes around a cell with {sheet.delimiter!r}."
            )
        if sheet.delimiter and any("\n" in cell and sheet.delimiter in cell for cell in cells):
            raise InputError(f"{place} has a quote that runs on into the next rows. Close it.")
        if filled:
            count += 1
            if count > MAX_ROWS:
                raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Split it.")
            yield Record(place, filled)
