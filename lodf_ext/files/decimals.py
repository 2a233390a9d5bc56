"""Numbers as people write them. A whole column shares one decimal mark."""

import re

from ..errors import InputError
from .records import Records

_NO_LIMIT = ("inf", "infinity", "\u221e")
_OTHER = {".": ",", ",": "."}
_GAPS = r"[\s'\u2019]"


def _value(text: str, mark: str) -> float | None:
    """None if the text is no number with that decimal mark."""
    group, point = f"(?:{re.escape(_OTHER[mark])}|{_GAPS})", re.escape(mark)
    if text.casefold() in _NO_LIMIT:
        return float("inf")
    if not re.fullmatch(rf"[+-]?(?=\D?\d)(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)({point}\d*)?([eE][+-]?\d+)?", text):
        return None
    return float(re.sub(group, "", text).replace(mark, "."))


def megawatts(records: Records, column: str, decimal: str | None) -> list[float]:
    """The column of each record, all of which have it filled."""
    if decimal not in (None, *_OTHER):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    marks, readings = [decimal] if decimal else list(_OTHER), []
    for record in records.rows:
        with record.blamed():
            cell = record.cells[column]
            text = re.sub(r"(?i)\s*(MW|MVA)$", "", record.text(column))
            by_mark = {mark: _value(text, mark if isinstance(cell, str) else ".") for mark in _OTHER}
            if all(value is None for value in by_mark.values()):
                raise InputError(f"{cell!r} is no number. Give MW, or inf for no limit.")
            marks = [mark for mark in marks if by_mark[mark] is not None]
            if not marks:
                raise InputError(f"{cell!r} has another decimal mark than the rest. Use one throughout.")
        readings.append(by_mark)
    # Only a file with commas between its cells is sure to mean 1.234 as a fraction.
    for record, by_mark in zip(records.rows, readings, strict=True):
        if len(marks) > 1 and by_mark["."] != by_mark[","]:
            if records.delimiter != "," or "," in record.text(column):
                raise InputError(
                    f"{record.place}: {record.cells[column]!r} may be {by_mark['.']:g} or {by_mark[',']:g} MW. "
                    'Say which mark is the decimal one: decimal="," or "." (--decimal).'
                )
            break
    return [float(by_mark[marks[0]] or 0.0) for by_mark in readings]
