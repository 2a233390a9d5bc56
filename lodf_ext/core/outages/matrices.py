"""Dense factor matrices, at the cost of their rows or their columns, whichever are fewer."""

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

_CELLS = 2**21  # of a work array
_SUBSET = "Ask for fewer rows or columns, or use screen(), which never holds the matrix."


def by_rows(system: DCSystem, injections: Injections, meters: FlowEquations, out: Floats, slot: Ints) -> None:
    """What `system.solve` gives, with one solve per meter instead of one per column."""
    transposed = meters.as_injections()
    columns = sparse.csr_array(
        (injections.mw, injections.rows, injections.indptr), (len(slot), system.reference_row + 1)
    )

    def work(part: slice) -> None:
        space = Workspace.of(system.factor)
        for begin in range(part.start, part.stop, LANES):
            solve_angles(system.factor, transposed, begin, space)
            stop = min(begin + LANES, part.stop)
            out[slot, begin:stop] = (columns @ space.angles)[:, : stop - begin]

    for_each(work, chunk_slices(len(meters.susceptance), 8 * LANES))


def member_factors(system: DCSystem, singles: SingleOutages, members: Ints) -> tuple[Floats, Floats]:
    """Singles x a few members of interfaces, twice: MW after = staying x (MW before + factor x driver)."""
    factors, is_branch = np.empty((len(singles), len(members))), members < system.grid.n_branches
    start, end, weight = system.flow_equations.take(np.where(is_branch, members, 0))
    by_rows(system, singles.injections, FlowEquations(start, end, weight * is_branch), factors, np.arange(len(singles)))
    return factors, singles.remaining_share(system, members)


def _fill(system: DCSystem, injections: Injections, monitors: Monitors, out: Floats, slot: Ints) -> None:
    def fill(meters: FlowEquations, target: Floats, lines: Ints) -> None:
        # A row costs about twice a column, because its results land scattered.
        if 2 * len(meters.susceptance) < injections.columns:
            by_rows(system, injections, meters, target, lines)
        else:
            system.solve(injections, meters, target, lines)

    fill(system.flow_equations.take(monitors.branch), out, slot)
    for row, members, signs in monitors.each_interface():
        parts = np.empty((injections.columns, len(members)))
        fill(system.flow_equations.take(members), parts, np.arange(injections.columns))
        out[slot, row] = parts @ signs


def shift_factors(system: DCSystem, transfers: Any, monitors: Monitors) -> Floats:
    """Transfers x rows: MW on each row for each line of the sparse transfers x buses matrix."""
    out = allocate(transfers.shape[0], len(monitors.branch), _SUBSET)
    injections = Injections(ints(transfers.indptr), system.row_of_bus[transfers.indices], floats(transfers.data))
    _fill(system, injections, monitors, out, np.arange(len(out)))
    if monitors.buses is not None:
        out[:, monitors.interface_rows] += (transfers @ monitors.buses.T).toarray()
    return out


def bus_factors(system: DCSystem, buses: Ints, monitors: Monitors) -> Floats:
    """Buses x rows: MW on each row per MW injected at the bus and taken out at the slack."""
    each = sparse.csr_array((np.ones(len(buses)), buses, np.arange(len(buses) + 1)), (len(buses), system.grid.n_buses))
    return shift_factors(system, each, monitors)


