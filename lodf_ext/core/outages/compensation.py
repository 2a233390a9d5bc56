"""The compensation method: any outage, in any snapshot, as equivalent injections into the intact grid.

An outage is a set of cuts. A cut is some branch ends that come off their node, such as one end of an outaged branch.
Those ends get an angle offset d against the node, such that they carry just the power of the units that come off with
them. For an outaged branch that is nothing.

    g   = u - S' f
    K d = g - W' B^-1 dp
    f2  = f + diag(b) (A B^-1 (dp - W d) + S d)

    f, f2   per branch: the MW before and after the outage
    A       branches x matrix rows: the incidence matrix of the intact grid (' is the transpose)
    b       per branch: the susceptance, in MW per rad
    B       A' diag(b) A, the susceptance matrix, whose factorization is at hand
    S       branches x cuts: +1 where the cut has the branch's from end, and -1 where it has its to end
    W       A' diag(b) S: the MW that 1 rad of offset draws from each node while no other angle moves
    K       S' diag(b) S - W' B^-1 W, the compensation matrix, which `CompensationMatrix` has inverted
    u       per cut: the MW that the units which come off with it inject after the outage
    g       per cut: the *mismatch*, which is the MW that feed it less those that its ends carried away before
    d       per cut: the angle offset, in rad
    dp      per matrix row: the change in the injected MW

So dp - W d is the equivalent injection. dp has three parts: the outaged units stop, the participating units share the
loss, if there are any, and each island that has come off is brought into balance at its new slack. A dead island is
balanced too, at any bus, and its flows are set to zero afterwards. The original slacks take up whatever is left.

N-1 screening uses this for all cases that are no single outage, and `OutageResponse` for one outage at a time.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, floats, gather_csr_rows, ints, sum_by
from ..network.grid import BaseCase
from ..network.solver import Injections
from ..network.system import DCSystem
from .batches import Batch
from .columns import CaseColumns, Shares
from .sharing import Participants, share_deficits


class _PowerChanges(NamedTuple):
    """The sparse part of dp, which is all but the participants' shares. Its entries are sorted by case."""

    case: Ints  # per entry
    first_entry: Ints  # per case, and one more: where its entries begin
    matrix_row: Ints  # per entry
    mw: Floats  # entries x snapshots


