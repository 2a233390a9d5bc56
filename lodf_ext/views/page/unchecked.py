"""Works out what a study did not check, for the report's list "Not checked". `contents.py` puts that list together."""

from collections.abc import Iterator

import pandas as pd

from ...results.overloads import Overloads
from ...results.summary import counted
from ...results.verdict import Assessment
from .subjects import SubjectLookup

NOT_IN_DC_MODEL = "Voltages, reactive power and losses: this is a DC power flow."
NOT_IN_AC_MODEL = "Stability, protection and short circuits: this is a steady-state power flow."


def unrated_branches(result: Overloads, branch_table: pd.DataFrame, subjects: SubjectLookup) -> pd.MultiIndex | None:
    """Return the labels of the monitored branches in service that have no rating, or None if they cannot be told.

    A result only counts them. In its `branch_table` they have no loading, or else a loading against a placeholder
    rating that stands for "no limit". The branches found in this way are trusted only if their number is that count.
    """
    host = subjects.host
    has_no_loading = branch_table["base_loading_percent"].isna().to_numpy()
    is_unrated = has_no_loading & branch_table.index.isin(subjects.branches_in_service())
    if is_unrated.sum() < result.unrated:
        branches = subjects.branch_positions(branch_table.index)
        has_placeholder = host.placeholder_ratings() & host.grid.closed
        is_unrated = is_unrated | ((branches >= 0) & has_placeholder[branches])
    return branch_table.index[is_unrated] if is_unrated.sum() == result.unrated else None


def caveat_sentences(result: Assessment, subjects: SubjectLookup) -> Iterator[str]:
    """Yield the result's caveats, and a sentence on the snapshots that a screening has left out."""
    for caveat in result._caveats:
        if caveat.kind != "capped":  # the page names dropped rows under "Left out of this page"
            yield caveat.message
    snapshots = subjects.host.snapshots
    if snapshots is not None and isinstance(result, Overloads) and result._snapshots < len(snapshots):
        yield f"{len(snapshots) - result._snapshots:,} of the network's {len(snapshots):,} snapshots."


def out_of_scope_sentences(monitored: pd.Index, contingencies: pd.Index, subjects: SubjectLookup) -> Iterator[str]:
    """Yield sentences on the branches that a screening was not asked to monitor, and the outages not in its list."""
    in_service = subjects.branches_in_service()
    n_unmonitored = int((~in_service.isin(monitored)).sum())
    if n_unmonitored:
        yield f"The loading of {counted(n_unmonitored, 'branch', 'branches')} in service but not monitored."

    members_by_contingency = [subjects.members(contingency) for contingency in contingencies]
    if not all(members_by_contingency):  # some contingency's elements are unknown, so it might cover any outage
        return
    all_members = {member for members in members_by_contingency for member in members}
    outaged_branches = {branch for member in all_members for branch in member.branches}
    n_never_outaged = len(set(subjects.branch_positions(in_service).tolist()) - outaged_branches)
    if n_never_outaged:
        yield f"The loss of {counted(n_never_outaged, 'branch', 'branches')} that no contingency takes out."

    missing_kinds = []
    if not any(member.buses for member in all_members):  # a unit or a bus is marked at a bus, and a branch is not
        missing_kinds.append("a generator, a load or a bus")
    if all(len(members) == 1 for members in members_by_contingency):
        missing_kinds.append("several elements at once")
    if missing_kinds:
        yield f"The loss of {', or of '.join(missing_kinds)}."
