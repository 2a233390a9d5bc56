"""MATPOWER's change tables, such as contab_ACTIVSg200.m, as contingencies."""

from pathlib import Path

import numpy as np

from ...adapters.host import Host
from ...adapters.parts import Element
from ...errors import InputError
from ..finder import Finder, NoSuchElementError
from ..matlab.script import read_script, refusals
from .columns import BR_STATUS, GEN_STATUS, INDEX_FUNCTIONS

_CT = INDEX_FUNCTIONS["idx_ct"]
# By table and column: the matrix whose row goes out.
_OUTAGES = {(_CT["CT_TBRCH"], BR_STATUS + 1): "branch", (_CT["CT_TGEN"], GEN_STATUS + 1): "gen"}


def read_contab(path: Path, text: str, host: Host) -> dict[str, list[Element]]:
    with refusals(path):
        outputs, space, last_line = read_script(text, INDEX_FUNCTIONS)
        name = next(filter(space.values.__contains__, outputs or ["chgtab", "contab"]), "")
        table = space.get(name)
    line = space.set_on.get(name, last_line)
    if not isinstance(table, np.ndarray) or table.shape[1] != 7 or not len(table):
        raise InputError(f"{path}, line {line}: the file returns no change table. Give one with 7 columns.")
    finder, groups = Finder(host), dict[str, list[Element]]()
    for place, (label, _, kind, row, column, change, value) in enumerate(table.tolist()):
        where = f"{path}, line {space.row_lines[name][place] if name in space.row_lines else line}"
        matrix = _OUTAGES.get((kind, column))
        if not matrix or change not in (_CT["CT_REP"], _CT["CT_REL"]) or value != 0 or row == 0:
            raise InputError(
                f"{where}: this change is no outage of one branch or generator, and is not modelled. "
                "Keep only rows that set one BR_STATUS or GEN_STATUS to 0."
            )
        try:
            item = finder.in_file_row(f"{row:.15g}", branch=matrix == "branch")
        except NoSuchElementError as error:
            raise NoSuchElementError(f"{where}: {error}") from None
        groups.setdefault(f"{label:.15g}", []).append(item)
    return groups
