"""Post-outage flows as linear expressions in the intact grid's state: the constraint rows of a secure dispatch.

As long as no participating unit reaches a limit, the flow on a monitored row after any outage is affine:

    flow after = F f + P p + c

    f      per branch: the MW in the intact grid
    p      per unit: the MW injected in the intact grid
    F, P   sparse coefficients. For the outage of one branch k, monitored branch m has F[m] = 1 and F[k] = LODF[m, k].
    c      MW that flow regardless, as when a slack with another angle takes over

The coefficients are not derived for each kind of outage. They are read off `OutageResponse`, by putting 1 MW on one
*input* at a time. Such a state violates Kirchhoff's current law, which does no harm: the response is affine in any f
and p. The inputs are f followed by p, so unit u is input number n_branches + u.

A *coupler* is a closed ideal switch, and a *node* is a set of buses that couplers fuse. `Monitors` stores a monitored
coupler as an interface.
"""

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

# The reasons that `reasons_to_skip` gives, as the user reads them.
ISLANDING = "splits the grid"
NOT_BRANCHES = "takes out a unit, a bus or an ideal switch"
SINGULAR = "leaves reactances that cancel"

# A coefficient of this size or less is rounding noise, and is dropped.
_ZERO_COEFFICIENT = 1e-13
# The number of values in the pre-outage states that are solved at once.
_WORK_CELLS = 2**22


class LinearFlows(NamedTuple):
    """Some expressions F f + P p + c, each of which is the MW on one monitored row after one case."""

    flows: Any  # F: sparse, expressions x branches
    power: Any  # P: sparse, expressions x units
    constant: Floats  # c: MW per expression

    def evaluate(self, base: BaseCase, snapshot: Ints) -> Floats:
        """Return the MW of each expression. Expression i is evaluated in the snapshot `snapshot[i]` of `base`."""
        total_mw = self.constant.copy()
        for terms, input_mw in ((self.flows.tocoo(), base.flows), (self.power.tocoo(), base.power)):
            total_mw += np.bincount(terms.row, terms.data * input_mw[terms.col, snapshot[terms.row]], len(snapshot))
        return total_mw


class _Coefficients(NamedTuple):
    """The expressions of some monitored rows after one outage, dense in the inputs that can matter."""

    inputs: Ints
    factors: Floats  # monitored rows x `inputs`
    constant_mw: Floats  # per monitored row


def reasons_to_skip(system: DCSystem, cases: Cases) -> dict[int, str]:
    """Return the reason for each case that a dispatch cannot secure as a plain outage of branches.

    Without `balance`, it skips those that can disconnect a unit (ISLANDING, NOT_BRANCHES), because nobody is named to
    make up for the power. It always skips those without a power flow (SINGULAR).
    """
    single_outages, other_cases = separate_single_outages(system, cases)
    bridges = single_outages[single_outages.is_bridge]
    # A bridge that leads only to the star point of a three-winding transformer causes no islanding.
    reasons = dict.fromkeys(bridges.case[causes_islanding(system, bridges.branch)].tolist(), ISLANDING)
    reasons |= dict.fromkeys(single_outages.case[single_outages.unit >= 0].tolist(), NOT_BRANCHES)
    for case in other_cases.tolist():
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


