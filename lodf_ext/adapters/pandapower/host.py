"""A pandapower net as a `Host`: what every study reads of the net, and how its results get onto it.

`adapter_for` creates it. Most methods hand over to the other modules of this folder. A net is one snapshot, unless
`with_profiles` has laid time series over its tables.
"""

import copy
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...caveats import Caveat, Weight
from ...core.arrays import Bools, Floats, Ints
from ...core.network.staleness import StoredResults
from ...core.network.topology import components
from ...errors import InputError, UnsupportedError
from ...keywords import nearest_name
from ..flexibility import Flexibility
from ..host import Host, Ranges, Reading, Source
from ..optimiser import Optimiser
from ..parts import Element, GridBuilder, Member, Ratings, list_names, names_where
from . import attach, controllers, editing, groups, reference, stored, units
from .branches import BranchReader
from .columns import Columns, Profiles, flags
from .file_warnings import file_warnings, keep_file_warnings
from .flexibility import read_flexibility
from .keywords import keywords_for_power_flow
from .mva_ratings import fill_mva_ratings, is_placeholder
from .ratings import fill_ratings
from .set_points import write_stored_state

# The tables that the DC model cannot represent. A net with such an element in service is refused.
NOT_IN_DC = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc")


class PandapowerHost(Host):
    """A pandapower net, read as rundcpp reads it."""

    bus_type = "bus"
    line_type = "line"
    generator_type = "gen"
    transformer_type = "trafo"
    reactance_remedy = "Give it a reactance, or replace it with a closed bus-bus switch."
    lost_slack_remedy = 'To have other units take over, pass balance="capacity" or weights by generator.'
    reactive_limit_remedy = 'To keep to reactive limits, pass options={"enforce_q_lims": True}.'
    package = "pandapower"
    keep_file_warnings = staticmethod(keep_file_warnings)
    copy_of = staticmethod(editing.working_copy)
    # True in the subclass for AC studies. There runpp solves what the grid leaves out, and reactive profiles count.
    for_ac = False

    def __init__(self, net: Any, reading: Reading) -> None:
        super().__init__(net, reading)
        if not self.for_ac:
            _refuse_unmodelled_elements(net)
        self.profiles = Profiles(net, {})
        if reading.closed:
            net = editing.shallow_copy(net)  # `self.net` stays the user's
            editing.close_elements(net, reading.closed)
        builder = GridBuilder(self.bus_type, net.bus.index, flags(net, "bus", "in_service", True))
        branches = BranchReader(net, builder, ignore_taps=reading.ignore_taps)
        slacks = units.add_units(net, builder, for_ac=self.for_ac)
        groups.add_groups(net, builder)
        self._finish(builder, slacks, branches.bus_kv, islands_get_own_slack=False)
        self.switchgear = branches.switchgear

    def reread(self, **changes: Any) -> Host:
        """The profiles are kept."""
        other = super().reread(**changes)
        assert isinstance(other, PandapowerHost)
        other.profiles = self.profiles
        other.snapshots = self.snapshots
        return other

    def frozen(self) -> Host:
        return PandapowerHost(editing.working_copy(self.net), self.reading)

    def with_profiles(self, profiles: Mapping[Any, Any]) -> Host:
        """Return the same host with time series, given as {(table, column): snapshots x elements DataFrame}."""
        other = copy.copy(self)
        other.profiles = Profiles(self.net, profiles, reactive=self.for_ac)
        other.snapshots = other.profiles.index
        return other

    def single_outages(self) -> dict[str, Ints]:
        """A trafo3w goes out whole, not winding by winding."""
        outages = {name: rows for name, rows in super().single_outages().items() if not name.startswith("trafo3w_")}
        outages["trafo3w"] = np.flatnonzero(self.tables["trafo3w"].in_service)
        return {name: outages[name] for name in self.tables if name in outages}  # in the order of the tables

    def members(self, element: Element) -> list[Element]:
        return groups.members(self, element.row) if element.type == groups.GROUP else [element]

    def _columns(self, times: Ints) -> Columns:
        """Return a reader of the tables' columns in these snapshots, with the profiles laid over them."""
        return Columns(self.net, self.profiles, times)

    def power(self, source: Source, times: Ints) -> Floats:
        planned = units.set_point_power(self, self._columns(times))
        return stored.stored_power_mw(self, planned) if source == "results" else planned

    def stale_state_warning(self, source: Source, times: Ints, power: Floats) -> str:
        if source != "results":
            return stored.ignored_dispatch_warning(self, in_ac=self.for_ac)
        return stored.edited_set_points_warning(self, self.power("setpoints", times), power)

    def caveats(self, source: Source, times: Ints) -> list[Caveat]:
        caveats = file_warnings(self.net)
        names = [] if self.for_ac else units.left_out_in_dc(self)
        if names:
            message = f"{list_names(names)}: left out, as by rundcpp. screen_ac counts them, as runpp does."
            caveats.append(Caveat("model", len(names), Weight.DECISIVE, message))
        return caveats

    def stored_results(self, times: Ints, power: Floats) -> StoredResults:
        return stored.read_stored_results(self, power)

    def stored_flows(self, times: Ints) -> Floats:
        if self.snapshots is not None:
            raise InputError('base="results" is one state of the net, so it cannot be combined with profiles.')
        if self.net.get("converged") or self.net.get("OPF_converged"):
            return reference.result_flows(self, self.net)[:, None]
        return np.full((self.grid.n_branches, 1), np.nan)

    def ratings(self, times: Ints) -> Ratings:
        """A rating in kA becomes MW at the voltage that rundcpp assumes for the branch's ends."""
        grid = self.grid
        column = self._columns(times)
        ratings = self._blank_ratings(times)
        node = components(grid.n_buses, grid.from_bus, grid.to_bus, grid.closed & grid.ideal)
        with np.errstate(all="ignore"):
            fill_ratings(self, column, units.bus_voltages_kv(self, column, node), ratings)
            fill_mva_ratings(self, column, ratings)
        return ratings

    def placeholder_ratings(self) -> Bools:
        """A rating that a profile gives is never a placeholder."""
        has_placeholder = super().placeholder_ratings()
        for table, column in (("line", "max_i_ka"), ("trafo", "sn_mva"), ("impedance", "sn_mva")):
            if (table, column) not in self.profiles.series:
                has_placeholder[self.tables[table].branches[:, 0]] = is_placeholder(self.net, table, column)
        return has_placeholder

    def ranges(self, times: Ints) -> Ranges:
        ranges = self._blank_ranges(times)
        units.fill_ranges(self, self._columns(times), ranges)
        return ranges

    def at_set_points(self, source: Source) -> Any:
        """Return a net whose set points give the units' power from `source`. It may share tables with the user's."""
        if source != "results":
            return self.net
        net = editing.shallow_copy(self.net)
        write_stored_state(self, net)
        return net

    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        net = self.at_set_points(source)
        flows = [
            reference.solve_outage(self, net, out, self.profiles, snapshot, single_circuit=single_circuit)
            for snapshot in times
        ]
        return np.stack(flows, axis=1)

    def run_power_flow(
        self, net: Any, power_flow: Callable[..., object] | None, keywords: Mapping[str, Any], others: Collection[str]
    ) -> None:
        solve = power_flow or reference.run_dc
        solve(net, **keywords_for_power_flow(power_flow, keywords, others))
        was_ac = net.get("_options", {}).get("ac", True)
        if not was_ac:
            controllers.warn_of_tap_controllers(net)

    def flexibility(self, times: Ints) -> Flexibility:
        return read_flexibility(self, times)

    def check_optimiser_options(self, options: Mapping[str, Any], ours: Collection[str]) -> None:
        """The only option is `solver_options`, for HiGHS."""
        unknown = options.keys() - {"solver_options"}
        if unknown:
            name = next(iter(unknown))
            raise InputError(
                f"secure_dispatch has no option {name!r} on a pandapower net. "
                f"The nearest is {nearest_name(name, ours)!r}. "
                "HiGHS's options go in solver_options, and those of n.optimize are for PyPSA only."
            )
        if not isinstance(options.get("solver_options") or {}, Mapping):
            raise InputError(f"solver_options must be a dict of HiGHS's options, not {options['solver_options']!r}.")

    def optimiser(self, times: Ints, options: Mapping[str, Any] | None) -> Optimiser:
        from .optimiser import PandapowerOptimiser  # it needs highspy, an optional package

        return PandapowerOptimiser(self, options or {})

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        table = self.net.get("trafo3w" if element_type.startswith("trafo3w") else element_type)
        if table is None:
            return None
        if element_type == groups.GROUP:  # a group has a row for each type among its members
            table = table[~table.index.duplicated()]
        return table.get(name)

    def coordinates(self) -> Floats:
        """They come from `net.bus.geo`, which holds GeoJSON points, as text or as dicts."""
        points = super().coordinates()
        for row, geo in enumerate(self.net.bus.get("geo", ())):
            with suppress(TypeError, ValueError, KeyError):
                point = json.loads(geo) if isinstance(geo, str) else geo
                points[row] = point["coordinates"][:2]
        return points

    def attach_matrix(self, name: str, matrix: pd.DataFrame) -> None:
        attach.attach_matrix(self.net, name, matrix)

    def attach_study(
        self,
        tables: Mapping[str, pd.DataFrame],
        branches: pd.DataFrame | None = None,
        loading: pd.DataFrame | None = None,
    ) -> None:
        """A net has no place for results by snapshot, so `loading` is left out."""
        attach.attach_study(self.net, tables, branches)

    @staticmethod
    def detach(net: Any) -> None:
        attach.detach(net)


def _refuse_unmodelled_elements(net: Any) -> None:
    """Raise UnsupportedError if one of the tables in `NOT_IN_DC` has an element in service."""
    for table in NOT_IN_DC:
        if table not in net:
            continue
        in_service = flags(net, table, "in_service", True)
        if in_service.any():
            raise UnsupportedError(
                f"{names_where(table, net[table].index, in_service)}: a {table} is not modelled. "
                "Take it out of service, or stand in for it with an impedance or a dcline."
            )
