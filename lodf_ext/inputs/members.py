"""What goes out in each of many contingencies. The work per label is a few dictionary look-ups."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import Element, Member, SplitRows
from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import Outage
from ..core.outages.cases import BRANCH, BUS, UNIT, Cases, Events
from . import labels
from .splits import as_split, read_split

_PLAIN = {int, str, np.int64, np.str_}  # not bool, which a dictionary would take for 0 or 1


def named_members(host: Host, selection: Any) -> Iterator[Member]:
    """The elements, groups and splits that the selection names."""
    if split := as_split(host, selection):
        yield read_split(host, split)
    elif (
        labels.is_many(selection)
        and not isinstance(selection, Mapping)
        and getattr(selection, "ndim", 1) == 1
        and not labels.is_label(host, selection, host.line_type)
    ):
        for item in sorted(selection, key=str) if isinstance(selection, set | frozenset) else selection:
            yield from named_members(host, item)
    else:
        yield from labels.named(host, selection)


def in_service(host: Host, item: Member) -> bool:
    if isinstance(item, SplitRows):
        item = item.of_bus(host.bus_type)
    return bool(host.tables[item.type].in_service[item.row])


def expanded(host: Host, items: Iterable[Member]) -> list[Member]:
    """A group stands for those of its members that are in service, if any are."""
    found: list[Member] = []
    for item in items:
        members: Sequence[Member] = [item] if isinstance(item, SplitRows) else host.members(item)
        found += [member for member in members if in_service(host, member)] or members
    return list(dict.fromkeys(found))


def remaining_share(host: Host, branches: Any) -> Floats:
    """The share of each branch that stays when one circuit goes."""
    circuits = host.circuits[branches]
    return np.where(circuits > 1, 1 - 1 / np.maximum(circuits, 1), 0.0)


class MemberLists(NamedTuple):
    """Case k has the members `codes[first[k]:first[k + 1]]`. It holds no reference to the network."""

    first: Ints
    codes: Ints  # the rows of all tables are numbered in turn, and splits after them
    types: list[str]
    starts: Ints  # per type, and then for the splits
    splits: list[SplitRows]

    def member(self, code: int) -> Member:
        kind = int(np.searchsorted(self.starts, code, "right")) - 1
        row = code - int(self.starts[kind])
        return Element(self.types[kind], row) if kind < len(self.types) else self.splits[row]

    def __call__(self, case: int) -> list[Member]:
        return list(map(self.member, self.codes[self.first[case] : self.first[case + 1]].tolist()))


class MemberCodes:
    """Turns labels into the numbers of `MemberLists`."""

    def __init__(self, host: Host) -> None:
        self._host = host
        starts = np.cumsum([0, *(len(table.labels) for table in host.tables.values())])
        self._start = dict(zip(host.tables, starts.tolist(), strict=False))
        self._lists = MemberLists(ints(), ints(), list(host.tables), starts, [])
        self._splits: dict[SplitRows, int] = {}
        self._by_label: dict[str, dict[Any, int]] = {}
        self._by_text: dict[str, dict[str, int]] = {}
        self._names: dict[int, str] = {}

    def code(self, item: Member) -> int:
        if isinstance(item, Element):
            return self._start[item.type] + item.row
        if item not in self._splits:
            self._splits[item] = int(self._lists.starts[-1]) + len(self._splits)
            self._lists.splits.append(item)
        return self._splits[item]

    def of_rows(self, kind: str, rows: Ints) -> Ints:
        return self._start[kind] + rows

    def _labels(self, kind: Any) -> dict[Any, int]:
        """Empty for what is not exactly a type's name."""
        known = self._host.tables[kind].labels.tolist() if kind in self._start else ()
        self._by_label[kind] = dict(zip(known, range(self._start.get(kind, 0), 2**62), strict=False))
        return self._by_label[kind]

    def _known(self, item: Any) -> int | None:
        """For the usual ways to name one element. Any other way is None."""
        form = type(item)
        if form is tuple and len(item) == 2 and type(item[0]) is str and type(item[1]) in _PLAIN:
            return (self._by_label.get(item[0]) or self._labels(item[0])).get(item[1])
        if form is str:
            kind, _, label = item.partition(":")
            if kind in self._start and kind not in self._by_text:
                self._by_text[kind] = {str(label): code for label, code in self._labels(kind).items()}
            if kind in self._start:
                return self._by_text[kind].get(label)
        if form in _PLAIN and not (isinstance(item, str) and ":" in item):
            return self._known((self._host.line_type, item))
        return None

    def read(self, selection: Any) -> list[int]:
        """Distinct, in the order given."""
        if type(selection) is not list and (code := self._known(selection)) is not None:
            return [code]
        codes: Any = [None]
        if type(selection) is list or (
            type(selection) is tuple and not labels.is_label(self._host, selection, self._host.line_type)
        ):
            codes = list(map(self._known, selection))
        elif isinstance(selection, Mapping) and all(kind in self._start for kind in selection):
            rows = {kind: labels.indexes(value) for kind, value in selection.items()}
            if all(hasattr(own, "__len__") for own in rows.values()):
                codes = [self._known((kind, label)) for kind, own in rows.items() for label in own]
        if None in codes:
            codes = list(map(self.code, named_members(self._host, selection)))
        return list(dict.fromkeys(codes)) if len(codes) > 1 else codes

    def name(self, code: int) -> str:
        if code not in self._names:
            item = self._lists.member(code)
            if isinstance(item, Element):
                start, known = self._start[item.type], self._host.tables[item.type].labels.tolist()
                self._names |= {start + row: f"{item.type}:{label}" for row, label in enumerate(known)}
            else:
                self._names[code] = self._host.name(item)
        return self._names[code]

    def expanded(self, groups: list[list[int]]) -> list[list[int]]:
        """With the members of the host's groups in their place."""
        for kind, table in self._host.tables.items():
            if len(table.labels) and self._host.is_group(kind):
                codes = range(self._start[kind], self._start[kind] + len(table.labels))
                groups = [
                    list(map(self.code, expanded(self._host, map(self._lists.member, own))))
                    if any(code in codes for code in own)
                    else own
                    for own in groups
                ]
        return groups

    def in_service(self, codes: Ints) -> Bools:
        splits = np.array([in_service(self._host, split) for split in self._splits], dtype=bool)
        return np.concatenate([*(table.in_service for table in self._host.tables.values()), splits])[codes]

    def lists(self, first: Ints, codes: Ints) -> MemberLists:
        return self._lists._replace(first=first, codes=codes)


