"""What a dispatch does not vouch for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...adapters.parts import list_names, name_of
from ...caveats import Caveat, Weight
from ...core.outages.cases import INTACT
from ...core.outages.constraint_rows import ISLANDING, NOT_BRANCHES
from ...core.screening.findings import Findings
from ...results import caveats, lost_load
from ...results.caveats import contingency_count
from ...results.tables import case_table
from ...results.verdict import Violated, verdict_of, violated_by
from .cross_check import CrossCheck
from .study import DispatchStudy
from .tables import IDLE

SECURING = 'To secure what loses power, pass balance="host", "capacity" or weights.'


def balance_would_help(skipped: pd.DataFrame) -> bool:
    return bool(skipped["reason"].isin([ISLANDING, NOT_BRANCHES]).any())


def listing(skipped: pd.DataFrame) -> str:
    """The skipped contingencies, by reason."""
    return " ".join(
        f"{contingency_count(len(names))} not secured ({reason}): {list_names(names)}."
        for reason, names in skipped.groupby("reason", sort=False).groups.items()
    )


def of_dispatch(study: DispatchStudy, check: CrossCheck, skipped: pd.DataFrame) -> Iterator[Caveat]:
    host, names, findings = study.operation.host, study.listed.names, check.secured
    yield from caveats.of_ratings(findings.checked, int(findings.unrated.sum()), study.undetermined)
    yield from caveats.of_units(findings.unit_excesses, host, names.__getitem__)
    if len(names) and study.unmonitored.all():
        yield Caveat("unrated", 0, Weight.DECISIVE, "No branch is monitored, so none is limited after a contingency.")
    if 0 < len(skipped) == len(names):
        yield Caveat("skipped", len(skipped), Weight.NOT_SECURE, "Nothing is secured: every contingency was skipped.")
    if len(screened := skipped[skipped["reason"] != IDLE]):
        yield _of_skipped(study, check.skipped, screened)


def _of_skipped(study: DispatchStudy, findings: Findings, skipped: pd.DataFrame) -> Caveat:
    """They have been screened at the dispatch, and are decisive unless that screening finds them secure."""
    names = study.listed.names
    table = case_table(findings, names)
    table = table[table.index.isin(skipped.index)]
    after = (excess for excess in findings.unit_excesses if excess.case != INTACT)
    doubts = [
        *caveats.of_statuses(table["status"]),
        *caveats.of_units(after, study.operation.host, names.__getitem__),
    ]
    verdict = verdict_of([Violated(int(table["violations"].sum()), "overload"), *violated_by(table)], doubts)

    sentences = [listing(skipped)]
    if findings.row_loading.max(initial=-1.0) >= 0:
        row = int(np.argmax(findings.row_loading))
        overloading = int((table["violations"] > 0).sum())
        sentences.append(
            f"At this dispatch the worst loading among them is {findings.row_loading[row]:,.1f}%, on "
            f"{name_of(*study.monitored_rows.labels[row])} without {names[findings.row_cause[row]]}, and "
            f"{overloading or 'none'} of them {'overloads' if overloading < 2 else 'overload'} a branch."
        )
    sentences += lost_load.explanation(table, None, None, "")
    if not len(lost_load.violating(table)) and (most := table["lost_load_mw"].max()) > 0.005:
        sentences.append(f"They lose up to {most:,.2f} MW of load.")
    sentences += [doubt.message for doubt in doubts]
    if verdict != "secure" and balance_would_help(skipped):
        sentences.append(SECURING)
    return Caveat("skipped", len(skipped), Weight.NOTE if verdict == "secure" else Weight.DECISIVE, " ".join(sentences))
