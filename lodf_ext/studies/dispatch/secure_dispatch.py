"""The least-cost dispatch that withstands the contingencies."""

import inspect
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...aliases import Balance, ByElement, ContingencyList, Megawatts, MonitoredBranches, Network, SnapshotSelection
from ...calls import public_call, warn
from ...caveats import Caveat
from ...core.arrays import floats
from ...core.screening.violations import Violations
from ...errors import InputError, UnsupportedError, logger
from ...inputs.contingencies import read_cases
from ...inputs.model import PreparedNetwork, prepared_network
from ...inputs.operation import OperatingStates
from ...results.progress import progress_bar
from ...results.summary import counted
from ...results.tables import case_table
from . import tables
from .caveats import SECURING, balance_would_help, of_dispatch
from .cross_check import cross_check
from .dispatched_network import DispatchedNetwork
from .loop import Loop
from .problem import DispatchProblem
from .redispatch import Redispatch
from .result import SOLVED, DispatchResult
from .unit_values import read_corrective

# A row this close to its limit, beyond any margin for the solver's rounding, has reached it.
_REACHED_MW = 1e-4


@public_call
def secure_dispatch(
    net: Network,
    contingencies: ContingencyList = None,
    monitored: MonitoredBranches = None,
    *,
    balance: Balance | None = None,
    corrective: Megawatts | None = None,
    redispatch: float | ByElement | None = None,
    schedule: ByElement | None = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    penalty: float | None = None,
    snapshots: SnapshotSelection = None,
    single_circuit: bool = False,
    max_rounds: int = 100,
    time_limit: float | None = None,
    progress: bool = True,
    attach: bool = True,
    **options: Any,
) -> DispatchResult:
    """The least-cost dispatch that overloads nothing, also after any of the contingencies.

    The dispatch lands where the host's own optimiser puts it. `contingencies`, `ratings`, `emergency`,
    `snapshots`, `single_circuit` and `progress` are as in `screen`.

    Parameters
    ----------
    monitored
        The branches and interfaces that are held to their limits after an outage.
    balance
        Who makes up for lost power, as in `screen`. Without it, contingencies that lose power are skipped.
    corrective
        The MW that generators, storage and links may move after an outage: one figure, or by unit.
    redispatch
        Minimise the moves away from the stored dispatch, at this price per MW (per hour in PyPSA): one price, prices
        by unit, or {"up": ..., "down": ...}. Units without a price stay.
    schedule
        MW by unit, or snapshots x units, for `redispatch` to start from in place of the stored ones.
    penalty
        Makes the added limits soft, at this cost per MW of each branch's worst overload (per hour in PyPSA).
    max_rounds, time_limit
        Give up after this many solves, or seconds.
    attach
        Also put the tables on the network. The dispatch is written either way.
    options
        `solver_options`; for PyPSA also any other argument of `n.optimize`, and the solver's options. A keyword that
        none of them knows is an InputError.

    Returns
    -------
    DispatchResult
        The `status`, the `verdict` and its `caveats`, the `objective`, the `schedule`, and the tables `binding`,
        `actions` and `skipped`. Its `apply()` gives the dispatched network.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", ["A", "B"])
    >>> _ = n.add("Line", ["north", "south"], bus0="A", bus1="B", x=1, s_nom=60)
    >>> _ = n.add("Generator", ["wind", "gas"], bus=["A", "B"], p_nom=100, marginal_cost=[0, 50])
    >>> _ = n.add("Load", "town", bus="B", p_set=100)
    >>> round(lx.secure_dispatch(n).objective)
    2000
    >>> round(lx.secure_dispatch(n, corrective=10).objective)
    1500
    """
    for name, value in (("penalty", penalty), ("time_limit", time_limit)):
        if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
            raise InputError(f"{name} must be a positive number or None, not {value!r}.")
    if not (isinstance(max_rounds, Integral) and max_rounds > 0):
        raise InputError(f"max_rounds must be a positive whole number, not {max_rounds!r}.")
    redispatch = None if redispatch is False else redispatch
    if schedule is not None and redispatch is None:
        raise InputError("schedule= is what a redispatch starts from. Also pass its price, such as redispatch=1.")
    prepared = prepared_network(net)
    if prepared.host.reading.ignore_taps:
        raise UnsupportedError("The host's optimiser uses its taps. Call secure_dispatch without ignore_taps.")
    # A prepared model's network must not change, so a copy takes the dispatch.
    working = PreparedNetwork(prepared.host.frozen(), frozen=False) if prepared.frozen else prepared
    working.host.check_optimiser_options(options, inspect.signature(secure_dispatch).parameters.keys() - {"options"})
    sharing: Balance = "host" if balance is None else balance
    operation = OperatingStates(working, "setpoints", sharing, snapshots)
    listed = read_cases(working.host, contingencies, single_circuit=single_circuit)
    optimiser = working.host.optimiser(operation.times, options)
    for topology in operation.topologies:
        operation.conditions(topology, topology.columns[:1])  # refuses a NaN set point
    problem = DispatchProblem(operation, optimiser, listed, monitored, ratings, emergency, balanced=balance is not None)
    most = None if corrective is None else read_corrective(operation, optimiser.controls, corrective)
    market = None if redispatch is None else Redispatch(problem, redispatch, schedule)
    if contingencies is not None:
        _warn_of_skipped(tables.skipped_table(problem))
    try:
        loop = Loop(problem, penalty, most, time_limit)
        problem.build(costs=market is None)
        if market is not None:
            market.build()
        with progress_bar(None, "rounds", wanted=progress) as advance:
            status, message = loop.run(max_rounds, advance)
        result = _conclude(loop, market, sharing, status, message)
    except BaseException:
        optimiser.undo()
        raise
    if result.status not in SOLVED:
        optimiser.undo()
        if market is None:  # the stored dispatch is what the next attempt starts from
            optimiser.mark_unsolved()
        logger.warning("secure_dispatch ended as %s, and wrote no dispatch. %s", result.status, result.message)
    if attach:
        names = ["rounds", "binding", "violations", "skipped"] + ["actions"] * (most is not None or market is not None)
        working.host.attach_study({name: getattr(result, name) for name in names})
    return result


