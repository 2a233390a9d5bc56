"""The smallest redispatch that removes the overloads of one snapshot, or else leaves the least overload.

With x the change of each set point, split into its upward and downward part, the linear program is

    minimise    sum(cost x |x|) + OVERLOAD_PENALTY x sum(s)
    subject to  |flow + F G x| <= limit + s     for each monitored row of each outaged state
                balance G x = 0
                -down <= x <= up,    s >= 0

G turns set points into the units' injections, and F and `balance` come from `Sensitivities`. The overloads s are fixed
at zero until the program proves infeasible. A limit becomes a row of the program only once a solution violates it
(constraint generation), so F is formed for few rows.

`remedies` calls this with the states after all of its contingencies, for one redispatch that serves them all. A secure
dispatch calls it with one state at a time, for the corrective moves after that outage.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, floats, ints
from ..lp.program import EditableLP, selection_matrix
from ..screening.limits import TOLERANCE_MW
from .sensitivities import Sensitivities, SharedLosses

# A MW of overload costs as much as this many MW of redispatch: as good as infinite, yet within the solver's precision.
OVERLOAD_PENALTY = 1e6
# HiGHS drops coefficients below 1e-9 and may miss a row by 1e-7, so the rows are written in kW.
_KW_PER_MW = 1e3
# Stands for an infinite range, so that a factor of zero times the range is zero.
_UNLIMITED_MW = 1e12


class OutagedState(NamedTuple):
    """The monitored rows after one outage, before any redispatch."""

    sensitivities: Sensitivities
    flow_mw: Floats
    limit_mw: Floats
    shared: SharedLosses | None = None  # if the redispatch comes before the outage, and other units share its loss
    max_overload_mw: Floats | None = None  # an upper bound on s


class SetPointRanges(NamedTuple):
    """What may move. The vectors have an entry for each set point, in that set point's own unit."""

    injection: Any  # the sparse matrix G, units x set points
    up: Floats
    down: Floats
    cost: Floats


class Redispatch(NamedTuple):
    """The solution, and the limits that it has had to heed."""

    change: Floats  # per set point
    flow_mw: Floats  # per monitored row, one state after the other
    limiting_rows: Ints  # positions in `flow_mw` of the limits in the program
    limiting_signs: Ints  # 1 where that is the upper limit, -1 where the lower
    failure: str  # the solver's message if it has failed. The fields above are then those of the round before.


def least_redispatch(
    states: Sequence[OutagedState],
    balance: Any,
    ranges: SetPointRanges,
    program: EditableLP,
    *,
    rows_per_round: int | None = None,
    stop_if_overloaded: bool = False,
) -> Redispatch:
    """Solve the program above. `program` must be empty.

    Each round adds the `rows_per_round` most violated limits, or all. Few are best for a solver that keeps its basis.
    With `stop_if_overloaded`, the search ends as soon as it is certain that some overload remains.
    """
    redispatch_lp = _RedispatchLP(states, balance, ranges, program)
    change = np.zeros(len(ranges.up))
    flow_mw = redispatch_lp.initial_flow_mw
    is_added = np.zeros((2, len(flow_mw)), dtype=bool)  # the upper limits, then the lower
    failure = ""
    while True:
        excess_mw = np.stack([flow_mw, -flow_mw]) - redispatch_lp.limit_mw
        excess_mw[is_added] = 0.0
        violated = np.flatnonzero(excess_mw > TOLERANCE_MW / 2)
        if not len(violated):
            break
        worst = violated[np.argsort(-excess_mw.ravel()[violated], kind="stable")[:rows_per_round]]
        side, rows = np.divmod(worst, len(flow_mw))
        is_added[side, rows] = True
        redispatch_lp.add_limits(rows, _sign_of(side))
        failure = redispatch_lp.solve()
        if failure:
            break
        change = redispatch_lp.change()
        flow_mw = redispatch_lp.flows_after(change)
        if stop_if_overloaded and (np.abs(flow_mw) - redispatch_lp.limit_mw)[is_added.any(axis=0)].max() > TOLERANCE_MW:
            break
    side, rows = np.nonzero(is_added)
    return Redispatch(change, flow_mw, rows, _sign_of(side), failure)


def _sign_of(side: Ints) -> Ints:
    return np.where(side == 0, 1, -1)


