"""What an operator can do to a host's network, and a copy of it on which that is done."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.network.grid import Grid
from ..core.remedies.actions import Action
from .host import Host, Source
from .parts import Element, Ratings, SplitRows


class Tap(NamedTuple):
    """The `setting` of an action that moves a tap changer."""

    column: str
    position: int


class Edits(NamedTuple):
    """Some actions, in terms of the host's elements."""

    opened: list[Element]
    closed: list[Element]
    taps: list[tuple[Element, Tap]]
    angles: list[tuple[Element, float]]  # degrees, for the column `Controls.angle_column`
    splits: list[SplitRows]
    units: Ints  # these get the power below
    power: Floats  # their number x times, in MW injected

    @staticmethod
    def none(times: Ints) -> "Edits":
        return Edits([], [], [], [], [], times[:0], np.zeros((0, len(times))))


class Controls(ABC):
    """An action's `subject` is an Element. `times` are the host's, for the snapshots of the study."""

    angle_column: ClassVar[str] = ""  # of the transformer table

    def __init__(self, host: Host, source: Source, times: Ints) -> None:
        self.host, self.source, self.times = host, source, times

    def opening(self, item: Element) -> Action:
        return Action("open", item, switched=self.host.outage(item).branches)

    def openable(self) -> dict[str, Ints]:
        """The rows, by type, of what the search opens by default."""
        return self.host.single_outages()

    def closings(self, items: Iterable[Element] | None) -> list[Action]:
        """For those of the items that would connect something; by default for all that would."""
        return []

    def angle(self, item: Element) -> float:
        """The degrees in a transformer's `angle_column`."""
        column = self.host.column(item.type, self.angle_column)
        assert column is not None
        return float(column.iloc[item.row])

    def why_no_redispatch(self) -> str | None:
        """If the network has no place for one."""
        return None

    def voltages(self) -> Floats | None:
        """Buses x times in per unit, if ratings in MW depend on them."""
        return None

    def ratings(self, grid: Grid) -> Ratings | None:
        """Those of the host's grid with buses joined or parted; None if the host would refuse to solve that."""
        return self.host.ratings(self.times)

    def kept(self) -> "Controls":
        """The same on a private copy of the network, which the user's later edits do not reach."""
        return type(self)(self.host.frozen(), self.source, self.times)

    @abstractmethod
    def apply(self, edits: Edits) -> Any:
        """A copy of the network with the edits made, whose set points are the study's."""


def elements_of(host: Host, branches: Sequence[int] = (), units: Sequence[int] = ()) -> list[Element]:
    """The element that each branch or unit belongs to. A branch's own comes before its switches and its trafo3w."""
    found = []
    for field, positions in (("branches", branches), ("units", units)):
        owners: dict[int, Element] = {}
        wanted = np.zeros(max(host.grid.n_branches, len(host.grid.unit_bus)) + 1, dtype=bool)  # the last for -1
        wanted[list(positions)] = True
        for name, table in host.tables.items():
            if (listed := getattr(table, field)).size and len(positions):
                for row, column in np.argwhere(wanted[listed]).tolist():
                    owners.setdefault(int(listed[row, column]), Element(name, row))
        found += [owners[position] for position in positions]
    return found
