"""The states that a study starts from: snapshots, base flows, and who balances a loss."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host, Source
from ..adapters.parts import list_names
from ..calls import warn
from ..caveats import Weight
from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import BaseCase, Conditions, Participation
from ..core.screening.limits import Limits
from ..core.screening.snapshots import SnapshotGroup, snapshot_chunks
from ..errors import InputError, NetworkError
from . import labels
from .branch_values import BranchValues
from .closures import read_closures, with_closures
from .model import PreparedNetwork
from .ratings import LimitRules
from .snapshots import read_snapshots
from .stored_flows import misfit


class Topology(NamedTuple):
    """The study's snapshots (`columns`) that share a topology, before and after any closures."""

    columns: Ints
    unchanged: PreparedNetwork
    model: PreparedNetwork


class DeadLoad(NamedTuple):
    """The load in service that no slack supplies in the intact grid, in the snapshot with the most of it."""

    mw: float
    share: float
    buses: Ints


class OperatingStates:
    """Checks the arguments that say how the grid is operated, and serves its states span by span.

    With `solves_flows`, `base="results"` takes only the units' power from the stored results, and not the flows.
    """

    def __init__(
        self,
        prepared: PreparedNetwork,
        base: Any = "auto",
        balance: Any = "host",
        snapshots: Any = None,
        profiles: Any = None,
        closures: Any = None,
        *,
        solves_flows: bool = False,
    ) -> None:
        original = prepared.host if profiles is None else prepared.host.with_profiles(profiles)
        self.source, self.base_name = _source(original, base)
        self.index, self.times = selection = read_snapshots(original, snapshots, base)
        self._given = BranchValues.read(original, base, "base", self.index) if self.base_name == "given" else None
        self._profiled = None if profiles is None else original
        items = [] if closures is None else read_closures(original, closures)
        self.host = with_closures(original, items) if items else original
        self.topologies = []
        for scenario, columns in selection.by_scenario(original):
            own = prepared.in_scenario(scenario)
            for period, where in (original if own is prepared else own.host).periods(self.times[columns]):
                unchanged = model = own.in_period(period)
                if items:
                    model = PreparedNetwork(
                        self.host if unchanged is prepared else with_closures(unchanged.host, items), frozen=False
                    )
                self.topologies.append(Topology(columns[where], unchanged, model))
        # Set points that the caller asks for, or that only fill in for given flows, need no warning.
        self._in_doubt = self.source != "setpoints" or (isinstance(base, str) and base == "auto")
        self._known_base = self.base_name in ("given", "results") and not solves_flows
        if self.base_name == "results" and solves_flows:
            self._check_results_exist()
        self.dead_load = DeadLoad(0.0, 0.0, ints())
        self.weights = _weights(original, balance)
        self.shared_loss = not (isinstance(balance, str) and balance == "host")
        self._repeatable = not (self.shared_loss or items or profiles is not None or self._given or solves_flows)

    def __len__(self) -> int:
        return len(self.times)

    def host_of(self, topology: Topology) -> Host:
        return (
            self._profiled
            if self._profiled is not None and topology.model is topology.unchanged
            else topology.model.host
        )

    def _check_results_exist(self) -> None:
        for topology in self.topologies:
            host = self.host_of(topology)
            missing = np.isnan(host.stored_flows(self.times[topology.columns])[host.metered]).all(axis=0)
            if missing.any() and len(host.metered):
                when = "" if self.index is None else f" for snapshot {self.index[topology.columns[missing.argmax()]]}"
                raise InputError(
                    f'base="results", but there are no results{when}. Run a dispatch or a power flow first.'
                )

    def conditions(self, topology: Topology, columns: Ints, *, unit_ranges: bool = False) -> Conditions:
        host, times = self.host_of(topology), self.times[columns]
        power, system = host.power(self.source, times), topology.model.system
        if not np.isfinite(power).all():
            faulty = ~np.isfinite(power).all(axis=1) & system.islands.energised[host.grid.unit_bus]
            if faulty.any():
                names = list_names(host.unit_names(np.flatnonzero(faulty)))
                raise NetworkError(
                    f"{names}: the power is NaN or infinite. Set it, or take the element out of service."
                )
        shift = host.shift(self.source, times)
        flows = self._known_flows(topology, columns) if self._known_base else None
        self.check_state(topology, times, power, shift)
        self.note_dead_load(host, system.islands.energised, power)
        if flows is not None and topology.model is not topology.unchanged:
            # Flows that were measured before the closures move as the DC flows do.
            old = topology.unchanged.system
            flows -= old.base_case(Conditions(power, shift=None if shift is None else shift[: len(flows)])).flows
            moved = system.base_case(Conditions(power, shift=shift)).flows
            moved[: len(flows)] += flows
            flows = moved
        participation = self._participation(host, times) if self.shared_loss else None
        return Conditions(power, flows, shift, participation, host.unit_ranges(times) if unit_ranges else None)

    def _known_flows(self, topology: Topology, columns: Ints) -> Floats:
        host, live = self._profiled or topology.unchanged.host, topology.unchanged.system.branch_is_live
        if self._given is None:
            flows = host.stored_flows(self.times[columns])
        else:
            flows = np.full((len(live), len(columns)), np.nan)
            flows[self._given.branches] = self._given.at(columns)
        missing = live & ~np.isfinite(flows).all(axis=1)
        if missing.any():
            names = list_names(host.branch_names(np.flatnonzero(missing)))
            if self._given is None:
                raise InputError(f'base="results", but there are no results for {names}. Run the power flow first.')
            raise InputError(f"base has no flow, or NaN, for {names}. Give one for every branch in service.")
        return np.where(live[:, None], flows, 0.0)

    def check_state(self, topology: Topology, times: Ints, power: Floats, shift: Floats | None = None) -> None:
        """Warn, once per study, if the state is out of date, absent, or not the stored dispatch."""
        if not self._in_doubt:
            return
        model = topology.unchanged
        message = model.host.stale_state_warning(self.source, times, power)
        if not message and self.base_name == "results" and self._known_base:
            message = misfit(model, times, power, shift)
        if message:
            self._in_doubt = self._repeatable = False
            scenario = model.host.reading.scenario
            warn(message if scenario is None else f"Scenario {scenario}: {message}", "stale", Weight.DECISIVE)

    def note_dead_load(self, host: Host, energised: Bools, power: Floats) -> None:
        """Load at a bus that is out of service has been switched off on purpose, and does not count."""
        grid = host.grid
        on = host.tables[host.bus_type].in_service[grid.unit_bus]
        if (dead := ~energised[grid.unit_bus] & on).any():
            load = np.nan_to_num(grid.demand(power))
            worst = int(load[dead].sum(axis=0).argmax())
            if (mw := float(load[dead, worst].sum())) > self.dead_load.mw:
                buses = np.unique(grid.unit_bus[dead & (load[:, worst] > 0)])
                self.dead_load = DeadLoad(mw, mw / float(load[on, worst].sum()), buses)

    def _participation(self, host: Host, times: Ints) -> Participation:
        ranges = host.ranges(times)
        weight = ranges.capacity if self.weights is None else np.repeat(self.weights[:, None], len(times), axis=1)
        units = np.flatnonzero((weight > 0).any(axis=1))
        if not len(units):
            raise InputError('balance="capacity" found no generator with a capacity. Set one, or give weights.')
        return Participation(units, weight[units], ranges.lowest[units], ranges.highest[units])

    def bases(self, topology: Topology) -> Iterator[tuple[Ints, BaseCase]]:
        """The intact grid's state, span by span. A prepared model remembers the last."""
        model = topology.model
        for columns in snapshot_chunks(model.system, topology.columns):
            key, last = (self.base_name, self._in_doubt, self.times[columns].tobytes()), model.last_base
            if not self._repeatable or last is None or last[0] != key:
                last = key, model.system.base_case(self.conditions(topology, columns))
                if self._repeatable and model.frozen:
                    model.last_base = last
            yield columns, last[1]

    def groups(self, rules: LimitRules, *, unit_ranges: bool = False) -> list[SnapshotGroup]:
        def group(topology: Topology) -> SnapshotGroup:
            def read(columns: Ints) -> tuple[Conditions, Limits]:
                ratings = self.host_of(topology).ratings(self.times[columns])
                return self.conditions(topology, columns, unit_ranges=unit_ranges), rules.apply(ratings, columns)

            return SnapshotGroup(topology.model.system, topology.columns, read)

        return [group(topology) for topology in self.topologies]


