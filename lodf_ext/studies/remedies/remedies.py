"""The public call `remedies`: what to switch, shift or redispatch so that an overload goes away.

It reads the arguments with `inputs/`, runs the search of `core/remedies/search.py`, and has the other files of this
folder put what was found into tables and sentences.
"""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from types import EllipsisType
from typing import Any

import numpy as np

from ...adapters import controls_for
from ...adapters.controls import Controls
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
from ...core.remedies.actions import ActionKind
from ...core.remedies.grid_state import MonitoredElements
from ...core.remedies.problem import RemedyProblem, VoltageDependentLimits
from ...core.remedies.search import Search, SearchSettings
from ...core.screening.limits import Limits
from ...errors import InputError, TooLargeError, UnsupportedError
from ...inputs.candidates import read_candidates, read_kinds
from ...inputs.contingencies import outage_of, read_outage_members
from ...inputs.model import prepared_network, singular_grid_error
from ...inputs.monitored import Monitored
from ...inputs.operation import OperatingStates
from ...inputs.ratings import LimitRules
from ...inputs.study import read_study_for_states
from ...results.caveats import base_case_caveats
from ...results.progress import progress_bar
from .caveats import count_unrated_rows, other_shedding_caveats, problem_caveats, redispatch_caveats
from .figures import figures_table
from .messages import scope_sentence, status_and_message, what_was_tried, where_cut_short
from .result import RemedyResult
from .wording import action_table, describe_remedy, kind_of, step_of

