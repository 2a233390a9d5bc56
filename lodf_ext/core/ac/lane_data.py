"""The arrays on which the kernels solve 16 outages at once, each in one SIMD lane.

A *lane array* is (2 x nodes) x LANES. Rows 2k and 2k + 1 are the pair of node k: the real and imaginary voltage, P and
Q, or the steps in angle and in relative magnitude. A *mask* is an integer with one bit for each lane.

`IntactGrid` builds `IntactArrays` once, and `Solver` the other two. The kernels are in `round_kernels`,
`compensation_matrix` and `compensation_kernels`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..machine.simd import LANES, aligned
from .jacobian import Factors, Indices, Pattern
from .units import Phasors

# An outage that touches more nodes than this is quicker to solve with factors of its own.
MAX_TOUCHED_NODES = 40
# The most rows of the Jacobian that an outage may change in one round: two for each touched node, one for each other
# node that is not at the same reactive limit as in the intact grid, and one for a distributed slack.
MAX_CHANGED_ROWS = 100
# The positions of the two limits, in that order, wherever an axis holds both.
LOWER = 0
UPPER = 1


class LimitedNodes(NamedTuple):
    """The PV nodes that can reach a reactive limit."""

    node: Ints
    position: Ints  # per node of the circuit: its position among them, or -1
    net_mvar_range: Floats  # x (LOWER, UPPER), see `NodeSchedule.net_mvar_range`
    terms_by_limit: Phasors  # x (at the minimum, at no limit, at the maximum) x (S0, S1, S2)
    vm_set_pu: Floats


class IntactRounds(NamedTuple):
    """The intact grid's side of r = S(|V|) + w k - V conj(Y V). Each array has the round as its first axis."""

    voltage: Phasors  # x nodes
    voltage_ratio: Phasors  # x nodes: the voltage over that of the round before
    vm_squared: Floats  # x nodes
    injection: Phasors  # x nodes: the constant term S0, in MVA
    zip_terms: Phasors  # x nodes x (S1, S2); no nodes without voltage-dependent loads
    slack_level: Floats  # k
    slack_response: Floats  # x nodes x (ANGLE, MAGNITUDE): J^-1 w; no nodes without a distributed slack
    is_fixed: Bools  # x nodes x (ANGLE, MAGNITUDE)
    at_limit: Ints  # x the `LimitedNodes`: 1 at the maximum, -1 at the minimum, else 0
    factors: Factors


class IntactArrays(NamedTuple):
    """All that the kernels need of the intact grid. The first three fields are Y in CSR form."""

    row_start: Indices
    column: Indices
    admittance: Phasors
    pattern: Pattern
    penalty: Floats  # per node: what fixes its angle or magnitude on the Jacobian's diagonal
    mismatch_weight: Floats  # per node: 1 / tolerance^2
    largest_tolerance_mva: float
    slack_weight: Floats  # per node: w
    reference: int  # the angle reference of the island with a distributed slack; -1 if there is none
    limited: LimitedNodes
    rounds: IntactRounds


class BatchOutages(NamedTuple):
    """The outages of one batch, each on n touched nodes. Outage i is in lane i."""

    nodes: Ints  # outages x n
    is_first: Bools  # outages x n: False where a node stands again, which then adds only its admittances
    added_admittance: Phasors  # outages x n x n: what is added to Y between them
    added_jacobian: Floats  # rounds x outages x 2n x 2n, without the penalties
    added_weight: Floats  # outages x n: what is added to w
    # Outages x n x ...: the nodes' schedule after the outage, as in `NodeSchedule` and `LimitedNodes`.
    is_fixed: Bools
    vm_set_pu: Floats
    net_mvar_range: Floats
    terms_by_limit: Phasors
    live_lanes: Ints  # per node: the mask of the outages that leave it supplied
    shared_mw: Floats  # nodes x LANES: the shares of lost power; no rows if there are none


