"""What DC, N-2 and AC screening share: snapshots, limits, violations, findings, and the criteria for lost load."""
