"""Read the arguments `kinds`, `candidates` and `shift_range` of `remedies` into the actions that its search may try.

The user's labels are first sorted by the kinds of action that they fit. The host's `Controls` and `Flexibility` then
say what each kind means for those elements: which branches open, which tap positions exist, how far a unit can move.
"""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np

from ..adapters.controls import Controls
from ..adapters.flexibility import Flexibility, Role, SetPoints
from ..adapters.host import Host
from ..adapters.parts import Element
from ..core.arrays import Ints, ints
from ..core.remedies.actions import (
    MIN_BRANCHES_PER_HALF,
    Action,
    ActionKind,
    Candidates,
    MovableUnits,
    SteplessShifter,
    Tuning,
)
from ..errors import InputError
from . import labels
from .splits import Split, as_split, read_split

ACTION_KINDS: tuple[ActionKind, ...] = get_args(ActionKind)
_MAX_SHIFT_STEPS = 1000
# Added to a range's number of steps, so that its highest angle is included if it lies on a step.
_STEP_TOLERANCE = 1e-9

# One thing that the user named: an element, or a `Split`, which is a complete action.
_Candidate = Element | Action
# For each kind of action that is tried: what the user named, or None for everything.
_CandidatesByKind = dict[str, list[_Candidate] | None]


class _ShiftRange(NamedTuple):
    """An entry of `shift_range`, in degrees."""

    lowest: float
    highest: float
    step: float | None  # None for a stepless shifter


def read_kinds(kinds: Any) -> list[str]:
    """Check one kind of action or several, and return them in the order of ACTION_KINDS. None stands for all."""
    if kinds is None:
        return list(ACTION_KINDS)
    given = list(kinds) if labels.is_collection(kinds) else [kinds]
    for kind in given:
        if kind not in ACTION_KINDS:
            raise InputError(f"{kind!r} is no kind of action. The kinds are {', '.join(map(repr, ACTION_KINDS))}.")
    if not given:
        raise InputError("kinds is empty. Leave it out to try every kind of action.")
    return [kind for kind in ACTION_KINDS if kind in given]


def read_candidates(
    controls: Controls,
    flexibility: Flexibility,
    *,
    kinds: list[str],
    candidates: Any,
    shift_range: Any,
    buses_not_to_split: Ints,
) -> Candidates:
    """Everything that the search may try, of the given `kinds`. `candidates` and `shift_range` are the user's.

    `buses_not_to_split` are those that an outage names. That outage would mean something else after a split.
    """
    host = controls.host
    by_kind = _sort_by_kind(host, kinds, candidates)

    def elements_for(kind: str) -> list[Element] | None:
        """None stands for all elements, and an empty list for a kind that is not tried."""
        named = by_kind.get(kind, [])
        return None if named is None else [candidate for candidate in named if isinstance(candidate, Element)]

    branches_to_open, actions = _openings(controls, elements_for("open"))
    elements_to_close = elements_for("close")
    if elements_to_close != []:
        actions += controls.closing_actions(elements_to_close)
    shifter_steps, stepless_shifters = _shifters(controls, flexibility, elements_for("shift"), shift_range)
    actions += shifter_steps

    named_buses = elements_for("split")
    buses = np.arange(len(host.buses)) if named_buses is None else ints([bus.row for bus in named_buses])
    given_splits = [candidate for candidate in by_kind.get("split") or () if isinstance(candidate, Action)]
    actions += [action for action in given_splits if action.split and action.split.bus not in buses_not_to_split]
    return Candidates(
        branches_to_open=branches_to_open,
        buses_to_split=np.setdiff1d(buses, buses_not_to_split),
        units_in_splits=_units_that_move_alone(host),
        actions=actions,
        stepless_shifters=stepless_shifters,
        movable=_movable_units(controls, flexibility.set_points, elements_for("redispatch")),
    )


def _sort_by_kind(host: Host, kinds: list[str], candidates: Any) -> _CandidatesByKind:
    """Read `candidates`: None or `...` for everything, a dict by kind of action, or one selection for all kinds."""
    if candidates is None or candidates is ...:
        return dict.fromkeys(kinds)
    by_kind: _CandidatesByKind = {kind: [] for kind in kinds}
    if not (isinstance(candidates, Mapping) and any(key in ACTION_KINDS for key in candidates)):
        _add_selection(host, by_kind, candidates, only_kind=None)
        return by_kind
    for kind in read_kinds(list(candidates)):
        selection = candidates[kind]
        if kind in by_kind and (selection is None or selection is ...):
            by_kind[kind] = None
        else:
            _add_selection(host, by_kind, selection, only_kind=kind)
    return by_kind


