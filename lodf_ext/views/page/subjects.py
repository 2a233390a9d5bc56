"""Looks up the name, the description and the position in the grid of whatever a row of the report refers to.

Such a thing is called a subject here: an element, a bus or a contingency. `report.py` makes one `SubjectLookup` for the
page, and the other modules of this folder ask it.
"""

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

# The types of what a user adds to a study, and the network itself does not hold.
_STUDY_ONLY_TYPES = ("interface", "new_line")
_MAX_MEMBERS_DESCRIBED = 12  # of one contingency


class Subject(NamedTuple):
    """An element, a bus or a contingency, as the page shows it."""

    name: str  # the user's name for it, or else a label such as "line:3"
    detail: str = ""  # the small print under the name, such as "Ash to Elm, 220 kV"
    branches: tuple[int, ...] = ()  # the branches of the grid at which the map marks it
    buses: tuple[int, ...] = ()  # the buses at which the map marks it; for a unit, its bus


class SubjectLookup:
    """Finds the `Subject` for a label or a contingency of a result.

    Names and positions come from `host`, the network as it is now. What a contingency takes out comes from
    `study_names`, which the result has kept from the time of the study, if it has any. An InputError is raised if the
    two are not of the same grid.
    """

    def __init__(self, host: Host, study_names: Names | None) -> None:
        self.host = host
        self.names = Names(host)
        self._study_names = study_names or self.names
        # A rated switch in series with a branch is marked at that branch.
        self._branch_of_switch = dict(zip(host.switchgear.rows.tolist(), host.switchgear.branch.tolist(), strict=True))
        self._subject_by_label: dict[str, Subject] = {}
        self._check_same_grid()

    def element(self, label: str) -> Subject:
        """Return the subject for a label such as "line:3" or "bus:5"."""
        if label not in self._subject_by_label:
            self._subject_by_label[label] = self._look_up_element(label)
        return self._subject_by_label[label]

    def contingency(self, name: Hashable) -> Subject:
        """Return the subject for a contingency. One that is named by its only element is that element's subject."""
        if name == BASE:
            return Subject(name="intact grid")
        members = self.members(name)
        element = self._study_names.element(str(name))
        if element and self._study_names.members(name) == [element]:
            return members[0]
        descriptions = [
            f"{member.name} ({member.detail})" if member.detail else member.name
            for member in members[:_MAX_MEMBERS_DESCRIBED]
        ]
        return Subject(
            name=str(name),
            detail=" + ".join(descriptions),
            branches=tuple(branch for member in members for branch in member.branches),
            buses=tuple(bus for member in members for bus in member.buses),
        )

    def members(self, contingency: Hashable) -> list[Subject]:
        """Return a subject for each element or bus split in a contingency. The list is empty if they are not known."""
        return [self._member_subject(member) for member in self._study_names.members(contingency)]

    def branches_in_service(self) -> pd.MultiIndex:
        """Return the (element_type, element) labels of the branches that carry a flow."""
        return self.host.branch_labels[self.host.grid.closed[self.host.metered]]

    def branch_positions(self, labels: pd.MultiIndex) -> Ints:
        """Return the grid's branch for each (element_type, element) label, or -1 if the label is of no branch."""
        # `get_indexer` gives -1 for an unknown label, which picks the appended -1.
        return np.append(self.host.metered, -1)[self.host.branch_labels.get_indexer(labels)]

    def _check_same_grid(self) -> None:
        """Raise an InputError unless each bus and branch of the study is still there, between the same buses."""
        current = self.names
        studied = self._study_names
        if current.bus_type != studied.bus_type:
            raise InputError("The result is from a network of another kind. Give the network that was studied.")
        # Rows may have moved since the study, so they are matched by label.
        current_bus_row = current.types[current.bus_type].labels.get_indexer(studied.types[studied.bus_type].labels)
        branch_types = [element_type for element_type, table in self.host.tables.items() if table.metered.any()]
        for element_type in (studied.bus_type, *branch_types):
            if element_type not in studied.types:
                continue
            studied_table = studied.types[element_type]
            current_table = current.types[element_type]
            current_row = current_table.labels.get_indexer(studied_table.labels)
            differs = current_row < 0
            for studied_bus, current_bus in (
                (studied_table.from_bus, current_table.from_bus[current_row]),
                (studied_table.to_bus, current_table.to_bus[current_row]),
            ):
                has_bus = (studied_bus >= 0) & (current_bus >= 0)  # an end at a star point has none
                differs |= has_bus & (current_bus_row[studied_bus] != current_bus)
            if differs.any():
                raise _different_network_error(name_of(element_type, studied_table.labels[differs.argmax()]))

    def _look_up_element(self, label: str) -> Subject:
        element = self.names.element(label)
        if element is None:
            return self._study_only_subject(label)
        branches, buses = self._branches_and_buses(element)
        name = self.names.name(element)
        description = self.names.describe_beside_label(element)  # it starts with the name, if there is one
        # A name that repeats the label or is only a number says less than the label does.
        if name and name != label.partition(":")[2] and not name.isdecimal():
            return Subject(name=name, detail=label + description.removeprefix(name), branches=branches, buses=buses)
        return Subject(name=label, detail=description, branches=branches, buses=buses)

    def _study_only_subject(self, label: str) -> Subject:
        """Return the subject for an interface, which the map does not mark, or a new line, marked at its two buses."""
        if label.partition(":")[0] not in _STUDY_ONLY_TYPES:
            raise _different_network_error(label)
        new_line = self._study_names.element(label)
        if new_line is None:
            return Subject(name=label)
        table = self._study_names.types[new_line.type]
        return Subject(
            name=label,
            detail=self._study_names.describe_beside_label(new_line),
            buses=(table.from_bus[new_line.row], table.to_bus[new_line.row]),
        )

    def _branches_and_buses(self, element: Element) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the branches and the buses at which the map marks an element."""
        if element.type == self.host.bus_type:
            return (), (element.row,)
        if element.type == "switch" and element.row in self._branch_of_switch:
            return (self._branch_of_switch[element.row],), ()
        outage = self.host.outage(element)
        return outage.branches, tuple(self.host.grid.unit_bus[list(outage.units)].tolist())

    def _member_subject(self, member: Member) -> Subject:
        """Return the subject for an element or a bus split, which is given by rows of the network as it was studied."""
        if isinstance(member, Element):
            return self.element(name_of(member.type, self._study_names.types[member.type].labels[member.row]))
        bus = self._member_subject(member.of_bus(self._study_names.bus_type))
        moved_names = ", ".join(self._member_subject(element).name for element in member.moved)
        return Subject(name=f"split {bus.name}", detail=f"the new half has {moved_names}", buses=bus.buses)


def _different_network_error(label: str) -> InputError:
    return InputError(f"The result's {label} is missing or elsewhere in this network. Give the one that was studied.")
