"""`DispatchResult`, which `secure_dispatch` returns: its tables, and its part of the summary, verdict and caveats.

`conclusion.py` builds it. The base class `Assessment` assembles the printed summary, the verdict and the caveats from
the private methods that are defined here.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.label_index import LEVELS
from ...calls import public_call
from ...caveats import Caveat, Weight
from ...errors import InputError
from ...inputs.contingencies import BASE
from ...results.summary import counted
from ...results.verdict import Assessment, ViolationCount
from .caveats import describe_skipped
from .dispatched_network import DispatchedNetwork

# The statuses with which a dispatch is written to the network.
STATUSES_WITH_DISPATCH = ("optimal", "overloaded")


@dataclass(frozen=True, repr=False, eq=False)
class DispatchResult(Assessment):
    """What `secure_dispatch` found. Print it for a summary.

    Attributes
    ----------
    status
        "optimal", or "overloaded" where soft limits are exceeded. After "infeasible", "round_limit", "time_limit" or
        "failed", no dispatch is written.
    message
        Why the status is not "optimal". It is empty if it is.
    objective
        The cost of the dispatch, or in a redispatch that of the moves. NaN without a dispatch.
    security_cost
        How much of `objective` the contingencies add. NaN without a dispatch.
    rounds
        A row per solve: `objective`, `violations`, `rows_added`, `seconds`, and whether it was `relaxed` to an LP.
    binding
        The added limits that the dispatch reaches, with their `shadow_price`.
    violations
        The overloads that remain, or those that an infeasible problem cannot avoid.
    skipped
        The contingencies that were not secured, with the `reason`.
    actions
        Whose set point changes by how much (`change_mw`) after which contingency. Redispatch stands under "base".
        On a network with load-shedding generators, `shed_mw` is the part of the change that is shed load.
    schedule
        The set points, in MW: snapshots x units, or by unit without snapshots. None without a dispatch.
    verdict
        "insecure" if the status is "overloaded" or "infeasible", load has to be shed to keep to the limits, or a
        secured contingency loses more than half of the load. Otherwise "unproven" if a caveat is decisive, and else
        "secure". A skipped contingency is screened at the dispatch, and is decisive unless it turns out to be secure.
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        True if there is a dispatch, and nothing is violated under the contingencies that were not skipped. False also
        if all were skipped, nothing is rated, or the flow through a rated coupler is not known.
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
    # A result that an earlier release has pickled may lack the fields below, and then has their defaults.
    _actions: pd.DataFrame | None = None
    _secured: pd.DataFrame | None = None  # the contingencies that were not skipped, as `screen` lists them
    _network: DispatchedNetwork | None = None  # for `apply`; None without a dispatch
    _shed_for_security_mw: float = 0.0  # the most load in one snapshot that is shed to keep to the limits

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, and work out `secure` and the caveats for one of release 0.2.0 or earlier, which has neither.

        Such a pickle may hold a reason not to call the dispatch secure, as `_doubt`. Its skipped contingencies have not
        been screened, so they are decisive.
        """
        vars(self).update(state)  # the dataclass is frozen, so its attributes cannot be assigned
        if "secure" in state:
            return
        noted = []
        objection = state.get("_doubt")
        if objection:
            noted.append(Caveat(kind="unsolved", affected=1, weight=Weight.NOT_SECURE, message=objection))
        if len(self.skipped):
            message = describe_skipped(self.skipped)
            noted.append(Caveat(kind="skipped", affected=len(self.skipped), weight=Weight.DECISIVE, message=message))
        vars(self).update(secure=self.status == "optimal" and not objection, _noted=tuple(noted))

    @public_call
    def apply(self) -> Any:
        """Make a copy of the network as it was dispatched, with the dispatch as its set points.

        Corrective moves are not made.

        Returns
        -------
        pandapower net or PyPSA network
            The copy, ready for the host's power flow and for any study.

        Raises
        ------
        InputError
            If no dispatch was found, or the result comes from a pickle that does not hold the network.

        Examples
        --------
        >>> import lodf_ext as lx
        >>> import pandapower.networks
        >>> dispatch = lx.secure_dispatch(pandapower.networks.case9(), contingencies=["line:1"])
        >>> lx.screen(dispatch.apply(), ["line:1"]).secure
        True
        """
        if self.status not in STATUSES_WITH_DISPATCH:
            raise InputError(f"There is no dispatch to apply: the status is {self.status!r}. {self.message}".strip())
        if self._network is None:
            raise InputError("An earlier release stored this result without its network. Take the MW from .schedule.")
        return self._network.with_dispatch_as_set_points()

    @property
    def actions(self) -> pd.DataFrame:
        """A row per move of a set point: the redispatch first, then the corrective moves."""
        if self._actions is None:
            return pd.DataFrame(columns=["contingency", "element_type", "element", "change_mw"])
        return self._actions

    def _limit_violations(self) -> list[ViolationCount]:
        """Return what makes the verdict "insecure", with how often it occurs."""
        if self.status == "infeasible":
            return [ViolationCount(1, "problem without a feasible dispatch")]
        n_overloads = max(len(self.violations), 1) if self.status == "overloaded" else 0
        return [
            ViolationCount(n_overloads, "overload"),
            ViolationCount(1 if self._shed_for_security_mw > 0 else 0, "dispatch that has to shed load"),
        ]

    def _contingency_table(self) -> pd.DataFrame:
        """Return the secured contingencies, whose lost load counts towards the verdict; none without a dispatch."""
        return super()._contingency_table() if self._secured is None else self._secured

    def _own_caveats(self) -> Iterator[Caveat]:
        """Yield a caveat if the run has ended without an answer. To be infeasible is an answer."""
        if self.status not in (*STATUSES_WITH_DISPATCH, "infeasible"):
            message = f"No dispatch was found. The status is {self.status}."
            yield Caveat(kind="unsolved", affected=1, weight=Weight.NOT_SECURE, message=message)

    def _sentences(self) -> list[str]:
        """Return the summary's sentences on the status, the cost, shed load and the moves."""
        status = self.status.replace("_", " ").capitalize()
        rounds = counted(len(self.rounds), "round")
        added_rows = counted(int(self.rounds["rows_added"].sum()), "added row")
        sentences = [f"{status} after {rounds} and {added_rows}. {self.message}".strip()]
        if self.status in STATUSES_WITH_DISPATCH:
            sentences.append(f"Objective {self.objective:,.2f}, of which security costs {self.security_cost:,.2f}.")
        if self._shed_for_security_mw:
            sentences.append(f"To keep to the limits, it sheds up to {self._shed_for_security_mw:,.2f} MW of load.")
        return [*sentences, *self._move_sentences()]

    def _move_sentences(self) -> Iterator[str]:
        """Yield a sentence on the redispatch, without shed load, and one on the corrective moves, if there are any."""
        actions = self.actions
        is_redispatch = actions["contingency"] == BASE
        if is_redispatch.any():
            change_mw = (actions["change_mw"] - actions.get("shed_mw", 0.0))[is_redispatch]
            up_mw = change_mw[change_mw > 0].sum()
            down_mw = abs(change_mw[change_mw < 0].sum())
            yield f"Redispatch: {up_mw:,.2f} MW up and {down_mw:,.2f} MW down in all."
        n_corrected = actions["contingency"][~is_redispatch].nunique()
        if n_corrected:
            yield f"Units move after {counted(n_corrected, 'contingency', 'contingencies')}; see .actions."

    def _highlights(self) -> pd.DataFrame:
        """Return the table to print below the summary: the binding limits of an optimum, and else the overloads."""
        return self.binding.drop(columns="outages") if self.status == "optimal" else self.violations


def set_point_rows(result: DispatchResult) -> pd.DataFrame:
    """Return the schedule with a row per snapshot and unit, for the command line and the report.

    The columns are `element_type`, `element` and `p_mw`, and `snapshot` where there are snapshots.
    """
    schedule = result.schedule
    if schedule is None:
        return pd.DataFrame(columns=[*LEVELS, "p_mw"])
    if isinstance(schedule, pd.Series):
        return schedule.reset_index()
    n_units = schedule.shape[1]
    snapshot, unit = np.divmod(np.arange(schedule.size), n_units)
    table = schedule.columns[unit].to_frame(index=False)
    return table.assign(p_mw=schedule.to_numpy().ravel(), snapshot=schedule.index.to_flat_index().take(snapshot))
