"""pandapower's groups, which stand for their members."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, NetworkError
from ..host import Host
from ..parts import Element, GridBuilder, list_names, name_of

GROUP = "group"


def add_groups(net: Any, parts: GridBuilder) -> None:
    """net.group has a row for each type of element in a group."""
    labels = net[GROUP].index.unique()
    parts.add_table(GROUP, labels, np.ones(len(labels), dtype=bool))


def members(host: Host, row: int) -> list[Element]:
    """Those that are part of the grid; a group may also hold measurements, costs or controllers."""
    net, label, found = host.net, host.tables[GROUP].labels[row], []
    name = name_of(GROUP, label)
    for entry in net[GROUP].loc[[label]].itertuples():
        table, column = entry.element_type, entry.reference_column
        if table not in host.tables or table == GROUP:
            continue
        wanted = pd.Index(np.atleast_1d(np.asarray(entry.element_index, dtype=object)).tolist())
        known = pd.Index(net[table].index if pd.isna(column) else net[table].get(column, []))
        if len(missing := wanted[~wanted.isin(known)]):
            raise NetworkError(
                f"{name} holds {list_names(name_of(table, key) for key in missing)}, which the net does not have. "
                "Run pandapower.remove_not_existing_group_members(net)."
            )
        found += [Element(table, member) for member in np.flatnonzero(known.isin(wanted)).tolist()]
    if not found:
        raise InputError(f"{name} holds no branch, unit, switch or bus. Add some, or leave it out.")
    return found
