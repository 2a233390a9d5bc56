"""Adds columns to a result table that say what its labels stand for: names, end buses, kV, and outages in words.

`with_description_columns` adds all of them, for `lx.describe`. `with_summary_columns` adds only a few, for the
summaries in `summary.py`. The new columns go after those that the table has, and never replace one.

A table may be about elements (it has `element_type` and `element`, or `branch`), or about buses (it has `bus`). Each of
those may be a column or a level of the index. Below, a *position* is a row of that table, and a *host row* is a row of
one of the network's own tables.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.label_index import LEVELS
from ..adapters.parts import NO_CAPACITY_MW, Element, name_of
from ..core.arrays import Floats, Ints, ints
from ..errors import UnknownElementError
from .names import Names, Objects

# Columns of the host's tables that say where a branch stood in the file that the network was read from.
_FILE_COLUMNS = ("file_row", "circuit")
_NewColumn = tuple[str, Any]  # its heading and its values


class _Matches(NamedTuple):
    """Where a table names elements of one type, and which elements those are."""

    positions: Ints
    host_rows: Ints


def with_description_columns(host: Host, table: pd.DataFrame, names: Names | None = None) -> pd.DataFrame:
    """Return the table with a column for each fact about its elements or buses, and its outages and actions in words.

    Raises UnknownElementError if the table names an element that the network does not have.
    """
    names = names or Names(host)
    columns: list[_NewColumn] = []
    elements = _element_types_and_labels(names, table)
    if elements is not None:
        columns += _element_columns(host, names, *elements)
    buses = _column_or_level(table, "bus")
    if buses is not None:
        columns += _bus_columns(names, buses, prefix="" if elements is None else "bus_")
    columns += _outage_columns(names, table)
    return _with_columns(table, columns)


def with_summary_columns(names: Names, table: pd.DataFrame) -> pd.DataFrame:
    """Return the few rows of a summary with a `where` column, and with their outages and actions in words.

    `where` describes the row's element or bus. Words that would repeat a label are left out, and so is an empty column.
    """
    columns: list[_NewColumn] = []
    if (elements := _element_types_and_labels(names, table)) is not None:
        items = [names.element(name_of(element_type, label)) for element_type, label in zip(*elements, strict=True)]
        columns.append(("where", [names.describe_beside_label(item) if item else "" for item in items]))
    elif (buses := _column_or_level(table, "bus")) is not None:
        bus_rows = _bus_rows(names, buses).tolist()
        words = [names.describe_beside_label(Element(names.bus_type, row)) if row >= 0 else "" for row in bus_rows]
        columns.append(("where", words))
    columns += _outage_columns(names, table)
    return _with_columns(table, [(heading, values) for heading, values in columns if any(values)])


def _with_columns(table: pd.DataFrame, columns: list[_NewColumn]) -> pd.DataFrame:
    """Return a shallow copy of the table, with those of the columns that it does not have yet."""
    extended = table.copy(deep=False)
    for heading, values in columns:
        if heading not in extended.columns:
            extended[heading if table.columns.nlevels == 1 else (heading, "")] = values
    return extended


# Reading the table


def _headings(table: pd.DataFrame) -> list[str]:
    """Return the headings of the table's columns.

    A matrix, such as a PTDF, has none. Its column axis has a name, and its columns are labels, even one called "bus".
    """
    is_matrix = any(table.columns.names)
    return [] if is_matrix else [heading for heading in table.columns if isinstance(heading, str)]


def _column_or_level(table: pd.DataFrame, name: str) -> Objects | None:
    """Return the values of the index level or the column of that name, or None if the table has neither."""
    if name in table.index.names:
        return table.index.get_level_values(name).to_numpy(dtype=object)
    return table[name].to_numpy(dtype=object) if name in _headings(table) else None


def _element_types_and_labels(names: Names, table: pd.DataFrame) -> tuple[Objects, Objects] | None:
    """Return the type and the label of the element at each position, or None if the table is not about elements."""
    type_level, label_level = LEVELS
    element_types = _column_or_level(table, type_level)
    labels = _column_or_level(table, label_level)
    if element_types is not None and labels is not None:
        return element_types, labels

    branch_names = _column_or_level(table, "branch")  # such as "line:3"
    if branch_names is None:
        return None
    items = [names.element(name) if isinstance(name, str) else None for name in branch_names]
    pairs = [(item.type, names.types[item.type].labels[item.row]) if item else (None, None) for item in items]
    types_and_labels = np.array(pairs, dtype=object).reshape(-1, 2)
    return types_and_labels[:, 0], types_and_labels[:, 1]


# Looking things up in the network


def _match_elements(names: Names, element_types: Objects, labels: Objects) -> dict[str, _Matches]:
    """Find the element of each position in the network, and return the matches by element type.

    Interfaces and new lines are no part of the network, and are left out.
    """
    type_codes, distinct_types = pd.factorize(element_types)
    matches = {}
    for code, element_type in enumerate(distinct_types):
        if element_type not in names.types:
            continue
        positions = np.flatnonzero(type_codes == code)
        wanted = pd.Index(labels[positions], tupleize_cols=False).infer_objects()
        host_rows = names.types[element_type].labels.get_indexer(wanted)
        # A file may have turned 3 into "3", or the reverse, so look for the missing labels as text.
        for missing in np.flatnonzero(host_rows < 0):
            name = name_of(element_type, labels[positions[missing]])
            item = names.element(name)
            if item is None:
                raise UnknownElementError(f"The network has no {name}. Give the network that the table is from.")
            host_rows[missing] = item.row
        matches[element_type] = _Matches(positions=positions, host_rows=ints(host_rows))
    return matches


def _bus_rows(names: Names, labels: Objects) -> Ints:
    """Return the host row of each bus label, and -1 where the label is missing."""
    element_types = np.where(pd.notna(labels), np.array(names.bus_type, dtype=object), np.array(None))
    bus_rows = np.full(len(labels), -1)
    for match in _match_elements(names, element_types, labels).values():
        bus_rows[match.positions] = match.host_rows
    return bus_rows


def _gather(
    matches: dict[str, _Matches], size: int, values_of_type: Callable[[str], Any], blank: Any = None
) -> Objects:
    """Return a value for each of `size` positions, taken from its element, or `blank` where there is none.

    `values_of_type` gives the values of all host rows of one element type, or None if that type has no such values.
    """
    gathered = np.full(size, blank)
    for element_type, match in matches.items():
        values = values_of_type(element_type)
        if values is not None:
            gathered[match.positions] = np.asarray(values)[match.host_rows]
    return gathered


def _column_at_buses(values_by_bus: Any, bus_rows: Ints) -> Any:
    """Return the values of some buses as a column, with a gap where the host row is -1."""
    return _as_column(np.append(np.asarray(values_by_bus, dtype=object), [None])[bus_rows])


def _as_column(values: Objects) -> Any:
    """Choose the values' type. Whole numbers become integers, even beside gaps. Any other gap becomes None."""
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind == "integer" or (kind in ("floating", "mixed-integer-float") and (values[~missing] % 1 == 0).all()):
        return pd.array(values, dtype="Int64") if missing.any() else values.astype(np.int64)
    return np.where(missing, np.array(None), values)


