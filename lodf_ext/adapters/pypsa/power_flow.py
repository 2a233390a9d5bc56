"""PyPSA's own AC power flow, on copies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.ac.circuit import ACSolution, HostFailedError
from ...core.arrays import Bools, Floats, Ints, chunk_slices, ints
from ...core.network.grid import Slacks
from ...core.network.topology import components, find_islands
from ...errors import NetworkError, UnsupportedError
from ...keywords import refuse_unknown
from ..host import Host, Source
from ..parts import NO_CAPACITY_MW, Member, list_names
from ..power_flow import Intact, PowerFlow
from .attach import attach_frames
from .branches import capacity
from .circuit import read_branches, read_circuit, signed
from .columns import PASSIVE, numbers, series, static
from .editing import copy_without, quiet
from .host import PypsaHost
from .reference import any_islands, moved_shifts
from .slack_weights import by_sub_network
from .solution import running_capacity
from .units import ONE_PORTS

_OPTIONS = ("x_tol", "distribute_slack", "slack_weights")
_SNAPSHOTS_AT_ONCE = 8
# From a flat start, pf may miss the solution behind a larger phase shift (rad), or end below this voltage.
_SMALL_SHIFT, _COLLAPSED = 0.1, 0.5


class _Copy(NamedTuple):
    n: Any  # without its dead islands
    buses: pd.Index  # with them
    shifts: pd.DataFrame  # snapshots x the transformers whose phase shift varies


class PypsaFlow(PowerFlow):
    """n.pf fails on an island without a generator. Here such an island is dead.

    n.pf also lets an inactive or unbuilt generator or shunt act on the voltage, so those are removed from its copies.
    """

    host_type = PypsaHost
    lost_slack_remedy = PypsaHost.lost_slack_remedy

    def __init__(self, host: Host, source: Source, options: Mapping[str, Any], *, single_circuit: bool) -> None:
        refuse_unknown(options, _OPTIONS, "n.pf, as screen_ac calls it,")
        grid = host.grid
        other = grid.closed & (static(host.net, "Bus")["carrier"].to_numpy()[grid.from_bus] != "AC")
        if other.any():
            raise UnsupportedError(
                f"{list_names(host.branch_names(np.flatnonzero(other)))}: n.pf solves only branches between buses whose "
                'carrier is "AC". Set that carrier, or stand in for the branch with a Link.'
            )
        super().__init__(host, source, options, single_circuit=single_circuit)
        self._flat_start_fails = False
        generators = host.tables["Generator"]
        running = np.isin(grid.slacks.unit, generators.units[generators.in_service])
        self.grid = replace(grid, slacks=Slacks._make(part[running] for part in grid.slacks))

    def _copy(self, out: Sequence[Member]) -> _Copy:
        n = copy_without(self.host, out, solved=self.source != "setpoints", single_circuit=self.single_circuit)
        with quiet():
            for name in ONE_PORTS:
                if len(absent := static(n, name).index[~static(n, name)["active"].astype(bool)]):
                    n.remove(name, absent)
        # pf takes a missing set point as 0 MW, but then reports NaN for a slack.
        static(n, "Generator")["p_set"] = static(n, "Generator")["p_set"].fillna(0.0)
        n.components["Generator"].dynamic["p_set"] = n.components["Generator"].dynamic["p_set"].fillna(0.0)
        buses = static(n, "Bus").index
        start, end = (
            ints(np.concatenate([buses.get_indexer(static(n, name)[column]) for name in PASSIVE]))
            for column in ("bus0", "bus1")
        )
        island = components(len(buses), start, end, np.ones(len(start), dtype=bool))
        if len(dead := buses[~np.isin(island, island[buses.get_indexer(static(n, "Generator")["bus"])])]):
            with quiet():
                for name in (*PASSIVE, *ONE_PORTS):
                    table = static(n, name)
                    n.remove(name, table.index[table["bus0" if name in PASSIVE else "bus"].isin(dead)])
                n.remove("Bus", dead)
        shifts = pd.DataFrame() if self.source == "setpoints" else moved_shifts(n)
        if shifts.shape[1]:  # pf knows one phase shift per transformer, and overwrites it from a standard type
            n.calculate_dependent_values()
            static(n, "Transformer")["type"] = ""
            shifts = shifts.fillna(static(n, "Transformer")["phase_shift"])
        return _Copy(n, buses, shifts)

    def _check_slacks(self, power: Floats) -> None:
        """In the intact grid, branches that carry power must not pass for dead."""
        grid, islands = self.grid, find_islands(self.grid)
        used = np.isin(islands.island, islands.island[grid.unit_bus[power.any(axis=1)]]) & ~islands.energised
        if (stranded := grid.closed & used[grid.from_bus]).any() or not islands.energised.any():
            names = list_names(
                self.host.buses[np.unique(grid.from_bus[stranded])] if stranded.any() else self.host.buses
            )
            raise NetworkError(
                f"Bus {names}: n.pf needs a Generator in each sub-network, as its slack. Add an active one, with "
                "p_max_pu=0 if it has no power."
            )

    def _run(self, copy: _Copy, times: Ints, *, insist: bool, outaged: bool = False) -> Bools:
        """Per time: did it converge? `insist`: after a flat start, try the linear flow's angles too."""
        n, solved, degrees = copy.n, np.zeros(len(times), dtype=bool), copy.shifts.iloc[times[0] : times[0] + 1]
        if degrees.size:
            static(n, "Transformer").loc[degrees.columns, "phase_shift"] = degrees.to_numpy()[0]
        shifted = np.abs(np.append(self.grid.shift, np.radians(degrees.to_numpy()))).max(initial=0.0) > _SMALL_SHIFT
        with quiet(), any_islands, np.errstate(all="ignore"):
            options = dict(self.options)
            weights = options.get("slack_weights", "p_set")
            if options.get("distribute_slack") and (outaged or len(static(n, "Bus")) < len(copy.buses)):
                options["slack_weights"] = by_sub_network(self.host.net, n, weights, times)
            for seeded in (shifted, not shifted):
                open_ = np.flatnonzero(~solved)
                snapshots = n.snapshots[times[open_]]
                if seeded:
                    n.lpf(snapshots)
                    n.components["Bus"].dynamic["v_mag_pu"].loc[snapshots] = 1.0
                converged = n.pf(snapshots, use_seed=seeded, **options)["converged"].to_numpy(dtype=bool)
                vm = series(n, "Bus", "v_mag_pu", times[open_])
                solved[open_] = converged.all(axis=1) & (vm.min(axis=0) > (_COLLAPSED if seeded == shifted else 0))
                if solved.all() or not (insist or shifted or converged.all()):
                    break
                self._flat_start_fails |= insist
        return solved

    def intact(self, times: Ints) -> Iterator[Intact]:
        n, buses, shifts = copy = self._copy(())
        for part in chunk_slices(len(times), 1 if shifts.size else _SNAPSHOTS_AT_ONCE):
            power = self.host.power(self.source, times[part])
            self._check_slacks(power)
            try:
                solved = self._run(copy, times[part], insist=True)
            except Exception as failure:  # it raises all kinds
                raise NetworkError(f'n.pf fails on the intact grid with "{failure}". Make it run first.') from failure
            if not solved.all():
                when = self._when(times[part][solved.argmin()])
                raise NetworkError(
                    f"The AC power flow of the intact grid does not converge{when}. Make n.pf solve it first: check "
                    'the dispatch, and let more generators hold a voltage (control="PV").'
                )
            branches = read_branches(self.host, n)
            for time, mw in zip(times[part].tolist(), power.T, strict=True):
                shared = self.options.get("distribute_slack")
                circuit = "distributed slack" if shared else read_circuit(self.host, n, time, mw, branches)
                yield Intact(circuit, self._solution(n, buses, time, ()))

    def without(self, out: Sequence[Member], time: int, split_buses: Sequence[int]) -> ACSolution | None:
        n, buses, _ = copy = self._copy(out)
        if static(n, "Bus").empty:
            return self._blank_solution(np.full(len(self.host.buses), np.nan), ())
        try:
            if not self._run(copy, ints([time]), insist=self._flat_start_fails, outaged=True)[0]:
                return None
        except Exception as failure:  # one case must not end the run
            raise HostFailedError(f"n.pf raised {type(failure).__name__}: {failure}") from failure
        return self._solution(n, buses, time, split_buses)

    def _solution(self, n: Any, listed: pd.Index, time: int, split_buses: Sequence[int]) -> ACSolution:
        host, times = self.host, ints([time])
        vm = series(n, "Bus", "v_mag_pu", times)[:, 0]
        buses = static(n, "Bus").index
        solution = self._blank_solution(np.append(vm, np.nan)[buses.get_indexer(listed)], split_buses)
        delivered, generators = solution.unit_output[:, 0], host.tables["Generator"].units
        delivered[:] = np.where(np.isnan(solution.vm[self.grid.unit_bus, 0]), 0.0, host.power(self.source, times)[:, 0])
        delivered[generators] = signed(host, n, "Generator", "p", time)[generators]
        solution.unit_output[generators, 1] = signed(host, n, "Generator", "q", time)[generators]
        for name in PASSIVE:
            table, known = static(n, name), host.tables[name]
            rows = known.labels.get_indexer(table.index)
            branches = known.branches[rows, 0]
            for side in (0, 1):
                power = series(n, name, f"p{side}", times, 0.0) + 1j * series(n, name, f"q{side}", times, 0.0)
                solution.flows.power[branches, side] = power[:, 0]
                solution.flows.current[branches, side] = (
                    np.abs(power[:, 0]) / vm[buses.get_indexer(table[f"bus{side}"])]
                )
            circuits = numbers(n, name, "num_parallel") / numbers(host.net, name, "num_parallel")[rows]
            with np.errstate(all="ignore"):
                mva = capacity(host.net, name)[rows] * np.nan_to_num(circuits, nan=1.0)
                solution.loading[branches] = 100 * np.abs(solution.flows.power[branches]).max(axis=1) / mva
        return solution

    @staticmethod
    def attach(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
        frames = {**tables, "branches": branches, "buses": buses}
        attach_frames(net, {f"ac_{name}": frame for name, frame in frames.items()})

    def reactive_ranges(self, time: int) -> Floats:
        """PyPSA has none. But a generator that the optimisation has switched off or not built can give no Mvar."""
        n, ranges = self.host.net, super().reactive_ranges(time)
        if self.host.optimised and self.source != "setpoints":
            chosen = (numbers(n, "Generator", "p_nom_extendable") != 0) | (numbers(n, "Generator", "committable") != 0)
            off = running_capacity(n, "Generator", ints([time]))[:, 0] < NO_CAPACITY_MW
            ranges[self.host.tables["Generator"].units[chosen & off, 0]] = 0.0
        return ranges

    def voltage_limits(self, time: int) -> Floats:
        limits = np.stack([numbers(self.host.net, "Bus", f"v_mag_pu_{word}") for word in ("min", "max")], axis=1)
        limits[static(self.host.net, "Bus")["carrier"].to_numpy() != "AC"] = np.nan
        return np.repeat(limits[:, None], 2, axis=1)
