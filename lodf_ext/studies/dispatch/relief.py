"""The least moves that clear the overloads after one outage."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...adapters.program import one_each
from ...core.arrays import Bools, Floats, Ints
from ...core.network.grid import Outage, Participation
from ...core.network.monitors import Monitors
from ...core.network.system import System
from ...core.network.topology import find_islands
from ...core.outages.response import Response
from ...core.screening.limits import TOLERANCE_MW

_BLOCK_CELLS = 2**22
_NEW_ROWS = 8  # a few of the worst overloads usually settle the rest


class OutagedGrid:
    """What moves of some `units` do to the grid without an outage's elements. Moves are MW by unit, of all units."""

    def __init__(
        self, system: System, outage: Outage, sharing: Participation | None, monitors: Monitors, units: Ints
    ) -> None:
        self.response, self._monitors = Response(system, outage, sharing), monitors
        grid = system.grid.after(outage)
        islands, cut_off = find_islands(grid), self.response.cut_off
        # With shared losses, the main part carries on even without its slack.
        fed = islands.energised if cut_off is None else islands.energised | ~cut_off
        self.alive: Bools = fed[grid.unit_bus] & system.islands.energised[system.grid.unit_bus]
        self.alive[list(outage.units)] = False
        self._unit_bus, units, place = grid.unit_bus, units[self.alive[units]], np.full(len(self.alive), -1)
        self._buses, place[units] = np.unique(grid.unit_bus[units], return_inverse=True)
        self._at_bus = one_each(place, 1.0, len(self._buses))
        self._factors: Floats | None = None

        # No slack may be left to make up for the moves. In an island with several, the grid decides what each gets.
        slacks = grid.slacks.bus[islands.references]
        first = slacks[np.unique(islands.island[slacks], return_index=True)[1]]
        at_slack = islands.node[np.setdiff1d(slacks, first), None] == islands.node
        homes = np.unique(islands.island[self._buses])
        balance = [homes[:, None] == islands.island[self._buses]]
        if len(at_slack) and len(self._buses):
            leaves = at_slack[:, grid.from_bus] * 1.0 - at_slack[:, grid.to_bus]
            balance.append(at_slack[:, self._buses] - self._per_bus(lambda flows: leaves @ flows))
        self.balance = sparse.csr_array(np.vstack(balance) * 1.0) @ self._at_bus.T  # each line must stay at zero

    def _per_bus(self, read: Any) -> Floats:
        size = max(_BLOCK_CELLS // (self.response.system.grid.n_branches + 1), 1)
        blocks = [self._buses[first : first + size] for first in range(0, len(self._buses), size)]
        return np.hstack([read(self.response.spread(buses, np.eye(len(buses)))) for buses in blocks])

    def factors(self, rows: Ints) -> Floats:
        """Rows x units: MW more flow per MW moved."""
        if not len(self._buses):
            return np.zeros((len(rows), len(self.alive)))
        if len(self._monitors.branch) * len(self._buses) > _BLOCK_CELLS:
            return self._per_bus(self._monitors.take(rows).read) @ self._at_bus.T
        if self._factors is None:
            self._factors = self._per_bus(self._monitors.read)
        return self._factors[rows] @ self._at_bus.T

    def change(self, moves: Floats) -> Floats:
        """Of each row's flow."""
        units = np.flatnonzero(moves)
        if not len(units):
            return np.zeros(len(self._monitors.branch))
        return self._monitors.read(self.response.spread(self._unit_bus[units], moves[units, None]))[:, 0]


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
