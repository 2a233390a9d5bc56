"""Packs the buses and branches that the report's map draws. `payload.py` calls it, and `map_geometry.js` reads it.

The packed grid is a dict of lists. Those by bus id are:

x, y
    The position, as whole numbers from 0; -1 for a bus that has none.
names
    The name. The whole list is empty on a grid that is too large for names.

Those by branch id are:

from, to
    The ids of its buses.
subject
    The id of the subject that holds its name, or -1 for none.
bend
    How far its midpoint is moved to the right, in percent of its length.
state
    One of the states below.
"""

from typing import Any

import numpy as np

from ...adapters.host import Host
from ...adapters.label_index import LEVELS
from ...adapters.parts import name_of
from ...core.arrays import Ints, ints
from ..layout import Layout, branch_bends
from .contents import Contents
from .sections import INTACT, OVERLOAD_LAYER
from .shared_lists import SharedLists
from .subjects import SubjectLookup

# The state of a branch over all contingencies. `map_layers.js` has the same numbers.
_OPEN = -1
_NORMAL = 0
_UNRATED = 1
_OVERLOADED_BY_OUTAGE = 2
_OVERLOADED_IN_BASE_CASE = 3

_COORDINATE_STEPS = 200_000  # positions are rounded to this many steps along the longer side of the map
_NO_POSITION = -1
_NO_SUBJECT = -1
# Names make the file larger, so with them each branch counts this many times against the limit on branches.
_NAMED_BRANCH_WEIGHT = 3
_MAX_BUS_NAME_LENGTH = 40


def pack_grid(
    contents: Contents, subjects: SubjectLookup, layout: Layout, lists: SharedLists, max_branches: int
) -> tuple[dict[str, Any], str]:
    """Return the packed grid, and a sentence on the branches that it leaves out ("" if there are none).

    It holds the branches that the tables have put into `lists` already, and up to `max_branches` closed branches.
    """
    host = subjects.host
    grid = host.grid
    states = _branch_states(contents, subjects)

    background = np.flatnonzero(grid.closed)
    omission = ""
    if len(background) > max_branches:
        omission = f"Map: of {len(background):,} branches, those in the tables and {max_branches:,} by highest voltage."
        background = _highest_voltage_first(host, background)[:max_branches]
    for branch in background.tolist():
        lists.branches.id_of(branch)

    with_names = _NAMED_BRANCH_WEIGHT * len(background) <= max_branches
    label_of_branch = {}
    if with_names:
        labelled = background[host.label_position[background] >= 0]
        label_of_branch = dict(zip(labelled.tolist(), host.branch_names(labelled), strict=True))
    subject_ids = [
        lists.element_id(label_of_branch[branch]) if branch in label_of_branch else _NO_SUBJECT
        for branch in list(lists.branches)
    ]

    branches = ints(list(lists.branches))
    from_bus = grid.from_bus[branches]
    to_bus = grid.to_bus[branches]
    from_ids = [lists.buses.id_of(bus) for bus in from_bus.tolist()]
    to_ids = [lists.buses.id_of(bus) for bus in to_bus.tolist()]
    buses = ints(list(lists.buses))
    points = _integer_positions(layout, buses)
    packed = {
        "x": points[:, 0].tolist(),
        "y": points[:, 1].tolist(),
        "from": from_ids,
        "to": to_ids,
        "subject": subject_ids,
        "bend": (100 * branch_bends(from_bus, to_bus)).round().astype(int).tolist(),
        "state": np.where(grid.closed[branches], states[branches], _OPEN).tolist(),
        "names": [_bus_name(subjects, bus) for bus in buses.tolist()] if with_names else [],
    }
    return packed, omission


def _branch_states(contents: Contents, subjects: SubjectLookup) -> Ints:
    """Return the state of each branch of the grid. It follows from all rows of the result, also those off the page."""
    # The extra last entry takes what is written to position -1, which stands for a label that is of no branch.
    states = np.full(subjects.host.grid.n_branches + 1, _NORMAL)
    if contents.unrated is not None:
        states[subjects.branch_positions(contents.unrated)] = _UNRATED
    for section in contents.tables:
        if section.map_layer != OVERLOAD_LAYER:
            continue
        labels = section.table[LEVELS]
        base_case_labels = labels[section.table["kind"] == INTACT]
        # The base case is written last, so it prevails.
        for overloaded, state in ((labels, _OVERLOADED_BY_OUTAGE), (base_case_labels, _OVERLOADED_IN_BASE_CASE)):
            for label in overloaded.drop_duplicates().itertuples(index=False):
                states[list(subjects.element(name_of(*label)).branches)] = state
    return states


def _highest_voltage_first(host: Host, branches: Ints) -> Ints:
    """Return the branches sorted by the lower nominal voltage of their two buses. An unknown one counts as 0 kV."""
    grid = host.grid
    bus_kv = np.append(np.nan_to_num(host.bus_kv), np.zeros(grid.n_buses))  # padded for star points
    branch_kv = np.minimum(bus_kv[grid.from_bus[branches]], bus_kv[grid.to_bus[branches]])
    return branches[np.argsort(-branch_kv, kind="stable")]


def _integer_positions(layout: Layout, buses: Ints) -> Ints:
    """Return the buses x 2 positions as whole numbers from 0 to `_COORDINATE_STEPS`, with x and y on one scale."""
    points = layout.points * (1, layout.aspect)
    points = points - np.nanmin(points, axis=0)
    longer_side = np.nanmax(points) or 1
    return np.nan_to_num(points[buses] * _COORDINATE_STEPS / longer_side, nan=_NO_POSITION).round().astype(int)


def _bus_name(subjects: SubjectLookup, bus: int) -> str:
    """Return the name or number to write beside a bus. A star point, which is no bus of the host, has none."""
    if bus >= len(subjects.host.buses):
        return ""
    return subjects.names.describe_bus(bus).removeprefix("bus ")[:_MAX_BUS_NAME_LENGTH]