def _bus_names(names: Names) -> Any:
    """Return the name of each bus, or None for each if the buses have no names."""
    buses = names.types[names.bus_type]
    return np.full(len(buses.labels), None) if buses.names is None else buses.names


def _branch_ratings_mw(host: Host) -> Floats:
    """Return the rating of each branch of the grid in the first snapshot, and inf where it has no real limit."""
    rating_mw = host.ratings(ints([0])).mw[:, 0]
    is_rated = (rating_mw > 0) & ~host.placeholder_ratings()
    # Internally a rating of 0 means none, so a limit that really is 0 MW is held as NO_CAPACITY_MW.
    return np.where(is_rated, np.where(rating_mw == NO_CAPACITY_MW, 0.0, rating_mw), np.inf)


# The new columns


def _element_columns(host: Host, names: Names, element_types: Objects, labels: Objects) -> Iterator[_NewColumn]:
    """Yield each element's name, end buses, kV and rating, and what is known of it from the network's file."""
    matches = _match_elements(names, element_types, labels)
    size = len(element_types)

    # What is no part of the network, such as an interface, has its label for a name.
    element_names = _gather(matches, size, lambda element_type: names.types[element_type].names)
    in_network = pd.Series(element_types).isin(list(matches))
    yield "name", _as_column(np.where(in_network, element_names, labels))

    from_bus = _gather(matches, size, lambda element_type: names.types[element_type].from_bus, -1)
    to_bus = _gather(matches, size, lambda element_type: names.types[element_type].to_bus, -1)
    for suffix, values_by_bus in (("bus", host.buses), ("name", _bus_names(names))):
        yield f"from_{suffix}", _column_at_buses(values_by_bus, from_bus)
        yield f"to_{suffix}", _column_at_buses(values_by_bus, to_bus)

    bus_kv = np.append(names.kv, np.nan)  # the index -1, for no bus, picks the NaN
    yield "kv", np.fmax(bus_kv[from_bus], bus_kv[to_bus])

    branch_rating_mw = np.append(_branch_ratings_mw(host), np.nan)

    def ratings_of_type(element_type: str) -> Floats | None:
        """Return the rating of each host row, or None unless each element of this type is one branch."""
        branches = host.tables[element_type].branches
        if element_type == "switch":
            # A rated switch in series with a branch has its rating under a separate, open branch.
            branches = branches.copy()
            branches[host.switchgear.rows, 0] = host.switchgear.rating_branch
        return branch_rating_mw[branches[:, 0]] if branches.shape[1] == 1 else None

    yield "rating_mw", _gather(matches, size, ratings_of_type, np.nan)

    if names.numbers is not None:
        yield "from_number", _column_at_buses(names.numbers, from_bus)
        yield "to_number", _column_at_buses(names.numbers, to_bus)
    yield from _file_columns(host, matches, size)


