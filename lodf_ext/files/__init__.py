"""Reading networks, contingency lists and ratings from files, and writing result tables.

`networks.py` has `read_network`, `lists.py` has `read_contingencies` and `read_ratings`, and `writing.py` writes the
tables of the command.
"""
