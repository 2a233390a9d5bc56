"""The caveats of a dispatch: branches without a limit, units beyond theirs, and contingencies that were skipped.

`conclusion.py` collects them once the dispatch has been written and screened. Throughout, `skipped` is the table
`DispatchResult.skipped`, which has the `reason` for each contingency that was not secured.
"""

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
from ...results.tables import contingency_table
from ...results.verdict import ViolationCount, contingency_violations, verdict_of
from .cross_check import CrossCheck
from .study import DispatchStudy
from .tables import OUT_OF_SERVICE_ALREADY

BALANCE_ADVICE = 'To secure what loses power, pass balance="host", "capacity" or weights.'
# Less lost load than this would be printed as 0.00 MW.
_SMALLEST_PRINTED_MW = 0.005


def balance_would_help(skipped: pd.DataFrame) -> bool:
    """Whether some contingency was skipped because it may lose power, so that passing `balance` would secure it."""
    return bool(skipped["reason"].isin([ISLANDING, NOT_BRANCHES]).any())


def describe_skipped(skipped: pd.DataFrame) -> str:
    """Return a sentence for each reason, which counts and names the contingencies that were skipped for it."""
    return " ".join(
        f"{contingency_count(len(names))} not secured ({reason}): {list_names(names)}."
        for reason, names in skipped.groupby("reason", sort=False).groups.items()
    )


def dispatch_caveats(study: DispatchStudy, check: CrossCheck, skipped: pd.DataFrame) -> Iterator[Caveat]:
    """Yield the caveats that follow from `check`, which is the screening of the written dispatch."""
    case_names = study.listed.names
    findings = check.secured
    yield from caveats.rating_caveats(findings.n_checked_rows, int(findings.unrated.sum()), study.undetermined)
    yield from caveats.unit_limit_caveats(findings.unit_excesses, study.operation.host, case_names.__getitem__)
    if len(case_names) and study.unmonitored.all():
        message = "No branch is monitored, so none is limited after a contingency."
        yield Caveat(kind="unrated", affected=0, weight=Weight.DECISIVE, message=message)
    if len(case_names) and len(skipped) == len(case_names):
        message = "Nothing is secured: every contingency was skipped."
        yield Caveat(kind="skipped", affected=len(skipped), weight=Weight.NOT_SECURE, message=message)
    skipped_in_service = skipped[skipped["reason"] != OUT_OF_SERVICE_ALREADY]
    if len(skipped_in_service):
        yield _skipped_caveat(study, check.skipped, skipped_in_service)


def _skipped_caveat(study: DispatchStudy, findings: Findings, skipped: pd.DataFrame) -> Caveat:
    """Return the caveat that says what the skipped contingencies do at this dispatch.

    `findings` are from screening them there. The caveat is decisive unless that screening finds them secure.
    """
    case_names = study.listed.names
    table = contingency_table(findings, case_names)
    table = table[table.index.isin(skipped.index)]
    excesses_after_outages = (excess for excess in findings.unit_excesses if excess.case != INTACT)
    screening_caveats = [
        *caveats.status_caveats(table["status"]),
        *caveats.unit_limit_caveats(excesses_after_outages, study.operation.host, case_names.__getitem__),
    ]
    violated = [ViolationCount(int(table["violations"].sum()), "overload"), *contingency_violations(table)]
    is_secure = verdict_of(violated, screening_caveats) == "secure"

    sentences = [
        describe_skipped(skipped),
        *_worst_loading_sentences(study, findings, table),
        *_lost_load_sentences(table),
        *(caveat.message for caveat in screening_caveats),
    ]
    if not is_secure and balance_would_help(skipped):
        sentences.append(BALANCE_ADVICE)
    weight = Weight.NOTE if is_secure else Weight.DECISIVE
    return Caveat(kind="skipped", affected=len(skipped), weight=weight, message=" ".join(sentences))


def _worst_loading_sentences(study: DispatchStudy, findings: Findings, table: pd.DataFrame) -> Iterator[str]:
    """Yield a sentence on the highest loading after the contingencies in `table`, if any loading was found."""
    if (findings.row_loading >= 0).any():  # it is negative for a row that has none
        row = int(np.argmax(findings.row_loading))
        branch = name_of(*study.monitored_rows.labels[row])
        cause = study.listed.names[findings.row_cause[row]]
        n_overloading = int((table["violations"] > 0).sum())
        verb = "overloads" if n_overloading < 2 else "overload"
        yield (
            f"At this dispatch the worst loading among them is {findings.row_loading[row]:,.1f}%, on {branch} "
            f"without {cause}, and {n_overloading or 'none'} of them {verb} a branch."
        )


def _lost_load_sentences(table: pd.DataFrame) -> Iterator[str]:
    """Yield what there is to say on the load that the contingencies in `table` lose."""
    max_lost_mw = table["lost_load_mw"].max()
    if len(lost_load.violating_contingencies(table)):
        yield from lost_load.explanation(table, names=None, limit_mw=None, remedy="")
    elif max_lost_mw > _SMALLEST_PRINTED_MW:
        yield f"They lose up to {max_lost_mw:,.2f} MW of load."
