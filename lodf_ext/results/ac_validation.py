"""The table of `validate(ac=True)`: how far the AC screening is from the host's power flow, for each contingency."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..adapters.label_index import names_of
from ..core.ac.comparison import Difference
from ..core.arrays import Floats, Ints
from ..inputs.contingencies import Contingencies
from .tables import HOST_FAILED, OUT_OF_SERVICE, STATUS_NAMES


class _LargestErrors:
    """Per case, the largest error of one quantity in any snapshot so far, and the monitored row or bus that has it."""

    def __init__(self, n_cases: int) -> None:
        self.error = np.full(n_cases, np.nan)  # NaN until something has been compared
        self.position = np.full(n_cases, -1)

    def update(self, case: int, errors: Floats) -> None:
        """Take in the errors of one case in one snapshot, of which there may be none."""
        if len(errors) and (np.isnan(self.error[case]) or errors.max() > self.error[case]):
            self.error[case] = errors.max()
            self.position[case] = errors.argmax()


def difference_table(
    differences: Iterable[Difference], contingencies: Contingencies, cases: Ints, rows: pd.Index, buses: pd.Index
) -> pd.DataFrame:
    """Return a row for each of `cases`, with its status and its largest errors in any snapshot.

    `rows` and `buses` are the labels of the monitored rows and of the buses. The column `branch` names the row with the
    largest error in loading, and `bus` the bus with the largest error in voltage.
    """
    n_cases = len(contingencies.names)
    status = np.zeros(n_cases, dtype=np.int64)
    host_failed = np.zeros(n_cases, dtype=bool)
    solved_by_host = np.zeros(n_cases, dtype=bool)
    flow = _LargestErrors(n_cases)
    loading = _LargestErrors(n_cases)
    voltage = _LargestErrors(n_cases)
    for difference in differences:
        case = difference.case
        status[case] = max(status[case], difference.status)  # the higher status is the worse
        host_failed[case] |= difference.host_failed
        solved_by_host[case] |= difference.solved_by_host
        flow.update(case, difference.error_mw)
        loading.update(case, difference.error_percent)
        voltage.update(case, difference.error_pu)

    status_names = np.where(host_failed, HOST_FAILED, STATUS_NAMES[status])
    # Each list of labels ends with None, which the position -1 selects.
    row_names = np.array([*names_of(rows), None], dtype=object)
    bus_labels = np.append(buses.to_numpy(dtype=object), [None])
    columns = {
        "status": np.where(contingencies.is_out_already, OUT_OF_SERVICE, status_names),
        "max_error_mw": flow.error,
        "branch": row_names[loading.position],
        "max_error_percent": loading.error,
        "max_error_pu": voltage.error,
        "bus": bus_labels[voltage.position],
        "solved_by_host": solved_by_host,
    }
    return pd.DataFrame(columns, contingencies.names).iloc[cases]
