"""From a CSV or Excel file, as people save it, to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, MissingDependencyError

MAX_BYTES = 20_000_000
MAX_ROWS = 500_000
HEADER_WITHIN = 100  # rows
_MAX_UNPACKED = 10 * MAX_BYTES
_MAX_COLUMNS = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
_CODE_PAGES = (WESTERN, *(f"cp{n}" for n in (1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 936, 949, 950, 850)))


class Sheet(NamedTuple):
    """One way to split a file into cells: a worksheet, or the text under one delimiter."""

    name: str
    delimiter: str  # empty for a worksheet
    rows: Iterator[tuple[int, list[Any]]]  # numbered as an editor shows them; cells are text, numbers or dates


def content_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Split it.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as a plain .xlsx or as CSV.")
    return content


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def decodings(path: Path, content: bytes, encoding: str | None) -> dict[str | None, str]:
    """The text under None if its encoding is known, else under each code page that it could be in."""
    known = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if known is None and content[:200].rstrip(b"\0").count(0) > 4:
        known = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return {None: content.decode(known or "utf-8")}
    except LookupError:
        raise InputError(f"{encoding!r} is no known encoding. Give one such as 'cp1250'.") from None
    except UnicodeError as error:
        if known:
            raise InputError(f"{path} is no {known} text ({error}). Save it as CSV in UTF-8.") from None
    texts: dict[str, str | None] = {}
    for page in _CODE_PAGES:
        try:
            texts.setdefault(content.decode(page), page)
        except UnicodeError:
            continue
    return {page: text for text, page in texts.items()}


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks, and the wrappers that keep a cell text in Excel."""
    text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f\0\x1a]", "", text)).strip()
    return re.sub(r"""^(?:="(.*)"|'([=+\-@].*))$""", r"\1\2", text, flags=re.DOTALL)


def text_sheets(path: Path, text: str) -> Iterator[Sheet]:
    def rows(delimiter: str) -> Iterator[tuple[int, list[Any]]]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                yield number, [tidy(cell) for cell in cells]
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{path}, row {number}: {error}. Check the quotes there.") from None

    return (Sheet("", delimiter, rows(delimiter)) for delimiter in ",;\t|")


def workbook_sheets(path: Path, content: bytes, wanted: str | None) -> Iterator[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise MissingDependencyError("Reading Excel files needs openpyxl: pip install openpyxl") from None
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True) if unpacked <= _MAX_UNPACKED else None
    except Exception as error:  # a damaged workbook can fail anywhere in the reader
        raise InputError(f"{path} is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    if book is None:
        raise InputError(f"{path} unpacks to more than the limit of {_MAX_UNPACKED // 10**6} MB. Save the list alone.")
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError(f"{path} has no sheet {wanted!r}. Its sheets are {', '.join(map(repr, book.sheetnames))}.")
    for sheet in book.worksheets:
        if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible"):
            yield Sheet(sheet.title, "", _worksheet_rows(sheet))


def _worksheet_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    # A cell that is merged downwards holds for each of its rows.
    above = {
        (row, merged.min_col): sheet.cell(merged.min_row, merged.min_col)
        for merged in sheet.merged_cells.ranges
        for row in islice(range(merged.min_row + 1, merged.max_row + 1), MAX_ROWS)
    }
    for number, cells in enumerate(sheet.iter_rows(max_col=min(sheet.max_column, _MAX_COLUMNS)), start=1):
        yield number, [_shown(above.get((number, column), cell)) for column, cell in enumerate(cells, start=1)]


def _shown(cell: Any) -> Any:
    if cell.value is None or isinstance(cell.value, str):
        return tidy(cell.value or "")
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
