"""The kernels that solve B θ = p for many sparse injections p, and read branch flows off the angles θ.

B = L D U is the factorized susceptance matrix (see `factorization`). A solve has two steps:

    forward substitution     L y = p        from the first matrix row to the last
    back substitution        U θ = y / D    from the last matrix row to the first

A branch then carries b (θ[from] - θ[to]), where b is its susceptance. The last matrix row is the reference row. It
stands for all slack and dead buses: its angle is zero, and what is injected there has no effect.

Each right-hand side p is a *column*. Sixteen columns are solved at once, one in each SIMD *lane*. So the angles are a
matrix rows x 16 array, and `load(angles, row * LANES)` is one row's vector (see `machine.simd`). A column has only a
few injections, so y is zero in most rows, and the forward substitution visits only the others.

`DCSystem` calls these kernels, and the screening engines build their own kernels on the subroutines.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, floats, ints
from ..machine.jit import inlined, kernel, subroutine
from ..machine.simd import LANES, aligned, broadcast, fma, load, store, store_across
from .factorization import LUFactors

# So many flags of one byte fit into a uint64.
_FLAGS_PER_WORD = 8
# `store_across` takes the flows of so many branches at a time.
_BRANCHES_PER_STORE = 4
# With at most this many lanes in use, flows are read lane by lane and not as vectors.
_MAX_SCALAR_LANES = 4


class Injections(NamedTuple):
    """Right-hand sides, as a CSC matrix of matrix rows x columns. Entries of one column at the same row add up."""

    indptr: Ints  # column k has the entries `indptr[k]:indptr[k + 1]`
    rows: Ints  # per entry: the matrix row at which it injects
    mw: Floats  # per entry

    @property
    def n_columns(self) -> int:
        """The number of columns."""
        return len(self.indptr) - 1

    @staticmethod
    def regular(rows: Ints, mw: Floats) -> "Injections":
        """Return columns that all have equally many entries. The matrix `rows` and the `mw` are columns x entries."""
        n_columns, entries_per_column = rows.shape
        indptr = np.arange(n_columns + 1, dtype=np.int64) * entries_per_column
        return Injections(indptr=indptr, rows=ints(rows).ravel(), mw=floats(mw).ravel())

    @staticmethod
    def repeated(indptr: Ints, rows: Ints, mw: Floats) -> "Injections":
        """Return the columns of one CSC pattern several times over, each time with other values.

        The pattern is `indptr` and the matrix `rows`. `mw` is repetitions x entries, as with one
        repetition for each snapshot. All columns of one repetition come before those of the next.
        """
        repetitions = len(mw)
        if repetitions > 1:
            indptr = np.append(indptr[:-1] + len(rows) * np.arange(repetitions)[:, None], mw.size)
            rows = np.tile(rows, repetitions)
        return Injections(indptr=indptr, rows=rows, mw=mw.ravel())

    @staticmethod
    def dense(rows: Ints, mw: Floats) -> "Injections":
        """Return columns that all inject at the same matrix `rows`. `mw` is len(`rows`) x columns."""
        return Injections.regular(np.broadcast_to(rows, mw.T.shape), mw.T)


class FlowEquations(NamedTuple):
    """How some flows follow from the angles: flow i is `susceptance[i] * (angle[from_row[i]] - angle[to_row[i]])`."""

    from_row: Ints  # matrix rows
    to_row: Ints
    susceptance: Floats  # MW per rad; with 1 in its place, the "flow" is the angle difference

    def take(self, which: Ints) -> "FlowEquations":
        """Return the equations at the positions `which`."""
        return FlowEquations(
            from_row=self.from_row[which], to_row=self.to_row[which], susceptance=self.susceptance[which]
        )

    def as_injections(self) -> Injections:
        """Return one column for each equation, which injects its susceptance at `from_row` and draws it at `to_row`.

        B is symmetric. So the angle that this column causes at a matrix row equals the equation's flow for 1 MW
        injected at that row, and one solve gives a whole row of the PTDF.
        """
        return Injections.regular(
            np.stack([self.from_row, self.to_row], axis=1), np.stack([self.susceptance, -self.susceptance], axis=1)
        )

    def weighted_injections(self, weights: Any) -> Injections:
        """Return weighted sums of the columns of `as_injections`. `weights` is a CSR matrix of sums x equations."""
        terms = self.take(weights.indices).as_injections()
        # Each term has two entries, one for each end.
        return Injections(indptr=2 * ints(weights.indptr), rows=terms.rows, mw=terms.mw * np.repeat(weights.data, 2))


class Workspace(NamedTuple):
    """The scratch memory of one thread's solves. Kernels cannot allocate any."""

    angles: Floats  # matrix rows x LANES: y after the forward substitution, θ after the back substitution
    # Per matrix row: 1 if `angles` holds its y. Any other row has y = 0, whatever `angles` holds. Whoever uses the
    # result of a forward substitution must clear these flags for the next.
    touched: NDArray[np.uint8]
    touched_words: NDArray[np.uint64]  # the same memory as `touched`, to test eight rows at a time
    touched_rows: Ints  # the touched rows in ascending order, as the forward substitution lists them
    spare_vectors: Floats  # 2 x LANES: a kernel stores a vector here to read single lanes of it
    output_offsets: Ints  # per lane: where `solve_columns` puts its flows in the flattened output

    @staticmethod
    def of(factor: LUFactors) -> "Workspace":
        """Allocate a workspace for solves with these factors."""
        n_rows = len(factor.row_permutation)
        vectors = aligned(n_rows + 2)  # the angles, followed by the two vectors of `spare_vectors`
        vectors[n_rows - 1] = 0.0  # the reference row; every other row is written before it is read
        padding = -n_rows % _FLAGS_PER_WORD
        touched = np.zeros(n_rows + padding, dtype=np.uint8)
        return Workspace(
            angles=vectors[:n_rows],
            touched=touched,
            touched_words=touched.view(np.uint64),
            touched_rows=np.empty(n_rows, dtype=np.int64),
            spare_vectors=vectors[n_rows:],
            output_offsets=np.empty(LANES, dtype=np.int64),
        )


