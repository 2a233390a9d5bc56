"""The type of a caveat: a reason to doubt a result, with a weight that says how it bears on the verdict.

Any layer can note one during a public call (see `calls.py`). `results/caveats.py` builds those that studies share, and
`results/verdict.py` weighs them.
"""

from enum import IntEnum
from typing import Literal, NamedTuple

CaveatKind = Literal[
    "skipped",  # contingencies were left out of the study, or a dispatch has not secured them
    "unsolved",  # a power flow is singular, diverges or fails in the host, or a dispatch has ended early
    "unrated",  # branches or buses were not checked, because they have no limit
    "undetermined",  # the flow through an ideal coupler in a loop is not known
    "stale",  # stored results or a stored dispatch are out of date, absent, or not used
    "lost_load",  # load is not supplied, in the base case or after a contingency
    "load_shedding",  # a generator that stands for shed load is in use
    "unit_limits",  # a unit would have to go beyond its MW or Mvar limits, or moves without having any
    "file",  # `read_network` has warned of something in the file
    "model",  # the host's model of something may not be what the user means
    "capped",  # a table holds only the worst violations
    "warning",  # any other warning during the call
]


class Weight(IntEnum):
    """What a caveat does to a result that has no violation. A higher value weighs more."""

    NOTE = 0  # the verdict stays "secure"
    DECISIVE = 1  # the verdict is "unproven"
    NOT_SECURE = 2  # the verdict is "unproven", and `result.secure` is False too


class Caveat(NamedTuple):
    """A reason to doubt a result. It becomes one row of `result.caveats`."""

    kind: CaveatKind
    affected: int  # how many contingencies, branches, buses or units it is about
    weight: Weight
    message: str  # full sentences, for the user
