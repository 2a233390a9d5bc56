"""Works out the limit of each monitored row, from the host's ratings and the arguments `ratings` and `emergency`.

Each study of limits makes one `LimitRules`, and applies it to a few snapshots at a time. For a branch, in MW,

    rating          = the user's `ratings` where given, else the host's
    normal limit    = rating x the share that the host allows in the intact grid
    emergency limit = rating x the share that the host allows after an outage x the factor `emergency`

If `emergency` is MW by branch instead of a factor, those MW are the emergency limits of the branches that it names. An
interface has its `limit_mw` in place of the host's rating, and both of its shares are 1.
"""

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


def _read_mw(host: Host, given: Any, argument_name: str, snapshot_labels: pd.Index | None) -> BranchValues:
    """Read MW by branch, or the name of a MATPOWER rating such as "RATE_B"."""
    if isinstance(given, str) and given.upper() in FILE_RATINGS:
        return file_ratings(host, given.upper(), argument_name)
    return BranchValues.read(host, given, argument_name, snapshot_labels, couplers=True)


class LimitRules:
    """Checks the arguments `ratings` and `emergency`, and combines them with the host's ratings.

    `snapshot_labels` are the labels of the study's snapshots, or None if it has none.

    Attributes
    ----------
    ratings
        The ratings in MW that the user gave, or None.
    emergency
        The emergency limits in MW that the user gave, or None if that argument was a factor.
    """

    def __init__(
        self, host: Host, monitored_rows: Monitored, ratings: Any, emergency: Any, snapshot_labels: pd.Index | None
    ) -> None:
        self._monitored = monitored_rows
        self.ratings = None if ratings is None else _read_mw(host, ratings, "ratings", snapshot_labels)
        if isinstance(emergency, Real):
            self.emergency = None
            self._emergency_factor = float(emergency)
            if not self._emergency_factor > 0:
                raise InputError(f"emergency must be a positive factor on the limit, or MW by branch, not {emergency}.")
        else:
            self.emergency = _read_mw(host, emergency, "emergency", snapshot_labels)
            self._emergency_factor = 1.0

        # A placeholder such as 99999 gives a loading but no limit, unless the user replaces it.
        has_placeholder = host.placeholder_ratings()
        if self.ratings is not None:
            has_placeholder[self.ratings.branches] = False
        # The appended entry serves the interfaces, whose branch is -1.
        self._row_has_placeholder = np.append(has_placeholder, False)[monitored_rows.rated_branch]

        interface_names = [str(interface.name) for interface in monitored_rows.interfaces]
        self._row_of_interface = dict(
            zip(interface_names, np.flatnonzero(monitored_rows.rated_branch < 0), strict=True)
        )
        for given in (self.ratings, self.emergency):
            if given is not None:
                given.check_ratings(host, host.grid.closed)
                self._check_is_monitored(host, given)

    def _check_is_monitored(self, host: Host, given: BranchValues) -> None:
        """Refuse a limit for a coupler or an interface that is not monitored, because it would never be checked."""
        couplers = given.branches[host.grid.ideal[given.branches]]
        unmonitored_couplers = np.setdiff1d(couplers, self._monitored.rated_branch)
        if len(unmonitored_couplers):
            name = host.branch_names(unmonitored_couplers)[0]
            raise InputError(
                f"{given.argument_name} names the coupler {name}. Monitor it too: monitored=[..., {name!r}]."
            )
        for name in given.interfaces:
            if name not in self._row_of_interface:
                raise UnknownElementError(f"{given.argument_name} names interface {name!r}, which is not in monitored.")

    def given_mw_by_row(self, given: BranchValues | None, snapshots: Ints, n_branches: int) -> Floats:
        """Return the user's MW as monitored rows x `snapshots`, with NaN where none are given.

        `given` is this object's `ratings` or `emergency`, and `snapshots` are positions among the study's snapshots.
        """
        mw_by_branch = np.full((n_branches + 1, len(snapshots)), np.nan)  # the last row serves the interfaces' -1
        if given is None:
            return mw_by_branch[self._monitored.rated_branch]
        mw_by_branch[given.branches] = given.in_snapshots(snapshots)
        mw_by_row = mw_by_branch[self._monitored.rated_branch]
        for name, mw in given.interfaces.items():
            mw_by_row[self._row_of_interface[name]] = mw if len(mw) == 1 else mw[snapshots]
        return mw_by_row

    def apply(self, host_ratings: Ratings, snapshots: Ints) -> Limits:
        """Return the ratings and limits in MW, as monitored rows x `snapshots`, with inf where there is none.

        `snapshots` are positions among the study's snapshots, and `host_ratings` holds the host's ratings in those
        snapshots.
        """
        monitored = self._monitored
        n_branches = len(host_ratings.mw)

        # Start from the host's ratings and the interfaces' limits, and put the user's ratings in their place.
        rating_mw = host_ratings.mw[monitored.rated_branch]
        normal_share = host_ratings.normal[monitored.rated_branch]
        emergency_share = host_ratings.emergency[monitored.rated_branch]
        if monitored.interfaces:
            is_interface = monitored.rated_branch < 0
            rating_mw[is_interface] = floats([[interface.limit_mw or np.inf] for interface in monitored.interfaces])
            normal_share[is_interface] = 1.0
            emergency_share[is_interface] = 1.0
        if self.ratings is not None:
            given_mw = self.given_mw_by_row(self.ratings, snapshots, n_branches)
            rating_mw = np.where(np.isnan(given_mw), rating_mw, given_mw)

        # A rating of 0, NaN or inf means that there is none.
        is_rated = (rating_mw > 0) & (rating_mw < np.inf)
        rating_mw[~is_rated] = np.inf
        with np.errstate(invalid="ignore"):  # inf x 0, in entries that are not selected
            normal_mw = np.where(is_rated, rating_mw * normal_share, np.inf)
            emergency_mw = np.where(is_rated, rating_mw * emergency_share * self._emergency_factor, np.inf)
        # So a true limit of 0 MW is marked by a tiny rating.
        has_no_capacity = rating_mw == NO_CAPACITY_MW
        for limit_mw in (normal_mw, emergency_mw):
            limit_mw[has_no_capacity] = 0.0
            limit_mw[self._row_has_placeholder] = np.inf

        if self.emergency is not None:
            given_mw = self.given_mw_by_row(self.emergency, snapshots, n_branches)
            given_mw[given_mw == 0] = np.inf
            emergency_mw = np.where(np.isnan(given_mw), emergency_mw, given_mw)
            rating_mw = np.where(is_rated, rating_mw, emergency_mw)  # it stands in for a missing rating

        # A coupler in a loop has no defined flow to check.
        for mw in (rating_mw, normal_mw, emergency_mw):
            mw[monitored.monitors.undetermined] = np.inf
        return Limits(rating=rating_mw, normal=normal_mw, emergency=emergency_mw)
