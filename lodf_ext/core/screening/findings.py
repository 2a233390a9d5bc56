"""What a screening has found, summed up per case and per monitored row.

Each block of a DC or AC screening fills a `Findings` of its own, and those are merged into one for the study.
`results/tables.py` turns that into the tables of contingencies and of branches. The violations themselves are kept
apart, in `violations.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..arrays import Bools, Floats, Ints
from .supply import UnitExcesses, too_much_lost

# A loading must beat the highest so far by this much, so that rounding noise does not change its cause.
LOADING_TIE_PERCENT = 1e-10

# The fields of `Findings` that say what a case loses. An array that stacks the four has them in this order.
LOSSES = ("lost_load", "lost_generation", "lost_demand", "lost_share")
# Their values for a case that loses nothing, and for one that has no solution.
NO_LOSSES = (0.0, 0.0, 0.0, 0.0)
UNKNOWN_LOSSES = (-np.inf, -np.inf, 0.0, 0.0)


class Status(IntEnum):
    """How a case ended. Where its snapshots differ, the highest value is reported."""

    OK = 0
    ISLANDING = 1  # solved, and some buses are cut off
    UNBALANCED = 2  # solved, but the participating units lack the headroom to make up for the lost power
    SINGULAR = 3  # the outaged grid's susceptance matrix is singular, so there is no DC solution
    HOST_FAILED = 4  # in AC, the host's power flow stopped with an error
    DIVERGED = 5  # in AC, the power flow did not converge


@dataclass
class Findings:
    """The maxima and the counts of a screening, over all of its snapshots.

    Loadings are in percent of the rating, and -1 until a flow has been seen. A violation is one monitored row beyond
    its limit, in one case and one snapshot.
    """

    # Per case.
    status: Ints  # a `Status`
    lost_load: Floats  # MW that go out or are cut off; -inf until the case has been solved
    lost_generation: Floats  # MW, likewise
    lost_demand: Floats  # MW: the lost load, without negative loads set against it
    lost_share: Floats  # the lost demand over the total, in the snapshot in which that share is highest
    case_loading: Floats  # the highest loading of any row
    case_violations: Ints  # the number of violations
    case_severity: Floats  # the percentage points of overload that it adds to the base case's, over all its violations

    # Per monitored row.
    row_loading: Floats  # the highest loading after any case
    row_cause: Ints  # the case that gives that loading, or -1
    row_violations: Ints  # the number of violations after outages
    intact_loading: Floats  # the highest loading in the base case
    unrated: Bools  # it can carry flow, but has no limit in some snapshot
    rated: Bools  # it can carry flow, and has a limit in some snapshot

    unit_excesses: UnitExcesses  # the units that go beyond a limit
    intact_violations: int = 0  # the number of violations in the base case
    n_undetermined: int = 0  # the number of monitored couplers whose flow the grid leaves open

    @staticmethod
    def blank(n_cases: int, n_rows: int) -> "Findings":
        """Return the findings for this many cases and monitored rows, before anything has been screened."""
        return Findings(
            status=np.zeros(n_cases, dtype=np.int64),
            lost_load=np.full(n_cases, -np.inf),
            lost_generation=np.full(n_cases, -np.inf),
            lost_demand=np.zeros(n_cases),
            lost_share=np.zeros(n_cases),
            case_loading=np.full(n_cases, -1.0),
            case_violations=np.zeros(n_cases, dtype=np.int64),
            case_severity=np.zeros(n_cases),
            row_loading=np.full(n_rows, -1.0),
            row_cause=np.full(n_rows, -1),
            row_violations=np.zeros(n_rows, dtype=np.int64),
            intact_loading=np.full(n_rows, -1.0),
            unrated=np.zeros(n_rows, dtype=bool),
            rated=np.zeros(n_rows, dtype=bool),
            unit_excesses=UnitExcesses(),
        )

    @property
    def violation_count(self) -> int:
        """The number of violations, in the base case and after all cases."""
        return self.intact_violations + int(self.case_violations.sum())

    @property
    def n_checked_rows(self) -> int:
        """The number of monitored rows that were held to a limit in some snapshot."""
        return int(self.rated.sum())

    def set_losses(self, cases: Ints | slice | int, losses: Iterable[Floats | float]) -> None:
        """Overwrite what these cases lose. `losses` has a number, or one per case, for each of `LOSSES`."""
        for name, values in zip(LOSSES, losses, strict=True):
            getattr(self, name)[cases] = values

    def loses_too_much(self, max_lost_load_mw: float) -> Bools:
        """Return, per case, whether it loses more demand than this, or so much that it is a blackout."""
        return too_much_lost(self.lost_demand, self.lost_share, max_lost_load_mw)

    def merge(self, part: "Findings", cases: Ints, rows: Ints) -> None:
        """Take in the findings of a part of the study: maxima are raised, and counts are added.

        Case i of `part` is case `cases[i]` here, and its row j is row `rows[j]`. The fields `rated`, `unrated` and
        `n_undetermined` are left as they are.
        """
        self.status[cases] = np.maximum(self.status[cases], part.status)
        for name in LOSSES:
            losses = getattr(self, name)
            losses[cases] = np.maximum(losses[cases], getattr(part, name))
        self.case_loading[cases] = np.maximum(self.case_loading[cases], part.case_loading)
        self.case_violations[cases] += part.case_violations
        self.case_severity[cases] += part.case_severity

        violated = np.flatnonzero(part.row_violations)
        self.row_violations[rows[violated]] += part.row_violations[violated]
        raised = np.flatnonzero(part.row_loading > self.row_loading[rows] + LOADING_TIE_PERCENT)
        self.row_loading[rows[raised]] = part.row_loading[raised]
        self.row_cause[rows[raised]] = cases[part.row_cause[raised]]

        self.intact_loading[rows] = np.maximum(self.intact_loading[rows], part.intact_loading)
        self.intact_violations += part.intact_violations
        self.unit_excesses.merge(part.unit_excesses, cases)
