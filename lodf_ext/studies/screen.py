"""The public call `screen` and its result: DC contingency screening, which finds what overloads, why, and when.

This file reads the arguments, has `core/n1/` screen the cases, labels the findings and attaches them to the network.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..aliases import (
    Balance,
    BaseFlows,
    Closures,
    ContingencyList,
    DaskClient,
    Megawatts,
    MonitoredBranches,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.arrays import Floats
from ..core.n1.screen_outages import screen_outages
from ..core.screening.limits import DEFAULT_MARGIN
from ..inputs.study import StudyInputs, read_study
from ..results import caveats
from ..results.overloads import Overloads
from ..results.progress import progress_bar
from ..results.screening_options import check_screening_options
from ..results.summary import counted, islanding_notice, status_notice, violations_sentence
from ..results.tables import MAX_VIOLATIONS, branch_table, contingency_table, violation_table

# The highest loading by branch and snapshot is the one result that grows with both. It is kept up to this many values,
# which take 1 GiB.
_MAX_LOADING_VALUES = 2**27


@dataclass(frozen=True, repr=False, eq=False)
class ScreenResult(Overloads):
    """What `screen` found. Print it for a summary.

    Attributes
    ----------
    violations
        A row per overloaded (contingency, branch, snapshot), worst first. The intact grid is the contingency "base".
    branches
        Per monitored branch: its highest loading after any contingency, and the cause.
    contingencies
        A row per contingency, most severe first. `severity` sums, over its violations, the percentage points of
        overload that it adds to the intact grid's.
    base
        Where the base flows came from: "setpoints", "dispatch", "results" or "given".
    violation_count
        The exact number of violations, also if the table is capped.
    capped
        Whether `max_violations` has cut `violations` down to the worst rows.
    unrated
        How many monitored branches in service have no rating.
    undetermined
        How many monitored couplers lie in a loop of ideal switches, so that their flow is not known.
    verdict
        "insecure" if a branch is overloaded or too much load is lost. Otherwise "unproven" if a caveat is decisive, and
        else "secure".
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        True if nothing is violated, something was checked, and every contingency and flow could be solved.
    """

    branches: pd.DataFrame
    contingencies: pd.DataFrame

    def _sentences(self) -> list[str]:
        """Return the summary's sentences on what was screened and what was found."""
        table = self.contingencies
        return [
            f"Screened {counted(len(table), 'contingency', 'contingencies')} {self._scope()}.",
            violations_sentence("violation", self.violation_count, table["violations"]),
            *status_notice(table["status"]),
            *islanding_notice(table, self._names),
        ]

    def _contingency_table(self) -> pd.DataFrame:
        return self.contingencies


