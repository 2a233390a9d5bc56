"""AC contingency screening from one factorization of the intact grid's power-flow Jacobian.

The modules, from the data up to the study:

- `circuit`: the host's AC model and its solutions, as arrays.
- `jacobian`: the sparse LU factorization of the Jacobian.
- `equations`: the power-flow equations of the intact grid, and Newton's method.
- `changes`: what an outage changes in those equations.
- `compensation_kernels`, `solver`: the solution of 16 outages at once by the compensation method.
- `cases`, `ordering`: which cases the kernels can solve, and in which order they do.
- `monitors`, `lost_load`, `unit_outputs`: the flows, lost load and generator outputs that follow from a solution.
- `batches`: solves cases in batches, and evaluates each batch with the three modules above.
- `limit_check`, `block`: checks the results against their limits, for one block of cases.
- `screening`: runs the blocks of each snapshot, and hands the remaining cases to the host.
- `comparison`: compares the kernels' solutions with the host's, for `validate`.
"""
