"""A result's short summary, for consoles and notebooks."""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import pandas as pd

from ..adapters.host import Host
from ..calls import SharedContext
from ..inputs.contingencies import Contingencies
from .columns import in_words
from .names import Names

_SHOWN_ROWS = 5
_whole_cells = SharedContext(lambda: pd.option_context("display.max_colwidth", None))


class Report(ABC):
    """A result that prints as a few sentences and the top of its main tables, in the owner's words."""

    _shown_rows = _SHOWN_ROWS
    _names: Names | None = None  # results that an earlier release stored have none

    def _name(self, host: Host, listed: Contingencies | None = None) -> Self:
        """The last step of building a result."""
        object.__setattr__(self, "_names", Names(host, listed))
        return self

    def _explained(self, text: str) -> str:
        return text if self._names is None else self._names.explained(text)

    @abstractmethod
    def _sentences(self) -> list[str]: ...

    def _summary(self) -> list[str]:
        return self._sentences()

    def _highlights(self) -> pd.DataFrame:
        return pd.DataFrame()

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        """The tables to show, each under a title that may be empty."""
        return [("", self._highlights())]

    def _tops(self) -> Iterator[tuple[str, pd.DataFrame]]:
        for title, table in self._sections():
            if len(top := table.head(self._shown_rows)):
                top = top.reset_index(drop=not any(top.index.names))
                yield title, top if self._names is None else in_words(self._names, top)

    def __repr__(self) -> str:
        lines = self._summary()
        for title, top in self._tops():
            lines += [*filter(None, [title]), top.to_string(index=False, float_format=_short)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p>{'<br>'.join(map(html.escape, self._summary()))}</p>"]
        for title, top in self._tops():
            with _whole_cells:
                table = top.to_html(index=False, float_format=_short, escape=True)
            parts.append(f"<p>{html.escape(title)}</p>{table}" if title else table)
        return "".join(parts)


def split_notice(cases: pd.DataFrame, names: Names | None) -> list[str]:
    """The most that a contingency which splits the grid cuts off."""
    splits, parts = cases[cases["status"] == "islanding"], []
    for column, what in (("lost_load_mw", "load"), ("lost_generation_mw", "generation")):
        if (splits[column] > 0).any():
            case = splits.index[splits[column].argmax()]
            label = str(case) if names is None else names.explained(str(case))
            if names and label == str(case) and names.members(case) and not names.element(label):
                label += f" ({names.outage(case)})"
            parts.append(f"{splits[column].max():,.2f} MW of {what} without {label}")
    if not len(splits):
        return []
    return [f"Splits cut off up to {', and '.join(parts)}." if parts else "Splits cut off 0 MW."]


def _short(value: float) -> str:
    return f"{value:.2f}" if value == 0 or abs(value) >= 0.01 else f"{value:.1e}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def status_notice(statuses: "pd.Series[Any]", title: str = "Status") -> list[str]:
    counts = statuses[statuses != "ok"].value_counts()
    return [f"{title}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."] if len(counts) else []
