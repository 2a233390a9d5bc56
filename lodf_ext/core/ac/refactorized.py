"""Solves one outage by Newton's method, on a circuit of the outaged grid with factorizations of its own.

This serves what the compensation method does not: a split bus or an opened coupler, which makes a new node, a lost
slack, an outage that touches many nodes, and one that does not converge on the intact factors.

Newton's method starts from the intact voltages. Its solution is sure if the Jacobian's determinant has kept its sign,
and no voltage has fallen below 70% of its intact value. Otherwise it may be a low-voltage solution. Then, and if there
is no solution, the host's own iteration is repeated: from its starting point, with its steps and its iteration limit.
If both fail, the power flow diverges. If both end at the same voltages, those stand, and so does a low-voltage solution
that only the host's iteration reaches. Anything else is left to the host.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Ints, first_of_each
from ..network.grid import Grid
from .cases import ACCases, Contingency
from .circuit import ACSolution, Circuit, Flows, HostNewton
from .equations import Equations, Round, Sparsity
from .intact import IntactGrid
from .outaged_circuit import outaged_circuit
from .unit_power import unit_power
from .units import ANGLE, MAGNITUDE, Phasors

# A solution in which a voltage falls below this share of its intact value may be a low-voltage one.
MIN_TRUSTED_VOLTAGE_SHARE = 0.7
# Two solutions are the same if no magnitude differs by more than this.
_SAME_SOLUTION_PU = 1e-6
# The host goes on to the next round of reactive limits from one that has failed, and sometimes recovers. It does not
# once the voltage has run away beyond this at more than this many nodes.
_RUNAWAY_PU = 2.0
_MAX_RUNAWAY_NODES = 100
# A case that diverges names this many buses, those with the largest mismatch.
_REPORTED_MISMATCHES = 5

# The reasons for which the host solves a case, in the words of the result's summary.
NO_SURE_SOLUTION = "no sure solution"
UNMODELLED_OUTAGE = "an outage that the kernels do not model"
LIMITS_BESIDE_SLACK = "the reactive limits of a gen at a slack's bus"
TIE_AT_A_LIMIT = "a unit that is exactly at a reactive limit"


class Mismatches(NamedTuple):
    """The buses with the largest mismatch where Newton's method came closest to a solution, the largest first."""

    buses: Ints
    mva: Phasors  # what is scheduled at the bus's node, less what its branches carry away


class Unsolved(NamedTuple):
    """A case for which the kernels have no solution."""

    case: int
    host_reason: str | None  # why the host has to solve it; None if it diverges
    mismatches: Mismatches | None = None


class Solved(NamedTuple):
    """A case that Newton's method has solved."""

    contingency: Contingency  # with the slacks that it was solved with
    circuit: Circuit  # of the outaged grid, at its solution


def solve_alone(
    intact: IntactGrid, outages: ACCases, contingency: Contingency, coupler_buses: Ints
) -> Solved | Unsolved:
    """Solve one contingency, as the top of this module says. `coupler_buses` has a bus of each monitored coupler."""
    case = contingency.case
    contingency = outages.with_moved_reference(contingency)
    outaged = outaged_circuit(intact, outages, contingency)
    if outaged is None:
        return Unsolved(case=case, host_reason=UNMODELLED_OUTAGE)
    circuit, intact_node = outaged
    sparsity = intact.equations.sparsity
    if len(circuit) > len(intact.circuit):
        circuit, sparsity = Sparsity.ordered(circuit)
        intact_node = intact_node[sparsity.old_number]
    equations = Equations(circuit, sparsity)
    if depends_on_limits_beside_slack(equations, coupler_buses):
        return Unsolved(case=case, host_reason=LIMITS_BESIDE_SLACK)

    lowest_pu = MIN_TRUSTED_VOLTAGE_SHARE * np.abs(intact.circuit.voltage[intact_node]) * (circuit.voltage != 0)

    def is_low(solution: Round) -> bool:
        return bool((np.abs(solution.voltage) < lowest_pu).any())

    def solved_by(solution: Round) -> Solved:
        return Solved(contingency=contingency, circuit=replace(circuit, voltage=solution.voltage))

    rounds = list(equations.rounds(circuit.voltage))
    own = rounds[-1]
    if own.converged and equations.hinges_on_a_tie(rounds):
        return Unsolved(case=case, host_reason=TIE_AT_A_LIMIT)
    if own.converged and own.factors.determinant_sign == intact.rounds[-1].factors.determinant_sign and not is_low(own):
        return solved_by(own)
    mismatches = _largest_mismatches(circuit, own, outages.grid.intact_buses_after(contingency.outage), outages.grid)
    if circuit.host_newton is not None:
        hosts, all_rounds_converged = _repeat_hosts_iteration(equations, circuit.host_newton)
        if not own.converged and not hosts.converged:
            return Unsolved(case=case, host_reason=None, mismatches=mismatches)
        if all_rounds_converged and not own.converged and is_low(hosts):
            return solved_by(hosts)
        if all_rounds_converged and np.abs(np.abs(own.voltage) - np.abs(hosts.voltage)).max() < _SAME_SOLUTION_PU:
            return solved_by(own if own.converged else hosts)
    return Unsolved(case=case, host_reason=NO_SURE_SOLUTION, mismatches=None if own.converged else mismatches)


