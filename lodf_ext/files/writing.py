"""Writing result tables as CSV, Excel or Parquet, for `--out`. The HTML report uses `write_atomically` too.

A file is written whole or not at all. Text stays text: a name that starts with "=" does not become a formula in Excel.
A new format needs a function here and a line in `_FORMATS`.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.parts import name_of
from ..errors import InputError
from ..extras import import_optional

_EXCEL_MAX_ROWS = 1_048_576  # with the header
_EXCEL_MAX_COLUMNS = 16_384
_EXCEL_MAX_CELLS = 20_000_000  # our own limit: more take minutes to write, and Excel does not open them with ease
_START_OF_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")  # matches before text that Excel may take for a formula
_MAX_DRAFT_STEM = 50  # characters of the file's name that the name of its draft repeats


def check_table_path(path: Path) -> None:
    """Check the format, its package and the folder, so that what would fail after a study is refused before it."""
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"{path} must end in {', '.join(_FORMATS)}, or in .html for a report.")
    _, package = _FORMATS[suffix]
    import_optional(package, f"Writing {path.suffix}")
    check_writable(path)


def check_writable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists and is writable.")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write the table, with its index as its first columns, in the format that the path's extension names."""
    flat = _flatten(table)
    suffix = path.suffix.lower()
    n_rows, n_columns = flat.shape
    fits_excel = n_rows < _EXCEL_MAX_ROWS and n_columns <= _EXCEL_MAX_COLUMNS and flat.size <= _EXCEL_MAX_CELLS
    if suffix == ".xlsx" and not fits_excel:
        raise InputError(f"{n_rows:,} rows x {n_columns:,} columns are too many for Excel. Write .parquet or .csv.")
    write, _ = _FORMATS[suffix]
    write_atomically(path, lambda draft: write(flat, draft))


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file atomically: `write` fills a draft in the same folder, which then replaces the file."""
    target = path.resolve()
    draft = target.with_name(f".{target.stem[:_MAX_DRAFT_STEM]}.{os.getpid()}.part")
    try:
        write(draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Close it, or choose another.") from None
    finally:
        draft.unlink(missing_ok=True)


def _flatten(table: pd.DataFrame) -> pd.DataFrame:
    """Return a shallow copy with plain text headings, in which the named levels of the index are ordinary columns."""
    headings = [_heading_as_text(heading) for heading in table]
    flat = table.copy(deep=False)
    flat.columns = pd.Index(headings)
    flat.index = pd.RangeIndex(len(flat))
    for position, level in enumerate(filter(None, table.index.names)):  # reset_index would copy a whole matrix
        flat.insert(position, level, table.index.get_level_values(level))
    # With PyPSA's investment periods, a snapshot is a pair (period, timestep), which becomes two columns.
    if "snapshot" in headings and len(flat) and isinstance(flat["snapshot"].iloc[0], tuple):
        periods, timesteps = zip(*flat["snapshot"], strict=True)
        flat["snapshot"] = list(timesteps)
        flat.insert(flat.columns.get_loc("snapshot") + 1, "period", list(periods))
    return flat


def _heading_as_text(heading: Any) -> Any:
    """Return "line:3" for the heading ("line", 3) of a matrix column, and "name" for ("name", "") beside it."""
    if not isinstance(heading, tuple):
        return str(heading)
    return name_of(*heading) if heading[1] != "" else heading[0]


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that Excel would take for a formula."""
    return _START_OF_FORMULA.sub("'", value) if isinstance(value, str) else value


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    # `Series.map` would turn integer labels into floats in a column with empty cells.
    escaped = {
        name: pd.Series([_escape_formula(value) for value in table[name]], table.index, dtype=object)
        for name in _text_columns(table)
    }
    is_ascii = all(str(value).isascii() for values in (table.columns, *escaped.values()) for value in values.unique())
    for name, values in escaped.items():
        table[name] = values
    header = [_escape_formula(heading) for heading in table.columns]
    # Excel reads UTF-8 only if it starts with a byte order mark.
    table.to_csv(path, index=False, header=header, encoding="utf-8" if is_ascii else "utf-8-sig")


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    openpyxl = import_optional("openpyxl", "Writing .xlsx")
    openpyxl_cell = import_optional("openpyxl.cell.cell", "Writing .xlsx")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("result")

    def as_cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # Excel knows neither infinity nor time zones, so those are written as text too.
        if isinstance(value, str) or value in (np.inf, -np.inf) or getattr(value, "tzinfo", None):
            text = openpyxl_cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
            cell = openpyxl_cell.WriteOnlyCell(sheet, text)
            cell.data_type = "s"  # a string, even if it starts with "="
            cell.quotePrefix = True
            return cell
        return value

    sheet.append(list(map(as_cell, table.columns)))
    for row in table.to_numpy(dtype=object):
        sheet.append(list(map(as_cell, row)))
    book.save(path)


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    # A Parquet column has one type, so one that mixes numbers and text becomes text.
    for name in _text_columns(table):
        if pd.api.types.infer_dtype(table[name]).startswith("mixed"):
            table[name] = table[name].map(str, na_action="ignore")
    table.to_parquet(path, index=False)


# By extension: the writer, which may replace columns of the flattened table that it gets, and the package it needs.
_FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], None], str]] = {
    ".csv": (_write_csv, "pandas"),
    ".xlsx": (_write_excel, "openpyxl"),
    ".parquet": (_write_parquet, "pyarrow"),
}
