"""Copies of a PyPSA network, with elements really taken out."""

import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

import pandas as pd

from ...calls import SharedContext, silenced
from ..host import Host
from ..parts import Element, Member, SplitRows
from .attach import attached_series, detach
from .columns import PASSIVE, built, static
from .units import MULTI_PORTS, ONE_PORTS, ports


def working_copy(n: Any) -> Any:
    """A copy without the optimisation model, and without our tables."""
    skipped: dict[int, Any] = {id(frame): pd.DataFrame() for frame in attached_series(n)}
    if getattr(n, "_model", None) is not None:
        skipped[id(n._model)] = None
    twin = copy.deepcopy(n, skipped)
    detach(twin)
    return twin


@contextmanager
def _only_errors_logged() -> Iterator[None]:
    logger = logging.getLogger("pypsa")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


_quiet_logger = SharedContext(_only_errors_logged)


@contextmanager
def quiet() -> Iterator[None]:
    """Without PyPSA's warnings and log messages, which would speak of our copies."""
    with _quiet_logger, silenced():
        yield


def copy_without(host: Host, out: Sequence[Member], *, solved: bool, single_circuit: bool) -> Any:
    """A working copy without the elements, ready for the host's power flow. `solved`: at the stored dispatch."""
    with quiet():
        n = working_copy(host.net)
        gone = _casualties(host, n, [item for item in out if isinstance(item, Element)], single_circuit=single_circuit)
        for item in out:
            if isinstance(item, SplitRows):
                split_bus(n, item)
        if solved:
            _pin_dispatch(n, gone)
        for component, labels in gone.items():
            if labels:
                n.remove(component, list(labels))
    return n


def split_bus(n: Any, split: SplitRows) -> str:
    """Append a twin of the bus, and move the elements to it. Returns its name."""
    buses = static(n, "Bus")
    old = buses.index[split.bus]
    new = next(name for number in count(2) if (name := f"{old} ({number})") not in buses.index)
    given = buses.iloc[split.bus].drop(["control", "generator", "sub_network"], errors="ignore")
    series = n.components["Bus"].dynamic
    varying = {name: series[name][old] for name in ("v_mag_pu_set",) if old in series[name]}
    n.add("Bus", new, **given.to_dict() | varying)
    for name, row in split.moved:
        table = static(n, name)
        for column in table.filter(regex=r"^bus\d*$").columns:
            if table[column].iloc[row] == old:
                table.loc[table.index[row], column] = new
    return new


def _casualties(host: Host, n: Any, out: Sequence[Element], *, single_circuit: bool) -> dict[str, set[str]]:
    """The labels to remove. Circuits and build years are applied to `n` on the way."""
    gone: dict[str, set[str]] = {name: set() for name in host.tables}
    period = host.reading.period
    for name in (*PASSIVE, *MULTI_PORTS, *ONE_PORTS):
        if not len(table := static(n, name)):
            continue
        on = table["active"] if period is None else n.components[name].get_active_assets(period)
        if name in ONE_PORTS:
            table["active"] = on
        else:
            gone[name].update(table.index[~(on if name in PASSIVE else built(n, name, period))])
    for name, row in out:
        table, label = static(n, name), host.tables[name].labels[row]
        if name == "Bus":
            for other in gone.keys() - {"Bus"}:
                ends = static(n, other).filter(regex=r"^bus\d*$")
                gone[other].update(ends.index[(ends == label).any(axis=1)])
        elif single_circuit and name in PASSIVE and (circuits := table["num_parallel"].iloc[row]) > 1:
            table.loc[label, ["x", "r"]] *= circuits / (circuits - 1)
            table.loc[label, ["b", "g"]] *= (circuits - 1) / circuits
            table.loc[label, "num_parallel"] = circuits - 1
        else:
            gone[name].add(label)
    return gone


def _pin_dispatch(n: Any, gone: dict[str, set[str]]) -> None:
    """Make the optimised dispatch the set points. Link ports become loads, since lpf knows no delays."""

    def solution(component: str, attribute: str) -> pd.DataFrame:
        frame = n.components[component].dynamic.get(attribute, pd.DataFrame())
        return frame.reindex(n.snapshots, columns=static(n, component).index).astype(float).fillna(0.0)

    for name in ONE_PORTS.keys() - {"ShuntImpedance"}:
        n.components[name].dynamic["p_set"] = solution(name, "p")
    for name in MULTI_PORTS:
        table = static(n, name)
        for port in ports(n, name):
            used = (table[f"bus{port}"].fillna("") != "") & table["active"] & ~table.index.isin(gone[name])
            if used.any():
                loads = pd.Index([f"{name} {label} port {port}" for label in table.index[used]])
                drawn = solution(name, f"p{port}").loc[:, used].set_axis(loads, axis=1)
                n.add("Load", loads, bus=table[f"bus{port}"][used].to_numpy(), p_set=drawn)
        gone[name].update(table.index)
