"""The columns that put a table's labels into the owner's words. Each goes after those that the table has."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import LEVELS, Host
from ..adapters.parts import NO_CAPACITY_MW, Element, name_of
from ..core.arrays import Floats, Ints, ints
from ..errors import UnknownElementError
from .names import Names, Objects

_FILE_COLUMNS = ("file_row", "circuit")
Located = dict[str, tuple[Ints, Ints]]  # by element type: places in the table, and rows of the network's table


def _values(table: pd.DataFrame, name: str) -> Objects | None:
    """A column, or a level of the index. The columns of a matrix are labels, whatever they are called."""
    if name in table.index.names:
        return table.index.get_level_values(name).to_numpy(dtype=object)
    return table[name].to_numpy(dtype=object) if name in _heads(table) else None


def _heads(table: pd.DataFrame) -> list[str]:
    return [] if any(table.columns.names) else [head for head in table.columns if isinstance(head, str)]


def _mapped(values: Objects, words: Callable[[Any], Any]) -> Objects:
    """Each distinct value is put into words once."""
    codes, distinct = pd.factorize(values)
    return np.array([*map(words, distinct), None], dtype=object)[codes]


def _labels(names: Names, table: pd.DataFrame) -> tuple[Objects, Objects] | None:
    """The type and label of the element that each row is about."""
    kinds, labels = (_values(table, level) for level in LEVELS)
    if kinds is not None and labels is not None:
        return kinds, labels
    if (texts := _values(table, "branch")) is not None:
        items = [names.element(text) if isinstance(text, str) else None for text in texts]
        found = [(item.type, names.types[item.type].labels[item.row]) if item else (None, None) for item in items]
        pairs = np.array(found, dtype=object).reshape(-1, 2)
        return pairs[:, 0], pairs[:, 1]
    return None


def _located(names: Names, kinds: Objects, labels: Objects) -> Located:
    """Interfaces and new lines are no part of the network, and are left out."""
    codes, distinct = pd.factorize(kinds)
    found = {}
    for code, kind in enumerate(distinct):
        if kind in names.types:
            places, known = np.flatnonzero(codes == code), names.types[kind].labels
            rows = known.get_indexer(pd.Index(labels[places], tupleize_cols=False).infer_objects())
            for place in np.flatnonzero(rows < 0):  # a file may have turned 3 into "3", or the reverse
                if not (item := names.element(label := name_of(kind, labels[places[place]]))):
                    raise UnknownElementError(f"The network has no {label}. Give the network that the table is from.")
                rows[place] = item.row
            found[kind] = places, ints(rows)
    return found


def _gathered(located: Located, size: int, of: Callable[[str], Any], blank: Any = None) -> Objects:
    """`of` gives the values for all rows of one element type, or None."""
    gathered = np.full(size, blank)
    for kind, (places, rows) in located.items():
        if (values := of(kind)) is not None:
            gathered[places] = np.asarray(values)[rows]
    return gathered


def _at(values: Any, buses: Ints) -> Objects:
    return np.append(np.asarray(values, dtype=object), [None])[buses]


def _typed(values: Objects) -> Any:
    """Whole numbers stay whole beside gaps."""
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind == "integer" or (kind in ("floating", "mixed-integer-float") and (values[~missing] % 1 == 0).all()):
        return pd.array(values, dtype="Int64") if missing.any() else values.astype(np.int64)
    return np.where(missing, np.array(None), values)


def _bus_names(names: Names) -> Any:
    buses = names.types[names.bus_type]
    return np.full(len(buses.labels), None) if buses.names is None else buses.names


def _ratings(host: Host) -> Floats:
    """Per branch, in the first snapshot; inf for none."""
    mw = host.ratings(ints([0])).mw[:, 0]
    return np.where((mw > 0) & ~host.placeholder_ratings(), mw * (mw != NO_CAPACITY_MW), np.inf)


def _element_columns(host: Host, names: Names, kinds: Objects, labels: Objects) -> Iterator[tuple[str, Any]]:
    located, size = _located(names, kinds, labels), len(kinds)
    start = _gathered(located, size, lambda kind: names.types[kind].start, -1)
    end = _gathered(located, size, lambda kind: names.types[kind].end, -1)
    name = _gathered(located, size, lambda kind: names.types[kind].names)
    yield "name", _typed(np.where(pd.Series(kinds).isin(list(located)), name, labels))
    for column, values in (("bus", host.buses), ("name", _bus_names(names))):
        yield f"from_{column}", _typed(_at(values, start))
        yield f"to_{column}", _typed(_at(values, end))
    kv = np.append(names.kv, np.nan)
    yield "kv", np.fmax(kv[start], kv[end])
    mw = np.append(_ratings(host), np.nan)

    def rating(kind: str) -> Floats | None:
        branches = host.tables[kind].branches
        if kind == "switch":
            branches = branches.copy()
            branches[host.switchgear.rows, 0] = host.switchgear.place
        return mw[branches[:, 0]] if branches.shape[1] == 1 else None

    yield "rating_mw", _gathered(located, size, rating, np.nan)
    if names.numbers is not None:
        yield "from_number", _typed(_at(names.numbers, start))
        yield "to_number", _typed(_at(names.numbers, end))
    for column in _FILE_COLUMNS:
        found = {kind: host.column(kind, column) for kind, table in host.tables.items() if table.branches.size}
        if any(values is not None for values in found.values()):
            found |= {kind: host.column(kind, column) for kind in located}
            yield column, _typed(_gathered(located, size, found.get))


def _bus_rows(names: Names, labels: Objects) -> Ints:
    given = pd.notna(labels)
    rows, kinds = np.full(len(labels), -1), np.where(given, np.array(names.bus_type, dtype=object), np.array(None))
    for places, found in _located(names, kinds, labels).values():
        rows[places] = found
    return rows


def _bus_columns(names: Names, labels: Objects, prefix: str) -> Iterator[tuple[str, Any]]:
    rows = _bus_rows(names, labels)
    yield f"{prefix}name", _typed(_at(_bus_names(names), rows))
    yield f"{prefix}kv", np.append(names.kv, np.nan)[rows]
    if names.numbers is not None:
        yield f"{prefix}number", _typed(_at(names.numbers, rows))


def _outage_columns(names: Names, table: pd.DataFrame) -> Iterator[tuple[str, Objects]]:
    causes = {head: head.replace("cause", "outage") for head in _heads(table) if "cause" in head.split("_")}
    for head, new in ({"contingency": "outage"} | causes).items():
        if (values := _values(table, head)) is not None:
            yield new, _mapped(values, names.outage)
    if (actions := _values(table, "action")) is not None:
        yield "description", _mapped(actions, lambda action: names.explained(str(action)))


def _extended(table: pd.DataFrame, columns: list[tuple[str, Any]]) -> pd.DataFrame:
    extended = table.copy(deep=False)
    for head, values in columns:
        if head not in extended.columns:
            extended[head if table.columns.nlevels == 1 else (head, "")] = values
    return extended


def described(host: Host, table: pd.DataFrame, names: Names | None = None) -> pd.DataFrame:
    """With a column for each fact about its elements or buses, and with its outages and actions in words."""
    names, columns = names or Names(host), list[tuple[str, Any]]()
    if elements := _labels(names, table):
        columns += _element_columns(host, names, *elements)
    if (buses := _values(table, "bus")) is not None:
        columns += _bus_columns(names, buses, "bus_" if elements else "")
    return _extended(table, [*columns, *_outage_columns(names, table)])


def in_words(names: Names, table: pd.DataFrame) -> pd.DataFrame:
    """The same in few columns, for the few rows of a summary. Words that would repeat a label are left out."""
    columns: list[tuple[str, Any]] = []
    if elements := _labels(names, table):
        items = map(names.element, map(name_of, *elements))
        columns.append(("where", [names.beside_label(item) if item else "" for item in items]))
    elif (buses := _values(table, "bus")) is not None:
        rows = _bus_rows(names, buses).tolist()
        columns.append(("where", [names.beside_label(Element(names.bus_type, r)) if r >= 0 else "" for r in rows]))
    columns += _outage_columns(names, table)
    return _extended(table, [(head, words) for head, words in columns if any(words)])