class _RedispatchLP:
    """The variables and rows of the program. Monitored rows are numbered through all states."""

    def __init__(
        self, states: Sequence[OutagedState], balance: Any, ranges: SetPointRanges, program: EditableLP
    ) -> None:
        self._states = states
        self._ranges = ranges
        self._program = program
        self.initial_flow_mw = np.concatenate([state.flow_mw for state in states])
        self.limit_mw = np.concatenate([state.limit_mw for state in states])
        self._max_overload_mw = np.concatenate([_max_overload_mw(state) for state in states])

        # One variable for each set point and direction in which it can move.
        rising = np.flatnonzero(ranges.up > 0)
        falling = np.flatnonzero(ranges.down > 0)
        set_point = np.concatenate([rising, falling])
        direction = np.repeat([1.0, -1.0], [len(rising), len(falling)])
        self._range = np.concatenate([ranges.up[rising], ranges.down[falling]])
        self._cost = ranges.cost[set_point]
        self._moves = program.add_variables(np.zeros(len(set_point)), self._range, self._cost)
        self._to_change = sparse.csr_array(selection_matrix(set_point, direction, len(ranges.up)).T)
        self._to_injection = sparse.csc_array(ranges.injection @ self._to_change)
        zeros = np.zeros(balance.shape[0])
        program.add_rows(_KW_PER_MW * (balance @ self._to_injection), zeros, zeros)

        self._overloads = ints()  # the variables s
        self._overload_bounds = floats()
        self._overloads_allowed = False

    def add_limits(self, rows: Ints, signs: Ints) -> None:
        """Add sign x flow <= limit + s for each of these monitored rows."""
        factors = self._signed_factors(rows, signs)
        margin_mw = self.limit_mw[rows] - signs * self.initial_flow_mw[rows]

        # A row that stays overloaded whatever moves has an s that is linear in x. It is only a cost, and needs no row.
        most_relief_mw = np.maximum(-factors, 0.0) @ np.minimum(self._range, _UNLIMITED_MW)
        is_incurable = (margin_mw + most_relief_mw < 0) & np.isinf(self._max_overload_mw[rows])
        if is_incurable.any():
            self._cost = self._cost + OVERLOAD_PENALTY * factors[is_incurable].sum(axis=0)
            self._program.set_costs(self._moves, self._cost)
            self._overloads_allowed = True

        curable = np.flatnonzero(~is_incurable)
        overloads = self._program.add_variables(np.zeros(len(curable)), 0.0, OVERLOAD_PENALTY)
        earlier_overloads = sparse.csr_array((len(curable), len(self._overloads)))
        matrix = sparse.hstack([sparse.csr_array(factors[curable]), earlier_overloads, -sparse.eye_array(len(curable))])
        self._program.add_rows(_KW_PER_MW * matrix, np.full(len(curable), -np.inf), _KW_PER_MW * margin_mw[curable])
        self._overloads = np.append(self._overloads, overloads)
        self._overload_bounds = np.append(self._overload_bounds, self._max_overload_mw[rows[curable]])

    def _signed_factors(self, rows: Ints, signs: Ints) -> Floats:
        """Rows x variables: the MW by which each variable raises sign x flow."""
        rows_per_state = len(self._states[0].flow_mw)
        state_of_row, row_in_state = np.divmod(rows, rows_per_state)
        factors = np.empty((len(rows), len(self._moves)))
        for number in np.unique(state_of_row).tolist():
            state = self._states[number]
            chosen = state_of_row == number
            selection = selection_matrix(row_in_state[chosen], floats(signs[chosen]), rows_per_state)
            factors[chosen] = state.sensitivities.factors(selection, state.shared) @ self._to_injection
        return factors

    def solve(self) -> str:
        """Solve, without any overload if that is possible. Returns the solver's message if it fails, else ""."""
        if not len(self._moves):
            return ""
        if not self._overloads_allowed and self._program.solve(None).status == "optimal":
            return ""
        self._overloads_allowed = True
        self._program.set_bounds(self._overloads, np.zeros(len(self._overloads)), self._overload_bounds)
        solution = self._program.solve(None)
        return "" if solution.status == "optimal" else solution.message

    def change(self) -> Floats:
        """The change of each set point in the last solution."""
        if not len(self._moves):
            return np.zeros(len(self._ranges.up))
        return self._to_change @ self._program.values()[self._moves]

    def flows_after(self, change: Floats) -> Floats:
        change_mw = self._ranges.injection @ change
        changes = [state.sensitivities.flow_change(change_mw, state.shared) for state in self._states]
        return self.initial_flow_mw + np.concatenate(changes)


def _max_overload_mw(state: OutagedState) -> Floats:
    return np.full(len(state.flow_mw), np.inf) if state.max_overload_mw is None else state.max_overload_mw
