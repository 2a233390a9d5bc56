"""A PyPSA network as a `Host`: what every study reads of the network, and how its results get onto it.

`adapter_for` creates it. Most methods hand over to the other modules of this folder. One host reads one investment
period and one scenario, as its `Reading` says.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ...caveats import Caveat, Weight
from ...core.arrays import Bools, Floats, Ints
from ...core.network.grid import UnitRanges
from ...core.network.staleness import StoredResults
from ...errors import InputError, NetworkError, UnsupportedError
from ..flexibility import Flexibility
from ..host import Host, Ranges, Reading, Source
from ..optimiser import Optimiser
from ..parts import GridBuilder, Member, Ratings, list_names
from . import attach, editing, reference, stale_state, stored, units
from .branches import add_branches, branch_capacity_mw, branch_positions
from .columns import PASSIVE_BRANCHES, built, has_other_carrier, numbers, series, static
from .flexibility import read_flexibility
from .scenarios import ONE_SCENARIO_AT_A_TIME_ADVICE, in_scenario
from .solution import varying_shifts

_NO_SCENARIOS = "Security constraints do not cover networks with scenarios."


class PypsaHost(Host):
    """A PyPSA network, read as `n.lpf()` reads it. If it has scenarios, `net` is a network of just one of them."""

    bus_type = "Bus"
    line_type = "Line"
    generator_type = "Generator"
    transformer_type = "Transformer"
    keeps_series = True
    reactance_remedy = "Set its x (r between DC buses) or a standard type; a transformer also needs s_nom."
    lost_slack_remedy = "Any Generator that is left in an island takes over as its slack, so add one."
    reactive_limit_remedy = (
        "It is switched off, not built or only sheds load, yet n.pf lets it give Mvar. "
        'Set its control to "PQ" and its q_set to 0, and have a running generator be the slack.'
    )
    package = "pypsa"
    copy_of = staticmethod(editing.working_copy)

    def __init__(self, net: Any, reading: Reading) -> None:
        super().__init__(net, reading)
        self._whole = net  # the user's network, with all of its scenarios
        if net.has_scenarios:
            net = in_scenario(net, reading.scenario)
            self.net = net
            self.scenarios = self._whole.scenarios if reading.scenario is None else None
        if static(net, "Bus").empty:
            raise NetworkError("The network has no buses, so no slack. Add some first.")
        if reading.period is not None and reading.period not in net.investment_periods:
            raise InputError(f"{reading.period!r} is none of the investment periods {net.investment_periods.tolist()}.")
        self.snapshots = net.snapshots
        builder = GridBuilder(self.bus_type, static(net, "Bus").index)
        add_branches(net, builder, reading)
        slacks = units.add_units(net, builder, reading.period)
        self._finish(
            builder,
            slacks,
            numbers(net, "Bus", "v_nom"),
            islands_get_own_slack=True,
            other_carrier=has_other_carrier(net),
        )
        self.optimised = units.has_dispatch(self)

    def reread(self, **changes: Any) -> Host:
        return PypsaHost(self._whole, replace(self.reading, **changes))

    def frozen(self) -> Host:
        """If one scenario has been chosen, only that is copied."""
        net = self._whole if self.reading.scenario is None else self.net
        return PypsaHost(editing.working_copy(net), replace(self.reading, scenario=None))

    @cached_property
    def lost_with_buses(self) -> tuple[Ints, Ints]:
        """Each unit goes out with its own bus. A port of a link also goes out with the bus of any other port."""
        all_units = np.arange(len(self.grid.unit_bus))
        pairs = [(all_units, all_units)]
        for component in units.MULTI_PORTS:
            pairs += permutations(self.tables[component].units.T, 2)
        unit_at_bus, lost_unit = np.hstack(pairs)
        are_connected = (unit_at_bus >= 0) & (lost_unit >= 0)
        return self.grid.unit_bus[unit_at_bus[are_connected]], lost_unit[are_connected]

    def periods(self, times: Ints) -> list[tuple[Hashable, Bools]]:
        """Each investment period is a topology of its own, unless every element exists in all of them."""
        n = self.net
        if not len(n.investment_periods):
            return super().periods(times)
        period_of_snapshot = n.snapshots.get_level_values(0)[times]
        periods = period_of_snapshot.unique()
        if all(built(n, component, period).all() for period in periods for component in self.tables):
            return [(None, np.ones(len(times), dtype=bool))]
        return [(period, np.asarray(period_of_snapshot == period)) for period in periods]

    def power(self, source: Source, times: Ints) -> Floats:
        if source == "dispatch":
            self._check_solved(times)
        return units.power(self, source, times)

    def _check_solved(self, times: Ints) -> None:
        """Raise InputError for a snapshot that the optimisation did not cover: it has demand, but no load is served."""
        n = self.net
        in_service = self.tables["Load"].in_service
        demand_mw = np.nan_to_num(series(n, "Load", "p_set", times))[in_service]
        served_mw = series(n, "Load", "p", times, 0.0)[in_service]
        is_unsolved = (np.isnan(served_mw) | (served_mw == 0)).all(axis=0) & (demand_mw != 0).any(axis=0)
        if is_unsolved.any():
            raise InputError(
                f"Snapshot {n.snapshots[times[is_unsolved.argmax()]]} has no optimised dispatch. Select snapshots= "
                'that have. Optimise again, or pass base="setpoints".'
            )

    def stale_state_warning(self, source: Source, times: Ints, power: Floats) -> str:
        return stale_state.stale_state_warning(self, source, times, power)

    def caveats(self, source: Source, times: Ints) -> list[Caveat]:
        names = units.inactive_but_injecting(self, times) if source == "setpoints" else []
        if not names:
            return []
        message = (
            f"{list_names(names)}: inactive, yet its p_set is injected, as in PyPSA's power flows. "
            "Remove it or its p_set."
        )
        return [Caveat("model", len(names), Weight.DECISIVE, message)]

    def shift(self, source: Source, times: Ints) -> Floats | None:
        """A stored state may have phase shifts by snapshot. The set points have only the static ones, as `lpf` does."""
        degrees = None if source == "setpoints" else varying_shifts(self.net, times)
        if degrees is None:
            return None
        shift = np.repeat(self.grid.shift[:, None], len(times), axis=1)
        transformers = branch_positions(self.tables, "Transformer")
        shift[transformers] = np.where(np.isnan(degrees), shift[transformers], np.radians(degrees))
        return shift

    def stored_flows(self, times: Ints) -> Floats:
        return stored.stored_flows_mw(self, times)

    def stored_results(self, times: Ints, power: Floats) -> StoredResults:
        return stored.read_stored_results(self, times, power)

    def ratings(self, times: Ints) -> Ratings:
        """The rating is `s_nom` or its optimised value. `s_max_pu` of it is allowed, before and after an outage."""
        ratings = self._blank_ratings(times)
        for component in PASSIVE_BRANCHES:
            branches = branch_positions(self.tables, component)
            s_max_pu = series(self.net, component, "s_max_pu", times)
            allowed_share = np.where(np.isnan(s_max_pu), 1.0, s_max_pu)
            ratings.mw[branches] = branch_capacity_mw(self.net, component)[:, None]
            ratings.normal[branches] = allowed_share
            ratings.emergency[branches] = allowed_share
        return ratings

    def ranges(self, times: Ints) -> Ranges:
        ranges = self._blank_ranges(times)
        units.fill_ranges(self, times, ranges)
        return ranges

    def unit_ranges(self, times: Ints) -> UnitRanges:
        """A unit whose capacity is not known has no limits, except that it can give nothing while `p_max_pu` is 0."""
        ranges = super().unit_ranges(times)
        unlimited = units.with_unknown_capacity(self)
        ranges.lowest[unlimited] = -np.inf
        ranges.highest[unlimited] = np.inf
        ranges.highest[units.unavailable(self, times)] = 0.0
        ranges.highest[self.load_shedding] = 0.0  # it supplies nothing, and any MW on it is reported as shed
        return ranges

    @cached_property
    def load_shedding(self) -> Ints:
        return self.tables["Generator"].units[units.sheds_load(self.net), 0]

    def reference(self, out: Sequence[Member], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        return reference.solve_outage(
            self, out, times, at_stored_dispatch=source != "setpoints", single_circuit=single_circuit
        )

    def refuse_scenarios(self, reason: str) -> None:
        if self._whole is not self.net:
            raise UnsupportedError(f"{reason} {ONE_SCENARIO_AT_A_TIME_ADVICE}")

    def modelled_snapshots(self) -> pd.Index:
        from .optimiser import modelled_snapshots

        self.refuse_scenarios(_NO_SCENARIOS)
        return modelled_snapshots(self.net)

    def flexibility(self, times: Ints) -> Flexibility:
        return read_flexibility(self, times)

    def check_optimiser_options(self, options: Mapping[str, Any], ours: Collection[str]) -> None:
        from .keywords import check_keywords

        check_keywords(self.net, options, ours)

    def optimiser(self, times: Ints, options: Mapping[str, Any] | None) -> Optimiser:
        from .optimiser import PypsaOptimiser

        self.refuse_scenarios(_NO_SCENARIOS)
        return PypsaOptimiser(self, times, options)

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        return static(self.net, element_type).get(name)

    def coordinates(self) -> Floats:
        """They are the buses' `x` and `y`. PyPSA's default of (0, 0) counts as unknown."""
        points = np.stack([numbers(self.net, "Bus", axis) for axis in "xy"], axis=1)
        return np.where(points.any(axis=1, keepdims=True), points, np.nan)

    def attach_matrix(self, name: str, matrix: pd.DataFrame) -> None:
        attach.attach_frames(self._whole, {name: matrix})

    def attach_study(
        self,
        tables: Mapping[str, pd.DataFrame],
        branches: pd.DataFrame | None = None,
        loading: pd.DataFrame | None = None,
    ) -> None:
        attach.attach_study(self._whole, tables, branches, loading)

    @staticmethod
    def detach(net: Any) -> None:
        attach.detach(net)
