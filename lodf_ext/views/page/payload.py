"""Packs a result's tables and its grid as the JSON data that the page's scripts read. `report.py` calls it.

Each text and each subject (an element, a bus or a contingency) stands once in a list, and is referred to by its
position there, its id. The data has these keys:

texts
    The list of texts.
subjects
    The list of subjects, each as [name, detail, branch ids, bus ids].
tables
    For each section: its `columns`, its number of `rows`, its layer on the map (`mark`), the key of the column whose
    value the map gives (`figure`), and a `note` if it was shortened.
cases
    For each contingency that the map offers: [subject id, its number of rows in the result, text id of a note].
grid
    The buses and branches of the map; see `map_data.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...adapters.label_index import LEVELS
from ...adapters.parts import name_of
from ...core.arrays import Ints, ints
from ...inputs.contingencies import BASE
from ..layout import Layout
from ..text import shortened
from .contents import Contents
from .map_data import pack_grid
from .sections import Section
from .shared_lists import MAX_TEXT_LENGTH, SharedLists
from .subjects import SubjectLookup

_TYPE_COLUMN, _LABEL_COLUMN = LEVELS
# A table that the map does not draw may have this percentage of the rows of one that it does.
_UNMAPPED_ROWS_PERCENT = 40
_DECIMALS = 2
_VOLTAGE_DECIMALS = 4
_MIN_LOSS_MW = 0.005  # less would be printed as 0.00 MW

# The heading of a column, by its name without the unit. Any other heading is the name itself in plain words.
_HEADINGS = {
    "base": "Before",
    "flow": "After",
    "max_loading": "Highest loading",
    "base_loading": "Intact loading",
    "vm": "Voltage",
    "base_vm": "Before",
    "min_vm": "Lowest",
    "max_vm": "Highest",
    "min_cause": "Cause of lowest",
    "max_cause": "Cause of highest",
    "base_min_vm": "Intact lowest",
    "base_max_vm": "Intact highest",
    "p": "Set point",
    "solved_by_host": "Left to the host",
    "lost_load_violation": "Too much lost",
}
_UNIT_BY_SUFFIX = {"mw": "MW", "mva": "MVA", "mvar": "Mvar", "percent": "%", "pu": "pu", "ka": "kA"}


class Payload(NamedTuple):
    """The page's data, and what did not fit into it."""

    data: dict[str, Any]  # ready for JSON, with the keys that the module's docstring lists
    omissions: list[str]  # a sentence for each table that was shortened, and one if the map was


def build_payload(
    contents: Contents, subjects: SubjectLookup, layout: Layout, *, max_rows: int, max_branches: int
) -> Payload:
    """Pack the contents with at most `max_rows` rows per table, and `max_branches` branches beside those in tables."""
    lists = SharedLists(subjects)
    sections = [*contents.tables, *contents.appendix]
    omissions = []
    tables = []
    for section in sections:
        row_limit = max_rows if section.map_layer else max_rows * _UNMAPPED_ROWS_PERCENT // 100
        table, note = _rows_that_fit(section, row_limit)
        if note:
            omissions.append(f"{section.title}: {note} The result's .{section.result_attribute} has all.")
        columns = [_pack_column(table, key, lists, subjects.host.bus_type) for key in table if key != _LABEL_COLUMN]
        tables.append(
            {
                "columns": columns,
                "rows": len(table),
                "mark": section.map_layer,
                "figure": section.value_column,
                "note": note,
            }
        )

    # The order matters: the map offers the contingencies, and draws the branches, that the tables have referred to.
    cases = _pack_contingencies(contents.contingencies, sections, lists)
    grid, map_omission = pack_grid(contents, subjects, layout, lists, max_branches)
    if map_omission:
        omissions.append(map_omission)
    data = {
        "tables": tables,
        "cases": cases,
        "grid": grid,
        "texts": list(lists.texts),
        "subjects": lists.packed_subjects(),
    }
    return Payload(data=data, omissions=omissions)


def _rows_that_fit(section: Section, max_rows: int) -> tuple[pd.DataFrame, str]:
    """Return the best-ranked `max_rows` rows in their own order, and a note that says so ("" if all rows fit)."""
    if len(section.table) <= max_rows:
        return section.table, ""
    kept_rows = np.sort(np.argsort(section.keep_rank, kind="stable")[:max_rows])
    note = f"{max_rows:,} of {len(section.table):,} rows are on this page: {section.kept_rows_description}."
    return section.table.iloc[kept_rows], note


