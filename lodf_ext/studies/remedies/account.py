"""What a search says of itself: its verdict, what it tried, and where it stopped short."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ...adapters.flexibility import SetPoints
from ...adapters.host import Host
from ...caveats import Caveat, Weight
from ...core.arrays import floats, ints
from ...core.outages.response import OutageResponse
from ...core.remedies.actions import shed_mw
from ...core.remedies.problem import Remedy, RemedyProblem
from ...core.remedies.search import Search
from ...results.caveats import NOTHING_CHECKED, of_ratings, of_statuses
from ...results.moves import of_shed_load, of_unlimited_moves
from ...results.summary import counted
from ...results.tables import STATUS_NAMES
from .result import RemedyStatus

_NOUNS = {"open": "opening", "close": "closing", "split": "bus split", "shift": "shifter setting"}


def verdict(problem: RemedyProblem, found: Sequence[Remedy], best: str) -> tuple[RemedyStatus, str]:
    """`best` is the first remedy in words."""
    before = problem.before
    if not _carrying(problem, limited=True):
        return "unchecked", NOTHING_CHECKED
    if not before.overload:
        return "no_overload", "Nothing is overloaded, so no remedy is needed."
    if not found:
        return "no_remedy", f"Nothing helps: no action that was tried lowers the overload of {before.overload:,.2f} MW."
    if not found[0].overload:
        return "relieved", f"To remove the overload of {before.overload:,.2f} MW: {best}."
    return "reduced", (
        f"No remedy removes the overload of {before.overload:,.2f} MW. "
        f"The best leaves {found[0].overload:,.2f} MW: {best}."
    )


def _carrying(problem: RemedyProblem, *, limited: bool) -> int:
    limits, carrying = problem.start.limits, problem.start.monitors.can_carry_flow(problem.start.system)
    finite = np.isfinite(limits.normal) | (np.isfinite(limits.emergency) & bool(len(problem.cases)))
    return int((carrying & (finite.any(axis=1) if limited else ~finite.all(axis=1))).sum())


def unrated(problem: RemedyProblem) -> int:
    return _carrying(problem, limited=False)


def effort(search: Search, kinds: Sequence[str], why_no_redispatch: str | None) -> list[str]:
    settings, coverage, units = search.settings, search.coverage, int((~search.repertoire.movable.sheds_load).sum())
    parts = [counted(search.tried[kind], _NOUNS[kind]) for kind in kinds if kind in _NOUNS]
    if search.tried["redispatch"]:
        parts.append(f"the smallest redispatch of {counted(units, 'unit')}")
    lines = [f"Tried {', '.join(parts)}."] if parts else []
    if coverage.buses and not coverage.cut_short:
        buses = counted(coverage.buses, "bus", "buses")
        lines.append(f"Those are all the splits of {buses}, up to {coverage.most:,} per bus.")
    if "shift" in kinds and not search.tried["shift"] and len(kinds) == 1:
        lines.append("No phase shifter has a range. Give one in shift_range.")
    if "redispatch" in kinds and not search.tried["redispatch"]:
        lines.append(f"No redispatch was tried: {why_no_redispatch or 'no unit may move'}.")
    if settings.max_actions > 1:
        lines.append(
            f"Combinations of up to {settings.max_actions} actions come from a beam search, which extends the "
            f"{settings.beam_width:,} best at each step, and may miss the best combination."
        )
    return lines


def shortfalls(search: Search) -> list[str]:
    coverage, lines = search.coverage, []
    if coverage.cut_short:
        per_bus = f"{coverage.least:,}" + (f" to {coverage.most:,}" if coverage.most > coverage.least else "")
        lines.append(
            f"The search was cut short at {coverage.cut_short:,} of {counted(coverage.buses, 'bus', 'buses')}, "
            f"with {per_bus} splits tried per bus; raise max_splits for more."
        )
    if search.units_allowed is not None:
        lines.append(
            f"The redispatch was cut short at the {search.units_allowed:,} units with the most effect; "
            "raise max_units for more."
        )
    if search.unscreened:
        lines.append(
            f"The search was cut short after screening the list for the {search.settings.max_screenings:,} most "
            "promising actions; raise max_screenings for more."
        )
    if search.unsettled:
        lines.append("The search for a redispatch or an angle was cut short before it had heeded every contingency.")
    if search.estimated:
        lines.append(
            "With several slacks and a shared loss, the search was guided by estimates and may have missed an action."
        )
    return lines


def caveats(problem: RemedyProblem, names: pd.Index) -> list[Caveat]:
    """`names` are those of the problem's contingencies."""
    undetermined, findings = len(problem.start.monitors.undetermined), problem.before.findings
    doubts = list(of_ratings(_carrying(problem, limited=True), unrated(problem), undetermined, other_limits=1))
    if findings is not None:
        doubts += of_statuses(pd.Series(STATUS_NAMES[findings.status], names))
    return [*_own_loss(problem), *doubts]


def _own_loss(problem: RemedyProblem) -> list[Caveat]:
    """No overload is not all well, if the outage has cut something off."""
    intact, now = problem.system.islands, problem.start.system.islands
    if np.array_equal(intact.island, now.island) and np.array_equal(intact.energised, now.energised):
        return []
    response = OutageResponse(problem.system, problem.outage, problem.conditions.participation)
    if not response.causes_islanding:
        return []
    after = response.after(problem.system.base_case(problem.conditions))
    load, generation = after.lost_load.max(), after.lost_generation.max()
    what = "takes the slack away" if np.array_equal(intact.island, now.island) else "splits the grid"
    message = f"The outage {what}, and costs {load:,.2f} MW of load and {generation:,.2f} MW of generation."
    return [Caveat("lost_load", 1, Weight.NOTE, message)]


def of_moves(host: Host, set_points: SetPoints, found: Sequence[Remedy]) -> Iterator[Caveat]:
    """Say if the best remedy sheds load, and if any listed one moves a unit that has no limit."""
    if found and (best_shed_mw := shed_mw(found[0].actions)):
        units = ints([move.unit for action in found[0].actions for move in action.moves if move.sheds_load])
        yield of_shed_load(host, units, best_shed_mw, "As a last resort, the best remedy sheds")
    moves = [move for remedy in found for action in remedy.actions for move in action.moves]
    set_point_of_unit = np.full(len(host.grid.unit_bus), -1)
    set_point_of_unit[set_points.unit] = np.arange(len(set_points.unit))
    yield from of_unlimited_moves(
        host,
        set_points,
        moved=set_point_of_unit[ints([move.unit for move in moves])],
        snapshot=ints([move.snapshot for move in moves]),
        change_mw=floats([move.mw for move in moves]),
    )
