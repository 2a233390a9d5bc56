"""Decides what the report shows for each kind of result: its verdict, what it did not check, and its tables.

`report.py` calls `contents_of`. The texts go into the template, and `payload.py` packs the tables.
"""

import re
from typing import NamedTuple

import pandas as pd

from ...errors import InputError
from ...results.ac import ACResult
from ...results.overloads import Overloads
from ...results.summary import counted
from ...results.verdict import VERDICT_WORDS, Assessment
from ...studies.dispatch.result import STATUSES_WITH_DISPATCH, DispatchResult, set_point_rows
from ...studies.n2 import N2Result
from ...studies.screen import ScreenResult
from .sections import BINDING_LAYER, MOVE_LAYER, Section, contingency_section, plain_section, violation_section
from .subjects import SubjectLookup
from .unchecked import NOT_IN_AC_MODEL, NOT_IN_DC_MODEL, caveat_sentences, out_of_scope_sentences, unrated_branches

# The end of a sentence such as "Units move after 2 contingencies; see .actions."
_POINTER_TO_ATTRIBUTE = re.compile(r"; see \.\w+\.$")


class Contents(NamedTuple):
    """All that the page says about one result, before any table is shortened."""

    study: str  # the kind of study, such as "DC contingency screening"
    verdict: str  # in words, such as "Not secure"
    summary: list[str]  # the sentences under the verdict
    unchecked: list[str]  # the sentences under "Not checked"
    tables: list[Section]  # the tables above the map
    appendix: list[Section]  # the tables below the map
    contingencies: pd.DataFrame  # a row per contingency, in the order in which the map offers them
    unrated: pd.MultiIndex | None = None  # the monitored branches without a rating; None if the result does not tell
    n_unlisted_violations: int = 0  # violations that the result counts, but has dropped from its own tables


def contents_of(result: object, subjects: SubjectLookup) -> Contents:
    """Return the contents of the page for a result, or raise an InputError if it is of a kind that has no report."""
    if isinstance(result, ScreenResult):
        return _dc_screening_contents(result, subjects)
    if isinstance(result, ACResult):
        return _ac_screening_contents(result, subjects)
    if isinstance(result, N2Result):
        return _n2_contents(result, subjects)
    if isinstance(result, DispatchResult):
        return _dispatch_contents(result, subjects)
    raise InputError(
        "Expected what screen(), screen_n2(), screen_ac() or secure_dispatch() returned, "
        f"but got a {type(result).__name__}."
    )


def _dc_screening_contents(result: ScreenResult, subjects: SubjectLookup) -> Contents:
    contingencies = result.contingencies
    unrated = unrated_branches(result, result.branches, subjects)
    return Contents(
        study="DC contingency screening",
        verdict=VERDICT_WORDS[result.verdict],
        summary=_summary_sentences(result),
        unchecked=[
            *caveat_sentences(result, subjects),
            *out_of_scope_sentences(result.branches.index, contingencies.index, subjects),
            NOT_IN_DC_MODEL,
        ],
        tables=[
            _overload_section(result, contingencies.index),
            contingency_section(contingencies, title="Contingencies", result_attribute="contingencies"),
        ],
        appendix=[_branch_section(result.branches, unrated)],
        contingencies=contingencies,
        unrated=unrated,
        n_unlisted_violations=result.violation_count - len(result.violations),
    )


def _ac_screening_contents(result: ACResult, subjects: SubjectLookup) -> Contents:
    contingencies = result.contingencies
    unrated = unrated_branches(result, result.branches, subjects)
    n_violations = result.violation_count + result.voltage_violation_count
    return Contents(
        study="AC contingency screening",
        verdict=VERDICT_WORDS[result.verdict],
        summary=_summary_sentences(result),
        unchecked=[
            *caveat_sentences(result, subjects),
            *out_of_scope_sentences(result.branches.index, contingencies.index, subjects),
            NOT_IN_AC_MODEL,
        ],
        tables=[
            _overload_section(result, contingencies.index)._replace(title="Thermal violations"),
            violation_section(
                result.voltage_violations,
                contingencies.index,
                title="Voltage violations",
                description="The furthest beyond its limit first.",
                result_attribute="voltage_violations",
                value_column="vm_pu",
            ),
            contingency_section(contingencies, title="Contingencies", result_attribute="contingencies"),
        ],
        appendix=[*_mismatch_sections(result), _branch_section(result.branches, unrated), _bus_section(result.buses)],
        contingencies=contingencies,
        unrated=unrated,
        n_unlisted_violations=n_violations - len(result.violations) - len(result.voltage_violations),
    )


