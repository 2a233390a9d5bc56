"""Turns the members of many contingencies into the `Cases` that the core screens, for `contingencies.read_cases`.

A member is an element or a bus split. The core describes a case by *events*, each of which takes out or moves one
branch, unit or bus. The result equals `Cases.of` applied to each case's `Host.outage`. But it is computed table by
table with array operations, so that a long list needs no Python object per case.
"""

from typing import Any

import numpy as np

from ..adapters.host import Host
from ..core.arrays import Floats, Ints
from ..core.network.grid import Outage
from ..core.outages.cases import BRANCH, BUS, UNIT, Cases, Events
from .members import MemberLists


def remaining_share(host: Host, branches: Any) -> Floats:
    """Return the share of each branch that stays when one of its n parallel circuits goes: 1 - 1/n, at least 0."""
    circuits = host.circuits[branches]
    return np.where(circuits > 1, 1 - 1 / np.maximum(circuits, 1), 0.0)


def cases_of(host: Host, members: MemberLists, *, single_circuit: bool) -> Cases:
    """Return one case for each list of members. With `single_circuit`, a branch loses only one parallel circuit."""
    first_codes = members.first_codes
    first_split_code = first_codes[-1]
    is_used = np.bincount(members.codes, minlength=first_split_code + len(members.splits)) > 0

    # Make a case of each member that is used, on its own. These are in the order of the members' codes.
    parts = []
    for table, element_type in enumerate(members.element_types):
        rows = np.flatnonzero(is_used[first_codes[table] : first_codes[table + 1]])
        if not len(rows):
            continue
        if element_type == host.bus_type:
            parts.append(_bus_outages(host, rows))
        else:
            parts.append(_element_outages(host, element_type, rows, single_circuit=single_circuit))
    used_splits = [split for split, used in zip(members.splits, is_used[first_split_code:], strict=True) if used]
    parts.append(Cases.of([Outage(splits=(host.bus_split(split),)) for split in used_splits]))
    one_member_cases = Cases.concatenated(parts)

    # A contingency's events are those of all its members.
    one_member_case_of_code = np.cumsum(is_used) - 1
    return Cases(one_member_cases.events.joined(members.indptr, one_member_case_of_code[members.codes]))


def _bus_outages(host: Host, buses: Ints) -> Cases:
    """Return one case for each of these buses, which takes out its branches, its units and the bus itself."""
    grid = host.grid
    branches = np.arange(grid.n_branches)
    unit_buses, units = host.lost_with_buses

    # List the events of all buses, with each branch once for either end.
    bus_of_event = np.concatenate([grid.from_bus, grid.to_bus, unit_buses, buses])
    target = np.concatenate([branches, branches, units, buses])
    kind = np.repeat([BRANCH, UNIT, BUS], [2 * len(branches), len(units), len(buses)])

    # Sorted by bus, they are one case for each bus of the grid.
    order = np.argsort(bus_of_event, kind="stable")
    events = Events(
        first=np.searchsorted(bus_of_event[order], np.arange(grid.n_buses + 1)),
        kind=kind[order],
        target=target[order],
        remaining=np.zeros(len(order)),
    )
    return Cases(events).take(buses)


def _element_outages(host: Host, element_type: str, rows: Ints, *, single_circuit: bool) -> Cases:
    """Return one case for each of these rows of a table, which takes out the row's branches and units."""
    table = host.tables[element_type]
    # These arrays have a row per element, and a column for each of its branches and then for each of its units.
    target = np.hstack([table.branches[rows], table.units[rows]])
    is_branch_column = np.arange(target.shape[1]) < table.branches.shape[1]
    kind = np.broadcast_to(np.where(is_branch_column, BRANCH, UNIT), target.shape)
    remaining = np.zeros(target.shape)
    if single_circuit and table.metered.any():
        remaining[:, 0] = np.where(table.metered[rows], remaining_share(host, target[:, 0]), 0.0)

    is_event = target >= 0  # -1 stands for no branch or unit
    events = Events(
        first=np.concatenate([[0], np.cumsum(is_event.sum(axis=1))]),
        kind=kind[is_event],
        target=target[is_event],
        remaining=remaining[is_event],
    )
    return Cases(events)