class Compensation:
    """Solves a batch of cases in all snapshots of a base case. The flows of an ill-conditioned case are of no use.

    Attributes
    ----------
    columns
        The equivalent injections of each case, from which its flows follow.
    lost_load, lost_generation
        Cases x snapshots: the pre-outage MW of the units that are outaged or cut off.
    unbalanced_mw
        Cases x snapshots: the MW that the participants should share, but have no headroom for.
    """

    def __init__(self, system: DCSystem, batch: Batch, base: BaseCase, participants: Participants | None) -> None:
        changes = batch.changes
        n_snapshots = base.flows.shape[1]
        self._system = system
        self._changes = changes
        self._matrix = batch.compensation_matrix
        self._base = base
        self._participants = participants
        self._n_cases = len(changes.first_row) - 1

        # These stay as they are unless a case loses a unit or causes islanding.
        self.lost_load, self.lost_generation, self.unbalanced_mw = np.zeros((3, self._n_cases, n_snapshots))
        self._shares = Shares.none()
        self._separated_islands = ints()  # the islands that have lost the original slacks
        self._new_slack_mw = np.zeros((0, n_snapshots))  # what brings each of them into balance

        mismatch_mw = self._pre_outage_mismatch()
        power_changes = None
        if len(changes.units) or not changes.islands["is_remainder"].all():
            power_changes = self._rebalance(mismatch_mw)
            self._subtract_flows_of_dp(mismatch_mw, power_changes)
        self.columns = self._equivalent_injections(self._matrix.solve(mismatch_mw), power_changes)

    def _pre_outage_mismatch(self) -> Floats:
        """Return g as cuts x snapshots, with the units still at their pre-outage MW."""
        ends = self._changes.ends
        feeding_units = self._changes.feeding_units
        n_cuts = len(self._changes.cuts)
        mismatch_mw = sum_by(ends["cut"], -ends["weight"][:, None] * self._base.flows[ends["branch"]], n_cuts)
        if len(feeding_units):
            mismatch_mw += sum_by(feeding_units["cut"], self._base.power[feeding_units["unit"]], n_cuts)
        return mismatch_mw

    def _rebalance(self, mismatch_mw: Floats) -> _PowerChanges:
        """Work out dp and the lost MW, and return the sparse part of dp.

        Where a unit that feeds a cut changes its power, the change is added to `mismatch_mw`.
        """
        grid = self._system.grid
        changes = self._changes
        islands = changes.islands
        units = changes.units
        case_of_unit = changes.case_of("units")
        case_of_island = changes.case_of("islands")

        load_mw, generation_mw = grid.load_and_generation(self._base.power, units["unit"])
        self.lost_load = sum_by(case_of_unit, load_mw, self._n_cases)
        self.lost_generation = sum_by(case_of_unit, generation_mw, self._n_cases)

        # A cut's mismatch crossed from its inner to its outer island. It no longer can, and outaged units stop.
        is_outaged = units["island"] >= 0
        outaged_units = units["unit"][is_outaged]
        outaged_change_mw = -self._base.power[outaged_units]
        surplus_mw = sum_by(
            np.concatenate([changes.cuts["inner"], changes.cuts["outer"], units["island"][is_outaged]]),
            np.vstack([mismatch_mw, -mismatch_mw, outaged_change_mw]),
            len(islands),
        )
        if self._participants is not None:
            self._share_losses(self._participants, mismatch_mw, surplus_mw, case_of_island)

        # The new slack of each separated island takes up the surplus that is left.
        separated = np.flatnonzero(islands["is_remainder"] == 0)
        self._separated_islands = separated
        self._new_slack_mw = -surplus_mw[separated]
        slack_cut = islands["slack_cut"][separated]
        feeds_cut = slack_cut >= 0
        mismatch_mw[slack_cut[feeds_cut]] += self._new_slack_mw[feeds_cut]

        case = np.concatenate([case_of_unit[is_outaged], case_of_island[separated]])
        buses = np.concatenate([grid.unit_bus[outaged_units], islands["slack_node"][separated]])
        order = np.argsort(case, kind="stable")
        case = case[order]
        return _PowerChanges(
            case=case,
            first_entry=np.searchsorted(case, np.arange(self._n_cases + 1)),
            matrix_row=self._system.row_of_bus[buses[order]],
            mw=np.vstack([outaged_change_mw, self._new_slack_mw])[order],
        )

    def _share_losses(
        self, participants: Participants, mismatch_mw: Floats, surplus_mw: Floats, case_of_island: Ints
    ) -> None:
        """Let the participants of each main island, which is the one that carries on as the grid, balance it.

        Their shares are taken into the islands x snapshots `surplus_mw` and into `mismatch_mw`, in place.
        """
        system = self._system
        changes = self._changes
        participation = self._base.participation
        assert participation is not None

        # In a case that loses no unit and no island, the mismatches of the cuts cancel, and there is nothing to share.
        loses_power = np.diff(changes.first_row["units"]) > 0
        loses_power[case_of_island[changes.islands["is_remainder"] == 0]] = True
        islands = np.flatnonzero(
            (changes.islands["is_main"] != 0) & loses_power[case_of_island] & surplus_mw.any(axis=1)
        )
        sharing_cases, share_row_of_island = np.unique(case_of_island[islands], return_inverse=True)
        share_row_of_case = np.full(self._n_cases, -1)
        share_row_of_case[sharing_cases] = np.arange(len(sharing_cases))

        shares_mw = np.zeros((mismatch_mw.shape[1], len(sharing_cases), len(participants.intact_island)))
        unshared_mw = share_deficits(
            participants, changes, islands, share_row_of_island, -surplus_mw[islands], shares_mw
        )
        surplus_mw[islands] = -unshared_mw
        self.unbalanced_mw = sum_by(case_of_island[islands], np.abs(unshared_mw), self._n_cases)
        self._shares = Shares(
            row_of_case=share_row_of_case,
            matrix_row=system.row_of_bus[system.grid.unit_bus[participation.units]],
            mw=shares_mw,
        )

        # A participant that comes off its node with a cut feeds its share into that cut.
        cut = changes.feeding_units["cut"]
        share_row = share_row_of_case[changes.case_of("cuts")[cut]]
        participant = participants.position_of_unit[changes.feeding_units["unit"]]
        has_share = (share_row >= 0) & (participant >= 0)
        fed_mw = shares_mw[:, share_row[has_share], participant[has_share]].T
        mismatch_mw += sum_by(cut[has_share], fed_mw, len(mismatch_mw))

    def _subtract_flows_of_dp(self, mismatch_mw: Floats, power_changes: _PowerChanges) -> None:
        """Subtract W' B^-1 dp from `mismatch_mw`, in place. Cases whose offsets are all known need no solve."""
        cases = np.flatnonzero(np.diff(power_changes.first_entry))
        cases = cases[self._matrix.has_unknown_offsets(cases)]
        if len(cases):
            starts, entries = gather_csr_rows(power_changes.first_entry, cases)
            injections = Injections.repeated(starts, power_changes.matrix_row[entries], power_changes.mw[entries].T)
            self._matrix.subtract_flows(mismatch_mw, injections, cases)

        cases = np.flatnonzero(self._shares.row_of_case >= 0)
        cases = cases[self._matrix.has_unknown_offsets(cases)]
        if len(cases):
            self._matrix.subtract_flows(mismatch_mw, self._shares.injections(cases), cases)

    def _equivalent_injections(self, angle_offsets: Floats, power_changes: _PowerChanges | None) -> CaseColumns:
        """Return dp - W d and diag(b) S d of each case, for the cuts x snapshots `angle_offsets` d."""
        changes = self._changes
        ends = changes.ends
        end_offsets = angle_offsets[ends["cut"]]

        # -W d has two entries for each branch end.
        cut_injections = self._matrix.cut_injections
        first_entry = 2 * changes.first_row["ends"]
        matrix_row = cut_injections.rows
        mw = -cut_injections.mw[:, None] * end_offsets.repeat(2, axis=0)
        if power_changes is not None:
            by_case = np.argsort(np.concatenate([changes.case_of("ends").repeat(2), power_changes.case]), kind="stable")
            first_entry = first_entry + power_changes.first_entry
            matrix_row = np.concatenate([matrix_row, power_changes.matrix_row])[by_case]
            mw = np.vstack([mw, power_changes.mw])[by_case]

        end_branch = ints(ends["branch"])
        n_lost_branches = len(changes.branches)
        return CaseColumns(
            first_injection=first_entry,
            injection_row=matrix_row,
            injection_mw=floats(mw.T),
            shares=self._shares,
            first_offset=ints(changes.first_row["ends"]),
            offset_branch=end_branch,
            offset_mw=floats(end_offsets.T * (ends["sign"] * self._system.flow_equations.susceptance[end_branch])),
            first_range=ints(changes.first_row["branches"]),
            range_start=np.arange(n_lost_branches),  # each range is one branch
            range_stop=np.arange(1, n_lost_branches + 1),
            staying=1 - changes.branches["lost_share"],
            out_branches=ints(changes.branches["branch"]),
        )

    def power(self, units: Ints) -> Floats:
        """Return the MW that these distinct units inject after each case, as snapshots x cases x units.

        A unit that is outaged or dead has 0. The participants' shares are included, and so is what an island's new
        slack takes up. What the slacks of the intact grid take up is not.
        """
        changes = self._changes
        shares = self._shares
        power_mw = np.repeat(self._base.power[units].T[:, None], self._n_cases, axis=1)
        if not (len(changes.units) or shares.mw.size or len(self._separated_islands)):
            return power_mw
        # The extra entry at the end makes unit -1, which is no unit, map to -1 like those that were not asked for.
        position_of_unit = np.full(len(self._system.grid.unit_bus) + 1, -1)
        position_of_unit[units] = np.arange(len(units))

        if self._participants is not None and shares.mw.size:
            sharing_cases = np.flatnonzero(shares.row_of_case >= 0)
            participant = self._participants.position_of_unit[units]
            participating = np.flatnonzero(participant >= 0)
            power_mw[:, sharing_cases[:, None], participating] += shares.mw[:, :, participant[participating]]

        new_slack = position_of_unit[changes.islands["slack_unit"][self._separated_islands]]
        selected = new_slack >= 0
        case = changes.case_of("islands")[self._separated_islands]
        power_mw[:, case[selected], new_slack[selected]] += self._new_slack_mw[selected].T

        switched_off = position_of_unit[np.where(changes.units["is_off"] != 0, changes.units["unit"], -1)]
        selected = switched_off >= 0
        power_mw[:, changes.case_of("units")[selected], switched_off[selected]] = 0.0
        return power_mw
