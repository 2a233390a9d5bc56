"""Lost load as a security criterion: checking its argument, finding its violations, and explaining them.

A contingency violates the criterion if it loses more than `max_lost_load_mw`, or more than half of all load, which is
a blackout. The core decides that (`core/screening/supply.py`), and `tables.py` writes it into the table of
contingencies, which is like `ScreenResult.contingencies`. The functions here read that table, mostly for `verdict.py`.
"""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..core.network.topology import find_islands, slack_units
from ..core.screening.supply import BLACKOUT_SHARE
from ..errors import InputError
from ..inputs.contingencies import outage_of
from ..inputs.operation import OperatingStates
from .names import Names
from .summary import counted

# Columns of the table of contingencies.
PERCENT_COLUMN = "lost_load_percent"  # the share of all load that is lost
VIOLATION_COLUMN = "lost_load_violation"  # True where the criterion is violated

# So many of the contingencies that lose the most load are examined for whether they lose the slack.
_EXAMINED_FOR_LOST_SLACK = 5


def check_max_lost_load(max_lost_load_mw: Any) -> float:
    """Return the user's limit in MW, with inf for None. Raises InputError unless it is a number, 0 or more."""
    if max_lost_load_mw is None:
        return np.inf
    if isinstance(max_lost_load_mw, bool) or not (isinstance(max_lost_load_mw, Real) and float(max_lost_load_mw) >= 0):
        raise InputError(f"max_lost_load_mw must be 0 MW or more, or None for no limit, not {max_lost_load_mw!r}.")
    return float(max_lost_load_mw)


def violating_contingencies(contingencies: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the contingencies that lose too much load, the worst first.

    A table that an earlier release has stored may lack the criterion's column, and then has no such rows.
    """
    if VIOLATION_COLUMN not in contingencies:
        return contingencies.iloc[:0]
    rows = contingencies[contingencies[VIOLATION_COLUMN].to_numpy(dtype=bool)]
    return rows.sort_values([PERCENT_COLUMN, "lost_load_mw"], ascending=False, kind="stable") if len(rows) > 1 else rows


def explanation(contingencies: pd.DataFrame, names: Names | None, limit_mw: float | None, remedy: str) -> Iterator[str]:
    """Yield a summary's lines on the contingencies that lose too much load, if there are any.

    `names` puts the worst contingency into words, and `limit_mw` is the study's `max_lost_load_mw`. `remedy` is the
    advice to give if the cause is a lost slack, and is empty otherwise.
    """
    rows = violating_contingencies(contingencies)
    if not len(rows):
        return
    n_blackouts = int((rows[PERCENT_COLUMN] > 100 * BLACKOUT_SHARE).sum())
    n_others = len(rows) - n_blackouts
    clauses = []
    if n_blackouts:
        how_many = counted(n_blackouts, "contingency", "contingencies")
        clauses.append(f"more than half of the load is cut off under {how_many}")
    if limit_mw is not None and n_others:
        how_many = f"{n_others:,} more" if n_blackouts else counted(n_others, "contingency", "contingencies")
        clauses.append(f"more than {limit_mw:,.2f} MW is lost under {how_many}")

    worst = rows.iloc[0]
    name = str(rows.index[0])
    yield (
        f"Lost load: {', and '.join(clauses)}. "
        f"The worst is {worst['lost_load_mw']:,.2f} MW ({worst[PERCENT_COLUMN]:.0f}%), "
        f"without {name if names is None else names.explained(name)}."
    )
    if remedy:
        yield f"The grid loses its slack. {remedy}"


def is_caused_by_lost_slack(contingencies: pd.DataFrame, host: Host, names: Names) -> bool:
    """Tell whether one of the worst violations of the criterion comes from losing the slack.

    It does if the contingency takes out a slack, or leaves the slacks with at most half of the buses they supplied.
    """
    grid = host.grid
    for name in violating_contingencies(contingencies).index[:_EXAMINED_FOR_LOST_SLACK]:
        intact_islands = find_islands(grid)
        slacks = slack_units(grid, intact_islands)
        outage = outage_of(host, names.members(name), single_circuit=False)
        outaged_grid = grid.after(outage)
        if np.isin(slacks, outage.units).any():
            return True
        island_of_bus = find_islands(outaged_grid).island
        slack_islands = island_of_bus[outaged_grid.unit_bus[slacks]]
        # A bus split adds buses at the end, which are not counted.
        still_supplied = np.isin(island_of_bus, slack_islands)[: grid.n_buses]
        n_supplied_before = np.count_nonzero(intact_islands.energised & grid.real_bus)
        if 2 * np.count_nonzero(still_supplied & grid.real_bus) <= n_supplied_before:
            return True
    return False


def slack_remedy(operation: OperatingStates) -> str:
    """Return the advice for a grid that loses its slack. It depends on whether the study shares losses among units."""
    if operation.shared_loss:
        return "No unit that shares the loss is left in the largest island. Give one there a capacity or a weight."
    return operation.host.lost_slack_remedy
