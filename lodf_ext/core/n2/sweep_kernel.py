"""The kernel that finds the new overloads of pairs of branch outages. `pair_blocks.py` runs it.

With branches a and b both out, the flow on a monitored branch m is (see `pair_equations.py`)

    f'(m) = f(m) + L(m, a) x_a + L(m, b) x_b,    x_a = (f(a) + L(a, b) f(b)) / (1 - L(a, b) L(b, a))

and x_b likewise. f is the base-case flow, L the LODF, and x_a and x_b are the pair's equivalent transfers in MW. An
overload is *new* if neither the base case nor a or b alone has it. The caller leaves out the rows that are overloaded
in the base case, and the pairs whose denominator is (nearly) zero.

**The half-headroom bound.** m can be overloaded only if the larger of the two terms L(m, a) x_a and L(m, b) x_b exceeds
half of its headroom, limit(m) - |f(m)|. So each outage a has a list of *candidate* branches (from
`candidate_kernels.py`), sorted by the |x_a| at which a's term gets that large. For given partners, the list is read
only as far as their |x_a| requires.

Each pair is visited twice, once from each outage's list, and an overload is reported from the list of the outage whose
term is the larger. Interfaces are on no list; they are checked for every pair.

The kernel pairs one outage `a` with the 16 outages from `first_b` on, one in each SIMD lane. A set of lanes is a bit
mask, in which bit k stands for outage `first_b + k`.
"""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..machine.jit import inlined, kernel
from ..machine.simd import (
    ALL_LANES,
    LANES,
    absolute,
    broadcast,
    first_lane,
    fma,
    greater,
    lane_max,
    load,
    masked,
    store,
)
from ..network.solver import Workspace, branch_flow_lanes, solve_block
from ..screening.buffer import ViolationBuffer, append_violation
from .pair_equations import PairEquations, PairLanes, SnapshotRows, is_disconnected, solve_pairs

# Two terms whose sizes are this close, relatively, are a tie, which both outages report. It is far above their rounding
# error, so no overload is lost because each outage takes the other's term for the larger.
_TIE_TOLERANCE = 1e-6
# Outage a reports an overload if |a's term| / |b's term| is above this ...
_REPORTING_RATIO = 1 - _TIE_TOLERANCE
# ... and above this it is certain that b does not report it too. Anything in between is marked as a tie. The factor 3
# keeps this clear of 1 / _REPORTING_RATIO, despite rounding.
_SOLE_REPORTER_RATIO = 1 + 3 * _TIE_TOLERANCE


class InterfaceMembers(NamedTuple):
    """The branches and units whose weighted MW add up to the flow of each interface, in CSR form."""

    indptr: Ints  # the members of interface i are `indptr[i]:indptr[i + 1]`
    weight: Floats  # per member, with its sign
    lodf: Floats  # members x padded outages: the member's change in MW, per MW of the outage's transfer
    remaining: Floats  # members x padded outages: the share of the member that stays in service


class SweepInputs(NamedTuple):
    """The grid and its monitored rows in one snapshot."""

    equations: PairEquations
    rows: SnapshotRows
    members: InterfaceMembers
    member_base_mw: Floats  # the base-case MW of each of `members`


class CandidateLists(NamedTuple):
    """The candidate branches of some outages, in CSR form. Each list is sorted by rising `safe_transfer_mw`."""

    outage: Ints  # per list: the outage a that it belongs to
    indptr: Ints  # the entries of list i are `indptr[i]:indptr[i + 1]`
    row: Ints  # per entry: the branch, as a position in `SnapshotRows`
    lodf: Floats  # per entry: L(row, a)
    safe_transfer_mw: Floats  # per entry: while |x_a| is at most this, the list can be left from this entry on


class PairSelection(NamedTuple):
    """Outage pairs to skip or include, in CSR form.

    Outage b forms such a pair with the outage of each of the candidate lists `list_index[indptr[b]:indptr[b + 1]]`.
    """

    default_lanes: int  # ALL_LANES to check all pairs but these, or 0 to check only these
    indptr: Ints
    list_index: Ints
    selected_lanes: Ints  # scratch, per candidate list: the mask of the current 16 partners that are to be checked


