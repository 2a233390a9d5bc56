"""The cross-check against the host's own full power flow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..aliases import (
    ContingencyList,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.arrays import Ints
from ..core.network.factorization import SingularError
from ..errors import InputError, logger
from ..inputs.contingencies import Contingencies, read_cases
from ..inputs.model import prepared_network
from ..inputs.operation import OperatingStates
from ..results.progress import progress_bar
from ..results.summary import Report, counted, status_notice
from ..results.tables import HOST_FAILED, OUT_OF_SERVICE
from .flows import post_outage_states

if TYPE_CHECKING:
    from ..inputs.ac_states import ACStudy

# What an AC solution may differ by: per unit of voltage, and percentage points of loading.
_TOLERANCE_PU, _TOLERANCE_PERCENT = 1e-6, 1e-3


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
        Per contingency: `status`, `max_error_mw`, and the `branch` on which that is. In AC, `branch` is that
        of `max_error_percent`, and `bus` that of `max_error_pu`; `solved_by_host` marks the host's own solutions.
    max_error_pu, max_error_percent
        In AC, the largest difference in any voltage and in any loading; else NaN.
    """

    ok: bool
    max_error_mw: float
    table: pd.DataFrame
    max_error_pu: float = np.nan
    max_error_percent: float = np.nan

    def _sentences(self) -> list[str]:
        compared = counted(int(self.table["max_error_mw"].notna().sum()), "contingency", "contingencies")
        verdict = "OK" if self.ok else "FAILED"
        head = f"{verdict}: {compared} against the host's DC power flow, largest error {self.max_error_mw:.1e} MW."
        if "max_error_pu" in self.table:
            head = (
                f"{verdict}: {compared} against the host's AC power flow, largest errors {self.max_error_pu:.1e} pu "
                f"and {self.max_error_percent:.1e} points of loading."
            )
            if own := int(self.table["solved_by_host"].sum()):
                head += f" For {own:,}, screen_ac takes the host's own answer."
        return [head, *status_notice(self.table["status"])]

    def _highlights(self) -> pd.DataFrame:
        return pd.DataFrame() if self.ok else self.table.sort_values("max_error_mw", ascending=False)


@public_call
def validate(
    net: Network,
    contingencies: ContingencyList = None,
    *,
    sample: int | None = None,
    seed: int = 0,
    base: Literal["auto", "setpoints", "results"] = "auto",
    snapshots: SnapshotSelection = None,
    profiles: TimeSeries = None,
    single_circuit: bool = False,
    tolerance_mw: float = 1e-6,
    progress: bool = True,
    ac: bool = False,
    options: Mapping[str, object] | None = None,
) -> ValidationResult:
    """Take each contingency out of a copy, run the host's power flow, and compare every flow.

    Parameters
    ----------
    contingencies
        As in `screen`; by default each branch in service.
    sample, seed
        Check only this many, drawn at random.
    base
        "auto", "setpoints", or "results" for the units' power in the stored results.
    ac, options
        Check `screen_ac`, with these `options`, in place of the DC flows. Voltages must agree within 1e-6 pu and
        loadings within 0.001 percentage points; `tolerance_mw` is for DC.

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
    if not isinstance(base, str):
        raise InputError('validate compares with a power flow, so base must be "auto", "setpoints" or "results".')
    if sample is not None and not (isinstance(sample, Integral) and sample > 0):
        raise InputError(f"sample must be a positive whole number, or None for all, not {sample!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")

    def draw(count: int) -> Ints:
        if sample is None or sample >= count:
            return np.arange(count)
        return np.sort(np.random.default_rng(seed).choice(np.arange(count), sample, replace=False))

    if ac:
        from ..inputs.ac_states import ACStudy  # importing the package does without the AC engine

        study = ACStudy(
            net, contingencies, base=base, snapshots=snapshots, profiles=profiles, single_circuit=single_circuit,
            options=options,
        )  # fmt: skip
        return _validate_ac(study, draw(len(study.listed.names)), progress=progress)
    if options is not None:
        raise InputError("options are for the host's AC power flow. Pass ac=True as well.")
    operation = OperatingStates(prepared_network(net), base, snapshots=snapshots, profiles=profiles, solves_flows=True)
    listed = read_cases(operation.host, contingencies, single_circuit=single_circuit)
    chosen = draw(len(listed.names))
    rows = []
    with progress_bar(len(chosen), "outages", wanted=progress) as advance:
        for case in chosen.tolist():
            rows.append(_compare(operation, listed, case, single_circuit=single_circuit))
            advance(1)
    table = pd.DataFrame(rows, listed.names[chosen], ["status", "max_error_mw", "branch"]).astype(
        {"max_error_mw": float}
    )
    worst = float(table["max_error_mw"].max())
    ok = bool(worst <= tolerance_mw and (table["status"] != HOST_FAILED).all())
    return ValidationResult(ok, worst, table)._name(operation.host, listed)


def _validate_ac(study: "ACStudy", chosen: Ints, *, progress: bool) -> ValidationResult:
    from ..core.ac.comparison import Difference, differences
    from ..results.ac_validation import difference_table

    solved = chosen[~study.listed.idle[chosen]]

    def compared() -> Iterator[Difference]:
        for state in study.states():
            for difference in differences(state, solved):
                advance(1)
                yield difference

    with progress_bar(len(solved) * len(study.operation), "outages", wanted=progress) as advance:
        table = difference_table(compared(), study.listed, chosen, study.monitored_rows.labels, study.host.buses)
    mw, pu, percent = (float(table[f"max_error_{unit}"].max()) for unit in ("mw", "pu", "percent"))
    ok = pu <= _TOLERANCE_PU and not percent > _TOLERANCE_PERCENT and HOST_FAILED not in set(table["status"])
    return ValidationResult(ok, mw, table, pu, percent)._name(study.host, study.listed)


def _compare(
    operation: OperatingStates, listed: Contingencies, case: int, *, single_circuit: bool
) -> tuple[str, float, str | None]:
    if listed.idle[case]:
        return OUT_OF_SERVICE, np.nan, None
    host, splits = operation.host, False
    error = np.zeros(len(host.metered))
    for topology in operation.topologies:
        try:
            ours = list(post_outage_states(operation, topology, listed.cases.outage(case)))
        except SingularError:
            return "singular", np.nan, None
        for columns, response, after in ours:
            try:
                theirs = operation.host_of(topology).reference(
                    listed.members(case), operation.source, operation.times[columns], single_circuit=single_circuit
                )
            except Exception as failure:  # the hosts raise all kinds, and one case must not end the run
                logger.warning("The host could not solve %s: %r", listed.names[case], failure)
                return HOST_FAILED, np.nan, None
            if np.isnan(theirs).any():
                return HOST_FAILED, np.nan, None
            error = np.maximum(error, np.nan_to_num(np.abs(after.flows[host.metered] - theirs), nan=np.inf).max(axis=1))
            splits |= response.causes_islanding
    branch = host.branch_names(host.metered[[error.argmax()]])[0] if len(error) else None
    return "islanding" if splits else "ok", float(error.max(initial=0.0)), branch
