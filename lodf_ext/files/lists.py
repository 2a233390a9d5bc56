"""Contingency lists and ratings from files."""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, Label
from ..aliases import FilePath, Network
from ..calls import public_call
from ..core.arrays import ints
from ..errors import InputError, LodfError, logger
from ..inputs import labels
from ..inputs.model import prepared_network
from . import sheets
from .bus_numbers import by_label_or_number
from .decimals import megawatts
from .finder import HEADS, Finder, lacks_element
from .matpower.contab import read_contab
from .psse.con import read_con
from .records import Heads, Records, find_records
from .text import WESTERN, content_of, decodings, text_of
from .workbook import workbook_sheets

Value = TypeVar("Value")
_RATING_HEADS = ("rating", "rating_mva", "limit_mw", "limit", "mw")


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
    net
        The network whose elements the file names.
    sheet, encoding
        Needed only where the file leaves them open.
    bus_numbers
        True if buses are given by their numbers in the network's file, False if by their labels. By default,
        whichever fits the whole list; if both do, the labels, with a warning.

    Returns
    -------
    dict
        The elements of each contingency by its name, to pass to `screen`.

    Examples
    --------
    >>> import pathlib
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> _ = pathlib.Path("list.csv").write_text("contingency,from_bus,to_bus\\nnorth,B,A\\n")
    >>> lx.read_contingencies("list.csv", grid)
    {'north': [('branch', 1)]}
    """
    file, host = _file(path), prepared_network(net).host
    if (suffix := file.suffix.lower()) in (".con", ".m"):
        text = text_of(file, sheets.MAX_BYTES, encoding)
        groups = read_con(file, text, host, bus_numbers) if suffix == ".con" else read_contab(file, text, host)
        return _labelled(host, groups)

    def read(records: Records, finder: Finder) -> dict[str, list[Label]]:
        groups: dict[str, list[Element]] = {}
        spellings: dict[str, str] = {}
        for record in records.rows:
            with record.blamed():
                if not (name := record.text("contingency")):
                    raise InputError("The contingency has no name. Write it in each of its rows.")
                if (first := spellings.setdefault(" ".join(name.casefold().split()), name)) != name:
                    raise InputError(
                        f"{name!r} and {first!r} may be one contingency or two. Spell them alike or apart."
                    )
                groups.setdefault(name, []).append(finder.find(record))
        return _labelled(host, groups)

    heads = {"contingency": ("contingency_name", "contingency_id")}
    reader = _with_buses(file, host, bus_numbers, read)
    return _read(file, heads, sheet, encoding, reader, lambda groups: list(groups.values()))


def _labelled(host: Host, groups: dict[str, list[Element]]) -> dict[str, list[Label]]:
    known = {kind: table.labels.tolist() for kind, table in host.tables.items()}
    return {name: [(kind, known[kind][row]) for kind, row in dict.fromkeys(items)] for name, items in groups.items()}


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

    The columns are `element_type, element, rating_mw`. Elements are given as in `read_contingencies`.

    Parameters
    ----------
    column
        The head of the column that holds the MW.
    decimal
        "." or ",". Needed only where a number such as 1.234 leaves it open.

    Returns
    -------
    Series
        MW by branch, to pass as `ratings` or `emergency`.

    Examples
    --------
    >>> import pathlib
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A")
    >>> _ = pathlib.Path("ratings.csv").write_text("element;rating_mw\\n2;80,5\\n")
    >>> lx.read_ratings("ratings.csv", grid).to_dict()
    {('branch', 2): 80.5}
    """
    file, host = _file(path), prepared_network(net).host

    def read(records: Records, finder: Finder) -> dict[int, float]:
        for record in records.rows:
            if column not in record.cells:
                raise InputError(
                    f"{record.place}: {column} is empty. Give MW, or delete the row to keep the network's."
                )
        ratings: dict[int, float] = {}
        for record, mw in zip(records.rows, megawatts(records, column, decimal), strict=True):
            with record.blamed():
                item = finder.find(record)
                branch, *others = labels.metered_branches(host, item, couplers=True)
                if others:
                    raise InputError(
                        f"Rate each winding on its own: {', '.join(host.branch_names(ints([branch, *others])))}."
                    )
                if not mw >= 0:
                    raise InputError(f"The rating of {host.name(item)} is {mw:g}. Give MW, or inf for no limit.")
                if ratings.setdefault(branch, mw) != mw:
                    raise InputError(
                        f"{host.name(item)} has {ratings[branch]:g} MW above and {mw:g} MW here. Keep one."
                    )
        return ratings

    heads = {column: _RATING_HEADS if column == "rating_mw" else ()}
    ratings = _read(file, heads, sheet, encoding, _with_buses(file, host, bus_numbers, read), lambda mw: mw)
    return pd.Series(list(ratings.values()), labels.labels_of(host, ints(list(ratings))), float, column)


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of the file first and then the network, not a {type(path).__name__}.")
    return Path(path)


def _with_buses(
    file: Path, host: Host, bus_numbers: bool | None, read: Callable[[Records, Finder], Value]
) -> Callable[[Records], Value]:
    return lambda records: by_label_or_number(str(file), host, bus_numbers, partial(read, records))


def _read(
    file: Path, own: Heads, sheet: str | None, encoding: str | None,
    read: Callable[[Records], Value], substance: Callable[[Value], object],
) -> Value:  # fmt: skip
    """`substance` is the part of a result that must not depend on a guessed code page."""

    def lacks(columns: set[str]) -> str:
        missing = [f"a column {name!r}" for name in own if name not in columns]
        return " and ".join(
            missing + ["a column 'element' (or 'name', or 'from_bus' and 'to_bus')"] * lacks_element(columns)
        )

    heads, content = {**HEADS, **own}, content_of(file, sheets.MAX_BYTES)
    if sheets.is_workbook(file, content):
        return read(find_records(file, workbook_sheets(file, content, sheet), heads, lacks))
    results, failures = {}, []
    for page, text in decodings(file, content, encoding).items():
        try:
            results[page] = read(find_records(file, sheets.text_sheets(file, text), heads, lacks))
        except LodfError as error:
            failures.append(error)
    if not results:
        raise failures[0]
    page, result = next(iter(results.items()))
    if page is None:
        return result
    # The network's names often leave one code page. Western words hold few accents in a row.
    foreign = page != WESTERN or re.search(r"[^\x00-\x7f]{3}|\w[\u0081-\u00b3\u00b9-\u00bf]\w", str(result))
    for other in results.values():
        if substance(other) != substance(result) or (foreign and other != result):
            row = content[: re.search(rb"[\x80-\xff]", content).start()].count(b"\n") + 1  # type: ignore[union-attr]
            raise InputError(
                f"{file}, row {row}: the text is not UTF-8, and could be in several code pages. "
                "Save it as UTF-8, or give the encoding (--encoding), such as cp1250 or cp1251."
            )
    if any(other != result for other in results.values()):
        logger.warning("%s is not UTF-8, and is read as %s. If names look wrong, give the encoding.", file, page)
    return result
