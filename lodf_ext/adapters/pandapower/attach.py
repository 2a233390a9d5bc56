"""Puts the results of a study on a pandapower net as `res_*` tables, and takes them off again.

`PandapowerHost` calls this for the DC studies and `PandapowerFlow` for the AC study. Results by branch are divided into
one table per branch type, such as `res_line_lodf`. All tables have integer row labels, which every file format of
pandapower keeps.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...core.arrays import Ints
from ..host import LONG_TABLES
from ..label_index import names_of, rows_by_type
from .branches import BRANCH_TYPES


def _branch_table_names(suffix: str) -> set[str]:
    """Return the name `res_<type>_<suffix>` for every branch type."""
    return {f"res_{branch_type}_{suffix}" for branch_type in BRANCH_TYPES}


_DC_STUDY_TABLES = {f"res_{name}" for name in LONG_TABLES} | _branch_table_names("n1")
_AC_STUDY_TABLES = {
    "res_ac_violations",
    "res_ac_voltage_violations",
    "res_ac_contingencies",
    "res_bus_n1_ac",
    *_branch_table_names("n1_ac"),
}
# Every table that lodf_ext may have put on a net.
ATTACHED_TABLES = _AC_STUDY_TABLES | _DC_STUDY_TABLES | _branch_table_names("lodf") | _branch_table_names("ptdf")


def attach_matrix(net: Any, name: str, matrix: pd.DataFrame) -> None:
    """Store a matrix with one row per branch as the tables `res_<type>_<name>`. `name` is "lodf" or "ptdf"."""
    values = matrix.to_numpy()
    # Only text survives as a column label in every file format.
    if isinstance(matrix.columns, pd.MultiIndex):
        columns = pd.Index(names_of(matrix.columns))
    else:
        columns = pd.Index(map(str, matrix.columns.tolist()))
    tables = {
        f"res_{branch_type}_{name}": pd.DataFrame(
            values[rows], index=_element_labels(matrix.index, rows), columns=columns, copy=False
        )
        for branch_type, rows in rows_by_type(matrix.index).items()
        if branch_type in BRANCH_TYPES
    }
    _replace_tables(net, _branch_table_names(name), tables)


def attach_study(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame | None) -> None:
    """Replace the tables of the last DC study.

    Each of `tables` becomes `res_<name>`. `branches`, the summary with one row per branch, becomes `res_<type>_n1`.
    """
    new_tables = {f"res_{name}": _in_storable_form(table) for name, table in tables.items()}
    if branches is not None:
        new_tables |= _tables_by_branch_type(branches, "n1")
    _replace_tables(net, _DC_STUDY_TABLES, new_tables)


def attach_ac_study(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
    """Replace the tables of the last AC study, and leave those of the DC studies alone.

    Each of `tables` becomes `res_ac_<name>`. The summaries by branch and by bus become `res_<type>_n1_ac`.
    """
    new_tables = {f"res_ac_{name}": _in_storable_form(table) for name, table in tables.items()}
    new_tables |= _tables_by_branch_type(branches, "n1_ac")
    new_tables["res_bus_n1_ac"] = buses.rename_axis(None)
    _replace_tables(net, _AC_STUDY_TABLES, new_tables)


def detach(net: Any) -> None:
    """Remove every table that lodf_ext has put on the net."""
    _replace_tables(net, ATTACHED_TABLES, {})


def _replace_tables(net: Any, old_names: set[str], new_tables: Mapping[str, pd.DataFrame]) -> None:
    """Store `new_tables`, and delete those of `old_names` that they do not overwrite."""
    for name in old_names & (net.keys() - new_tables.keys()):
        del net[name]
    dict.update(net, new_tables)


def _element_labels(labels: pd.Index, rows: slice | Ints) -> pd.Index:
    """Return pandapower's own index of some rows of an (element_type, element) index."""
    return labels.get_level_values(1)[rows].infer_objects().rename(None)


def _tables_by_branch_type(branches: pd.DataFrame, suffix: str) -> dict[str, pd.DataFrame]:
    """Divide a frame with one row per branch into the tables `res_<type>_<suffix>`."""
    return {
        f"res_{branch_type}_{suffix}": branches.iloc[rows].set_axis(_element_labels(branches.index, rows))
        for branch_type, rows in rows_by_type(branches.index).items()
        if branch_type in BRANCH_TYPES
    }


def _in_storable_form(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with numbered rows, and with its snapshots as text unless they are numbers."""
    if "snapshot" in table and table["snapshot"].dtype.kind not in "iuf":
        # pandapower's JSON reads times back in the wrong unit, and Excel refuses time zones.
        codes, snapshots = pd.factorize(table["snapshot"])
        texts = pd.Index(list(map(str, snapshots)), dtype=object)
        table = table.assign(snapshot=texts.take(codes))
    return table if table.index.name is None else table.reset_index()
