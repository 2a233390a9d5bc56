"""The contingencies, elements and buses that the page names, each with its words and its place on the map."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import Element, Member, name_of
from ...core.arrays import Ints
from ...errors import InputError
from ...inputs.contingencies import BASE
from ...results.names import Names

_LONGEST_TEXT = 240


class Subject(NamedTuple):
    name: str
    detail: str = ""
    branches: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()


def clipped(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 1] + "\u2026"


class Subjects:
    """Words come from the network as it is now. What a contingency takes out comes from the result's own names."""

    def __init__(self, host: Host, studied: Names | None) -> None:
        self.host, self.names = host, Names(host)
        self.studied = studied or self.names
        self._gear = dict(zip(host.switchgear.rows.tolist(), host.switchgear.branch.tolist(), strict=True))
        self._known: dict[str, Subject] = {}
        self._check_same_grid()

    def _check_same_grid(self) -> None:
        """Each branch and bus of the study has to be there still, between the same buses."""
        now, then = self.names, self.studied
        kinds = [then.bus_type, *(kind for kind, table in self.host.tables.items() if table.metered.any())]
        if now.bus_type != then.bus_type:
            raise InputError("The result is from a network of another kind. Give the network that was studied.")
        bus = now.types[now.bus_type].labels.get_indexer(then.types[then.bus_type].labels)
        for kind in filter(then.types.__contains__, kinds):
            old, new = then.types[kind], now.types[kind]
            rows = new.labels.get_indexer(old.labels)
            differs = rows < 0
            for before, after in ((old.start, new.start[rows]), (old.end, new.end[rows])):
                differs |= (before >= 0) & (after >= 0) & (bus[before] != after)
            if differs.any():
                raise _another_network(name_of(kind, old.labels[differs.argmax()]))

    def element(self, label: str) -> Subject:
        """For "line:3"."""
        if label not in self._known:
            self._known[label] = self._element(label)
        return self._known[label]

    def _element(self, label: str) -> Subject:
        item = self.names.element(label)
        if item is None:
            if label.partition(":")[0] not in ("interface", "new_line"):
                raise _another_network(label)
            added = self.studied.element(label)
            if added is None:
                return Subject(label)
            ends = self.studied.types[added.type]
            return Subject(label, self.studied.beside_label(added), (), (ends.start[added.row], ends.end[added.row]))
        own, words = self.names.name(item), self.names.beside_label(item)
        if own and own != label.partition(":")[2] and not own.isdecimal():
            return Subject(own, label + words.removeprefix(own), *self._place(item))
        return Subject(label, words, *self._place(item))

    def _place(self, item: Element) -> tuple[tuple[int, ...], tuple[int, ...]]:
        if item.type == self.host.bus_type:
            return (), (item.row,)
        if item.type == "switch" and item.row in self._gear:
            return (self._gear[item.row],), ()
        outage = self.host.outage(item)
        return outage.branches, tuple(self.host.grid.unit_bus[list(outage.units)].tolist())

    def members(self, contingency: Hashable) -> list[Subject]:
        """What goes out; empty if that is not known."""
        return list(map(self._member, self.studied.members(contingency)))

    def _member(self, item: Member) -> Subject:
        if isinstance(item, Element):
            return self.element(name_of(item.type, self.studied.types[item.type].labels[item.row]))
        bus, moved = self._member(item.of_bus(self.studied.bus_type)), map(self._member, item.moved)
        return Subject(f"split {bus.name}", f"the new half has {', '.join(part.name for part in moved)}", (), bus.buses)

    def contingency(self, name: Hashable) -> Subject:
        if name == BASE:
            return Subject("intact grid")
        parts, item = self.members(name), self.studied.element(str(name))
        if item and self.studied.members(name) == [item]:
            return parts[0]
        return Subject(
            str(name),
            " + ".join(f"{part.name} ({part.detail})" if part.detail else part.name for part in parts[:12]),
            tuple(branch for part in parts for branch in part.branches),
            tuple(bus for part in parts for bus in part.buses),
        )

    def in_service(self) -> pd.MultiIndex:
        """The labels of the branches that carry a flow."""
        return self.host.branch_labels[self.host.grid.closed[self.host.metered]]

    def branch_positions(self, labels: pd.MultiIndex) -> Ints:
        """-1 for what is no branch of the network."""
        return np.append(self.host.metered, -1)[self.host.branch_labels.get_indexer(labels)]


def _another_network(label: str) -> InputError:
    return InputError(f"The result's {label} is missing or elsewhere in this network. Give the one that was studied.")