def _warn_of_skipped(skipped: pd.DataFrame) -> None:
    if len(skipped):
        cases = list_names(f"{name} ({reason})" for name, reason in skipped["reason"].items())
        warn(f"Not secured: {cases}. {SECURING if balance_would_help(skipped) else 'Leave them out.'}", kind=None)


def _conclude(loop: Loop, market: Redispatch | None, balance: Balance, status: str, message: str) -> DispatchResult:
    """Write a solution to the network, and check it there."""
    problem, security, overloads = loop.problem, loop.security, loop.overloads
    operation, listed, skipped = problem.operation, problem.listed, tables.skipped_table(problem)
    doubts: list[Caveat] = []
    secured = network = None
    if status in SOLVED:
        problem.optimiser.write_back()
        check = cross_check(problem, balance, loop.moves.case)
        if status == "optimal" and check.overload_count:
            status, overloads = "failed", check.overloads
            message = (
                f"The host's power flow finds {counted(check.overload_count, 'overload')} that its optimiser does not. "
                "Look for options or extra_functionality that change the flows or the units' room."
            )
        else:
            doubts += of_dispatch(problem, check, skipped)
            secured = case_table(check.secured, listed.names, listed.idle)
            network = DispatchedNetwork(operation.host, problem.optimiser.result_source, operation.times)
    reached, prices, moves, objective = Violations.empty(), floats(), tables.Moves.none(), np.nan
    if status in SOLVED:
        state, excess = security.state_of_added()
        at_limit = excess >= -_REACHED_MW - 2 * security.rows.margin
        duals = problem.optimiser.program.duals()[security.rows.rows]
        at_limit |= np.abs(duals) > 1e-6
        reached, prices, objective = state.take(at_limit), np.abs(duals[at_limit]), loop.rounds[-1].objective
        moves = loop.moves if market is None else tables.Moves.joined([market.moves(), loop.moves])
    return DispatchResult(
        status=status,
        message=message,
        objective=objective,
        security_cost=objective - loop.unsecured,
        rounds=pd.DataFrame(loop.rounds, pd.RangeIndex(1, len(loop.rounds) + 1, name="round")),
        binding=tables.binding_table(problem, reached, prices),
        violations=tables.overload_table(problem, overloads),
        skipped=skipped,
        schedule=tables.schedule_table(problem) if status in SOLVED else None,
        _actions=tables.action_table(problem, moves),
        _secured=secured,
        _network=network,
    )._concluded(operation, listed, doubts)
