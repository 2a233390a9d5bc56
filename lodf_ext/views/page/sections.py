"""The page's tables, and which of their rows matter most when not all fit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...core.arrays import Bools, Ints
from ...inputs.contingencies import BASE
from ...results.lost_load import VIOLATION

# How the map draws a row. A violation's kind also stands in its table.
NEW, WORSE, INTACT, VOLTAGE, BINDING, MOVE = "new", "worse", "intact", "voltage", "binding", "move"
_WORST_ROWS, _WORST_PLACES, _LEADING_CASES = 2_000, 5_000, 12_000


class Section(NamedTuple):
    title: str
    about: str
    table: pd.DataFrame  # labels are columns here
    tiers: Ints  # by row; the lowest are kept first, and among equals the first
    source: str  # the attribute of the result that has all rows
    kept: str = "the first"  # which rows a shortened table holds, in words
    mark: str = ""  # how the map shows a row under its contingency, unless it has a `kind`
    figure: str = ""  # the column that the map quotes


def section(title: str, about: str, table: pd.DataFrame, source: str, mark: str = "", figure: str = "") -> Section:
    flat = table.reset_index(drop=not any(table.index.names))
    return Section(title, about, flat, np.zeros(len(flat), dtype=np.int64), source, mark=mark, figure=figure)


def ranked(title: str, about: str, table: pd.DataFrame, source: str, by: str, *, ascending: bool = False) -> Section:
    return section(title, about, table.sort_values(by, ascending=ascending, kind="stable"), source)


def cases(title: str, table: pd.DataFrame, source: str) -> Section:
    """Those that could not be solved come first, with no count of violations. Then those that lose too much load."""
    unsolved = ~table["status"].isin(["ok", "islanding", "out_of_service"]).to_numpy()
    about = "Most severe first. Severity sums the percentage points of overload that an outage adds."
    loses_too_much = table.get(VIOLATION, pd.Series(False, table.index)).to_numpy(dtype=bool)
    table = table.astype(dict.fromkeys(table.filter(like="violations"), "Int64"))
    table = table.assign(**{name: table[name].mask(unsolved) for name in table.filter(regex="violations|severity")})
    found = section(title, about, table.iloc[np.lexsort((~loses_too_much, ~unsolved))], source)
    return found._replace(kept="the most severe")


def _codes(table: pd.DataFrame, columns: list[str]) -> Ints:
    codes = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        own, distinct = pd.factorize(table[column], use_na_sentinel=False)
        codes = codes * len(distinct) + own
    return codes


def _first(codes: Ints) -> Bools:
    return ~pd.Index(codes).duplicated()


def violations(
    title: str, about: str, table: pd.DataFrame, source: str, order: pd.Index, figure: str, *, capped: bool = False
) -> Section:
    """`table` is worst first, by branch or by bus, and `order` has the contingencies, most severe first.

    The worst rows alone would be a few branches over and over, and leave the map empty for most contingencies.
    """
    table = table.reset_index(drop=True)
    subject = LEVELS if LEVELS[0] in table else ["bus"]
    case, names = pd.factorize(table["contingency"])
    intact = (names == BASE)[case]
    place = pd.factorize(_codes(table, subject))[0]
    moment = place * len(table) + (_codes(table, ["snapshot"]) if "snapshot" in table else 0)
    old = pd.Index(moment).isin(moment[intact])
    if capped and "base_mw" in table:  # the intact grid's own rows may be among those dropped
        old |= (table["base_mw"].abs() > table["limit_mw"] + 1e-6).to_numpy()
    table["kind"] = pd.Categorical.from_codes(np.where(intact, 0, np.where(old, 1, 2)), [INTACT, WORSE, NEW])

    rank, distinct = order.get_indexer_for(names)[case] + 1, _first(case * len(table) + place)
    leading = _first(case) & (rank <= _LEADING_CASES)
    worst = (np.arange(len(table)) < _WORST_ROWS) | ((_first(place) | intact & distinct) & (place < _WORST_PLACES))
    tier = np.select([worst, leading, distinct & ~old, distinct], [0, 1, 2, 3], 4)
    kept = "the worst overall, by element and by contingency, then those of the most severe contingencies"
    tiers = tier * (len(order) + 1) + np.where(worst, 0, rank)
    return Section(title, about, table, tiers, source, kept, NEW if subject is LEVELS else VOLTAGE, figure)