def bus_factors_after(
    system: DCSystem, outage: Outage, state: BaseCase | None, buses: Ints, monitors: Monitors
) -> Floats:
    """Buses x rows, like `bus_factors` but after any outage. A loss is shared as it is in the one-column `state`."""
    everyone = free = None
    if state is not None and (everyone := state.participation) is not None:
        free = _with_room(OutageResponse(system, outage, everyone), state, everyone)
    out, units = allocate(len(buses), len(monitors.branch), _SUBSET), len(system.grid.unit_bus)
    for part in chunk_slices(len(buses), max(_CELLS // (system.grid.n_branches + units), LANES)):
        fed, mw = system.with_extra_units(buses[part]), np.eye(len(buses[part]), len(buses[part]) + 1)
        sharing = free and without_limits(free.units, np.repeat(free.weight, mw.shape[1], axis=1))
        power = np.vstack([np.zeros((units, mw.shape[1])), mw])
        base = fed.base_case(Conditions(power, system.flows_of_injections(buses[part], mw), participation=sharing))
        after = OutageResponse(fed, outage, everyone).after(base)
        readings = monitors.flows_in_state(fed.grid, after.flows, after.power)
        out[part] = (readings[:, :-1] - readings[:, -1:]).T  # a slack's new angle moves flows without any injection
    return out


def _with_room(response: OutageResponse, state: BaseCase, everyone: Participation) -> Participation:
    """Without weight for the participants that the outage drives to their limits."""
    units, weight, lowest, highest = everyone
    unbounded = response.after(replace(state, participation=without_limits(units, weight))).power[units]
    power, rise = response.after(state).power[units], unbounded - state.power[units]
    full = ((rise > 0) & (power >= highest - BALANCED_MW)) | ((rise < 0) & (power <= lowest + BALANCED_MW))
    return everyone._replace(weight=weight * ~full)


def weighted_ptdf(system: DCSystem, weights: Any, buses: Ints) -> Floats:
    """Lines x buses: the PTDF of each weighted sum of branches in the sparse `weights`, by one solve each."""
    injections = system.flow_equations.weighted(sparse.csr_array(weights))
    return system.solve(
        injections,
        FlowEquations(system.row_of_bus[buses], np.full(len(buses), system.reference_row), np.ones(len(buses))),
    )


def transfer_across(system: DCSystem, ends: FlowEquations, monitors: Monitors) -> Floats:
    """Transfers x rows: the flows when each `ends.weight` enters at its start and leaves at its end."""
    out = allocate(len(ends.susceptance), len(monitors.branch), _SUBSET)
    _fill(system, ends.as_injections(), monitors, out, np.arange(len(out)))
    return out


def outage_factors(
    system: DCSystem, outages: Ints, monitors: Monitors, diagonal: float, splitting: float
) -> tuple[Floats, Ints]:
    """Outages x rows LODF, and the positions of the outages that leave a singular grid.

    Those get NaN, and the outages that split the grid get `splitting`.
    """
    out = allocate(len(outages), len(monitors.branch), _SUBSET)
    singles, stiff = separate_single_outages(system, Cases.of_branches(outages))
    bridges, singles = singles[singles.bridge], singles[~singles.bridge]
    singles = singles[np.argsort(singles.case)]  # a fresh page is then filled while it is still in cache
    _fill(system, singles.injections, monitors, out, singles.case)

    # The solve gave the outaged branch its share of the detour; it carries nothing.
    live = singles[system.branch_is_live[singles.branch]]
    own = monitors.matrix().tocsc()[:, live.branch].tocoo()
    solved = (1 / live.lodf_denominator - 1)[own.col]
    cells = live.case[own.col], own.row
    out[cells] = np.where(monitors.branch[own.row] >= 0, diagonal, out[cells] - own.data * (solved + 1))

    # A bridge to a bare star point splits nothing and carries nothing.
    splitting_cases = causes_islanding(system, bridges.branch)
    for_each(lambda part: out.__setitem__(bridges.case[part], splitting), chunk_slices(len(bridges), 256))
    out[bridges.case[~splitting_cases]] = np.where(
        monitors.branch == bridges.branch[~splitting_cases, None], diagonal, 0.0
    )

    singular = []
    for case in stiff.tolist():
        try:
            out[case] = monitors.flows_from_branches(OutageResponse(system, Outage((int(outages[case]),))).factors())[
                :, 0
            ]
            out[case, monitors.branch == outages[case]] = diagonal
        except SingularError:
            out[case] = np.nan
            singular.append(case)
    return out, ints(singular)


def check_memory(lines: int, length: int) -> None:
    """Refuse at once if work arrays of this size would not fit."""
    allocate(lines, length, "Take fewer branches out together.")


def add_product(out: Floats, left: Floats, right: Floats) -> None:
    """out += left @ right, without a second array of that size."""
    for part in chunk_slices(len(out), max(2**17 // max(out.shape[1], 1), 1)):
        out[part] += left[part] @ right
