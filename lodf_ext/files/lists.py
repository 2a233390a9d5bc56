"""`read_contingencies` and `read_ratings`, which read lists of a network's elements from files.

`list_file.py` turns a CSV or Excel file into records, and `element_columns.py` finds the element that a record names.
PSS/E's and MATPOWER's contingency files have their own readers.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, Label
from ..aliases import FilePath, Network
from ..calls import public_call
from ..core.arrays import ints
from ..errors import InputError
from ..inputs import labels
from ..inputs.model import prepared_network
from . import sheets
from .bus_numbers import by_label_or_number
from .decimals import parse_mw_column
from .element_columns import find_element
from .finder import ElementFinder
from .list_file import read_list
from .matpower.contab import read_contab
from .psse.con import read_con
from .records import Records
from .text import read_text

# The other headings that the columns "contingency" and "rating_mw" may have.
_CONTINGENCY_ALIASES = ("contingency_name", "contingency_id")
_RATING_ALIASES = ("rating", "rating_mva", "limit_mw", "limit", "mw")


@public_call
def read_contingencies(
    path: FilePath,
    net: Network,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    bus_numbers: bool | None = None,
) -> dict[str, list[Label]]:
    """Read a CSV or Excel list, a PSS/E `.con` file, or a MATPOWER change table (`.m`).

    A list's columns are `contingency, element_type, element`; rows with one name go out together. An
    element may also be given by its `name`, or by `from_bus`, `to_bus` and `circuit`.

    Parameters
    ----------
    path
        The file, of up to 20 MB. Unless it ends in `.con` or `.m`, its content tells whether it is CSV or Excel.
    net
        The network whose elements the file names, or a `Model` of it.
    sheet
        The name of the Excel worksheet. Needed only if several hold a list, or if it is hidden.
    encoding
        The encoding of a text file, such as "cp1250". Needed only if the file is not Unicode and could be in several
        code pages.
    bus_numbers
        True if buses are given by their numbers in the network's file, False if by their labels. By default,
        whichever fits the whole list; if both do, the labels, with a warning. A `.con` file is read by numbers unless
        this is False.

    Returns
    -------
    dict
        The elements of each contingency by its name, to pass to `screen`.

    Raises
    ------
    InputError
        If the file cannot be read, is too large, lacks a column, or has a row that is ambiguous or is no outage.
    UnknownElementError
        If a row names an element type, element or bus that the network does not have.
    NotANetworkError
        If `net` is no network of a supported host.
    MissingDependencyError
        If an Excel file has formatted numbers or dates, and openpyxl is not installed.

    Examples
    --------
    >>> import pathlib
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> _ = pathlib.Path("list.csv").write_text("contingency,from_bus,to_bus\\nnorth,B,A\\n")
    >>> lx.read_contingencies("list.csv", grid)
    {'north': [('branch', 1)]}
    """
    file = _as_path(path)
    host = prepared_network(net).host
    suffix = file.suffix.lower()
    if suffix == ".con":
        return _as_labels(host, read_con(file, read_text(file, sheets.MAX_BYTES, encoding), host, bus_numbers))
    if suffix == ".m":
        return _as_labels(host, read_contab(file, read_text(file, sheets.MAX_BYTES, encoding), host))

    def interpret(records: Records) -> dict[str, list[Label]]:
        return by_label_or_number(str(file), host, bus_numbers, partial(_contingencies_in, records))

    return read_list(
        file,
        required_columns={"contingency": _CONTINGENCY_ALIASES},
        sheet=sheet,
        encoding=encoding,
        interpret=interpret,
        without_names=lambda contingencies: list(contingencies.values()),
    )


@public_call
def read_ratings(
    path: FilePath,
    net: Network,
    *,
    column: str = "rating_mw",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    bus_numbers: bool | None = None,
) -> pd.Series:
    """Read the ratings in a CSV or Excel file.

    The columns are `element_type, element, rating_mw`. A branch may also be given by its `name`, or by `from_bus`,
    `to_bus` and `circuit`. A rating of `inf` means no limit.

    Parameters
    ----------
    path
        The file, of up to 20 MB. Its content tells whether it is CSV or Excel.
    net
        The network whose branches the file names, or a `Model` of it.
    column
        The heading of the column that holds the MW. The default also finds `rating`, `rating_mva`, `limit_mw`, `limit`
        and `mw`.
    sheet
        The name of the Excel worksheet. Needed only if several hold a list, or if it is hidden.
    encoding
        The encoding of a CSV file, such as "cp1250". Needed only if the file is not Unicode and could be in several
        code pages.
    decimal
        The decimal mark, "." or ",". Needed only where a number such as 1.234 leaves it open.
    bus_numbers
        True if buses are given by their numbers in the network's file, False if by their labels. By default,
        whichever fits the whole list; if both do, the labels, with a warning.

    Returns
    -------
    Series
        MW by branch, to pass as `ratings` or `emergency`.

    Raises
    ------
    InputError
        If the file cannot be read, is too large or lacks a column; if a row is ambiguous or names no single branch; or
        if a rating is empty, negative, no number, or differs from an earlier one for the same branch.
    UnknownElementError
        If a row names an element type, element or bus that the network does not have.
    NotANetworkError
        If `net` is no network of a supported host.
    MissingDependencyError
        If an Excel file has formatted numbers or dates, and openpyxl is not installed.

    Examples
    --------
    >>> import pathlib
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> _ = pathlib.Path("ratings.csv").write_text("element;rating_mw\\n2;80,5\\n")
    >>> lx.read_ratings("ratings.csv", grid).to_dict()
    {('branch', 2): 80.5}
    """
    file = _as_path(path)
    host = prepared_network(net).host

    def interpret(records: Records) -> dict[int, float]:
        return by_label_or_number(str(file), host, bus_numbers, partial(_ratings_in, records, column, decimal))

    mw_by_branch = read_list(
        file,
        required_columns={column: _RATING_ALIASES if column == "rating_mw" else ()},
        sheet=sheet,
        encoding=encoding,
        interpret=interpret,
        without_names=lambda ratings: ratings,  # they hold no names
    )
    index = labels.labels_of(host, ints(list(mw_by_branch)))
    return pd.Series(list(mw_by_branch.values()), index=index, dtype=float, name=column)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of the file first and then the network, not a {type(path).__name__}.")
    return Path(path)


def _contingencies_in(records: Records, finder: ElementFinder) -> dict[str, list[Label]]:
    """Group the records' elements by the name of their contingency.

    Two names that differ only in letter case or spacing are refused, since they may or may not be meant as one.
    """
    contingencies: dict[str, list[Element]] = {}
    first_spellings: dict[str, str] = {}
    for record in records.rows:
        with record.locating_errors():
            name = record.text("contingency")
            if not name:
                raise InputError("The contingency has no name. Write it in each of its rows.")
            first_spelling = first_spellings.setdefault(" ".join(name.casefold().split()), name)
            if first_spelling != name:
                raise InputError(
                    f"{name!r} and {first_spelling!r} may be one contingency or two. Spell them alike or apart."
                )
            contingencies.setdefault(name, []).append(find_element(finder, record))
    return _as_labels(finder.host, contingencies)


def _as_labels(host: Host, contingencies: dict[str, list[Element]]) -> dict[str, list[Label]]:
    """Replace each element by its label, and drop an element that a contingency repeats."""
    labels_by_type = {element_type: table.labels.tolist() for element_type, table in host.tables.items()}
    return {
        name: [(element.type, labels_by_type[element.type][element.row]) for element in dict.fromkeys(elements)]
        for name, elements in contingencies.items()
    }


def _ratings_in(records: Records, column: str, decimal: str | None, finder: ElementFinder) -> dict[int, float]:
    """Return the records' ratings in MW, by the position of their branch in the grid."""
    host = finder.host
    for record in records.rows:
        if column not in record.cells:
            raise InputError(f"{record.location}: {column} is empty. Give MW, or delete the row to keep the network's.")
    mw_by_branch: dict[int, float] = {}
    for record, mw in zip(records.rows, parse_mw_column(records, column, decimal), strict=True):
        with record.locating_errors():
            element = find_element(finder, record)
            branch, *other_windings = labels.metered_branches(host, element, couplers=True)
            if other_windings:
                windings = host.branch_names(ints([branch, *other_windings]))
                raise InputError(f"Rate each winding on its own: {', '.join(windings)}.")
            if not mw >= 0:
                raise InputError(f"The rating of {host.name(element)} is {mw:g}. Give MW, or inf for no limit.")
            first_mw = mw_by_branch.setdefault(branch, mw)
            if first_mw != mw:
                raise InputError(f"{host.name(element)} has {first_mw:g} MW above and {mw:g} MW here. Keep one.")
    return mw_by_branch
