"""Flows after outages, as linear rows on the intact grid's state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, chunk_slices, ints
from ..network.factorization import SingularError
from ..network.grid import BaseCase, Grid, Participation
from ..network.monitors import Monitors
from ..network.system import DCSystem
from .cases import INTACT, Cases
from .response import OutageResponse
from .single_outages import causes_islanding, separate_single_outages

ISLANDING = "splits the grid"
NOT_BRANCHES = "takes out a unit, a bus or an ideal switch"
SINGULAR = "leaves reactances that cancel"
_ROUNDING = 1e-13  # a smaller weight is zero
_BLOCK_CELLS = 2**22


class LinearFlows(NamedTuple):
    """Lines of flows @ (intact branch flows) + power @ (unit powers) + constant. The first two are sparse."""

    flows: Any
    power: Any
    constant: Floats

    def at(self, base: BaseCase, column: Ints) -> Floats:
        """Each line, in its own column of the state."""
        total = self.constant.copy()
        for terms, values in ((self.flows.tocoo(), base.flows), (self.power.tocoo(), base.power)):
            total += np.bincount(terms.row, terms.data * values[terms.col, column[terms.row]], len(column))
        return total


def reasons_to_skip(system: DCSystem, cases: Cases) -> dict[int, str]:
    """The cases that may lose power, or have no power flow, and why."""
    singles, others = separate_single_outages(system, cases)
    bridges = singles[singles.bridge]
    reasons = dict.fromkeys(bridges.case[causes_islanding(system, bridges.branch)].tolist(), ISLANDING)
    reasons |= dict.fromkeys(singles.case[singles.unit >= 0].tolist(), NOT_BRANCHES)
    for case in others.tolist():
        outage = cases.outage(case)
        try:
            response = OutageResponse(system, outage)
        except SingularError:
            reasons[case] = SINGULAR
            continue
        if outage.units or outage.buses or system.grid.ideal[list(outage.branches)].any():
            reasons[case] = NOT_BRANCHES
        elif response.causes_islanding:
            reasons[case] = ISLANDING
    return reasons


def by_case(case: Ints) -> Iterator[tuple[int, Ints]]:
    """Each case, and the places where it stands."""
    order = np.argsort(case, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(case[order])) + 1) if len(case) else ():
        yield int(case[group[0]]), group


def without_limits(units: Ints, weight: Floats) -> Participation:
    """Units that take their whole share. Flows are then linear in the lost power."""
    return Participation(units, weight, np.full(weight.shape, -np.inf), np.full(weight.shape, np.inf))


def outage_rows(
    system: DCSystem, cases: Cases, monitors: Monitors, case: Ints, row: Ints, sharing: Participation | None = None
) -> LinearFlows:
    """A line for each (case, row): the row's flow after the case. `sharing` has a column for each line."""
    grid, intact = system.grid, np.flatnonzero(case == INTACT)
    own = row_weights(grid, monitors.take(row[intact])).tocoo()
    lines, inputs, weights, constant = [intact[own.row]], [own.col], [own.data], np.zeros(len(case))
    for number, group in by_case(case):
        if number == INTACT:
            continue
        alike: dict[bytes, list[int]] = {}
        for line in group.tolist():
            alike.setdefault(b"" if sharing is None else sharing.weight[:, line].tobytes(), []).append(line)
        for same in map(ints, alike.values()):
            shares = sharing and without_limits(sharing.units, sharing.weight[:, same[:1]])
            response = OutageResponse(system, cases.outage(number), shares)
            probed, factors, constant[same] = _probe(response, monitors.take(row[same]), shares)
            lines_here, place = np.nonzero(np.abs(factors) > _ROUNDING)
            lines.append(same[lines_here])
            inputs.append(probed[place])
            weights.append(factors[lines_here, place])
    cells = np.concatenate(lines), np.concatenate(inputs)
    both = sparse.csr_array((np.concatenate(weights), cells), (len(case), grid.n_branches + len(grid.unit_bus)))
    return LinearFlows(both[:, : grid.n_branches], both[:, grid.n_branches :], constant)


def row_weights(grid: Grid, rows: Monitors) -> Any:
    """Sparse, rows x (branches, then units): what each row reads in the intact grid."""
    units = sparse.csr_array((len(rows.branch), len(grid.unit_bus)))
    if rows.buses is not None:
        count = len(rows.interface_rows)
        places = sparse.csr_array((np.ones(count), (rows.interface_rows, np.arange(count))), (len(rows.branch), count))
        units = places @ rows.buses[:, grid.unit_bus]
    return sparse.csr_array(sparse.hstack([rows.matrix(), units]))


def _probe(response: OutageResponse, rows: Monitors, sharing: Participation | None) -> tuple[Ints, Floats, Floats]:
    """The inputs (branches, then units) that the rows depend on, rows x inputs factors, and each row's constant.

    The outage's response is affine, so it is read off 1 MW on each input in turn.
    """
    grid = response.system.grid
    size = grid.n_branches + len(grid.unit_bus)

    def read(states: Floats) -> Floats:
        shares = sharing and without_limits(sharing.units, np.repeat(sharing.weight, states.shape[1], axis=1))
        after = response.after(BaseCase(states[: grid.n_branches], states[grid.n_branches :], shares))
        return rows.flows_in_state(grid, after.flows, after.power)

    inputs, readings = _inputs(response, rows), []
    # The last place is no input, and so gives the constant.
    for block in (
        np.append(inputs, size)[part] for part in chunk_slices(len(inputs) + 1, max(_BLOCK_CELLS // size, 1))
    ):
        states = np.zeros((size + 1, len(block)))
        states[block, np.arange(len(block))] = 1.0
        readings.append(read(states[:size]))
    found = np.hstack(readings)
    return inputs, found[:, :-1] - found[:, -1:], found[:, -1]


def _inputs(response: OutageResponse, rows: Monitors) -> Ints:
    """What the rows read, what goes out or is cut off, and all that meets at a node that parts or loses its slack."""
    system, outage = response.system, response.outage
    grid, node, out = system.grid, system.islands.node, ints(outage.branches)
    parted = np.append(grid.from_bus[out[grid.ideal[out]]], ints([split.bus for split in outage.splits]))
    parting = np.isin(node, node[np.append(parted, grid.slacks.bus[np.isin(grid.slacks.unit, outage.units)])])
    used = np.append(parting[grid.from_bus] | parting[grid.to_bus], parting[grid.unit_bus] | lost_units(response))
    used[out] = used[row_weights(grid, rows).indices] = True
    return np.flatnonzero(used & np.append(system.branch_is_live, system.islands.energised[grid.unit_bus]))


def lost_units(response: OutageResponse) -> Bools:
    """Per unit: it goes out or is cut off, so the rest of its island has to make up for it."""
    lost = np.zeros(len(response.system.grid.unit_bus), dtype=bool)
    if response.causes_islanding:
        lost = np.isin(response.grid.unit_bus, response.cut_off_buses)
    lost[list(response.outage.units)] = True
    return lost