def _add_selection(host: Host, by_kind: _CandidatesByKind, selection: Any, only_kind: str | None) -> None:
    """Append each candidate of the `selection` to the list of every kind that it fits, or only to that of `only_kind`.

    A candidate that fits none is refused, also if its kind is not tried.
    """
    # The type of element that a label without a type names.
    default_types = {"split": host.bus_type, "shift": host.transformer_type, "redispatch": host.generator_type}
    default_type = None if only_kind is None else default_types.get(only_kind)
    for candidate in dict.fromkeys(_read_selection(host, () if selection is ... else selection, default_type)):
        fitting_kinds = [kind for kind in _kinds_that_fit(host, candidate) if only_kind in (None, kind)]
        if not fitting_kinds:
            name = host.name(candidate) if isinstance(candidate, Element) else "A Split"
            purpose = "any action" if only_kind is None else repr(only_kind)
            raise InputError(
                f"{name} is no candidate for {purpose}. Branches and switches are opened or closed, transformers "
                "shifted, buses split, and units at one bus redispatched."
            )
        for kind in fitting_kinds:
            named = by_kind.get(kind)
            if named is not None:
                named.append(candidate)


def _read_selection(host: Host, selection: Any, default_type: str | None) -> Iterator[_Candidate]:
    """Yield the elements and the splits of a selection, which may mix labels and `Split`s."""
    if isinstance(selection, Iterator):
        selection = list(selection)
    split = as_split(host, selection)
    if split:
        yield _split_action(host, split)
    elif isinstance(selection, list | tuple | set | frozenset) and any(as_split(host, item) for item in selection):
        # A set is sorted, so that the order is the same in every run.
        items = sorted(selection, key=str) if isinstance(selection, set | frozenset) else selection
        for item in items:
            yield from _read_selection(host, item, default_type)
    else:
        yield from labels.elements(host, selection, default_type)


def _split_action(host: Host, given: Split) -> Action:
    """The action for a `Split` of the user's. It is refused if it leaves too few branches on one half."""
    grid = host.grid
    split = host.bus_split(read_split(host, given))
    bus = Element(host.bus_type, split.bus)
    leaves_bus = grid.closed & ((grid.from_bus == split.bus) != (grid.to_bus == split.bus))
    n_branches = int(leaves_bus.sum())
    n_moved = int(leaves_bus[list(split.branches)].sum())
    if min(n_moved, n_branches - n_moved) < MIN_BRANCHES_PER_HALF:
        raise InputError(
            f"The split of {host.name(bus)} moves {n_moved} of its {n_branches} branches in service. "
            f"A remedy leaves at least {MIN_BRANCHES_PER_HALF} on each half."
        )
    split = split._replace(branches=tuple(sorted(split.branches)), units=tuple(sorted(split.units)))
    return Action("split", subject=bus, split=split)


def _kinds_that_fit(host: Host, candidate: _Candidate) -> tuple[str, ...]:
    if isinstance(candidate, Action) or candidate.type == host.bus_type:
        return ("split",)
    table = host.tables[candidate.type]
    if (table.branches[candidate.row] >= 0).any():
        return ("open", "close", "shift")
    is_at_one_bus = table.units.shape[1] == 1
    return ("redispatch",) if is_at_one_bus else ()


def _openings(controls: Controls, elements: list[Element] | None) -> tuple[Ints, list[Action]]:
    """How to open each of the `elements` that is in service, or each openable element if that is None.

    Returns the branches of the elements that are simply one branch or coupler, and an action for each other element,
    such as a three-winding transformer.
    """
    host = controls.host
    if elements is None:
        rows_by_type = controls.openable_rows()
    else:
        rows_by_type = {
            element_type: ints([element.row for element in elements if element.type == element_type])
            for element_type in {element.type for element in elements}
        }
    branches = [ints()]
    actions = []
    for element_type, table in host.tables.items():
        rows = rows_by_type.get(element_type, ints())
        rows = rows[table.in_service[rows] & host.grid.closed[table.branches[rows]].any(axis=1)]
        if len(rows):
            is_one_branch = table.metered[rows] | host.grid.ideal[table.branches[rows, 0]]
            branches.append(table.branches[rows[is_one_branch], 0])
            actions += [controls.opening_action(Element(element_type, row)) for row in rows[~is_one_branch].tolist()]
    return np.concatenate(branches), actions


def _shifters(
    controls: Controls, flexibility: Flexibility, elements: list[Element] | None, shift_range: Any
) -> tuple[list[Action], list[SteplessShifter]]:
    """An action for each step of each shifter with steps, and the stepless shifters.

    Only the `elements` count, or all if that is None. An entry in `shift_range` replaces a transformer's own range.
    """
    shift_range = labels.as_mapping_if_empty(shift_range)
    if not (shift_range is None or isinstance(shift_range, Mapping)):
        raise InputError("shift_range must be a dict by transformer of (lowest, highest) or (lowest, highest, step).")
    host = controls.host
    steps: list[Action] = []
    stepless: list[SteplessShifter] = []
    with_given_range = set()
    for label, degrees in (shift_range or {}).items():
        for transformer in labels.elements(host, [label], host.transformer_type):
            given_range = _read_shift_range(host, transformer, degrees)
            given_steps, given_stepless = _shifter_in_range(controls, transformer, given_range)
            with_given_range.add(transformer)
            if elements is None or transformer in elements:
                steps += given_steps
                stepless += given_stepless
    if elements != []:
        host_steps, host_stepless = flexibility.shifters(elements)
        steps += [action for action in host_steps if action.subject not in with_given_range]
        stepless += [shifter for shifter in host_stepless if shifter.subject not in with_given_range]
    return steps, stepless


