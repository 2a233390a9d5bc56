"""The intact grid: its arrays, its topology, its one factorization, and solves with it.

Start with `grid`, which holds the data, and `system`, which solves the DC power flow on them.
"""
