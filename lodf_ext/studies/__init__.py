"""The public studies, with a file or folder for each.

A study reads its arguments with `inputs/`, has `core/` compute on arrays, and labels the outcome with `results/`.
"""
