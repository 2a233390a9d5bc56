"""What the secure-dispatch loop asks of a host's optimisation model."""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

from ..core.arrays import Floats, Ints
from ..core.grid import Conditions
from ..core.system import System

Ending = Literal["optimal", "infeasible", "time_limit", "failed"]


class Cuts(NamedTuple):
    """Row k says: flows[k] . (intact branch flows) <= allowed[k] + per_capacity[k] x capacity of branch[k]."""

    flows: Any  # sparse, cuts x branches
    time: Ints  # positions in `Optimiser.times`
    branch: Ints  # -1 where no capacity is involved
    per_capacity: Floats
    allowed: Floats


class Solution(NamedTuple):
    ending: Ending
    objective: float
    message: str


class Optimiser(ABC):
    """A least-cost dispatch problem to which rows can be added."""

    times: Ints  # the host's snapshots that it covers
    limits_intact_flows: bool  # False: the loop adds those limits too

    @abstractmethod
    def build(self, system: System) -> None:
        """Set up the problem. Until now the network is untouched."""

    @abstractmethod
    def solve(self, seconds: float | None) -> Solution: ...

    @abstractmethod
    def state(self, times: Ints) -> Conditions:
        """The last solution, in some of its snapshots."""

    @abstractmethod
    def capacity(self, times: Ints) -> tuple[Floats, Floats, Floats]:
        """Branches x times in the last solution: MW of capacity (inf for none), and the normal and emergency share."""

    @abstractmethod
    def add(self, cuts: Cuts, penalty: float | None) -> None:
        """Add rows. With a `penalty`, each may be exceeded at that cost per MW."""

    @abstractmethod
    def prices(self) -> tuple[Floats, Floats]:
        """Per cut so far: MW of room left, and the cost saved per MW more of it (NaN without duals)."""

    @abstractmethod
    def least_excess(self) -> Floats | None:
        """Per cut so far: MW by which it must give way for a solution to exist. None if no such amounts do."""

    @abstractmethod
    def write_back(self) -> None:
        """Put the last solution where the host's own optimiser would."""

    @abstractmethod
    def abandon(self) -> None:
        """Leave the network as it was before `build`."""
