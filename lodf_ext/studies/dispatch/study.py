"""The dispatch problem in the user's terms: its contingencies and monitored branches by name, and their limits."""

from typing import Any

import numpy as np

from ...adapters.host import Host
from ...adapters.optimiser import Optimiser
from ...adapters.parts import Ratings
from ...core.arrays import Bools, Ints
from ...core.dispatch.problem import DispatchProblem, DispatchTopology, SecurityCriteria
from ...core.screening.limits import Limits
from ...inputs.contingencies import Contingencies
from ...inputs.monitored import Monitored, read_monitored, warn_of_coupler_loops
from ...inputs.operation import OperatingStates
from ...inputs.ratings import LimitRules
from ...results.tables import MAX_VIOLATIONS

# A capacity of zero is a limit too, but nothing can be divided by it.
_SMALLEST_RATING_MW = 1e-9


class DispatchStudy(DispatchProblem):
    """Every branch is held to its limit in the intact grid, and the `monitored` ones after outages too.

    `monitored`, `ratings` and `emergency` are the user's arguments. Cases that lose power are skipped, unless
    `secure_lost_power` is set.
    """

    def __init__(
        self,
        operation: OperatingStates,
        optimiser: Optimiser,
        listed: Contingencies,
        *,
        monitored: Any,
        ratings: Any,
        emergency: Any,
        secure_lost_power: bool = False,
    ) -> None:
        host = operation.host
        self.operation = operation
        self.optimiser = optimiser
        self.listed = listed
        after_outages = read_monitored(host, monitored, for_limits=True, couplers=True)
        self.monitored_rows = _with_every_branch(host, after_outages, is_default=monitored is None)
        self.undetermined = len(self.monitored_rows.monitors.undetermined)
        warn_of_coupler_loops(host, self.monitored_rows)
        self.unmonitored = ~np.isin(
            self.monitored_rows.rated_branch, after_outages.rated_branch
        )  # limited only in the intact grid
        self.rules = LimitRules(host, self.monitored_rows, ratings, emergency, operation.snapshot_labels)
        if self.rules.ratings is not None:
            optimiser.replace_ratings(self.rules.ratings.branches, self.rules.ratings.values)
        criteria = SecurityCriteria(
            cases=listed.cases,
            is_out_already=listed.is_out_already,
            secure_lost_power=secure_lost_power,
            participation_weight=optimiser.participation_weights(operation.weights) if operation.shared_loss else None,
            monitors=self.monitored_rows.monitors,
            rated_branch=self.monitored_rows.rated_branch,
            max_violations=MAX_VIOLATIONS,
        )
        topologies = [
            DispatchTopology(topology.snapshots, topology.network.system) for topology in operation.topologies
        ]
        super().__init__(optimiser, host.grid, topologies, criteria)

    def build(self, *, costs: bool = True) -> None:
        self.optimiser.build(self.topologies, costs=costs)

    def limits(self, snapshots: Ints) -> Limits:
        ratings = self.optimiser.ratings(snapshots)
        return self.limits_from(ratings._replace(mw=np.maximum(ratings.mw, _SMALLEST_RATING_MW)), snapshots)

    def limits_from(self, ratings: Ratings, snapshots: Ints) -> Limits:
        """The limits of the monitored rows, for these ratings of the branches."""
        limits = self.rules.apply(ratings, snapshots)
        limits.emergency[self.unmonitored] = np.inf
        return limits

    def has_fixed_emergency_limit(self, snapshots: Ints) -> Bools:
        return ~np.isnan(self.rules.given_mw_by_row(self.rules.emergency, snapshots, self.grid.n_branches))


def _with_every_branch(host: Host, chosen: Monitored, *, is_default: bool) -> Monitored:
    """All branches, and the interfaces and couplers of `chosen`. An unrated coupler is a row only if it is named."""
    every_branch = read_monitored(host, None, for_limits=True, couplers=True)
    if is_default:
        return every_branch
    named = [label for label, rated in zip(chosen.labels, chosen.rated_branch, strict=True) if rated >= 0]
    others = [*(label for label in named if label not in every_branch.labels), *chosen.interfaces]
    return read_monitored(host, [..., *others], for_limits=True, couplers=True) if others else every_branch
