"""The caveats that several studies share: when each arises, how much it weighs, and its message.

A caveat is a reason to doubt a result, such as a branch that could not be checked. Its `Weight` says what it does to a
result without violations: a NOTE leaves the verdict "secure", a DECISIVE one makes it "unproven", and NOT_SECURE also
makes `result.secure` False.

Each public function here yields the caveats on one subject, which may be none. The studies call them, and `verdict.py`
weighs what they yield.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import list_names
from ..caveats import Caveat, CaveatKind, Weight
from ..core.arrays import ints
from ..core.outages.cases import INTACT
from ..core.screening.limits import TOLERANCE_MW
from ..core.screening.supply import Excess, UnitLimit, too_much_lost
from ..inputs.operation import OperatingStates
from . import lost_load
from .names import Names
from .summary import counted

NOTHING_CHECKED = "Nothing was checked. Monitor branches that are in service, and give them ratings."
# An empty table of contingencies, with the columns that `contingency_caveats` and the verdict read.
NO_CONTINGENCIES = pd.DataFrame({"status": [], "lost_load_mw": [], lost_load.VIOLATION_COLUMN: []})

# A bus without voltage limits makes a result unproven only if its voltage leaves this band by more than the tolerance.
_USUAL_MIN_VM_PU = 0.9
_USUAL_MAX_VM_PU = 1.1
_VM_TOLERANCE_PU = 1e-6
_LOST_LOAD_TOLERANCE_PERCENT = 1e-6  # of the load; less is rounding
_UNENFORCEABLE_LIMIT = "The power flow does not enforce the limits of a slack, or of a generator that is set to PQ."


class _StatusCaveat(NamedTuple):
    """The caveat that contingencies with a certain status give rise to."""

    kind: CaveatKind
    weight: Weight
    clause: str  # follows "3 contingencies" in the message


_CAVEAT_BY_STATUS = {
    "diverged": _StatusCaveat(kind="unsolved", weight=Weight.NOT_SECURE, clause="whose power flow diverged"),
    "singular": _StatusCaveat(kind="unsolved", weight=Weight.NOT_SECURE, clause="with no DC power flow"),
    "unbalanced": _StatusCaveat(
        kind="unit_limits", weight=Weight.DECISIVE, clause="for whose loss the participating units lack room"
    ),
    "out_of_service": _StatusCaveat(
        kind="skipped", weight=Weight.NOTE, clause="whose elements are out of service already"
    ),
}


def contingency_count(number: int) -> str:
    """Return "1 contingency", "2 contingencies" and so on."""
    return counted(number, "contingency", "contingencies")


def rating_caveats(checked: int, unrated: int, undetermined: int = 0, *, other_limits: int = 0) -> Iterator[Caveat]:
    """Yield the caveats on monitored rows that could not be checked.

    The arguments count the monitored rows with a limit, those without one, and the couplers whose flow is not known.
    `other_limits` counts anything else that was checked, such as bus voltages. Unrated branches are decisive if they
    are the majority.
    """
    if not checked and not other_limits:
        yield Caveat(kind="unrated", affected=unrated, weight=Weight.NOT_SECURE, message=NOTHING_CHECKED)
    if unrated:
        message = f"Not checked, for want of a rating: {counted(unrated, 'branch', 'branches')}."
        weight = Weight.DECISIVE if unrated > checked else Weight.NOTE
        yield Caveat(kind="unrated", affected=unrated, weight=weight, message=message)
    if undetermined:
        message = f"Not checked, being undetermined in a loop: {counted(undetermined, 'coupler')}."
        yield Caveat(kind="undetermined", affected=undetermined, weight=Weight.NOT_SECURE, message=message)


def voltage_limit_caveats(without_limits: pd.DataFrame, checked: int) -> Iterator[Caveat]:
    """Yield a caveat if some buses have a voltage but no limits. It is decisive if one of those voltages is unusual.

    `without_limits` holds the rows of `ACResult.buses` for those buses, and `checked` counts the buses with limits.
    """
    voltages = without_limits.filter(like="vm_pu")
    n_buses = int(voltages.notna().any(axis=1).sum())
    if not n_buses:
        return
    lowest_pu = voltages.min(axis=None)
    highest_pu = voltages.max(axis=None)
    subject = f"The voltage of {counted(n_buses, 'bus', 'buses')} was not" if checked else "No voltage was"
    message = (
        f"{subject} checked, for want of limits. They range from {lowest_pu:.3f} to {highest_pu:.3f} pu. "
        "Pass min_vm_pu and max_vm_pu."
    )
    unusual = lowest_pu < _USUAL_MIN_VM_PU - _VM_TOLERANCE_PU or highest_pu > _USUAL_MAX_VM_PU + _VM_TOLERANCE_PU
    yield Caveat(kind="unrated", affected=n_buses, weight=Weight.DECISIVE if unusual else Weight.NOTE, message=message)


def capped_table_caveats(kept: int, found: int, noun: str = "violations") -> Iterator[Caveat]:
    """Yield a note if `max_violations` has cut a table down to `kept` of the `found` violations."""
    if kept < found:
        message = f"The table is capped at the worst {kept:,} of {found:,} {noun}; raise max_violations for more."
        yield Caveat(kind="capped", affected=found - kept, weight=Weight.NOTE, message=message)


def status_caveats(statuses: "pd.Series[str]") -> Iterator[Caveat]:
    """Yield a caveat for each status that casts doubt on a result, given the status of each contingency by name.

    Such a status is at least decisive if every contingency has it.
    """
    values = statuses.to_numpy()
    not_ok = np.flatnonzero(values != "ok")
    for status, caveat in _CAVEAT_BY_STATUS.items():
        names = statuses.index[not_ok[values[not_ok] == status]]
        if len(names):
            weight = max(caveat.weight, Weight.DECISIVE) if len(names) == len(statuses) else caveat.weight
            message = f"{contingency_count(len(names))} {caveat.clause}: {list_names(names)}."
            yield Caveat(kind=caveat.kind, affected=len(names), weight=weight, message=message)


def host_error_caveats(errors: Mapping[Hashable, str]) -> Iterator[Caveat]:
    """Yield a caveat for each distinct error of the host's solver, given the message for each failed contingency."""
    for error in dict.fromkeys(errors.values()):
        names = [name for name, its_error in errors.items() if its_error == error]
        message = f"{contingency_count(len(names))} that the host could not solve: {list_names(names)}. {error}"
        yield Caveat(kind="unsolved", affected=len(names), weight=Weight.NOT_SECURE, message=message)


