"""The DC engine for a list of contingencies: a driver cuts it into blocks, and each block runs the kernel."""
