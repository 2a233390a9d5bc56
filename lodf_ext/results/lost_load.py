"""Lost load as a criterion: its argument, its columns, and what a summary says of it."""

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

PERCENT, VIOLATION = "lost_load_percent", "lost_load_violation"
_EXAMINED = 5  # of the contingencies that lose the most, for whether they lose the slack


def check_max_lost_load(max_lost_load_mw: Any) -> float:
    if max_lost_load_mw is None:
        return np.inf
    if isinstance(max_lost_load_mw, bool) or not (isinstance(max_lost_load_mw, Real) and float(max_lost_load_mw) >= 0):
        raise InputError(f"max_lost_load_mw must be 0 MW or more, or None for no limit, not {max_lost_load_mw!r}.")
    return float(max_lost_load_mw)


def violating(contingencies: pd.DataFrame) -> pd.DataFrame:
    """The rows that lose too much load, the worst first. The table of an earlier release does not say."""
    if VIOLATION not in contingencies:
        return contingencies.iloc[:0]
    rows = contingencies[contingencies[VIOLATION].to_numpy(dtype=bool)]
    return rows.sort_values([PERCENT, "lost_load_mw"], ascending=False, kind="stable") if len(rows) > 1 else rows


def explanation(contingencies: pd.DataFrame, names: Names | None, limit_mw: float | None, remedy: str) -> Iterator[str]:
    if not len(rows := violating(contingencies)):
        return
    blackouts = int((rows[PERCENT] > 100 * BLACKOUT_SHARE).sum())
    criteria = []
    if blackouts:
        criteria.append(
            f"more than half of the load is cut off under {counted(blackouts, 'contingency', 'contingencies')}"
        )
    if limit_mw is not None and (others := len(rows) - blackouts):
        more = counted(others, "contingency", "contingencies") if not blackouts else f"{others:,} more"
        criteria.append(f"more than {limit_mw:,.2f} MW is lost under {more}")
    worst, name = rows.iloc[0], str(rows.index[0])
    yield (
        f"Lost load: {', and '.join(criteria)}. The worst is {worst['lost_load_mw']:,.2f} MW ({worst[PERCENT]:.0f}%), "
        f"without {name if names is None else names.explained(name)}."
    )
    if remedy:
        yield f"The grid loses its slack. {remedy}"


def is_caused_by_lost_slack(contingencies: pd.DataFrame, host: Host, names: Names) -> bool:
    """Does one of the worst take out a slack, or part it from at least half of the supplied buses?"""
    grid = host.grid
    for name in violating(contingencies).index[:_EXAMINED]:
        before, outage = find_islands(grid), outage_of(host, names.members(name), single_circuit=False)
        slacks, after = slack_units(grid, before), grid.after(outage)
        if np.isin(slacks, outage.units).any():
            return True
        island = find_islands(after).island
        still_reached = np.isin(island, island[after.unit_bus[slacks]])[: grid.n_buses]
        if 2 * np.count_nonzero(still_reached & grid.real_bus) <= np.count_nonzero(before.energised & grid.real_bus):
            return True
    return False


def slack_remedy(operation: OperatingStates) -> str:
    if operation.shared_loss:
        return "No unit that shares the loss is left in the largest island. Give one there a capacity or a weight."
    return operation.host.lost_slack_remedy
