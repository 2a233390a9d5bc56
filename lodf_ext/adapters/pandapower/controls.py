"""Switches, taps and set points of a pandapower net."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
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


class PandapowerControls(Controls):
    host: PandapowerHost
    angle_column = "shift_degree"

    @cached_property
    def _couples(self) -> Bools:
        return self.host.net.switch["et"].to_numpy() == "b"

    @property
    def _columns(self) -> Columns:
        return Columns(self.host.net, self.host.profiles, self.times)

    def openable(self) -> dict[str, Ints]:
        """Every coupler too, and each winding of a trafo3w that has a switch of its own."""
        switches = self.host.tables["switch"]
        alone = self._couples | (self.host.net.switch["et"].to_numpy() == SWITCH_KINDS["trafo3w"])
        return super().openable() | {"switch": np.flatnonzero(alone & switches.in_service & (self._switched >= 0))}

    @property
    def _switched(self) -> Ints:
        """Per switch: its branch, else -1."""
        return self.host.tables["switch"].branches[:, 0]

    def closings(self, items: Iterable[Element] | None) -> list[Action]:
        """A branch is closed with all of its switches. A switch closes its branch if nothing else keeps that open."""
        host, grid, switches = self.host, self.host.grid, self.host.tables["switch"]
        bus_on = np.append(host.tables["bus"].in_service, np.ones(grid.n_buses - len(host.buses), dtype=bool))
        sound = np.where(grid.ideal, host.bus_kv[grid.from_bus] == host.bus_kv[grid.to_bus], grid.reactance != 0)
        possible = ~grid.closed & bus_on[grid.from_bus] & bus_on[grid.to_bus] & sound & np.isfinite(grid.shift)
        possible &= np.isfinite(grid.reactance)
        opened = np.flatnonzero(~switches.in_service & (self._switched >= 0))
        hindrances = np.bincount(self._switched[opened], minlength=grid.n_branches)
        for name in SWITCH_KINDS:
            hindrances[host.tables[name].branches[~host.tables[name].in_service]] += 1
        last = opened[hindrances[self._switched[opened]] == 1]  # the one switch that keeps its branch open
        if items is None:
            items = [Element("switch", row) for row in last.tolist()]
            for name in (*SWITCH_KINDS, "impedance"):
                branches = host.tables[name].branches
                rows = (possible[branches] & ~np.isin(branches, self._switched[last])).any(axis=1)
                items += [Element(name, row) for row in np.flatnonzero(rows).tolist()]
        actions, enough = [], set(last.tolist())
        for item in items:
            table = host.tables[item.type]
            is_winding = item.type.startswith("trafo3w_")  # closing one does not put its transformer in service
            if item.row in enough if item.type == "switch" else table.in_service[item.row] or not is_winding:
                own = tuple(branch for branch in table.branches[item.row].tolist() if possible[branch])
                actions += [Action("close", item, switched=own)] if own else []
        return actions

    def why_no_redispatch(self) -> str | None:
        return "a net holds one set point per unit, so select one snapshot for that" if len(self.times) > 1 else None

    def voltages(self) -> Floats:
        grid = self.host.grid
        node = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)
        return units.voltages(self.host, self._columns, node) / self.host.bus_kv[:, None]

    def ratings(self, grid: Grid) -> Ratings | None:
        old, gear = self.host.grid, self.host.switchgear
        if self._set_points_clash(grid) > self._set_points_clash(old):
            return None
        other, start, end = copy.copy(self.host), grid.from_bus.copy(), grid.to_bus.copy()
        at_start = old.from_bus[gear.place] == old.from_bus[gear.branch]
        start[gear.place] = end[gear.place] = np.where(at_start, start[gear.branch], end[gear.branch])
        other.grid, other.bus_kv = replace(grid, from_bus=start, to_bus=end), np.resize(other.bus_kv, grid.n_buses)
        other.bus_kv[np.append(start, end)] = self.host.bus_kv[np.append(old.from_bus, old.to_bus)]
        return other.ratings(self.times)

    def _set_points_clash(self, grid: Grid) -> int:
        """pandapower refuses a node on which units hold different voltages or angles."""
        if not (couplers := grid.closed & grid.ideal).any():
            return 0
        node, net, clashes = components(grid.n_buses, grid.from_bus, grid.to_bus, couplers), self.host.net, 0
        magnitudes = (
            ("ext_grid", 0, "vm_pu"),
            ("gen", 0, "vm_pu"),
            ("dcline", 0, "vm_from_pu"),
            ("dcline", 1, "vm_to_pu"),
        )
        for sources in (magnitudes, [("ext_grid", 0, "va_degree")]):
            lowest, highest = np.full(grid.n_buses, np.inf), np.full(grid.n_buses, -np.inf)
            for name, port, column in sources:
                table = self.host.tables[name]
                at, held = node[grid.unit_bus[table.units[:, port]]], numbers(net, name, column, np.nan)
                np.fmin.at(lowest, at[table.in_service], held[table.in_service])
                np.fmax.at(highest, at[table.in_service], held[table.in_service])
            clashes += int((highest - lowest > 1e-8).sum())
        return clashes

    def kept(self) -> Controls:
        host = copy.copy(self.host)  # the grid stays as read, which halves the cost
        host.net = editing.working_copy(host.net)
        return PandapowerControls(host, self.source, self.times)

    def apply(self, edits: Edits) -> Any:
        net = copy.deepcopy(self.host.net)
        for (table, column), profile in self.host.profiles.series.items() if len(self.times) == 1 else ():
            editing.set_cells(net, table, column, profile.rows, profile.values[self.times[0]])
        if self.source == "results":
            write_stored_state(self.host, net)
            if net.get("user_pf_options", {}).get("distributed_slack") and flags(net, "ext_grid", "in_service").any():
                warn(
                    "The net's user_pf_options distribute the slack, so runpp will share the ext_grid's MW among the "
                    'gens. To keep the dispatch in AC, study the original net with base="results".'
                )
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

    def _switch(self, net: Any, item: Element, *, closed: bool) -> None:
        """A branch is opened by its switches, where it has some."""
        if item.type == "switch":
            editing.set_cells(net, "switch", "closed", item.row, closed)
            return
        table, _, side = item.type.partition("_")
        branches = self.host.tables[item.type].branches[item.row]
        own = np.flatnonzero(np.isin(self._switched, branches))
        editing.set_cells(net, "switch", "closed", own, closed)
        if closed or not np.isin(branches, self._switched).all():
            if side and not closed:
                bus, label = net[table][f"{side}_bus"].iloc[item.row], net[table].index[item.row]
                pandapower.create_switch(net, bus, label, et=SWITCH_KINDS[table], closed=False)
            else:
                editing.set_cells(net, table, "in_service", item.row, closed)
