"""PyPSA's own AC power flow, on copies, and the model that it solved."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.ac.circuit import Circuit, Phasors, Solution, Units
from ...core.arrays import Bools, Floats, Ints, ints, ranges
from ...errors import InputError, NetworkError, UnsupportedError, logger
from ..host import Host, Source
from ..parts import Element, some
from ..power_flow import Intact, PowerFlow
from .branches import capacity, positions
from .columns import PASSIVE, numbers, series, static
from .editing import copy_without, quiet
from .units import ONE_PORTS

_OPTIONS = ("x_tol", "distribute_slack", "slack_weights")
_SNAPSHOTS_AT_ONCE = 8
# From a flat start, pf may miss the solution behind a larger phase shift (rad), or end below this voltage.
_SMALL_SHIFT, _COLLAPSED = 0.1, 0.5


class PypsaFlow(PowerFlow):
    def __init__(self, host: Host, source: Source, options: Mapping[str, Any], *, single_circuit: bool) -> None:
        if unknown := options.keys() - _OPTIONS:
            raise InputError(f"{some(sorted(map(repr, unknown)))} is no option here. n.pf gets {', '.join(_OPTIONS)}.")
        grid = host.grid
        other = grid.closed & (static(host.net, "Bus")["carrier"].to_numpy()[grid.from_bus] != "AC")
        if other.any():
            raise UnsupportedError(
                f"{some(host.branch_names(np.flatnonzero(other)))}: n.pf solves only branches between buses whose "
                'carrier is "AC". Set that carrier, or stand in for the branch with a Link.'
            )
        super().__init__(host, source, options, single_circuit=single_circuit)

    def _copy(self, out: Sequence[Element]) -> Any:
        return copy_without(self.host, out, solved=self.source != "setpoints", single_circuit=self.single_circuit)

    def _run(self, n: Any, times: Ints) -> Bools:
        """Per time: did it converge? Where one start fails, the other is tried: flat, or the linear flow's angles."""
        shift, solved = self.host.shift(self.source, times), np.zeros(len(times), dtype=bool)
        with quiet(), np.errstate(all="ignore"):
            if shift is not None:  # pf knows one phase shift per transformer, and overwrites it from a standard type
                n.calculate_dependent_values()
                table, known = static(n, "Transformer"), self.host.tables["Transformer"]
                table["type"] = ""
                table["phase_shift"] = np.degrees(shift[known.branches[known.labels.get_indexer(table.index), 0], 0])
            shifted = np.abs((self.host.grid.shift if shift is None else shift)).max(initial=0.0) > _SMALL_SHIFT
            for seeded in (shifted, not shifted):
                open_ = np.flatnonzero(~solved)
                snapshots = n.snapshots[times[open_]]
                if seeded:
                    n.lpf(snapshots)
                    n.components["Bus"].dynamic["v_mag_pu"].loc[snapshots] = 1.0
                converged = n.pf(snapshots, use_seed=seeded, **self.options)["converged"].to_numpy(dtype=bool)
                vm = series(n, "Bus", "v_mag_pu", times[open_])
                solved[open_] = converged.all(axis=1) & (vm.min(axis=0) > (_COLLAPSED if seeded == shifted else 0))
                if solved.all():
                    break
        return solved

    def intact(self, times: Ints) -> Iterator[Intact]:
        n, varies = self._copy(()), self.host.shift(self.source, times[:1]) is not None
        for part in ranges(len(times), 1 if varies else _SNAPSHOTS_AT_ONCE):
            power = self.host.power(self.source, times[part])
            try:
                solved = self._run(n, times[part])
            except Exception as failure:  # it raises all kinds
                raise NetworkError(f'n.pf fails on the intact grid with "{failure}". Make it run first.') from failure
            if not solved.all():
                raise NetworkError(
                    f"The AC power flow of the intact grid does not converge{self._when(times[part][solved.argmin()])}. "
                    'Make n.pf solve it first: check the dispatch, and let more generators hold a voltage (control="PV").'
                )
            ends, admittance = self._branches(n)
            for time, mw in zip(times[part].tolist(), power.T, strict=True):
                delivered = mw.copy()
                delivered[self.host.tables["Generator"].units[:, 0]] = self._signed(n, "Generator", "p", time)
                distributed = self.options.get("distribute_slack")
                circuit = "distributed slack" if distributed else self._circuit(n, time, mw, ends, admittance)
                yield Intact(circuit, self._solution(n, time, ()), delivered)

    def without(self, out: Sequence[Element], time: int, split_buses: Sequence[int]) -> Solution | None:
        n = self._copy(out)
        try:
            if not self._run(n, ints([time]))[0]:
                return None
        except Exception as failure:  # one case must not end the run
            logger.debug("n.pf failed: %r", failure)
            return None
        solution = self._solution(n, time, split_buses)
        solution.vm[list(self._buses_among(out))] = np.nan
        return solution

    def _buses_among(self, out: Sequence[Element]) -> Iterator[int]:
        return (item.row for item in out if isinstance(item, Element) and item.type == self.host.bus_type)

    def _signed(self, n: Any, component: str, attribute: str, time: int) -> Floats:
        values = numbers(n, component, "sign") * series(n, component, attribute, ints([time]))[:, 0]
        return np.where(self.host.tables[component].in_service, np.nan_to_num(values), 0.0)

    def _solution(self, n: Any, time: int, split_buses: Sequence[int]) -> Solution:
        host, times = self.host, ints([time])
        vm = series(n, "Bus", "v_mag_pu", times)[:, 0]
        solution, buses = self._blank_solution(vm, split_buses), static(n, "Bus").index
        for name in PASSIVE:
            table, known = static(n, name), host.tables[name]
            rows = known.labels.get_indexer(table.index)
            branches = known.branches[rows, 0]
            for side in (0, 1):
                power = series(n, name, f"p{side}", times, 0.0) + 1j * series(n, name, f"q{side}", times, 0.0)
                solution.flows.power[branches, side] = power[:, 0]
                solution.flows.current[branches, side] = np.abs(power[:, 0]) / vm[buses.get_indexer(table[f"bus{side}"])]
            circuits = numbers(n, name, "num_parallel") / numbers(host.net, name, "num_parallel")[rows]
            with np.errstate(all="ignore"):
                mva = capacity(host.net, name)[rows] * np.nan_to_num(circuits, nan=1.0)
                solution.loading[branches] = 100 * np.abs(solution.flows.power[branches]).max(axis=1) / mva
        return solution

    def _branches(self, n: Any) -> tuple[Ints, Phasors]:
        """From each sub-network's Y0 and Y1, which give the currents at the branches' ends."""
        host, grid = self.host, self.host.grid
        ends = np.stack([grid.from_bus, grid.to_bus], axis=1)
        admittance = np.zeros((grid.n_branches, 2, 2), dtype=complex)
        for piece in static(n, "SubNetwork")["obj"]:
            if len(piece.buses_o) < 2:
                continue
            labels = piece.branches_i(active_only=True)
            kinds, names = (labels.get_level_values(level) for level in (0, 1))
            branches = np.empty(len(labels), dtype=np.int64)
            for name in PASSIVE:
                branches[kinds == name] = positions(host.tables, name)[
                    host.tables[name].labels.get_indexer(names[kinds == name])
                ]
            columns = piece.buses_o.get_indexer(host.buses)[ends[branches]]
            for side, matrix in enumerate((piece.Y0, piece.Y1)):
                for other in (0, 1):
                    admittance[branches, side, other] = np.ravel(matrix[np.arange(len(branches)), columns[:, other]])
        admittance[grid.from_bus == grid.to_bus] /= 2  # both ends' entries were summed, and each was read twice
        return ends, admittance

    def _circuit(self, n: Any, time: int, mw: Floats, ends: Ints, admittance: Phasors) -> Circuit:
        host, times, at, size = self.host, ints([time]), self.host.grid.unit_bus, len(self.host.buses)
        count, shunts = len(at), host.tables["ShuntImpedance"].units[:, 0]
        units = Units(
            at, mw.astype(complex), np.zeros(count, dtype=complex), np.zeros(count, dtype=bool), np.full(count, -1)
        )
        for name in ONE_PORTS.keys() - {"ShuntImpedance"}:
            units.power[host.tables[name].units[:, 0]] += 1j * self._signed(n, name, "q_set", time)
        units.power[shunts] = 0.0
        units.shunt[shunts] = numbers(n, "ShuntImpedance", "g_pu") + 1j * numbers(n, "ShuntImpedance", "b_pu")
        units.regulates[host.tables["Generator"].units[:, 0]] = static(n, "Generator")["control"].to_numpy() != "PQ"
        injection, shunt = np.zeros((2, size), dtype=complex)
        np.add.at(injection, at, units.power)
        np.add.at(shunt, at, units.shunt)
        control = static(n, "Bus")["control"].to_numpy()
        vm, angle, set_point = (series(n, "Bus", name, times)[:, 0] for name in ("v_mag_pu", "v_ang", "v_mag_pu_set"))
        return Circuit(
            voltage=vm * np.exp(1j * angle),
            injection=injection,
            shunt=shunt,
            held=np.stack([control == "Slack", control != "PQ"], axis=1),
            set_point=set_point,
            reactive_range=np.tile([-np.inf, np.inf], (size, 1)),
            ends=ends,
            admittance=admittance,
            bus_node=np.arange(size),
            units=units,
        )

    def voltage_limits(self, time: int) -> Floats:
        limits = np.stack([numbers(self.host.net, "Bus", f"v_mag_pu_{word}") for word in ("min", "max")], axis=1)
        limits[static(self.host.net, "Bus")["carrier"].to_numpy() != "AC"] = np.nan
        return np.repeat(limits[:, None], 2, axis=1)
