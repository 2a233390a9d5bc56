"""Remedies: what to switch, shift or redispatch so that an overload goes away."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from types import EllipsisType
from typing import Any

import numpy as np

from ...adapters import controls_for
from ...adapters.host import Host
from ...adapters.parts import list_names
from ...aliases import (
    Balance,
    BaseFlows,
    ContingencyList,
    Elements,
    Megawatts,
    MonitoredBranches,
    Network,
    SnapshotSelection,
    TimeSeries,
)
from ...calls import noted_caveats, public_call
from ...core.arrays import Ints, ints
from ...core.network.factorization import SingularError
from ...core.network.grid import Grid, Outage
from ...core.outages.cases import BUS, SPLIT, Cases
from ...core.remedies.actions import ActionKind, shed_mw
from ...core.remedies.problem import RemedyProblem, Rerating
from ...core.remedies.search import Search, Settings
from ...core.remedies.variant import MonitoredElements
from ...core.screening.limits import Limits
from ...errors import InputError, TooLargeError, UnsupportedError
from ...inputs.candidates import read_kinds, read_repertoire
from ...inputs.contingencies import going_out, outage_of, read_cases
from ...inputs.model import prepared_network, singular
from ...inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops
from ...inputs.operation import OperatingStates
from ...inputs.ratings import LimitRules
from ...results.caveats import of_operation
from ...results.progress import progress_bar
from ...results.summary import counted
from . import account
from .figures import n1_figures, own_figures
from .result import RemedyResult
from .wording import action_table, kind_of, step_of, text_of

_MOST_ACTIONS = 3
_MOST_CELLS = 2**22  # branches x snapshots
# By default a step screens so many branches x snapshots x contingencies.
_SCREENED_CELLS = 2**33


@public_call
def remedies(
    net: Network,
    outages: Elements = (),
    *,
    kinds: ActionKind | Iterable[ActionKind] | None = None,
    candidates: Elements | Iterable[Elements] | None = None,
    max_actions: int = 1,
    top: int = 10,
    contingencies: ContingencyList | EllipsisType = None,
    compare_n1: bool = False,
    monitored: MonitoredBranches = None,
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    base: BaseFlows = "auto",
    balance: Balance = "host",
    snapshots: SnapshotSelection = None,
    profiles: TimeSeries = None,
    single_circuit: bool = False,
    shift_range: Mapping[Any, Sequence[float]] | None = None,
    beam_width: int = 10,
    max_splits: int | None = None,
    max_units: int | None = None,
    max_screenings: int | None = None,
    progress: bool = True,
) -> RemedyResult:
    """Try every action on the grid after the outages, and rank them by the overload that remains.

    Every figure is an exact DC flow. An action that cuts off load or generation is never offered, and the network
    is left as it is. `monitored`, `ratings`, `emergency`, `base`, `balance`, `snapshots`, `profiles`,
    `single_circuit` and `progress` are as in `screen`.

    Parameters
    ----------
    outages
        Elements that are out together. Without any, the intact grid is relieved.
    kinds
        Some of "open", "close", "split", "shift" and "redispatch"; all by default.
    candidates
        What the operator may act on: branches, switches, buses, units and `Split`s, or a dict of them by kind.
    max_actions
        2 or 3 also finds combinations, by a beam search. That may miss the best one.
    top
        How many remedies to list.
    contingencies
        Look for preventive actions, judged by the overload of the grid as it stands plus that after each of these.
        `...` stands for each branch in service.
    compare_n1
        Also screen each listed remedy's grid against the loss of one more branch, and compare that with before.
    shift_range
        By transformer: (lowest, highest) or (lowest, highest, step) in degrees, in place of its own range.
    beam_width
        How many of the best combinations each step extends.
    max_splits
        How many splits of each bus are tried, those that move the fewest elements first. By default 16,
        and up to 4,096 at the buses that bear most on the overload.
    max_units
        How many units a redispatch may choose from. By default all, unless hundreds of branches are overloaded.
    max_screenings
        For how many of the most promising actions each step screens all `contingencies`. By default 30 to 2,000,
        by the size of the study.

    Returns
    -------
    RemedyResult
        Its `table` lists the remedies, best first, and `apply(position)` makes one on a copy of the network.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(
    ...     ["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=[50, 100, 100]
    ... )
    >>> result = lx.remedies(grid)
    >>> result.message
    'To remove the overload of 10.00 MW: open branch:0.'
    >>> lx.flows(result.apply(0)).round(6).tolist()
    [0.0, 90.0, 90.0]
    """
    tried_kinds = read_kinds(kinds)
    _check_counts(
        {"max_actions": max_actions, "top": top, "beam_width": beam_width},
        {"max_splits": max_splits, "max_units": max_units, "max_screenings": max_screenings},
    )
    operation = OperatingStates(prepared_network(net), base, balance, snapshots, profiles)
    _check_size(operation)
    topology = operation.topologies[0]
    host, columns = operation.host_of(topology), topology.columns
    members, monitored_rows = going_out(host, outages), _watched(host, monitored)
    outage = outage_of(host, members, single_circuit=single_circuit)
    listed = read_cases(host, _listed(contingencies), single_circuit=single_circuit)
    cases = listed.cases.take(np.flatnonzero(~listed.idle))
    if outage.remaining and (len(cases) or compare_n1):
        raise UnsupportedError(
            "With single_circuit, no further outage can follow the loss of a circuit. Take that circuit out of the "
            "network itself."
        )
    rules = LimitRules(host, monitored_rows, ratings, emergency, operation.index)
    controls = controls_for(host, operation.source, operation.times)
    flexibility = host.flexibility(operation.times)
    repertoire = read_repertoire(
        controls, flexibility, tried_kinds, candidates, shift_range, _named_buses(outage, cases)
    )

    def limits_of(grid: Grid) -> Limits | None:
        own = controls.ratings(grid)
        return None if own is None else rules.apply(own, columns)

    per_unit, limits = controls.voltages(), rules.apply(host.ratings(operation.times), columns)
    rerating = None if per_unit is None else Rerating(per_unit, limits_of)
    conditions = operation.conditions(topology, columns)
    problem = RemedyProblem(topology.model.system, conditions, outage, cases, _watch(monitored_rows), limits, rerating)
    out = list_names(map(host.name, members))
    try:
        cells = problem.start.base.flows.size * max(len(cases), 1)
    except SingularError as error:
        raise singular(host, error, f"Without {out}: ") from None
    screenings = max_screenings or int(np.clip(_SCREENED_CELLS // max(cells, 1), 30, 2000))
    settings = Settings(int(top), int(max_actions), int(beam_width), max_splits, max_units, screenings)
    with progress_bar((1 + (max_actions - 1) * beam_width) * screenings, "actions", wanted=progress) as advance:
        search = Search(problem, repertoire, settings, advance)
        found = search.run()

    steps = [[step_of(controls, action) for action in remedy.actions] for remedy in found]
    texts = [" + ".join(text_of(controls, step) for step in row) for row in steps]
    figures = own_figures([problem.before, *found])
    if compare_n1:
        figures = figures.join(n1_figures(host, problem, [problem.before, *found], single_circuit=single_circuit))
    figures["shed_mw"] = [shed_mw(remedy.actions) for remedy in (problem.before, *found)]
    table = figures.iloc[1:].reset_index(drop=True)
    table.insert(0, "action", texts)
    table.insert(1, "kind", [kind_of(remedy.actions) for remedy in found])
    status, message = account.verdict(problem, found, texts[0] if texts else "")
    scope = f"Without {out}" if members else "The intact grid"
    scope += f", and {counted(len(cases), 'contingency', 'contingencies')} from there" if len(cases) else ""
    shortfalls = account.shortfalls(search)
    effort = account.effort(search, tried_kinds, controls.why_no_redispatch()) if problem.before.overload else []
    caveats = [
        *account.caveats(problem, listed.names[~listed.idle]),
        *account.of_moves(host, flexibility.set_points, found),
        *noted_caveats(),
        *of_operation(operation),
    ]
    return RemedyResult(
        table=table,
        actions=action_table(controls, steps, operation.index),
        before=figures.iloc[0].rename("before"),
        status=status,
        message=message,
        tried={kind: search.tried[kind] for kind in tried_kinds},
        cut_short=bool(shortfalls),
        base=operation.base_name,
        unrated=account.unrated(problem),
        _scope=f"{scope}, in {counted(len(operation), 'snapshot')} (base: {operation.base_name}).",
        _notes=[*effort, *shortfalls, *(caveat.message for caveat in caveats)],
        _caveats=tuple(caveats),
        _steps=steps,
        _controls=None if not found else controls if topology.model.frozen else controls.kept(),
        _conditions=problem.conditions,
    )._name(host)


def _check_counts(needed: dict[str, Any], optional: dict[str, Any]) -> None:
    for name, count in (needed | {name: count for name, count in optional.items() if count is not None}).items():
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")
    if needed["max_actions"] > _MOST_ACTIONS:
        raise InputError(f"max_actions must be 1, 2 or 3, not {needed['max_actions']}. Apply a remedy, and search on.")


def _check_size(operation: OperatingStates) -> None:
    operation.host.refuse_scenarios("A remedy holds for one network, not for several scenarios.")
    if len(operation.topologies) > 1:
        raise UnsupportedError(
            "A remedy holds for one grid, but these snapshots have several. Select the snapshots= of one investment "
            "period."
        )
    if len(operation) > (most := max(_MOST_CELLS // max(operation.host.grid.n_branches, 1), 1)):
        raise TooLargeError(
            f"remedies holds all snapshots at once, on this grid at most {most:,}. Select the snapshots= in which "
            "screen() finds overloads."
        )


def _listed(contingencies: Any) -> Any:
    """Here None stands for no contingency, and `...` for the default list."""
    return [] if contingencies is None else None if contingencies is ... else contingencies


def _watched(host: Host, monitored: Any) -> Monitored:
    """Here every branch also brings the rated couplers that are open, since an action may close them."""
    listed = [...] if monitored is None else monitored
    couplers = np.flatnonzero(host.grid.ideal & ~host.grid.closed)
    if len(couplers) and isinstance(listed, list | tuple) and any(item is ... for item in listed):
        mw = host.ratings(ints([0])).mw[couplers, 0]
        monitored = [*listed, *(host.couplers[branch] for branch in couplers[(mw > 0) & (mw < np.inf)].tolist())]
    monitored_rows = read_monitored(host, monitored, distinct=True, couplers=True)
    warn_of_coupler_loops(host, monitored_rows)
    return monitored_rows


def _watch(monitored_rows: Monitored) -> MonitoredElements:
    monitors, rated = monitored_rows.monitors, monitored_rows.rated
    interfaces = [monitors.interfaces[[line]] for line in np.flatnonzero(rated[monitors.interface_rows] < 0)]
    return MonitoredElements(np.where(monitors.branch < 0, rated, monitors.branch), interfaces)


def _named_buses(outage: Outage, cases: Cases) -> Ints:
    events = cases.events
    own = ints([*outage.buses, *(split.bus for split in outage.splits)])
    return np.concatenate([own, events.target[np.isin(events.kind, (BUS, SPLIT))]])
