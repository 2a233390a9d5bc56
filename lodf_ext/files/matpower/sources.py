"""From a .m or .mat file to a case."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..matlab.script import read_script, refusals
from ..text import text_of
from .case import FIELDS, Case
from .columns import INDEX_FUNCTIONS

_VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")  # returned one by one


def case_in_text(path: Path, limit: int) -> Case:
    with refusals(path):
        outputs, space, last_line = read_script(text_of(path, limit), INDEX_FUNCTIONS)
        variables = {field: f"{outputs[0] if outputs else 'mpc'}.{field}" for field in FIELDS}
        if len(outputs) > 1:
            variables = dict(zip(_VERSION_1, outputs, strict=False))
        fields = {field: space.get(name) for field, name in variables.items() if field in FIELDS}

    def place(field: str, row: int) -> str:
        name = variables.get(field, "")
        lines = space.row_lines.get(name)
        return f"{path}, line {lines[row] if lines else space.set_on.get(name, last_line)}"

    return Case({field: value for field, value in fields.items() if value is not None}, place)


def case_in_binary(path: Path) -> Case:
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it with the option -v7.") from None
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{path} holds the cases {' and '.join(structs)}. Save one alone, or call it mpc.")
    found = structs.get("mpc") or next(iter(structs.values()), variables)
    return Case({field: _as_written(found[field]) for field in FIELDS if field in found}, lambda *_: str(path))


def _as_written(value: Any) -> Any:
    """The reader drops axes of length 1, and MATLAB stores whole numbers in small types."""
    cells = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if cells.dtype.kind == "c" and not cells.imag.any():
        cells = cells.real
    return np.atleast_2d(cells.astype(np.float64)) if cells.dtype.kind in "biuf" and cells.ndim < 3 else [*cells.flat]
