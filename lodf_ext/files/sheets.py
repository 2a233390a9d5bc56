"""From a CSV file, as people save it, to rows of cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError

MAX_BYTES = 20_000_000
MAX_ROWS = 500_000
HEADER_WITHIN = 100  # rows
Row = tuple[int, list[Any]]  # numbered as an editor shows it; cells are text, numbers or dates


class Sheet(NamedTuple):
    """One way to split a file into cells: a worksheet, or the text under one delimiter."""

    name: str
    delimiter: str  # empty for a worksheet
    top: Iterable[Row]  # the rows in which the header may stand
    rows: Iterator[Row]  # all of them, read only when asked for


def is_workbook(path: Path, content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as a plain .xlsx or as CSV.")
    return content.startswith(b"PK\x03\x04")


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks, and the wrappers that keep a cell text in Excel."""
    text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f\0\x1a]", "", text)).strip()
    return re.sub(r"""^(?:="(.*)"|'([=+\-@].*))$""", r"\1\2", text, flags=re.DOTALL)


def text_sheets(path: Path, text: str) -> Iterator[Sheet]:
    def rows(delimiter: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        number = 1
        try:
            for cells in reader:
                yield number, [tidy(cell) for cell in cells]
                number = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{path}, row {number}: {error}. Check the quotes there.") from None

    return (Sheet("", delimiter, islice(rows(delimiter), HEADER_WITHIN), rows(delimiter)) for delimiter in ",;\t|")