class FlowOutput(NamedTuple):
    """Where `solve_columns` writes its result."""

    flows: Floats  # any number of rows x flow equations, in MW; C-ordered
    row_of_column: Ints  # per column of the injections: the row of `flows` that it fills


@inlined
def touch(work: Workspace, row: int) -> None:
    """Make a matrix row part of the next forward substitution, starting at zero. The reference row never is."""
    if row < len(work.angles) - 1 and not work.touched[row]:
        work.touched[row] = 1
        store(work.angles, row * LANES, broadcast(0.0))


@subroutine
def forward_substitution(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> int:
    """Solve L y = p for up to 16 columns, from `column` on, and leave y in `work.angles`.

    Only the rows that the injections reach through L are written, flagged in `work.touched`, and listed in
    `work.touched_rows`. Returns their number. Rows that the caller has touched before take part with what they hold.
    """
    y = work.angles
    touched = work.touched
    touched_words = work.touched_words
    lower = factor.lower

    # Put each column's injections into its lane.
    n_lanes = min(LANES, len(injections.indptr) - 1 - column)
    for lane in range(n_lanes):
        for injection in range(injections.indptr[column + lane], injections.indptr[column + lane + 1]):
            row = factor.row_permutation[injections.rows[injection]]
            touch(work, row)
            if touched[row]:  # all but the reference row
                y[row, lane] += injections.mw[injection]

    # In ascending order, each touched row is final when it is met. It adds to later rows, and so touches them.
    n_touched = 0
    for word in range(len(touched_words)):
        if not touched_words[word]:
            continue
        for row in range(_FLAGS_PER_WORD * word, _FLAGS_PER_WORD * word + _FLAGS_PER_WORD):
            if not touched[row]:
                continue
            work.touched_rows[n_touched] = row
            n_touched += 1
            y_of_row = load(y, row * LANES)
            for entry in range(lower.indptr[row], lower.indptr[row + 1]):
                later_row = lower.indices[entry]
                so_far = load(y, later_row * LANES) if touched[later_row] else broadcast(0.0)
                touched[later_row] = 1
                store(y, later_row * LANES, fma(broadcast(lower.value[entry]), y_of_row, so_far))
    return n_touched


@subroutine
def solve_block(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> None:
    """Solve B θ = p for up to 16 columns, from `column` on, and leave the angles of all rows in `work.angles`."""
    forward_substitution(factor, injections, column, work)
    angles = work.angles
    touched = work.touched
    upper = factor.upper
    reference_row = len(angles) - 1
    for row in range(reference_row - 1, -1, -1):
        angle = broadcast(0.0)
        if touched[row]:
            touched[row] = 0
            angle = load(angles, row * LANES) * broadcast(factor.inverse_pivot[row])
        # Take the entries backwards, the farthest row first: the angle of the nearest was stored only just now.
        # The index pointer is unsigned, and counting down needs a sign.
        for entry in range(np.int64(upper.indptr[row + 1]) - 1, np.int64(upper.indptr[row]) - 1, -1):
            angle = fma(broadcast(upper.value[entry]), load(angles, upper.indices[entry] * LANES), angle)
        store(angles, row * LANES, angle)


@kernel
def solve_angles(factor: LUFactors, injections: Injections, column: int, work: Workspace) -> None:
    """Run `solve_block` for a caller in Python, which cannot call a subroutine."""
    solve_block(factor, injections, column, work)


@inlined
def branch_flow_lanes(equations: FlowEquations, index: int, angles: Floats) -> Floats:
    """Return the vector of the 16 flows of equation `index`, for these `angles` (matrix rows x LANES)."""
    difference = load(angles, equations.from_row[index] * LANES) - load(angles, equations.to_row[index] * LANES)
    return difference * broadcast(equations.susceptance[index])


@kernel
def solve_columns(
    factor: LUFactors,
    injections: Injections,
    columns: tuple[int, int],
    equations: FlowEquations,
    output: FlowOutput,
    work: Workspace,
) -> None:
    """Solve the injections in `range(*columns)`, and write each column's flows, one for each equation, to `output`."""
    begin, stop = columns
    angles = work.angles
    flows = output.flows
    n_equations = len(equations.susceptance)
    for column in range(begin, stop, LANES):
        solve_block(factor, injections, column, work)
        n_lanes = min(LANES, stop - column)

        # A vector holds one flow of 16 columns, but a row of the output holds all flows of one column. So four vectors
        # at a time are transposed as they are stored. A lane that is not in use goes where lane 0 then overwrites it.
        for lane in range(LANES):
            column_of_lane = column + lane if lane < n_lanes else column
            work.output_offsets[lane] = output.row_of_column[column_of_lane] * flows.shape[1]
        n_as_vectors = n_equations - n_equations % _BRANCHES_PER_STORE if n_lanes > _MAX_SCALAR_LANES else 0
        for i in range(0, n_as_vectors, _BRANCHES_PER_STORE):
            four_flows = (
                branch_flow_lanes(equations, i, angles),
                branch_flow_lanes(equations, i + 1, angles),
                branch_flow_lanes(equations, i + 2, angles),
                branch_flow_lanes(equations, i + 3, angles),
            )
            store_across(flows, work.output_offsets, i, four_flows)

        # The other equations, one number at a time.
        for lane in range(n_lanes):
            flows_of_column = flows[output.row_of_column[column + lane]]
            for i in range(n_as_vectors, n_equations):
                difference = angles[equations.from_row[i], lane] - angles[equations.to_row[i], lane]
                flows_of_column[i] = equations.susceptance[i] * difference


@kernel
def solve_driving_point(
    factor: LUFactors, transfers: Injections, begin: int, stop: int, out: Floats, work: Workspace
) -> None:
    """Write q' B^-1 q to `out[k]`, for each column q of `transfers` whose number k is in `begin:stop`.

    For a transfer of 1 MW between two buses, this is the driving-point (Thevenin) reactance between them. If
    B = L D L', it equals the sum of y^2 / D over the rows, with L y = q, so no back substitution is needed.
    """
    solution = work.angles
    touched = work.touched
    for column in range(begin, stop, LANES):
        n_lanes = min(LANES, stop - column)
        if factor.symmetric:
            total = broadcast(0.0)
            n_touched = forward_substitution(factor, transfers, column, work)
            for position in range(n_touched):
                row = work.touched_rows[position]
                touched[row] = 0
                y = load(solution, row * LANES)
                total = fma(y * y, broadcast(factor.inverse_pivot[row]), total)
            store(work.spare_vectors, 0, total)
            for lane in range(n_lanes):
                out[column + lane] = work.spare_vectors[0, lane]
        else:
            solve_block(factor, transfers, column, work)
            for lane in range(n_lanes):
                out[column + lane] = 0.0
                for entry in range(transfers.indptr[column + lane], transfers.indptr[column + lane + 1]):
                    out[column + lane] += transfers.mw[entry] * solution[transfers.rows[entry], lane]


@kernel
def solve_selected(
    factor: LUFactors, columns: Injections, probes: Injections, begin: Ints, stop: Ints, out: Floats, work: Workspace
) -> None:
    """Compute selected products p' B^-1 q, where q is one of `columns` and p is one of `probes`.

    Column k is paired with the probes `begin[k]:stop[k]`. The products fill `out` one after the other, column by
    column. Each is a weighted sum of the angles that q causes at the rows of p, so only those angles are needed. If
    B = L D L', they depend only on the few rows that a forward substitution from there reaches.
    """
    angles = work.angles
    upper = factor.upper
    n_written = 0
    for column in range(0, len(begin), LANES):
        n_lanes = min(LANES, len(begin) - column)

        # Touch the rows of the probes, so that the forward substitution lists all rows that their angles depend on.
        for lane in range(n_lanes):
            for entry in range(probes.indptr[begin[column + lane]], probes.indptr[stop[column + lane]]):
                touch(work, probes.rows[entry])
        if not factor.symmetric:  # the pattern of L says nothing about that of U
            for row in range(len(angles)):
                touch(work, row)
        n_touched = forward_substitution(factor, columns, column, work)

        # The back substitution, on the listed rows alone.
        for position in range(n_touched - 1, -1, -1):
            row = work.touched_rows[position]
            work.touched[row] = 0
            angle = load(angles, row * LANES) * broadcast(factor.inverse_pivot[row])
            for upper_entry in range(upper.indptr[row], upper.indptr[row + 1]):
                later_angle = load(angles, upper.indices[upper_entry] * LANES)
                angle = fma(broadcast(upper.value[upper_entry]), later_angle, angle)
            store(angles, row * LANES, angle)

        for lane in range(n_lanes):
            for probe in range(begin[column + lane], stop[column + lane]):
                out[n_written] = 0.0
                for entry in range(probes.indptr[probe], probes.indptr[probe + 1]):
                    out[n_written] += probes.mw[entry] * angles[probes.rows[entry], lane]
                n_written += 1
