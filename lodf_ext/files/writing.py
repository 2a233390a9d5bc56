"""Result tables as CSV, Excel or Parquet. A file is written whole or not at all, and text stays text."""

import importlib.util
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.parts import name_of
from ..errors import InputError, MissingDependencyError

_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_EXCEL_CELLS = 20_000_000  # minutes to write, and more than Excel opens with ease
_FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O"]


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    def guarded(value: Any) -> Any:
        return _FORMULA.sub("'", value) if isinstance(value, str) else value

    texts = {name: table[name].map(guarded) for name in _text_columns(table)}
    plain = all(str(value).isascii() for values in (table.columns, *texts.values()) for value in values.unique())
    for name, values in texts.items():
        table[name] = values
    # Excel reads UTF-8 only if it is marked.
    table.to_csv(
        path, index=False, header=list(map(guarded, table.columns)), encoding="utf-8" if plain else "utf-8-sig"
    )


def _write_excel(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook(write_only=True)
    sheet = book.create_sheet("result")

    def cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, str) or value in (np.inf, -np.inf) or getattr(value, "tzinfo", None):
            text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
            text.data_type, text.quotePrefix = "s", True
            return text
        return value

    sheet.append(list(map(cell, table.columns)))
    for row in table.to_numpy(dtype=object):
        sheet.append(list(map(cell, row)))
    book.save(path)


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    for name in _text_columns(table):
        if pd.api.types.infer_dtype(table[name]).startswith("mixed"):
            table[name] = table[name].map(str, na_action="ignore")
    table.to_parquet(path, index=False)


_FORMATS: dict[str, tuple[Callable[[pd.DataFrame, Path], None], str]] = {
    ".csv": (_write_csv, "pandas"),
    ".xlsx": (_write_excel, "openpyxl"),
    ".parquet": (_write_parquet, "pyarrow"),
}


def check_table(path: Path) -> None:
    """Refuse before the study what would fail after it."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} must end in {', '.join(_FORMATS)}, or in .html for a report.")
    if importlib.util.find_spec(package := _FORMATS[path.suffix.lower()][1]) is None:
        raise MissingDependencyError(f"Writing {path.suffix} needs {package}: pip install {package}")
    check_writable(path)


def check_writable(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written. Name a file in a folder that exists and is writable.")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """A frame of its own, whose labels are ordinary columns under text heads."""
    # Beside the labels of a matrix, a column of words has no second level.
    heads = [(name_of(*head) if head[1] != "" else head[0]) if isinstance(head, tuple) else str(head) for head in table]
    flat = table.copy(deep=False)
    flat.columns = pd.Index(heads)
    flat.index = pd.RangeIndex(len(flat))
    for place, name in enumerate(filter(None, table.index.names)):  # reset_index would copy a matrix
        flat.insert(place, name, table.index.get_level_values(name))
    if "snapshot" in heads and len(flat) and isinstance(flat["snapshot"].iloc[0], tuple):
        periods, steps = zip(*flat["snapshot"], strict=True)
        flat["snapshot"] = list(steps)
        flat.insert(flat.columns.get_loc("snapshot") + 1, "period", list(periods))
    return flat


def write_table(table: pd.DataFrame, path: Path) -> None:
    flat, suffix = _flat(table), path.suffix.lower()
    if suffix == ".xlsx" and (len(flat) >= _EXCEL_ROWS or flat.shape[1] > _EXCEL_COLUMNS or flat.size > _EXCEL_CELLS):
        raise InputError(
            f"{len(flat):,} rows x {flat.shape[1]:,} columns are too many for Excel. Write .parquet or .csv."
        )
    write_whole(path, lambda draft: _FORMATS[suffix][0](flat, draft))


def write_whole(path: Path, write: Callable[[Path], object]) -> None:
    """`write` fills a draft, which then takes the file's place."""
    target = path.resolve()
    draft = target.with_name(f".{target.stem[:50]}.{os.getpid()}.part")
    try:
        write(draft)
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}. Close it, or choose another.") from None
    finally:
        draft.unlink(missing_ok=True)
