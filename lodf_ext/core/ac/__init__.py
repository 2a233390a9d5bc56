"""AC outages from one factorization of the Jacobian: circuit, changes, kernels, block and driver."""
