"""The verdict of a study, from its violations and its caveats. No other module decides or words one.

    "insecure"  something is violated: a limit, the lost-load criterion, or a power flow diverges
    "unproven"  nothing is violated, but a caveat is decisive, for example because a contingency was not solved
    "secure"    otherwise

To get a verdict, a study's result subclasses `Assessment` and says in `_limit_violations` what it has found. The study
then calls `_concluded` on the new result, and returns that.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import pandas as pd

from ..calls import noted_caveats
from ..caveats import Caveat, Weight
from ..errors import logger
from ..inputs.contingencies import Contingencies
from ..inputs.operation import OperatingStates
from . import lost_load
from .caveats import NO_CONTINGENCIES, base_case_caveats, contingency_caveats
from .settings import settings_of
from .summary import Report, counted

Verdict = Literal["secure", "insecure", "unproven"]
VERDICT_WORDS: dict[Verdict, str] = {
    "secure": "Secure",
    "insecure": "Not secure",
    "unproven": "Not shown to be secure",
}


class ViolationCount(NamedTuple):
    """How often one criterion is violated, and what the verdict calls such a violation."""

    number: int
    noun: str  # such as "overload"
    plural: str | None = None  # None for the noun plus "s"


def _is_decisive(caveat: Caveat) -> bool:
    return caveat.weight >= Weight.DECISIVE


def verdict_of(violated: Iterable[ViolationCount], caveats: Iterable[Caveat]) -> Verdict:
    """Return "insecure" if any criterion is violated, else "unproven" if any caveat is decisive, else "secure"."""
    if any(criterion.number for criterion in violated):
        return "insecure"
    return "unproven" if any(map(_is_decisive, caveats)) else "secure"


def contingency_violations(contingencies: pd.DataFrame) -> list[ViolationCount]:
    """Count the diverged power flows and the excessive losses of load in a table like `ScreenResult.contingencies`.

    These two criteria apply to every study, besides its own limits on branches and buses.
    """
    return [
        ViolationCount(
            number=int((contingencies["status"] == "diverged").sum()),
            noun="power flow that diverges",
            plural="power flows that diverge",
        ),
        ViolationCount(
            number=len(lost_load.violating_contingencies(contingencies)),
            noun="contingency that loses too much load",
            plural="contingencies that lose too much load",
        ),
    ]


def caveat_table(caveats: Iterable[Caveat]) -> pd.DataFrame:
    """The table `result.caveats`."""
    rows = [(caveat.kind, caveat.affected, _is_decisive(caveat), caveat.message) for caveat in caveats]
    table = pd.DataFrame(rows, columns=["kind", "count", "decisive", "message"])
    return table.astype({"kind": object, "count": "int64", "decisive": bool, "message": object})


@dataclass(frozen=True, repr=False, eq=False)
class Assessment(Report):
    """A result with a verdict.

    Attributes
    ----------
    verdict
        "insecure" if anything is violated, else "unproven" if a caveat is decisive, else "secure".
    caveats
        A row for each thing that was not checked or not solved: `kind`, `count`, `decisive` and `message`.
    settings
        The options as they were used, and the `versions`.
    secure
        True if nothing is violated, something was checked, and all of it could be solved. It can be True while the
        verdict is "unproven", as for a dispatch that has skipped contingencies.
    """

    secure: bool = field(init=False)

    # `_concluded` sets these. They have no annotations, so that they are no fields of the dataclass. A result that an
    # earlier release has stored has none of them, and falls back on the values here.
    _noted = tuple[Caveat, ...]()  # the caveats that cannot be worked out again from the result's own attributes
    _settings = None
    _lost_slack_remedy = ""  # the advice to print, if too much load is lost because the slack is

    def _concluded(
        self,
        operation: OperatingStates,
        listed: Contingencies,
        more: Iterable[Caveat] = (),
        *,
        lost_slack_remedy: str = "",
    ) -> Self:
        """Store the names, settings and caveats, set `secure`, and return the result. Call it inside the public call.

        Parameters
        ----------
        operation
            The network and the base case that were studied.
        listed
            The contingencies that were studied.
        more
            The study's own caveats. Those that the running call has noted or warned of are added to them.
        lost_slack_remedy
            The advice for a grid that loses its slack, if the usual one does not fit this study.
        """
        names = self._store_names(operation.host, listed)._names
        assert names is not None
        attributes = vars(self)  # the dataclass is frozen, so they cannot be assigned in the usual way

        settings = settings_of(operation, listed)
        noted = [*more, *noted_caveats(), *base_case_caveats(operation, settings.get("max_lost_load_mw"))]
        if not len(listed.names):
            message = "No contingency was listed, so only the intact grid was studied."
            noted.append(Caveat(kind="skipped", affected=0, weight=Weight.NOTE, message=message))
        if lost_load.is_caused_by_lost_slack(self._contingency_table(), operation.topologies[0].network.host, names):
            attributes["_lost_slack_remedy"] = lost_slack_remedy or lost_load.slack_remedy(operation)
        attributes["_noted"] = tuple(noted)
        attributes["_settings"] = settings

        weights = [caveat.weight for caveat in self._caveats]
        attributes["secure"] = self.verdict != "insecure" and Weight.NOT_SECURE not in weights

        # A capped table, and any caveat that makes `secure` False, is logged as well.
        to_log = [caveat for caveat in self._caveats if caveat.kind == "capped" or caveat.weight == Weight.NOT_SECURE]
        if to_log:
            logger.warning(" ".join(caveat.message for caveat in to_log))
        return self

    # What a subclass provides

    @abstractmethod
    def _limit_violations(self) -> Sequence[ViolationCount]:
        """Return how often each of the study's own limits is violated, such as the number of overloads."""

    def _contingency_table(self) -> pd.DataFrame:
        """Return a table like `ScreenResult.contingencies`. Its unsolved cases and lost load count for the verdict."""
        return NO_CONTINGENCIES

    def _own_caveats(self) -> Iterable[Caveat]:
        """Return the caveats that follow from the result's own attributes, such as the number of unrated branches."""
        return ()

    # What follows from that

    @cached_property
    def _caveats(self) -> list[Caveat]:
        """All caveats, each once, by falling weight."""
        caveats = [*self._own_caveats(), *contingency_caveats(self._contingency_table(), self._names), *self._noted]
        return sorted(dict.fromkeys(caveats), key=lambda caveat: -caveat.weight)

    @cached_property
    def _violated(self) -> list[ViolationCount]:
        """The criteria that are violated at least once."""
        criteria = [*self._limit_violations(), *contingency_violations(self._contingency_table())]
        return [criterion for criterion in criteria if criterion.number]

    @property
    def verdict(self) -> Verdict:
        """The verdict: "insecure" if anything is violated, else "unproven" if a caveat is decisive, else "secure"."""
        verdict = verdict_of(self._violated, self._caveats)
        # An earlier release may have set `secure` to False for a reason that it did not store as a caveat.
        # While `_concluded` runs, `secure` is not set yet.
        if verdict == "secure" and not vars(self).get("secure", True):
            return "unproven"
        return verdict

    @property
    def caveats(self) -> pd.DataFrame:
        """A row per reason to doubt the result, the decisive ones first.

        The columns are `kind`, `count` (of the contingencies, branches, buses or units concerned), `decisive` (it rules
        out the verdict "secure") and `message`.
        """
        return caveat_table(self._caveats)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as they were used, and the packages' `versions`. It is empty for an earlier release's result."""
        return dict(self._settings or {})

    def _verdict_in_words(self) -> str:
        """Return the summary's line with the verdict, and the violations or the kinds of caveat that decide it."""
        words = VERDICT_WORDS[self.verdict]
        if self.verdict == "secure":
            return f"{words} in what was checked."
        if self.verdict == "insecure":
            counts = [counted(criterion.number, criterion.noun, criterion.plural) for criterion in self._violated]
            return f"{words}: {', '.join(counts)}."
        kinds = dict.fromkeys(caveat.kind for caveat in self._caveats if _is_decisive(caveat))
        return f"{words}. Decisive caveats: {', '.join(kinds)}." if kinds else f"{words}."

    def _lines_before_verdict(self) -> Iterator[str]:
        """Yield the summary's lines before the verdict: the study's own sentences, then those on lost load."""
        yield from self._sentences()
        limit_mw = self.settings.get("max_lost_load_mw")
        yield from lost_load.explanation(self._contingency_table(), self._names, limit_mw, self._lost_slack_remedy)

    def _summary(self) -> list[str]:
        return [*self._lines_before_verdict(), self._verdict_in_words(), *(caveat.message for caveat in self._caveats)]
