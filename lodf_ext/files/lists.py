"""Contingency lists and ratings from CSV or Excel."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ..adapters.parts import Label
from ..core.arrays import ints
from ..errors import InputError, LodfError, logger
from ..inputs import labels
from ..inputs.model import model_of
from . import sheets
from .decimals import megawatts
from .finder import HEADS, Finder, lacks_element
from .records import Heads, Records, find_records

Value = TypeVar("Value")
_RATING_HEADS = ("rating", "rating_mva", "limit_mw", "limit", "mw")


def read_contingencies(
    path: str | os.PathLike[str], net: Any, *, sheet: str | None = None, encoding: str | None = None
) -> dict[str, list[Label]]:
    """The contingencies in a CSV or Excel file, by name, to pass to `screen`.

    The columns are `contingency, element_type, element`; rows with one name go out together. An
    element may also be given by its `name`, or by `from_bus`, `to_bus` and `circuit`.

    Parameters
    ----------
    net
        The network whose elements the file names.
    sheet, encoding
        Needed only where the file leaves them open.
    """
    finder = Finder(model_of(net).host)

    def read(records: Records) -> dict[str, list[Label]]:
        groups: dict[str, dict[Label, None]] = {}
        spellings: dict[str, str] = {}
        for record in records.rows:
            with record.blamed():
                if not (name := record.text("contingency")):
                    raise InputError("The contingency has no name. Write it in each of its rows.")
                if (first := spellings.setdefault(" ".join(name.casefold().split()), name)) != name:
                    raise InputError(
                        f"{name!r} and {first!r} may be one contingency or two. Spell them alike or apart."
                    )
                kind, row = finder.find(record)
            groups.setdefault(name, {})[kind, finder.host.tables[kind].labels[[row]].tolist()[0]] = None
        return {name: list(members) for name, members in groups.items()}

    heads = {"contingency": ("contingency_name", "contingency_id")}
    return _read(path, heads, sheet, encoding, read, lambda groups: list(groups.values()))


def read_ratings(
    path: str | os.PathLike[str],
    net: Any,
    *,
    column: str = "rating_mw",
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "pd.Series[float]":
    """MW by branch from a CSV or Excel file, to pass as `ratings` or `emergency`.

    The columns are `element_type, element, rating_mw`. Elements are given as in `read_contingencies`.

    Parameters
    ----------
    column
        The head of the column that holds the MW.
    decimal
        "." or ",". Needed only where a number such as 1.234 leaves it open.
    """
    host = model_of(net).host
    finder = Finder(host)

    def read(records: Records) -> dict[int, float]:
        for record in records.rows:
            if column not in record.cells:
                raise InputError(
                    f"{record.place}: {column} is empty. Give MW, or delete the row to keep the network's."
                )
        ratings: dict[int, float] = {}
        for record, mw in zip(records.rows, megawatts(records, column, decimal), strict=True):
            with record.blamed():
                item = finder.find(record)
                branch, *others = labels.metered_branches(host, item)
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

    ratings = _read(
        path, {column: _RATING_HEADS if column == "rating_mw" else ()}, sheet, encoding, read, lambda mw: mw
    )
    return pd.Series(list(ratings.values()), labels.labels_of(host, ints(list(ratings))), float, column)


def _read(
    path: Any, own: Heads, sheet: str | None, encoding: str | None,
    read: Callable[[Records], Value], substance: Callable[[Value], object],
) -> Value:  # fmt: skip
    """`substance` is the part of a result that must not depend on a guessed code page."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of the file first and then the network, not a {type(path).__name__}.")

    def lacks(columns: set[str]) -> str:
        missing = [f"a column {name!r}" for name in own if name not in columns]
        return " and ".join(
            missing + ["a column 'element' (or 'name', or 'from_bus' and 'to_bus')"] * lacks_element(columns)
        )

    file, heads = Path(path), {**HEADS, **own}
    content = sheets.content_of(file)
    if sheets.is_workbook(content):
        return read(find_records(file, sheets.workbook_sheets(file, content, sheet), heads, lacks))
    results, failures = {}, []
    for page, text in sheets.decodings(file, content, encoding).items():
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
    foreign = page != sheets.WESTERN or re.search(r"[^\x00-\x7f]{3}|\w[\u0081-\u00b3\u00b9-\u00bf]\w", str(result))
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
