"""The kernel that works out each lane's compensation matrix C for one round, once its changed rows K are listed.

With Z the rows and columns K of the inverse intact Jacobian J^-1, and x = (J^-1 r)[K] for the mismatch r, the
equivalent injections c solve (I + dJ Z) c = -dJ x. A distributed slack adds the step dk of its level as one more
unknown, and the equation that the angle of its reference, the last of the rows K, stays as it is. With g = (J^-1 w)[K],
and the weights dw that the outage adds:

    [ I + dJ Z    dJ g - dw ] [ c  ]     [ dJ x   ]
    [ Z[ref]      g[ref]    ] [ dk ] = - [ x[ref] ]

C is the matrix that gives (c, dk) from x. It only steers the iteration, so an error in it cannot change a solution.
"""

from ..arrays import Floats
from ..machine.jit import inlined, subroutine
from ..machine.simd import LANES
from .compensation_kernels import back_substitute_path, clear_path, forward_substitute_path
from .jacobian import Pattern
from .lane_data import BatchOutages, IntactArrays, LaneState


@subroutine
def write_compensation_matrices(
    intact: IntactArrays, round_number: int, state: LaneState, outages: BatchOutages
) -> None:
    """Find the path of the changed nodes, and write each lane's C to `state.changes`."""
    _find_path(intact.pattern, state)
    _write_inverses(intact, round_number, state)
    system = state.system
    for lane in range(len(outages.nodes)):
        n_rows = state.changes.n_rows[lane]
        _write_system(intact, round_number, state, outages, lane)
        _gauss_jordan(system, n_rows + 1, 2 * n_rows + 1)
        for k in range(n_rows + 1):
            for j in range(n_rows):
                state.changes.compensation[lane, k, j] = system[k, n_rows + 1 + j]


@inlined
def _find_path(pattern: Pattern, state: LaneState) -> None:
    """List the changed nodes and their ancestors in the elimination tree, in rising order."""
    length = 0
    for node in range(len(state.changed_position)):
        if state.changed_position[node] >= 0 or state.is_ancestor[node]:
            state.is_ancestor[node] = 0
            state.path[length] = node
            length += 1
            if pattern.later_start[node] < pattern.later_start[node + 1]:
                parent = pattern.later_node[pattern.later_start[node]]
                state.is_ancestor[parent] = 1
    state.path_length[0] = length


@inlined
def _write_inverses(intact: IntactArrays, round_number: int, state: LaneState) -> None:
    """Write each lane's Z to `state.inverse`. Each column is the response to one unit injection."""
    pattern = intact.pattern
    factors = intact.rounds.factors
    changes = state.changes
    scratch = state.path_scratch
    length = state.path_length[0]
    most_rows = 0
    for lane in range(LANES):
        most_rows = max(most_rows, changes.n_rows[lane])
    for column in range(most_rows):
        clear_path(state.path, length, scratch)
        for lane in range(LANES):
            if column < changes.n_rows[lane]:
                scratch[changes.row[lane, column], lane] = 1.0
        forward_substitute_path(
            pattern, factors.diagonal_inverse[round_number], factors.lower[round_number], state.path, length, scratch
        )
        back_substitute_path(pattern, factors.upper[round_number], state.path, length, scratch, scratch)
        for lane in range(LANES):
            for k in range(changes.n_rows[lane]):
                state.inverse[lane, k, column] = scratch[changes.row[lane, k], lane]


@inlined
def _write_system(intact: IntactArrays, round_number: int, state: LaneState, outages: BatchOutages, lane: int) -> None:
    """Write one lane's system to `state.system`: the matrix at the top of this module, and beside it that of x.

    Without a distributed slack, the last equation is dk = 0.
    """
    changes = state.changes
    system = state.system
    inverse = state.inverse[lane]
    response = intact.rounds.slack_response[round_number]
    n_rows = changes.n_rows[lane]
    n_touched_rows = 2 * outages.nodes.shape[1]
    right = n_rows + 1  # the first column of the right side
    for k in range(n_rows + 1):
        for j in range(right + n_rows):
            system[k, j] = 1.0 if j == k else 0.0

    # Each equation is that row of the identity, plus a combination of the rows of (Z, g, -I).
    for k in range(n_rows + 1):
        for j in range(n_rows):
            factor = 0.0  # dJ(k, j)
            if k == j:
                factor = changes.added_penalty[lane, k]
            if k < n_touched_rows and j < n_touched_rows and k < n_rows:
                factor += outages.added_jacobian[round_number, lane, k, j]
            if k == n_rows and j == n_rows - 1 and intact.reference >= 0:
                # The penalty makes the reference's row of J^-1 tiny, so the last equation is multiplied by it.
                factor = intact.penalty[intact.reference]
                system[k, k] = 0.0
            if factor != 0:
                for column in range(n_rows):
                    system[k, column] += factor * inverse[j, column]
                if intact.reference >= 0:
                    system[k, n_rows] += factor * response[changes.row[lane, j] // 2, changes.row[lane, j] % 2]
                system[k, right + j] = -factor
        if k < min(n_touched_rows, n_rows) and k % 2 == 0:  # the row of a touched node's P
            system[k, n_rows] -= outages.added_weight[lane, k // 2]


@inlined
def _gauss_jordan(system: Floats, n_rows: int, n_columns: int) -> None:
    """Turn the first `n_rows` columns into the identity, with partial pivoting. The others then hold the solution."""
    for k in range(n_rows):
        pivot_row = k
        for row in range(k + 1, n_rows):
            if abs(system[row, k]) > abs(system[pivot_row, k]):
                pivot_row = row
        per_pivot = 1 / system[pivot_row, k]
        for column in range(k, n_columns):
            scaled = system[pivot_row, column] * per_pivot
            system[pivot_row, column] = system[k, column]
            system[k, column] = scaled
        for row in range(n_rows):
            factor = system[row, k]
            if row != k and factor != 0:
                for column in range(k, n_columns):
                    system[row, column] -= factor * system[k, column]
