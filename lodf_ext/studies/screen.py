"""Contingency screening: what overloads, under which outage, and when."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..core import screening
from ..core.arrays import Floats
from ..core.screening import Findings, Status
from ..errors import InputError
from . import reports
from .contingencies import Contingencies, read_cases
from .model import model_of
from .monitoring import LimitRules, Watched, watch
from .operation import Operation
from .progress import progress_bar
from .reports import MAX_VIOLATIONS, Report, counted, logger

# The snapshots x branches loading is the one result that grows with both.
_LARGEST_HISTORY = 2**27


@dataclass(frozen=True, repr=False, eq=False)
class ScreenResult(Report):
    """What `screen` found.

    Attributes
    ----------
    violations
        A row per overloaded (contingency, branch, snapshot), worst first.
    branches
        Per monitored branch: its highest loading after any contingency, and the cause.
    contingencies
        Per contingency, most severe first. `severity` sums the percentage points by which its
        violations exceed their limits.
    base
        Where the base flows came from: "setpoints", "dispatch", "results" or "given".
    violation_count
        The exact number of violations, also if the table is capped.
    unrated
        How many monitored branches in service have no rating.
    secure
        Something was checked, nothing is overloaded, and every contingency could be solved.
    """

    violations: pd.DataFrame
    branches: pd.DataFrame
    contingencies: pd.DataFrame
    base: str
    violation_count: int
    unrated: int
    secure: bool
    _snapshots: int

    @property
    def capped(self) -> bool:
        """Does `violations` hold only the worst rows?"""
        return len(self.violations) < self.violation_count

    def _sentences(self) -> list[str]:
        table, after = self.contingencies, int(self.contingencies["violations"].sum())
        checked = int(self.branches["base_loading_percent"].notna().sum())
        lines = [
            f"Screened {counted(len(table), 'contingency', 'contingencies')} on {counted(checked, 'branch', 'branches')} "
            f"in {counted(self._snapshots, 'snapshot')} (base: {self.base}).",
            f"{counted(self.violation_count, 'violation')}: {self.violation_count - after:,} in the intact grid, {after:,} "
            f"under {counted(int((table['violations'] > 0).sum()), 'contingency', 'contingencies')}."
            if self.violation_count
            else "No violations.",
            *reports.status_notice(table["status"]),
        ]
        if self.unrated:
            lines.append(reports.unrated_notice(self.unrated, self.unrated + checked))
        if self.capped:
            lines.append(reports.cap_notice(len(self.violations), self.violation_count))
        return lines

    def _highlights(self) -> pd.DataFrame:
        return self.violations


def screen(
    net: Any,
    contingencies: Any = None,
    monitored: Any = None,
    *,
    base: Any = "auto",
    balance: Any = "host",
    snapshots: Any = None,
    ratings: Any = None,
    emergency: Any = 1.0,
    profiles: Any = None,
    closures: Any = None,
    single_circuit: bool = False,
    margin: float = 0.001,
    max_violations: int | None = MAX_VIOLATIONS,
    progress: bool = True,
    client: Any = None,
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
    """
    cap = reports.check_cap(max_violations)
    if not (isinstance(margin, Real) and margin >= 0):
        raise InputError(f"margin must be a share of the limit, 0 or more, not {margin!r}.")
    prepared = model_of(net)
    operation = Operation(prepared, base, balance, snapshots, profiles, closures)
    host = operation.host
    listed, watched = read_cases(host, contingencies, single_circuit=single_circuit), watch(host, monitored, distinct=True)
    rules = LimitRules(host, watched, ratings, emergency, operation.index)
    attach = attach and not prepared.frozen
    shape = len(watched.labels), len(operation)
    history = np.full(shape, np.nan) if attach and host.keeps_series and shape[0] * shape[1] <= _LARGEST_HISTORY else None

    solved = np.flatnonzero(~listed.idle)
    with progress_bar(len(solved) * len(operation), "outages", wanted=progress) as advance:
        findings, found = screening.screen(
            operation.groups(rules), listed.cases, watched.monitors, skipped=listed.idle, margin=float(margin), cap=cap,
            shared_loss=operation.shared_loss, loading=history, client=client, advance=advance,
        )  # fmt: skip

    count = findings.intact_count + int(findings.case_count.sum())
    checked = findings.intact_loading >= 0
    result = ScreenResult(
        violations=reports.violation_table(found, listed.names, watched.labels, operation.index),
        branches=_branch_table(findings, listed, watched),
        contingencies=case_table(findings, listed.names, listed.idle),
        base=operation.base_name,
        violation_count=count,
        unrated=int(findings.unrated.sum()),
        secure=bool(not count and checked.any() and (findings.status != Status.SINGULAR).all()),
        _snapshots=len(operation),
    )
    if result.capped:
        logger.warning(reports.cap_notice(len(result.violations), count))
    if result.unrated and not checked.any():
        logger.warning(reports.unrated_notice(result.unrated, result.unrated))
    if attach:
        loading = None if history is None else pd.DataFrame(history.T, operation.index, watched.labels, copy=False)
        tables = {"violations": result.violations, "contingencies": result.contingencies}
        prepared.host.attach_study(tables, result.branches, loading)
    return result


def _seen(values: Floats) -> Floats:
    return np.where(values >= 0, values, np.nan)


def _branch_table(findings: Findings, listed: Contingencies, watched: Watched) -> pd.DataFrame:
    names = np.append(listed.names.to_numpy(dtype=object), [None])
    table = {
        "max_loading_percent": _seen(findings.row_loading),
        "cause": names[findings.row_cause],
        "base_loading_percent": _seen(findings.intact_loading),
        "violations": findings.row_count,
    }
    return pd.DataFrame(table, watched.labels)


def case_table(findings: Findings, names: pd.Index, idle: Any) -> pd.DataFrame:
    """Most severe first; among equals, the highest loading."""
    status = reports.STATUS_NAMES[findings.status]
    status[idle] = reports.OUT_OF_SERVICE
    unsolved = np.where(findings.status == Status.SINGULAR, np.nan, 0.0)
    columns = {
        "status": status,
        "lost_load_mw": np.where(np.isfinite(findings.lost_load), findings.lost_load, unsolved),
        "lost_generation_mw": np.where(np.isfinite(findings.lost_generation), findings.lost_generation, unsolved),
        "max_loading_percent": _seen(findings.case_loading),
        "violations": findings.case_count,
        "severity": findings.case_severity,
    }
    order = np.lexsort((-findings.case_loading.round(9), -findings.case_severity.round(9)))
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, names[order], copy=False)


def run_screen(net: Any, *, power_flow: Callable[[Any], object] | None = None, **kwargs: Any) -> None:
    """The `run=` function for pandapower's `run_timeseries`: a power flow, then `screen`.

    Log `res_line_n1` with an OutputWriter. Keyword arguments of `screen` are passed on to it.

    Parameters
    ----------
    power_flow
        By default `rundcpp`. With `runpp`, also pass base="results" to start from its flows.
    """
    (power_flow or model_of(net).host.run_power_flow)(net)
    known = inspect.signature(screen).parameters
    screen(net, **{"progress": False} | {name: value for name, value in kwargs.items() if name in known})
