"""The states that a study starts from: its snapshots, their injections and base flows, and who balances a loss.

Every study of flows makes one `OperatingStates` from its arguments. It then asks for the states of a few snapshots at a
time, so that a long time series is never in memory at once.

A snapshot has two numbers here. One is its position among the study's snapshots, which the methods take. The other,
in `times`, is its position among the host's, which is what the host's methods take.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import CandidateLine, Host
from ..adapters.parts import Element, Source, list_names
from ..calls import warn
from ..caveats import Weight
from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import BaseCase, Conditions
from ..core.screening.limits import Limits
from ..core.screening.snapshots import SnapshotGroup, snapshot_chunks
from ..errors import InputError, NetworkError
from . import labels
from .balance import read_balance_weights, read_participation
from .branch_values import BranchValues
from .closures import read_closures, with_closures
from .model import PreparedNetwork
from .ratings import LimitRules
from .snapshots import StudySnapshots, read_snapshots
from .stored_flows import stale_results_warning


class Topology(NamedTuple):
    """The snapshots of a study that share one grid. Scenarios and investment periods may each have their own."""

    snapshots: Ints  # their positions among the study's snapshots
    before_closures: PreparedNetwork  # the network in these snapshots, before the study's closures
    network: PreparedNetwork  # the network that is studied, after them; the same object if there are none


class DeadLoad(NamedTuple):
    """The load in service that no slack supplies in the intact grid, in the snapshot with the most of it."""

    mw: float
    share: float  # of all load in service in that snapshot, from 0 to 1
    buses: Ints  # the buses that have such load


class OperatingStates:
    """Checks the arguments that say how the grid is operated, and supplies the state of any snapshots on demand.

    `base`, `balance`, `snapshots`, `profiles` and `closures` are the arguments of `screen`. `solves_flows` is for a
    study that must solve its own base flows, such as one in AC. `base="results"` then takes only the units' power from
    the stored results, and not the flows.

    Attributes
    ----------
    host
        The adapter, with any profiles and closures applied. The study's other labels are looked up in it.
    source
        Where the units' power comes from: "setpoints", "dispatch" or "results".
    base_name
        How results report the base: as the source, or as "given" if the user gave the flows.
    snapshot_labels
        The labels of the study's snapshots, or None if it has one state without a label.
    times
        The position of each of them in the host's snapshots.
    topologies
        The study's snapshots, divided by the grid that they have.
    shared_loss
        Whether generators share the power that an outage loses. Otherwise it falls to the slacks.
    weights
        The participation weight of each unit, or None unless the user gave weights.
    dead_load
        The most load without supply in any snapshot that has been read so far.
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
        self._host_with_profiles = None if profiles is None else prepared.host.with_profiles(profiles)
        host = self._host_with_profiles or prepared.host  # before any closures

        self.source, self.base_name = _read_base(host, base)
        study_snapshots = read_snapshots(host, snapshots, base)
        self.snapshot_labels = study_snapshots.labels
        self.times = study_snapshots.times
        self._given_flows = (
            BranchValues.read(host, base, "base", self.snapshot_labels) if self.base_name == "given" else None
        )
        self._flows_are_known = self.base_name in ("given", "results") and not solves_flows

        closure_items = [] if closures is None else read_closures(host, closures)
        self.host = with_closures(host, closure_items) if closure_items else host
        self.topologies = self._find_topologies(prepared, study_snapshots, closure_items)
        if self.base_name == "results" and solves_flows:
            self._check_results_exist()

        self.weights = read_balance_weights(host, balance)
        self.shared_loss = not (isinstance(balance, str) and balance == "host")
        self.dead_load = DeadLoad(mw=0.0, share=0.0, buses=ints())

        # Set points that the user asks for, or that only fill in for given flows, need no warning.
        self._warns_if_stale = self.source != "setpoints" or (isinstance(base, str) and base == "auto")
        # A base case can serve a later call only if it depends on nothing but the network, `base_name` and `times`.
        self._base_is_reusable = not (
            self.shared_loss or closure_items or profiles is not None or self._given_flows is not None or solves_flows
        )

    def _find_topologies(
        self, prepared: PreparedNetwork, study_snapshots: StudySnapshots, closure_items: list[Element | CandidateLine]
    ) -> list[Topology]:
        """Divide the snapshots by scenario and then by investment period, and apply the closures to each grid."""
        host = self._host_with_profiles or prepared.host
        topologies = []
        for scenario, snapshots in study_snapshots.by_scenario(host):
            scenario_network = prepared.in_scenario(scenario)
            scenario_host = host if scenario_network is prepared else scenario_network.host
            for period, is_in_period in scenario_host.periods(self.times[snapshots]):
                network = scenario_network.in_period(period)
                if not closure_items:
                    closed_network = network
                elif network is prepared:
                    closed_network = PreparedNetwork(self.host, frozen=False)  # which has the closures already
                else:
                    closed_network = PreparedNetwork(with_closures(network.host, closure_items), frozen=False)
                topologies.append(
                    Topology(snapshots=snapshots[is_in_period], before_closures=network, network=closed_network)
                )
        return topologies

    def _check_results_exist(self) -> None:
        """Refuse `base="results"` if some snapshot has no stored flow on any branch."""
        for topology in self.topologies:
            host = self.host_of(topology)
            stored_mw = host.stored_flows(self.times[topology.snapshots])[host.metered]
            is_unsolved = np.isnan(stored_mw).all(axis=0)
            if is_unsolved.any() and len(host.metered):
                first_unsolved = topology.snapshots[is_unsolved.argmax()]
                when = "" if self.snapshot_labels is None else f" for snapshot {self.snapshot_labels[first_unsolved]}"
                raise InputError(
                    f'base="results", but there are no results{when}. Run a dispatch or a power flow first.'
                )

    def __len__(self) -> int:
        """Return the number of the study's snapshots."""
        return len(self.times)

    def host_of(self, topology: Topology) -> Host:
        """Return the adapter that supplies this topology's power and ratings, with any profiles and closures."""
        # A network that was read again with closures has the profiles already.
        if self._host_with_profiles is not None and topology.network is topology.before_closures:
            return self._host_with_profiles
        return topology.network.host

    def conditions(self, topology: Topology, snapshots: Ints, *, unit_ranges: bool = False) -> Conditions:
        """Return what is known of some snapshots before solving: the units' power, any given flows, and so on.

        `snapshots` are positions among the study's snapshots, all in this topology. With `unit_ranges`, the units'
        limits are included. As side effects, this may warn of a stale state and update `dead_load`.
        """
        host = self.host_of(topology)
        times = self.times[snapshots]
        power = host.power(self.source, times)
        bus_is_energised = topology.network.system.islands.energised
        _check_power_is_finite(host, bus_is_energised, power)
        shift = host.shift(self.source, times)
        flows = self._known_flows(topology, snapshots) if self._flows_are_known else None
        self.warn_if_stale(topology, times, power, shift)
        self.note_dead_load(host, bus_is_energised, power)
        if flows is not None and topology.network is not topology.before_closures:
            flows = _flows_after_closures(topology, flows, power, shift)
        return Conditions(
            power=power,
            flows=flows,
            shift=shift,
            participation=read_participation(host, self.weights, times) if self.shared_loss else None,
            unit_ranges=host.unit_ranges(times) if unit_ranges else None,
        )

    def _known_flows(self, topology: Topology, snapshots: Ints) -> Floats:
        """Return the given or stored MW before any closures, as branches x snapshots.

        Each branch that can carry power must have a flow. All others get 0.
        """
        host = self._host_with_profiles or topology.before_closures.host
        is_live = topology.before_closures.system.branch_is_live
        if self._given_flows is None:
            flows = host.stored_flows(self.times[snapshots])
        else:
            flows = np.full((len(is_live), len(snapshots)), np.nan)
            flows[self._given_flows.branches] = self._given_flows.in_snapshots(snapshots)
        lacks_flow = is_live & ~np.isfinite(flows).all(axis=1)
        if lacks_flow.any():
            names = list_names(host.branch_names(np.flatnonzero(lacks_flow)))
            if self._given_flows is None:
                raise InputError(f'base="results", but there are no results for {names}. Run the power flow first.')
            raise InputError(f"base has no flow, or NaN, for {names}. Give one for every branch in service.")
        return np.where(is_live[:, None], flows, 0.0)

    def warn_if_stale(self, topology: Topology, times: Ints, power: Floats, shift: Floats | None = None) -> None:
        """Warn, once per study, if the state is out of date, absent, or not the stored dispatch.

        `power` is MW as units x `times`, and `shift` is rad as branches x `times`, or None if it is the grid's.
        """
        if not self._warns_if_stale:
            return
        network = topology.before_closures
        message = network.host.stale_state_warning(self.source, times, power)
        if not message and self.base_name == "results" and self._flows_are_known:
            message = stale_results_warning(network, times, power, shift)
        if message:
            self._warns_if_stale = False
            self._base_is_reusable = False  # a later call that reused it would miss the warning
            scenario = network.host.reading.scenario
            if scenario is not None:
                message = f"Scenario {scenario}: {message}"
            warn(message, kind="stale", weight=Weight.DECISIVE)

    def note_dead_load(self, host: Host, energised: Bools, power: Floats) -> None:
        """Update `dead_load` if one of these snapshots has more load without supply than any before.

        `energised` marks the buses that a slack supplies, and `power` is MW as units x snapshots. Load at a bus that is
        out of service has been switched off on purpose, and does not count.
        """
        grid = host.grid
        unit_counts = host.tables[host.bus_type].in_service[grid.unit_bus]
        unit_is_dead = unit_counts & ~energised[grid.unit_bus]
        if not unit_is_dead.any():
            return
        load_mw = np.nan_to_num(grid.demand(power))
        worst_snapshot = int(load_mw[unit_is_dead].sum(axis=0).argmax())
        dead_mw = float(load_mw[unit_is_dead, worst_snapshot].sum())
        if dead_mw > self.dead_load.mw:
            self.dead_load = DeadLoad(
                mw=dead_mw,
                share=dead_mw / float(load_mw[unit_counts, worst_snapshot].sum()),
                buses=np.unique(grid.unit_bus[unit_is_dead & (load_mw[:, worst_snapshot] > 0)]),
            )

    def base_cases(self, topology: Topology) -> Iterator[tuple[Ints, BaseCase]]:
        """Yield each chunk of the topology's snapshots, as positions in the study, with its solved base case.

        A `Model` keeps the last base case, so that repeated calls on it, as of `flows`, do not solve it again.
        """
        network = topology.network
        for snapshots in snapshot_chunks(network.system, topology.snapshots):
            key = (self.base_name, self._warns_if_stale, self.times[snapshots].tobytes())
            last_key, base_case = network.last_base or (None, None)
            if base_case is None or last_key != key or not self._base_is_reusable:
                base_case = network.system.base_case(self.conditions(topology, snapshots))
                if self._base_is_reusable and network.frozen:
                    network.last_base = (key, base_case)
            yield snapshots, base_case

    def snapshot_groups(self, rules: LimitRules, *, unit_ranges: bool = False) -> list[SnapshotGroup]:
        """Return each topology as the screening engines take it: with a function that reads some of its snapshots."""

        def read_chunk(topology: Topology, snapshots: Ints) -> tuple[Conditions, Limits]:
            ratings = self.host_of(topology).ratings(self.times[snapshots])
            return self.conditions(topology, snapshots, unit_ranges=unit_ranges), rules.apply(ratings, snapshots)

        return [
            SnapshotGroup(
                system=topology.network.system, positions=topology.snapshots, read=partial(read_chunk, topology)
            )
            for topology in self.topologies
        ]


