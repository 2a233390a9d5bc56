"""Arithmetic on numbers and matrices. A number is a 1 x 1 matrix, as in MATLAB."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from .tokens import Token, Unreadable

MAX_CELLS = 100_000_000  # that all the statements of a file compute together
_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt, "abs": np.abs, "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "deg2rad": np.radians, "rad2deg": np.degrees,
}  # fmt: skip
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}


class Variables:
    """Values by dotted name: a matrix, a text, a list (for a cell array), or the reason why one is unknown."""

    def __init__(self, constants: dict[str, int]) -> None:
        self.values: dict[str, Any] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.set_on: dict[str, int] = {}  # the line
        self.constants = _CONSTANTS | constants
        self._cells = 0

    def get(self, name: str) -> Any:
        """None if it was never set."""
        parts = name.split(".")
        for length in range(1, len(parts) + 1):
            if isinstance(value := self.values.get(".".join(parts[:length])), Unreadable):
                raise Unreadable(value.line, value.reason)
        return value

    def set(self, name: str, value: Any, line: int) -> None:
        for field in [key for key in self.values if key.startswith(f"{name}.")]:
            del self.values[field]
        self.row_lines.pop(name, None)
        self.values[name], self.set_on[name] = value, line

    def spend(self, cells: float, line: int) -> None:
        if not self._cells + cells <= MAX_CELLS:
            raise Unreadable(line, f"it computes more than the limit of {MAX_CELLS:,} numbers")
        self._cells += int(cells)


class Parser:
    """Evaluates as it reads."""

    def __init__(self, tokens: list[Token], space: Variables) -> None:
        self.tokens, self.at, self.space = [*tokens, Token("done", "the end", tokens[-1].line)], 0, space
        self.row_lines: list[int] = []  # of the matrix that was read last
        self._last_index: list[int] = []  # what `end` stands for

    def refusal(self, reason: str = "") -> Unreadable:
        token = self.tokens[self.at]
        shown = "a matrix row" if token.kind == "row" else repr(token.value)
        return Unreadable(token.line, reason or f"{shown} is not understood here")

    def take(self, *kinds: str) -> Token | None:
        if (token := self.tokens[self.at]).kind not in kinds:
            return None
        self.at += token.kind != "done"
        return token

    def expect(self, kind: str) -> Token:
        if token := self.take(kind):
            return token
        raise self.refusal()

    def spend(self, cells: float) -> None:
        self.space.spend(cells, self.tokens[self.at].line)

    def numeric(self, value: Any) -> Floats:
        if not isinstance(value, np.ndarray):
            raise self.refusal("text stands where a number is needed")
        return value

    def scalar(self, value: Any) -> float:
        if self.numeric(value).size != 1:
            raise self.refusal("a matrix stands where one number is needed")
        return float(value[0, 0])

    def dotted_name(self) -> str:
        name = self.expect("name").value
        while self.tokens[self.at].kind == "." and self.tokens[self.at + 1].kind == "name":
            name, self.at = f"{name}.{self.tokens[self.at + 1].value}", self.at + 2
        return name

    def expression(self) -> Any:
        first = self._sum()
        if not self.take(":"):
            return first
        start, step, stop = self.scalar(first), 1.0, self.scalar(self._sum())
        if self.take(":"):
            step, stop = stop, self.scalar(self._sum())
        count = max((stop - start) / step + 1e-10, -1.0) + 1 if step else 0.0
        self.spend(count)
        return (start + step * np.arange(int(count)))[None]

    def _sum(self) -> Any:
        value = self._product()
        while sign := self.take("+", "-"):
            value = self._combined(value, sign.kind, self._product())
        return value

    def _product(self) -> Any:
        value = self._signed(self._power)
        while sign := self.take("*", "/", ".*", "./"):
            value = self._combined(value, sign.kind, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Any]) -> Any:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign.kind == "-"
        return self._combined(np.array([[-1.0]]), "*", operand()) if negative else operand()

    def _power(self) -> Any:
        value = self._operand()
        while sign := self.take("^", ".^", "'", ".'"):
            if not sign.kind.endswith("'"):
                value = self._combined(value, sign.kind, self._signed(self._operand))
            elif not isinstance(value, list):
                value = self.numeric(value).T
        return value

    def _combined(self, left: Any, sign: str, right: Any) -> Floats:
        one = self.numeric(left).size == 1, self.numeric(right).size == 1
        if not {"*": any(one), "/": one[1], "^": all(one)}.get(sign, True):
            raise self.refusal(f"{sign!r} between matrices is no simple arithmetic")
        try:
            self.spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        except ValueError:
            raise self.refusal("the sizes of two matrices do not match") from None
        return _OPERATORS[sign[-1]](left, right)

    def _operand(self) -> Any:
        if token := self.take("number", "text"):
            return token.value if token.kind == "text" else np.array([[token.value]])
        if self.take("("):
            value = self.expression()
            self.expect(")")
            return value
        if token := self.take("[", "{"):
            return self._matrix("]" if token.kind == "[" else "}")
        name = self.dotted_name()
        if (value := self.space.get(name)) is not None:
            if not self.take("("):
                return value
            return self.numeric(value)[self.indices(value)]
        if name == "end" and self._last_index:
            return np.array([[float(self._last_index[-1])]])
        if name in self.space.constants:
            return np.array([[float(self.space.constants[name])]])
        if name in (*_FUNCTIONS, "zeros", "ones", "size") and self.take("("):
            return self._called(name)
        raise Unreadable(self.tokens[self.at - 1].line, f"{name} is no value set above, nor simple arithmetic")

    def _called(self, name: str) -> Floats:
        first = self.numeric(self.expression())
        if name in _FUNCTIONS:
            self.expect(")")
            self.spend(first.size)
            return _FUNCTIONS[name](first)
        self.expect(",")
        second = self.scalar(self.expression())
        self.expect(")")
        if name == "size":
            return np.array([[float(first.shape[int(second) - 1] if second in (1, 2) else np.nan)]])
        shape = max(self.scalar(first), 0), max(second, 0)
        self.spend((shape[0] + 1) * (shape[1] + 1))
        return np.full((int(shape[0]), int(shape[1])), float(name == "ones"))

    def indices(self, matrix: Floats) -> tuple[Ints, Ints]:
        """`rows, columns)`, as NumPy's index of that block."""
        found = []
        for size, follows in zip(matrix.shape, ",)", strict=True):
            self._last_index.append(size)
            chosen = np.arange(1, size + 1) if self.take(":") else self.numeric(self.expression()).ravel("F")
            self._last_index.pop()
            self.expect(follows)
            if not ((chosen >= 1) & (chosen <= size) & (chosen % 1 == 0)).all():
                raise self.refusal(f"an index is not a whole number from 1 to {size}")
            found.append(chosen.astype(np.int64) - 1)
        self.spend(len(found[0]) * len(found[1]))
        return found[0][:, None], found[1][None]

    def _matrix(self, closing: str) -> Any:
        rows: list[Any] = []
        lines = []
        while not self.take(closing):
            if self.take(";"):
                continue
            lines.append(self.tokens[self.at].line)
            if plain := self.take("row"):
                rows.append(np.frombuffer(plain.value)[None])
                continue
            cells = [self.expression()]
            while self.take(",") and self.tokens[self.at].kind not in (";", closing):
                cells.append(self.expression())
            if self.tokens[self.at].kind not in (";", closing):
                raise self.refusal()
            is_text = closing == "}" or (len(cells) == 1 and isinstance(cells[0], str))
            rows.append(cells if is_text else self._joined(cells, 1, lines[-1:] * len(cells)))
        if closing == "}" or (rows and all(isinstance(row, list) for row in rows)):
            return [cell for row in rows for cell in row]
        self.row_lines = lines
        return self._joined(rows, 0, lines)

    def _joined(self, parts: list[Any], axis: int, lines: list[int]) -> Floats:
        filled = [(part, line) for part, line in zip(parts, lines, strict=True) if self.numeric(part).size]
        for part, line in filled:
            if (size := part.shape[1 - axis]) != (wanted := filled[0][0].shape[1 - axis]):
                what = "rows" if axis else "columns"
                raise Unreadable(line, f"this has {size} {what}, but the start of the matrix has {wanted}")
        self.spend(sum(part.size for part, _ in filled))
        return np.concatenate([part for part, _ in filled], axis) if filled else np.zeros((0, 0))
