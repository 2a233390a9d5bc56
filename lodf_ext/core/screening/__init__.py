"""What every screening engine shares: snapshots, limits, violations and findings."""
