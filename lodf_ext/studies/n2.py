"""The public call `screen_n2` and its result: exhaustive N-2 screening in DC.

The single outages are screened first, only to count their violations. Then `core/n2/` checks every pair, and reports
the overloads that neither outage causes alone. The core knows a pair of the cases i < j by one number, its key:

    key = i x (number of cases) + j
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..aliases import (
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
from ..caveats import Caveat
from ..core.machine.resources import available_memory
from ..core.n1.screen_outages import screen_outages
from ..core.n2.coupled_pairs import LostLoadCriterion
from ..core.n2.screen_pairs import screen_pairs
from ..core.screening.findings import Findings
from ..errors import InputError
from ..inputs.study import read_study
from ..results import caveats
from ..results.overloads import Overloads
from ..results.progress import progress_bar
from ..results.screening_options import check_screening_options
from ..results.summary import counted, islanding_notice, status_notice
from ..results.tables import MAX_VIOLATIONS, contingency_table, violation_table
from ..results.verdict import ViolationCount

_BYTES_PER_GB = 1e9
# Whatever `memory_gb` allows, a run on this machine takes at most this share of the memory that the process has left.
_MAX_SHARE_OF_AVAILABLE_MEMORY = 0.8


@dataclass(frozen=True, repr=False, eq=False)
class N2Result(Overloads):
    """What `screen_n2` found. Print it for a summary.

    Attributes
    ----------
    violations
        A row per (pair, branch, snapshot) with an overload that neither outage causes alone, worst first.
    pairs
        The pairs that stand in `violations`, that cause islanding or lose too much load only together, or that are
        singular. Their loading, count and severity cover all of their new violations, also if `violations` is capped.
    pair_count
        How many pairs were checked.
    violation_count
        The exact number of new violations, also if the table is capped.
    n1_violation_count
        The number of violations in the intact grid and under single outages. `screen` lists those.
    capped
        Whether `max_violations` has cut `violations` down to the worst rows.
    base
        Where the base flows came from: "setpoints", "dispatch", "results" or "given".
    unrated
        How many monitored branches in service have no rating.
    undetermined
        How many monitored couplers lie in a loop of ideal switches, so that their flow is not known.
    verdict
        "insecure" if a branch is overloaded or too much load is lost, be it in the intact grid, under a single outage
        or under a pair. Otherwise "unproven" if a caveat is decisive, and else "secure".
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        True if nothing is violated, something was checked, and every outage, pair and flow could be solved.
    """

    pairs: pd.DataFrame
    pair_count: int
    n1_violation_count: int
    _singles: pd.DataFrame | None = None  # a row per single outage, like `ScreenResult.contingencies`

    def _sentences(self) -> list[str]:
        """Return the summary's sentences on what was screened and what was found."""
        return [
            f"Screened {counted(self.pair_count, 'pair')} {self._scope()}.",
            f"{counted(self.violation_count, 'new violation')}, "
            f"besides {self.n1_violation_count:,} that screen() reports.",
            *status_notice(self.pairs["status"], "Listed pairs"),
            *islanding_notice(self.pairs, self._names),
        ]

    def _limit_violations(self) -> list[ViolationCount]:
        """Return the number of overloads for the verdict, which also covers the intact grid and single outages."""
        return [ViolationCount(self.violation_count + self.n1_violation_count, "overload")]

    def _contingency_table(self) -> pd.DataFrame:
        """Return the single outages and the listed pairs in one table, for the verdict and the caveats."""
        if self._singles is None or not len(self._singles):
            return self.pairs
        if not len(self.pairs):
            return self._singles
        return pd.concat([self._singles, self.pairs])


