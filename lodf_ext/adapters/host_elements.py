"""Translates between a host's elements and the numbered branches and units of the `Grid`.

Users name elements by table and label, such as ("line", 3). The core knows only branches and units, each numbered
across all tables. `HostElements`, the base class of `Host`, converts in both directions: from positions to labels for
results and messages, and from an element to the branches and units that its outage takes out.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from ..core.arrays import Ints, ints
from ..core.network.grid import BusSplit, Grid, Outage
from .label_index import LEVELS, build_label_index
from .parts import Element, Label, Member, SplitRows, Table, name_of


class HostElements:
    """The look-ups that every adapter inherits. They need nothing but `tables` and `grid`.

    A *metered* branch has a label of its own and a flow that results report: a line, a transformer winding, an
    impedance, or a bus-bus switch with an impedance. An ideal switch between two buses (a *coupler*) is a branch of the
    grid too, but is not metered.

    An adapter may have to override `members`, `lost_with_buses` and `single_outages`, but none of the others.
    """

    bus_type: ClassVar[str]  # the name of the host's bus table
    tables: dict[str, Table]  # by element type; the buses come first
    grid: Grid

    # From positions to labels

    @cached_property
    def metered(self) -> Ints:
        """The metered branches, in table order. They are the rows of a result if the user selects none."""
        by_table = [table.branches[table.metered, 0] for table in self.tables.values() if table.metered.any()]
        return np.concatenate([ints(), *by_table])

    @cached_property
    def branch_labels(self) -> pd.MultiIndex:
        """The (element_type, element) label of each branch in `metered`."""
        return build_label_index(
            {name: table.labels[table.metered] for name, table in self.tables.items() if table.metered.any()}
        )

    @cached_property
    def label_position(self) -> Ints:
        """For each branch of the grid, its position in `metered` and `branch_labels`, or -1 if it is not metered."""
        position = np.full(self.grid.n_branches, -1)
        position[self.metered] = np.arange(len(self.metered))
        return position

    @cached_property
    def couplers(self) -> dict[int, Label]:
        """The label of each coupler, by branch. Couplers have a flow, but stand in no matrix unless asked for."""
        is_ideal = np.append(self.grid.ideal, False)  # the last entry serves rows whose branch is -1
        label_of_branch: dict[int, Label] = {}
        for element_type, table in self.tables.items():
            if table.branches.shape[1] != 1:
                continue
            is_coupler = is_ideal[table.branches[:, 0]]
            if is_coupler.any():
                branches = table.branches[is_coupler, 0].tolist()
                for branch, label in zip(branches, table.labels[is_coupler].tolist(), strict=True):
                    label_of_branch[branch] = (element_type, label)
        return label_of_branch

    def labels_of(self, branches: Ints) -> pd.MultiIndex:
        """Return the (element_type, element) labels of these branches, each of which is metered or a coupler."""
        position = self.label_position[branches]
        is_coupler = position < 0
        if not is_coupler.any():
            return self.branch_labels[position]
        # Append the couplers' labels to those of the metered branches, and select from both.
        coupler_labels = [self.couplers[branch] for branch in branches[is_coupler].tolist()]
        position[is_coupler] = len(self.metered) + np.arange(len(coupler_labels))
        return self.branch_labels.append(pd.MultiIndex.from_tuples(coupler_labels, names=LEVELS))[position]

    def name(self, element: Member) -> str:
        """Return the name of an element, such as "line:3", or of a bus split: "split bus:3 (line:1, load:0)"."""
        if isinstance(element, SplitRows):
            bus_name = self.name(element.of_bus(self.bus_type))
            return f"split {bus_name} ({', '.join(map(self.name, element.moved))})"
        return name_of(element.type, self.tables[element.type].labels[element.row])

    def branch_names(self, branches: Ints) -> list[str]:
        """Return a name such as "line:3" for each of these metered branches or couplers."""
        return [name_of(*label) for label in self.labels_of(branches)]

    def unit_names(self, units: Ints) -> list[str]:
        """Return the names of the elements that these units belong to, each once and in table order."""
        return [
            name_of(element_type, label)
            for element_type, table in self.tables.items()
            for label in table.labels[np.isin(table.units, units).any(axis=1)]
        ]

    # From elements to outages

    def is_group(self, element_type: str) -> bool:
        """Return whether the rows of this table only stand for other elements, as pandapower's groups do."""
        table = self.tables[element_type]
        return element_type != self.bus_type and not table.branches.shape[1] and not table.units.shape[1]

    def members(self, element: Element) -> list[Element]:
        """Return the members of a group, or any other element as a list of one. A host with groups overrides this."""
        return [element]

    def outage(self, element: Member) -> Outage:
        """Return what an element takes out of the grid: its own branches and units, or for a bus all those at it."""
        if isinstance(element, SplitRows):
            return Outage(splits=(self.bus_split(element),))
        if element.type == self.bus_type:
            bus = element.row
            branches_at_bus = np.flatnonzero((self.grid.from_bus == bus) | (self.grid.to_bus == bus))
            buses, units = self.lost_with_buses
            lost_units = np.unique(units[buses == bus])
            return Outage(branches=tuple(branches_at_bus.tolist()), units=tuple(lost_units.tolist()), buses=(bus,))
        table = self.tables[element.type]
        return Outage(
            branches=tuple(branch for branch in table.branches[element.row].tolist() if branch >= 0),
            units=tuple(unit for unit in table.units[element.row].tolist() if unit >= 0),
        )

    @cached_property
    def lost_with_buses(self) -> tuple[Ints, Ints]:
        """Two arrays of equal length, `buses` and `units`: the outage of `buses[k]` takes out `units[k]`.

        By default each unit goes out with its own bus. An adapter adds pairs if the outage of a bus also takes out
        units elsewhere, as it does the other ports of a PyPSA link.
        """
        return self.grid.unit_bus, np.arange(len(self.grid.unit_bus))

    def bus_split(self, split: SplitRows) -> BusSplit:
        """Return the split in the grid's terms: of the moved elements' branches and units, those at the split bus."""
        grid = self.grid
        branches: list[int] = []
        units: list[int] = []
        for element in split.moved:
            if element.type == self.bus_type:
                continue
            outage = self.outage(element)
            branches += [b for b in outage.branches if split.bus in (grid.from_bus[b], grid.to_bus[b])]
            units += [unit for unit in outage.units if grid.unit_bus[unit] == split.bus]
        return BusSplit(bus=split.bus, branches=tuple(dict.fromkeys(branches)), units=tuple(dict.fromkeys(units)))

    def single_outages(self) -> dict[str, Ints]:
        """Return, by element type, the table rows that a full N-1 takes out one at a time.

        By default those are the metered branches in service. An adapter overrides this if several branches go out as
        one element, as the windings of a three-winding transformer do.
        """
        return {
            element_type: np.flatnonzero(table.metered & table.in_service)
            for element_type, table in self.tables.items()
            if table.metered.any()
        }