def _pack_column(table: pd.DataFrame, key: Any, lists: SharedLists, bus_type: str) -> dict[str, Any]:
    """Return the column `key` with its heading (`head`), its number of decimals (`digits`), its `kind` and its `cells`.

    The kind says what a cell holds: for "place" the subject id of an element or bus, for "case" that of a contingency,
    for "text" a text id, and for "number" the number. An empty cell is -1 among ids, and None among numbers.
    """
    values = table[key]
    heading = _column_heading(key)
    decimals = 0
    if key == _TYPE_COLUMN:  # the type and the label together become one column
        kind = "place"
        heading = "Unit" if "change_mw" in table or "p_mw" in table else "Branch"
        labels = pd.Series(list(map(name_of, values, table[_LABEL_COLUMN])), dtype=object)
        cells = _ids_of(labels, lists.element_id)
    elif key == "bus":
        kind = "place"
        cells = _ids_of(values, lambda bus: lists.element_id(name_of(bus_type, bus)))
    elif key == "contingency" or "cause" in key.split("_"):
        kind = "case"
        cells = _ids_of(values, lists.contingency_id)
    elif key != "snapshot" and values.dtype.kind in "iuf":
        kind = "number"
        if values.dtype.kind == "f":
            decimals = _VOLTAGE_DECIMALS if key.endswith(("_pu", "voltage_severity")) else _DECIMALS
        cells = _rounded_numbers(values, decimals)
    else:
        kind = "text"
        cells = _ids_of(values, lambda value: lists.texts.id_of(_cell_text(value, key)))
    return {"key": key, "head": heading, "kind": kind, "digits": decimals, "cells": cells.tolist()}


def _ids_of(values: pd.Series, id_of: Callable[[Any], int]) -> Ints:
    """Return `id_of(value)` for each value, and -1 for a missing one. Each distinct value is looked up once."""
    codes, distinct_values = pd.factorize(values)
    # A missing value has the code -1, which picks the appended -1.
    return ints([*map(id_of, distinct_values), -1])[codes]


def _rounded_numbers(values: pd.Series, decimals: int) -> np.ndarray:
    """Return the values as Python objects that are short in JSON: an int if whole, None if not finite, else a float."""
    numbers = values.to_numpy(dtype=float, na_value=np.nan).round(decimals)
    is_finite = np.isfinite(numbers)
    is_whole = is_finite & (numbers == np.floor(numbers))
    cells = np.where(is_finite, numbers.astype(object), np.array(None))
    cells[is_whole] = list(map(int, numbers[is_whole]))
    return cells


def _column_heading(key: str) -> str:
    """Return the heading for a column's name, such as "Lost load, MW" for "lost_load_mw"."""
    quantity, _, suffix = key.rpartition("_")
    if quantity and suffix in _UNIT_BY_SUFFIX:
        unit = f", {_UNIT_BY_SUFFIX[suffix]}"
    else:
        quantity = key
        unit = ""
    return _HEADINGS.get(quantity, quantity.capitalize().replace("_", " ")) + unit


def _cell_text(value: Any, key: str) -> str:
    """Return the text that the page shows for a value in the column `key`."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    if key == "status":
        return "solved" if text == "ok" else text.replace("_", " ")
    return shortened(text, MAX_TEXT_LENGTH)


def _pack_contingencies(contingencies: pd.DataFrame, sections: list[Section], lists: SharedLists) -> list[list[int]]:
    """Return [subject id, number of rows, text id of a note] for each contingency that a packed table names.

    The base case comes first. The number of rows is that of the whole result, so the map can say if some are missing.
    """
    mapped_columns = [
        section.table["contingency"].astype(object) for section in sections if section.map_layer and len(section.table)
    ]
    n_rows = pd.concat(mapped_columns).value_counts().to_dict() if mapped_columns else {}

    on_page = contingencies[contingencies.index.isin(list(lists.contingency_ids))]
    records = on_page.to_dict("records") or [{}] * len(on_page)  # a table without columns gives no records
    notes = {BASE: ""} if BASE in lists.contingency_ids else {}
    for name, record in zip(on_page.index, records, strict=True):
        notes[name] = _contingency_note(record)
        # A capped result counts more violations than its tables hold.
        n_violations = record.get("violations", 0) + record.get("voltage_violations", 0)
        n_rows[name] = max(n_rows.get(name, 0), n_violations)
    return [
        [lists.contingency_ids[name], int(n_rows.get(name, 0)), lists.texts.id_of(note)] for name, note in notes.items()
    ]


def _contingency_note(record: dict[str, Any]) -> str:
    """Return sentences on a contingency's status, unless it is "ok", and on the load and generation that it loses."""
    sentences = []
    status = record.get("status")
    if not pd.isna(status) and status != "ok":
        sentences.append(f"Status: {_cell_text(status, 'status')}.")
    for quantity in ("load", "generation"):
        lost_mw = record.get(f"lost_{quantity}_mw", 0)
        if lost_mw > _MIN_LOSS_MW:
            sentences.append(f"{lost_mw:,.2f} MW of {quantity} is lost.")
    return " ".join(sentences)
