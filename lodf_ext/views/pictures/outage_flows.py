"""Computes the DC flows before and after one outage in one snapshot, and sorts its overloads into new and old ones.

`lx.plot.flows` and `lx.plot.network` both draw the `OutageFlows` that `compute_outage_flows` returns. A row is a
monitored branch, interface or coupler.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import Element, Member, list_names, name_of
from ...aliases import Elements, Megawatts, MonitoredBranches
from ...core.arrays import Bools, Floats, Ints
from ...core.network.grid import Outage
from ...core.screening.limits import DEFAULT_MARGIN, TOLERANCE_MW, Limits
from ...inputs.contingencies import outage_of, read_outage_members
from ...inputs.monitored import read_monitored
from ...inputs.operation import OperatingStates
from ...inputs.ratings import LimitRules
from ...results.names import Names
from ...results.summary import counted
from ...studies.flows import monitored_flows

# Shares of a rating are compared to this many decimals, so that rounding errors do not decide between equal ones.
_RANKING_DECIMALS = 9
# A loading in this range is an overload that whole percent could show as "100%".
_SLIGHT_OVERLOAD_FROM_PERCENT = 100.000001
_SLIGHT_OVERLOAD_TO_PERCENT = 101
_MAX_OUTAGES_IN_TITLE = 3
_MAX_SPLITS_IN_TITLE = 2

WORSE_OVERLOAD_LABEL = "overloaded before, now worse"
OLD_OVERLOAD_LABEL = "overloaded before"


class Overloaded(NamedTuple):
    """Masks of the rows that are overloaded after the outage. In a picture of the intact grid, all count as new."""

    new: Bools  # not overloaded before the outage
    worse: Bools  # overloaded before, and more so after
    old: Bools  # overloaded before, and no worse after

    @property
    def new_label(self) -> str:
        """The legend's entry for new overloads, which says "newly" only if there are others."""
        return "newly overloaded" if (self.worse | self.old).any() else "overloaded"

    def count_in_words(self, among: Bools) -> str:
        """Count the overloads among some rows, as in "3 overloads (1 new, 2 worse than before)". Without any: ""."""
        counts = {
            "new": int((self.new & among).sum()),
            "worse than before": int((self.worse & among).sum()),
            "no worse than before": int((self.old & among).sum()),
        }
        total = sum(counts.values())
        if not total:
            return ""
        if total == counts["new"]:
            return counted(total, "overload")
        breakdown = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        return f"{counted(total, 'overload')} ({breakdown})"


class OutageFlows(NamedTuple):
    """All that a picture of an outage needs. Each array has one entry per row, and flows are magnitudes."""

    host: Host
    names: Names
    title: str  # the outage by its labels, and the snapshot, such as "Without line:3"
    subtitle: str  # the outage by the user's names, buses and kV
    outage: Outage  # empty for the intact grid
    branch: Ints  # the row's branch in the grid; -1 for an interface
    labels: pd.MultiIndex  # (element_type, element)
    before_mw: Floats
    after_mw: Floats
    rating_mw: Floats  # the flow at 100% loading; inf where there is none
    limit_mw: Floats  # the emergency limit, or for the intact grid the normal one; inf where there is none
    overloaded: Overloaded

    @property
    def is_outaged(self) -> Bools:
        """Per row: whether the outage takes its branch out."""
        return np.isin(self.branch, self.outage.branches)

    @property
    def loading_percent(self) -> Floats:
        """Per row: the loading after the outage."""
        return 100 * self.after_mw / self.rating_mw

    def loading_text(self, row: int) -> str:
        """Return a row's loading in whole percent. One just above 100% is rounded up to a tenth, to show it is over."""
        percent = float(100 * self.after_mw[row] / self.rating_mw[row])
        if _SLIGHT_OVERLOAD_FROM_PERCENT < percent < _SLIGHT_OVERLOAD_TO_PERCENT:
            return f"{np.ceil(10 * percent) / 10:.1f}%"
        return f"{percent:,.0f}%"

    def label(self, row: int) -> str:
        """Return a row's label, such as "line:3"."""
        return name_of(*self.labels[row])

    def description(self, row: int) -> str:
        """Return the name, buses and kV of a row's element, or "" for an interface."""
        element = self.names.element(self.label(row))
        return self.names.describe_beside_label(element) if element else ""

    def ranked_overloads(self) -> Ints:
        """Return the rows with a new overload, followed by those whose overload got worse.

        Each group is sorted by the overload that the outage adds as a share of the rating, and then by loading.
        """
        added_share = _added_overload_mw(self.before_mw, self.after_mw, self.limit_mw) / self.rating_mw
        order = np.lexsort((-self.loading_percent, -added_share.round(_RANKING_DECIMALS)))
        return np.concatenate([order[self.overloaded.new[order]], order[self.overloaded.worse[order]]])


