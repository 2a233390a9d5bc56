"""Finding the values that a MATLAB file assigns, by reading it. Nothing in it is ever run.

`tokens.py` splits the text into statements, `script.py` follows them in order, `expressions.py` evaluates their
arithmetic, and `variables.py` holds the values. The readers of MATPOWER's cases and change tables call `script.py`.
"""