def cases_of(host: Host, lists: MemberLists, *, single_circuit: bool) -> Cases:
    """The same as `Cases.of` each one's `Host.outage`, table by table."""
    used = np.bincount(lists.codes, minlength=lists.starts[-1] + len(lists.splits)) > 0
    parts = [
        _each_alone(host, kind, rows, single_circuit=single_circuit)
        for kind, begin, stop in zip(lists.types, lists.starts, lists.starts[1:], strict=False)
        if len(rows := np.flatnonzero(used[begin:stop]))
    ]
    splits = [split for split, wanted in zip(lists.splits, used[lists.starts[-1] :], strict=True) if wanted]
    alone = Cases.concatenated([*parts, Cases.of([Outage(splits=(host.bus_split(split),)) for split in splits])])
    return Cases(alone.events.joined(lists.first, (np.cumsum(used) - 1)[lists.codes]))


def _each_alone(host: Host, kind: str, rows: Ints, *, single_circuit: bool) -> Cases:
    table, grid = host.tables[kind], host.grid
    if kind == host.bus_type:
        branches, (unit_bus, units) = np.arange(grid.n_branches), host.lost_with_buses
        owner = np.concatenate([grid.from_bus, grid.to_bus, unit_bus, rows])
        target = np.concatenate([branches, branches, units, rows])
        events = np.repeat([BRANCH, UNIT, BUS], [2 * len(branches), len(units), len(rows)])
        order = np.argsort(owner, kind="stable")
        first = np.searchsorted(owner[order], np.arange(grid.n_buses + 1))
        return Cases(Events(first, events[order], target[order], np.zeros(len(order)))).take(rows)
    target = np.hstack([table.branches[rows], table.units[rows]])
    events = np.where(np.arange(target.shape[1]) < table.branches.shape[1], BRANCH, UNIT)
    remaining, present = np.zeros(target.shape), target >= 0
    if single_circuit and table.metered.any():
        remaining[:, 0] = table.metered[rows] * remaining_share(host, target[:, 0])
    first = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return Cases(Events(first, np.broadcast_to(events, target.shape)[present], target[present], remaining[present]))


def type_like(host: Host, keys: Iterable[Any]) -> bool:
    """False proves that none of the keys is an element type, in any spelling."""
    words = re.sub(r"[\s_]", "", "\0".join(key for key in keys if isinstance(key, str)).casefold()).split("\0")
    plain = [name.casefold().replace("_", "") for name in host.tables]
    return not {name + ending for name in plain for ending in ("", "s", "es")}.isdisjoint(words)
