"""The intact grid: its arrays, its topology, its one factorization, and solves with it."""
