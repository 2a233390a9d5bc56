"""What a screening has found, per case and per monitored row."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..arrays import Bools, Floats, Ints
from .supply import UnitExcesses, too_much_lost

# A loading must beat the highest so far by this much, so that rounding noise does not change its cause.
LOADING_TIE_PERCENT = 1e-10
# The attributes of `Findings` on what a case loses, in the order in which they are stacked elsewhere.
LOSSES = ("lost_load", "lost_generation", "lost_demand", "lost_share")


class Status(IntEnum):
    """Where snapshots differ, the highest is reported."""

    OK = 0
    ISLANDING = 1
    UNBALANCED = 2
    SINGULAR = 3
    HOST_FAILED = 4
    DIVERGED = 5


@dataclass
class Findings:
    """Per case and per monitored row. Loadings are -1 until something has been seen."""

    status: Ints
    lost_load: Floats
    lost_generation: Floats
    lost_demand: Floats  # the lost load, without negative loads set against it
    lost_share: Floats  # of the demand, in the snapshot in which that share is highest
    case_loading: Floats
    case_count: Ints
    case_severity: Floats
    row_loading: Floats
    row_cause: Ints
    row_count: Ints
    intact_loading: Floats
    unrated: Bools  # it can carry flow, but has no limit in some snapshot
    rated: Bools  # it can carry flow, and has a limit in some snapshot
    unit_excesses: UnitExcesses
    intact_count: int = 0
    undetermined: int = 0  # monitored couplers whose flow is not known

    @staticmethod
    def blank(cases: int, rows: int) -> "Findings":
        return Findings(
            status=np.zeros(cases, dtype=np.int64),
            lost_load=np.full(cases, -np.inf),
            lost_generation=np.full(cases, -np.inf),
            lost_demand=np.zeros(cases),
            lost_share=np.zeros(cases),
            case_loading=np.full(cases, -1.0),
            case_count=np.zeros(cases, dtype=np.int64),
            case_severity=np.zeros(cases),
            row_loading=np.full(rows, -1.0),
            row_cause=np.full(rows, -1),
            row_count=np.zeros(rows, dtype=np.int64),
            intact_loading=np.full(rows, -1.0),
            unrated=np.zeros(rows, dtype=bool),
            rated=np.zeros(rows, dtype=bool),
            unit_excesses=UnitExcesses(),
        )

    @property
    def violation_count(self) -> int:
        return self.intact_count + int(self.case_count.sum())

    @property
    def checked(self) -> int:
        return int(self.rated.sum())

    def set_losses(self, cases: Ints | slice | int, losses: Iterable[Floats | float]) -> None:
        for name, values in zip(LOSSES, losses, strict=True):
            getattr(self, name)[cases] = values

    def loses_too_much(self, max_lost_load_mw: float) -> Bools:
        return too_much_lost(self.lost_demand, self.lost_share, max_lost_load_mw)

    def merge(self, part: "Findings", cases: Ints, rows: Ints) -> None:
        """Take in findings whose own numbering stands for `cases` and `rows`."""
        for name in ("status", *LOSSES, "case_loading"):
            mine = getattr(self, name)
            mine[cases] = np.maximum(mine[cases], getattr(part, name))
        self.case_count[cases] += part.case_count
        self.case_severity[cases] += part.case_severity
        violated = np.flatnonzero(part.row_count)
        self.row_count[rows[violated]] += part.row_count[violated]
        higher = np.flatnonzero(part.row_loading > self.row_loading[rows] + LOADING_TIE_PERCENT)
        self.row_loading[rows[higher]] = part.row_loading[higher]
        self.row_cause[rows[higher]] = cases[part.row_cause[higher]]
        self.intact_loading[rows] = np.maximum(self.intact_loading[rows], part.intact_loading)
        self.intact_count += part.intact_count
        self.unit_excesses.merge(part.unit_excesses, cases)
