"""The tables that screening results share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats
from ..core.outages.cases import INTACT
from ..core.screening.findings import Findings, Status
from ..core.screening.violations import Violations
from ..errors import InputError
from ..inputs.contingencies import BASE
from ..inputs.snapshots import has_scenarios
from .lost_load import PERCENT, VIOLATION

MAX_VIOLATIONS = 1_000_000
STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)
OUT_OF_SERVICE, HOST_FAILED = "out_of_service", "host_failed"


def check_cap(max_violations: Any) -> int:
    if max_violations is None:
        return np.iinfo(np.int64).max // 2
    if not isinstance(max_violations, Integral) or max_violations < 0:
        raise InputError(f"max_violations must be a whole number of rows, or None for all, not {max_violations!r}.")
    return int(max_violations)


def check_margin(margin: Any) -> float:
    if not (isinstance(margin, Real) and float(margin) >= 0):
        raise InputError(f"margin must be a share of the limit, 0 or more, not {margin!r}.")
    return float(margin)


def seen(loading: Floats) -> Floats:
    return np.where(loading >= 0, loading, np.nan)


def branch_table(findings: Findings, names: pd.Index, rows: pd.MultiIndex) -> pd.DataFrame:
    table = {
        "max_loading_percent": seen(findings.row_loading),
        "cause": np.append(names.to_numpy(dtype=object), [None])[findings.row_cause],
        "base_loading_percent": seen(findings.intact_loading),
        "violations": findings.row_count,
    }
    return pd.DataFrame(table, rows)


def case_table(
    findings: Findings, names: pd.Index, idle: Bools | None = None, max_lost_load_mw: float = np.inf
) -> pd.DataFrame:
    """Most severe first; among equals, the highest loading."""
    status = STATUS_NAMES[findings.status]
    if idle is not None:
        status[idle] = OUT_OF_SERVICE
    unsolved = np.where(findings.status >= Status.SINGULAR, np.nan, 0.0)
    columns = {
        "status": status,
        "lost_load_mw": np.where(np.isfinite(findings.lost_load), findings.lost_load, unsolved),
        "lost_generation_mw": np.where(np.isfinite(findings.lost_generation), findings.lost_generation, unsolved),
        "max_loading_percent": seen(findings.case_loading),
        "violations": findings.case_count,
        "severity": findings.case_severity,
        PERCENT: np.where(np.isfinite(findings.lost_load), 100 * findings.lost_share, unsolved),
        VIOLATION: findings.loses_too_much(max_lost_load_mw),
    }
    order = np.lexsort((-findings.case_loading.round(9), -findings.case_severity.round(9)))
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, names[order], copy=False)


def violation_table(
    found: Violations, names: pd.Index, rows: pd.MultiIndex, snapshots: pd.Index | None
) -> pd.DataFrame:
    """`found.case` is a position in `names`."""
    details = {
        "element_type": rows.levels[0].take(rows.codes[0][found.row]),
        "element": rows.levels[1].take(rows.codes[1][found.row]),
        "base_mw": found.before,
        "flow_mw": found.flow,
        "limit_mw": found.limit,
        "loading_percent": found.loading,
    }
    return long_table(found, names, details, snapshots)


def long_table(found: Violations, names: pd.Index, details: dict[str, Any], snapshots: pd.Index | None) -> pd.DataFrame:
    """The details of each violation, between its contingency and its snapshot."""
    with_base = names.append(pd.Index([BASE]))
    cases = with_base.take(np.where(found.case == INTACT, len(names), found.case))
    columns: dict[str, Any] = {"contingency": cases, **details}
    if snapshots is not None:
        own = snapshots.droplevel(0) if has_scenarios(snapshots) else snapshots
        columns["snapshot"] = own.to_flat_index().take(found.snapshot)
        if own is not snapshots:
            columns["scenario"] = snapshots.get_level_values(0).take(found.snapshot)
    return pd.DataFrame(
        {name: pd.Series(values, dtype=values.dtype, copy=False) for name, values in columns.items()}, copy=False
    )
