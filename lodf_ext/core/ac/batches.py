"""Solves cases in batches of up to 16, and works out each batch's flows, voltages, lost load and units' outputs.

`BatchEvaluator` does this with the compensation method, one case in each SIMD lane (see `solver`). A case that does not
suit it, or for which it finds no sure solution, is solved alone (see `refactorized`).
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Bools, Ints, chunk_slices, ints
from ..machine.simd import LANES, aligned
from .batch_results import BatchResults, adjust_outaged_rows, results_of_solution
from .cases import ACCases, Contingency
from .changes import NodeChanges, changes_of
from .circuit import Flows
from .couplers import CouplerBalance
from .intact import IntactGrid
from .lane_data import MAX_TOUCHED_NODES
from .monitors import ACMonitors, write_flow_mva, write_vm_pu
from .output_check import LaneUnits, OutputCheck
from .refactorized import MIN_TRUSTED_VOLTAGE_SHARE, Unsolved, solution_of, solve_alone
from .solver import Solver, lanes_in
from .unit_power import unit_power

Outcomes = Iterator[BatchResults | Unsolved]


class BatchEvaluator:
    """One thread's solver, and the arrays into which it writes the results of each batch."""

    def __init__(self, intact: IntactGrid, outages: ACCases, monitors: ACMonitors) -> None:
        circuit = intact.circuit
        row_branch = monitors.rows.branch
        self._intact = intact
        self._outages = outages
        self._monitors = monitors
        self._solver = Solver(intact)
        self._output_check = OutputCheck(self._solver, outages.units)
        self._min_trusted_vm_pu = MIN_TRUSTED_VOLTAGE_SHARE * np.abs(circuit.voltage[circuit.bus_node])
        self._row_ends = circuit.ends[row_branch]
        self._weighted_admittance = circuit.admittance[row_branch] * monitors.measure.end_weight[:, :, None]
        self._interface_members = np.unique(ints(monitors.rows.branch_weights.indices))
        couplers = monitors.couplers(outages.grid)
        self._coupler_balance = CouplerBalance(outages.grid, couplers) if len(couplers) else None
        self._coupler_buses = outages.grid.from_bus[couplers]
        self._coupler_rows = np.flatnonzero(np.isin(row_branch, couplers))
        # Scratch space per branch, which is False between batches. The extra last entry serves the branch number -1.
        self._is_outaged = np.zeros(len(circuit.ends) + 1, dtype=bool)
        self._flow_mva = aligned(len(row_branch))
        self._vm_pu = aligned(len(circuit.bus_node))

    def evaluate(self, cases: Ints) -> Outcomes:
        """Yield the results of all `cases` batch by batch, and each case that has none as `Unsolved`.

        Neighbours share a batch, so cases that take about as many iterations should follow each other.
        """
        is_simple = self._outages.is_simple_branch_outage(self._intact, cases) & self._intact.suits_compensation
        yield from self._evaluate_simple_branch_outages(cases[is_simple])
        yield from self._evaluate_other_outages(cases[~is_simple])

    def _evaluate_simple_branch_outages(self, cases: Ints) -> Outcomes:
        """Yield the outcomes of cases that each take out one branch and cause no islanding."""
        all_cases = self._outages.cases
        for part in chunk_slices(len(cases), LANES):
            batch = cases[part]
            changes = NodeChanges.of_branches(self._intact, all_cases.single_branch[batch], all_cases.remaining[batch])
            yield from self._solve_batch(batch, changes, None)

    def _evaluate_other_outages(self, cases: Ints) -> Outcomes:
        """Yield the outcomes of cases of any kind.

        A batch is padded to its largest outage. So outages wait for others whose number of touched nodes rounds up to
        the same power of two.
        """
        waiting: dict[int, list[tuple[Contingency, NodeChanges]]] = {}  # by the exponent of that power
        for case in cases.tolist():
            contingency = self._outages.contingency(case)
            changes = self._changes_of(contingency)
            if changes is None or changes.nodes.shape[1] > MAX_TOUCHED_NODES:
                yield self._solve_alone(contingency)
                continue
            batch = waiting.setdefault((changes.nodes.shape[1] - 1).bit_length(), [])
            batch.append((contingency, changes))
            if len(batch) == LANES:
                yield from self._solve_together(batch)
                batch.clear()
        for batch in waiting.values():
            if batch:
                yield from self._solve_together(batch)

    def _changes_of(self, contingency: Contingency) -> NodeChanges | None:
        """Return what the contingency changes in the intact equations, or None if it needs equations of its own."""
        outage = contingency.outage
        takeover = contingency.takeover
        if not self._intact.suits_compensation or takeover.new_slacks or self._outages.changes_nodes(outage):
            return None
        return changes_of(self._intact, self._outages.grid, outage, contingency.open_ends, takeover.added_mw)

    def _solve_alone(self, contingency: Contingency) -> BatchResults | Unsolved:
        outcome = solve_alone(self._intact, self._outages, contingency, self._coupler_buses)
        if isinstance(outcome, Unsolved):
            return outcome
        solution, unit_mva = solution_of(outcome.circuit, self._outages.grid)
        return results_of_solution(self._outages, self._monitors, outcome.contingency, solution, unit_mva)

    def _solve_together(self, batch: list[tuple[Contingency, NodeChanges]]) -> Outcomes:
        contingencies = [contingency for contingency, _ in batch]
        cases = ints([contingency.case for contingency in contingencies])
        return self._solve_batch(cases, NodeChanges.stacked([changes for _, changes in batch]), contingencies)

    def _solve_batch(self, cases: Ints, changes: NodeChanges, contingencies: list[Contingency] | None) -> Outcomes:
        """Solve one batch and yield its results, and then those of the cases that have to be solved alone after all.

        `contingencies` is None for simple branch outages. They lose nothing, which saves work per case.
        """
        outages = self._outages
        solver = self._solver
        solved = solver.solve(changes)
        bus_node = self._intact.circuit.bus_node
        low_voltage_lanes = write_vm_pu(solver.voltage, bus_node, self._min_trusted_vm_pu, self._vm_pu)
        is_valid = solved & ~lanes_in(low_voltage_lanes, len(cases))

        losses = None
        units_by_lane = {}
        if contingencies is not None:
            losses = []
            for lane, (_, outage, _, takeover) in enumerate(contingencies):
                loss = outages.lost_load.loss_of(outage, takeover, self._buses_losing_supply(changes, lane))
                losses.append(loss)
                if len(loss.units):
                    units_by_lane[lane] = LaneUnits(ints(outage.units), lost=loss.units, added_mw=takeover.added_mw)
        elif outages.cases.remaining[cases].any():  # a branch keeps some of its parallel circuits
            contingencies = [outages.contingency(case) for case in cases.tolist()]

        self._write_flows(changes, units_by_lane)
        results = BatchResults(
            cases=cases,
            is_valid=is_valid,
            flow_mva=self._flow_mva,
            min_vm_pu=self._vm_pu,
            max_vm_pu=self._vm_pu,
            rating_shares={},
            losses=losses,
            unit_excesses=self._output_check.check(is_valid, units_by_lane),
            flows=lambda branches: self._flows(branches, units_by_lane),
        )
        for lane, contingency in enumerate(contingencies or ()):
            adjust_outaged_rows(results, lane, contingency, self._monitors)
        yield results
        for case in cases[~is_valid].tolist():
            yield self._solve_alone(outages.contingency(case))

    def _write_flows(self, changes: NodeChanges, units_by_lane: dict[int, LaneUnits]) -> None:
        """Write the flow of every monitored row in the solved batch to `_flow_mva`."""
        solver = self._solver
        monitors = self._monitors
        rows = monitors.rows
        flow_mva = self._flow_mva
        n_outages = len(changes.nodes)
        write_flow_mva(
            solver.voltage, self._row_ends, self._weighted_admittance, monitors.measure.by_apparent_power, flow_mva
        )

        # The kernel has used the intact admittances, so the rows of the outaged branches are worked out again. So are
        # those of couplers, which have none.
        self._is_outaged[changes.branches] = True
        self._is_outaged[-1] = False
        again = np.append(np.flatnonzero(self._is_outaged[rows.branch]), self._coupler_rows)
        self._is_outaged[changes.branches] = False
        flow_mva[again, :n_outages] = monitors.flow_mva(again, self._flows(rows.branch[again], units_by_lane))

        members = self._interface_members
        if len(members):
            member_mw = monitors.flow_mw(members, solver.flows(members))
            flow_mva[rows.interface_rows, :n_outages] = np.abs(rows.branch_weights[:, members] @ member_mw)

    def _flows(self, branches: Ints, units_by_lane: dict[int, LaneUnits]) -> Flows:
        """Return the flows in the solved batch as `branches` x outages x 2 ends, also for monitored couplers."""
        solver = self._solver
        balance = self._coupler_balance
        if balance is None:
            return solver.flows(branches)
        circuit = self._intact.circuit
        flows = solver.flows(np.arange(len(circuit.ends)))
        vm_pu = np.abs(solver.complex_voltages(slice(None)))
        unit_mva = unit_power(circuit, circuit.units, vm_pu, flows.power)
        for lane, lane_units in units_by_lane.items():
            if len(lane_units.outaged) or lane_units.added_mw is not None:
                units = circuit.units.without(lane_units.outaged).with_added_mw(lane_units.added_mw)
                unit_mva[:, [lane]] = unit_power(circuit, units, vm_pu[:, [lane]], flows.power[:, [lane]])
        coupler_node = circuit.bus_node[self._coupler_buses]
        coupler_flows = balance.flows(unit_mva, flows.power, vm_pu[coupler_node])
        flows.current[balance.couplers] = coupler_flows.current
        flows.power[balance.couplers] = coupler_flows.power
        return Flows(current=flows.current[branches], power=flows.power[branches])

    def _buses_losing_supply(self, changes: NodeChanges, lane: int) -> Bools | None:
        """Return per bus whether it is at a dead node, or None if the lane's outage causes no islanding at all."""
        dead_nodes = changes.dead_nodes[lane]
        if not len(dead_nodes) and not len(changes.new_slacks[lane]):
            return None
        circuit = self._intact.circuit
        is_dead = np.zeros(len(circuit) + 1, dtype=bool)  # the extra last entry serves the node number -1
        is_dead[dead_nodes] = True
        loses_supply = np.zeros(self._outages.grid.n_buses, dtype=bool)
        loses_supply[: len(circuit.bus_node)] = is_dead[circuit.bus_node]
        return loses_supply
