"""The public call `secure_dispatch`: a security-constrained DC optimal power flow on the host's own model.

This file checks the arguments, runs the steps in order, and restores the network if they give no dispatch. `study.py`
states the problem, `loop.py` solves it by constraint generation, and `conclusion.py` writes the dispatch to the network
and builds the result.
"""

import inspect
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...aliases import Balance, ByElement, ContingencyList, Megawatts, MonitoredBranches, Network, SnapshotSelection
from ...calls import public_call, warn
from ...core.dispatch.redispatch import Redispatch
from ...errors import InputError, UnsupportedError, logger
from ...inputs.contingencies import read_cases
from ...inputs.model import PreparedNetwork, prepared_network
from ...inputs.operation import OperatingStates
from ...results.progress import progress_bar
from . import tables
from .caveats import BALANCE_ADVICE, balance_would_help
from .conclusion import DispatchMode, conclude
from .loop import DispatchLoop
from .result import STATUSES_WITH_DISPATCH, DispatchResult
from .study import DispatchStudy
from .unit_values import read_corrective, read_redispatch, sheds_as_last_resort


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
    """Find the least-cost dispatch that overloads nothing, also after any of the contingencies.

    This replaces `n.optimize()` or `rundcopp`, and the dispatch is written where they put theirs. After an error, or a
    status without a dispatch, the network's own tables are as they were.

    Parameters
    ----------
    net
        A pandapower net, a PyPSA network, or a `Model` that `prepare` has made of one. A `Model` does not change, so
        its dispatch is only in the result's `schedule` and `apply()`.
    contingencies
        A list, or a dict by name. Each item is one element, such as "line:3" or ("gen", 0), a `Split`, or a list of
        those that go out together. By default each branch in service, alone.
    monitored
        The branches, ideal couplers and `Interface` objects that are held to their limits after an outage. By default
        every branch and rated coupler. In the intact grid, every branch is held to its limit in any case.
    balance
        Who makes up for the power that a contingency loses. With "host" the slacks do. With "capacity", or weights by
        generator, the surviving units of the largest island do, and each keeps the headroom for its share. By default,
        contingencies that take out a unit, a bus or an ideal switch, or that cut buses off, are skipped.
    corrective
        The MW by which a unit may move up or down after an outage, at no cost. One figure holds for every generator,
        storage and link that can be dispatched, and leaves load-shedding generators alone. With figures by unit, or
        snapshots x units, only the named units move, and these may be loads or shed load. By default nothing moves.
    redispatch
        Minimise the cost of the moves away from the stored dispatch, in place of the network's costs. This is their
        price per MW, and in PyPSA per hour: one price, prices by unit, or `{"up": ..., "down": ...}`. One price holds
        for every generator, storage and link, and uses load-shedding generators only as a last resort. Units without a
        price keep to the schedule.
    schedule
        MW by unit, or snapshots x units, for `redispatch` to start from in place of the stored MW of those units.
    ratings
        MW by branch, or snapshots x branches, in place of the ratings of the branches that it names. 0 or inf means no
        limit. "RATE_B" or "RATE_C" takes that column of a MATPOWER case.
    emergency
        The limit after an outage. A number is a factor on the host's limit. Or give MW by branch, snapshots x branches,
        or "RATE_B" or "RATE_C" of a MATPOWER case.
    penalty
        Makes the added limits soft. It is the cost per MW of each branch's worst overload in each snapshot, and in
        PyPSA per hour. By default the limits are hard.
    snapshots
        The snapshots of a PyPSA network to dispatch, as labels, a slice of labels or a mask. By default all of them.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them, and its rating falls to match.
        By default it goes out whole.
    max_rounds
        Give up after this many solves. Those of the LP relaxation of a unit commitment problem do not count.
    time_limit
        Give up after this many seconds. By default there is no limit.
    progress
        Whether to show a progress bar, in a terminal or notebook, once the run has taken two seconds.
    attach
        Whether to put the result's tables on the network too. The dispatch is written either way.
    **options
        `solver_options`, which is a dict for the solver. For PyPSA also any other argument of `n.optimize`, and the
        solver's options as keywords.

    Returns
    -------
    DispatchResult
        The `status`, the `verdict` and its `caveats`, the `objective`, the `schedule`, and the tables `binding`,
        `actions` and `skipped`. Its `apply()` gives the dispatched network. An infeasible problem, or a run that
        reaches `max_rounds` or `time_limit`, has a status of its own and raises no error.

    Raises
    ------
    InputError
        If an argument cannot be used, `schedule` is given without `redispatch`, a redispatch has nothing to start from,
        or neither this call, the host nor the solver knows a keyword.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance, no slack or a NaN set point, or if
        `n.optimize` refuses the problem.
    UnsupportedError
        If the model comes from `from_arrays` or ignores taps, the network has scenarios, a pandapower cost is not
        convex, `balance` is "capacity" where the optimiser chooses a capacity, or something else is not modelled.
    MissingDependencyError
        If `highspy` is needed, as it is for a pandapower net and for `corrective`, but is not installed.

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
    _check_numbers(penalty=penalty, time_limit=time_limit, max_rounds=max_rounds)
    if redispatch is False:
        redispatch = None
    if schedule is not None and redispatch is None:
        raise InputError("schedule= is what a redispatch starts from. Also pass its price, such as redispatch=1.")

    # State the problem. Nothing is written to the network yet.
    prepared = _network_to_dispatch(net)
    host = prepared.host
    host.check_optimiser_options(options, inspect.signature(secure_dispatch).parameters.keys() - {"options"})
    balance_or_slacks: Balance = "host" if balance is None else balance
    operation = OperatingStates(prepared, base="setpoints", balance=balance_or_slacks, snapshots=snapshots)
    named_cases = read_cases(host, contingencies, single_circuit=single_circuit)
    optimiser = host.optimiser(operation.times, options)
    _refuse_nan_set_points(operation)
    study = DispatchStudy(
        operation,
        optimiser,
        named_cases,
        monitored=monitored,
        ratings=ratings,
        emergency=emergency,
        secure_lost_power=balance is not None,
    )
    corrective_ranges = None if corrective is None else read_corrective(operation, optimiser.set_points, corrective)
    offers = None if redispatch is None else read_redispatch(operation, optimiser.set_points, redispatch, schedule)
    initial_schedule = None if offers is None else optimiser.initial_schedule(required=schedule is None)
    if contingencies is not None:
        _warn_of_skipped(tables.skipped_table(study))

    # Solve it. Building the model may change the network, so any error, Ctrl-C included, has to undo that.
    try:
        loop = DispatchLoop(study, penalty, corrective_ranges, time_limit)
        study.build(costs=offers is None)
        mode = DispatchMode(balance=balance_or_slacks, redispatch=None, prices_name_shedding=False)
        if offers is not None and initial_schedule is not None:
            mode = DispatchMode(
                balance=balance_or_slacks,
                redispatch=Redispatch(study, offers, initial_schedule),  # adds the priced moves to the model
                prices_name_shedding=not sheds_as_last_resort(redispatch),
            )
        with progress_bar(None, "rounds", wanted=progress) as advance:
            outcome = loop.run(max_rounds, advance)
        result = conclude(loop, mode, outcome)
    except BaseException:
        optimiser.undo()
        raise

    if result.status not in STATUSES_WITH_DISPATCH:
        optimiser.undo()
        # A failed redispatch leaves the stored dispatch valid, since the next attempt starts from it.
        if redispatch is None:
            optimiser.mark_unsolved()
        logger.warning("secure_dispatch ended as %s, and wrote no dispatch. %s", result.status, result.message)
    if attach:
        table_names = ["rounds", "binding", "violations", "skipped"]
        if corrective is not None or redispatch is not None:
            table_names.append("actions")
        host.attach_study({name: getattr(result, name) for name in table_names})
    return result


def _check_numbers(*, penalty: float | None, time_limit: float | None, max_rounds: int) -> None:
    """Raise an InputError unless each is positive and finite. The first two may also be None."""
    for name, value in (("penalty", penalty), ("time_limit", time_limit)):
        if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
            raise InputError(f"{name} must be a positive number or None, not {value!r}.")
    if not (isinstance(max_rounds, Integral) and max_rounds > 0):
        raise InputError(f"max_rounds must be a positive whole number, not {max_rounds!r}.")


def _network_to_dispatch(net: Network) -> PreparedNetwork:
    """Return the network that takes the dispatch: the user's own, or a copy for a `Model`, which must not change."""
    prepared = prepared_network(net)
    if prepared.host.reading.ignore_taps:
        raise UnsupportedError("The host's optimiser uses its taps. Call secure_dispatch without ignore_taps.")
    if prepared.frozen:
        host_of_copy = prepared.host.frozen()
        return PreparedNetwork(host_of_copy, frozen=False)
    return prepared


def _refuse_nan_set_points(operation: OperatingStates) -> None:
    """Read the first snapshot of each topology, which raises a NetworkError if a set point is NaN there."""
    for topology in operation.topologies:
        operation.conditions(topology, topology.snapshots[:1])


def _warn_of_skipped(skipped: pd.DataFrame) -> None:
    """Warn of the contingencies that the user has listed but that will not be secured, each with its `reason`."""
    if len(skipped):
        cases = list_names(f"{name} ({reason})" for name, reason in skipped["reason"].items())
        advice = BALANCE_ADVICE if balance_would_help(skipped) else "Leave them out."
        warn(f"Not secured: {cases}. {advice}", kind=None)  # the result has a caveat of its own for them
