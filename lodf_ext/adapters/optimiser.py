"""What the secure-dispatch loop asks of a host's optimisation model."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Bools, Floats, Ints
from ..core.network.grid import Conditions
from ..core.network.system import DCSystem
from .parts import Element, Ratings
from .program import Affine, Program, Solution

if TYPE_CHECKING:
    from .host import Source

UP, DOWN = 1, -1


class Dispatchable(NamedTuple):
    """The elements that the optimiser dispatches. Each has one set point, in the host's own sign."""

    elements: list[Element]
    unit: Ints  # the unit, of a link's several, that the set point belongs to ...
    sign: Floats  # ... and the MW that it injects per MW of set point
    movable: Bools


class PowerBounds(NamedTuple):
    """Line k says: direction x (power of unit[k] in column[k]) <= most[k]. A unit may have several, or none."""

    unit: Ints
    column: Ints
    most: Affine

    def of(self, units: Ints, columns: Ints) -> tuple[Ints, Affine]:
        """The bounds of some (unit, column): for each, the position of its pair, and its `most`."""
        shape = 1 + max(self.unit.max(initial=0), units.max(initial=0)), len(self.unit)
        lines = sparse.csr_array((np.ones(shape[1]), (self.unit, np.arange(shape[1]))), shape)[units].tocoo()
        same = self.column[lines.col] == columns[lines.row]
        return lines.row[same].astype(np.int64), self.most.take(lines.col[same])

    def tightest(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        """Units x columns."""
        most = np.full(shape, np.inf)
        np.minimum.at(most, (self.unit, self.column), self.most.at(values))
        return most


class Optimiser(ABC):
    """A host's dispatch problem, with the grid's state in terms of its variables. A `column` is one of its snapshots.

    Weights are sparse, with a line for each expression wanted; `column` then has an entry for each line.
    """

    result_base: ClassVar[str]  # the `base` with which a study starts from the written dispatch
    result_source: ClassVar["Source"]  # and the source of its units' power
    program: Program
    controls: Dispatchable
    capacity: Ints  # per branch: the variable of its capacity, else -1
    hours: Floats  # per column: its weight in the objective

    @abstractmethod
    def replace_ratings(self, branches: Ints, mw: Floats) -> None:
        """Before `build`: the caller's ratings, as branches x columns or x 1, in place of those in the host's model."""

    @abstractmethod
    def build(self, topologies: list[tuple[Ints, DCSystem]], *, costs: bool = True) -> None:
        """Set up `program`, given the columns of each topology. Until now the network is untouched.

        Without `costs`, the objective is empty and nothing can be built.
        """

    @abstractmethod
    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution: ...

    def objection(self) -> str:
        """Why the last solution is no true optimum, if it is none."""
        return ""

    @abstractmethod
    def conflict(self, seconds: float | None) -> str:
        """Why the host's own problem is infeasible, as far as can be told."""

    @abstractmethod
    def conditions(self, columns: Ints) -> Conditions:
        """What the host's power flow is given, once the last solution is written."""

    @abstractmethod
    def ratings(self, columns: Ints) -> Ratings:
        """With the last solution's capacities. Only inf or NaN means no limit."""

    @abstractmethod
    def dispatched(self, power: Any, column: Ints) -> Affine:
        """Sums of the units' power, as the optimiser sets it."""

    @abstractmethod
    def hold(self, flows: Any, power: Any, column: Ints, rest: Affine) -> tuple[Ints, Floats]:
        """Add rows: sums of branch flows and unit powers, plus `rest`, <= 0. Returns them, and their upper bounds.

        The flows and powers are those that the host's power flow gives for the dispatch.
        """

    @abstractmethod
    def bounds(self, direction: int) -> PowerBounds:
        """How much the units can inject (UP) or draw (DOWN)."""

    @abstractmethod
    def injection_per_mw(self, column: int) -> Any:
        """Sparse, units x controls: MW injected at once per MW more of set point. Empty for what cannot respond."""

    @abstractmethod
    def sharing_weights(self, given: Floats | None) -> Floats:
        """Units x columns: the `given` weights, else the capacities; 0 where a unit's power can have only one value."""

    @abstractmethod
    def initial_schedule(self, *, required: bool) -> tuple[Floats, bool]:
        """Units x columns: the stored dispatch (True), else the set points, which leave the balance to the slacks."""

    @abstractmethod
    def write_back(self) -> None:
        """Put the last solution where the host's own optimiser would."""

    @abstractmethod
    def undo(self) -> None:
        """Leave the network as it was before `build`."""

    def mark_unsolved(self) -> None:  # noqa: B027 - not every host has such a mark
        """As the host does when its own optimiser fails."""
