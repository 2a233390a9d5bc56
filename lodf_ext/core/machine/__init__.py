"""The computer: compiling, SIMD, threads, Dask and memory. Nothing here knows about grids.

The rest of the core uses `jit` (the decorators of kernels), `simd` (arithmetic on 16 values at once), `execution`
(threads and Dask) and `resources` (CPUs and memory). The other modules serve `jit` and `simd`.
"""
