"""Moves after an outage. A contingency gets variables only in the snapshots where no moves can clear it."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...adapters.optimiser import DOWN, UP
from ...adapters.program import Affine, one_each
from ...core.arrays import Floats, Ints, ints
from ...core.outages.cases import INTACT
from ...core.outages.constraint_rows import by_case, row_weights
from ...core.outages.response import OutageResponse
from ...core.screening.findings import Findings
from ...core.screening.limits import TOLERANCE_MW
from ...core.screening.violations import Violations
from .constraint_set import Constraints, ConstraintSet
from .headroom import Headroom
from .problem import DispatchProblem
from .relief import OutagedGrid, relieve
from .tables import Moves


class _Overloaded(NamedTuple):
    """One case in one snapshot, before any moves."""

    case: int
    column: int
    grid: OutagedGrid
    flows: Floats
    limit: Floats
    allowance: Floats


class Corrective:
    """`most` is controls x columns: the MW by which each may move, either way."""

    def __init__(self, problem: DispatchProblem, headroom: Headroom, most: Floats) -> None:
        self.problem, self._headroom, self._most = problem, headroom, most
        self._variables: dict[tuple[int, int], Ints] = {}  # by (case, column): each control's, or -1
        self._last: dict[tuple[int, int], tuple[Ints, Floats]] = {}  # the moves that cleared it, which often do again
        self._ports = lru_cache(maxsize=None)(problem.optimiser.injection_per_mw)
        self._rows = row_weights(problem.operation.host.grid, problem.monitored_rows.monitors)

    def _outaged(self, number: int, case: int) -> OutagedGrid:
        problem, topology = self.problem, self.problem.operation.topologies[number]
        response = OutageResponse(
            topology.model.system, problem.listed.cases.outage(case), problem.sharing(topology.columns)
        )
        return OutagedGrid(response, self._rows)

    def _allowed(self, grid: OutagedGrid, column: int) -> Floats:
        """Per control. One that has lost a port stays where it is."""
        ports = self._ports(column)
        return np.where((np.diff(ports.indptr) > 0) & (abs(ports).T @ ~grid.alive == 0), self._most[:, column], 0.0)

    def effect(self, topology: int, case: Ints, row: Ints, column: Ints) -> Affine:
        """A line for each (case, row, column): the flow that the case's moves add."""
        parts, order = [Affine.of(np.full(int((case == INTACT).sum()), -1))], [np.flatnonzero(case == INTACT)]
        for number, group in by_case(case):
            if number == INTACT:
                continue
            grid = self._outaged(topology, number)
            factors = grid.factors(row[group])
            factors[np.abs(factors) < 1e-12] = 0.0
            for at, lines in by_case(column[group]):
                if (number, at) not in self._variables:
                    self._variables[number, at] = self._open(number, at, grid)
                moves = Affine.of(self._variables[number, at])
                parts.append(moves.combined(sparse.csr_array(factors[lines] @ self._ports(at))))
                order.append(group[lines])
        return Affine.stacked(parts).take(np.argsort(np.concatenate(order)))

    def _open(self, case: int, column: int, grid: OutagedGrid) -> Ints:
        """The variables of one case's moves, which balance and keep each unit within its bounds."""
        optimiser, most = self.problem.optimiser, self._allowed(grid, column)
        chosen, variables = np.flatnonzero(most), np.full(len(most), -1)
        if not len(chosen):
            return variables
        variables[chosen] = optimiser.program.add_variables(-most[chosen], most[chosen])
        optimiser.program.hold_at_zero(Affine.of(variables).combined(grid.balance @ self._ports(column)))
        for way in (UP, DOWN):
            line, bound = optimiser.bounds(way).of(optimiser.controls.unit[chosen], np.full(len(chosen), column))
            control, columns = chosen[line], np.full(len(line), column)
            units = optimiser.controls.unit[control]
            own = optimiser.dispatched(one_each(units, 1.0, len(grid.alive)), columns)
            moved = own.plus(Affine.of(variables[control], optimiser.controls.sign[control]))
            no_flows = sparse.csr_array((len(line), self.problem.operation.host.grid.n_branches))
            shared = way * self._headroom.taken_up(case, column, units)
            optimiser.hold(no_flows, shared, columns, moved.times(way).plus(bound.times(-1)))
        return variables

    def _overloaded(self, findings: list[Findings], allowance: Any) -> Iterator[_Overloaded]:
        """The most severe case first."""
        problem = self.problem
        for number, (topology, found) in enumerate(zip(problem.operation.topologies, findings, strict=True)):
            state, limits = problem.state(topology.columns), problem.limits(topology.columns).emergency
            extra, cases = allowance[:, topology.columns].toarray(), np.flatnonzero(found.case_count)
            for case in cases[np.argsort(-found.case_loading[cases], kind="stable")].tolist():
                grid, left = (
                    self._outaged(number, case),
                    problem.remaining(np.full(len(limits), case), np.arange(len(limits)))[:, None],
                )
                flows = problem.read(grid.response.after(state))
                for k in np.flatnonzero((np.abs(flows) > limits * left + TOLERANCE_MW).any(axis=0)).tolist():
                    column = int(topology.columns[k])
                    yield _Overloaded(case, column, grid, flows[:, k], limits[:, k] * left[:, 0], extra[:, k])

    def _read_room(self) -> None:
        optimiser = self.problem.optimiser
        power, values = optimiser.conditions(np.arange(self._most.shape[1])).power, optimiser.program.values()
        room = [optimiser.bounds(way).tightest(values, power.shape) - way * power for way in (UP, DOWN)]
        self._room = np.stack(room)[:, optimiser.controls.unit]

    def _reach(self, item: _Overloaded) -> Floats:
        """2 x controls: how far each set point can go up and down."""
        controls, room = self.problem.optimiser.controls, self._room[:, :, item.column]
        if item.case in self._headroom.case:
            taken = self._headroom.taken_up(item.case, item.column, controls.unit)
            room = room - np.outer([UP, DOWN], taken @ self.problem.base.power[:, item.column])
        room = np.where(controls.sign > 0, room, room[::-1]) / np.abs(controls.sign)
        return np.clip(room, 0.0, self._allowed(item.grid, item.column))

    def _as_before(self, item: _Overloaded, reach: Floats) -> bool:
        if (item.case, item.column) not in self._last:
            return False
        controls, mw = self._last[item.case, item.column]
        if (np.abs(mw) > reach[(mw < 0) * 1, controls] + 1e-9).any():
            return False
        after = item.flows + item.grid.change(self._ports(item.column)[:, controls] @ mw)
        return bool((np.abs(after) <= item.limit + item.allowance + TOLERANCE_MW / 2).all())

    def search(
        self, findings: list[Findings], allowance: Any, rows: ConstraintSet, expired: Callable[[], bool]
    ) -> tuple[Constraints, Floats]:
        """The limits that no moves can meet, and by how many MW. It finds none only if there are none.

        Once a branch has new rows in a snapshot, its other outages wait for the next round.
        """
        self._read_room()
        waiting, found, excess = set(), [Constraints(ints(), ints(), ints(), ints())], [np.zeros(0)]
        for item in self._overloaded(findings, allowance):
            limit = item.limit + item.allowance
            over = np.abs(item.flows) - limit
            if over.max() <= TOLERANCE_MW or (int(over.argmax()), item.column) in waiting:
                continue
            if expired():
                raise TimeoutError
            if self._as_before(item, reach := self._reach(item)):
                continue
            relief = relieve(item.grid, self._ports(item.column), reach, item.flows, limit)
            if (worst := (np.abs(relief.flows) - limit).max()) <= TOLERANCE_MW:
                self._last[item.case, item.column] = np.flatnonzero(relief.moves), relief.moves[relief.moves != 0]
                continue
            count = len(relief.rows)
            found.append(Constraints(np.full(count, item.case), relief.rows, np.full(count, item.column), relief.signs))
            # The solver is not to blame for the rows that it has, while it lacks others.
            if (new := ~rows.is_added(found[-1])).any():
                found[-1] = found[-1].take(new)
                waiting.add((int(over.argmax()), item.column))
            excess.append(np.full(len(found[-1].case), worst))
        return Constraints._make(map(np.concatenate, zip(*found, strict=True))), np.concatenate(excess)

    def settle(self, findings: list[Findings], allowance: Any) -> tuple[Moves, Violations]:
        """The least moves for each overloaded case, and the overloads that they leave."""
        self._read_room()
        problem, moves, left = self.problem, [Moves.none()], [Violations.empty()]
        before = problem.read(problem.base)
        for item in self._overloaded(findings, allowance):
            most = item.allowance + TOLERANCE_MW
            relief = relieve(item.grid, self._ports(item.column), self._reach(item), item.flows, item.limit, most)
            moved = np.flatnonzero(np.abs(relief.moves) > 1e-9)
            case, column = np.full(len(moved), item.case), np.full(len(moved), item.column)
            moves.append(Moves(case, moved, column, relief.moves[moved]))
            if len(rows := np.flatnonzero(np.abs(relief.flows) > item.limit + 1.1 * TOLERANCE_MW)):
                rating = problem.limits(ints([item.column])).rating[rows, 0]
                case, column, flow = np.full(len(rows), item.case), np.full(len(rows), item.column), relief.flows[rows]
                loading = 100 * np.abs(flow) / rating
                left.append(Violations(case, rows, column, before[rows, item.column], flow, item.limit[rows], loading))
        return Moves.joined(moves), Violations.joined(left)
