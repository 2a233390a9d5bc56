"""Reads the arguments that say what goes out.

`read_cases` reads a list of contingencies for the screening studies. `read_outage_members` and `outage_of` read the one
outage of `flows`, `otdf` and the like. A *member* of a contingency is an element that goes out, or a bus that is split.
While a list is read, each member is an integer code from `MemberCodes`.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, Member, list_names
from ..calls import warn
from ..core.arrays import Bools, ints
from ..core.network.grid import Outage
from ..core.outages.cases import Cases
from ..errors import InputError
from . import labels
from .member_cases import cases_of, remaining_share
from .member_codes import MemberCodes
from .members import MemberLists, expand_groups, in_service, named_members
from .splits import as_split

BASE = "base"  # the name under which results list the intact grid among the contingencies


class Contingencies(NamedTuple):
    """A study's contingencies. The first four fields each have one entry per case."""

    names: pd.Index
    cases: Cases  # what goes out, in the form that the core reads
    is_out_already: Bools  # all of its elements are out of service already, so there is nothing to solve
    members: MemberLists  # called with a case, it returns those of its members that are in service
    by_user: bool = False  # the user gave the list, so a name may be the user's own, and need not say what goes out


def read_outage_members(host: Host, outages: Any) -> list[Member]:
    """Return the members of the one outage that `outages` names. All must be in service. None is the intact grid."""
    members = expand_groups(host, named_members(host, () if outages is None else outages))
    already_out = [host.name(member) for member in members if not in_service(host, member)]
    if already_out:
        raise InputError(f"{list_names(already_out)}: out of service already. Leave it out of the outage.")
    return members


def outage_of(host: Host, members: Sequence[Member], *, single_circuit: bool) -> Outage:
    """Return what the members take out together. With `single_circuit`, a branch loses only one parallel circuit."""
    outages = []
    for member in members:
        outage = host.outage(member)
        if single_circuit and isinstance(member, Element) and host.tables[member.type].metered[member.row]:
            branch = outage.branches[0]
            share = float(remaining_share(host, branch))
            if share > 0:
                outage = replace(outage, remaining={branch: share})
        outages.append(outage)
    return reduce(or_, outages) if outages else Outage()


def read_cases(host: Host, contingencies: Any, *, single_circuit: bool = False) -> Contingencies:
    """Read a study's `contingencies`: a list, a dict by name, elements by type, or one element. None is the full N-1.

    Members that are out of service already are dropped, with a warning if their contingency has others left. With
    `single_circuit`, a branch loses only one of its parallel circuits.
    """
    member_codes = MemberCodes(host)
    if contingencies is None:
        return _every_branch(host, member_codes, single_circuit=single_circuit)

    given_names, codes_by_case = _read_names_and_codes(host, member_codes, contingencies)
    codes_by_name = _check_names(given_names, member_codes.with_groups_expanded(codes_by_case))
    names = pd.Index(list(codes_by_name), name="contingency", tupleize_cols=False)

    # Put all codes into one array, in CSR form, and keep those that are in service.
    n_listed = np.fromiter(map(len, codes_by_name.values()), np.int64, count=len(codes_by_name))
    codes = np.fromiter(chain.from_iterable(codes_by_name.values()), np.int64, count=n_listed.sum())
    is_in_service = member_codes.in_service(codes)
    listed_indptr = np.concatenate([[0], np.cumsum(n_listed)])
    n_kept_before = np.concatenate([[0], np.cumsum(is_in_service)])  # for each position in `codes`
    indptr = n_kept_before[listed_indptr]
    members = member_codes.member_lists(indptr, codes[is_in_service])

    n_in_service = np.diff(indptr)
    partly_out = names[(n_in_service > 0) & (n_in_service < n_listed)]
    if len(partly_out):
        warn(
            f"Some elements of {list_names(partly_out)} are out of service already. The others are taken out.",
            affected=len(partly_out),
        )
    return Contingencies(
        names=names,
        cases=cases_of(host, members, single_circuit=single_circuit),
        is_out_already=n_in_service == 0,
        members=members,
        by_user=True,
    )


