"""A PyPSA network as a Host."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Bools, Floats, Ints
from ...errors import InputError, LodfWarning, NetworkError, UnsupportedError
from ..host import Host, Ranges, Reading, Source
from ..optimiser import Optimiser
from ..parts import Element, Parts, Ratings, names_where
from . import attach, editing, reference, units
from .branches import add_branches, capacity, positions
from .columns import PASSIVE, built, numbers, series, static


class PypsaHost(Host):
    bus_type, line_type, generator_type = "Bus", "Line", "Generator"
    transformer_type, keeps_series = "Transformer", True
    reactance_remedy = "Set its x (r between DC buses) or a standard type; a transformer also needs s_nom."

    def __init__(self, net: Any, reading: Reading) -> None:
        super().__init__(net, reading)
        if net.has_scenarios:
            raise UnsupportedError("Networks with scenarios are not modelled. Pass n.get_scenario(name) for each one.")
        if static(net, "Bus").empty:
            raise NetworkError("The network has no buses, so no slack. Add some first.")
        if reading.period is not None and reading.period not in net.investment_periods:
            raise InputError(f"{reading.period!r} is none of the investment periods {net.investment_periods.tolist()}.")
        self.snapshots, self.optimised = net.snapshots, bool(net.is_solved)
        parts = Parts(self.bus_type, static(net, "Bus").index)
        add_branches(net, parts, reading)
        self._finish(parts, units.add_units(net, parts, reading.period), numbers(net, "Bus", "v_nom"), promotes=True)

    def frozen(self) -> Host:
        return PypsaHost(editing.working_copy(self.net), self.reading)

    def _units_lost_with(self, bus: int) -> Ints:
        at_bus = super()._units_lost_with(bus)
        linked = [
            ends[np.isin(ends, at_bus).any(axis=1)].ravel()
            for ends in (self.tables[c].units for c in units.MULTI_PORTS)
        ]
        lost = np.unique(np.concatenate([at_bus, *linked]))
        return lost[lost >= 0]

    def periods(self, times: Ints) -> list[tuple[Hashable, Bools]]:
        n = self.net
        if not len(n.investment_periods):
            return super().periods(times)
        of_time = n.snapshots.get_level_values(0)[times]
        if all(built(n, name, period).all() for period in of_time.unique() for name in self.tables):
            return [(None, np.ones(len(times), dtype=bool))]
        return [(period, np.asarray(of_time == period)) for period in of_time.unique()]

    def power(self, source: Source, times: Ints) -> Floats:
        if source == "dispatch":
            self._check_dispatch(times)
        return units.power(self, source, times)

    def _check_dispatch(self, times: Ints) -> None:
        """An optimisation's results stay on the network when it is edited, or cover only some snapshots."""
        n, loads = self.net, self.tables["Load"]
        remedy = 'Optimise again, or pass base="setpoints".'
        wanted = np.nan_to_num(series(n, "Load", "p_set", times))[loads.in_service]
        served = series(n, "Load", "p", times, 0.0)[loads.in_service]
        unsolved = (np.isnan(served) | (served == 0)).all(axis=0) & (wanted != 0).any(axis=0)
        if unsolved.any():
            snapshot = n.snapshots[times[unsolved.argmax()]]
            raise InputError(f"Snapshot {snapshot} has no optimised dispatch. Select snapshots= that have. {remedy}")
        changed = (np.abs(np.nan_to_num(served) - wanted) > 1e-6 * (1 + np.abs(wanted))).any(axis=1)
        if changed.any():
            names = names_where("Load", loads.labels[loads.in_service], changed)
            message = f"The p_set of {names} changed after the optimisation, whose dispatch is used. {remedy}"
            warnings.warn(message, LodfWarning, stacklevel=2)

    def shift(self, source: Source, times: Ints) -> Floats | None:
        dynamic = self.net.components["Transformer"].dynamic
        varying = [name for name in ("phase_shift", "phase_shift_opt") if name in dynamic and dynamic[name].shape[1]]
        if source == "setpoints" or not varying:
            return None
        shift, rows = np.repeat(self.grid.shift[:, None], len(times), axis=1), positions(self.tables, "Transformer")
        for name in varying:
            degrees = series(self.net, "Transformer", name, times, np.nan)
            shift[rows] = np.where(np.isnan(degrees), shift[rows], np.radians(degrees))
        return shift

    def stored_flows(self, times: Ints) -> Floats:
        flows = np.full((self.grid.n_branches, len(times)), np.nan)
        for name in PASSIVE:
            # PyPSA's files leave out a series that is zero throughout.
            solved = any(self.net.components[other].dynamic["p0"].shape[1] for other in PASSIVE)
            flows[positions(self.tables, name)] = series(self.net, name, "p0", times, 0.0 if solved else np.nan)
        # And it fills snapshots that were never solved with zeros.
        stored, planned = (units.power(self, source, times).any(axis=0) for source in ("results", "setpoints"))
        flows[:, ~np.nan_to_num(flows).any(axis=0) & ~stored & planned] = np.nan
        return flows

    def ratings(self, times: Ints) -> Ratings:
        ratings = self._blank_ratings(times)
        for name in PASSIVE:
            rows, share = positions(self.tables, name), series(self.net, name, "s_max_pu", times)
            ratings.mw[rows] = capacity(self.net, name)[:, None]
            ratings.normal[rows] = ratings.emergency[rows] = np.where(np.isnan(share), 1.0, share)
        return ratings

    def ranges(self, times: Ints) -> Ranges:
        ranges = self._blank_ranges(times)
        units.fill_ranges(self, times, ranges)
        return ranges

    def reference(self, out: Sequence[Element], source: Source, times: Ints, *, single_circuit: bool) -> Floats:
        return reference.solve_without(self, out, times, solved=source != "setpoints", single_circuit=single_circuit)

    def modelled_snapshots(self) -> pd.Index:
        from .optimiser import modelled_snapshots

        return modelled_snapshots(self.net)

    def optimiser(self, times: Ints, options: Mapping[str, Any] | None) -> Optimiser:
        from .optimiser import PypsaOptimiser

        return PypsaOptimiser(self, times, options)

    def column(self, element_type: str, name: str) -> "pd.Series[Any] | None":
        return static(self.net, element_type).get(name)

    def coordinates(self) -> Floats:
        points = np.stack([numbers(self.net, "Bus", axis) for axis in "xy"], axis=1)
        return np.where(points.any(axis=1, keepdims=True), points, np.nan)  # (0, 0) is the default

    def attach_matrix(self, name: str, matrix: pd.DataFrame) -> None:
        attach.attach_frames(self.net, {name: matrix})

    def attach_study(
        self,
        tables: Mapping[str, pd.DataFrame],
        branches: pd.DataFrame | None = None,
        loading: pd.DataFrame | None = None,
    ) -> None:
        attach.attach_study(self.net, tables, branches, loading)

    @staticmethod
    def detach(net: Any) -> None:
        attach.detach(net)
