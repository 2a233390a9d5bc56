"""What secure_dispatch returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.host import LEVELS
from ...calls import public_call
from ...caveats import Caveat, Weight
from ...errors import InputError
from ...inputs.contingencies import BASE
from ...results.summary import counted
from ...results.verdict import Assessment, Violated
from .caveats import listing
from .dispatched_network import DispatchedNetwork

SOLVED = ("optimal", "overloaded")


@dataclass(frozen=True, repr=False, eq=False)
class DispatchResult(Assessment):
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
        `shed_mw` is the part of it that is shed load.
    schedule
        The set points, in MW: snapshots x units, or by unit without snapshots. None without a dispatch.
    verdict, caveats, settings
        As in `ScreenResult`. "overloaded" and "infeasible" are insecure. A skipped contingency is screened at the
        dispatch, and makes the verdict "unproven" unless it turns out to be secure.
    secure
        Is nothing violated, under the contingencies that were not skipped? False if all were, or nothing is rated.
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
    _secured: pd.DataFrame | None = None  # the contingencies that were not skipped, as `screen` lists them
    _network: DispatchedNetwork | None = None
    _shed_for_security_mw: float = 0.0  # the most load in one snapshot that is shed to keep to the limits

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Up to 0.2.0, `secure` was not stored, and skipped contingencies were not screened."""
        vars(self).update(state)
        if "secure" not in state:
            noted = [Caveat("unsolved", 1, Weight.NOT_SECURE, doubt)] if (doubt := state.get("_doubt")) else []
            if count := len(self.skipped):
                noted.append(Caveat("skipped", count, Weight.DECISIVE, listing(self.skipped)))
            vars(self).update(secure=self.status == "optimal" and not doubt, _noted=tuple(noted))

    @public_call
    def apply(self) -> Any:
        """A copy of the network as it was dispatched, with the dispatch as its set points.

        Returns a pandapower net or a PyPSA network, ready for its power flow and for any study. Corrective moves are
        not made. Raises InputError if no dispatch was found.
        """
        if self.status not in SOLVED:
            raise InputError(f"There is no dispatch to apply: the status is {self.status!r}. {self.message}".strip())
        if self._network is None:
            raise InputError("An earlier release stored this result without its network. Take the MW from .schedule.")
        return self._network.with_dispatch_as_set_points()

    @property
    def actions(self) -> pd.DataFrame:
        """A row per move."""
        if self._actions is None:
            return pd.DataFrame(columns=["contingency", "element_type", "element", "change_mw", "shed_mw"])
        return self._actions

    def _limit_violations(self) -> list[Violated]:
        if self.status == "infeasible":
            return [Violated(1, "problem without a feasible dispatch")]
        overloads = max(len(self.violations), 1) if self.status == "overloaded" else 0
        return [
            Violated(overloads, "overload"),
            Violated(int(self._shed_for_security_mw > 0), "dispatch that has to shed load"),
        ]

    def _contingency_table(self) -> pd.DataFrame:
        return super()._contingency_table() if self._secured is None else self._secured

    def _own_caveats(self) -> Iterator[Caveat]:
        if self.status not in (*SOLVED, "infeasible"):
            yield Caveat("unsolved", 1, Weight.NOT_SECURE, f"No dispatch was found. The status is {self.status}.")

    def _sentences(self) -> list[str]:
        effort = (
            f"{counted(len(self.rounds), 'round')} and {counted(int(self.rounds['rows_added'].sum()), 'added row')}"
        )
        lines = [f"{self.status.replace('_', ' ').capitalize()} after {effort}. {self.message}".strip()]
        if self.status in SOLVED:
            lines.append(f"Objective {self.objective:,.2f}, of which security costs {self.security_cost:,.2f}.")
        if self._shed_for_security_mw:
            lines.append(f"To keep to the limits, it sheds up to {self._shed_for_security_mw:,.2f} MW of load.")
        before = self.actions["contingency"] == BASE
        if before.any():
            mw = (self.actions["change_mw"] - self.actions.get("shed_mw", 0.0))[before]
            lines.append(f"Redispatch: {mw[mw > 0].sum():,.2f} MW up and {abs(mw[mw < 0].sum()):,.2f} MW down in all.")
        if cases := self.actions["contingency"][~before].nunique():
            lines.append(f"Units move after {counted(cases, 'contingency', 'contingencies')}; see .actions.")
        return lines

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
