"""Speed and memory. `make bench` runs them all, and docs/reference/performance.md holds the results."""
