"""The order in which the outages of a snapshot are solved, which `screening` asks for before it cuts them into blocks.

A batch of 16 outages takes as many iterations as its slowest one, so outages that need about as many should share a
batch. For the outage of one branch, the number is predicted from its first Newton step x at the branch's two ends:

    x = (I + Z dJ)^-1 Z r

Here Z holds the rows and columns of the inverse intact Jacobian at those two nodes, dJ is what the outage adds to the
Jacobian, and r is the mismatch that it causes at the intact voltages. One sparse inverse gives Z for all branches.
"""

from contextlib import suppress

import numpy as np

from ..arrays import Floats, Ints
from .cases import ACCases
from .changes import NodeChanges
from .intact import IntactGrid
from .jacobian import sparse_inverse
from .units import ANGLE, MAGNITUDE

# The difficulty of a branch outage is (step in angle difference + weight x larger step in magnitude) x MVA^exponent.
# Of the measures tried on the PEGASE and RTE cases, this one predicted the number of iterations best.
_MAGNITUDE_WEIGHT = 2
_MVA_EXPONENT = 0.25


def hardest_first(intact: IntactGrid, outages: ACCases, cases: Ints) -> Ints:
    """Return `cases` in the order in which to solve them.

    Those that may cause islanding or take out units come first, by the pre-outage MVA of their one branch or unit (a
    group counts as zero). The simple branch outages follow, by falling difficulty.
    """
    circuit = intact.circuit
    branch = outages.cases.single_branch[cases]
    unit = outages.cases.single_unit[cases]
    # Both are -1 for a case of another kind, which selects the value that is appended to the arrays below.
    difficulty = np.append(np.abs(circuit.flows().power).max(axis=1), 0.0)[branch]
    difficulty += np.abs(np.append(circuit.units.power, 0.0))[unit]

    is_simple = outages.is_simple_branch_outage(intact, cases)
    predicted = is_simple & np.append(circuit.branch_is_live, False)[branch]
    # If a step cannot be worked out, the MVA alone decide.
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        changes = NodeChanges.of_branches(intact, branch[predicted], outages.cases.remaining[cases[predicted]])
        step = _first_steps(intact, changes)
        angle_step = np.abs(step[:, 0, ANGLE] - step[:, 1, ANGLE])
        magnitude_step = np.abs(step[:, :, MAGNITUDE]).max(axis=1)
        pre_outage_mva = difficulty[predicted]
        difficulty[predicted] = (angle_step + _MAGNITUDE_WEIGHT * magnitude_step) * pre_outage_mva**_MVA_EXPONENT
    return cases[np.lexsort((-np.nan_to_num(difficulty, nan=np.inf), is_simple))]


def _first_steps(intact: IntactGrid, changes: NodeChanges) -> Floats:
    """Return x for outages of one branch each, as outages x (from end, to end) x (ANGLE, MAGNITUDE)."""
    nodes = changes.nodes
    first_round = intact.rounds[0]
    pattern = intact.equations.sparsity.pattern
    positions = pattern.block_positions(nodes[:, :, None], nodes[:, None, :])
    blocks = sparse_inverse(pattern, first_round.factors)[positions]
    # From 2 x 2 blocks of 2 x 2 numbers to one 4 x 4 matrix per outage.
    inverse = blocks.reshape(-1, 2, 2, 2, 2).transpose(0, 1, 3, 2, 4).reshape(-1, 4, 4)
    mismatch_mva = -changes.added_power(first_round.voltage).sum(axis=2)
    mismatch = np.stack([mismatch_mva.real, mismatch_mva.imag], axis=2).reshape(-1, 4, 1)  # (P, Q) at each end
    added_jacobian = changes.added_jacobian(intact)[0]
    step = np.linalg.solve(np.eye(4) + inverse @ added_jacobian, inverse @ mismatch)
    return step.reshape(-1, 2, 2)
