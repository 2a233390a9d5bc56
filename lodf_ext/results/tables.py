"""Builds the DataFrames that the screening results share, from the core's `Findings` and `Violations`.

There are three: one row per monitored branch, one per contingency, and one per violation. The core works with
positions, and these functions put the user's labels on them. The checks of two arguments that decide what the table of
violations holds are here too.
"""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Bools, Floats, Ints
from ..core.outages.cases import INTACT
from ..core.screening.findings import Findings, Status
from ..core.screening.violations import Violations
from ..errors import InputError
from ..inputs.contingencies import BASE
from ..inputs.snapshots import has_scenarios
from .lost_load import PERCENT_COLUMN, VIOLATION_COLUMN

MAX_VIOLATIONS = 1_000_000  # the default of `max_violations`
STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)  # indexed by `Status`
# Two values of a `status` column:
OUT_OF_SERVICE = "out_of_service"
HOST_FAILED = "host_failed"

_NO_CAP = np.iinfo(np.int64).max // 2  # more rows than any table can have
_SORTING_DECIMALS = 9  # differences beyond these are rounding noise, which should not change the order of the rows


def check_max_violations(max_violations: Any) -> int:
    """Return `max_violations`, or a huge number for None. Raises InputError unless it is a whole number, 0 or more."""
    if max_violations is None:
        return _NO_CAP
    if not isinstance(max_violations, Integral) or max_violations < 0:
        raise InputError(f"max_violations must be a whole number of rows, or None for all, not {max_violations!r}.")
    return int(max_violations)


def check_margin(margin: Any) -> float:
    """Return `margin` as a float. Raises InputError unless it is a number, 0 or more.

    It is the share of its limit by which a base-case overload has to grow, to count again under a contingency.
    """
    if not (isinstance(margin, Real) and float(margin) >= 0):
        raise InputError(f"margin must be a share of the limit, 0 or more, not {margin!r}.")
    return float(margin)


def _nan_if_unknown(loading_percent: Floats) -> Floats:
    """Replace the -1 with which `Findings` marks an unknown loading by NaN."""
    return np.where(loading_percent >= 0, loading_percent, np.nan)


def branch_table(findings: Findings, names: pd.Index, rows: pd.MultiIndex) -> pd.DataFrame:
    """Return a row per monitored branch: its highest loading and the cause, its base-case loading and its violations.

    `names` are those of the contingencies, and `rows` the (element type, label) of each monitored row.
    """
    names_or_none = np.append(names.to_numpy(dtype=object), [None])  # the index -1, for no cause, picks the None
    columns = {
        "max_loading_percent": _nan_if_unknown(findings.row_loading),
        "cause": names_or_none[findings.row_cause],
        "base_loading_percent": _nan_if_unknown(findings.intact_loading),
        "violations": findings.row_violations,
    }
    return pd.DataFrame(columns, index=rows)


def contingency_table(
    findings: Findings, names: pd.Index, is_out_already: Bools | None = None, max_lost_load_mw: float = np.inf
) -> pd.DataFrame:
    """Return a row per contingency, sorted by falling severity, and among equals by falling loading.

    `names` are those of the contingencies, and `is_out_already` marks the ones whose elements are all out of service
    already. `max_lost_load_mw` is the limit of the lost-load criterion.
    """
    status = STATUS_NAMES[findings.status]
    if is_out_already is not None:
        status[is_out_already] = OUT_OF_SERVICE

    # Where no loss was recorded, a contingency that was solved has lost nothing. For any other it is not known.
    is_unsolved = findings.status >= Status.SINGULAR
    default_loss = np.where(is_unsolved, np.nan, 0.0)
    has_lost_load = np.isfinite(findings.lost_load)
    columns = {
        "status": status,
        "lost_load_mw": np.where(has_lost_load, findings.lost_load, default_loss),
        "lost_generation_mw": np.where(np.isfinite(findings.lost_generation), findings.lost_generation, default_loss),
        "max_loading_percent": _nan_if_unknown(findings.case_loading),
        "violations": findings.case_violations,
        "severity": findings.case_severity,
        PERCENT_COLUMN: np.where(has_lost_load, 100 * findings.lost_share, default_loss),
        VIOLATION_COLUMN: findings.loses_too_much(max_lost_load_mw),
    }
    loading = findings.case_loading.round(_SORTING_DECIMALS)
    severity = findings.case_severity.round(_SORTING_DECIMALS)
    order = np.lexsort((-loading, -severity))  # the last key sorts first
    return pd.DataFrame({name: values[order] for name, values in columns.items()}, index=names[order], copy=False)


def violation_table(
    found: Violations, names: pd.Index, rows: pd.MultiIndex, snapshots: pd.Index | None
) -> pd.DataFrame:
    """Return a row per overload in `found`, in the same order, with its branch, flows, limit and loading.

    `found.row` is a position in `rows`, the (element type, label) of each monitored row. For `names` and `snapshots`,
    see `labelled_violations`.
    """
    details = {
        "element_type": rows.levels[0].take(rows.codes[0][found.row]),
        "element": rows.levels[1].take(rows.codes[1][found.row]),
        "base_mw": found.base_flow,
        "flow_mw": found.flow,
        "limit_mw": found.limit,
        "loading_percent": found.loading,
    }
    return labelled_violations(found, names, details, snapshots)


def snapshot_columns(snapshots: pd.Index | None, positions: Ints) -> dict[str, pd.Index]:
    """Return the column `snapshot` for these positions, and `scenario` if there are some. None gives no column."""
    if snapshots is None:
        return {}
    if not has_scenarios(snapshots):
        return {"snapshot": snapshots.to_flat_index().take(positions)}
    return {  # the scenarios are the first level
        "snapshot": snapshots.droplevel(0).to_flat_index().take(positions),
        "scenario": snapshots.get_level_values(0).take(positions),
    }


def labelled_violations(
    found: Violations, names: pd.Index, details: dict[str, Any], snapshots: pd.Index | None
) -> pd.DataFrame:
    """Return a row per violation of any kind: its contingency, then the columns in `details`, then its snapshot.

    `found.case` is a position in `names`, or INTACT for the base case. `found.snapshot` is a position in `snapshots`.
    """
    names_and_base = names.append(pd.Index([BASE]))
    contingencies = names_and_base.take(np.where(found.case == INTACT, len(names), found.case))
    columns: dict[str, Any] = {"contingency": contingencies, **details}
    columns |= snapshot_columns(snapshots, found.snapshot)
    # With its dtype given, pandas does not infer another one for a column of objects.
    series = {name: pd.Series(values, dtype=values.dtype, copy=False) for name, values in columns.items()}
    return pd.DataFrame(series, copy=False)
