"""A result's tables and its grid, packed as the JSON that the page's scripts read.

Subjects, texts, buses and branches each stand once, in a list. Tables hold positions in those lists.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...adapters.parts import name_of
from ...core.arrays import Ints, ints
from ...inputs.contingencies import BASE
from ..layout import Layout, bends
from .contents import Contents
from .sections import INTACT, NEW, Section
from .subjects import Subject, Subjects, clipped

_GRID_STEPS = 200_000  # coordinates are rounded to this many across the map
_HEADS = {
    "base": "Before", "flow": "After", "max_loading": "Highest loading", "base_loading": "Intact loading",
    "vm": "Voltage", "base_vm": "Before", "min_vm": "Lowest", "max_vm": "Highest", "min_cause": "Cause of lowest",
    "max_cause": "Cause of highest", "base_min_vm": "Intact lowest", "base_max_vm": "Intact highest",
    "p": "Set point", "solved_by_host": "Left to the host", "lost_load_violation": "Too much lost",
}  # fmt: skip
_UNITS = {"mw": "MW", "mva": "MVA", "mvar": "Mvar", "percent": "%", "pu": "pu", "ka": "kA"}
# A branch in the map's overview.
_PLAIN, _UNRATED, _OVERLOADED, _OVERLOADED_INTACT = range(4)


class _Pool(dict[Any, int]):
    """Numbers its keys in the order in which they are first asked for."""

    def __missing__(self, key: Any) -> int:
        return self.setdefault(key, len(self))


class Payload:
    """At most `rows` rows of a table of violations and fewer of the others, and `branches` branches of the grid."""

    def __init__(self, contents: Contents, subjects: Subjects, layout: Layout, rows: int, branches: int) -> None:
        self._subjects, self._host, self._layout = subjects, subjects.host, layout
        self._named, self._texts, self._branches, self._buses = _Pool(), _Pool(), _Pool(), _Pool()
        self._cases: dict[Hashable, int] = {}
        self.left_out: list[str] = []
        parts = [*contents.tables, *contents.appendix]
        tables = [self._table(part, rows if part.mark else 2 * rows // 5) for part in parts]
        cases = self._choices(contents, parts)
        grid = self._grid(contents, branches)
        self.data = {
            "tables": tables, "cases": cases, "grid": grid, "texts": list(self._texts),
            "subjects": [[clipped(name), clipped(detail), *places] for name, detail, *places in self._named],
        }  # fmt: skip

    def _subject(self, subject: Subject) -> int:
        branches = tuple(self._branches[branch] for branch in subject.branches)
        return self._named[subject.name, subject.detail, branches, tuple(self._buses[bus] for bus in subject.buses)]

    def _element(self, label: str) -> int:
        return self._subject(self._subjects.element(label))

    def _case(self, name: Hashable) -> int:
        if name not in self._cases:
            self._cases[name] = self._subject(self._subjects.contingency(name))
        return self._cases[name]

    def _table(self, section: Section, most: int) -> dict[str, Any]:
        table, note = section.table, ""
        if len(table) > most:
            table = table.iloc[np.sort(np.argsort(section.tiers, kind="stable")[:most])]
            note = f"{most:,} of {len(section.table):,} rows are on this page: {section.kept}."
            self.left_out.append(f"{section.title}: {note} The result's .{section.source} has all.")
        columns = [self._column(table, head) for head in table.columns if head != LEVELS[1]]
        return {"columns": columns, "rows": len(table), "mark": section.mark, "figure": section.figure, "note": note}

    def _column(self, table: pd.DataFrame, key: str) -> dict[str, Any]:
        values, head, digits = table[key], _head(key), 0
        if key == LEVELS[0]:
            labels = pd.Series(list(map(name_of, values, table[LEVELS[1]])), dtype=object)
            head = "Unit" if "change_mw" in table or "p_mw" in table else "Branch"
            kind, cells = "place", _coded(labels, self._element)
        elif key == "bus":
            kind, cells = "place", _coded(values, lambda bus: self._element(name_of(self._host.bus_type, bus)))
        elif key == "contingency" or "cause" in key.split("_"):
            kind, cells = "case", _coded(values, self._case)
        elif key != "snapshot" and values.dtype.kind in "iuf":
            digits = 0 if values.dtype.kind != "f" else 4 if key.endswith(("_pu", "voltage_severity")) else 2
            numbers = values.to_numpy(dtype=float, na_value=np.nan).round(digits) + 0.0
            known = np.isfinite(numbers)
            whole = np.where(known, numbers, 0.5) % 1 == 0
            kind, cells = "number", np.where(known, numbers.astype(object), np.array(None))
            cells[whole] = list(map(int, numbers[whole]))
        else:
            kind, cells = "text", _coded(values, lambda value: self._texts[_text(value, key)])
        return {"key": key, "head": head, "kind": kind, "digits": digits, "cells": cells.tolist()}

    def _choices(self, contents: Contents, parts: list[Section]) -> list[list[Any]]:
        """For each contingency on the page: its subject, how many rows the result has under it, and a note."""
        marked = [part.table["contingency"].astype(object) for part in parts if part.mark and len(part.table)]
        rows = pd.concat(marked).value_counts().to_dict() if marked else {}
        table = contents.cases[contents.cases.index.isin(list(self._cases))]
        notes = {BASE: ""} if BASE in self._cases else {}
        for name, facts in zip(table.index, table.to_dict("records") or [{}] * len(table), strict=True):
            notes[name] = _note(facts)
            rows[name] = max(rows.get(name, 0), facts.get("violations", 0) + facts.get("voltage_violations", 0))
        return [[self._cases[name], int(rows.get(name, 0)), self._texts[note]] for name, note in notes.items()]

    def _overview(self, contents: Contents) -> Ints:
        """Per branch of the grid, from all that the result lists."""
        states = np.full(self._host.grid.n_branches + 1, _PLAIN)
        if contents.unrated is not None:
            states[self._subjects.branch_positions(contents.unrated)] = _UNRATED
        for part in contents.tables:
            if part.mark == NEW:
                for rows, state in ((slice(None), _OVERLOADED), (part.table["kind"] == INTACT, _OVERLOADED_INTACT)):
                    for label in part.table[LEVELS][rows].drop_duplicates().itertuples(index=False):
                        states[list(self._subjects.element(name_of(*label)).branches)] = state
        return states

    def _grid(self, contents: Contents, most: int) -> dict[str, Any]:
        host, grid, states = self._host, self._host.grid, self._overview(contents)
        closed = np.flatnonzero(grid.closed)
        if len(closed) > most:
            kv = np.append(np.nan_to_num(host.bus_kv), np.zeros(grid.n_buses))
            level = np.minimum(kv[grid.from_bus[closed]], kv[grid.to_bus[closed]])
            closed = closed[np.argsort(-level, kind="stable")[:most]]
            self.left_out.append(
                f"Map: of {grid.closed.sum():,} branches, those in the tables and {most:,} by highest voltage."
            )
        with_names = 3 * len(closed) <= most
        labelled = closed[host.label_position[closed] >= 0]
        names = dict(zip(labelled.tolist(), host.branch_names(labelled), strict=True)) if with_names else {}
        for branch in closed.tolist():
            _ = self._branches[branch]
        titles = [self._element(names[branch]) if branch in names else -1 for branch in list(self._branches)]
        branches = ints(list(self._branches))
        start, end = ([self._buses[bus] for bus in ends[branches].tolist()] for ends in (grid.from_bus, grid.to_bus))
        buses = ints(list(self._buses))
        points = self._layout.points * (1, self._layout.aspect)
        points = points - np.nanmin(points, axis=0)
        points = np.nan_to_num(points[buses] * _GRID_STEPS / (np.nanmax(points) or 1), nan=-1).round().astype(int)
        return {
            "x": points[:, 0].tolist(), "y": points[:, 1].tolist(), "from": start, "to": end, "subject": titles,
            "bend": (100 * bends(grid.from_bus[branches], grid.to_bus[branches])).round().astype(int).tolist(),
            "state": np.where(grid.closed[branches], states[branches], -1).tolist(),
            "names": [self._bus_name(bus) for bus in buses.tolist()] if with_names else [],
        }  # fmt: skip

    def _bus_name(self, bus: int) -> str:
        names = self._subjects.names
        return "" if bus >= len(self._host.buses) else names.bus_words(bus).removeprefix("bus ")[:40]


def _coded(values: pd.Series, code: Callable[[Any], int]) -> Ints:
    """-1 for a gap. Each distinct value is looked up once."""
    codes, distinct = pd.factorize(values)
    return ints([*map(code, distinct), -1])[codes]


def _head(key: str) -> str:
    words, _, unit = key.rpartition("_")
    words, unit = (words, f", {_UNITS[unit]}") if unit in _UNITS and words else (key, "")
    return _HEADS.get(words, words.capitalize().replace("_", " ")) + unit


def _text(value: Any, key: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return {"ok": "solved"}.get(text, text.replace("_", " ")) if key == "status" else clipped(text)


def _note(facts: dict[str, Any]) -> str:
    status = facts.get("status")
    notes = [] if pd.isna(status) or status == "ok" else [f"Status: {_text(status, 'status')}."]
    for what in ("load", "generation"):
        if facts.get(f"lost_{what}_mw", 0) > 0.005:
            notes.append(f"{facts[f'lost_{what}_mw']:,.2f} MW of {what} is lost.")
    return " ".join(notes)
