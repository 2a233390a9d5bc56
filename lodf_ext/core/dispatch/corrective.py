"""Corrective moves: set points may change after an outage, to bring its flows back within their limits.

For each case and snapshot, the moves x satisfy

    -max_move <= x <= max_move
    balance G x = 0
    direction x (unit's power + its share of the loss + its move) <= bound of the unit

and add F G x to the flows, with F, G and `balance` as in `redispatch/least_redispatch.py`.

Variables for every case would make the model huge. So each overloaded case is first tried on its own, in a small LP at
the present dispatch. Only if no moves can clear it does it get variables and flow constraints in the host's model.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats, ints
from ..lp.program import Affine, EditableLP, selection_matrix
from ..network.system import DCSystem
from ..outages.cases import INTACT
from ..outages.constraint_rows import group_positions, intact_coefficients
from ..outages.response import OutageResponse
from ..redispatch.least_redispatch import OutagedState, Redispatch, SetPointRanges, least_redispatch
from ..redispatch.sensitivities import Sensitivities
from ..redispatch.shedding import sheddable_mw
from ..screening.limits import TOLERANCE_MW
from ..screening.violations import Violations
from .flow_constraints import FlowConstraints, FlowLimits
from .headroom import Headroom
from .model import DOWN, UP
from .problem import DispatchProblem, Screened

# The rows of a few of the worst overloads usually cure the rest.
_ROWS_PER_ROUND = 8
# Smaller factors and moves are rounding noise.
_NEGLIGIBLE_FACTOR = 1e-12
_NEGLIGIBLE_MW = 1e-9
# The moves may exceed a limit by the tolerance itself, and so with rounding by a little more.
_REPORTED_OVERLOAD_MW = 1.1 * TOLERANCE_MW


class Moves(NamedTuple):
    """Entry k says that `set_point` changes by `change` after `case`, in `snapshot`. A redispatch has case INTACT."""

    case: Ints
    set_point: Ints
    snapshot: Ints
    change: Floats  # in the set point's own sign and unit

    @staticmethod
    def none() -> "Moves":
        return Moves(ints(), ints(), ints(), floats())

    @staticmethod
    def joined(parts: Sequence["Moves"]) -> "Moves":
        return Moves._make(map(np.concatenate, zip(*parts, strict=True)))


class CorrectiveRanges(NamedTuple):
    """The model's set points, and how far each may move after an outage."""

    unit: Ints  # the unit that each belongs to
    sign: Floats  # the MW that this unit injects per MW of set point
    max_move: Floats  # set points x snapshots, up or down
    cost: Floats  # set points x snapshots: of several ways to clear an outage, the cheapest is reported
    sheds_load: Bools  # the set point stands for load that is not served


class _OverloadedCase(NamedTuple):
    """One case in one snapshot, before any moves. The arrays have an entry for each monitored row."""

    case: int
    snapshot: int
    sensitivities: Sensitivities
    flow_mw: Floats
    limit_mw: Floats
    penalised_mw: Floats  # the overload on which the dispatch pays a penalty, and which may therefore remain


