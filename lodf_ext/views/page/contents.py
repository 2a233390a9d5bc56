"""What each kind of result has to say: its verdict, what it did not check, and its tables."""

import re
from functools import singledispatch
from typing import NamedTuple

import pandas as pd

from ...errors import InputError
from ...results.ac import ACResult
from ...results.overloads import Overloads
from ...results.summary import counted
from ...results.verdict import VERDICT_WORDS, Assessment
from ...studies.dispatch.result import SOLVED, DispatchResult, set_point_rows
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from . import sections
from .sections import Section
from .subjects import Subjects
from .unchecked import AC_MODEL, DC_MODEL, gaps, left_aside, unrated_branches

_OVERLOADS = "Worst first. A new one is caused by the outage; a worse one was there in the intact grid."


class Contents(NamedTuple):
    study: str
    verdict: str
    summary: list[str]
    unchecked: list[str]
    tables: list[Section]  # the map follows these
    appendix: list[Section]
    cases: pd.DataFrame  # by contingency, in the order to offer them on the map
    unrated: pd.MultiIndex | None = None  # where the result tells which they are
    dropped: int = 0  # violations that the result itself does not list


@singledispatch
def contents_of(result: object, subjects: Subjects) -> Contents:
    raise InputError(
        "Expected what screen(), screen_n2(), screen_ac() or secure_dispatch() returned, "
        f"but got a {type(result).__name__}."
    )


@contents_of.register
def _screening(result: ScreenResult, subjects: Subjects) -> Contents:
    cases, unrated = result.contingencies, unrated_branches(result, result.branches, subjects)
    unchecked = [*gaps(result, subjects), *left_aside(result.branches.index, cases.index, subjects), DC_MODEL]
    return Contents(
        "DC contingency screening", VERDICT_WORDS[result.verdict], _summary(result), unchecked,
        [_overloads(result, cases.index), sections.cases("Contingencies", cases, "contingencies")],
        [_branches(result.branches, unrated)], cases, unrated, result.violation_count - len(result.violations),
    )  # fmt: skip


@contents_of.register
def _screening_in_ac(result: ACResult, subjects: Subjects) -> Contents:
    cases, unrated = result.contingencies, unrated_branches(result, result.branches, subjects)
    unchecked = [*gaps(result, subjects), *left_aside(result.branches.index, cases.index, subjects), AC_MODEL]
    about = "The furthest beyond its limit first."
    voltages = result.voltage_violations
    tables = [
        _overloads(result, cases.index)._replace(title="Thermal violations"),
        sections.violations("Voltage violations", about, voltages, "voltage_violations", cases.index, "vm_pu"),
        sections.cases("Contingencies", cases, "contingencies"),
    ]
    about = "Each bus's lowest and highest voltage after any contingency, and their causes."
    buses = sections.ranked("Buses", about, result.buses, "buses", "min_vm_pu", ascending=True)
    buses = buses._replace(
        tiers=(buses.table["violations"] == 0).to_numpy(int), kept="those with violations, then the lowest"
    )
    found = result.violation_count + result.voltage_violation_count
    return Contents(
        "AC contingency screening", VERDICT_WORDS[result.verdict],
        _summary(result), unchecked, tables, [_branches(result.branches, unrated), buses], cases, unrated,
        found - len(result.violations) - len(voltages),
    )  # fmt: skip


@contents_of.register
def _pairs(result: N2Result, subjects: Subjects) -> Contents:
    unchecked, count = list(gaps(result, subjects)), len(subjects.in_service())
    if result.n1_violation_count:
        singles = counted(result.n1_violation_count, "violation")
        unchecked.append(f"Pairs that add to the {singles} of the intact grid and of single outages: see the N-1.")
    if result.pair_count < (possible := count * (count - 1) // 2):
        unchecked.append(f"Pairs beyond these {result.pair_count:,}: the branches in service form {possible:,}.")
    listed = sections.cases("Pairs", result.pairs, "pairs")
    about = "Those that overload a branch, split the grid only together, or have no solution. " + listed.about
    overloads = _overloads(result, result.pairs.index)._replace(about="Worst first. Neither outage causes these alone.")
    return Contents(
        "DC screening of outage pairs (N-2)",
        VERDICT_WORDS[result.verdict], _summary(result),
        [*unchecked, DC_MODEL], [overloads, listed._replace(about=about)], [], result.pairs,
        dropped=result.violation_count - len(result.violations),
    )  # fmt: skip


@contents_of.register
def _dispatch(result: DispatchResult, subjects: Subjects) -> Contents:
    binding = result.binding.drop(columns="outages", errors="ignore")
    order = pd.Index(
        pd.concat([table["contingency"] for table in (result.violations, binding, result.actions)]).unique()
    )
    remaining = "The overloads that remain, or that no dispatch avoids."
    tables = [
        sections.violations("Violations", remaining, result.violations, "violations", order, "loading_percent"),
        sections.section(
            "Binding limits", "They shape the dispatch. The shadow price is what one MW more of the limit would save.",
            binding, "binding", sections.BINDING, "loading_percent",
        ),
    ]  # fmt: skip
    if len(result.actions):
        about = "Moves after an outage. Those under the intact grid are the redispatch."
        tables.append(sections.section("Actions", about, result.actions, "actions", sections.MOVE, "change_mw"))
    appendix = [
        sections.section("Set points", "The dispatch, before any outage.", set_point_rows(result), "schedule"),
        sections.section("Not secured", "The dispatch does not cover these.", result.skipped, "skipped"),
        sections.section("Rounds", "Each solve, and the limits that it showed to be missing.", result.rounds, "rounds"),
    ]
    if result.status not in SOLVED:  # an empty table would read as "no violations"
        tables, appendix = ([part for part in parts if len(part.table)] for parts in (tables, appendix))
    unchecked = [*gaps(result, subjects), "Outages and branches that the dispatch was not asked to secure.", DC_MODEL]
    cases = pd.concat([pd.DataFrame(index=order), result.skipped.rename(columns={"reason": "status"})])
    return Contents(
        "Secure dispatch", VERDICT_WORDS[result.verdict], _summary(result), unchecked, tables, appendix, cases
    )


def _summary(result: Assessment) -> list[str]:
    """Without pointers to attributes. The verdict and the caveats have places of their own."""
    return [re.sub(r"; see \.\w+\.$", ".", line) for line in result._findings()]


def _overloads(result: Overloads, order: pd.Index) -> Section:
    table = result.violations
    return sections.violations(
        "Violations", _OVERLOADS, table, "violations", order, "loading_percent", capped=result.capped
    )


def _branches(table: pd.DataFrame, unrated: pd.MultiIndex | None) -> Section:
    if unrated is not None and len(unrated):
        table = table.assign(note=pd.Series("no rating", unrated).reindex(table.index))
    about = "Each branch's highest loading after any contingency, and its cause."
    return sections.ranked("Branches", about, table, "branches", "max_loading_percent")._replace(kept="the most loaded")
