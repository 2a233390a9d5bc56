"""Turning the rows of a CSV or Excel list into records, whose cells are known by the name of their column.

The header may stand below a title, on any worksheet, and spell its headings in several ways. `list_file.py` calls
`find_records`, which looks for it and reads the rows below it.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, LodfError
from .sheets import HEADER_SEARCH_ROWS, MAX_ROWS, Sheet

# Our name for each column, and the other headings that a file may give it.
ColumnAliases = Mapping[str, tuple[str, ...]]
# Given the columns that a row has, says in words what it lacks to be the header; "" if it lacks nothing.
DescribeMissing = Callable[[set[str]], str]


class Record(NamedTuple):
    """One row of a list."""

    location: str  # the file and row, for messages
    cells: dict[str, Any]  # the filled cells, by our name for their column

    def text(self, column: str) -> str:
        """Return a cell as text, or "" if it is empty. A cell that Excel has made a date or a boolean is refused."""
        value = self.cells.get(column, "")
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(
                f"Excel has turned the {column} into {value}. Format the column as text, and type it again."
            )
        return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Put this row's location before the message of any LodfError that the block raises."""
        try:
            yield
        except LodfError as error:
            raise type(error)(f"{self.location}: {error}") from None


class Records(NamedTuple):
    """All rows of a list."""

    rows: list[Record]
    delimiter: str  # between the cells of a CSV file; empty for a worksheet


class _Header(NamedTuple):
    """A row that has all the headings that the list needs."""

    sheet: Sheet
    row_number: int
    headings: list[Any]  # its cells, as they are written
    columns: list[str | None]  # our name for the column of each cell, or None for a column that we do not use


def find_records(
    path: Path, sheets: Iterable[Sheet], aliases: ColumnAliases, describe_missing: DescribeMissing
) -> Records:
    """Find the list's header on one of the sheets, and return the rows below it."""
    header = _find_header(path, sheets, aliases, describe_missing)
    source = f"{path}, sheet {header.sheet.name!r}" if header.sheet.name else str(path)
    for column in header.columns:
        if column and header.columns.count(column) > 1:
            raise InputError(f"{source}, row {header.row_number}: two columns mean {column!r}. Rename or remove one.")
    rows = list(_records_below(header, source))
    if not rows:
        raise InputError(f"{source} has no rows below its header. Add some.")
    return Records(rows=rows, delimiter=header.sheet.delimiter)


def _normalize_heading(heading: Any) -> str:
    """Keep only letters and digits, in lower case, so that "Element Type" matches "element_type"."""
    return re.sub(r"[\W_]", "", str(heading).casefold())


def _find_header(
    path: Path, sheets: Iterable[Sheet], aliases: ColumnAliases, describe_missing: DescribeMissing
) -> _Header:
    """Return the first row that lacks no column. Raise an InputError if no sheet has one, or several worksheets do."""
    column_of_heading = {
        _normalize_heading(heading): column for column, others in aliases.items() for heading in (column, *others)
    }
    headers = []
    # The row that comes closest to being a header, for the error message.
    closest_row_number = 0
    closest_columns: set[str] = set()
    for sheet in sheets:
        for row_number, cells in sheet.top_rows:
            columns = [column_of_heading.get(_normalize_heading(cell)) for cell in cells]
            known_columns = set(filter(None, columns))
            if not describe_missing(known_columns):
                headers.append(_Header(sheet=sheet, row_number=row_number, headings=cells, columns=columns))
                break
            if len(known_columns) > len(closest_columns):
                closest_row_number = row_number
                closest_columns = known_columns
        if headers and sheet.delimiter:  # the remaining sheets are the same CSV text under other delimiters
            break
    if not headers:
        missing = describe_missing(closest_columns)
        if closest_columns:
            raise InputError(f"{path}, row {closest_row_number}: the header needs {missing}.")
        raise InputError(f"{path}: no header in its first {HEADER_SEARCH_ROWS} rows. It needs {missing}.")
    if len(headers) > 1:
        sheet_names = " and ".join(repr(header.sheet.name) for header in headers)
        raise InputError(f"{path} has such a list in {sheet_names}. Choose a sheet.")
    return headers[0]


def _records_below(header: _Header, source: str) -> Iterator[Record]:
    """Yield the rows below the header, without empty rows, comments and repetitions of the header."""
    delimiter = header.sheet.delimiter
    width = max(position for position, heading in enumerate(header.headings) if heading != "") + 1
    n_records = 0
    for row_number, cells in dropwhile(lambda row: row[0] <= header.row_number, header.sheet.rows):
        if _is_comment(cells) or cells[:width] == header.headings[:width]:
            continue
        location = f"{source}, row {row_number}"
        if delimiter and any(cells[width:]):
            raise InputError(f"{location} has more cells than the header. Put quotes around a cell with {delimiter!r}.")
        if delimiter and any("\n" in cell and delimiter in cell for cell in cells):
            raise InputError(f"{location} has a quote that runs on into the next rows. Close it.")
        filled = {column: cell for column, cell in zip(header.columns, cells, strict=False) if column and cell != ""}
        if filled:
            n_records += 1
            if n_records > MAX_ROWS:
                raise InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows. Split it.")
            yield Record(location=location, cells=filled)


def _is_comment(cells: list[Any]) -> bool:
    """Tell whether a row is a comment. One that starts with a name such as "#3" and has further cells is not."""
    first_cell = str(cells[0]) if cells else ""
    return first_cell.startswith("#") and (first_cell.startswith("# ") or not any(cells[1:]))
