"""The data files that a scenario names: recordings, traces, matrices, edge lists and positions."""
