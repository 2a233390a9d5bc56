"""The variables of a MATLAB file, which `script.py` sets and `expressions.py` reads."""

from typing import Any

import numpy as np

from .tokens import ScriptError

_MAX_CELLS = 100_000_000  # that all the statements of a file may compute together, which bounds time and memory
_BUILT_IN_CONSTANTS = {
    "pi": np.pi,
    "Inf": np.inf,
    "inf": np.inf,
    "NaN": np.nan,
    "nan": np.nan,
    "true": 1.0,
    "false": 0.0,
}


class Variables:
    """The values that a file has assigned so far. A field of a struct is a variable of its own, such as "mpc.bus".

    Attributes
    ----------
    values
        By name: a 2-D array of floats, a string, a list for a cell array, None for an empty struct, or the
        `ScriptError` that says why the value is not known.
    assignment_line
        By name: the line on which the variable was last assigned as a whole.
    row_lines
        By name, for a matrix that is written out in the file: the line of each of its rows.
    constants
        The numbers that are known without an assignment: MATLAB's own, and those given to the constructor.
    """

    def __init__(self, constants: dict[str, int]) -> None:
        self.values: dict[str, Any] = {}
        self.assignment_line: dict[str, int] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.constants = _BUILT_IN_CONSTANTS | constants
        self._cells_computed = 0

    def get(self, name: str) -> Any:
        """Return a value, or None if it was never set. If it or a struct above it is not known, raise the reason."""
        parts = name.split(".")
        for length in range(1, len(parts) + 1):
            value = self.values.get(".".join(parts[:length]))
            if isinstance(value, ScriptError):
                raise ScriptError(value.line, value.reason)
        return value

    def set(self, name: str, value: Any, line: int) -> None:
        """Assign a variable as a whole, which also discards any fields that it had."""
        for field in [key for key in self.values if key.startswith(f"{name}.")]:
            del self.values[field]
        self.row_lines.pop(name, None)
        self.values[name] = value
        self.assignment_line[name] = line

    def line_of_row(self, name: str, row: int, default: int) -> int:
        """Return the line of a matrix row if it is known, else that of the assignment, else `default`."""
        row_lines = self.row_lines.get(name)
        return row_lines[row] if row_lines else self.assignment_line.get(name, default)

    def count_cells(self, n_cells: float, line: int) -> None:
        """Count cells that are about to be computed against the file's limit. A count of NaN is refused too."""
        if not self._cells_computed + n_cells <= _MAX_CELLS:
            raise ScriptError(line, f"it computes more than the limit of {_MAX_CELLS:,} numbers")
        self._cells_computed += int(n_cells)