def group_positions(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield each distinct value of the array, in ascending order, with the positions at which it stands."""
    if not len(values):
        return
    order = np.argsort(values, kind="stable")
    for positions in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        yield int(values[positions[0]]), positions


def without_limits(units: Ints, weight: Floats) -> Participation:
    """Return a participation in which each unit takes its whole share. Flows are then linear in the lost power."""
    return Participation(
        units=units, weight=weight, lowest=np.full(weight.shape, -np.inf), highest=np.full(weight.shape, np.inf)
    )


def post_outage_expressions(
    system: DCSystem, cases: Cases, monitors: Monitors, case: Ints, row: Ints, sharing: Participation | None = None
) -> LinearFlows:
    """Return, as expression i, the flow on the monitored row `row[i]` after the case `case[i]`, which may be INTACT.

    `sharing` names the units that share a loss of power, with one column of weights for each expression.
    """
    grid = system.grid
    constant_mw = np.zeros(len(case))
    # The coefficients are gathered in parts, each with the expression, the input and the value of its entries.
    of_intact_grid = np.flatnonzero(case == INTACT)
    intact_weights = intact_coefficients(grid, monitors.take(row[of_intact_grid])).tocoo()
    entry_expressions = [of_intact_grid[intact_weights.row]]
    entry_inputs = [intact_weights.col]
    entry_values = [intact_weights.data]

    for case_number, of_case in group_positions(case):
        if case_number == INTACT:
            continue
        for expressions, participation in _group_by_weights(of_case, sharing):
            response = OutageResponse(system, cases.outage(case_number), participation)
            coefficients = _read_coefficients(response, monitors.take(row[expressions]), participation)
            constant_mw[expressions] = coefficients.constant_mw
            nonzero_rows, nonzero_columns = np.nonzero(np.abs(coefficients.factors) > _ZERO_COEFFICIENT)
            entry_expressions.append(expressions[nonzero_rows])
            entry_inputs.append(coefficients.inputs[nonzero_columns])
            entry_values.append(coefficients.factors[nonzero_rows, nonzero_columns])

    matrix = sparse.csr_array(
        (np.concatenate(entry_values), (np.concatenate(entry_expressions), np.concatenate(entry_inputs))),
        (len(case), grid.n_branches + len(grid.unit_bus)),
    )
    return LinearFlows(flows=matrix[:, : grid.n_branches], power=matrix[:, grid.n_branches :], constant=constant_mw)


def _group_by_weights(expressions: Ints, sharing: Participation | None) -> Iterator[tuple[Ints, Participation | None]]:
    """Yield the expressions in groups with the same participation factors, each with those factors as one column."""
    if sharing is None:
        yield expressions, None
        return
    groups: dict[bytes, list[int]] = {}
    for expression in expressions.tolist():
        groups.setdefault(sharing.weight[:, expression].tobytes(), []).append(expression)
    for group in map(ints, groups.values()):
        yield group, without_limits(sharing.units, sharing.weight[:, group[:1]])


def intact_coefficients(grid: Grid, rows: Monitors) -> Any:
    """Return the coefficients of the monitored rows in the intact grid, as a sparse rows x inputs matrix.

    Only a coupler has any on units: its flow includes what is injected at the buses on one side of it.
    """
    n_rows = len(rows.branch)
    unit_weights = sparse.csr_array((n_rows, len(grid.unit_bus)))
    if rows.bus_weights is not None:
        n_interfaces = len(rows.interface_rows)
        interface_to_row = sparse.csr_array(
            (np.ones(n_interfaces), (rows.interface_rows, np.arange(n_interfaces))), (n_rows, n_interfaces)
        )
        unit_weights = interface_to_row @ rows.bus_weights[:, grid.unit_bus]
    return sparse.csr_array(sparse.hstack([rows.matrix(), unit_weights]))


def _read_coefficients(response: OutageResponse, rows: Monitors, sharing: Participation | None) -> _Coefficients:
    """Solve the outage with 1 MW on each input in turn, and once with none, which gives the constant."""
    grid = response.system.grid
    n_inputs = grid.n_branches + len(grid.unit_bus)
    inputs = _relevant_inputs(response, rows)
    # The last state has its 1 MW in a spare row that is no input.
    probed_inputs = np.append(inputs, n_inputs)

    flow_parts = []
    for part in chunk_slices(len(probed_inputs), max(_WORK_CELLS // n_inputs, 1)):
        n_states = part.stop - part.start
        states = np.zeros((n_inputs + 1, n_states))
        states[probed_inputs[part], np.arange(n_states)] = 1.0
        participation = None
        if sharing is not None:
            participation = without_limits(sharing.units, np.repeat(sharing.weight, n_states, axis=1))
        after = response.after(
            BaseCase(
                flows=states[: grid.n_branches], power=states[grid.n_branches : n_inputs], participation=participation
            )
        )
        flow_parts.append(rows.flows_in_state(grid, after.flows, after.power))
    flows_mw = np.hstack(flow_parts)
    return _Coefficients(inputs=inputs, factors=flows_mw[:, :-1] - flows_mw[:, -1:], constant_mw=flows_mw[:, -1])


def _relevant_inputs(response: OutageResponse, rows: Monitors) -> Ints:
    """Return the inputs on which the rows' post-outage flows can depend.

    Those are the rows' own inputs, the outaged branches, the units that are outaged or cut off, and every branch and
    unit at a node that is split (by a bus split or an opened coupler) or loses its slack. What is open or dead in the
    intact grid is left out.
    """
    system = response.system
    outage = response.outage
    grid = system.grid
    node = system.islands.node
    outaged_branches = ints(outage.branches)

    coupler_buses = grid.from_bus[outaged_branches[grid.ideal[outaged_branches]]]
    split_buses = ints([split.bus for split in outage.splits])
    lost_slack_buses = grid.slacks.bus[np.isin(grid.slacks.unit, outage.units)]
    at_changed_node = np.isin(node, node[np.concatenate([coupler_buses, split_buses, lost_slack_buses])])

    is_relevant = np.append(
        at_changed_node[grid.from_bus] | at_changed_node[grid.to_bus],
        at_changed_node[grid.unit_bus] | lost_units(response),
    )
    is_relevant[outaged_branches] = True
    is_relevant[intact_coefficients(grid, rows).indices] = True
    return np.flatnonzero(is_relevant & np.append(system.branch_is_live, system.islands.energised[grid.unit_bus]))


def lost_units(response: OutageResponse) -> Bools:
    """Return whether each unit is outaged or cut off, so that the rest of its island has to make up for it."""
    is_lost = np.zeros(len(response.system.grid.unit_bus), dtype=bool)
    if response.causes_islanding:
        is_lost = np.isin(response.grid.unit_bus, response.cut_off_buses)
    is_lost[list(response.outage.units)] = True
    return is_lost