class RoundChanges(NamedTuple):
    """How each lane differs from the intact grid in the current round. The arrays have the lane as their first axis.

    A lane's nodes are the touched ones, and then those that are at another reactive limit. Its rows K, as rows of a
    lane array, are both of each touched node, that of the magnitude of each other node, and last that of the angle of a
    distributed slack's reference. A lane that is finished has neither.
    """

    n_nodes: Ints
    node: Ints
    added_terms: Phasors  # x nodes x (S0, S1, S2): what is added to S, in MVA
    n_rows: Ints
    row: Ints
    added_penalty: Floats  # x rows
    compensation: Floats  # x (rows + 1) x rows: the matrix C, and a last row that gives dk
    equivalent_injection: Floats  # x rows: c


class LaneState(NamedTuple):
    """One thread's workspace, and the state of the iteration in all lanes."""

    voltage: Floats  # lane array, in pu
    step: Floats  # lane array: (D + L)^-1 r after the forward substitution, and the step after the back substitution
    free_lanes: Ints  # nodes x (ANGLE, MAGNITUDE): the mask of the lanes in which its equation counts
    slack_level: Floats  # 2 x LANES: k, and its last step dk
    # 3 x LANES: the weighted sum of squared mismatches now, and in the two iterations before. Below 1 it has converged.
    error: Floats

    changes: RoundChanges
    changed_position: Ints  # per node: its pair of rows in `added_mismatch` if any lane changes it, else -1
    added_mismatch: Floats  # a pair of rows per such node: what the outages add to the intact grid's mismatch
    path: Ints  # those nodes and their ancestors in the elimination tree, in rising order
    path_length: Ints  # one number

    # By the `LimitedNodes`:
    limit_lanes: Ints  # x (LOWER, UPPER): the mask of the lanes in which it is held at that limit
    beyond_lanes: Ints  # x (LOWER, UPPER): the mask of those in which it still holds its voltage, but is beyond it
    touched_lanes: Ints  # the mask of the outages that touch it
    net_mvar: Floats  # a pair of rows each: its net Mvar injected now, and in the iteration before

    # Scratch space:
    path_scratch: Floats  # lane array, used only on the path
    is_ancestor: Ints  # per node; zero between uses
    drawn_mvar: Floats  # LANES x touched nodes: what the added admittances draw
    inverse: Floats  # LANES x rows x rows: Z
    system: Floats  # the linear system that gives one lane's C

    @staticmethod
    def allocate(n_nodes: int, n_limited: int) -> "LaneState":
        size = MAX_CHANGED_ROWS

        def integers(*shape: int) -> Ints:
            return np.zeros(shape, dtype=np.int64)

        changes = RoundChanges(
            n_nodes=integers(LANES),
            node=integers(LANES, size),
            added_terms=np.empty((LANES, size, 3), dtype=complex),
            n_rows=integers(LANES),
            row=integers(LANES, size),
            added_penalty=np.empty((LANES, size)),
            compensation=np.empty((LANES, size + 1, size)),
            equivalent_injection=np.zeros((LANES, size)),
        )
        # One allocation, since NumPy asks for huge pages only for a large one.
        voltage, step, path_scratch = np.split(aligned(3 * 2 * n_nodes), 3)
        return LaneState(
            voltage=voltage,
            step=step,
            free_lanes=integers(n_nodes, 2),
            slack_level=np.zeros((2, LANES)),
            error=np.zeros((3, LANES)),
            changes=changes,
            changed_position=integers(n_nodes),
            added_mismatch=aligned(2 * LANES * size),
            path=integers(n_nodes),
            path_length=integers(1),
            limit_lanes=integers(n_limited, 2),
            beyond_lanes=integers(n_limited, 2),
            touched_lanes=integers(n_limited),
            net_mvar=aligned(2 * n_limited),
            path_scratch=path_scratch,
            is_ancestor=integers(n_nodes),
            drawn_mvar=np.empty((LANES, MAX_TOUCHED_NODES)),
            inverse=np.empty((LANES, size, size)),
            system=np.empty((size + 1, 2 * size + 1)),
        )
