"""An optimisation problem to which variables and constraint rows can be added between solves, whoever solves it.

`Affine` holds linear expressions in its variables, from which the rows are built.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, floats

SolverStatus = Literal["optimal", "infeasible", "infeasible_or_unbounded", "time_limit", "failed"]


class Solution(NamedTuple):
    """How a solve has ended."""

    status: SolverStatus
    objective: float  # NaN unless the status is "optimal"
    message: str = ""  # the solver's own words, for any other status


def with_width(matrix: Any, width: int) -> Any:
    """The sparse matrix with empty columns appended, so that it has `width` columns."""
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def selection_matrix(columns: Ints, weights: Floats | float, width: int | None = None) -> Any:
    """A sparse matrix whose row k holds `weights[k]` in column `columns[k]`. A column of -1 gives an empty row."""
    if width is None:
        width = int(columns.max(initial=0)) + 1
    rows = np.flatnonzero(columns >= 0)
    values = np.broadcast_to(weights, len(columns))[rows]
    return sparse.csr_array((values, (rows, columns[rows])), (len(columns), width))


class Affine(NamedTuple):
    """A vector of expressions, matrix @ variables + constant.

    The matrix may have fewer columns than the program has variables. The later variables then have a weight of zero.
    """

    matrix: Any  # sparse, expressions x variables
    constant: Floats

    @staticmethod
    def of(variables: Ints, weights: Floats | float = 1.0) -> "Affine":
        """One expression for each variable, weight x variable. A variable of -1 gives the expression 0."""
        return Affine(selection_matrix(variables, weights), np.zeros(len(variables)))

    @staticmethod
    def zeros(count: int) -> "Affine":
        return Affine.of(np.full(count, -1))

    @staticmethod
    def stacked(parts: Sequence["Affine"]) -> "Affine":
        """The expressions of all parts, one part after the other."""
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sparse.vstack([with_width(part.matrix, width) for part in parts], format="csr")
        return Affine(sparse.csr_array(matrix), np.concatenate([part.constant for part in parts]))

    def plus(self, other: "Affine") -> "Affine":
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(with_width(self.matrix, width) + with_width(other.matrix, width), self.constant + other.constant)

    def minus(self, other: "Affine") -> "Affine":
        return self.plus(other.times(-1))

    def times(self, factors: Floats | Ints | float) -> "Affine":
        """Each expression multiplied by its own factor, or all by the same."""
        count = len(self.constant)
        return self.combined(selection_matrix(np.arange(count), floats(factors), count))

    def combined(self, weights: Any) -> "Affine":
        """Weighted sums of these expressions, one for each row of the sparse `weights`."""
        return Affine(sparse.csr_array(weights @ self.matrix), weights @ self.constant)

    def take(self, which: Ints | Bools) -> "Affine":
        return Affine(self.matrix[which], self.constant[which])

    def at(self, values: Floats) -> Floats:
        """The value of each expression, for these values of the variables."""
        return with_width(self.matrix, len(values)) @ values + self.constant


class Program(ABC):
    """A minimisation. If the host's own problem is a maximisation, the costs added here are subtracted from it."""

    integer = False  # it has integer variables, and can solve its LP relaxation

    @abstractmethod
    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints:
        """Add one variable for each lower bound, and return their numbers."""

    @abstractmethod
    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints:
        """Add lower <= matrix @ variables <= upper, and return the rows' numbers.

        Each row has only an upper bound, or two equal bounds.
        """

    def constrain_below_zero(self, expressions: Affine) -> Ints:
        """Add the rows expression <= 0, and return their numbers."""
        return self.add_rows(expressions.matrix, np.full(len(expressions.constant), -np.inf), -expressions.constant)

    def constrain_to_zero(self, expressions: Affine) -> Ints:
        """Add the rows expression = 0, and return their numbers."""
        return self.add_rows(expressions.matrix, -expressions.constant, -expressions.constant)

    @abstractmethod
    def set_upper(self, rows: Ints, upper: Floats) -> None:
        """Change the upper bounds of rows that have no lower bound."""

    @abstractmethod
    def soften(self, rows: Ints, excess: Ints) -> None:
        """Let each row exceed its upper bound by the value of its `excess` variable."""

    @abstractmethod
    def clear_costs(self) -> None:
        """Make the objective zero."""

    @abstractmethod
    def solve(self, seconds: float | None, *, relaxed: bool = False) -> Solution:
        """Solve within the time limit. With `relaxed`, solve the LP relaxation of a mixed-integer problem."""

    @abstractmethod
    def values(self) -> Floats:
        """The value of each variable in the last solution."""

    @abstractmethod
    def duals(self) -> Floats:
        """The dual value of each added row in the last solution; NaN where the solver has none."""


class EditableLP(Protocol):
    """A linear program of our own, whose costs and bounds can change too. The methods are those of `Program`."""

    def add_variables(self, lower: Floats, upper: Floats | float = np.inf, cost: Floats | float = 0.0) -> Ints: ...

    def add_rows(self, matrix: Any, lower: Floats, upper: Floats) -> Ints: ...

    def set_costs(self, variables: Ints, cost: Floats | float) -> None: ...

    def set_bounds(self, variables: Ints, lower: Floats, upper: Floats) -> None: ...

    def solve(self, seconds: float | None) -> Solution: ...

    def values(self) -> Floats: ...
