"""Contingency screening: what overloads, under which outage, and when."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
    PandapowerNet,
    SnapshotSelection,
    TimeSeries,
)
from ..calls import public_call
from ..core.n1.screen_outages import screen_outages
from ..core.screening.limits import MARGIN
from ..inputs.contingencies import read_cases
from ..inputs.model import prepared_network
from ..inputs.monitored import read_monitored, warn_of_coupler_loops
from ..inputs.operation import OperatingStates
from ..inputs.ratings import LimitRules
from ..results import caveats
from ..results.lost_load import check_max_lost_load
from ..results.overloads import Overloads
from ..results.progress import progress_bar
from ..results.summary import counted, split_notice, status_notice
from ..results.tables import MAX_VIOLATIONS, branch_table, case_table, check_cap, check_margin, violation_table

# The snapshots x branches loading is the one result that grows with both.
_LARGEST_HISTORY = 2**27


@dataclass(frozen=True, repr=False, eq=False)
class ScreenResult(Overloads):
    """What `screen` found.

    Attributes
    ----------
    violations
        A row per overloaded (contingency, branch, snapshot), worst first.
    branches
        Per monitored branch: its highest loading after any contingency, and the cause.
    contingencies
        Per contingency, most severe first. `severity` sums, over its violations, the percentage
        points of overload that it adds to the intact grid's.
    base
        Where the base flows came from: "setpoints", "dispatch", "results" or "given".
    violation_count
        The exact number of violations, also if the table is capped.
    unrated
        How many monitored branches in service have no rating.
    undetermined
        How many monitored couplers lie in a loop of ideal switches, so that their flow is not known.
    verdict
        "insecure" if a branch is overloaded or too much load is lost, else "unproven" if a caveat is decisive, else
        "secure".
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        Nothing is violated, something was checked, and every contingency and flow could be solved.
    """

    branches: pd.DataFrame
    contingencies: pd.DataFrame

    def _sentences(self) -> list[str]:
        table, after = self.contingencies, int(self.contingencies["violations"].sum())
        return [
            f"Screened {counted(len(table), 'contingency', 'contingencies')} {self._scope()}.",
            f"{counted(self.violation_count, 'violation')}: {self.violation_count - after:,} in the intact grid, "
            f"{after:,} under {counted(int((table['violations'] > 0).sum()), 'contingency', 'contingencies')}."
            if self.violation_count
            else "No violations.",
            *status_notice(table["status"]),
            *split_notice(table, self._names),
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
    margin: float = MARGIN,
    max_violations: int | None = MAX_VIOLATIONS,
    progress: bool = True,
    client: DaskClient | None = None,
    attach: bool = True,
) -> ScreenResult:
    """Find every overload after every contingency in every snapshot, without holding the LODF.

    `base`, `balance`, `snapshots`, `profiles`, `closures` and `single_circuit` are as in `flows`.

    Parameters
    ----------
    contingencies
        A list of elements or groups, or a dict of them by name. By default each branch in service.
    monitored
        Branches and interfaces; every branch by default.
    ratings
        MW by branch, or snapshots x branches, in place of the host's ratings.
    emergency
        The limit after an outage: a factor on the host's, or MW by branch.
    max_lost_load_mw
        A contingency that loses more load is a violation. One that loses more than half of the load always is.
    margin
        An overload of the intact grid counts again only if it grows by this share of its limit.
    max_violations
        The table keeps this many of the highest loadings. Counts stay exact.
    progress
        Show a bar if the run takes more than two seconds.
    client
        A Dask `distributed.Client` to run on, instead of this machine's threads.
    attach
        Also put the tables on the network.

    Returns
    -------
    ScreenResult
        The `verdict` and its `caveats`, and the tables `violations`, `branches` and `contingencies`.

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
    cap = check_cap(max_violations)
    margin = check_margin(margin)
    most_lost = check_max_lost_load(max_lost_load_mw)
    prepared = prepared_network(net)
    operation = OperatingStates(prepared, base, balance, snapshots, profiles, closures)
    host = operation.host
    listed, monitored_rows = (
        read_cases(host, contingencies, single_circuit=single_circuit),
        read_monitored(host, monitored, distinct=True, couplers=True),
    )
    warn_of_coupler_loops(host, monitored_rows)
    rules = LimitRules(host, monitored_rows, ratings, emergency, operation.index)
    attach = attach and not prepared.frozen
    shape = len(monitored_rows.labels), len(operation)
    history = (
        np.full(shape, np.nan) if attach and host.keeps_series and shape[0] * shape[1] <= _LARGEST_HISTORY else None
    )

    solved = np.flatnonzero(~listed.idle)
    with progress_bar(len(solved) * len(operation), "outages", wanted=progress) as advance:
        findings, found = screen_outages(
            operation.groups(rules, unit_ranges=True), listed.cases, monitored_rows.monitors, skipped=listed.idle,
            margin=margin, cap=cap, shared_loss=operation.shared_loss, loading=history, client=client, advance=advance,
        )  # fmt: skip

    result = ScreenResult(
        violations=violation_table(found, listed.names, monitored_rows.labels, operation.index),
        violation_count=findings.violation_count,
        base=operation.base_name,
        unrated=int(findings.unrated.sum()),
        _checked=findings.checked,
        _snapshots=len(operation),
        undetermined=findings.undetermined,
        branches=branch_table(findings, listed.names, monitored_rows.labels),
        contingencies=case_table(findings, listed.names, listed.idle, most_lost),
    )._concluded(operation, listed, caveats.of_units(findings.unit_excesses, host, listed.names.__getitem__))
    if attach:
        loading = (
            None if history is None else pd.DataFrame(history.T, operation.index, monitored_rows.labels, copy=False)
        )
        tables = {"violations": result.violations, "contingencies": result.contingencies}
        prepared.host.attach_study(tables, result.branches, loading)
    return result


@public_call
def run_screen(net: PandapowerNet, *, power_flow: Callable[..., object] | None = None, **kwargs: Any) -> None:
    """The `run=` function for pandapower's `run_timeseries`: a power flow, then `screen`.

    Log `res_line_n1` with an OutputWriter, giving it `index=net.line.index`.
    Keyword arguments of `screen` are passed on to it, and those of the power flow to that. Any other is an InputError.

    Parameters
    ----------
    power_flow
        By default `rundcpp`. With `runpp`, also pass base="results" to start from its flows.

    Returns
    -------
    None
        The tables are put on the network.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pandapower.networks
    >>> net = pandapower.networks.case6ww()
    >>> lx.run_screen(net, emergency=1.2)
    >>> len(net.res_line_n1)
    11
    """
    known = inspect.signature(screen).parameters.keys() - {"net"}
    for_screen: dict[str, Any] = {"progress": False} | {name: kwargs.pop(name) for name in known & kwargs.keys()}
    prepared_network(net).host.run_power_flow(net, power_flow, kwargs, {*known, "power_flow"})
    screen(net, **for_screen)