@public_call
def screen_n2(
    net: Network,
    outages: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    base: BaseFlows = "auto",
    snapshots: SnapshotSelection = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    profiles: TimeSeries = None,
    closures: Closures = None,
    max_lost_load_mw: float | None = None,
    max_violations: int | None = MAX_VIOLATIONS,
    memory_gb: float = 2.0,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> N2Result:
    """Check every pair of outages, and report the overloads that neither causes alone.

    The slacks make up for any power that a pair loses.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` from `prepare` or `from_arrays`.
    outages
        The outages to pair up, as a list or a dict by name. By default each branch in service. An item may also be a
        unit, a bus, a `Split` or a list of elements, but its pairs then cost some hundred times as much.
    monitored
        The branches, ideal couplers and `Interface` objects whose limits are checked. By default every branch, and the
        couplers that have a rating. In a list, `...` stands for that default.
    base
        The flows before any outage. "setpoints" solves the DC power flow of the set points. So does "auto", except that
        it takes the dispatch of an optimised PyPSA network. "results" takes the flows that are stored on the network,
        AC ones included. Or give the MW of every branch in service, as a Series or as snapshots x branches.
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
    max_lost_load_mw
        An outage or a pair that loses more load than this is a violation. One that loses more than half of the load
        always is.
    max_violations
        The table `violations` keeps this many rows, those with the highest loadings. None keeps all. The counts stay
        exact.
    memory_gb
        The working memory of all threads or workers together, beside the network and the result.
    progress
        Whether to show a progress bar, in a terminal or notebook, once the run has taken two seconds.
    client
        A Dask `distributed.Client` to run on, in place of this machine's threads. The result is the same.
    attach
        Whether to put the tables on the network too, in place of the last study's. A `Model` never gets them.

    Returns
    -------
    N2Result
        The `verdict` and its `caveats`, and the tables `violations` and `pairs`.

    Raises
    ------
    InputError
        If an argument cannot be used, such as an empty outage or a `memory_gb` that is not positive.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point. A pair that has
        none gets the status "singular" instead.
    UnsupportedError
        If the network or `profiles` holds something that is not modelled.
    IslandingError
        If one of `closures` would join two islands.
    TooLargeError
        If `memory_gb`, or the memory that the process has left, is too little for this grid.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> circuits = lx.from_arrays(["A"] * 3, ["B"] * 3, [1, 1, 1], slack="A", injections={"B": -90}, ratings=80)
    >>> result = lx.screen_n2(circuits)
    >>> result.n1_violation_count, result.violation_count
    (0, 3)
    """
    options = check_screening_options(max_violations=max_violations, max_lost_load_mw=max_lost_load_mw)
    if not (isinstance(memory_gb, Real) and memory_gb > 0):
        raise InputError(f"memory_gb must be a positive number of GB, not {memory_gb!r}.")
    study = read_study(
        net,
        outages,
        monitored,
        base=base,
        snapshots=snapshots,
        profiles=profiles,
        ratings=ratings,
        emergency=emergency,
        closures=closures,
    )
    operation = study.operation
    single_outages = study.contingencies
    monitors = study.monitored_rows.monitors
    topologies = operation.snapshot_groups(study.limit_rules, unit_ranges=True)
    n_in_service = int((~single_outages.is_out_already).sum())
    pair_count = n_in_service * (n_in_service - 1) // 2
    memory_bytes = float(memory_gb) * _BYTES_PER_GB
    if client is None:
        memory_bytes = min(memory_bytes, _MAX_SHARE_OF_AVAILABLE_MEMORY * available_memory())

    with progress_bar(pair_count * len(operation), "pairs", wanted=progress) as advance:
        n1_findings, _ = screen_outages(
            topologies,
            single_outages.cases,
            monitors,
            skipped=single_outages.is_out_already,
            margin=options.margin,
            max_violations=0,  # these violations are counted, but not listed
            client=client,
        )
        # A pair is listed for its lost load only if neither of its outages loses too much alone.
        loses_too_much_alone = n1_findings.loses_too_much(options.max_lost_load_mw)
        pair_keys, pair_findings, violations, violation_count = screen_pairs(
            topologies,
            single_outages.cases,
            monitors,
            skipped=single_outages.is_out_already,
            max_violations=options.max_violations,
            memory_bytes=memory_bytes,
            criterion=LostLoadCriterion(options.max_lost_load_mw, loses_too_much_alone),
            client=client,
            advance=advance,
        )

    outage_names = single_outages.names.astype(str).to_numpy(dtype=object)
    pair_names = pd.Index(_pair_names(outage_names, pair_keys), name="contingency")
    # The violations give their pair by its key. The table needs its position among the listed pairs, which are sorted.
    violations = violations._replace(case=np.searchsorted(pair_keys, violations.case))
    unit_caveats = _unit_limit_caveats(study.host, outage_names, n1_findings, pair_findings)
    result = N2Result(
        violations=violation_table(violations, pair_names, study.monitored_rows.labels, operation.snapshot_labels),
        violation_count=violation_count,
        base=operation.base_name,
        unrated=int(n1_findings.unrated.sum()),
        _checked=n1_findings.n_checked_rows,
        _snapshots=len(operation),
        undetermined=n1_findings.n_undetermined,
        pairs=contingency_table(pair_findings, pair_names, max_lost_load_mw=options.max_lost_load_mw),
        pair_count=pair_count,
        n1_violation_count=n1_findings.violation_count,
        _singles=contingency_table(
            n1_findings, single_outages.names, single_outages.is_out_already, options.max_lost_load_mw
        ),
    )._concluded(operation, single_outages, unit_caveats)
    if study.will_attach(wanted=attach):
        study.prepared.host.attach_study({"violations": result.violations, "contingencies": result.pairs})
    return result


def _pair_names(outage_names: np.ndarray, keys: Any) -> Any:
    """Return a name such as "line:1+line:4" for one pair's key, or an array of names for an array of keys."""
    first, second = np.divmod(keys, max(len(outage_names), 1))
    return outage_names[first] + "+" + outage_names[second]


def _unit_limit_caveats(
    host: Host, outage_names: np.ndarray, n1_findings: Findings, pair_findings: Findings
) -> list[Caveat]:
    """Return the caveats on units that go beyond their limits, be it in the intact grid, after one outage or after two.

    The pairs' excesses are merged into those of `n1_findings`. There a pair's case number is its key plus the number of
    single outages, so that the two kinds can be told apart.
    """
    n_outages = len(outage_names)

    def name_of_case(case: int) -> object:
        return outage_names[case] if case < n_outages else _pair_names(outage_names, case - n_outages)

    excesses = n1_findings.unit_excesses
    excesses.merge(pair_findings.unit_excesses.shifted(n_outages))
    return list(caveats.unit_limit_caveats(excesses, host, name_of_case))
