"""One outage in one snapshot, with all that a picture of it needs."""

from typing import Any, NamedTuple

import numpy as np

from ...adapters.host import Host
from ...adapters.parts import Element, Member, list_names, name_of
from ...core.arrays import Bools, Floats, Ints
from ...core.network.grid import Outage
from ...core.screening.limits import MARGIN, TOLERANCE_MW, Limits
from ...inputs.contingencies import going_out, outage_of
from ...inputs.model import prepared_network
from ...inputs.monitored import read_monitored
from ...inputs.operation import OperatingStates
from ...inputs.ratings import LimitRules
from ...results.names import Names
from ...results.summary import counted
from ...studies.flows import monitored_flows


class OverloadKinds(NamedTuple):
    """Which rows are overloaded after the outage. In a picture of the intact grid, all count as new."""

    new: Bools
    worse: Bools  # overloaded before, and now more so
    old: Bools

    def titles(self) -> tuple[str, str, str]:
        new = "newly overloaded" if (self.worse | self.old).any() else "overloaded"
        return new, "overloaded before, now worse", "overloaded before"

    def tally(self, among: Bools) -> str:
        """Such as "3 overloads: 1 new, 2 no worse than before"."""
        counts = [int((kind & among).sum()) for kind in self]
        words = ("new", "worse than before", "no worse than before")
        detail = ", ".join(f"{count:,} {word}" for count, word in zip(counts, words, strict=True) if count)
        return "" if not any(counts) else counted(sum(counts), "overload") + f" ({detail})" * any(counts[1:])


class Scene(NamedTuple):
    """Arrays have one entry per monitored row. Flows are MW in either direction."""

    host: Host
    names: Names
    title: str
    subtitle: str  # the outage in words
    outage: Outage
    branch: Ints
    labels: Any
    before: Floats
    after: Floats
    rating: Floats  # inf where there is none
    limit: Floats
    overloads: OverloadKinds

    @property
    def out(self) -> Bools:
        return np.isin(self.branch, self.outage.branches)

    @property
    def loading(self) -> Floats:
        return 100 * self.after / self.rating

    def percent(self, row: int) -> str:
        """An overload never reads as 100%."""
        loading = float(100 * self.after[row] / self.rating[row])
        return f"{np.ceil(10 * loading) / 10:.1f}%" if 100.000001 < loading < 101 else f"{loading:,.0f}%"

    def label(self, row: int) -> str:
        return name_of(*self.labels[row])

    def words(self, row: int) -> str:
        item = self.names.element(self.label(row))
        return self.names.beside_label(item) if item else ""

    def ranked_overloads(self) -> Ints:
        """New ones, then those that got worse; each by the share of its rating that the outage adds to the overload."""
        added = np.maximum(self.after - np.maximum(self.before, self.limit), 0.0) / self.rating
        order = np.lexsort((-self.loading, -added.round(9)))
        return np.concatenate([order[kind[order]] for kind in self.overloads[:2]])


def _title(host: Host, members: list[Member]) -> str:
    out = [host.name(item) for item in members if isinstance(item, Element)]
    splits = [host.name(item) for item in members if not isinstance(item, Element)]
    title = ", ".join([f"without {list_names(out, 3)}"] * bool(out) + [f"with {list_names(splits, 2)}"] * bool(splits))
    return "W" + title[1:] if title else "Intact grid"


def scene(net: Any, outages: Any, monitored: Any, snapshot: Any, ratings: Any, emergency: Any, **options: Any) -> Scene:
    """Without a `snapshot`, the one in which the outage adds the most overload, else has the highest loading."""
    operation = OperatingStates(prepared_network(net), snapshots=None if snapshot is None else [snapshot], **options)
    host = operation.host
    members, monitored_rows = going_out(host, outages), read_monitored(host, monitored, distinct=True, couplers=True)
    before = np.abs(monitored_flows(operation, [], monitored_rows))
    after = np.abs(monitored_flows(operation, members, monitored_rows)) if members else before
    limits = Limits(*np.empty((3, *after.shape)))
    for group in operation.groups(LimitRules(host, monitored_rows, ratings, emergency, operation.index)):
        for whole, part in zip(limits, group.read(group.positions)[1], strict=True):
            whole[:, group.positions] = part
    known = ~np.isnan(before + after).any(axis=1)  # not so for a coupler in a loop, of which there was a warning
    before, after, limits = before[known], after[known], Limits(*(mw[known] for mw in limits))
    limit = limits.emergency if members else limits.normal
    excess = np.maximum(after - np.maximum(before, limit), 0.0)
    added, loading = ((mw / limits.rating).max(axis=0, initial=0.0).round(9) for mw in (excess, after))
    time = int(np.lexsort((-loading, -added))[0])
    before, after, rating, normal, limit = (mw[:, time] for mw in (before, after, *limits[:2], limit))

    over, already = after > limit + TOLERANCE_MW, (before > normal + TOLERANCE_MW) & bool(members)
    grown = after > before + MARGIN * normal + TOLERANCE_MW
    kinds = OverloadKinds(over & ~already, over & already & grown, over & already & ~grown)
    title = _title(host, members)
    if operation.index is not None and (len(operation) > 1 or snapshot is not None):
        title += f", snapshot {operation.index[[time]].tolist()[0]}"
    names, branch = (
        Names(host),
        np.where(monitored_rows.monitors.branch < 0, monitored_rows.rated, monitored_rows.monitors.branch),
    )
    words = (names.beside_label(item) if isinstance(item, Element) else names.words(item) for item in members)
    return Scene(
        host, names, title, " + ".join(filter(None, words)),
        outage_of(host, members, single_circuit=False), branch[known], monitored_rows.labels[known],
        before, after, rating, limit, kinds,
    )  # fmt: skip
