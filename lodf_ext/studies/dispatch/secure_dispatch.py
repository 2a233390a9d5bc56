"""The least-cost dispatch that withstands the contingencies."""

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
from .caveats import SECURING, balance_would_help
from .conclusion import DispatchMode, conclude
from .loop import DispatchLoop
from .result import SOLVED, DispatchResult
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
    study = DispatchStudy(
        operation,
        optimiser,
        listed,
        monitored=monitored,
        ratings=ratings,
        emergency=emergency,
        secure_lost_power=balance is not None,
    )
    ranges = None if corrective is None else read_corrective(operation, optimiser.set_points, corrective)
    offers = None if redispatch is None else read_redispatch(operation, optimiser.set_points, redispatch, schedule)
    initial_schedule = None if offers is None else optimiser.initial_schedule(required=schedule is None)
    if contingencies is not None:
        _warn_of_skipped(tables.skipped_table(study))

    try:
        loop = DispatchLoop(study, penalty, ranges, time_limit)
        study.build(costs=offers is None)
        mode = DispatchMode(sharing, redispatch=None, prices_name_shedding=False)
        if offers is not None and initial_schedule is not None:
            priced_moves = Redispatch(study, offers, initial_schedule)
            mode = DispatchMode(sharing, priced_moves, prices_name_shedding=not sheds_as_last_resort(redispatch))
        with progress_bar(None, "rounds", wanted=progress) as advance:
            outcome = loop.run(max_rounds, advance)
        result = conclude(loop, mode, outcome)
    except BaseException:
        optimiser.undo()
        raise
    if result.status not in SOLVED:
        optimiser.undo()
        if offers is None:  # the stored dispatch is what the next attempt starts from
            optimiser.mark_unsolved()
        logger.warning("secure_dispatch ended as %s, and wrote no dispatch. %s", result.status, result.message)
    if attach:
        names = ["rounds", "binding", "violations", "skipped"] + ["actions"] * (
            ranges is not None or offers is not None
        )
        working.host.attach_study({name: getattr(result, name) for name in names})
    return result


def _warn_of_skipped(skipped: pd.DataFrame) -> None:
    if len(skipped):
        cases = list_names(f"{name} ({reason})" for name, reason in skipped["reason"].items())
        warn(f"Not secured: {cases}. {SECURING if balance_would_help(skipped) else 'Leave them out.'}", kind=None)
