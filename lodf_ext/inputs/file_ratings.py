"""A MATPOWER case's further ratings, asked for by name."""

import numpy as np

from ..adapters.host import Host
from ..calls import warn
from ..errors import InputError
from . import labels
from .branch_values import BranchValues

FILE_RATINGS = {"RATE_B": "rate_b_mva", "RATE_C": "rate_c_mva"}  # the columns in which read_network keeps them


def file_ratings(host: Host, name: str, what: str) -> BranchValues:
    """Files write 0 where they have no figure, so such a branch keeps its own rating rather than lose its limit."""
    kinds = [kind for kind, table in host.tables.items() if table.metered.any()]
    columns = {kind: host.column(kind, FILE_RATINGS[name]) for kind in kinds}
    if all(column is None for column in columns.values()):
        raise InputError(f"{what}={name!r} needs a MATPOWER case that read_network has opened. Give MW or a factor.")
    mw = np.zeros(host.grid.n_branches)
    for kind, column in columns.items():
        if column is not None:
            mw[host.tables[kind].branches[:, 0]] = labels.numbers(column.to_frame(), name)[:, 0]
    given = np.flatnonzero(mw > 0)
    if not len(given):
        warn(f"{name} is 0 on every branch, so RATE_A is used in its place.", "file")
    return BranchValues(what, given, mw[given, None], {})
