"""The tables of an AC screening."""

from typing import Any

import numpy as np
import pandas as pd

from ..core.ac.screening import Screening
from ..core.ac.tally import PERCENT_PER_UNIT
from ..core.arrays import Floats
from ..core.screening.findings import Findings, Status
from ..core.screening.violations import Violations
from ..inputs.contingencies import Contingencies
from .lost_load import PERCENT, VIOLATION
from .tables import branch_table, case_table, long_table, violation_table

_IN_MVA = {"base_mw": "base_mva", "flow_mw": "flow_mva", "limit_mw": "limit_mva"}


def ac_tables(
    found: Screening,
    listed: Contingencies,
    rows: pd.MultiIndex,
    buses: pd.Index,
    snapshots: pd.Index | None,
    max_lost_load_mw: float,
) -> dict[str, Any]:
    names = listed.names
    return {
        "violations": violation_table(found.overloads.ranked(), names, rows, snapshots).rename(columns=_IN_MVA),
        "voltage_violations": _voltage_table(found.excursions.ranked(), names, buses, snapshots),
        "branches": branch_table(found.thermal, names, rows),
        "buses": _bus_table(found.low, found.high, names, buses),
        "contingencies": _case_table(found, listed, max_lost_load_mw),
    }


def _vm(levels: Floats) -> Floats:
    return np.where(np.isfinite(levels), np.abs(levels) / PERCENT_PER_UNIT, np.nan)


def _voltage_table(found: Violations, names: pd.Index, buses: pd.Index, snapshots: pd.Index | None) -> pd.DataFrame:
    details = {"bus": buses.take(found.row), "base_vm_pu": found.before, "vm_pu": found.flow, "limit_pu": found.limit}
    return long_table(found, names, details, snapshots)


def _bus_table(low: Findings, high: Findings, names: pd.Index, buses: pd.Index) -> pd.DataFrame:
    causes = np.append(names.to_numpy(dtype=object), [None])
    table = {
        "min_vm_pu": _vm(low.row_loading),
        "min_cause": causes[low.row_cause],
        "max_vm_pu": _vm(high.row_loading),
        "max_cause": causes[high.row_cause],
        "base_min_vm_pu": _vm(low.intact_loading),
        "base_max_vm_pu": _vm(high.intact_loading),
        "violations": low.row_count + high.row_count,
    }
    return pd.DataFrame(table, buses.rename("bus"))


def _case_table(found: Screening, listed: Contingencies, max_lost_load_mw: float) -> pd.DataFrame:
    """Those without a solution first; then by severity, which is thermal, and by how far voltages are out."""
    low, high = found.low, found.high
    table = case_table(found.thermal, pd.RangeIndex(len(listed.names)), listed.idle, max_lost_load_mw)
    later = {name: table.pop(name) for name in (PERCENT, VIOLATION)}  # the released columns keep their places
    cases, excess = table.index.to_numpy(), (low.case_severity + high.case_severity) / PERCENT_PER_UNIT
    table = table.assign(
        min_vm_pu=_vm(low.case_loading)[cases],
        max_vm_pu=_vm(high.case_loading)[cases],
        voltage_violations=(low.case_count + high.case_count)[cases],
        voltage_severity=excess[cases],
        solved_by_host=np.isin(cases, list(found.by_host)),
        **later,
    )
    solved = found.thermal.status[cases] < Status.HOST_FAILED
    order = np.lexsort((-excess[cases].round(9), -table["severity"].to_numpy().round(6), solved))
    return table.iloc[order].set_axis(listed.names[cases[order]])
