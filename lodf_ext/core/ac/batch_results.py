"""The results of a batch of solved cases, in the form in which `block` checks them and `comparison` compares them.

`batches` fills that form from the compensation method's voltages. A case that was solved alone, by `refactorized` or by
the host, becomes a batch of one here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ints
from ..machine.simd import LANES
from ..network.grid import Grid
from ..screening.supply import UnitExcesses
from .cases import ACCases, Contingency
from .circuit import ACSolution, Flows
from .couplers import CouplerBalance
from .lost_load import OutageLoss
from .monitors import ACMonitors
from .units import Phasors


class BatchResults(NamedTuple):
    """The results of up to LANES cases, with case i in lane i. The next batch overwrites the arrays."""

    cases: Ints
    is_valid: Bools  # per case: its lane holds a solution
    # Monitored rows x LANES: MVA, or MW for an interface. Divided by the share in `rating_shares`, to suit the whole
    # rating.
    flow_mva: Floats
    min_vm_pu: Floats  # buses x LANES; NaN without supply
    max_vm_pu: Floats  # the same, but for a split bus its higher half
    rating_shares: dict[tuple[int, int], float]  # by (row, lane): the share of the rating that remains, if not all
    losses: list[OutageLoss] | None  # per case; None if the batch loses nothing
    unit_excesses: UnitExcesses  # the MW or Mvar by which units exceed their limits, with lanes as case numbers
    flows: Callable[[Ints], Flows]  # gives those of any branches, as branches x cases x 2 ends


def with_coupler_flows(
    solution: ACSolution, grid: Grid, monitors: ACMonitors, unit_mva: Phasors | None = None
) -> ACSolution:
    """Return the `solution` of `grid` with the flows of the monitored couplers. See `CouplerBalance.added_to`."""
    couplers = monitors.couplers(grid)
    return CouplerBalance(grid, couplers).added_to(solution, unit_mva) if len(couplers) else solution


def results_of_solution(
    outages: ACCases,
    monitors: ACMonitors,
    contingency: Contingency,
    solution: ACSolution,
    unit_mva: Phasors | None = None,
) -> BatchResults:
    """Return the `solution` of one contingency as a batch of one. `unit_mva` is as in `with_coupler_flows`."""
    outage = contingency.outage
    outaged_grid = contingency.takeover.with_slacks(outages.grid.after(outage))
    solution = with_coupler_flows(solution, outaged_grid, monitors, unit_mva)

    # A solution covers only the real buses. The new halves of split buses follow the star points in the grid.
    whole_bus = outages.grid.intact_buses_after(outage)[outaged_grid.real_bus]
    n_buses = len(outages.has_supply)
    loses_supply = np.zeros(outaged_grid.n_buses, dtype=bool)
    loses_supply[outaged_grid.real_bus] = np.isnan(solution.vm_pu) & outages.has_supply[whole_bus]
    loss = outages.lost_load.loss_of(outage, contingency.takeover, loses_supply)

    def extreme_of_halves(extreme: np.ufunc) -> Floats:
        vm_pu = solution.vm_pu[:n_buses].copy()
        extreme.at(vm_pu, whole_bus[n_buses:], solution.vm_pu[n_buses:])
        return _in_all_lanes(vm_pu)

    results = BatchResults(
        cases=ints([contingency.case]),
        is_valid=np.ones(1, dtype=bool),
        flow_mva=_in_all_lanes(monitors.flow_mva_in(solution)),
        min_vm_pu=extreme_of_halves(np.fmin),
        max_vm_pu=extreme_of_halves(np.fmax),
        rating_shares={},
        losses=[loss],
        unit_excesses=outages.units.excesses_after(outaged_grid, solution, loss.units, contingency.takeover.added_mw),
        flows=solution.flows.as_one_outage,
    )
    adjust_outaged_rows(results, 0, contingency, monitors)
    return results


def _in_all_lanes(values: Floats) -> Floats:
    return np.repeat(values[:, None], LANES, axis=1)


def adjust_outaged_rows(results: BatchResults, lane: int, contingency: Contingency, monitors: ACMonitors) -> None:
    """Adjust one lane of `results` in place, for the monitored rows that its own outage affects.

    A branch that loses one of its parallel circuits loses that share of its rating. A rated switch is given the flow of
    the branch that it is in series with, but carries nothing once it is opened.
    """
    for branch, share in contingency.outage.remaining.items():
        for row in np.flatnonzero(monitors.rated_branch == branch).tolist():
            results.flow_mva[row, lane] /= share
            results.rating_shares[row, lane] = share
    if contingency.open_ends:  # it opens some branches by their switches
        # The row of a switch takes its flow from `rows.branch`, and its rating from `rated_branch`.
        is_switch = monitors.rated_branch != monitors.rows.branch
        is_opened = np.isin(monitors.rated_branch, list(contingency.open_ends))
        results.flow_mva[is_switch & is_opened, lane] = 0.0