@public_call
def screen(
    net: Network,
    contingencies: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: BaseFlows = "auto",
    balance: Balance = "host",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    profiles: TimeSeries = None,
    closures: Closures = None,
    single_circuit: bool = False,
    max_lost_load_mw: float | None = None,
    margin: float = DEFAULT_MARGIN,
    max_violations: int | None = MAX_VIOLATIONS,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> ScreenResult:
    """Find every overload after every contingency in every snapshot, by the DC power flow.

    Contingencies that cause islanding or take out units are solved too. The LODF matrix is never held in memory.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    contingencies
        A list, or a dict by name. Each item is one element, such as "line:3" or ("gen", 0), a `Split`, or a list of
        those that go out together. By default each branch in service, alone.
    monitored
        The branches, ideal couplers and `Interface` objects whose limits are checked. By default every branch, and the
        couplers that have a rating. In a list, `...` stands for that default.
    base
        The flows before any outage. "setpoints" solves the DC power flow of the set points. So does "auto", except that
        it takes the dispatch of an optimised PyPSA network. "results" takes the flows that are stored on the network,
        AC ones included. Or give the MW of every branch in service, as a Series or as snapshots x branches.
    balance
        Who makes up for the power that an outage loses. With "host" the slacks do. With "capacity", or weights by
        generator, the surviving units of the largest island share it within their limits.
    snapshots
        The snapshots to study, as labels, a slice of labels or a mask. By default all of them.
    ratings
        MW by branch, or snapshots x branches, in place of the ratings of the branches that it names. 0 or inf means no
        limit. "RATE_B" or "RATE_C" takes that column of a MATPOWER case.
    emergency
        The limit after an outage. A number is a factor on the host's limit. Or give MW by branch, snapshots x branches,
        or "RATE_B" or "RATE_C" of a MATPOWER case.
    profiles
        Time series for a pandapower net, such as `{("load", "p_mw"): frame}`. Each frame is snapshots x elements.
    closures
        Branches out of service, open switches or `NewLine` candidates to close first. The network is not edited.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them, and its rating falls to match.
        By default it goes out whole.
    max_lost_load_mw
        A contingency that loses more load than this is a violation. One that loses more than half of the load always
        is.
    margin
        An overload of the intact grid counts again under a contingency only if it grows by more than this share of its
        limit.
    max_violations
        The table `violations` keeps this many rows, those with the highest loadings. None keeps all. The counts stay
        exact.
    progress
        Whether to show a progress bar, in a terminal or notebook, once the run has taken two seconds.
    client
        A Dask `distributed.Client` to run on, in place of this machine's threads. The result is the same.
    attach
        Whether to put the tables on the network too, in place of the last study's. A `Model` never gets them.

    Returns
    -------
    ScreenResult
        The `verdict` and its `caveats`, and the tables `violations`, `branches` and `contingencies`.

    Raises
    ------
    InputError
        If an argument cannot be used, such as an empty contingency, a negative rating, or `base="results"` without
        stored results.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point. A contingency
        that has none gets the status "singular" instead.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled.
    IslandingError
        If one of `closures` would join two islands.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> result = lx.screen(grid)
    >>> result.secure, result.violation_count
    (False, 4)
    >>> result.branches["max_loading_percent"].round(1).tolist()
    [112.5, 112.5, 112.5]
    """
    options = check_screening_options(max_violations=max_violations, margin=margin, max_lost_load_mw=max_lost_load_mw)
    study = read_study(
        net,
        contingencies,
        monitored,
        base=base,
        snapshots=snapshots,
        profiles=profiles,
        ratings=ratings,
        emergency=emergency,
        balance=balance,
        closures=closures,
        single_circuit=single_circuit,
    )
    operation = study.operation
    case_names = study.contingencies.names
    is_out_already = study.contingencies.is_out_already
    row_labels = study.monitored_rows.labels
    will_attach = study.will_attach(wanted=attach)
    max_loading = _blank_loading_by_snapshot(study) if will_attach else None

    n_solved_cases = int((~is_out_already).sum())
    with progress_bar(n_solved_cases * len(operation), "outages", wanted=progress) as advance:
        findings, violations = screen_outages(
            operation.snapshot_groups(study.limit_rules, unit_ranges=True),
            study.contingencies.cases,
            study.monitored_rows.monitors,
            skipped=is_out_already,
            margin=options.margin,
            max_violations=options.max_violations,
            shared_loss=operation.shared_loss,
            loading=max_loading,
            client=client,
            report_progress=advance,
        )

    unit_caveats = caveats.unit_limit_caveats(findings.unit_excesses, study.host, case_names.__getitem__)
    result = ScreenResult(
        violations=violation_table(violations, case_names, row_labels, operation.snapshot_labels),
        violation_count=findings.violation_count,
        base=operation.base_name,
        unrated=int(findings.unrated.sum()),
        _checked=findings.n_checked_rows,
        _snapshots=len(operation),
        undetermined=findings.n_undetermined,
        branches=branch_table(findings, case_names, row_labels),
        contingencies=contingency_table(findings, case_names, is_out_already, options.max_lost_load_mw),
    )._concluded(operation, study.contingencies, unit_caveats)
    if will_attach:
        _attach(study, result, max_loading)
    return result


def _blank_loading_by_snapshot(study: StudyInputs) -> Floats | None:
    """Return monitored rows x snapshots of NaN, which the screening fills with the highest loadings in percent.

    Returns None if the host has no place for results by snapshot, or the array would be too large.
    """
    n_rows = len(study.monitored_rows.labels)
    n_snapshots = len(study.operation)
    if not study.host.keeps_series or n_rows * n_snapshots > _MAX_LOADING_VALUES:
        return None
    return np.full((n_rows, n_snapshots), np.nan)


def _attach(study: StudyInputs, result: ScreenResult, max_loading: Floats | None) -> None:
    """Put the result's tables on the user's network, and the rows x snapshots `max_loading` if it was kept."""
    loading_table = None
    if max_loading is not None:
        loading_table = pd.DataFrame(
            max_loading.T, study.operation.snapshot_labels, study.monitored_rows.labels, copy=False
        )
    tables = {"violations": result.violations, "contingencies": result.contingencies}
    study.prepared.host.attach_study(tables, result.branches, loading_table)
