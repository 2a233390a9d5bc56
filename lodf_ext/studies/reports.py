"""What results share: the table of violations, and a short summary for consoles and notebooks."""

import html
import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.parts import name_of
from ..core.arrays import Bools, Floats
from ..core.findings import Findings, Status
from ..core.worst import INTACT, Violations
from ..errors import InputError
from .contingencies import BASE

logger = logging.getLogger("lodf_ext")
MAX_VIOLATIONS = 1_000_000
MARGIN = 0.001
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


@dataclass(frozen=True, repr=False, eq=False)
class Overloads(Report):
    """What the results of N-1 and N-2 have in common."""

    violations: pd.DataFrame
    violation_count: int
    base: str
    unrated: int
    secure: bool
    _checked: int
    _snapshots: int

    @property
    def capped(self) -> bool:
        """Does `violations` hold only the worst rows?"""
        return len(self.violations) < self.violation_count

    def _scope(self) -> str:
        branches = counted(self._checked, "branch", "branches")
        return f"on {branches} in {counted(self._snapshots, 'snapshot')} (base: {self.base})"

    def _caveats(self) -> list[str]:
        lines = []
        if self.unrated:
            lines.append(f"Not checked, for want of a rating: {counted(self.unrated, 'branch', 'branches')}.")
        if not self._checked:
            lines.append("Nothing was checked. Monitor branches that are in service, and give them ratings.")
        if self.capped:
            lines.append(
                f"The table is capped at the worst {len(self.violations):,} of {self.violation_count:,} violations; "
                "raise max_violations for more."
            )
        return lines

    def _log_caveats(self) -> None:
        if self.capped or not self._checked:
            logger.warning(" ".join(self._caveats()))

    def _highlights(self) -> pd.DataFrame:
        return self.violations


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


def status_notice(statuses: "pd.Series[Any]", title: str = "Status") -> list[str]:
    counts = statuses[statuses != "ok"].value_counts()
    return [f"{title}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."] if len(counts) else []


def seen(loading: Floats) -> Floats:
    return np.where(loading >= 0, loading, np.nan)


def case_table(findings: Findings, names: pd.Index, idle: Bools | None = None) -> pd.DataFrame:
    """Most severe first; among equals, the highest loading."""
    status = STATUS_NAMES[findings.status]
    if idle is not None:
        status[idle] = OUT_OF_SERVICE
    unsolved = np.where(findings.status == Status.SINGULAR, np.nan, 0.0)
    columns = {
        "status": status,
        "lost_load_mw": np.where(np.isfinite(findings.lost_load), findings.lost_load, unsolved),
        "lost_generation_mw": np.where(np.isfinite(findings.lost_generation), findings.lost_generation, unsolved),
        "max_loading_percent": seen(findings.case_loading),
        "violations": findings.case_count,
        "severity": findings.case_severity,
    }
    order = np.lexsort((-findings.case_loading.round(9), -findings.case_severity.round(9)))
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, names[order], copy=False)


def violation_table(
    found: Violations, names: pd.Index, rows: pd.MultiIndex, snapshots: pd.Index | None
) -> pd.DataFrame:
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
        columns["snapshot"] = snapshots.to_flat_index().take(found.snapshot)
    return pd.DataFrame(
        {name: pd.Series(values, dtype=values.dtype, copy=False) for name, values in columns.items()}, copy=False
    )


def matrix_summary(title: str, matrix: pd.DataFrame) -> str:
    """Its size, and the columns that move the most onto one other branch."""
    values, heads = matrix.to_numpy(), matrix.columns
    by_branch = isinstance(heads, pd.MultiIndex)
    own = matrix.index.get_indexer_for(heads) if by_branch and matrix.index.is_unique else np.full(len(heads), -1)
    rows, splitting = [], 0
    for column in range(len(heads) if len(values) else 0):
        size = np.abs(values[:, column])
        if np.isnan(size[0]):
            splitting += 1
            continue
        if own[column] >= 0:
            size[own[column]] = -1.0
        if size[row := size.argmax()] > 0:
            rows.append((column, row, values[row, column]))
    top = [
        (name_of(*heads[column]) if by_branch else heads[column], name_of(*matrix.index[row]), factor)
        for column, row, factor in sorted(rows, key=lambda entry: -round(abs(entry[2]), 9))[:_SHOWN_ROWS]
    ]
    columns = counted(len(heads), *(("outage",) if by_branch else ("bus", "buses")))
    lines = [f"{title} of {counted(len(values), 'branch', 'branches')} x {columns}."]
    if splitting:
        lines.append(f"Without factors, as they split the grid: {counted(splitting, 'outage')}.")
    table = pd.DataFrame(top, columns=["outage" if by_branch else "bus", "branch", "factor"])
    return "\n".join([*lines, table.to_string(index=False, float_format="{:.4f}".format)] if top else lines)
