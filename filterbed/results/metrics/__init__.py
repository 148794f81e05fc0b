"""What is measured of a run: errors, consistency, recovery from faults, and numerical precision."""
