"""The table of an AC cross-check."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..adapters.host import names_of
from ..core.ac.comparison import Difference
from ..core.arrays import Ints
from ..inputs.contingencies import Contingencies
from .tables import HOST_FAILED, OUT_OF_SERVICE, STATUS_NAMES

_ERRORS = ["max_error_mw", "max_error_percent", "max_error_pu"]


def difference_table(
    found: Iterable[Difference], listed: Contingencies, chosen: Ints, rows: pd.Index, buses: pd.Index
) -> pd.DataFrame:
    """Per chosen contingency: the largest errors in any snapshot, and where they are."""
    count = len(listed.names)
    errors, places = np.full((count, 3), np.nan), np.full((count, 3), -1)
    status, (failed, by_host) = np.zeros(count, dtype=np.int64), np.zeros((2, count), dtype=bool)
    for one in found:
        status[one.case] = max(status[one.case], one.status)
        failed[one.case] |= one.host_failed
        by_host[one.case] |= one.by_host
        for kind, gaps in enumerate((one.mw, one.percent, one.pu)):
            if len(gaps) and not gaps.max() <= errors[one.case, kind]:
                errors[one.case, kind], places[one.case, kind] = gaps.max(), gaps.argmax()
    table = pd.DataFrame(errors, listed.names, _ERRORS).assign(
        status=np.where(listed.idle, OUT_OF_SERVICE, np.where(failed, HOST_FAILED, STATUS_NAMES[status])),
        branch=np.array([*names_of(rows), None], dtype=object)[places[:, 1]],
        bus=np.append(buses.to_numpy(dtype=object), [None])[places[:, 2]],
        solved_by_host=by_host,
    )
    return table[["status", _ERRORS[0], "branch", *_ERRORS[1:], "bus", "solved_by_host"]].iloc[chosen]
