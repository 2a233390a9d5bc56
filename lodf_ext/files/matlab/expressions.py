"""A recursive descent parser that evaluates MATLAB's arithmetic as it reads it, for `script.py`.

The grammar has one method for each rule, from the loosest binding to the tightest. [ ] is optional, and { } repeats.

    expression = sum [":" sum [":" sum]]
    sum        = product {("+" | "-") product}
    product    = signed power {("*" | "/" | ".*" | "./") signed power}
    power      = operand {("^" | ".^") signed operand | "'" | ".'"}
    operand    = number | text | "(" expression ")" | matrix | variable ["(" rows "," columns ")"] | constant | call

"signed" stands for any number of leading "+" and "-". As in MATLAB, a number is a 1 x 1 matrix, so every numeric value
is a 2-D array. Text is a string, and a cell array is a flat list. Only operations that work cell by cell are supported.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from .tokens import ScriptError, Token
from .variables import Variables

END_OF_STATEMENT = "end of statement"  # the kind of the token that the parser puts after a statement's last one
_RANGE_TOLERANCE = 1e-10  # in steps; it keeps rounding from dropping the last value of a range such as 0:0.1:0.3
_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ELEMENTWISE_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
}
_FUNCTION_NAMES = (*_ELEMENTWISE_FUNCTIONS, "zeros", "ones", "size")


def as_matrix(number: float) -> Floats:
    """Return the 1 x 1 matrix that stands for a number."""
    return np.array([[float(number)]])


class Parser:
    """Reads the tokens of one statement from left to right.

    `position` is that of the next token in `tokens`. `row_lines` has the line of each row of the numeric matrix that
    was read last.
    """

    def __init__(self, tokens: list[Token], variables: Variables) -> None:
        self.tokens = [*tokens, Token(kind=END_OF_STATEMENT, value="the end", line=tokens[-1].line)]
        self.position = 0
        self.variables = variables
        self.row_lines: list[int] = []
        self._indexed_lengths: list[int] = []  # of each axis that is being indexed; `end` stands for the innermost

    # Tokens and checks

    def accept(self, *kinds: str) -> Token | None:
        """Consume and return the next token if it is of one of these kinds. Otherwise return None."""
        token = self.tokens[self.position]
        if token.kind not in kinds:
            return None
        if token.kind != END_OF_STATEMENT:
            self.position += 1
        return token

    def expect(self, kind: str) -> Token:
        """Consume and return the next token, which must be of this kind."""
        if token := self.accept(kind):
            return token
        raise self.error()

    def error(self, reason: str = "") -> ScriptError:
        """Build an error on the line of the next token. By default it says that this token is not understood."""
        token = self.tokens[self.position]
        shown = "a matrix row" if token.kind == "row" else repr(token.value)
        return ScriptError(token.line, reason or f"{shown} is not understood here")

    def count_cells(self, n_cells: float) -> None:
        """Count cells that are about to be computed against the limit for the whole file."""
        self.variables.count_cells(n_cells, self.tokens[self.position].line)

    def require_matrix(self, value: Any) -> Floats:
        if not isinstance(value, np.ndarray):
            raise self.error("text stands where a number is needed")
        return value

    def require_scalar(self, value: Any) -> float:
        if self.require_matrix(value).size != 1:
            raise self.error("a matrix stands where one number is needed")
        return float(value[0, 0])

    # The rules of the grammar

    def dotted_name(self) -> str:
        """Read a name with its fields, such as mpc.bus."""
        name = self.expect("name").value
        while self.tokens[self.position].kind == "." and self.tokens[self.position + 1].kind == "name":
            name = f"{name}.{self.tokens[self.position + 1].value}"
            self.position += 2
        return name

    def expression(self) -> Any:
        """Read a sum, or a range `start:stop` or `start:step:stop`, which gives a row vector."""
        first = self._sum()
        if not self.accept(":"):
            return first
        start = self.require_scalar(first)
        second = self.require_scalar(self._sum())
        if self.accept(":"):
            step = second
            stop = self.require_scalar(self._sum())
        else:
            step = 1.0
            stop = second
        # A range is empty if its step is 0 or leads away from its stop.
        n_values = max((stop - start) / step + _RANGE_TOLERANCE, -1.0) + 1 if step else 0.0
        self.count_cells(n_values)
        return (start + step * np.arange(int(n_values)))[np.newaxis]

    def _sum(self) -> Any:
        value = self._product()
        while operator := self.accept("+", "-"):
            value = self._apply(value, operator.kind, self._product())
        return value

    def _product(self) -> Any:
        value = self._signed(self._power)
        while operator := self.accept("*", "/", ".*", "./"):
            value = self._apply(value, operator.kind, self._signed(self._power))
        return value

    def _signed(self, read_value: Callable[[], Any]) -> Any:
        """Read any leading signs, and apply them to the value that `read_value` then reads."""
        is_negative = False
        while sign := self.accept("+", "-"):
            if sign.kind == "-":
                is_negative = not is_negative
        value = read_value()
        return self._apply(as_matrix(-1), "*", value) if is_negative else value

    def _power(self) -> Any:
        value = self._operand()
        while operator := self.accept("^", ".^", "'", ".'"):
            if operator.kind in ("^", ".^"):
                value = self._apply(value, operator.kind, self._signed(self._operand))
            elif not isinstance(value, list):  # a cell array is flat, so transposing does not change it
                value = self.require_matrix(value).T
        return value

    def _apply(self, left: Any, operator: str, right: Any) -> Floats:
        """Apply a binary operator cell by cell. Refuse it where MATLAB would do linear algebra instead."""
        left_is_scalar = self.require_matrix(left).size == 1
        right_is_scalar = self.require_matrix(right).size == 1
        is_linear_algebra = (
            (operator == "*" and not (left_is_scalar or right_is_scalar))
            or (operator == "/" and not right_is_scalar)
            or (operator == "^" and not (left_is_scalar and right_is_scalar))
        )
        if is_linear_algebra:
            raise self.error(f"{operator!r} between matrices is no simple arithmetic")
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise self.error("the sizes of two matrices do not match") from None
        self.count_cells(math.prod(shape))
        return _OPERATORS[operator.removeprefix(".")](left, right)

    def _operand(self) -> Any:
        if token := self.accept("number", "text"):
            return token.value if token.kind == "text" else as_matrix(token.value)
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if token := self.accept("[", "{"):
            return self._matrix(closing_bracket="]" if token.kind == "[" else "}")
        return self._named_value()

    def _named_value(self) -> Any:
        """Read a variable or a block of it, `end` inside an index, a constant, or a call, with that precedence."""
        name = self.dotted_name()
        value = self.variables.get(name)
        if value is not None:
            if not self.accept("("):
                return value
            matrix = self.require_matrix(value)
            return matrix[self.indices(matrix)]
        if name == "end" and self._indexed_lengths:
            return as_matrix(self._indexed_lengths[-1])
        if name in self.variables.constants:
            return as_matrix(self.variables.constants[name])
        if name in _FUNCTION_NAMES and self.accept("("):
            return self._call(name)
        raise ScriptError(self.tokens[self.position - 1].line, f"{name} is no value set above, nor simple arithmetic")

    def _call(self, function: str) -> Floats:
        """Read the arguments that follow a function's opening bracket, and return its result."""
        first = self.require_matrix(self.expression())
        if function in _ELEMENTWISE_FUNCTIONS:
            self.expect(")")
            self.count_cells(first.size)
            return _ELEMENTWISE_FUNCTIONS[function](first)
        self.expect(",")
        second = self.require_scalar(self.expression())
        self.expect(")")
        if function == "size":  # size(matrix, axis)
            return as_matrix(first.shape[int(second) - 1] if second in (1, 2) else np.nan)
        # zeros(rows, columns) or ones(rows, columns). With the + 1, a huge axis counts even if the other is empty.
        n_rows = max(self.require_scalar(first), 0)
        n_columns = max(second, 0)
        self.count_cells((n_rows + 1) * (n_columns + 1))
        return np.full((int(n_rows), int(n_columns)), 1.0 if function == "ones" else 0.0)

    def indices(self, matrix: Floats) -> tuple[Ints, Ints]:
        """Read `rows, columns)` after the opening bracket, and return NumPy's index of that block of the matrix.

        The rows have the shape (m, 1) and the columns (1, n), and both count from 0.
        """
        rows = self._axis_index(matrix.shape[0], followed_by=",")
        columns = self._axis_index(matrix.shape[1], followed_by=")")
        self.count_cells(len(rows) * len(columns))
        return rows[:, np.newaxis], columns[np.newaxis]

    def _axis_index(self, length: int, followed_by: str) -> Ints:
        """Read the index of one axis, which is ":" or an expression, and return its positions from 0."""
        if self.accept(":"):
            numbers: Any = np.arange(1, length + 1)
        else:
            self._indexed_lengths.append(length)
            numbers = self.require_matrix(self.expression()).ravel("F")  # column by column, as in MATLAB
            self._indexed_lengths.pop()
        self.expect(followed_by)
        if not ((numbers >= 1) & (numbers <= length) & (numbers % 1 == 0)).all():
            raise self.error(f"an index is not a whole number from 1 to {length}")
        return numbers.astype(np.int64) - 1

    def _matrix(self, closing_bracket: str) -> Any:
        """Read the rows that follow "[" or "{". A cell array, or a matrix with one text in each row, gives a list."""
        rows: list[Any] = []
        row_lines = []
        while not self.accept(closing_bracket):
            if self.accept(";"):
                continue
            row_lines.append(self.tokens[self.position].line)
            if numeric_row := self.accept("row"):
                rows.append(np.frombuffer(numeric_row.value)[np.newaxis])
            else:
                rows.append(self._row(closing_bracket, row_lines[-1]))
        if closing_bracket == "}" or (rows and all(isinstance(row, list) for row in rows)):
            return [cell for row in rows for cell in row]
        self.row_lines = row_lines
        return self._concatenate(rows, row_lines, axis=0)

    def _row(self, closing_bracket: str, line: int) -> Any:
        """Read the expressions of one row. Return them side by side as a matrix, or as a list for cells and text."""
        row_ends = (";", closing_bracket)
        cells = [self.expression()]
        while self.accept(",") and self.tokens[self.position].kind not in row_ends:
            cells.append(self.expression())
        if self.tokens[self.position].kind not in row_ends:
            raise self.error()
        if closing_bracket == "}" or (len(cells) == 1 and isinstance(cells[0], str)):
            return cells
        return self._concatenate(cells, [line] * len(cells), axis=1)

    def _concatenate(self, parts: list[Any], lines: list[int], axis: int) -> Floats:
        """Join matrices along an axis, without the empty ones. `lines` has the line of each, for the error message."""
        filled = [(part, line) for part, line in zip(parts, lines, strict=True) if self.require_matrix(part).size]
        matrices = [part for part, _ in filled]
        other_axis = 1 - axis
        for part, line in filled:
            length = part.shape[other_axis]
            first_length = matrices[0].shape[other_axis]
            if length != first_length:
                unit = "rows" if other_axis == 0 else "columns"
                raise ScriptError(line, f"this has {length} {unit}, but the start of the matrix has {first_length}")
        self.count_cells(sum(part.size for part in matrices))
        return np.concatenate(matrices, axis) if matrices else np.zeros((0, 0))