def contingency_caveats(table: pd.DataFrame, names: Names | None) -> Iterator[Caveat]:
    """Yield the caveats on contingencies that were not solved, or that lose load without violating the criterion.

    `table` is like `ScreenResult.contingencies`. One that an earlier release has stored may lack the columns of the
    lost-load criterion, and then any lost load is decisive. `names` puts the worst contingency into words.
    """
    yield from status_caveats(table["status"])

    lost_percent = table.get(lost_load.PERCENT_COLUMN, 0.0)
    loses_load = (table["lost_load_mw"] > TOLERANCE_MW) | (lost_percent > _LOST_LOAD_TOLERANCE_PERCENT)
    tolerated_mw = table["lost_load_mw"][loses_load & ~table.get(lost_load.VIOLATION_COLUMN, np.False_)]
    if not len(tolerated_mw):
        return
    worst = str(tolerated_mw.index[tolerated_mw.argmax()])
    if names is not None:
        worst = names.explained(worst)
    if lost_load.VIOLATION_COLUMN in table:
        weight = Weight.NOTE
        consequence = "does not count against the verdict."
    else:
        weight = Weight.DECISIVE
        consequence = "was not judged by the release that stored this."
    message = (
        f"Up to {tolerated_mw.max():,.2f} MW of load is lost, without {worst}. "
        f"Lost load under {contingency_count(len(tolerated_mw))} {consequence}"
    )
    yield Caveat(kind="lost_load", affected=len(tolerated_mw), weight=weight, message=message)


def base_case_caveats(operation: OperatingStates, max_lost_load_mw: float | None = None) -> Iterator[Caveat]:
    """Yield the caveats on the network and its base case: the host's own, and one on load that no slack supplies.

    That load is decisive if a contingency would not be allowed to lose as much.
    """
    yield from operation.host.caveats(operation.source, operation.times)

    dead_load = operation.dead_load
    if dead_load.mw > TOLERANCE_MW:
        limit_mw = np.inf if max_lost_load_mw is None else max_lost_load_mw
        is_decisive = too_much_lost(np.array(dead_load.mw), np.array(dead_load.share), limit_mw)
        message = (
            f"In the intact grid, no slack supplies {dead_load.mw:,.2f} MW of load at bus "
            f"{list_names(operation.host.buses[dead_load.buses])}. That part of the grid is not studied."
        )
        weight = Weight.DECISIVE if is_decisive else Weight.NOTE
        yield Caveat(kind="lost_load", affected=len(dead_load.buses), weight=weight, message=message)


def unit_limit_caveats(
    excesses: Iterable[Excess], host: Host, name_of_case: Callable[[int], object], *, limits_are_enforced: bool = False
) -> Iterator[Caveat]:
    """Yield a caveat for each kind of limit that units go beyond, with slacks apart from the other units.

    `excesses` come largest first. `name_of_case` gives the name of a contingency from its position.
    `limits_are_enforced` says that an AC power flow has held the units to their reactive limits where it can.
    """
    groups: dict[tuple[UnitLimit, bool], list[Excess]] = {}
    shedding: list[Excess] = []
    for excess in excesses:
        if excess.limit == UnitLimit.MAX_P and excess.unit in host.load_shedding:
            shedding.append(excess)
        else:
            groups.setdefault((excess.limit, excess.slack), []).append(excess)
    if shedding:
        yield _load_shedding_caveat(shedding, host, name_of_case)
    for (limit, _), group in sorted(groups.items()):
        if limit == UnitLimit.LINK:
            yield _link_caveat(group, host, name_of_case)
        elif limit == UnitLimit.VOLTAGE_TARGET:
            yield _voltage_target_caveat(group, host, name_of_case)
        else:
            remedy = _UNENFORCEABLE_LIMIT if limits_are_enforced else host.reactive_limit_remedy
            yield _unit_limit_caveat(group, host, name_of_case, remedy)


