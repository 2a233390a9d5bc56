"""Security constraints that the user chooses, for a solve of their own."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.parts import list_names
from ...aliases import Megawatts, PandasData, PypsaNetwork
from ...calls import public_call
from ...core.arrays import ints
from ...core.dispatch.flow_constraints import FlowConstraints, FlowLimits
from ...core.outages.cases import INTACT
from ...errors import InputError, IslandingError, UnknownElementError
from ...inputs import labels
from ...inputs.branch_values import INTERFACE
from ...inputs.contingencies import BASE, read_cases
from ...inputs.members import expanded, named_members
from ...inputs.model import prepared_network
from ...inputs.monitored import Interface
from ...inputs.operation import OperatingStates
from ...inputs.snapshots import snapshot_rows
from .study import DispatchStudy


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
    """Add chosen limits after outages to a PyPSA model, in both directions.

    Call it in `extra_functionality`, or after `n.optimize.create_model()`.

    Parameters
    ----------
    rows
        A `binding` or `violations` table, or a list of (branch, outage, snapshot). Without a
        snapshot, a row holds in all of the model's. Rows outside the model's snapshots are left out.
    contingencies
        What the contingency names in `rows` stand for, where they are not written as "Line:a+Line:b".
    interfaces
        The Interface objects that `rows` names.
    ratings, emergency, single_circuit
        As in `screen`. The model's own limits of the intact grid stay as they are.

    Returns
    -------
    int
        The number of rows added.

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
    operation = OperatingStates(prepared, "setpoints", snapshots=host.modelled_snapshots())
    assert host.snapshots is not None
    wanted = _requested(rows)
    meaning = partial(_outages_named, host, contingencies or {})
    groups = [() if isinstance(outage, str) and outage == BASE else meaning(outage) for _, outage, _ in wanted]
    distinct = list(dict.fromkeys(filter(None, groups)))
    named = {"+".join(names): names for names in ([host.name(item) for item in group] for group in distinct)}
    listed = read_cases(host, named, single_circuit=single_circuit)
    watching = [..., *([interfaces] if isinstance(interfaces, Interface) else interfaces)]
    study = DispatchStudy(
        operation,
        host.optimiser(operation.times, None),
        listed,
        monitored=watching,
        ratings=ratings,
        emergency=emergency,
    )

    column_of = np.full(len(host.snapshots), -1)
    column_of[operation.times] = np.arange(len(operation))
    case_of, triples = {group: case for case, group in enumerate(distinct)} | {(): INTACT}, []
    for (branch, _, snapshot), group in zip(wanted, groups, strict=True):
        columns = column_of if snapshot is None else column_of[snapshot_rows(host.snapshots, snapshot)]
        triples += [
            (case_of[group], row, column)
            for row in _rows_named(study, branch)
            for column in columns[columns >= 0].tolist()
        ]
    case, row, column = np.unique(ints(triples).reshape(-1, 3), axis=0).T
    for topology, reasons in zip(operation.topologies, study.skipped, strict=True):
        for blocked in np.intersect1d(case[np.isin(column, topology.columns)], list(reasons)).astype(int).tolist():
            raise IslandingError(
                f"{listed.names[blocked]} {reasons[blocked]}, so it needs secure_dispatch with balance=."
            )
    study.build()
    both_ways = FlowLimits(np.tile(case, 2), np.tile(row, 2), np.tile(column, 2), np.repeat([1, -1], len(case)))
    added = FlowConstraints(study).add(both_ways)
    study.optimiser.write_back()
    return added


def _requested(rows: Any) -> list[tuple[Any, Any, Any]]:
    """(branch, outage, snapshot or None) for each row."""
    if isinstance(rows, pd.DataFrame):
        if missing := {"contingency", "element_type", "element"} - set(rows.columns):
            raise InputError(f"rows has no column {list_names(sorted(missing))}. Pass a binding or violations table.")
        snapshots = rows["snapshot"] if "snapshot" in rows else [None] * len(rows)
        branches = zip(rows["element_type"], rows["element"], strict=True)
        return list(zip(branches, rows["outages" if "outages" in rows else "contingency"], snapshots, strict=True))
    listed = list(rows) if labels.is_many(rows) else [rows]
    for item in listed:
        if not isinstance(item, tuple | list) or len(item) not in (2, 3):
            raise InputError(f"Each of rows must be (branch, outage) or (branch, outage, snapshot), not {item!r}.")
    return [(item[0], item[1], item[2] if len(item) == 3 else None) for item in listed]


def _outages_named(host: Any, contingencies: Mapping[Any, Any], outage: Any) -> tuple[Any, ...]:
    if not labels.is_many(outage) and outage in contingencies:
        outage = contingencies[outage]
    elif isinstance(outage, str):
        outage = re.split(rf"\+(?=(?:split )?(?:{'|'.join(host.tables)}):)", outage)
    members = tuple(expanded(host, named_members(host, outage)))
    if not members:
        raise InputError(f"A row has no outage. Name one, or write {BASE!r} for the intact grid.")
    return members


def _rows_named(study: DispatchStudy, branch: Any) -> list[int]:
    host, monitored_rows = study.operation.host, study.monitored_rows
    if isinstance(branch, tuple) and branch[0] == INTERFACE:
        if branch not in monitored_rows.labels:
            raise UnknownElementError(f"rows names the interface {branch[1]!r}. Pass it in interfaces=.")
        return [monitored_rows.labels.get_loc(branch)]
    return host.label_position[labels.branches(host, [branch])].tolist()
