"""Tables of what each case of a batch changes in the topology. `find_changes` fills them, `compensation` reads them.

Every outage is described as a set of *cuts*. A cut is some branch ends that come off their node, and take a voltage
angle of their own:

- for an outaged branch, its from end;
- for an opened coupler or a bus split, all the branch ends on the part that comes off the node;
- for a lost slack, all the branch ends at its node, because they come off the slack's fixed angle.

An *island* here is a connected part of the grid after the outage, and an *intact island* one before it. Each intact
island that a case touches has one row for its *remainder*, which is all that is still connected to the original
slacks, and one row for each island that has come off. One of these is its *main* island, which carries on as the grid.
The others count as cut off.

Each table is a NumPy record array. It holds the rows of the first case, then those of the second, and so on. A field
that refers to a cut or an island holds its row in that table, counted over the whole batch. Flags are 0 or 1.
"""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Ints

NO_CUT = -1
NO_ISLAND = -1
NO_UNIT = -1

_CUT = np.dtype(
    [
        ("first_end", np.int64),  # its branch ends are the rows `first_end:stop_end` of `ends`
        ("stop_end", np.int64),
        # The islands on its two sides: the one that its branch ends belong to afterwards, and the one with the node
        # that they come off. The two are the same unless the case causes islanding. While a case is being worked out,
        # these fields hold a bus on each side.
        ("inner", np.int64),
        ("outer", np.int64),
        # Flag: its angle offset is known, and need not be solved for. Either a slack on its inner side sets it, or the
        # cut is left closed, with an offset of 0, to give an island an angle reference. It then carries nothing.
        ("is_fixed", np.int64),
        ("fixed_angle", np.float64),  # that known offset, in rad
    ]
)
_END = np.dtype(
    [
        ("cut", np.int64),
        ("branch", np.int64),
        ("opposite_cut", np.int64),  # the cut that has the other end of the branch, or NO_CUT
        # The share of the branch that belongs to the cut, negative at a to end. So weight x flow leaves through this
        # end. The share is 1, unless only some of the branch's parallel circuits go out.
        ("weight", np.float64),
        ("sign", np.float64),  # +1 at a from end and -1 at a to end that stay in service; 0 for what goes out
    ]
)
_FEEDING_UNIT = np.dtype(
    [
        ("cut", np.int64),
        ("unit", np.int64),
    ]
)
_ISLAND = np.dtype(
    [
        ("intact_island", np.int64),  # the one that it was a part of, named by its lowest bus
        ("is_remainder", np.int64),  # flag: it is still connected to the original slacks
        ("is_main", np.int64),  # flag: it carries on as the grid
        ("is_dead", np.int64),  # flag: nothing balances it, so it is de-energised
        ("n_buses", np.int64),  # without star points and outaged buses
        ("tie_break", np.int64),  # of two islands with as many buses, the one with the higher value is the main one
        # The rest says where an island other than a remainder is brought into balance: at its best slack candidate,
        # or at any of its buses if it has none.
        ("slack_rank", np.int64),  # of that candidate; lower is better
        ("slack_bus", np.int64),
        ("slack_node", np.int64),  # the node of `slack_bus` in the intact grid
        ("slack_cut", np.int64),  # the cut with which `slack_bus` comes off that node, or NO_CUT
        ("slack_unit", np.int64),  # the candidate's unit, or NO_UNIT
    ]
)
_LOST_UNIT = np.dtype(
    [
        ("unit", np.int64),
        # For an outaged unit, the island that misses its power; a bus of it while the case is being worked out.
        # NO_ISLAND for a unit that is only cut off.
        ("island", np.int64),
        ("is_off", np.int64),  # flag: it delivers nothing, because it is outaged or its island is dead
    ]
)
_LOST_BRANCH = np.dtype(
    [
        ("branch", np.int64),
        ("lost_share", np.float64),  # 1, unless only some of its parallel circuits go out
    ]
)
_CUT_OFF_BUS = np.dtype([("bus", np.int64)])

# In the order of the fields of `TopologyChanges`.
_ROW_TYPES = {
    "cuts": _CUT,
    "ends": _END,
    "feeding_units": _FEEDING_UNIT,
    "islands": _ISLAND,
    "units": _LOST_UNIT,
    "branches": _LOST_BRANCH,
    "buses": _CUT_OFF_BUS,
}
_ROW_OF_EACH_TABLE = np.dtype([(table, np.int64) for table in _ROW_TYPES])


class TopologyChanges(NamedTuple):
    """The tables of one batch of cases. The record types above describe their fields."""

    # One record per case and one more, with a field for each table. As in a CSR matrix, case k has the rows
    # `first_row[table][k]:first_row[table][k + 1]` of that table.
    first_row: Any
    cuts: Any
    ends: Any  # the branch ends of each cut
    feeding_units: Any  # the units that come off a node together with a cut, and so feed its branch ends
    islands: Any
    units: Any  # the units that are outaged or cut off
    branches: Any  # the branches that are outaged, or lie in a dead island
    buses: Any  # the buses that are cut off, without star points and those that are outaged themselves

    @staticmethod
    def allocate(n_cases: int, n_rows: int) -> "TopologyChanges":
        """Return unfilled tables of `n_rows` each. They can be generous: memory that is never written costs nothing."""
        tables = {table: np.empty(n_rows, row_type) for table, row_type in _ROW_TYPES.items()}
        return TopologyChanges(first_row=np.zeros(n_cases + 1, _ROW_OF_EACH_TABLE), **tables)

    def case_of(self, table: str) -> Ints:
        """Return the case of each row of the named table, counted from the start of the batch."""
        first_row = self.first_row[table]
        return np.arange(len(first_row) - 1).repeat(first_row[1:] - first_row[:-1])

    def copy_of_first(self, n_cases: int) -> "TopologyChanges":
        """Return a copy that has only the rows of the first `n_cases` cases."""
        lengths = n_cases + 1, *self.first_row[n_cases].tolist()
        return TopologyChanges._make(table[:length].copy() for table, length in zip(self, lengths, strict=True))
