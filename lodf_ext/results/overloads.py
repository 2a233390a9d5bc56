"""The base class of the results that list branch overloads, such as those of `screen` and `screen_n2`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from ..adapters.label_index import LEVELS
from ..caveats import Caveat
from ..inputs.contingencies import BASE
from . import caveats
from .summary import counted
from .verdict import Assessment, ViolationCount


@dataclass(frozen=True, repr=False, eq=False)
class Overloads(Assessment):
    """The result of a screening of branch limits. It gives the verdict its overloads, and the summary its tables.

    Attributes
    ----------
    violations
        A row for each overloaded branch, contingency and snapshot, with the highest loading first. It has at most
        `max_violations` rows.
    violation_count
        The number of all violations, including those that `violations` leaves out.
    base
        Where the base-case flows came from, such as "setpoints" or "results".
    unrated
        The number of monitored branches that were not checked because they have no rating.
    undetermined
        The number of monitored couplers that were not checked because their flow is not known.
    """

    violations: pd.DataFrame
    violation_count: int
    base: str
    unrated: int
    _checked: int  # the number of monitored rows that have a limit
    _snapshots: int  # the number of snapshots that were studied
    undetermined: int = field(default=0, kw_only=True)

    @property
    def capped(self) -> bool:
        """True if `max_violations` has cut `violations` down to the worst rows."""
        return len(self.violations) < self.violation_count

    def _scope(self) -> str:
        """Return the end of the summary's first sentence, such as "on 20 branches in 1 snapshot (base: setpoints)"."""
        branches = counted(self._checked, "branch", "branches")
        return f"on {branches} in {counted(self._snapshots, 'snapshot')} (base: {self.base})"

    def _limit_violations(self) -> list[ViolationCount]:
        return [ViolationCount(number=self.violation_count, noun="overload")]

    def _own_caveats(self) -> Iterator[Caveat]:
        yield from caveats.rating_caveats(self._checked, self.unrated, self.undetermined)
        yield from caveats.capped_table_caveats(len(self.violations), self.violation_count)

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        return overload_sections(self.violations)


def overload_sections(violations: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Return the two titled tables that a summary shows of `violations`, in which each branch appears once.

    The first has the branches that only an outage overloads, each with its worst row. The second has those that are
    overloaded in the base case, which would otherwise fill the first. It shows their worst base-case row, and their
    highest loading under any contingency. `violations` must be sorted with the highest loading first.
    """
    branch_id = violations.groupby(LEVELS, sort=False).ngroup()
    is_base_case = violations["contingency"] == BASE

    by_outage = violations[~branch_id.isin(branch_id[is_base_case]) & ~branch_id.duplicated()]

    max_loading = violations["loading_percent"].groupby(branch_id).transform("max")
    base_case_rows = violations.assign(max_loading_percent=max_loading)[is_base_case]
    in_base_case = base_case_rows[~branch_id[is_base_case].duplicated()]
    return [
        (f"Overloaded by an outage: {counted(len(by_outage), 'branch', 'branches')}, each with its worst.", by_outage),
        (f"Overloaded in the intact grid: {counted(len(in_base_case), 'branch', 'branches')}.", in_base_case),
    ]
