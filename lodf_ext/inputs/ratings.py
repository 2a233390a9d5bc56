"""The limits of a study: the host's ratings, with the caller's laid over them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.host import Host
from ..adapters.parts import NO_CAPACITY_MW, Ratings
from ..core.arrays import Floats, Ints, floats
from ..core.screening.limits import Limits
from ..errors import InputError, UnknownElementError
from .branch_values import BranchValues
from .file_ratings import FILE_RATINGS, file_ratings
from .monitored import Monitored


def _read(host: Host, given: Any, what: str, snapshots: pd.Index | None) -> BranchValues:
    if isinstance(given, str) and given.upper() in FILE_RATINGS:
        return file_ratings(host, given.upper(), what)
    return BranchValues.read(host, given, what, snapshots, couplers=True)


class LimitRules:
    """The host's ratings, with the caller's `ratings` and `emergency` laid over them."""

    def __init__(
        self, host: Host, monitored_rows: Monitored, ratings: Any, emergency: Any, snapshots: pd.Index | None
    ) -> None:
        self.monitored_rows, self.factor = monitored_rows, 1.0
        self.ratings = None if ratings is None else _read(host, ratings, "ratings", snapshots)
        self.emergency = None
        if isinstance(emergency, Real):
            self.factor = float(emergency)
            if not self.factor > 0:
                raise InputError(f"emergency must be a positive factor on the limit, or MW by branch, not {emergency}.")
        else:
            self.emergency = _read(host, emergency, "emergency", snapshots)
        placeholder = host.placeholder_ratings()
        if self.ratings is not None:
            placeholder[self.ratings.branches] = False
        self._unlimited = np.append(placeholder, False)[monitored_rows.rated]
        names = [str(interface.name) for interface in monitored_rows.interfaces]
        self._interface_rows = dict(zip(names, np.flatnonzero(monitored_rows.rated < 0), strict=True))
        for given in filter(None, (self.ratings, self.emergency)):
            given.check_ratings(host, host.grid.closed)
            if len(unseen := np.setdiff1d(given.branches[host.grid.ideal[given.branches]], monitored_rows.rated)):
                name = host.branch_names(unseen)[0]
                raise InputError(f"{given.what} names the coupler {name}. Monitor it too: monitored=[..., {name!r}].")
            for name in given.interfaces.keys() - names:
                raise UnknownElementError(f"{given.what} names interface {name!r}, which is not in monitored.")

    def overlay(self, given: BranchValues | None, columns: Ints, n_branches: int) -> Floats:
        """Rows x columns: the given MW, and NaN where none is given."""
        values = np.full((n_branches + 1, len(columns)), np.nan)
        if given is not None:
            values[given.branches] = given.at(columns)
        values = values[self.monitored_rows.rated]
        for name, mw in given.interfaces.items() if given else ():
            values[self._interface_rows[name]] = mw if len(mw) == 1 else mw[columns]
        return values

    def apply(self, own: Ratings, columns: Ints) -> Limits:
        """Limits for some of the study's snapshots."""
        monitors, n_branches = self.monitored_rows.monitors, len(own.mw)
        rating, normal, emergency = (values[self.monitored_rows.rated] for values in own)
        if self.monitored_rows.interfaces:
            rows = self.monitored_rows.rated < 0
            rating[rows] = floats([[interface.limit_mw or np.inf] for interface in self.monitored_rows.interfaces])
            normal[rows] = emergency[rows] = 1.0
        if self.ratings is not None:
            given = self.overlay(self.ratings, columns, n_branches)
            rating = np.where(np.isnan(given), rating, given)
        rated = (rating > 0) & (rating < np.inf)
        rating[~rated] = np.inf
        with np.errstate(invalid="ignore"):
            normal = np.where(rated, rating * normal, np.inf)
            emergency = np.where(rated, rating * emergency * self.factor, np.inf)
        empty = rating == NO_CAPACITY_MW
        normal[empty] = emergency[empty] = 0.0
        normal[self._unlimited] = emergency[self._unlimited] = np.inf
        if self.emergency is not None:
            given = self.overlay(self.emergency, columns, n_branches)
            given[given == 0] = np.inf
            emergency = np.where(np.isnan(given), emergency, given)
            rating = np.where(rated, rating, emergency)
        for mw in (rating, normal, emergency):
            mw[monitors.undetermined] = np.inf
        return Limits(rating, normal, emergency)