def _unit_limit_caveat(
    excesses: list[Excess], host: Host, name_of_case: Callable[[int], object], reactive_remedy: str
) -> Caveat:
    """Return the caveat on units that go beyond the same kind of limit. It names the first, which goes furthest.

    It is decisive where the power flow relies on what the unit cannot give: a slack's MW above its maximum, or the Mvar
    with which another unit holds its voltage. A surplus can be curtailed, and a set point is the user's own choice.
    """
    worst = excesses[0]
    is_reactive = worst.limit in (UnitLimit.MAX_Q, UnitLimit.MIN_Q)

    name = host.unit_names(ints([worst.unit]))[0]
    subject = f"The slack {name}" if worst.slack else name
    side = "above its maximum" if worst.limit in (UnitLimit.MAX_P, UnitLimit.MAX_Q) else "below its minimum"
    when = "in the intact grid" if worst.case == INTACT else f"without {name_of_case(worst.case)}"
    message = f"{subject} is {worst.amount:,.2f} {'Mvar' if is_reactive else 'MW'} {side} {when}."
    n_others = len(excesses) - 1
    if n_others:
        message += f" So {'is' if n_others == 1 else 'are'} {counted(n_others, 'other unit')}, by less."

    lacks_reactive_power = is_reactive and not worst.slack
    lacks_active_power = worst.slack and worst.limit == UnitLimit.MAX_P
    if lacks_reactive_power:
        message += f" {reactive_remedy}"
    weight = Weight.DECISIVE if lacks_reactive_power or lacks_active_power else Weight.NOTE
    return Caveat(kind="unit_limits", affected=len(excesses), weight=weight, message=message)


def _voltage_target_caveat(excesses: list[Excess], host: Host, name_of_case: Callable[[int], object]) -> Caveat:
    """Return the note on units that stay at a reactive limit, though a real voltage regulator would leave it."""
    worst = excesses[0]
    when = "in the intact grid" if worst.case == INTACT else f"without {name_of_case(worst.case)}"
    message = (
        f"{host.unit_names(ints([worst.unit]))[0]} stays at a reactive limit {when}, though its voltage is "
        f"{worst.amount / 100:.2g} pu on the wrong side of its target. As in runpp, no unit is released."
    )
    if len(excesses) > 1:
        message += f" The same goes for {counted(len(excesses) - 1, 'other unit')}, by less."
    return Caveat(kind="model", affected=len(excesses), weight=Weight.NOTE, message=message)


def new_slack_caveats(
    new_slacks: Mapping[int, int], host: Host, name_of_case: Callable[[int], object]
) -> Iterator[Caveat]:
    """Yield a note if a generator has replaced a lost slack. `new_slacks` has that unit by case."""
    if new_slacks:
        case = min(new_slacks)
        name = host.unit_names(ints([new_slacks[case]]))[0]
        message = f"Without {name_of_case(case)}, the grid has lost its slack, and {name} is the angle reference."
        if len(new_slacks) > 1:
            message += f" A generator replaces the slack under {contingency_count(len(new_slacks))} in all."
        yield Caveat(kind="model", affected=len(new_slacks), weight=Weight.NOTE, message=message)


def _link_caveat(excesses: list[Excess], host: Host, name_of_case: Callable[[int], object]) -> Caveat:
    """Return the caveat on links that keep running at one end, though an outage has cut off the other."""
    worst = excesses[0]
    links = host.unit_names(ints([excess.unit for excess in excesses]))
    name = host.unit_names(ints([worst.unit]))[0]
    message = (
        f"Without {name_of_case(worst.case)}, one end of {name} has no supply, yet the host's power flow keeps its "
        f"{worst.amount:,.2f} MW at the other. To have it trip too, add it to that contingency."
    )
    others = [link for link in links if link != name]
    if others:
        message += f" The same goes for {list_names(others)}."
    return Caveat(kind="model", affected=len(links), weight=Weight.DECISIVE, message=message)


def _load_shedding_caveat(excesses: list[Excess], host: Host, name_of_case: Callable[[int], object]) -> Caveat:
    """Return the caveat on shed load. A shedding generator's maximum counts as zero, so its excess is what it sheds."""
    worst = excesses[0]
    count = len({excess.unit for excess in excesses})
    when = "in the intact grid" if worst.case == INTACT else f"as the slack without {name_of_case(worst.case)}"
    message = f"{host.unit_names(ints([worst.unit]))[0]} sheds up to {worst.amount:,.2f} MW of load {when}."
    if count > 1:
        message += f" Less is shed by {counted(count - 1, 'other load-shedding generator')}."
    return Caveat("load_shedding", count, Weight.DECISIVE, message)
