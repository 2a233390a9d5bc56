"""From an Excel workbook to rows of cells, at the cost of the rows that are read.

openpyxl builds every cell up to the last formatted one, and even its read-only mode loads the text of all sheets
and knows no merged cells. So the sheets' XML is streamed here.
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

from ..errors import InputError, LodfError, MissingDependencyError
from .sheets import HEADER_WITHIN, MAX_BYTES, MAX_ROWS, Row, Sheet, tidy

_MAX_UNPACKED = 10 * MAX_BYTES  # of one part, as far as it is read
_MAX_COLUMNS = 200
_SMALL_SHEET = 200_000  # bytes
Cells = dict[int, dict[int, Any]]  # by row, then by column, both from 1


class _Shared(NamedTuple):
    """A cell whose text stands in the workbook's common list."""

    place: int


@contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except LodfError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere
        raise InputError(f"{path} is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def workbook_sheets(path: Path, content: bytes, wanted: str | None) -> list[Sheet]:
    with _damage(path):
        book = Workbook(path, zipfile.ZipFile(io.BytesIO(content)))
        if wanted is not None and wanted not in book.sheets:
            raise InputError(f"{path} has no sheet {wanted!r}. Its sheets are {', '.join(map(repr, book.sheets))}.")
        parts = {name: part for name, (part, shown) in book.sheets.items() if name == wanted or (shown and not wanted)}
        tops = book.rows([book.cells(part, HEADER_WITHIN) for part in parts.values()])

    def rows(part: str) -> Iterator[Row]:
        with _damage(path):
            found = book.rows([book.cells(part, None)])[0]
        yield from found

    return [Sheet(name, "", top, rows(part)) for (name, part), top in zip(parts.items(), tops, strict=True)]


def _place(reference: str) -> tuple[int, int]:
    """The row and column of "B3"."""
    letters = reference.rstrip("0123456789")
    column = sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters[:3])))
    return int(reference[len(letters) :]), column


def _text(holder: Element) -> str:
    """Its plain and formatted runs, without phonetic ones."""
    return "".join(run.text or "" for path in ("{*}t", "{*}r/{*}t") for run in holder.iterfind(path))


class Workbook:
    def __init__(self, path: Path, archive: zipfile.ZipFile) -> None:
        self.path, self.archive = path, archive
        main = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        links = self._links(main)
        self._parts = dict(links.values())
        self.sheets: dict[str, tuple[str, bool]] = {}  # its part, and whether it is visible
        for sheet in self._elements(main, "sheet"):
            kind, part = links[next(value for key, value in sheet.items() if key.endswith("}id"))]
            if kind == "worksheet":
                self.sheets[sheet.attrib["name"]] = part, sheet.get("state", "visible") == "visible"

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """By id: the kind and name of each part that this one refers to."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
        }

    def _elements(self, part: str, *tags: str) -> Iterator[Element]:
        """Each is dropped from the tree once it has been handed out."""
        parents: list[Element] = []
        with self.archive.open(part) as stream:
            for event, element in iterparse(stream, ("start", "end")):
                if event == "start":
                    parents.append(element)
                    continue
                parents.pop()
                if element.tag.rpartition("}")[2] in tags and parents:
                    yield element
                    parents[-1].clear()

    def _check_size(self, part: str) -> None:
        if self.archive.getinfo(part).file_size > _MAX_UNPACKED:
            limit = _MAX_UNPACKED // 10**6
            raise InputError(f"{self.path} unpacks to more than the limit of {limit} MB. Save the list alone.")

    @cached_property
    def _formats(self) -> list[tuple[bool, int]]:
        """By style: whether it shows a date, and to how many digits it pads with zeros."""
        try:
            from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format
        except ImportError:
            raise MissingDependencyError("Reading Excel files needs openpyxl: pip install openpyxl") from None
        codes, used = dict(BUILTIN_FORMATS), []
        self._check_size(self._parts["styles"])
        for element in self._elements(self._parts["styles"], "numFmts", "cellXfs"):
            if element.tag.endswith("numFmts"):
                codes |= {int(own.attrib["numFmtId"]): own.get("formatCode", "") for own in element}
            else:
                used = [codes.get(int(style.get("numFmtId", 0)), "") for style in element]
        return [(is_date_format(code), len(code) if re.fullmatch("00+", code) else 0) for code in used]

    def _value(self, cell: Element) -> Any:
        kind, text = cell.get("t", "n"), cell.findtext("{*}v")
        if kind == "inlineStr":
            return tidy("".join(map(_text, cell.iterfind("{*}is"))))
        if not text or kind in ("str", "e"):
            return tidy(text or "")
        if kind in ("s", "b"):
            return _Shared(int(text)) if kind == "s" else text != "0"
        is_date, digits = self._formats[style] if (style := int(cell.get("s", 0))) else (False, 0)
        if kind == "d" or is_date:
            from openpyxl.utils.datetime import from_excel, from_ISO8601

            return from_ISO8601(text) if kind == "d" else from_excel(min(float(text), 2e6))
        number = int(text) if text.lstrip("-").isdecimal() else float(text)
        return str(number).zfill(digits) if digits and isinstance(number, int) else number

    def cells(self, part: str, last_row: int | None) -> Cells:
        """Those that are filled. Merged ranges stand at a sheet's end, so the top of a large sheet has none."""
        found: Cells = {}
        merged, number = [], 0
        if last_row is None:
            self._check_size(part)
        for element in self._elements(part, "row", "mergeCell"):
            if element.tag.endswith("mergeCell"):
                merged.append([_place(corner) for corner in element.attrib["ref"].split(":")])
                continue
            number, column = int(element.get("r", number + 1)), 0
            if last_row is not None and number > last_row:
                if self.archive.getinfo(part).file_size > _SMALL_SHEET:
                    break
                continue
            for cell in element:
                column = _place(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                if len(cell) and column <= _MAX_COLUMNS and (value := self._value(cell)) != "":
                    found.setdefault(number, {})[column] = value
            if len(found) > MAX_ROWS + HEADER_WITHIN:
                raise InputError(f"{self.path} has more than the limit of {MAX_ROWS:,} rows. Split it.")
        filled = sorted(found)
        # A cell that is merged downwards holds for each of its rows.
        for (top, column), (bottom, _) in ((corners[0], corners[-1]) for corners in merged):
            if column in found.get(top, ()):
                for row in filled[bisect_right(filled, top) : bisect_right(filled, bottom)]:
                    found[row][column] = found[top][column]
        return found

    def rows(self, sheets: list[Cells]) -> list[list[Row]]:
        """With their texts, of which only those that they use are kept."""
        values = (value for cells in sheets for row in cells.values() for value in row.values())
        wanted = {value.place for value in values if isinstance(value, _Shared)}
        texts: dict[int, str] = {}
        if wanted:
            self._check_size(self._parts["sharedStrings"])
            for place, item in enumerate(islice(self._elements(self._parts["sharedStrings"], "si"), max(wanted) + 1)):
                if place in wanted:
                    texts[place] = tidy(_text(item).replace("_x000D_", "").replace("_x005F_", "_"))

        def shown(row: dict[int, Any]) -> list[Any]:
            values = (row.get(column, "") for column in range(1, max(row) + 1))
            return [texts[value.place] if isinstance(value, _Shared) else value for value in values]

        return [[(number, shown(cells[number])) for number in sorted(cells)] for cells in sheets]
