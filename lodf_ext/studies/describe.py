"""The public call `describe`, which adds names, end buses and voltage levels to a table of labels.

This file finds out what the table's rows stand for. The new columns come from `results/columns.py`.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..adapters.host import Host
from ..adapters.label_index import LEVELS, build_label_index
from ..aliases import ContingencyList, Network, PandasData
from ..calls import public_call
from ..errors import InputError
from ..inputs.contingencies import read_cases
from ..inputs.model import prepared_network
from ..results.columns import with_description_columns
from ..results.names import Names


@public_call
def describe(net: Network, table: PandasData | None = None, *, contingencies: ContingencyList = None) -> pd.DataFrame:
    """Say which branch, unit or bus each label in a table is.

    Parameters
    ----------
    net
        The pandapower net, PyPSA network or `Model` that the table is from.
    table
        Any DataFrame or Series that a call on this network has returned or attached. By default, every branch.
    contingencies
        The list that the study was given, so that contingencies with names of your own are spelled out too.

    Returns
    -------
    DataFrame
        The table, followed by `name`, `from_bus`, `to_bus`, `from_name`, `to_name`, `kv` (the higher end's) and
        `rating_mw` (the network's own; inf for none). A network from a MATPOWER or PSS/E file adds `from_number`,
        `to_number`, and `file_row` or `circuit`. A table of buses gets `name`, `kv` and `number`. `outage` has the
        contingency or cause in words, and `description` the action. A table of snapshots x branches is transposed.

    Raises
    ------
    InputError
        If `table` is no DataFrame or Series, or `contingencies` cannot be used.
    UnknownElementError
        If `table` or `contingencies` has a label that names nothing in the network.
    NotANetworkError
        If `net` is neither a network of a supported host nor a `Model`.
    NetworkError
        If the network cannot be read, as when it has no slack or a branch ends at a bus that does not exist.
    UnsupportedError
        If the network holds something that is not modelled.

    Examples
    --------
    >>> import lodf_ext as lx
    >>> grid = lx.from_arrays(["A", "A", "B"], ["C", "B", "C"], [1, 1, 1], slack="A", injections={"C": -90}, ratings=80)
    >>> lx.describe(grid, lx.screen(grid).violations).loc[0, ["from_name", "to_name", "outage"]].tolist()
    ['A', 'C', 'branch A to B']
    """
    host = prepared_network(net).host
    names = Names(host, None if contingencies is None else read_cases(host, contingencies))
    if table is None:
        return with_description_columns(host, pd.DataFrame(index=host.branch_labels.copy()), names)

    frame = _with_elements_as_rows(table)
    full_labels = _labels_of_net_table(host, table, frame.index)
    if full_labels is None:
        return with_description_columns(host, frame, names)
    # Describe the rows under their full labels, and then give the table its own index back.
    return with_description_columns(host, frame.set_axis(full_labels), names).set_axis(frame.index)


def _with_elements_as_rows(table: Any) -> pd.DataFrame:
    """Return the user's table as a DataFrame, transposed if only its columns are (element_type, element) labels."""
    if isinstance(table, pd.Series):
        frame = table.to_frame("value" if table.name is None else table.name)
    elif isinstance(table, pd.DataFrame):
        frame = table
    else:
        raise InputError(f"Expected a table, but got a {type(table).__name__}. Pass one such as result.violations.")
    if frame.columns.names == LEVELS and frame.index.names != LEVELS:
        return frame.T
    return frame


def _labels_of_net_table(host: Host, table: Any, index: pd.Index) -> pd.Index | None:
    """Return the full labels of the rows if `table` is one of a pandapower net's tables by element, else None.

    The `index` of such a table has bare numbers. Only its key in the net, such as "res_line_n1", tells their type.
    """
    if not isinstance(host.net, Mapping):
        return None
    for key, net_table in host.net.items():
        if net_table is not table:
            continue
        matching_types = [name for name in host.tables if f"{key}_".startswith((f"{name}_", f"res_{name}_"))]
        if matching_types:
            element_type = max(matching_types, key=len)  # "res_trafo3w_hv_n1" also starts like a table of "trafo3w"
            return index.rename("bus") if element_type == host.bus_type else build_label_index({element_type: index})
    return None