def _read_base(host: Host, base: Any) -> tuple[Source, str]:
    """Return where the units' power comes from, and the name by which results report the base."""
    automatic_source: Source = "dispatch" if host.optimised else "setpoints"
    if isinstance(base, Mapping) or labels.is_collection(base):
        return automatic_source, "given"
    source_by_base: dict[str, Source] = {"auto": automatic_source, "setpoints": "setpoints", "results": "results"}
    if not isinstance(base, str) or base not in source_by_base:
        raise InputError(f'base must be "auto", "setpoints", "results", or MW by branch, not {base!r}.')
    source = source_by_base[base]
    return source, source


def _check_power_is_finite(host: Host, bus_is_energised: Bools, power: Floats) -> None:
    """Refuse NaN or infinite MW (units x snapshots), except at a bus without supply, where they do not matter."""
    if np.isfinite(power).all():
        return
    is_faulty = ~np.isfinite(power).all(axis=1) & bus_is_energised[host.grid.unit_bus]
    if is_faulty.any():
        names = list_names(host.unit_names(np.flatnonzero(is_faulty)))
        raise NetworkError(f"{names}: the power is NaN or infinite. Set it, or take the element out of service.")


def _flows_after_closures(topology: Topology, known_flows: Floats, power: Floats, shift: Floats | None) -> Floats:
    """Return flows that were given or stored for the grid before the closures, changed as the DC flows change.

        flows = DC flows after the closures + (known flows - DC flows before them)

    Flows are MW as branches x snapshots. New lines come after all other branches, and get their DC flow.
    """
    n_old_branches = len(known_flows)
    old_shift = None if shift is None else shift[:n_old_branches]
    dc_flows_before = topology.before_closures.system.base_case(Conditions(power=power, shift=old_shift)).flows
    flows = topology.network.system.base_case(Conditions(power=power, shift=shift)).flows
    flows[:n_old_branches] += known_flows - dc_flows_before
    return flows