_MAX_ACTIONS = 3
# All snapshots are held in memory at once, so branches x snapshots is limited.
_MAX_FLOW_CELLS = 2**22
# By default, `max_screenings` is as many as make up this many branches x snapshots x contingencies x screenings, but
# within the two counts.
_DEFAULT_SCREENED_CELLS = 2**33
_MIN_DEFAULT_SCREENINGS = 30
_MAX_DEFAULT_SCREENINGS = 2000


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

    The actions are to open or close a branch or switch, to split a bus, to move a phase shifter, and to redispatch. The
    overload is the MW above the limits, summed over the monitored branches and the snapshots. Every figure is an exact
    DC flow. An action that cuts off load or generation is never offered, and the network is left as it is.

    Parameters
    ----------
    net : pandapower.pandapowerNet, pypsa.Network or Model
        The network to study.
    outages : element or list of elements, optional
        The elements that are out together, such as "line:3". Without any, the intact grid is relieved.
    kinds : str or list of str, optional
        Some of "open", "close", "split", "shift" and "redispatch". By default all are tried.
    candidates : list or dict, optional
        What the operator may act on: branches, switches, buses, units and `Split`s. A dict gives them by kind, with
        `...` for all of a kind. By default everything may be acted on.
    max_actions : int, default 1
        The most actions in one remedy. 2 or 3 also finds combinations, by a beam search that may miss the best one.
    top : int, default 10
        How many remedies to list.
    contingencies : list, dict or ..., optional
        Look for preventive actions. Their overload is that of the grid as it stands, plus that after each of these
        contingencies. `...` stands for each branch in service. By default there are none.
    compare_n1 : bool, default False
        Also screen each listed remedy's grid against the loss of one more branch, and compare that with no action.
    monitored : list of branches and Interfaces, optional
        The branches, couplers and interfaces whose overloads count. By default every branch and every rated coupler.
    ratings : float, dict, pandas.Series or pandas.DataFrame, optional
        MW for all branches, by branch, or as snapshots x branches, in place of the host's ratings.
    emergency : float, dict, pandas.Series or pandas.DataFrame, default 1.0
        The limit after an outage: a factor on the host's limit, or MW by branch.
    base : str, dict, pandas.Series or pandas.DataFrame, default "auto"
        Where the flows before the outages come from: "auto", "setpoints", "results", or MW by branch. See `flows`.
    balance : str, dict or pandas.Series, default "host"
        Who makes up for the power that an outage loses: "host" (the slack), "capacity", or weights by generator.
    snapshots : label or list of labels, optional
        The snapshots to study; all by default. One switching state and one shifter setting hold for all of them, and a
        redispatch is made for each.
    profiles : dict, optional
        Time series for a pandapower net, such as {("load", "p_mw"): snapshots x elements}.
    single_circuit : bool, default False
        An outage of a branch with several parallel circuits takes out only one of them.
    shift_range : dict, optional
        By transformer: (lowest, highest) or (lowest, highest, step) in degrees, in place of its own range.
    beam_width : int, default 10
        How many of the best combinations each step of the beam search extends by a further action.
    max_splits : int, optional
        How many splits of each bus are tried, those that move the fewest elements first. By default 16, and up to
        4,096 at the buses that bear most on the overload.
    max_units : int, optional
        How many units a redispatch may choose from. By default all, unless hundreds of branches are overloaded.
    max_screenings : int, optional
        For how many of the most promising actions each step screens all `contingencies`. By default 30 to 2,000, by
        the size of the study.
    progress : bool, default True
        Show a progress bar if the search takes more than two seconds.

    Returns
    -------
    RemedyResult
        Its `table` lists the remedies, best first, and `apply(position)` makes one on a copy of the network.

    Raises
    ------
    InputError
        If an argument cannot be used, such as an unknown kind, a count below 1, `max_actions` above 3, a candidate
        that fits no kind of action, or a malformed `shift_range`.
    UnknownElementError
        If a label names nothing in the network.
    NotANetworkError
        If `net` is no network of a supported host.
    NetworkError
        If the network has no DC power flow, before or after the outages.
    UnsupportedError
        If the snapshots are of several investment periods with different grids, or of several scenarios. Also if
        `single_circuit` leaves a part of an outaged branch in service, and `contingencies` or `compare_n1` is given.
    TooLargeError
        If branches x snapshots is above about 4 million.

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
        required={"max_actions": max_actions, "top": top, "beam_width": beam_width},
        optional={"max_splits": max_splits, "max_units": max_units, "max_screenings": max_screenings},
    )

    # Read the network, the outages, the contingencies and the limits.
    prepared = prepared_network(net)
    operation = OperatingStates(prepared, base, balance, snapshots, profiles)
    _check_snapshots(operation)
    topology = operation.topologies[0]
    host = operation.host_of(topology)
    outaged_elements = read_outage_members(host, outages)
    inputs = read_study_for_states(
        prepared,
        operation,
        contingencies=_as_in_screen(contingencies),
        monitored=_with_open_couplers(host, monitored),
        ratings=ratings,
        emergency=emergency,
        single_circuit=single_circuit,
        host=host,
    )
    outage = outage_of(host, outaged_elements, single_circuit=single_circuit)
    contingency_list = inputs.contingencies
    cases = contingency_list.cases.take(np.flatnonzero(~contingency_list.is_out_already))
    if outage.remaining and (len(cases) or compare_n1):
        raise UnsupportedError(
            "With single_circuit, no further outage can follow the loss of a circuit. Take that circuit out of the "
            "network itself."
        )
    rules = inputs.limit_rules

    # Read what the operator may do, and solve the outaged grid.
    controls = controls_for(host, operation.source, operation.times)
    flexibility = host.flexibility(operation.times)
    allowed = read_candidates(
        controls,
        flexibility,
        kinds=tried_kinds,
        candidates=candidates,
        shift_range=shift_range,
        buses_not_to_split=_buses_named_by_outages(outage, cases),
    )
    problem = RemedyProblem(
        voltage_dependent_limits=_voltage_dependent_limits(controls, rules, topology.snapshots),
        limits=rules.apply(host.ratings(operation.times), topology.snapshots),
        system=topology.network.system,
        conditions=operation.conditions(topology, topology.snapshots),
        outage=outage,
        cases=cases,
        monitored=_monitored_elements(inputs.monitored_rows),
    )
    outage_names = list_names(map(host.name, outaged_elements))
    try:
        outaged_flows = problem.initial_state.solution.flows
    except SingularError as error:
        raise singular_grid_error(host, error, f"Without {outage_names}: ") from None

    # Search. The first step extends the grid without any action, and each further one a whole beam.
    settings = SearchSettings(
        top=int(top),
        max_actions=int(max_actions),
        beam_width=int(beam_width),
        max_splits=max_splits,
        max_units=max_units,
        max_screenings=max_screenings or _default_max_screenings(outaged_flows.size, len(cases)),
    )
    n_extensions = 1 + (max_actions - 1) * beam_width
    with progress_bar(n_extensions * settings.max_screenings, "actions", wanted=progress) as report_progress:
        search = Search(problem, allowed, settings, report_progress)
        best_remedies = search.run()

    # Put the remedies into the user's words.
    steps = [[step_of(controls, action) for action in remedy.actions] for remedy in best_remedies]
    descriptions = [describe_remedy(host, remedy_steps) for remedy_steps in steps]
    figures = figures_table(host, problem, best_remedies, compare_n1=compare_n1, single_circuit=single_circuit)
    table = figures.iloc[1:].reset_index(drop=True)
    table.insert(0, "action", descriptions)
    table.insert(1, "kind", [kind_of(remedy.actions) for remedy in best_remedies])
    status, message = status_and_message(problem, best_remedies, descriptions)
    tried_notes = []
    if problem.no_action.overload_mw:
        tried_notes = what_was_tried(search, tried_kinds, controls.why_no_redispatch())
    cut_short_notes = where_cut_short(search)
    caveats = [
        *problem_caveats(problem, contingency_list.names[~contingency_list.is_out_already]),
        *other_shedding_caveats(host, problem, best_remedies),
        *redispatch_caveats(host, flexibility.set_points, best_remedies),
        *noted_caveats(),
        *base_case_caveats(operation),
    ]
    # `apply` needs the network as it is now. A frozen model cannot change, and any other network is copied.
    kept_controls = None
    if best_remedies:
        kept_controls = controls if topology.network.frozen else controls.on_private_copy()
    return RemedyResult(
        table=table,
        actions=action_table(host, steps, operation.snapshot_labels),
        before=figures.iloc[0].rename("before"),
        status=status,
        message=message,
        tried={kind: search.n_tried_by_kind[kind] for kind in tried_kinds},
        cut_short=bool(cut_short_notes),
        base=operation.base_name,
        unrated=count_unrated_rows(problem),
        _scope=scope_sentence(outage_names, len(cases), len(operation), operation.base_name),
        _notes=[*tried_notes, *cut_short_notes, *(caveat.message for caveat in caveats)],
        _caveats=tuple(caveats),
        _steps=steps,
        _controls=kept_controls,
        _conditions=problem.conditions,
    )._store_names(host)


