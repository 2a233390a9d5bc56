"""The public calls that return distribution factors as labelled DataFrames.

`ptdf`, `lodf`, `otdf`, `psdf` and `lcdf` hold the calls. `frames`, `bus_factors`, `joint` and `forced_flows` hold the
steps that they share, and `core/outages/matrices.py` does the solves.

Until it becomes a DataFrame, every array of factors here is the transpose of the textbook matrix. Its first axis is the
bus, outage or other cause, and its second the monitored row.
"""
