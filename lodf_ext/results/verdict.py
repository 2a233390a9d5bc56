"""The verdict of a study, from its violations and its caveats. Nothing else decides or words one.

A study's result subclasses `Assessment`, says which violations it has found, and ends with `_concluded`.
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
from .caveats import NO_CONTINGENCIES, of_contingencies, of_operation
from .settings import settings_of
from .summary import Report, counted

Verdict = Literal["secure", "insecure", "unproven"]
VERDICT_WORDS: dict[Verdict, str] = {
    "secure": "Secure",
    "insecure": "Not secure",
    "unproven": "Not shown to be secure",
}


class Violated(NamedTuple):
    """How often one criterion is violated."""

    number: int
    noun: str
    plural: str | None = None


def verdict_of(violated: Iterable[Violated], doubts: Iterable[Caveat]) -> Verdict:
    if any(one.number for one in violated):
        return "insecure"
    return "unproven" if any(one.weight >= Weight.DECISIVE for one in doubts) else "secure"


def violated_by(contingencies: pd.DataFrame) -> list[Violated]:
    """The criteria that any table of contingencies can violate, besides the limits of branches and buses."""
    return [
        Violated(
            int((contingencies["status"] == "diverged").sum()), "power flow that diverges", "power flows that diverge"
        ),
        Violated(
            len(lost_load.violating(contingencies)),
            "contingency that loses too much load",
            "contingencies that lose too much load",
        ),
    ]


def caveat_table(caveats: Iterable[Caveat]) -> pd.DataFrame:
    """The table `result.caveats`."""
    rows = [(caveat.kind, caveat.affected, caveat.weight >= Weight.DECISIVE, caveat.message) for caveat in caveats]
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
        Nothing is violated, something was checked, and all of it could be solved. It can be True while the verdict is
        "unproven", as for a dispatch that has skipped contingencies.
    """

    secure: bool = field(init=False)

    # `_concluded` sets these. A result that an earlier release has stored has none of them.
    _noted = tuple[Caveat, ...]()
    _settings = None
    _lost_slack_remedy = ""

    def _concluded(
        self,
        operation: OperatingStates,
        listed: Contingencies,
        more: Iterable[Caveat] = (),
        *,
        lost_slack_remedy: str = "",
    ) -> Self:
        """The last step of building a result. It takes in what the running call has warned of, and `more`."""
        names = self._name(operation.host, listed)._names
        assert names is not None
        settings = settings_of(operation, listed)
        noted = (*more, *noted_caveats(), *of_operation(operation, settings.get("max_lost_load_mw")))
        if not len(listed.names):
            noted += (
                Caveat("skipped", 0, Weight.NOTE, "No contingency was listed, so only the intact grid was studied."),
            )
        if lost_load.is_caused_by_lost_slack(self._contingency_table(), operation.topologies[0].model.host, names):
            vars(self)["_lost_slack_remedy"] = lost_slack_remedy or lost_load.slack_remedy(operation)
        vars(self).update(_noted=noted, _settings=settings)
        weights = [caveat.weight for caveat in self._caveats]
        vars(self)["secure"] = self.verdict != "insecure" and Weight.NOT_SECURE not in weights
        if logged := [one.message for one in self._caveats if one.kind == "capped" or one.weight == Weight.NOT_SECURE]:
            logger.warning(" ".join(logged))
        return self

    @abstractmethod
    def _limit_violations(self) -> Sequence[Violated]:
        """The study's own, such as overloads."""

    def _contingency_table(self) -> pd.DataFrame:
        """Like `ScreenResult.contingencies`. Its unsolved cases and its lost load count towards the verdict."""
        return NO_CONTINGENCIES

    def _own_caveats(self) -> Iterable[Caveat]:
        """Those that follow from the result's own attributes."""
        return ()

    @cached_property
    def _caveats(self) -> list[Caveat]:
        """The weightiest first."""
        found = [*self._own_caveats(), *of_contingencies(self._contingency_table(), self._names), *self._noted]
        return sorted(dict.fromkeys(found), key=lambda caveat: -caveat.weight)

    @cached_property
    def _violated(self) -> list[Violated]:
        return [one for one in (*self._limit_violations(), *violated_by(self._contingency_table())) if one.number]

    @property
    def verdict(self) -> Verdict:
        """Either "secure", "insecure" or "unproven"."""
        found = verdict_of(self._violated, self._caveats)
        # An earlier release may have had a reason for its `secure` that it did not store.
        return "unproven" if found == "secure" and not vars(self).get("secure", True) else found

    @property
    def caveats(self) -> pd.DataFrame:
        """A row per reason to doubt the result, the decisive ones first."""
        return caveat_table(self._caveats)

    @property
    def settings(self) -> dict[str, Any]:
        """The options as they were used, and the versions. Empty for a result of an earlier release."""
        return dict(self._settings or {})

    def _verdict_in_words(self) -> str:
        words = VERDICT_WORDS[self.verdict]
        if self.verdict == "secure":
            return f"{words} in what was checked."
        if self.verdict == "insecure":
            return f"{words}: {', '.join(counted(*one) for one in self._violated)}."
        kinds = dict.fromkeys(one.kind for one in self._caveats if one.weight >= Weight.DECISIVE)
        return f"{words}. Decisive caveats: {', '.join(kinds)}." if kinds else f"{words}."

    def _findings(self) -> Iterator[str]:
        """The summary without the verdict and the caveats."""
        yield from self._sentences()
        limit = self.settings.get("max_lost_load_mw")
        yield from lost_load.explanation(self._contingency_table(), self._names, limit, self._lost_slack_remedy)

    def _summary(self) -> list[str]:
        return [*self._findings(), self._verdict_in_words(), *(caveat.message for caveat in self._caveats)]