def _check_counts(required: dict[str, Any], optional: dict[str, Any]) -> None:
    """Refuse an argument that is no whole number from 1 up. The dicts are by name, and an optional one may be None."""
    given = required | {name: count for name, count in optional.items() if count is not None}
    for name, count in given.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")
    max_actions = required["max_actions"]
    if max_actions > _MAX_ACTIONS:
        raise InputError(f"max_actions must be 1, 2 or 3, not {max_actions}. Apply a remedy, and search on.")


def _check_snapshots(operation: OperatingStates) -> None:
    """Refuse snapshots that do not share one grid, or that are too many to hold at once."""
    operation.host.refuse_scenarios("A remedy holds for one network, not for several scenarios.")
    if len(operation.topologies) > 1:
        raise UnsupportedError(
            "A remedy holds for one grid, but these snapshots have several. Select the snapshots= of one investment "
            "period."
        )
    max_snapshots = max(_MAX_FLOW_CELLS // max(operation.host.grid.n_branches, 1), 1)
    if len(operation) > max_snapshots:
        raise TooLargeError(
            f"remedies holds all snapshots at once, on this grid at most {max_snapshots:,}. Select the snapshots= in "
            "which screen() finds overloads."
        )


def _as_in_screen(contingencies: Any) -> Any:
    """Translate `contingencies` for `read_cases`. There None is the default list, which here is `...`."""
    if contingencies is None:
        return []
    return None if contingencies is ... else contingencies


def _with_open_couplers(host: Host, monitored: Any) -> Any:
    """If `monitored` asks for every branch, add the rated couplers that are open, since an action may close them."""
    selection = [...] if monitored is None else monitored
    open_couplers = np.flatnonzero(host.grid.ideal & ~host.grid.closed)
    if not (len(open_couplers) and isinstance(selection, list | tuple) and any(item is ... for item in selection)):
        return monitored
    rating_mw = host.ratings(ints([0])).mw[open_couplers, 0]
    rated_couplers = open_couplers[(rating_mw > 0) & (rating_mw < np.inf)]
    return [*selection, *(host.couplers[branch] for branch in rated_couplers.tolist())]


def _monitored_elements(monitored_rows: Monitored) -> MonitoredElements:
    """Tell the couplers from the user's interfaces again. `Monitors` holds both as sums, valid for the intact grid."""
    monitors = monitored_rows.monitors
    rated_branch = monitored_rows.rated_branch  # a coupler's own number, and -1 for an interface of the user's
    user_interfaces = np.flatnonzero(rated_branch[monitors.interface_rows] < 0)
    return MonitoredElements(
        branch=np.where(monitors.branch < 0, rated_branch, monitors.branch),
        interfaces=[monitors.branch_weights[[interface]] for interface in user_interfaces],
    )


def _buses_named_by_outages(outage: Outage, cases: Cases) -> Ints:
    """The buses that go out or split, in the study's own outage or in a contingency."""
    events = cases.events
    in_outage = ints([*outage.buses, *(split.bus for split in outage.splits)])
    return np.concatenate([in_outage, events.target[np.isin(events.kind, (BUS, SPLIT))]])


def _voltage_dependent_limits(controls: Controls, rules: LimitRules, snapshots: Ints) -> VoltageDependentLimits | None:
    """How the limits change when buses are joined or parted, or None if the host's ratings do not follow voltages."""
    voltage_pu = controls.voltages_pu()
    if voltage_pu is None:
        return None

    def limits_on(grid: Grid) -> Limits | None:
        ratings = controls.ratings(grid)
        return None if ratings is None else rules.apply(ratings, snapshots)

    return VoltageDependentLimits(voltage_pu=voltage_pu, limits_on=limits_on)


def _default_max_screenings(n_flows: int, n_cases: int) -> int:
    """The larger one screening is, the fewer are allowed. `n_flows` is branches x snapshots."""
    cells_per_screening = max(n_flows * max(n_cases, 1), 1)
    n_screenings = _DEFAULT_SCREENED_CELLS // cells_per_screening
    return int(np.clip(n_screenings, _MIN_DEFAULT_SCREENINGS, _MAX_DEFAULT_SCREENINGS))
