"""Solves cases in batches of up to 16, and works out each batch's flows, voltages, lost load and units' outputs.

`BatchEvaluator` does this with the kernels, one case in each SIMD lane. They iterate on the factors of the intact
grid's Jacobian, by the compensation method (see `solver`). What they cannot solve goes to the *host*, which is
pandapower's or PyPSA's own power flow, and `results_from_host` puts its solution into the same form. `block` checks the
results against their limits, and `comparison` against each other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..machine.simd import LANES, aligned
from ..screening.supply import UnitExcesses
from .cases import NO_SURE_SOLUTION, REACTIVE_LIMITS, ACCases
from .changes import NodeChanges, changes_of
from .circuit import ANGLE, ACSolution
from .equations import Equations
from .lost_load import OutageLoss
from .monitors import ACMonitors, write_flow_mva, write_vm_pu
from .solver import MAX_TOUCHED_NODES, Solver
from .unit_outputs import LostUnits, OutputCheck

# A solution in which a voltage falls below this share of its intact value may be a low-voltage one. It is left to the
# host, which either finds it too or diverges.
_MIN_TRUSTED_VOLTAGE_SHARE = 0.7


class BatchResults(NamedTuple):
    """The results of up to LANES cases, with case i in lane i. The next batch overwrites the arrays."""

    cases: Ints
    host_reasons: list[str | None]  # per case: None if its lane is valid, else why the host has to solve it
    # Monitored rows x LANES: MVA, or MW for an interface. Divided by the share in `rating_shares`, to suit the whole
    # rating.
    flow_mva: Floats
    min_vm_pu: Floats  # buses x LANES; NaN without supply
    max_vm_pu: Floats  # the same, but for a split bus (which only the host solves) its higher half
    rating_shares: dict[tuple[int, int], float]  # by (row, lane): the share of the rating that remains, if not all
    losses: list[OutageLoss] | None  # per case; None if the batch loses nothing
    unit_excesses: UnitExcesses  # the MW or Mvar by which units exceed their limits, with lanes as case numbers


def results_from_host(
    outages: ACCases, monitors: ACMonitors, case: int, intact: ACSolution, solution: ACSolution
) -> BatchResults:
    """Return the host's `solution` of one case as a batch of one. `intact` is its solution of the intact grid."""
    # A solution covers only the real buses. The star points of three-winding transformers follow those in the grid.
    loses_supply = np.zeros(outages.grid.n_buses, dtype=bool)
    loses_supply[: len(intact.vm_pu)] = np.isnan(solution.vm_pu[:, 0]) & ~np.isnan(intact.vm_pu[:, 0])
    outage = outages.cases.outage(case)
    loss = outages.lost_load.loss_of(outage, loses_supply)
    min_vm_pu, max_vm_pu = solution.vm_pu.T
    results = BatchResults(
        cases=ints([case]),
        host_reasons=[None],
        flow_mva=_in_all_lanes(monitors.flow_mva_in(solution)),
        min_vm_pu=_in_all_lanes(min_vm_pu),
        max_vm_pu=_in_all_lanes(max_vm_pu),
        rating_shares={},
        losses=[loss],
        unit_excesses=outages.units.excesses_after(solution.unit_output, loss.units),
    )
    _adjust_outaged_rows(results, 0, outages, monitors)
    return results


def _in_all_lanes(values: Floats) -> Floats:
    return np.repeat(values[:, None], LANES, axis=1)


def _adjust_outaged_rows(results: BatchResults, lane: int, outages: ACCases, monitors: ACMonitors) -> None:
    """Adjust one lane of `results` in place, for the monitored rows that its own outage affects.

    A branch that loses one of its parallel circuits loses that share of its rating. A rated switch is given the flow of
    the branch that it is in series with, but carries nothing once it is opened.
    """
    case = int(results.cases[lane])
    for branch, share in outages.cases.outage(case).remaining.items():
        for row in np.flatnonzero(monitors.rated_branch == branch).tolist():
            results.flow_mva[row, lane] /= share
            results.rating_shares[row, lane] = share
    if case in outages.open_ends:  # it opens some branches by their switches
        # The row of a switch takes its flow from `rows.branch`, and its rating from `rated_branch`.
        is_switch = monitors.rated_branch != monitors.rows.branch
        is_opened = np.isin(monitors.rated_branch, list(outages.open_ends[case]))
        results.flow_mva[is_switch & is_opened, lane] = 0.0


