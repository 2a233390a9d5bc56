"""PyPSA's side of the AC studies: runs `n.pf` on copies of the network, and reads its results and limits.

`screen_ac` has `n.pf` solve the intact grid. The AC kernels then solve most outages on the model that PyPSA has built
(`circuit.py`). `n.pf` solves the others, and those that `validate` checks, on a copy with the outage applied.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.ac.circuit import ACSolution, Circuit, HostFailedError
from ...core.ac.takeover import Takeover
from ...core.arrays import Bools, Floats, Ints, chunk_slices, ints
from ...core.network.grid import Slacks
from ...core.network.topology import components, find_islands
from ...errors import NetworkError, UnsupportedError
from ...keywords import refuse_unknown
from ..host import Host, Source
from ..parts import NO_CAPACITY_MW, Member, list_names
from ..power_flow import PowerFlow, SolvedIntactGrid
from .ac_set_points import BALANCING_COMPONENTS, add_shares, hold_violators_at_limits
from .attach import attach_frames
from .branches import branch_capacity_mw
from .circuit import BranchModels, grid_branches, read_branches, read_circuit, read_units, solved_generator_injection
from .columns import PASSIVE_BRANCHES, numbers, series, static
from .editing import copy_with_outage, quiet, replace_transformer_types_with_values
from .host import PypsaHost
from .reference import allowing_any_island, phase_shift_series
from .slack_weights import check_slack_weights, has_only_figures, read_slack_weights, weights_by_sub_network
from .solution import running_capacity
from .units import ONE_PORTS

# The arguments of n.pf that the user may set.
_PF_OPTIONS = ("x_tol", "distribute_slack", "slack_weights")
_SNAPSHOTS_PER_CALL = 8
# Behind a larger phase shift than this, n.pf may miss the solution from a flat start.
_LARGE_SHIFT_RAD = 0.1
# It may also converge to a collapsed solution, with a voltage below this.
_COLLAPSED_VOLTAGE_PU = 0.5


class _NetworkCopy(NamedTuple):
    """A copy of the network that is ready for `n.pf`."""

    n: Any  # without its dead islands
    all_buses: pd.Index  # the buses before those islands were removed, ending with the new half of each split bus
    shift_degrees: pd.DataFrame  # snapshots x the transformers whose phase shift varies
    is_limited: Bools  # per generator of `n`: it has been made PQ at a reactive limit


class PypsaFlow(PowerFlow):
    """`n.pf`, on copies of the host's network. A snapshot is given by its position in `n.snapshots`.

    `n.pf` fails on an island without a generator. Here such an island is dead, and is removed from the copies. So is
    an inactive or unbuilt generator or shunt, which `n.pf` would let act on the voltage.
    """

    host_type = PypsaHost
    lost_slack_remedy = PypsaHost.lost_slack_remedy
    limited_tables = ("Generator",)
    balancing_tables = BALANCING_COMPONENTS
    distribution_option = "distribute_slack"

    def __init__(
        self, host: Host, source: Source, options: Mapping[str, Any], *, single_circuit: bool, q_limits: Floats | None
    ) -> None:
        refuse_unknown(options, _PF_OPTIONS, "n.pf, as screen_ac calls it,")
        if options.get("distribute_slack"):
            check_slack_weights(host.net, options.get("slack_weights", "p_set"))
        grid = host.grid
        is_not_ac = grid.closed & (static(host.net, "Bus")["carrier"].to_numpy()[grid.from_bus] != "AC")
        if is_not_ac.any():
            raise UnsupportedError(
                f"{list_names(host.branch_names(np.flatnonzero(is_not_ac)))}: n.pf solves only branches between buses "
                'whose carrier is "AC". Set that carrier, or stand in for the branch with a Link.'
            )
        super().__init__(host, source, options, single_circuit=single_circuit, q_limits=q_limits)
        # Once the intact grid has needed a second starting point, every outage is given one too.
        self._intact_needed_second_start = False

        # In DC a bare bus or an inactive generator can be a slack, but in AC only a generator in service.
        generators = host.tables["Generator"]
        is_usable = np.isin(grid.slacks.unit, generators.units[generators.in_service])
        self.grid = replace(grid, slacks=Slacks._make(field[is_usable] for field in grid.slacks))

    def solve_intact(self, snapshots: Ints) -> Iterator[SolvedIntactGrid]:
        """Solve the intact grid in each snapshot, and yield PyPSA's model and solution.

        If the kernels cannot use the model, the reason stands in its place. Raises `NetworkError` if `n.pf` fails.
        """
        copy = self._copy_with_outage(())
        # n.pf knows one phase shift per transformer and one control per generator. Where those differ between
        # snapshots, it solves one at a time.
        snapshots_per_call = 1 if copy.shift_degrees.size or self.q_limits is not None else _SNAPSHOTS_PER_CALL
        for chunk in chunk_slices(len(snapshots), snapshots_per_call):
            chunk_snapshots = snapshots[chunk]
            power_mw = self.host.power(self.source, chunk_snapshots)
            self._check_islands_have_slacks(power_mw)
            if copy.is_limited.any():
                copy = self._copy_with_outage(())
            self._solve_intact(copy, chunk_snapshots)
            branches = read_branches(self.host, copy.n)
            for snapshot, scheduled_mw in zip(chunk_snapshots.tolist(), power_mw.T, strict=True):
                yield self._read_intact(copy, snapshot, scheduled_mw, branches)

    def _read_intact(
        self, copy: _NetworkCopy, snapshot: int, scheduled_mw: Floats, branches: BranchModels
    ) -> SolvedIntactGrid:
        """Read one snapshot of the solved intact grid. `scheduled_mw` is what each unit is set to inject."""
        distributes_slack = self.options.get("distribute_slack")
        weights = None
        if distributes_slack:
            weights = read_slack_weights(self.host.net, copy.n, self.options.get("slack_weights", "p_set"), snapshot)
        limits = self._mvar_limits(snapshot)
        units = read_units(
            self.host,
            copy.n,
            snapshot,
            scheduled_mw,
            was_limited=copy.is_limited,
            mvar_range=None if self.q_limits is None else limits,
            weights=weights,
        )
        circuit: Circuit | str = "slack weights that name an attribute for each sub-network"
        if weights is not None or not distributes_slack:
            circuit = read_circuit(self.host, copy.n, snapshot, units, branches)
        solution = self._read_solution(copy, snapshot)
        return SolvedIntactGrid(
            circuit=circuit,
            solution=solution,
            units=units,
            mvar_limits=limits,
            without_machine=self._without_machine(snapshot),
        )

    def _check_islands_have_slacks(self, power_mw: Floats) -> None:
        """Refuse an intact grid in which branches that carry power would pass for dead, or all of which is dead."""
        grid = self.grid
        islands = find_islands(grid)
        islands_with_power = islands.island[grid.unit_bus[power_mw.any(axis=1)]]
        bus_lacks_slack = np.isin(islands.island, islands_with_power) & ~islands.energised
        branch_lacks_slack = grid.closed & bus_lacks_slack[grid.from_bus]
        if branch_lacks_slack.any():
            buses = self.host.buses[np.unique(grid.from_bus[branch_lacks_slack])]
        elif not islands.energised.any():
            buses = self.host.buses
        else:
            return
        raise NetworkError(
            f"Bus {list_names(buses)}: n.pf needs a Generator in each sub-network, as its slack. Add an active one, "
            "with p_max_pu=0 if it has no power."
        )

    def _solve_intact(self, copy: _NetworkCopy, snapshots: Ints) -> None:
        """Solve the copy in these snapshots, and raise `NetworkError` unless all of them converge."""
        try:
            is_solved = self._run_pf(copy, snapshots, always_retry=True, has_outage=False)
        except Exception as failure:  # n.pf raises all kinds
            raise NetworkError(f'n.pf fails on the intact grid with "{failure}". Make it run first.') from failure
        if not is_solved.all():
            when = self._snapshot_phrase(snapshots[is_solved.argmin()])
            raise NetworkError(
                f"The AC power flow of the intact grid does not converge{when}. Make n.pf solve it first: check "
                'the dispatch, and let more generators hold a voltage (control="PV").'
            )

    def solve_outage(self, members: Sequence[Member], snapshot: int, takeover: Takeover) -> ACSolution | None:
        """Solve one snapshot with the elements `members` taken out.

        Returns None if `n.pf` diverges, and raises `HostFailedError` if it stops with an error. If no generator is
        left, the solution has no voltages and no flows.
        """
        copy = self._copy_with_outage(members)
        if static(copy.n, "Bus").empty:
            return self._blank_solution(np.full(self._count_buses(members), np.nan))
        if takeover.added_mw is not None:
            add_shares(self.host, copy.n, snapshot, takeover.added_mw)
        try:
            is_solved = self._run_pf(
                copy, ints([snapshot]), always_retry=self._intact_needed_second_start, has_outage=True
            )
        except Exception as failure:  # one case must not end the study
            raise HostFailedError(f"n.pf raised {type(failure).__name__}: {failure}") from failure
        return self._read_solution(copy, snapshot) if is_solved[0] else None

    def _copy_with_outage(self, outage: Sequence[Member]) -> _NetworkCopy:
        """Copy the network with the outage applied, and without all that `n.pf` would fail on or misread."""
        at_stored_dispatch = self.source != "setpoints"
        n = copy_with_outage(
            self.host, outage, at_stored_dispatch=at_stored_dispatch, single_circuit=self.single_circuit
        )
        _remove_inactive_units(n)
        # n.pf takes a missing set point as 0 MW, but then reports NaN for a slack.
        generators = n.components["Generator"]
        generators.static["p_set"] = generators.static["p_set"].fillna(0.0)
        generators.dynamic["p_set"] = generators.dynamic["p_set"].fillna(0.0)
        all_buses = static(n, "Bus").index
        _remove_islands_without_generator(n)

        shift_degrees = phase_shift_series(n) if at_stored_dispatch else pd.DataFrame()
        if shift_degrees.shape[1]:
            replace_transformer_types_with_values(n)
            shift_degrees = shift_degrees.fillna(static(n, "Transformer")["phase_shift"])
        is_limited = np.zeros(len(static(n, "Generator")), dtype=bool)
        return _NetworkCopy(n=n, all_buses=all_buses, shift_degrees=shift_degrees, is_limited=is_limited)

    def _run_pf(self, copy: _NetworkCopy, snapshots: Ints, *, always_retry: bool, has_outage: bool) -> Bools:
        """Run `n.pf` on the copy, and return for each snapshot whether it found a solution.

        There are two starting points: a flat start, and the angles of the linear power flow. The flat start comes
        first, unless the grid has a large phase shift. A first solution with collapsed voltages is not accepted. The
        unsolved snapshots get the other start if `always_retry` is set, if there is a large phase shift, or if
        collapsed voltages were the only fault. With `q_limits`, there must be one snapshot.
        """
        n = copy.n
        shift_degrees = copy.shift_degrees.iloc[snapshots[0] : snapshots[0] + 1]
        if shift_degrees.size:
            static(n, "Transformer").loc[shift_degrees.columns, "phase_shift"] = shift_degrees.to_numpy()[0]
        shifts_rad = np.append(self.grid.shift, np.radians(shift_degrees.to_numpy()))
        has_large_shift = np.abs(shifts_rad).max(initial=0.0) > _LARGE_SHIFT_RAD

        with quiet(), allowing_any_island(n), np.errstate(all="ignore"):
            options = dict(self.options)
            weights = options.get("slack_weights", "p_set")
            has_other_sub_networks = has_outage or len(static(n, "Bus")) < len(copy.all_buses)
            if options.get("distribute_slack") and (has_other_sub_networks or has_only_figures(weights)):
                options["slack_weights"] = weights_by_sub_network(self.host.net, n, weights, snapshots)

            converged, lowest_vm_pu = _pf_from_start(n, snapshots, options, from_linear_angles=has_large_shift)
            is_solved = converged & (lowest_vm_pu > _COLLAPSED_VOLTAGE_PU)
            if not is_solved.all() and (always_retry or has_large_shift or converged.all()):
                self._intact_needed_second_start |= always_retry
                unsolved = np.flatnonzero(~is_solved)
                converged, lowest_vm_pu = _pf_from_start(
                    n, snapshots[unsolved], options, from_linear_angles=not has_large_shift
                )
                is_solved[unsolved] = converged & (lowest_vm_pu > 0)
            if self.q_limits is not None and is_solved[0]:
                is_solved[0] = self._enforce_reactive_limits(copy, int(snapshots[0]), options)
        return is_solved

    def _enforce_reactive_limits(self, copy: _NetworkCopy, snapshot: int, options: dict[str, Any]) -> bool:
        """Solve a solved copy again until no PV bus is beyond its limits, and return whether all rounds converge."""
        n = copy.n
        limits = self._mvar_limits(snapshot)
        while (newly_limited := hold_violators_at_limits(self.host, n, snapshot, limits)).any():
            copy.is_limited[newly_limited] = True
            converged = n.pf(n.snapshots[[snapshot]], use_seed=True, **options)["converged"].to_numpy(dtype=bool)
            if not (converged.all() and series(n, "Bus", "v_mag_pu", ints([snapshot])).min() > 0):
                return False
        return True

    def _read_solution(self, copy: _NetworkCopy, snapshot: int) -> ACSolution:
        """Read the voltages, unit outputs, flows and loadings of one snapshot from a solved copy."""
        host = self.host
        n = copy.n
        snapshots = ints([snapshot])
        vm_pu = series(n, "Bus", "v_mag_pu", snapshots)[:, 0]
        # A bus that was removed as dead gets -1, and so reads the appended NaN.
        rows_in_copy = static(n, "Bus").index.get_indexer(copy.all_buses)
        solution = self._blank_solution(np.append(vm_pu, np.nan)[rows_in_copy])

        # Only generators have results that differ from their schedule. Units without supply deliver nothing.
        lacks_supply = np.isnan(solution.vm_pu[self.grid.unit_bus])
        solution.unit_output[:, 0] = np.where(lacks_supply, 0.0, host.power(self.source, snapshots)[:, 0])
        generators = host.tables["Generator"].units
        solution.unit_output[generators, 0] = solved_generator_injection(host, n, "p", snapshot)[generators]
        solution.unit_output[generators, 1] = solved_generator_injection(host, n, "q", snapshot)[generators]

        for component in PASSIVE_BRANCHES:
            self._read_branch_results(n, component, snapshots, vm_pu, solution)
        return solution

    def _read_branch_results(
        self, n: Any, component: str, snapshots: Ints, vm_pu: Floats, solution: ACSolution
    ) -> None:
        """Write the powers, currents and loadings of the copy's lines or transformers into `solution`.

        `snapshots` holds the one snapshot, and `vm_pu` is the voltage at each of the copy's buses.
        """
        host = self.host
        buses = static(n, "Bus").index
        table = static(n, component)
        branches = grid_branches(host, component, table.index)
        for end in (0, 1):
            mw = series(n, component, f"p{end}", snapshots, 0.0)[:, 0]
            mvar = series(n, component, f"q{end}", snapshots, 0.0)[:, 0]
            power_mva = mw + 1j * mvar
            solution.flows.power[branches, end] = power_mva
            # The kernels express a current as the MVA that it carries at the bus's nominal voltage.
            solution.flows.current[branches, end] = np.abs(power_mva) / vm_pu[buses.get_indexer(table[f"bus{end}"])]

        # A branch that has lost one of its circuits has lost that share of its capacity. A new line has none here.
        host_rows = host.tables[component].labels.get_indexer(table.index)
        circuits = np.append(numbers(host.net, component, "num_parallel"), np.nan)[host_rows]
        capacity_mva = np.append(branch_capacity_mw(host.net, component), np.nan)[host_rows]
        with np.errstate(all="ignore"):
            rating_mva = capacity_mva * np.nan_to_num(numbers(n, component, "num_parallel") / circuits, nan=1.0)
            solution.loading_percent[branches] = 100 * np.abs(solution.flows.power[branches]).max(axis=1) / rating_mva

    @staticmethod
    def attach(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
        """Attach the study's tables as `n.ac_<name>`, and its summaries as `n.ac_branches` and `n.ac_buses`."""
        frames = {**tables, "branches": branches, "buses": buses}
        attach_frames(net, {f"ac_{name}": frame for name, frame in frames.items()})

    def _mvar_limits(self, snapshot: int) -> Floats:
        """Return the reactive limits as units x (lowest, highest): those of `q_limits`, as PyPSA has none."""
        ranges = np.tile([-np.inf, np.inf], (len(self.grid.unit_bus), 1))
        if self.q_limits is not None:
            ranges = np.where(np.isnan(self.q_limits), ranges, self.q_limits)
        ranges[self._without_machine(snapshot)] = 0.0
        return ranges

    def _without_machine(self, snapshot: int) -> Ints:
        """Return the generators that can give no Mvar: those that only shed load, or are switched off or not built."""
        n = self.host.net
        is_off = np.zeros(len(static(n, "Generator")), dtype=bool)
        if self.host.optimised and self.source != "setpoints":
            is_extendable = numbers(n, "Generator", "p_nom_extendable") != 0
            is_committable = numbers(n, "Generator", "committable") != 0
            has_no_capacity = running_capacity(n, "Generator", ints([snapshot]))[:, 0] < NO_CAPACITY_MW
            is_off = (is_extendable | is_committable) & has_no_capacity
        return np.union1d(self.host.tables["Generator"].units[is_off, 0], self.host.load_shedding)

    def voltage_limits(self, snapshot: int) -> Floats:
        """Return buses x (intact, after an outage) x (lowest, highest), in per unit; NaN where a bus is not AC.

        PyPSA has one pair of limits, which holds in both states.
        """
        n = self.host.net
        limits = np.stack([numbers(n, "Bus", "v_mag_pu_min"), numbers(n, "Bus", "v_mag_pu_max")], axis=1)
        limits[static(n, "Bus")["carrier"].to_numpy() != "AC"] = np.nan
        return np.repeat(limits[:, None], 2, axis=1)


