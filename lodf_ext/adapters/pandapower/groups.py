"""pandapower's groups (`net.group`). A contingency that names a group takes out its members.

`PandapowerHost` registers the groups when it reads a net, and looks up the members when a contingency needs them.
`net.group` has one row for each type of element in a group, and all rows of a group share its label.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, NetworkError
from ..host import Host
from ..parts import Element, GridBuilder, list_names, name_of

GROUP = "group"


def add_groups(net: Any, builder: GridBuilder) -> None:
    """Add a table with one row per group, so that groups can be named. It has no branches or units of its own."""
    labels = net[GROUP].index.unique()
    builder.add_table(GROUP, labels, np.ones(len(labels), dtype=bool))


def members(host: Host, row: int) -> list[Element]:
    """Return the branches, units, switches and buses of the group in this row of the host's table of groups.

    A group may also hold measurements, costs, controllers or other groups, which are passed over. Raises `NetworkError`
    if a member does not exist, and `InputError` if no member is part of the grid.
    """
    net = host.net
    label = host.tables[GROUP].labels[row]
    group_name = name_of(GROUP, label)
    elements = []
    for entry in net[GROUP].loc[[label]].itertuples():
        table = entry.element_type
        if table not in host.tables or table == GROUP:
            continue
        # A group lists its members by their index, or by their value in its reference column.
        member_keys = pd.Index(np.atleast_1d(np.asarray(entry.element_index, dtype=object)).tolist())
        if pd.isna(entry.reference_column):
            table_keys = pd.Index(net[table].index)
        else:
            table_keys = pd.Index(net[table].get(entry.reference_column, []))
        missing = member_keys[~member_keys.isin(table_keys)]
        if len(missing):
            raise NetworkError(
                f"{group_name} holds {list_names(name_of(table, key) for key in missing)}, which the net does not "
                "have. Run pandapower.remove_not_existing_group_members(net)."
            )
        member_rows = np.flatnonzero(table_keys.isin(member_keys)).tolist()
        elements += [Element(type=table, row=member_row) for member_row in member_rows]
    if not elements:
        raise InputError(f"{group_name} holds no branch, unit, switch or bus. Add some, or leave it out.")
    return elements
