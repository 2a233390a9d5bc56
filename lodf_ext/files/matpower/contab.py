"""Reading a MATPOWER change table, such as contab_ACTIVSg200.m, for `read_contingencies`.

Each row of the table changes one cell of a case, and has seven columns: a label, a probability, the matrix, its row and
column (from 1), the type of change, and the value. Only rows that set the status of one branch or generator to 0 are
accepted. Rows with one label go out together, and the probability is not used.
"""

from pathlib import Path

import numpy as np

from ...adapters.host import Host
from ...adapters.parts import Element
from ...errors import InputError
from ..finder import ElementFinder, NoSuchElementError
from ..matlab.script import as_input_errors, read_script
from .columns import BR_STATUS, GEN_STATUS, INDEX_FUNCTIONS

_N_COLUMNS = 7
_USUAL_VARIABLES = ["chgtab", "contab"]  # for the table, in a script that returns nothing
_CODES = INDEX_FUNCTIONS["idx_ct"]
# The codes of a matrix and of its status column.
_BRANCH_STATUS = (_CODES["CT_TBRCH"], BR_STATUS + 1)
_GENERATOR_STATUS = (_CODES["CT_TGEN"], GEN_STATUS + 1)
_REPLACE_OR_SCALE = (_CODES["CT_REP"], _CODES["CT_REL"])  # with the value 0, both types of change give 0
_ALL_ROWS = 0  # in place of a row's number


def read_contab(path: Path, text: str, host: Host) -> dict[str, list[Element]]:
    """Return the elements that go out in each contingency, by its label as text."""
    with as_input_errors(path):
        script = read_script(text, INDEX_FUNCTIONS)
        variables = script.variables
        table_name = next((name for name in script.outputs or _USUAL_VARIABLES if name in variables.values), "")
        table = variables.get(table_name)
    if not isinstance(table, np.ndarray) or table.shape[1] != _N_COLUMNS or not len(table):
        line = variables.assignment_line.get(table_name, script.last_line)
        raise InputError(f"{path}, line {line}: the file returns no change table. Give one with {_N_COLUMNS} columns.")

    finder = ElementFinder(host)
    contingencies: dict[str, list[Element]] = {}
    for position, (label, _probability, matrix, row, column, change_type, value) in enumerate(table.tolist()):
        location = f"{path}, line {variables.line_of_row(table_name, position, default=script.last_line)}"
        changes_status = (matrix, column) in (_BRANCH_STATUS, _GENERATOR_STATUS)
        sets_zero = change_type in _REPLACE_OR_SCALE and value == 0
        if not changes_status or not sets_zero or row == _ALL_ROWS:
            raise InputError(
                f"{location}: this change is no outage of one branch or generator, and is not modelled. "
                "Keep only rows that set one BR_STATUS or GEN_STATUS to 0."
            )
        try:
            element = finder.by_file_row(_as_text(row), branch=(matrix, column) == _BRANCH_STATUS)
        except NoSuchElementError as error:
            raise NoSuchElementError(f"{location}: {error}") from None
        contingencies.setdefault(_as_text(label), []).append(element)
    return contingencies


def _as_text(number: float) -> str:
    """Return "3" for 3.0, and keep up to the 15 digits that a float is sure to hold."""
    return f"{number:.15g}"
