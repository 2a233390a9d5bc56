"""Reading MATPOWER's cases and change tables.

`sources.py` reads a file into a `Case` (`case.py`). `network.py`, `units.py` and `costs.py` build a pandapower net from
it, and `check.py` compares the two. `contab.py` reads a change table as contingencies.
"""