def _source(host: Host, base: Any) -> tuple[Source, str]:
    """Where the units' power comes from, and the name by which results report the base."""
    automatic: Source = "dispatch" if host.optimised else "setpoints"
    if isinstance(base, Mapping) or labels.is_many(base):
        return automatic, "given"
    sources: dict[str, Source] = {"auto": automatic, "setpoints": "setpoints", "results": "results"}
    if not isinstance(base, str) or base not in sources:
        raise InputError(f'base must be "auto", "setpoints", "results", or MW by branch, not {base!r}.')
    return sources[base], sources[base]


def _weights(host: Host, balance: Any) -> Floats | None:
    """Per unit: the weight that the caller gave it."""
    if isinstance(balance, str) and balance in ("host", "capacity"):
        return None
    if not isinstance(balance, Mapping | pd.Series):
        raise InputError(f'balance must be "host", "capacity", or weights by generator, not {balance!r}.')
    weights = np.zeros(len(host.grid.unit_bus))
    for key, weight in zip(*labels.keys_and_values(balance, "The weights in balance"), strict=True):
        for item in labels.elements(host, [key], host.generator_type):
            table = host.tables[item.type]
            if table.units.shape[1] != 1 or weight < 0:
                raise InputError(f"balance: {host.name(item)} must be a generator, with a weight of 0 or more.")
            weights[table.units[item.row, 0]] = weight * table.in_service[item.row]
    shedding = host.load_shedding[weights[host.load_shedding] > 0]
    if len(shedding):
        weights[shedding] = 0.0
        warn(
            f"balance: {list_names(host.unit_names(shedding))} shed load, which takes no share of a loss. Leave it out."
        )
    if not weights.any():
        raise InputError("The weights in balance sum to zero. Give a generator in service a positive weight.")
    return weights
