"""What results share: the table of violations, and a short summary for consoles and notebooks."""

import html
import logging
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..core.screening import Status
from ..core.worst import INTACT, Violations
from ..errors import InputError
from .contingencies import BASE

logger = logging.getLogger("lodf_ext")
MAX_VIOLATIONS = 1_000_000
STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)
OUT_OF_SERVICE = "out_of_service"
_SHOWN_ROWS = 5


class Report(ABC):
    """A result that prints as a few sentences and the top of its main table."""

    @abstractmethod
    def _sentences(self) -> list[str]: ...

    def _highlights(self) -> pd.DataFrame:
        return pd.DataFrame()

    def _top(self) -> pd.DataFrame:
        table = self._highlights().head(_SHOWN_ROWS)
        return table if table.index.name is None else table.reset_index()

    def __repr__(self) -> str:
        top = self._top()
        table = [top.to_string(index=False, float_format=_short)] if len(top) else []
        return "\n".join(self._sentences() + table)

    def _repr_html_(self) -> str:
        top = self._top()
        text = "<br>".join(map(html.escape, self._sentences()))
        return f"<p>{text}</p>" + (top.to_html(index=False, float_format=_short, escape=True) if len(top) else "")


def _short(value: float) -> str:
    return f"{value:.2f}" if value == 0 or abs(value) >= 0.01 else f"{value:.1e}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def check_cap(max_violations: Any) -> int:
    if max_violations is None:
        return np.iinfo(np.int64).max // 2
    if not isinstance(max_violations, Integral) or max_violations < 0:
        raise InputError(f"max_violations must be a whole number of rows, or None for all, not {max_violations!r}.")
    return int(max_violations)


def cap_notice(kept: int, total: int) -> str:
    return f"The table is capped at the worst {kept:,} of {total:,} violations; raise max_violations for more."


def unrated_notice(unrated: int, monitored: int) -> str:
    nothing = " Nothing was checked: pass ratings=." if unrated == monitored else ""
    return f"{unrated:,} of {monitored:,} monitored branches have no rating and were not checked.{nothing}"


def status_notice(statuses: "pd.Series[Any]") -> list[str]:
    counts = statuses[statuses != "ok"].value_counts()
    return [f"Status: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."] if len(counts) else []


def violation_table(found: Violations, names: pd.Index, rows: pd.MultiIndex, snapshots: pd.Index | None) -> pd.DataFrame:
    """`found.case` is a position in `names`."""
    with_base = names.append(pd.Index([BASE]))
    columns: dict[str, Any] = {
        "contingency": with_base.take(np.where(found.case == INTACT, len(names), found.case)),
        "element_type": rows.levels[0].take(rows.codes[0][found.row]),
        "element": rows.levels[1].take(rows.codes[1][found.row]),
        "base_mw": found.before,
        "flow_mw": found.flow,
        "limit_mw": found.limit,
        "loading_percent": found.loading,
    }
    if snapshots is not None:
        columns["snapshot"] = snapshots.to_flat_index().take(found.snapshot)  # type: ignore[no-untyped-call]
    return pd.DataFrame({name: getattr(values, "array", values) for name, values in columns.items()}, copy=False)
