"""The values that a MATLAB file assigns, found by reading it. Nothing in it is ever run."""
