"""The public call `validate` and its result: a cross-check of our outage flows against the host's own power flow.

For each contingency, the host solves a copy of the network from which the elements have been taken out. That shares
none of our numerics. The DC comparison is in this file, and the AC one in `core/ac/comparison.py`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..aliases import Balance, Closures, ContingencyList, Network, PandasData, SnapshotSelection, TimeSeries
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
from .flows import post_outage_chunks

# The AC modules are imported inside the functions, so that importing the package does not load them.
if TYPE_CHECKING:
    from ..inputs.ac_states import ACStudy

# How far an AC solution may be from the host's: in per unit of voltage, and in percentage points of loading.
_TOLERANCE_PU = 1e-6
_TOLERANCE_PERCENT = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class ValidationResult(Report):
    """What `validate` found. Print it for a summary.

    Attributes
    ----------
    ok
        True if something was compared, the host solved all of it, and every difference is within the tolerance.
    max_error_mw
        The largest difference in the flow on any branch. NaN if nothing was compared.
    table
        Per contingency: its `status`, its `max_error_mw`, and the `branch` that has this error. In AC, `branch` is that
        of `max_error_percent` and `bus` that of `max_error_pu`, and `solved_by_host` marks the host's own solutions.
    max_error_pu
        In AC, the largest difference in any voltage. NaN in DC.
    max_error_percent
        In AC, the largest difference in any loading, in percentage points. NaN in DC.
    """

    ok: bool
    max_error_mw: float
    table: pd.DataFrame
    max_error_pu: float = np.nan
    max_error_percent: float = np.nan

    def _sentences(self) -> list[str]:
        """Return the printed summary: the outcome with the largest errors, and any unusual statuses."""
        compared = counted(int(self.table["max_error_mw"].notna().sum()), "contingency", "contingencies")
        opening = f"{'OK' if self.ok else 'FAILED'}: {compared} against the host's"
        is_ac = "max_error_pu" in self.table
        if is_ac:
            outcome = (
                f"{opening} AC power flow, largest errors {self.max_error_pu:.1e} pu "
                f"and {self.max_error_percent:.1e} points of loading."
            )
            n_solved_by_host = int(self.table["solved_by_host"].sum())
            if n_solved_by_host:
                outcome += f" For {n_solved_by_host:,}, screen_ac takes the host's own answer."
        else:
            outcome = f"{opening} DC power flow, largest error {self.max_error_mw:.1e} MW."
        return [outcome, *status_notice(self.table["status"])]

    def _highlights(self) -> pd.DataFrame:
        """Return the table to print below the summary: the largest errors first, and only if the check has failed."""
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
    q_limits: PandasData | None = None,
    balance: Balance = "host",
    closures: Closures = None,
) -> ValidationResult:
    """Take each contingency out of a copy of the network, run the host's power flow, and compare every flow with ours.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network or a `Model`. One from `from_arrays` has no host, and is compared with a
        textbook DC power flow.
    contingencies
        A list, or a dict by name. Each item is one element, such as "line:3" or ("gen", 0), a `Split`, or a list of
        those that go out together. By default each branch in service, alone.
    sample
        Check only this many of the contingencies, drawn at random. By default all are checked.
    seed
        The seed of that random draw.
    base
        Where the units' power comes from. "auto" takes the dispatch of an optimised PyPSA network, and otherwise the
        set points, which "setpoints" always takes. "results" takes the power in the stored results.
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them. By default it goes out whole.
    tolerance_mw
        The most by which a DC flow may differ from the host's. It is not used in AC.
    progress
        Whether to show a progress bar, in a terminal or notebook, once the run has taken two seconds.
    ac
        If True, check `screen_ac` in place of the DC flows. Voltages must then agree within 1e-6 pu, and loadings
        within 0.001 percentage points.
    options
        With `ac`, arguments for the host's power flow, such as `{"enforce_q_lims": True}` for `runpp`.
    q_limits
        With `ac`, reactive limits to enforce, as in `screen_ac`.
    balance
        With `ac`, who makes up for lost power, as in `screen_ac`. The host is given the shares as set points.
    closures
        With `ac`, what to close first, as in `screen_ac`.

    Returns
    -------
    ValidationResult
        Whether all agree (`ok`), the largest difference, and a `table` by contingency. A difference raises no error,
        and a contingency that the host cannot solve gets the status "host_failed".

    Raises
    ------
    InputError
        If an argument for AC is given without `ac`, `base` is none of its three words, or another argument cannot be
        used.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, or with `ac` if the host cannot solve its AC power flow.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled, or `ac` is set for a model of `from_arrays`.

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

    if ac:
        from ..inputs.ac_states import ACStudy

        study = ACStudy(
            net,
            contingencies,
            base=base,
            snapshots=snapshots,
            profiles=profiles,
            single_circuit=single_circuit,
            options=options,
            balance=balance,
            closures=closures,
            q_limits=q_limits,
        )
        return _validate_ac(study, _sample_cases(len(study.contingencies.names), sample, seed), progress=progress)

    if options is not None:
        raise InputError("options are for the host's AC power flow. Pass ac=True as well.")
    if q_limits is not None or closures is not None or not (isinstance(balance, str) and balance == "host"):
        raise InputError("validate takes q_limits, balance and closures only in AC. Pass ac=True as well.")
    operation = OperatingStates(prepared_network(net), base, snapshots=snapshots, profiles=profiles, solves_flows=True)
    named_cases = read_cases(operation.host, contingencies, single_circuit=single_circuit)
    cases = _sample_cases(len(named_cases.names), sample, seed)
    return _validate_dc(
        operation, named_cases, cases, single_circuit=single_circuit, tolerance_mw=tolerance_mw, progress=progress
    )


