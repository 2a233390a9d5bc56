"""From a user's list of contingencies to named cases."""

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
from .members import MemberCodes, MemberLists, cases_of, expanded, in_service, named_members, remaining_share, type_like
from .splits import as_split

BASE = "base"


class Contingencies(NamedTuple):
    names: pd.Index
    cases: Cases
    idle: Bools  # all of its elements are out of service already
    members: MemberLists  # those in service, by case
    by_user: bool = False  # the names may be the user's own, which need not say what goes out


def outage_of(host: Host, members: Sequence[Member], *, single_circuit: bool) -> Outage:
    parts = []
    for item in members:
        part = host.outage(item)
        in_circuits = single_circuit and isinstance(item, Element) and host.tables[item.type].metered[item.row]
        if in_circuits and (share := float(remaining_share(host, part.branches[0]))):
            part = replace(part, remaining={part.branches[0]: share})
        parts.append(part)
    return reduce(or_, parts) if parts else Outage()


def going_out(host: Host, outages: Any) -> list[Member]:
    """What goes out together, all of which must be in service."""
    members = expanded(host, named_members(host, () if outages is None else outages))
    if off := [host.name(item) for item in members if not in_service(host, item)]:
        raise InputError(f"{list_names(off)}: out of service already. Leave it out of the outage.")
    return members


def read_cases(host: Host, contingencies: Any, *, single_circuit: bool = False) -> Contingencies:
    numbering = MemberCodes(host)
    if contingencies is None:
        return _every_branch(host, numbering, single_circuit=single_circuit)
    names, groups = _groups(host, numbering, contingencies)
    named: dict[Hashable, list[int]] = {}
    for name, members in zip(names, numbering.expanded(groups), strict=True):
        if not members:
            raise InputError(f"The contingency {name!r} is empty. List the elements that go out, or drop it.")
        if named.setdefault(name, members) != members:
            raise InputError(f"Two contingencies are called {name!r}. Pass a dict with a name for each.")
    if BASE in named:
        raise InputError(f"Results call the intact grid {BASE!r}. Give the contingency another name.")
    index = pd.Index(list(named), name="contingency", tupleize_cols=False)
    listed = np.fromiter(map(len, named.values()), np.int64, len(named))
    codes = np.fromiter(chain.from_iterable(named.values()), np.int64, listed.sum())
    on = numbering.in_service(codes)
    first = np.concatenate([[0], np.cumsum(on)])[np.concatenate([[0], np.cumsum(listed)])]
    running, lists = np.diff(first), numbering.lists(first, codes[on])
    if len(partly := index[(running > 0) & (running < listed)]):
        message = f"Some elements of {list_names(partly)} are out of service already. The others are taken out."
        warn(message, affected=len(partly))
    return Contingencies(index, cases_of(host, lists, single_circuit=single_circuit), running == 0, lists, by_user=True)


def _groups(host: Host, numbering: MemberCodes, contingencies: Any) -> tuple[list[Hashable], list[list[int]]]:
    if isinstance(contingencies, Mapping) and not _selects_by_type(host, contingencies):
        return list(contingencies), list(map(numbering.read, contingencies.values()))
    if isinstance(contingencies, list | np.ndarray | pd.Index | pd.Series) or (
        labels.is_many(contingencies)
        and not isinstance(contingencies, Mapping | pd.DataFrame)
        and not labels.is_label(host, contingencies, host.line_type)
    ):
        listed = sorted(contingencies, key=str) if isinstance(contingencies, set | frozenset) else contingencies
        groups = list(map(numbering.read, listed))
    else:
        groups = [[code] for code in numbering.read(contingencies)]
    return ["+".join(map(numbering.name, own)) or f"at position {place}" for place, own in enumerate(groups)], groups


def _selects_by_type(host: Host, contingencies: Mapping[Any, Any]) -> bool:
    """Is it {"line": [1, 2]}, rather than name -> elements?"""

    def bare(type_name: str, value: Any) -> bool:
        if isinstance(value, Mapping):
            return "index" in value
        return not labels.is_label(host, value, type_name) and not any(
            labels.is_many(label)
            or as_split(host, label)
            or (
                isinstance(label, str)
                and ":" in label
                and labels.find_row(host.tables[type_name].labels, label) is None
            )
            for label in labels.indexes(value)
            if type(label) not in (int, np.int64)
        )

    if not type_like(host, contingencies):
        return False
    by_type = [
        bool((name := labels.find_type(host, key)) and bare(name, value)) for key, value in contingencies.items()
    ]
    if any(by_type) and not all(by_type):
        keys = list(contingencies)
        raise InputError(
            f"In contingencies, {keys[by_type.index(True)]!r} is an element type but {keys[by_type.index(False)]!r} "
            "is not. Use only types as keys, or only names, with elements written as (type, index)."
        )
    return any(by_type)


def _every_branch(host: Host, numbering: MemberCodes, *, single_circuit: bool) -> Contingencies:
    singles = host.single_outages()
    codes = np.concatenate([ints(), *(numbering.of_rows(kind, rows) for kind, rows in singles.items())])
    names = [f"{kind}:{label}" for kind, rows in singles.items() for label in host.tables[kind].labels[rows].tolist()]
    lists = numbering.lists(np.arange(len(codes) + 1), codes)
    cases = cases_of(host, lists, single_circuit=single_circuit)
    return Contingencies(pd.Index(names, name="contingency"), cases, np.zeros(len(codes), dtype=bool), lists)
