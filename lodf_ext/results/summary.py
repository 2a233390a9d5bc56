"""A result's short summary, for consoles and notebooks."""

import html
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import logger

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


def status_notice(statuses: "pd.Series[Any]", title: str = "Status") -> list[str]:
    counts = statuses[statuses != "ok"].value_counts()
    return [f"{title}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."] if len(counts) else []
