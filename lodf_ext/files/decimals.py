"""Reading a column of MW values as people write them, such as "1,250.5", "1 250,5 MW" or "inf", for `read_ratings`.

A whole column shares one decimal mark. Each cell is read with both marks, and rules out a mark with which it is no
number. If both marks remain and give different values, as for "1.250", the user is asked.
"""

import re

from ..errors import InputError
from .records import Record, Records

_WORDS_FOR_NO_LIMIT = ("inf", "infinity", "\u221e")
_DECIMAL_MARKS = (".", ",")
_SPACE_OR_APOSTROPHE = r"[\s'\u2019]"

# A cell's value under each decimal mark, or None where it is no number with that mark.
_ValueByMark = dict[str, float | None]


def parse_mw_column(records: Records, column: str, decimal: str | None) -> list[float]:
    """Return the MW in that column of each record. No record may have it empty.

    `decimal` is the decimal mark, or None to infer it from the cells.
    """
    if decimal not in (None, *_DECIMAL_MARKS):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    possible_marks = [decimal] if decimal else list(_DECIMAL_MARKS)
    values = []
    for record in records.rows:
        with record.locating_errors():
            value_by_mark = _parse_cell(record, column)
            possible_marks = [mark for mark in possible_marks if value_by_mark[mark] is not None]
            if not possible_marks:
                raise InputError(
                    f"{record.cells[column]!r} has another decimal mark than the rest. Use one throughout."
                )
        values.append(value_by_mark)
    if len(possible_marks) > 1:
        _refuse_if_ambiguous(records, column, values)
    return [float(value_by_mark[possible_marks[0]] or 0.0) for value_by_mark in values]


def _parse_cell(record: Record, column: str) -> _ValueByMark:
    cell = record.cells[column]
    text = re.sub(r"(?i)\s*(MW|MVA)$", "", record.text(column))
    # The text of a numeric Excel cell is Python's own, so it has a point whatever mark the column uses.
    value_by_mark = {mark: _parse_number(text, mark if isinstance(cell, str) else ".") for mark in _DECIMAL_MARKS}
    if all(value is None for value in value_by_mark.values()):
        raise InputError(f"{cell!r} is no number. Give MW, or inf for no limit.")
    return value_by_mark


def _parse_number(text: str, decimal_mark: str) -> float | None:
    """Return the number, or None if the text is no number with that decimal mark.

    The other mark, a space or an apostrophe may separate groups of three digits.
    """
    if text.casefold() in _WORDS_FOR_NO_LIMIT:
        return float("inf")
    other_mark = "," if decimal_mark == "." else "."
    separator = f"(?:{re.escape(other_mark)}|{_SPACE_OR_APOSTROPHE})"
    pattern = (
        r"[+-]?(?=\D?\d)"  # a sign, and then at least one digit
        rf"(\d*|[1-9]\d{{0,2}}({separator}\d{{3}})+)"  # the integer part, plain or in groups
        rf"({re.escape(decimal_mark)}\d*)?"  # the fraction
        r"([eE][+-]?\d+)?"  # the exponent
    )
    if not re.fullmatch(pattern, text):
        return None
    return float(re.sub(separator, "", text).replace(decimal_mark, "."))


def _refuse_if_ambiguous(records: Records, column: str, values: list[_ValueByMark]) -> None:
    """Raise an InputError at the first cell whose value depends on the mark, unless it shows that a point is meant."""
    for record, value_by_mark in zip(records.rows, values, strict=True):
        if value_by_mark["."] == value_by_mark[","]:
            continue
        # Only a file with commas between its cells is sure to mean 1.234 as a fraction.
        if records.delimiter == "," and "," not in record.text(column):
            return
        raise InputError(
            f"{record.location}: {record.cells[column]!r} may be {value_by_mark['.']:g} or {value_by_mark[',']:g} MW. "
            'Say which mark is the decimal one: decimal="," or "." (--decimal).'
        )
