"""The computer: compiling, SIMD, threads, Dask and memory. Nothing here knows about grids."""
