"""The metrics of a run, and the run folder in which they are stored."""
