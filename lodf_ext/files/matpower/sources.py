"""Reading a `Case` from MATPOWER's two kinds of file, MATLAB text (.m) and binary (.mat), for `read_network`."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..matlab.script import as_input_errors, read_script
from ..text import read_text
from .case import FIELDS, Case
from .columns import INDEX_FUNCTIONS

# A case of format version 1 returns these one by one. Version 2 returns a struct, usually called mpc.
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def read_m_file(path: Path, max_bytes: int) -> Case:
    """Return the case that a MATLAB function returns, or that a script assigns to `mpc`. The file is never run."""
    with as_input_errors(path):
        script = read_script(read_text(path, max_bytes), INDEX_FUNCTIONS)
        if len(script.outputs) > 1:
            variable_of_field = dict(zip(_VERSION_1_OUTPUTS, script.outputs, strict=False))
        else:
            struct = script.outputs[0] if script.outputs else "mpc"
            variable_of_field = {field: f"{struct}.{field}" for field in FIELDS}
        fields = {field: script.variables.get(name) for field, name in variable_of_field.items() if field in FIELDS}

    def locate(field: str, row: int) -> str:
        line = script.variables.line_of_row(variable_of_field.get(field, ""), row, default=script.last_line)
        return f"{path}, line {line}"

    return Case({field: value for field, value in fields.items() if value is not None}, locate)


def read_mat_file(path: Path) -> Case:
    """Return the case in the struct `mpc`, else in the only struct with a field `bus`, else in separate variables."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it with the option -v7.") from None
    structs = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"{path} holds the cases {' and '.join(structs)}. Save one alone, or call it mpc.")
    stored = structs.get("mpc") or next(iter(structs.values()), variables)
    fields = {field: _as_matrix_or_list(stored[field]) for field in FIELDS if field in stored}
    return Case(fields, locate=lambda field, row: str(path))


def _as_matrix_or_list(value: Any) -> Any:
    """Return a value in the form that a .m file gives: a 2-D array of floats for numbers, and else a flat list.

    SciPy's reader drops axes of length 1, and MATLAB stores whole numbers in small types. A matrix may also be sparse,
    or complex without an imaginary part.
    """
    cells = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if cells.dtype.kind == "c" and not cells.imag.any():
        cells = cells.real
    is_real_matrix = cells.dtype.kind in "biuf" and cells.ndim <= 2
    return np.atleast_2d(cells.astype(np.float64)) if is_real_matrix else list(cells.flat)
