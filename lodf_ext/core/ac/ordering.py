"""The order in which outages are solved. A batch takes as many steps as its slowest lane, so like goes with like."""

from contextlib import suppress

import numpy as np

from ..arrays import Floats, Ints
from .changes import NodeChanges
from .circuit import Flows
from .equations import Equations
from .jacobian import inverse_on_pattern
from .readings import ACCases, plain_cases


def hardest_first(equations: Equations, outages: ACCases, cases: Ints) -> Ints:
    """First what may split the grid or takes out units, by the power at stake; then the plain branch outages."""
    circuit, branch = equations.circuit, outages.cases.branch[cases]
    flows = Flows.through(circuit.admittance, circuit.voltage[circuit.ends])
    strain = np.append(np.abs(flows.power).max(axis=1), 0.0)[branch]
    strain += np.abs(np.append(circuit.units.power, 0.0))[outages.cases.unit[cases]]
    plain = plain_cases(equations, outages, cases)
    live = plain & np.append(circuit.live, False)[branch]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        step = _first_steps(
            equations, NodeChanges.of_branches(circuit, branch[live], outages.cases.remaining[cases[live]])
        )
        # Of the measures tried on the PEGASE and RTE cases, this one foretold the number of steps best.
        local = np.abs(step[:, 0] - step[:, 2]) + 2 * np.abs(step[:, 1::2]).max(axis=1)
        strain[live] = local * strain[live] ** 0.25
    return cases[np.lexsort((-np.nan_to_num(strain, nan=np.inf), plain))]


def _first_steps(equations: Equations, changes: NodeChanges) -> Floats:
    """The linear change in angle and magnitude at both ends of each branch."""
    nodes, pattern = changes.nodes, equations.pattern
    blocks = inverse_on_pattern(pattern, equations.factors)[pattern.places(nodes[:, :, None], nodes[:, None, :])]
    inverse = blocks.reshape(-1, 2, 2, 2, 2).transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
    mismatch = (-changes.drawn(equations.circuit).sum(axis=2)).view(np.float64)[:, :, None]
    return np.linalg.solve(np.eye(4) + inverse @ changes.jacobian(equations), inverse @ mismatch)[:, :, 0]
