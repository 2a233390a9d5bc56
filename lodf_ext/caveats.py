"""A reason to doubt a result, and how much it weighs."""

from enum import IntEnum
from typing import Literal, NamedTuple

CaveatKind = Literal[
    "skipped", "unsolved", "unrated", "undetermined", "stale", "lost_load", "unit_limits", "file", "model", "capped",
    "warning", "load_shedding",
]  # fmt: skip


class Weight(IntEnum):
    """What a caveat does to a result that has no violation."""

    NOTE = 0  # the verdict stays "secure"
    DECISIVE = 1  # the verdict is "unproven"
    NOT_SECURE = 2  # the verdict is "unproven", and `secure` is False too


class Caveat(NamedTuple):
    """One row of `result.caveats`."""

    kind: CaveatKind
    affected: int  # how many contingencies, branches, buses or units it is about
    weight: Weight
    message: str
