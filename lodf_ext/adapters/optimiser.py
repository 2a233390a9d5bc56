"""What the secure-dispatch loop asks of a host's optimisation model."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

from ..core.arrays import Bools, Floats, Ints
from ..core.network.system import System
from .parts import Ratings

Ending = Literal["optimal", "infeasible", "time_limit", "failed"]


class LinearRows(NamedTuple):
    """Row k says: flows[k] . (intact branch flows) <= allowed[k] + per_capacity[k] x capacity of branch[k]."""

    flows: Any  # sparse, cuts x branches
    column: Ints
    branch: Ints  # -1 where the limit is fixed
    per_capacity: Floats
    allowed: Floats
    account: Ints  # soft rows of one account share their excess; accounts are numbered as they appear


class Solution(NamedTuple):
    ending: Ending
    objective: float
    message: str = ""


class Optimiser(ABC):
    """A least-cost dispatch problem to which rows can be added. A `column` is one of its snapshots."""

    extendable: Bools  # per branch: its capacity is a variable

    @abstractmethod
    def build(self, stages: list[tuple[Ints, System]]) -> None:
        """Set up the problem, given the columns of each topology. Until now the network is untouched."""

    @abstractmethod
    def solve(self, seconds: float | None) -> Solution: ...

    def objection(self) -> str:
        """Why the last solution is no true optimum, if it is none."""
        return ""

    @abstractmethod
    def flows(self, columns: Ints) -> Floats:
        """Branches x columns: what the host's power flow gives for the last solution."""

    @abstractmethod
    def ratings(self, columns: Ints) -> Ratings:
        """With the last solution's capacities. Only inf or NaN means no limit."""

    @abstractmethod
    def add(self, cuts: LinearRows, penalty: float | None) -> None:
        """Add rows. With a `penalty`, each account pays that much per MW of its largest excess."""

    @abstractmethod
    def prices(self) -> Floats:
        """Per cut so far: the cost saved per MW more of its limit; NaN without duals."""

    @abstractmethod
    def give_way(self, soft: Bools, seconds: float | None) -> Solution:
        """After an infeasible solve: let the `soft` cuts be exceeded, and minimise the total excess."""

    @abstractmethod
    def write_back(self) -> None:
        """Put the last solution where the host's own optimiser would."""

    @abstractmethod
    def abandon(self) -> None:
        """Leave no sign of a solution on the network."""
