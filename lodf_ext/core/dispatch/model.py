"""What the security constraints need to know of a host's optimisation model. Each host's adapter implements it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..lp.program import Affine, Program
from ..network.grid import Conditions

# The two directions in which a unit's injection can move, as the sign of the change.
UP = 1
DOWN = -1


class PowerBounds(NamedTuple):
    """The bounds of the units' power in one direction.

    Entry k says: direction x (power of `unit[k]` in `snapshot[k]`) <= `bound[k]`. A bound is an expression, because it
    may depend on variables such as the unit's commitment or capacity. A unit may have several bounds, or none.
    """

    unit: Ints
    snapshot: Ints
    bound: Affine

    def of(self, units: Ints, snapshots: Ints) -> tuple[Ints, Affine]:
        """All bounds of the pairs (units[i], snapshots[i]): for each bound, its i and its expression."""
        count = len(self.unit)
        n_units = 1 + max(self.unit.max(initial=0), units.max(initial=0))
        bounds_by_unit = sparse.csr_array((np.ones(count), (self.unit, np.arange(count))), (n_units, count))
        matches = bounds_by_unit[units].tocoo()
        same_snapshot = self.snapshot[matches.col] == snapshots[matches.row]
        return matches.row[same_snapshot].astype(np.int64), self.bound.take(matches.col[same_snapshot])

    def tightest(self, values: Floats, shape: tuple[int, ...]) -> Floats:
        """Units x snapshots: the lowest bound for these values of the variables, or inf if there is none."""
        lowest = np.full(shape, np.inf)
        np.minimum.at(lowest, (self.unit, self.snapshot), self.bound.at(values))
        return lowest


class DispatchModel(ABC):
    """A host's dispatch problem, with the flows and the units' power as expressions in its variables.

    Weights are sparse matrices with a row for each expression wanted. `snapshot` then has an entry for each such row.
    """

    program: Program
    capacity: Ints  # per branch: the variable of its capacity if that is extendable, else -1
    hours: Floats  # per snapshot: its weight in the objective

    @abstractmethod
    def conditions(self, snapshots: Ints) -> Conditions:
        """The units' power and the phase shifts of the last solution, as the host's power flow will be given them."""

    @abstractmethod
    def dispatched(self, power: Any, snapshot: Ints) -> Affine:
        """Weighted sums of the units' injections, as the optimiser sets them."""

    @abstractmethod
    def constrain(self, flows: Any, power: Any, snapshot: Ints, rest: Affine) -> tuple[Ints, Floats]:
        """Add the rows flows @ (branch flows) + power @ (units' injections) + rest <= 0.

        The flows and injections are those that the host's power flow gives for the dispatch. Returns the rows' numbers,
        and their upper bounds once the constants have been moved to the right-hand side.
        """

    @abstractmethod
    def bounds(self, direction: int) -> PowerBounds:
        """How much the units can inject (UP) or draw (DOWN)."""

    @abstractmethod
    def injection_per_mw(self, snapshot: int) -> Any:
        """Sparse, units x set points: the MW injected per MW more of each set point.

        A link has an entry for each port. The column of an element that cannot respond at once is empty.
        """

    def headroom(self, direction: int, power: Floats) -> Floats:
        """Units x snapshots: the MW by which each unit can move from `power`, within the last solution's bounds."""
        return self.bounds(direction).tightest(self.program.values(), power.shape) - direction * power
