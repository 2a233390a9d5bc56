"""Limits on the flows after outages, as rows of the host's optimisation model.

The flow on a monitored row after a case is linear in the intact grid's branch flows f and unit injections p, with the
LODFs as weights (`outages/constraint_rows.py`). The constraint for one direction, sign = +-1, is

    sign x (a' f + b' p + constant + effect of the corrective moves) <= limit + s

The limit of an extendable branch is proportional to its capacity variable. The slack variable s exists only with a
penalty. All constraints of one monitored row and snapshot share it, so the penalty is paid once, on the worst overload.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, first_of_each, floats, ints
from ..lp.program import Affine, selection_matrix
from ..outages.cases import INTACT
from ..outages.constraint_rows import LinearFlows, post_outage_expressions
from ..screening.limits import TOLERANCE_MW
from ..screening.violations import Violations
from .added_rows import AddedRows
from .problem import DispatchProblem

# A smaller value of a slack variable is the solver's noise.
_NEGLIGIBLE_MW = TOLERANCE_MW / 10


class FlowLimits(NamedTuple):
    """Entry k stands for the constraint `sign` x (flow on `row` after `case`, in `snapshot`) <= its limit."""

    case: Ints
    row: Ints
    snapshot: Ints
    sign: Ints

    @staticmethod
    def none() -> "FlowLimits":
        return FlowLimits(ints(), ints(), ints(), ints())

    @staticmethod
    def violated_in(violations: Violations) -> "FlowLimits":
        return FlowLimits(violations.case, violations.row, violations.snapshot, np.where(violations.flow > 0, 1, -1))

    @staticmethod
    def joined(parts: Sequence["FlowLimits"]) -> "FlowLimits":
        return FlowLimits._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> "FlowLimits":
        return FlowLimits._make(values[which] for values in self)


# From a topology's number and some limits, to the MW that corrective moves add to each limit's flow.
MoveEffect = Callable[[int, FlowLimits], Affine]


class _LimitValues(NamedTuple):
    """Per constraint, at the branch capacities of the last solution."""

    rating_mw: Floats
    limit_mw: Floats
    capacity: Ints  # the variable to which the limit is proportional, else -1


class _FlowExpressions(NamedTuple):
    """The flows of some constraints that were added together."""

    before_moves: LinearFlows
    effect_of_moves: Affine
    snapshot: Ints


class FlowConstraints:
    """The flow constraints in the model so far. A `penalty` per MW and hour of overload makes them soft."""

    def __init__(
        self, problem: DispatchProblem, penalty: float | None = None, move_effect: MoveEffect | None = None
    ) -> None:
        self._problem = problem
        self._penalty = penalty
        self._move_effect = move_effect
        self.added = FlowLimits.none()
        self.rows = AddedRows(problem.model)
        self._flows: list[_FlowExpressions] = []
        self._slack_variables: dict[tuple[int, int], int] = {}  # by monitored row and snapshot
        self._slack_of_constraint = ints()

    def keys(self, limits: FlowLimits) -> Ints:
        """A unique integer for each constraint."""
        shape = (len(self._problem.cases) + 1, *self._problem.shape, 2)
        position = (limits.case - INTACT, limits.row, limits.snapshot, ints(limits.sign > 0))
        return ints(np.ravel_multi_index(position, shape))

    def is_added(self, limits: FlowLimits) -> Bools:
        return self.rows.contains(self.keys(limits))

    def worst_limits(self, violations: Violations) -> tuple[FlowLimits, Floats]:
        """The violated limits that are worth adding, and their excess in MW, the largest first.

        For each monitored row and snapshot that is its worst outage, whose constraint usually cures the others too. The
        constraint for a lost unit restrains mainly that unit, so each such case also gets its worst row. Limits that
        are violated although they are in the model are listed as well.
        """
        limits = FlowLimits.violated_in(violations)
        excess_mw = np.abs(violations.flow) - violations.limit
        is_chosen = self.is_added(limits)
        new = np.flatnonzero(~is_chosen)
        losing_power = new[np.isin(violations.case[new], np.concatenate(self._problem.cases_losing_power))]
        for candidates, group in ((new, violations.row), (losing_power, violations.case)):
            worst = self._worst_per_snapshot(group[candidates], violations.snapshot[candidates], excess_mw[candidates])
            is_chosen[candidates[worst]] = True
        chosen = np.flatnonzero(is_chosen)
        chosen = chosen[np.argsort(-excess_mw[chosen], kind="stable")]
        return limits.take(chosen), excess_mw[chosen]

    def _worst_per_snapshot(self, group: Ints, snapshot: Ints, excess_mw: Floats) -> Ints:
        """The position of the largest excess for each pair of group and snapshot."""
        order = np.argsort(-excess_mw, kind="stable")
        return order[first_of_each((group * self._problem.n_snapshots + snapshot)[order])]

    def add(self, limits: FlowLimits) -> int:
        """Add the constraints whose limit is finite, and return their number."""
        count_before = len(self.rows)
        for number, topology in enumerate(self._problem.topologies):
            in_topology = limits.take(np.isin(limits.snapshot, topology.snapshots))
            if not len(in_topology.case):
                continue
            is_finite = np.isfinite(self._limit_values(in_topology).limit_mw)
            if is_finite.any():
                self._add_in_topology(number, in_topology.take(is_finite))
        return len(self.rows) - count_before

    def _limit_values(self, limits: FlowLimits) -> _LimitValues:
        problem = self._problem
        snapshots, position = np.unique(limits.snapshot, return_inverse=True)
        cells = (limits.row, position)
        values = problem.limits(snapshots)
        is_intact = limits.case == INTACT
        limit_mw = np.where(is_intact, values.normal[cells], values.emergency[cells])
        follows_capacity = is_intact | ~problem.has_fixed_emergency_limit(snapshots)[cells]
        capacity = np.append(problem.model.capacity, -1)[problem.criteria.rated_branch[limits.row]]
        return _LimitValues(
            rating_mw=values.rating[cells],
            limit_mw=limit_mw * problem.remaining_share(limits.case, limits.row),
            capacity=np.where(follows_capacity, capacity, -1),
        )

    def _add_in_topology(self, topology: int, limits: FlowLimits) -> None:
        problem = self._problem
        values = self._limit_values(limits)
        flows = post_outage_expressions(
            problem.topologies[topology].system,
            problem.cases,
            problem.criteria.monitors,
            limits.case,
            limits.row,
            problem.participation(limits.snapshot),
        )
        moves = Affine.zeros(len(limits.case)) if self._move_effect is None else self._move_effect(topology, limits)
        self.added = FlowLimits.joined([self.added, limits])
        self._flows.append(_FlowExpressions(flows, moves, limits.snapshot))

        right_side = Affine(
            selection_matrix(values.capacity, values.limit_mw / values.rating_mw),
            np.where(values.capacity < 0, values.limit_mw, 0.0),
        )
        if self._penalty is not None:
            right_side = right_side.plus(Affine.of(self._add_slack_variables(limits, self._penalty)))
        rest = moves._replace(constant=flows.constant).times(limits.sign).minus(right_side)
        signs = sparse.diags_array(floats(limits.sign), format="csr")
        self.rows.add(self.keys(limits), signs @ flows.flows, signs @ flows.power, limits.snapshot, rest)

    def _add_slack_variables(self, limits: FlowLimits, penalty: float) -> Ints:
        """Return the slack variable of each new constraint, after adding those that do not exist yet."""
        model = self._problem.model
        cells = list(zip(limits.row.tolist(), limits.snapshot.tolist(), strict=True))
        new_cells = [cell for cell in dict.fromkeys(cells) if cell not in self._slack_variables]
        hours = model.hours[[snapshot for _, snapshot in new_cells]]
        variables = model.program.add_variables(np.zeros(len(new_cells)), cost=penalty * hours)
        self._slack_variables.update(zip(new_cells, variables.tolist(), strict=True))
        slack_variables = ints([self._slack_variables[cell] for cell in cells])
        self._slack_of_constraint = np.append(self._slack_of_constraint, slack_variables)
        return slack_variables

    def penalised_overload_mw(self) -> Any:
        """Sparse, monitored rows x snapshots: the overload on which the last solution pays the penalty."""
        slack_mw = floats()
        if self._penalty is not None:
            slack_mw = self._problem.model.program.values()[self._slack_of_constraint]
        is_penalised = slack_mw > _NEGLIGIBLE_MW
        if not is_penalised.any():
            return sparse.csc_array(self._problem.shape)
        state, excess_mw = self.state_in_solution()
        state = state.take(is_penalised)
        overload_mw = np.maximum(excess_mw, slack_mw)[is_penalised]
        worst = self._worst_per_snapshot(state.row, state.snapshot, overload_mw)
        return sparse.csc_array((overload_mw[worst], (state.row[worst], state.snapshot[worst])), self._problem.shape)

    def state_in_solution(self) -> tuple[Violations, Floats]:
        """The flow and limit of every added constraint in the last solution, and sign x flow - limit in MW."""
        problem = self._problem
        limits = self.added
        if not len(limits.case):
            return Violations.empty(), floats()
        variables = problem.model.program.values()
        flow_mw = np.concatenate(
            [
                part.before_moves.evaluate(problem.base, part.snapshot) + part.effect_of_moves.at(variables)
                for part in self._flows
            ]
        )
        values = self._limit_values(limits)
        state = Violations(
            case=limits.case,
            row=limits.row,
            snapshot=limits.snapshot,
            base_flow=problem.monitored_flows(problem.base)[limits.row, limits.snapshot],
            flow=flow_mw,
            limit=values.limit_mw,
            loading=100 * np.abs(flow_mw) / values.rating_mw,
        )
        return state, limits.sign * flow_mw - values.limit_mw
