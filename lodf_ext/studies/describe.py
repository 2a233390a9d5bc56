"""Labels in the owner's words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..adapters.host import LEVELS, Host, labelled
from ..aliases import ContingencyList, Network, PandasData
from ..calls import public_call
from ..errors import InputError
from ..inputs.contingencies import read_cases
from ..inputs.model import prepared_network
from ..results.columns import described
from ..results.names import Names


@public_call
def describe(net: Network, table: PandasData | None = None, *, contingencies: ContingencyList = None) -> pd.DataFrame:
    """Say which branch, unit or bus each label is.

    Parameters
    ----------
    table
        Any table or Series that a call on this network returned; by default, every branch.
    contingencies
        The list that the study was given, so that contingencies with names of your own are spelled out too.

    Returns
    -------
    DataFrame
        The table, followed by `name`, `from_bus`, `to_bus`, `from_name`, `to_name`, `kv` (the higher end's) and
        `rating_mw` (the network's own; inf for none). A network from a MATPOWER or PSS/E file adds `from_number`,
        `to_number`, and `file_row` or `circuit`. A table of buses gets `name`, `kv` and `number`. `outage` has the
        contingency or cause in words, and `description` the action. Snapshots x branches is turned on its side.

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
        return described(host, pd.DataFrame(index=host.branch_labels.copy()), names)
    if not isinstance(table, pd.Series | pd.DataFrame):
        raise InputError(f"Expected a table, but got a {type(table).__name__}. Pass one such as result.violations.")
    frame = table.to_frame("value" if table.name is None else table.name) if isinstance(table, pd.Series) else table
    if frame.columns.names == LEVELS and frame.index.names != LEVELS:
        frame = frame.T
    labels = _implied_labels(host, table, frame)
    return described(host, frame, names) if labels is None else _relabelled(host, names, frame, labels)


def _implied_labels(host: Host, table: Any, frame: pd.DataFrame) -> pd.Index | None:
    """What the rows are, for a table whose index does not say: one attached to a pandapower net."""
    for key, value in host.net.items() if isinstance(host.net, Mapping) else ():
        if value is table:
            kinds = [kind for kind in host.tables if f"{key}_".startswith((f"{kind}_", f"res_{kind}_"))]
            if kinds:
                kind = max(kinds, key=len)
                return frame.index.rename("bus") if kind == host.bus_type else labelled({kind: frame.index})
    return None


def _relabelled(host: Host, names: Names, frame: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    return described(host, frame.set_axis(labels), names).set_axis(frame.index)