class CorrectiveMoves:
    """Finds the moves after each outage, and adds them to the host's model where needed. `new_lp` makes an empty LP."""

    def __init__(
        self, problem: DispatchProblem, headroom: Headroom, ranges: CorrectiveRanges, new_lp: Callable[[], EditableLP]
    ) -> None:
        self._problem = problem
        self._headroom = headroom
        self._ranges = ranges
        self._new_lp = new_lp
        self._injection_per_mw = cache(problem.model.injection_per_mw)
        self._row_weights = intact_coefficients(problem.grid, problem.criteria.monitors)
        # Both by case and snapshot: each set point's variable or -1, and the set points and changes that last cleared
        # it.
        self._variables: dict[tuple[int, int], Ints] = {}
        self._last_cure: dict[tuple[int, int], tuple[Ints, Floats]] = {}

    def _response(self, topology: int, case: int) -> OutageResponse:
        problem = self._problem
        snapshots = problem.topologies[topology].snapshots
        system = problem.topologies[topology].system
        return OutageResponse(system, problem.cases.outage(case), problem.participation(snapshots))

    def _sensitivities(self, response: OutageResponse) -> Sensitivities:
        intact = response.system
        outaged = DCSystem(response.grid)
        running = outaged.islands.energised[outaged.grid.unit_bus] & intact.islands.energised[intact.grid.unit_bus]
        running[list(response.outage.units)] = False
        return Sensitivities(outaged, self._row_weights, running)

    def _max_move(self, sensitivities: Sensitivities, snapshot: int) -> Floats:
        """Per set point. It is zero for one that cannot respond, or that has lost a unit, such as one end of a link."""
        injection = self._injection_per_mw(snapshot)
        responds = np.diff(injection.indptr) > 0
        has_all_units = abs(injection).T @ ~sensitivities.running == 0
        max_move = np.where(responds & has_all_units, self._ranges.max_move[:, snapshot], 0.0)

        sheds = np.flatnonzero(self._ranges.sheds_load & (max_move > 0))
        if len(sheds):
            units = self._ranges.unit[sheds]
            mw_per_set_point = self._ranges.sign[sheds, None]
            power = self._problem.base.power[:, [snapshot]] * sensitivities.running[:, None]
            power[units] = 0.0  # their dispatch changes from round to round, while this bound stays in the model
            cost_per_mw = self._ranges.cost[sheds, snapshot, None] / mw_per_set_point
            mw = sheddable_mw(sensitivities.grid, power, units, max_move[sheds, None] * mw_per_set_point, cost_per_mw)
            max_move[sheds] = (mw / mw_per_set_point)[:, 0]
        return max_move

    def effect(self, topology: int, limits: FlowLimits) -> Affine:
        """The MW that the moves add to the flow of each limit, in variables of the host's model, which this adds."""
        intact = np.flatnonzero(limits.case == INTACT)
        effects = [Affine.zeros(len(intact))]
        positions = [intact]
        for case, of_case in group_positions(limits.case):
            if case == INTACT:
                continue
            sensitivities = self._sensitivities(self._response(topology, case))
            factors = sensitivities.factors(selection_matrix(limits.row[of_case], 1.0, self._row_weights.shape[0]))
            factors[np.abs(factors) < _NEGLIGIBLE_FACTOR] = 0.0
            for snapshot, of_snapshot in group_positions(limits.snapshot[of_case]):
                if (case, snapshot) not in self._variables:
                    self._variables[case, snapshot] = self._add_variables(case, snapshot, sensitivities)
                per_set_point = sparse.csr_array(factors[of_snapshot] @ self._injection_per_mw(snapshot))
                effects.append(Affine.of(self._variables[case, snapshot]).combined(per_set_point))
                positions.append(of_case[of_snapshot])
        return Affine.stacked(effects).take(np.argsort(np.concatenate(positions)))

    def _add_variables(self, case: int, snapshot: int, sensitivities: Sensitivities) -> Ints:
        """Add one case's moves to the host's model, with balance and bounds. Return each set point's variable."""
        model = self._problem.model
        grid = self._problem.grid
        max_move = self._max_move(sensitivities, snapshot)
        movable = np.flatnonzero(max_move)
        variables = np.full(len(max_move), -1)
        if not len(movable):
            return variables
        variables[movable] = model.program.add_variables(-max_move[movable], max_move[movable])
        balance = sensitivities.balance @ self._injection_per_mw(snapshot)
        model.program.constrain_to_zero(Affine.of(variables).combined(balance))

        for direction in (UP, DOWN):
            entry, bound = model.bounds(direction).of(self._ranges.unit[movable], np.full(len(movable), snapshot))
            set_points = movable[entry]
            units = self._ranges.unit[set_points]
            snapshots = np.full(len(entry), snapshot)
            dispatched = model.dispatched(selection_matrix(units, 1.0, len(grid.unit_bus)), snapshots)
            moved = dispatched.plus(Affine.of(variables[set_points], self._ranges.sign[set_points]))
            no_flows = sparse.csr_array((len(entry), grid.n_branches))
            pickup = self._headroom.pickup(case, snapshot, units)
            model.constrain(no_flows, direction * pickup, snapshots, moved.times(direction).minus(bound))
        return variables

    def _overloaded_cases(self, screened: list[Screened], penalised_mw: Any) -> Iterator[_OverloadedCase]:
        """Each case and snapshot with an overload before the moves, the most severe case first."""
        problem = self._problem
        for number, topology in enumerate(problem.topologies):
            findings = screened[number].findings
            base = problem.base_in(topology.snapshots)
            emergency_mw = problem.limits(topology.snapshots).emergency
            rows = np.arange(len(emergency_mw))
            penalised = penalised_mw[:, topology.snapshots].toarray()
            cases = np.flatnonzero(findings.case_violations)
            for case in cases[np.argsort(-findings.case_loading[cases], kind="stable")].tolist():
                response = self._response(number, case)
                sensitivities = self._sensitivities(response)
                flow_mw = problem.monitored_flows(response.after(base))
                limit_mw = emergency_mw * problem.remaining_share(np.full(len(rows), case), rows)[:, None]
                for position in np.flatnonzero((np.abs(flow_mw) > limit_mw + TOLERANCE_MW).any(axis=0)).tolist():
                    yield _OverloadedCase(
                        case=case,
                        snapshot=int(topology.snapshots[position]),
                        sensitivities=sensitivities,
                        flow_mw=flow_mw[:, position],
                        limit_mw=limit_mw[:, position],
                        penalised_mw=penalised[:, position],
                    )

    def _headroom_at_dispatch(self) -> dict[int, Floats]:
        """By direction, set points x snapshots: the MW by which each one's unit can move in the last solution."""
        model = self._problem.model
        power = model.conditions(np.arange(self._problem.n_snapshots)).power
        return {direction: model.headroom(direction, power)[self._ranges.unit] for direction in (UP, DOWN)}

    def _set_point_ranges(self, overloaded: _OverloadedCase, headroom: dict[int, Floats]) -> SetPointRanges:
        """How far each set point can move, once its unit has taken on its share of what the case loses."""
        snapshot = overloaded.snapshot
        more_mw = headroom[UP][:, snapshot]
        less_mw = headroom[DOWN][:, snapshot]
        if overloaded.case in self._headroom.case_of_loss:
            pickup = self._headroom.pickup(overloaded.case, snapshot, self._ranges.unit)
            pickup_mw = pickup @ self._problem.base.power[:, snapshot]
            more_mw = more_mw - pickup_mw
            less_mw = less_mw + pickup_mw
        sign = self._ranges.sign
        max_move = self._max_move(overloaded.sensitivities, snapshot)
        return SetPointRanges(
            injection=self._injection_per_mw(snapshot),
            up=np.clip(np.where(sign > 0, more_mw, less_mw) / np.abs(sign), 0.0, max_move),
            down=np.clip(np.where(sign > 0, less_mw, more_mw) / np.abs(sign), 0.0, max_move),
            cost=self._ranges.cost[:, snapshot],
        )

    def _last_cure_holds(self, overloaded: _OverloadedCase, ranges: SetPointRanges) -> bool:
        """Whether the moves that cleared this case at an earlier dispatch still do. That saves solving an LP."""
        if (overloaded.case, overloaded.snapshot) not in self._last_cure:
            return False
        set_points, change = self._last_cure[overloaded.case, overloaded.snapshot]
        available = np.where(change < 0, ranges.down[set_points], ranges.up[set_points])
        if (np.abs(change) > available + _NEGLIGIBLE_MW).any():
            return False
        flow_mw = overloaded.flow_mw + overloaded.sensitivities.flow_change(ranges.injection[:, set_points] @ change)
        return bool((np.abs(flow_mw) <= overloaded.limit_mw + overloaded.penalised_mw + TOLERANCE_MW / 2).all())

    def _solve(self, state: OutagedState, ranges: SetPointRanges, *, stop_if_overloaded: bool) -> Redispatch:
        return least_redispatch(
            [state],
            state.sensitivities.balance,
            ranges,
            self._new_lp(),
            rows_per_round=_ROWS_PER_ROUND,
            stop_if_overloaded=stop_if_overloaded,
        )

    def incurable_limits(
        self, screened: list[Screened], penalised_mw: Any, constraints: FlowConstraints, timed_out: Callable[[], bool]
    ) -> tuple[FlowLimits, Floats]:
        """Limits that no moves can meet at the last solution, each with the MW of overload left in its case.

        The result is empty only if every case can be cleared. Once a monitored row has new limits in a snapshot, the
        other cases that overload it most wait for the next round. Raises TimeoutError once `timed_out()`.
        """
        headroom = self._headroom_at_dispatch()
        rows_with_new_limits: set[tuple[int, int]] = set()
        incurable = [FlowLimits.none()]
        overloads_mw = [floats()]
        for overloaded in self._overloaded_cases(screened, penalised_mw):
            limit_mw = overloaded.limit_mw + overloaded.penalised_mw
            excess_mw = np.abs(overloaded.flow_mw) - limit_mw
            worst_row = (int(excess_mw.argmax()), overloaded.snapshot)
            if excess_mw.max() <= TOLERANCE_MW or worst_row in rows_with_new_limits:
                continue
            if timed_out():
                raise TimeoutError
            ranges = self._set_point_ranges(overloaded, headroom)
            if self._last_cure_holds(overloaded, ranges):
                continue

            state = OutagedState(overloaded.sensitivities, overloaded.flow_mw, limit_mw)
            cure = self._solve(state, ranges, stop_if_overloaded=True)
            overload_mw = (np.abs(cure.flow_mw) - limit_mw).max()
            if overload_mw <= TOLERANCE_MW:
                moved = np.flatnonzero(cure.change)
                self._last_cure[overloaded.case, overloaded.snapshot] = (moved, cure.change[moved])
                continue

            count = len(cure.limiting_rows)
            limits = FlowLimits(
                case=np.full(count, overloaded.case),
                row=cure.limiting_rows,
                snapshot=np.full(count, overloaded.snapshot),
                sign=cure.limiting_signs,
            )
            # Limits that are in the model already are reported only if all are. The solver has then exceeded them.
            is_new = ~constraints.is_added(limits)
            if is_new.any():
                limits = limits.take(is_new)
                rows_with_new_limits.add(worst_row)
            incurable.append(limits)
            overloads_mw.append(np.full(len(limits.case), overload_mw))
        return FlowLimits.joined(incurable), np.concatenate(overloads_mw)

    def least_moves(self, screened: list[Screened], penalised_mw: Any) -> tuple[Moves, Violations]:
        """For the final dispatch: the smallest moves after each overloaded case, and the overloads that they leave."""
        problem = self._problem
        headroom = self._headroom_at_dispatch()
        intact_flow_mw = problem.monitored_flows(problem.base)
        moves = [Moves.none()]
        remaining = [Violations.empty()]
        for overloaded in self._overloaded_cases(screened, penalised_mw):
            case = overloaded.case
            snapshot = overloaded.snapshot
            state = OutagedState(
                overloaded.sensitivities,
                overloaded.flow_mw,
                overloaded.limit_mw,
                max_overload_mw=overloaded.penalised_mw + TOLERANCE_MW,
            )
            cure = self._solve(state, self._set_point_ranges(overloaded, headroom), stop_if_overloaded=False)
            moved = np.flatnonzero(np.abs(cure.change) > _NEGLIGIBLE_MW)
            moves.append(Moves(np.full(len(moved), case), moved, np.full(len(moved), snapshot), cure.change[moved]))

            rows = np.flatnonzero(np.abs(cure.flow_mw) > overloaded.limit_mw + _REPORTED_OVERLOAD_MW)
            if len(rows):
                rating_mw = problem.limits(ints([snapshot])).rating[rows, 0]
                violations = Violations(
                    case=np.full(len(rows), case),
                    row=rows,
                    snapshot=np.full(len(rows), snapshot),
                    base_flow=intact_flow_mw[rows, snapshot],
                    flow=cure.flow_mw[rows],
                    limit=overloaded.limit_mw[rows],
                    loading=100 * np.abs(cure.flow_mw[rows]) / rating_mw,
                )
                remaining.append(violations)
        return Moves.joined(moves), Violations.joined(remaining)
