"""What `remedies` can do to a pandapower net: switching, moving taps and set points, and splitting buses.

`PandapowerControls` tells which switching actions exist, and makes the chosen edits on a copy of the net.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower

from ...calls import warn
from ...core.arrays import Bools, Floats, Ints
from ...core.network.grid import Grid
from ...core.network.topology import components
from ...core.remedies.actions import Action
from ..controls import Controls, Edits
from ..parts import Element, Ratings
from . import editing, units
from .branches import SWITCH_KINDS
from .columns import Columns, flags, numbers
from .host import PandapowerHost
from .set_points import write_power, write_stored_state

# Two voltage set points (pu) or angles (degrees) that are closer than this count as the same.
_SET_POINT_TOLERANCE = 1e-8
_ANGLE_COLUMNS = {"ext_grid": ("va_degree",)}


class PandapowerControls(Controls):
    """The switches, taps and set points of a pandapower net."""

    host: PandapowerHost
    angle_column = "shift_degree"

    @property
    def _branch_of_switch(self) -> Ints:
        """The branch that each switch opens, or -1. A bus-bus switch is a branch itself."""
        return self.host.tables["switch"].branches[:, 0]

    def openable_rows(self) -> dict[str, Ints]:
        """Besides the branches, these are the closed switches between buses or on a winding of a trafo3w."""
        switch_kind = self.host.net.switch["et"].to_numpy()
        is_own_action = (switch_kind == "b") | (switch_kind == SWITCH_KINDS["trafo3w"])
        is_closed = self.host.tables["switch"].in_service
        return super().openable_rows() | {
            "switch": np.flatnonzero(is_own_action & is_closed & (self._branch_of_switch >= 0))
        }

    def closing_actions(self, items: Iterable[Element] | None) -> list[Action]:
        """A branch is closed with all of its switches. A switch closes its branch if nothing else keeps that open."""
        can_close = self._closable_branches()
        sole_switches = self._sole_open_switches()
        if items is None:
            items = self._default_closings(can_close, sole_switches)
        sole_switch_rows = set(sole_switches.tolist())
        actions = []
        for item in items:
            table = self.host.tables[item.type]
            if item.type == "switch" and item.row not in sole_switch_rows:
                continue
            # Closing a winding does not put its transformer in service.
            if item.type.startswith("trafo3w_") and not table.in_service[item.row]:
                continue
            branches = tuple(branch for branch in table.branches[item.row].tolist() if can_close[branch])
            if branches:
                actions.append(Action("close", item, switched=branches))
        return actions

    def _closable_branches(self) -> Bools:
        """Return which branches are open, lie between buses in service, and have data that a power flow can use."""
        host = self.host
        grid = host.grid
        n_star_points = grid.n_buses - len(host.buses)
        bus_in_service = np.append(host.tables["bus"].in_service, np.ones(n_star_points, dtype=bool))
        has_same_kv = host.bus_kv[grid.from_bus] == host.bus_kv[grid.to_bus]
        is_valid = np.where(grid.ideal, has_same_kv, grid.reactance != 0)
        is_valid &= np.isfinite(grid.reactance) & np.isfinite(grid.shift)
        return ~grid.closed & bus_in_service[grid.from_bus] & bus_in_service[grid.to_bus] & is_valid

    def _sole_open_switches(self) -> Ints:
        """Return the switches that alone keep their branch open: it is in service, and has no other open switch."""
        tables = self.host.tables
        branch_of_switch = self._branch_of_switch
        open_switches = np.flatnonzero(~tables["switch"].in_service & (branch_of_switch >= 0))
        n_reasons_open = np.bincount(branch_of_switch[open_switches], minlength=self.host.grid.n_branches)
        for name in SWITCH_KINDS:
            n_reasons_open[tables[name].branches[~tables[name].in_service]] += 1
        return open_switches[n_reasons_open[branch_of_switch[open_switches]] == 1]

    def _default_closings(self, can_close: Bools, sole_switches: Ints) -> list[Element]:
        """Return one element for each branch that can be closed: its sole open switch, or else the branch's own."""
        items = [Element("switch", row) for row in sole_switches.tolist()]
        closed_by_switch = self._branch_of_switch[sole_switches]
        for name in (*SWITCH_KINDS, "impedance"):
            branches = self.host.tables[name].branches
            is_candidate = (can_close[branches] & ~np.isin(branches, closed_by_switch)).any(axis=1)
            items += [Element(name, row) for row in np.flatnonzero(is_candidate).tolist()]
        return items

    def why_no_redispatch(self) -> str | None:
        return "a net holds one set point per unit, so select one snapshot for that" if len(self.times) > 1 else None

    def voltages_pu(self) -> Floats:
        """A rating in kA depends on the voltage set point at the branch's ends."""
        host = self.host
        grid = host.grid
        node = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)
        return units.bus_voltages_kv(host, Columns(host.net, host.profiles, self.times), node) / host.bus_kv[:, None]

    def ratings(self, grid: Grid) -> Ratings | None:
        """Joining or splitting buses changes which voltage set point holds where, and with it the ratings in MW."""
        original = self.host.grid
        if self._count_set_point_conflicts(grid) > self._count_set_point_conflicts(original):
            return None
        # A rated switch has a placeholder branch from its bus to the same bus. That moves with its end of the branch.
        switchgear = self.host.switchgear
        from_bus = grid.from_bus.copy()
        to_bus = grid.to_bus.copy()
        is_at_from_end = original.from_bus[switchgear.rating_branch] == original.from_bus[switchgear.branch]
        switch_bus = np.where(is_at_from_end, from_bus[switchgear.branch], to_bus[switchgear.branch])
        from_bus[switchgear.rating_branch] = switch_bus
        to_bus[switchgear.rating_branch] = switch_bus

        switched_host = copy.copy(self.host)
        switched_host.grid = replace(grid, from_bus=from_bus, to_bus=to_bus)
        # A bus that a split has added takes the nominal voltage of the branch ends that have moved to it.
        bus_kv = np.resize(self.host.bus_kv, grid.n_buses)
        bus_kv[np.append(from_bus, to_bus)] = self.host.bus_kv[np.append(original.from_bus, original.to_bus)]
        switched_host.bus_kv = bus_kv
        return switched_host.ratings(self.times)

    def _count_set_point_conflicts(self, grid: Grid) -> int:
        """Count the nodes on which units hold different voltages, plus those with different angles.

        pandapower refuses such a node. A grid without closed couplers counts as having none.
        """
        is_closed_coupler = grid.closed & grid.ideal
        if not is_closed_coupler.any():
            return 0
        node = components(grid.n_buses, grid.from_bus, grid.to_bus, is_closed_coupler)
        voltage_conflicts = self._count_nodes_that_differ(grid, node, units.VOLTAGE_COLUMNS)
        return voltage_conflicts + self._count_nodes_that_differ(grid, node, _ANGLE_COLUMNS)

    def _count_nodes_that_differ(self, grid: Grid, node: Ints, columns: Mapping[str, Sequence[str]]) -> int:
        """Count the nodes whose units in service disagree on a set point. `columns` names it by table and port."""
        lowest = np.full(grid.n_buses, np.inf)
        highest = np.full(grid.n_buses, -np.inf)
        for name, column_by_port in columns.items():
            table = self.host.tables[name]
            for port, column in enumerate(column_by_port):
                nodes = node[grid.unit_bus[table.units[table.in_service, port]]]
                set_points = numbers(self.host.net, name, column, np.nan)[table.in_service]
                np.fmin.at(lowest, nodes, set_points)
                np.fmax.at(highest, nodes, set_points)
        return int((highest - lowest > _SET_POINT_TOLERANCE).sum())

    def on_private_copy(self) -> Controls:
        host = copy.copy(self.host)  # the grid stays as read, which halves the cost
        host.net = editing.working_copy(host.net)
        return PandapowerControls(host, self.source, self.times)

    def apply(self, edits: Edits) -> Any:
        """The copy has no results. If the study has one snapshot, the copy has that snapshot's profile values."""
        net = copy.deepcopy(self.host.net)
        self._write_studied_state(net)
        power = np.zeros(len(self.host.grid.unit_bus))
        power[edits.units] = edits.power[:, 0]
        write_power(self.host, net, edits.units, power)
        for item in edits.opened:
            self._switch(net, item, closed=False)
        for item in edits.closed:
            self._switch(net, item, closed=True)
        for item, tap in edits.taps:
            editing.set_cells(net, item.type, tap.column, item.row, tap.position)
        for item, degrees in edits.angles:
            editing.set_cells(net, item.type, self.angle_column, item.row, degrees)
        for split in edits.splits:
            editing.split_bus(net, split)
        editing.clear_results(net)
        return net

    def _write_studied_state(self, net: Any) -> None:
        """Make the state that the study started from the set points of `net`."""
        if len(self.times) == 1:
            for (table, column), profile in self.host.profiles.series.items():
                editing.set_cells(net, table, column, profile.rows, profile.values[self.times[0]])
        if self.source == "results":
            write_stored_state(self.host, net)
            if net.get("user_pf_options", {}).get("distributed_slack") and flags(net, "ext_grid", "in_service").any():
                warn(
                    "The net's user_pf_options distribute the slack, so runpp will share the ext_grid's MW among the "
                    'gens. To keep the dispatch in AC, study the original net with base="results".'
                )

    def _switch(self, net: Any, item: Element, *, closed: bool) -> None:
        """Open or close a switch, or a branch with all of its switches.

        A branch that is closed is also put in service. One that is opened is taken out of service only if it lacks a
        switch. A winding of a trafo3w has no `in_service` of its own, so it is given an open switch instead.
        """
        if item.type == "switch":
            editing.set_cells(net, "switch", "closed", item.row, closed)
            return
        table, _, winding = item.type.partition("_")  # such as "trafo3w_hv"
        branches = self.host.tables[item.type].branches[item.row]
        switches = np.flatnonzero(np.isin(self._branch_of_switch, branches))
        editing.set_cells(net, "switch", "closed", switches, closed)
        if closed:
            editing.set_cells(net, table, "in_service", item.row, True)
        elif not np.isin(branches, self._branch_of_switch).all():
            if winding:
                bus = net[table][f"{winding}_bus"].iloc[item.row]
                pandapower.create_switch(net, bus, net[table].index[item.row], et=SWITCH_KINDS[table], closed=False)
            else:
                editing.set_cells(net, table, "in_service", item.row, False)
