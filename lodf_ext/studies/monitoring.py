"""What a study watches (branches and interfaces), and against which limits."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..adapters.host import LEVELS, Host
from ..adapters.parts import Ratings
from ..core.arrays import Floats, Ints, floats, ints
from ..core.monitors import Monitors
from ..core.worst import Limits
from ..errors import InputError, UnknownElementError
from . import labels
from .by_branch import INTERFACE, ByBranch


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
    branches: Any
    limit_mw: float | None = None

    def __post_init__(self) -> None:
        if self.limit_mw is not None and not (isinstance(self.limit_mw, Real) and self.limit_mw > 0):
            raise InputError(f"The limit of interface {self.name!r} must be positive MW, not {self.limit_mw!r}.")


class Watched(NamedTuple):
    monitors: Monitors
    labels: pd.MultiIndex
    interfaces: list[Interface]


def watch(host: Host, monitored: Any, *, distinct: bool = False) -> Watched:
    """In a list, `...` stands for every branch."""
    items = [monitored] if isinstance(monitored, Interface) else monitored
    if not (isinstance(items, list | tuple) and any(item is ... or isinstance(item, Interface) for item in items)):
        rows, interfaces = labels.branches(host, monitored), []
    else:
        interfaces = [item for item in items if isinstance(item, Interface)]
        rows = np.concatenate(
            [
                ints([-1]) if isinstance(item, Interface) else labels.branches(host, None if item is ... else item)
                for item in items
            ]
        )
    if distinct and rows is not host.metered:
        rows = rows[~pd.Index(rows).duplicated() | (rows < 0)]
    if not interfaces:
        return Watched(Monitors.of(rows, host.grid.n_branches), labels.labels_of(host, rows), [])

    names = [str(interface.name) for interface in interfaces]
    if len(set(names)) < len(names):
        raise InputError(f"Two interfaces are called {max(names, key=names.count)!r}. Give each its own name.")
    plain, others = iter(labels.labels_of(host, rows[rows >= 0])), iter(interfaces)
    index = [(INTERFACE, next(others).name) if row < 0 else next(plain) for row in rows]
    signs = sparse.csr_array(sparse.vstack([_signs(host, interface) for interface in interfaces]))
    return Watched(Monitors(rows, signs), pd.MultiIndex.from_tuples(index, names=LEVELS), interfaces)


def _signs(host: Host, interface: Interface) -> Any:
    given, what = interface.branches, f"The signs of interface {interface.name!r}"
    if isinstance(given, pd.Series) or (isinstance(given, Mapping) and not any(map(labels.is_many, given.values()))):
        members = ByBranch.read(host, given, what, None)
        branches, signs = members.branches, members.values[:, 0]
    else:
        branches = labels.branches(host, [] if given is None else given)
        signs = np.ones(len(branches))
    if not signs.any() or not np.isfinite(signs).all():
        raise InputError(f"{what} must be finite, for at least one branch: {{('line', 1): 1, ('line', 2): -1}}.")
    return sparse.csr_array((signs, (np.zeros(len(signs), dtype=int), branches)), (1, host.grid.n_branches))


class LimitRules:
    """The host's ratings, with the caller's `ratings` and `emergency` laid over them."""

    def __init__(self, host: Host, watched: Watched, ratings: Any, emergency: Any, snapshots: pd.Index | None) -> None:
        self.watched, self.factor = watched, 1.0
        self.ratings = None if ratings is None else ByBranch.read(host, ratings, "ratings", snapshots)
        self.emergency = None
        if isinstance(emergency, Real):
            self.factor = float(emergency)
            if not self.factor > 0:
                raise InputError(f"emergency must be a positive factor on the limit, or MW by branch, not {emergency}.")
        else:
            self.emergency = ByBranch.read(host, emergency, "emergency", snapshots)
        placeholder = host.placeholder_ratings()
        if self.ratings is not None:
            placeholder[self.ratings.branches] = False
        self._unlimited = np.append(placeholder, False)[watched.monitors.branch]
        names = [str(interface.name) for interface in watched.interfaces]
        self._interface_rows = dict(zip(names, watched.monitors.interface_rows, strict=True))
        for given in filter(None, (self.ratings, self.emergency)):
            given.check_ratings(host, host.grid.closed)
            for name in given.interfaces.keys() - names:
                raise UnknownElementError(f"{given.what} names interface {name!r}, which is not in monitored.")

    def overlay(self, given: ByBranch | None, columns: Ints, n_branches: int) -> Floats:
        """Rows x columns: the given MW, and NaN where none is given."""
        values = np.full((n_branches + 1, len(columns)), np.nan)
        if given is not None:
            values[given.branches] = given.at(columns)
        values = values[self.watched.monitors.branch]
        for name, mw in given.interfaces.items() if given else ():
            values[self._interface_rows[name]] = mw if len(mw) == 1 else mw[columns]
        return values

    def apply(self, own: Ratings, columns: Ints) -> Limits:
        """Limits for some of the study's snapshots."""
        monitors, n_branches = self.watched.monitors, len(own.mw)
        rating, normal, emergency = (values[monitors.branch] for values in own)
        if self.watched.interfaces:
            rows = monitors.interface_rows
            rating[rows] = floats([[interface.limit_mw or np.inf] for interface in self.watched.interfaces])
            normal[rows] = emergency[rows] = 1.0
        if self.ratings is not None:
            given = self.overlay(self.ratings, columns, n_branches)
            rating = np.where(np.isnan(given), rating, given)
        rated = (rating > 0) & (rating < np.inf)
        rating[~rated] = np.inf
        with np.errstate(invalid="ignore"):
            normal = np.where(rated, rating * normal, np.inf)
            emergency = np.where(rated, rating * emergency * self.factor, np.inf)
        normal[self._unlimited] = emergency[self._unlimited] = np.inf
        if self.emergency is not None:
            given = self.overlay(self.emergency, columns, n_branches)
            given[given == 0] = np.inf
            emergency = np.where(np.isnan(given), emergency, given)
            rating = np.where(rated, rating, emergency)
        return Limits(rating, normal, emergency)
