"""What a study did not check, in sentences."""

from collections.abc import Iterator

import pandas as pd

from ...adapters.parts import some
from ...results.columns import described
from ...results.summary import Overloads, counted
from .subjects import Subjects

DC_MODEL = "Voltages, reactive power and losses: this is a DC power flow."
AC_MODEL = "Stability, protection and short circuits: this is a steady-state power flow."
_UNSOLVED = {
    "diverged": "whose power flow diverged",
    "singular": "with no DC power flow",
    "out_of_service": "whose elements are out of service already",
}


def unrated_branches(result: Overloads, table: pd.DataFrame, subjects: Subjects) -> pd.MultiIndex | None:
    """A result counts them. They have no loading, or one against a placeholder; None if that does not add up."""
    host = subjects.host
    blank = table["base_loading_percent"].isna().to_numpy() & table.index.isin(subjects.in_service())
    if blank.sum() < result.unrated:
        branch = subjects.branch_positions(table.index)
        blank = blank | ((branch >= 0) & (host.placeholder_ratings() & host.grid.closed)[branch])
    return table.index[blank] if blank.sum() == result.unrated else None


def without_rating(subjects: Subjects) -> Iterator[str]:
    """For a result that does not count them itself."""
    ratings = described(subjects.host, pd.DataFrame(index=subjects.in_service()), subjects.names)["rating_mw"]
    if count := int((ratings == float("inf")).sum()):
        yield f"The network has no rating for {counted(count, 'branch', 'branches')}."


def gaps(result: Overloads, cases: pd.DataFrame, subjects: Subjects) -> Iterator[str]:
    """What the study tried and could not do, and what its verdict does not weigh."""
    yield from (line for line in result._caveats() if "is capped" not in line)
    for status, why in _UNSOLVED.items():
        if len(names := cases.index[cases["status"] == status]):
            yield f"{counted(len(names), 'contingency', 'contingencies')} {why}: {some(names)}."
    if (lost := cases["lost_load_mw"][cases["lost_load_mw"] > 1e-6]).size:
        yield (
            f"Loss of supply does not count against the verdict: up to {lost.max():,.2f} MW of load is lost, "
            f"under {counted(len(lost), 'listed contingency', 'listed contingencies')}."
        )
    if (snapshots := subjects.host.snapshots) is not None and result._snapshots < len(snapshots):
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