def _n2_contents(result: N2Result, subjects: SubjectLookup) -> Contents:
    unchecked = list(caveat_sentences(result, subjects))
    if result.n1_violation_count:
        n1_violations = counted(result.n1_violation_count, "violation")
        unchecked.append(
            f"Pairs that add to the {n1_violations} of the intact grid and of single outages: see the N-1."
        )
    n_branches = len(subjects.branches_in_service())
    n_possible_pairs = n_branches * (n_branches - 1) // 2
    if result.pair_count < n_possible_pairs:
        unchecked.append(
            f"Pairs beyond these {result.pair_count:,}: the branches in service form {n_possible_pairs:,}."
        )
    unchecked.append(NOT_IN_DC_MODEL)

    overloads = _overload_section(result, result.pairs.index)
    pairs = contingency_section(result.pairs, title="Pairs", result_attribute="pairs")
    which_pairs = "Those that overload a branch, split the grid only together, or have no solution."
    return Contents(
        study="DC screening of outage pairs (N-2)",
        verdict=VERDICT_WORDS[result.verdict],
        summary=_summary_sentences(result),
        unchecked=unchecked,
        tables=[
            overloads._replace(description="Worst first. Neither outage causes these alone."),
            pairs._replace(description=f"{which_pairs} {pairs.description}"),
        ],
        appendix=[],
        contingencies=result.pairs,
        n_unlisted_violations=result.violation_count - len(result.violations),
    )


def _dispatch_contents(result: DispatchResult, subjects: SubjectLookup) -> Contents:
    binding = result.binding.drop(columns="outages", errors="ignore")
    # A dispatch has no table of contingencies. The map offers those that its tables name, then the skipped ones.
    named_in_tables = pd.concat([table["contingency"] for table in (result.violations, binding, result.actions)])
    contingency_order = pd.Index(named_in_tables.unique())
    skipped = result.skipped.rename(columns={"reason": "status"})

    tables = [
        violation_section(
            result.violations,
            contingency_order,
            title="Violations",
            description="The overloads that remain, or that no dispatch avoids.",
            result_attribute="violations",
            value_column="loading_percent",
        ),
        plain_section(
            binding,
            title="Binding limits",
            description="They shape the dispatch. The shadow price is what one MW more of the limit would save.",
            result_attribute="binding",
            map_layer=BINDING_LAYER,
            value_column="loading_percent",
        ),
    ]
    if len(result.actions):
        tables.append(
            plain_section(
                result.actions,
                title="Actions",
                description="Moves after an outage. Those under the intact grid are the redispatch.",
                result_attribute="actions",
                map_layer=MOVE_LAYER,
                value_column="change_mw",
            )
        )
    appendix = [
        plain_section(
            set_point_rows(result),
            title="Set points",
            description="The dispatch, before any outage.",
            result_attribute="schedule",
        ),
        plain_section(
            result.skipped,
            title="Not secured",
            description="The dispatch does not cover these.",
            result_attribute="skipped",
        ),
        plain_section(
            result.rounds,
            title="Rounds",
            description="Each solve, and the limits that it showed to be missing.",
            result_attribute="rounds",
        ),
    ]
    if result.status not in STATUSES_WITH_DISPATCH:  # an empty table would read as "no violations"
        tables = [section for section in tables if len(section.table)]
        appendix = [section for section in appendix if len(section.table)]

    return Contents(
        study="Secure dispatch",
        verdict=VERDICT_WORDS[result.verdict],
        summary=_summary_sentences(result),
        unchecked=[
            *caveat_sentences(result, subjects),
            "Outages and branches that the dispatch was not asked to secure.",
            NOT_IN_DC_MODEL,
        ],
        tables=tables,
        appendix=appendix,
        contingencies=pd.concat([pd.DataFrame(index=contingency_order), skipped]),
    )


def _summary_sentences(result: Assessment) -> list[str]:
    """Return the result's printed summary without its pointers to Python attributes.

    The verdict and the caveats are not part of it, since the page has places of their own for them.
    """
    return [_POINTER_TO_ATTRIBUTE.sub(".", sentence) for sentence in result._lines_before_verdict()]


def _overload_section(result: Overloads, contingency_order: pd.Index) -> Section:
    return violation_section(
        result.violations,
        contingency_order,
        title="Violations",
        description="Worst first. A new one is caused by the outage; a worse one was there in the intact grid.",
        result_attribute="violations",
        value_column="loading_percent",
        is_capped=result.capped,
    )


def _branch_section(branches: pd.DataFrame, unrated: pd.MultiIndex | None) -> Section:
    """Return the table of monitored branches, the most loaded first, with a note on those that have no rating."""
    if unrated is not None and len(unrated):
        branches = branches.assign(note=pd.Series("no rating", unrated).reindex(branches.index))
    section = plain_section(
        branches.sort_values("max_loading_percent", ascending=False, kind="stable"),
        title="Branches",
        description="Each branch's highest loading after any contingency, and its cause.",
        result_attribute="branches",
    )
    return section._replace(kept_rows_description="the most loaded")


def _mismatch_sections(result: ACResult) -> list[Section]:
    """Return the table of the buses at which power flows diverge, or nothing if it is empty."""
    section = plain_section(
        result.mismatches,
        title="Mismatches",
        description="For each power flow that diverges, the buses with the largest mismatch.",
        result_attribute="mismatches",
    )
    return [section] if len(result.mismatches) else []


def _bus_section(buses: pd.DataFrame) -> Section:
    """Return the table of buses, the lowest voltage first. If it is shortened, those with violations are kept first."""
    section = plain_section(
        buses.sort_values("min_vm_pu", kind="stable"),
        title="Buses",
        description="Each bus's lowest and highest voltage after any contingency, and their causes.",
        result_attribute="buses",
    )
    has_no_violation = section.table["violations"] == 0
    return section._replace(
        keep_rank=has_no_violation.to_numpy(int), kept_rows_description="those with violations, then the lowest"
    )
