"""How a result prints: a short summary, as text for consoles and as HTML for notebooks.

Every study's result derives from `Report`. The functions after it write sentences that several summaries share.
"""

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import pandas as pd

from ..adapters.host import Host
from ..calls import SharedContext
from ..inputs.contingencies import Contingencies
from .columns import with_summary_columns
from .names import Names

_SHOWN_ROWS = 5  # of each table in a summary
# Stops pandas from shortening long cells. Its options are process-wide, so threads have to share the change.
_untruncated_cells = SharedContext(lambda: pd.option_context("display.max_colwidth", None))


class Report(ABC):
    """A result that prints as a few sentences and the first rows of its main tables, with the elements' own names.

    A subclass writes `_sentences`. To show one table it overrides `_highlights`, and to show several, `_sections`.
    """

    _shown_rows = _SHOWN_ROWS
    _names: Names | None = None  # set by `_store_names`; a result that an earlier release has stored may have none

    def _store_names(self, host: Host, listed: Contingencies | None = None) -> Self:
        """Store the names of the network's elements, and return the result. This is the last step of building it."""
        object.__setattr__(self, "_names", Names(host, listed))  # subclasses are frozen dataclasses
        return self

    def _explained(self, text: str) -> str:
        """Return the text with a description after each label such as "line:3", if the names are known."""
        return text if self._names is None else self._names.explained(text)

    @abstractmethod
    def _sentences(self) -> list[str]:
        """Return the lines that say what the study did and found."""

    def _summary(self) -> list[str]:
        """Return all lines above the tables. A result with a verdict adds that, and its caveats, to `_sentences`."""
        return self._sentences()

    def _highlights(self) -> pd.DataFrame:
        """Return the one table to show, with its most important rows first."""
        return pd.DataFrame()

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        """Return the tables to show, each with a title that may be empty."""
        return [("", self._highlights())]

    def _shown_tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the title and the first rows of each section that has any, with columns that describe its labels."""
        for title, table in self._sections():
            rows = table.head(self._shown_rows)
            if not len(rows):
                continue
            # The index is not printed, so one that has names, and thus a meaning, is turned into columns.
            rows = rows.reset_index(drop=not any(rows.index.names))
            yield title, rows if self._names is None else with_summary_columns(self._names, rows)

    def __repr__(self) -> str:
        lines = self._summary()
        for title, rows in self._shown_tables():
            if title:
                lines.append(title)
            lines.append(rows.to_string(index=False, float_format=_format_float))
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """Return the same summary as HTML. Jupyter calls this."""
        parts = [f"<p>{'<br>'.join(map(html.escape, self._summary()))}</p>"]
        for title, rows in self._shown_tables():
            if title:
                parts.append(f"<p>{html.escape(title)}</p>")
            with _untruncated_cells:
                parts.append(rows.to_html(index=False, float_format=_format_float, escape=True))
        return "".join(parts)


def _format_float(value: float) -> str:
    """Write two decimals, or an exponent for a value that is too small to show in those."""
    return f"{value:.2f}" if value == 0 or abs(value) >= 0.01 else f"{value:.1e}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Return a number with its noun, such as "1 pair" or "1,200 pairs". `plural` defaults to the noun plus "s"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def status_notice(statuses: "pd.Series[Any]", title: str = "Status") -> list[str]:
    """Return a line that counts each status other than "ok", such as "Status: 3 islanding.", or none if all are ok."""
    counts = statuses[statuses != "ok"].value_counts()
    if not len(counts):
        return []
    return [f"{title}: {', '.join(f'{count:,} {status}' for status, count in counts.items())}."]


def islanding_notice(cases: pd.DataFrame, names: Names | None) -> list[str]:
    """Return a line on the most load and generation that islanding cuts off, or no line if there is no islanding.

    `cases` is a table like `ScreenResult.contingencies`.
    """
    islanding = cases[cases["status"] == "islanding"]
    if not len(islanding):
        return []
    clauses = []
    for column, what in (("lost_load_mw", "load"), ("lost_generation_mw", "generation")):
        lost_mw = islanding[column]
        if (lost_mw > 0).any():
            worst = _contingency_with_description(islanding.index[lost_mw.argmax()], names)
            clauses.append(f"{lost_mw.max():,.2f} MW of {what} without {worst}")
    return [f"Splits cut off up to {', and '.join(clauses)}." if clauses else "Splits cut off 0 MW."]


def _contingency_with_description(contingency: Any, names: Names | None) -> str:
    """Return a contingency's name, with a description of its elements in brackets as far as they are known."""
    name = str(contingency)
    if names is None:
        return name
    explained = names.explained(name)
    # A name of the user's own mentions no element that could be explained, so say what goes out under it.
    if explained == name and names.members(contingency) and not names.element(name):
        return f"{name} ({names.describe_contingency(contingency)})"
    return explained


def violations_sentence(noun: str, total: int, count_by_contingency: "pd.Series[int]") -> str:
    """Say how many of the `total` violations of one kind are in the intact grid, and how many follow an outage."""
    if not total:
        return f"No {noun}s."
    after_outages = int(count_by_contingency.sum())
    n_causes = int((count_by_contingency > 0).sum())
    return (
        f"{counted(total, noun)}: {total - after_outages:,} in the intact grid, "
        f"{after_outages:,} under {counted(n_causes, 'contingency', 'contingencies')}."
    )
