"""The cross-check against the host's own full DC power flow."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from ..aliases import (
    ContingencyList,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..core.network.factorization import SingularError
from ..errors import InputError, logger
from ..inputs.contingencies import Contingencies, read_cases
from ..inputs.model import model_of
from ..inputs.operation import Operation
from ..results.progress import progress_bar
from ..results.summary import Report, counted, status_notice
from ..results.tables import OUT_OF_SERVICE
from .flows import post_outage_states

_HOST_FAILED = "host_failed"


@dataclass(frozen=True, repr=False, eq=False)
class ValidationResult(Report):
    """What `validate` found.

    Attributes
    ----------
    ok
        Something was compared, the host solved all of it, and every flow is within the tolerance.
    max_error_mw
        The largest difference on any branch.
    table
        Per contingency: `status`, `max_error_mw`, and the `branch` on which that is.
    """

    ok: bool
    max_error_mw: float
    table: pd.DataFrame

    def _sentences(self) -> list[str]:
        compared = counted(int(self.table["max_error_mw"].notna().sum()), "contingency", "contingencies")
        verdict = "OK" if self.ok else "FAILED"
        head = f"{verdict}: {compared} against the host's DC power flow, largest error {self.max_error_mw:.1e} MW."
        return [head, *status_notice(self.table["status"])]

    def _highlights(self) -> pd.DataFrame:
        return pd.DataFrame() if self.ok else self.table.sort_values("max_error_mw", ascending=False)


def validate(
    net: Network,
    contingencies: ContingencyList = None,
    *,
    sample: int | None = None,
    seed: int = 0,
    base: Literal["auto", "setpoints"] = "auto",
    snapshots: SnapshotSelection = None,
    profiles: TimeSeries = None,
    single_circuit: bool = False,
    tolerance_mw: float = 1e-6,
    progress: bool = True,
) -> ValidationResult:
    """Take each contingency out of a copy, run the host's DC power flow, and compare every flow.

    Parameters
    ----------
    contingencies
        As in `screen`; by default each branch in service.
    sample, seed
        Check only this many, drawn at random.
    base
        "auto" or "setpoints".

    Returns
    -------
    ValidationResult
        Whether all agree (`ok`), the largest difference, and a `table` by contingency.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> lx.validate(net, sample=2).ok
    True
    """
    if not isinstance(base, str) or base not in ("auto", "setpoints"):
        raise InputError('validate compares with a DC power flow, so base must be "auto" or "setpoints".')
    if sample is not None and not (isinstance(sample, Integral) and sample > 0):
        raise InputError(f"sample must be a positive whole number, or None for all, not {sample!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    operation = Operation(model_of(net), base, snapshots=snapshots, profiles=profiles)
    listed = read_cases(operation.host, contingencies, single_circuit=single_circuit)
    chosen = np.arange(len(listed.names))
    if sample is not None and sample < len(chosen):
        chosen = np.sort(np.random.default_rng(seed).choice(chosen, sample, replace=False))
    rows = []
    with progress_bar(len(chosen), "outages", wanted=progress) as advance:
        for case in chosen.tolist():
            rows.append(_compare(operation, listed, case, single_circuit=single_circuit))
            advance(1)
    table = pd.DataFrame(rows, listed.names[chosen], ["status", "max_error_mw", "branch"]).astype(
        {"max_error_mw": float}
    )
    worst = float(table["max_error_mw"].max())
    ok = bool(worst <= tolerance_mw and (table["status"] != _HOST_FAILED).all())
    return ValidationResult(ok, worst, table)._name(operation.host, listed)


def _compare(
    operation: Operation, listed: Contingencies, case: int, *, single_circuit: bool
) -> tuple[str, float, str | None]:
    if listed.idle[case]:
        return OUT_OF_SERVICE, np.nan, None
    host, splits = operation.host, False
    error = np.zeros(len(host.metered))
    for stage in operation.stages:
        try:
            ours = list(post_outage_states(operation, stage, listed.cases.outage(case)))
        except SingularError:
            return "singular", np.nan, None
        for columns, response, after in ours:
            try:
                theirs = operation.host_of(stage).reference(
                    listed.members(case), operation.source, operation.times[columns], single_circuit=single_circuit
                )
            except Exception as failure:  # the hosts raise all kinds, and one case must not end the run
                logger.warning("The host could not solve %s: %r", listed.names[case], failure)
                return _HOST_FAILED, np.nan, None
            if np.isnan(theirs).any():
                return _HOST_FAILED, np.nan, None
            error = np.maximum(error, np.nan_to_num(np.abs(after.flows[host.metered] - theirs), nan=np.inf).max(axis=1))
            splits |= response.splits
    branch = host.branch_names(host.metered[[error.argmax()]])[0] if len(error) else None
    return "islanding" if splits else "ok", float(error.max(initial=0.0)), branch