def _sample_cases(n_cases: int, sample: int | None, seed: int) -> Ints:
    """Return the cases to check in ascending order: `sample` of them drawn at random, or all."""
    if sample is None or sample >= n_cases:
        return np.arange(n_cases)
    return np.sort(np.random.default_rng(seed).choice(np.arange(n_cases), sample, replace=False))


class _Comparison(NamedTuple):
    """A row of `ValidationResult.table` in DC. The defaults are for a case that could not be compared."""

    status: str
    max_error_mw: float = np.nan  # on any branch, in any snapshot
    branch: str | None = None  # the name of the branch that has this error


def _validate_dc(
    operation: OperatingStates,
    contingencies: Contingencies,
    cases: Ints,
    *,
    single_circuit: bool,
    tolerance_mw: float,
    progress: bool,
) -> ValidationResult:
    """Compare the DC flows after each of `cases`, which are positions in `contingencies`."""
    comparisons = []
    with progress_bar(len(cases), "outages", wanted=progress) as advance:
        for case in cases.tolist():
            comparisons.append(_compare_dc_flows(operation, contingencies, case, single_circuit=single_circuit))
            advance(1)
    table = pd.DataFrame(comparisons, contingencies.names[cases], list(_Comparison._fields))
    table = table.astype({"max_error_mw": float})
    max_error_mw = float(table["max_error_mw"].max())  # NaN if nothing was compared, which fails the test below
    ok = bool(max_error_mw <= tolerance_mw and (table["status"] != HOST_FAILED).all())
    return ValidationResult(ok=ok, max_error_mw=max_error_mw, table=table)._store_names(operation.host, contingencies)


def _compare_dc_flows(
    operation: OperatingStates, contingencies: Contingencies, case: int, *, single_circuit: bool
) -> _Comparison:
    """Solve one case in all snapshots, both by our method and by the host's, and return the largest difference."""
    if contingencies.is_out_already[case]:
        return _Comparison(status=OUT_OF_SERVICE)
    branches = operation.host.metered  # those for which the host reports a flow
    error_mw = np.zeros(len(branches))  # per branch, the running maximum over the snapshots
    causes_islanding = False
    for topology in operation.topologies:
        try:
            chunks = list(post_outage_chunks(operation, topology, contingencies.cases.outage(case)))
        except SingularError:
            return _Comparison(status="singular")
        for chunk in chunks:
            host_snapshots = operation.times[chunk.snapshots]
            try:
                host_mw = operation.host_of(topology).reference(
                    contingencies.members(case), operation.source, host_snapshots, single_circuit=single_circuit
                )
            except Exception as failure:  # the hosts raise all kinds, and one case must not end the run
                logger.warning("The host could not solve %s: %r", contingencies.names[case], failure)
                return _Comparison(status=HOST_FAILED)
            if np.isnan(host_mw).any():
                return _Comparison(status=HOST_FAILED)
            # A NaN among our own flows counts as an infinite error.
            difference_mw = np.nan_to_num(np.abs(chunk.state.flows[branches] - host_mw), nan=np.inf)
            error_mw = np.maximum(error_mw, difference_mw.max(axis=1))
            causes_islanding |= chunk.response.causes_islanding
    return _Comparison(
        status="islanding" if causes_islanding else "ok",
        max_error_mw=float(error_mw.max(initial=0.0)),
        branch=operation.host.branch_names(branches[[error_mw.argmax()]])[0] if len(branches) else None,
    )


def _validate_ac(study: "ACStudy", cases: Ints, *, progress: bool) -> ValidationResult:
    """Compare the AC voltages and loadings after each of `cases`, which are positions among the study's."""
    from ..core.ac.comparison import Difference, differences
    from ..results.ac_validation import difference_table

    cases_to_solve = cases[~study.contingencies.is_out_already[cases]]
    with progress_bar(len(cases_to_solve) * len(study.operation), "outages", wanted=progress) as advance:

        def each_difference() -> Iterator[Difference]:
            """Yield one for each snapshot and case, so that they need not all be held at once."""
            for base_case in study.base_cases():
                for difference in differences(base_case, cases_to_solve):
                    advance(1)
                    yield difference

        table = difference_table(
            each_difference(), study.contingencies, cases, study.monitored_rows.labels, study.host.buses
        )

    max_error_pu = float(table["max_error_pu"].max())
    max_error_percent = float(table["max_error_percent"].max())
    # NaN means that nothing was compared. That fails the check for voltages, but not for loadings.
    voltages_agree = max_error_pu <= _TOLERANCE_PU
    loadings_differ = max_error_percent > _TOLERANCE_PERCENT
    return ValidationResult(
        ok=voltages_agree and not loadings_differ and HOST_FAILED not in set(table["status"]),
        max_error_mw=float(table["max_error_mw"].max()),
        table=table,
        max_error_pu=max_error_pu,
        max_error_percent=max_error_percent,
    )._store_names(study.host, study.contingencies)
