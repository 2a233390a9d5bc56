"""What secure_dispatch returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...inputs.contingencies import BASE
from ...results.summary import Report, counted

SOLVED = ("optimal", "overloaded")


@dataclass(frozen=True, repr=False, eq=False)
class DispatchResult(Report):
    """What `secure_dispatch` found.

    Attributes
    ----------
    status
        "optimal", or "overloaded" where soft limits are exceeded. After "infeasible",
        "round_limit", "time_limit" or "failed", no dispatch is written and `message` says why.
    objective, security_cost
        The cost, and how much of it the contingencies add. NaN without a dispatch.
    rounds
        Per solve: `objective`, `violations`, `rows_added`, `seconds`, and whether it was `relaxed`.
    binding
        The added limits that the dispatch reaches, with their `shadow_price`.
    violations
        The overloads that remain, or those that an infeasible problem cannot avoid.
    skipped
        The contingencies that were not secured, with the `reason`.
    actions
        Whose set point changes by how much (`change_mw`) after which contingency. Redispatch stands under "base".
    schedule
        The set points, in MW: snapshots x units, or by unit without snapshots. None without a dispatch.
    """

    status: str
    message: str
    objective: float
    security_cost: float
    rounds: pd.DataFrame
    binding: pd.DataFrame
    violations: pd.DataFrame
    skipped: pd.DataFrame
    schedule: "pd.DataFrame | pd.Series[float] | None" = None
    _actions: pd.DataFrame | None = None
    _doubt: str = ""  # why an optimal dispatch still is not known to be secure

    @property
    def actions(self) -> pd.DataFrame:
        """A row per move."""
        if self._actions is None:
            return pd.DataFrame(columns=["contingency", "element_type", "element", "change_mw"])
        return self._actions

    @property
    def secure(self) -> bool:
        """Is nothing overloaded, under the contingencies that were not skipped? False if all were, or none is rated."""
        return self.status == "optimal" and not self._doubt

    def _sentences(self) -> list[str]:
        effort = (
            f"{counted(len(self.rounds), 'round')} and {counted(int(self.rounds['rows_added'].sum()), 'added row')}"
        )
        lines = [f"{self.status.replace('_', ' ').capitalize()} after {effort}. {self.message}".strip()]
        if self.status in SOLVED:
            lines.append(f"Objective {self.objective:,.2f}, of which security costs {self.security_cost:,.2f}.")
        before = self.actions["contingency"] == BASE
        if before.any():
            mw = self.actions["change_mw"][before]
            lines.append(f"Redispatch: {mw[mw > 0].sum():,.2f} MW up and {abs(mw[mw < 0].sum()):,.2f} MW down in all.")
        if cases := self.actions["contingency"][~before].nunique():
            lines.append(f"Units move after {counted(cases, 'contingency', 'contingencies')}; see .actions.")
        if len(self.skipped):
            lines.append(f"Not secured: {counted(len(self.skipped), 'contingency', 'contingencies')}; see .skipped.")
        return [*lines, *filter(None, [self._doubt])]

    def _highlights(self) -> pd.DataFrame:
        return self.binding.drop(columns="outages") if self.status == "optimal" else self.violations


def set_point_rows(result: DispatchResult) -> pd.DataFrame:
    """A row per unit and snapshot."""
    schedule = result.schedule
    if schedule is None:
        return pd.DataFrame(columns=[*LEVELS, "p_mw"])
    if isinstance(schedule, pd.Series):
        return schedule.reset_index()
    snapshot, unit = np.divmod(np.arange(schedule.size), schedule.shape[1])
    table = schedule.columns[unit].to_frame(index=False)
    return table.assign(p_mw=schedule.to_numpy().ravel(), snapshot=schedule.index.to_flat_index().take(snapshot))
