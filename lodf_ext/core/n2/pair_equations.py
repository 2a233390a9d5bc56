"""The flows after two branch outages, from the LODFs of each outage alone (the compensation method).

With branches a and b both out, the flow on a monitored branch m is

    f'(m) = f(m) + L(m, a) x_a + L(m, b) x_b

    x_a = (f(a) + L(a, b) f(b)) / (1 - L(a, b) L(b, a))
    x_b = f(b) + L(b, a) x_a

f is the base-case flow in MW. L(m, a) is the LODF: the change in m's flow per MW that a carried, when a alone goes
out. x_a and x_b are the *equivalent transfers*, in MW: what each branch carries once the effect of the other outage is
included. They solve a 2 x 2 system, whose determinant is the denominator above.

No LODF matrix is held. Outage b is modelled by injections q_b per MW of its flow, and one solve with the intact
susceptance matrix B gives the angles theta_b = B^-1 q_b, and so L(m, b) for any m. Because B is symmetric, the same
angles also give the opposite factor:

    L(b, a) = susceptance(b) (1 - PTDF(b, b)) (q_a . theta_b)

A *bridge* is a branch whose outage alone causes islanding. Its injections take away the power that it fed into the rest
of the grid, and L stands for the effect of that.

The kernels in `candidate_kernels.py` and `sweep_kernel.py` share the types and helpers of this module. They pair one
outage `a` with the 16 consecutive outages from `first_b` on, one in each SIMD lane. A set of lanes is a bit mask, in
which bit k stands for outage `first_b + k`. Outages are numbered by their position in `OutageArrays`.
"""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined
from ..machine.simd import LANES, broadcast, fma, greater, load
from ..network.factorization import LUFactors
from ..network.solver import FlowEquations, Injections

# The entries of q: the branch's from end, its to end, and the new slack of the island that a bridge cuts off.
_INJECTIONS_PER_OUTAGE = 3


class OutageArrays(NamedTuple):
    """The single-branch outages to pair up, with one value per outage. None of it depends on the snapshot.

    Float arrays are padded to a multiple of 16, so that a kernel can always load whole vectors. Ranges are half-open,
    and count in the preorder of the grid's depth-first spanning tree, where all that a bridge cuts off is contiguous.
    """

    injections: Injections  # q: one sparse column of three entries per outage, in MW per MW of its flow
    branch: Ints  # the branch that goes out
    # The branches in this range lose their supply. It is empty unless a bridge cuts off an island without a slack.
    dead_start: Ints
    dead_stop: Ints
    susceptance: Floats
    # susceptance (1 - PTDF(b, b)), which turns q_a . theta_b into L(b, a).
    # It is 0 for a bridge, because an outage that it can be paired with does not change its flow.
    reciprocity_factor: Floats
    abs_lodf_denominator: Floats  # |1 - PTDF(b, b)|; 1 for a bridge
    # The range that a bridge cuts off; 0:0 for any other branch. The equation does not hold for two bridges whose
    # ranges overlap. These are floats so that 16 can be compared at once.
    cut_off_start: Floats
    cut_off_stop: Floats


class PairEquations(NamedTuple):
    """All that is needed to solve the two-outage equation for any pair, in one snapshot."""

    factor: LUFactors  # of the intact susceptance matrix B
    outages: OutageArrays
    pre_outage_mw: Floats  # f: the base-case flow on each outage's branch, padded to a multiple of 16


class SnapshotRows(NamedTuple):
    """The monitored rows to check in one snapshot: first the branches, then the interfaces (couplers among them)."""

    # One entry per branch:
    flow_equations: FlowEquations  # gives its flow from the angles
    branch: Ints  # its number in the grid
    preorder: Ints  # its position in the spanning tree, to compare with `OutageArrays.dead_start` and `dead_stop`
    # One entry per branch and per interface:
    base_mw: Floats  # its base-case flow
    threshold_mw: Floats  # a larger |flow| is a violation; inf for an interface that cannot have a new one
    percent_per_mw: Floats  # 100 / rating


class OutageRange(NamedTuple):
    """The outages `start:stop`. `start` is a multiple of 16."""

    start: int
    stop: int


class PairLanes(NamedTuple):
    """The solution for the 16 pairs of outage `a` with the outages from `first_b` on. It exists only inside kernels."""

    a: int
    first_b: int
    lanes: int  # the bit mask of the pairs to consider; the other lanes may hold any value
    x_a: Floats  # a's equivalent transfer in each pair, MW
    x_b: Floats  # b's equivalent transfer in each pair, MW
    determinant: Floats  # 1 - L(a, b) L(b, a)


@inlined
def solve_pairs(
    outages: OutageArrays, pre_outage_mw: Floats, angles: Floats, a: int, first_b: int, lanes: int
) -> PairLanes:
    """Solve the 2 x 2 systems of outage `a` with each of the 16 outages from `first_b` on.

    `angles` holds theta_b for those outages, as matrix rows x 16. The result's `lanes` are the given `lanes`, less
    those that hold no pair for which the equation is valid.
    """
    # Leave out the padding after the last outage, and a itself.
    lanes &= (1 << min(LANES, len(outages.branch) - first_b)) - 1
    if first_b <= a < first_b + LANES:
        lanes &= ~(1 << (a - first_b))

    entry = _INJECTIONS_PER_OUTAGE * a
    matrix_rows = outages.injections.rows
    q = outages.injections.mw
    from_angle = load(angles, matrix_rows[entry] * LANES)
    to_angle = load(angles, matrix_rows[entry + 1] * LANES)
    lodf_ab = (from_angle - to_angle) * broadcast(outages.susceptance[a])

    # q_a . theta_b. Unless a is a bridge, its injections are equal and opposite at its two ends.
    q_dot_theta = (from_angle - to_angle) * broadcast(q[entry])
    a_is_bridge = outages.cut_off_stop[a] > 0
    if a_is_bridge:
        slack_angle = load(angles, matrix_rows[entry + 2] * LANES)
        q_dot_theta = (
            from_angle * broadcast(q[entry])
            + to_angle * broadcast(q[entry + 1])
            + slack_angle * broadcast(q[entry + 2])
        )
        # Leave out the bridges whose cut-off range overlaps that of a.
        b_starts_before_a_stops = greater(broadcast(outages.cut_off_stop[a]), load(outages.cut_off_start, first_b))
        a_starts_before_b_stops = greater(load(outages.cut_off_stop, first_b), broadcast(outages.cut_off_start[a]))
        lanes &= ~(b_starts_before_a_stops & a_starts_before_b_stops)
    lodf_ba = q_dot_theta * load(outages.reciprocity_factor, first_b)

    f_b = load(pre_outage_mw, first_b)
    determinant = broadcast(1.0) - lodf_ba * lodf_ab
    x_a = fma(lodf_ab, f_b, broadcast(pre_outage_mw[a])) / determinant
    x_b = fma(lodf_ba, x_a, f_b)
    return PairLanes(a, first_b, lanes, x_a, x_b, determinant)


@inlined
def is_disconnected(outages: OutageArrays, outage: int, rows: SnapshotRows, row: int) -> bool:
    """Tell whether the outage takes out the monitored branch `row` itself, or leaves it in an island without supply.

    Such a branch carries nothing, whatever the equation gives for it.
    """
    is_dead = outages.dead_start[outage] <= rows.preorder[row] < outages.dead_stop[outage]
    return is_dead or rows.branch[row] == outages.branch[outage]
