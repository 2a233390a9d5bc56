"""The least moves that clear the overloads after one outage."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...adapters.program import one_each
from ...core.arrays import Bools, Floats, Ints, first_of_each
from ...core.network.system import DCSystem
from ...core.outages.matrices import weighted_ptdf
from ...core.outages.response import OutageResponse
from ...core.screening.limits import TOLERANCE_MW

_NEW_ROWS = 8  # a few of the worst overloads usually settle the rest


class OutagedGrid:
    """What moves do to the monitored rows once an outage has happened. Moves are MW by unit, and must balance."""

    def __init__(self, response: OutageResponse, rows: Any) -> None:
        """`rows` is sparse, with each row's weights on the branches and then on the units."""
        self.response, grid, intact = response, response.grid, response.system
        self._on_branches, self._on_units = rows[:, : grid.n_branches], rows[:, grid.n_branches :]
        self._system = DCSystem(grid)
        energised = self._system.islands.energised[grid.unit_bus] & intact.islands.energised[intact.grid.unit_bus]
        self.alive: Bools = energised & ~np.isin(np.arange(len(energised)), response.outage.units)

    @cached_property
    def balance(self) -> Any:
        """Sparse, slacks x units: what each slack would be left to make up for. That has to be nothing."""
        system, grid = self._system, self._system.grid
        node, island, slacks = system.islands.node, system.islands.island, system.slack_buses
        first = slacks[first_of_each(island[slacks])]
        position = np.full(grid.n_buses, -1)
        position[island[first]] = np.arange(len(first))
        by_island = one_each(np.where(self.alive, position[island[grid.unit_bus]], -1), 1.0, len(first)).T
        # Where an island has several slacks, the grid decides what each gets.
        at_slack = sparse.csr_array(node[np.setdiff1d(slacks, first), None] == node, dtype=np.float64)
        arrives = weighted_ptdf(system, at_slack[:, grid.to_bus] - at_slack[:, grid.from_bus], grid.unit_bus)
        further = (at_slack[:, grid.unit_bus].toarray() + arrives) * self.alive
        return sparse.csr_array(sparse.vstack([by_island, sparse.csr_array(further)]))

    def factors(self, rows: Ints) -> Floats:
        """Rows x units: MW more flow per MW moved."""
        through_branches = weighted_ptdf(self._system, self._on_branches[rows], self._system.grid.unit_bus)
        return (through_branches + self._on_units[rows].toarray()) * self.alive

    def change(self, moves: Floats) -> Floats:
        """Of each row's flow."""
        if not len(units := np.flatnonzero(moves)):
            return np.zeros(self._on_units.shape[0])
        flows = self._system.flows_of_injections(self._system.grid.unit_bus[units], moves[units, None])[:, 0]
        return self._on_branches @ flows + self._on_units @ moves


class Relief(NamedTuple):
    moves: Floats  # per control
    flows: Floats  # per row, with the moves made
    rows: Ints  # those that stood in the way ...
    signs: Ints  # ... and in which direction


def relieve(
    grid: OutagedGrid, ports: Any, reach: Floats, flows: Floats, limit: Floats, most_excess: Floats | None = None
) -> Relief:
    """Least overload first, then fewest MW. `reach` is 2 x controls: how far each can go up and down.

    With `most_excess`, no row is overloaded by more. Without, it gives up once some rows cannot be cleared.
    """
    from ...adapters.highs import HighsProgram

    way, control = np.nonzero(reach > 0)
    direction = np.where(way == 0, 1.0, -1.0)
    to_moves = sparse.csr_array(one_each(control, direction, reach.shape[1]).T)
    injects = sparse.csc_array(ports @ to_moves)
    program = HighsProgram({"presolve": "off", "primal_feasibility_tolerance": 1e-9}, brief=True)
    steps = program.add_variables(np.zeros(len(control)), reach[way, control], 1.0)
    nothing = np.zeros(grid.balance.shape[0])
    program.add_rows(grid.balance @ injects, nothing, nothing)

    held, after, moves = np.zeros((2, len(flows)), dtype=bool), flows, np.zeros(reach.shape[1])
    excess, room = steps[:0], np.zeros(0)
    while True:
        over = np.stack([after, -after]) - limit
        over[held] = 0.0
        worst = np.argsort(-over, axis=None)[: min(_NEW_ROWS, int((over > TOLERANCE_MW / 2).sum()))]
        if not len(worst):
            break
        side, rows = np.divmod(worst, len(flows))
        held[side, rows], signs = True, 1.0 - 2 * side
        excess = np.append(excess, opened := program.add_variables(np.zeros(len(rows)), 0.0))
        room = np.append(room, np.full(len(rows), np.inf) if most_excess is None else most_excess[rows])
        matrix = np.zeros((len(rows), opened[-1] + 1))
        matrix[:, steps], matrix[np.arange(len(rows)), opened] = signs[:, None] * grid.factors(rows) @ injects, -1.0
        program.add_rows(matrix, np.full(len(rows), -np.inf), limit[rows] - signs * flows[rows])
        stuck = False
        if program.solve(None).ending != "optimal":
            program.set_costs(steps, 0.0)
            program.set_costs(excess, 1.0)
            program.set_bounds(excess, np.zeros(len(excess)), room)
            if program.solve(None).ending != "optimal":
                break
            least = np.maximum(program.values()[excess], 0.0)
            stuck = most_excess is None and bool(least.max() > TOLERANCE_MW)
            if not stuck:
                program.set_costs(steps, 1.0)
                program.set_bounds(excess, np.zeros(len(excess)), least + 1e-9)
                if program.solve(None).ending != "optimal":
                    break
        moves = to_moves @ program.values()[steps]
        after = flows + grid.change(ports @ moves)
        if stuck:
            break
    side, rows = np.nonzero(held)
    return Relief(moves, after, rows, 1 - 2 * side)
