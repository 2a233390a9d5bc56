"""The core's actions as elements of the user's network: as text, as a table, and as edits."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...adapters.controls import Controls, Edits, Tap, elements_of
from ...adapters.parts import Element, SplitRows
from ...core.arrays import Floats, ints
from ...core.network.grid import Conditions
from ...core.network.system import DCSystem
from ...core.remedies.actions import Action, changed_conditions, changed_grid, raised_mw, shed_mw


class Step(NamedTuple):
    """An action, with the elements that it names."""

    action: Action
    subject: Element | None  # None for a redispatch
    members: list[Element]  # what moves to the new half, or the unit of each move
    setting: float  # a shifter's tap position or degrees


def step_of(controls: Controls, action: Action) -> Step:
    host = controls.host
    if action.moves:
        return Step(action, None, elements_of(host, units=[move.unit for move in action.moves]), np.nan)
    if action.split:
        bus, branches, units = action.split
        return Step(
            action, Element(host.bus_type, bus), list(dict.fromkeys(elements_of(host, branches, units))), np.nan
        )
    subject = action.subject if isinstance(action.subject, Element) else elements_of(host, action.switched)[0]
    if isinstance(action.setting, Tap):
        return Step(action, subject, [], action.setting.position)
    turned = [np.degrees(tuning.shift - host.grid.shift[tuning.branch]) for tuning in action.tunings]
    return Step(action, subject, [], round(controls.angle(subject) + float(turned[0]), 12) if turned else np.nan)


def text_of(controls: Controls, step: Step) -> str:
    name, action = controls.host.name, step.action
    if step.subject is None:
        return _redispatch_in_words(action)
    if action.kind == "split":
        return name(SplitRows(step.subject.row, tuple(step.members)))
    if isinstance(action.setting, Tap):
        return f"shift {name(step.subject)} to {action.setting.column.removesuffix('_pos')} {action.setting.position}"
    return f"{action.kind} {name(step.subject)}" + (f" to {step.setting:.2f} degrees" if action.tunings else "")


def _redispatch_in_words(action: Action) -> str:
    redispatch = f"redispatch {raised_mw([action]):,.2f} MW"
    if not shed_mw([action]):
        return redispatch
    shed = f"shed {shed_mw([action]):,.2f} MW of load"
    return f"{redispatch} and {shed}" if raised_mw([action]) else shed


def kind_of(actions: Sequence[Action]) -> str:
    """The `kind` column of a remedy, such as "open+redispatch"."""
    kinds: list[str] = [action.kind for action in actions]
    if shed_mw(actions):
        kinds.append("shed")
    return "+".join(kinds)


def action_table(controls: Controls, rows: Sequence[Sequence[Step]], snapshots: pd.Index | None) -> pd.DataFrame:
    """A row for each element that a remedy touches."""
    host = controls.host

    def records(step: Step) -> Iterator[tuple[Any, ...]]:
        """Kind, element, tap position, degrees, MW and snapshot."""
        action, tapped = step.action, isinstance(step.action.setting, Tap)
        if step.subject is not None:
            yield action.kind, step.subject, *((step.setting, np.nan) if tapped else (np.nan, step.setting)), np.nan, -1
            yield from (("move", item, np.nan, np.nan, np.nan, -1) for item in step.members)
        else:
            for item, move in zip(step.members, action.moves, strict=True):
                yield "shed" if move.sheds_load else action.kind, item, np.nan, np.nan, move.mw, move.snapshot

    listed = [
        (position, kind, item.type, host.tables[item.type].labels[item.row], *rest)
        for position, steps in enumerate(rows)
        for step in steps
        for kind, item, *rest in records(step)
    ]
    numeric = dict.fromkeys(["tap_position", "shift_degree", "change_mw"], float)
    table = pd.DataFrame(listed, columns=["position", "kind", "element_type", "element", *numeric, "snapshot"])
    times = table.pop("snapshot")
    if snapshots is not None:
        table["snapshot"] = pd.Series([*snapshots.to_flat_index(), None]).iloc[ints(times)].to_numpy()
    return table.astype({"position": int, **numeric})


def edits_of(controls: Controls, steps: Sequence[Step], conditions: Conditions) -> Edits:
    units = np.unique(ints([move.unit for step in steps for move in step.action.moves]))
    edits = Edits([], [], [], [], [], units, _power(controls, [step.action for step in steps], conditions, units))
    for action, subject, members, setting in steps:
        if subject is None:
            continue
        if action.kind == "split":
            edits.splits.append(SplitRows(subject.row, tuple(members)))
        elif isinstance(action.setting, Tap):
            edits.taps.append((subject, action.setting))
        elif action.kind == "shift":
            edits.angles.append((subject, setting))
        else:
            (edits.closed if action.kind == "close" else edits.opened).append(subject)
    return edits


def _power(controls: Controls, actions: Sequence[Action], conditions: Conditions, units: Any) -> Floats:
    """The redispatched units' new set points. A slack's is what it delivers in the intact grid."""
    changed = changed_conditions(conditions, actions)
    grid = changed_grid(controls.host.grid, actions)
    if not np.isin(units, grid.slacks.unit).any():
        return changed.power[units]
    system, power = DCSystem(grid), changed.power[: len(grid.unit_bus)]
    delivered = system.base_case(Conditions(power, shift=changed.shift)).power
    return np.where(system.islands.energised[grid.unit_bus, None], delivered, power)[units]
