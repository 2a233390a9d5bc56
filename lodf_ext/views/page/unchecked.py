"""What a study did not check, in sentences."""

from collections.abc import Iterator

import pandas as pd

from ...results.overloads import Overloads
from ...results.summary import counted
from ...results.verdict import Assessment
from .subjects import Subjects

DC_MODEL = "Voltages, reactive power and losses: this is a DC power flow."
AC_MODEL = "Stability, protection and short circuits: this is a steady-state power flow."


def unrated_branches(result: Overloads, table: pd.DataFrame, subjects: Subjects) -> pd.MultiIndex | None:
    """A result counts them. They have no loading, or one against a placeholder; None if that does not add up."""
    host = subjects.host
    blank = table["base_loading_percent"].isna().to_numpy() & table.index.isin(subjects.in_service())
    if blank.sum() < result.unrated:
        branch = subjects.branch_positions(table.index)
        blank = blank | ((branch >= 0) & (host.placeholder_ratings() & host.grid.closed)[branch])
    return table.index[blank] if blank.sum() == result.unrated else None


def gaps(result: Assessment, subjects: Subjects) -> Iterator[str]:
    """The result's caveats, and the snapshots that it leaves out. What a cap drops is named elsewhere on the page."""
    yield from (caveat.message for caveat in result._caveats if caveat.kind != "capped")
    snapshots = subjects.host.snapshots
    if snapshots is not None and isinstance(result, Overloads) and result._snapshots < len(snapshots):
        yield f"{len(snapshots) - result._snapshots:,} of the network's {len(snapshots):,} snapshots."


def left_aside(monitored: pd.Index, cases: pd.Index, subjects: Subjects) -> Iterator[str]:
    """What the study was not asked to look at."""
    running = subjects.in_service()
    if count := int((~running.isin(monitored)).sum()):
        yield f"The loading of {counted(count, 'branch', 'branches')} in service but not monitored."
    members = list(map(subjects.members, cases))
    if all(members):
        parts = {part for own in members for part in own}
        taken = {branch for part in parts for branch in part.branches}
        if count := len(set(subjects.branch_positions(running).tolist()) - taken):
            yield f"The loss of {counted(count, 'branch', 'branches')} that no contingency takes out."
        kinds = ["a generator, a load or a bus"] * (not any(part.buses for part in parts))
        kinds += ["several elements at once"] * all(len(own) == 1 for own in members)
        if kinds:
            yield f"The loss of {', or of '.join(kinds)}."