def _pf_from_start(
    n: Any, snapshots: Ints, options: dict[str, Any], *, from_linear_angles: bool
) -> tuple[Bools, Floats]:
    """Run `n.pf` once, from a flat start or from the angles of `n.lpf` at 1 pu.

    Returns for each snapshot whether every sub-network has converged, and the lowest bus voltage in per unit.
    """
    labels = n.snapshots[snapshots]
    if from_linear_angles:
        n.lpf(labels)
        n.components["Bus"].dynamic["v_mag_pu"].loc[labels] = 1.0
    converged = n.pf(labels, use_seed=from_linear_angles, **options)["converged"].to_numpy(dtype=bool)
    return converged.all(axis=1), series(n, "Bus", "v_mag_pu", snapshots).min(axis=0)


def _remove_inactive_units(n: Any) -> None:
    with quiet():
        for component in ONE_PORTS:
            table = static(n, component)
            inactive = table.index[~table["active"].astype(bool)]
            if len(inactive):
                n.remove(component, inactive)


def _remove_islands_without_generator(n: Any) -> None:
    """Remove the buses, branches and units of each island that has no generator to be its slack."""
    buses = static(n, "Bus").index

    def branch_ends(column: str) -> Ints:
        return ints(np.concatenate([buses.get_indexer(static(n, component)[column]) for component in PASSIVE_BRANCHES]))

    from_bus = branch_ends("bus0")
    bus_island = components(len(buses), from_bus, branch_ends("bus1"), np.ones(len(from_bus), dtype=bool))
    islands_with_generator = bus_island[buses.get_indexer(static(n, "Generator")["bus"])]
    dead_buses = buses[~np.isin(bus_island, islands_with_generator)]
    if not len(dead_buses):
        return
    with quiet():
        for component in (*PASSIVE_BRANCHES, *ONE_PORTS):
            table = static(n, component)
            bus_column = "bus0" if component in PASSIVE_BRANCHES else "bus"
            n.remove(component, table.index[table[bus_column].isin(dead_buses)])
        n.remove("Bus", dead_buses)
