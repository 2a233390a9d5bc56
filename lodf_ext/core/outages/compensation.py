"""The outage algebra: any case, in any snapshot, as one injection into the intact grid.

Each port's ends get the angle offset d that makes them carry just what still feeds them. With dp the
change in the units' power, which leaves each cut-off piece in balance,

    K d = gap - W' B^-1 dp
    flow after = flow before + diag(b) (A B^-1 (dp - W d) + S d)
"""

import numpy as np

from ..arrays import Floats, Ints, floats, gather_csr_rows, ints, sum_by
from ..network.grid import BaseCase
from ..network.solver import Injections
from ..network.system import DCSystem
from .batches import Batch
from .columns import CaseColumns, Shares
from .sharing import Participants, share


class Compensation:
    """A batch of cases in the base's snapshots. The flows of a stiff case are of no use.

    Rows of `base.power` beyond the units', if any, are MW that enter each bus besides.
    """

    def __init__(self, system: DCSystem, batch: Batch, base: BaseCase, participants: Participants | None) -> None:
        self._system, self._changes, self._base = system, batch.changes, base
        changes, coupling, ends = batch.changes, batch.compensation_matrix, batch.changes.ends
        self.size, snapshots = len(changes.cases) - 1, base.flows.shape[1]
        self.lost_load, self.lost_generation, self.unbalanced = np.zeros((3, self.size, snapshots))
        self._shares, self._floating, self._balance = Shares.none(), ints(), np.zeros((0, snapshots))

        gap = sum_by(ends["port"], -ends["weight"][:, None] * base.flows[ends["branch"]], len(changes.ports))
        if len(changes.sources):
            sources = changes.sources[changes.sources["source"] < len(base.power)]
            gap += sum_by(sources["port"], base.power[sources["source"]], len(gap))
        loses = len(changes.units) or not changes.pieces["grounded"].all()
        first, at, mw = 2 * changes.cases["ends"], coupling.transfers.rows, np.zeros((0, snapshots))
        if loses:
            case, rows, mw = self._rebalance(gap, participants)
            self._through_ports(batch, gap, case, rows, mw)
        angles = coupling.angles(gap)[ends["port"]]
        mw = np.vstack([-coupling.transfers.mw[:, None] * angles.repeat(2, axis=0), mw])
        if loses:
            order = np.argsort(np.concatenate([changes.case_of("ends").repeat(2), case]), kind="stable")
            first, at, mw = first + _starts(case, self.size), np.concatenate([at, rows])[order], mw[order]

        branch, out = ints(ends["branch"]), changes.branches
        self.columns = CaseColumns(
            first, at, floats(mw.T), self._shares,
            ints(changes.cases["ends"]), branch, floats(angles.T * (ends["sign"] * system.flow_equations.susceptance[branch])),
            ints(changes.cases["branches"]), np.arange(len(out) + 1)[:-1], np.arange(1, len(out) + 1),
            1 - out["lost"], ints(out["branch"]),
        )  # fmt: skip

    def _rebalance(self, gap: Floats, participants: Participants | None) -> tuple[Ints, Ints, Floats]:
        """dp, but for the shares: a case, a solver row and MW by snapshot. What enters a port is added to `gap`."""
        system, changes, power = self._system, self._changes, self._base.power
        ports, pieces, units, unit_case = changes.ports, changes.pieces, changes.units, changes.case_of("units")
        self.lost_load, self.lost_generation = (
            sum_by(unit_case, mw, self.size) for mw in system.grid.load_and_generation(power, units["unit"])
        )
        is_lost, piece_case = units["piece"] >= 0, changes.case_of("pieces")
        lost = units["unit"][is_lost]
        surplus = sum_by(
            np.concatenate([ports["inner"], ports["outer"], units["piece"][is_lost]]),
            np.vstack([gap, -gap, -power[lost]]),
            len(pieces),
        )
        if participants is not None:
            self._share(participants, gap, surplus, piece_case)
        self._floating = floating = np.flatnonzero(pieces["grounded"] == 0)
        self._balance, port = -surplus[floating], pieces["port"][floating]
        gap[port[port >= 0]] += self._balance[port >= 0]
        case = np.concatenate([unit_case[is_lost], piece_case[floating]])
        rows = system.row_of_bus[np.concatenate([system.grid.unit_bus[lost], pieces["node"][floating]])]
        order = np.argsort(case, kind="stable")
        return case[order], rows[order], np.vstack([-power[lost], self._balance])[order]

    def _share(self, participants: Participants, gap: Floats, surplus: Floats, piece_case: Ints) -> None:
        system, changes, participation = self._system, self._changes, self._base.participation
        assert participation is not None
        # Where no unit is lost and nothing comes off, the ports' gaps cancel.
        affected = np.diff(changes.cases["units"]) > 0
        affected[piece_case[changes.pieces["grounded"] == 0]] = True
        main = np.flatnonzero((changes.pieces["main"] != 0) & affected[piece_case] & surplus.any(axis=1))
        sharing, row = np.unique(piece_case[main], return_inverse=True)
        mw, of_case = np.zeros((gap.shape[1], len(sharing), len(participants.island))), np.full(self.size, -1)
        of_case[sharing] = np.arange(len(sharing))
        surplus[main] = -share(participants, changes, main, row, -surplus[main], mw)
        self.unbalanced = sum_by(piece_case[main], np.abs(surplus[main]), self.size)
        self._shares = Shares(of_case, system.row_of_bus[system.grid.unit_bus[participation.units]], mw)
        self._place = participants.place
        sources = changes.sources[changes.sources["source"] < len(self._place)]
        line, place = of_case[changes.case_of("ports")[sources["port"]]], self._place[sources["source"]]
        inside = (line >= 0) & (place >= 0)
        gap += sum_by(sources["port"][inside], mw[:, line[inside], place[inside]].T, len(gap))

    def _through_ports(self, batch: Batch, gap: Floats, case: Ints, rows: Ints, mw: Floats) -> None:
        """gap -= W' B^-1 dp"""
        snapshots, first = gap.shape[1], _starts(case, self.size)
        for chosen, columns in (
            (np.flatnonzero(np.diff(first)), None),
            (np.flatnonzero(self._shares.row >= 0), self._shares),
        ):
            chosen = chosen[batch.compensation_matrix.needs_solving(chosen)]
            if len(chosen):
                starts, entries = gather_csr_rows(first, chosen)
                injections = (
                    columns.injections(chosen) if columns else Injections.repeated(starts, rows[entries], mw[entries].T)
                )
                batch.compensation_matrix.take_off(
                    gap, injections, np.tile(chosen, snapshots), np.arange(snapshots).repeat(len(chosen))
                )

    def power(self, units: Ints) -> Floats:
        """Snapshots x cases x `units`, which are distinct: 0 if lost or dead, and with their shares of a loss.

        What the slacks of the intact grid take up is not in it.
        """
        changes, shares, before = self._changes, self._shares, self._base.power[units].T
        if not (len(changes.units) or shares.mw.size or len(self._floating)):
            return np.repeat(before[:, None], self.size, axis=1)
        power, place = np.repeat(before[:, None], self.size, axis=1), np.full(len(self._system.grid.unit_bus) + 1, -1)
        place[units] = np.arange(len(units))
        if shares.mw.size:
            cases, taking = np.flatnonzero(shares.row >= 0), np.flatnonzero(self._place[units] >= 0)
            power[:, cases[:, None], taking] += shares.mw[:, :, self._place[units[taking]]]
        slack = place[changes.pieces["unit"][self._floating]]
        power[:, changes.case_of("pieces")[self._floating][slack >= 0], slack[slack >= 0]] += self._balance[
            slack >= 0
        ].T
        gone = place[np.where(changes.units["off"] != 0, changes.units["unit"], -1)]
        power[:, changes.case_of("units")[gone >= 0], gone[gone >= 0]] = 0.0
        return power


def _starts(case: Ints, size: int) -> Ints:
    """Where each case's entries begin in a sorted list."""
    return np.searchsorted(case, np.arange(size + 1))
