"""Rows of cells, the form that CSV and Excel lists share, and the splitting of CSV text into them.

`workbook.py` does the same for Excel files. `records.py` then finds the header among the rows.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

MAX_BYTES = 20_000_000  # of a list in any format
MAX_ROWS = 500_000
HEADER_SEARCH_ROWS = 100  # the header must stand within this many rows from the top

_DELIMITERS = ",;\t|"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # the container of .xls files and of encrypted workbooks
_ZIP_SIGNATURE = b"PK\x03\x04"  # the container of .xlsx files
# The byte order mark, the zero-width space, the two marks of writing direction, NUL, and DOS's end-of-file mark.
_INVISIBLE_CHARACTERS = re.compile("[\ufeff\u200b\u200e\u200f\0\x1a]")
# The two ways to make Excel keep a cell as text: ="007", and an apostrophe before what looks like a formula.
_EXCEL_TEXT_WRAPPER = re.compile(r"""^(?:="(.*)"|'([=+\-@].*))$""", re.DOTALL)

# A row's number as an editor shows it, and its cells, which are text, numbers or dates.
Row = tuple[int, list[Any]]


class Sheet(NamedTuple):
    """One way to split a file into cells: a worksheet, or CSV text under one delimiter."""

    name: str  # empty for CSV text
    delimiter: str  # empty for a worksheet
    top_rows: Iterable[Row]  # the rows in which the header may stand
    rows: Iterator[Row]  # all rows from the first, which are read only when asked for


def is_workbook(path: Path, content: bytes) -> bool:
    """Tell by its first bytes whether a file is an .xlsx workbook. Other Excel files raise an InputError."""
    if content.startswith(_OLE_SIGNATURE):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as a plain .xlsx or as CSV.")
    return content.startswith(_ZIP_SIGNATURE)


def clean_cell(text: str) -> str:
    """Return a cell's text without outer spaces, invisible characters, and the wrappers that keep it text in Excel."""
    text = unicodedata.normalize("NFC", _INVISIBLE_CHARACTERS.sub("", text)).strip()
    return _EXCEL_TEXT_WRAPPER.sub(r"\1\2", text)


def csv_sheets(path: Path, text: str) -> Iterator[Sheet]:
    """Yield the text as split by each delimiter in turn. The caller takes the first under which it finds a header."""
    for delimiter in _DELIMITERS:
        yield Sheet(
            name="",
            delimiter=delimiter,
            top_rows=islice(_csv_rows(path, text, delimiter), HEADER_SEARCH_ROWS),
            rows=_csv_rows(path, text, delimiter),
        )


def _csv_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    row_number = 1
    try:
        for cells in reader:
            yield row_number, [clean_cell(cell) for cell in cells]
            row_number = reader.line_num + 1  # a quoted cell can take several lines
    except csv.Error as error:
        raise InputError(f"{path}, row {row_number}: {error}. Check the quotes there.") from None
