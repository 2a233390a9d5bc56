"""Dense matrices of power transfer and line outage distribution factors (PTDF, LODF), mainly for the factor studies.

    PTDF       = diag(b) A B^-1
    LODF[m, k] = H[m, k] / (1 - H[k, k])

    A         branches x matrix rows: the incidence matrix
    b         per branch: the susceptance, in MW per rad
    B         A' diag(b) A, the susceptance matrix, which is factorized and never inverted (' is the transpose)
    H[m, k]   the MW on branch m per MW that enters at the from bus of k and leaves at its to bus

Each factor has the form w' B^-1 q, where q is an injection and w reads a branch's flow off the angles. One solve with q
gives that injection's factors on all branches. B is symmetric, so one solve with w gives that branch's factors for all
injections. A part of a matrix therefore takes about as many solves as its shorter side is long.

The arrays here are the transposes of the textbook matrices: the first axis is the injection or the outage, and the
second the monitored row (a branch, an interface or a coupler).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, chunk_slices, floats, ints
from ..machine.execution import for_each
from ..machine.resources import allocate
from ..machine.simd import LANES
from ..network.factorization import SingularError
from ..network.grid import BaseCase, Conditions, Outage, Participation
from ..network.monitors import Monitors
from ..network.solver import FlowEquations, Injections, Workspace, solve_angles
from ..network.system import DCSystem
from .cases import Cases
from .constraint_rows import without_limits
from .response import OutageResponse
from .sharing import BALANCED_MW
from .single_outages import SingleOutages, causes_islanding, separate_single_outages

# The number of values in a work array of `bus_factors_after`, and in one of `add_product`.
_WORK_CELLS = 2**21
_PRODUCT_CELLS = 2**17
# How much a thread takes at a time: branches to solve for, and bridges whose factors it fills in.
_BRANCHES_PER_BLOCK = 8 * LANES
_BRIDGES_PER_BLOCK = 256
# A solve for a branch costs about twice as much as one for an injection, because its results land scattered.
_COST_OF_BRANCH_SOLVE = 2
_MEMORY_ADVICE = "Ask for fewer rows or columns, or use screen(), which never holds the matrix."


def _solve_per_branch(
    system: DCSystem, injections: Injections, equations: FlowEquations, out: Floats, out_rows: Ints
) -> None:
    """Write the flows of injection i to `out[out_rows[i]]`, with one solve per flow equation.

    The result is that of `system.solve`, which takes one solve per injection.
    """
    right_sides = equations.as_injections()
    injection_matrix = sparse.csr_array(
        (injections.mw, injections.rows, injections.indptr), (len(out_rows), system.reference_row + 1)
    )

    def solve_block(block: slice) -> None:
        work = Workspace.of(system.factor)
        for start in range(block.start, block.stop, LANES):
            solve_angles(system.factor, right_sides, start, work)
            stop = min(start + LANES, block.stop)
            out[out_rows, start:stop] = (injection_matrix @ work.angles)[:, : stop - start]

    for_each(solve_block, chunk_slices(len(equations.susceptance), _BRANCHES_PER_BLOCK))


def _solve_shorter_side(
    system: DCSystem, injections: Injections, equations: FlowEquations, out: Floats, out_rows: Ints
) -> None:
    """Write the flows of injection i to `out[out_rows[i]]`, by whichever kind of solve is cheaper."""
    if _COST_OF_BRANCH_SOLVE * len(equations.susceptance) < injections.n_columns:
        _solve_per_branch(system, injections, equations, out, out_rows)
    else:
        system.solve(injections, equations, out, out_rows)


def _fill_monitored_flows(
    system: DCSystem, injections: Injections, monitors: Monitors, out: Floats, out_rows: Ints
) -> None:
    """Write the flows of injection i on the monitored rows to `out[out_rows[i]]`.

    An interface gets the signed sum of its branches. So does a coupler, without what is injected at its own buses.
    """
    _solve_shorter_side(system, injections, system.flow_equations.take(monitors.branch), out, out_rows)
    for row, branches, signs in monitors.each_interface():
        flows = np.empty((injections.n_columns, len(branches)))
        equations = system.flow_equations.take(branches)
        _solve_shorter_side(system, injections, equations, flows, np.arange(injections.n_columns))
        out[out_rows, row] = flows @ signs


def member_factors(system: DCSystem, outages: SingleOutages, members: Ints) -> tuple[Floats, Floats]:
    """Return `factor` and `staying`, both outages x members, for the few members of some interfaces.

    A member is a branch, or a unit as the number of branches + unit. The factors of a unit are 0. For each member,

        MW after = staying x (MW before + factor x pre-outage MW of the outaged element)
    """
    is_branch = members < system.grid.n_branches
    equations = system.flow_equations.take(np.where(is_branch, members, 0))
    equations = equations._replace(susceptance=equations.susceptance * is_branch)
    factors = np.empty((len(outages), len(members)))
    _solve_per_branch(system, outages.injections, equations, factors, np.arange(len(outages)))
    return factors, outages.remaining_share(system, members)


def shift_factors(system: DCSystem, transfers: Any, monitors: Monitors) -> Floats:
    """Return the MW that each transfer causes on each monitored row, as transfers x rows.

    `transfers` is a CSR matrix, transfers x buses, of injected MW. The slacks take up what does not sum to zero.
    """
    factors = allocate(transfers.shape[0], len(monitors.branch), _MEMORY_ADVICE)
    injections = Injections(
        indptr=ints(transfers.indptr), rows=system.row_of_bus[transfers.indices], mw=floats(transfers.data)
    )
    _fill_monitored_flows(system, injections, monitors, factors, np.arange(len(factors)))
    if monitors.bus_weights is not None:
        # A coupler also carries what is injected at the buses on one side of it.
        factors[:, monitors.interface_rows] += (transfers @ monitors.bus_weights.T).toarray()
    return factors


def bus_factors(system: DCSystem, buses: Ints, monitors: Monitors) -> Floats:
    """Return the PTDF as buses x rows: the MW on each row per MW injected at the bus and taken out at the slack."""
    one_mw_each = sparse.csr_array(
        (np.ones(len(buses)), buses, np.arange(len(buses) + 1)), (len(buses), system.grid.n_buses)
    )
    return shift_factors(system, one_mw_each, monitors)


def bus_factors_after(
    system: DCSystem, outage: Outage, state: BaseCase | None, buses: Ints, monitors: Monitors
) -> Floats:
    """Return the PTDF after any outage (the OTDF), as buses x rows.

    Each bus gets an extra unit that injects 1 MW before the outage, and the flows after it are read. If the outage cuts
    that unit off, its MW is lost. `state` has one snapshot, and says how such a loss is shared: among those of its
    participants that the outage does not drive to their limits.
    """
    participation = None if state is None else state.participation
    with_headroom = None
    if state is not None and participation is not None:
        with_headroom = _participants_with_headroom(OutageResponse(system, outage, participation), state, participation)

    n_units = len(system.grid.unit_bus)
    factors = allocate(len(buses), len(monitors.branch), _MEMORY_ADVICE)
    for part in chunk_slices(len(buses), max(_WORK_CELLS // (system.grid.n_branches + n_units), LANES)):
        some_buses = buses[part]
        extended = system.with_extra_units(some_buses)
        # One column per bus, and a last one without any injection, because a slack's new angle alone moves flows.
        n_columns = len(some_buses) + 1
        injected_mw = np.eye(len(some_buses), n_columns)
        sharing = None
        if with_headroom is not None:
            sharing = without_limits(with_headroom.units, np.repeat(with_headroom.weight, n_columns, axis=1))
        conditions = Conditions(
            power=np.vstack([np.zeros((n_units, n_columns)), injected_mw]),
            flows=system.flows_of_injections(some_buses, injected_mw),
            participation=sharing,
        )
        after = OutageResponse(extended, outage, participation).after(extended.base_case(conditions))
        flows = monitors.flows_in_state(extended.grid, after.flows, after.power)
        factors[part] = (flows[:, :-1] - flows[:, -1:]).T
    return factors


def _participants_with_headroom(
    response: OutageResponse, state: BaseCase, participation: Participation
) -> Participation:
    """Return `participation` with a weight of 0 for the units that the outage drives to their limits."""
    units = participation.units
    unlimited_state = replace(state, participation=without_limits(units, participation.weight))
    wanted_change_mw = response.after(unlimited_state).power[units] - state.power[units]
    power_mw = response.after(state).power[units]
    at_upper_limit = (wanted_change_mw > 0) & (power_mw >= participation.highest - BALANCED_MW)
    at_lower_limit = (wanted_change_mw < 0) & (power_mw <= participation.lowest + BALANCED_MW)
    return participation._replace(weight=participation.weight * ~(at_upper_limit | at_lower_limit))


def weighted_ptdf(system: DCSystem, weights: Any, buses: Ints) -> Floats:
    """Return weights @ PTDF[:, buses], by one solve for each row of the sparse sums x branches matrix `weights`."""
    right_sides = system.flow_equations.weighted_injections(sparse.csr_array(weights))
    # By symmetry, the factor of a bus is its angle against the reference.
    bus_angles = FlowEquations(
        from_row=system.row_of_bus[buses],
        to_row=np.full(len(buses), system.reference_row),
        susceptance=np.ones(len(buses)),
    )
    return system.solve(right_sides, bus_angles)


def transfer_across(system: DCSystem, ends: FlowEquations, monitors: Monitors) -> Floats:
    """Return the MW on each monitored row, as transfers x rows, for transfers between pairs of matrix rows.

    In transfer i, `ends.susceptance[i]` MW enter at `ends.from_row[i]` and leave at `ends.to_row[i]`.
    """
    flows = allocate(len(ends.susceptance), len(monitors.branch), _MEMORY_ADVICE)
    _fill_monitored_flows(system, ends.as_injections(), monitors, flows, np.arange(len(flows)))
    return flows


def outage_factors(
    system: DCSystem, outages: Ints, monitors: Monitors, diagonal: float, islanding_value: float
) -> tuple[Floats, Ints]:
    """Return the LODF of the branches `outages` as outages x rows, and the positions of those that have none.

    Those leave a singular grid, and their factors are NaN. All factors of an outage that causes islanding get the value
    `islanding_value`. The factor of any other outaged branch on itself gets the value `diagonal`.
    """
    lodf = allocate(len(outages), len(monitors.branch), _MEMORY_ADVICE)
    single_outages, other_cases = separate_single_outages(system, Cases.of_branches(outages))

    meshed = single_outages[~single_outages.is_bridge]
    meshed = meshed[np.argsort(meshed.case)]  # a fresh memory page is then filled while it is still in cache
    _fill_monitored_flows(system, meshed.injections, monitors, lodf, meshed.case)
    _correct_outaged_branches(lodf, meshed[system.branch_is_live[meshed.branch]], monitors, diagonal)

    bridges = single_outages[single_outages.is_bridge]

    def fill_bridges(block: slice) -> None:
        lodf[bridges.case[block]] = islanding_value

    for_each(fill_bridges, chunk_slices(len(bridges), _BRIDGES_PER_BLOCK))
    # A bridge to a bare star point causes no islanding, and carries nothing.
    to_star_point = ~causes_islanding(system, bridges.branch)
    lodf[bridges.case[to_star_point]] = np.where(monitors.branch == bridges.branch[to_star_point, None], diagonal, 0.0)

    # The closed form does not serve the others, such as those whose denominator is nearly 0.
    singular_cases = []
    for case in other_cases.tolist():
        try:
            response = OutageResponse(system, Outage(branches=(int(outages[case]),)))
            lodf[case] = monitors.flows_from_branches(response.factors())[:, 0]
            lodf[case, monitors.branch == outages[case]] = diagonal
        except SingularError:
            lodf[case] = np.nan
            singular_cases.append(case)
    return lodf, ints(singular_cases)


def _correct_outaged_branches(lodf: Floats, outages: SingleOutages, monitors: Monitors, diagonal: float) -> None:
    """Correct, in place, the factors of the monitored rows that contain the outaged branch itself.

    The solve has given branch k the factor H[k, k] / (1 - H[k, k]), but it carries nothing afterwards. So within an
    interface its factor becomes -1, and its own row gets `diagonal`.
    """
    signs = monitors.matrix().tocsc()[:, outages.branch].tocoo()  # monitored rows x outages
    solved_factor = (1 / outages.lodf_denominator - 1)[signs.col]
    cells = outages.case[signs.col], signs.row
    lodf[cells] = np.where(monitors.branch[signs.row] >= 0, diagonal, lodf[cells] - signs.data * (solved_factor + 1))


def check_memory(n_rows: int, n_columns: int) -> None:
    """Raise at once if the work arrays of a joint outage, `n_rows` x `n_columns` floats, would not fit in memory."""
    allocate(n_rows, n_columns, "Take fewer branches out together.")


def add_product(out: Floats, left: Floats, right: Floats) -> None:
    """Do `out += left @ right` a few rows at a time, so that it takes no second array of that size."""
    for rows in chunk_slices(len(out), max(_PRODUCT_CELLS // max(out.shape[1], 1), 1)):
        out[rows] += left[rows] @ right