class BatchEvaluator:
    """One thread's solver, and the arrays into which it writes the results of each batch."""

    def __init__(self, equations: Equations, outages: ACCases, monitors: ACMonitors) -> None:
        circuit = equations.circuit
        row_branch = monitors.rows.branch
        self.solver = Solver(equations)
        self._equations = equations
        self._outages = outages
        self._monitors = monitors
        self._output_check = OutputCheck(equations, outages.grid, outages.units)
        self._has_reactive_limits = bool(np.isfinite(circuit.reactive_range_mvar).any())
        self._min_trusted_vm_pu = _MIN_TRUSTED_VOLTAGE_SHARE * np.abs(circuit.voltage[circuit.bus_node])
        self._row_ends = circuit.ends[row_branch]
        self._weighted_admittance = circuit.admittance[row_branch] * monitors.measure.end_weight[:, :, None]
        self._interface_members = np.unique(ints(monitors.rows.branch_weights.indices))
        # Scratch space per branch, which is False between batches. The extra last entry serves the branch number -1.
        self._is_outaged = np.zeros(len(circuit.ends) + 1, dtype=bool)
        self._flow_mva = aligned(len(row_branch))
        self._vm_pu = aligned(len(circuit.bus_node))

    def evaluate(self, cases: Ints) -> Iterator[BatchResults]:
        """Yield the results of all `cases`, batch by batch, beginning with the simple branch outages.

        Neighbours share a batch, so cases that take about as many iterations should follow each other.
        """
        is_simple = self._outages.is_simple_branch_outage(self._equations, cases)
        yield from self._evaluate_simple_branch_outages(cases[is_simple])
        yield from self._evaluate_other_outages(cases[~is_simple])

    def _evaluate_simple_branch_outages(self, cases: Ints) -> Iterator[BatchResults]:
        """Yield the results of cases that each take out one branch and cause no islanding."""
        all_cases = self._outages.cases
        for part in chunk_slices(len(cases), LANES):
            batch = cases[part]
            changes = NodeChanges.of_branches(
                self._equations.circuit, all_cases.single_branch[batch], all_cases.remaining[batch]
            )
            yield self._solve_batch(batch, changes, simple_branch_outages=True)

    def _evaluate_other_outages(self, cases: Ints) -> Iterator[BatchResults]:
        """Yield the results of cases of any kind.

        A batch is padded to its largest outage. So outages wait for others whose number of touched nodes rounds up to
        the same power of two.
        """
        outages = self._outages
        circuit = self._equations.circuit
        waiting: dict[int, list[tuple[int, NodeChanges]]] = {}  # by the exponent of that power: (case, its changes)
        for case in cases.tolist():
            outage = outages.cases.outage(case)
            reason = outages.reason_for_host(outage, circuit, has_reactive_limits=self._has_reactive_limits)
            if reason:
                yield self._left_to_host(case, reason)
                continue
            changes = changes_of(self._equations, outages.grid, outage, outages.open_ends.get(case, {}))
            n_touched = changes.nodes.shape[1]
            if n_touched > MAX_TOUCHED_NODES:  # it is solved alone, with a Jacobian factorization of its own
                yield self._solve_batch(ints([case]), changes)
                continue
            batch = waiting.setdefault((n_touched - 1).bit_length(), [])
            batch.append((case, changes))
            if len(batch) == LANES:
                yield self._solve_together(batch)
                batch.clear()
        for batch in waiting.values():
            if batch:
                yield self._solve_together(batch)

    def _left_to_host(self, case: int, reason: str) -> BatchResults:
        """Return a batch that only says why the host has to solve `case`. Its arrays mean nothing."""
        return BatchResults(
            cases=ints([case]),
            host_reasons=[reason],
            flow_mva=self._flow_mva,
            min_vm_pu=self._vm_pu,
            max_vm_pu=self._vm_pu,
            rating_shares={},
            losses=None,
            unit_excesses=UnitExcesses(),
        )

    def _solve_together(self, batch: list[tuple[int, NodeChanges]]) -> BatchResults:
        cases = ints([case for case, _ in batch])
        return self._solve_batch(cases, NodeChanges.stacked([changes for _, changes in batch]))

    def _solve_batch(self, cases: Ints, changes: NodeChanges, *, simple_branch_outages: bool = False) -> BatchResults:
        """Solve one batch and return its results. Simple branch outages lose nothing, which saves work per case."""
        outages = self._outages
        voltage = self.solver.voltage
        solved = self.solver.solve(changes)
        low_voltage_lanes = write_vm_pu(voltage, self._equations.circuit.bus_node, self._min_trusted_vm_pu, self._vm_pu)
        host_reasons = self._host_reasons(solved, low_voltage_lanes)
        self._write_flows(changes)

        losses = None
        lost_by_lane = {}
        if not simple_branch_outages:
            losses = []
            for lane, case in enumerate(cases.tolist()):
                outage = outages.cases.outage(case)
                loss = outages.lost_load.loss_of(outage, self._buses_losing_supply(changes, lane))
                losses.append(loss)
                if len(loss.units):
                    lost_by_lane[lane] = LostUnits(outage=outage, units=loss.units)

        is_valid = np.array([reason is None for reason in host_reasons])
        results = BatchResults(
            cases=cases,
            host_reasons=host_reasons,
            flow_mva=self._flow_mva,
            min_vm_pu=self._vm_pu,
            max_vm_pu=self._vm_pu,
            rating_shares={},
            losses=losses,
            unit_excesses=self._output_check.check(voltage, changes, is_valid, lost_by_lane),
        )
        keeps_some_circuits = outages.cases.remaining[cases].any()  # of a branch with parallel circuits
        if not simple_branch_outages or keeps_some_circuits:
            for lane in range(len(cases)):
                _adjust_outaged_rows(results, lane, outages, self._monitors)
        return results

    def _host_reasons(self, solved: Bools, low_voltage_lanes: int) -> list[str | None]:
        """Return per lane why its solution cannot be used, or None. `low_voltage_lanes` has a bit for each lane."""
        reasons = [
            None if is_solved and not (low_voltage_lanes >> lane) & 1 else NO_SURE_SOLUTION
            for lane, is_solved in enumerate(solved.tolist())
        ]
        if self._has_reactive_limits:
            for lane in np.flatnonzero(self.solver.beyond_reactive_limits()).tolist():
                reasons[lane] = REACTIVE_LIMITS
        return reasons

    def _write_flows(self, changes: NodeChanges) -> None:
        """Write the flow of every monitored row in the solved batch to `_flow_mva`."""
        solver = self.solver
        monitors = self._monitors
        rows = monitors.rows
        flow_mva = self._flow_mva
        n_outages = len(changes.nodes)
        write_flow_mva(
            solver.voltage, self._row_ends, self._weighted_admittance, monitors.measure.by_apparent_power, flow_mva
        )

        # The kernel has used the intact admittances, so the rows of the outaged branches are worked out again.
        self._is_outaged[changes.branches] = True
        self._is_outaged[-1] = False
        outaged_rows = np.flatnonzero(self._is_outaged[rows.branch])
        self._is_outaged[changes.branches] = False
        flow_mva[outaged_rows, :n_outages] = monitors.flow_mva(outaged_rows, solver.flows(rows.branch[outaged_rows]))

        members = self._interface_members
        if len(members):
            member_mw = monitors.flow_mw(members, solver.flows(members))
            flow_mva[rows.interface_rows, :n_outages] = np.abs(rows.branch_weights[:, members] @ member_mw)

    def _buses_losing_supply(self, changes: NodeChanges, lane: int) -> Bools | None:
        """Return per bus whether it is at a dead node, or None if the lane's outage causes no islanding at all."""
        dead_nodes = changes.dead_nodes[lane]
        has_new_slack = (changes.fixed_change[lane, :, ANGLE] > 0).any()  # the outage fixes the angle of some node
        if not len(dead_nodes) and not has_new_slack:
            return None
        circuit = self._equations.circuit
        is_dead = np.zeros(len(circuit) + 1, dtype=bool)  # the extra last entry serves the node number -1
        is_dead[dead_nodes] = True
        loses_supply = np.zeros(self._outages.grid.n_buses, dtype=bool)
        loses_supply[: len(circuit.bus_node)] = is_dead[circuit.bus_node]
        return loses_supply
