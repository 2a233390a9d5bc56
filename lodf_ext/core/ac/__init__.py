"""AC contingency screening from the factorized power-flow Jacobian of the intact grid.

The modules, from the data up to the study:

- `units`, `circuit`: the host's AC model and its solutions, as arrays.
- `jacobian`: the sparse LU factorization of the Jacobian.
- `equations`: the power-flow equations of any circuit, Newton's method, and the rounds that enforce reactive limits.
- `intact`: the intact grid's solution and factors in each round.
- `cases`, `takeover`, `ordering`: the contingencies, which units take over after each, and the order of solving them.
- `changes`: what an outage changes in the intact equations.
- `lane_data`, `compensation_kernels`, `compensation_matrix`, `round_kernels`, `solver`: the solution of 16 outages at
  once by the compensation method.
- `outaged_circuit`, `refactorized`: the solution of one outage with factorizations of its own.
- `monitors`, `couplers`, `lost_load`, `unit_power`: the flows, lost load and outputs that follow from a solution.
- `unit_limits`, `output_check`: the check of those outputs against the units' limits.
- `batches`, `batch_results`: solve cases in batches, and evaluate each batch.
- `limit_check`, `block`: check flows and voltages against their limits, for one block of cases.
- `screening`: runs the blocks of each snapshot, and hands the remaining cases to the host.
- `comparison`: compares the kernels' solutions with the host's, for `validate`.
"""
