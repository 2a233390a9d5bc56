"""What the results of the screenings have in common."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from ..adapters.host import LEVELS
from ..caveats import Caveat
from ..inputs.contingencies import BASE
from . import caveats
from .summary import counted
from .verdict import Assessment, Violated


@dataclass(frozen=True, repr=False, eq=False)
class Overloads(Assessment):
    """A screening of branch limits."""

    violations: pd.DataFrame
    violation_count: int
    base: str
    unrated: int
    _checked: int
    _snapshots: int
    undetermined: int = field(default=0, kw_only=True)

    @property
    def capped(self) -> bool:
        """Does `violations` hold only the worst rows?"""
        return len(self.violations) < self.violation_count

    def _scope(self) -> str:
        branches = counted(self._checked, "branch", "branches")
        return f"on {branches} in {counted(self._snapshots, 'snapshot')} (base: {self.base})"

    def _limit_violations(self) -> list[Violated]:
        return [Violated(self.violation_count, "overload")]

    def _own_caveats(self) -> Iterator[Caveat]:
        yield from caveats.of_ratings(self._checked, self.unrated, self.undetermined)
        yield from caveats.of_cap(len(self.violations), self.violation_count)

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        return overload_sections(self.violations)


def overload_sections(violations: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each branch once. Those that the intact grid overloads stand apart, or they would fill every list."""
    branch = violations.groupby(LEVELS, sort=False).ngroup()
    intact = violations["contingency"] == BASE
    new = violations[~branch.isin(branch[intact]) & ~branch.duplicated()]
    worst = violations["loading_percent"].groupby(branch).transform("max")
    old = violations.assign(max_loading_percent=worst)[intact][~branch[intact].duplicated()]
    return [
        (f"Overloaded by an outage: {counted(len(new), 'branch', 'branches')}, each with its worst.", new),
        (f"Overloaded in the intact grid: {counted(len(old), 'branch', 'branches')}.", old),
    ]
