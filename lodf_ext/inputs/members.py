"""The members of a contingency: the elements that go out together, and the buses that are split.

The functions here read the members of one contingency as Python objects. `MemberLists` stores those of a whole list as
integers. `contingencies.py` uses both.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import Element, Member, SplitRows
from ..core.arrays import Ints
from . import labels
from .splits import as_split, read_split


def named_members(host: Host, selection: Any) -> Iterator[Member]:
    """Yield the elements, groups and bus splits that the selection names, in its order."""
    split = as_split(host, selection)
    if split is not None:
        yield read_split(host, split)
    elif getattr(selection, "ndim", 1) == 1 and labels.is_list_of_selections(host, selection):
        for item in labels.sorted_if_set(selection):
            yield from named_members(host, item)
    else:
        yield from labels.elements_and_groups(host, selection)


def in_service(host: Host, member: Member) -> bool:
    """Return whether the element is in service; for a split, whether its bus is."""
    element = member.of_bus(host.bus_type) if isinstance(member, SplitRows) else member
    return bool(host.tables[element.type].in_service[element.row])


def expand_groups(host: Host, items: Iterable[Member]) -> list[Member]:
    """Return the items without repeats, and with each group replaced by those of its members that are in service.

    If none of them is, all are kept, so that the caller can report the group as out of service.
    """
    all_members: list[Member] = []
    for item in items:
        members: Sequence[Member] = [item] if isinstance(item, SplitRows) else host.members(item)
        members_in_service = [member for member in members if in_service(host, member)]
        all_members += members_in_service or members
    return list(dict.fromkeys(all_members))


class MemberLists(NamedTuple):
    """The members of each case in CSR form: case k has those with the codes `codes[indptr[k]:indptr[k + 1]]`.

    A *code* is one integer for any member. The rows of all tables are numbered in turn, and the splits after them. So
    with 10 buses and then 20 lines, the code 12 is the line in row 2, and 30 is the first split.

    Call the object with a case to get its members. It holds no reference to the network, so a result may keep it.
    """

    indptr: Ints  # one per case, and one more
    codes: Ints
    element_types: list[str]  # the names of the tables, in the order in which they are numbered
    first_codes: Ints  # the first code of each table, and then that of the splits
    splits: list[SplitRows]

    def member(self, code: int) -> Member:
        """Return the element or split that has this code."""
        table = int(np.searchsorted(self.first_codes, code, side="right")) - 1
        row = code - int(self.first_codes[table])
        if table < len(self.element_types):
            return Element(self.element_types[table], row)
        return self.splits[row]

    def __call__(self, case: int) -> list[Member]:
        """Return the members of one case."""
        codes = self.codes[self.indptr[case] : self.indptr[case + 1]]
        return list(map(self.member, codes.tolist()))
