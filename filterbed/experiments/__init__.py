"""Studies of many runs: comparisons and sweeps, and the workers that run their points."""
