"""Exhaustive DC screening of every pair of contingencies (N-2).

`screen_pairs.py` is the entry point. It divides the pairs in two:

- Most pairs of single branches follow from the two-outage LODF equation in `pair_equations.py`. The kernels in
  `candidate_kernels.py` and `sweep_kernel.py` find their overloads, and `pair_blocks.py` runs those kernels.
  `bridge_pairs.py` works out the load that such pairs lose.
- `coupled_pairs.py` screens each other pair as one contingency, with the N-1 engine.

`job.py` holds the inputs that all blocks share, and `pair_violations.py` collects what they find.
"""
