"""The caveats that studies share: when each arises, what it weighs, and its words."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping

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
NO_CONTINGENCIES = pd.DataFrame({"status": [], "lost_load_mw": [], lost_load.VIOLATION: []})
# A bus without voltage limits makes a result unproven only if its voltage leaves this band, in per unit.
_USUAL_VOLTAGES = 0.9, 1.1
_LEAST_PERCENT = 1e-6  # of the load; less is rounding
_BY_STATUS: dict[str, tuple[CaveatKind, Weight, str]] = {
    "diverged": ("unsolved", Weight.NOT_SECURE, "whose power flow diverged"),
    "singular": ("unsolved", Weight.NOT_SECURE, "with no DC power flow"),
    "unbalanced": ("unit_limits", Weight.DECISIVE, "for whose loss the participating units lack room"),
    "out_of_service": ("skipped", Weight.NOTE, "whose elements are out of service already"),
}


def contingency_count(number: int) -> str:
    return counted(number, "contingency", "contingencies")


def of_ratings(checked: int, unrated: int, undetermined: int = 0, *, other_limits: int = 0) -> Iterator[Caveat]:
    """From the numbers of monitored rows with a limit, without one, and without a known flow.

    Unrated branches are decisive if they are the majority.
    """
    if not checked and not other_limits:
        yield Caveat("unrated", unrated, Weight.NOT_SECURE, NOTHING_CHECKED)
    if unrated:
        message = f"Not checked, for want of a rating: {counted(unrated, 'branch', 'branches')}."
        yield Caveat("unrated", unrated, Weight.DECISIVE if unrated > checked else Weight.NOTE, message)
    if undetermined:
        message = f"Not checked, being undetermined in a loop: {counted(undetermined, 'coupler')}."
        yield Caveat("undetermined", undetermined, Weight.NOT_SECURE, message)


def of_voltage_limits(without_limits: pd.DataFrame, checked: int) -> Iterator[Caveat]:
    """`without_limits` has the rows of `ACResult.buses` for the buses that have no limit."""
    voltages = without_limits.filter(like="vm_pu")
    if not (count := int(voltages.notna().any(axis=1).sum())):
        return
    lowest, highest = voltages.min(axis=None), voltages.max(axis=None)
    subject = f"The voltage of {counted(count, 'bus', 'buses')} was not" if checked else "No voltage was"
    message = (
        f"{subject} checked, for want of limits. They range from {lowest:.3f} to {highest:.3f} pu. "
        "Pass min_vm_pu and max_vm_pu."
    )
    unusual = lowest < _USUAL_VOLTAGES[0] - 1e-6 or highest > _USUAL_VOLTAGES[1] + 1e-6
    yield Caveat("unrated", count, Weight.DECISIVE if unusual else Weight.NOTE, message)


def of_cap(kept: int, found: int, noun: str = "violations") -> Iterator[Caveat]:
    if kept < found:
        message = f"The table is capped at the worst {kept:,} of {found:,} {noun}; raise max_violations for more."
        yield Caveat("capped", found - kept, Weight.NOTE, message)


def of_statuses(statuses: "pd.Series[str]") -> Iterator[Caveat]:
    """From the status of each contingency."""
    values = statuses.to_numpy()
    unusual = np.flatnonzero(values != "ok")
    for status, (kind, weight, words) in _BY_STATUS.items():
        if len(names := statuses.index[unusual[values[unusual] == status]]):
            weight = max(weight, Weight.DECISIVE) if len(names) == len(statuses) else weight
            yield Caveat(kind, len(names), weight, f"{contingency_count(len(names))} {words}: {list_names(names)}.")


def of_host_errors(errors: Mapping[Hashable, str]) -> Iterator[Caveat]:
    """A caveat for each thing that the host has said, from the errors by contingency."""
    for error in dict.fromkeys(errors.values()):
        names = [name for name, own in errors.items() if own == error]
        message = f"{contingency_count(len(names))} that the host could not solve: {list_names(names)}. {error}"
        yield Caveat("unsolved", len(names), Weight.NOT_SECURE, message)


def of_contingencies(table: pd.DataFrame, names: Names | None) -> Iterator[Caveat]:
    """Those that could not be solved, and those that lose load without violating the criterion."""
    yield from of_statuses(table["status"])
    judged = lost_load.VIOLATION in table
    loses = (table["lost_load_mw"] > TOLERANCE_MW) | (table.get(lost_load.PERCENT, 0.0) > _LEAST_PERCENT)
    lost = table["lost_load_mw"][loses & ~table.get(lost_load.VIOLATION, np.False_)]
    if len(lost):
        worst = str(lost.index[lost.argmax()])
        worst = worst if names is None else names.explained(worst)
        message = (
            f"Up to {lost.max():,.2f} MW of load is lost, without {worst}. "
            f"Lost load under {contingency_count(len(lost))} "
            + ("does not count against the verdict." if judged else "was not judged by the release that stored this.")
        )
        yield Caveat("lost_load", len(lost), Weight.NOTE if judged else Weight.DECISIVE, message)


def of_operation(operation: OperatingStates, max_lost_load_mw: float | None = None) -> Iterator[Caveat]:
    """What the network and its intact state give rise to."""
    yield from operation.host.caveats(operation.source, operation.times)
    if (dead := operation.dead_load).mw > TOLERANCE_MW:
        limit = np.inf if max_lost_load_mw is None else max_lost_load_mw
        decisive = too_much_lost(np.array(dead.mw), np.array(dead.share), limit)
        message = (
            f"In the intact grid, no slack supplies {dead.mw:,.2f} MW of load at bus "
            f"{list_names(operation.host.buses[dead.buses])}. That part of the grid is not studied."
        )
        yield Caveat("lost_load", len(dead.buses), Weight.DECISIVE if decisive else Weight.NOTE, message)


def of_units(excesses: Iterable[Excess], host: Host, name_of_case: Callable[[int], object]) -> Iterator[Caveat]:
    """A caveat for each kind of limit that units go beyond.

    It is decisive where the power flow relies on what the unit cannot give: a slack's MW above its maximum, or the Mvar
    with which another unit holds its voltage. A surplus can be curtailed, and a set point is the user's own choice.
    """
    groups: dict[tuple[UnitLimit, bool], list[Excess]] = {}
    shedding: list[Excess] = []
    for excess in excesses:
        if excess.limit == UnitLimit.MAX_P and excess.unit in host.load_shedding:
            shedding.append(excess)
        else:
            groups.setdefault((excess.limit, excess.slack), []).append(excess)
    if shedding:
        yield _of_load_shedding(shedding, host, name_of_case)
    for (limit, slack), found in sorted(groups.items()):
        if limit == UnitLimit.LINK:
            yield _of_links(found, host, name_of_case)
            continue
        worst, reactive = found[0], limit in (UnitLimit.MAX_Q, UnitLimit.MIN_Q)
        side = "above its maximum" if limit in (UnitLimit.MAX_P, UnitLimit.MAX_Q) else "below its minimum"
        when = "in the intact grid" if worst.case == INTACT else f"without {name_of_case(worst.case)}"
        message = (
            f"{'The slack ' * slack}{host.unit_names(ints([worst.unit]))[0]} is {worst.amount:,.2f} "
            f"{'Mvar' if reactive else 'MW'} {side} {when}."
        )
        if len(found) > 1:
            message += f" So {'is' if len(found) == 2 else 'are'} {counted(len(found) - 1, 'other unit')}, by less."
        if reactive and not slack:
            message += f" {host.reactive_limit_remedy}"
        decisive = not slack if reactive else slack and limit == UnitLimit.MAX_P
        yield Caveat("unit_limits", len(found), Weight.DECISIVE if decisive else Weight.NOTE, message)


def _of_links(found: list[Excess], host: Host, name_of_case: Callable[[int], object]) -> Caveat:
    worst, links = found[0], host.unit_names(ints([excess.unit for excess in found]))
    name = host.unit_names(ints([worst.unit]))[0]
    message = (
        f"Without {name_of_case(worst.case)}, one end of {name} has no supply, yet the host's power flow keeps its "
        f"{worst.amount:,.2f} MW at the other. To have it trip too, add it to that contingency."
    )
    if others := [other for other in links if other != name]:
        message += f" The same goes for {list_names(others)}."
    return Caveat("model", len(links), Weight.DECISIVE, message)


def _of_load_shedding(excesses: list[Excess], host: Host, name_of_case: Callable[[int], object]) -> Caveat:
    """The maximum of a load-shedding generator counts as zero, so its excess is the load that it sheds."""
    worst = excesses[0]
    count = len({excess.unit for excess in excesses})
    when = "in the intact grid" if worst.case == INTACT else f"as the slack without {name_of_case(worst.case)}"
    message = f"{host.unit_names(ints([worst.unit]))[0]} sheds up to {worst.amount:,.2f} MW of load {when}."
    if count > 1:
        message += f" Less is shed by {counted(count - 1, 'other load-shedding generator')}."
    return Caveat("load_shedding", count, Weight.DECISIVE, message)
