"""Splitting an Excel workbook into rows of cells, at a cost that depends only on the rows that are read.

An .xlsx file is a zip archive of XML files, called parts: one for each worksheet, one for the cell styles, and one for
the shared strings, to which text cells refer by their index. Relationship files say which part is which.

openpyxl builds every cell up to the last formatted one, and even its read-only mode loads the text of all sheets
and knows no merged cells. So the XML is streamed here, and openpyxl only interprets number formats and dates.

`list_file.py` reads lists through `workbook_sheets`. `networks.py` uses `Workbook` for the names of the sheets.
"""

import io
import posixpath
import re
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse

from ..errors import InputError, LodfError
from ..extras import import_optional
from .sheets import HEADER_SEARCH_ROWS, MAX_BYTES, MAX_ROWS, Row, Sheet, clean_cell

_MAX_UNPACKED_BYTES = 10 * MAX_BYTES  # of one part; not checked for a sheet of which only the top is read
_MAX_COLUMNS = 200  # cells further to the right are ignored
_MAX_COLUMN_LETTERS = 3  # Excel's last column is XFD
_SMALL_SHEET_BYTES = 200_000  # up to this size, a sheet is scanned to its end even if only its top is wanted
_MAX_DATE_SERIAL = 2e6  # days since 1900; this keeps a date within the years that Python's datetime has

# The values of a sheet's filled cells, by row and then by column. Both count from 1.
Cells = dict[int, dict[int, Any]]


class _SharedString(NamedTuple):
    """The value of a cell whose text has yet to be looked up in the workbook's shared strings."""

    position: int


class _Relationship(NamedTuple):
    """A reference from one part of the archive to another."""

    kind: str  # such as "worksheet", "styles" or "sharedStrings"
    part: str  # the path of the other part in the archive


class _Worksheet(NamedTuple):
    """A worksheet as the workbook lists it."""

    part: str  # its path in the archive
    visible: bool


class _NumberFormat(NamedTuple):
    """What a cell's style changes about the meaning of its number."""

    is_date: bool
    padded_digits: int  # 3 for the format "000", which shows 7 as 007; 0 for a format that does not pad


_GENERAL_FORMAT = _NumberFormat(is_date=False, padded_digits=0)