class SweepRange(NamedTuple):
    """The work for one call: all candidate lists, against the partners `first_b:stop_b`."""

    first_b: int  # a multiple of 16
    stop_b: int
    first_list: int  # the list at which to resume; it applies only to the first 16 partners


class SweepOutput(NamedTuple):
    """Where new violations go."""

    buffer: ViolationBuffer  # gets (a, b, row, flow in MW); a tie has ~row, which is negative, in place of row
    min_loading_percent: float  # a violation below this is counted but not stored, unless it is a tie


class SweepProgress(NamedTuple):
    """How far a call has got."""

    # Where to resume, as in `SweepRange`. All is done once `first_b` is `stop_b` or more.
    first_b: int
    first_list: int
    violation_count: int  # the new violations that this call has found, stored or not; ties are not counted


@kernel
def check_pairs(
    inputs: SweepInputs,
    lists: CandidateLists,
    selection: PairSelection,
    sweep_range: SweepRange,
    output: SweepOutput,
    work: Workspace,
) -> SweepProgress:
    """Find the new violations of each list's outage a, paired with each outage b of `sweep_range`.

    It returns early if the buffer could overflow. The caller then empties the buffer and resumes.
    """
    equations = inputs.equations
    n_lists = len(lists.outage)
    last_safe_size = len(output.buffer.flow) - LANES * len(inputs.rows.base_mw)  # 16 more pairs are sure to fit
    first_b = sweep_range.first_b
    first_list = sweep_range.first_list
    count = 0
    while first_b < sweep_range.stop_b:
        # One solve gives, for 16 outages b, the change in the angles per MW that b carried. The flows from those angles
        # are L(m, b), and they serve every list.
        solve_block(equations.factor, equations.outages.injections, first_b, work)

        # Start each list from the default, and flip the lanes of the pairs that the selection names.
        for list_index in range(n_lists):
            selection.selected_lanes[list_index] = selection.default_lanes
        for lane in range(min(LANES, sweep_range.stop_b - first_b)):
            for entry in range(selection.indptr[first_b + lane], selection.indptr[first_b + lane + 1]):
                selection.selected_lanes[selection.list_index[entry]] ^= 1 << lane

        for list_index in range(first_list, n_lists):
            lanes = selection.selected_lanes[list_index]
            if not lanes:
                continue
            if output.buffer.size[0] > last_safe_size:
                return SweepProgress(first_b, list_index, count)
            a = lists.outage[list_index]
            pairs = solve_pairs(equations.outages, equations.pre_outage_mw, work.angles, a, first_b, lanes)
            count += _check_branches(inputs, lists, list_index, pairs, output, work)
            if len(inputs.members.weight) and first_b < a:
                count += _check_interfaces(inputs, pairs, output, work.spare_vectors)
        first_b += LANES
        first_list = 0
    return SweepProgress(first_b, 0, count)


