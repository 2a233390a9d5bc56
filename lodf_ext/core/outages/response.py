"""The outage algebra: exact flows after any set of elements goes out.

Removing a branch that carried f is the same as injecting f at its from end and -f at its to
end of the grid without it. A lost unit is an injection too. So

    flow after = flow before + (post-outage response to those injections)

and the response comes from the intact factorization, corrected by one small dense system.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints, sum_by
from ..network.grid import Base, Grid, Outage, Participation, Slacks
from ..network.solver import Injections
from ..network.system import System
from ..network.topology import find_islands
from .sharing import main_pieces, share, stand_ins

# Rounding errors grow by the inverse of the small system's least singular value. Below this the
# outaged grid gets a factorization of its own. Islanding is never decided here.
STIFF = 1e-6


class PostOutage(NamedTuple):
    """The state after an outage; the last three have one value per snapshot."""

    flows: Floats
    lost_load: Floats
    lost_generation: Floats
    unbalanced: Floats


class Response:
    """How the grid behaves once `outage` has happened.

    Raises SingularError if the remaining reactances cancel.
    """

    def __init__(self, system: System, outage: Outage, participation: Participation | None = None) -> None:
        self.system, self.outage = system, outage
        grid = system.grid
        listed = ints(outage.branches)
        self.branches: Ints = listed[system.live[listed]]
        self.remaining: Floats = np.array([outage.remaining.get(b, 0.0) for b in self.branches.tolist()])
        self.units = ints(outage.units)
        self._opens_switch = bool((grid.ideal[listed] & grid.closed[listed]).any())
        self._islands = system.islands
        self._grid: Grid | None = None
        self._main = self._islands.energised
        self.cut_off: Bools | None = None  # per bus; None if the graph rules out a split
        self.stranded = ints()  # the real buses among them that did not go out themselves
        self._rebuilt: System | None = None

        loses_slack = len(self.units) > 0 and bool(np.isin(self.units, grid.slacks.unit).any())
        if self._opens_switch or loses_slack or system.tree.may_split(self.branches[self.remaining == 0]):
            self._find_pieces(participation)
        if self._opens_switch or self._slacks_moved() or not self._correct_intact_factors():
            self._rebuilt = System(self._grid or grid.after(outage))

    def _find_pieces(self, participation: Participation | None) -> None:
        system = self.system
        grid = system.grid.after(self.outage)
        islands = find_islands(grid)
        if grid.promotes or participation is not None:
            self._main = main_pieces(system, islands, self.outage)
        else:
            self._main = islands.energised
        if participation is not None:
            by_weight = participation.units[np.argsort(-participation.weight[:, 0], kind="stable")]
            buses = stand_ins(system, islands, self._main, grid.unit_bus[by_weight[~np.isin(by_weight, self.units)]])
            if len(buses):
                extra = (buses, np.full(len(buses), -1), np.zeros(len(buses)))
                grid = replace(grid, slacks=Slacks._make(map(np.concatenate, zip(grid.slacks, extra, strict=True))))
                islands = find_islands(grid)
        self._grid, self._islands = grid, islands
        self.cut_off = system.islands.energised & ~(self._main & islands.energised)
        stranded = self.cut_off & grid.real_bus
        stranded[list(self.outage.buses)] = False
        self.stranded = np.flatnonzero(stranded)

    @property
    def splits(self) -> bool:
        return len(self.stranded) > 0

    def _slacks_moved(self) -> bool:
        """Did the set of held angles change? One slack per island can move without that."""
        if self._grid is None or self._grid.promotes:
            return False
        before, after = self.system.grid.slacks, self._grid.slacks
        old, new = self.system.islands.references, self._islands.references
        return not (
            np.array_equal(before.bus[old], after.bus[new]) and np.array_equal(before.angle[old], after.angle[new])
        )

    def _correct_intact_factors(self) -> bool:
        """Set up (I - PTDF(O,O))^-1. False if that would lose too many digits."""
        removed = ~self._tethers()
        self._removed, share_lost = self.branches[removed], 1 - self.remaining[removed]
        ends = self.system.meters.take(self._removed)
        self._transfers = self.system.solve(ends._replace(weight=share_lost).as_injections())
        self._coupling = np.eye(len(share_lost)) - self._transfers[:, self._removed].T
        return len(share_lost) == 0 or np.linalg.svd(self._coupling, compute_uv=False)[-1] > STIFF

    def _tethers(self) -> Bools:
        """Outaged branches that stay in the algebra to hold each cut-off piece on.

        Each is then a bridge to a piece in balance, so it carries nothing.
        """
        tethers = np.zeros(len(self.branches), dtype=bool)
        if self._grid is None:
            return tethers
        island, grid = self._islands.island, self._grid
        joined = dict.fromkeys(island[self.system.slack_buses].tolist(), -1)

        def leader(piece: int) -> int:
            while piece in joined:
                piece = joined[piece]
            return piece

        for position, branch in enumerate(self.branches.tolist()):
            a, b = sorted(leader(int(island[bus[branch]])) for bus in (grid.from_bus, grid.to_bus))
            if a != b:
                joined[b] = a
                tethers[position] = True
        return tethers

    def _balanced(self, buses: Ints, mw: Floats) -> tuple[Ints, Floats]:
        """Drop what goes into dead pieces; let each promoted slack take up its piece's share."""
        if self._grid is None:
            return buses, mw
        island = self._islands.island
        mw = np.where(self._islands.energised[buses, None], mw, 0.0)
        if not self._grid.promotes:
            return buses, mw
        slack_of = np.zeros(len(island), dtype=np.int64)
        slacks = self._grid.slacks.bus[self._islands.references]
        slack_of[island[slacks]] = slacks
        return np.concatenate([buses, slack_of[island[buses]]]), np.concatenate([mw, -mw])

    def spread(self, buses: Ints, mw: Floats) -> Floats:
        """Branches x columns flows on the outaged grid for the columns of `mw`, injected at `buses`."""
        if self._rebuilt is not None:
            return self._rebuilt.spread(buses, mw)
        buses, mw = self._balanced(buses, mw)
        return self._corrected(self.system.solve(Injections.dense(self.system.row[buses], mw)))

    def _corrected(self, intact: Floats) -> Floats:
        """Columns x branches flows of the intact grid, turned into the outaged grid's, transposed."""
        flows = np.linalg.solve(self._coupling, intact[:, self._removed].T).T @ self._transfers
        flows += intact
        return self._switched_off(flows.T)

    def _switched_off(self, flows: Floats) -> Floats:
        flows[self.branches] *= self.remaining[:, None]
        if self._grid is not None:
            flows[~self._islands.energised[self._grid.from_bus]] = 0.0
        return flows

    def _ends(self) -> tuple[Ints, Floats]:
        """The injections that stand for 1 MW on each outaged branch."""
        grid, lost = self.system.grid, np.diag(1 - self.remaining)
        return np.concatenate([grid.from_bus[self.branches], grid.to_bus[self.branches]]), np.vstack([lost, -lost])

    def factors(self) -> Floats:
        """Branches x outaged live branches: MW more on each per MW that the outaged one carried."""
        if self._grid is None and self._rebuilt is None:
            factors = self._corrected(self._transfers)
        else:
            factors = self.spread(*self._ends())
        factors[self.branches, np.arange(len(self.branches))] -= 1 - self.remaining
        return factors

    def after(self, base: Base) -> PostOutage:
        """Flows, and what is lost, in each of the base's snapshots."""
        grid = self.system.grid
        carried, snapshots = base.flows[self.branches], base.flows.shape[1]
        if self._grid is None and self._rebuilt is None and not len(self.units):
            return PostOutage(self._corrected(base.flows.T), *np.zeros((3, snapshots)))
        buses, pattern = self._ends()
        mw = np.vstack([pattern @ carried, -base.power[self.units]])
        buses = np.concatenate([buses, grid.unit_bus[self.units]])
        unbalanced = np.zeros(snapshots)
        if self._opens_switch:
            buses, mw = np.concatenate([buses, np.arange(grid.n_buses)]), np.vstack([mw, self._through_switches(base)])
        if base.participation is not None and (len(self.units) or self.cut_off is not None):
            shared, unbalanced = self._shared(buses, mw, base, base.participation)
            buses, mw = np.concatenate([buses, grid.unit_bus[base.participation.units]]), np.vstack([mw, shared])

        change = self.spread(buses, np.eye(len(buses))) @ mw if len(buses) < snapshots else self.spread(buses, mw)
        flows = self._switched_off(base.flows.copy()) + change
        if self._rebuilt is not None:
            flows += self._from_new_angles(self._rebuilt)

        lost = self.units
        if self.cut_off is not None:
            lost = np.union1d(lost, np.flatnonzero(self.cut_off[grid.unit_bus]))
        load, generation = grid.load_and_generation(base.power, lost)
        return PostOutage(flows, load.sum(axis=0), generation.sum(axis=0), unbalanced)

    def _through_switches(self, base: Base) -> Floats:
        """Per bus, the MW that left it through ideal switches. It cancels within a node that stays fused."""
        grid = self.system.grid
        surplus = grid.injection(base.power) - grid.outflow(base.flows)
        # Given flows need not balance; their mismatch stays on the node's first bus.
        return surplus - sum_by(self.system.islands.node, surplus, grid.n_buses)

    def _from_new_angles(self, rebuilt: System) -> Floats:
        """Flows caused where a slack now holds another angle than its node had."""
        grid = rebuilt.grid
        moved = np.where(rebuilt.row == rebuilt.ground, rebuilt.held_angle - self.system.held_angle, 0.0)
        return rebuilt.flows(np.zeros((grid.n_buses, 1)), (moved[grid.from_bus] - moved[grid.to_bus])[:, None])

    def _shared(self, buses: Ints, mw: Floats, base: Base, participation: Participation) -> tuple[Floats, Floats]:
        """What each participant adds, and the MW beyond their limits, which falls to the slack."""
        island = self.system.islands.island
        units, weight, lowest, highest = participation
        at, power = self.system.grid.unit_bus[units], base.power[units]
        shared, unbalanced = np.zeros_like(power), np.zeros(power.shape[1])
        for home in np.unique(island[buses]):
            needed = -mw[self._main[buses] & (island[buses] == home)].sum(axis=0)
            takes_part = self._main[at] & (island[at] == home) & ~np.isin(units, self.units)
            change, rest = share(needed, weight * takes_part[:, None], power - lowest, highest - power)
            shared += change
            unbalanced += np.abs(rest)
        return shared, unbalanced
