"""The DC engine for every pair of contingencies: driver, blocks and kernels."""
