"""Flows after outages, as linear rows on the intact grid's state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, ints
from ..network.factorization import SingularError
from ..network.grid import Base, Outage, Participation
from ..network.monitors import Monitors
from ..network.system import System
from .cases import INTACT, Cases
from .response import Response
from .singles import split_cases, splits

SPLITS = "splits the grid"
NOT_BRANCHES = "takes out a unit, a bus or an ideal switch"
SINGULAR = "leaves reactances that cancel"
_ROUNDING = 1e-13  # a smaller weight is zero


class Weights(NamedTuple):
    """Lines of flows @ (intact branch flows) + power @ (unit powers) + constant. The first two are sparse."""

    flows: Any
    power: Any
    constant: Floats

    def at(self, base: Base, column: Ints) -> Floats:
        """Each line, in its own column of the state."""
        total = self.constant.copy()
        for terms, values in ((self.flows.tocoo(), base.flows), (self.power.tocoo(), base.power)):
            total += np.bincount(terms.row, terms.data * values[terms.col, column[terms.row]], len(column))
        return total


def obstacles(system: System, cases: Cases) -> dict[int, str]:
    """The cases that may lose power, or have no power flow, and why."""
    singles, others = split_cases(system, cases)
    bridges = singles[singles.bridge]
    reasons = dict.fromkeys(bridges.case[splits(system, bridges.branch)].tolist(), SPLITS)
    reasons |= dict.fromkeys(singles.case[singles.unit >= 0].tolist(), NOT_BRANCHES)
    for case in others.tolist():
        outage = cases.outage(case)
        try:
            response = Response(system, outage)
        except SingularError:
            reasons[case] = SINGULAR
            continue
        if outage.units or outage.buses or system.grid.ideal[list(outage.branches)].any():
            reasons[case] = NOT_BRANCHES
        elif response.splits:
            reasons[case] = SPLITS
    return reasons


def by_case(case: Ints) -> Iterator[tuple[int, Ints]]:
    """Each case, and the places where it stands."""
    order = np.argsort(case, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(case[order])) + 1) if len(case) else ():
        yield int(case[group[0]]), group


def without_limits(units: Ints, weight: Floats) -> Participation:
    """Units that take their whole share. Flows are then linear in the lost power."""
    return Participation(units, weight, np.full(weight.shape, -np.inf), np.full(weight.shape, np.inf))


def outage_rows(
    system: System, cases: Cases, monitors: Monitors, case: Ints, row: Ints, sharing: Participation | None = None
) -> Weights:
    """A line for each (case, row): the row's flow after the case. `sharing` has a column for each line."""
    grid, intact = system.grid, np.flatnonzero(case == INTACT)
    own = monitors.matrix()[row[intact]].tocoo()
    lines, inputs, weights, constant = [intact[own.row]], [own.col], [own.data], np.zeros(len(case))
    for number, group in by_case(case):
        if number == INTACT:
            continue
        shares = None if sharing is None else sharing._replace(weight=sharing.weight[:, group])
        probed, factors, constant[group] = _probe(system, cases.outage(number), monitors.take(row[group]), shares)
        line, place = np.nonzero(np.abs(factors) > _ROUNDING)
        lines.append(group[line])
        inputs.append(probed[place])
        weights.append(factors[line, place])
    cells = np.concatenate(lines), np.concatenate(inputs)
    both = sparse.csr_array((np.concatenate(weights), cells), (len(case), grid.n_branches + len(grid.unit_bus)))
    return Weights(both[:, : grid.n_branches], both[:, grid.n_branches :], constant)


def _probe(
    system: System, outage: Outage, rows: Monitors, sharing: Participation | None
) -> tuple[Ints, Floats, Floats]:
    """The inputs (branches, then units) that the rows depend on, rows x inputs factors, and each row's constant.

    The outage's response is affine, so it is read off 1 MW on each input in turn.
    """
    grid = system.grid
    branches, units = _inputs(system, outage, rows)
    inputs = np.concatenate([branches, grid.n_branches + units])
    probes = np.zeros((grid.n_branches + len(grid.unit_bus), len(inputs) + 1))
    probes[inputs, np.arange(len(inputs))] = 1.0
    readings = np.empty((len(rows.branch), len(inputs) + 1))
    patterns: dict[bytes, list[int]] = {}
    for line in range(len(rows.branch)):
        patterns.setdefault(b"" if sharing is None else sharing.weight[:, line].tobytes(), []).append(line)
    for lines in patterns.values():
        shares = sharing and without_limits(sharing.units, sharing.weight[:, [lines[0]] * probes.shape[1]])
        after = Response(system, outage, shares).after(
            Base(probes[: grid.n_branches], probes[grid.n_branches :], shares)
        )
        readings[lines] = rows.read(after.flows)[lines]
    return inputs, readings[:, :-1] - readings[:, -1:], readings[:, -1]


def _inputs(system: System, outage: Outage, rows: Monitors) -> tuple[Ints, Ints]:
    """The rows' own branches, what goes out, and all that meets where a switch opens."""
    grid, node, out = system.grid, system.islands.node, ints(outage.branches)
    parting = np.isin(node, node[grid.from_bus[out[grid.ideal[out]]]])
    branches = parting[grid.from_bus] | parting[grid.to_bus]
    branches[out] = branches[rows.branch[rows.branch >= 0]] = branches[rows.interfaces.indices] = True
    units = np.union1d(ints(outage.units), np.flatnonzero(parting[grid.unit_bus]))
    return np.flatnonzero(branches & system.live), units


def lost_units(response: Response) -> Bools:
    """Per unit: it goes out or is cut off, so the rest of its island has to make up for it."""
    grid = response.system.grid.after(response.outage)
    lost = np.zeros(len(grid.unit_bus), dtype=bool) if response.cut_off is None else response.cut_off[grid.unit_bus]
    lost[list(response.outage.units)] = True
    return lost
