"""The interface through which `remedies` learns what can be switched in a host's network, and applies its actions.

The search works on the `Grid`, where an `Action` changes numbered branches and units. `Controls` lists the switching
actions that the host allows. Once actions are chosen, they are restated as `Edits` of the host's elements, and
`Controls.apply` makes those on a copy of the network. `secure_dispatch` writes its set points in the same way.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..core.arrays import Floats, Ints, ints
from ..core.network.grid import Grid
from ..core.remedies.actions import Action
from .host import Host
from .parts import Element, Ratings, Source, SplitRows


class Tap(NamedTuple):
    """The `setting` of an action that moves a tap changer."""

    column: str  # the column of the transformer's table that holds this tap changer's position
    position: int  # the new position


class Edits(NamedTuple):
    """A set of actions, stated as changes to the host's elements."""

    opened: list[Element]  # the branches and switches to open
    closed: list[Element]  # those to close
    taps: list[tuple[Element, Tap]]  # transformers, with their new tap position
    angles: list[tuple[Element, float]]  # transformers, with the new degrees in their `Controls.angle_column`
    splits: list[SplitRows]  # the buses to split
    units: Ints  # the units that get a new set point
    power: Floats  # `units` x snapshots: those set points, in MW injected

    @staticmethod
    def none(times: Ints) -> "Edits":
        """Return edits that change nothing in these snapshots."""
        return Edits(opened=[], closed=[], taps=[], angles=[], splits=[], units=ints(), power=np.zeros((0, len(times))))


class Controls(ABC):
    """The switching actions on one host's network. Each adapter has a subclass, which must define `apply`.

    `source` says where the study takes the units' power from, and `times` are the positions of the study's snapshots in
    `host.snapshots`. The `subject` of each action that is returned is an `Element`.
    """

    angle_column: ClassVar[str] = ""  # the column of the transformer table that holds the phase shift in degrees

    def __init__(self, host: Host, source: Source, times: Ints) -> None:
        self.host = host
        self.source = source
        self.times = times

    def opening_action(self, item: Element) -> Action:
        """Return the action that opens this branch or switch."""
        return Action(kind="open", subject=item, switched=self.host.outage(item).branches)

    def openable_rows(self) -> dict[str, Ints]:
        """Return, by element type, the table rows that the search tries to open if the user names no candidates."""
        return self.host.single_outages()

    def closing_actions(self, items: Iterable[Element] | None) -> list[Action]:
        """Return a closing action for each of `items` that would connect something. None stands for all elements."""
        return []

    def angle_degrees(self, item: Element) -> float:
        """Return the degrees that stand in this transformer's `angle_column`."""
        degrees = self.host.column(item.type, self.angle_column)
        assert degrees is not None
        return float(degrees.iloc[item.row])

    def why_no_redispatch(self) -> str | None:
        """Return why the network cannot store a redispatch, as a clause for a message, or None if it can."""
        return None

    def voltages_pu(self) -> Floats | None:
        """Return the voltages on which the ratings in MW depend, in per unit as buses x times; None if they do not.

        A rating in amperes gives other MW once switching has joined its bus to a unit that holds another voltage.
        """
        return None

    def ratings(self, grid: Grid) -> Ratings | None:
        """Return the ratings in `grid`, which is the host's grid with some buses joined or split.

        Return None if the host would refuse to solve that grid.
        """
        return self.host.ratings(self.times)

    def on_private_copy(self) -> "Controls":
        """Return the same controls on a private copy of the network, which the user's later edits do not reach."""
        return type(self)(self.host.frozen(), self.source, self.times)

    @abstractmethod
    def apply(self, edits: Edits) -> Any:
        """Return a copy of the network with the edits made. Its other set points are those that the study used."""


def elements_of(host: Host, branches: Sequence[int] = (), units: Sequence[int] = ()) -> list[Element]:
    """Return the element that each of `branches` belongs to, followed by that of each of `units`."""
    branches_by_type = {element_type: table.branches for element_type, table in host.tables.items()}
    units_by_type = {element_type: table.units for element_type, table in host.tables.items()}
    branch_elements = _find_elements(branches, branches_by_type, host.grid.n_branches)
    unit_elements = _find_elements(units, units_by_type, len(host.grid.unit_bus))
    return branch_elements + unit_elements


def _find_elements(wanted: Sequence[int], positions_by_type: Mapping[str, Ints], n_positions: int) -> list[Element]:
    """Return, for each wanted branch or unit, the first table row that lists it.

    A branch may stand in several tables. Its own comes before those of its switches and its three-winding transformer.
    """
    if not len(wanted):
        return []
    is_wanted = np.zeros(n_positions + 1, dtype=bool)  # the last entry serves the -1 that stands for "none"
    is_wanted[list(wanted)] = True
    element_of_position: dict[int, Element] = {}
    for element_type, positions in positions_by_type.items():
        if positions.size:
            for row, column in np.argwhere(is_wanted[positions]).tolist():
                element_of_position.setdefault(int(positions[row, column]), Element(element_type, row))
    return [element_of_position[position] for position in wanted]
