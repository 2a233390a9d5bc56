"""Reads the labels in a long list of contingencies quickly, for `contingencies.read_cases`.

Each member of a contingency becomes an integer *code*: the rows of all of the host's tables are numbered in turn, and
bus splits after them. The usual spellings, such as ("line", 3), "line:3" and 3, cost a few dictionary look-ups each.
Anything else, and any unknown label, is left to the general but slower `named_members`, which also raises the errors.
"""

from collections.abc import Mapping
from itertools import count
from typing import Any

import numpy as np

from ..adapters.host import Host
from ..adapters.parts import Element, Member, SplitRows
from ..core.arrays import Bools, Ints, ints
from . import labels
from .members import MemberLists, expand_groups, in_service, named_members

# The types of label that are looked up directly. bool is not among them: a dictionary would take it for 0 or 1.
_PLAIN_LABEL_TYPES = {int, str, np.int64, np.str_}


class MemberCodes:
    """Turns labels into the codes of `MemberLists`, and codes into names. Its dictionaries are filled on demand."""

    def __init__(self, host: Host) -> None:
        self._host = host
        first_codes = np.cumsum([0, *(len(table.labels) for table in host.tables.values())])
        self._first_code = dict(zip(host.tables, first_codes[:-1].tolist(), strict=True))  # by element type
        # It has no cases, but decodes a member. Its splits grow as new ones are read.
        self._decoder = MemberLists(
            indptr=ints(), codes=ints(), element_types=list(host.tables), first_codes=first_codes, splits=[]
        )
        self._code_of_split: dict[SplitRows, int] = {}
        self._code_by_label: dict[str, dict[Any, int]] = {}  # by element type, and then by label
        self._code_by_text: dict[str, dict[str, int]] = {}  # the same, with the labels as text
        self._name_of_code: dict[int, str] = {}

    def read(self, selection: Any) -> list[int]:
        """Return the codes of the members that one contingency names, without repeats and in the order given."""
        if type(selection) is not list:
            code = self._look_up(selection)
            if code is not None:
                return [code]

        codes: Any = None
        if type(selection) is list or (
            type(selection) is tuple and not labels.is_typed_label(self._host, selection, self._host.line_type)
        ):
            codes = list(map(self._look_up, selection))
        elif isinstance(selection, Mapping) and all(key in self._first_code for key in selection):
            labels_by_type = {key: labels.listed_labels(value) for key, value in selection.items()}
            # An iterator would be used up here, and be empty if the general reader has to take over.
            if all(hasattr(listed, "__len__") for listed in labels_by_type.values()):
                codes = [self._look_up((key, label)) for key, listed in labels_by_type.items() for label in listed]

        if codes is None or None in codes:
            codes = list(map(self._code_of, named_members(self._host, selection)))
        return list(dict.fromkeys(codes)) if len(codes) > 1 else codes

    def _look_up(self, item: Any) -> int | None:
        """Return the code of one element that is spelt exactly ("line", 3), "line:3" or 3; otherwise None."""
        item_type = type(item)
        if item_type is tuple and len(item) == 2 and type(item[0]) is str and type(item[1]) in _PLAIN_LABEL_TYPES:
            element_type, label = item
            code_by_label = self._code_by_label.get(element_type) or self._index_table(element_type)
            return code_by_label.get(label)
        if item_type is str:
            element_type, _, text = item.partition(":")
            if element_type in self._first_code:
                if element_type not in self._code_by_text:
                    code_by_label = self._index_table(element_type)
                    self._code_by_text[element_type] = {str(label): code for label, code in code_by_label.items()}
                return self._code_by_text[element_type].get(text)
        if item_type in _PLAIN_LABEL_TYPES and not (isinstance(item, str) and ":" in item):
            return self._look_up((self._host.line_type, item))
        return None

    def _index_table(self, element_type: str) -> dict[Any, int]:
        """Store and return the code of each label in one table. It is empty if no table has exactly this name."""
        if element_type not in self._first_code:
            return {}
        table_labels = self._host.tables[element_type].labels.tolist()
        self._code_by_label[element_type] = dict(zip(table_labels, count(self._first_code[element_type])))
        return self._code_by_label[element_type]

    def _code_of(self, member: Member) -> int:
        """Return the member's code. A split that has not been seen before gets the next free one."""
        if isinstance(member, Element):
            return self._first_code[member.type] + member.row
        if member not in self._code_of_split:
            self._code_of_split[member] = int(self._decoder.first_codes[-1]) + len(self._code_of_split)
            self._decoder.splits.append(member)
        return self._code_of_split[member]

    def of_rows(self, element_type: str, rows: Ints) -> Ints:
        """Return the codes of these rows of one table."""
        return self._first_code[element_type] + rows

    def name(self, code: int) -> str:
        """Return the member's name, such as "line:3". The first call for an element names its whole table."""
        if code not in self._name_of_code:
            member = self._decoder.member(code)
            if isinstance(member, Element):
                table_labels = self._host.tables[member.type].labels.tolist()
                codes_and_labels = enumerate(table_labels, start=self._first_code[member.type])
                self._name_of_code |= {row_code: f"{member.type}:{label}" for row_code, label in codes_and_labels}
            else:
                self._name_of_code[code] = self._host.name(member)
        return self._name_of_code[code]

    def with_groups_expanded(self, codes_by_case: list[list[int]]) -> list[list[int]]:
        """Return the codes of each case, with each of the host's groups replaced by its members."""
        for element_type, table in self._host.tables.items():
            if len(table.labels) and self._host.is_group(element_type):
                first_code = self._first_code[element_type]
                group_codes = range(first_code, first_code + len(table.labels))
                codes_by_case = [
                    self._expand_groups(codes) if any(code in group_codes for code in codes) else codes
                    for codes in codes_by_case
                ]
        return codes_by_case

    def _expand_groups(self, codes: list[int]) -> list[int]:
        members = expand_groups(self._host, map(self._decoder.member, codes))
        return list(map(self._code_of, members))

    def in_service(self, codes: Ints) -> Bools:
        """Return for each code whether its element, or the bus of its split, is in service."""
        of_tables = [table.in_service for table in self._host.tables.values()]
        of_splits = np.array([in_service(self._host, split) for split in self._code_of_split], dtype=bool)
        return np.concatenate([*of_tables, of_splits])[codes]

    def member_lists(self, indptr: Ints, codes: Ints) -> MemberLists:
        """Return the `MemberLists` in which case k has the members `codes[indptr[k]:indptr[k + 1]]`."""
        return self._decoder._replace(indptr=indptr, codes=codes)
