"""The public call `add_security_constraints`: chosen post-outage limits, for a PyPSA model that the user solves.

For a monitored branch m, outaged branches O and a snapshot, the two constraints are

    -limit(m) <= flow(m) + LODF(m, O) @ flow(O) <= limit(m)

This file turns the user's labels into cases, monitored rows and snapshots. `FlowConstraints` then builds the
constraints just as it does for `secure_dispatch`.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...adapters.host import Host
from ...adapters.parts import Member, list_names
from ...aliases import Megawatts, PandasData, PypsaNetwork
from ...calls import public_call
from ...core.arrays import ints
from ...core.dispatch.flow_constraints import FlowConstraints, FlowLimits
from ...core.outages.cases import INTACT
from ...core.outages.constraint_rows import SINGULAR
from ...errors import InputError, IslandingError, UnknownElementError
from ...inputs import labels
from ...inputs.branch_values import INTERFACE
from ...inputs.contingencies import BASE, read_cases
from ...inputs.members import expand_groups, named_members
from ...inputs.model import prepared_network
from ...inputs.monitored import Interface
from ...inputs.operation import OperatingStates
from ...inputs.snapshots import snapshot_rows
from .study import DispatchStudy

_NOT_MODELLED = -1  # the position in the model of a snapshot that it does not cover


class _RequestedLimit(NamedTuple):
    """One of the user's `rows`, still in the user's labels."""

    branch: Any  # or ("interface", name)
    outage: Any  # a contingency's name, its elements, or "base" for the intact grid
    snapshot: Any = None  # None for all of the model's snapshots


@public_call
def add_security_constraints(
    n: PypsaNetwork,
    rows: PandasData | Iterable[Iterable[Any]],
    *,
    contingencies: Mapping[Any, Any] | None = None,
    interfaces: Interface | Iterable[Interface] = (),
    ratings: Megawatts | None = None,
    emergency: Megawatts = 1.0,
    single_circuit: bool = False,
) -> int:
    """Add chosen limits on post-outage flows to a PyPSA model, each in both directions.

    Call it in `extra_functionality`, or after `n.optimize.create_model()`. The model's own limits of the intact grid
    stay as they are.

    Parameters
    ----------
    n
        The PyPSA network whose model gets the constraints.
    rows
        A `binding` or `violations` table, or a list of (branch, outage, snapshot). Without a snapshot, a row holds in
        all of the model's. Rows outside the model's snapshots are left out. The outage "base" is the intact grid.
    contingencies
        The elements by name, for the contingency names in `rows` that are not written as "Line:a+Line:b".
    interfaces
        The `Interface` objects that `rows` names.
    ratings
        MW by branch, or snapshots x branches, which the added constraints use in place of those branches' own ratings.
    emergency
        The limit after an outage. A number is a factor on the branch's limit. Or give MW by branch, or snapshots x
        branches.
    single_circuit
        If True, an outaged branch of several parallel circuits loses only one of them, and its rating falls to match.
        By default it goes out whole.

    Returns
    -------
    int
        The number of constraints added. A branch without a limit gets none.

    Raises
    ------
    InputError
        If the network has no model yet, `rows` has another form or a row without an outage, or another argument cannot
        be used.
    UnknownElementError
        If a label names nothing in the network, or `rows` names an interface that is not in `interfaces`.
    IslandingError
        If an outage cuts buses off or takes out a unit, which needs `secure_dispatch` with `balance`. Also if no DC
        power flow exists after it.
    NotANetworkError
        If `n` is no network of a supported host.
    NetworkError
        If the intact grid has no DC power flow, as with a zero reactance or no slack.
    UnsupportedError
        If `n` is a pandapower net, has scenarios, or holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> import pypsa
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", ["A", "B"])
    >>> _ = n.add("Line", ["north", "south"], bus0="A", bus1="B", x=1, s_nom=60)
    >>> _ = n.add("Generator", ["wind", "gas"], bus=["A", "B"], p_nom=100, marginal_cost=[0, 50])
    >>> _ = n.optimize.create_model()
    >>> lx.add_security_constraints(n, [("north", "south")])
    2
    """
    prepared = prepared_network(n)
    host = prepared.host
    operation = OperatingStates(prepared, base="setpoints", snapshots=host.modelled_snapshots())
    requests = _read_requests(rows)

    # Each distinct outage becomes one case. The intact grid has no members, and is no case.
    outage_of_request = [_outage_members(host, contingencies or {}, request.outage) for request in requests]
    distinct_outages = list(dict.fromkeys(members for members in outage_of_request if members))
    case_of_outage = {members: case for case, members in enumerate(distinct_outages)} | {(): INTACT}
    member_names = [[host.name(member) for member in members] for members in distinct_outages]
    named_cases = read_cases(host, {"+".join(names): names for names in member_names}, single_circuit=single_circuit)

    interface_list = [interfaces] if isinstance(interfaces, Interface) else list(interfaces)
    study = DispatchStudy(
        operation,
        host.optimiser(operation.times, None),  # without options, this is the model that the user has built
        named_cases,
        monitored=[..., *interface_list],
        ratings=ratings,
        emergency=emergency,
    )
    limits = _flow_limits(study, requests, [case_of_outage[members] for members in outage_of_request])
    _refuse_skipped_cases(study, limits)
    study.build()
    n_added = FlowConstraints(study).add(limits)
    study.optimiser.write_back()
    return n_added


def _read_requests(rows: Any) -> list[_RequestedLimit]:
    """Return the user's `rows`, which is a result's table or a list of tuples, in one form."""
    if isinstance(rows, pd.DataFrame):
        return _requests_in_table(rows)
    items = list(rows) if labels.is_collection(rows) else [rows]
    for item in items:
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise InputError(f"Each of rows must be (branch, outage) or (branch, outage, snapshot), not {item!r}.")
    return [_RequestedLimit(*item) for item in items]


def _requests_in_table(table: pd.DataFrame) -> list[_RequestedLimit]:
    missing = {"contingency", "element_type", "element"} - set(table.columns)
    if missing:
        raise InputError(f"rows has no column {list_names(sorted(missing))}. Pass a binding or violations table.")
    branches = zip(table["element_type"], table["element"], strict=True)
    # A `binding` table spells out each contingency's elements in `outages`, whatever the user has named it.
    outages = table["outages" if "outages" in table else "contingency"]
    snapshots = table["snapshot"] if "snapshot" in table else [None] * len(table)
    return [
        _RequestedLimit(branch=branch, outage=outage, snapshot=snapshot)
        for branch, outage, snapshot in zip(branches, outages, snapshots, strict=True)
    ]


def _outage_members(host: Host, contingencies: Mapping[Any, Any], outage: Any) -> tuple[Member, ...]:
    """Return the elements and bus splits that go out in a request's `outage`. The intact grid has none."""
    if isinstance(outage, str) and outage == BASE:
        return ()
    if not labels.is_collection(outage) and outage in contingencies:
        outage = contingencies[outage]
    elif isinstance(outage, str):
        # A label may hold a plus itself, so the name is cut only at a plus before "Line:", "split Bus:" or such.
        element_types = "|".join(host.tables)
        outage = re.split(rf"\+(?=(?:split )?(?:{element_types}):)", outage)
    members = tuple(expand_groups(host, named_members(host, outage)))
    if not members:
        raise InputError(f"A row has no outage. Name one, or write {BASE!r} for the intact grid.")
    return members