def _repeat_hosts_iteration(equations: Equations, host_newton: HostNewton) -> tuple[Round, bool]:
    """Return the host's last round, and whether all of its rounds converge."""
    all_converged = True
    for last in equations.rounds(_hosts_start(equations, host_newton), host_newton):
        all_converged &= last.converged
        if not last.converged and np.count_nonzero(~(np.abs(last.voltage) < _RUNAWAY_PU)) > _MAX_RUNAWAY_NODES:
            break
    return last, all_converged


def depends_on_limits_beside_slack(equations: Equations, coupler_buses: Ints) -> bool:
    """Return whether it matters in which round a gen at a slack's node reaches its limit, which only the host follows.

    It does for the current of a coupler in that node, and if each round changes the schedule.
    """
    circuit = equations.circuit
    nodes = circuit.units.node[circuit.units.is_held_beside_slack]
    return bool(len(nodes) and (equations.reschedules or np.isin(circuit.bus_node[coupler_buses], nodes).any()))


def solution_of(circuit: Circuit, grid: Grid) -> tuple[ACSolution, Phasors]:
    """Return a solved circuit as the host would report it, and the MVA that each unit really injects.

    The two differ for voltage-dependent loads, and for the generators beside them except in a slack's MW.
    """
    flows = circuit.flows()
    node_vm_pu = np.abs(circuit.voltage)
    state = circuit, circuit.units, node_vm_pu[:, None], flows.power[:, None]
    n_units = len(grid.unit_bus)
    reported_mva = unit_power(*state, loads_at_1_pu=True)[:n_units, 0]
    unit_mva = unit_power(*state)[:n_units, 0] if circuit.units.zip_shares.any() else reported_mva
    balances_mw = circuit.units.balances_mw[:n_units]
    vm_pu = np.append(node_vm_pu, 0.0)[circuit.bus_node]
    solution = ACSolution(
        vm_pu=np.where(vm_pu > 0, vm_pu, np.nan),
        flows=Flows(current=flows.current[: grid.n_branches], power=flows.power[: grid.n_branches]),
        loading_percent=np.full(grid.n_branches, np.nan),
        unit_output=np.stack([np.where(balances_mw, unit_mva, reported_mva).real, reported_mva.imag], axis=1),
    )
    return solution, unit_mva


def _largest_mismatches(circuit: Circuit, last: Round, intact_bus: Ints, grid: Grid) -> Mismatches:
    """Return the mismatches of a round that has failed. A node is named by its first bus, and a half by its whole."""
    buses = intact_bus[grid.real_bus[intact_bus]]  # as `circuit.bus_node` lists them
    first = first_of_each(circuit.bus_node)
    mismatch_mva = np.nan_to_num(np.append(last.mismatch_mva, 0.0)[circuit.bus_node[first]])
    largest = np.argsort(-np.abs(mismatch_mva), kind="stable")[:_REPORTED_MISMATCHES]
    largest = largest[mismatch_mva[largest] != 0]
    return Mismatches(buses=buses[first[largest]], mva=mismatch_mva[largest])


def _hosts_start(equations: Equations, host_newton: HostNewton) -> Phasors:
    """Return the voltages from which the host starts: the angles of a DC power flow, at one magnitude.

    The Jacobian of a lossless grid at 1 pu and equal angles is the DC susceptance matrix, so that gives the angles.
    """
    circuit = equations.circuit
    schedule = circuit.schedule
    n_nodes = len(circuit)
    susceptance = host_newton.dc_susceptance_ratio * np.abs(circuit.admittance[:, 0, 1])
    lossless_admittance = -1j * susceptance[:, None, None] * np.array([[1, -1], [-1, 1]])
    no_power = np.zeros(n_nodes, dtype=complex)
    penalty = equations.penalty[:, None] * schedule.is_fixed
    penalty[:, MAGNITUDE] = equations.penalty
    matrix = equations.sparsity.admittance_matrix(lossless_admittance, no_power)
    factors = equations.factorize(matrix, no_power + 1, penalty, no_power)

    shift_mw = susceptance * host_newton.shift_rad
    injection_mw = schedule.regulating_mw + schedule.pq_mva.real - schedule.shunt.real
    injection_mw += np.bincount(circuit.ends.ravel(), np.outer(shift_mw, [1, -1]).ravel(), n_nodes)
    right_side = np.zeros((n_nodes, 2))
    right_side[:, ANGLE] = injection_mw + penalty[:, ANGLE] * np.angle(circuit.voltage)
    angle = np.where(
        schedule.is_fixed[:, ANGLE], np.angle(circuit.voltage), equations.solve(factors, right_side)[:, ANGLE]
    )
    return np.asarray(host_newton.start_vm_pu * np.exp(1j * angle) * (circuit.voltage != 0))
