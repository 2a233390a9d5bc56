"""An optimisation problem that grows by variables and rows, whoever solves it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Bools, Floats, Ints, floats

Ending = Literal["optimal", "infeasible", "infeasible_or_unbounded", "time_limit", "failed"]


class Solution(NamedTuple):
    ending: Ending
    objective: float
    message: str = ""


def widened(matrix: Any, width: int) -> Any:
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def one_each(places: Ints, weights: Floats | float, width: int | None = None) -> Any:
    """Sparse, a line for each of `places` with its weight there; an empty line for -1."""
    lines = np.flatnonzero(places >= 0)
    shape = len(places), int(places.max(initial=0)) + 1 if width is None else width
    return sparse.csr_array((np.broadcast_to(weights, len(places))[lines], (lines, places[lines])), shape)


class Affine(NamedTuple):
    """Lines of matrix @ variables + constant. The sparse matrix need not be as wide as the program has grown."""

    matrix: Any
    constant: Floats

    @staticmethod
    def of(variables: Ints, weights: Floats | float = 1.0) -> "Affine":
        """A line for each variable; zero for -1."""
        return Affine(one_each(variables, weights), np.zeros(len(variables)))

    @staticmethod
    def stacked(parts: Sequence["Affine"]) -> "Affine":
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sparse.vstack([widened(part.matrix, width) for part in parts], format="csr")
        return Affine(sparse.csr_array(matrix), np.concatenate([part.constant for part in parts]))

    def plus(self, other: "Affine") -> "Affine":
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(widened(self.matrix, width) + widened(other.matrix, width), self.constant + other.constant)

    def times(self, factors: Floats | Ints | float) -> "Affine":
        return self.combined(one_each(np.arange(len(self.constant)), floats(factors), len(self.constant)))

    def combined(self, weights: Any) -> "Affine":
        """Sums of these lines, one for each line of the sparse `weights`."""
        return Affine(sparse.csr_array(weights @ self.matrix), weights @ self.constant)

    def take(self, lines: Ints | Bools) -> "Affine":
        return Affine(self.matrix[lines], self.constant[lines])

    def at(self, values: Floats) -> Floats:
        return widened(self.matrix, len(values)) @ values + self.constant


class Program(ABC):
    """Minimises, or takes the costs added here as a loss where the host maximises."""

    integer = False  # it has integer variables, and can relax them

    @abstractmethod
    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints: ...

    @abstractmethod
    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        """Each row has only an upper bound, or two equal ones."""

    def hold_below_zero(self, lines: Affine) -> Ints:
        return self.add_rows(lines.matrix, np.full(len(lines.constant), -np.inf), -lines.constant)

    def hold_at_zero(self, lines: Affine) -> Ints:
        return self.add_rows(lines.matrix, -lines.constant, -lines.constant)

    @abstractmethod
    def set_upper(self, rows: Ints, upper: Floats) -> None:
        """For rows without a lower bound."""

    @abstractmethod
    def soften(self, rows: Ints, excess: Ints) -> None:
        """Let each row exceed its upper bound by its `excess` variable."""

    @abstractmethod
    def clear_costs(self) -> None: ...

    @abstractmethod
    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution: ...

    @abstractmethod
    def values(self) -> Floats:
        """Of the variables, in the last solution."""

    @abstractmethod
    def duals(self) -> Floats:
        """Of the added rows, in the last solution; NaN where the solver has none."""
