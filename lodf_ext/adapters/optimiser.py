"""What `secure_dispatch` asks of a host's optimisation model, besides what the security constraints need of it."""

from abc import abstractmethod
from typing import ClassVar

from ..core.arrays import Floats, Ints
from ..core.dispatch.model import DispatchModel
from ..core.dispatch.problem import DispatchTopology
from ..core.dispatch.redispatch import InitialSchedule
from ..core.lp.program import Solution
from .flexibility import SetPoints
from .parts import Ratings, Source


class Optimiser(DispatchModel):
    """A host's dispatch problem: how it is built and solved, and how its solution gets onto the network."""

    result_base: ClassVar[str]  # the `base` with which a study starts from the written dispatch
    result_source: ClassVar[Source]  # where that study finds the units' power

    set_points: SetPoints  # those of the host's `Flexibility` that are variables of the model

    @abstractmethod
    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        """Before `build`: use these ratings, as branches x snapshots or branches x 1, in place of the host's."""

    @abstractmethod
    def build(self, topologies: list[DispatchTopology], *, costs: bool = True) -> None:
        """Set up `program`. Until this is called, the network is untouched.

        Without `costs`, the objective is empty and no capacity can be extended.
        """

    @abstractmethod
    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        """Solve `program`, and keep the solution if it is optimal."""

    def why_not_optimal(self) -> str:
        """Why the last solution is no true optimum although the solver says so, or "" if it is one."""
        return ""

    @abstractmethod
    def why_infeasible(self, seconds: float | None) -> str:
        """Why the host's own problem is infeasible, as far as that can be told within the time limit."""

    @abstractmethod
    def ratings(self, snapshots: Ints) -> Ratings:
        """The branches' ratings at the capacities of the last solution. Only inf or NaN means no limit."""

    @abstractmethod
    def participation_weights(self, given: Floats | None) -> Floats:
        """Units x snapshots: the `given` weights, else the capacities; 0 for a unit whose power cannot vary."""

    @abstractmethod
    def initial_schedule(self, *, required: bool) -> InitialSchedule:
        """The stored dispatch, or else the set points. If one is `required` and there is neither, raises InputError."""

    @abstractmethod
    def write_back(self) -> None:
        """Put the last solution where the host's own optimiser would."""

    @abstractmethod
    def undo(self) -> None:
        """Leave the network as it was before `build`."""

    def mark_unsolved(self) -> None:
        """Note on the network that the optimisation has failed, if the host has such a mark."""
