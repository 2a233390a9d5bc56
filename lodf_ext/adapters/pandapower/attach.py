"""Our tables on a pandapower net. All have integer row labels, which every file format keeps."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..host import LONG_TABLES, names_of, rows_by_type
from .branches import RESULTS

_LONG = {f"res_{name}" for name in LONG_TABLES}


def _per_type(suffix: str) -> set[str]:
    return {f"res_{element_type}_{suffix}" for element_type in RESULTS}


_AC = {"res_ac_violations", "res_ac_voltage_violations", "res_ac_contingencies", "res_bus_n1_ac"} | _per_type("n1_ac")
ATTACHED = _AC | _LONG | _per_type("lodf") | _per_type("ptdf") | _per_type("n1")


def _replace(net: Any, old: set[str], new: Mapping[str, pd.DataFrame]) -> None:
    for key in old & net.keys() - new.keys():
        del net[key]
    dict.update(net, new)


def _elements(labels: pd.Index, rows: Any) -> pd.Index:
    return labels.get_level_values(1)[rows].infer_objects().rename(None)


def attach_matrix(net: Any, name: str, matrix: pd.DataFrame) -> None:
    values, columns = matrix.to_numpy(), matrix.columns
    # Only text survives as a column label in every format.
    columns = pd.Index(names_of(columns) if isinstance(columns, pd.MultiIndex) else map(str, columns.tolist()))
    tables = {
        f"res_{element_type}_{name}": pd.DataFrame(values[rows], _elements(matrix.index, rows), columns, copy=False)
        for element_type, rows in rows_by_type(matrix.index).items()
        if element_type in RESULTS
    }
    _replace(net, _per_type(name), tables)


def _storable(table: pd.DataFrame) -> pd.DataFrame:
    if "snapshot" in table and table["snapshot"].dtype.kind not in "iuf":
        # pandapower's JSON reads times back in the wrong unit, and Excel refuses time zones.
        codes, snapshots = pd.factorize(table["snapshot"])
        table = table.assign(snapshot=pd.Index(list(map(str, snapshots)), dtype=object).take(codes))
    return table if table.index.name is None else table.reset_index()


def _summaries(branches: pd.DataFrame, suffix: str) -> dict[str, pd.DataFrame]:
    return {
        f"res_{element_type}_{suffix}": branches.iloc[rows].set_axis(_elements(branches.index, rows))
        for element_type, rows in rows_by_type(branches.index).items()
        if element_type in RESULTS
    }


def attach_study(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame | None) -> None:
    new = {f"res_{name}": _storable(table) for name, table in tables.items()}
    _replace(net, _LONG | _per_type("n1"), new if branches is None else new | _summaries(branches, "n1"))


def attach_ac_study(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame, buses: pd.DataFrame) -> None:
    new = {f"res_ac_{name}": _storable(table) for name, table in tables.items()}
    _replace(net, _AC, new | _summaries(branches, "n1_ac") | {"res_bus_n1_ac": buses.rename_axis(None)})


def detach(net: Any) -> None:
    _replace(net, ATTACHED, {})
