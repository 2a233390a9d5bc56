"""From a user's list of contingencies to named cases."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import Element, some
from ..core.arrays import Bools, Floats, Ints, ints
from ..core.network.grid import Outage
from ..core.outages.cases import Cases
from ..errors import InputError, LodfWarning
from . import labels

BASE = "base"


class Contingencies(NamedTuple):
    names: pd.Index
    cases: Cases
    idle: Bools  # all of its elements are out of service already
    members: Callable[[int], Sequence[Element]]
    by_user: bool = False  # the names may be the user's own, which need not say what goes out


def _remaining(host: Host, branches: Any) -> Floats:
    """The share of each branch that stays when one circuit goes."""
    circuits = host.circuits[branches]
    return np.where(circuits > 1, 1 - 1 / np.maximum(circuits, 1), 0.0)


def outage_of(host: Host, members: Sequence[Element], *, single_circuit: bool) -> Outage:
    parts = []
    for item in members:
        part = host.outage(item)
        metered = host.tables[item.type].metered[item.row]
        if single_circuit and metered and (share := float(_remaining(host, part.branches[0]))):
            part = replace(part, remaining={part.branches[0]: share})
        parts.append(part)
    return reduce(or_, parts) if parts else Outage()


def in_service(host: Host, item: Element) -> bool:
    return bool(host.tables[item.type].in_service[item.row])


def _expanded(host: Host, items: Iterable[Element]) -> list[Element]:
    """A group stands for those of its members that are in service, if any are."""
    found: list[Element] = []
    for item in items:
        members = host.members(item)
        found += [member for member in members if in_service(host, member)] or members
    return list(dict.fromkeys(found))


def going_out(host: Host, outages: Any) -> list[Element]:
    """Elements that go out together, all of which must be in service."""
    members = _expanded(host, labels.named(host, () if outages is None else outages))
    if off := [host.name(item) for item in members if not in_service(host, item)]:
        raise InputError(f"{some(off)}: out of service already. Leave it out of the outage.")
    return members


def read_cases(host: Host, contingencies: Any, *, single_circuit: bool = False) -> Contingencies:
    if contingencies is None:
        return _every_branch(host, single_circuit=single_circuit)
    named: dict[Hashable, list[Element]] = {}
    for name, items in _groups(host, contingencies):
        members = _expanded(host, items)
        if not members:
            raise InputError(f"The contingency {name!r} is empty. List the elements that go out, or drop it.")
        if name == BASE:
            raise InputError(f"Results call the intact grid {BASE!r}. Give the contingency another name.")
        if named.setdefault(name, members) != members:
            raise InputError(f"Two contingencies are called {name!r}. Pass a dict with a name for each.")
    running = [[item for item in members if in_service(host, item)] for members in named.values()]
    if partly := [name for name, on in zip(named, running, strict=True) if 0 < len(on) < len(named[name])]:
        message = f"Some elements of {some(partly)} are out of service already. The others are taken out."
        warnings.warn(message, LodfWarning, stacklevel=3)
    return Contingencies(
        pd.Index(list(named), name="contingency", tupleize_cols=False),
        Cases.of([outage_of(host, members, single_circuit=single_circuit) for members in running]),
        np.array([not members for members in running], dtype=bool),
        running.__getitem__,
        by_user=True,
    )


def _groups(host: Host, contingencies: Any) -> list[tuple[Hashable, list[Element]]]:
    def distinct(selection: Any) -> list[Element]:
        return list(dict.fromkeys(labels.named(host, selection)))

    if isinstance(contingencies, Mapping) and not _selects_by_type(host, contingencies):
        return [(name, distinct(selection)) for name, selection in contingencies.items()]
    if isinstance(contingencies, list | np.ndarray | pd.Index | pd.Series) or (
        labels.is_many(contingencies)
        and not isinstance(contingencies, Mapping | pd.DataFrame)
        and not labels.is_label(host, contingencies, host.line_type)
    ):
        listed = sorted(contingencies, key=str) if isinstance(contingencies, set | frozenset) else contingencies
        groups = [distinct(item) for item in listed]
    else:
        groups = [[item] for item in distinct(contingencies)]
    return [("+".join(map(host.name, group)) or f"at position {place}", group) for place, group in enumerate(groups)]


def _selects_by_type(host: Host, contingencies: Mapping[Any, Any]) -> bool:
    """Is it {"line": [1, 2]}, rather than name -> elements?"""

    def bare(type_name: str, value: Any) -> bool:
        if isinstance(value, Mapping):
            return "index" in value
        return not labels.is_label(host, value, type_name) and not any(
            labels.is_many(label)
            or (
                isinstance(label, str)
                and ":" in label
                and labels.find_row(host.tables[type_name].labels, label) is None
            )
            for label in labels.indexes(value)
        )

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


def _every_branch(host: Host, *, single_circuit: bool) -> Contingencies:
    singles = host.single_outages()
    types = list(singles)
    kind: Ints = np.repeat(np.arange(len(types)), [len(rows) for rows in singles.values()])
    rows = np.concatenate([ints(), *singles.values()])

    def members(case: int) -> list[Element]:
        return [Element(types[kind[case]], int(rows[case]))]

    names: list[str] = []
    cases = Cases.of_branches(np.full(len(rows), -1))
    for number, (name, chosen) in enumerate(singles.items()):
        table, where = host.tables[name], np.flatnonzero(kind == number)
        names += [f"{name}:{label}" for label in table.labels[chosen].tolist()]
        if table.branches.shape[1] == 1:
            cases.branch[where] = table.branches[chosen, 0]
        else:
            cases.groups.update({case: host.outage(members(case)[0]) for case in where.tolist()})
    if single_circuit:
        cases.remaining[cases.branch >= 0] = _remaining(host, cases.branch[cases.branch >= 0])
    return Contingencies(pd.Index(names, name="contingency"), cases, np.zeros(len(rows), dtype=bool), members)
