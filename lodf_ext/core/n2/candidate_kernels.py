"""The kernels that find, for each outage, the few branches that it could help to overload in a pair.

With branches a and b both out, the flow on a monitored branch m is (see `pair_equations.py`)

    f'(m) = f(m) + L(m, a) x_a + L(m, b) x_b

where f is the base-case flow, L the LODF, and x_a and x_b the pair's equivalent transfers in MW.

**The half-headroom bound.** Let headroom(m) = limit(m) - |f(m)|. By the triangle inequality, m can be overloaded only
if the two terms together exceed its headroom, and so only if the larger one exceeds half of it. If that is a's term,

    |L(m, a)| |x_a| > headroom(m) / 2

So each outage needs to look only at the branches on which its own term can be that large, its *candidates*. An overload
in which the other term is the larger is found from the other outage's candidates. Nothing is missed.

`pair_blocks.py` runs two passes with the kernels here, before `sweep_kernel.py` checks the candidates:

1. `find_max_transfers` gives the largest |x_a| that each outage a has with any partner.
2. `find_candidates` puts that into the bound.

Both take 16 outages at a time, one per SIMD lane, and a set of lanes is a bit mask. A kernel cannot allocate memory.
It writes into a buffer, and returns early if that could overflow; the caller empties the buffer and resumes.
"""

import numpy as np

from ..arrays import Floats, Ints
from ..machine.jit import kernel
from ..machine.simd import ALL_LANES, LANES, absolute, broadcast, first_lane, fma, greater, load, masked, maximum, store
from ..network.solver import Workspace, branch_flow_lanes, solve_block
from ..outages.compensation_matrix import ILL_CONDITIONED
from ..screening.buffer import ViolationBuffer, append_violation
from .pair_equations import OutageRange, PairEquations, SnapshotRows, is_disconnected, solve_pairs

# The 1/2 of the bound. It is a little less, to allow for rounding and for two terms that are nearly equal.
_HEADROOM_SHARE = 0.499


@kernel
def find_max_transfers(
    equations: PairEquations,
    outage_range: OutageRange,
    max_transfer_mw: Floats,
    ill_conditioned_pairs: ViolationBuffer,
    work: Workspace,
) -> int:
    """For each outage b in `outage_range`, write the largest |x_b| over all partners a to `max_transfer_mw[b]`.

    A pair whose 2 x 2 system is nearly singular does not count towards that maximum. It is appended to
    `ill_conditioned_pairs` as (a, b, unused, unused), to be screened in another way.

    Returns the outage to resume at, which is `outage_range.stop` or more when all is done.
    """
    outages = equations.outages
    n_outages = len(outages.branch)
    first_b = outage_range.start
    last_safe_size = len(ill_conditioned_pairs.flow) - LANES * n_outages  # one more round is sure to fit
    while first_b < outage_range.stop and ill_conditioned_pairs.size[0] <= last_safe_size:
        solve_block(equations.factor, outages.injections, first_b, work)
        running_max_mw = broadcast(0.0)
        for a in range(n_outages):
            pairs = solve_pairs(outages, equations.pre_outage_mw, work.angles, a, first_b, ALL_LANES)

            # These are the LODF denominators, 1 - PTDF, that each branch has once the other one is out.
            denominator_b = absolute(pairs.determinant) * load(outages.abs_lodf_denominator, first_b)
            denominator_a = absolute(pairs.determinant) * broadcast(outages.abs_lodf_denominator[a])
            smallest = broadcast(ILL_CONDITIONED)
            regular = pairs.lanes & greater(denominator_b, smallest) & greater(denominator_a, smallest)

            transfer_mw = absolute(pairs.x_b)
            if regular != ALL_LANES:
                transfer_mw = masked(regular, transfer_mw)
            running_max_mw = maximum(running_max_mw, transfer_mw)

            ill_conditioned = pairs.lanes & ~regular
            while ill_conditioned:
                append_violation(ill_conditioned_pairs, a, first_b + first_lane(ill_conditioned), 0, 0.0)
                ill_conditioned &= ill_conditioned - 1  # clears the lowest set bit
        store(max_transfer_mw, first_b, running_max_mw)
        first_b += LANES
    return first_b


@kernel
def find_candidates(
    equations: PairEquations,
    rows: SnapshotRows,
    max_transfer_mw: Floats,
    outage_range: OutageRange,
    candidates: ViolationBuffer,
    work: Workspace,
) -> int:
    """Append (a, row, unused, L(row, a)) to `candidates` for each candidate branch of each outage a in `outage_range`.

    `max_transfer_mw` is the result of `find_max_transfers`. A branch that a alone overloads is no candidate, because
    its overload under a pair would not be new. Nor is a branch that a disconnects.

    Returns the outage to resume at, which is `outage_range.stop` or more when all is done.
    """
    outages = equations.outages
    n_branches = len(rows.branch)
    first_a = outage_range.start
    last_safe_size = len(candidates.flow) - LANES * n_branches  # one more round is sure to fit
    while first_a < outage_range.stop and candidates.size[0] <= last_safe_size:
        solve_block(equations.factor, outages.injections, first_a, work)
        lanes_in_range = (1 << min(LANES, outage_range.stop - first_a)) - 1
        for row in range(n_branches):
            lodf = branch_flow_lanes(rows.flow_equations, row, work.angles)
            base_mw = rows.base_mw[row]
            threshold_mw = rows.threshold_mw[row]

            largest_term_mw = absolute(lodf) * load(max_transfer_mw, first_a)
            half_headroom_mw = _HEADROOM_SHARE * (threshold_mw - abs(base_mw))
            lanes = lanes_in_range & greater(largest_term_mw, broadcast(half_headroom_mw))
            if not lanes:
                continue

            a_alone_mw = fma(lodf, load(equations.pre_outage_mw, first_a), broadcast(base_mw))
            lanes &= ~greater(absolute(a_alone_mw), broadcast(threshold_mw))
            store(work.spare_vectors, 0, lodf)  # a single lane can only be read from memory
            while lanes:
                lane = first_lane(lanes)
                lanes &= lanes - 1  # clears the lowest set bit
                if not is_disconnected(outages, first_a + lane, rows, row):
                    append_violation(candidates, first_a + lane, row, 0, work.spare_vectors[0, lane])
        first_a += LANES
    return first_a


def safe_transfer_mw(rows: SnapshotRows, row: Ints, lodf: Floats) -> Floats:
    """Solve the bound for |x_a|: per candidate, the largest transfer whose term stays within half of its headroom."""
    return _HEADROOM_SHARE * (rows.threshold_mw[row] - np.abs(rows.base_mw[row])) / np.abs(lodf)
