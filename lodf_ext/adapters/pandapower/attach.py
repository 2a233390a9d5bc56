"""Our tables on a pandapower net. All have integer row labels, which every file format keeps."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..host import LONG_TABLES, names_of, rows_by_type
from .branches import RESULTS

_LONG = {f"res_{name}" for name in LONG_TABLES}


def _per_type(suffix: str) -> set[str]:
    return {f"res_{element_type}_{suffix}" for element_type in RESULTS}


ATTACHED = _LONG | _per_type("lodf") | _per_type("ptdf") | _per_type("n1")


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


def attach_study(net: Any, tables: Mapping[str, pd.DataFrame], branches: pd.DataFrame | None) -> None:
    new = {f"res_{name}": _storable(table) for name, table in tables.items()}
    if branches is not None:
        for element_type, rows in rows_by_type(branches.index).items():
            if element_type in RESULTS:
                new[f"res_{element_type}_n1"] = branches.iloc[rows].set_axis(_elements(branches.index, rows))
    _replace(net, _LONG | _per_type("n1"), new)


def detach(net: Any) -> None:
    _replace(net, ATTACHED, {})