def _flow_limits(study: DispatchStudy, requests: list[_RequestedLimit], case_of_request: list[int]) -> FlowLimits:
    """Return an upper and a lower limit for each distinct (case, monitored row, snapshot) that is requested."""
    operation = study.operation
    host_snapshots = operation.host.snapshots
    assert host_snapshots is not None
    position_in_model = np.full(len(host_snapshots), _NOT_MODELLED)  # for each of the network's snapshots
    position_in_model[operation.times] = np.arange(len(operation))

    triples = []
    for request, case in zip(requests, case_of_request, strict=True):
        positions = position_in_model
        if request.snapshot is not None:
            positions = position_in_model[snapshot_rows(host_snapshots, request.snapshot)]
        modelled = positions[positions != _NOT_MODELLED].tolist()
        triples += [(case, row, snapshot) for row in _monitored_rows_of(study, request.branch) for snapshot in modelled]
    cases, rows, snapshots = np.unique(ints(triples).reshape(-1, 3), axis=0).T
    return FlowLimits(
        case=np.tile(cases, 2),
        row=np.tile(rows, 2),
        snapshot=np.tile(snapshots, 2),
        sign=np.repeat([1, -1], len(cases)),
    )


def _monitored_rows_of(study: DispatchStudy, branch: Any) -> list[int]:
    """Return the positions among the study's monitored rows that a request's `branch` stands for."""
    if isinstance(branch, tuple) and branch[0] == INTERFACE:
        row_labels = study.monitored_rows.labels
        if branch not in row_labels:
            raise UnknownElementError(f"rows names the interface {branch[1]!r}. Pass it in interfaces=.")
        return [row_labels.get_loc(branch)]
    # The study's rows start with every branch, in the order of the host's labels.
    host = study.operation.host
    return host.label_position[labels.branches(host, [branch])].tolist()


def _refuse_skipped_cases(study: DispatchStudy, limits: FlowLimits) -> None:
    """Raise an IslandingError if a limit's case loses power, or has no power flow, in the topology of its snapshot."""
    for topology, reason_by_case in zip(study.operation.topologies, study.skipped, strict=True):
        requested_cases = limits.case[np.isin(limits.snapshot, topology.snapshots)]
        skipped_cases = np.intersect1d(requested_cases, list(reason_by_case))
        if len(skipped_cases):
            case = int(skipped_cases[0])
            reason = reason_by_case[case]
            remedy = "Leave it out." if reason == SINGULAR else "So it needs secure_dispatch with balance=."
            raise IslandingError(f"{study.listed.names[case]} {reason}. {remedy}")
