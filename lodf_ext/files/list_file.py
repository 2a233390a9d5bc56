"""Opening a CSV or Excel list of elements, for `read_contingencies` and `read_ratings`.

A CSV file that is not Unicode does not say which code page it is in. It is therefore read under each code page that
could apply. The network's names often leave only one; if several remain, their results have to agree.
"""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from ..errors import InputError, LodfError, logger
from . import sheets
from .element_columns import ELEMENT_COLUMNS, can_identify_element
from .records import ColumnAliases, Records, find_records
from .text import WESTERN_CODE_PAGE, possible_texts, read_bytes
from .workbook import workbook_sheets

Value = TypeVar("Value")

# Western words hold few accents in a row, and no symbols. Three characters in a row that are not ASCII, or a symbol
# between two letters, suggest that the text is in another code page.
_UNLIKE_WESTERN_TEXT = re.compile(r"[^\x00-\x7f]{3}|\w[\u0081-\u00b3\u00b9-\u00bf]\w")


def read_list(
    path: Path,
    *,
    required_columns: ColumnAliases,
    sheet: str | None,
    encoding: str | None,
    interpret: Callable[[Records], Value],
    without_names: Callable[[Value], object],
) -> Value:
    """Return what `interpret` makes of the records in a CSV or Excel file.

    The header must have the `required_columns`, besides columns that identify an element. `without_names` strips a
    result of the names that the file itself gives. What remains must not depend on a guessed code page.
    """
    aliases = {**ELEMENT_COLUMNS, **required_columns}
    describe_missing = partial(_describe_missing_columns, required_columns)
    content = read_bytes(path, sheets.MAX_BYTES)
    if sheets.is_workbook(path, content):
        return interpret(find_records(path, workbook_sheets(path, content, sheet), aliases, describe_missing))

    result_by_code_page = {}
    errors = []
    for code_page, text in possible_texts(path, content, encoding).items():
        try:
            records = find_records(path, sheets.csv_sheets(path, text), aliases, describe_missing)
            result_by_code_page[code_page] = interpret(records)
        except LodfError as error:
            errors.append(error)
    if not result_by_code_page:
        raise errors[0]
    return _choose_among_code_pages(path, content, result_by_code_page, without_names)


def _describe_missing_columns(required_columns: ColumnAliases, columns: set[str]) -> str:
    """Say in words what a header with these columns lacks. Return "" if it lacks nothing."""
    missing = [f"a column {name!r}" for name in required_columns if name not in columns]
    if not can_identify_element(columns):
        missing.append("a column 'element' (or 'name', or 'from_bus' and 'to_bus')")
    return " and ".join(missing)


def _choose_among_code_pages(
    path: Path, content: bytes, result_by_code_page: dict[str | None, Value], without_names: Callable[[Value], object]
) -> Value:
    """Return the result of the first code page, or raise an InputError if the choice matters.

    The other results may differ from it only in their names, and only if it reads as Western text. That is logged.
    """
    code_page, result = next(iter(result_by_code_page.items()))
    differing = [other for other in result_by_code_page.values() if other is not result and other != result]
    if not differing:
        return result
    looks_western = code_page == WESTERN_CODE_PAGE and not _UNLIKE_WESTERN_TEXT.search(str(result))
    if not looks_western or any(without_names(other) != without_names(result) for other in differing):
        leading_ascii = re.split(rb"[\x80-\xff]", content, maxsplit=1)[0]
        row_number = leading_ascii.count(b"\n") + 1
        raise InputError(
            f"{path}, row {row_number}: the text is not UTF-8, and could be in several code pages. "
            "Save it as UTF-8, or give the encoding (--encoding), such as cp1250 or cp1251."
        )
    logger.warning("%s is not UTF-8, and is read as %s. If names look wrong, give the encoding.", path, code_page)
    return result
