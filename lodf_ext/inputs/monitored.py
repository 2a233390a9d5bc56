"""What a study monitors: branches and interfaces."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.host import LEVELS, Host, labelled
from ..adapters.parts import list_names
from ..calls import warn
from ..core.arrays import Ints, ints
from ..core.network.monitors import Monitors, monitors_of
from ..errors import InputError
from . import labels
from .branch_values import INTERFACE, BranchValues


@dataclass(frozen=True, eq=False)
class Interface:
    """A named, signed sum of branch flows, with a limit. Put it in `monitored`.

    Parameters
    ----------
    name
        Results label it ("interface", name).
    branches
        The sign (or weight) by branch, or a list of branches that all count as +1.
    limit_mw
        The most that the sum may be, in either direction.
    """

    name: Hashable
    branches: str | int | Iterable[Hashable] | Mapping[Any, Any]
    limit_mw: float | None = None

    def __post_init__(self) -> None:
        if self.limit_mw is not None and not (isinstance(self.limit_mw, Real) and self.limit_mw > 0):
            raise InputError(f"The limit of interface {self.name!r} must be positive MW, not {self.limit_mw!r}.")


class Monitored(NamedTuple):
    monitors: Monitors
    labels: pd.MultiIndex
    interfaces: list[Interface]
    rated: Ints  # where each row's rating stands in the host's; -1 for an interface


def read_monitored(host: Host, monitored: Any, *, distinct: bool = False, couplers: bool = False) -> Monitored:
    """In a list, `...` stands for every branch.

    `distinct` is for studies of limits: each limit has one row, so a branch brings its rated switches, and
    every branch brings the rated couplers. Only a study that can read `couplers` gets any.
    """
    monitored_rows = _as_listed(host, monitored, distinct=distinct, couplers=couplers)
    return _with_switchgear(host, monitored_rows) if distinct and len(host.switchgear.rows) else monitored_rows


def warn_of_coupler_loops(host: Host, monitored_rows: Monitored, rows: Ints | None = None) -> None:
    """`rows` are the couplers whose flow is undetermined, if not those of the intact grid."""
    rows = monitored_rows.monitors.undetermined if rows is None else rows
    if len(rows):
        warn(
            f"The flow through {list_names(host.branch_names(monitored_rows.rated[rows]))} is undetermined: ideal switches in a "
            "loop, or between two slacks, share it in no defined way. Give them a z_ohm, open one, or leave them out "
            "of monitored.",
            kind=None,
        )


def _rated_couplers(host: Host) -> Ints:
    closed = np.flatnonzero(host.grid.ideal & host.grid.closed)
    if not len(closed):
        return closed
    mw = host.ratings(ints([0])).mw[closed, 0]
    return closed[(mw > 0) & (mw < np.inf)]


def _with_switchgear(host: Host, monitored_rows: Monitored) -> Monitored:
    gear, monitors = host.switchgear, monitored_rows.monitors
    chosen = np.isin(gear.branch, monitors.branch)
    return monitored_rows._replace(
        monitors=monitors._replace(branch=np.append(monitors.branch, gear.branch[chosen])),
        labels=monitored_rows.labels.append(labelled({"switch": gear.labels[chosen]}))
        if chosen.any()
        else monitored_rows.labels,
        rated=np.append(monitored_rows.rated, gear.place[chosen]),
    )


def _as_listed(host: Host, monitored: Any, *, distinct: bool, couplers: bool) -> Monitored:
    def branches(selection: Any) -> Ints:
        rows = labels.branches(host, selection, couplers=couplers)
        rated = _rated_couplers(host) if selection is None and distinct and couplers else ()
        return np.concatenate([rows, rated]) if len(rated) else rows

    items = [monitored] if isinstance(monitored, Interface) else monitored
    if not (isinstance(items, list | tuple) and any(item is ... or isinstance(item, Interface) for item in items)):
        rows, interfaces = branches(monitored), []
    else:
        interfaces = [item for item in items if isinstance(item, Interface)]
        rows = np.concatenate(
            [ints([-1]) if isinstance(item, Interface) else branches(None if item is ... else item) for item in items]
        )
    if distinct and rows is not host.metered:
        rows = rows[~pd.Index(rows).duplicated() | (rows < 0)]
    if not interfaces:
        return Monitored(monitors_of(host.grid, rows, []), labels.labels_of(host, rows), [], rows)

    names = [str(interface.name) for interface in interfaces]
    if len(set(names)) < len(names):
        raise InputError(f"Two interfaces are called {max(names, key=names.count)!r}. Give each its own name.")
    plain, others = iter(labels.labels_of(host, rows[rows >= 0])), iter(interfaces)
    index = [(INTERFACE, next(others).name) if row < 0 else next(plain) for row in rows]
    monitors = monitors_of(host.grid, rows, [_signs(host, interface) for interface in interfaces])
    return Monitored(monitors, pd.MultiIndex.from_tuples(index, names=LEVELS), interfaces, rows)


def _signs(host: Host, interface: Interface) -> Any:
    given, what = interface.branches, f"The signs of interface {interface.name!r}"
    if isinstance(given, pd.Series) or (isinstance(given, Mapping) and not any(map(labels.is_many, given.values()))):
        members = BranchValues.read(host, given, what, None)
        branches, signs = members.branches, members.values[:, 0]
    else:
        branches = labels.branches(host, [] if given is None else given)
        signs = np.ones(len(branches))
    if not signs.any() or not np.isfinite(signs).all():
        raise InputError(f"{what} must be finite, for at least one branch: {{('line', 1): 1, ('line', 2): -1}}.")
    return sparse.csr_array((signs, (np.zeros(len(signs), dtype=int), branches)), (1, host.grid.n_branches))