def _file_columns(host: Host, matches: dict[str, _Matches], size: int) -> Iterator[_NewColumn]:
    """Yield each of `_FILE_COLUMNS` that any branch table of the network has."""
    branch_types = [element_type for element_type, table in host.tables.items() if table.branches.size]
    for heading in _FILE_COLUMNS:
        if any(host.column(element_type, heading) is not None for element_type in branch_types):
            values_by_type = {element_type: host.column(element_type, heading) for element_type in matches}
            yield heading, _as_column(_gather(matches, size, values_by_type.get))


def _bus_columns(names: Names, labels: Objects, prefix: str) -> Iterator[_NewColumn]:
    """Yield each bus's name and kV, and its number in the network's file if there is one."""
    bus_rows = _bus_rows(names, labels)
    yield f"{prefix}name", _column_at_buses(_bus_names(names), bus_rows)
    yield f"{prefix}kv", np.append(names.kv, np.nan)[bus_rows]
    if names.numbers is not None:
        yield f"{prefix}number", _column_at_buses(names.numbers, bus_rows)


def _outage_columns(names: Names, table: pd.DataFrame) -> Iterator[_NewColumn]:
    """Yield, in words, each column that names contingencies or actions.

    `contingency` gives `outage`, a heading with the word "cause" gives the same with "outage" in its place, and
    `action` gives `description`.
    """
    new_headings = {"contingency": "outage"}
    for heading in _headings(table):
        if "cause" in heading.split("_"):
            new_headings[heading] = heading.replace("cause", "outage")
    for heading, new_heading in new_headings.items():
        contingencies = _column_or_level(table, heading)
        if contingencies is not None:
            yield new_heading, _map_distinct(contingencies, names.describe_contingency)

    actions = _column_or_level(table, "action")
    if actions is not None:
        yield "description", _map_distinct(actions, lambda action: names.explained(str(action)))


def _map_distinct(values: Objects, function: Callable[[Any], Any]) -> Objects:
    """Apply the function to each value, calling it only once per distinct value. A missing value gives None."""
    codes, distinct = pd.factorize(values)  # a missing value gets the code -1
    return np.array([*map(function, distinct), None], dtype=object)[codes]