def _every_branch(host: Host, member_codes: MemberCodes, *, single_circuit: bool) -> Contingencies:
    """Return the full N-1: each branch in service, alone."""
    codes_by_table = [ints()]
    names: list[str] = []
    for element_type, rows in host.single_outages().items():
        codes_by_table.append(member_codes.of_rows(element_type, rows))
        names += [f"{element_type}:{label}" for label in host.tables[element_type].labels[rows].tolist()]
    members = member_codes.member_lists(indptr=np.arange(len(names) + 1), codes=np.concatenate(codes_by_table))
    return Contingencies(
        names=pd.Index(names, name="contingency"),
        cases=cases_of(host, members, single_circuit=single_circuit),
        is_out_already=np.zeros(len(names), dtype=bool),
        members=members,
    )


def _read_names_and_codes(
    host: Host, member_codes: MemberCodes, contingencies: Any
) -> tuple[list[Hashable], list[list[int]]]:
    """Return the name of each contingency, and the codes of its members. One without a name is "line:3+trafo:0"."""
    if isinstance(contingencies, Mapping) and not _selects_by_type(host, contingencies):
        return list(contingencies), list(map(member_codes.read, contingencies.values()))

    has_item_per_case = isinstance(contingencies, list | np.ndarray | pd.Index | pd.Series) or (
        labels.is_list_of_selections(host, contingencies) and not isinstance(contingencies, pd.DataFrame)
    )
    if has_item_per_case:
        codes_by_case = list(map(member_codes.read, labels.sorted_if_set(contingencies)))
    else:
        # It is one selection, such as {"line": [1, 2]}, and each of its elements goes out alone.
        codes_by_case = [[code] for code in member_codes.read(contingencies)]
    # An empty contingency has no members to be named after, and needs a name only for its error message.
    names: list[Hashable] = [
        "+".join(map(member_codes.name, codes)) or f"at position {case}" for case, codes in enumerate(codes_by_case)
    ]
    return names, codes_by_case


def _check_names(names: list[Hashable], codes_by_case: list[list[int]]) -> dict[Hashable, list[int]]:
    """Return the codes by name, with a repeated contingency once. Refuse an empty one or a clash of names."""
    codes_by_name: dict[Hashable, list[int]] = {}
    for name, codes in zip(names, codes_by_case, strict=True):
        if not codes:
            raise InputError(f"The contingency {name!r} is empty. List the elements that go out, or drop it.")
        if codes_by_name.setdefault(name, codes) != codes:
            raise InputError(f"Two contingencies are called {name!r}. Pass a dict with a name for each.")
    if BASE in codes_by_name:
        raise InputError(f"Results call the intact grid {BASE!r}. Give the contingency another name.")
    return codes_by_name


def _selects_by_type(host: Host, contingencies: Mapping[Any, Any]) -> bool:
    """Return whether the keys are element types, as in {"line": [1, 2]}, rather than names. Refuse a mix of both.

    A contingency may be named like a type. So a key counts as a type only if its labels have no type of their own.
    """
    if not labels.may_contain_a_type(host, contingencies):
        return False
    key_is_type = []
    for key, value in contingencies.items():
        element_type = labels.find_type(host, key)
        key_is_type.append(element_type is not None and _has_only_untyped_labels(host, element_type, value))
    if any(key_is_type) and not all(key_is_type):
        keys = list(contingencies)
        type_key = keys[key_is_type.index(True)]
        name_key = keys[key_is_type.index(False)]
        raise InputError(
            f"In contingencies, {type_key!r} is an element type but {name_key!r} "
            "is not. Use only types as keys, or only names, with elements written as (type, index)."
        )
    return any(key_is_type)


def _has_only_untyped_labels(host: Host, element_type: str, value: Any) -> bool:
    """Return whether the value is like [1, 2] or {"index": [1, 2]}, without any ("line", 1), "line:1" or split."""
    if isinstance(value, Mapping):
        return "index" in value
    if labels.is_typed_label(host, value, element_type):
        return False
    for label in labels.listed_labels(value):
        if type(label) in (int, np.int64):  # by far the most usual, and quickly decided
            continue
        if labels.is_collection(label) or as_split(host, label) is not None:
            return False
        # A colon shows a type, unless the table has a label with that very text.
        if isinstance(label, str) and ":" in label and labels.find_row(host.tables[element_type].labels, label) is None:
            return False
    return True