@inlined
def _check_branches(
    inputs: SweepInputs, lists: CandidateLists, list_index: int, pairs: PairLanes, output: SweepOutput, work: Workspace
) -> int:
    """Check the candidate branches of outage a under 16 pairs. Returns the number of new violations, without ties.

    `work.angles` holds the angles of the 16 outages b.
    """
    rows = inputs.rows
    transfer_mw = absolute(pairs.x_a)
    if pairs.lanes != ALL_LANES:
        transfer_mw = masked(pairs.lanes, transfer_mw)
    max_transfer_mw = lane_max(transfer_mw)

    count = 0
    for entry in range(lists.indptr[list_index], lists.indptr[list_index + 1]):
        if max_transfer_mw <= lists.safe_transfer_mw[entry]:
            break  # the half-headroom bound clears the rest of the list
        row = lists.row[entry]
        base_mw = broadcast(rows.base_mw[row])
        threshold_mw = broadcast(rows.threshold_mw[row])
        lodf_b = branch_flow_lanes(rows.flow_equations, row, work.angles)
        term_a = broadcast(lists.lodf[entry]) * pairs.x_a
        term_b = lodf_b * pairs.x_b
        flows_mw = base_mw + term_a + term_b
        violated = pairs.lanes & greater(absolute(flows_mw), threshold_mw)
        if not violated:
            continue

        # What b alone overloads is not new. What a alone overloads is not on the list.
        b_alone_mw = fma(lodf_b, load(inputs.equations.pre_outage_mw, pairs.first_b), base_mw)
        violated &= ~greater(absolute(b_alone_mw), threshold_mw)
        # Where b's term is the larger, the overload is reported from b's list.
        violated &= greater(absolute(term_a), absolute(term_b) * broadcast(_REPORTING_RATIO))
        not_tied = greater(absolute(term_a), absolute(term_b) * broadcast(_SOLE_REPORTER_RATIO))

        store(work.spare_vectors, 0, flows_mw)  # a single lane can only be read from memory
        while violated:
            lane = first_lane(violated)
            violated &= violated - 1  # clears the lowest set bit
            b = pairs.first_b + lane
            # The row carries nothing if it is b itself, or if b cuts it off. What a disconnects is not on the list.
            if is_disconnected(inputs.equations.outages, b, rows, row):
                continue
            flow_mw = work.spare_vectors[0, lane]
            if (not_tied >> lane) & 1:
                count += 1
                if abs(flow_mw) * rows.percent_per_mw[row] >= output.min_loading_percent:
                    append_violation(output.buffer, pairs.a, b, row, flow_mw)
            else:
                append_violation(output.buffer, pairs.a, b, ~row, flow_mw)
    return count


@inlined
def _check_interfaces(inputs: SweepInputs, pairs: PairLanes, output: SweepOutput, lane_scratch: Floats) -> int:
    """Check every interface under those of the 16 pairs that have b < a, so that each pair is checked once.

    An interface's flow is the weighted sum of f'(m) over its members m that stay in service. Returns the number of new
    violations.
    """
    rows = inputs.rows
    members = inputs.members
    pre_outage_mw = inputs.equations.pre_outage_mw
    a = pairs.a
    lanes_before_a = pairs.lanes & ((1 << min(a - pairs.first_b, LANES)) - 1)
    f_b = load(pre_outage_mw, pairs.first_b)

    count = 0
    for interface in range(len(members.indptr) - 1):
        # Add up the interface's flow with both outages, with b alone, and with a alone.
        both_mw = broadcast(0.0)
        b_alone_mw = broadcast(0.0)
        a_alone_mw = 0.0
        for member in range(members.indptr[interface], members.indptr[interface + 1]):
            base_mw = inputs.member_base_mw[member]
            weight = members.weight[member]
            offset_b = member * len(pre_outage_mw) + pairs.first_b  # of [member, first_b] in the flattened matrices
            lodf_a = members.lodf[member, a]
            lodf_b = load(members.lodf, offset_b)
            weight_after_a = weight * members.remaining[member, a]
            remaining_b = load(members.remaining, offset_b)

            member_mw = fma(lodf_b, pairs.x_b, fma(broadcast(lodf_a), pairs.x_a, broadcast(base_mw)))
            both_mw = fma(broadcast(weight_after_a) * remaining_b, member_mw, both_mw)
            b_alone_mw = fma(broadcast(weight) * remaining_b, fma(lodf_b, f_b, broadcast(base_mw)), b_alone_mw)
            a_alone_mw += weight_after_a * (base_mw + lodf_a * pre_outage_mw[a])

        row = len(rows.branch) + interface
        threshold_mw = rows.threshold_mw[row]
        if abs(a_alone_mw) <= threshold_mw:
            violated = lanes_before_a & greater(absolute(both_mw), broadcast(threshold_mw))
            violated &= ~greater(absolute(b_alone_mw), broadcast(threshold_mw))
            store(lane_scratch, 0, both_mw)
            while violated:
                lane = first_lane(violated)
                violated &= violated - 1
                flow_mw = lane_scratch[0, lane]
                count += 1
                if abs(flow_mw) * rows.percent_per_mw[row] >= output.min_loading_percent:
                    append_violation(output.buffer, a, pairs.first_b + lane, row, flow_mw)
    return count
