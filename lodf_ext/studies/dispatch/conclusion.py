"""From the last solution to a `DispatchResult`: write it to the network, screen it there, and build the tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.flexibility import Role
from ...aliases import Balance
from ...caveats import Caveat
from ...core.arrays import Floats, floats, ints
from ...core.dispatch.corrective import Moves
from ...core.dispatch.flow_constraints import FlowConstraints
from ...core.dispatch.redispatch import Redispatch
from ...core.outages.cases import INTACT
from ...core.screening.supply import UNIT_TOLERANCE
from ...core.screening.violations import Violations
from ...results.moves import shed_load_caveat, unlimited_move_caveats
from ...results.summary import counted
from ...results.tables import contingency_table
from . import tables
from .caveats import dispatch_caveats
from .cross_check import cross_check
from .dispatched_network import DispatchedNetwork
from .loop import DispatchLoop, Outcome
from .result import STATUSES_WITH_DISPATCH, DispatchResult
from .study import DispatchStudy

# A constraint is binding if its flow is this close to the limit, beyond any margin for the solver's rounding ...
_BINDING_MW = 1e-4
# ... or if its dual value is larger than this.
_BINDING_PRICE = 1e-6


class DispatchMode(NamedTuple):
    """How the dispatch was asked for."""

    balance: Balance
    redispatch: Redispatch | None  # None for the least-cost dispatch
    prices_name_shedding: bool  # the user has chosen which load-shedding generators a redispatch may use


def conclude(loop: DispatchLoop, mode: DispatchMode, outcome: Outcome) -> DispatchResult:
    """The result. If the outcome has a dispatch, that is on the network afterwards."""
    study = loop.study
    if outcome.status not in STATUSES_WITH_DISPATCH:
        return _result_without_dispatch(loop, outcome, loop.overloads)
    study.optimiser.write_back()
    check = cross_check(study, mode.balance, loop.moves.case)
    if outcome.status == "optimal" and check.overload_count:
        message = (
            f"The host's power flow finds {counted(check.overload_count, 'overload')} that its optimiser does not. "
            "Look for options or extra_functionality that change the flows or the units' room."
        )
        return _result_without_dispatch(loop, Outcome("failed", message), check.overloads)

    assert loop.unsecured is not None
    moves = loop.moves if mode.redispatch is None else Moves.joined([mode.redispatch.moves(), loop.moves])
    skipped = tables.skipped_table(study)
    caveats = [*dispatch_caveats(study, check, skipped), *_of_moves(loop, mode, moves)]
    objective = loop.rounds[-1].objective
    return DispatchResult(
        status=outcome.status,
        message=outcome.message,
        objective=objective,
        security_cost=objective - loop.unsecured.objective,
        rounds=_round_table(loop),
        binding=tables.binding_table(study, *_binding(study, loop.constraints)),
        violations=tables.overload_table(study, loop.overloads),
        skipped=skipped,
        schedule=tables.schedule_table(study),
        _actions=tables.action_table(study, moves),
        _secured=contingency_table(check.secured, study.listed.names, study.listed.is_out_already),
        _network=DispatchedNetwork(study.operation.host, study.optimiser.result_source, study.operation.times),
        _shed_for_security_mw=_shed_for_security_mw(loop, mode),
    )._concluded(study.operation, study.listed, caveats)


def _result_without_dispatch(loop: DispatchLoop, outcome: Outcome, overloads: Violations) -> DispatchResult:
    study = loop.study
    return DispatchResult(
        status=outcome.status,
        message=outcome.message,
        objective=np.nan,
        security_cost=np.nan,
        rounds=_round_table(loop),
        binding=tables.binding_table(study, Violations.empty(), floats()),
        violations=tables.overload_table(study, overloads),
        skipped=tables.skipped_table(study),
        _actions=tables.action_table(study, Moves.none()),
    )._concluded(study.operation, study.listed)


def _round_table(loop: DispatchLoop) -> pd.DataFrame:
    return pd.DataFrame(loop.rounds, pd.RangeIndex(1, len(loop.rounds) + 1, name="round"))


def _binding(study: DispatchStudy, constraints: FlowConstraints) -> tuple[Violations, Floats]:
    """The added flow constraints that bind, and their shadow prices."""
    state, excess_mw = constraints.state_in_solution()
    duals = np.abs(study.optimiser.program.duals()[constraints.rows.rows])
    is_binding = (excess_mw >= -_BINDING_MW - 2 * constraints.rows.margin_mw) | (duals > _BINDING_PRICE)
    return state.take(is_binding), duals[is_binding]


def _shed_for_security_mw(loop: DispatchLoop, mode: DispatchMode) -> float:
    """The most load in one snapshot that is shed only because nothing else would keep to the limits.

    That is what is shed beyond the optimum without contingencies, or in a redispatch beyond the schedule.
    """
    set_points = loop.study.optimiser.set_points
    units = set_points.unit[set_points.sheds_load]
    if mode.prices_name_shedding or not len(units):
        return 0.0
    assert loop.unsecured is not None
    if mode.redispatch is None:
        shed_anyway_mw = loop.unsecured.power[units]
    else:
        shed_anyway_mw = mode.redispatch.scheduled_mw[set_points.sheds_load]
    more_mw = float((loop.study.base.power[units] - shed_anyway_mw).sum(axis=0).max())
    return more_mw if more_mw > UNIT_TOLERANCE else 0.0


def _of_moves(loop: DispatchLoop, mode: DispatchMode, moves: Moves) -> Iterator[Caveat]:
    """The caveats on load that is shed after outages, and on units that move without a limit."""
    study = loop.study
    host = study.operation.host
    set_points = study.optimiser.set_points

    corrective = loop.moves
    sheds = set_points.sheds_load[corrective.set_point] & (corrective.change > 0)
    if sheds.any():
        shed_mw = (corrective.change * set_points.sign[corrective.set_point])[sheds]
        state = (corrective.case * study.n_snapshots + corrective.snapshot)[sheds]
        most_mw = np.bincount(np.unique(state, return_inverse=True)[1], shed_mw).max()
        units = set_points.unit[corrective.set_point[sheds]]
        yield shed_load_caveat(host, units, most_mw, "After a contingency, the corrective moves shed up to")

    if mode.redispatch is None:
        moves = Moves.joined([_moves_from_set_points(study), moves])
    change_mw = moves.change * set_points.sign[moves.set_point]
    yield from unlimited_move_caveats(host, set_points, moves.set_point, moves.snapshot, change_mw)


def _moves_from_set_points(study: DispatchStudy) -> Moves:
    """A least-cost dispatch as moves away from the network's set points. Storage is bounded by its energy."""
    set_points = study.optimiser.set_points
    planned = study.operation.host.power("setpoints", study.operation.times)
    change_mw = (study.base.power - planned)[set_points.unit]
    change_mw[set_points.role == Role.STORAGE_WITH_ENERGY] = 0.0
    set_point, snapshot = np.nonzero(np.abs(change_mw) > UNIT_TOLERANCE)
    change = change_mw[set_point, snapshot] / set_points.sign[set_point]
    return Moves(ints(np.full(len(change), INTACT)), set_point, snapshot, change)
