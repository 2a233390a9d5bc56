"""DC screening of a list of contingencies.

`screen_outages.py` cuts the study into blocks, and `block.py` screens one of them. The branch flows come from one of
two kernels: `per_snapshot_kernel.py` solves any case in each snapshot, and `time_series_kernel.py` solves a single
outage once for many snapshots. `power_balance.py` finds the lost load, and what the slacks have to deliver.
"""