def _shifter_in_range(
    controls: Controls, transformer: Element, degrees: _ShiftRange
) -> tuple[list[Action], list[SteplessShifter]]:
    """Either an action for each step of the range, the nearest to the present angle first, or one stepless shifter."""
    host = controls.host
    branch = int(host.tables[transformer.type].branches[transformer.row, 0])
    present_shift = host.grid.shift[branch]
    # The range is for the host's own angle column. The branch's shift also has what the taps add.
    tap_shift = float(present_shift - np.radians(controls.angle_degrees(transformer)))
    if degrees.step is None:
        lowest = np.radians(degrees.lowest) + tap_shift
        highest = np.radians(degrees.highest) + tap_shift
        return [], [SteplessShifter(subject=transformer, branch=branch, lowest=lowest, highest=highest)]
    step_numbers = np.arange((degrees.highest - degrees.lowest) / degrees.step + _STEP_TOLERANCE)
    shifts = np.radians(degrees.lowest + degrees.step * step_numbers) + tap_shift
    nearest_first = shifts[np.argsort(np.abs(shifts - present_shift), kind="stable")].tolist()
    actions = [
        Action("shift", subject=transformer, tunings=(Tuning(branch=branch, shift=shift),)) for shift in nearest_first
    ]
    return actions, []


def _read_shift_range(host: Host, transformer: Element, degrees: Any) -> _ShiftRange:
    """Check one entry of `shift_range`."""
    if transformer.type != host.transformer_type:
        raise InputError(f"shift_range: {host.name(transformer)} is no two-winding transformer.")
    values = list(degrees) if labels.is_collection(degrees) else []
    has_step = len(values) == 3
    is_numeric = len(values) in (2, 3) and all(
        isinstance(value, Real) and np.isfinite(float(value)) for value in values
    )
    if not is_numeric or values[0] > values[1] or (has_step and values[2] <= 0):
        raise InputError(
            f"shift_range: {host.name(transformer)} needs (lowest, highest) or (lowest, highest, step) in degrees, "
            f"not {degrees!r}."
        )
    if has_step and values[1] - values[0] >= _MAX_SHIFT_STEPS * values[2]:
        raise InputError(
            f"shift_range: {host.name(transformer)} has more than {_MAX_SHIFT_STEPS:,} steps. Leave the step out."
        )
    return _ShiftRange(lowest=float(values[0]), highest=float(values[1]), step=float(values[2]) if has_step else None)


def _units_that_move_alone(host: Host) -> Ints:
    """The units that a split can move by themselves, because their element has no second port at the same bus."""
    units = [ints()]
    for table in host.tables.values():
        # Elements x ports, with -1 where an element lacks that port.
        bus = np.where(table.units >= 0, np.append(host.grid.unit_bus, -1)[table.units], -1)
        n_ports_at_same_bus = (bus[:, :, None] == bus[:, None, :]).sum(axis=2)
        units.append(table.units[(bus >= 0) & (n_ports_at_same_bus == 1)])
    return np.concatenate(units)


def _movable_units(controls: Controls, set_points: SetPoints, elements: list[Element] | None) -> MovableUnits:
    """The units in service that a redispatch may move.

    Those are the `elements`. If that is None, they are all controllable units, except for links and for storage with
    a state of charge.
    """
    if elements == [] or controls.why_no_redispatch():
        chosen = set_points.take(ints())
    elif elements is None:
        is_excepted = np.isin(set_points.role, (Role.LINK, Role.STORAGE_WITH_ENERGY))
        chosen = set_points.take(set_points.controllable & ~is_excepted)
    else:
        chosen = set_points.take(_set_point_positions(controls.host, set_points, elements))
    chosen = chosen.take(chosen.in_service)
    return MovableUnits(
        units=chosen.unit,
        lowest=chosen.lowest,
        highest=chosen.highest,
        weight=chosen.move_weight(),
        sheds_load=chosen.sheds_load,
    )


def _set_point_positions(host: Host, set_points: SetPoints, elements: list[Element]) -> Ints:
    """The position of each of the `elements` in `set_points`. An element that has none is refused."""
    position_of = {element: position for position, element in enumerate(set_points.elements)}
    for element in elements:
        if element not in position_of:
            types = dict.fromkeys(set_points.table[set_points.role != Role.LINK].tolist())
            raise InputError(
                f"{host.name(element)} has no set point with limits, so it cannot be redispatched. "
                f"Name elements of {', '.join(types)}."
            )
    return ints([position_of[element] for element in elements])