def compute_outage_flows(
    operation: OperatingStates,
    outages: Elements | None,
    *,
    monitored: MonitoredBranches,
    ratings: Megawatts | None,
    emergency: Megawatts,
    snapshot_was_given: bool,
) -> OutageFlows:
    """Solve each snapshot of `operation` with and without the outages, and return the flows of the worst one.

    The worst is the one in which the outage adds the most overload to a row, or else the one with the highest loading.
    The title names it if there was a choice, or if `snapshot_was_given` by the user.
    """
    host = operation.host
    members = read_outage_members(host, outages)
    monitored_rows = read_monitored(host, monitored, for_limits=True, couplers=True)

    # These arrays are rows x snapshots.
    before_mw = np.abs(monitored_flows(operation, [], monitored_rows))
    after_mw = np.abs(monitored_flows(operation, members, monitored_rows)) if members else before_mw
    rules = LimitRules(host, monitored_rows, ratings, emergency, operation.snapshot_labels)
    limits = _limits_in_all_snapshots(operation, rules, after_mw.shape)

    # A coupler in a loop has no determined flow, of which `monitored_flows` has warned. Its row is dropped.
    has_flow = ~np.isnan(before_mw + after_mw).any(axis=1)
    before_mw = before_mw[has_flow]
    after_mw = after_mw[has_flow]
    rating_mw = limits.rating[has_flow]
    normal_limit_mw = limits.normal[has_flow]
    limit_mw = limits.emergency[has_flow] if members else normal_limit_mw

    snapshot = _worst_snapshot(before_mw, after_mw, limit_mw, rating_mw)
    title = _outage_title(host, members)
    if operation.snapshot_labels is not None and (len(operation) > 1 or snapshot_was_given):
        title += f", snapshot {operation.snapshot_labels[[snapshot]].tolist()[0]}"  # `tolist` gives plain Python values

    # A coupler is monitored as an interface, so its branch is the one under which its rating stands.
    branch = np.where(monitored_rows.monitors.branch < 0, monitored_rows.rated_branch, monitored_rows.monitors.branch)
    names = Names(host)
    return OutageFlows(
        host=host,
        names=names,
        title=title,
        subtitle=_outage_description(names, members),
        outage=outage_of(host, members, single_circuit=False),
        branch=branch[has_flow],
        labels=monitored_rows.labels[has_flow],
        before_mw=before_mw[:, snapshot],
        after_mw=after_mw[:, snapshot],
        rating_mw=rating_mw[:, snapshot],
        limit_mw=limit_mw[:, snapshot],
        overloaded=_classify_overloads(
            before_mw=before_mw[:, snapshot],
            after_mw=after_mw[:, snapshot],
            normal_limit_mw=normal_limit_mw[:, snapshot],
            limit_mw=limit_mw[:, snapshot],
            has_outage=bool(members),
        ),
    )


def _limits_in_all_snapshots(operation: OperatingStates, rules: LimitRules, shape: tuple[int, ...]) -> Limits:
    """Return the limits in MW as arrays of `shape`, rows x snapshots. They are read topology by topology."""
    limits = Limits(rating=np.empty(shape), normal=np.empty(shape), emergency=np.empty(shape))
    for group in operation.snapshot_groups(rules):
        _, group_limits = group.read(group.positions)
        limits.rating[:, group.positions] = group_limits.rating
        limits.normal[:, group.positions] = group_limits.normal
        limits.emergency[:, group.positions] = group_limits.emergency
    return limits


def _added_overload_mw(before_mw: Floats, after_mw: Floats, limit_mw: Floats) -> Floats:
    """Return by how much the flow after the outage exceeds both the limit and the flow before, or else 0."""
    return np.maximum(after_mw - np.maximum(before_mw, limit_mw), 0.0)


def _worst_snapshot(before_mw: Floats, after_mw: Floats, limit_mw: Floats, rating_mw: Floats) -> int:
    """Return the snapshot with the largest added overload, and among equals the highest loading.

    The arrays are rows x snapshots.
    """

    def largest_share_of_rating(mw: Floats) -> Floats:
        return (mw / rating_mw).max(axis=0, initial=0.0).round(_RANKING_DECIMALS)

    added_overload = largest_share_of_rating(_added_overload_mw(before_mw, after_mw, limit_mw))
    loading = largest_share_of_rating(after_mw)
    return int(np.lexsort((-loading, -added_overload))[0])


def _classify_overloads(
    *, before_mw: Floats, after_mw: Floats, normal_limit_mw: Floats, limit_mw: Floats, has_outage: bool
) -> Overloaded:
    """Sort the overloaded rows by kind. One is worse only if it grows by `DEFAULT_MARGIN` of its limit."""
    is_overloaded = after_mw > limit_mw + TOLERANCE_MW
    was_overloaded = before_mw > normal_limit_mw + TOLERANCE_MW if has_outage else np.zeros_like(is_overloaded)
    has_grown = after_mw > before_mw + DEFAULT_MARGIN * normal_limit_mw + TOLERANCE_MW
    return Overloaded(
        new=is_overloaded & ~was_overloaded,
        worse=is_overloaded & was_overloaded & has_grown,
        old=is_overloaded & was_overloaded & ~has_grown,
    )


def _outage_title(host: Host, members: list[Member]) -> str:
    """Return "Without" and the outaged elements, "With" and the bus splits, both of these, or "Intact grid"."""
    outaged = [host.name(member) for member in members if isinstance(member, Element)]
    splits = [host.name(member) for member in members if not isinstance(member, Element)]
    clauses = []
    if outaged:
        clauses.append(f"without {list_names(outaged, _MAX_OUTAGES_IN_TITLE)}")
    if splits:
        clauses.append(f"with {list_names(splits, _MAX_SPLITS_IN_TITLE)}")
    if not clauses:
        return "Intact grid"
    title = ", ".join(clauses)
    return title[0].upper() + title[1:]


def _outage_description(names: Names, members: list[Member]) -> str:
    """Return the names, buses and kV of what goes out, without the labels that the title has already."""
    descriptions = [
        names.describe_beside_label(member) if isinstance(member, Element) else names.describe(member)
        for member in members
    ]
    return " + ".join(description for description in descriptions if description)
