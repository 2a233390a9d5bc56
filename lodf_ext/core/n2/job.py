"""The inputs that all blocks of an N-2 study share on one topology. `screen_pairs.py` builds them.

Three numberings are in use:

- A *case* is a position in `Cases`, the user's list of contingencies.
- An *outage* is a position in `N2Job.branch_outages`, the cases that take out one branch. The kernels count in these.
- A *key* names a pair of cases i < j by one number: i * len(cases) + j.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, floats, ints
from ..machine.simd import padded
from ..network.monitors import Monitors
from ..network.system import DCSystem
from ..outages.cases import Cases
from ..outages.matrices import member_factors
from ..outages.single_outages import SingleOutages, separate_single_outages
from .pair_equations import OutageArrays, PairEquations
from .sweep_kernel import InterfaceMembers


class N2Job(NamedTuple):
    """What every block needs, in any snapshot. It is sent to each Dask worker only once."""

    system: DCSystem  # the intact grid, factorized
    cases: Cases
    monitors: Monitors
    branch_outages: SingleOutages  # the cases of one branch, whose pairs the N-2 kernels solve
    other_cases: Ints  # the remaining cases that are not skipped, such as units and groups; sorted
    outage_arrays: OutageArrays  # `branch_outages` in the form that the kernels take
    interface_members: InterfaceMembers

    @staticmethod
    def build(system: DCSystem, cases: Cases, monitors: Monitors, skipped: Bools) -> "N2Job":
        """Sort the cases into branch outages and others. `skipped` marks the cases that are not to be paired."""
        single_outages, other_cases = separate_single_outages(system, cases)
        is_unit = single_outages.unit >= 0
        branch_outages = single_outages[~is_unit]
        return N2Job(
            system=system,
            cases=cases,
            monitors=monitors,
            branch_outages=branch_outages,
            other_cases=np.union1d(other_cases[~skipped[other_cases]], single_outages.case[is_unit]),
            outage_arrays=_outage_arrays(system, branch_outages),
            interface_members=_interface_members(system, branch_outages, monitors),
        )

    def equations(self, pre_outage_mw: Floats) -> PairEquations:
        """Return the kernels' input for a snapshot, given the padded base-case flow on each outage's branch."""
        return PairEquations(factor=self.system.factor, outages=self.outage_arrays, pre_outage_mw=pre_outage_mw)

    def keys_of_cases(self, one: Ints, other: Ints) -> Ints:
        """Return the key of each pair of cases. The two may come in either order."""
        return np.minimum(one, other) * len(self.cases) + np.maximum(one, other)

    def keys_of_outages(self, a: Ints | int, b: Ints) -> Ints:
        """Return the key of each pair of branch outages. The two may come in either order."""
        return self.keys_of_cases(self.branch_outages.case[a], self.branch_outages.case[b])

    def cases_of_keys(self, keys: Ints) -> Ints:
        """Return the two cases of each pair, as a 2 x keys array."""
        return np.stack(np.divmod(keys, len(self.cases)))

    def outages_of_keys(self, keys: Ints) -> Ints:
        """Return the two outages of each pair, as a 2 x keys array, with -1 for a case that is no branch outage."""
        outage_of_case = np.full(len(self.cases), -1)
        outage_of_case[self.branch_outages.case] = np.arange(len(self.branch_outages))
        return outage_of_case[self.cases_of_keys(keys)]

    def bridges_overlap(self, a: Ints | int, b: Ints) -> Bools:
        """Tell for each pair of outages whether both are bridges, and the parts that they cut off overlap.

        The effects of two such outages do not add up. See `_cut_off_ranges` for what counts as cut off.
        """
        start = self.outage_arrays.cut_off_start
        stop = self.outage_arrays.cut_off_stop
        return (start[a] < stop[b]) & (start[b] < stop[a])


def _outage_arrays(system: DCSystem, outages: SingleOutages) -> OutageArrays:
    susceptance = system.flow_equations.susceptance[outages.branch]
    cut_off_start, cut_off_stop = _cut_off_ranges(system, outages)
    return OutageArrays(
        injections=outages.injections,
        branch=ints(outages.branch),
        dead_start=ints(outages.dead_from),
        dead_stop=ints(outages.dead_to),
        susceptance=padded(susceptance),
        reciprocity_factor=padded(np.where(outages.is_bridge, 0.0, susceptance * outages.lodf_denominator)),
        abs_lodf_denominator=padded(np.abs(outages.lodf_denominator)),
        cut_off_start=padded(cut_off_start),
        cut_off_stop=padded(cut_off_stop),
    )


def _cut_off_ranges(system: DCSystem, outages: SingleOutages) -> tuple[Ints, Ints]:
    """Return the start and the stop of the part of the grid that each outage cuts off.

    A bridge, a branch whose outage alone causes islanding, cuts off a subtree of the depth-first spanning tree. That is
    one range of the tree's preorder. Any other branch gets the empty range 0:0.
    """
    grid = system.grid
    start = np.where(outages.is_bridge, system.tree.branch_preorder[outages.branch], 0)
    stop = np.where(outages.is_bridge, system.tree.subtree_end[outages.branch], 0)
    if grid.islands_get_own_slack:
        # The largest island carries on as the grid. With a second bridge out there are three, so a subtree with over a
        # third of the buses may be that one. Its bridge gets a range that overlaps that of every other bridge.
        island = system.islands.island
        island_size = np.bincount(island)[island[grid.from_bus[outages.branch]]]
        may_be_largest = 3 * (stop - start) > island_size
        start[may_be_largest] = 0
        stop[may_be_largest] = grid.n_buses + 1
    return start, stop


def _interface_members(system: DCSystem, outages: SingleOutages, monitors: Monitors) -> InterfaceMembers:
    """Work out how each outage changes each branch or unit that is part of a monitored interface or coupler."""
    weights = monitors.interface_weights(system.grid)
    lodf, remaining = member_factors(system, outages, ints(weights.indices))
    return InterfaceMembers(
        indptr=ints(weights.indptr), weight=floats(weights.data), lodf=padded(lodf.T), remaining=padded(remaining.T)
    )
