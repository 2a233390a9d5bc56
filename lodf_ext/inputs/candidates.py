"""From `kinds`, `candidates` and `shift_range` to the actions that a search may try."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, get_args

import numpy as np

from ..adapters.controls import Controls
from ..adapters.flexibility import Flexibility, Role, SetPoints
from ..adapters.host import Host
from ..adapters.parts import Element
from ..core.arrays import Ints, ints
from ..core.remedies.actions import LEAST_BRANCHES, Action, ActionKind, Movable, Repertoire, Stepless, Tuning
from ..errors import InputError
from . import labels
from .splits import Split, as_split, read_split

KINDS: tuple[ActionKind, ...] = get_args(ActionKind)
_MOST_STEPS = 1000
Item = Element | Action  # a Split is an action already
# By kind: the candidates, or None for all.
Chosen = dict[str, list[Item] | None]


def read_kinds(kinds: Any) -> list[str]:
    listed = list(KINDS if kinds is None else kinds if labels.is_many(kinds) else [kinds])
    for kind in listed:
        if kind not in KINDS:
            raise InputError(f"{kind!r} is no kind of action. The kinds are {', '.join(map(repr, KINDS))}.")
    if not listed:
        raise InputError("kinds is empty. Leave it out to try every kind of action.")
    return [kind for kind in KINDS if kind in listed]


def _items(host: Host, selection: Any, bare: str | None = None) -> Iterator[Item]:
    if isinstance(selection, Iterator):
        selection = list(selection)
    if split := as_split(host, selection):
        yield _split(host, split)
    elif isinstance(selection, list | tuple | set | frozenset) and any(as_split(host, item) for item in selection):
        for item in sorted(selection, key=str) if isinstance(selection, set | frozenset) else selection:
            yield from _items(host, item, bare)
    else:
        yield from labels.elements(host, selection, bare)


def _split(host: Host, given: Split) -> Action:
    split, grid = host.bus_split(read_split(host, given)), host.grid
    here = grid.closed & ((grid.from_bus == split.bus) != (grid.to_bus == split.bus))
    moved = int(here[list(split.branches)].sum())
    if min(moved, here.sum() - moved) < LEAST_BRANCHES:
        raise InputError(
            f"The split of {host.name(Element(host.bus_type, split.bus))} moves {moved} of its {here.sum()} branches "
            f"in service. A remedy leaves at least {LEAST_BRANCHES} on each half."
        )
    split = split._replace(branches=tuple(sorted(split.branches)), units=tuple(sorted(split.units)))
    return Action("split", Element(host.bus_type, split.bus), split=split)


def _kinds_for(host: Host, item: Item) -> tuple[str, ...]:
    if isinstance(item, Action) or item.type == host.bus_type:
        return ("split",)
    table = host.tables[item.type]
    if (table.branches[item.row] >= 0).any():
        return ("open", "close", "shift")
    return ("redispatch",) if table.units.shape[1] == 1 else ()


def _chosen(host: Host, kinds: list[str], candidates: Any) -> Chosen:
    if candidates is None:
        return dict.fromkeys(kinds)
    bare = {"split": host.bus_type, "shift": host.transformer_type, "redispatch": host.generator_type}
    by_kind = isinstance(candidates, Mapping) and any(key in KINDS for key in candidates)
    chosen: Chosen = {kind: [] for kind in kinds}
    for kind in read_kinds(list(candidates)) if by_kind else [None]:
        selection = candidates[kind] if kind else candidates
        if kind in chosen and (selection is None or selection is ...):
            chosen[kind] = None
            continue
        for item in dict.fromkeys(_items(host, () if selection is ... else selection, bare.get(kind or ""))):
            fitting = [fit for fit in _kinds_for(host, item) if kind in (None, fit)]
            if not fitting:
                name = host.name(item) if isinstance(item, Element) else "A Split"
                raise InputError(
                    f"{name} is no candidate for {repr(kind) if kind else 'any action'}. Branches and switches are "
                    "opened or closed, transformers shifted, buses split, and units at one bus redispatched."
                )
            for fit in fitting:
                if (listed := chosen.get(fit)) is not None:
                    listed.append(item)
    return chosen


def read_repertoire(
    controls: Controls, flexibility: Flexibility, kinds: list[str], candidates: Any, shift_range: Any, spared: Ints
) -> Repertoire:
    """The buses in `spared` are not split: an outage names them, and would mean something else afterwards."""
    host, chosen = controls.host, _chosen(controls.host, kinds, candidates)

    def elements(kind: str) -> list[Element] | None:
        items = chosen.get(kind, [])
        return None if items is None else [item for item in items if isinstance(item, Element)]

    opens, listed = _openings(controls, elements("open"))
    if (closable := elements("close")) != []:
        listed += controls.closings(closable)
    taps, stepless = _shifters(controls, flexibility, elements("shift"), shift_range)
    buses = np.arange(len(host.buses)) if (named := elements("split")) is None else ints([bus.row for bus in named])
    given = [item for item in chosen.get("split") or () if isinstance(item, Action)]
    listed += taps + [action for action in given if action.split and action.split.bus not in spared]
    return Repertoire(
        opens, np.setdiff1d(buses, spared), _single_ports(host), listed, stepless,
        _movable(controls, flexibility.set_points, elements("redispatch")),
    )  # fmt: skip


def _openings(controls: Controls, items: list[Element] | None) -> tuple[Ints, list[Action]]:
    """The branches that stand for their element, and an action for each other element."""
    host, branches, others = controls.host, [ints()], []
    if items is None:
        rows = controls.openable()
    else:
        rows = {name: ints([item.row for item in items if item.type == name]) for name in {item.type for item in items}}
    for name, table in host.tables.items():
        chosen = rows.get(name, ints())
        chosen = chosen[table.in_service[chosen] & host.grid.closed[table.branches[chosen]].any(axis=1)]
        if len(chosen):
            plain = table.metered[chosen] | host.grid.ideal[table.branches[chosen, 0]]
            branches.append(table.branches[chosen[plain], 0])
            others += [controls.opening(Element(name, row)) for row in chosen[~plain].tolist()]
    return np.concatenate(branches), others


def _shifters(
    controls: Controls, flexibility: Flexibility, items: list[Element] | None, ranges: Any
) -> tuple[list[Action], list[Stepless]]:
    ranges = labels.as_mapping_if_empty(ranges)
    if not (ranges is None or isinstance(ranges, Mapping)):
        raise InputError("shift_range must be a dict by transformer of (lowest, highest) or (lowest, highest, step).")
    host, steps, stepless, given = controls.host, [], [], set()
    for label, degrees in (ranges or {}).items():
        for item in labels.elements(host, [label], host.transformer_type):
            lowest, highest, *step = _range(host, item, degrees)
            branch = int(host.tables[item.type].branches[item.row, 0])
            offset = float(host.grid.shift[branch] - np.radians(controls.angle(item)))  # what the taps add
            given.add(item)
            if items is not None and item not in items:
                continue
            if not step:
                stepless.append(Stepless(item, branch, np.radians(lowest) + offset, np.radians(highest) + offset))
                continue
            angles = np.radians(lowest + step[0] * np.arange((highest - lowest) / step[0] + 1e-9)) + offset
            for angle in angles[np.argsort(np.abs(angles - host.grid.shift[branch]), kind="stable")].tolist():
                steps.append(Action("shift", item, tunings=(Tuning(branch, angle),)))
    own_steps, own_stepless = ([], []) if items == [] else flexibility.shifters(items)
    steps += [action for action in own_steps if action.subject not in given]
    return steps, stepless + [shifter for shifter in own_stepless if shifter.subject not in given]


def _range(host: Host, item: Element, degrees: Any) -> list[float]:
    if item.type != host.transformer_type:
        raise InputError(f"shift_range: {host.name(item)} is no two-winding transformer.")
    values = list(degrees) if labels.is_many(degrees) else []
    numeric = len(values) in (2, 3) and all(isinstance(value, Real) and np.isfinite(float(value)) for value in values)
    if not numeric or values[0] > values[1] or min(values[2:], default=1) <= 0:
        raise InputError(
            f"shift_range: {host.name(item)} needs (lowest, highest) or (lowest, highest, step) in degrees, "
            f"not {degrees!r}."
        )
    if len(values) == 3 and values[1] - values[0] >= _MOST_STEPS * values[2]:
        raise InputError(f"shift_range: {host.name(item)} has more than {_MOST_STEPS:,} steps. Leave the step out.")
    return list(map(float, values))


def _single_ports(host: Host) -> Ints:
    """The units that can move to a new half alone: their element has no second port at the bus."""
    alone = [ints()]
    for table in host.tables.values():
        bus = np.where(table.units >= 0, np.append(host.grid.unit_bus, -1)[table.units], -1)
        alone.append(table.units[(bus >= 0) & ((bus[:, :, None] == bus[:, None, :]).sum(axis=2) == 1)])
    return np.concatenate(alone)


def _movable(controls: Controls, set_points: SetPoints, items: list[Element] | None) -> Movable:
    """The units among `items`. By default the controllable ones, but for links and storage with a state of charge."""
    if items == [] or controls.why_no_redispatch():
        chosen = set_points.take(ints())
    elif items is None:
        chosen = set_points.take(
            set_points.controllable & ~np.isin(set_points.role, (Role.LINK, Role.STORAGE_WITH_ENERGY))
        )
    else:
        position = {element: number for number, element in enumerate(set_points.elements)}
        for item in items:
            if item not in position:
                types = dict.fromkeys(set_points.table[set_points.role != Role.LINK].tolist())
                raise InputError(
                    f"{controls.host.name(item)} has no set point with limits, so it cannot be redispatched. "
                    f"Name elements of {', '.join(types)}."
                )
        chosen = set_points.take(ints([position[item] for item in items]))
    chosen = chosen.take(chosen.in_service)
    return Movable(chosen.unit, chosen.lowest, chosen.highest, chosen.move_weight(), chosen.sheds_load)
