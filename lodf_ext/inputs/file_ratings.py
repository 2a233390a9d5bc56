"""Reads "RATE_B" or "RATE_C" as the value of `ratings` or `emergency`, for `LimitRules`.

A MATPOWER case has three ratings per branch. `read_network` makes RATE_A the host's own rating, and keeps the other two
in extra columns of the branch tables.
"""

import numpy as np

from ..adapters.host import Host
from ..calls import warn
from ..errors import InputError
from . import labels
from .branch_values import BranchValues

FILE_RATINGS = {"RATE_B": "rate_b_mva", "RATE_C": "rate_c_mva"}  # the column that holds each


def file_ratings(host: Host, rating_name: str, argument_name: str) -> BranchValues:
    """Return the file's "RATE_B" or "RATE_C" as if the user had given it by branch, in the argument of that name.

    Files write 0 where they have no figure. Such a branch is left out, so it keeps its own rating rather than lose its
    limit.
    """
    rating_mw = np.zeros(host.grid.n_branches)
    has_column = False
    for element_type, table in host.tables.items():
        column = host.column(element_type, FILE_RATINGS[rating_name]) if table.metered.any() else None
        if column is not None:
            has_column = True
            rating_mw[table.branches[:, 0]] = labels.numbers(column.to_frame(), rating_name)[:, 0]
    if not has_column:
        raise InputError(
            f"{argument_name}={rating_name!r} needs a MATPOWER case that read_network has opened. Give MW or a factor."
        )
    rated_branches = np.flatnonzero(rating_mw > 0)
    if not len(rated_branches):
        warn(f"{rating_name} is 0 on every branch, so RATE_A is used in its place.", kind="file")
    return BranchValues(
        argument_name=argument_name, branches=rated_branches, values=rating_mw[rated_branches, None], interfaces={}
    )
