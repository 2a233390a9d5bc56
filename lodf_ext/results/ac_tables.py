"""Turns the arrays of an AC screening into the labelled tables of `ACResult`, for `screen_ac`.

The engine keeps voltages in the structures that it uses for loadings. So the "loading" of a bus is its voltage in
percent, negated in the findings for the lower limits, and the "flow" of a voltage violation is its voltage in pu.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..core.ac.limit_check import PERCENT_PER_UNIT
from ..core.ac.refactorized import Mismatches
from ..core.ac.screening import Screening
from ..core.arrays import Floats, ints
from ..core.screening.findings import Findings, Status
from ..core.screening.violations import Violations
from ..inputs.contingencies import BASE, Contingencies
from .lost_load import PERCENT_COLUMN, VIOLATION_COLUMN
from .tables import branch_table, contingency_table, labelled_violations, snapshot_columns, violation_table

_MW_TO_MVA_COLUMNS = {"base_mw": "base_mva", "flow_mw": "flow_mva", "limit_mw": "limit_mva"}
# Severities are rounded to these decimals for sorting, so that numerical noise does not decide the order.
_THERMAL_SEVERITY_DECIMALS = 6
_VOLTAGE_SEVERITY_DECIMALS = 9
# A violated limit is the one on the change if it lies that far from the intact voltage, to within this.
_ROUNDING_PU = 1e-12


def ac_tables(
    screening: Screening,
    contingencies: Contingencies,
    rows: pd.MultiIndex,
    buses: pd.Index,
    snapshots: pd.Index | None,
    max_lost_load_mw: float,
) -> dict[str, Any]:
    """Return the five tables of `ACResult`, by the names of its fields.

    `rows`, `buses` and `snapshots` are the labels of the monitored rows, the buses and the study's snapshots, if it has
    any. A contingency that loses more than `max_lost_load_mw` is marked as a violation.
    """
    names = contingencies.names
    overloads = violation_table(screening.overloads.ranked(), names, rows, snapshots)
    return {
        "violations": overloads.rename(columns=_MW_TO_MVA_COLUMNS),
        "voltage_violations": _voltage_violation_table(screening.voltage_violations.ranked(), names, buses, snapshots),
        "branches": branch_table(screening.thermal, names, rows),
        "buses": _bus_table(screening.low_voltage, screening.high_voltage, names, buses),
        "contingencies": _contingency_table(screening, contingencies, max_lost_load_mw),
    }


def _vm_pu(signed_percent: Floats) -> Floats:
    """Return the findings' voltages in per unit. Their -inf, where no voltage was seen, becomes NaN."""
    return np.where(np.isfinite(signed_percent), np.abs(signed_percent) / PERCENT_PER_UNIT, np.nan)


def _voltage_violation_table(
    violations: Violations, case_names: pd.Index, buses: pd.Index, snapshots: pd.Index | None
) -> pd.DataFrame:
    """Return a row for each (contingency, bus, snapshot) of `violations`, in their order."""
    columns = {
        "bus": buses.take(violations.row),
        "base_vm_pu": violations.base_flow,
        "vm_pu": violations.flow,
        "limit_pu": violations.limit,
    }
    return labelled_violations(violations, case_names, columns, snapshots)


def add_criterion_column(voltage_violations: pd.DataFrame, max_change_pu: "pd.Series[float]") -> None:
    """Append the column `criterion`: "change" where a row violates its bus's `max_change_pu`, and else "range"."""
    table = voltage_violations
    distance_pu = (table["limit_pu"] - table["base_vm_pu"]).abs().to_numpy()
    is_change = np.abs(distance_pu - max_change_pu.loc[table["bus"]].to_numpy()) < _ROUNDING_PU
    table["criterion"] = np.where(is_change & (table["contingency"] != BASE), "change", "range")


def mismatch_table(
    mismatches: dict[tuple[int, int], Mismatches], case_names: pd.Index, buses: pd.Index, snapshots: pd.Index | None
) -> pd.DataFrame:
    """Return a row for each bus of `mismatches`, which is by (case, snapshot), in the order of those."""
    keys = sorted(mismatches)
    case, snapshot = np.repeat(ints(keys).reshape(-1, 2), [len(mismatches[key].buses) for key in keys], axis=0).T
    mva = np.concatenate([np.zeros(0, dtype=complex), *(mismatches[key].mva for key in keys)])
    columns = {
        "contingency": case_names.take(case),
        "bus": buses.take(np.concatenate([ints(), *(mismatches[key].buses for key in keys)])),
        "mismatch_mw": mva.real,
        "mismatch_mvar": mva.imag,
    }
    return pd.DataFrame(columns | snapshot_columns(snapshots, snapshot))


def _bus_table(low: Findings, high: Findings, case_names: pd.Index, buses: pd.Index) -> pd.DataFrame:
    """Return a row per bus, with its extreme voltages after an outage and in the intact grid."""
    cause_names = np.append(case_names.to_numpy(dtype=object), [None])  # the cause -1 selects None
    columns = {
        "min_vm_pu": _vm_pu(low.row_loading),
        "min_cause": cause_names[low.row_cause],
        "max_vm_pu": _vm_pu(high.row_loading),
        "max_cause": cause_names[high.row_cause],
        "base_min_vm_pu": _vm_pu(low.intact_loading),
        "base_max_vm_pu": _vm_pu(high.intact_loading),
        "violations": low.row_violations + high.row_violations,
    }
    return pd.DataFrame(columns, buses.rename("bus"))


def _contingency_table(screening: Screening, contingencies: Contingencies, max_lost_load_mw: float) -> pd.DataFrame:
    """Return a row per contingency: first those without a solution, then by thermal and then by voltage severity."""
    low = screening.low_voltage
    high = screening.high_voltage
    # The DC table comes sorted. Its index here is the case number, by which the voltage columns are put in that order.
    case_numbers = pd.RangeIndex(len(contingencies.names))
    table = contingency_table(screening.thermal, case_numbers, contingencies.is_out_already, max_lost_load_mw)
    cases = table.index.to_numpy()
    voltage_severity_pu = ((low.case_severity + high.case_severity) / PERCENT_PER_UNIT)[cases]
    # The two columns on lost load go last, so that the released columns keep their positions.
    lost_load_columns = {name: table.pop(name) for name in (PERCENT_COLUMN, VIOLATION_COLUMN)}
    table = table.assign(
        min_vm_pu=_vm_pu(low.case_loading)[cases],
        max_vm_pu=_vm_pu(high.case_loading)[cases],
        voltage_violations=(low.case_violations + high.case_violations)[cases],
        voltage_severity=voltage_severity_pu,
        solved_by_host=np.isin(cases, list(screening.host_reasons)),
        **lost_load_columns,
    )
    has_solution = screening.thermal.status[cases] < Status.HOST_FAILED
    thermal_key = -table["severity"].to_numpy().round(_THERMAL_SEVERITY_DECIMALS)
    voltage_key = -voltage_severity_pu.round(_VOLTAGE_SEVERITY_DECIMALS)
    order = np.lexsort((voltage_key, thermal_key, has_solution))  # the last key sorts first
    return table.iloc[order].set_axis(contingencies.names[cases[order]])
