"""Translate the core's actions to the elements of the user's network: as text, as a table, and as edits to make.

`remedies` makes a `Step` of each action, and describes it. `RemedyResult.apply` turns the steps into edits. Pickled
results hold `Step`, so its module and its fields must stay as they are.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...adapters.controls import Controls, Edits, Tap, elements_of
from ...adapters.host import Host
from ...adapters.parts import Element, SplitRows
from ...core.arrays import Floats, Ints, ints
from ...core.network.grid import Conditions
from ...core.network.system import DCSystem
from ...core.remedies.actions import Action, changed_conditions, changed_grid, raised_mw, shed_mw

# An angle is rounded to this many decimals, which removes the noise of converting it to rad and back.
_DEGREE_DECIMALS = 12
_ALL_SNAPSHOTS = -1


class Step(NamedTuple):
    """One action of a remedy, with the host's elements that it acts on."""

    action: Action
    subject: Element | None  # the branch, switch, transformer or bus; None for a redispatch
    members: list[Element]  # for a split, what moves to the new half; for a redispatch, the unit of each move
    setting: float  # a shifter's new tap position, or its new angle in degrees; NaN for other actions


class _ActionRow(NamedTuple):
    """A row of `RemedyResult.actions`. The fields are its columns."""

    position: int  # of the remedy in `RemedyResult.table`
    kind: str
    element_type: str
    element: Hashable  # its label
    tap_position: float
    shift_degree: float
    change_mw: float
    snapshot: int  # by position, or _ALL_SNAPSHOTS


def step_of(controls: Controls, action: Action) -> Step:
    """Look up the elements that the action's branches, bus and units belong to."""
    host = controls.host
    if action.moves:
        units = elements_of(host, units=[move.unit for move in action.moves])
        return Step(action=action, subject=None, members=units, setting=np.nan)
    if action.split:
        bus = Element(host.bus_type, action.split.bus)
        moved = list(dict.fromkeys(elements_of(host, action.split.branches, action.split.units)))
        return Step(action=action, subject=bus, members=moved, setting=np.nan)

    subject = action.subject if isinstance(action.subject, Element) else elements_of(host, action.switched)[0]
    setting = np.nan
    if isinstance(action.setting, Tap):
        setting = action.setting.position
    elif action.tunings:
        # A branch's shift includes what its taps add, so only the change carries over to the host's angle.
        tuning = action.tunings[0]
        change_degrees = float(np.degrees(tuning.shift - host.grid.shift[tuning.branch]))
        setting = round(controls.angle_degrees(subject) + change_degrees, _DEGREE_DECIMALS)
    return Step(action=action, subject=subject, members=[], setting=setting)


def describe_remedy(host: Host, steps: Sequence[Step]) -> str:
    """The `action` column of a remedy, such as "open line:3 + redispatch 12.00 MW"."""
    return " + ".join(_describe_step(host, step) for step in steps)


def _describe_step(host: Host, step: Step) -> str:
    action = step.action
    if step.subject is None:
        return _describe_redispatch(action)
    if action.kind == "split":
        return host.name(SplitRows(step.subject.row, tuple(step.members)))
    name = host.name(step.subject)
    if isinstance(action.setting, Tap):
        return f"shift {name} to {action.setting.column.removesuffix('_pos')} {action.setting.position}"
    if action.tunings:
        return f"{action.kind} {name} to {step.setting:.2f} degrees"
    return f"{action.kind} {name}"


def _describe_redispatch(action: Action) -> str:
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


def action_table(host: Host, steps_by_remedy: Sequence[Sequence[Step]], snapshots: pd.Index | None) -> pd.DataFrame:
    """`RemedyResult.actions`: a row for each element that a remedy touches.

    `snapshots` are the labels of the study's snapshots. Without any, the table has no `snapshot` column.
    """
    rows = [
        row
        for position, steps in enumerate(steps_by_remedy)
        for step in steps
        for row in _action_rows(host, position, step)
    ]
    table = pd.DataFrame(rows, columns=list(_ActionRow._fields))
    snapshot_positions = table.pop("snapshot")
    if snapshots is not None:
        labels = pd.Series([*snapshots.to_flat_index(), None])  # _ALL_SNAPSHOTS reads the None
        table["snapshot"] = labels.iloc[ints(snapshot_positions)].to_numpy()
    return table.astype({"position": int, "tap_position": float, "shift_degree": float, "change_mw": float})


def _action_rows(host: Host, position: int, step: Step) -> Iterator[_ActionRow]:
    """The rows for one step of the remedy at `position`."""

    def row(
        kind: str,
        element: Element,
        *,
        tap_position: float = np.nan,
        shift_degree: float = np.nan,
        change_mw: float = np.nan,
        snapshot: int = _ALL_SNAPSHOTS,
    ) -> _ActionRow:
        return _ActionRow(
            position=position,
            kind=kind,
            element_type=element.type,
            element=host.tables[element.type].labels[element.row],
            tap_position=tap_position,
            shift_degree=shift_degree,
            change_mw=change_mw,
            snapshot=snapshot,
        )

    action = step.action
    if step.subject is None:
        for unit, move in zip(step.members, action.moves, strict=True):
            yield row("shed" if move.sheds_load else action.kind, unit, change_mw=move.mw, snapshot=move.snapshot)
    elif isinstance(action.setting, Tap):
        yield row(action.kind, step.subject, tap_position=step.setting)
    else:
        yield row(action.kind, step.subject, shift_degree=step.setting)
        for member in step.members:
            yield row("move", member)


def edits_of(controls: Controls, steps: Sequence[Step], conditions: Conditions) -> Edits:
    """What to change in the host's network to take these steps. `conditions` has the units' power before them."""
    actions = [step.action for step in steps]
    units = np.unique(ints([move.unit for action in actions for move in action.moves]))
    power = _new_set_points(controls.host, actions, conditions, units)
    edits = Edits(opened=[], closed=[], taps=[], angles=[], splits=[], units=units, power=power)
    for step in steps:
        action = step.action
        if step.subject is None:  # a redispatch, which `power` covers
            continue
        if action.kind == "split":
            edits.splits.append(SplitRows(step.subject.row, tuple(step.members)))
        elif isinstance(action.setting, Tap):
            edits.taps.append((step.subject, action.setting))
        elif action.kind == "shift":
            edits.angles.append((step.subject, step.setting))
        elif action.kind == "close":
            edits.closed.append(step.subject)
        else:
            edits.opened.append(step.subject)
    return edits


def _new_set_points(host: Host, actions: Sequence[Action], conditions: Conditions, units: Ints) -> Floats:
    """`units` x snapshots: the MW that the redispatched units inject after the actions.

    A slack's set point is what it delivers in the power flow with the actions and without the outage.
    """
    changed = changed_conditions(conditions, actions)
    grid = changed_grid(host.grid, actions)
    if not np.isin(units, grid.slacks.unit).any():
        return changed.power[units]
    system = DCSystem(grid)
    planned_mw = changed.power[: len(grid.unit_bus)]  # without the units that the study added to reproduce given flows
    delivered_mw = system.base_case(Conditions(power=planned_mw, shift=changed.shift)).power
    return np.where(system.islands.energised[grid.unit_bus, None], delivered_mw, planned_mw)[units]