def workbook_sheets(path: Path, content: bytes, sheet_name: str | None) -> list[Sheet]:
    """Return the worksheet of that name, or without a name all visible ones. Only their top rows are read here."""
    with _refusing_damage(path):
        book = Workbook(path, zipfile.ZipFile(io.BytesIO(content)))
        if sheet_name is not None and sheet_name not in book.sheets:
            raise InputError(f"{path} has no sheet {sheet_name!r}. Its sheets are {', '.join(map(repr, book.sheets))}.")
        parts = {
            name: sheet.part
            for name, sheet in book.sheets.items()
            if name == sheet_name or (sheet.visible and not sheet_name)
        }
        top_rows_by_sheet = book.as_rows([book.read_cells(part, HEADER_SEARCH_ROWS) for part in parts.values()])

    def all_rows(part: str) -> Iterator[Row]:
        with _refusing_damage(path):
            rows = book.as_rows([book.read_cells(part, last_row=None)])[0]
        yield from rows

    return [
        Sheet(name=name, delimiter="", top_rows=top_rows, rows=all_rows(part))
        for (name, part), top_rows in zip(parts.items(), top_rows_by_sheet, strict=True)
    ]


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    """Turn any foreign error into an InputError, because a damaged workbook can fail anywhere."""
    try:
        yield
    except LodfError:
        raise
    except Exception as error:
        raise InputError(f"{path} is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


class Workbook:
    """An open .xlsx archive. `sheets` lists its worksheets by name, and their cells are read on request."""

    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self._path = path
        self._archive = archive
        main_part = next(link.part for link in self._relationships("").values() if link.kind == "officeDocument")
        links = self._relationships(main_part)
        self._part_of_kind = {link.kind: link.part for link in links.values()}
        self.sheets: dict[str, _Worksheet] = {}
        for sheet in self._stream_elements(main_part, "sheet"):
            link_id = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
            link = links[link_id]
            if link.kind == "worksheet":
                visible = sheet.get("state", "visible") == "visible"
                self.sheets[sheet.attrib["name"]] = _Worksheet(part=link.part, visible=visible)

    def read_cells(self, part: str, last_row: int | None) -> Cells:
        """Return the filled cells of a worksheet, down to `last_row` or else to its end.

        A cell that is merged downwards holds for each of its rows. The merged ranges are listed at the end of a
        sheet's XML, so they are not applied if only the top of a large sheet is read.
        """
        if last_row is None:
            self._check_size(part)
        cells: Cells = {}
        merged_ranges = []
        row = 0
        for element in self._stream_elements(part, "row", "mergeCell"):
            if element.tag.endswith("mergeCell"):
                merged_ranges.append([_row_and_column(corner) for corner in element.attrib["ref"].split(":")])
                continue
            row = int(element.get("r", row + 1))  # a row or cell without a reference "r" follows the one before
            if last_row is not None and row > last_row:
                if self._archive.getinfo(part).file_size > _SMALL_SHEET_BYTES:
                    break
                continue
            if values := self._row_values(element):
                cells.setdefault(row, {}).update(values)
            if len(cells) > MAX_ROWS + HEADER_SEARCH_ROWS:
                raise InputError(f"{self._path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
        _fill_merged_cells_downwards(cells, merged_ranges)
        return cells

    def as_rows(self, sheets: list[Cells]) -> list[list[Row]]:
        """Turn the cells of each sheet into rows, with "" for an empty cell and with the shared strings looked up.

        It takes several sheets, so that one pass over the shared strings serves them all.
        """
        all_values = (value for cells in sheets for row in cells.values() for value in row.values())
        texts = self._shared_strings({value.position for value in all_values if isinstance(value, _SharedString)})

        def as_list(row: dict[int, Any]) -> list[Any]:
            values = (row.get(column, "") for column in range(1, max(row) + 1))
            return [texts[value.position] if isinstance(value, _SharedString) else value for value in values]

        return [[(row, as_list(cells[row])) for row in sorted(cells)] for cells in sheets]

    def _shared_strings(self, positions: set[int]) -> dict[int, str]:
        """Return the shared strings at those positions. No others are kept in memory."""
        if not positions:
            return {}
        part = self._part_of_kind["sharedStrings"]
        self._check_size(part)
        texts = {}
        for position, item in enumerate(islice(self._stream_elements(part, "si"), max(positions) + 1)):
            if position in positions:
                # These are Excel's escapes for a carriage return and for an underscore.
                texts[position] = clean_cell(_joined_text(item).replace("_x000D_", "").replace("_x005F_", "_"))
        return texts

    def _row_values(self, row: Element) -> dict[int, Any]:
        """Return the values of a row's filled cells, by column."""
        values = {}
        column = 0
        for cell in row:
            if "r" in cell.attrib:
                _, column = _row_and_column(cell.attrib["r"])
            else:
                column += 1
            if len(cell) and column <= _MAX_COLUMNS:
                value = self._cell_value(cell)
                if value != "":
                    values[column] = value
        return values

    def _cell_value(self, cell: Element) -> Any:
        """Return a cell's text, number, date, boolean or `_SharedString`, according to its type "t" and style "s"."""
        cell_type = cell.get("t", "n")
        text = cell.findtext("{*}v")
        if cell_type == "inlineStr":
            return clean_cell("".join(map(_joined_text, cell.iterfind("{*}is"))))
        if not text or cell_type in ("str", "e"):  # empty, the text that a formula gave, or an error such as #N/A
            return clean_cell(text or "")
        if cell_type == "s":
            return _SharedString(int(text))
        if cell_type == "b":
            return text != "0"
        style = int(cell.get("s", 0))
        number_format = self._number_formats[style] if style else _GENERAL_FORMAT
        if cell_type == "d" or number_format.is_date:
            dates = import_optional("openpyxl.utils.datetime", "Reading Excel files")
            if cell_type == "d":
                return dates.from_ISO8601(text)
            return dates.from_excel(min(float(text), _MAX_DATE_SERIAL))
        if not text.lstrip("-").isdecimal():
            return float(text)
        number = int(text)
        return str(number).zfill(number_format.padded_digits) if number_format.padded_digits else number

    @cached_property
    def _number_formats(self) -> list[_NumberFormat]:
        """The number format of each cell style, by the style's index."""
        formats = import_optional("openpyxl.styles.numbers", "Reading Excel files")
        code_of_format = dict(formats.BUILTIN_FORMATS)
        code_of_style = []
        part = self._part_of_kind["styles"]
        self._check_size(part)
        for element in self._stream_elements(part, "numFmts", "cellXfs"):
            if element.tag.endswith("numFmts"):  # the workbook's custom formats
                code_of_format |= {int(custom.attrib["numFmtId"]): custom.get("formatCode", "") for custom in element}
            else:
                code_of_style = [code_of_format.get(int(style.get("numFmtId", 0)), "") for style in element]
        return [
            _NumberFormat(
                is_date=formats.is_date_format(code),
                padded_digits=len(code) if re.fullmatch("00+", code) else 0,
            )
            for code in code_of_style
        ]

    def _relationships(self, part: str) -> dict[str, _Relationship]:
        """Return the references of a part to other parts, by their id. The part "" is the archive itself."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: _Relationship(
                kind=posixpath.basename(link.attrib["Type"]),
                part=posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._stream_elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
        }

    def _stream_elements(self, part: str, *tags: str) -> Iterator[Element]:
        """Yield a part's XML elements with those tags, in any namespace. Each is then dropped, to save memory."""
        ancestors: list[Element] = []
        with self._archive.open(part) as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if event == "start":
                    ancestors.append(element)
                    continue
                ancestors.pop()
                if element.tag.rpartition("}")[2] in tags and ancestors:
                    yield element
                    ancestors[-1].clear()

    def _check_size(self, part: str) -> None:
        if self._archive.getinfo(part).file_size > _MAX_UNPACKED_BYTES:
            limit_mb = _MAX_UNPACKED_BYTES // 10**6
            raise InputError(f"{self._path} unpacks to more than the limit of {limit_mb} MB. Save the list alone.")


def _row_and_column(reference: str) -> tuple[int, int]:
    """Return (3, 2) for the reference "B3". The letters are a number in base 26, with A for 1."""
    letters = reference.rstrip("0123456789")
    column = 0
    for letter in letters[:_MAX_COLUMN_LETTERS]:
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(reference[len(letters) :]), column


def _joined_text(string_item: Element) -> str:
    """Return the text of a string element: its plain and its formatted runs, without the phonetic ones."""
    return "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in string_item.iterfind(path))


def _fill_merged_cells_downwards(cells: Cells, merged_ranges: list[list[tuple[int, int]]]) -> None:
    """Copy the top left value of each range, which is given by its corners, into the range's other filled rows."""
    filled_rows = sorted(cells)
    for corners in merged_ranges:
        top, column = corners[0]
        bottom, _ = corners[-1]
        if column in cells.get(top, ()):
            for row in filled_rows[bisect_right(filled_rows, top) : bisect_right(filled_rows, bottom)]:
                cells[row][column] = cells[top][column]
