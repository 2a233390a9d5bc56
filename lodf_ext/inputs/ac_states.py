"""The states that an AC study starts from: each snapshot, solved by the host."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..adapters import adapter_for, power_flow_for
from ..adapters.host import Host, Reading
from ..adapters.parts import Element
from ..adapters.power_flow import PowerFlow
from ..core.ac.circuit import ACSolution, OpenEnds
from ..core.ac.losses import Supply
from ..core.ac.meters import ACMeters
from ..core.ac.readings import ACCases
from ..core.ac.screening import State
from ..core.ac.unit_outputs import ACTIVE, UnitStates
from ..core.arrays import Ints, chunk_slices, ints
from ..core.network.grid import Outage
from ..core.network.topology import find_islands, slack_units
from ..core.outages.cases import Cases
from ..errors import InputError
from .contingencies import outage_of, read_cases
from .model import Model, PreparedNetwork, prepared_network
from .monitored import read_monitored
from .operation import OperatingStates, Topology
from .ratings import LimitRules
from .voltage_limits import VoltageRules

_SNAPSHOTS_AT_ONCE = 512


def _read(net: Any) -> tuple[type[PowerFlow], PreparedNetwork]:
    """A model was read for DC, so its own copy of the network may have to be read again."""
    if not isinstance(net, Model):
        solver = power_flow_for(adapter_for(net))
        return solver, PreparedNetwork(solver.host_type(net, Reading()), frozen=False)
    host = prepared_network(net).host
    solver = power_flow_for(type(host))
    if not isinstance(host, solver.host_type):
        host = solver.host_type(host.net, host.reading)
    return solver, PreparedNetwork(host, frozen=True)


class ACStudy:
    """Checks the arguments that the AC calls share, and serves the states one by one."""

    def __init__(
        self,
        net: Any,
        contingencies: Any,
        monitored: Any = None,
        *,
        base: Any,
        snapshots: Any,
        profiles: Any,
        single_circuit: bool,
        options: Any,
        ratings: Any = None,
        emergency: Any = 1.0,
        min_vm_pu: Any = None,
        max_vm_pu: Any = None,
    ) -> None:
        if not isinstance(base, str):
            raise InputError('An AC study solves its own flows, so base must be "auto", "setpoints" or "results".')
        if not (options is None or isinstance(options, Mapping)):
            raise InputError(f"options must be a dict of arguments for the host's power flow, not {options!r}.")
        self.solver_type, self.prepared = _read(net)
        self.operation = operation = OperatingStates(
            self.prepared, base, snapshots=snapshots, profiles=profiles, solves_flows=True
        )
        self.host = host = operation.host
        self._solvers = [
            self.solver_type(
                operation.host_of(topology), operation.source, options or {}, single_circuit=single_circuit
            )
            for topology in operation.topologies
        ]
        self.listed = read_cases(host, contingencies, single_circuit=single_circuit)
        self.monitored_rows = read_monitored(host, monitored, distinct=True, couplers=True)
        self._rules = LimitRules(host, self.monitored_rows, ratings, emergency, operation.index)
        self._voltage_rules = VoltageRules(host, min_vm_pu, max_vm_pu)
        self._cases, self._open_ends = self._with_open_ends(host, self._solvers[0])
        self.notes = self._solvers[0].notes()

    def _with_open_ends(self, host: Host, solver: PowerFlow) -> tuple[Cases, dict[int, OpenEnds]]:
        """In DC it is all the same whether a branch is opened or removed."""
        cases, found, changed = self.listed.cases, {}, []
        for case in range(len(cases)) if self.listed.by_user else ():
            opened: OpenEnds = {}
            removed = Outage()
            for item in self.listed.members(case):
                ends = solver.opened_by(item) if isinstance(item, Element) else {}
                part = outage_of(host, [item], single_circuit=solver.single_circuit)
                removed |= Outage(tuple(b for b in part.branches if b not in ends), remaining=part.remaining)
                for branch, (at_start, at_end) in ends.items():
                    earlier = opened.get(branch, (False, False))
                    opened[branch] = at_start or earlier[0], at_end or earlier[1]
            if opened:
                found[case] = {
                    b: ends for b, ends in opened.items() if b not in removed.branches or b in removed.remaining
                }
                changed.append(replace(cases.outage(case), remaining=removed.remaining))
        chosen = np.arange(len(cases))
        chosen[list(found)] = len(cases) + np.arange(len(changed))
        return Cases.concatenated([cases, Cases.of(changed)]).take(chosen), found

    def states(self) -> Iterator[State]:
        for topology, solver in zip(self.operation.topologies, self._solvers, strict=True):
            times, meters = self.operation.times[topology.columns], self._meters(solver, topology.columns[:1])
            self._check_states(topology, solver, times)
            for place, (time, intact) in enumerate(zip(times.tolist(), solver.intact(times), strict=True)):
                column = topology.columns[place : place + 1]
                yield State(
                    position=int(column[0]),
                    circuit=intact.circuit,
                    intact=intact.solution,
                    outages=self._outages(solver, time, intact.solution),
                    meters=meters,
                    limits=self._rules.apply(solver.ratings(time), column),
                    voltage_limits=self._voltage_rules.apply(solver.voltage_limits(time)),
                    solve_on_host=partial(self._on_host, solver, time),
                )

    def _check_states(self, topology: Topology, solver: PowerFlow, times: Ints) -> None:
        energised = find_islands(solver.grid).energised
        for part in chunk_slices(len(times), _SNAPSHOTS_AT_ONCE):
            power = solver.host.power(solver.source, times[part])
            self.operation.check_state(topology, times[part], power)
            self.operation.note_dead_load(solver.host, energised, power)

    def _outages(self, solver: PowerFlow, time: int, intact: ACSolution) -> ACCases:
        grid, output = solver.grid, intact.unit_output
        mw, mvar = solver.host.unit_ranges(ints([time])), solver.reactive_ranges(time)
        units = UnitStates(
            output=output,
            lowest=np.column_stack([mw.lowest, mvar[:, 0]]),
            highest=np.column_stack([mw.highest, mvar[:, 1]]),
            slack=np.isin(np.arange(len(output)), slack_units(grid, find_islands(grid))),
        )
        return ACCases(grid, self._cases, self._open_ends, units, Supply(grid, output[:, ACTIVE], mw.highest[:, 0]))

    def _on_host(self, solver: PowerFlow, time: int, case: int) -> ACSolution | None:
        halves = [split.bus for split in self._cases.outage(case).splits]
        return solver.without(self.listed.members(case), time, halves)

    def _meters(self, solver: PowerFlow, column: Ints) -> ACMeters:
        """A rating that the caller gives is one of apparent power."""
        monitored_rows, rules, count = self.monitored_rows, self._rules, self.host.grid.n_branches
        gauges = solver.gauges().take(monitored_rows.rated)
        own = rules.apply(solver.ratings(int(self.operation.times[column[0]])), column).rating[:, 0]
        given = ~np.isnan(rules.overlay(rules.ratings, column, count)[:, 0])
        given |= own == rules.overlay(rules.emergency, column, count)[:, 0]  # it stands in for a missing rating
        gauges.weight[given], gauges.by_power[given] = gauges.weight[given] > 0, True
        return ACMeters(monitored_rows.monitors, gauges, monitored_rows.rated, solver.read_at_far_end())
