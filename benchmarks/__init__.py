"""Speed, memory and agreement, beside the peers. See docs/benchmarks.md."""
